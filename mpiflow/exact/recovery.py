"""The recovery phase: from a pseudoflow to a feasible flow of at least the same value (the paper's Theorem
4).

The network treats every terminal arc as full. A vertex can therefore *drop* excess by taking less from the
source, and drop deficit by sending less to the sink. The pseudoflow stands for a feasible flow once every
vertex can drop all that it has. Recovery moves the *surplus*, the part that a vertex cannot drop, to vertices
that can drop more. `terminal_flows` then does the dropping.
"""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.exact.cycles import remove_cycles
from mpiflow.exact.pacing import on_active_ranks
from mpiflow.exact.returning import send_back
from mpiflow.exact.router import Router
from mpiflow.network import certificate
from mpiflow.network.certificate import Cut
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.network import Network
from mpiflow.network.phase import SteppedPhase, Steps
from mpiflow.parallel.team import chunks_of


class Recovery(SteppedPhase):
    """The phase that moves excess and deficit to vertices whose terminal arcs can take them back.

    A vertex can drop as much excess as its arc from the source brings, and as much deficit as its arc to the
    sink takes. With `acyclic`, the cycles of the flow are removed as well.
    """

    name = "recovery"

    def __init__(self, network: Network, acyclic: bool = False) -> None:
        super().__init__(network)
        self._acyclic = acyclic

    @property
    def is_feasible(self) -> bool:
        """Whether the network holds a feasible flow, which is so once the phase has ended."""
        return self.done

    def run(self) -> Steps:
        """Move the excess that vertices cannot drop, then the deficit, and remove the cycles if that was
        asked for. Collective.
        """
        network, team = self.network, self.network.team
        for sign, droppable in ((1, network.from_source), (-1, network.to_sink)):
            network.halo.add_to_owners(network.excess)
            if not team.any((sign * network.excess[: network.num_owned] > droppable).any()):
                continue
            surplus = network.excess.copy()
            surplus[: network.num_owned] -= sign * droppable
            for _ in self._move_surplus(surplus, sign):
                # The run may stop at any pause, so the network's excess must match its flow.
                self._store_excess(surplus, sign * droppable)
                yield
            self._store_excess(surplus, sign * droppable)
        network.halo.add_to_owners(network.excess)
        if self._acyclic:
            assert isinstance(network, ListedNetwork)
            yield from remove_cycles(network)

    def _store_excess(self, surplus: Array, dropped: Array) -> None:
        """Set the network's excess to the `surplus`, plus the amounts `dropped` that were taken off the owned
        vertices.
        """
        self.network.excess[:] = surplus
        self.network.excess[: self.network.num_owned] += dropped

    def _move_surplus(self, surplus: Array, sign: int) -> Steps:
        """Move all positive `sign * surplus` to where it is negative, changing `surplus` and the flow in
        place. Collective.

        The load is first sent back along the flow that brought it, which is cheap. A router moves whatever
        that leaves.
        """
        yield from send_back(self.network, surplus, sign)
        if self.network.team.any((sign * surplus > 0).any()):
            router = Router(self.network, surplus, sign, self.network.active_ranks)
            steps = router.route_alone() if self.network.is_alone else router.route()
            yield from on_active_ranks(self.network, steps)

    def wants_bounds(self, steps: int) -> bool:
        """Return False, since recovery does not stop at a gap."""
        return False

    def cut(self, excess: Array) -> Cut:
        """Return the better of the cuts around the sources and around the sinks, since recovery looks for no
        cut.
        """
        return certificate.trivial_cut(self.network)


def terminal_flows(network: Network) -> Array:
    """Return the flow on the terminal arcs once recovery is done: their capacities, less each vertex's excess
    or deficit.

    Like `network.terminal`, the array has two entries for each owned vertex: from the source, and to the
    sink.
    """
    excess = network.excess[: network.num_owned]
    flow = network.terminal.copy()
    for chunk in chunks_of(len(excess)):
        flow[0::2][chunk] -= np.maximum(excess[chunk], 0)
        flow[1::2][chunk] += np.minimum(excess[chunk], 0)
    return flow
