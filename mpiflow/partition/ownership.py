"""Which rank owns each vertex, and which rank holds each arc while solving."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, narrowed, offsets_of
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import Route, block_of, find_blocks, owners, reslice
from mpiflow.parallel.team import chunks_of
from mpiflow.partition.runs import Formula, Runs, place_and_part

_PIECE = 512
_NO_FORMULA = Formula(0, 1, 1, np.empty(0, np.uint16), np.empty(0, np.int64), np.empty(0, np.uint16), 0)


@dataclass
class Ownership:
    """Rank r owns the *places* offsets[r] to offsets[r + 1], on which its vertices keep their order.

    A vertex's place is its number, unless `runs` or `places`, this rank's share of a permutation, say
    otherwise. All methods are collective.
    """

    graph: GraphRecord
    offsets: Array
    places: Array | None = None
    runs: Runs | None = None
    # The vertices with so many arcs that their neighbours' ranks must hold those.
    hubs: Array = field(default_factory=lambda: np.empty(0, np.int64))
    # Where the places follow no direction, the network gives the owned ones a `local_number`.
    is_scattered: bool = False
    local_number: Array | None = None
    active_ranks: int = 0  # the first so many ranks get links; by default all that `offsets` has

    def __post_init__(self) -> None:
        self.active_ranks = self.active_ranks or len(self.offsets) - 1
        if idle := self.graph.team.size + 1 - len(self.offsets):
            self.offsets = np.r_[self.offsets, self.offsets[-1:].repeat(idle)]

    @classmethod
    def from_parts(cls, graph: GraphRecord, part: Array) -> "Ownership":
        """`part` names the owner of each vertex in this rank's share."""
        team = graph.team
        counts = np.bincount(part, minlength=team.size)
        offsets = offsets_of(team.reduce(counts))
        shift = offsets[:-1] + team.sum_of_lower_ranks(counts) - offsets_of(counts)[:-1]
        places = np.empty(len(part), np.int64)
        places[np.argsort(part, kind="stable")] = np.arange(len(part)) + shift.repeat(counts)
        return cls(graph, offsets, narrowed(places) if graph.num_vertices < 2**31 else places)

    def place(self, vertices: Array) -> Array:
        if self.runs:
            return self.runs.locate(vertices)[0]
        if self.places is None:
            return vertices
        return self.graph.at_vertices(self.places, vertices).astype(np.int64)

    @functools.cached_property
    def _route_to_owners(self) -> Route | None:
        """From this rank's share of the vertices; None for blocks."""
        team = self.graph.team
        if self.runs:
            return Route(team, self.runs.parts_of(team.share(self.graph.num_vertices)))
        return None if self.places is None else Route(team, owners(self.offsets, self.places))

    def to_shares(self, owned: Array) -> Array:
        """From values on the owned vertices to values on this rank's share of the vertices."""
        if self.local_number is not None:
            owned = owned[self.local_number]
        if route := self._route_to_owners:
            return route.reply(owned)
        return reslice(self.graph.team, owned, self.offsets, self.graph.vertex_offsets)

    def from_shares(self, share: Array) -> Array:
        route, graph = self._route_to_owners, self.graph
        placed = (
            route.send(share) if route else reslice(graph.team, share, graph.vertex_offsets, self.offsets)
        )
        if self.local_number is None:
            return placed
        owned = np.empty_like(placed)
        owned[self.local_number] = placed
        return owned

    @functools.cached_property
    def terminals(self) -> list[int]:
        """The places of the source and the sink that stand for all others."""
        vertices = self._terminal_vertices
        return np.where(vertices < 0, vertices, self.place(np.maximum(vertices, 0))).tolist()

    @property
    def _terminal_vertices(self) -> Array:
        """Where all sources or all sinks have amounts, a number that no vertex has."""
        return np.array(
            [group[0] if len(group) else -1 - k for k, group in enumerate(self.graph.unlimited_terminals)]
        )

    def send_arcs(
        self, graph: GraphRecord, units_of: Callable[[Array], Array], dtype: Any
    ) -> tuple[Route, list[Array]]:
        """Take each arc of a graph on these vertices to the rank that is to hold it, in one exchange.

        Returns the route, and the places of the tails, those of the heads and the units that arrive, in input
        order.
        """
        rule, chunks, ends_of = self._rule, chunks_of(len(graph.tail)), graph.terminal_ends
        if self.places is not None:
            placed = np.empty((2, len(graph.tail)), dtype)
            for part in graph.team.rounds(len(graph.tail)):
                placed[:, part] = [self.place(ends) for ends in graph.terminal_ends(part)]
            ends_of = lambda chunk: (as_int64(placed[0, chunk]), as_int64(placed[1, chunk]))  # noqa: E731
        host, scratch = np.zeros(len(graph.tail), np.uint16), np.empty(_PIECE, np.int64)
        for chunk in chunks:
            _find_hosts(rule, *ends_of(chunk), scratch, host[chunk])
        route = Route(graph.team, host)
        rows, cursor = np.empty((len(host), 3), dtype), route.departure_offsets.copy()
        for chunk in chunks:
            _group_arcs(
                rule.formula, *ends_of(chunk), units_of(graph.capacity[chunk]), host[chunk], cursor, rows
            )
        return route, list(route.send_grouped(rows).T)

    @functools.cached_property
    def _rule(self) -> "_Rule":
        source, sink = self._terminal_vertices.tolist() if self.runs else self.terminals
        hubs = np.sort(self.hubs if self.runs else self.place(self.hubs))
        formula, lean = (self.runs.formula, self.runs.lean) if self.runs else (_NO_FORMULA, 0)
        return _Rule(self.offsets, formula, lean, source, sink, np.r_[-1, hubs, 2**62])


class _Rule(NamedTuple):
    """In vertices if there is a formula, and otherwise in places."""

    offsets: Array
    formula: Formula
    lean: int
    source: int
    sink: int
    fenced_hubs: Array


@inlined
def _choose_ends(rule: _Rule, tail: Array, head: Array, chosen: Array) -> None:
    """The end whose owner is the host: the same for all arcs between two vertices, and never a terminal."""
    for k in range(len(tail)):
        low, high = min(tail[k], head[k]), max(tail[k], head[k])
        # Either end for half of the arcs, but alike for runs of vertices, which keeps halos thin.
        end = high if rule.lean + ((low ^ (low >> 3) ^ (low >> 7)) >> 6 & 1) > 0 else low
        chosen[k] = low + high - end if (end == rule.source) | (end == rule.sink) else end
    for k in range(len(tail) if len(rule.fenced_hubs) > 2 else 0):
        other = tail[k] + head[k] - chosen[k]
        is_hub = rule.fenced_hubs[block_of(rule.fenced_hubs, chosen[k])] == chosen[k]
        if is_hub and other != rule.source and other != rule.sink:
            chosen[k] = other


@kernel
def _find_hosts(rule: _Rule, tail: Array, head: Array, chosen: Array, host: Array) -> None:
    """In simple loops over pieces that stay in the first cache."""
    for start in range(0, len(host), _PIECE):
        stop = min(start + _PIECE, len(host))
        hosts = host[start:stop]
        _choose_ends(rule, tail[start:stop], head[start:stop], chosen)
        if len(rule.formula.shift):
            for k in range(len(hosts)):
                hosts[k] = place_and_part(rule.formula, chosen[k])[1]
        else:
            find_blocks(rule.offsets, chosen[: len(hosts)], hosts)


@kernel
def _group_arcs(
    formula: Formula, tail: Array, head: Array, units: Array, host: Array, cursor: Array, rows: Array
) -> None:
    for k in range(len(host)):
        i, j, row = tail[k], head[k], np.uint64(cursor[host[k]])
        if len(formula.shift):
            i, j = place_and_part(formula, i)[0], place_and_part(formula, j)[0]
        rows[row, 0], rows[row, 1], rows[row, 2] = i, j, units[k]
        cursor[host[k]] += 1
