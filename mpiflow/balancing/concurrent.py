"""The methods `concurrent` (the paper's Algorithms 2 and 3) and `accelerated`, which adds momentum.

In each step all links move at once, based on the excesses that the previous step left. Flows and excesses are
fixed-point integers with `bits` fraction bits. A `half` is one direction of a link.
"""

import functools

import numpy as np

from mpiflow.balancing.iteration import Iteration
from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel, prefetch
from mpiflow.network.lattice import LatticeNetwork
from mpiflow.network.links import LONGEST_RUN, Links, count_runs, ends_of, run_at
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.network import Network, clipped
from mpiflow.network.phase import State

# Listed links are moved in blocks of this size. A larger block has less overhead for its loops, but leaves
# memory idle for longer while it computes.
_LINKS_PER_BLOCK = 32
# How many links ahead to prefetch. A larger value hides more latency, but holds more of the cache.
_PREFETCH_DISTANCE = 4 * _LINKS_PER_BLOCK


@kernel
def _move_listed(
    ends: Array,
    capacity: Array,
    bits: int,
    step_size: Array,
    excess: Array,
    flow: Array,
    amount: Array,
    next_excess: Array,
) -> None:
    """Move every listed link by its `step_size` times the difference in `excess` between its ends.

    Update `flow` in place, within the capacities, and add the changes to `next_excess`. `amount` is scratch
    space. Moves are rounded towards zero, so a link moves alike whichever end a rank lists first.

    The loops gather, move and scatter a small block at a time, so that the moves vectorise and memory stays
    busy.
    """
    for start in range(0, len(flow), _LINKS_PER_BLOCK):
        stop = min(start + _LINKS_PER_BLOCK, len(flow))
        pairs, capacities, sizes, flows = (
            ends[2 * start :],
            capacity[2 * start :],
            step_size[start:],
            flow[start:stop],
        )
        for k in range(_PREFETCH_DISTANCE, _PREFETCH_DISTANCE + _LINKS_PER_BLOCK, 8):  # once a cache line
            prefetch(pairs, 2 * k)
            prefetch(capacities, 2 * k)
            prefetch(sizes, k)
            prefetch(flows, k)
        for k in range(len(flows)):
            amount[k] = excess[pairs[2 * k]] - excess[pairs[2 * k + 1]]
        for k in range(len(flows)):
            wanted = flows[k] + np.int64(np.float64(amount[k]) * sizes[k])
            moved = max(
                min(wanted, np.int64(capacities[2 * k]) << bits), -(np.int64(capacities[2 * k + 1]) << bits)
            )
            amount[k], flows[k] = moved - flows[k], moved
        for k in range(len(flows)):
            tail, head, moved = pairs[2 * k], pairs[2 * k + 1], amount[k]
            next_excess[tail] -= moved
            next_excess[head] += moved


@inlined
def _step_size(degree: Array, tail: Int, head: Int) -> Int:
    """Return the step size of the link between two vertices: 1 / (the sum of their degrees), at most 1.

    The paper's step size of 1/2 can oscillate for ever, whereas this one always descends.
    """
    one: Int = np.float32(1)
    return one / max(degree[tail] + degree[head], one)


@kernel
def _move_lattice(
    links: Links, bits: int, degree: Array, excess: Array, flow: Array, amount: Array, next_excess: Array
) -> None:
    """Move every link of a lattice by its step size times the difference in `excess` between its ends.

    Update `flow` in place, within the capacities, and add the changes to `next_excess`. `amount` is scratch
    space. Within a run of links, the tails are consecutive and so are the heads, so all three loops
    vectorise.
    """
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        tail, head, half = ends_of(links, key, start)
        flows, at_tail, at_head = flow[start:stop], excess[tail:], excess[head:]
        for k in range(len(flows)):
            size = _step_size(degree, np.uint64(tail + k), np.uint64(head + k))
            amount[k] = flows[k] + np.int64(np.float64(at_tail[k] - at_head[k]) * size)
        for k in range(len(flows)):
            moved = clipped(links, tail + k, half, bits, amount[k])
            amount[k], flows[k] = moved - flows[k], moved
        for sign, totals in ((-1, next_excess[tail:]), (1, next_excess[head:])):
            for k in range(len(flows)):
                totals[k] += amount[k] if sign > 0 else -amount[k]


@kernel
def _move_with_momentum(
    links: Links,
    bits: int,
    degree: Array,
    momentum: float,
    excess_ahead: Array,
    flow: Array,
    previous_flow: Array,
    next_excess: Array,
) -> float:
    """Take one step of Nesterov's method on every link, and write the new flow over `previous_flow`.

    Each link first drifts on by `momentum` times its last change. It then descends by the difference in
    `excess_ahead`, which is the excess after the drift. The changes from `flow` are added to `next_excess`.

    Return the dot product of the descent and the whole move, which is negative when the momentum overshoots.
    """
    alignment = 0.0
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(np.uint64(start), np.uint64(stop)):
            tail, head, half = ends_of(links, key, np.int64(link))
            drift = momentum * (flow[link] - previous_flow[link])
            wanted = drift + (excess_ahead[tail] - excess_ahead[head]) * _step_size(degree, tail, head)
            previous_flow[link] = clipped(links, tail, half, bits, flow[link] + np.int64(wanted))
            amount = previous_flow[link] - flow[link]
            next_excess[tail] -= amount
            next_excess[head] += amount
            alignment += (amount - drift) * amount
    return alignment


class Concurrent(Iteration):
    """The method `concurrent`, which moves all links at once in each step.

    A step reads `full_excess`, adds up the next excesses in `spare_excess`, and then swaps the two arrays.
    """

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.float_degree, self.spare_excess = self.degree.astype(np.float32), self.full_excess.copy()
        self._scratch, self._links = np.empty(LONGEST_RUN, np.int64), network.links
        if isinstance(network, LatticeNetwork):  # the last layer of ghosts has no links to move
            self._links = network.links._replace(stop=network.ownership.owned_stop)

    @functools.cached_property
    def step_size(self) -> Array:
        """The step size of each listed link, 1 / (deg i + deg j). Storing it saves gathering the degrees."""
        ends = self.network.links.ends
        return 1 / (self.float_degree[ends[0::2]] + self.float_degree[ends[1::2]])

    def start_step(self) -> Array:
        """Return the array in which a step adds up the next excesses, filled with the current ones.

        Its ghosts are set to 0, so that the sum over a vertex's copies counts the current excess once.
        """
        self.spare_excess[:] = self.full_excess
        self.network.halo.clear_ghosts(self.spare_excess)
        return self.spare_excess

    def end_step(self) -> None:
        """Sum the new excesses over each vertex's copies, and make them the current ones. Collective."""
        self.full_excess, self.spare_excess = self.network.halo.totals(self.spare_excess), self.full_excess

    def move(self, step: int) -> None:
        """Move all links once, and update `flow` and `full_excess`. Collective."""
        network = self.network
        next_excess = self.start_step()
        arrays = self.full_excess, self.flow, self._scratch, next_excess
        if isinstance(network, ListedNetwork):
            _move_listed(network.ends, network.capacity, self.bits, self.step_size, *arrays)
        else:
            _move_lattice(self._links, self.bits, self.float_degree, *arrays)
        self.end_step()


class Accelerated(Concurrent):
    """The method `accelerated`: concurrent moves with Nesterov's momentum, restarted when it points uphill.

    Between steps, `spare_excess` is the excess that `previous_flow` leaves.
    """

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.previous_flow = self.flow.copy()
        self.steps_since_restart = 0  # checkpoints store this as "age"

    def move(self, step: int) -> None:
        """Move all links once with momentum, and restart the momentum if it has overshot. Collective."""
        network = self.network
        momentum = self.steps_since_restart / (self.steps_since_restart + 3)
        excess_ahead = self.full_excess + momentum * (self.full_excess - self.spare_excess)
        alignment = _move_with_momentum(
            network.links,
            self.bits,
            self.float_degree,
            momentum,
            excess_ahead,
            self.flow,
            self.previous_flow,
            self.start_step(),
        )
        self.flow, self.previous_flow = self.previous_flow, self.flow
        self.end_step()
        self.steps_since_restart = (
            self.steps_since_restart + 1 if network.team.sum_of_floats(alignment) >= 0 else 0
        )

    def state(self) -> State:
        """Return the current and the previous flow, and the number of steps since the momentum restarted."""
        return State(
            {"flow": self.flow, "previous_flow": self.previous_flow},
            self.bits,
            {"age": self.steps_since_restart},
        )

    def restore(self, state: State) -> None:
        """Resume from a saved state. One that has no previous flow starts without momentum. Collective."""
        super().restore(state)
        self.previous_flow = self.converted_flow(
            state.flows.get("previous_flow", state.flows["flow"]), state.fraction_bits
        )
        self.spare_excess = self.full_excess_of(self.previous_flow)
        self.steps_since_restart = state.counters.get("age", 0)
