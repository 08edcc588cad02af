"""NetworkX's default edge list, whose lines end in a dictionary: `1 2 {'capacity': 12}`."""

import re

from mpiflow.errors import InputError
from mpiflow.formats.common import Hints
from mpiflow.formats.layout import Layout
from mpiflow.formats.records import MISSING_IS_INFINITE, capacity_attribute
from mpiflow.graph.columns import Columns
from mpiflow.text.fields import Syntax
from mpiflow.text.file import TextFile

_LINE = re.compile(rb"(?m)^[ \t]*([^#\s{][^\n{]*)([ \t,;|])(\{(?:['\"].*)?\})[ \t\r\x1a]*$")
_STRING = rb"""'(?>[^'\\]|\\.)*+'|"(?>[^"\\]|\\.)*+" """.rstrip()
_ITEM = re.compile(rb"(%b)\s*:\s*(?:np\.\w+\(|Decimal\()?(%b|[^,})]*)" % (_STRING, _STRING))


def _attributes(dictionary: bytes) -> dict[str, bytes]:
    return {
        key[1:-1].decode(errors="replace"): value.strip(b"'\" ") for key, value in _ITEM.findall(dictionary)
    }


def find_layout(text: TextFile, hints: Hints) -> Layout | None:
    """None if the file is not of this kind."""
    body = [
        line for line in text.sample_lines[:400] if line.strip(b" \t\r\n\x1a") and line.lstrip()[:1] != b"#"
    ]
    matches = [match for match in map(_LINE.match, body) if match]
    if (
        not matches
        or not _LINE.match(body[0])
        or len(matches[0][1].split(matches[0][2])) > 2
        and matches[0][2] != b" "
    ):
        return None
    if len(matches[0][1].split()) > 2 and matches[0][2] == b" " and b"'" not in matches[0][3]:
        return None
    separator = matches[0][2]
    edges = [
        {key: value.decode(errors="replace") for key, value in _attributes(m[3]).items()} for m in matches
    ]
    try:
        name, doubts = capacity_attribute(edges, hints)
    except InputError as error:
        raise text.error(0, str(error)) from None
    if name and not all(name in edge for edge in edges):
        doubts.append(MISSING_IS_INFINITE.format(name))
    for doubt in doubts:
        text.doubt(None, doubt)

    def row(match: re.Match[bytes]) -> bytes:
        # Past the first lines, nobody has been warned of infinite capacities.
        absent = b"inf" if MISSING_IS_INFINITE.format(name) in doubts else b"missing"
        attributes = _attributes(match[3])
        if name:
            return match[1] + separator + attributes.get(name, absent)
        # A capacity that the first lines did not have makes the line too long, and so an error.
        return match[0] if "capacity" in attributes and not hints.columns else match[1] + separator + b"1"

    delimiter = None if separator == b" " else separator.decode()
    syntax = Syntax(delimiter, rewrite=lambda lines: _LINE.sub(row, lines))
    return Layout(syntax, Columns(0, 1, 2 if name else None), ["", "", name or ""], max_width=3)
