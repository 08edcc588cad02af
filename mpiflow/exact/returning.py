"""Sending load back along the flow that brought it, which is the quick first part of recovery.

This needs no labels, because whatever flowed into a vertex can be sent back out of it. An excess cancels flow
on the links that enter its vertex, and a deficit on those that leave. Flows only shrink, so an adjacency
entry that has nothing left to cancel never needs a second look. A small load can circle a cycle of large flow
for very long, though, so the work is limited, and a router takes what is left.
"""

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import kernel
from mpiflow.exact import pacing, portal_updates
from mpiflow.exact.pacing import WORK_OF_AN_EXCHANGE
from mpiflow.network.links import Links, entries_of, flow_along, half_of, neighbour, prefetch_entries, send
from mpiflow.network.network import Network
from mpiflow.network.phase import Steps
from mpiflow.network.scale import UNIT_LIMIT

# The work limit, in passes over the links. More leaves less load to the router, but a small load can spend
# all of it circling a cycle of large flow.
_MAX_PASSES = 12
# On several ranks, the limit also allows for this many exchanges. More lets load cross more boundaries in
# small regions, but also lets it circle between ranks for longer.
_SPARE_ROUNDS = 128


def send_back(network: Network, surplus: Array, sign: int) -> Steps:
    """Move most or all of the positive `sign * surplus` to where it is negative, by cancelling flow.
    Collective.

    `surplus` has an entry for each local vertex. It and the network's flow are changed in place. Some load
    may be left when the work limit is reached.
    """
    team, halo, links = network.team, network.halo, network.adjacency
    scanned = np.zeros(network.num_local, np.uint32)
    queue = np.empty(network.num_local + 1, np.uint32)
    room = _portal_limits(network, sign)
    work_left = _MAX_PASSES * team.max(2 * network.num_links + len(room))
    if team.size > 1:
        work_left += _SPARE_ROUNDS * WORK_OF_AN_EXCHANGE
    next_pause = work_left - pacing.WORK_BETWEEN_PAUSES
    any_moved = True
    while work_left > 0 and any_moved:
        budget = min(work_left, pacing.WORK_BETWEEN_PAUSES)
        work = _cancel_flow(links, surplus, sign, scanned, queue, budget)
        team.traffic.work += work
        if halo.neighbours:
            outgoing_loads = np.zeros(len(room), np.int64)
            _hand_over(links, scanned, halo.portal_vertex, surplus, sign, room, outgoing_loads)
            portal_updates.pack_outgoing_loads(
                outgoing_loads, halo.mail.channel_offsets, halo.mail.outbox, halo.mail.lengths
            )
            work += int(np.count_nonzero(outgoing_loads))
        # A round also passes over all portals and vertices. A rank that moved nothing still reports 0, so
        # that the loop ends when no rank moves anything.
        if work:
            work += (len(room) + len(surplus)) // 2
        (most_work,), has_received = halo.mail.deliver(team, [work])
        if has_received:
            count, _ = portal_updates.unpack(halo.mail.channel_offsets, halo.mail.inbox, 2, halo.mail.rows)
            portals, _, loads = halo.mail.rows[:count].T
            np.add.at(surplus, halo.portal_vertex[portals], sign * loads)
            # A ghost that sends load to its owner has no flow left to cancel, so it is sent no more.
            room[portals[~halo.at_ghost[portals]]] = 0
        any_moved = most_work > 0
        work_left -= most_work + WORK_OF_AN_EXCHANGE
        if work_left < next_pause:
            next_pause = work_left - pacing.WORK_BETWEEN_PAUSES
            yield


def _portal_limits(network: Network, sign: int) -> Array:
    """Return for each portal the most load that may be sent through it. Collective.

    A ghost at the other end takes as much as the flow that it can cancel on its own links. An owner takes any
    load.
    """
    halo = network.halo
    room = np.full(len(halo.portal_vertex), UNIT_LIMIT)
    if not halo.neighbours:
        return room
    _measure_ghosts(network.adjacency, sign, halo.portal_vertex, halo.at_ghost, room)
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
    """Move the load of vertices with no flow left to cancel on this rank into the `outgoing_loads` of their
    portals.

    The copies of those vertices on other ranks can go on with it. `vertices` has the vertex at each portal. A
    portal takes at most its `room`, which is lowered by as much.
    """
    for portal in range(len(vertices)):
        vertex = vertices[portal]
        if sign * surplus[vertex] > 0:
            start, end = entries_of(links, vertex)
            if scanned[vertex] == end - start:
                outgoing_loads[portal] = amount = min(sign * surplus[vertex], room[portal])
                surplus[vertex] -= sign * amount
                room[portal] -= amount


@kernel
def _measure_ghosts(links: Links, sign: int, vertices: Array, at_ghost: Array, room: Array) -> None:
    """Store in `room`, for each portal at a ghost, how much load that ghost can send back along its links.

    That is its total inflow if `sign` is +1, and its total outflow if `sign` is -1, up to UNIT_LIMIT.
    `vertices` has the vertex at each portal.
    """
    for portal in range(len(vertices)):
        if at_ghost[portal]:
            total, (start, end) = 0, entries_of(links, vertices[portal])
            for k in range(start, end):
                total += min(
                    max(-sign * flow_along(links, vertices[portal], half_of(links, k)), 0), UNIT_LIMIT - total
                )
            room[portal] = total


@kernel
def _cancel_flow(links: Links, surplus: Array, sign: int, scanned: Array, queue: Array, budget: int) -> int:
    """Move the positive `sign * surplus` on this rank by cancelling the flow that brought it. Return the
    number of moves.

    The loaded vertices are taken first in, first out, from the circular `queue`, until it is empty or about
    `budget` moves are made. `scanned` counts each vertex's leading adjacency entries that have no flow left
    to cancel. Flows only shrink, so those entries are skipped in later calls too.
    """
    end: Int = 0
    start, work = 0, 0
    for vertex in range(len(surplus)):
        queue[np.uint64(end)] = vertex
        end += sign * surplus[vertex] > 0
    while start != end and work < budget:
        soon, later = (
            queue[np.uint64(min(start + 8, len(surplus)))],
            queue[np.uint64(min(start + 16, len(surplus)))],
        )
        prefetch_entries(links, min(soon, len(surplus) - 1), later)
        loaded = queue[np.uint64(start)]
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
                # Without a branch: the neighbour stays in the queue only if its load has just become
                # positive.
                queue[np.uint64(end)] = other
                end += before <= 0 < before + amount
                end = end if end <= len(surplus) else 0
            k += load > 0
        surplus[loaded], scanned[loaded] = sign * load, k - first
    return work
