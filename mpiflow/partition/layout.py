"""A box of a lattice for each rank, found by recursive bisection. Nothing here knows of MPI.

The ranks start as one group that has the whole lattice. A group's box is cut across its cheapest axis, so
that each half of the group gets work in proportion to its ranks, until every rank has a box. A *layer* is a
slice of a box, one cell thick, across the axis that is being cut.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int, offsets_of
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.parallel.tiling import Tiling

# How often the bisection may run, where the limit on a box's size unbalances the work. More passes balance it
# better, but every rank runs each of them.
_MAX_PASSES = 4
# No further pass is made once every box that is capped in size has this fraction of the work wanted from it.
# A larger value balances better, but takes more passes.
_CLOSE_ENOUGH = 0.9
# A box with fewer samples is cut by volume, since they would place the cut by chance. A larger value guards
# better against chance, but ignores the work in more of the small boxes.
_MIN_SAMPLES = 32


class Work(NamedTuple):
    """An estimate of where in a lattice the work lies. Every cell costs 1, and samples add to that."""

    cells: Array  # the coordinates of each sample
    weight: float  # the extra work that one sample stands for
    most_cells: float = math.inf  # the cap on a box's size, apart from rounding to whole layers


class Cuts(NamedTuple):
    """The cuts of a recursive bisection, as a binary tree in two arrays with an entry for each rank.

    The ranks from `first` to `stop` are parted at `middle = (first + stop) // 2`. The lower ones get the
    cells whose coordinate along `axis[middle]` is below `position[middle]`.
    """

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
    """What a bisection reads and writes. The box of a group of ranks is stored as that of its first rank."""

    samples: Array  # each sample's coordinates, packed into one integer with a field of bits for each axis
    shifts: Array  # for each axis, where its field starts; and where the last one ends
    weight: float  # the extra work that one sample stands for
    most_cells: float  # the cap on a box's size
    cut_costs: Array  # for each axis, the cost of a cut across it, per cell of its area
    wanted: Array  # the work that each rank should get, relative to the others
    low: Array  # with `high`, the corners of each rank's box
    high: Array
    work: Array  # of each rank's box
    is_capped: Array  # whether `most_cells` kept a rank from getting its share of the work
    counts: Array  # room for the number of samples in each layer of a box


@inlined
def _coordinate(state: _Bisection, sample: Int, axis: Int) -> Int:
    """Return a sample's coordinate along an axis, from the integer into which its coordinates are packed."""
    return (sample & (1 << state.shifts[axis + 1]) - 1) >> state.shifts[axis]


@inlined
def _cheapest_axis(state: _Bisection, rank: Int) -> Int:
    """Return the axis across which a rank's box is cheapest to cut.

    A cut's area is the box's volume divided by its length along the axis. Ties go to the first axes, which
    keeps rows whole.
    """
    best, least = -1, 0.0
    for axis in range(len(state.cut_costs)):
        length = state.high[rank, axis] - state.low[rank, axis]
        if length > 1 and (best < 0 or state.cut_costs[axis] / length < least):
            best, least = axis, state.cut_costs[axis] / length
    return max(best, 0)


@inlined
def _balanced_layers(
    state: _Bisection, samples: Array, rank: Int, axis: Int, layer_cells: Int, fraction: float
) -> Any:
    """Return how many layers of a rank's box, from the low end of `axis`, hold a `fraction` of its work.

    `samples` are those in the box, and each layer has `layer_cells` cells. The result is not rounded.
    """
    counts = state.counts[: state.high[rank, axis] - state.low[rank, axis]]
    counts[:] = 0
    for sample in samples:
        counts[np.uint64(_coordinate(state, sample, axis) - state.low[rank, axis])] += 1
    missing = fraction * (layer_cells * len(counts) + state.weight * len(samples))
    for layers in range(len(counts)):
        work = layer_cells + state.weight * counts[layers]
        if missing < work:
            return layers + missing / work
        missing -= work
    return float(len(counts))


@inlined
def _lower_layers(state: _Bisection, samples: Array, first: Int, stop: Int, axis: Int, cells: Int) -> Any:
    """Return how many layers along `axis` go to the lower half of the ranks from `first` to `stop`.

    Those ranks share a box with `cells` cells and these `samples`. The work is balanced as far as the cap on
    a box's size allows, and the half that the cap holds back is marked in `state.is_capped`. The result is
    not rounded.
    """
    middle, layers = (first + stop) // 2, state.high[first, axis] - state.low[first, axis]
    if len(samples) < _MIN_SAMPLES:
        return layers * (middle - first) / (stop - first)
    fraction = state.wanted[first:middle].sum() / state.wanted[first:stop].sum()
    balanced = _balanced_layers(state, samples, first, axis, cells // layers, fraction)
    # After rounding, the box may already be too large for its ranks. They then share it evenly.
    most_a_rank = max(state.most_cells / (cells // layers), layers / (stop - first))
    fewest_lower, most_lower = layers - (stop - middle) * most_a_rank, (middle - first) * most_a_rank
    if balanced > most_lower:
        state.is_capped[first:middle] = True
    if balanced < fewest_lower:
        state.is_capped[middle:stop] = True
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
    """Cut rank 0's box in two recursively, until each rank has a box.

    The boxes and their work are written to `state`, and the cuts to `cuts`. `groups` is a stack, of which the
    caller fills the first row. Each row has a range of ranks that share a box, and the range of its samples.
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
            # The lower half takes the group's row on the stack, and the upper half goes on top of it.
            groups[depth, 1], groups[depth, 3] = middle, border
            for column, value in enumerate((middle, stop, border, stop_sample)):
                groups[depth + 1, column] = value
            depth += 2


class Layout:
    """A lattice of some `shape`, cut into one box for each of `ranks` ranks, with about equal work in each.

    Rank r has the cells from `low[r]` to `high[r]`, and some boxes may be empty. `cut_costs` says for each
    axis what a cut across it costs for each cell of its area. Without `work`, all cells count alike.
    """

    def __init__(
        self, shape: Sequence[int], ranks: int, cut_costs: Sequence[float], work: Work | None = None
    ) -> None:
        """Divide a grid of this `shape` into a box for each of the `ranks`, as the class describes."""
        self.shape, self.ranks = tuple(shape), ranks
        self.cuts = Cuts(np.zeros(ranks, np.int64), np.zeros(ranks, np.int64))
        self.low, self.high = np.tile(np.array(shape, np.int64), (2, ranks, 1))
        self.low[0] = 0
        if ranks > 1:
            self._share_out(cut_costs, work or Work(np.empty((0, len(shape)), np.int64), 0))
            is_empty = np.any(self.low == self.high, axis=1)
            self.low[is_empty] = self.high[is_empty] = shape

    def _share_out(self, cut_costs: Sequence[float], work: Work) -> None:
        """Fill `low`, `high` and `cuts` with boxes of about equal work, by one or more bisections."""
        shifts = offsets_of([int(length).bit_length() for length in self.shape])
        samples, wanted = np.zeros(len(work.cells), np.int64), np.ones(self.ranks)
        for axis, shift in enumerate(shifts[:-1]):
            samples |= np.left_shift(work.cells[:, axis], shift, dtype=np.int64)
        counts = np.empty(max(self.shape) if len(samples) else 0, np.int64)
        groups = np.empty((int(self.ranks).bit_length() + 1, 4), np.int64)
        # A box that is capped at `most_cells` falls short of its work, and leaves that to its sibling alone.
        # The next pass expects less of it, and so spreads the remainder over all ranks.
        for _ in range(_MAX_PASSES):
            self.low[:] = self.high[:] = self.shape
            self.low[0], groups[0] = 0, (0, self.ranks, 0, len(samples))
            box_work, is_capped = np.zeros(self.ranks), np.zeros(self.ranks, np.bool_)
            state = _Bisection(
                samples=samples,
                shifts=shifts,
                weight=float(work.weight),
                most_cells=float(work.most_cells),
                cut_costs=np.array(cut_costs, float),
                wanted=wanted,
                low=self.low,
                high=self.high,
                work=box_work,
                is_capped=is_capped,
                counts=counts,
            )
            _bisect(state, self.cuts, groups)
            uncapped_work = box_work[~is_capped].sum()
            if not is_capped.any() or not uncapped_work:
                break
            # Each box's work on the scale of `wanted`, which the boxes without a cap set.
            achieved = np.maximum(box_work, 1) * (wanted[~is_capped].sum() / uncapped_work)
            if np.all(achieved[is_capped] >= _CLOSE_ENOUGH * wanted[is_capped]):
                break
            np.minimum(wanted, achieved, out=wanted, where=is_capped)

    def tiling(self, ranks: int) -> Tiling:
        """Return the boxes as a tiling for a team of `ranks` ranks, with empty ones for the extra ranks."""
        spare = np.tile(np.array(self.shape, np.int64), (ranks - self.ranks, 1))
        return Tiling(np.r_[self.low, spare], np.r_[self.high, spare], np.arange(ranks))

    def fraction_cut(self, reach: Sequence[float]) -> float:
        """Return about what fraction of the links join two boxes.

        `reach` says how far the mean link leads along each axis.
        """
        lengths = self.high - self.low
        # The area of each box's lower face on each axis, unless that face lies on the lattice's border.
        faces = lengths.prod(axis=1, keepdims=True) / np.maximum(lengths, 1) * (self.low > 0)
        return float(faces.sum(axis=0) @ reach / math.prod(self.shape))
