"""The network for a lattice, which needs no list of arcs or neighbours.

A rank's local vertices are the cells of its box, padded with ghost cells, in C order. So a neighbour's number
is the vertex's own plus the *step* of an offset. Flows and capacities lie in *planes*: arrays with an entry
for each link of one offset, at the index of the link's lower end. `links.DIRECTION` describes the layout.

An arc's *slot* says which half-link (one direction of a link) or terminal arc it became on the rank that
holds its link. Slots are not stored. A `Locator` computes them whenever input arcs are read.
"""

import copy
import functools
import math
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import (
    Array,
    dense_empty,
    dense_zeros,
    offsets_of,
    release_memory,
    smallest_type,
    sparse_zeros,
)
from mpiflow.compiled.kernel import kernel
from mpiflow.graph.grid import Grid
from mpiflow.graph.record import GraphRecord
from mpiflow.network import linking
from mpiflow.network.linking import DIRECT, IDLE, terminal_index
from mpiflow.network.links import DIRECTION, LONGEST_RUN, Links, Multiplied, Strided
from mpiflow.network.locating import Locator
from mpiflow.network.network import NARROW_LIMIT, Network
from mpiflow.network.planes import CODE_TYPES, Codes, planes_of_arcs, planes_of_grid
from mpiflow.network.scale import UNIT_LIMIT, Scale
from mpiflow.parallel.ghosts import set_bits
from mpiflow.parallel.rims import Rims
from mpiflow.parallel.route import Route
from mpiflow.partition.boxes import TILE, Boxes


def _direction_table(boxes: Boxes, codes: Codes) -> Any:
    """Return a DIRECTION record for the upward and the downward direction of each offset, in turn."""
    table = np.zeros(2 * len(boxes.steps), DIRECTION)
    # An offset that is longer than the padded box may have a step of 0, but has no link in it.
    steps = np.maximum(np.abs(boxes.steps), 1)
    table["step"] = np.c_[steps, -steps].ravel()
    table["to_lower"] = np.minimum(table["step"], 0)
    table["flow"] = np.arange(len(table)) // 2 * boxes.num_local
    table["code"], table["shift"], table["mask"], table["width"] = zip(*codes.rows, strict=True)
    order = np.argsort(table["step"], kind="stable")
    table["entry_half"], table["entry_step"] = order, table["step"][order]
    return table


def _weights_suffice(graph: GraphRecord, grid: Grid, scale: Scale) -> bool:
    """Return whether a grid's weights can become the capacities directly, without making its arcs."""
    # An offset has two arrays of weights, there and back, unless its opposite is listed too.
    lists_no_opposites = len(grid.weights) == 2 * len(grid.offsets)
    has_two_terminals = len(np.concatenate(graph.unlimited_terminals)) == 2
    # Weights with decimals serve as they are, if they are in the scale's units.
    fits_scale = not grid.decimals or scale == Scale(10, grid.decimals)
    return lists_no_opposites and has_two_terminals and fits_scale


class LatticeNetwork(Network):
    """A network on this rank's box of a lattice. It starts without flow, and making it is collective.

    With `changeable`, each half-link has a capacity of its own, which may be updated. `with_degree` makes
    `degree` count links of capacity 0 too, as the paper's methods need. Raises `NotALatticeError` if an arc
    does not fit the lattice.

    Flows start in 32 bits even beside wider links, such as infinite ones. Those links then take no more than
    NARROW_LIMIT until `widen` is called. Cuts always count them in full, so the bounds stay true.
    """

    ownership: Boxes
    halo: Rims

    def __init__(
        self,
        graph: GraphRecord,
        boxes: Boxes,
        scale: Scale,
        changeable: bool = False,
        with_degree: bool = False,
    ) -> None:
        self.graph, self.ownership, self.scale, self.team = graph, boxes, scale, graph.team
        self.active_ranks = self.team.first(boxes.active_ranks)
        self.halo = boxes.make_halo()
        # Ghosts lie among the owned cells, so arrays over the owned vertices cover all local ones.
        self.num_owned = self.num_local = boxes.num_local
        self.num_links = len(boxes.steps) * math.prod(one.stop - one.start for one in boxes.box)
        grid = graph.grid
        if grid and _weights_suffice(graph, grid, scale) and not changeable and not with_degree:
            planes = planes_of_grid(grid, boxes, self.halo, Scale() if grid.decimals else scale)
        else:
            planes = planes_of_arcs(self._locator, boxes, scale, changeable, with_degree)
            release_memory(graph.num_arcs // self.team.size)
        self.code, self.terminal, self.direct = planes.codes.code, planes.terminal, planes.direct
        if planes.degree is not None:
            self.degree = planes.degree
        self._add_amounts()
        # The excesses are filled before the reductions, so that ranks wait for each other's new pages once.
        self.excess = dense_empty(self.num_local, np.int64)
        self._clear_excess()
        self._sum_terminals()
        self.largest_link = self.team.max(planes.codes.largest)
        self.directions = _direction_table(boxes, planes.codes)
        # The size of a code is the same on all ranks, so either all of them reduce here or none does.
        has_large_codes = self.code.itemsize >= 4 and self.team.max(self.code.max()) >= NARROW_LIMIT
        has_large_loads = self.largest_link >= NARROW_LIMIT and self.terminal.itemsize == 8
        is_wide = has_large_codes or has_large_loads or self.code.itemsize == 8
        self._hold_flows(self.zeros(len(boxes.steps) * self.num_local, np.int64 if is_wide else np.int32))
        self.link_limit = UNIT_LIMIT if self.code.itemsize == 8 else NARROW_LIMIT

    def zeros(self, length: int, kind: Any) -> Array:
        """Return zeros of the type `kind`, for an array that is written only where load moves.

        Behind one-way links, most vertices may never see any excess, so small pages save memory there.
        Elsewhere huge pages are quicker.
        """
        if self.is_two_way:
            return dense_zeros(length, kind)
        return sparse_zeros(length, kind)

    def _hold_flows(self, flow: Array) -> None:
        """Make `flow` the network's flows, and cap each direction's usable width to suit their type."""
        self.room_type, self.flow = flow.dtype, flow
        self.directions["usable"] = np.minimum(
            self.directions["width"], NARROW_LIMIT if flow.itemsize == 4 else UNIT_LIMIT
        )

    def widen(self) -> bool:
        """Store the flows in 64 bits if 32 bits cannot fill the widest link. Return whether that was so."""
        is_limited = self.flow.itemsize == 4 and self.largest_link > NARROW_LIMIT
        if is_limited:
            self._hold_flows(self.flow.astype(np.int64))
        return is_limited

    def with_multiplier(self, multiplier: Array) -> tuple[Network, Links]:
        """Return a network whose capacities are multiplied as they are read, and the unmultiplied links.

        The two share the capacity codes and a new array of 64-bit flows. See `Network.with_multiplier`.
        """
        network = copy.copy(self)
        network.multiplier = multiplier
        network._hold_flows(self.zeros(len(self.flow), np.int64))
        return network, network._strided()

    def renew_capacities(self, largest_link: int, largest_supply: int) -> Array:
        is_narrow, num_links = largest_link < NARROW_LIMIT, len(self.flow)
        code_type = smallest_type(0, largest_link, CODE_TYPES) if is_narrow else np.int64
        self.largest_link, self.code = largest_link, dense_zeros(num_links + 8, code_type)
        # Both directions of an offset read one plane of codes, which is laid out like its flows.
        directions = self.directions
        directions["code"], directions["mask"] = directions["flow"], np.iinfo(code_type).max
        directions["shift"], directions["width"] = 0, 1
        self._hold_flows(self.zeros(num_links, np.int32 if is_narrow else np.int64))
        self.terminal = dense_zeros(
            len(self.terminal), smallest_type(0, largest_supply, (np.int16, np.int32))
        )
        return self.code[:num_links].reshape(-1, 1)

    @functools.cached_property
    def _locator(self) -> Locator:
        """The object that finds each input arc's rank and slot. A grid may never need it."""
        return Locator(self.graph, self.ownership)

    @functools.cached_property
    def _portals(self) -> tuple[Array, Array, Array]:
        """The portals by vertex, as the fields `portal_bitmap`, `first_portal` and `portals` of `Strided`."""
        order = np.argsort(self.halo.portal_vertex, kind="stable")
        vertices = self.halo.portal_vertex[order]
        bits = np.zeros(self.num_local // 64 if len(order) else 0, np.uint64)
        set_bits(vertices, bits)
        portal_bitmap = np.c_[bits, offsets_of(np.bitwise_count(bits))[:-1].astype(np.uint64)]
        first = np.flatnonzero(np.r_[True, vertices[1:] != vertices[:-1], True])
        return portal_bitmap, first.astype(np.uint32), (self.num_local + order).astype(np.uint32)

    def _strided(self) -> Strided:
        """Return the links in the form that kernels take, without any multiplier."""
        start = self.ownership.margin
        stop = start + -(-math.prod(self.ownership.shape) // TILE) * TILE  # rounded up to whole tiles
        code_shift = self.code.itemsize.bit_length() - 1
        return Strided(
            self.directions, self.flow, self.code.view(np.uint8), code_shift, start, stop, *self._portals
        )

    @property
    def links(self) -> Links:
        """The links for kernels: `Strided`, or `Multiplied` if the network has a `multiplier`."""
        if self.multiplier is None:
            return self._strided()
        return Multiplied(*self._strided(), self.multiplier)

    def _code_bits(self, direction: Any) -> Array:
        """Return an array over the links of a DIRECTION that is 0 exactly where their capacity is 0."""
        bits = int(direction["mask"] << direction["shift"]) if direction["width"] else 0
        return self.code[direction["code"] :][: self.num_local] & bits

    @functools.cached_property
    def degree(self) -> Array:  # type: ignore[override]
        """The number of links with any capacity at each local vertex.

        A network made `with_degree` has the count from its arcs instead, with the links of capacity 0.
        """
        degree = np.zeros(self.num_local, np.uint32)
        for up, down in self.directions.reshape(-1, 2):
            has_link = (self._code_bits(up) | self._code_bits(down)) > 0
            degree += has_link
            degree[up["step"] :] += has_link[: -up["step"]]
        return degree

    @property
    def is_two_way(self) -> bool:
        """Whether most offsets have some capacity in both directions on this rank."""
        narrower_width = self.directions["width"].reshape(-1, 2).min(axis=1)
        return 2 * int(np.count_nonzero(narrower_width)) > len(narrower_width)

    @property
    def entries_along_rows(self) -> Array:
        """The adjacency entries that lead one cell up and down the longest axis, if there are such."""
        shape = self.ownership.shape
        step = math.prod(shape[int(np.argmax(shape)) + 1 :])
        return np.concatenate(
            [np.flatnonzero(self.directions["entry_step"] == one)[:1] for one in (step, -step)]
        )

    def open_entries(self, flip: int) -> Array:
        """Return a byte for each vertex, with a bit for each adjacency entry that has residual capacity.

        With `flip`, the bits are for the opposite half-links. The array is empty if the lattice has over
        eight directions, or a multiplier.
        """
        if len(self.directions) > 8 or self.multiplier is not None:  # a byte has bits for only eight entries
            return super().open_entries(flip)
        bits = dense_zeros(self.num_local, np.uint8)
        _mark_open_entries(self.links, self.code, flip, bits)
        return bits

    def entries_at(self, is_chosen: Array) -> int:
        """Return the number of adjacency entries of the chosen vertices: one for each direction."""
        return len(self.directions) * int(np.count_nonzero(is_chosen))

    def clear_flow(self) -> None:
        self.flow = self.zeros(len(self.flow), self.flow.dtype)
        self._clear_excess()

    def no_flow(self) -> Array:
        return np.zeros(len(self.flow), np.int64)

    def link_flow(self) -> Array:
        return self.flow

    def set_link_flow(self, flow: Array) -> None:
        """Give each link this net flow, in 64 bits if need be, and recompute the excesses. Collective."""
        if self.team.any(max(flow.max(), -flow.min()) > NARROW_LIMIT):
            self.widen()
        self.flow[:] = flow
        self.excess[:] = self.excess_of(self.flow)

    def to_arcs(self, link_flow: Array, fraction_bits: int = 0, terminal_flow: Array | None = None) -> Array:
        """Return the flow on this rank's input arcs, as `Network.to_arcs` describes. Collective.

        The arcs are located anew, a chunk at a time. The result has the narrowest type that fits on all
        ranks.
        """
        if terminal_flow is None:
            terminal_flow = self.terminal
            if fraction_bits:
                terminal_flow = self.terminal.astype(np.int64) << fraction_bits
        largest = max(link_flow.max(), -link_flow.min(), terminal_flow.max(), self.direct << fraction_bits)
        flow = np.empty(self.graph.num_own_arcs, smallest_type(0, self.team.max(largest)))
        for located, route, slot in self._locator.at_hosts():
            carried = np.empty(len(slot), np.int64)
            _read_flows(slot, link_flow, terminal_flow, carried)
            carried = route.reply(carried)
            # An arc carries all that its slot does, unless it is direct or shares the slot with an amount.
            shared = np.flatnonzero(located.slot < IDLE)
            carried[shared] = np.minimum(
                carried[shared], self.scale.units(located.capacity[shared]) << fraction_bits
            )
            flow[located.chunk] = carried
        return flow

    def to_links(self, arc_flow: Array) -> Array:
        """Return the net flow on each local link, given the flow on this rank's input arcs. Collective."""
        link_flow = self.no_flow()
        for located, route, slot in self._locator.at_hosts():
            linking.add_to_links(slot, route.send(arc_flow[located.chunk].astype(np.int64)), link_flow)
        return link_flow

    def cut_arcs(self, owned_side: Array) -> Array:
        """Return the positions, in this rank's slice, of the arcs that leave `owned_side`. Collective."""
        side, arcs = self.with_ghosts(owned_side), [np.empty(0, np.int64)]
        for located, route, slot in self._locator.at_hosts():
            leaves = np.empty(len(slot), np.bool_)
            _mark_leaving(slot, self.directions, side, leaves)
            arcs.append(located.chunk.start + np.flatnonzero(route.reply(leaves)))
        return np.concatenate(arcs)

    @functools.cached_property
    def _hosts_and_slots(self) -> tuple[Array, Array]:
        """For each arc of this rank's slice, the rank that holds its link and its slot there. Collective.

        These are kept because an update may name any arc. On one rank, the first array is empty.
        """
        has_other_ranks = self.team.size > 1
        host = np.empty(self.graph.num_own_arcs if has_other_ranks else 0, np.uint16)
        slot = np.empty(self.graph.num_own_arcs, self._locator.slot_type)
        for located in self._locator.rounds():
            slot[located.chunk] = located.slot
            if has_other_ranks:
                host[located.chunk] = located.host
        return host, slot

    def send_to_hosts(self, arcs: Array, values: Array) -> tuple[Array, Array]:
        """Send each arc's value to the rank with its link. Return arriving slots and values. Collective."""
        host, slot = self._hosts_and_slots
        # On one rank, a route looks only at the length of its argument.
        route = Route(self.team, host[arcs] if self.team.size > 1 else arcs)
        return route.send(slot[arcs].astype(np.int64)), route.send(values)


@kernel
def _mark_open_entries(links: Strided, code: Array, flip: int, bits: Array) -> None:
    """Set bit k of each vertex's byte in `bits` if its adjacency entry k has residual capacity.

    With `flip`, the opposite half-link is tested. This computes `room` for a run of vertices at a time, in a
    form that vectorises. `code` is `links.code` in its own type.
    """
    for start in range(links.start, links.stop, LONGEST_RUN):
        run_bits = bits[start : min(start + LONGEST_RUN, links.stop)]
        for entry in range(len(links.directions)):
            half = links.directions[entry].entry_half
            direction, lower = links.directions[half ^ flip], start + links.directions[half].to_lower
            flows, codes = links.flow[direction.flow + lower :], code[direction.code + lower :]
            usable, shift, mask, is_down = (
                direction.usable,
                direction.shift,
                direction.mask,
                (half ^ flip) & 1,
            )
            for k in range(len(run_bits)):
                used = -np.int64(flows[k]) if is_down else np.int64(flows[k])
                run_bits[k] |= (usable * (np.int64(codes[k]) >> shift & mask) > used) << entry


@kernel
def _read_flows(slot: Array, link_flow: Array, terminal_flow: Array, carried: Array) -> None:
    """Fill `carried` with the flow in each arc's slot: that of its half-link, or of its terminal arc.

    An arc from the source to the sink gets the largest integer, which the caller lowers to its capacity.
    """
    for k in range(len(slot)):
        if slot[k] >= 0:
            carried[k] = max((1 - 2 * (slot[k] & 1)) * link_flow[np.uint64(slot[k] >> 1)], 0)
        elif slot[k] == IDLE or slot[k] == DIRECT:
            carried[k] = 0 if slot[k] == IDLE else 2**63 - 1
        else:
            carried[k] = terminal_flow[np.uint64(terminal_index(slot[k]))]


@kernel
def _mark_leaving(slot: Array, directions: Any, side: Array, leaves: Array) -> None:
    """Set `leaves` for each lattice arc to whether it leads from the source `side` to the sink side."""
    inverse = 1.0 / len(side)
    for k in range(len(slot)):
        if slot[k] >= 0:
            # This divides the link's number by the size of a plane. The half keeps the product away from
            # whole numbers, so that it rounds down rightly.
            offset = np.int64(((slot[k] >> 1) + 0.5) * inverse)
            lower = (slot[k] >> 1) - offset * len(side)
            below, above = (
                side[np.uint64(lower)],
                side[np.uint64(lower + directions[np.uint64(2 * offset)].step)],
            )
            leaves[k] = above > below if slot[k] & 1 else below > above
        elif slot[k] == IDLE or slot[k] == DIRECT:
            leaves[k] = slot[k] == DIRECT
        else:
            # An arc from the source (even index) leaves if its vertex is outside, one to the sink if inside.
            leaves[k] = side[terminal_index(slot[k]) >> 1] == terminal_index(slot[k]) & 1
