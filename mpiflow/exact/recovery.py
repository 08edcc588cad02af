"""From a pseudoflow to a flow of at least the same value (Theorem 4)."""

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
    """A vertex can drop as much excess as its arc from the source brings, and as much deficit as its arc
    to the sink takes. What is over is routed to vertices that can drop more."""

    name = "recovery"

    def __init__(self, network: Network, acyclic: bool = False) -> None:
        super().__init__(network)
        self._acyclic = acyclic

    @property
    def is_feasible(self) -> bool:
        return self.done

    def run(self) -> Steps:
        network, team = self.network, self.network.team
        for sign, droppable in ((1, network.from_source), (-1, network.to_sink)):
            network.halo.add_to_owners(network.excess)
            if not team.any((sign * network.excess[: network.num_owned] > droppable).any()):
                continue
            surplus = network.excess.copy()
            surplus[: network.num_owned] -= sign * droppable
            for _ in self._route(surplus, sign):
                self._account(surplus, sign * droppable)
                yield
            self._account(surplus, sign * droppable)
        network.halo.add_to_owners(network.excess)
        if self._acyclic:
            assert isinstance(network, ListedNetwork)
            yield from remove_cycles(network)

    def _account(self, surplus: Array, dropped: Array) -> None:
        self.network.excess[:] = surplus
        self.network.excess[: self.network.num_owned] += dropped

    def _route(self, surplus: Array, sign: int) -> Steps:
        yield from send_back(self.network, surplus, sign)
        if self.network.team.any((sign * surplus > 0).any()):
            router = Router(self.network, surplus, sign, self.network.active_ranks)
            yield from on_active_ranks(
                self.network, router.route_alone() if self.network.is_alone else router.route()
            )

    def wants_bounds(self, steps: int) -> bool:
        return False

    def cut(self, excess: Array) -> Cut:
        return certificate.trivial_cut(self.network)


def terminal_flows(network: Network) -> Array:
    """The flow on the terminal arcs once recovery is done, laid out like `network.terminal`."""
    excess = network.excess[: network.num_owned]
    flow = network.terminal.copy()
    for chunk in chunks_of(len(excess)):
        flow[0::2][chunk] -= np.maximum(excess[chunk], 0)
        flow[1::2][chunk] += np.minimum(excess[chunk], 0)
    return flow
