"""The base class of the paper's methods.

They keep the flow in fixed point: as integers that count 2^-bits of the network's unit. Sums of integers do
not depend on their order, so an excess is the same however its links are spread over the ranks.
"""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.network.links import Links, count_runs, ends_of, run_at
from mpiflow.network.network import Network, clipped
from mpiflow.network.phase import Phase, State

# Computing the bounds and testing for a stall each take a pass over the links. Larger intervals save those
# passes, but balancing goes on for longer after it could have ended.
_STEPS_BETWEEN_BOUNDS = 10
_STEPS_BETWEEN_STALL_TESTS = 100
# Supplies and the total capacity at a vertex must fit this many bits in fixed point. The other bits of an
# int64 leave room for sums and differences.
_FIXED_POINT_BITS = 60
# The most fraction bits that a flow gets, however small the capacities are.
_MAX_FRACTION_BITS = 40


@kernel
def _can_move(links: Links, bits: int, degree: Array, flow: Array, excess: Array) -> bool:
    """Return whether a balancing move would still change any link's flow by more than 2 fixed-point units.

    `flow` and `excess` have `bits` fraction bits. Smaller moves count as rounding noise.
    """
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, half = ends_of(links, key, link)
            move = (excess[tail] - excess[head]) // max(degree[tail] + degree[head], 1)
            if abs(clipped(links, tail, half, bits, flow[link] + move) - flow[link]) > 2:
                return True
    return False


class Iteration(Phase):
    """A balancing phase that keeps its own fixed-point flow. A subclass defines one step in `move`.

    `flow` has the flow on each link, in 2^-bits of the network's unit. `full_excess` has the whole excess
    that this flow leaves at each vertex, on the owner and on every ghost alike.
    """

    name, successor, is_iteration = "balancing", "finishing", True

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.degree = network.halo.totals(network.degree.astype(np.int64))
        widest_vertex = network.largest_link * network.team.max(self.degree.max(initial=0))
        largest = max(network.total_supply, network.total_demand, widest_vertex, network.largest_link)
        self.bits = min(max(_FIXED_POINT_BITS - largest.bit_length(), 0), _MAX_FRACTION_BITS)
        self.flow = network.no_flow()
        self.full_excess = self.full_excess_of(self.flow)

    def move(self, step: int) -> None:
        """Make the moves of step number `step`, and update `flow` and `full_excess`. Collective."""
        raise NotImplementedError

    def advance(self, step: int) -> None:
        """Take one step, and now and then end the phase if no link can move any more. Collective."""
        self.move(step)
        network = self.network
        network.team.traffic.work += network.num_links
        if (step + 1) % _STEPS_BETWEEN_STALL_TESTS == 0:
            # With capacities near the top of the range, the fraction bits run out before the gap closes.
            can_move = _can_move(network.links, self.bits, self.degree, self.flow, self.full_excess)
            self.done = not network.team.any(can_move)

    def wants_bounds(self, steps: int) -> bool:
        """Return whether the bounds are due after `steps` steps, which they are at a fixed interval."""
        return steps % _STEPS_BETWEEN_BOUNDS == 0

    def excess(self) -> tuple[Array, int]:
        """Return the fixed-point excess of the owned vertices, and its number of fraction bits."""
        return self.network.halo.owned(self.full_excess), self.bits

    def full_excess_of(self, flow: Array) -> Array:
        """Return the excess that a fixed-point flow leaves at each owned vertex and ghost. Collective."""
        excess = self.network.excess_of(flow, self.bits)
        self.network.halo.update_ghosts(excess)
        return excess

    def converted_flow(self, flow: Array, bits: int) -> Array:
        """Return a copy of a flow with `bits` fraction bits, converted to this phase's fraction bits.

        The copy is also clipped to the network's current capacities.
        """
        flow = flow.astype(np.int64) >> max(bits - self.bits, 0)
        self.network.clip(flow, min(bits, self.bits))
        return flow << max(self.bits - bits, 0)

    def state(self) -> State:
        """Return the fixed-point flow and its fraction bits, which are all that is needed to resume."""
        return State({"flow": self.flow}, self.bits)

    def restore(self, state: State) -> None:
        """Take over a saved flow, clipped to the capacities, and recompute the excesses. Collective."""
        self.flow = self.converted_flow(state.flows["flow"], state.fraction_bits)
        self.full_excess = self.full_excess_of(self.flow)
