"""Matrix Market coordinate files: entry (i, j) is an arc from i to j."""

import re

import numpy as np

from mpiflow.errors import InputError
from mpiflow.formats.common import (
    Arcs,
    Hints,
    blank_separated,
    lines,
    note_terminals,
    terminal_comments,
    write_text,
)
from mpiflow.formats.fields import Syntax, located, sample_block, scan
from mpiflow.formats.text import TextFile
from mpiflow.graph.arcs import Graph
from mpiflow.graph.checks import check_size
from mpiflow.storage import FilePath

_BANNER = re.compile(rb"(?im)^[ \t]*%%?MatrixMarket(.*)$")
_SUPPORTED = re.compile(
    rb"matrix coordinate (real|double|integer|unsigned-integer|pattern) (general|symmetric)"
)


def recognises(text: TextFile) -> bool:
    return bool(_BANNER.search(text.sample[:4096]))


def read(text: TextFile, hints: Hints) -> Arcs:
    if not (banner := _BANNER.search(text.sample)):
        raise InputError(f"{text.path}: found no `%%MatrixMarket` line")
    banner_line = text.sample.count(b"\n", 0, banner.start())
    if not (kind := _SUPPORTED.fullmatch(b" ".join(banner[1].replace(b"\xc2\xa0", b" ").lower().split()))):
        raise text.error(
            banner_line, "expected `matrix coordinate`, real, integer or pattern, general or symmetric"
        )
    sample = sample_block(text, Syntax())
    row = sample.rows()[sample.rows() > banner_line][:1]
    if not len(row):
        raise text.error(banner_line, "no size line, `ROWS COLUMNS ENTRIES`, follows")
    size_line = int(row[0])
    with located(text):
        sample.require(row, sample.count[row] == 3, "expected `ROWS COLUMNS ENTRIES`")
        size, columns, entries = (int(sample.integers(row, column, "the count", 0)[0]) for column in range(3))
        sample.require(row, np.array([size == columns]), "a graph needs a square matrix")
    check_size(text.team, size, entries, f"{text.path}:{size_line + 1}")

    arcs, width = Arcs(num_vertices=size, ids=1), 2 if kind[1] == b"pattern" else 3
    with scan(text, blank_separated(text, hints, 2, size_line + 1)) as blocks:
        for block in blocks:
            rows = block.rows()
            block.require(rows, block.count[rows] == width, f"expected {width} numbers")
            tail, head = (block.integers(rows, column, "vertex", 1, size) - 1 for column in (0, 1))
            arcs.add(tail, head, block.capacities(rows, 2) if width == 3 else np.ones_like(tail), block)
    if (found := text.team.sum(len(arcs))) != entries:
        raise text.error(size_line, f"the header promises {entries} entries, but the file has {found}")
    if kind[2] == b"symmetric":
        arcs.mirror()
    note_terminals(text, arcs)
    return arcs


def write(path: FilePath, graph: Graph) -> None:
    kind, size = "integer" if graph.capacity.dtype.kind == "i" else "real", graph.num_vertices
    header = f"%%MatrixMarket matrix coordinate {kind} general\n{terminal_comments(graph, '%', 1)}"
    header += f"{size} {size} {graph.num_arcs}\n"
    write_text(graph.team, path, header, lines([graph.tail + 1, graph.head + 1, graph.capacity]))
