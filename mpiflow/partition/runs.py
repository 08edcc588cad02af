"""Ownership by a formula, so that any rank knows any vertex's place. Nothing here is collective."""

import math
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int, as_int64, offsets_of
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.parallel.team import chunks_of
from mpiflow.parallel.tiling import box_between
from mpiflow.partition.layout import Layout

_STRIPES_A_PART = 256


class Formula(NamedTuple):
    """Vertex v, moved on by `lead`, falls into a row of `period` columns, and there into a run.

    The tables may cover only one cycle of runs, after which they repeat with the shifts lowered by `drift`.
    """

    lead: int
    period: int
    runs_a_row: int
    run_of_column: Array  # empty if a row is one run
    shift: Array  # of each run: a vertex's place less its number
    part: Array  # of each run
    drift: int


@inlined
def _quotient(number: Int, divisor: Int) -> Int:
    # The half keeps the product away from whole numbers, so it rounds down rightly below 2^51.
    return np.int64((number + 0.5) * (1.0 / divisor))


@inlined
def place_and_part(formula: Formula, vertex: Int) -> tuple[Int, Int]:
    run = row = _quotient(vertex + formula.lead, formula.period)
    if len(formula.run_of_column):
        column = np.uint64(vertex + formula.lead - row * formula.period)
        run = row * formula.runs_a_row + formula.run_of_column[column]
    cycles = _quotient(run, len(formula.part))
    entry = np.uint64(run - cycles * len(formula.part))
    return vertex + formula.shift[entry] - cycles * formula.drift, formula.part[entry]


@kernel
def _locate(formula: Formula, vertices: Array, places: Array, parts: Array) -> None:
    for k in range(len(vertices)):
        places[k], parts[k] = place_and_part(formula, vertices[k])


class Runs:
    """Rows of consecutive vertices, cut into runs at the columns `cuts`, and the `part` that owns each run.

    If `part` has too few rows, they repeat, and must give all parts equally many vertices. The higher end of
    a link hosts it if `lean` is 1, the lower if -1, and either if 0.
    """

    def __init__(self, num_vertices: int, parts: int, lead: int, cuts: Array, part: Array, lean: int) -> None:
        period, runs_a_row, span = int(cuts[-1]), len(cuts) - 1, int(cuts[-1]) * len(part)
        starts = (period * np.arange(len(part))[:, None] + cuts[:-1]).ravel() - lead
        bounds, part = np.r_[starts, span - lead].clip(0, num_vertices), part.ravel().astype(np.uint16)
        cycles, rest = divmod(num_vertices, span) if span < num_vertices else (0, num_vertices)
        lengths = np.diff(bounds)
        sizes = np.bincount(part, cycles * lengths + np.diff(bounds.clip(0, rest)), parts)
        self.offsets = offsets_of(sizes.astype(np.int64))
        order, shift = np.argsort(part, kind="stable"), np.empty(len(part), np.int64)
        shift[order] = offsets_of(lengths[order])[:-1] - bounds[order]
        shift += (self.offsets - offsets_of(np.bincount(part, lengths, parts).astype(np.int64)))[part]
        columns = np.arange(runs_a_row, dtype=np.uint16).repeat(np.diff(cuts) * (runs_a_row > 1))
        self.formula = Formula(lead, period, runs_a_row, columns, shift, part, span - span // parts)
        self.lean = lean

    def locate(self, vertices: Array) -> tuple[Array, Array]:
        """The places and the parts of any vertices."""
        places, parts = np.empty(len(vertices), np.int64), np.empty(len(vertices), np.uint16)
        _locate(self.formula, as_int64(vertices), places, parts)
        return places, parts

    def parts_of(self, vertices: slice) -> Array:
        parts = np.empty(vertices.stop - vertices.start, np.uint16)
        for chunk in chunks_of(len(parts)):
            parts[chunk] = self.locate(vertices.start + np.arange(chunk.start, chunk.stop))[1]
        return parts


def stripes(num_vertices: int, parts: int, later_hosts: bool) -> Runs:
    """Short runs dealt out in turn, for graphs that no partition cuts thinly.

    Blocks would give one rank all the popular vertices, or one side of a bipartite graph. With stripes every
    rank has a fair mix, so all links can go to their quieter end, and the quiet vertices need no ghosts.
    """
    width = 1 << max(num_vertices // (_STRIPES_A_PART * parts), 1).bit_length() - 1
    # Back and forth from the last run, which evens out a trend in the degrees.
    turn, seat = np.divmod((num_vertices - 1) // width - np.arange(2 * parts), parts)
    part = np.where(turn & 1, seat, parts - 1 - seat)
    return Runs(num_vertices, parts, 0, np.array([0, width]), part[:, None], 1 if later_hosts else -1)


def boxes(layout: Layout, first: int, num_vertices: int) -> Runs:
    """Return the runs of a layout, for listed arcs on a lattice whose cells start at the vertex `first`."""
    *outer, period = layout.shape
    cuts = np.union1d(layout.low[:, -1], [period])
    part = np.zeros((*outer, len(cuts) - 1), np.uint16)
    for rank, (low, high) in enumerate(zip(layout.low, layout.high, strict=True)):
        part[(*box_between(low[:-1], high[:-1]), slice(*cuts.searchsorted([low[-1], high[-1]])))] = rank
    # The terminals outside the lattice get rows of their own.
    before, after = -(-first // period), (num_vertices - math.prod(layout.shape)) // period + 1
    part = np.pad(part.reshape(-1, len(cuts) - 1), ((before, after), (0, 0)), "edge")
    return Runs(num_vertices, layout.ranks, -first % period, cuts, part, -1)
