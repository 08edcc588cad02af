"""The network for any graph: its arcs are merged into a list of links.

Each input arc travels to its *host*, the rank that is to hold its link. There its *slot* records which
half-link or terminal arc it became (see `linking`). The route and the slots are kept, so that flows can be
moved between links and input arcs at any time.
"""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, release_memory
from mpiflow.compiled.kernel import kernel, prefetch
from mpiflow.errors import InputError
from mpiflow.graph.memory import MAX_ARCS_PER_RANK, MAX_VERTICES_PER_RANK
from mpiflow.graph.record import GraphRecord
from mpiflow.network import linking
from mpiflow.network.linking import DIRECT, IDLE, terminal_index
from mpiflow.network.links import Links, multiplied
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
    """A network whose links are stored as lists. It starts without flow, and making it is collective.

    `route` takes this rank's input arcs to the ranks that hold their links. `slot` says, for each arc that
    arrives here, which half-link or terminal arc it became.
    """

    ownership: Ownership

    def __init__(self, graph: GraphRecord, ownership: Ownership, scale: Scale) -> None:
        self.graph, self.ownership, self.scale, self.team = graph, ownership, scale, graph.team
        self.active_ranks = self.team.first(ownership.active_ranks)
        self.num_owned = int(np.diff(ownership.offsets)[self.team.rank])
        is_gathered = self.team.size > 1 and ownership.active_ranks == 1 and not ownership.is_scattered
        halo, ends, degree = self._link_gathered() if is_gathered else self._link_at_hosts()
        super().__init__(halo, ends, np.empty_like(self.capacity), degree, self.capacity)
        release_memory(len(self.slot))
        self.excess = np.empty(self.num_local, np.int64)
        self.clear_flow()

    @functools.cached_property
    def num_inner_arcs(self) -> int:
        """The number of input arcs that were merged into this rank's links."""
        return int(np.count_nonzero(self.slot >= 0))

    @functools.cached_property
    def _input_slots(self) -> Array:
        """The slot of each arc of this rank's slice, on the rank that holds its link. Collective at first."""
        return self.route.reply(self.slot)

    def send_to_hosts(self, arcs: Array, values: Array) -> tuple[Array, Array]:
        """Send each arc's value to the rank with its link. Return arriving slots and values. Collective."""
        # On one rank, a route has no destinations and looks only at the length of its argument.
        route = Route(self.team, self.route.destination[arcs] if self.team.size > 1 else arcs)
        return as_int64(route.send(self._input_slots[arcs])), route.send(values)

    def fits_32_bits(self) -> bool:
        """Return whether all vertex numbers, and each arc's capacity in units, fit 32 bits. Collective."""
        widest = self.scale.units(self.graph.capacity.max(initial=0, keepdims=True))[0]
        return max(self.team.max(widest), self.graph.num_vertices) < 2**31

    def _link_gathered(self) -> tuple[Halo, Array, Array]:
        """Build all links on rank 0. Return the halo, the links' ends and the degrees. Collective.

        Each rank classifies its own arcs before it sends them, which wins back the time that they travel.
        """
        graph, ownership = self.graph, self.ownership
        self.route = route = Route(self.team, np.zeros(graph.num_own_arcs, np.uint16))
        self.slot, column = np.empty(graph.num_own_arcs, np.int32), np.empty(graph.num_own_arcs, np.uint32)
        units = np.empty(graph.num_own_arcs, np.int32 if self.fits_32_bits() else np.int64)
        source, sink = ownership.terminals
        for chunk in chunks_of(len(units)):
            tail, head = graph.terminal_ends(chunk)
            linking.classify(
                tail,
                head,
                source,
                sink,
                0,
                graph.num_vertices,
                self.slot[chunk],
                column[chunk],
                np.empty_like(tail),
            )
            units[chunk] = self.scale.units(graph.capacity[chunk])
        self.slot, handed_over, units = route.send(self.slot), [route.send(column)], route.send(units)
        del column
        linked = self._merge_rows(handed_over, None, [])
        self._add_capacities(lambda chunk: as_int64(units[chunk]))
        return linked

    def _link_at_hosts(self) -> tuple[Halo, Array, Array]:
        """Send each arc to the rank that is to hold it, and build the links there. Collective.

        Returns the halo, the links' ends and the degrees.
        """
        graph, scale = self.graph, self.scale
        # The tails, heads and units of the arcs that arrive. A lone rank reads the graph's own arcs instead.
        arrived: list[Array] = []
        if self.team.size == 1:
            self.route = Route(self.team, graph.tail)
        else:
            dtype = np.int32 if self.fits_32_bits() else np.int64
            self.route, arrived = self.ownership.send_arcs(graph, scale.units, dtype)
        self.slot = np.empty(self.route.arrival_offsets[-1], np.int32)

        def list_arcs() -> Iterator[tuple[Array, Array]]:
            for chunk in chunks_of(len(self.slot)):
                yield (arrived[0][chunk], arrived[1][chunk]) if arrived else graph.terminal_ends(chunk)

        def units_of(chunk: slice) -> Array:
            return arrived[2][chunk] if arrived else scale.units(graph.capacity[chunk])

        linked = self._merge_rows(*self._classify(list_arcs))
        self._add_capacities(units_of)
        return linked

    def _classify(
        self, list_arcs: Callable[[], Iterator[tuple[Array, Array]]]
    ) -> tuple[list[Array], Ghosts | None, list[Any]]:
        """Run `linking.classify` on this rank's arcs, and note the ends that other ranks own. Collective.

        `list_arcs()` yields the global indices of the tails and heads, a chunk at a time. Where those follow
        no direction, the owned vertices are first renumbered breadth first.

        Returns the arguments of `_merge_rows`: a list with the array of columns, the noted ghosts (None if
        one rank holds all links), and pairs of a chunk and the tickets for its ghosts.
        """
        graph, ownership, team, slot = self.graph, self.ownership, self.team, self.slot
        first, arcs = int(ownership.offsets[team.rank]), list_arcs()
        source, sink = ownership.terminals
        if ownership.is_scattered and graph is ownership.graph and ownership.local_number is None:
            ownership.local_number = breadth_first_numbers(list_arcs, first, self.num_owned, [source, sink])
        number = ownership.local_number
        if number is not None:
            source, sink = renumbered(np.array([source, sink]), first, number).tolist()
            arcs = ((renumbered(tail, first, number), renumbered(head, first, number)) for tail, head in arcs)
        column = np.empty(len(slot), np.uint32)
        ghosts = Ghosts(graph.num_vertices, len(slot)) if ownership.active_ranks > 1 else None
        tickets = []
        with team.agreement():
            for chunk, (tail, head) in zip(chunks_of(len(slot)), arcs, strict=True):
                team.raise_if_stop_requested()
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
        """Merge the classified arcs into links, and give each arc its final slot. Collective.

        Returns the halo, the tail of each half-link, and the degree of each local vertex. The array of
        columns is `handed_over` in a list, which is emptied, so that it can be freed before the links are
        made.
        """
        ownership, team, slot, column = self.ownership, self.team, self.slot, handed_over.pop()
        ghost_ids = ghosts.seal() if ghosts else np.empty(0, np.int64)
        self.num_local = self.num_owned + len(ghost_ids)
        if team.any(len(slot) > MAX_ARCS_PER_RANK or self.num_local > MAX_VERTICES_PER_RANK):
            raise InputError("the partition gives a rank more than 2^30 arcs or vertices: use more ranks")
        halo = Halo(team, ownership.offsets, ghost_ids, ownership.local_number)

        row_size = np.zeros(self.num_owned, np.uint32)
        linking.count_rows(slot, row_size)
        cursor = row_size.cumsum(dtype=np.uint32) - row_size
        entries = np.empty(int(row_size.sum()), np.uint32)
        while ghosts and tickets:
            chunk, noted = tickets.pop()
            linking.number_ghosts(slot[chunk], column[chunk], self.num_owned, ghosts.numbers(noted))
        linking.sort_into_rows(slot, column, cursor, entries)
        del column
        ends = np.empty(2 * len(entries) + 2, np.uint32)  # pages past the last link are never touched
        degree = np.zeros(self.num_local, np.uint32)
        self.num_links = linking.merge_rows(cursor, entries, np.zeros_like(degree), ends, degree)
        linking.resolve_slots(slot, entries)
        return halo, ends[: 2 * self.num_links], degree

    def _add_capacities(self, units_of: Callable[[slice], Array]) -> None:
        """Add up the arcs' capacities into `capacity`, `terminal` and `direct`. Collective.

        `units_of` gives the capacities of a chunk of the arcs that this rank holds. Links are tried in 32
        bits, and all ranks start again in 64 bits if any link is too wide.
        """
        for dtype, limit in ((np.int32, NARROW_LIMIT), (np.int64, UNIT_LIMIT)):
            self.link_limit = limit
            self.capacity = np.zeros(2 * self.num_links + 2, dtype)
            self.terminal = np.zeros(2 * self.num_owned, np.int64)
            largest, self.direct = 0, 0
            for chunk in chunks_of(len(self.slot)):
                largest_in_chunk, direct = linking.add_capacities(
                    self.slot[chunk], units_of(chunk), limit, self.capacity, self.terminal
                )
                largest, self.direct = max(largest, largest_in_chunk), min(self.direct + direct, UNIT_LIMIT)
                if largest == NARROW_LIMIT == limit:  # 32 bits have already proved too few
                    break
            self.largest_link = self.team.max(largest)
            if self.largest_link < limit:
                break
        self.capacity[-2:] = 1  # the spare link, which stands for the portals
        self._add_amounts()
        self._sum_terminals()

    def with_multiplier(self, multiplier: Array) -> tuple[Network, Links]:
        """Return a network for multiplied capacities, and the links with the unmultiplied ones.

        The new network has 64-bit arrays of its own, in which the caller stores the multiplied capacities. So
        the engines need no other kernels. See `Network.with_multiplier`.
        """
        network = copy.copy(self)
        network.multiplier, network.room_type = multiplier, np.dtype(np.int64)
        network.capacity = self.capacity.astype(np.int64)
        network.residual = network.capacity.copy()
        # Without flow the residuals equal the capacities, so the old array of them need not be kept.
        return network, self.links._replace(residual=self.capacity)

    def renew_capacities(self, largest_link: int, largest_supply: int) -> Array:
        self.room_type = np.dtype(np.int32 if largest_link < NARROW_LIMIT else np.int64)
        self.largest_link, self.capacity = largest_link, np.zeros(len(self.capacity), self.room_type)
        self.capacity[-2:] = 1  # the spare link, which stands for the portals
        self.residual = self.capacity.copy()
        return self.capacity[:-2].reshape(-1, 2)

    def clear_flow(self) -> None:
        self.residual[:] = self.capacity
        self._clear_excess()

    def link_flow(self) -> Array:
        """Return a new array with the net flow along each link's even half, without the spare link."""
        return self.capacity[:-2:2] - self.residual[:-2:2]

    def set_link_flow(self, flow: Array) -> None:
        """Set the residual capacities for this net flow on each link, and the excesses. Collective."""
        self.residual[:-2:2] = self.capacity[:-2:2] - flow
        self.residual[1:-2:2] = self.capacity[1:-2:2] + flow
        self.excess[:] = self.excess_of(flow)

    def no_flow(self) -> Array:
        return np.zeros(self.num_links, np.int64)

    def to_arcs(self, link_flow: Array, fraction_bits: int = 0, terminal_flow: Array | None = None) -> Array:
        """Return the flow on this rank's input arcs, as `Network.to_arcs` describes. Collective.

        Parallel arcs fill in input order, whatever the partition.
        """
        if terminal_flow is None:
            terminal_flow = self.terminal << fraction_bits
        amounts = self._capacities_at_hosts(fraction_bits)
        _fill_in_order(self.slot, amounts, link_flow.copy(), terminal_flow)
        return self.route.reply(amounts)

    def _capacities_at_hosts(self, fraction_bits: int) -> Array:
        """Return the capacity, in fixed-point units, of each arc that has a slot on this rank. Collective.

        With a `multiplier`, the capacities of the inner arcs are multiplied, and all others are 0.
        """
        graph = self.graph
        is_narrow = self.multiplier is None and not fraction_bits and self.fits_32_bits()
        capacities = np.empty(len(graph.capacity), np.int32 if is_narrow else np.int64)
        for chunk in chunks_of(len(capacities)):
            capacities[chunk] = self.scale.units(graph.capacity[chunk]) << fraction_bits
        capacities = self.route.send(capacities)
        if self.multiplier is not None:
            _multiply_arcs(self.slot, self.ends, self.multiplier, capacities)
        return capacities

    def to_links(self, arc_flow: Array) -> Array:
        """Return the net flow on each local link, given the flow on this rank's input arcs. Collective."""
        link_flow = self.no_flow()
        linking.add_to_links(self.slot, self.route.send(arc_flow), link_flow)
        return link_flow

    def cut_arcs(self, owned_side: Array) -> Array:
        """Return the positions, in this rank's slice, of the arcs that leave `owned_side`. Collective."""
        leaves = np.empty(len(self.slot), np.bool_)
        _mark_leaving(self.slot, self.ends, self.with_ghosts(owned_side), leaves)
        return np.flatnonzero(self.route.reply(leaves))


@kernel
def _multiply_arcs(slot: Array, ends: Array, multiplier: Array, capacities: Array) -> None:
    """Multiply each inner arc's capacity by the `multiplier` of its tail, and set all others to 0."""
    for k in range(len(slot)):
        capacities[k] = multiplied(capacities[k], multiplier[ends[slot[k]]]) if slot[k] >= 0 else 0


@kernel
def _mark_leaving(slot: Array, ends: Array, side: Array, leaves: Array) -> None:
    """Set `leaves` for each arc to whether it leads from the source `side` to the sink side."""
    for k in range(len(slot)):
        if slot[k] >= 0:
            leaves[k] = side[ends[slot[k]]] > side[ends[slot[k] ^ 1]]
        elif slot[k] == IDLE or slot[k] == DIRECT:
            leaves[k] = slot[k] == DIRECT
        else:
            # An arc from the source (even index) leaves if its vertex is outside, one to the sink if inside.
            leaves[k] = side[terminal_index(slot[k]) >> 1] == terminal_index(slot[k]) & 1


@kernel
def _fill_in_order(slot: Array, amounts: Array, link_flow: Array, terminal_flow: Array) -> None:
    """Deal the flows of the links and terminals out to their arcs, filling parallel arcs in order.

    `amounts` holds each arc's capacity at first, and its flow afterwards. What an arc takes is subtracted
    from `link_flow` or `terminal_flow`. An arc from the source to the sink stays full.
    """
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
