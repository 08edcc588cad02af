"""A network on a lattice: a plane of flows for each offset, and no list of arcs or neighbours."""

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
from mpiflow.graph.record import GraphRecord
from mpiflow.network import linking
from mpiflow.network.linking import DIRECT, IDLE, terminal_index
from mpiflow.network.links import LONGEST_RUN, WAY, Strided
from mpiflow.network.locating import Locator
from mpiflow.network.network import NARROW_LIMIT, Network
from mpiflow.network.planes import Codes, planes_of_arcs, planes_of_grid
from mpiflow.network.scale import UNIT_LIMIT, Scale
from mpiflow.parallel.ghosts import set_bits
from mpiflow.parallel.rims import Rims
from mpiflow.parallel.route import Route
from mpiflow.partition.boxes import TILE, Boxes


def _ways(boxes: Boxes, codes: Codes) -> Any:
    way = np.zeros(2 * len(boxes.steps), WAY)
    steps = np.maximum(np.abs(boxes.steps), 1)  # an offset that is longer than the frame has no link in it
    way["step"], way["to_lower"] = np.c_[steps, -steps].ravel(), np.c_[0 * steps, -steps].ravel()
    way["flow"] = np.arange(len(way)) // 2 * boxes.num_local
    way["code"], way["shift"], way["mask"], way["width"] = zip(*codes.rows, strict=True)
    way["entry_half"] = order = np.argsort(way["step"], kind="stable")
    way["entry_step"] = way["step"][order]
    return way


class LatticeNetwork(Network):
    """With `changeable`, each half has a capacity of its own. `with_degree` is for the paper's methods.

    Flows start in 32 bits even beside wider links, such as infinite ones, which then count as that narrow
    until `widen` is called. Cuts always count them in full, so the bounds stay true.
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
        self.halo, self.num_owned, self.num_local = boxes.make_halo(), boxes.num_local, boxes.num_local
        self.num_links = len(boxes.steps) * math.prod(one.stop - one.start for one in boxes.box)
        grid = graph.grid
        is_plain = (
            grid
            and len(grid.weights) == 2 * len(grid.offsets)
            and len(np.concatenate(graph.unlimited_terminals)) == 2
        )
        # Weights with decimals serve as they are, if they are in the scale's units.
        fits = grid and (not grid.decimals or scale == Scale(10, grid.decimals))
        if grid and is_plain and fits and not changeable and not with_degree:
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
        self.way = _ways(boxes, planes.codes)
        has_long_codes = self.code.itemsize >= 4 and self.team.max(self.code.max()) >= NARROW_LIMIT
        has_long_loads = self.largest_link >= NARROW_LIMIT and self.terminal.itemsize == 8
        is_wide = has_long_codes or has_long_loads or self.code.itemsize == 8
        self._hold_flows(self.zeros(len(boxes.steps) * self.num_local, np.int64 if is_wide else np.int32))
        self.link_limit = UNIT_LIMIT if self.code.itemsize == 8 else NARROW_LIMIT

    def zeros(self, length: int, kind: Any) -> Array:
        """Behind one-way links, most vertices may never see any excess. Elsewhere huge pages are quicker."""
        return (dense_zeros if self.is_two_way else sparse_zeros)(length, kind)

    def _hold_flows(self, flow: Array) -> None:
        self.room_type, self.flow = flow.dtype, flow
        self.way["usable"] = np.minimum(self.way["width"], NARROW_LIMIT if flow.itemsize == 4 else UNIT_LIMIT)

    def widen(self) -> bool:
        is_limited = self.flow.itemsize == 4 and self.largest_link > NARROW_LIMIT
        if is_limited:
            self._hold_flows(self.flow.astype(np.int64))
        return is_limited

    @functools.cached_property
    def _locator(self) -> Locator:
        return Locator(self.graph, self.ownership)

    @functools.cached_property
    def _portals(self) -> tuple[Array, Array, Array]:
        """The last three fields of `Strided`."""
        order = np.argsort(self.halo.portal_vertex, kind="stable")
        vertices = self.halo.portal_vertex[order]
        bits = np.zeros(self.num_local // 64 if len(order) else 0, np.uint64)
        set_bits(vertices, bits)
        on_rim = np.c_[bits, offsets_of(np.bitwise_count(bits))[:-1].astype(np.uint64)]
        first = np.flatnonzero(np.r_[True, vertices[1:] != vertices[:-1], True])
        return on_rim, first.astype(np.uint32), (self.num_local + order).astype(np.uint32)

    @property
    def links(self) -> Strided:
        start, size = self.ownership.margin, self.code.itemsize
        stop = start + -(-math.prod(self.ownership.shape) // TILE) * TILE
        codes = self.code.view(np.uint8), size.bit_length() - 1
        return Strided(self.way, self.flow, *codes, start, stop, *self._portals)

    @functools.cached_property
    def degree(self) -> Array:  # type: ignore[override]
        """Unless the arcs were counted, a link without any capacity is none."""
        degree = np.zeros(self.num_local, np.uint32)
        for up, down in self.way.reshape(-1, 2):
            there, back = (
                self.code[way["code"] :][: self.num_local]
                & int(way["mask"] << way["shift"]) * bool(way["width"])
                for way in (up, down)
            )
            is_there = (there | back) > 0
            degree += is_there
            degree[up["step"] :] += is_there[: -up["step"]]
        return degree

    @property
    def is_two_way(self) -> bool:
        return 2 * int(np.count_nonzero(self.way["width"].reshape(-1, 2).min(axis=1))) > len(self.way) // 2

    @property
    def entries_along_lanes(self) -> Array:
        shape = self.ownership.shape
        step = math.prod(shape[int(np.argmax(shape)) + 1 :])
        return np.concatenate([np.flatnonzero(self.way["entry_step"] == one)[:1] for one in (step, -step)])

    def open_entries(self, flip: int) -> Array:
        if len(self.way) > 8 or not isinstance(links := self.links, Strided):
            return super().open_entries(flip)
        _mark_open_entries(links, self.code, flip, bits := dense_zeros(self.num_local, np.uint8))
        return bits

    def entries_at(self, is_chosen: Array) -> int:
        return len(self.way) * int(np.count_nonzero(is_chosen))

    def clear_flow(self) -> None:
        self.flow = self.zeros(len(self.flow), self.flow.dtype)
        self._clear_excess()

    def no_flow(self) -> Array:
        return np.zeros(len(self.flow), np.int64)

    def link_flow(self) -> Array:
        return self.flow

    def set_link_flow(self, flow: Array) -> None:
        if self.team.any(max(flow.max(), -flow.min()) > NARROW_LIMIT):
            self.widen()
        self.flow[:] = flow
        self.excess[:] = self.excess_of(self.flow)

    def to_arcs(self, link_flow: Array, fraction_bits: int = 0, terminal_flow: Array | None = None) -> Array:
        if terminal_flow is None:
            terminal_flow = (
                self.terminal.astype(np.int64) << fraction_bits if fraction_bits else self.terminal
            )
        most = max(link_flow.max(), -link_flow.min(), terminal_flow.max(), self.direct << fraction_bits)
        flow = np.empty(self.graph.num_own_arcs, smallest_type(0, self.team.max(most)))
        for found, route, slot in self._locator.at_hosts():
            carried = np.empty(len(slot), np.int64)
            _read_flows(slot, link_flow, terminal_flow, carried)
            carried = route.reply(carried)
            # An arc carries all that its slot does, unless it is direct or shares the slot with an amount.
            shared = np.flatnonzero(found.slot < IDLE)
            carried[shared] = np.minimum(
                carried[shared], self.scale.units(found.capacity[shared]) << fraction_bits
            )
            flow[found.chunk] = carried
        return flow

    def to_links(self, arc_flow: Array) -> Array:
        link_flow = self.no_flow()
        for found, route, slot in self._locator.at_hosts():
            linking.add_to_links(slot, route.send(arc_flow[found.chunk].astype(np.int64)), link_flow)
        return link_flow

    def cut_arcs(self, owned_side: Array) -> Array:
        side, arcs = self.with_ghosts(owned_side), [np.empty(0, np.int64)]
        for found, route, slot in self._locator.at_hosts():
            leaves = np.empty(len(slot), np.bool_)
            _mark_leaving(slot, self.way, side, leaves)
            arcs.append(found.chunk.start + np.flatnonzero(route.reply(leaves)))
        return np.concatenate(arcs)

    @functools.cached_property
    def _hosts_and_slots(self) -> tuple[Array, Array]:
        """Of all arcs of this rank's slice, since an update may name any."""
        host = np.empty(self.graph.num_own_arcs * (self.team.size > 1), np.uint16)
        slot = np.empty(self.graph.num_own_arcs, self._locator.slot_type)
        for found in self._locator.rounds():
            host[found.chunk], slot[found.chunk] = found.host[: len(host)], found.slot
        return host, slot

    def send_to_hosts(self, arcs: Array, values: Array) -> tuple[Array, Array]:
        host, slot = self._hosts_and_slots
        route = Route(self.team, host[arcs] if self.team.size > 1 else arcs)
        return route.send(slot[arcs].astype(np.int64)), route.send(values)


@kernel
def _mark_open_entries(links: Strided, code: Array, flip: int, bits: Array) -> None:
    """This is `room` for a run of vertices at a time, in a form that vectorises."""
    for start in range(links.start, links.stop, LONGEST_RUN):
        own = bits[start : min(start + LONGEST_RUN, links.stop)]
        for entry in range(len(links.way)):
            half = links.way[entry].entry_half
            way, lower = links.way[half ^ flip], start + links.way[half].to_lower
            flows, codes = links.flow[way.flow + lower :], code[way.code + lower :]
            usable, shift, mask, is_down = way.usable, way.shift, way.mask, (half ^ flip) & 1
            for k in range(len(own)):
                used = -np.int64(flows[k]) if is_down else np.int64(flows[k])
                own[k] |= (usable * (np.int64(codes[k]) >> shift & mask) > used) << entry


@kernel
def _read_flows(slot: Array, link_flow: Array, terminal_flow: Array, carried: Array) -> None:
    for k in range(len(slot)):
        if slot[k] >= 0:
            carried[k] = max((1 - 2 * (slot[k] & 1)) * link_flow[np.uint64(slot[k] >> 1)], 0)
        elif slot[k] == IDLE or slot[k] == DIRECT:
            carried[k] = 0 if slot[k] == IDLE else 2**63 - 1
        else:
            carried[k] = terminal_flow[np.uint64(terminal_index(slot[k]))]


@kernel
def _mark_leaving(slot: Array, way: Any, side: Array, leaves: Array) -> None:
    inverse = 1.0 / len(side)
    for k in range(len(slot)):
        if slot[k] >= 0:
            offset = np.int64(((slot[k] >> 1) + 0.5) * inverse)
            lower = (slot[k] >> 1) - offset * len(side)
            below, above = side[np.uint64(lower)], side[np.uint64(lower + way[np.uint64(2 * offset)].step)]
            leaves[k] = above > below if slot[k] & 1 else below > above
        elif slot[k] == IDLE or slot[k] == DIRECT:
            leaves[k] = slot[k] == DIRECT
        else:
            leaves[k] = side[terminal_index(slot[k]) >> 1] == terminal_index(slot[k]) & 1
