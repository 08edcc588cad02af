"""Files of updates, text, Parquet or HDF5, read by one process as a stream of batches."""

import codecs
import io
import os
import re
import select
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, warn
from mpiflow.formats import parquet
from mpiflow.formats.files import binary_format
from mpiflow.graph.cells import RowError, ids_in, numbers_in, values_of
from mpiflow.graph.checks import capacity_array, check_capacities, has_long_integers, whole_numbers
from mpiflow.graph.columns import Columns, column_key, named_ends, names_a_capacity, with_capacity
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.table import sample_of
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.storage.hdf5 import reading
from mpiflow.text.delimiters import Table, split_lines, split_sample
from mpiflow.text.fields import Block, Syntax, shown
from mpiflow.text.file import BLOCK_BYTES, MAX_LINE_BYTES, LineError, TextFile, encoding_of
from mpiflow.text.numbers import is_number, notation_of, possible_thousands

_FORMS = (("epoch", "arc", "capacity"), ("epoch", "tail", "head", "capacity"))
_EXPECTED = "the columns epoch,arc,capacity or epoch,tail,head,capacity"
_EPOCHS = ("epoch", "step", "timestep", "period", "time", "t", "round", "day", "hour")
_TIMES = (
    *_EPOCHS,
    "year",
    "quarter",
    "month",
    "week",
    "weekday",
    "date",
    "minute",
    "second",
    "shift",
    "slot",
)
_DIFFERENCE = re.compile(
    r"delta|diff|change|increment|increase|decrease|adjust|added|reduction|offset|factor|percent|pct"
)
_ARCS = ("arc", "arcid", "arcindex", "edge", "edgeid", "edgeindex", "link", "linkid")
_IDLE_SECONDS = 0.2


class Batch(NamedTuple):
    """Some updates of one epoch. One without rows only says that this epoch has begun."""

    epoch: int
    place: str  # with a row's position appended, where it stands in the file
    positions: Array
    targets: tuple[Array, ...] = ()  # the arcs, or the ids of tails and heads
    capacity: Array = np.empty(0)
    has_long_integers: bool = False  # among the capacities as they were written

    def where(self, row: int) -> str:
        return f"{self.place}{self.positions[row]}"

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.where(row)}: {message}")


def read_updates(path: str, graph: GraphRecord) -> Iterator[Batch | None]:
    """None stands for a moment without input, which lets the caller look for signals."""
    kind = binary_format(path) if path != "-" and os.path.isfile(path) else None
    latest = 0
    for batch in {"hdf5": _from_hdf5, "parquet": _from_parquet}.get(str(kind), _from_text)(path, graph):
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


def _from_hdf5(path: str, graph: GraphRecord) -> Iterator[Batch]:
    with reading(Team(), path, None) as file:
        form = next((form for form in _FORMS if all(name in file for name in form)), None)
        if form is None or len({file[name].shape for name in form}) > 1:
            raise InputError(f"{path}: expected equally long datasets for {_EXPECTED}")
        for start in range(0, len(file["epoch"]), CHUNK_LENGTH):
            columns = {name: file[name][start : start + CHUNK_LENGTH] for name in form}
            yield from _from_columns(f"{path}: entry ", start, list(columns.items()), graph)


def _from_parquet(path: str, graph: GraphRecord) -> Iterator[Batch]:
    with parquet.opened(path) as file:
        names, start, used = file.schema_arrow.names, 0, None
        for table in file.iter_batches(CHUNK_LENGTH, use_threads=False):
            used = used or _columns(path, names, sample_of(table, names), len(names))
            columns = [(names[k], values_of(table[names[k]], names[k])) for k in used]
            yield from _from_columns(f"{path}: row ", start, columns, graph)
            start += table.num_rows


def _from_columns(
    place: str, start: int, columns: list[tuple[str, Array]], graph: GraphRecord
) -> Iterator[Batch]:
    """From the names and the values of the columns of a form."""
    (epoch_name, epochs), *targets, (name, capacity) = columns
    first = 0
    try:
        for epoch, run in _runs(whole_numbers(ids_in(epochs, epoch_name), epoch_name)):
            first = run.start
            batch = Batch(epoch, place, start + np.arange(run.start, run.stop))
            yield batch
            ids = [ids_in(values[run], target) for target, values in targets]
            is_named = graph.has_names and len(ids) == 2
            batch = batch._replace(
                targets=tuple(one.astype("S") if is_named else whole_numbers(one, "ids") for one in ids),
                capacity=capacity_array(given := numbers_in(capacity[run], name, optional=False), name),
                has_long_integers=has_long_integers(given),
            )
            check_capacities(batch.capacity, batch.where)
            yield batch
    except RowError as error:
        raise InputError(f"{place}{start + first + error.args[0]}: {error.args[1]}") from None
    except InputError as error:
        raise (
            error if str(error).startswith(place) else InputError(f"{place}{start + first}: {error}")
        ) from None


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


def _named_columns(names: list[str], sample: list[list[str]]) -> tuple[list[int], list[str]] | None:
    """The columns in the order of a form, and the doubts about them. None if the names settle nothing."""
    keys = list(map(column_key, names))
    epoch, arc = (next((keys.index(key) for key in known if key in keys), None) for known in (_EPOCHS, _ARCS))
    ends = named_ends(keys)
    targets = [arc] if arc is not None and (keys[arc] == "arc" or not ends) else ends
    if epoch is None or not targets:
        return None
    times = [k for k, key in enumerate(keys) if key in _TIMES and k != epoch]
    others = ["" if k in (epoch, arc, *targets, *times) else name for k, name in enumerate(names)]
    columns = with_capacity(Columns(-1, -1), others, sample)
    if columns.reverse is not None:
        raise InputError(
            f"{names[columns.reverse]!r} cannot be updated here: give the opposite arcs rows of their own"
        )
    doubts = [doubt.partition(": name the columns")[0] for doubt in columns.doubts]
    doubts += [f"{one.name!r} is ignored" for one in columns.qualifiers if one.kind != "type"]
    for k in times if keys[epoch] != "epoch" else ():
        if len(set(zip(sample[epoch], sample[k], strict=False))) > len(set(sample[epoch])):
            raise InputError(f"both {names[epoch]!r} and {names[k]!r} tell the time: make one column of them")
        doubts.append(f"{names[epoch]!r} is taken for the epoch, and {names[k]!r} is ignored")
    if columns.capacity is not None and not names_a_capacity(keys[columns.capacity]):
        doubts.append(f"{names[columns.capacity]!r} is taken for the new capacity")
    return None if columns.capacity is None else ([epoch, *targets, columns.capacity], doubts)


def _columns(place: str, names: list[str], sample: list[list[str]], width: int) -> list[int]:
    """In the order of a form. `width` is that of the rows."""
    try:
        columns, doubts = _named_columns(names, sample) or _columns_by_position(names, width)
        if (
            names
            and _DIFFERENCE.search(column_key(name := names[columns[-1]]))
            and "changed" not in column_key(name)
        ):
            raise InputError(f"{name!r} seems to hold differences, but an update gives the new capacity")
    except InputError as error:
        raise InputError(f"{place}: {str(error).partition(': say which')[0]}; expected {_EXPECTED}") from None
    for doubt in doubts:
        warn(Team(), f"{place}: {doubt}")
    return columns


def _layout(name: str, lines: list[bytes]) -> tuple[Syntax, list[int], int] | None:
    """The syntax, the columns in the order of a form, and their number. None until the lines show them."""
    table, above = split_sample(lines, None), []
    for line, fields in table.rows.items():
        if not any(map(is_number, fields)):
            if len(table.rows) > 20 and line > 20:
                break
            above = fields
            continue
        header = above if len(above) >= max(len(fields) - 1, 3) else _header_in_comment(lines[:line], table)
        names = [""] * (len(header) == len(fields) - 1) + [one.decode(errors="replace") for one in header]
        rows = [row for number, row in table.rows.items() if number >= line]
        sample = [
            [row[k].decode(errors="replace") for row in rows if k < len(row)] for k in range(len(names))
        ]
        place = f"{name}:{max(line + 1 - bool(names), 1)}"
        columns = _columns(place, names, sample, len(fields) if names or fields[0].isdigit() else 0)
        capacities = [row[columns[-1]] for row in rows if len(row) > columns[-1]]
        notation = notation_of(capacities, table.delimiter, None)
        if number := possible_thousands(capacities, notation):
            warn(Team(), f"{place}: the point in {shown(number)} is read as a decimal mark")
        if signed := next((one for one in capacities if one.startswith(b"+")), None):
            warn(Team(), f"{place}: {shown(signed)} is read as the new capacity, not as a difference")
        return Syntax(table.delimiter, notation, line), columns, len(names or fields)
    if len(table.rows) > 20:
        raise InputError(f"{name}:1: expected {_EXPECTED}")
    return None


def _header_in_comment(lines: list[bytes], table: Table) -> list[bytes]:
    for comment in reversed(lines):
        fields = split_lines([comment.lstrip(b"#% ")], table.delimiter).rows.get(0, [])
        if len(fields) == table.width and any(column_key(one) in _EPOCHS for one in fields):
            return fields
    return []


def _columns_by_position(names: list[str], width: int) -> tuple[list[int], list[str]]:
    """Only if no name that is known stands in another's place."""
    if (width := len(names) or width) not in (3, 4):
        raise InputError("cannot tell the columns")
    form, keys = _FORMS[width - 3], list(map(column_key, names))
    roles = dict.fromkeys(_EPOCHS, "epoch") | dict.fromkeys(_ARCS, "arc") | {"": "index", "index": "index"}
    roles |= {key: "capacity" for key in keys if names_a_capacity(key)} | {"tail": "tail", "head": "head"}
    roles |= {keys[k]: role for k, role in zip(named_ends(keys) or (), ("tail", "head"), strict=False)}
    if any(roles.get(key, role) != role for key, role in zip(keys, form, strict=False)):
        raise InputError(f"cannot tell the columns {','.join(names)[:100]!r}")
    return list(range(len(form))), [
        f"the columns {','.join(names)[:100]!r} are taken for {','.join(form)}"
    ] * bool(names)


def _text_blocks(path: str) -> Iterator[bytes]:
    if path == "-":
        return _standard_input()
    text = TextFile(Team(), path)
    if delimiter := split_sample(text.sample_lines, None).delimiter:
        text.join_quoted_lines(delimiter)
    return text.blocks()


def _from_text(path: str, graph: GraphRecord) -> Iterator[Batch | None]:
    name = "<stdin>" if path == "-" else path
    layout, held, first_line = None, b"", 0
    try:
        for text in _text_blocks(path):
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
    is_header = all(column_key(word) in column_key(held) for word in ("epoch", "capacity"))
    if not layout and held.strip() and not is_header:
        raise InputError(f"{name}:1: expected {_EXPECTED}")


def _batches(
    block: Block, rows: Array, name: str, columns: list[int], width: int, graph: GraphRecord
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
        capacity = block.capacities(own, capacity_column)
        yield batch._replace(targets=targets, capacity=capacity, has_long_integers=block.has_long_integers)
