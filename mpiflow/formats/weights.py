"""Files of vertex weights: rows of an id and a weight, bare weights, or a .npy array. All collective."""

import itertools
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, joined
from mpiflow.errors import InputError, warn
from mpiflow.graph.checks import capacity_array
from mpiflow.graph.columns import column_key
from mpiflow.graph.ids import id_text, vertices_of_own
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import Route, owners, reslice
from mpiflow.text.containers import readable
from mpiflow.text.delimiters import split_sample
from mpiflow.text.fields import Block, Syntax, joining_quoted_lines, scan, shown
from mpiflow.text.file import TextFile
from mpiflow.text.numbers import is_number, notation_of, possible_thousands

_FORMS = "ID,WEIGHT a line, or a weight for every vertex"
_WEIGHTS, _IDS = ("weight", "weights", "w"), ("id", "vertex", "vertexid", "node", "nodeid")


class _Layout(NamedTuple):
    syntax: Syntax
    columns: tuple[int, ...]  # that of the ids, if there is one, and that of the weights
    width: int


def read_weights(path: str, graph: GraphRecord) -> Array:
    """On this rank's share of the vertices."""
    if path.lower().endswith(".npy"):
        return _in_order(path, graph, _from_array(path, graph))
    text = TextFile(graph.team, path)
    layout = _layout(text)
    for doubt in text.doubts:
        warn(graph.team, doubt)
    ids, weights, lines, before = _read_rows(text, layout, graph.has_names)
    if len(layout.columns) == 1:
        return _in_order(path, graph, weights)
    vertices = vertices_of_own(graph, ids)
    route = Route(graph.team, owners(graph.vertex_offsets, vertices.clip(0)))
    place = route.send(vertices.clip(0)) - graph.vertex_offsets[graph.team.rank]
    arrival, first = np.arange(len(place)), np.full(len(graph.vertex_id), -1)
    first[place[::-1]] = arrival[::-1]
    is_first = route.reply(first[place] == arrival)
    for holds, fault in ((vertices >= 0, "is not a vertex of the graph"), (is_first, "is listed twice")):
        with graph.team.agreement():
            for row in np.flatnonzero(~holds)[:1]:
                raise InputError(
                    f"{text.place_of_own(int(lines[row]), before)}: {id_text(ids[row])!r} {fault}"
                )
    share, is_unlisted = np.ones(len(first), weights.dtype), first < 0
    share[place] = route.send(weights)
    number = graph.vertex_offsets[graph.team.rank] + np.flatnonzero(is_unlisted)
    if missing := graph.team.sum(
        np.count_nonzero(~np.isin(number, np.concatenate(graph.unlimited_terminals)))
    ):
        warn(graph.team, f"{path}: {missing} of the vertices are not listed, and keep the weight 1")
    return share


def _from_array(path: str, graph: GraphRecord) -> Array:
    with graph.team.agreement(), readable(path):
        try:
            whole = np.load(path, mmap_mode="r").reshape(-1)
        except (ValueError, EOFError, AttributeError) as error:
            raise InputError(f"{path}: damaged, or not an array of numbers: {error}") from None
        weights = capacity_array(np.array(whole[share := graph.team.share(len(whole))]), path)
        for k in np.flatnonzero(~((weights >= 0) & np.isfinite(weights)))[:1]:
            raise InputError(f"{path}: entry {share.start + k}: a weight cannot be {weights[k]}")
    return weights


def _in_order(path: str, graph: GraphRecord, weights: Array) -> Array:
    """A grid's source and sink, which come last, need none."""
    team, count = graph.team, graph.num_vertices
    offsets = team.offsets(len(weights))
    if graph.grid_shape and offsets[-1] == count - 2:
        weights = np.append(weights, np.zeros(2 * (team.rank == team.size - 1), weights.dtype))
        offsets[-1] = count
    if offsets[-1] != count:
        raise InputError(
            f"{path}: it has {offsets[-1]} weights, but there are {count} vertices, terminals included"
        )
    return reslice(team, weights, offsets, graph.vertex_offsets)


def _named_columns(header: list[bytes]) -> tuple[int, ...]:
    """Those of the ids and the weights, if the names tell."""
    keys = list(map(column_key, header))
    weights, ids = ([k for k, key in enumerate(keys) if key in names] for names in (_WEIGHTS, _IDS))
    ids = [1 - weights[0]] if len(keys) == 2 and weights else ids
    weights = [1 - ids[0]] if len(keys) == 2 and ids else weights
    return (*ids, *weights) if len(ids) == len(weights) == 1 else ()


def _layout(text: TextFile) -> _Layout:
    table = split_sample(text.sample_lines, None)
    if not (rows := list(table.rows.items())):
        raise InputError(f"{text.path}: the file lists no weights")
    words = list(itertools.takewhile(lambda row: not any(map(is_number, row[1])), rows[:-1]))
    # Below a title, only its names can tell a header from a row whose weight is missing.
    line, header = next((row for row in words if _named_columns(row[1])), words[0] if words else (-1, []))
    if not (columns := _named_columns(header)) and table.width > 2:
        raise text.error(rows[0][0], f"expected {_FORMS}; of more columns, name two `id` and `weight`")
    columns = columns or tuple(range(table.width))
    values = [row[columns[-1]] for number, row in rows if number > line and len(row) > columns[-1]]
    notation = notation_of(values, table.delimiter, None)
    if (number := possible_thousands(values, notation)) and table.delimiter == ";":
        text.doubt(None, f"the point in {shown(number)} is read as a decimal mark")
    return _Layout(
        Syntax(table.delimiter, notation, line + 1),
        columns,
        max(table.width, len(header) * (len(columns) > 1)),
    )


def _weights_in(block: Block, rows: Array, column: int) -> Array:
    weights = block.numbers(rows, column, "the weight")
    block.require(rows, weights >= 0, "expected a weight of 0 or more")
    return (
        weights if np.any(weights % 1) or weights.max(initial=0) >= 2**63 else block.capacities(rows, column)
    )


@joining_quoted_lines
def _read_rows(text: TextFile, layout: _Layout, has_names: bool) -> tuple[Array, Array, Array, int]:
    """The ids, the weights, each row's line among this rank's, and the lines before those."""
    ids, weights, lines, count = [], [], [], 0
    syntax, columns, width = layout
    with scan(text, syntax) as blocks:
        for block in blocks:
            block.refuse_false_comments()
            rows, least = block.rows(), max(columns) + 1 if syntax.delimiter else width
            fits = (least <= block.count[rows]) & (block.count[rows] <= width)
            block.require(rows, fits, f"expected {width} field(s)")
            if len(columns) == 2:
                ids.append((block.names if has_names else block.integers)(rows, columns[0], "the id"))
            weights.append(_weights_in(block, rows, columns[-1]))
            lines.append(block.first_line + rows)
            count += block.num_lines
    before = syntax.skipped_lines + text.team.start_of(count)
    kind = float if text.team.any(any(piece.dtype.kind == "f" for piece in weights)) else np.int64
    return joined(ids, "S1" if has_names else np.int64), joined(weights).astype(kind), joined(lines), before
