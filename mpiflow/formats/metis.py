"""METIS graphs: line i lists the neighbours of vertex i, so each edge gives an arc each way."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpiflow.compiled.arrays import as_int64, joined, narrowed, offsets_of
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints, is_asymmetric, note_terminals
from mpiflow.formats.writing import as_text, terminal_comments, write_text
from mpiflow.graph.checks import check_size
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import Route, owners
from mpiflow.storage import FilePath
from mpiflow.text.fields import Block, Syntax, sample_block, scan
from mpiflow.text.file import TextFile
from mpiflow.text.numbers import Notation

SUFFIXES = (".graph", ".metis", ".mgraph")
_MAX_LINE_BYTES = 1 << 28  # a hub lists all its neighbours on one line
_HEADER = re.compile(rb"(\d{1,30}) (\d{1,30})(?: ([01]{1,3})(?: (\d{1,4}))?)?")


class _Header(NamedTuple):
    line: int
    num_vertices: int
    num_edges: int
    leading: int  # vertex sizes and weights before the neighbours
    stride: int  # 2 with edge weights


def _header(sample: Block) -> _Header | None:
    """The first line of numbers, if it has the form of a header."""
    for row in sample.rows()[:20]:
        line = b" ".join(sample.fields(row)[:5])
        if match := _HEADER.fullmatch(line):
            sizes, weights, edge_weights = (digit == ord("1") for digit in (match[3] or b"").zfill(3))
            leading = sizes + weights * max(int(match[4] or 1), 1)
            return _Header(int(row), int(match[1]), int(match[2]), leading, 1 + edge_weights)
        if line[:1].isdigit():
            break
    return None


def recognises(text: TextFile) -> bool:
    """A METIS graph and an edge list are both lines of numbers; mostly their lengths tell them apart."""
    sample = sample_block(text, Syntax())
    if (header := _header(sample)) is None:
        return False
    counts = sample.count[header.line + 1 :]
    counts = counts[counts > 0]
    named = any(suffix.lower() in SUFFIXES for suffix in Path(text.path).suffixes)
    adds_up = counts.sum() == header.num_vertices * header.leading + 2 * header.num_edges * header.stride
    adds_up = adds_up and len(counts) <= header.num_vertices
    if len(counts) and np.mean(counts == sample.count[header.line]) < 0.9:
        return named or adds_up or not text.sample_is_whole or len(counts) > 20
    if not (adds_up and text.sample_is_whole):
        return named and not text.sample_is_whole
    try:
        read(text, Hints())
    except InputError:
        return False
    if not named and b"% mpiflow" not in text.sample:
        raise InputError(
            f"{text.path} reads both as a METIS graph and as an edge list: say which with --format"
        )
    return True


def read(text: TextFile, hints: Hints) -> Arcs:
    team = text.team
    if (header := _header(sample_block(text, Syntax()))) is None:
        raise InputError(f"{text.path}: found no METIS header, `VERTICES EDGES [FMT [NCON]]`")
    line, num_vertices, num_edges, leading, stride = header
    check_size(team, num_vertices, 2 * num_edges, f"{text.path}:{line + 1}")
    arcs, degrees, fills = Arcs(num_vertices=num_vertices, ids=1, symmetric=True), [], []
    syntax = Syntax(None, Notation(hints.decimal or ".", bool(hints.decimal)), line + 1, _MAX_LINE_BYTES)
    with scan(text, syntax) as blocks:
        for block in blocks:
            rows = np.flatnonzero(~block.is_comment)
            filled = block.count[rows] > 0
            listed = (block.count[rows] - leading) * filled
            block.require(
                rows, (listed >= 0) & (listed % stride == 0), "the line does not match the METIS header's fmt"
            )
            degree = listed // stride
            columns = leading + stride * (np.arange(degree.sum()) - offsets_of(degree)[:-1].repeat(degree))
            rows = rows.repeat(degree)
            head = block.integers(rows, columns, "METIS vertex", 1, num_vertices) - 1
            arcs.add(
                head, head, block.capacities(rows, columns + 1) if stride == 2 else np.ones_like(head), block
            )
            degrees.append(narrowed(degree))
            fills.append(filled)
    degree, filled = joined(degrees), joined(fills, np.bool_)
    # A blank line is a vertex without neighbours, unless the other lines already account for all vertices.
    if leading or team.sum(filled.sum()) == num_vertices:
        degree, filled = degree[filled], filled[filled]
    first = team.start_of(len(degree))
    last = team.max(first + np.flatnonzero(filled)[-1] + 1 if filled.any() else 0)
    if last > num_vertices or (found := team.sum(degree.sum())) != 2 * num_edges:
        listed = f"{last} vertices" if last > num_vertices else f"{found} neighbours, not {2 * num_edges}"
        raise text.error(
            line,
            f"the METIS header promises {num_vertices} vertices and {num_edges} edges, but the lines list "
            f"{listed} (blank lines count as vertices; for an edge list pass --format edgelist)",
        )
    tail = narrowed(np.arange(first, first + len(degree))).repeat(degree)
    arcs.tails = np.split(tail, offsets_of(list(map(len, arcs.heads)))[1:-1]) if arcs.heads else []
    if is_asymmetric(arcs.tails, arcs.heads, arcs.capacities, team):
        raise text.error(line, "in this METIS graph, some edge is not listed alike at both of its ends")
    note_terminals(text, arcs)
    arcs.columns = {} if stride == 2 else {"capacity": None}
    return arcs


def write(path: FilePath, graph: GraphRecord) -> None:
    """Parallel arcs are merged; loops and arcs without capacity, which METIS forbids, are left out."""
    team, share = graph.team, graph.team.share(graph.num_vertices)
    kept = (graph.tail != graph.head) & (graph.capacity > 0)
    route = Route(team, owners(graph.vertex_offsets, graph.tail[kept]))
    wide = graph.capacity if graph.capacity.dtype.kind == "f" else as_int64(graph.capacity)
    tail, head, capacity = (
        route.send(values[kept]) for values in (as_int64(graph.tail), as_int64(graph.head), wide)
    )
    shape = (share.stop - share.start, graph.num_vertices)
    matrix = sparse.csr_array((capacity, (tail - share.start, head)), shape)
    tail = np.arange(share.start, share.stop).repeat(np.diff(matrix.indptr))
    if team.any(not np.isclose(matrix.data.sum(dtype=float), capacity.sum(dtype=float))):
        raise InputError(f"{path}: parallel arcs add up past 2^63, which a METIS graph cannot hold")
    if is_asymmetric([tail], [matrix.indices], [matrix.data], team):
        raise InputError(
            f"{path}: a METIS graph is undirected, but some arc has no opposite of equal capacity; "
            "--undirected adds them"
        )
    entries = (as_text(as_int64(matrix.indices) + 1) + b" " + as_text(matrix.data)).tolist()
    rows = zip(matrix.indptr[:-1].tolist(), matrix.indptr[1:].tolist(), strict=True)
    body = b"".join(b" ".join(entries[start:end]) + b"\n" for start, end in rows)
    header = f"{terminal_comments(graph, '%', 1)}{graph.num_vertices} {team.sum(matrix.nnz) // 2} 001\n"
    write_text(team, path, header, iter([body]))
