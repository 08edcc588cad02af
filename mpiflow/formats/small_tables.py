"""Read a table that every rank needs whole, such as the questions of a batch, from a file or from a program.

A file may be text or Parquet. Rank 0 reads it, and sends it to the others.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats import parquet_files
from mpiflow.formats.registry import recognise_binary
from mpiflow.graph.checks import capacity_array, check_capacities
from mpiflow.graph.ids import id_text, plain_id
from mpiflow.graph.table import column_names_of
from mpiflow.graph.table_values import RowError, is_missing, numbers_in, values_of
from mpiflow.parallel.team import Team
from mpiflow.text.delimiters import split_sample
from mpiflow.text.fields import FORMULA, Block, Syntax, retry_on_quoted_break, scan
from mpiflow.text.file import TextFile
from mpiflow.text.numbers import Notation, notation_of, parse, possible_thousands

# Given the fields of the first rows, this returns the index of the header among them, or None for no header.
FindHeader = Callable[[list[list[str]]], int | None]
_MAX_TITLE_ROWS = 20  # The header is looked for among this many rows.


@dataclass
class SmallTable:
    """The columns of a table, and where each of its rows is for the sake of messages."""

    title: str  # names the table in messages
    names: list[str]  # of the columns; empty if there is no header
    columns: list[list[Any]]  # the values as they were given. Those of a text are strings.
    location: str  # the start of a row's location, such as "pairs.csv:" or "pairs: row "
    positions: Array  # the line or row number of each row, which completes its location
    delimiter: str | None = None  # of a text
    is_text: bool = False

    def __len__(self) -> int:
        """Return the number of rows."""
        return len(self.positions)

    def where(self, row: int) -> str:
        """Return the location of a row, such as "pairs.csv:17"."""
        return f"{self.location}{self.positions[row]}"

    def error(self, row: int, message: str) -> InputError:
        """Return an InputError whose message starts with the location of a row."""
        return InputError(f"{self.where(row)}: {message}")

    def texts(self, column: int, what: str) -> list[str]:
        """Return a column of ids or names as text. An empty one raises an InputError about `what`."""
        texts = ["" if is_missing(value) else id_text(plain_id(value)) for value in self.columns[column]]
        if "" in texts:
            raise self.error(texts.index(""), f"the {what} is missing")
        return texts

    def numbers(self, column: int, decimal: str | None = None) -> Array:
        """Return a column as an array of Python's numbers, or raise an InputError that names a row.

        `decimal` is the decimal mark of a text, which is otherwise detected.
        """
        values = self.columns[column]
        name = self.names[column] if self.names else f"{column + 1}"
        if self.is_text:
            fields = [value.encode() for value in values]
            notation = notation_of(fields, self.delimiter, decimal)
            if doubtful := possible_thousands(fields, notation):
                raise self.error(
                    fields.index(doubtful),
                    f"the point in {doubtful.decode()!r} may mark decimals or thousands: say which with "
                    "--decimal",
                )
            values = [self._parsed(row, field, notation) for row, field in enumerate(fields)]
        try:
            return numbers_in(np.fromiter(values, object, len(values)), name, optional=False)
        except RowError as error:
            raise self.error(*error.args) from None

    def capacities(self, column: int, decimal: str | None = None) -> Array:
        """Return a column as capacities, or raise an InputError that names the row of a faulty one."""
        capacities = capacity_array(self.numbers(column, decimal), f"{self.title}: the capacities")
        check_capacities(capacities, self.where)
        return capacities

    def _parsed(self, row: int, field: bytes, notation: Notation) -> Any:
        """Return the number in a row's field of a text, or None if the field is empty."""
        try:
            return parse(field, notation) if field else None
        except ValueError as problem:
            raise self.error(row, f"{field.decode()[:60]!r} {problem}") from None


def is_table(given: Any) -> bool:
    """Return whether a program's object is a pandas, Polars or Arrow table, or a dict of columns."""
    return any(hasattr(given, name) for name in ("keys", "columns", "column_names"))


def table_of_columns(title: str, names: Sequence[str], columns: Sequence[list[Any]]) -> SmallTable:
    """Return the table of some lists of values, whose rows are counted from 0 in messages."""
    if len(set(map(len, columns))) > 1:
        raise InputError(f"{title}: the columns differ in length")
    positions = np.arange(len(columns[0]) if columns else 0)
    return SmallTable(title, list(names), list(columns), f"{title}: row ", positions)


def table_in_memory(title: str, table: Any) -> SmallTable:
    """Return a pandas, Polars or Arrow table, or a dict of columns, as a `SmallTable`. Not collective."""
    names = column_names_of(table)
    columns = [values_of(table[name], name).tolist() for name in names]
    return table_of_columns(title, list(map(str, names)), columns)


def read_small_table(team: Team, path: Any, find_header: FindHeader, encoding: str | None) -> SmallTable:
    """Read a text or a Parquet file, and return all of its table on every rank. Collective.

    `encoding` is used for a text that is not in UTF-8, and does not say what else it is in.
    """
    path = os.fspath(path)
    with team.agreement():
        table: Any = _read_alone(path, find_header, encoding) if team.rank == 0 else None
    return team.broadcast(table)


def _read_alone(path: str, find_header: FindHeader, encoding: str | None) -> SmallTable:
    """Read the table in a file on this rank alone."""
    binary = recognise_binary(path)
    if binary and binary.name != "parquet":
        raise InputError(f"{path}: expected a table in text or Parquet, and this is {binary.name}")
    if binary:
        with parquet_files.opened(path) as file:
            return table_in_memory(path, file.read(use_threads=False))
    text = TextFile(Team(), path)
    try:
        return _read_text(text, find_header)
    except UnicodeError:
        if not encoding:
            raise InputError(f"{path}: the file is not UTF-8: name the encoding with --encoding") from None
    return _read_text(TextFile(Team(), path, encoding), find_header)


def _cell_text(field: bytes) -> str:
    """Return a field's text, without padding, doubled quotes, or the apostrophe that guards a formula."""
    field = field.strip().replace(b'""', b'"')
    return (field[1:] if field.startswith(b"'") and FORMULA.match(field) else field).decode()


@retry_on_quoted_break
def _read_text(text: TextFile, find_header: FindHeader) -> SmallTable:
    """Read all rows of a delimited text. Raise an InputError for a row with more fields than the header."""
    path, delimiter = str(text.path), split_sample(text.sample_lines, None).delimiter
    rows: list[list[str]] = []
    lines: list[int] = []
    with scan(text, Syntax(delimiter)) as blocks:
        for block in blocks:
            _refuse_rows_in_comments(block, delimiter)
            for row in block.rows().tolist():
                rows.append(list(map(_cell_text, block.fields(row))))
                lines.append(block.first_line + row + 1)
    header = find_header(rows[:_MAX_TITLE_ROWS])
    names = [] if header is None else rows[header]
    if header is not None:
        is_kept = [k > header and row != names for k, row in enumerate(rows)]
        rows = [row for row, kept in zip(rows, is_kept, strict=True) if kept]
        lines = [line for line, kept in zip(lines, is_kept, strict=True) if kept]
    width = len(names or next(iter(rows), []))
    for row, line in zip(rows, lines, strict=True):
        if any(row[width:]):
            raise InputError(f"{path}:{line}: expected {width} fields like the first line, found {len(row)}")
    columns = [[row[k] if k < len(row) else "" for row in rows] for k in range(width)]
    return SmallTable(path, names, columns, f"{path}:", np.array(lines, np.int64), delimiter, is_text=True)


def _refuse_rows_in_comments(block: Block, delimiter: str | None) -> None:
    """Raise a LineError for a comment that may be a row whose first field starts with #, as in `#12,0`."""
    if not delimiter or not block.is_comment.any():
        return
    uncommented = block.with_syntax(Syntax(delimiter, marked_names=True))
    width = block.count.max()
    for row in np.flatnonzero(block.is_comment & (uncommented.count == width) & (width > 1)).tolist():
        if uncommented.fields(row)[0][1:2].isalnum():
            raise block.error(
                row,
                "this may be a comment or a row: put its first field in double quotes, or a blank after the "
                "#",
            )
