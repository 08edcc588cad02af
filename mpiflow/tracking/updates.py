"""Files of updates, CSV or HDF5, read by one process as a stream of batches."""

import codecs
import io
import os
import select
import sys
from collections.abc import Iterator
from typing import NamedTuple

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats.fields import Block, Syntax
from mpiflow.formats.numbers import is_number, notation_of
from mpiflow.formats.table import column_key, split_sample
from mpiflow.formats.text import BLOCK_BYTES, MAX_LINE_BYTES, LineError, TextFile, encoding_of
from mpiflow.graph.arcs import Graph
from mpiflow.graph.checks import capacity_array, check_capacities, whole_numbers
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.storage.hdf5 import reading

_FORMS = (("epoch", "arc", "capacity"), ("epoch", "tail", "head", "capacity"))
_EXPECTED = "the columns epoch,arc,capacity or epoch,tail,head,capacity"
_IDLE_SECONDS = 0.2


class Batch(NamedTuple):
    """Some updates of one epoch. One without rows only says that this epoch has begun."""

    epoch: int
    place: str  # with a row's position appended, where it stands in the file
    positions: Array
    targets: tuple[Array, ...] = ()  # the arcs, or the ids of tails and heads
    capacity: Array = np.empty(0)

    def where(self, row: int) -> str:
        return f"{self.place}{self.positions[row]}"

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.where(row)}: {message}")


def read_updates(path: str, graph: Graph) -> Iterator[Batch | None]:
    """None stands for a moment without input, which lets the caller look for signals."""
    is_hdf5 = path != "-" and os.path.isfile(path) and h5py.is_hdf5(path)
    latest = 0
    for batch in _from_hdf5(path, graph) if is_hdf5 else _from_text(path, graph):
        if batch and batch.epoch < 1:
            raise batch.error(
                0, f"epoch {batch.epoch}: updates start at epoch 1, since 0 is the graph as given"
            )
        if batch and batch.epoch < latest:
            raise batch.error(0, f"epoch {batch.epoch} comes after epoch {latest}: sort the updates by epoch")
        latest = batch.epoch if batch else latest
        yield batch


def _runs(epochs: Array) -> Iterator[tuple[int, slice]]:
    starts = [0, *(np.flatnonzero(np.diff(epochs)) + 1).tolist(), len(epochs)] if len(epochs) else [0]
    return ((int(epochs[start]), slice(start, stop)) for start, stop in zip(starts, starts[1:], strict=False))


def _from_hdf5(path: str, graph: Graph) -> Iterator[Batch]:
    with reading(Team(), path, None) as file:
        form = next((form for form in _FORMS if all(name in file for name in form)), None)
        if form is None or len({file[name].shape for name in form}) > 1:
            raise InputError(f"{path}: expected equally long datasets for {_EXPECTED}")
        for start in range(0, len(file["epoch"]), CHUNK_LENGTH):
            epochs, *targets, capacity = (file[name][start : start + CHUNK_LENGTH] for name in form)
            for epoch, run in _runs(whole_numbers(epochs, f"{path}: epoch")):
                batch = Batch(epoch, f"{path}: entry ", start + np.arange(run.start, run.stop))
                yield batch
                named = graph.has_names and len(targets) == 2
                ids = (
                    ids[run].astype("S") if named else whole_numbers(ids[run], f"{path}: ids")
                    for ids in targets
                )
                batch = batch._replace(
                    targets=tuple(ids), capacity=capacity_array(capacity[run], f"{path}: capacity")
                )
                check_capacities(batch.capacity, batch.where)
                yield batch


def _standard_input() -> Iterator[bytes]:
    """Whole lines as soon as they arrive; nothing, now and then, while none do."""
    decoder, pending = None, b""
    while True:
        if not select.select([sys.stdin], [], [], _IDLE_SECONDS)[0]:
            yield b""
            continue
        data = os.read(sys.stdin.fileno(), BLOCK_BYTES)
        if decoder is None:
            characters = codecs.getincrementaldecoder(encoding_of(data[:4096]) or "utf-8-sig")("replace")
            decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        lines, newline, pending = (pending + decoder.decode(data, not data).encode()).rpartition(b"\n")
        yield lines + newline
        if len(pending) > MAX_LINE_BYTES:
            raise LineError(None, "the line is too long")
        if not data:
            yield pending + b"\n"
            return


def _layout(name: str, lines: list[bytes]) -> tuple[Syntax, list[int], int] | None:
    """The syntax, the columns in the order of a form, and their number. None until the lines show them."""
    table = split_sample(lines, None)
    for line, fields in table.rows.items():
        keys = list(map(column_key, fields))
        form = next((form for form in _FORMS if set(form) <= set(keys)), None)
        if form or fields[0].isdigit() and is_number(fields[-1]) and len(fields) in (3, 4):
            columns = [keys.index(column) for column in form] if form else list(range(len(fields)))
            sample = (row[columns[-1]] for row in table.rows.values() if len(row) > columns[-1])
            return (
                Syntax(table.delimiter, notation_of(sample, table.delimiter, None), line + bool(form)),
                columns,
                len(fields),
            )
        if is_number(fields[0]) or len(table.rows) > 20 and line > 20:
            raise InputError(f"{name}:{line + 1}: expected {_EXPECTED}")
    return None


def _from_text(path: str, graph: Graph) -> Iterator[Batch | None]:
    name = "<stdin>" if path == "-" else path
    layout, held, first_line = None, b"", 0
    try:
        for text in _standard_input() if path == "-" else TextFile(Team(), path).blocks():
            held += text
            if not text or not (layout := layout or _layout(name, io.BytesIO(held).readlines())):
                yield None
                continue
            syntax, columns, width = layout
            block, held = Block(held, syntax, first_line), b""
            block.refuse_false_comments()
            rows = block.rows()
            yield from _batches(
                block, rows[first_line + rows >= syntax.skipped_lines], name, columns, width, graph
            )
            first_line += block.num_lines
    except LineError as error:
        raise InputError(
            f"{name}:{1 + (first_line if error.line is None else error.line)}: {error.message}"
        ) from None
    if not layout and held.strip():
        raise InputError(f"{name}:1: expected {_EXPECTED}")


def _batches(
    block: Block, rows: Array, name: str, columns: list[int], width: int, graph: Graph
) -> Iterator[Batch]:
    """Epoch by epoch, so that a fault stops nothing that comes before it."""
    epoch_column, *target_columns, capacity_column = columns
    try:
        block.require(rows, block.count[rows] > epoch_column, f"expected {_EXPECTED}")
        epochs = block.integers(rows, epoch_column, "epoch")
    except LineError as error:
        yield from _batches(
            block, rows[block.first_line + rows < (error.line or 0)], name, columns, width, graph
        )
        raise
    for epoch, run in _runs(epochs):
        own = rows[run]
        batch = Batch(epoch, f"{name}:", block.first_line + own + 1)
        yield batch
        block.require(
            own, (block.count[own] > max(columns)) & (block.count[own] <= width), f"expected {width} fields"
        )
        read = block.names if graph.has_names and len(target_columns) == 2 else block.integers
        targets = tuple(
            read(own, column, "arc" if len(target_columns) == 1 else "vertex") for column in target_columns
        )
        yield batch._replace(targets=targets, capacity=block.capacities(own, capacity_column))
