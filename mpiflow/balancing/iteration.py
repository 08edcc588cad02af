"""What the paper's methods share: a fixed-point flow, whose sums do not depend on their order."""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.network.links import Links, count_runs, ends_of, run_at
from mpiflow.network.network import Network, clipped
from mpiflow.network.phase import Phase, State

_STEPS_BETWEEN_BOUNDS = 10
_STEPS_BETWEEN_STALL_TESTS = 100


@kernel
def _can_move(links: Links, bits: int, degree: Array, flow: Array, excess: Array) -> bool:
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, half = ends_of(links, key, link)
            move = (excess[tail] - excess[head]) // max(degree[tail] + degree[head], 1)
            if abs(clipped(links, tail, half, bits, flow[link] + move) - flow[link]) > 2:
                return True
    return False


class Iteration(Phase):
    """`flow` counts 2^-bits units on each link; `full_excess` is the excess it leaves, on every copy."""

    name, successor, is_iteration = "balancing", "finishing", True

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.degree = network.halo.totals(network.degree.astype(np.int64))
        widest_vertex = network.largest_link * network.team.max(self.degree.max(initial=0))
        largest = max(network.total_supply, network.total_demand, widest_vertex, network.largest_link)
        self.bits = min(max(60 - largest.bit_length(), 0), 40)
        self.flow = network.no_flow()
        self.full_excess = self.excess_everywhere(self.flow)

    def move(self, step: int) -> None:
        raise NotImplementedError

    def advance(self, step: int) -> None:
        self.move(step)
        network = self.network
        network.team.traffic.work += network.num_links
        if (step + 1) % _STEPS_BETWEEN_STALL_TESTS == 0:
            # With capacities near the top of the range, the fraction bits run out before the gap closes.
            moves = _can_move(network.links, self.bits, self.degree, self.flow, self.full_excess)
            self.done = not network.team.any(moves)

    def wants_bounds(self, steps: int) -> bool:
        return steps % _STEPS_BETWEEN_BOUNDS == 0

    def excess(self) -> tuple[Array, int]:
        return self.network.halo.owned(self.full_excess), self.bits

    def excess_everywhere(self, flow: Array) -> Array:
        excess = self.network.excess_of(flow, self.bits)
        self.network.halo.update_ghosts(excess)
        return excess

    def adopt(self, flow: Array, bits: int) -> Array:
        """A flow with any fraction bits, in ours and clipped to the present capacities."""
        flow = flow.astype(np.int64) >> max(bits - self.bits, 0)
        self.network.clip(flow, min(bits, self.bits))
        return flow << max(self.bits - bits, 0)

    def state(self) -> State:
        return State({"flow": self.flow}, self.bits)

    def restore(self, state: State) -> None:
        self.flow = self.adopt(state.flows["flow"], state.fraction_bits)
        self.full_excess = self.excess_everywhere(self.flow)
