"""A box of a lattice for each rank, found by recursive bisection. Nothing here knows of MPI."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int, offsets_of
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


class _Bisection(NamedTuple):
    """What a bisection reads and writes. Until a group of ranks is parted, its box is that of its first."""

    samples: Array  # one integer for each, with a field of bits for each axis
    shifts: Array  # for each axis, where its field starts; and where the last one ends
    weight: float
    most_cells: float
    cut_costs: Array
    wanted: Array  # each rank's work, relative to the others'
    low: Array
    high: Array
    work: Array  # of each rank's box
    is_held: Array  # whether `most_cells` kept a rank from getting its share of the work
    counts: Array  # room for the number of samples in each layer of a box


@inlined
def _coordinate(state: _Bisection, sample: Int, axis: Int) -> Int:
    return (sample & (1 << state.shifts[axis + 1]) - 1) >> state.shifts[axis]


@inlined
def _cheapest_axis(state: _Bisection, rank: Int) -> Int:
    """Return the axis across which a box is cut. Ties go to the first axes, which keeps rows whole."""
    best, least = -1, 0.0
    for axis in range(len(state.cut_costs)):
        length = state.high[rank, axis] - state.low[rank, axis]
        if length > 1 and (best < 0 or state.cut_costs[axis] / length < least):
            best, least = axis, state.cut_costs[axis] / length
    return max(best, 0)


@inlined
def _balanced_layers(
    state: _Bisection, samples: Array, rank: Int, axis: Int, layer: Int, share: float
) -> Any:
    """Return how many layers of a box, each of `layer` cells, hold a `share` of its work."""
    counts = state.counts[: state.high[rank, axis] - state.low[rank, axis]]
    counts[:] = 0
    for sample in samples:
        counts[np.uint64(_coordinate(state, sample, axis) - state.low[rank, axis])] += 1
    missing = share * (layer * len(counts) + state.weight * len(samples))
    for layers in range(len(counts)):
        work = layer + state.weight * counts[layers]
        if missing < work:
            return layers + missing / work
        missing -= work
    return float(len(counts))


@inlined
def _lower_layers(state: _Bisection, samples: Array, first: Int, stop: Int, axis: Int, cells: Int) -> Any:
    """Return how many layers of a box of so many `cells` go to the lower half of its ranks."""
    middle, layers = (first + stop) // 2, state.high[first, axis] - state.low[first, axis]
    if len(samples) < _FEWEST_SAMPLES:
        return layers * (middle - first) / (stop - first)
    share = state.wanted[first:middle].sum() / state.wanted[first:stop].sum()
    balanced = _balanced_layers(state, samples, first, axis, cells // layers, share)
    # After rounding, the box may already be too large for its ranks. They then share it evenly.
    most = max(state.most_cells / (cells // layers), layers / (stop - first))
    fewest_lower, most_lower = layers - (stop - middle) * most, (middle - first) * most
    if balanced > most_lower:
        state.is_held[first:middle] = True
    if balanced < fewest_lower:
        state.is_held[middle:stop] = True
    return min(max(balanced, fewest_lower), most_lower)


@inlined
def _move_lower_first(state: _Bisection, samples: Array, axis: Int, position: Int) -> Int:
    """Reorder the samples so that those below a position on an axis come first. Return their number."""
    count = 0
    for row in range(len(samples)):
        # A swap that is not needed costs less than a mispredicted branch.
        sample = samples[row]
        samples[row], samples[np.uint64(count)] = samples[np.uint64(count)], sample
        count += _coordinate(state, sample, axis) < position
    return count


@kernel
def _bisect(state: _Bisection, cuts: Cuts, groups: Array) -> None:
    """Cut the first rank's box until each rank has one.

    `groups` is a stack. Each row has a range of ranks that share a box, and the range of its samples.
    """
    low, high, depth = state.low, state.high, 1
    while depth:
        depth -= 1
        first, stop, first_sample, stop_sample = groups[depth]
        samples, cells = state.samples[first_sample:stop_sample], 1
        for axis in range(low.shape[1]):
            cells *= high[first, axis] - low[first, axis]
        state.work[first] = cells + state.weight * len(samples)
        if cells and stop - first > 1:
            axis, middle = _cheapest_axis(state, first), (first + stop) // 2
            position = low[first, axis] + int(_lower_layers(state, samples, first, stop, axis, cells) + 0.5)
            cuts.axis[middle], cuts.position[middle] = axis, position
            for other in range(low.shape[1]):
                low[middle, other], high[middle, other] = low[first, other], high[first, other]
            high[first, axis] = low[middle, axis] = position
            border = first_sample + _move_lower_first(state, samples, axis, position)
            groups[depth, 1], groups[depth, 3] = middle, border
            for column, value in enumerate((middle, stop, border, stop_sample)):
                groups[depth + 1, column] = value
            depth += 2


class Layout:
    """Rank r has the cells from `low[r]` to `high[r]`. The boxes have about equal work; some may be empty.

    `cut_costs` says for each axis what a cut across it costs for each cell of its area.
    """

    def __init__(
        self, shape: Sequence[int], ranks: int, cut_costs: Sequence[float], work: Work | None = None
    ) -> None:
        self.shape, self.ranks = tuple(shape), ranks
        self.cuts = Cuts(np.zeros(ranks, np.int64), np.zeros(ranks, np.int64))
        self.low, self.high = np.tile(np.array(shape, np.int64), (2, ranks, 1))
        self.low[0] = 0
        if ranks > 1:
            self._share_out(cut_costs, work or Work(np.empty((0, len(shape)), np.int64), 0))
            is_empty = np.any(self.low == self.high, axis=1)
            self.low[is_empty] = self.high[is_empty] = shape

    def _share_out(self, cut_costs: Sequence[float], work: Work) -> None:
        shifts = offsets_of([int(length).bit_length() for length in self.shape])
        samples, wanted = np.zeros(len(work.cells), np.int64), np.ones(self.ranks)
        for axis, shift in enumerate(shifts[:-1]):
            samples |= np.left_shift(work.cells[:, axis], shift, dtype=np.int64)
        given = (
            samples,
            shifts,
            float(work.weight),
            float(work.most_cells),
            np.array(cut_costs, float),
            wanted,
        )
        counts = np.empty(max(self.shape) if len(samples) else 0, np.int64)
        groups = np.empty((int(self.ranks).bit_length() + 1, 4), np.int64)
        # A box that is held to `most_cells` falls short of its work, and leaves that to its sibling alone.
        # The next pass expects less of it, and so spreads the rest over all ranks.
        for _ in range(_MOST_PASSES):
            self.low[:] = self.high[:] = self.shape
            self.low[0], groups[0] = 0, (0, self.ranks, 0, len(samples))
            found, is_held = np.zeros(self.ranks), np.zeros(self.ranks, np.bool_)
            _bisect(_Bisection(*given, self.low, self.high, found, is_held, counts), self.cuts, groups)
            if not is_held.any() or not (of_others := found[~is_held].sum()):
                break
            achieved = np.maximum(found, 1) * (wanted[~is_held].sum() / of_others)
            if np.all(achieved[is_held] >= _CLOSE_ENOUGH * wanted[is_held]):
                break
            np.minimum(wanted, achieved, out=wanted, where=is_held)

    def tiling(self, ranks: int) -> Tiling:
        """Return the boxes, with empty ones for the further ranks of a team of so many."""
        spare = np.tile(np.array(self.shape, np.int64), (ranks - self.ranks, 1))
        return Tiling(np.r_[self.low, spare], np.r_[self.high, spare], np.arange(ranks))

    def share_cut(self, reach: Sequence[float]) -> float:
        """Return about what share of the links join two boxes, given the mean reach along each axis."""
        lengths = self.high - self.low
        faces = lengths.prod(axis=1, keepdims=True) / np.maximum(lengths, 1) * (self.low > 0)
        return float(faces.sum(axis=0) @ reach / math.prod(self.shape))
