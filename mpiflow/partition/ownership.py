"""Which rank owns each vertex, and which rank holds each arc while solving.

A vertex's *global index* is its position when the vertices are ordered by owner, so each rank owns one range
of indices. An arc's *host* is the rank that holds its link, and is the owner of one of its ends. All arcs
between the same two vertices have the same host, which can therefore merge them.
"""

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
from mpiflow.partition.runs import Formula, Runs, index_and_part

# The arcs whose hosts are found at a time. Longer batches have less overhead, but outgrow the L1 cache.
_BATCH_LENGTH = 512
# Stands in where there is no formula, so that the kernels always get the same types.
_NO_FORMULA = Formula(0, 1, 1, np.empty(0, np.uint16), np.empty(0, np.int64), np.empty(0, np.uint16), 0)


@dataclass
class Ownership:
    """The owner of each vertex, for a graph whose links are stored as lists.

    Rank r owns the global indices from `offsets[r]` to `offsets[r + 1]`, in which its vertices keep their
    order. A vertex's global index is its number, unless `global_indices` or `runs` say otherwise.
    """

    graph: GraphRecord
    offsets: Array
    # The global index of each vertex in this rank's share, if the partition follows no pattern.
    global_indices: Array | None = None
    # The formula for the global indices, if the partition consists of stripes or boxes.
    runs: Runs | None = None
    # The vertices whose arcs would overload one rank, and are therefore held by their neighbours' ranks.
    hubs: Array = field(default_factory=lambda: np.empty(0, np.int64))
    # Whether neighbours lie far apart in the order of the indices. The network then renumbers each rank's
    # vertices, and stores the new number of each owned vertex in `local_number`.
    is_scattered: bool = False
    local_number: Array | None = None
    active_ranks: int = 0  # the ranks below this number get links; by default all that `offsets` has

    def __post_init__(self) -> None:
        """Default `active_ranks` to the ranks in `offsets`, and give the team's other ranks empty ranges."""
        self.active_ranks = self.active_ranks or len(self.offsets) - 1
        idle = self.graph.team.size + 1 - len(self.offsets)
        if idle:
            self.offsets = np.r_[self.offsets, self.offsets[-1:].repeat(idle)]

    @classmethod
    def from_parts(cls, graph: GraphRecord, part: Array) -> "Ownership":
        """Return the ownership in which `part` has the owner of each vertex of a rank's share. Collective."""
        team = graph.team
        counts = np.bincount(part, minlength=team.size)
        offsets = offsets_of(team.reduce(counts))
        # Sorted by part, this share's vertices of one part follow those of the lower ranks' shares.
        shift = offsets[:-1] + team.sum_of_lower_ranks(counts) - offsets_of(counts)[:-1]
        indices = np.empty(len(part), np.int64)
        indices[np.argsort(part, kind="stable")] = np.arange(len(part)) + shift.repeat(counts)
        return cls(graph, offsets, narrowed(indices) if graph.num_vertices < 2**31 else indices)

    def global_index(self, vertices: Array) -> Array:
        """Return the position of each given vertex when all vertices are ordered by owner. Collective."""
        if self.runs:
            return self.runs.locate(vertices)[0]
        if self.global_indices is None:
            return vertices
        return self.graph.at_vertices(self.global_indices, vertices).astype(np.int64)

    @functools.cached_property
    def _route_to_owners(self) -> Route | None:
        """The route from this rank's share of the vertices to their owners. Collective when first read.

        It is None if each rank owns a block of consecutive vertices.
        """
        team = self.graph.team
        if self.runs:
            return Route(team, self.runs.parts_of(team.share(self.graph.num_vertices)))
        if self.global_indices is None:
            return None
        return Route(team, owners(self.offsets, self.global_indices))

    def to_shares(self, owned: Array) -> Array:
        """Return the values of this rank's share of the vertices, given the owned vertices'. Collective."""
        if self.local_number is not None:
            owned = owned[self.local_number]
        if route := self._route_to_owners:
            return route.reply(owned)
        return reslice(self.graph.team, owned, self.offsets, self.graph.vertex_offsets)

    def from_shares(self, share: Array) -> Array:
        """Return the values of the owned vertices, given those of this rank's share of all. Collective."""
        if route := self._route_to_owners:
            by_index = route.send(share)
        else:
            by_index = reslice(self.graph.team, share, self.graph.vertex_offsets, self.offsets)
        if self.local_number is None:
            return by_index
        owned = np.empty_like(by_index)
        owned[self.local_number] = by_index
        return owned

    @functools.cached_property
    def terminals(self) -> list[int]:
        """The global indices of the merged source and the merged sink. Collective when first read.

        An index is negative if all terminals of that kind have amounts, so that there is no such vertex.
        """
        vertices = self._terminal_vertices
        return np.where(vertices < 0, vertices, self.global_index(np.maximum(vertices, 0))).tolist()

    @property
    def _terminal_vertices(self) -> Array:
        """The source and the sink into which the other unlimited terminals are merged.

        If all sources have amounts, the first is -1. If all sinks have, the second is -2.
        """
        sources, sinks = self.graph.unlimited_terminals
        return np.array([sources[0] if len(sources) else -1, sinks[0] if len(sinks) else -2])

    def send_arcs(
        self, graph: GraphRecord, units_of: Callable[[Array], Array], dtype: Any
    ) -> tuple[Route, list[Array]]:
        """Send each arc of a graph on these vertices to the rank that is to hold it. Collective.

        `units_of` turns capacities into integers. Returns the route, and three columns of `dtype` for the
        arcs that arrive, in input order: the global indices of their tails, those of their heads, and their
        integer capacities. The arcs travel in one exchange.
        """
        rule, chunks = self._host_rule, chunks_of(len(graph.tail))
        looked_up: Array | None = None
        if self.global_indices is not None:
            looked_up = np.empty((2, len(graph.tail)), dtype)
            for arcs in graph.team.rounds(len(graph.tail)):
                looked_up[:, arcs] = [self.global_index(ends) for ends in graph.terminal_ends(arcs)]

        def ends_of(chunk: slice) -> tuple[Array, Array]:
            """Return some arcs' tails and heads, as vertices under a formula and else as global indices."""
            if looked_up is None:
                return graph.terminal_ends(chunk)
            return as_int64(looked_up[0, chunk]), as_int64(looked_up[1, chunk])

        host, scratch = np.zeros(len(graph.tail), np.uint16), np.empty(_BATCH_LENGTH, np.int64)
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
    def _host_rule(self) -> "_HostRule":
        """What the kernels need to find the rank that holds each arc. Collective when first read."""
        if self.runs:
            formula, holding_end = self.runs.formula, self.runs.holding_end
            source, sink = self._terminal_vertices.tolist()
            hubs = self.hubs
        else:
            formula, holding_end = _NO_FORMULA, 0
            source, sink = self.terminals
            hubs = self.global_index(self.hubs)
        return _HostRule(self.offsets, formula, holding_end, source, sink, np.r_[-1, np.sort(hubs), 2**62])


class _HostRule(NamedTuple):
    """What decides which rank holds an arc.

    The source, the sink and the hubs are vertex numbers if there is a formula, and global indices otherwise.
    """

    offsets: Array
    formula: Formula
    holding_end: int  # whose owner holds a link: 1 for the higher end, -1 for the lower, and 0 for either
    source: int
    sink: int
    fenced_hubs: Array  # sorted, between two sentinels that keep a binary search in range


@inlined
def _choose_ends(rule: _HostRule, tail: Array, head: Array, chosen: Array) -> None:
    """Fill `chosen` with the end of each arc whose owner is to hold it.

    All arcs between two vertices get the same end. It is a terminal only if both ends are, and a hub only if
    the other end is a hub or a terminal.
    """
    for k in range(len(tail)):
        low, high = min(tail[k], head[k]), max(tail[k], head[k])
        # If either end may hold the link, one bit of a hash picks each for half of the arcs. That bit is the
        # same for 64 consecutive vertices, which keeps halos thin.
        end = high if rule.holding_end + ((low ^ (low >> 3) ^ (low >> 7)) >> 6 & 1) > 0 else low
        chosen[k] = low + high - end if (end == rule.source) | (end == rule.sink) else end
    for k in range(len(tail) if len(rule.fenced_hubs) > 2 else 0):
        other = tail[k] + head[k] - chosen[k]
        is_hub = rule.fenced_hubs[block_of(rule.fenced_hubs, chosen[k])] == chosen[k]
        if is_hub and other != rule.source and other != rule.sink:
            chosen[k] = other


@kernel
def _find_hosts(rule: _HostRule, tail: Array, head: Array, chosen: Array, host: Array) -> None:
    """Fill `host`, which must be all 0, with the rank that is to hold each arc.

    The work is done in simple loops, over batches that stay in the L1 cache. `chosen` is scratch space for
    one batch.
    """
    for start in range(0, len(host), _BATCH_LENGTH):
        stop = min(start + _BATCH_LENGTH, len(host))
        hosts = host[start:stop]
        _choose_ends(rule, tail[start:stop], head[start:stop], chosen)
        if len(rule.formula.shift):
            for k in range(len(hosts)):
                hosts[k] = index_and_part(rule.formula, chosen[k])[1]
        else:
            find_blocks(rule.offsets, chosen[: len(hosts)], hosts)


@kernel
def _group_arcs(
    formula: Formula, tail: Array, head: Array, units: Array, host: Array, cursor: Array, rows: Array
) -> None:
    """Write each arc into `rows` as (tail, head, units), grouped by the rank `host` that is to hold it.

    `cursor` has the next free row for each rank, and is advanced. If there is a formula, it turns the ends
    into global indices. Otherwise they are global indices already.
    """
    for k in range(len(host)):
        i, j, row = tail[k], head[k], np.uint64(cursor[host[k]])
        if len(formula.shift):
            i, j = index_and_part(formula, i)[0], index_and_part(formula, j)[0]
        rows[row, 0], rows[row, 1], rows[row, 2] = i, j, units[k]
        cursor[host[k]] += 1
