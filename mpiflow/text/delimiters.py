"""Finding the delimiter of a table, by splitting its first lines at each candidate and comparing the results.

The delimiter None stands for any run of blanks.
"""

from collections import Counter
from typing import NamedTuple

from mpiflow.errors import InputError
from mpiflow.graph.columns import column_key, named_ends
from mpiflow.text.fields import Block, Syntax
from mpiflow.text.file import MAX_LINE_BYTES
from mpiflow.text.numbers import is_number
from mpiflow.text.quoting import join_quoted

# The candidates. Among equally good ones the first wins.
DELIMITERS = (";", "\t", ",", "|", None)
# A table's layout is guessed from this many rows. More rows give a safer guess, but take longer.
SAMPLE_LINES = 400


class Table(NamedTuple):
    """The first lines of a text, split into fields at one delimiter."""

    delimiter: str | None
    rows: dict[int, list[bytes]]  # the fields by the index of their line, without blank lines and comments
    width: int  # the most common number of fields
    has_stray_quote: bool  # whether a field has an odd number of quotes
    has_quoted_break: bool  # whether a quoted field has a line break


def split_lines(lines: list[bytes], delimiter: str | None, marked_names: bool = False) -> Table:
    """Split the first `SAMPLE_LINES` rows of some lines into fields at `delimiter`.

    With `marked_names`, a name may start with # or %, which otherwise begin a comment.
    """
    text = b"".join(lines).removesuffix(b"\n") + b"\n"
    syntax = Syntax(delimiter, marked_names=marked_names)
    block, joined = Block(text, syntax), text
    if delimiter and block.has_open_quote:
        joined = b"".join(join_quoted([text], delimiter, MAX_LINE_BYTES))
        block = Block(joined, syntax)
    rows = {int(row): block.fields(row) for row in block.rows()[:SAMPLE_LINES]}
    # Among equally common widths the later one wins, since titles come first.
    widths = Counter(len(fields) for fields in reversed(rows.values()))
    width = widths.most_common(1)[0][0] if rows else 0
    has_stray_quote = any(field.count(b'"') % 2 for fields in rows.values() for field in fields)
    return Table(delimiter, rows, width, has_stray_quote, has_quoted_break=joined != text)


def _holds_several_numbers(field: bytes) -> bool:
    """Return whether a field consists of two or more numbers with blanks between them."""
    words = field.split()
    return len(words) > 1 and all(map(is_number, words))


class _Merit(NamedTuple):
    """How well a delimiter splits a table. Merits compare as tuples, so earlier fields count for more."""

    is_usable: bool
    shows_header: bool = False
    has_balanced_quotes: bool = False
    shows_capacity: bool = False


def _merit(table: Table) -> _Merit:
    """Rate how much a split table looks like a list of arcs."""
    rows = list(table.rows.values())
    # Blanks also occur inside names and titles, so a header counts only for other delimiters. Blanks can
    # then win only by splitting off a capacity.
    shows_header = bool(table.delimiter) and any(
        len(row) >= table.width - 1 and named_ends(list(map(column_key, row[:64]))) for row in rows[:5]
    )
    # An end that holds several numbers suggests a wrong delimiter. But a name such as "114 55" does so too,
    # so a header, or two thirds of the rows, overrule the others.
    unsplit_rows = sum(any(map(_holds_several_numbers, fields[:2])) for fields in rows)
    if table.width < 2 or (3 * unsplit_rows > len(rows) and not shows_header):
        return _Merit(is_usable=False)
    late_rows = rows[len(rows) // 2 :][-20:]  # which are past any title or header
    shows_capacity = all(len(fields) > 2 and is_number(fields[2]) for fields in late_rows)
    return _Merit(True, shows_header, not table.has_stray_quote, shows_capacity)


def _named_delimiter(option: str) -> str | None:
    """Return the delimiter that a user's option names, with None for blanks, or raise an InputError."""
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(option, option)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '\0\n\r"':
        raise InputError(f"the delimiter must be one punctuation mark, `tab` or `space`, not {delimiter!r}")
    return None if delimiter == " " else delimiter


def _has_punctuated_ends(table: Table) -> bool:
    """Return whether a comma, a semicolon or a bar occurs in the first two fields of any row."""
    ends = (field for fields in table.rows.values() for field in fields[:2])
    return any(mark in field for field in ends for mark in (b",", b";", b"|"))


def split_sample(lines: list[bytes], delimiter: str | None, marked_names: bool = False) -> Table:
    """Split the first lines of a table at the user's `delimiter`, or if that is None, at the likeliest one.

    With `marked_names`, a name may start with # or %, which otherwise begin a comment.
    """
    if delimiter is not None:
        return split_lines(lines, _named_delimiter(delimiter), marked_names)
    text = b"".join(lines)
    candidates = [candidate for candidate in DELIMITERS if candidate is None or candidate.encode() in text]
    *delimited, by_blanks = [split_lines([text], candidate, marked_names) for candidate in candidates]
    best = max(delimited, key=_merit, default=by_blanks)
    # In a line such as "1 2 3,5", the comma is a decimal mark, though it splits the line in two.
    may_be_inside_a_field = best.delimiter != "\t" and best.width == 2 and not _has_punctuated_ends(by_blanks)
    if may_be_inside_a_field and _merit(by_blanks) > _merit(best):
        return by_blanks
    return best if _merit(best).is_usable else by_blanks
