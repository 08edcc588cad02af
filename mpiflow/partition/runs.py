"""Ownership by a formula, so that any rank can work out any vertex's owner without asking another rank.

A *run* is a range of consecutive vertices with one owner. Stripes and the boxes of a lattice both consist of
runs in a regular pattern. The formula also gives a vertex's *global index*, which is its position when the
vertices are ordered by owner. Nothing here is collective.
"""

import math
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int, as_int64, offsets_of
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.parallel.team import chunks_of
from mpiflow.parallel.tiling import box_between
from mpiflow.partition.layout import Layout

# Each part gets at least this many stripes, if there are enough vertices. More stripes mix the vertices more
# fairly, but keep fewer consecutive ones together.
_STRIPES_PER_PART = 256


class Formula(NamedTuple):
    """The tables from which a kernel computes a vertex's owner and global index.

    The numbers `vertex + lead` are laid out in rows of `period` columns, and all rows are cut into runs at
    the same columns. The tables of the runs may cover only one cycle of rows. They then repeat, with the
    shifts lowered by `drift` in each further cycle.
    """

    lead: int
    period: int
    runs_a_row: int
    run_of_column: Array  # empty if a row is one run
    shift: Array  # of each run: a vertex's global index less its number
    part: Array  # the owner of each run
    drift: int


@inlined
def _quotient(number: Int, divisor: Int) -> Int:
    """Return `number // divisor` for a number from 0 to 2^51, by a float product, which is faster."""
    # The half keeps the product away from whole numbers, so that rounding errors cannot carry it past one.
    return np.int64((number + 0.5) * (1.0 / divisor))


@inlined
def index_and_part(formula: Formula, vertex: Int) -> tuple[Int, Int]:
    """Return a vertex's global index, and the part that owns it."""
    run = row = _quotient(vertex + formula.lead, formula.period)
    if len(formula.run_of_column):
        column = np.uint64(vertex + formula.lead - row * formula.period)
        run = row * formula.runs_a_row + formula.run_of_column[column]
    cycles = _quotient(run, len(formula.part))
    entry = np.uint64(run - cycles * len(formula.part))
    return vertex + formula.shift[entry] - cycles * formula.drift, formula.part[entry]


@kernel
def _locate(formula: Formula, vertices: Array, indices: Array, parts: Array) -> None:
    """Fill `indices` with the global index of each vertex, and `parts` with its owner."""
    for k in range(len(vertices)):
        indices[k], parts[k] = index_and_part(formula, vertices[k])


class Runs:
    """A partition into runs of consecutive vertices, which follow a regular pattern.

    Part p has the global indices from `offsets[p]` to `offsets[p + 1]`.
    """

    def __init__(
        self, num_vertices: int, parts: int, lead: int, cuts: Array, part: Array, holding_end: int
    ) -> None:
        """Lay the vertices out in rows of `cuts[-1]` columns, with vertex 0 in the column `lead`.

        Every row is cut into runs at the columns `cuts`, and `part[row, k]` owns a row's k-th run. If `part`
        has too few rows, they repeat, and must give all parts equally many vertices. `holding_end` says which
        end's owner holds a link: 1 for the higher end, -1 for the lower, and 0 for either.
        """
        period, runs_a_row = int(cuts[-1]), len(cuts) - 1
        span = period * len(part)  # the vertices in one cycle of the rows of `part`
        starts = (period * np.arange(len(part))[:, None] + cuts[:-1]).ravel() - lead
        bounds = np.r_[starts, span - lead].clip(0, num_vertices)  # of the runs in the first cycle
        part = part.ravel().astype(np.uint16)
        cycles, remainder = divmod(num_vertices, span) if span < num_vertices else (0, num_vertices)
        lengths = np.diff(bounds)
        sizes = np.bincount(part, cycles * lengths + np.diff(bounds.clip(0, remainder)), parts)
        self.offsets = offsets_of(sizes.astype(np.int64))
        # First order the runs of one cycle by part. Then move each part's runs to the start of its indices.
        order, shift = np.argsort(part, kind="stable"), np.empty(len(part), np.int64)
        shift[order] = offsets_of(lengths[order])[:-1] - bounds[order]
        shift += (self.offsets - offsets_of(np.bincount(part, lengths, parts).astype(np.int64)))[part]
        run_of_column = np.empty(0, np.uint16)
        if runs_a_row > 1:
            run_of_column = np.arange(runs_a_row, dtype=np.uint16).repeat(np.diff(cuts))
        # From one cycle to the next, a vertex's number rises by `span`, but its index only by a part of that.
        drift = span - span // parts
        self.formula = Formula(lead, period, runs_a_row, run_of_column, shift, part, drift)
        self.holding_end = holding_end

    def locate(self, vertices: Array) -> tuple[Array, Array]:
        """Return the global indices of any vertices, and the parts that own them."""
        indices, parts = np.empty(len(vertices), np.int64), np.empty(len(vertices), np.uint16)
        _locate(self.formula, as_int64(vertices), indices, parts)
        return indices, parts

    def parts_of(self, vertices: slice) -> Array:
        """Return the part that owns each vertex in a range."""
        parts = np.empty(vertices.stop - vertices.start, np.uint16)
        for chunk in chunks_of(len(parts)):
            parts[chunk] = self.locate(vertices.start + np.arange(chunk.start, chunk.stop))[1]
        return parts


def stripes(num_vertices: int, parts: int, higher_end_holds: bool) -> Runs:
    """Return a partition that deals short runs of vertices out in turn, for graphs without a small cut.

    Blocks would give one rank all the popular vertices, or one side of a bipartite graph. With stripes every
    rank has a fair mix, so all links can go to their end of lower degree, and those vertices need no ghosts.
    `higher_end_holds` says that the owner of a link's higher-numbered end holds it, not that of the lower.
    """
    widest = max(num_vertices // (_STRIPES_PER_PART * parts), 1)
    width = 1 << (widest.bit_length() - 1)  # rounded down to a power of two
    # The runs are dealt back and forth, starting from the last, which evens out a trend in the degrees.
    turn, seat = np.divmod((num_vertices - 1) // width - np.arange(2 * parts), parts)
    part = np.where(turn & 1, seat, parts - 1 - seat)
    return Runs(num_vertices, parts, 0, np.array([0, width]), part[:, None], 1 if higher_end_holds else -1)


def boxes(layout: Layout, first: int, num_vertices: int) -> Runs:
    """Return the partition that gives each rank its box of a layout, for a lattice that is stored as lists.

    The lattice's cells are the vertices from `first` on, in C order.
    """
    *outer, period = layout.shape
    cuts = np.union1d(layout.low[:, -1], [period])
    part = np.zeros((*outer, len(cuts) - 1), np.uint16)
    for rank, (low, high) in enumerate(zip(layout.low, layout.high, strict=True)):
        rows = box_between(low[:-1], high[:-1])
        first_run, stop_run = cuts.searchsorted([low[-1], high[-1]])
        part[(*rows, slice(first_run, stop_run))] = rank
    # The terminals outside the lattice get rows of their own.
    before, after = -(-first // period), (num_vertices - math.prod(layout.shape)) // period + 1
    part = np.pad(part.reshape(-1, len(cuts) - 1), ((before, after), (0, 0)), "edge")
    return Runs(num_vertices, layout.ranks, -first % period, cuts, part, holding_end=-1)
