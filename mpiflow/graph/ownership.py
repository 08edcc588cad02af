"""Which rank owns each vertex, and which rank holds each arc while solving."""

from dataclasses import dataclass, field

import numpy as np

from mpiflow.arrays import Array, narrowed, offsets_of
from mpiflow.graph.arcs import Graph
from mpiflow.graph.stripes import Stripes
from mpiflow.kernel import kernel
from mpiflow.parallel.route import Route, block_of, owners, reslice


@dataclass
class Ownership:
    """Rank r owns the *places* offsets[r] to offsets[r + 1], on which its vertices keep their order.

    A vertex's place is its number, unless `stripes` or `places`, this rank's share of a permutation, say
    otherwise. All methods are collective.
    """

    graph: Graph
    offsets: Array
    places: Array | None = None
    stripes: Stripes | None = None
    # Places of the vertices with so many arcs that their neighbours' ranks must hold those.
    hubs: Array = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def from_parts(cls, graph: Graph, part: Array) -> "Ownership":
        """`part` names the owner of each vertex in this rank's share."""
        team = graph.team
        counts = np.bincount(part, minlength=team.size)
        offsets = offsets_of(team.reduce(counts))
        shift = offsets[:-1] + team.sum_of_lower_ranks(counts) - offsets_of(counts)[:-1]
        places = np.empty(len(part), np.int64)
        places[np.argsort(part, kind="stable")] = np.arange(len(part)) + shift.repeat(counts)
        return cls(graph, offsets, narrowed(places) if graph.num_vertices < 2**31 else places)

    def place(self, vertices: Array) -> Array:
        if self.stripes:
            return self.stripes.place(vertices)
        if self.places is None:
            return vertices
        return self.graph.at_vertices(self.places, vertices).astype(np.int64)

    def _route_to_owners(self) -> Route | None:
        """From this rank's share of the vertices; None for blocks."""
        team = self.graph.team
        if self.stripes:
            return Route(team, self.stripes.parts_of(team.share(self.graph.num_vertices)))
        return None if self.places is None else Route(team, owners(self.offsets, self.places))

    def to_shares(self, owned: Array) -> Array:
        """From values on the owned vertices to values on this rank's share of the vertices."""
        if route := self._route_to_owners():
            return route.reply(owned)
        return reslice(self.graph.team, owned, self.offsets, self.graph.vertex_offsets)

    def from_shares(self, share: Array) -> Array:
        if route := self._route_to_owners():
            return route.send(share)
        return reslice(self.graph.team, share, self.graph.vertex_offsets, self.offsets)

    def hosts(self, tail: Array, head: Array, source: int, sink: int) -> Array:
        """The rank that holds each arc, given by places. Not collective."""
        ends = np.empty(len(tail), np.int64)
        (self.stripes.choose_ends if self.stripes else _choose_ends)(tail, head, source, sink, ends)
        if len(self.hubs):
            _avoid_hubs(tail, head, source, sink, np.r_[-1, self.hubs, 2**62], ends)
        return owners(self.offsets, ends)


@kernel
def _choose_ends(tail: Array, head: Array, source: int, sink: int, ends: Array) -> None:
    """The end whose owner is the host: the same for all arcs between two vertices, and never a terminal."""
    for k in range(len(tail)):
        low, high = min(tail[k], head[k]), max(tail[k], head[k])
        # Either end for half of the arcs, but alike for runs of vertices, which keeps halos thin.
        end = high if (low ^ (low >> 3) ^ (low >> 7)) & 64 else low
        ends[k] = low + high - end if (end == source) | (end == sink) else end


@kernel
def _avoid_hubs(tail: Array, head: Array, source: int, sink: int, fenced_hubs: Array, ends: Array) -> None:
    for k in range(len(tail)):
        other = tail[k] + head[k] - ends[k]
        if fenced_hubs[block_of(fenced_hubs, ends[k])] == ends[k] and other != source and other != sink:
            ends[k] = other
