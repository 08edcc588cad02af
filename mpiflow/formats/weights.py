"""Files of vertex weights: rows of an id and a weight, bare weights, or a .npy array. All collective."""

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, joined
from mpiflow.errors import InputError, warn
from mpiflow.graph.arcs import Graph
from mpiflow.graph.checks import capacity_array
from mpiflow.graph.ids import id_text, vertices_of
from mpiflow.parallel.route import Route, owners, reslice
from mpiflow.text.containers import readable
from mpiflow.text.delimiters import split_sample
from mpiflow.text.fields import Block, Syntax, joining_quoted_lines, scan, shown
from mpiflow.text.file import TextFile
from mpiflow.text.numbers import is_number, notation_of, possible_thousands

_FORMS = "ID,WEIGHT a line, or a weight for every vertex"


def read_weights(path: str, graph: Graph) -> Array:
    """On this rank's share of the vertices."""
    if path.lower().endswith(".npy"):
        return _in_order(path, graph, _from_array(path, graph))
    text = TextFile(graph.team, path)
    syntax, width = _layout(text)
    for doubt in text.doubts:
        warn(graph.team, doubt)
    ids, weights, lines, before = _read_rows(text, syntax, width, graph.has_names)
    if width == 1:
        return _in_order(path, graph, weights)
    vertices = _vertices(graph, ids)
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
    if missing := graph.team.sum(np.count_nonzero(~np.isin(number, np.concatenate(graph._unlimited)))):
        warn(graph.team, f"{path}: {missing} of the vertices are not listed, and keep the weight 1")
    return share


def _from_array(path: str, graph: Graph) -> Array:
    with graph.team.agreement(), readable(path):
        try:
            whole = np.load(path, mmap_mode="r").reshape(-1)
        except (ValueError, EOFError, AttributeError) as error:
            raise InputError(f"{path}: damaged, or not an array of numbers: {error}") from None
        weights = capacity_array(np.array(whole[share := graph.team.share(len(whole))]), path)
        for k in np.flatnonzero(~((weights >= 0) & np.isfinite(weights)))[:1]:
            raise InputError(f"{path}: entry {share.start + k}: a weight cannot be {weights[k]}")
    return weights


def _in_order(path: str, graph: Graph, weights: Array) -> Array:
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


def _layout(text: TextFile) -> tuple[Syntax, int]:
    table = split_sample(text.sample_lines, None)
    if not table.rows:
        raise InputError(f"{text.path}: the file lists no weights")
    (line, first), *others = table.rows.items()
    if table.width > 2:
        raise text.error(line, f"expected {_FORMS}, but found {table.width} columns")
    has_header = bool(others) and not any(map(is_number, first))
    values = [row[-1] for _, row in others] + first[-1:] * (not has_header)
    notation = notation_of(values, table.delimiter, None)
    if (number := possible_thousands(values, notation)) and table.delimiter == ";":
        text.doubt(None, f"the point in {shown(number)} is read as a decimal mark")
    return Syntax(table.delimiter, notation, (line + 1) * has_header), table.width


def _weights_in(block: Block, rows: Array, column: int) -> Array:
    weights = block.numbers(rows, column, "the weight")
    block.require(rows, weights >= 0, "expected a weight of 0 or more")
    return (
        weights if np.any(weights % 1) or weights.max(initial=0) >= 2**63 else block.capacities(rows, column)
    )


@joining_quoted_lines
def _read_rows(
    text: TextFile, syntax: Syntax, width: int, has_names: bool
) -> tuple[Array, Array, Array, int]:
    """The ids, the weights, each row's line among this rank's, and the lines before those."""
    ids, weights, lines, count = [], [], [], 0
    with scan(text, syntax) as blocks:
        for block in blocks:
            block.refuse_false_comments()
            block.require(rows := block.rows(), block.count[rows] == width, f"expected {width} field(s)")
            if width == 2:
                ids.append((block.names if has_names else block.integers)(rows, 0, "the id"))
            weights.append(_weights_in(block, rows, width - 1))
            lines.append(block.first_line + rows)
            count += block.num_lines
    before = syntax.skipped_lines + int(text.team.offsets(count)[text.team.rank])
    kind = float if text.team.any(any(piece.dtype.kind == "f" for piece in weights)) else np.int64
    return joined(ids, "S1" if has_names else np.int64), joined(weights).astype(kind), joined(lines), before


def _vertices(graph: Graph, ids: Array) -> Array:
    """The number of each of this rank's ids, or -1."""
    if not isinstance(graph.ids, np.ndarray):
        return vertices_of(graph, as_int64(ids))
    found, team = np.empty(len(ids), np.int64), graph.team
    for chunk in team.rounds(len(ids)):
        asked = team.gather(ids[chunk])
        start = sum(map(len, asked[: team.rank]))
        found[chunk] = vertices_of(graph, np.concatenate(asked))[start : start + len(asked[team.rank])]
    return found
