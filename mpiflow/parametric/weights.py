"""The vertices' weights, from the forms in which a program may hold them."""

from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.checks import capacity_array
from mpiflow.graph.grid import Grid
from mpiflow.graph.ids import id_text
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import reslice


def weights_on_share(graph: GraphRecord, weights: Any) -> Array:
    """Collective. From a number, an array over all vertices, or each rank's slice of that or slab of a
    grid."""
    team, count = graph.team, graph.num_vertices
    with team.agreement():
        try:
            shape = np.shape(weights := 1 if weights is None else weights)
        except ValueError:
            raise InputError("weights must be a number, or an array with one for each vertex") from None
        is_slab = shape == graph.grid_shape
        if is_slab and isinstance(grid := graph.stream, Grid) and grid.present is not None:
            weights = np.ma.where(grid.own_present, weights, 0)  # a masked cell's weight may be masked or NaN
        values = capacity_array(weights if len(shape) == 1 else np.ravel(weights), "weights")
        if len(shape) > 1 and not is_slab:
            raise InputError(
                f"weights of the shape {shape} fit no grid here: give one for each vertex in a row"
            )
    shapes = team.gather((shape, is_slab, values.dtype.kind))
    values = values.astype(float if any(kind == "f" for *_, kind in shapes) else np.int64, copy=False)
    if all(one == () for one, *_ in shapes):
        if not team.agree(values.item()):
            raise InputError("a single weight must be the same on all ranks")
        values = np.full(len(graph.vertex_id), values[0])
    elif all(one == (count,) for one, *_ in shapes):
        values = values[team.share(count)]
    else:
        if all(is_slab for _, is_slab, _ in shapes) and team.rank == team.size - 1:
            values = np.append(values, np.zeros(2, values.dtype))  # of the source and the sink
        if (offsets := team.offsets(len(values)))[-1] != count:
            raise InputError(f"there are {offsets[-1]} weights, but {count} vertices, terminals included")
        values = reslice(team, values, offsets, graph.vertex_offsets)
    with team.agreement():
        if not (is_fine := (values >= 0) & np.isfinite(values)).all():
            vertex = graph.vertex_id[place := np.argmin(is_fine)]
            name = f"vertex {id_text(vertex)}"
            if isinstance(grid := graph.stream, Grid) and vertex < grid.cells:
                name += f", the cell {tuple(map(int, np.unravel_index(vertex, grid.shape)))}"
            raise InputError(f"{name}: its weight must be finite, and 0 or more, not {values[place]}")
    return without_masked(graph, np.where(is_terminal(graph, 0) | is_terminal(graph, 1), 0, values))


def without_masked(graph: GraphRecord, weight: Array) -> Array:
    """Return the weights with 0 for a grid's masked cells, which then get no finite level. Collective."""
    if not isinstance(grid := graph.stream, Grid) or grid.present is None:
        return weight
    team, present = graph.team, grid.own_present.ravel()
    if team.rank == team.size - 1:
        present = np.append(present, [True, True])  # the source and the sink
    return np.where(reslice(team, present, team.offsets(len(present)), graph.vertex_offsets), weight, 0)


def is_terminal(graph: GraphRecord, kind: int) -> Array:
    """On this rank's share: the sources (0) or the sinks (1) that have no amount."""
    share, group = graph.team.share(graph.num_vertices), graph.unlimited_terminals[kind]
    found = np.zeros(share.stop - share.start, np.bool_)
    found[group[(share.start <= group) & (group < share.stop)] - share.start] = True
    return found
