"""Grid graphs from arrays of weights, a slab on each rank."""

import itertools
import math
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, narrowed
from mpiflow.errors import InputError
from mpiflow.graph.checks import capacity_array, check_size
from mpiflow.graph.grid_weights import Offset, directed_weights, shape_of
from mpiflow.parallel.route import look_up
from mpiflow.parallel.team import Team

# Along how many axes at once a neighbour may differ.
_NEIGHBOURHOODS = {(2, 4): 1, (2, 8): 2, (3, 6): 1, (3, 18): 2, (3, 26): 3}


def offsets_of_neighbours(neighbours: Any, axes: int) -> list[Offset]:
    """Of a standard neighbourhood, one of each opposite pair: the axes in order, then the diagonals."""
    if neighbours is None or isinstance(neighbours, int | np.integer):
        if not (most := _NEIGHBOURHOODS.get((axes, 2 * axes if neighbours is None else int(neighbours)))):
            sizes = " or ".join(str(size) for count, size in _NEIGHBOURHOODS if count == axes)
            raise InputError(f"neighbours must be {sizes} in {axes}D, or a list of offsets, not {neighbours}")
        around = [one for one in itertools.product((1, 0, -1), repeat=axes) if one > (0,) * axes]
        return sorted((one for one in around if np.count_nonzero(one) <= most), key=np.count_nonzero)
    given = np.array(neighbours, object)
    if (
        given.ndim != 2
        or given.shape[1] != axes
        or not all(isinstance(one, int | np.integer) for one in given.flat)
    ):
        raise InputError(f"neighbours must be a number, or a list of offsets of {axes} integers each")
    offsets = [tuple(map(int, one)) for one in given]
    if len(set(offsets)) < len(offsets) or (0,) * axes in offsets:
        raise InputError("neighbours must not repeat an offset, or hold one that is all zeros")
    return offsets


def grid_arcs(
    team: Team, terminal_weights: Any, neighbour_weights: Any, neighbours: Any
) -> tuple[Array, Array, Array, int]:
    """Collective. The arcs, and the number of cells: the vertices, in C order, before source and sink."""
    with team.agreement():
        if len(shape := shape_of(terminal_weights)) not in (2, 3):
            raise InputError(f"terminal_weights must have 2 or 3 dimensions, not the shape {shape}")
        bias = capacity_array(np.ravel(np.ma.filled(terminal_weights, 0)), "terminal_weights")
        if np.isnan(bias).any():
            raise InputError("terminal_weights must not be NaN")
        offsets = offsets_of_neighbours(neighbours, len(shape))
    if not team.agree((shape[1:], offsets)):
        raise InputError("the slabs must have the same neighbours, and shape on all axes but the first")
    slabs = team.offsets(shape[0])
    groups = directed_weights(team, neighbour_weights, offsets, shape, neighbours is None)
    layer, first_layer = math.prod(shape[1:]), int(slabs[team.rank])
    cells = int(slabs[-1]) * layer
    check_size(team, cells + 2, 0)
    cell = np.arange(
        first_layer * layer,
        first_layer * layer + bias.size,
        dtype=np.int32 if cells < 2**31 - 2 else np.int64,
    )
    pieces = []
    for offset, is_forward, weight in groups:
        window = _window(offset, shape, first_layer, int(slabs[-1]))
        step = sum(along * math.prod(shape[axis + 1 :]) for axis, along in enumerate(offset))
        here = cell.reshape(shape)[window]
        step *= bool(here.size)
        pieces.append((here, step * (not is_forward), step * is_forward, weight[window]))
    tail, head, capacity = _laid_end_to_end(pieces, cell, bias, cells)
    outside = np.ma.getmaskarray(terminal_weights).ravel()
    if team.any(outside.any()):
        owned, outside = np.r_[slabs[:-1] * layer, cells + 2], np.r_[outside, False, False]
        kept = ~(look_up(team, owned, outside, tail) | look_up(team, owned, outside, head))
        tail, head, capacity = tail[kept], head[kept], capacity[kept]
    return tail, head, capacity, cells


def _window(offset: Offset, shape: tuple[int, ...], first_layer: int, layers: int) -> tuple[slice, ...]:
    """The slab's cells whose neighbour at the offset is in the grid."""
    axes = zip(offset, (first_layer, 0, 0), (layers, *shape[1:]), strict=False)
    return tuple(slice(max(-along - first, 0), max(size - along - first, 0)) for along, first, size in axes)


def _laid_end_to_end(
    pieces: list[tuple[Array, int, int, Array]], cell: Array, bias: Array, source: int
) -> tuple[Array, Array, Array]:
    """Each piece has cells, the steps from them to its tails and to its heads, and capacities."""
    fed, drained = bias > 0, bias < 0
    demand = bias[drained]
    if bias.dtype.kind == "i":  # the lowest integer has no negative in its own type
        demand = np.maximum(demand.astype(np.int64), -(2**63) + 1)
    supply, demand = narrowed(bias[fed]), narrowed(-demand)
    kind = np.result_type(supply, demand, *{piece[3].dtype for piece in pieces}, np.int32)
    ends = np.cumsum([0, *(piece[0].size for piece in pieces), len(supply), len(demand)])
    tail, head, capacity = (np.empty(ends[-1], dtype) for dtype in (cell.dtype, cell.dtype, kind))
    *spans, of_source, of_sink = map(slice, ends, ends[1:])
    for span, (here, to_tail, to_head, weight) in zip(spans, pieces, strict=True):
        np.add(here, to_tail, out=tail[span].reshape(here.shape))
        np.add(here, to_head, out=head[span].reshape(here.shape))
        capacity[span].reshape(here.shape)[...] = weight
    tail[of_source], head[of_source], capacity[of_source] = source, cell[fed], supply
    tail[of_sink], head[of_sink], capacity[of_sink] = cell[drained], source + 1, demand
    return tail, head, capacity
