"""A network whose capacities are stretched piece by piece, and whose links can be closed for good."""

import copy
from typing import Any, cast

import numpy as np

from mpiflow.compiled.arrays import Array, Int, as_int64
from mpiflow.compiled.kernel import by_type, inlined, kernel
from mpiflow.network.lattice import LatticeNetwork
from mpiflow.network.links import (
    LONGEST_STRETCH,
    Links,
    Listed,
    Stretched,
    Strided,
    capacity_of,
    count_runs,
    ends_of,
    flow_along,
    next_uneven,
    run_at,
    send,
    stretched,
)
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.network import Network
from mpiflow.parallel.team import chunks_of

NO_PATCH = 2**32 - 1


class _StretchedLattice(LatticeNetwork):
    stretch: Array

    @property
    def links(self) -> Any:
        return Stretched(*super().links, self.stretch)


class _StretchedLists(ListedNetwork):
    """Its capacities are stored stretched, so the engines need no other kernels."""

    stretch: Array

    def _rooms_at_hosts(self, fraction_bits: int) -> Array:
        rooms = np.empty(self.graph.num_own_arcs, np.int64)
        for chunk in chunks_of(len(rooms)):
            rooms[chunk] = self.scale.units(self.graph.capacity[chunk])
        _stretch_arcs(self.slot, self.ends, self.stretch, rooms := self.route.send(rooms))
        return rooms


def stretchable(network: Network, stretch: Array) -> tuple[Network, Links]:
    """Uses up a network without flow. Returns one that follows `stretch` from each `restretch` on, and the
    links with their own capacities."""
    twin: Any = copy.copy(network)
    twin.stretch, twin.room_type = stretch, np.dtype(np.int64)
    if isinstance(network, LatticeNetwork):
        twin.__class__ = _StretchedLattice
        twin._hold_flows(network.zeros(len(network.flow), np.int64))
        return twin, LatticeNetwork.links.fget(twin)  # type: ignore[attr-defined]
    own = cast(ListedNetwork, network).links
    twin.__class__, twin.capacity = _StretchedLists, own.capacity.astype(np.int64)
    twin.residual = twin.capacity.copy()
    return twin, own._replace(residual=own.capacity)


def flows_by_arc(network: Network) -> Array:
    """Collective. Only those of the arcs between inner vertices mean anything."""
    return as_int64(network.to_arcs(network.link_flow(), 0, np.zeros_like(network.terminal)))


@kernel
def _stretch_arcs(slot: Array, ends: Array, stretch: Array, rooms: Array) -> None:
    for k in range(len(slot)):
        rooms[k] = stretched(rooms[k], stretch[ends[slot[k]]]) if slot[k] >= 0 else 0


def _set_listed(links: Listed, tail: Int, half: Int, there: Int, back: Int, before: Int, flow: Int) -> None:
    links.capacity[np.uint64(half)], links.capacity[np.uint64(half ^ 1)] = there, back
    links.residual[np.uint64(half)], links.residual[np.uint64(half ^ 1)] = there - flow, back + flow


def _set_strided(links: Strided, tail: Int, half: Int, there: Int, back: Int, before: Int, flow: Int) -> None:
    if flow != before:  # pages without any flow stay unwritten
        send(links, tail, half, 0, flow - before)


@by_type(Listed=_set_listed, Strided=_set_strided)
def _set_link(links: Links, tail: Int, half: Int, there: Int, back: Int, before: Int, flow: Int) -> None:
    """Give a link its stretched capacities, and a flow in place of the one `before`."""


def _close_listed(own: Listed, tail: Int, half: Int) -> None:
    own.capacity[np.uint64(half)] = own.capacity[np.uint64(half ^ 1)] = 0


def _close_strided(own: Strided, tail: Int, half: Int) -> None:
    for flip in range(2):
        way = own.way[np.uint64(half ^ flip)]
        if way.width:  # a way without any capacity has no codes of its own
            first, bits = (way.code + np.int64(tail)) << own.code_shift, way.mask << way.shift
            for byte in range(1 << own.code_shift):
                own.code[first + byte] &= np.uint8(~(bits >> 8 * byte))


@by_type(Listed=_close_listed, Strided=_close_strided)
def _close_own(own: Links, tail: Int, half: Int) -> None:
    """For a half as `ends_of` gives it."""


@inlined
def _close(own: Links, links: Links, tail: Int, half: Int) -> None:
    _set_link(links, tail, half, 0, 0, flow_along(links, tail, half), 0)
    _close_own(own, tail, half)


@inlined
def is_link(own: Links, tail: Int, half: Int) -> bool:
    return (capacity_of(own, tail, half, 0) | capacity_of(own, tail, half, 1)) != 0


@kernel
def restretch(own: Links, links: Links, patch: Array, stretch: Array, ratio: Array, excess: Array) -> None:
    """Give the links of each patch its new `stretch`, multiply their flows by its `ratio`, and add those to
    the excesses."""
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, half = ends_of(links, key, link)
            place = patch[tail]
            if place == NO_PATCH:
                continue
            there = stretched(capacity_of(own, tail, half, 0), stretch[place])
            back = stretched(capacity_of(own, tail, half, 1), stretch[place])
            flow = before = flow_along(links, tail, half)
            if before and ratio[place] != 1:
                wanted = max(min(before * ratio[place], LONGEST_STRETCH), -LONGEST_STRETCH)
                flow = max(min(np.int64(np.rint(wanted)), there), -back)
            _set_link(links, tail, half, there, back, before, flow)
            excess[tail] -= flow
            excess[head] += flow


@kernel
def split(own: Links, links: Links, side: Array, supply: Array) -> tuple[float, float]:
    """Close the links between a side and the rest. Those that leave it are full, and from now on their flow
    counts as supply. Returns how many there were, and their flow, which is infinite if one was cut short."""
    count, moved = 0.0, 0.0
    for run in range(count_runs(links)):
        link, stop, key = run_at(links, run)
        link = next_uneven(links, key, link, stop, side)
        while link < stop:
            tail, head, half = ends_of(links, key, link)
            if is_link(own, tail, half):
                flip = np.int64(side[head])
                amount = capacity_of(own, tail, half, flip) * (1 - 2 * flip)
                supply[tail] -= amount
                supply[head] += amount
                moved += abs(amount) if capacity_of(links, tail, half, flip) < LONGEST_STRETCH else np.inf
                _close(own, links, tail, half)
                count += 1
            link = next_uneven(links, key, link + 1, stop, side)
    return count, moved


@kernel
def reopen(own: Links, links: Links, piece: Array, stretch: Array, flow: Array) -> None:
    """From a checkpoint: close the links between pieces, and give the others their flow."""
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, half = ends_of(links, key, link)
            if piece[tail] != piece[head]:
                _close(own, links, tail, half)
            else:
                there = stretched(capacity_of(own, tail, half, 0), stretch[tail])
                back = stretched(capacity_of(own, tail, half, 1), stretch[tail])
                _set_link(links, tail, half, there, back, 0, flow[np.uint64(link)])
