"""Which rank owns each vertex, and which rank holds each arc while solving."""

from dataclasses import dataclass, field

import numpy as np

from mpiflow.arrays import Array, narrowed, offsets_of
from mpiflow.graph.arcs import Graph
from mpiflow.kernel import inlined, kernel
from mpiflow.parallel.route import Route, block_of, look_up, owners, reslice


@dataclass
class Ownership:
    """Rank r owns the *places* offsets[r] to offsets[r + 1]. A vertex's place is its number, unless
    `places`, this rank's share of a permutation, says otherwise. All methods are collective."""

    graph: Graph
    offsets: Array
    places: Array | None = None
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
        if self.places is None:
            return vertices
        return self.graph.at_vertices(self.places, vertices).astype(np.int64)

    def to_shares(self, owned: Array) -> Array:
        """From values on the owned vertices to values on this rank's share of the vertices."""
        if self.places is None:
            return reslice(self.graph.team, owned, self.offsets, self.graph.vertex_offsets)
        return look_up(self.graph.team, self.offsets, owned, self.places)

    def from_shares(self, share: Array) -> Array:
        team = self.graph.team
        if self.places is None:
            return reslice(team, share, self.graph.vertex_offsets, self.offsets)
        owned = np.empty(self.offsets[team.rank + 1] - self.offsets[team.rank], share.dtype)
        route = Route(team, owners(self.offsets, self.places))
        owned[route.send(self.places) - self.offsets[team.rank]] = route.send(share)
        return owned

    def hosts(self, tail: Array, head: Array, source: int, sink: int) -> Array:
        """The rank that holds each arc, given by places. Not collective."""
        host = np.zeros(len(tail), np.uint16)
        _choose_hosts(tail, head, source, sink, self.offsets, np.r_[-1, self.hubs, 2**62], host)
        return host


@inlined
def _is_hub(fenced_hubs: Array, vertex: int) -> bool:
    return fenced_hubs[block_of(fenced_hubs, vertex)] == vertex


@kernel
def _choose_hosts(
    tail: Array, head: Array, source: int, sink: int, offsets: Array, fenced_hubs: Array, host: Array
) -> None:
    """The owner of one end, the same for all arcs between two vertices, and never a terminal's or hub's."""
    for k in range(len(tail)):
        low, high = min(tail[k], head[k]), max(tail[k], head[k])
        # Either end for half of the arcs, but alike for runs of vertices, which keeps halos thin.
        end = high if (low ^ (low >> 3) ^ (low >> 7)) & 64 else low
        other = low + high - end
        shunned = (end == source) | (end == sink) | (len(fenced_hubs) > 2 and _is_hub(fenced_hubs, end))
        end = other if shunned & (other != source) & (other != sink) else end
        host[k] = block_of(offsets, end)
