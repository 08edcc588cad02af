"""METIS graphs. Line i lists the neighbours of vertex i, so each edge gives an arc in each direction.

The header is `VERTICES EDGES [FMT [NCON]]`. The three digits of FMT say whether each line starts with a
vertex size, whether NCON vertex weights follow, and whether each neighbour is followed by an edge weight. The
edge weights are the capacities, and the sizes and weights of the vertices are ignored.
"""

import re
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, joined, narrowed, offsets_of
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints, is_asymmetric, read_terminal_comments
from mpiflow.formats.format import SizeEstimate, TextFormat
from mpiflow.formats.writing import as_text, terminal_comments, write_text
from mpiflow.graph.memory import check_size
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import Route, owners
from mpiflow.storage import FilePath
from mpiflow.text.fields import Block, Syntax, sample_block, scan
from mpiflow.text.file import TextFile
from mpiflow.text.numbers import Notation

# A hub lists all its neighbours on one line. A higher limit admits larger hubs, but a line is held whole, so
# a file without line ends would take more memory before it is refused.
_MAX_LINE_BYTES = 1 << 28
_HEADER = re.compile(
    rb"(?P<vertices>\d{1,30}) (?P<edges>\d{1,30})(?: (?P<fmt>[01]{1,3})(?: (?P<ncon>\d{1,4}))?)?"
)
# The header must be among this many rows, so that a title may stand above it.
_HEADER_SEARCH_ROWS = 20
# A file could be an edge list if at least this fraction of its lines has as many fields as the first.
_EDGE_LIST_REGULARITY = 0.9
# An irregular file with more lines than this is taken for METIS even if its numbers do not fit its header.
_CONVINCING_LINES = 20


class _Header(NamedTuple):
    """The header of a METIS file, and the form that it gives to the other lines."""

    line: int  # counted from 0
    num_vertices: int
    num_edges: int
    leading_fields: int  # the vertex's size and weights, which come before its neighbours
    has_edge_weights: bool

    @property
    def fields_per_neighbour(self) -> int:
        """The number of fields that each neighbour takes: its id, and perhaps the edge's weight."""
        return 2 if self.has_edge_weights else 1


def _find_header(sample: Block) -> _Header | None:
    """Parse the first line that starts with a digit as a header. Return None if it has another form."""
    for row in sample.rows()[:_HEADER_SEARCH_ROWS]:
        line = b" ".join(sample.fields(row)[:5])  # A fifth field is enough to make the match fail.
        if match := _HEADER.fullmatch(line):
            has_size, has_weights, has_edge_weights = (
                digit == ord("1") for digit in (match["fmt"] or b"").zfill(3)
            )
            leading_fields = 1 if has_size else 0
            if has_weights:
                leading_fields += max(int(match["ncon"] or 1), 1)
            num_vertices, num_edges = int(match["vertices"]), int(match["edges"])
            return _Header(int(row), num_vertices, num_edges, leading_fields, has_edge_weights)
        if line[:1].isdigit():
            break
    return None


def _read_header(text: TextFile) -> _Header:
    """Return the header of a METIS file, or raise an InputError if it has none."""
    header = _find_header(sample_block(text, Syntax()))
    if header is None:
        raise InputError(f"{text.path}: found no METIS header, `VERTICES EDGES [FMT [NCON]]`")
    return header


def recognises(text: TextFile) -> bool:
    """Return whether a file of numbers is a METIS graph, rather than an edge list. Collective.

    Mostly the lengths of the lines tell the two apart. Otherwise the suffix helps, and whether the numbers
    fit the header. A small file that is valid in both formats raises an InputError, unless its suffix or one
    of mpiflow's comments says that it is METIS.
    """
    sample = sample_block(text, Syntax())
    header = _find_header(sample)
    if header is None:
        return False
    widths = sample.count[header.line + 1 :]
    widths = widths[widths > 0]
    has_suffix = FORMAT.has_suffix_in(text.path)
    promised_fields = (
        header.num_vertices * header.leading_fields + 2 * header.num_edges * header.fields_per_neighbour
    )
    fits_header = widths.sum() == promised_fields and len(widths) <= header.num_vertices
    if len(widths) and np.mean(widths == sample.count[header.line]) < _EDGE_LIST_REGULARITY:
        return has_suffix or fits_header or not text.sample_is_whole or len(widths) > _CONVINCING_LINES

    # The lines are as regular as those of an edge list.
    if not text.sample_is_whole:
        return has_suffix
    if not fits_header:
        return False
    try:
        read(text, Hints())
    except InputError:
        return False
    if not has_suffix and b"% mpiflow" not in text.sample:
        raise InputError(
            f"{text.path} reads both as a METIS graph and as an edge list: say which with --format"
        )
    return True


def estimate_size(text: TextFile) -> SizeEstimate:
    """Return the size that the header states, with two arcs for each edge."""
    header = _read_header(text)
    return SizeEstimate(header.num_vertices, 2 * header.num_edges)


def read(text: TextFile, hints: Hints) -> Arcs:
    """Return the arcs out of the vertices in this rank's lines of a METIS file. Collective."""
    team, header = text.team, _read_header(text)
    check_size(team, header.num_vertices, 2 * header.num_edges, f"{text.path}:{header.line + 1}")
    arcs = Arcs(num_vertices=header.num_vertices, ids=1, lists_both_directions=True)
    degree, is_filled = _add_neighbours(arcs, text, header, hints)
    # A blank line is a vertex without neighbours, unless the other lines already account for all vertices.
    if header.leading_fields or team.sum(is_filled.sum()) == header.num_vertices:
        degree, is_filled = degree[is_filled], is_filled[is_filled]
    first_vertex = team.start_of(len(degree))
    _check_counts(text, header, first_vertex, degree, is_filled)
    tail = narrowed(np.arange(first_vertex, first_vertex + len(degree))).repeat(degree)
    arcs.tails = np.split(tail, offsets_of(list(map(len, arcs.heads)))[1:-1]) if arcs.heads else []
    if is_asymmetric(arcs.tails, arcs.heads, arcs.capacities, team):
        raise text.error(
            header.line, "in this METIS graph, some edge is not listed alike at both of its ends"
        )
    read_terminal_comments(text, arcs)
    if not header.has_edge_weights:
        arcs.columns = {"capacity": None}
    return arcs


def _add_neighbours(arcs: Arcs, text: TextFile, header: _Header, hints: Hints) -> tuple[Array, Array]:
    """Add the heads and the capacities in this rank's lines to `arcs`. Collective.

    Return two arrays over this rank's lines, comments aside: the number of neighbours on each line, and
    whether it is not blank. The caller must replace the tails, which depend on the lines of the lower ranks.
    """
    leading, stride = header.leading_fields, header.fields_per_neighbour
    degree_pieces, is_filled_pieces = [], []
    notation = Notation(hints.decimal or ".", bool(hints.decimal))
    with scan(text, Syntax(None, notation, header.line + 1, _MAX_LINE_BYTES)) as blocks:
        for block in blocks:
            rows = np.flatnonzero(~block.is_comment)
            is_filled = block.count[rows] > 0
            neighbour_fields = np.where(is_filled, block.count[rows] - leading, 0)
            fits = (neighbour_fields >= 0) & (neighbour_fields % stride == 0)
            block.require(rows, fits, "the line does not match the METIS header's fmt")
            degree = neighbour_fields // stride
            # From here on, `rows` and `columns` give the field of each neighbour.
            columns = leading + stride * (np.arange(degree.sum()) - offsets_of(degree)[:-1].repeat(degree))
            rows = rows.repeat(degree)
            head = block.integers(rows, columns, "METIS vertex", 1, header.num_vertices) - 1
            capacity = block.capacities(rows, columns + 1) if header.has_edge_weights else np.ones_like(head)
            arcs.add(head, head, capacity, block)
            degree_pieces.append(narrowed(degree))
            is_filled_pieces.append(is_filled)
    return joined(degree_pieces), joined(is_filled_pieces, np.bool_)


def _check_counts(
    text: TextFile, header: _Header, first_vertex: int, degree: Array, is_filled: Array
) -> None:
    """Raise an InputError if the lines list too many vertices, or the wrong number of edges. Collective.

    The arrays have an entry for each of this rank's vertices, which start at `first_vertex`. Blank lines at
    the end of the file do not count.
    """
    own_end = first_vertex + np.flatnonzero(is_filled)[-1] + 1 if is_filled.any() else 0
    num_listed = text.team.max(own_end)
    if num_listed > header.num_vertices:
        listed = f"{num_listed} vertices"
    else:
        num_neighbours = text.team.sum(degree.sum())
        if num_neighbours == 2 * header.num_edges:
            return
        listed = f"{num_neighbours} neighbours, not {2 * header.num_edges}"
    raise text.error(
        header.line,
        f"the METIS header promises {header.num_vertices} vertices and {header.num_edges} edges, but the "
        f"lines list {listed} (blank lines count as vertices; for an edge list pass --format edgelist)",
    )


def write(path: FilePath, graph: GraphRecord) -> None:
    """Write a graph in the METIS format, or refuse it if some arc has no equal opposite. Collective.

    Parallel arcs are merged. Loops and arcs without capacity, which METIS forbids, are left out.
    """
    from scipy import sparse  # It is slow to import, and every reading of a graph imports this module.

    # Each rank writes the lines of its share of the vertices, so each arc goes to the rank of its tail.
    team, share = graph.team, graph.team.share(graph.num_vertices)
    kept = (graph.tail != graph.head) & (graph.capacity > 0)
    route = Route(team, owners(graph.vertex_offsets, graph.tail[kept]))
    wide_capacity = graph.capacity if graph.capacity.dtype.kind == "f" else as_int64(graph.capacity)
    tail, head, capacity = (
        route.send(values[kept]) for values in (as_int64(graph.tail), as_int64(graph.head), wide_capacity)
    )
    shape = (share.stop - share.start, graph.num_vertices)
    matrix = sparse.csr_array((capacity, (tail - share.start, head)), shape)  # This adds up parallel arcs.
    tail = np.arange(share.start, share.stop).repeat(np.diff(matrix.indptr))
    if team.any(not np.isclose(matrix.data.sum(dtype=float), capacity.sum(dtype=float))):
        raise InputError(f"{path}: parallel arcs add up past 2^63, which a METIS graph cannot hold")
    if is_asymmetric([tail], [matrix.indices], [matrix.data], team):
        raise InputError(
            f"{path}: a METIS graph is undirected, but some arc has no opposite of equal capacity; "
            "--undirected adds them"
        )
    entries = (as_text(as_int64(matrix.indices) + 1) + b" " + as_text(matrix.data)).tolist()
    row_ranges = zip(matrix.indptr[:-1].tolist(), matrix.indptr[1:].tolist(), strict=True)
    body = b"".join(b" ".join(entries[start:end]) + b"\n" for start, end in row_ranges)
    header = terminal_comments(graph, "%", first_id=1)
    header += f"{graph.num_vertices} {team.sum(matrix.nnz) // 2} 001\n"
    write_text(team, path, header, iter([body]))


FORMAT: TextFormat = TextFormat(
    name="metis",
    suffixes=(".graph", ".metis", ".mgraph"),
    recognises=recognises,
    read=read,
    write=write,
    estimate_size=estimate_size,
    is_blank_separated=True,
    resembles_edge_list=True,
)
