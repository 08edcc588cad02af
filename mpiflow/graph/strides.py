"""Recognising from a sample of the arcs whether a graph is a lattice, and finding its shape and offsets.

If the cells are numbered in C order, all links of one offset have the same *difference* between the numbers
of their two ends. A lattice therefore shows few distinct differences, and the strides of its axes follow from
them. Two other tests of a graph's shape are here too: `is_thin` and `flow_travels_far`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, sorted_set
from mpiflow.graph.grid_weights import Offset, Shape
from mpiflow.parallel.team import Team

# A graph with fewer arcs is not examined, since it is solved before its storage matters. A larger value
# spares more graphs the examination, but leaves more lattices in adjacency lists.
FEWEST_ARCS = 1 << 16
# The number of arcs that all ranks together sample. More find rarer offsets, but take longer to examine.
_SAMPLE = 1 << 14
# The sample is read in runs of this many consecutive arcs. Longer runs need fewer reads, but see fewer parts
# of the graph.
_RUN_LENGTH = 16
# A lattice has at most this many offsets. More would admit wider stencils, but each offset costs arrays over
# all cells.
_MAX_OFFSETS = 128
# A graph must have this fraction of the links that its offsets allow. Below it, adjacency lists take less
# memory and time than arrays with gaps.
_MIN_FILL = 0.4
# A link spans at most this many cells along any axis. More would admit longer links, but those need thicker
# layers of ghosts.
_MAX_REACH = 16
# A thin graph has at most this many vertices across. In a wider one, load can go round the targets that it
# has filled, so a pass from end to end is not needed.
MAX_THIN_WIDTH = 128
# Taken as a strip, a thin graph is at least this many times as long as it is wide. A larger value keeps the
# pass from end to end off stubby graphs, but denies it to some that would gain.
_MIN_SLENDERNESS = 8
# Flow counts as travelling far if there are at least this many vertices for each terminal arc. A larger value
# treats more graphs as having local flow.
_MIN_VERTICES_PER_TERMINAL_ARC = 16
_GOLDEN_RATIO_FRACTION = 0.618034  # its multiples, modulo 1, spread evenly and have no short period


def is_thin(vertices: int, width: int) -> bool:
    """Return whether a graph is so long and narrow that its flow is best moved in one pass along it."""
    return width <= MAX_THIN_WIDTH and vertices >= _MIN_SLENDERNESS * width**2


def flow_travels_far(terminal_arcs: float, vertices: int) -> bool:
    """Return whether so few vertices have an arc at a terminal that flow must cross much of the graph."""
    return bool(_MIN_VERTICES_PER_TERMINAL_ARC * terminal_arcs <= vertices)


class Lattice(NamedTuple):
    """A grid of cells that are consecutive vertices in C order, and the offsets at which they are linked."""

    first: int  # the vertex number of the first cell
    shape: Shape
    offsets: list[Offset]  # each stands for its opposite too

    @property
    def reach(self) -> list[float]:
        """The mean length of the offsets along each axis, in cells."""
        return list(np.abs(self.offsets).mean(axis=0).tolist())


def lattice_of_grid(shape: Shape, offsets: Sequence[Offset]) -> Lattice:
    """Return the lattice of a grid. It has the offsets that fit the shape, and one of each opposite pair."""
    fitting = [offset for offset in offsets if np.all(np.abs(offset) < shape)]
    kept = []
    for offset in fitting:
        opposite = tuple(-along for along in offset)
        if offset > opposite or opposite not in fitting:
            kept.append(offset)
    return Lattice(0, shape, kept)


def _divisors(number: int) -> Array:
    """Return all divisors of a number in ascending order, including 1 and the number itself."""
    small = np.arange(1, math.isqrt(number) + 1)
    small = small[number % small == 0]
    return np.union1d(small, number // small)


def sample_positions(length: int, num_arcs: int) -> Array:
    """Return the positions to sample among a rank's `length` arcs, as rows of consecutive positions.

    Each rank samples in proportion to its part of all `num_arcs` arcs.
    """
    num_runs = -(-_SAMPLE * length // max(num_arcs * _RUN_LENGTH, 1))  # rounded up
    if num_runs * _RUN_LENGTH >= length:
        return np.arange(length)[None]
    # The jitter keeps the runs from falling into step with the rows of a lattice.
    jitter = np.arange(num_runs) * _GOLDEN_RATIO_FRACTION % 1
    starts = (np.arange(num_runs) + jitter) * (length - _RUN_LENGTH) // num_runs
    return starts.astype(np.int64)[:, None] + np.arange(_RUN_LENGTH)


def find_lattice(
    team: Team, sample: Array, num_vertices: int, num_arcs: int, terminals: Array
) -> Lattice | None:
    """Return the lattice that a graph seems to fill, or None. Collective.

    `sample` has a row (tail, head) for each arc that this rank sampled. Only the sampled arcs are known to
    fit the answer.
    """
    if num_arcs < FEWEST_ARCS:
        return None
    lower, upper = np.minimum(*sample.T), np.maximum(*sample.T)
    is_inner = (lower != upper) & ~np.isin(lower, terminals) & ~np.isin(upper, terminals)
    if team.any(len(sorted_set((upper - lower)[is_inner])) > _MAX_OFFSETS):
        return None
    links = np.concatenate(team.gather(np.c_[lower[is_inner], upper[is_inner]]))
    num_sampled = team.sum(len(sample))
    num_offsets = len(sorted_set(links[:, 1] - links[:, 0]))
    min_inner_arcs = _MIN_FILL * num_offsets * num_vertices
    # The graph has about num_arcs * len(links) / num_sampled arcs between inner vertices.
    if num_arcs * len(links) < min_inner_arcs * num_sampled:
        return None
    return lattice_among(links, num_vertices, terminals)


def lattice_among(links: Array, num_vertices: int, terminals: Array, strays: float = 0) -> Lattice | None:
    """Return a lattice on which the `links` lie, or None. Each link is a row of its lower and its upper end.

    The terminals may be numbered before the cells or after them, or be cells themselves. The links with the
    rarest differences between their ends need not fit, up to the fraction `strays` of all links.
    """
    # Links with the same difference between their ends would have the same offset.
    _, offset_index, counts = np.unique(links[:, 1] - links[:, 0], return_inverse=True, return_counts=True)
    by_rarity = np.argsort(counts, kind="stable")
    is_common = np.empty(len(counts), np.bool_)
    is_common[by_rarity] = counts[by_rarity].cumsum() > strays * len(links)
    if not 0 < np.count_nonzero(is_common) <= _MAX_OFFSETS:
        return None
    is_kept = is_common[offset_index]
    index_among_common = is_common.cumsum() - 1
    links, offset_index = links[is_kept], index_among_common[offset_index[is_kept]]

    terminals = np.sort(terminals)
    leading = int(np.sum(terminals == np.arange(len(terminals))))
    trailing = int(np.sum(terminals[::-1] == num_vertices - 1 - np.arange(len(terminals))))
    # First try without the terminals at either end of the numbering, and then with all vertices as cells.
    cell_ranges = [(leading, num_vertices - leading - trailing)]
    if leading or trailing:
        cell_ranges.append((0, num_vertices))
    for first, cells in cell_ranges:
        lattice = _fit_axes(first, cells, links - first, offset_index)
        if np.abs(lattice.offsets).max() <= _MAX_REACH:
            return lattice
    return None


def _fit_axes(first: int, cells: int, links: Array, offset_index: Array) -> Lattice:
    """Return a lattice of `cells` cells on which all `links` lie, by finding the strides of its axes.

    The ends of the links are counted from the vertex `first`. Links with the same `offset_index` must get the
    same offset. A divisor of `cells` is therefore a stride only if no link wraps around it, which means that
    all links of an offset cross equally many of its multiples. The last stride, 1, always fits.
    """
    example = np.zeros(offset_index.max() + 1, np.int64)  # one link of each offset
    example[offset_index] = np.arange(len(offset_index))
    shape, offsets_by_axis = [], []
    # `ends` are the links' ends modulo `outer_stride`, the stride of the last axis that was found.
    outer_stride, ends = cells, links
    for stride in _divisors(cells)[-2::-1].tolist():  # from the largest proper divisor down
        longest = np.abs(ends[example, 1] - ends[example, 0]).max()
        # Some link must lead along the axis, and none may lead too far.
        suits_links = max(stride // 2, 1) < longest <= (_MAX_REACH + 1) * stride
        if stride == 1 or (outer_stride % stride == 0 and suits_links):
            crossings = ends[:, 1] // stride - ends[:, 0] // stride
            if np.array_equal(crossings, crossings[example][offset_index]):
                shape.append(outer_stride // stride)
                offsets_by_axis.append(crossings[example])
                outer_stride, ends = stride, ends % stride
    return Lattice(first, tuple(shape), list(map(tuple, np.column_stack(offsets_by_axis).tolist())))
