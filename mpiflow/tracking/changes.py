"""New capacities in a network that already carries a flow, and solving again from there."""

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

# A small change soon leaves only stuck load, which a labelling proves sooner than a long discharge.
_FIRST_PATIENCE = 4


def change_capacities(network: Network, arcs: Array, changes: Array, source_side: Array) -> Array | None:
    """Collective. Add `changes`, in units, to some arcs of this rank's slice, and clip the flow to fit.

    A link that leaves the local `source_side` stays full. Returns the local vertices affected, or None
    if the network cannot hold the new capacities and must be built anew.
    """
    team = network.team
    growth = team.reduce([np.maximum(changes, 0).sum(dtype=float)])[0]
    if growth + max(network.total_supply, network.total_demand, network.largest_link) >= 0.99 * UNIT_LIMIT:
        return None
    slot, changes = network.send_to_hosts(arcs, changes)
    affected = np.zeros(2 * len(slot), np.uint32)
    count, largest, supply, demand, direct = _change(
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
def _change(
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
    count = largest = supply = demand = direct = 0
    for k in range(len(slot)):
        half, change = slot[k], changes[k]
        if half >= 0:
            tail, head, way, place = half_in_slot(links, half, len(excess))
            largest = max(largest, capacity_of(links, tail, way, 0) + change)
            if largest >= limit:
                continue
            was_open, left = room(links, tail, way, 0) > 0, room(links, tail, way, 0) + change
            leaves_cut = len(source_side) > 0 and source_side[tail] and not source_side[head]
            amount = left if left < 0 or leaves_cut else 0
            add_capacity(links, capacities, place, change)
            send(links, tail, way, 0, amount)
            excess[tail] -= amount
            excess[head] += amount
            if amount or was_open != (left > 0):
                affected[count], affected[count + 1] = tail, head
                count += 2
        elif half == DIRECT:
            direct += change
        elif half != IDLE:
            vertex, to_sink = divmod(terminal_index(half), 2)
            terminal[terminal_index(half)] += change
            excess[vertex] += -change if to_sink else change
            supply, demand = supply + change * (1 - to_sink), demand + change * to_sink
            affected[count] = vertex
            count += 1
    return count, largest, supply, demand, direct


class Mender(Finisher):
    """The finisher for a flow that was optimal until a few capacities changed.

    Its labels last from epoch to epoch: on the old sink side the distance to a deficit, and on the source
    side that from an excess. New excess on the sink side moves first, or `pull` would label all of that
    side only to lose it again.
    """

    def __init__(self, finisher: Finisher) -> None:
        super().__init__(finisher.network)
        self.pull, self.push = finisher.pull, finisher.push
        self.source_side = self.pull.label != UNREACHED
        self.push.forget()
        self.push.barred = self.source_side

    def run(self) -> Steps:
        for mover, other in ((self.push, self.pull), (self.pull, self.push)):
            yield from mover.update()
            patience = _FIRST_PATIENCE
            while mover.live_load:
                yield from mover.discharge(patience)
                patience = min(2 * patience, DISCHARGE_TO_LABELLING)
                other.touch(mover.touched)
                yield from mover.update()
        changed_side = np.flatnonzero(self.source_side != (self.pull.label != UNREACHED))
        self.source_side[changed_side] ^= True
        self.push.touch(changed_side)

    def cut(self, excess: Array) -> Cut:
        if not self.done:
            return super().cut(excess)
        # No residual link leaves the side, so its capacity is the flow's value.
        return Cut(certificate.lower_bound(self.network, excess), self.source_side[: len(excess)].copy())
