"""Grid graphs from arrays of weights, a slab on each rank."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, joined, narrowed
from mpiflow.errors import InputError
from mpiflow.graph.checks import capacity_array, check_size
from mpiflow.parallel.team import Team


def grid_arcs(team: Team, terminal_weights: Any, neighbour_weights: Any) -> tuple[Array, Array, Array, int]:
    """Collective. The arcs, and the number of cells: the vertices, in C order, before source and sink."""
    with team.agreement():
        shape = np.shape(terminal_weights)
        if len(shape) not in (2, 3):
            raise InputError(f"terminal_weights must have 2 or 3 dimensions, not the shape {shape}")
        bias = capacity_array(np.ravel(terminal_weights), "terminal_weights")
        if np.isnan(bias).any():
            raise InputError("terminal_weights must not be NaN")
        by_axis = isinstance(neighbour_weights, list | tuple) or np.ndim(neighbour_weights) > len(shape)
        weights = list(neighbour_weights) if by_axis else [neighbour_weights] * len(shape)
        if len(weights) != len(shape):
            raise InputError(f"neighbour_weights has {len(weights)} entries for {len(shape)} axes")
        weights = [
            _like_slab(weight, shape, axis, axis > 0 or team.rank == team.size - 1)
            for axis, weight in enumerate(weights)
        ]
    if len(set(team.gather(shape[1:]))) > 1:
        raise InputError("the slabs must have the same shape on all axes but the first")
    slabs = team.offsets(shape[0])
    whole = (int(slabs[-1]), *shape[1:])
    cells = math.prod(whole)
    check_size(team, cells + 2, 0)
    cell = narrowed(int(slabs[team.rank]) * math.prod(shape[1:]) + np.r_[np.arange(bias.size), cells + 1])[
        :-1
    ]

    def pieces() -> Iterator[tuple[Array, Array, Array]]:
        for axis, weight in enumerate(weights):
            stride = math.prod(whole[axis + 1 :])
            has_next = cell // max(stride, 1) % max(whole[axis], 1) < whole[axis] - 1
            here, capacity = cell[has_next], weight[has_next]
            yield here, here + stride, capacity
            yield here + stride, here, capacity
        fed, drained = cell[bias > 0], cell[bias < 0]
        yield np.full_like(fed, cells), fed, bias[bias > 0]
        yield drained, np.full_like(drained, cells + 1), -bias[bias < 0]

    tail, head, capacity = (joined(list(column)) for column in zip(*pieces(), strict=True))
    return tail, head, capacity, cells


def _like_slab(weight: Any, shape: tuple[int, ...], axis: int, ends_here: bool) -> Array:
    """One weight for each cell. The grid's last layer has no successor, so it may be left out."""
    weight = np.asarray(weight)
    if ends_here and weight.shape == (*shape[:axis], shape[axis] - 1, *shape[axis + 1 :]):
        weight = np.pad(weight, [(0, int(k == axis)) for k in range(len(shape))])
    try:
        return capacity_array(np.broadcast_to(weight, shape).ravel(), "neighbour_weights")
    except ValueError as error:
        raise InputError(
            f"neighbour_weights of shape {weight.shape} do not fit the slab {shape}: {error}"
        ) from None
