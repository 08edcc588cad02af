"""Ownership by a formula, so that any rank knows any vertex's place. Nothing here is collective."""

from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int, as_int64, offsets_of
from mpiflow.compiled.kernel import inlined, kernel

_STRIPES_A_PART = 256


class Formula(NamedTuple):
    """Vertex v, moved on by `lead`, falls into a row of `period` columns, and there into a run."""

    lead: int
    period: int
    runs_a_row: int
    run_of_column: Array  # empty if a row is one run
    shift: Array  # of each run: a vertex's place less its number
    part: Array  # of each run


@inlined
def run_of(formula: Formula, vertex: Int) -> Int:
    # The half keeps the product away from whole numbers, so it rounds down rightly below 2^51.
    row = np.int64((vertex + formula.lead + 0.5) * (1.0 / formula.period))
    if len(formula.run_of_column):
        column = np.uint64(vertex + formula.lead - row * formula.period)
        return np.uint64(row * formula.runs_a_row + formula.run_of_column[column])
    return np.uint64(row)


@kernel
def _locate(formula: Formula, vertices: Array, places: Array, parts: Array) -> None:
    for k in range(len(vertices)):
        run = run_of(formula, vertices[k])
        places[k], parts[k] = vertices[k] + formula.shift[run], formula.part[run]


class Runs:
    """Rows of consecutive vertices, cut into runs at the columns `cuts`, and the `part` that owns each run.

    The higher end of a link hosts it if `lean` is 1, the lower if -1, and either if 0.
    """

    def __init__(self, num_vertices: int, parts: int, lead: int, cuts: Array, part: Array, lean: int) -> None:
        period, runs_a_row = int(cuts[-1]), len(cuts) - 1
        starts = (period * np.arange(len(part))[:, None] + cuts[:-1]).ravel() - lead
        bounds = np.r_[starts, num_vertices].clip(0, num_vertices)
        part, lengths = part.ravel().astype(np.uint16), np.diff(bounds)
        order = np.argsort(part, kind="stable")
        shift = np.empty(len(part), np.int64)
        shift[order] = offsets_of(lengths[order])[:-1] - bounds[order]
        columns = np.arange(runs_a_row, dtype=np.uint16).repeat(np.diff(cuts) * (runs_a_row > 1))
        self.formula, self.lean = Formula(lead, period, runs_a_row, columns, shift, part), lean
        self.offsets = offsets_of(np.bincount(part, lengths, parts).astype(np.int64))
        self._bounds = bounds

    def locate(self, vertices: Array) -> tuple[Array, Array]:
        """The places and the parts of any vertices."""
        places, parts = np.empty(len(vertices), np.int64), np.empty(len(vertices), np.uint16)
        _locate(self.formula, as_int64(vertices), places, parts)
        return places, parts

    def parts_of(self, vertices: slice) -> Array:
        return self.formula.part.repeat(np.diff(self._bounds.clip(vertices.start, vertices.stop)))


def stripes(num_vertices: int, parts: int, later_hosts: bool) -> Runs:
    """Short runs dealt out in turn, for graphs that no partition cuts thinly.

    Blocks would give one rank all the popular vertices, or one side of a bipartite graph. With stripes every
    rank has a fair mix, so all links can go to their quieter end, and the quiet vertices need no ghosts.
    """
    width = 1 << max(num_vertices // (_STRIPES_A_PART * parts), 1).bit_length() - 1
    # Back and forth, which evens out a trend in the degrees.
    turn, seat = np.divmod(np.arange((num_vertices - 1) // width + 1)[::-1], parts)
    part = np.where(turn & 1, seat, parts - 1 - seat)
    return Runs(num_vertices, parts, 0, np.array([0, width]), part[:, None], 1 if later_hosts else -1)
