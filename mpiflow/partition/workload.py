"""Sizing the boxes of a lattice by the work that their cells will cause.

The work is estimated from a sample of a grid's terminal weights, which are positive where a cell has an arc
from the source, and negative where it has one to the sink. Flow *travels far* if few cells have either, and
is *local* otherwise.
"""

import math

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, smallest_type
from mpiflow.compiled.kernel import kernel
from mpiflow.graph.grid import Grid
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.strides import Lattice
from mpiflow.partition.boxes import TILE
from mpiflow.partition.layout import Layout, Work

# The most samples on all ranks together. With a quarter of these, chance alone unbalances 16 boxes by 8%.
# More samples balance better, but every rank gathers and bisects them.
_MAX_SAMPLES = 1 << 17
# A sample is this many consecutive cells, about what the sweeps visit around one that is undecided.
_SAMPLE_CELLS = 3 * TILE
# A sample's weights are added up in groups of this many cells, so that noise does not pass for a change of
# sign. Larger groups ignore more noise, but also miss smaller objects.
GROUP_CELLS = 8
_GOLDEN_RATIO = 0.618034  # its multiples, modulo 1, are spread evenly
# The bits that say which signs occur in a sample.
_POSITIVE = 1
_NEGATIVE = 2
_BOTH_SIGNS = _POSITIVE | _NEGATIVE

# The fullest rank needs at most about this multiple of the mean rank's memory. That counts the memory which
# a rank needs before it has any cells, so small boxes may differ more. A larger value balances the work
# better, but needs more memory on one rank.
MEMORY_OF_THE_FULLEST = 1.4
_CELLS_LIKE_AN_EMPTY_RANK = 7_000_000  # this many cells take as much memory as a rank that has none

# Where flow is local:
# The work of a cell that is swept, against 1 for a cell that the sweeps skip. A larger value gives more ranks
# to the swept cells, and larger boxes to the others.
_SWEPT_CELL_WORK = 45
# The sweeps take rows in tiles, so a cut through rows costs as much as if links reached this much further. A
# larger value keeps more rows whole, but accepts larger cuts across the other axes.
_ROW_CUT_PENALTY = 1.0
# The sweeps keep eight layers of a box in the cache. A cut across a middle axis makes those layers smaller,
# so its cost is multiplied by this. A value closer to 1 gives cuts of less area, but larger layers.
_MIDDLE_CUT_FACTOR = 0.6
# If this fraction of a grid needs sweeping, no even box has over 5% more work than the mean. Gathering the
# samples would then cost about as much as it could save. A larger value pays that cost for smaller gains.
_NEARLY_ALL = 0.95

# Where flow travels far:
# All the work of moving the load, against that of passing over every cell. A larger value gives more ranks to
# the cells around the load, and larger boxes to the others.
_FAR_FLOW_WORK = 2
# The standard deviation of that work's distance from where the load starts, as a fraction of the lattice's
# length. A larger value makes the boxes more even, but follows the load less closely.
_FAR_FLOW_SPREAD = 0.1
# About this many random cells, or more, stand for that work. More leave less to chance, but take longer to
# bisect.
_MIN_DRAWS = 1 << 13
# The extra cost of a cut that parts all sources from all sinks, as a multiple of its plain cost. A larger
# value makes the flow cross fewer borders, but accepts cuts of more area.
_SEPARATING_CUT_PENALTY = 30
# The bins of an axis in which sources and sinks are counted. More bins see a finer separation, but also take
# chance for one.
_BINS = 8


@kernel
def _find_signs(weights: Array, starts: Array, signs: Array) -> None:
    """Fill `signs` with the signs that occur in each sample, as the bits `_POSITIVE` and `_NEGATIVE`.

    Sample k has the weights from `starts[k]` on. A sign occurs if a group of those has a sum of that sign.
    """
    for sample in range(len(starts)):
        run, found = weights[starts[sample] :], 0
        for first in range(0, _SAMPLE_CELLS, GROUP_CELLS):
            total = 0.0
            for k in range(GROUP_CELLS):
                total += run[np.uint64(first + k)]
            found |= _POSITIVE * (total > 0) | _NEGATIVE * (total < 0)
        signs[sample] = found


class _Sample:
    """The signs of the terminal weights in short runs of cells, which are spread evenly over a rank's slab.

    The grid has the given `shape`, or is the thinned copy of a grid that has. Each of the samples that
    `cells_with` returns stands for `cells_per_sample` cells of that shape.
    """

    def __init__(self, grid: Grid, shape: tuple[int, ...]) -> None:
        weights, self._grid, self._shape = grid.bias.ravel(), grid, shape
        spacing = max(grid.cells / _MAX_SAMPLES, _SAMPLE_CELLS)
        # A thinned grid has too few samples to place many boxes, so each is repeated.
        self._repeats = 1 if grid.shape == shape else int(_MAX_SAMPLES * spacing / grid.cells)
        self.cells_per_sample = spacing * (math.prod(shape) / grid.cells) / self._repeats
        numbers = np.arange(int(len(weights) / spacing))
        # The golden ratio keeps the samples from falling into step with the rows.
        starts = ((numbers + numbers * _GOLDEN_RATIO % 1) * spacing).astype(np.int64)
        self._starts = np.minimum(starts, len(weights) - _SAMPLE_CELLS)
        self._signs = np.empty(len(starts), np.uint8)
        _find_signs(weights, self._starts, self._signs)

    def fraction_with(self, signs: int) -> float:
        """Return the fraction of all ranks' samples in which all of these sign bits are set. Collective."""
        own = np.count_nonzero((self._signs & signs) == signs), len(self._signs)
        matching, samples = self._grid.team.reduce(own).tolist()
        return float(matching / max(samples, 1))

    def cells_with(self, signs: int) -> Array:
        """Return the coordinates of all ranks' samples whose terminal weights have these `signs`. Collective.

        A sample is a run of cells, and its middle stands for it. `signs` is `_POSITIVE`, `_NEGATIVE` or both.
        """
        grid = self._grid
        middles = self._starts[(self._signs & signs) == signs] + _SAMPLE_CELLS // 2
        cells = np.column_stack(np.unravel_index(middles, np.maximum(grid.bias.shape, 1))) + grid.corner
        if grid.shape != self._shape:  # scatter each sample over the cells that the thinning has left out
            cells = cells.repeat(self._repeats, axis=0)
            cells = (cells + np.random.default_rng(0).random(cells.shape)) * self._shape / grid.shape
        return np.concatenate(grid.team.gather(cells.astype(smallest_type(0, max(self._shape)))))


def swept_fraction(grid: Grid) -> float:
    """Return about the fraction of a grid in which both signs meet, so that it needs sweeping. Collective."""
    return _Sample(grid, grid.shape).fraction_with(_BOTH_SIGNS)


def _separation(positive: Array, negative: Array, length: int) -> float:
    """Return how far two lists of coordinates are separated along an axis of this length, from 0 to 1.

    The result is 0 if both are spread alike over the axis, and 1 if they lie in different parts of it.
    """
    one, other = (
        np.bincount(as_int64(along) * _BINS // length, minlength=_BINS) / len(along)
        for along in (positive, negative)
    )
    return float(np.abs(one - other).sum() / 2)


def _work_around(cells: Array, shape: tuple[int, ...], most_cells: float) -> Work:
    """Return an estimate of where the work of moving load far lies, given some cells where the load starts.

    The work is scattered around those cells at random, with a fixed seed so that all ranks agree.
    """
    cells = cells.repeat(max(_MIN_DRAWS // len(cells), 1), axis=0)
    spread = cells + np.random.default_rng(0).normal(size=cells.shape) * _FAR_FLOW_SPREAD * np.array(shape)
    return Work(
        spread.astype(np.int64).clip(0, np.array(shape) - 1),
        _FAR_FLOW_WORK * math.prod(shape) / len(cells),
        most_cells,
    )


def most_cells_in_a_box(cells: int, ranks: int) -> float:
    """Return how many cells the largest box may have, apart from rounding to whole layers."""
    return MEMORY_OF_THE_FULLEST * (cells / ranks + _CELLS_LIKE_AN_EMPTY_RANK) - _CELLS_LIKE_AN_EMPTY_RANK


def layout_by_work(graph: GraphRecord, lattice: Lattice, ranks: int, is_far: bool) -> Layout:
    """Return a layout of `ranks` boxes with about equal work. Collective.

    Only a grid's work can be estimated, so any other graph gets boxes of equal size. Where flow is local, the
    sweeps work where both signs meet, and skip the air around an object. Where it travels far, as `is_far`
    says, boxes run along it, so that it crosses few of their borders and all have work at once.
    """
    cut_costs, work, most_cells = lattice.reach, None, most_cells_in_a_box(math.prod(lattice.shape), ranks)
    sample = _Sample(graph.grid, lattice.shape) if graph.grid and ranks > 1 else None
    if not is_far:
        cut_costs[-1] += _ROW_CUT_PENALTY
        cut_costs[1:-1] = [cost * _MIDDLE_CUT_FACTOR for cost in cut_costs[1:-1]]
        if sample and sample.fraction_with(_BOTH_SIGNS) < _NEARLY_ALL:
            work = Work(
                sample.cells_with(_BOTH_SIGNS), _SWEPT_CELL_WORK * sample.cells_per_sample, most_cells
            )
    elif sample:
        positive, negative = sample.cells_with(_POSITIVE), sample.cells_with(_NEGATIVE)
        if len(positive) and len(negative):
            for axis, length in enumerate(lattice.shape):
                separation = _separation(positive[:, axis], negative[:, axis], length)
                cut_costs[axis] *= 1 + _SEPARATING_CUT_PENALTY * separation**4
            # The finisher is likely to move the load of the rarer kind of terminal.
            work = _work_around(min(positive, negative, key=len), lattice.shape, most_cells)
    return Layout(lattice.shape, ranks, cut_costs, work)
