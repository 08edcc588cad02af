"""Telling from a sample of the arcs whether a graph is a lattice, and which."""

import math
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, sorted_set
from mpiflow.graph.grid_weights import Offset, Shape
from mpiflow.parallel.team import Team

FEWEST_ARCS = 1 << 16  # a smaller graph is solved before its storage matters
_SAMPLE, _RUN = 1 << 14, 16  # arcs, which are read a run at a time
_MOST_OFFSETS = 128
# Of all the links that the offsets allow. Below this, lists take less memory and time than planes with gaps.
_LEAST_FILLED = 0.4
_REACH = 16  # of a link along any axis, in cells
# A graph is thin if at most WIDEST vertices lie across it, and it is so many times longer than that. In wider
# ones, load can go round the targets that it has filled.
WIDEST, _LEAST_SLENDERNESS = 128, 8
_VERTICES_A_TERMINAL_ARC = 16


def is_thin(vertices: int, width: int) -> bool:
    """Return whether a graph is so long and narrow that its flow is best moved in one pass along it."""
    return width <= WIDEST and vertices >= _LEAST_SLENDERNESS * width**2


def flow_travels_far(terminal_arcs: float, vertices: int) -> bool:
    """Return whether so few vertices have an arc at a terminal that flow must cross much of the graph."""
    return bool(_VERTICES_A_TERMINAL_ARC * terminal_arcs <= vertices)


class Lattice(NamedTuple):
    """The cells are consecutive vertices in C order. An offset stands for its opposite too."""

    first: int
    shape: Shape
    offsets: list[Offset]

    @property
    def reach(self) -> list[float]:
        """How far the mean link leads along each axis."""
        return list(np.abs(self.offsets).mean(axis=0).tolist())


def divisors(number: int) -> Array:
    small = np.arange(1, math.isqrt(number) + 1)
    small = small[number % small == 0]
    return np.union1d(small, number // small)


def sample_positions(length: int, num_arcs: int) -> Array:
    """Rows of consecutive positions among a rank's `length` arcs: its part of a sample of all."""
    runs = -(-_SAMPLE * length // max(num_arcs * _RUN, 1))
    if runs * _RUN >= length:
        return np.arange(length)[None]
    # The golden ratio keeps the runs from falling into step with the rows of a lattice.
    starts = (np.arange(runs) + np.arange(runs) * 0.618034 % 1) * (length - _RUN) // runs
    return starts.astype(np.int64)[:, None] + np.arange(_RUN)


def find_lattice(
    team: Team, sample: Array, num_vertices: int, num_arcs: int, terminals: Array
) -> Lattice | None:
    """Return the lattice that a graph seems to fill, if any. Collective.

    Only the arcs of the `sample` are known to fit the answer.
    """
    if num_arcs < FEWEST_ARCS:
        return None
    lower, upper = np.minimum(*sample.T), np.maximum(*sample.T)
    is_inner = (lower != upper) & ~np.isin(lower, terminals) & ~np.isin(upper, terminals)
    if team.any(len(sorted_set((upper - lower)[is_inner])) > _MOST_OFFSETS):
        return None
    links = np.c_[lower[is_inner], upper[is_inner]]
    links, sampled = np.concatenate(team.gather(links)), team.sum(len(sample))
    least_arcs = _LEAST_FILLED * len(sorted_set(links[:, 1] - links[:, 0])) * num_vertices
    if num_arcs * len(links) < least_arcs * sampled:
        return None
    return lattice_among(links, num_vertices, terminals)


def lattice_among(links: Array, num_vertices: int, terminals: Array, strays: float = 0) -> Lattice | None:
    """Return the lattice on which some links lie, each a row of its lower and its upper end. Not collective.

    The terminals may stand before the cells, after them, or be cells themselves. The rarest steps from one
    end to the other may lead anywhere, up to a share of `strays` of the links.
    """
    _, step_of, counts = np.unique(links[:, 1] - links[:, 0], return_inverse=True, return_counts=True)
    by_rarity = np.argsort(counts, kind="stable")
    is_common = np.empty(len(counts), np.bool_)
    is_common[by_rarity] = counts[by_rarity].cumsum() > strays * len(links)
    if not 0 < np.count_nonzero(is_common) <= _MOST_OFFSETS:
        return None
    links, step_of = links[is_common[step_of]], is_common.cumsum()[step_of[is_common[step_of]]] - 1
    terminals = np.sort(terminals)
    leading = int(np.sum(terminals == np.arange(len(terminals))))
    trailing = int(np.sum(terminals[::-1] == num_vertices - 1 - np.arange(len(terminals))))
    found = (
        _with_axes(first, cells, links - first, step_of)
        for first, cells in dict.fromkeys([(leading, num_vertices - leading - trailing), (0, num_vertices)])
    )
    return next((one for one in found if np.abs(one.offsets).max() <= _REACH), None)


def _with_axes(first: int, cells: int, links: Array, step_of: Array) -> Lattice:
    """An axis has a stride that no link wraps around: all links of a step cross it equally often."""
    example = np.zeros(step_of.max() + 1, np.int64)
    example[step_of] = np.arange(len(step_of))
    shape, columns, span, rest = [], [], cells, links
    for stride in divisors(cells)[-2::-1].tolist():
        left = np.abs(rest[example, 1] - rest[example, 0])
        if (
            stride == 1
            or span % stride == 0
            and left.max() > max(stride // 2, 1)
            and left.max() <= (_REACH + 1) * stride
        ):
            crossings = rest[:, 1] // stride - rest[:, 0] // stride
            if np.array_equal(crossings, crossings[example][step_of]):
                shape.append(span // stride)
                columns.append(crossings[example])
                span, rest = stride, rest % stride
    return Lattice(first, tuple(shape), list(map(tuple, np.column_stack(columns).tolist())))
