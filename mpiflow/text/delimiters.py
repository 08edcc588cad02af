"""Splitting the first lines of a table into fields, which means finding its delimiter."""

from collections import Counter
from typing import NamedTuple

from mpiflow.errors import InputError
from mpiflow.graph.columns import column_key, named_ends
from mpiflow.text.fields import Block, Syntax
from mpiflow.text.file import MAX_LINE_BYTES
from mpiflow.text.numbers import is_number
from mpiflow.text.quoting import join_quoted

DELIMITERS = (";", "\t", ",", "|", None)
SAMPLE_LINES = 400


class Table(NamedTuple):
    delimiter: str | None
    rows: dict[int, list[bytes]]  # the fields of the sample's lines, blank lines and comments aside
    width: int  # the usual number of fields
    has_stray_quote: bool
    has_quoted_break: bool


def split_lines(lines: list[bytes], delimiter: str | None, marked_names: bool = False) -> Table:
    text, syntax = b"".join(lines).removesuffix(b"\n") + b"\n", Syntax(delimiter, marked_names=marked_names)
    block, joined = Block(text, syntax), text
    if delimiter and block.has_open_quote:
        block = Block(joined := b"".join(join_quoted([text], delimiter, MAX_LINE_BYTES)), syntax)
    rows = {int(row): block.fields(row) for row in block.rows()[:SAMPLE_LINES]}
    # Among equally common widths the later one wins, since titles come first.
    widths = Counter(len(fields) for fields in reversed(rows.values()))
    stray = any(field.count(b'"') % 2 for fields in rows.values() for field in fields)
    return Table(delimiter, rows, widths.most_common(1)[0][0] if rows else 0, stray, joined != text)


def _holds_several_numbers(field: bytes) -> bool:
    words = field.split()
    return len(words) > 1 and all(map(is_number, words))


def _merit(table: Table) -> tuple[bool, ...]:
    rows = list(table.rows.values())
    headed = any(
        len(row) >= table.width - 1 and named_ends(list(map(column_key, row[:64]))) for row in rows[:5]
    )
    # A name such as "114 55" may hold several numbers too, so a header or most rows overrule a few.
    unsplit = sum(any(map(_holds_several_numbers, fields[:2])) for fields in rows)
    if table.width < 2 or unsplit and not (table.delimiter and headed) and 3 * unsplit > len(rows):
        return (False,)
    has_capacity = all(len(fields) > 2 and is_number(fields[2]) for fields in rows[len(rows) // 2 :][-20:])
    # Blanks also stand inside names and titles, so they win only by splitting off a capacity.
    return True, bool(table.delimiter) and headed, not table.has_stray_quote, has_capacity


def split_sample(lines: list[bytes], delimiter: str | None, marked_names: bool = False) -> Table:
    if delimiter is not None:
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '\0\n\r"':
            raise InputError(
                f"the delimiter must be one punctuation mark, `tab` or `space`, not {delimiter!r}"
            )
        return split_lines(lines, None if delimiter == " " else delimiter, marked_names)
    text = b"".join(lines)
    tables = [split_lines([text], one, marked_names) for one in DELIMITERS if not one or one.encode() in text]
    *delimited, blank = tables
    best = max(delimited, key=_merit, default=blank)
    is_doubtful = best.width == 2 and not any(
        mark in field for fields in blank.rows.values() for field in fields[:2] for mark in (b",", b";", b"|")
    )
    if best.delimiter != "\t" and is_doubtful and _merit(blank) > _merit(best):
        return blank
    return best if _merit(best)[0] else blank
