"""Matrix Market files. Entry (i, j) is the capacity of an arc from i to j, and ids start at 1.

A banner line says what kind of matrix follows, and a size line gives its shape. A `coordinate` matrix then
lists its entries with their positions, and an `array` lists every entry, column by column.
"""

import re
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, joined, narrowed
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints, blank_separated_syntax, read_terminal_comments
from mpiflow.formats.format import SizeEstimate, TextFormat
from mpiflow.formats.writing import lines, terminal_comments, write_text
from mpiflow.graph.memory import check_size
from mpiflow.graph.record import GraphRecord
from mpiflow.storage import FilePath
from mpiflow.text.fields import Syntax, locating_line_errors, sample_block, scan
from mpiflow.text.file import TextFile

_BANNER = re.compile(rb"(?im)^[ \t]*%%?MatrixMarket(.*)$")
_MAX_BANNER_BYTES = 4096  # The banner must stand within this many bytes to be recognised.
_SUPPORTED_KIND = re.compile(
    rb"matrix (?P<storage>coordinate|array) (?P<values>real|double|integer|unsigned-integer|pattern) "
    rb"(?P<symmetry>general|symmetric)"
)


class _Header(NamedTuple):
    """What the banner and the size line of a Matrix Market file say."""

    size_line: int  # counted from 0
    num_vertices: int
    num_entries: int | None  # None for a dense array
    has_values: bool  # false for a `pattern`, whose capacities are all 1
    is_symmetric: bool  # If so, only one triangle is listed.


def recognises(text: TextFile) -> bool:
    """Return whether the file has a `%%MatrixMarket` banner near its start."""
    return bool(_BANNER.search(text.sample[:_MAX_BANNER_BYTES]))


def _read_header(text: TextFile) -> _Header:
    """Parse the banner and the size line, or raise an InputError unless they describe a graph's matrix."""
    banner = _BANNER.search(text.sample)
    if not banner:
        raise InputError(f"{text.path}: found no `%%MatrixMarket` line")
    banner_line = text.sample.count(b"\n", 0, banner.start())
    words = banner[1].replace(b"\xc2\xa0", b" ").lower().split()  # A non-breaking space separates words too.
    kind = _SUPPORTED_KIND.fullmatch(b" ".join(words))
    if not kind:
        raise text.error(
            banner_line,
            "expected `matrix`, coordinate or array, real, integer or pattern, general or symmetric",
        )
    sample = sample_block(text, Syntax())
    row = sample.rows()[sample.rows() > banner_line][:1]
    if not len(row):
        raise text.error(banner_line, "no size line, `ROWS COLUMNS ENTRIES`, follows")
    is_dense = kind["storage"] == b"array"
    expected = ("ROWS", "COLUMNS") if is_dense else ("ROWS", "COLUMNS", "ENTRIES")
    with locating_line_errors(text):
        sample.require(row, sample.count[row] == len(expected), f"expected `{' '.join(expected)}`")
        counts = [int(sample.integers(row, k, "the count", 0)[0]) for k in range(len(expected))]
        sample.require(row, np.array([counts[0] == counts[1]]), "a graph needs a square matrix")
    return _Header(
        size_line=int(row[0]),
        num_vertices=counts[0],
        num_entries=None if is_dense else counts[2],
        has_values=kind["values"] != b"pattern",
        is_symmetric=kind["symmetry"] == b"symmetric",
    )


def estimate_size(text: TextFile) -> SizeEstimate | None:
    """Return the size that the header states, with two arcs for each entry of a symmetric matrix.

    The result is None for a dense array, whose header does not say how many entries are nonzero.
    """
    header = _read_header(text)
    if header.num_entries is None:
        return None
    arcs_per_entry = 2 if header.is_symmetric else 1
    return SizeEstimate(header.num_vertices, arcs_per_entry * header.num_entries)


def read(text: TextFile, hints: Hints) -> Arcs:
    """Return the arcs in this rank's lines of a Matrix Market file. Collective."""
    header = _read_header(text)
    check_size(text.team, header.num_vertices, header.num_entries or 0, f"{text.path}:{header.size_line + 1}")
    arcs = Arcs(num_vertices=header.num_vertices, ids=1, undirected=header.is_symmetric)
    read_terminal_comments(text, arcs)
    if header.num_entries is None:
        _add_dense_entries(arcs, text, header, hints)
    else:
        _add_coordinate_entries(arcs, text, header, hints)
    return arcs


def _add_coordinate_entries(arcs: Arcs, text: TextFile, header: _Header, hints: Hints) -> None:
    """Add an arc to `arcs` for each of this rank's lines `ROW COLUMN [VALUE]`. Collective."""
    width = 3 if header.has_values else 2
    if not header.has_values:
        arcs.columns = {"capacity": None}
    syntax = blank_separated_syntax(text, hints, capacity_column=2, skipped_lines=header.size_line + 1)
    with scan(text, syntax) as blocks:
        for block in blocks:
            rows = block.rows()
            block.require(rows, block.count[rows] == width, f"expected {width} numbers")
            tail, head = (block.integers(rows, k, "vertex", 1, header.num_vertices) - 1 for k in (0, 1))
            capacity = block.capacities(rows, 2) if header.has_values else np.ones_like(tail)
            arcs.add(tail, head, capacity, block)
    found = text.team.sum(len(arcs))
    if found != header.num_entries:
        raise text.error(
            header.size_line, f"the header promises {header.num_entries} entries, but the file has {found}"
        )


def _add_dense_entries(arcs: Arcs, text: TextFile, header: _Header, hints: Hints) -> None:
    """Add an arc to `arcs` for each nonzero entry in this rank's lines of a dense array. Collective.

    The file lists one entry on each line, column by column. A symmetric matrix lists each column from the
    diagonal down.
    """
    size, num_own_entries = header.num_vertices, 0
    own_positions: list[Array] = []  # of the nonzero entries, among this rank's entries
    values: list[Array] = []
    syntax = blank_separated_syntax(text, hints, capacity_column=0, skipped_lines=header.size_line + 1)
    with scan(text, syntax) as blocks:
        for block in blocks:
            rows = block.rows()
            block.require(rows, block.count[rows] == 1, "expected one number")
            entries = block.capacities(rows, 0)
            own_positions.append(num_own_entries + np.flatnonzero(entries))
            values.append(entries[entries != 0])
            num_own_entries += len(rows)
    offsets = text.team.offsets(num_own_entries)
    promised = size * (size + 1) // 2 if header.is_symmetric else size * size
    if offsets[-1] != promised:
        raise text.error(
            header.size_line, f"the header promises {promised} entries, but the file has {offsets[-1]}"
        )
    position = joined(own_positions) + offsets[text.team.rank]
    column = np.arange(size)
    column_start = column * size
    if header.is_symmetric:
        column_start -= column * (column - 1) // 2  # the entries above the diagonal in the earlier columns
    head = column_start.searchsorted(position, "right") - 1
    first_listed_row = head if header.is_symmetric else 0
    arcs.add(narrowed(position - column_start[head] + first_listed_row), narrowed(head), joined(values))


def write(path: FilePath, graph: GraphRecord) -> None:
    """Write a graph as a general coordinate matrix, with its terminals in comments. Collective."""
    kind = "integer" if graph.capacity.dtype.kind == "i" else "real"
    header = f"%%MatrixMarket matrix coordinate {kind} general\n"
    header += terminal_comments(graph, "%", first_id=1)
    header += f"{graph.num_vertices} {graph.num_vertices} {graph.num_arcs}\n"
    write_text(graph.team, path, header, lines([graph.tail + 1, graph.head + 1, graph.capacity]))


FORMAT = TextFormat(
    name="mtx",
    suffixes=(".mtx", ".mm"),
    recognises=recognises,
    read=read,
    write=write,
    estimate_size=estimate_size,
    is_blank_separated=True,
)
