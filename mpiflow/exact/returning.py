"""Sending load back the way that it came, which needs no labels: what reached a vertex can leave it again."""

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel, prefetch
from mpiflow.exact import news
from mpiflow.exact.pacing import WORK_BETWEEN_PAUSES, WORK_OF_AN_EXCHANGE
from mpiflow.network.network import Network
from mpiflow.network.phase import Steps
from mpiflow.network.scale import UNIT_LIMIT

# In passes over the links. A small load can circle a cycle of large flow for very long.
_PATIENCE = 12
_SPARE_ROUNDS = 128


def send_back(network: Network, surplus: Array, sign: int) -> Steps:
    """Collective. Move most or all of the positive `sign * surplus` to where it is negative."""
    team, halo, (first, entries) = network.team, network.halo, network.adjacency
    cursor, ring = first[:-1].copy(), np.empty(network.num_local + 1, np.uint32)
    room = _ghosts_rooms(network, sign)
    left = _PATIENCE * team.max(len(entries)) + _SPARE_ROUNDS * WORK_OF_AN_EXCHANGE * (team.size > 1)
    next_pause, work = left - WORK_BETWEEN_PAUSES, 1
    while left > 0 and work:
        budget = min(left, WORK_BETWEEN_PAUSES)
        work = _walk(first, entries, network.capacity, network.residual, surplus, sign, cursor, ring, budget)
        team.traffic.work += work
        if halo.neighbours:
            parcels = np.zeros(len(room), np.int64)
            _hand_over(first, cursor, halo.portal_vertex, surplus, sign, room, parcels)
            portals, loads = news.swap_parcels(halo.mail, parcels)
            np.add.at(surplus, halo.portal_vertex[portals], sign * loads)
            room[portals[halo.portal_vertex[portals] < halo.num_owned]] = 0  # those ghosts have no way on
            work += len(portals)
        work = team.max(work and work + (len(room) + len(surplus)) // 2)
        left -= work + WORK_OF_AN_EXCHANGE
        if left < next_pause:
            next_pause = left - WORK_BETWEEN_PAUSES
            yield


def _ghosts_rooms(network: Network, sign: int) -> Array:
    """For each portal, the most that its other end can send back. An owner takes any load."""
    halo, room = network.halo, np.empty(network.num_local, np.int64)
    if not halo.neighbours:
        return room[:0]
    room[: halo.num_owned] = UNIT_LIMIT
    _measure(*network.adjacency, network.capacity, network.residual, sign, halo.num_owned, room)
    return halo.swap(room[halo.portal_vertex])


@kernel
def _hand_over(
    first: Array, cursor: Array, vertices: Array, surplus: Array, sign: int, room: Array, parcels: Array
) -> None:
    """Load that has no way on at this copy of its vertex goes to the others."""
    for portal in range(len(vertices)):
        vertex = vertices[portal]
        if sign * surplus[vertex] > 0 and cursor[vertex] == first[vertex + 1]:
            parcels[portal] = amount = min(sign * surplus[vertex], room[portal])
            surplus[vertex] -= sign * amount
            room[portal] -= amount


@inlined
def _returnable(capacity: Array, residual: Array, half: Int) -> Int:
    """The flow that runs against a half."""
    return np.int64(residual[half]) - capacity[half]


@kernel
def _measure(
    first: Array, entries: Array, capacity: Array, residual: Array, sign: int, num_owned: int, room: Array
) -> None:
    for vertex in range(num_owned, len(room)):
        total = 0
        for k in range(first[vertex], first[vertex + 1]):
            flow = max(sign * _returnable(capacity, residual, entries[k, 1]), 0)
            total += min(flow, UNIT_LIMIT - total)
        room[vertex] = total


@kernel
def _walk(
    first: Array,
    entries: Array,
    capacity: Array,
    residual: Array,
    surplus: Array,
    sign: int,
    cursor: Array,
    ring: Array,
    budget: int,
) -> int:
    """First in, first out. Flows only shrink, so no entry before a vertex's `cursor` is of use again."""
    start, end, work = 0, 0, 0
    for vertex in range(len(surplus)):
        ring[np.uint64(end)] = vertex
        end += sign * surplus[vertex] > 0
    while start != end and work < budget:
        prefetch(entries, cursor[min(ring[np.uint64(min(start + 8, len(surplus)))], len(surplus) - 1)])
        loaded = ring[np.uint64(start)]
        start = start + 1 if start < len(surplus) else 0
        load, k = sign * surplus[loaded], cursor[loaded]
        while load and k < first[loaded + 1]:
            other, half = entries[k, 0], entries[k, 1]
            amount = min(load, sign * _returnable(capacity, residual, half))
            if amount > 0:
                residual[half] -= sign * amount
                residual[np.uint32(half ^ 1)] += sign * amount
                before, load, work = sign * surplus[other], load - amount, work + 1
                surplus[other] += sign * amount
                ring[np.uint64(end)] = other
                end += before <= 0 < before + amount
                end = end if end <= len(surplus) else 0
            k = np.uint32(k + (load > 0))
        surplus[loaded], cursor[loaded] = sign * load, k
    return work
