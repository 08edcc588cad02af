"""A box of a lattice for each rank, found by recursive bisection. Nothing here knows of MPI."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.parallel.tiling import Tiling

_MOST_PASSES = 4
_CLOSE_ENOUGH = 0.9  # of its share of the work, for a box that is held to its largest size
_FEWEST_SAMPLES = 32  # in a box; fewer would place its cut by chance


class Work(NamedTuple):
    """Where work lies. Every cell costs 1, and each row of `cells` stands for `weight` more in that place."""

    cells: Array
    weight: float
    most_cells: float = math.inf  # in a box, apart from rounding to whole layers


class Cuts(NamedTuple):
    """The ranks from `first` to `stop` are parted at `middle = (first + stop) // 2`. The lower ones get the
    cells whose coordinate along `axis[middle]` is below `position[middle]`."""

    axis: Array
    position: Array


@inlined
def owner_of(cuts: Cuts, cell: Array) -> Int:
    """Return the rank whose box has the cell with these coordinates."""
    first, stop = 0, len(cuts.axis)
    while stop - first > 1:
        middle = (first + stop) >> 1
        is_below = cell[np.uint64(cuts.axis[np.uint64(middle)])] < cuts.position[np.uint64(middle)]
        first, stop = (first, middle) if is_below else (middle, stop)
    return first


@kernel
def _count_by_layer(samples: Array, shift: int, mask: int, first_layer: int, counts: Array) -> None:
    for row in range(len(samples)):
        counts[np.uint64((samples[row] >> shift & mask) - first_layer)] += 1


@kernel
def _move_lower_first(samples: Array, shift: int, mask: int, position: int) -> int:
    """Reorder the samples so that those below a position on an axis come first. Return their number."""
    count = 0
    for row in range(len(samples)):
        # A swap that is not needed costs less than a mispredicted branch.
        sample = samples[row]
        samples[row], samples[np.uint64(count)] = samples[np.uint64(count)], sample
        count += (sample >> shift & mask) < position
    return count


class Layout:
    """Rank r has the cells from `low[r]` to `high[r]`. The boxes have about equal work; some may be empty.

    `cut_costs` says for each axis what a cut across it costs for each cell of its area.
    """

    def __init__(
        self, shape: Sequence[int], ranks: int, cut_costs: Sequence[float], work: Work | None = None
    ) -> None:
        self.shape, self.ranks, self._cut_costs = tuple(shape), ranks, cut_costs
        self.cuts = Cuts(np.zeros(ranks, np.int64), np.zeros(ranks, np.int64))
        cells, self._weight, self._most_cells = work or Work(np.empty((0, len(shape)), np.int64), 0)
        # A sample becomes one integer, with a field of bits for each axis. These are its shift and its mask.
        widths = [int(length).bit_length() for length in shape]
        self._fields = [(sum(widths[:axis]), 2**width - 1) for axis, width in enumerate(widths)]
        samples = np.zeros(len(cells), np.int64)
        for axis, (shift, _) in enumerate(self._fields):
            samples |= np.left_shift(cells[:, axis], shift, dtype=np.int64)
        self._wanted = np.ones(ranks)  # each rank's work, relative to the others'
        # A box that is held to `most_cells` falls short of its work, and leaves that to its sibling alone.
        # The next pass expects less of it, and so spreads the rest over all ranks.
        for _ in range(_MOST_PASSES):
            self.low, self.high = np.tile(np.array(shape, np.int64), (2, ranks, 1))
            self._work, self._is_held = np.zeros(ranks), np.zeros(ranks, np.bool_)
            self._bisect(0, ranks, [0] * len(shape), list(shape), samples)
            if not self._is_held.any() or not (of_others := self._work[~self._is_held].sum()):
                break
            achieved = np.maximum(self._work, 1) * (self._wanted[~self._is_held].sum() / of_others)
            if np.all(achieved[self._is_held] >= _CLOSE_ENOUGH * self._wanted[self._is_held]):
                break
            np.minimum(self._wanted, achieved, out=self._wanted, where=self._is_held)

    def _bisect(self, first: int, stop: int, low: list[int], high: list[int], samples: Array) -> None:
        lengths = [end - start for start, end in zip(low, high, strict=True)]
        if not all(lengths):
            return
        if stop - first == 1:
            self.low[first], self.high[first] = low, high
            self._work[first] = math.prod(lengths) + self._weight * len(samples)
            return
        # Ties go to the first axes, which keeps rows whole.
        axis = min(range(len(low)), key=lambda k: (lengths[k] == 1, self._cut_costs[k] / lengths[k]))
        middle, layer = (first + stop) // 2, math.prod(lengths) // lengths[axis]
        lower_layers = self._lower_layers(axis, range(low[axis], high[axis]), layer, samples, first, stop)
        self.cuts.axis[middle] = axis
        self.cuts.position[middle] = position = low[axis] + math.floor(lower_layers + 0.5)
        count = _move_lower_first(samples, *self._fields[axis], position) if len(samples) else 0
        below, above = samples[:count], samples[count:]
        self._bisect(first, middle, low, [*high[:axis], position, *high[axis + 1 :]], below)
        self._bisect(middle, stop, [*low[:axis], position, *low[axis + 1 :]], high, above)

    def _lower_layers(
        self, axis: int, span: range, layer: int, samples: Array, first: int, stop: int
    ) -> float:
        """Return how many of a box's layers go to the lower half of its ranks. The box has this `span` along
        the axis, and `layer` is the number of cells in one layer."""
        middle, layers = (first + stop) // 2, len(span)
        if len(samples) < _FEWEST_SAMPLES:
            return layers * (middle - first) / (stop - first)
        _count_by_layer(samples, *self._fields[axis], span.start, counts := np.zeros(layers))
        work_below = np.zeros(layers + 1)
        np.cumsum(layer + self._weight * counts, out=work_below[1:])
        share = self._wanted[first:middle].sum() / self._wanted[first:stop].sum()
        balanced = float(np.interp(share * work_below[-1], work_below, np.arange(layers + 1)))
        # After rounding, the box may already be too large for its ranks. They then share it evenly.
        most = max(self._most_cells / layer, layers / (stop - first))
        fewest_lower, most_lower = layers - (stop - middle) * most, (middle - first) * most
        if balanced > most_lower:
            self._is_held[first:middle] = True
        if balanced < fewest_lower:
            self._is_held[middle:stop] = True
        return min(max(balanced, fewest_lower), most_lower)

    def tiling(self, ranks: int) -> Tiling:
        """Return the boxes, with empty ones for the further ranks of a team of so many."""
        spare = np.tile(np.array(self.shape, np.int64), (ranks - self.ranks, 1))
        return Tiling(np.r_[self.low, spare], np.r_[self.high, spare], np.arange(ranks))

    def share_cut(self, reach: Sequence[float]) -> float:
        """Return about what share of the links join two boxes, given the mean reach along each axis."""
        lengths = self.high - self.low
        faces = lengths.prod(axis=1, keepdims=True) / np.maximum(lengths, 1) * (self.low > 0)
        return float(faces.sum(axis=0) @ reach / math.prod(self.shape))
