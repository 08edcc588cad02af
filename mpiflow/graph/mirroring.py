"""Making a large grid from mirrored copies of a small one, for studies of weak scaling.

Neighbouring copies are mirror images, so the data runs on smoothly across their borders. Along an axis on
which the offsets are not symmetric, as under a slope that varies with direction, the copies are not mirrored.
An axis that all arcs follow in the same direction, such as a mine's vertical one, is not extended at all.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.building import graph_of_grid
from mpiflow.graph.grid import Grid, even_bands, slabs_of
from mpiflow.graph.grid_weights import Offset, Shape, Weights, stored_part
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.tiling import SpreadArray, Tiling


def _prime_factors(number: int) -> list[int]:
    """Return the prime factors of a number, with repeats, from the largest down."""
    factors, divisor = [], 2
    while number > 1:
        if number % divisor:
            divisor += 1
        else:
            factors.append(divisor)
            number //= divisor
    return factors[::-1]


def copies_by_axis(shape: Shape, directions: Sequence[Offset], copies: int) -> list[int]:
    """Return how many copies of a grid to lay along each axis, so that the whole is nearly a cube.

    `directions` are the offsets from the tails of the arcs to their heads.
    """
    steps_by_axis = np.reshape(directions, (-1, len(shape))).T
    axes = [
        axis for axis, steps in enumerate(steps_by_axis) if steps.min(initial=0) < 0 < steps.max(initial=0)
    ]
    if not axes:
        raise InputError(
            "this grid has no axis with arcs in both directions, along which it could be mirrored"
        )
    counts = [1] * len(shape)
    for factor in _prime_factors(copies):
        counts[min(axes, key=lambda axis: counts[axis] * shape[axis])] *= factor
    return counts


def _direction_of(weights: Weights) -> Offset:
    """Return the offset from the tails of some arcs to their heads."""
    return weights.offset if weights.is_forward else tuple(-along for along in weights.offset)


def _whole(grid: Grid, slab: Array) -> Array:
    """Return on every rank all of an array, of which each passes its slab of the grid. Collective.

    An array that is one number broadcast stays so.
    """
    team, stored = grid.team, stored_part(slab)
    own = {stored.item() if stored.size == 1 else None} if slab.size else set()
    values: set[Any] = set().union(*team.gather(own))
    if len(values) == 1 and None not in values:
        return np.broadcast_to(values.pop(), grid.shape)
    dtype = np.result_type(*team.gather(slab.dtype))
    high = np.tile(grid.shape, (team.size, 1))
    everywhere = Tiling(np.zeros_like(high), high, np.arange(team.size))
    spread = SpreadArray(team, grid.shape, grid.tiling, slab.astype(dtype, copy=False))
    return spread.copied_to(everywhere).reshape(grid.shape)


class Mirrored:
    """A grid with a copy of a small one for each rank. Making one is collective.

    Each rank holds the small grid and its own slab of the large one, so none holds much more than one copy.
    """

    def __init__(self, small: Grid) -> None:
        self._small, team = small, small.team
        whole_by_memory: dict[str, Array] = {}  # one array may serve several directions
        self._weights = {}  # of the small grid, by direction
        for weights in small.weights:
            memory = repr(team.gather(weights.weight.__array_interface__ if weights.weight.size else None))
            if memory not in whole_by_memory:
                whole_by_memory[memory] = _whole(small, weights.weight)
            self._weights[_direction_of(weights)] = weights._replace(weight=whole_by_memory[memory])
        directions = {one for one, weights in self._weights.items() if stored_part(weights.weight).any()}
        counts = copies_by_axis(small.shape, list(directions), team.size)
        self.shape: Shape = tuple(np.multiply(small.shape, counts).tolist())
        # Masked cells need slabs along the first axis.
        self._axis = 0 if small.present is not None else int(np.argmax(self.shape[:2]))
        self._bands = even_bands(self.shape, self._axis)
        first, stop = slabs_of(team, self._bands)[team.rank : team.rank + 2]
        # For each axis and each position in the slab: the position in the small grid, and -1 where the copy
        # is mirrored or else 1.
        self._positions, self._signs = [], []
        for axis, length in enumerate(small.shape):
            along = np.arange(first, stop) if axis == self._axis else np.arange(self.shape[axis])
            copy, position = np.divmod(along, length)
            flipped = {(*one[:axis], -one[axis], *one[axis + 1 :]) for one in directions}
            is_mirrored = (copy % 2 == 1) & (flipped == directions)
            self._positions.append(np.where(is_mirrored, length - 1 - position, position))
            self._signs.append(np.where(is_mirrored, -1, 1))

    def cells(self, small_slab: Array) -> Array:
        """Return this rank's slab of values on the large grid, given that on the small one. Collective."""
        return _whole(self._small, small_slab)[np.ix_(*self._positions)]

    def _links(self, offset: Offset, is_forward: bool) -> Array:
        """Return the slab's capacities along an offset, in one direction.

        A link between two copies gets the capacity of the nearest link like it inside its own.
        """
        shape = tuple(map(len, self._positions))
        parts = []
        for signs in itertools.product(*(np.unique(signs).tolist() for signs in self._signs)):
            step = np.multiply(offset, signs)  # the offset, as it lies in the small grid
            source = self._weights.get(tuple((step if is_forward else -step).tolist()))
            chosen = [
                np.flatnonzero(of_axis == sign) for of_axis, sign in zip(self._signs, signs, strict=True)
            ]
            if source is None or stored_part(source.weight).size == 1:
                parts.append((chosen, np.asarray(source.weight.flat[0] if source else 0)))
                continue
            # A weight is stored at the end of its link from which its own offset leads to the other.
            shift = 0 * step if source.offset == tuple(step.tolist()) else step
            index = []
            for axis, (length, along) in enumerate(zip(self._small.shape, source.offset, strict=True)):
                position = self._positions[axis][chosen[axis]] + shift[axis]
                index.append(position.clip(max(-along, 0), length - 1 - max(along, 0)).clip(0, length - 1))
            parts.append((chosen, np.fmax(source.weight[np.ix_(*index)], 0)))  # masked cells may have NaN
        values: set[Any] = {part.item() if part.ndim == 0 else None for _, part in parts}
        if len(values) <= 1 and None not in values:
            return np.broadcast_to(values.pop() if values else 0, shape)
        capacity = np.empty(shape, np.result_type(*(part.dtype for _, part in parts)))
        for chosen, part in parts:
            capacity[np.ix_(*chosen)] = part
        return capacity

    def graph(self) -> GraphRecord:
        """Return the graph of the large grid. Collective."""
        small = self._small
        bias: Any = self.cells(small.bias)
        if small.present is not None:
            bias = np.ma.array(bias, mask=~self.cells(small.own_present))
        links: list[Any] = []
        for offset in small.offsets:
            forwards = self._links(offset, is_forward=True)
            if tuple(-along for along in offset) in small.offsets:
                links.append(forwards)
            else:
                backwards = self._links(offset, is_forward=False)
                links.append((forwards, forwards if np.array_equal(forwards, backwards) else backwards))
        return graph_of_grid(
            Grid(small.team, bias, links, small.offsets, self._bands, small.decimals, self._axis)
        )

    def on_vertices(self, small_slab: Array) -> Array:
        """Return values for this rank's share of the large graph's vertices, with 0 for the two terminals.

        `small_slab` has the values of this rank's slab of the small grid. Collective.
        """
        team, cells = self._small.team, math.prod(self.shape)
        slabs = Tiling.of_slabs(self.shape, slabs_of(team, self._bands), self._axis)
        shares = Tiling.of_ranges(self.shape, team.even_offsets(cells + 2).clip(0, cells))
        values = SpreadArray(team, self.shape, slabs, self.cells(small_slab)).copied_to(shares)
        share = team.share(cells + 2)
        return np.pad(values, (0, share.stop - share.start - len(values)))
