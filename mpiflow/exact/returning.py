"""Sending load back the way that it came, which needs no labels: what reached a vertex can leave it again."""

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel, prefetch
from mpiflow.exact.pacing import WORK_BETWEEN_PAUSES, WORK_OF_AN_EXCHANGE
from mpiflow.network.network import Network
from mpiflow.network.phase import Steps

# In passes over the links. A small load can circle a cycle of large flow for very long.
_PATIENCE = 12
_SPARE_ROUNDS = 64


def send_back(network: Network, surplus: Array, sign: int) -> Steps:
    """Collective. Move most or all of the positive `sign * surplus` to where it is negative."""
    team, halo, (first, entries) = network.team, network.halo, network.adjacency
    cursor, ring = first[:-1].copy(), np.empty(network.num_local + 1, np.uint32)
    room = np.zeros(network.num_local, np.int64)
    ghosts = np.arange(network.num_owned, network.num_local, dtype=np.uint32)
    left = _PATIENCE * team.max(len(entries)) + _SPARE_ROUNDS * WORK_OF_AN_EXCHANGE * (team.size > 1)
    next_pause, work = left - WORK_BETWEEN_PAUSES, 1
    while left > 0 and work:
        if halo.neighbours:
            halo.add_to_owners(surplus)
            _measure(first, entries, network.capacity, network.residual, sign, ghosts, room)
            halo.deal_up_to(surplus, room, sign)
        work = _walk(
            first,
            entries,
            network.capacity,
            network.residual,
            surplus,
            sign,
            cursor,
            ring,
            min(left, WORK_BETWEEN_PAUSES),
        )
        team.traffic.work += work
        work = team.max(work and work + 4 * len(halo.portal_vertex))
        left -= work + WORK_OF_AN_EXCHANGE
        if left < next_pause:
            next_pause = left - WORK_BETWEEN_PAUSES
            yield


@inlined
def _returnable(capacity: Array, residual: Array, half: Int) -> Int:
    """The flow that runs against a half."""
    return np.int64(residual[half]) - capacity[half]


@kernel
def _measure(
    first: Array, entries: Array, capacity: Array, residual: Array, sign: int, vertices: Array, room: Array
) -> None:
    for vertex in vertices:
        total = 0
        for k in range(first[vertex], first[vertex + 1]):
            flow = max(sign * _returnable(capacity, residual, entries[k, 1]), 0)
            total += min(flow, 2**62 - total)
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
