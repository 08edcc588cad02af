"""NetworkX's default edge list, whose lines end in a dictionary: `1 2 {'capacity': 12}`.

Such a file is read as an ordinary edge list, whose syntax first rewrites each line to `1 2 12`.
"""

import re

from mpiflow.errors import InputError
from mpiflow.formats.common import Hints
from mpiflow.formats.layout import Layout
from mpiflow.formats.parsed_graph import MISSING_IS_INFINITE, capacity_attribute
from mpiflow.graph.columns import Columns
from mpiflow.text.fields import Syntax
from mpiflow.text.file import TextFile

_LINE = re.compile(
    rb"(?m)^[ \t]*(?P<ends>[^#\s{][^\n{]*)(?P<separator>[ \t,;|])"
    rb"(?P<dictionary>\{(?:['\"].*)?\})[ \t\r\x1a]*$"
)
_STRING = rb"'(?>[^'\\]|\\.)*+'" + b"|" + rb'"(?>[^"\\]|\\.)*+"'  # in either of Python's quotes
# A key and its value. The value may be wrapped, as in np.float64(2.5).
_ITEM = re.compile(rb"(%b)\s*:\s*(?:np\.\w+\(|Decimal\()?(%b|[^,})]*)" % (_STRING, _STRING))
# The lines whose attributes decide which is the capacity. More would find a rarer attribute, but take longer.
_SAMPLE_LINES = 400


def find_layout(text: TextFile, hints: Hints) -> Layout | None:
    """Return the layout that reads this file's dictionaries as capacities, or None if it has none."""
    lines = [
        line
        for line in text.sample_lines[:_SAMPLE_LINES]
        if line.strip(b" \t\r\n\x1a") and not line.lstrip().startswith(b"#")
    ]
    first = _LINE.match(lines[0]) if lines else None
    if not first or _has_other_columns(first):
        return None
    separator = first["separator"]
    edges = [
        {key: value.decode(errors="replace") for key, value in _parse_dictionary(match["dictionary"]).items()}
        for match in map(_LINE.match, lines)
        if match
    ]
    try:
        capacity_name, doubts = capacity_attribute(edges, hints)
    except InputError as error:
        raise text.error(0, str(error)) from None
    if capacity_name and not all(capacity_name in edge for edge in edges):
        doubts.append(MISSING_IS_INFINITE.format(capacity_name))
        absent_capacity = b"inf"
    else:
        # The user has not been warned of infinite capacities, so a later edge without one must be an error.
        absent_capacity = b"missing"
    for doubt in doubts:
        text.doubt(None, doubt)

    def plain_row(match: re.Match[bytes]) -> bytes:
        """Return a line with the capacity in place of its dictionary."""
        attributes = _parse_dictionary(match["dictionary"])
        if capacity_name:
            return match["ends"] + separator + attributes.get(capacity_name, absent_capacity)
        if "capacity" in attributes and not hints.columns:
            # The first lines had no capacity. Left as it is, this line has too many fields, and is refused.
            return match[0]
        return match["ends"] + separator + b"1"

    delimiter = None if separator == b" " else separator.decode()
    syntax = Syntax(delimiter, rewrite=lambda block: _LINE.sub(plain_row, block))
    columns = Columns(0, 1, 2 if capacity_name else None)
    return Layout(syntax, columns, ["", "", capacity_name or ""], max_width=3)


def _has_other_columns(line: re.Match[bytes]) -> bool:
    """Return whether a line has more than two fields before its dictionary, as an ordinary table may."""
    if line["separator"] != b" ":
        return len(line["ends"].split(line["separator"])) > 2
    # Names may contain blanks. Python's single quotes then show that NetworkX wrote the line all the same.
    return len(line["ends"].split()) > 2 and b"'" not in line["dictionary"]


def _parse_dictionary(dictionary: bytes) -> dict[str, bytes]:
    """Return the keys and values of a printed Python dictionary, both without their quotes."""
    return {
        key[1:-1].decode(errors="replace"): value.strip(b"'\" ") for key, value in _ITEM.findall(dictionary)
    }
