"""Changing the capacities in a network that already carries a flow, and solving again from that flow.

An arc's *slot* says where its capacity went on the rank that holds it: into a half-link (one direction of a
link), into a terminal arc, or, for `DIRECT` and `IDLE` arcs, into neither.
"""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.exact.finisher import Finisher
from mpiflow.exact.labels import UNREACHED
from mpiflow.exact.router import DISCHARGE_TO_LABELLING
from mpiflow.network import certificate
from mpiflow.network.certificate import Cut
from mpiflow.network.lattice import LatticeNetwork
from mpiflow.network.linking import DIRECT, IDLE, terminal_index
from mpiflow.network.links import Links, add_capacity, capacity_of, half_in_slot, room, send
from mpiflow.network.network import Network
from mpiflow.network.phase import Steps
from mpiflow.network.scale import UNIT_LIMIT

# The work limit of an epoch's first discharge, in passes over the region. It doubles with each further one. A
# larger value saves labellings after a large change. But a small change soon leaves only stuck load, which a
# labelling proves sooner than a long discharge does.
_FIRST_WORK_LIMIT = 4


def change_capacities(network: Network, arcs: Array, changes: Array, source_side: Array) -> Array | None:
    """Add `changes` to the capacities of some arcs in the network, and clip the flow to fit. Collective.

    `arcs` are positions in this rank's slice, and `changes` are in the network's units. A changed link that
    leaves `source_side`, a mask over the local vertices, is kept full. That mask may be empty.

    Return the local vertices whose excess or residual links changed, perhaps with repeats. Return None if the
    network cannot hold the new capacities. It may then be partly changed, and must be built anew.
    """
    team = network.team
    growth = team.reduce([np.maximum(changes, 0).sum(dtype=float)])[0]
    # The growth is summed in floats, so stay a little below the limit.
    if growth + max(network.total_supply, network.total_demand, network.largest_link) >= 0.99 * UNIT_LIMIT:
        return None
    slot, changes = network.send_to_hosts(arcs, changes)
    affected = np.zeros(2 * len(slot), np.uint32)
    count, largest, supply, demand, direct = _apply_changes(
        slot,
        changes,
        network.link_limit,
        network.links,
        network.code if isinstance(network, LatticeNetwork) else network.links.capacity,
        source_side,
        network.terminal,
        network.excess,
        affected,
    )
    network.direct += direct
    supply, demand = team.reduce([supply + direct, demand + direct]).tolist()
    network.total_supply += supply
    network.total_demand += demand
    network.largest_link = max(network.largest_link, team.max(largest))
    return affected[:count] if network.largest_link < network.link_limit else None


@kernel
def _apply_changes(
    slot: Array,
    changes: Array,
    limit: int,
    links: Links,
    capacities: Array,
    source_side: Array,
    terminal: Array,
    excess: Array,
    affected: Array,
) -> tuple[int, int, int, int, int]:
    """Add each of `changes` to the capacity in its `slot`, and keep the flow and `excess` consistent.

    A flow above its new capacity is reduced, and a link that leaves `source_side` is filled. A change that
    would take a link to `limit` is skipped. The vertices whose excess changed, or at which a link opened or
    closed, are listed in `affected`.

    Return how many are listed, the largest new capacity of a link (skipped ones included), and the total
    changes of the capacity from the source, to the sink, and directly from the source to the sink.
    """
    count = largest = supply = demand = direct = 0
    for k in range(len(slot)):
        arc_slot, change = slot[k], changes[k]
        if arc_slot >= 0:
            tail, head, half, capacity_index = half_in_slot(links, arc_slot, len(excess))
            largest = max(largest, capacity_of(links, tail, half, 0) + change)
            if largest >= limit:
                continue
            was_open, new_room = room(links, tail, half, 0) > 0, room(links, tail, half, 0) + change
            leaves_cut = len(source_side) > 0 and source_side[tail] and not source_side[head]
            amount = new_room if new_room < 0 or leaves_cut else 0
            add_capacity(links, capacities, capacity_index, change)
            send(links, tail, half, 0, amount)
            excess[tail] -= amount
            excess[head] += amount
            if amount or was_open != (new_room > 0):
                affected[count], affected[count + 1] = tail, head
                count += 2
        elif arc_slot == DIRECT:
            direct += change
        elif arc_slot != IDLE:
            vertex, to_sink = divmod(terminal_index(arc_slot), 2)
            terminal[terminal_index(arc_slot)] += change
            excess[vertex] += -change if to_sink else change
            supply, demand = supply + change * (1 - to_sink), demand + change * to_sink
            affected[count] = vertex
            count += 1
    return count, largest, supply, demand, direct


class Mender(Finisher):
    """The finisher for a flow that was optimal until a few capacities changed.

    It takes over the routers of a `finisher` that has ended, and their labels last from epoch to epoch. On
    the old sink side, `push` has the distances to a deficit. On the source side, `pull` has the distances
    from an excess.
    """

    def __init__(self, finisher: Finisher) -> None:
        super().__init__(finisher.network)
        self.pull, self.push = finisher.pull, finisher.push
        self.source_side = self.pull.label != UNREACHED
        self.push.invalidate()
        self.push.barred = self.source_side

    def run(self) -> Steps:
        """Route the load that the changes have freed, and then update `source_side`. Collective.

        New excess on the sink side moves first, or `pull` would label all of that side only to lose it again.
        """
        for mover, other in ((self.push, self.pull), (self.pull, self.push)):
            yield from mover.update()
            work_limit = _FIRST_WORK_LIMIT
            while mover.live_load:
                yield from mover.discharge(work_limit)
                work_limit = min(2 * work_limit, DISCHARGE_TO_LABELLING)
                other.touch(mover.touched)
                yield from mover.update()
        changed_side = np.flatnonzero(self.source_side != (self.pull.label != UNREACHED))
        self.source_side[changed_side] ^= True
        self.push.touch(changed_side)

    def cut(self, excess: Array) -> Cut:
        """Return the minimum cut if the mending is done, and otherwise the best cut by excess. Collective."""
        if not self.done:
            return super().cut(excess)
        # No residual link leaves the side, so its capacity is the flow's value.
        return Cut(certificate.lower_bound(self.network, excess), self.source_side[: len(excess)].copy())
