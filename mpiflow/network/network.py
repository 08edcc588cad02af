"""The part of the graph that one rank works on, and the integer pseudoflow on it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Pool, as_int64, narrowed, release_memory
from mpiflow.errors import InputError
from mpiflow.graph.arcs import Graph
from mpiflow.graph.checks import MAX_ARCS_A_RANK, MAX_VERTICES_A_RANK
from mpiflow.network import linking
from mpiflow.network.residual import ResidualGraph
from mpiflow.network.scale import UNIT_LIMIT, Scale
from mpiflow.parallel.ghosts import Ghosts
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.route import Route
from mpiflow.partition.ownership import Ownership

# With each direction below this, both residual capacities of a link fit 32 bits.
_NARROW_LIMIT = 2**30 - 1
_GOLDEN = (5**0.5 - 1) / 2
_CHUNKS_AT_A_TIME = 4


class _Batch(NamedTuple):
    """The arcs that arrived from one chunk of every rank's slice."""

    chunk: slice
    slot: Array
    units: Array


class Network(ResidualGraph):
    """Each link lives on one rank, its *host*, which owns one end and has the other, if need be, as a ghost.

    Terminal arcs are saturated and folded into their inner vertex. Summed over the copies of a vertex,
    `excess` = supply + inflow - outflow. Construction and the methods are collective.
    """

    def __init__(self, graph: Graph, ownership: Ownership, scale: Scale) -> None:
        self.graph, self.ownership, self.scale, self.team = graph, ownership, scale, graph.team
        self.host = np.zeros(len(graph.tail), np.uint16)  # of each arc in this rank's slice
        self.chunks = self.team.chunks(len(graph.tail))
        if self.team.size > 1:
            # Scattered and staggered, or arcs sorted alike on all ranks would all go to one host at a time.
            count = len(self.chunks)
            order = np.argsort(np.arange(count) * _GOLDEN % 1) + self.team.share(count).start
            self.chunks = [self.chunks[k % count] for k in order]
        self._slot = np.empty(len(graph.tail), np.int32)
        batches, halo, ends, degree = self._merge_links()
        self._add_capacities(batches)
        super().__init__(halo, ends, np.empty_like(self.capacity), degree)
        self.num_inner_arcs = sum(np.count_nonzero(batch.slot >= 0) for batch in batches)
        self._unreturned = [(chunk, slot) for chunk, slot, _ in batches if self.team.size > 1]
        del batches
        release_memory(graph.num_arcs)
        self.excess = np.empty(self.num_local, np.int64)
        self.clear_flow()

    @property
    def slot(self) -> Array:
        """Of each arc in this rank's slice, on its host. Collective, since a cut alone never asks for it."""
        while self._unreturned:
            chunk, slot = self._unreturned.pop()
            self._slot[chunk] = Route(self.team, self.host[chunk]).reply(slot)
            if not self._unreturned:
                release_memory(self.graph.num_arcs)
        return self._slot

    def _hosted_arcs(self) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Places of tails and heads, and units: several chunks at a time, so each host gets a fair mix."""
        graph, ownership, team = self.graph, self.ownership, self.team
        arrived = []
        dtype = np.int32 if team.size > 1 and self._fits_32_bits() else np.int64
        for chunk in self.chunks:
            (tail, head), units = graph.terminal_ends(chunk), self.scale.units(graph.capacity[chunk])
            if team.size == 1:
                yield chunk, ownership.place(tail), ownership.place(head), units
                continue
            rows = np.empty((len(tail), 3), dtype)
            ownership.address(tail, head, units, rows, self.host[chunk])
            tail, head, units = Route(team, self.host[chunk]).send_triples(rows).T
            arrived.append((chunk, tail, head, units))
            if len(arrived) == _CHUNKS_AT_A_TIME:
                yield from arrived
                arrived = []
        yield from arrived

    def _fits_32_bits(self) -> bool:
        widest = self.scale.units(self.graph.capacity.max(initial=0, keepdims=True))[0]
        return max(self.team.max(widest), self.graph.num_vertices) < 2**31

    def _merge_links(self) -> tuple[list[_Batch], Halo, Array, Array]:
        graph, ownership, team = self.graph, self.ownership, self.team
        first, end = ownership.offsets[team.rank : team.rank + 2].tolist()
        source, sink = ownership.terminals
        self.num_owned = end - first
        row_size = np.zeros(self.num_owned, np.uint32)
        expected = graph.num_arcs // team.size
        ghosts = Ghosts(graph.num_vertices, expected)
        slot_pool, column_pool, unit_pool = (Pool(expected) for _ in range(3))
        batches, columns, tickets = [], [], []
        for chunk, tail, head, units in self._hosted_arcs():
            slot = self._slot[chunk] if team.size == 1 else slot_pool.take(len(tail))
            column = column_pool.take(len(tail)).view(np.uint32)
            foreign = np.empty(len(tail), tail.dtype)
            count = linking.classify(tail, head, source, sink, first, row_size, slot, column, foreign)
            tickets.append(ghosts.note(foreign[:count]) if count else None)
            if team.size > 1:  # a view would keep the ends alive
                units = unit_pool.copy(units) if units.dtype == np.int32 else narrowed(units.copy())
            elif units.base is None:
                units = narrowed(units)
            batches.append(_Batch(chunk, slot, units))
            columns.append(column)
        del column_pool
        ghost_ids = ghosts.seal()
        self.num_local = self.num_owned + len(ghost_ids)
        if team.any(sum(map(len, columns)) > MAX_ARCS_A_RANK or self.num_local > MAX_VERTICES_A_RANK):
            raise InputError("the partition gives a rank more than 2^30 arcs or vertices: use more ranks")
        halo = Halo(team, ownership.offsets, ghost_ids)

        cursor = np.cumsum(row_size, dtype=np.uint32) - row_size
        entries = np.empty(int(row_size.sum()), np.uint32)
        for batch in reversed(batches):
            if (noted := tickets.pop()) is not None:
                linking.name_ghosts(batch.slot, columns[-1], self.num_owned, ghosts.numbers(noted))
            linking.sort_into_rows(batch.slot, columns.pop(), cursor, entries)
        release_memory(graph.num_arcs)
        ends = np.empty(2 * len(entries) + 2, np.uint32)  # pages past the last link are never touched
        degree = np.zeros(self.num_local, np.uint32)
        self.num_links = linking.merge_rows(cursor, entries, np.zeros_like(degree), ends, degree)
        for batch in batches:
            linking.resolve_slots(batch.slot, entries)
        return batches, halo, ends[: 2 * self.num_links], degree

    def _add_capacities(self, batches: list[_Batch]) -> None:
        for dtype, limit in ((np.int32, _NARROW_LIMIT), (np.int64, UNIT_LIMIT)):
            self.link_limit = limit
            self.capacity = np.zeros(2 * self.num_links + 2, dtype)
            self.terminal = np.zeros(2 * self.num_owned, np.int64)
            largest, self.direct = 0, 0
            for batch in batches:
                top, direct = linking.add_capacities(
                    batch.slot, batch.units, limit, self.capacity, self.terminal
                )
                largest, self.direct = max(largest, top), self.direct + direct
                if largest == _NARROW_LIMIT == limit:
                    break
            self.largest_link = self.team.max(largest)
            if self.largest_link < limit:
                break
        self.capacity[-2:] = 1  # the spare link
        self.total_supply, self.total_demand = self.team.reduce(
            [self.from_source.sum() + self.direct, self.to_sink.sum() + self.direct]
        ).tolist()

    @property
    def from_source(self) -> Array:
        return self.terminal[0::2]

    @property
    def to_sink(self) -> Array:
        return self.terminal[1::2]

    def clear_flow(self) -> None:
        self.residual[:] = self.capacity
        np.subtract(self.from_source, self.to_sink, out=self.excess[: self.num_owned])
        self.excess[self.num_owned :] = 0

    def link_flow(self) -> Array:
        """The net flow along the even half of each link."""
        return self.capacity[:-2:2] - self.residual[:-2:2]

    def set_link_flow(self, flow: Array) -> None:
        self.residual[:-2:2] = self.capacity[:-2:2] - flow
        self.residual[1:-2:2] = self.capacity[1:-2:2] + flow
        self.excess[:] = self.excess_of(flow)

    def excess_of(self, flow: Array, fraction_bits: int = 0) -> Array:
        """The excess that a fixed-point flow on the links leaves, all of it on the owners."""
        excess = np.zeros(self.num_local, np.int64)
        excess[: self.num_owned] = (self.from_source - self.to_sink) << fraction_bits
        linking.add_link_flows(self.ends, as_int64(flow), excess)
        self.halo.add_to_owners(excess)
        return excess
