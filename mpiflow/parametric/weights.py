"""Reading and checking the vertices' weights, from the forms in which a program may give them."""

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
    """Check the `weights` that a program gave, and return those of this rank's share. Collective.

    They may be None for all 1, one number, an array over all vertices, each rank's slice of such an array, or
    each rank's slab of a grid. Unlimited terminals and masked cells get the weight 0.
    """
    team, count, grid = graph.team, graph.num_vertices, graph.stream
    if weights is None:
        weights = 1
    with team.agreement():
        try:
            shape = np.shape(weights)
        except ValueError:
            raise InputError("weights must be a number, or an array with one for each vertex") from None
        is_slab = shape == graph.grid_shape
        if is_slab and isinstance(grid, Grid) and grid.present is not None:
            weights = np.ma.where(grid.own_present, weights, 0)  # a masked cell's weight may be masked or NaN
        values = capacity_array(weights if len(shape) == 1 else np.ravel(weights), "weights")
        if len(shape) > 1 and not is_slab:
            raise InputError(
                f"weights of the shape {shape} fit no grid here: give one for each vertex in a row"
            )
    # Which form the weights have shows only from the shapes on all ranks.
    shapes, are_slabs, kinds = zip(*team.gather((shape, is_slab, values.dtype.kind)), strict=True)
    values = values.astype(float if "f" in kinds else np.int64, copy=False)
    if all(one == () for one in shapes):
        if not team.agree(values.item()):
            raise InputError("a single weight must be the same on all ranks")
        values = np.full(len(graph.vertex_id), values[0])
    elif all(one == (count,) for one in shapes):
        values = values[team.share(count)]
    else:
        if all(are_slabs) and team.rank == team.size - 1:
            values = np.append(values, np.zeros(2, values.dtype))  # of the source and the sink
        offsets = team.offsets(len(values))
        if offsets[-1] != count:
            raise InputError(f"there are {offsets[-1]} weights, but {count} vertices, terminals included")
        values = reslice(team, values, offsets, graph.vertex_offsets)
    _check_weights(graph, values)
    return without_masked(graph, np.where(is_terminal(graph, 0) | is_terminal(graph, 1), 0, values))


def _check_weights(graph: GraphRecord, weight: Array) -> None:
    """Raise an InputError that names the vertex if a weight is negative or not finite. Collective."""
    with graph.team.agreement():
        is_fine = (weight >= 0) & np.isfinite(weight)
        if not is_fine.all():
            position = np.argmin(is_fine)
            vertex, grid = graph.vertex_id[position], graph.stream
            name = f"vertex {id_text(vertex)}"
            if isinstance(grid, Grid) and vertex < grid.cells:
                name += f", the cell {tuple(map(int, np.unravel_index(vertex, grid.shape)))}"
            raise InputError(f"{name}: its weight must be finite, and 0 or more, not {weight[position]}")


def without_masked(graph: GraphRecord, weight: Array) -> Array:
    """Return the weights with 0 for a grid's masked cells, which then get no finite level. Collective."""
    grid = graph.stream
    if not isinstance(grid, Grid) or grid.present is None:
        return weight
    team, present = graph.team, grid.own_present.ravel()
    if team.rank == team.size - 1:
        present = np.append(present, [True, True])  # the source and the sink
    return np.where(reslice(team, present, team.offsets(len(present)), graph.vertex_offsets), weight, 0)


def is_terminal(graph: GraphRecord, kind: int) -> Array:
    """Return whether each vertex of this rank's share is an unlimited source (`kind` 0) or sink (`kind` 1).

    A terminal is unlimited if it has no amount.
    """
    share, group = graph.team.share(graph.num_vertices), graph.unlimited_terminals[kind]
    found = np.zeros(share.stop - share.start, np.bool_)
    found[group[(share.start <= group) & (group < share.stop)] - share.start] = True
    return found
