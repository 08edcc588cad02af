"""What the paper's methods share: a fixed-point flow, whose sums do not depend on their order."""

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.network.network import Network
from mpiflow.network.phase import Phase, State

_STEPS_BETWEEN_BOUNDS = 10
_STEPS_BETWEEN_STALL_TESTS = 100


@inlined
def clip(capacity: Array, bits: int, link: int, flow: Int) -> Int:
    return max(min(flow, np.int64(capacity[2 * link]) << bits), -(np.int64(capacity[2 * link + 1]) << bits))


@kernel
def _clip_all(capacity: Array, bits: int, flow: Array) -> None:
    for link in range(len(flow)):
        flow[link] = clip(capacity, bits, link, flow[link])


@kernel
def _can_move(ends: Array, capacity: Array, bits: int, degree: Array, flow: Array, excess: Array) -> bool:
    for link in range(len(flow)):
        tail, head = ends[2 * link], ends[2 * link + 1]
        move = (excess[tail] - excess[head]) // (degree[tail] + degree[head])
        if abs(clip(capacity, bits, link, flow[link] + move) - flow[link]) > 2:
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
        self.flow = np.zeros(network.num_links, np.int64)
        self.full_excess = self.excess_everywhere(self.flow)

    def move(self, step: int) -> None:
        raise NotImplementedError

    def advance(self, step: int) -> None:
        self.move(step)
        network = self.network
        network.team.traffic.work += network.num_links
        if (step + 1) % _STEPS_BETWEEN_STALL_TESTS == 0:
            # With capacities near the top of the range, the fraction bits run out before the gap closes.
            moves = _can_move(
                network.ends, network.capacity, self.bits, self.degree, self.flow, self.full_excess
            )
            self.done = not network.team.any(moves)

    def wants_bounds(self, steps: int) -> bool:
        return steps % _STEPS_BETWEEN_BOUNDS == 0

    def excess(self) -> tuple[Array, int]:
        return self.full_excess[: self.network.num_owned], self.bits

    def excess_everywhere(self, flow: Array) -> Array:
        excess = self.network.excess_of(flow, self.bits)
        self.network.halo.update_ghosts(excess)
        return excess

    def adopt(self, flow: Array, bits: int) -> Array:
        """A flow with any fraction bits, in ours and clipped to the present capacities."""
        flow = flow.astype(np.int64) >> max(bits - self.bits, 0)
        _clip_all(self.network.capacity, min(bits, self.bits), flow)
        return flow << max(self.bits - bits, 0)

    def state(self) -> State:
        return State({"flow": self.flow}, self.bits)

    def restore(self, state: State) -> None:
        self.flow = self.adopt(state.flows["flow"], state.fraction_bits)
        self.full_excess = self.excess_everywhere(self.flow)
