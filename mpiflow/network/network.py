"""The part of the graph that one rank works on, and the integer pseudoflow on it."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, release_memory
from mpiflow.errors import InputError
from mpiflow.graph.arcs import Graph
from mpiflow.graph.checks import MAX_ARCS_A_RANK, MAX_VERTICES_A_RANK
from mpiflow.network import linking
from mpiflow.network.locality import breadth_first_numbers, renumbered
from mpiflow.network.residual import ResidualGraph
from mpiflow.network.scale import UNIT_LIMIT, Scale
from mpiflow.parallel.ghosts import Ghosts
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.route import Route
from mpiflow.parallel.team import chunks_of
from mpiflow.partition.ownership import Ownership

# With each direction below this, both residual capacities of a link fit 32 bits.
_NARROW_LIMIT = 2**30 - 1


class Network(ResidualGraph):
    """Each link lives on one rank, its *host*, which owns one end and has the other, if need be, as a ghost.

    Terminal arcs are saturated and folded into their inner vertex. Summed over the copies of a vertex,
    `excess` = supply + inflow - outflow. Construction and the methods are collective.
    """

    def __init__(self, graph: Graph, ownership: Ownership, scale: Scale) -> None:
        self.graph, self.ownership, self.scale, self.team = graph, ownership, scale, graph.team
        # `route` takes input arcs to their hosts, where `slot` says what became of each.
        if self.team.size == 1:
            self.route, rows = Route(self.team, graph.tail), None
        else:
            self.route, rows = ownership.send_arcs(
                graph, scale.units, np.int32 if self.fits_32_bits() else np.int64
            )
        self.slot = np.empty(self.route.arrival_offsets[-1], np.int32)
        chunks = chunks_of(len(self.slot))
        halo, ends, degree = self._merge_links(
            lambda: (
                map(graph.terminal_ends, chunks)
                if rows is None
                else ((rows[chunk, 0], rows[chunk, 1]) for chunk in chunks)
            )
        )
        self._add_capacities(
            lambda chunk: scale.units(graph.capacity[chunk]) if rows is None else rows[chunk, 2]
        )
        rows = None
        super().__init__(halo, ends, np.empty_like(self.capacity), degree)
        release_memory(graph.num_arcs // self.team.size)
        self.excess = np.empty(self.num_local, np.int64)
        self.clear_flow()

    @functools.cached_property
    def num_inner_arcs(self) -> int:
        return int(np.count_nonzero(self.slot >= 0))

    @functools.cached_property
    def _input_slots(self) -> Array:
        return self.route.reply(self.slot)

    def send_to_hosts(self, arcs: Array, values: Array) -> tuple[Array, Array]:
        """From values on some arcs of this rank's slice to the slots and values of those that it hosts."""
        route = Route(self.team, self.route.destination[arcs] if self.team.size > 1 else arcs)
        return route.send(self._input_slots[arcs]), route.send(values)

    def fits_32_bits(self) -> bool:
        widest = self.scale.units(self.graph.capacity.max(initial=0, keepdims=True))[0]
        return max(self.team.max(widest), self.graph.num_vertices) < 2**31

    def _merge_links(
        self, list_arcs: Callable[[], Iterator[tuple[Array, Array]]]
    ) -> tuple[Halo, Array, Array]:
        """`list_arcs()` yields the places of the tails and heads, a chunk at a time."""
        graph, ownership, team, slot = self.graph, self.ownership, self.team, self.slot
        first, end = ownership.offsets[team.rank : team.rank + 2].tolist()
        source, sink = ownership.terminals
        self.num_owned, arcs = end - first, list_arcs()
        if ownership.is_scattered and graph is ownership.graph and ownership.local_number is None:
            ownership.local_number = breadth_first_numbers(list_arcs, first, self.num_owned, [source, sink])
        if (number := ownership.local_number) is not None:
            source, sink = renumbered(np.array([source, sink]), first, number).tolist()
            arcs = ((renumbered(tail, first, number), renumbered(head, first, number)) for tail, head in arcs)
        row_size, column = np.zeros(self.num_owned, np.uint32), np.empty(len(slot), np.uint32)
        ghosts, tickets = Ghosts(graph.num_vertices, len(slot)) if team.size > 1 else None, []
        with team.agreement():
            for chunk, (tail, head) in zip(chunks_of(len(slot)), arcs, strict=True):
                team.heed_stop()
                foreign = np.empty(len(tail), tail.dtype)
                count = linking.classify(
                    tail, head, source, sink, first, row_size, slot[chunk], column[chunk], foreign
                )
                if count and ghosts:
                    tickets.append((chunk, ghosts.note(foreign[:count])))
        ghost_ids = ghosts.seal() if ghosts else np.empty(0, np.int64)
        self.num_local = self.num_owned + len(ghost_ids)
        if team.any(len(slot) > MAX_ARCS_A_RANK or self.num_local > MAX_VERTICES_A_RANK):
            raise InputError("the partition gives a rank more than 2^30 arcs or vertices: use more ranks")
        halo = Halo(team, ownership.offsets, ghost_ids, number)

        cursor = row_size.cumsum(dtype=np.uint32) - row_size
        entries = np.empty(int(row_size.sum()), np.uint32)
        while ghosts and tickets:
            chunk, noted = tickets.pop()
            linking.name_ghosts(slot[chunk], column[chunk], self.num_owned, ghosts.numbers(noted))
        linking.sort_into_rows(slot, column, cursor, entries)
        del column
        ends = np.empty(2 * len(entries) + 2, np.uint32)  # pages past the last link are never touched
        degree = np.zeros(self.num_local, np.uint32)
        self.num_links = linking.merge_rows(cursor, entries, np.zeros_like(degree), ends, degree)
        linking.resolve_slots(slot, entries)
        return halo, ends[: 2 * self.num_links], degree

    def _add_capacities(self, units_of: Callable[[slice], Array]) -> None:
        for dtype, limit in ((np.int32, _NARROW_LIMIT), (np.int64, UNIT_LIMIT)):
            self.link_limit = limit
            self.capacity = np.zeros(2 * self.num_links + 2, dtype)
            self.terminal = np.zeros(2 * self.num_owned, np.int64)
            largest, self.direct = 0, 0
            for chunk in chunks_of(len(self.slot)):
                top, direct = linking.add_capacities(
                    self.slot[chunk], units_of(chunk), limit, self.capacity, self.terminal
                )
                largest, self.direct = max(largest, top), self.direct + direct
                if largest == _NARROW_LIMIT == limit:
                    break
            self.largest_link = self.team.max(largest)
            if self.largest_link < limit:
                break
        self.capacity[-2:] = 1  # the spare link
        self._add_amounts()
        self.total_supply, self.total_demand = self.team.reduce(
            [self.from_source.sum() + self.direct, self.to_sink.sum() + self.direct]
        ).tolist()

    def _add_amounts(self) -> None:
        share = self.team.share(self.graph.num_vertices)
        for limited, terminal in zip(self.graph._amounts, (self.from_source, self.to_sink), strict=True):
            if len(limited.vertex):
                own = (share.start <= limited.vertex) & (limited.vertex < share.stop)
                units = np.zeros(share.stop - share.start, np.int64)
                units[limited.vertex[own] - share.start] = self.scale.units(limited.amount[own])
                terminal += self.ownership.from_shares(units)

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
