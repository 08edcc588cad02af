"""Laying a lattice's boxes out by the work that its cells will cause, as a sample of them foretells it."""

import math

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, smallest_type
from mpiflow.compiled.kernel import kernel
from mpiflow.graph.grid import Grid
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.strides import Lattice
from mpiflow.partition.boxes import TILE
from mpiflow.partition.layout import Layout, Work

_SAMPLES = 1 << 17  # on all ranks together; with a quarter of these, chance alone unbalances 16 boxes by 8%
# A sample is a run of consecutive cells, about as long as what the sweeps visit around one that is undecided.
# Its weights are added up in groups, so that noise does not pass for a change of sign.
_RUN, _GROUP = 3 * TILE, 8
_SWEEPING_A_CELL = 45  # against 1 for a cell that the sweeps skip
# The fullest rank needs about so many times the memory of the mean one, at most. That counts the memory which
# a rank needs before it has any cells, so small boxes may differ more.
MEMORY_OF_THE_FULLEST = 1.4
_CELLS_LIKE_AN_EMPTY_RANK = 7_000_000  # so many cells take as much memory as a rank that has none
# The sweeps take rows in tiles, so a cut through rows costs as much as if links reached this much further.
_CUTTING_ROWS = 1.0
# The sweeps keep eight layers of a box in the cache. A cut across a middle axis makes those layers smaller,
# so it counts as this much cheaper than its area says.
_CUTTING_LAYERS = 0.6
_ROUTING_FAR = 2  # all the work of moving a load far, against that of passing over every cell
_SPREAD = 0.1  # how far that work lies from where the load starts, as a share of the lattice's length
_CUTTING_THE_FLOW = 30  # how much dearer a cut is that parts all sources from all sinks
_FEWEST_DRAWS = 1 << 13  # random places that stand for the work of moving a load far
_BINS = 8  # the parts of an axis in which sources and sinks are counted
_TO_THE_SOURCE, _TO_THE_SINK = 1, 2  # bits that say to which terminals a sample leans
_TO_BOTH = _TO_THE_SOURCE | _TO_THE_SINK
# If this share of a grid needs sweeping, no even box has over 5% more work than the mean. Gathering the
# samples would then cost about as much as it could save.
_NEARLY_ALL = 0.95


@kernel
def _find_leanings(weights: Array, starts: Array, leanings: Array) -> None:
    """Note for each sample whether a group of its weights has a positive sum, and whether one has a
    negative sum. The sample is then said to lean to the source, to the sink, or to both."""
    for sample in range(len(starts)):
        run, leaning = weights[starts[sample] :], 0
        for first in range(0, _RUN, _GROUP):
            total = 0.0
            for k in range(_GROUP):
                total += run[np.uint64(first + k)]
            leaning |= _TO_THE_SOURCE * (total > 0) | _TO_THE_SINK * (total < 0)
        leanings[sample] = leaning


class _Sample:
    """Runs of cells that are spread evenly over a grid. Each stands for `spacing` cells."""

    def __init__(self, grid: Grid) -> None:
        weights, self._grid = grid.bias.ravel(), grid
        self.spacing = max(grid.cells / _SAMPLES, _RUN)
        numbers = np.arange(int(len(weights) / self.spacing))
        # The golden ratio keeps the samples from falling into step with the rows.
        starts = ((numbers + numbers * 0.618034 % 1) * self.spacing).astype(np.int64)
        self._starts = np.minimum(starts, len(weights) - _RUN)
        self._leanings = np.empty(len(starts), np.uint8)
        _find_leanings(weights, self._starts, self._leanings)

    def share_leaning(self, bits: int) -> float:
        """Return the share of all ranks' samples that lean to these terminals. Collective."""
        own = np.count_nonzero(self._leanings & bits == bits), len(self._leanings)
        leaning, samples = self._grid.team.reduce(own).tolist()
        return float(leaning / max(samples, 1))

    def leaning(self, bits: int) -> Array:
        """Return the coordinates of all ranks' samples that lean to these terminals. Collective."""
        grid, middles = self._grid, self._starts[self._leanings & bits == bits] + _RUN // 2
        cells = np.column_stack(np.unravel_index(middles, np.maximum(grid.bias.shape, 1))) + grid.corner
        return np.concatenate(grid.team.gather(cells.astype(smallest_type(0, max(grid.shape)))))


def _separation(positive: Array, negative: Array, length: int) -> float:
    """Return 1 if two lists of coordinates lie in different parts of an axis, and 0 if spread alike."""
    one, other = (
        np.bincount(as_int64(along) * _BINS // length, minlength=_BINS) / len(along)
        for along in (positive, negative)
    )
    return float(np.abs(one - other).sum() / 2)


def _work_around(cells: Array, shape: tuple[int, ...], most_cells: float) -> Work:
    """Return the work of moving load far, given a sample of the cells where it starts."""
    cells = cells.repeat(max(_FEWEST_DRAWS // len(cells), 1), axis=0)
    spread = cells + np.random.default_rng(0).normal(size=cells.shape) * _SPREAD * np.array(shape)
    return Work(
        spread.astype(np.int64).clip(0, np.array(shape) - 1),
        _ROUTING_FAR * math.prod(shape) / len(cells),
        most_cells,
    )


def most_cells_in_a_box(cells: int, ranks: int) -> float:
    """Return how many cells the largest box may have, apart from rounding to whole layers."""
    return MEMORY_OF_THE_FULLEST * (cells / ranks + _CELLS_LIKE_AN_EMPTY_RANK) - _CELLS_LIKE_AN_EMPTY_RANK


def layout_by_work(graph: GraphRecord, lattice: Lattice, ranks: int, is_far: bool) -> Layout:
    """Return boxes for so many ranks. They are even unless the graph is a grid. Collective.

    Where flow is local, the sweeps work where both signs meet, and skip the air around an object. Where it
    travels far, boxes run along it, so that it crosses few of their borders and all have work at once.
    """
    cut_costs, work, most_cells = lattice.reach, None, most_cells_in_a_box(math.prod(lattice.shape), ranks)
    sample = _Sample(graph.grid) if graph.grid and ranks > 1 else None
    if not is_far:
        cut_costs[-1] += _CUTTING_ROWS
        cut_costs[1:-1] = [cost * _CUTTING_LAYERS for cost in cut_costs[1:-1]]
    if sample and not is_far:
        if sample.share_leaning(_TO_BOTH) < _NEARLY_ALL:
            work = Work(sample.leaning(_TO_BOTH), _SWEEPING_A_CELL * sample.spacing, most_cells)
    elif sample:
        positive, negative = sample.leaning(_TO_THE_SOURCE), sample.leaning(_TO_THE_SINK)
        if len(positive) and len(negative):
            for axis, length in enumerate(lattice.shape):
                separation = _separation(positive[:, axis], negative[:, axis], length)
                cut_costs[axis] *= 1 + _CUTTING_THE_FLOW * separation**4
            # The finisher is likely to move the load of the rarer kind of terminal.
            work = _work_around(min(positive, negative, key=len), lattice.shape, most_cells)
    return Layout(lattice.shape, ranks, cut_costs, work)
