"""Which rank owns each vertex, and which rank holds each arc while solving."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, narrowed, offsets_of
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.graph.arcs import Graph
from mpiflow.parallel.route import Route, block_of, find_blocks, owners, reslice
from mpiflow.partition.stripes import Stripes, shifted

_PIECE = 512
_TAIL, _HEAD, _END = range(3)  # rows of places in the scratch array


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

    @functools.cached_property
    def _route_to_owners(self) -> Route | None:
        """From this rank's share of the vertices; None for blocks."""
        team = self.graph.team
        if self.stripes:
            return Route(team, self.stripes.parts_of(team.share(self.graph.num_vertices)))
        return None if self.places is None else Route(team, owners(self.offsets, self.places))

    def to_shares(self, owned: Array) -> Array:
        """From values on the owned vertices to values on this rank's share of the vertices."""
        if route := self._route_to_owners:
            return route.reply(owned)
        return reslice(self.graph.team, owned, self.offsets, self.graph.vertex_offsets)

    def from_shares(self, share: Array) -> Array:
        if route := self._route_to_owners:
            return route.send(share)
        return reslice(self.graph.team, share, self.graph.vertex_offsets, self.offsets)

    @functools.cached_property
    def terminals(self) -> list[int]:
        """The places of the source and the sink that stand for all others."""
        return self.place(np.array([self.graph.sources[0], self.graph.sinks[0]])).tolist()

    def address(self, tail: Array, head: Array, units: Array, rows: Array, host: Array) -> None:
        """Fill in each arc's row of (tail's place, head's place, units), and the rank that is to hold it."""
        bits, shift, lean = self.stripes.layout if self.stripes else (0, np.empty(0, np.int64), 0)
        if not self.stripes:
            tail, head = self.place(tail), self.place(head)
        source, sink = self.terminals
        rule = _Rule(self.offsets, bits, shift, lean, source, sink, np.r_[-1, self.hubs, 2**62])
        _address(rule, (tail, head, units), np.empty((3, _PIECE), np.int64), rows, host)


class _Rule(NamedTuple):
    offsets: Array
    bits: int
    shift: Array  # if not empty, vertex v has the place v + shift[v >> bits]
    lean: int  # the higher end hosts if this is 1, the lower if -1, and either if 0
    source: int
    sink: int
    fenced_hubs: Array


@inlined
def _choose_ends(rule: _Rule, tail: Array, head: Array, scratch: Array) -> None:
    """The end whose owner is the host: the same for all arcs between two vertices, and never a terminal."""
    for k in range(len(tail)):
        low, i, j = min(tail[k], head[k]), scratch[_TAIL, k], scratch[_HEAD, k]
        # Either end for half of the arcs, but alike for runs of vertices, which keeps halos thin.
        higher_hosts = rule.lean + ((low ^ (low >> 3) ^ (low >> 7)) >> 6 & 1) > 0
        end = i if (tail[k] > head[k]) == higher_hosts else j
        scratch[_END, k] = i + j - end if (end == rule.source) | (end == rule.sink) else end


@inlined
def _avoid_hubs(rule: _Rule, scratch: Array, count: int) -> None:
    for k in range(count):
        end = scratch[_END, k]
        other = scratch[_TAIL, k] + scratch[_HEAD, k] - end
        is_hub = rule.fenced_hubs[block_of(rule.fenced_hubs, end)] == end
        if is_hub and other != rule.source and other != rule.sink:
            scratch[_END, k] = other


@kernel
def _address(rule: _Rule, arcs: tuple[Array, Array, Array], scratch: Array, rows: Array, host: Array) -> None:
    """In simple loops, which vectorise, over pieces that stay in the first cache."""
    for start in range(0, len(host), _PIECE):
        stop = min(start + _PIECE, len(host))
        tail, head, units, piece = (
            arcs[0][start:stop],
            arcs[1][start:stop],
            arcs[2][start:stop],
            rows[start:stop],
        )
        for k in range(len(tail)):
            i, j = tail[k], head[k]
            if len(rule.shift):
                i, j = shifted(i, rule.bits, rule.shift), shifted(j, rule.bits, rule.shift)
            scratch[_TAIL, k], scratch[_HEAD, k] = i, j
            piece[k, 0], piece[k, 1], piece[k, 2] = i, j, units[k]
        _choose_ends(rule, tail, head, scratch)
        if len(rule.fenced_hubs) > 2:
            _avoid_hubs(rule, scratch, len(tail))
        find_blocks(rule.offsets, scratch[_END, : len(tail)], host[start:stop])
