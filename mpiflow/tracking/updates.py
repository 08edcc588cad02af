"""Reading a file of updates as a stream of batches, on one rank. The file may be text, Parquet or HDF5.

Each epoch is announced by an empty batch before its rows are parsed. The reader of the stream then knows that
the epoch before is complete, and can solve it even if one of the new rows is bad.
"""

import codecs
import io
import itertools
import os
import select
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, warn
from mpiflow.formats import parquet_files
from mpiflow.formats.files import binary_format
from mpiflow.graph.checks import capacity_array, check_capacities, has_long_integers, whole_numbers
from mpiflow.graph.columns import column_key
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.table import sample_of
from mpiflow.graph.table_values import RowError, ids_in, numbers_in, values_of
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.storage.hdf5 import reading
from mpiflow.text.delimiters import Table, split_lines, split_sample
from mpiflow.text.fields import Block, Syntax, shown
from mpiflow.text.file import BLOCK_BYTES, MAX_LINE_BYTES, LineError, TextFile, encoding_of
from mpiflow.text.numbers import is_number, notation_of, possible_thousands
from mpiflow.tracking.update_columns import (
    EPOCH_NAMES,
    ChangeColumns,
    choose_columns,
    expected_columns,
    key_column_for,
)

# How long to wait for standard input before the run may look for a stop. A larger value wakes the ranks less
# often, but delays a stop.
_IDLE_SECONDS = 0.2
# A text is refused if it has more rows than this, and no row with a number comes within about this many
# lines.
_MAX_TITLE_LINES = 20
# The encoding of standard input is detected from this many of its first bytes.
_ENCODING_SAMPLE_BYTES = 4096


class Batch(NamedTuple):
    """Consecutive updates of one epoch. A batch without `identifiers` only says that its epoch has begun."""

    epoch: int
    location: str  # the start of a row's location in messages, such as "day.csv:" or "day.h5: entry "
    positions: Array  # the line or row number of each update, which completes its location
    identifiers: tuple[
        Array, ...
    ] = ()  # one array of arc numbers or keys, or two of the ids of tails and heads
    capacity: Array = np.empty(0)
    has_long_integers: bool = False  # whether a capacity was written as an integer too long for a float
    key_column: str | None = None  # the column of the graph's table in which the keys are, if they are keys

    def where(self, row: int) -> str:
        """Return the location of one of the batch's rows in the file, such as "day.csv:17"."""
        return f"{self.location}{self.positions[row]}"

    def error(self, row: int, message: str) -> InputError:
        """Return an InputError whose message starts with the location of one of the batch's rows."""
        return InputError(f"{self.where(row)}: {message}")


def read_updates(path: str, graph: GraphRecord) -> Iterator[Batch | None]:
    """Yield the updates in a file, or in standard input for the path "-", as batches.

    None stands for a moment without input, which lets the caller look for signals. Raise an InputError if an
    epoch number is below 1, or below the one before it.
    """
    kind = binary_format(path) if path != "-" and os.path.isfile(path) else None
    batches: Iterator[Batch | None]
    if kind == "hdf5":
        batches = _from_hdf5(path, graph)
    elif kind == "parquet":
        batches = _from_parquet(path, graph)
    else:
        batches = _from_text(path, graph)
    latest = 0
    for batch in batches:
        if batch is not None:
            if batch.epoch < 1:
                raise batch.error(
                    0, f"epoch {batch.epoch}: updates start at epoch 1, since 0 is the graph as given"
                )
            if batch.epoch < latest:
                raise batch.error(
                    0, f"epoch {batch.epoch} comes after epoch {latest}: sort the updates by epoch"
                )
            latest = batch.epoch
        yield batch


def _epoch_slices(epochs: Array) -> Iterator[tuple[int, slice]]:
    """Yield the epoch number and the slice of each run of equal entries in `epochs`."""
    if not len(epochs):
        return
    changes = (np.flatnonzero(np.diff(epochs)) + 1).tolist()
    for start, stop in itertools.pairwise([0, *changes, len(epochs)]):
        yield int(epochs[start]), slice(start, stop)


def _from_hdf5(path: str, graph: GraphRecord) -> Iterator[Batch]:
    """Yield the batches of an HDF5 file that has one dataset for each column, reading a chunk at a time."""
    with reading(Team(), path, None) as file:
        forms = [["epoch", "arc", "capacity"], ["epoch", "tail", "head", "capacity"]]
        if graph.table.keys:
            forms.insert(0, ["epoch", graph.table.keys.column, "capacity"])
        form = next((form for form in forms if all(name in file for name in form)), None)
        if form is None or len({file[name].shape for name in form}) > 1:
            raise InputError(f"{path}: expected equally long datasets for {expected_columns(graph)}")
        key_column = key_column_for(graph, form[1]) if len(form) == 3 else None
        for start in range(0, len(file["epoch"]), CHUNK_LENGTH):
            columns = [(name, file[name][start : start + CHUNK_LENGTH]) for name in form]
            yield from _from_columns(f"{path}: entry ", start, columns, key_column, graph)


def _from_parquet(path: str, graph: GraphRecord) -> Iterator[Batch]:
    """Yield the batches of a Parquet file, reading a chunk at a time. The first chunk decides the columns."""
    with parquet_files.opened(path) as file:
        names, start, chosen = file.schema_arrow.names, 0, None
        for table in file.iter_batches(CHUNK_LENGTH, use_threads=False):
            chosen = chosen or choose_columns(graph, path, names, sample_of(table, names), len(names))
            columns = [(names[k], values_of(table[names[k]], names[k])) for k in chosen.used]
            yield from _from_columns(f"{path}: row ", start, columns, chosen.key_column, graph)
            start += table.num_rows


def _from_columns(
    location: str, start: int, columns: list[tuple[str, Array]], key_column: str | None, graph: GraphRecord
) -> Iterator[Batch]:
    """Check a chunk of a binary file, and yield an empty batch and then a full one for each epoch in it.

    `columns` has the name and the values of the epoch, of the arc or its two ends, and of the capacity. The
    chunk begins at row `start` of the file. Errors name their row, after the prefix `location`. `key_column`
    is as in a `Batch`.
    """
    (epoch_name, epochs), *id_columns, (capacity_name, capacity) = columns
    first = 0  # the row of the chunk at which the current epoch begins
    try:
        for epoch, run in _epoch_slices(whole_numbers(ids_in(epochs, epoch_name), epoch_name)):
            first = run.start
            batch = Batch(epoch, location, start + np.arange(run.start, run.stop), key_column=key_column)
            yield batch
            ids = [ids_in(values[run], name) for name, values in id_columns]
            if key_column is not None or (graph.has_names and len(ids) == 2):
                identifiers = tuple(one.astype("S") for one in ids)
            else:
                identifiers = tuple(whole_numbers(one, "ids") for one in ids)
            given = numbers_in(capacity[run], capacity_name, optional=False)
            batch = batch._replace(
                identifiers=identifiers,
                capacity=capacity_array(given, capacity_name),
                has_long_integers=has_long_integers(given),
            )
            check_capacities(batch.capacity, batch.where)
            yield batch
    except RowError as error:
        row, message = error.args
        raise InputError(f"{location}{start + first + row}: {message}") from None
    except InputError as error:
        if str(error).startswith(location):
            raise error from None
        raise InputError(f"{location}{start + first}: {error}") from None


def _standard_input() -> Iterator[bytes]:
    """Yield whole lines from standard input as soon as they arrive, as UTF-8 with plain line ends.

    While no whole line arrives, yield empty bytes now and then, so that the caller can look for a stop.
    """
    decoder, pending = None, b""
    while True:
        if not select.select([sys.stdin], [], [], _IDLE_SECONDS)[0]:
            yield b""
            continue
        data = os.read(sys.stdin.fileno(), BLOCK_BYTES)
        if decoder is None:
            encoding = encoding_of(data[:_ENCODING_SAMPLE_BYTES]) or "utf-8-sig"
            characters = codecs.getincrementaldecoder(encoding)(errors="replace")
            decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        pending += decoder.decode(data, final=not data).encode()
        lines, newline, pending = pending.rpartition(b"\n")
        yield lines + newline
        if len(pending) > MAX_LINE_BYTES:
            raise LineError(None, "the line is too long")
        if not data:
            yield pending + b"\n"
            return


def _detect_layout(
    name: str, lines: list[bytes], graph: GraphRecord
) -> tuple[Syntax, ChangeColumns, int] | None:
    """Work out how to read a text of updates from its first `lines`. `name` is the file's, for messages.

    Return the syntax, the columns, and the number of fields
    in a row. Return None if no row of data has come yet, so that more lines are needed.
    """
    table = split_sample(lines, None)
    is_long = len(table.rows) > _MAX_TITLE_LINES
    row_above: list[bytes] = []
    for line, fields in table.rows.items():
        if any(map(is_number, fields)):
            names = _column_names(row_above, len(fields), lines[:line], table)
            return _layout_of_rows(name, table, line, names, graph)
        if is_long and line > _MAX_TITLE_LINES:
            break
        row_above = fields
    if is_long:
        raise InputError(f"{name}:1: expected {expected_columns(graph)}")
    return None


def _column_names(row_above: list[bytes], width: int, lines_above: list[bytes], table: Table) -> list[str]:
    """Return the names of the columns of a text whose first row of data has `width` fields.

    The header is the `row_above` that row if it has enough fields, or else a comment among `lines_above`.
    """
    if len(row_above) >= max(width - 1, 3):
        header = row_above
    else:
        header = _header_in_comment(lines_above, table)
    names = [one.decode(errors="replace") for one in header]
    if len(header) == width - 1:
        names.insert(0, "")  # R writes no name above its column of row names
    return names


def _layout_of_rows(
    name: str, table: Table, first_line: int, names: list[str], graph: GraphRecord
) -> tuple[Syntax, ChangeColumns, int]:
    """Choose the columns and the notation of numbers from a sample whose data begin at `first_line`.

    `names` is the header, or empty. Return the syntax, the positions of the columns, and the number of
    fields in a row. Warn of capacities that may have been meant otherwise than they are read.
    """
    first_row = table.rows[first_line]
    rows = [row for line, row in table.rows.items() if line >= first_line]
    sample = [[row[k].decode(errors="replace") for row in rows if k < len(row)] for k in range(len(names))]
    # Messages count lines from 1. They point at the line above the data if there is a header.
    shown_line = max(first_line, 1) if names else first_line + 1
    location = f"{name}:{shown_line}"
    # Without a header, the first field must look like an epoch. A width of 0 has the columns refused.
    width = len(first_row) if names or first_row[0].isdigit() else 0
    columns = choose_columns(graph, location, names, sample, width)
    capacities = [row[columns.capacity] for row in rows if len(row) > columns.capacity]
    notation = notation_of(capacities, table.delimiter, None)
    if number := possible_thousands(capacities, notation):
        warn(Team(), f"{location}: the point in {shown(number)} is read as a decimal mark")
    signed = [one for one in capacities if one.startswith(b"+")]
    if signed:
        warn(Team(), f"{location}: {shown(signed[0])} is read as the new capacity, not as a difference")
    return Syntax(table.delimiter, notation, first_line), columns, len(names or first_row)


def _header_in_comment(lines: list[bytes], table: Table) -> list[bytes]:
    """Return the fields of the last of `lines` that reads as a header without its comment marks, or [].

    A header has as many fields as the table's rows, and one of them names an epoch.
    """
    for comment in reversed(lines):
        fields = split_lines([comment.lstrip(b"#% ")], table.delimiter).rows.get(0, [])
        if len(fields) == table.width and any(column_key(one) in EPOCH_NAMES for one in fields):
            return fields
    return []


def _text_blocks(path: str) -> Iterator[bytes]:
    """Return an iterator over blocks of whole lines from a text file, or from standard input for "-"."""
    if path == "-":
        return _standard_input()
    text = TextFile(Team(), path)
    if delimiter := split_sample(text.sample_lines, None).delimiter:
        text.join_quoted_lines(delimiter)
    return text.blocks()


def _from_text(path: str, graph: GraphRecord) -> Iterator[Batch | None]:
    """Yield the batches of a text file, or of standard input for "-", and None while no rows arrive.

    Lines are held back until they show the layout of the columns. Errors name their line.
    """
    name = "<stdin>" if path == "-" else path
    layout, held, first_line = None, b"", 0
    try:
        for text in _text_blocks(path):
            held += text
            if text and not layout:
                layout = _detect_layout(name, io.BytesIO(held).readlines(), graph)
            if not text or not layout:
                yield None
                continue
            syntax, columns, width = layout
            block, held = Block(held, syntax, first_line), b""
            block.refuse_false_comments()
            rows = block.rows()
            data_rows = rows[first_line + rows >= syntax.skipped_lines]
            yield from _from_block(block, data_rows, name, columns, width, graph)
            first_line += block.num_lines
    except LineError as error:
        line = first_line if error.line is None else error.line
        raise InputError(f"{name}:{line + 1}: {error.message}") from None
    # A header without any rows is a valid file of no updates.
    is_header = all(column_key(word) in column_key(held) for word in ("epoch", "capacity"))
    if not layout and held.strip() and not is_header:
        raise InputError(f"{name}:1: expected {expected_columns(graph)}")


def _from_block(
    block: Block, rows: Array, name: str, columns: ChangeColumns, width: int, graph: GraphRecord
) -> Iterator[Batch]:
    """Parse some `rows` of a block of text, and yield an empty batch and then a full one for each epoch.

    A row may have up to `width` fields. A bad row raises a LineError, but only after the epochs before it
    have been yielded.
    """
    epoch_column, id_columns, capacity_column, key_column = columns
    try:
        block.require(rows, block.count[rows] > epoch_column, f"expected {expected_columns(graph)}")
        epochs = block.integers(rows, epoch_column, "epoch")
    except LineError as error:
        earlier_rows = rows[block.first_line + rows < (error.line or 0)]
        yield from _from_block(block, earlier_rows, name, columns, width, graph)
        raise
    for epoch, run in _epoch_slices(epochs):
        own = rows[run]
        batch = Batch(epoch, f"{name}:", block.first_line + own + 1, key_column=key_column)
        yield batch
        block.require(
            own,
            (block.count[own] > max(columns.used)) & (block.count[own] <= width),
            f"expected {width} fields",
        )
        are_names = key_column is not None or (graph.has_names and len(id_columns) == 2)
        read = block.names if are_names else block.integers
        what = "vertex" if len(id_columns) == 2 else key_column or "arc"
        identifiers = tuple(read(own, column, what) for column in id_columns)
        capacity = block.capacities(own, capacity_column)
        yield batch._replace(
            identifiers=identifiers, capacity=capacity, has_long_integers=block.has_long_integers
        )
