"""Matrix Market files: entry (i, j) is an arc from i to j."""

import re

import numpy as np

from mpiflow.compiled.arrays import Array, joined, narrowed
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints, blank_separated, note_terminals
from mpiflow.formats.writing import lines, terminal_comments, write_text
from mpiflow.graph.checks import check_size
from mpiflow.graph.record import GraphRecord
from mpiflow.storage import FilePath
from mpiflow.text.fields import Syntax, located, sample_block, scan
from mpiflow.text.file import TextFile

_BANNER = re.compile(rb"(?im)^[ \t]*%%?MatrixMarket(.*)$")
_SUPPORTED = re.compile(
    rb"matrix (?:coordinate|(array)) (real|double|integer|unsigned-integer|pattern) (general|symmetric)"
)


def recognises(text: TextFile) -> bool:
    return bool(_BANNER.search(text.sample[:4096]))


def read(text: TextFile, hints: Hints) -> Arcs:
    if not (banner := _BANNER.search(text.sample)):
        raise InputError(f"{text.path}: found no `%%MatrixMarket` line")
    banner_line = text.sample.count(b"\n", 0, banner.start())
    if not (kind := _SUPPORTED.fullmatch(b" ".join(banner[1].replace(b"\xc2\xa0", b" ").lower().split()))):
        raise text.error(
            banner_line,
            "expected `matrix`, coordinate or array, real, integer or pattern, general or symmetric",
        )
    sample = sample_block(text, Syntax())
    row = sample.rows()[sample.rows() > banner_line][:1]
    if not len(row):
        raise text.error(banner_line, "no size line, `ROWS COLUMNS ENTRIES`, follows")
    size_line = int(row[0])
    with located(text):
        counts = 2 if kind[1] else 3
        sample.require(
            row, sample.count[row] == counts, f"expected `ROWS COLUMNS{' ENTRIES' * (counts > 2)}`"
        )
        size, columns, *listed = (int(sample.integers(row, k, "the count", 0)[0]) for k in range(counts))
        sample.require(row, np.array([size == columns]), "a graph needs a square matrix")
    arcs = Arcs(num_vertices=size, ids=1, undirected=kind[3] == b"symmetric")
    check_size(text.team, size, sum(listed), f"{text.path}:{size_line + 1}")
    note_terminals(text, arcs)
    if not listed:
        return _read_dense(text, blank_separated(text, hints, 0, size_line + 1), arcs)
    entries, width = listed[0], 2 if kind[2] == b"pattern" else 3
    arcs.columns = {} if width == 3 else {"capacity": None}
    with scan(text, blank_separated(text, hints, 2, size_line + 1)) as blocks:
        for block in blocks:
            rows = block.rows()
            block.require(rows, block.count[rows] == width, f"expected {width} numbers")
            tail, head = (block.integers(rows, column, "vertex", 1, size) - 1 for column in (0, 1))
            arcs.add(tail, head, block.capacities(rows, 2) if width == 3 else np.ones_like(tail), block)
    if (found := text.team.sum(len(arcs))) != entries:
        raise text.error(size_line, f"the header promises {entries} entries, but the file has {found}")
    return arcs


def _read_dense(text: TextFile, syntax: Syntax, arcs: Arcs) -> Arcs:
    """Column by column; a symmetric matrix lists each from the diagonal down."""
    size, count = arcs.num_vertices, 0
    positions: list[Array] = []
    values: list[Array] = []
    with scan(text, syntax) as blocks:
        for block in blocks:
            rows = block.rows()
            block.require(rows, block.count[rows] == 1, "expected one number")
            entries = block.capacities(rows, 0)
            positions.append(count + np.flatnonzero(entries))
            values.append(entries[entries != 0])
            count += len(rows)
    offsets, promised = text.team.offsets(count), size * (size + 1) // 2 if arcs.undirected else size * size
    if offsets[-1] != promised:
        raise text.error(
            syntax.skipped_lines - 1,
            f"the header promises {promised} entries, but the file has {offsets[-1]}",
        )
    position, column = joined(positions) + offsets[text.team.rank], np.arange(size)
    starts = column * size - column * (column - 1) // 2 * arcs.undirected
    head = starts.searchsorted(position, "right") - 1
    arcs.add(narrowed(position - starts[head] + head * arcs.undirected), narrowed(head), joined(values))
    return arcs


def write(path: FilePath, graph: GraphRecord) -> None:
    kind, size = "integer" if graph.capacity.dtype.kind == "i" else "real", graph.num_vertices
    header = f"%%MatrixMarket matrix coordinate {kind} general\n{terminal_comments(graph, '%', 1)}"
    header += f"{size} {size} {graph.num_arcs}\n"
    write_text(graph.team, path, header, lines([graph.tail + 1, graph.head + 1, graph.capacity]))
