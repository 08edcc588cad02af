"""What a sample of the arcs says about a graph, for choosing the active ranks and the partitioner.

The survey finds the *hubs*, whose arcs would overload one rank. It cuts the vertices into *blocks* of
consecutive ones with equal work, and measures how many links those cut. It also tells whether the graph lies
on a lattice, and whether it is so random that no partition has a small cut. For that last question it runs
short breadth-first searches, in which a *shell* is the set of vertices at one distance from the start.
"""

import functools
import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, sorted_set
from mpiflow.compiled.kernel import kernel
from mpiflow.compiled.numbering import mixed
from mpiflow.errors import InputError
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.strides import Lattice, flow_travels_far, lattice_among
from mpiflow.parallel.route import block_of, sorted_over_ranks, splitters_of
from mpiflow.parallel.team import chunks_of
from mpiflow.partition.runs import Runs, stripes

MAX_PARTS = 2**16  # ranks are stored in 16 bits
# The fraction of the links that may lead anywhere in a graph that is cut like a lattice. A larger one spares
# more graphs a partitioner, but their boxes cut more links.
_STRAYS = 0.02
# The arcs that are sampled for each part, and the bounds on their total. A larger sample balances the blocks
# better, but takes longer to sort. Every rank gets a copy of about `_MIN_SAMPLE` of the arcs.
_SAMPLE_PER_PART = 1 << 9
_MIN_SAMPLE = 1 << 14
_MAX_SAMPLE = 1 << 21
# A hub has more than one in this many of a part's arcs. A larger value balances the ranks better, but makes
# more hubs, which have ghosts on many ranks.
_HUBS_PER_PART = 16
# A hub also occurs more often than this in the sample, so that chance cannot explain it. A larger value is
# surer, but misses smaller hubs.
_MIN_HUB_COUNT = 64

# The bounds on the length of the filter that lets a search skip most arcs. A longer filter lets fewer wrong
# arcs through, but fits the cache less well.
_MIN_FILTER = 1 << 14
_MAX_FILTER = 1 << 18
# About this many vertices start the search that measures growth. More average out chance, but make the shells
# larger.
_SEEDS = 4
# One step of a search follows at most this many arcs, and 32 more for each vertex that it starts from. The
# search that measures growth also goes on from at most this many vertices of a shell. A larger value measures
# large shells more truly, but every rank gathers them.
_MIN_FOLLOWED = 1 << 14
# The most steps of a search from the terminals. More find terminals that lie further apart, but each step is
# a pass over the arcs.
_MAX_DEPTH = 12
# The growth of a shell of more vertices than this is not put down to chance. A larger value is surer, but
# takes more steps to reach.
_LARGE_SHELL = 1 << 8

# How many times larger than the one before it a shell must be, to show exponential growth. Larger values
# mistake fewer meshes for random graphs, but send more random graphs to a partitioner that cannot help them.
_SURE_GROWTH = 8  # for the second or the third shell; the terminals then need no check
_THIRD_SHELL_GROWTH = 2.8
_LARGE_SHELL_GROWTH = 3
_TWO_STEP_GROWTH = 3.5  # from the fourth shell to the sixth


class _Sample(NamedTuple):
    """What the sampled arcs show. `Survey` has a property for each field, which explains it."""

    hubs: Array
    links: Array
    block_offsets: Array
    block_cut: float


def check_parts(parts: int) -> None:
    """Raise an InputError if there are more parts or ranks than `MAX_PARTS`."""
    if parts > MAX_PARTS:
        raise InputError(f"{parts} parts or ranks are past the limit of {MAX_PARTS}")


class Survey:
    """A sample of a graph's arcs, and what it says about cutting the graph into `parts` parts.

    The sample depends only on the graph and on `parts`, not on which ranks hold the arcs, and all ranks get
    the same answers. These are worked out when first asked for, so treat every property as collective.
    """

    def __init__(self, graph: GraphRecord, parts: int, num_arcs: int | None = None) -> None:
        """Sample one arc at random from each of many equal ranges of the arcs. Collective.

        If the graph has only some of a problem's arcs, `num_arcs` says how many there are in all.
        """
        check_parts(parts)
        self.graph, self.parts, self.num_arcs = graph, parts, num_arcs or graph.num_arcs
        self.terminals = np.r_[graph.sources, graph.sinks]
        size = min(graph.num_arcs, max(_SAMPLE_PER_PART * parts, _MIN_SAMPLE), _MAX_SAMPLE)
        stride = graph.num_arcs / max(size, 1)
        self._stride = self.num_arcs / max(size, 1)  # the arcs that each sampled one stands for
        first = int(graph.first_arc / (stride or 1))
        stop = int((graph.first_arc + len(graph.tail)) / (stride or 1))
        numbers = np.arange(max(first - 1, 0), min(stop + 2, size))  # of the samples in or near this slice
        arcs = (numbers * stride).astype(np.int64)
        arcs += (mixed(arcs) % np.uint64(max(stride, 1))).astype(np.int64) - graph.first_arc
        is_own = (arcs >= 0) & (arcs < len(graph.tail))
        self._own_ends = as_int64(np.c_[graph.tail[arcs[is_own]], graph.head[arcs[is_own]]])
        self._thinning = max(size // _MIN_SAMPLE, 1)  # one sampled arc in this many is sent to all ranks
        self._is_shown = numbers[is_own] % self._thinning == 0
        self._terminal_arcs = graph.team.sum(np.isin(self._own_ends, self.terminals).sum()) * self._stride

    @functools.cached_property
    def _sample(self) -> _Sample:
        """The hubs, the links and the blocks that the sampled arcs show.

        Finding them takes several collectives, so it waits until a partition is in question.
        """
        graph, team, parts, ends = self.graph, self.graph.team, self.parts, self._own_ends
        is_terminal = np.isin(ends, self.terminals)
        vertices, counts = np.unique(sorted_over_ranks(team, ends[~is_terminal]), return_counts=True)
        hub_count = max(_MIN_HUB_COUNT, team.sum(len(ends)) // (_HUBS_PER_PART * parts))
        hubs = np.concatenate(team.gather(vertices[counts > hub_count]))
        is_ordinary = ~is_terminal & ~np.isin(ends, hubs)
        is_link = is_ordinary.all(axis=1)
        links = ends[is_link]
        # The blocks are quantiles of a list in which each vertex occurs in proportion to its work. An arc
        # weighs 2, split between its ordinary ends. A vertex weighs 2 as well, through evenly spaced entries.
        spacing = max(self._stride / 2, graph.num_vertices / _MAX_SAMPLE) or 1
        share = team.share(math.ceil(graph.num_vertices / spacing))
        spaced = (np.arange(share.start, share.stop) * spacing).astype(np.int64)
        only_ordinary_ends = ends[is_ordinary & ~is_ordinary[:, ::-1]]
        weighted = np.r_[links.ravel(), only_ordinary_ends.repeat(2), spaced]
        offsets = np.r_[0, splitters_of(team, weighted, parts), graph.num_vertices]
        blocks = offsets.searchsorted(links, "right")
        cut, count = team.reduce([np.count_nonzero(blocks[:, 0] != blocks[:, 1]), len(links)]).tolist()
        shown = np.concatenate(team.gather(ends[is_link & self._is_shown]))
        return _Sample(hubs, shown, offsets, cut / max(count, 1))

    @property
    def hubs(self) -> Array:
        """The vertices, other than terminals, whose arcs are too many to leave to one rank."""
        return self._sample.hubs

    @property
    def links(self) -> Array:
        """Sampled arcs as rows of two ends, neither of which is a terminal or a hub.

        All ranks have the same rows, and their number does not grow with that of the partition's parts.
        """
        return self._sample.links

    @property
    def block_offsets(self) -> Array:
        """The boundaries that cut the vertices into `parts` consecutive blocks of about equal work."""
        return self._sample.block_offsets

    @property
    def block_cut(self) -> float:
        """The fraction of the sampled links that join two of the blocks between `block_offsets`."""
        return self._sample.block_cut

    def stripes(self) -> Runs:
        """Return a partition into stripes, in which links are held at their end of lower degree. Collective.

        That is either the lower-numbered end of all links or the higher-numbered one, whichever repeats less
        in the sample.
        """
        earlier, later = (len(sorted_set(ends)) for ends in np.sort(self.links).T)
        return stripes(self.graph.num_vertices, self.parts, higher_end_holds=later > earlier)

    @functools.cached_property
    def lattice(self) -> Lattice | None:
        """The lattice of two or more axes on which nearly all links lie, if there is one."""
        links = np.sort(self.links)
        found = lattice_among(
            links[links[:, 0] < links[:, 1]], self.graph.num_vertices, self.terminals, _STRAYS
        )
        return found if found and len(found.shape) > 1 else None

    @property
    def has_few_terminal_arcs(self) -> bool:
        """Whether so few arcs touch a terminal that flow must cross much of the graph."""
        amounts = sum(len(limited.vertex) for limited in self.graph.amounts)
        return flow_travels_far(self._terminal_arcs + amounts, self.graph.num_vertices)

    def terminals_lie_at_the_ends(self) -> bool:
        """Return whether flow must run from one end of the vertex numbers to the other. Collective."""
        return self.has_few_terminal_arcs and lie_at_the_ends(terminal_arcs_by_eighth(self.graph))

    @functools.cached_property
    def is_expander(self) -> bool:
        """Whether neighbourhoods grow exponentially, as in random graphs, which no partition cuts thinly.

        In a 3D grid the third shell around a vertex is about twice the second, and the sixth twice the
        fourth. A long graph of random layers grows faster than that, but keeps its terminals apart.
        """
        # Some of the arcs cannot show how neighbourhoods grow. Few large graphs that are not random come
        # without any order, and only graphs without one are asked this.
        if self.num_arcs > self.graph.num_arcs or self._is_skewed():
            return True
        seeds = sorted_set(self.links[:: max(len(self.links) // _SEEDS, 1), 0])
        sizes = [len(seeds)]  # of the shell at each distance
        for distance, shell in enumerate(islice(self._shells(seeds, _MIN_FOLLOWED), 6), start=1):
            growth = len(shell) / max(sizes[-1], 1)
            if distance in (2, 3) and growth > _SURE_GROWTH:
                return True
            grows_early = distance == 3 and growth > _THIRD_SHELL_GROWTH
            grows_when_large = sizes[-1] > _LARGE_SHELL and growth > _LARGE_SHELL_GROWTH
            if grows_early or grows_when_large:
                return self._terminals_are_close()
            sizes.append(len(shell))
        return sizes[6] > _TWO_STEP_GROWTH * sizes[4] and self._terminals_are_close()

    def _is_skewed(self) -> bool:
        """Return whether the degrees are very uneven, as under a power law. Collective.

        They are if the end of a typical link has over 64 arcs, and over four times the arcs per vertex. The
        sample shows that by the vertices that repeat in it, which saves passes over all arcs.
        """
        repeats = self.links.size - len(sorted_set(self.links.ravel()))
        degree_of_an_end = 2 * repeats / max(self.links.size, 1) * self._stride * self._thinning
        if repeats <= 100:  # too few to estimate a degree from
            return False
        return degree_of_an_end > max(64, 4 * self.graph.num_arcs / self.graph.num_vertices)

    def _terminals_are_close(self) -> bool:
        """Return whether the sources and the sinks lie as close together as in a random graph. Collective.

        In a random graph of n vertices, any two balls of a few times √n vertices overlap. So this grows such
        a ball around the sources, and another around the sinks. The terminals also count as close if they
        have many arcs, or if a search runs out of vertices.
        """
        if self._terminal_arcs > self.graph.num_vertices / 4:
            return True
        enough = int(4 * self.graph.num_vertices**0.5)
        balls: list[Array] = []
        for terminals in (self.graph.sources, self.graph.sinks):
            ball = np.empty(0, np.int64)
            shells = self._shells(sorted_set(terminals), enough // 4)
            for depth, shell in enumerate(islice(shells, _MAX_DEPTH)):
                ball = np.r_[ball, shell]
                if not len(shell):
                    return True
                if balls and _is_among(shell, balls[0]).any():  # the sinks' ball has met the sources'
                    return True
                if depth and len(ball) > enough:
                    break
            balls.append(ball)
        return False

    def _shells(self, shell: Array, widest: int) -> Iterator[Array]:
        """Yield, without end, the vertices at distance 1, 2, 3, ... from the sorted `shell`. Collective.

        Each step starts from at most `widest` vertices of the last shell. Terminals and hubs are left out.
        """
        seen = np.r_[self.terminals, self.hubs, shell]
        while True:
            shell = self._neighbours(shell[:widest])
            shell = shell[~_is_among(shell, seen)]
            seen = np.r_[seen, shell]
            yield shell

    def _neighbours(self, vertices: Array) -> Array:
        """Return the distinct neighbours of some sorted vertices, in order, on every rank. Collective.

        Only a bounded number of arcs is followed, the first in input order. That is enough to tell growth,
        however many arcs a hub has.
        """
        graph, team = self.graph, self.graph.team
        filter_length = min(max(128 << len(vertices).bit_length(), _MIN_FILTER), _MAX_FILTER)
        maybe = np.zeros(filter_length, np.bool_)
        maybe[vertices % len(maybe)] = True
        fenced = np.r_[-1, vertices, 2**62]
        found, count = np.empty(_MIN_FOLLOWED + 32 * len(vertices), np.int64), 0
        for chunk in chunks_of(len(graph.tail)):
            if count < len(found):
                tail, head = as_int64(graph.tail[chunk]), as_int64(graph.head[chunk])
                count += _list_far_ends(tail, head, maybe, fenced, found[count:])
        room = max(len(found) - team.start_of(count), 0)  # what the lower ranks leave of the bound
        return sorted_set(np.concatenate(team.gather(found[: min(count, room)])))


def terminal_arcs_by_eighth(graph: GraphRecord) -> Array:
    """Count the arcs between the terminals and each eighth of the vertex numbers. Collective.

    The result has a row of eight counts for the sources, and one for the sinks.
    """
    eighths = np.zeros((2, 8), np.int64)
    for kind, ends, _ in graph.terminal_arcs():
        eighths[kind] += np.bincount(as_int64(ends) * 8 // graph.num_vertices, minlength=8)
    return graph.team.reduce(eighths)


def lie_at_the_ends(eighths: Array) -> bool:
    """Return whether one kind of terminal has arcs only in the first eighth, and the other only in the last.

    `eighths` has the counts of arcs that `terminal_arcs_by_eighth` returns.
    """
    return sorted(np.flatnonzero(counts).tolist() for counts in eighths) == [[0], [7]]


def _is_among(vertices: Array, others: Array) -> Array:
    """Return for each vertex whether it occurs in `others`.

    `np.isin` does the same, but is several times slower on a few thousand scattered ids.
    """
    others = np.r_[np.sort(others), -1]
    return others[others[:-1].searchsorted(vertices)] == vertices


@kernel
def _list_far_ends(tail: Array, head: Array, maybe: Array, fenced: Array, found: Array) -> int:
    """List in `found` the other end of each arc that touches a set of vertices. Return how many there are.

    `fenced` has the sorted set between two sentinels. `maybe` is a filter that rules most arcs out quickly:
    its length is a power of two, and it is true at each vertex of the set modulo that length. The listing
    stops when `found` is full.
    """
    count, mask = 0, np.uint64(len(maybe) - 1)
    for k in range(len(tail)):
        if maybe[np.uint64(tail[k]) & mask] | maybe[np.uint64(head[k]) & mask]:
            if count == len(found):
                break
            for near, far in ((tail[k], head[k]), (head[k], tail[k])):
                if count < len(found) and fenced[block_of(fenced, near)] == near:
                    found[count] = far
                    count += 1
    return count
