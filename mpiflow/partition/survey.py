"""What a sample of the arcs says about a graph: its hubs, balanced blocks, and how much those cut."""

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
_STRAYS = 0.02  # the share of the links that may lead anywhere in a graph that is cut like a lattice
_SAMPLE_A_PART, _MIN_SAMPLE, _MAX_SAMPLE = 1 << 9, 1 << 14, 1 << 21
# A hub has over a sixteenth of a part's arcs, and enough of the sample that chance cannot explain it.
_HUBS_A_PART, _LEAST_HUB = 16, 64
_MIN_FILTER, _MAX_FILTER = 1 << 14, 1 << 18
_BALLS, _MAX_SHELL, _MAX_DEPTH, _MIN_FOLLOWED = 4, 1 << 8, 12, 1 << 14


class _Sample(NamedTuple):
    hubs: Array
    links: Array  # rows of two ends, neither of them a terminal or a hub; as many for any ranks
    block_offsets: Array  # of consecutive vertices with equally many arcs
    block_cut: float  # the share of the links that those cut


def check_parts(parts: int) -> None:
    if parts > MAX_PARTS:
        raise InputError(f"{parts} parts or ranks are past the limit of {MAX_PARTS}")


class Survey:
    """All collective. The sample depends on the graph alone, so all ranks and rank counts agree on it."""

    def __init__(self, graph: GraphRecord, parts: int) -> None:
        check_parts(parts)
        self.graph, self.parts = graph, parts
        self.terminals = np.r_[graph.sources, graph.sinks]
        size = min(graph.num_arcs, max(_SAMPLE_A_PART * parts, _MIN_SAMPLE), _MAX_SAMPLE)
        self._stride = stride = graph.num_arcs / max(size, 1)
        first, stop = (
            int(arc / (stride or 1)) for arc in (graph.first_arc, graph.first_arc + len(graph.tail))
        )
        numbers = np.arange(max(first - 1, 0), min(stop + 2, size))  # of the samples in or near this slice
        arcs = (numbers * stride).astype(np.int64)
        arcs += (mixed(arcs) % np.uint64(max(stride, 1))).astype(np.int64) - graph.first_arc
        is_own = (arcs >= 0) & (arcs < len(graph.tail))
        self._own_ends = as_int64(np.c_[graph.tail[arcs[is_own]], graph.head[arcs[is_own]]])
        self._thinning = max(size // _MIN_SAMPLE, 1)  # all ranks see one in so many of the sampled arcs
        self._is_shown = numbers[is_own] % self._thinning == 0
        self._terminal_arcs = graph.team.sum(np.isin(self._own_ends, self.terminals).sum()) * stride

    @functools.cached_property
    def _sample(self) -> _Sample:
        """This takes several collectives, so it waits until a partition is in question."""
        graph, team, parts, ends = self.graph, self.graph.team, self.parts, self._own_ends
        is_terminal = np.isin(ends, self.terminals)
        vertices, counts = np.unique(sorted_over_ranks(team, ends[~is_terminal]), return_counts=True)
        least = max(_LEAST_HUB, team.sum(len(ends)) // (_HUBS_A_PART * parts))
        hubs = np.concatenate(team.gather(vertices[counts > least]))
        hosting = ~is_terminal & ~np.isin(ends, hubs)
        links = ends[is_link := hosting.all(axis=1)]
        # An arc weighs 2, split between the ends that may host it, and so does a vertex.
        spacing = max(self._stride / 2, graph.num_vertices / _MAX_SAMPLE) or 1
        share = team.share(math.ceil(graph.num_vertices / spacing))
        spaced = (np.arange(share.start, share.stop) * spacing).astype(np.int64)
        loaded = np.r_[links.ravel(), ends[hosting & ~hosting[:, ::-1]].repeat(2), spaced]
        offsets = np.r_[0, splitters_of(team, loaded, parts), graph.num_vertices]
        blocks = offsets.searchsorted(links, "right")
        cut, count = team.reduce([np.count_nonzero(blocks[:, 0] != blocks[:, 1]), len(links)]).tolist()
        shown = np.concatenate(team.gather(ends[is_link & self._is_shown]))
        return _Sample(hubs, shown, offsets, cut / max(count, 1))

    @property
    def hubs(self) -> Array:
        return self._sample.hubs

    @property
    def links(self) -> Array:
        return self._sample.links

    @property
    def block_offsets(self) -> Array:
        return self._sample.block_offsets

    @property
    def block_cut(self) -> float:
        return self._sample.block_cut

    def stripes(self) -> Runs:
        """The end of the links that repeats less in the sample is the quieter one."""
        earlier, later = (len(sorted_set(ends)) for ends in np.sort(self.links).T)
        return stripes(self.graph.num_vertices, self.parts, later_hosts=later > earlier)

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
        amounts = sum(len(limited.vertex) for limited in self.graph.amounts)
        return flow_travels_far(self._terminal_arcs + amounts, self.graph.num_vertices)

    def terminals_lie_at_the_ends(self) -> bool:
        return self.has_few_terminal_arcs and lie_at_the_ends(terminal_arcs_by_eighth(self.graph))

    @functools.cached_property
    def is_expander(self) -> bool:
        """Whether neighbourhoods grow exponentially, as in random graphs, which no partition cuts thinly.

        In a 3D grid the third shell around a vertex is about twice the second, and the sixth twice the
        fourth. A long graph of random layers grows faster than that, but keeps its terminals apart.
        """
        if self._is_skewed():
            return True
        seeds = sorted_set(self.links[:: max(len(self.links) // _BALLS, 1), 0])
        sizes = [len(seeds)]
        for shell in islice(self._shells(seeds, _MIN_FOLLOWED), 6):
            growth = len(shell) / max(sizes[-1], 1)
            if len(sizes) in (2, 3) and growth > 8:
                return True
            if sizes[-1] > _MAX_SHELL and growth > 3 or len(sizes) == 3 and growth > 2.8:
                return self._terminals_are_close()
            sizes.append(len(shell))
        return sizes[6] > 3.5 * sizes[4] and self._terminals_are_close()

    def _is_skewed(self) -> bool:
        """Whether a link's end has many links, and several times the mean, as under a power law. The sample
        shows that by its repeats, which saves the passes over all arcs."""
        repeats = self.links.size - len(sorted_set(self.links.ravel()))
        degree_of_an_end = 2 * repeats / max(self.links.size, 1) * self._stride * self._thinning
        return repeats > 100 and degree_of_an_end > max(64, 4 * self.graph.num_arcs / self.graph.num_vertices)

    def _terminals_are_close(self) -> bool:
        """In a random graph, any two balls of a few times the root of its vertices overlap."""
        if self._terminal_arcs > self.graph.num_vertices / 4:
            return True
        enough = int(4 * self.graph.num_vertices**0.5)
        balls: list[Array] = []
        for terminals in (self.graph.sources, self.graph.sinks):
            ball = np.empty(0, np.int64)
            for depth, shell in enumerate(
                islice(self._shells(sorted_set(terminals), enough // 4), _MAX_DEPTH)
            ):
                ball = np.r_[ball, shell]
                if not len(shell) or balls and _is_among(shell, balls[0]).any():
                    return True
                if depth and len(ball) > enough:
                    break
            balls.append(ball)
        return False

    def _shells(self, shell: Array, widest: int) -> Iterator[Array]:
        """One link further out each time, from at most `widest` vertices. Skips terminals and hubs."""
        seen = np.r_[self.terminals, self.hubs, shell]
        while True:
            shell = self._neighbours(shell[:widest])
            shell = shell[~_is_among(shell, seen)]
            seen = np.r_[seen, shell]
            yield shell

    def _neighbours(self, vertices: Array) -> Array:
        """Along the first of their arcs only: enough to tell growth, however many a hub has."""
        graph, team = self.graph, self.graph.team
        maybe = np.zeros(min(max(128 << len(vertices).bit_length(), _MIN_FILTER), _MAX_FILTER), np.bool_)
        maybe[vertices % len(maybe)] = True
        fenced = np.r_[-1, vertices, 2**62]
        found, count = np.empty(_MIN_FOLLOWED + 32 * len(vertices), np.int64), 0
        for chunk in chunks_of(len(graph.tail)):
            if count < len(found):
                tail, head = as_int64(graph.tail[chunk]), as_int64(graph.head[chunk])
                count += _list_far_ends(tail, head, maybe, fenced, found[count:])
        room = max(len(found) - team.start_of(count), 0)
        return sorted_set(np.concatenate(team.gather(found[: min(count, room)])))


def terminal_arcs_by_eighth(graph: GraphRecord) -> Array:
    """Collective. For the sources and for the sinks, how many arcs join them to each eighth of the
    vertices."""
    eighths = np.zeros((2, 8), np.int64)
    for kind, ends, _ in graph.terminal_arcs():
        eighths[kind] += np.bincount(as_int64(ends) * 8 // graph.num_vertices, minlength=8)
    return graph.team.reduce(eighths)


def lie_at_the_ends(eighths: Array) -> bool:
    """Whether one terminal has arcs only in the first eighth of the vertices, and the other in the last."""
    return sorted(np.flatnonzero(counts).tolist() for counts in eighths) == [[0], [7]]


def _is_among(vertices: Array, others: Array) -> Array:
    """Like `np.isin`, which is several times slower on a few thousand scattered ids."""
    others = np.r_[np.sort(others), -1]
    return others[others[:-1].searchsorted(vertices)] == vertices


@kernel
def _list_far_ends(tail: Array, head: Array, maybe: Array, fenced: Array, found: Array) -> int:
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
