"""A network of any graph: its arcs are merged into a list of links."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, release_memory
from mpiflow.compiled.kernel import kernel, prefetch
from mpiflow.errors import InputError
from mpiflow.graph.checks import MAX_ARCS_A_RANK, MAX_VERTICES_A_RANK
from mpiflow.graph.record import GraphRecord
from mpiflow.network import linking
from mpiflow.network.linking import DIRECT, IDLE, terminal_index
from mpiflow.network.locality import breadth_first_numbers, renumbered
from mpiflow.network.network import NARROW_LIMIT, Network
from mpiflow.network.residual import ListedGraph
from mpiflow.network.scale import UNIT_LIMIT, Scale
from mpiflow.parallel.ghosts import Ghosts
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.route import Route
from mpiflow.parallel.team import chunks_of
from mpiflow.partition.ownership import Ownership


class ListedNetwork(ListedGraph, Network):
    ownership: Ownership

    def __init__(self, graph: GraphRecord, ownership: Ownership, scale: Scale) -> None:
        self.graph, self.ownership, self.scale, self.team = graph, ownership, scale, graph.team
        self.active_ranks = self.team.first(ownership.active_ranks)
        self.num_owned = int(np.diff(ownership.offsets)[self.team.rank])
        is_gathered = self.team.size > 1 and ownership.active_ranks == 1 and not ownership.is_scattered
        # `route` takes input arcs to their hosts, where `slot` says what became of each.
        halo, ends, degree = self._link_gathered() if is_gathered else self._link_at_hosts()
        super().__init__(halo, ends, np.empty_like(self.capacity), degree, self.capacity)
        release_memory(len(self.slot))
        self.excess = np.empty(self.num_local, np.int64)
        self.clear_flow()

    @functools.cached_property
    def num_inner_arcs(self) -> int:
        return int(np.count_nonzero(self.slot >= 0))

    @functools.cached_property
    def _input_slots(self) -> Array:
        return self.route.reply(self.slot)

    def send_to_hosts(self, arcs: Array, values: Array) -> tuple[Array, Array]:
        route = Route(self.team, self.route.destination[arcs] if self.team.size > 1 else arcs)
        return as_int64(route.send(self._input_slots[arcs])), route.send(values)

    def fits_32_bits(self) -> bool:
        widest = self.scale.units(self.graph.capacity.max(initial=0, keepdims=True))[0]
        return max(self.team.max(widest), self.graph.num_vertices) < 2**31

    def _link_gathered(self) -> tuple[Halo, Array, Array]:
        """Each rank classifies its own arcs for rank 0, which wins back the time that they travel."""
        graph, ownership = self.graph, self.ownership
        self.route = route = Route(self.team, np.zeros(graph.num_own_arcs, np.uint16))
        self.slot, column = np.empty(graph.num_own_arcs, np.int32), np.empty(graph.num_own_arcs, np.uint32)
        units = np.empty(graph.num_own_arcs, np.int32 if self.fits_32_bits() else np.int64)
        owned = ownership.terminals[0], ownership.terminals[1], 0, graph.num_vertices
        for chunk in chunks_of(len(units)):
            tail, head = graph.terminal_ends(chunk)
            linking.classify(tail, head, *owned, self.slot[chunk], column[chunk], np.empty_like(tail))
            units[chunk] = self.scale.units(graph.capacity[chunk])
        self.slot, rows, units = route.send(self.slot), [route.send(column)], route.send(units)
        del column
        linked = self._merge_rows(rows, None, [])
        self._add_capacities(lambda chunk: as_int64(units[chunk]))
        return linked

    def _link_at_hosts(self) -> tuple[Halo, Array, Array]:
        graph, scale = self.graph, self.scale
        if self.team.size == 1:
            self.route, columns = Route(self.team, graph.tail), None
        else:
            kind = np.int32 if self.fits_32_bits() else np.int64
            self.route, columns = self.ownership.send_arcs(graph, scale.units, kind)
        self.slot = np.empty(self.route.arrival_offsets[-1], np.int32)
        chunks = chunks_of(len(self.slot))
        linked = self._merge_rows(
            *self._classify(
                lambda: (
                    ((columns[0][chunk], columns[1][chunk]) for chunk in chunks)
                    if columns
                    else map(graph.terminal_ends, chunks)
                )
            )
        )
        self._add_capacities(
            lambda chunk: columns[2][chunk] if columns else scale.units(graph.capacity[chunk])
        )
        return linked

    def _classify(
        self, list_arcs: Callable[[], Iterator[tuple[Array, Array]]]
    ) -> tuple[list[Array], Ghosts | None, list[Any]]:
        """`list_arcs()` yields the places of the tails and heads, a chunk at a time."""
        graph, ownership, team, slot = self.graph, self.ownership, self.team, self.slot
        first, arcs = int(ownership.offsets[team.rank]), list_arcs()
        source, sink = ownership.terminals
        if ownership.is_scattered and graph is ownership.graph and ownership.local_number is None:
            ownership.local_number = breadth_first_numbers(list_arcs, first, self.num_owned, [source, sink])
        if (number := ownership.local_number) is not None:
            source, sink = renumbered(np.array([source, sink]), first, number).tolist()
            arcs = ((renumbered(tail, first, number), renumbered(head, first, number)) for tail, head in arcs)
        column = np.empty(len(slot), np.uint32)
        ghosts, tickets = Ghosts(graph.num_vertices, len(slot)) if ownership.active_ranks > 1 else None, []
        with team.agreement():
            for chunk, (tail, head) in zip(chunks_of(len(slot)), arcs, strict=True):
                team.heed_stop()
                foreign = np.empty(len(tail), tail.dtype)
                count = linking.classify(
                    tail, head, source, sink, first, self.num_owned, slot[chunk], column[chunk], foreign
                )
                if count and ghosts:
                    tickets.append((chunk, ghosts.note(foreign[:count])))
        return [column], ghosts, tickets

    def _merge_rows(
        self, handed_over: list[Array], ghosts: Ghosts | None, tickets: list[Any]
    ) -> tuple[Halo, Array, Array]:
        """The columns come in a list, so that they can be freed before the links are made."""
        ownership, team, slot, column = self.ownership, self.team, self.slot, handed_over.pop()
        ghost_ids = ghosts.seal() if ghosts else np.empty(0, np.int64)
        self.num_local = self.num_owned + len(ghost_ids)
        if team.any(len(slot) > MAX_ARCS_A_RANK or self.num_local > MAX_VERTICES_A_RANK):
            raise InputError("the partition gives a rank more than 2^30 arcs or vertices: use more ranks")
        halo = Halo(team, ownership.offsets, ghost_ids, ownership.local_number)

        linking.count_rows(slot, row_size := np.zeros(self.num_owned, np.uint32))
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
        for dtype, limit in ((np.int32, NARROW_LIMIT), (np.int64, UNIT_LIMIT)):
            self.link_limit = limit
            self.capacity = np.zeros(2 * self.num_links + 2, dtype)
            self.terminal = np.zeros(2 * self.num_owned, np.int64)
            largest, self.direct = 0, 0
            for chunk in chunks_of(len(self.slot)):
                top, direct = linking.add_capacities(
                    self.slot[chunk], units_of(chunk), limit, self.capacity, self.terminal
                )
                largest, self.direct = max(largest, top), min(self.direct + direct, UNIT_LIMIT)
                if largest == NARROW_LIMIT == limit:
                    break
            self.largest_link = self.team.max(largest)
            if self.largest_link < limit:
                break
        self.capacity[-2:] = 1  # the spare link
        self._add_amounts()
        self._sum_terminals()

    def clear_flow(self) -> None:
        self.residual[:] = self.capacity
        self._clear_excess()

    def link_flow(self) -> Array:
        return self.capacity[:-2:2] - self.residual[:-2:2]

    def set_link_flow(self, flow: Array) -> None:
        self.residual[:-2:2] = self.capacity[:-2:2] - flow
        self.residual[1:-2:2] = self.capacity[1:-2:2] + flow
        self.excess[:] = self.excess_of(flow)

    def no_flow(self) -> Array:
        return np.zeros(self.num_links, np.int64)

    def to_arcs(self, link_flow: Array, fraction_bits: int = 0, terminal_flow: Array | None = None) -> Array:
        """Parallel arcs fill in input order, whatever the partition."""
        if terminal_flow is None:
            terminal_flow = self.terminal << fraction_bits
        amounts = self._rooms_at_hosts(fraction_bits)
        _fill_in_order(self.slot, amounts, link_flow.copy(), terminal_flow)
        return self.route.reply(amounts)

    def _rooms_at_hosts(self, fraction_bits: int) -> Array:
        """The capacity of each arc that has a slot here, in fixed-point units."""
        graph, narrow = self.graph, not fraction_bits and self.fits_32_bits()
        rooms = np.empty(len(graph.capacity), np.int32 if narrow else np.int64)
        for chunk in chunks_of(len(rooms)):
            rooms[chunk] = self.scale.units(graph.capacity[chunk]) << fraction_bits
        return self.route.send(rooms)

    def to_links(self, arc_flow: Array) -> Array:
        link_flow = self.no_flow()
        linking.add_to_links(self.slot, self.route.send(arc_flow), link_flow)
        return link_flow

    def cut_arcs(self, owned_side: Array) -> Array:
        leaves = np.empty(len(self.slot), np.bool_)
        _mark_leaving(self.slot, self.ends, self.with_ghosts(owned_side), leaves)
        return np.flatnonzero(self.route.reply(leaves))


@kernel
def _mark_leaving(slot: Array, ends: Array, side: Array, leaves: Array) -> None:
    for k in range(len(slot)):
        if slot[k] >= 0:
            leaves[k] = side[ends[slot[k]]] > side[ends[slot[k] ^ 1]]
        elif slot[k] == IDLE or slot[k] == DIRECT:
            leaves[k] = slot[k] == DIRECT
        else:
            leaves[k] = side[terminal_index(slot[k]) >> 1] == terminal_index(slot[k]) & 1


@kernel
def _fill_in_order(slot: Array, amounts: Array, link_flow: Array, terminal_flow: Array) -> None:
    """Replace each arc's capacity by what it takes of the flow left in its slot."""
    for k in range(len(slot)):
        if slot[k] >= 0:
            prefetch(link_flow, slot[np.uint64(min(k + 32, len(slot) - 1))] >> 1)
            link, sign = np.uint32(slot[k] >> 1), 1 - 2 * (slot[k] & 1)
            amounts[k] = min(amounts[k], max(sign * link_flow[link], 0))
            link_flow[link] -= sign * amounts[k]
        elif slot[k] == IDLE:
            amounts[k] = 0
        elif slot[k] != DIRECT:
            amounts[k] = min(amounts[k], terminal_flow[terminal_index(slot[k])])
            terminal_flow[terminal_index(slot[k])] -= amounts[k]
