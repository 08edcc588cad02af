"""Write a table of any values as delimited text or as Parquet, with every rank's rows in rank order.

A *piece* is some consecutive rows: an Arrow table, or a mapping from the name of each column to its values.
"""

import functools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats.writing import delimiter_for, write_text
from mpiflow.parallel.team import Team
from mpiflow.storage.publish import publishing, sync, writing
from mpiflow.storage.suffixes import format_named
from mpiflow.text.containers import optional
from mpiflow.text.numbers import is_amount

_FORMULA_STARTS = (b"=", b"+", b"-", b"@")  # A spreadsheet runs a cell that starts so as a formula.
CHANGED = "the table has changed since it was first read"


def is_parquet(path: str) -> bool:
    """Return whether an output's name asks for Parquet. If so, raise an InputError without pyarrow."""
    if format_named(path) != "parquet":
        return False
    optional("pyarrow.parquet", path, "Parquet")
    return True


def unused_names(wanted: Collection[str], taken: Sequence[str]) -> list[str]:
    """Return the `wanted` names of new columns, all with a suffix such as _2 if one of them is `taken`.

    A table that came from an earlier run thus keeps that run's columns.
    """
    names, number = list(wanted), 1
    while not set(names).isdisjoint(taken):
        number += 1
        names = [f"{name}_{number}" for name in wanted]
    return names


def as_cell(field: bytes, delimiter: bytes) -> bytes:
    """Return a field escaped for delimited text, so that a spreadsheet shows it and does not run it.

    What looks like a formula gets an apostrophe in front, and the field is quoted if it needs to be. Quotes
    inside it may be doubled already, as they are if it was quoted in the input.
    """
    if field.lstrip().startswith(_FORMULA_STARTS) and not is_amount(field):
        field = b"'" + field
    if re.search(rb'^[#%%]|["\r\n%b]' % re.escape(delimiter), field):
        return b'"' + field.replace(b'""', b'"').replace(b'"', b'""') + b'"'
    return field


def python_values(column: Any) -> list[Any]:
    """Return a list, or a column of numpy or of Arrow, as a list of Python's values. Names become text."""
    if isinstance(column, np.ndarray):
        return (np.strings.decode(column, errors="replace") if column.dtype.kind == "S" else column).tolist()
    return column if isinstance(column, list) else column.to_pylist()


def _text_lines(columns: list[Any], delimiter: bytes) -> bytes:
    """Return the rows of some columns as lines of delimited text. None becomes an empty field."""

    def as_field(value: Any) -> bytes:
        text = b"" if value is None else str(value).encode(errors="replace")
        return text if isinstance(value, int | float) else as_cell(text.replace(b'"', b'""'), delimiter)

    rows = zip(*map(python_values, columns), strict=True)
    return b"".join(delimiter.join(map(as_field, row)) + b"\n" for row in rows)


def write_with_columns(
    team: Team, path: str, names: Sequence[str], pieces: Iterable[Any], added: dict[str, Array]
) -> None:
    """Write the columns `names` of each rank's `pieces`, and then its part of those `added`. Collective.

    The suffix of `path` chooses between text and Parquet. Iterating over the pieces must not communicate.
    """
    all_names = [*names, *unused_names(added, names)]

    def columns_of_pieces() -> Iterator[list[Any]]:
        """Yield the columns of each piece, followed by its part of the added ones."""
        stop = 0
        for piece in pieces:
            start, stop = stop, stop + len(piece[names[0]])
            if any(len(column) < stop for column in added.values()):
                break
            yield [*(piece[name] for name in names), *(column[start:stop] for column in added.values())]
        if any(len(column) != stop for column in added.values()):
            raise InputError(f"{path}: {CHANGED}")

    if is_parquet(path):
        with team.agreement():
            tables = [_arrow_table(path, all_names, columns) for columns in columns_of_pieces()]
        _write_arrow_tables(team, path, all_names, tables)
        return
    delimiter = delimiter_for(path)
    with team.agreement():
        lines = [_text_lines(columns, delimiter) for columns in columns_of_pieces()]
    header = _text_lines([[name] for name in all_names], delimiter)
    write_text(team, path, header.decode(), iter(lines))


def _arrow_table(path: str, names: list[str], columns: list[Any]) -> Any:
    """Return some columns as an Arrow table. A list with values of several kinds becomes text."""
    arrow = optional("pyarrow", path, "Parquet")

    def as_array(column: Any) -> Any:
        if not isinstance(column, list | np.ndarray):
            return column
        is_numeric = isinstance(column, np.ndarray) and column.dtype.kind in "biuf"
        values = column if is_numeric else python_values(column)
        try:
            return arrow.array(values)
        except (arrow.ArrowException, OverflowError):
            return arrow.array([None if value is None else str(value) for value in values])

    return arrow.table(list(map(as_array, columns)), names)


def _common_type(arrow: Any, one: Any, other: Any) -> Any:
    """Return an Arrow type that holds the values of two types, which is text if no other does."""
    schemas = [arrow.schema([("column", kind)]) for kind in (one, other)]
    try:
        return arrow.unify_schemas(schemas, promote_options="permissive").types[0]
    except arrow.ArrowException:
        return arrow.string()


def _write_arrow_tables(team: Team, path: str, names: list[str], tables: list[Any]) -> None:
    """Write all ranks' Arrow tables, which have the columns `names`, to one Parquet file. Collective.

    Such a file has a single writer. So the other ranks send their tables to rank 0, one at a time.
    """
    arrow, parquet = optional("pyarrow", path, "Parquet"), optional("pyarrow.parquet", path, "Parquet")
    own_types = {tuple(table.schema.types) for table in tables}
    all_types = [types for of_rank in team.gather(own_types) for types in of_rank]
    common = functools.partial(_common_type, arrow)
    types = [functools.reduce(common, (one[k] for one in all_types), arrow.null()) for k in range(len(names))]
    schema = arrow.schema(zip(names, types, strict=True))

    def tables_of_all_ranks() -> Iterator[Any]:
        """Yield rank 0's tables, and then those that arrive. An empty message ends a rank's tables."""
        yield from tables
        for rank in range(1, team.size):
            while message := team.receive_bytes(rank):
                yield arrow.ipc.open_stream(message).read_all()

    with publishing(team, path) as temporary, writing(team, path), ExitStack() as stack:
        if team.rank != 0:
            for table in tables:
                message = arrow.BufferOutputStream()
                with arrow.ipc.new_stream(message, table.schema) as stream:
                    stream.write(table)
                team.send_bytes(0, message.getvalue().to_pybytes())
            team.send_bytes(0, b"")
            return
        arriving = tables_of_all_ranks()
        # Even after a failure, the others wait until their tables are taken.
        stack.callback(lambda: sum(1 for _ in arriving))
        with parquet.ParquetWriter(temporary, schema) as writer:
            for table in arriving:
                writer.write(table.cast(schema, safe=False))
        sync(temporary)
