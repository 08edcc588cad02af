"""Edge lists: SNAP, CSV and TSV, with any ids, with or without a header and capacities."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats.common import (
    COMPRESSORS,
    Arcs,
    Hints,
    lines,
    note_terminals,
    terminal_comments,
    write_text,
)
from mpiflow.formats.fields import Syntax, scan, shown
from mpiflow.formats.ids import renumber
from mpiflow.formats.numbers import is_number, notation_of
from mpiflow.formats.table import Table, column_key, split_sample
from mpiflow.formats.text import LineError, TextFile
from mpiflow.graph.arcs import Graph
from mpiflow.storage import FilePath

_END_NAMES = (
    "tail head, source target, source destination, source dest, source sink, from to, src dst, src dest, "
    "src tgt, src trg, origin destination, start end, u v, i j, node1 node2, id1 id2, fromnode tonode, "
    "fromnodeid tonodeid, fromid toid, sourceid targetid, srcnid dstnid, initnode termnode, row col"
)
_CAPACITY_NAMES = ("capacity", "capacities", "cap", "weight", "w", "c", "value")
_NOT_CAPACITIES = ("", "id", "index", "key", "time", "timestamp", "date", "year", "label", "type", "name")


class _Layout(NamedTuple):
    syntax: Syntax
    columns: list[int]  # tail, head, and capacity if there is one
    max_width: int | None


def _named_ends(keys: list[str]) -> list[int] | None:
    pairs = (pair.split() for pair in _END_NAMES.split(", "))
    return next(([keys.index(name) for name in pair] for pair in pairs if set(pair) <= set(keys)), None)


def _first_data_row(table: Table, hints: Hints) -> tuple[int, list[bytes] | None]:
    """The line of the first arc, and the header above it if there is one."""
    rows = list(table.rows.items())
    usual = [fields for _, fields in rows if len(fields) == table.width]
    later = usual[len(usual) // 2 :][-20:]
    numeric = [k for k in range(table.width) if all(is_number(fields[k]) for fields in later)]
    if hints.header is not False:
        for position, (line, fields) in enumerate(rows[:20]):
            has_numbers = any(k < len(fields) and is_number(fields[k]) for k in numeric)
            if _named_ends(list(map(column_key, fields))) and not any(map(is_number, fields)):
                return line + 1, fields
            if len(fields) >= table.width and has_numbers and hints.header is None:
                above = rows[position - 1][1] if position else []
                return line, above if len(above) >= max(table.width - 1, 2) else None
            if len(fields) >= 2 and is_number(fields[0]) and is_number(fields[1]) and hints.header is None:
                return line, None
    line, fields = next((line, fields) for line, fields in rows if len(fields) >= min(table.width, 2))
    return (line + 1, fields) if hints.header else (line, None)


def _chosen_columns(text: TextFile, wanted: Sequence[str | int], header: list[bytes] | None) -> list[int]:
    keys = list(map(column_key, header or []))
    if len(wanted) not in (2, 3):
        raise InputError("--columns takes TAIL,HEAD or TAIL,HEAD,CAPACITY, by name or by position from 1")
    columns = []
    for name in map(str, wanted):
        if name.isdecimal() and 0 < int(name) < 2**20:
            columns.append(int(name) - 1)
        elif column_key(name) in keys:
            columns.append(keys.index(column_key(name)))
        else:
            raise InputError(
                f"{text.path}: no column is named {name!r}; the header is {shown(b','.join(header or []))}"
            )
    return columns


def _guessed_columns(text: TextFile, line: int, header: list[bytes], data: list[list[bytes]]) -> list[int]:
    keys = list(map(column_key, header))
    capacity = next((keys.index(name) for name in _CAPACITY_NAMES if name in keys), None)
    others = [k for k, key in enumerate(keys) if k != capacity and key not in ("", "index", "id")]
    ends = _named_ends(keys) or (others[:2] if len(others) >= 2 else [0, 1])
    if keys[ends[0]] in ("head", "target", "destination", "dest", "dst", "to") or capacity in ends:
        raise text.error(line - 1, "cannot tell the tail and head columns: name them with --columns")
    if capacity is not None:
        return [*ends, capacity]
    candidates = [
        k
        for k, key in enumerate(keys)
        if k not in ends
        and key not in _NOT_CAPACITIES
        and any(is_number(row[k]) for row in data if k < len(row))
    ]
    if len(candidates) > 1:
        names = ", ".join(shown(header[k]) for k in candidates)
        raise text.error(
            line - 1, f"any of {names} could be the capacity: say which with --columns TAIL,HEAD,CAPACITY"
        )
    return ends + candidates


def _layout(text: TextFile, hints: Hints) -> _Layout:
    table = split_sample(text.sample_lines, hints.delimiter)
    if not table.rows:
        raise InputError(f"{text.path}: the file lists no arcs")
    if table.width < 2:
        raise text.error(
            next(iter(table.rows)),
            "not a graph format that mpiflow knows: name it with --format or --delimiter",
        )
    line, header = _first_data_row(table, hints)
    data = [fields for number, fields in table.rows.items() if number >= line]
    if hints.columns:
        columns = _chosen_columns(text, hints.columns, header)
    elif header:
        columns = _guessed_columns(text, line, header, data[:50])
    else:
        columns = [0, 1, 2][: table.width]
    capacities = (fields[columns[2]] for fields in data if len(columns) == 3 and columns[2] < len(fields))
    syntax = Syntax(table.delimiter, notation_of(capacities, table.delimiter, hints.decimal), line)
    # A longer line may hide a capacity, or one that an unquoted comma has split.
    max_width = len(header) if header and table.delimiter else table.width if table.width <= 3 else None
    return _Layout(syntax, columns, None if hints.columns else max_width)


def _read_arcs(text: TextFile, layout: _Layout, named: bool) -> Arcs | None:
    """None if the ids turn out not to be integers after all."""
    arcs, (tail_column, head_column, *capacity_column) = Arcs(), layout.columns
    needed, has_names = max(layout.columns) + 1, False
    with scan(text, layout.syntax) as blocks:
        for block in blocks:
            rows = block.rows()
            block.require(rows, block.count[rows] >= needed, f"expected {needed} fields")
            if layout.max_width:
                message = (
                    f"expected {layout.max_width} fields like the first lines (--columns picks among more)"
                )
                block.require(rows, block.count[rows] <= layout.max_width, message)
            capacity = (
                block.capacities(rows, capacity_column[0])
                if capacity_column
                else np.ones(len(rows), np.int32)
            )
            try:
                tail, head = (
                    (block.names if named else block.integers)(rows, k, "vertex")
                    for k in (tail_column, head_column)
                )
            except LineError:
                if named:
                    raise
                has_names = True
                continue
            arcs.add(tail, head, capacity, block)
    return None if text.team.any(has_names) else arcs


def read(text: TextFile, hints: Hints) -> Arcs:
    layout = _layout(text, hints)
    arcs = _read_arcs(text, layout, named=False)
    if arcs is None:
        arcs = _read_arcs(text, layout, named=True)
    assert arcs is not None
    note_terminals(text, arcs)
    renumber(text.team, arcs)
    return arcs


def _write_table(
    path: FilePath, graph: Graph, preamble: str, arcs: Array | slice, columns: dict[str, Array]
) -> None:
    stem, suffix = os.path.splitext(os.fspath(path).lower())
    suffix = os.path.splitext(stem)[1] if suffix in COMPRESSORS else suffix
    delimiter = "," if suffix == ".csv" else "\t"
    columns = {"tail": graph.ids_of(graph.tail[arcs]), "head": graph.ids_of(graph.head[arcs]), **columns}
    header = preamble + delimiter.join(columns) + "\n"
    write_text(graph.team, path, header, lines(list(columns.values()), delimiter.encode()))


def write(path: FilePath, graph: Graph) -> None:
    _write_table(path, graph, terminal_comments(graph, "#"), slice(None), {"capacity": graph.capacity})


def write_flow(path: FilePath, graph: Graph, flow: Array | None) -> None:
    if flow is None:
        raise InputError(f"{path}: the result has no flow, because it was solved with --cut-only")
    _write_table(path, graph, "", slice(None), {"capacity": graph.capacity, "flow": flow})


def write_cut(path: FilePath, graph: Graph, source_side: Array) -> None:
    arcs = graph.cut_arcs(source_side)
    _write_table(path, graph, "", arcs, {"capacity": graph.capacity[arcs], "arc": graph.first_arc + arcs})
