"""Read a file that gives the vertices their weights, or their capacities.

The file is either text with an id and a value in each row, or has a value for every vertex in order: one on
each line, or in a .npy array. Each rank reads a part of the file, and sends the values to the ranks whose
share of the vertices they belong to.
"""

import itertools
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, joined
from mpiflow.errors import InputError, warn
from mpiflow.graph.checks import capacity_array
from mpiflow.graph.columns import column_key
from mpiflow.graph.constraints import UNLIMITED
from mpiflow.graph.ids import id_text, named_vertices, vertices_of_own
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.unnamed_constraints import LOWER_BOUND
from mpiflow.parallel.route import Route, owners, reslice
from mpiflow.text.containers import explaining_read_errors
from mpiflow.text.delimiters import split_sample
from mpiflow.text.fields import Block, Syntax, retry_on_quoted_break, scan, shown
from mpiflow.text.file import TextFile
from mpiflow.text.numbers import is_number, notation_of, possible_thousands

_ID_COLUMN_NAMES = ("id", "vertex", "vertexid", "node", "nodeid")
_OTHER_ID_COLUMN_NAMES = ("name", "station", "junction", "bus")  # These count only if none of the above does.


class _Quantity(NamedTuple):
    """What a file gives for each vertex."""

    noun: str
    plural: str
    column_names: tuple[str, ...]  # the first is the one to suggest
    is_limit: (
        bool  # If so, it may be infinite, and is so for a vertex that is left out. Otherwise that gets 1.
    )


_WEIGHT = _Quantity("weight", "weights", ("weight", "weights", "w"), is_limit=False)
_CAPACITY = _Quantity("capacity", "capacities", ("capacity", "capacities", "cap"), is_limit=True)


class _Layout(NamedTuple):
    """How the rows of a text file of values are to be split and read."""

    syntax: Syntax
    id_column: int | None  # None if the values simply stand in the order of the vertices
    value_column: int
    width: int  # the most fields that a row may have
    header: list[bytes]


class _Rows(NamedTuple):
    """One rank's rows of a text file of values."""

    ids: Array  # empty if the file has no ids
    values: Array
    lines: Array  # the line of each row, counted among this rank's lines
    lines_before: int  # the lines of the file that come before this rank's


def read_weights(path: str, graph: GraphRecord) -> Array:
    """Read a file of vertex weights, and return those of this rank's share of the vertices. Collective."""
    return _read_share(path, graph, _WEIGHT)


def read_vertex_capacities(path: str, graph: GraphRecord) -> Array:
    """Read a file of vertex capacities, and return those of this rank's share of the vertices. Collective."""
    return _read_share(path, graph, _CAPACITY)


def _read_share(path: str, graph: GraphRecord, quantity: _Quantity) -> Array:
    """Read a file in any of its forms, and return the values of this rank's share. Collective."""
    if path.lower().endswith(".npy"):
        return _share_by_position(path, graph, _read_array(path, graph, quantity), quantity)
    text = TextFile(graph.team, path)
    layout = _find_layout(text, quantity)
    if quantity.is_limit:
        _check_header_of_capacities(text, layout, graph)
    for doubt in text.doubts:
        warn(graph.team, doubt)
    rows = _read_rows(text, layout, graph.has_names, quantity)
    if layout.id_column is None:
        return _share_by_position(path, graph, rows.values, quantity)
    return _share_by_id(text, graph, rows, quantity)


def _check_header_of_capacities(text: TextFile, layout: _Layout, graph: GraphRecord) -> None:
    """Refuse a header that is really a row with a faulty number, or that names least flows. Collective."""
    names = [field.decode(errors="replace") for field in layout.header]
    if (
        layout.id_column is None
        or len(names) <= layout.value_column
        or _named_columns(layout.header, _CAPACITY)
    ):
        return
    line, name = layout.syntax.skipped_lines - 1, names[layout.value_column]
    if named_vertices(graph, [names[layout.id_column]])[0] >= 0:
        raise text.error(
            line, f"{names[layout.id_column]!r} is a vertex, but its capacity {name!r} is no number"
        )
    if LOWER_BOUND.fullmatch(column_key(name)):
        raise text.error(line, f"{name!r} seems to be a least flow, but a vertex can only have a capacity")


def _share_by_id(text: TextFile, graph: GraphRecord, rows: _Rows, quantity: _Quantity) -> Array:
    """Send each row's value to the rank of its vertex, and return this rank's share. Collective.

    An unknown or repeated id raises an InputError.
    """
    team = graph.team
    first_own_vertex = graph.vertex_offsets[team.rank]
    vertices = vertices_of_own(graph, rows.ids)
    # An unknown id has the vertex -1. It travels as vertex 0 until it is refused below.
    route = Route(team, owners(graph.vertex_offsets, vertices.clip(0)))
    index_in_share = route.send(vertices.clip(0)) - first_own_vertex
    # The rows arrive in the order of the file. Assigning them backwards leaves each vertex with its first.
    arrival = np.arange(len(index_in_share))
    first_arrival = np.full(len(graph.vertex_id), -1)
    first_arrival[index_in_share[::-1]] = arrival[::-1]
    is_first = route.reply(first_arrival[index_in_share] == arrival)
    for is_valid, fault in ((vertices >= 0, "is not a vertex of the graph"), (is_first, "is listed twice")):
        with team.agreement():
            if not is_valid.all():
                row = np.argmin(is_valid)
                location = text.location_of_own_line(int(rows.lines[row]), rows.lines_before)
                raise InputError(f"{location}: {id_text(rows.ids[row])!r} {fault}")

    share = np.ones(len(first_arrival), rows.values.dtype)
    share[index_in_share] = route.send(rows.values)
    if quantity.is_limit:
        share[first_arrival < 0] = np.inf if share.dtype.kind == "f" else UNLIMITED
        return share
    unlisted = first_own_vertex + np.flatnonzero(first_arrival < 0)
    num_missing = team.sum(np.count_nonzero(~np.isin(unlisted, np.concatenate(graph.unlimited_terminals))))
    if num_missing:
        warn(team, f"{text.path}: {num_missing} of the vertices are not listed, and keep the weight 1")
    return share


def _share_by_position(path: str, graph: GraphRecord, values: Array, quantity: _Quantity) -> Array:
    """Return this rank's share of the values, given each rank's part of them in vertex order. Collective.

    There must be a value for every vertex. Only a grid's source and sink, which come last, may go without.
    """
    team, num_vertices = graph.team, graph.num_vertices
    offsets = team.offsets(len(values))
    if graph.grid_shape and offsets[-1] == num_vertices - 2:
        if team.rank == team.size - 1:
            values = np.append(values, np.zeros(2, values.dtype))
        offsets[-1] = num_vertices
    if offsets[-1] != num_vertices:
        raise InputError(
            f"{path}: it has {offsets[-1]} {quantity.plural}, but there are {num_vertices} vertices, "
            "terminals included"
        )
    return reslice(team, values, offsets, graph.vertex_offsets)


def _read_array(path: str, graph: GraphRecord, quantity: _Quantity) -> Array:
    """Return this rank's even part of a flattened .npy array of nonnegative values. Collective."""
    with graph.team.agreement(), explaining_read_errors(path):
        try:
            whole = np.load(path, mmap_mode="r").reshape(-1)
        except (ValueError, EOFError, AttributeError) as error:
            raise InputError(f"{path}: damaged, or not an array of numbers: {error}") from None
        part = graph.team.share(len(whole))
        values = capacity_array(np.array(whole[part]), path)
        is_valid = (values >= 0) & (np.isfinite(values) | quantity.is_limit)
        if not is_valid.all():
            k = np.argmin(is_valid)
            raise InputError(f"{path}: entry {part.start + k}: a {quantity.noun} cannot be {values[k]}")
    return values


def _named_columns(header: list[bytes], quantity: _Quantity) -> tuple[int, int] | None:
    """Return the positions of the ids and of the values, or None if the header's names do not tell.

    Of just two columns, only one needs a known name.
    """
    keys = list(map(column_key, header))
    id_columns = [k for k, key in enumerate(keys) if key in _ID_COLUMN_NAMES]
    value_columns = [k for k, key in enumerate(keys) if key in quantity.column_names]
    if len(keys) == 2 and value_columns:
        return 1 - value_columns[0], value_columns[0]
    if len(keys) == 2 and len(id_columns) == 1:
        return id_columns[0], 1 - id_columns[0]
    id_columns = id_columns or [k for k, key in enumerate(keys) if key in _OTHER_ID_COLUMN_NAMES]
    if len(id_columns) == len(value_columns) == 1:
        return id_columns[0], value_columns[0]
    return None


def _find_layout(text: TextFile, quantity: _Quantity) -> _Layout:
    """Return the layout of a text file of values, as its first lines show it."""
    table = split_sample(text.sample_lines, None)
    rows = list(table.rows.items())
    if not rows:
        raise InputError(f"{text.path}: the file lists no {quantity.plural}")
    header_line, header = _find_header(rows, quantity)
    id_column: int | None
    if named := _named_columns(header, quantity):
        id_column, value_column = named
    elif table.width > 2:
        noun = quantity.noun
        expected = f"ID,{noun.upper()} a line, or a {noun} for every vertex"
        raise text.error(rows[0][0], f"expected {expected}; of more columns, name two `id` and `{noun}`")
    elif table.width == 2:
        id_column, value_column = 0, 1
    else:
        id_column, value_column = None, 0
    values = [row[value_column] for line, row in rows if line > header_line and len(row) > value_column]
    notation = notation_of(values, table.delimiter, None)
    ambiguous = possible_thousands(values, notation)
    if ambiguous and table.delimiter == ";":
        text.doubt(None, f"the point in {shown(ambiguous)} is read as a decimal mark")
    width = table.width if id_column is None else max(table.width, len(header))
    return _Layout(Syntax(table.delimiter, notation, header_line + 1), id_column, value_column, width, header)


def _find_header(rows: list[tuple[int, list[bytes]]], quantity: _Quantity) -> tuple[int, list[bytes]]:
    """Return the line and the fields of the header among a file's first `rows`, or (-1, []) if there is none.

    The candidates are the rows above the first that has a number. Below a title, only its names can tell a
    header from a row whose value is missing. So without known names, the header is the very first row.
    """
    candidates = list(itertools.takewhile(lambda row: not any(map(is_number, row[1])), rows[:-1]))
    for line, fields in candidates:
        if _named_columns(fields, quantity):
            return line, fields
    return candidates[0] if candidates else (-1, [])


@retry_on_quoted_break
def _read_rows(text: TextFile, layout: _Layout, has_names: bool, quantity: _Quantity) -> _Rows:
    """Read this rank's rows of a text file of values, with the ids as names or as integers. Collective.

    The values are floats on all ranks if any rank has one, and otherwise 64-bit integers.
    """
    syntax, id_column, value_column, width, _ = layout
    # Where blanks separate the fields, a short row could have lost any of them.
    min_width = max(id_column or 0, value_column) + 1 if syntax.delimiter else width
    if quantity.is_limit and syntax.delimiter and id_column is not None:
        min_width = id_column + 1  # An empty cell at the end of a row does not count as a field.
    ids, values, lines, num_lines = [], [], [], 0
    with scan(text, syntax) as blocks:
        for block in blocks:
            block.refuse_false_comments()
            rows = block.rows()
            fits = (min_width <= block.count[rows]) & (block.count[rows] <= width)
            block.require(rows, fits, f"expected {width} field(s)")
            if id_column is not None:
                read_ids = block.names if has_names else block.integers
                ids.append(read_ids(rows, id_column, "the id"))
            if quantity.is_limit:
                values.append(block.capacities_or(np.inf, rows, value_column, f"the {quantity.noun}"))
            else:
                values.append(_weights_in(block, rows, value_column))
            lines.append(block.first_line + rows)
            num_lines += block.num_lines
    lines_before = syntax.skipped_lines + text.team.start_of(num_lines)
    value_type = float if text.team.any(any(piece.dtype.kind == "f" for piece in values)) else np.int64
    id_type = "S1" if has_names else np.int64  # of an empty array, if this rank has no rows
    return _Rows(joined(ids, id_type), joined(values).astype(value_type), joined(lines), lines_before)


def _weights_in(block: Block, rows: Array, column: int) -> Array:
    """Return the rows' weights: as exact integers if all are whole and fit 64 bits, or else as floats."""
    weights = block.numbers(rows, column, "the weight")
    block.require(rows, weights >= 0, "expected a weight of 0 or more")
    if np.any(weights % 1) or weights.max(initial=0) >= 2**63:
        return weights
    return block.capacities(rows, column)
