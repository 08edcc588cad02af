"""Finding the layout of a table from its first lines: delimiter, title, header and decimal mark."""

import re
from collections import Counter
from typing import NamedTuple

from mpiflow.errors import InputError
from mpiflow.formats.fields import Block, Syntax
from mpiflow.formats.numbers import is_number

_DELIMITERS = (";", "\t", ",", "|")
SAMPLE_LINES = 400


class Table(NamedTuple):
    delimiter: str | None
    rows: dict[int, list[bytes]]  # the fields of the sample's lines, blank lines and comments aside
    width: int  # the usual number of fields


def column_key(name: bytes | str) -> str:
    """A column's name without case, punctuation, or a unit in brackets."""
    text = name.decode(errors="replace") if isinstance(name, bytes) else name
    return re.sub(r"[(\[].*|[\W_]", "", text.lower())


def _split(lines: list[bytes], delimiter: str | None) -> Table:
    block = Block(b"".join(lines).removesuffix(b"\n") + b"\n", Syntax(delimiter))
    rows = {int(row): block.fields(row) for row in block.rows()[:SAMPLE_LINES]}
    # Among equally common widths the later one wins, since titles come first.
    widths = Counter(len(fields) for fields in reversed(rows.values()))
    return Table(delimiter, rows, widths.most_common(1)[0][0] if rows else 0)


def _holds_several_numbers(field: bytes) -> bool:
    words = field.split()
    return len(words) > 1 and all(map(is_number, words))


def split_sample(lines: list[bytes], delimiter: str | None) -> Table:
    if delimiter is not None:
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter, delimiter)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '\0\n\r"':
            raise InputError(
                f"the delimiter must be one punctuation mark, `tab` or `space`, not {delimiter!r}"
            )
        return _split(lines, None if delimiter == " " else delimiter)
    for candidate in _DELIMITERS:
        table = _split(lines, candidate)
        leading = [field for fields in table.rows.values() for field in fields[:2]]
        if table.width >= 2 and not any(map(_holds_several_numbers, leading)):
            return table
    return _split(lines, None)
