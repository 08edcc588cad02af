"""Sending load back the way that it came, which needs no labels: what reached a vertex can leave it again."""

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import kernel
from mpiflow.exact import news, pacing
from mpiflow.exact.pacing import WORK_OF_AN_EXCHANGE
from mpiflow.network.links import Links, entries_of, flow_along, half_of, neighbour, prefetch_entries, send
from mpiflow.network.network import Network
from mpiflow.network.phase import Steps
from mpiflow.network.scale import UNIT_LIMIT

# In passes over the links. A small load can circle a cycle of large flow for very long.
_PATIENCE = 12
_SPARE_ROUNDS = 128


def send_back(network: Network, surplus: Array, sign: int) -> Steps:
    """Collective. Move most or all of the positive `sign * surplus` to where it is negative."""
    team, halo, links = network.team, network.halo, network.adjacency
    scanned, ring = np.zeros(network.num_local, np.uint32), np.empty(network.num_local + 1, np.uint32)
    room = _ghosts_rooms(network, sign)
    left = _PATIENCE * team.max(2 * network.num_links + len(room)) + _SPARE_ROUNDS * WORK_OF_AN_EXCHANGE * (
        team.size > 1
    )
    next_pause, work = left - pacing.WORK_BETWEEN_PAUSES, 1
    while left > 0 and work:
        budget = min(left, pacing.WORK_BETWEEN_PAUSES)
        work = _walk(links, surplus, sign, scanned, ring, budget)
        team.traffic.work += work
        if halo.neighbours:
            outgoing_loads = np.zeros(len(room), np.int64)
            _hand_over(links, scanned, halo.portal_vertex, surplus, sign, room, outgoing_loads)
            news.pack_outgoing_loads(outgoing_loads, halo.mail.lanes, halo.mail.outbox, halo.mail.lengths)
            work += int(np.count_nonzero(outgoing_loads))
        (work,), has_heard = halo.mail.deliver(team, [work and work + (len(room) + len(surplus)) // 2])
        if has_heard:
            count, _ = news.unpack(halo.mail.lanes, halo.mail.inbox, 2, halo.mail.rows)
            portals, _, loads = halo.mail.rows[:count].T
            np.add.at(surplus, halo.portal_vertex[portals], sign * loads)
            room[portals[~halo.at_ghost[portals]]] = 0  # those ghosts have no way on
        left -= work + WORK_OF_AN_EXCHANGE
        if left < next_pause:
            next_pause = left - pacing.WORK_BETWEEN_PAUSES
            yield


def _ghosts_rooms(network: Network, sign: int) -> Array:
    """For each portal, the most that its other end can send back. An owner takes any load."""
    halo = network.halo
    room = np.full(len(halo.portal_vertex), UNIT_LIMIT)
    if not halo.neighbours:
        return room
    _measure(network.adjacency, sign, halo.portal_vertex, halo.at_ghost, room)
    return halo.swap(room)


@kernel
def _hand_over(
    links: Links,
    scanned: Array,
    vertices: Array,
    surplus: Array,
    sign: int,
    room: Array,
    outgoing_loads: Array,
) -> None:
    """Load that has no way on at this copy of its vertex goes to the others."""
    for portal in range(len(vertices)):
        vertex = vertices[portal]
        if sign * surplus[vertex] > 0:
            start, end = entries_of(links, vertex)
            if scanned[vertex] == end - start:
                outgoing_loads[portal] = amount = min(sign * surplus[vertex], room[portal])
                surplus[vertex] -= sign * amount
                room[portal] -= amount


@kernel
def _measure(links: Links, sign: int, vertices: Array, at_ghost: Array, room: Array) -> None:
    for portal in range(len(vertices)):
        if at_ghost[portal]:
            total, (start, end) = 0, entries_of(links, vertices[portal])
            for k in range(start, end):
                total += min(
                    max(-sign * flow_along(links, vertices[portal], half_of(links, k)), 0), UNIT_LIMIT - total
                )
            room[portal] = total


@kernel
def _walk(links: Links, surplus: Array, sign: int, scanned: Array, ring: Array, budget: int) -> int:
    """First in, first out. Flows only shrink, so no entry that a vertex has `scanned` is of use again."""
    end: Int = 0
    start, work = 0, 0
    for vertex in range(len(surplus)):
        ring[np.uint64(end)] = vertex
        end += sign * surplus[vertex] > 0
    while start != end and work < budget:
        soon, later = (
            ring[np.uint64(min(start + 8, len(surplus)))],
            ring[np.uint64(min(start + 16, len(surplus)))],
        )
        prefetch_entries(links, min(soon, len(surplus) - 1), later)
        loaded = ring[np.uint64(start)]
        start = start + 1 if start < len(surplus) else 0
        first, last = entries_of(links, loaded)
        load, k = sign * surplus[loaded], first + scanned[loaded]
        while load and k < last:
            amount = min(load, -sign * flow_along(links, loaded, half_of(links, k)))
            if amount > 0:
                other = neighbour(links, loaded, k)
                send(links, loaded, half_of(links, k), 0, sign * amount)
                before, load, work = sign * surplus[other], load - amount, work + 1
                surplus[other] += sign * amount
                ring[np.uint64(end)] = other
                end += before <= 0 < before + amount
                end = end if end <= len(surplus) else 0
            k += load > 0
        surplus[loaded], scanned[loaded] = sign * load, k - first
    return work
