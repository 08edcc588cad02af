"""Algorithms 2 and 3: all links move at once, on the previous step's excesses. And the same with momentum."""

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

_LINKS_A_BLOCK = 32
_AHEAD = 4 * _LINKS_A_BLOCK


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
    """Rounds towards zero, so a link moves alike whichever end a rank lists first.

    Gathers, moves and scatters a small block at a time, so that the moves vectorise and memory stays busy.
    """
    for start in range(0, len(flow), _LINKS_A_BLOCK):
        stop = min(start + _LINKS_A_BLOCK, len(flow))
        pairs, widths, sizes, flows = (
            ends[2 * start :],
            capacity[2 * start :],
            step_size[start:],
            flow[start:stop],
        )
        for k in range(_AHEAD, _AHEAD + _LINKS_A_BLOCK, 8):  # once a cache line
            prefetch(pairs, 2 * k)
            prefetch(widths, 2 * k)
            prefetch(sizes, k)
            prefetch(flows, k)
        for k in range(len(flows)):
            amount[k] = excess[pairs[2 * k]] - excess[pairs[2 * k + 1]]
        for k in range(len(flows)):
            wanted = flows[k] + np.int64(np.float64(amount[k]) * sizes[k])
            moved = max(min(wanted, np.int64(widths[2 * k]) << bits), -(np.int64(widths[2 * k + 1]) << bits))
            amount[k], flows[k] = moved - flows[k], moved
        for k in range(len(flows)):
            tail, head, moved = pairs[2 * k], pairs[2 * k + 1], amount[k]
            next_excess[tail] -= moved
            next_excess[head] += moved


@inlined
def _step_size(degree: Array, tail: Int, head: Int) -> Int:
    """The paper's step of 1/2 can oscillate for ever; 1 / (deg i + deg j) always descends."""
    one: Int = np.float32(1)
    return one / max(degree[tail] + degree[head], one)


@kernel
def _move_planes(
    links: Links, bits: int, degree: Array, excess: Array, flow: Array, amount: Array, next_excess: Array
) -> None:
    """The same moves on a lattice, where the ends of a run are consecutive too, so that all three loops
    vectorise."""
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
def _move_all_ahead(
    links: Links,
    bits: int,
    degree: Array,
    momentum: float,
    excess_ahead: Array,
    flow: Array,
    previous_flow: Array,
    next_excess: Array,
) -> float:
    """Move from the point that momentum leads to, and write the result over `previous_flow`.

    Returns the product of the descent and the whole move, which is negative when momentum overshoots.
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
    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.real_degree, self.spare_excess = self.degree.astype(np.float32), self.full_excess.copy()
        self._block, self._links = np.empty(LONGEST_RUN, np.int64), network.links
        if isinstance(network, LatticeNetwork):  # the last layer of ghosts has no links to move
            self._links = network.links._replace(stop=network.ownership.owned_stop)

    @functools.cached_property
    def step_size(self) -> Array:
        """`_step_size` of each listed link, which saves gathering the degrees."""
        ends = self.network.links.ends
        return 1 / (self.real_degree[ends[0::2]] + self.real_degree[ends[1::2]])

    def start_step(self) -> Array:
        """The array in which a step adds up the next excesses."""
        self.spare_excess[:] = self.full_excess
        self.network.halo.clear_ghosts(self.spare_excess)
        return self.spare_excess

    def end_step(self) -> None:
        self.full_excess, self.spare_excess = self.network.halo.totals(self.spare_excess), self.full_excess

    def move(self, step: int) -> None:
        network, arrays = self.network, (self.full_excess, self.flow, self._block, self.start_step())
        if isinstance(network, ListedNetwork):
            _move_listed(network.ends, network.capacity, self.bits, self.step_size, *arrays)
        else:
            _move_planes(self._links, self.bits, self.real_degree, *arrays)
        self.end_step()


class Accelerated(Concurrent):
    """Nesterov's momentum, restarted when it points uphill. `spare_excess` is that of `previous_flow`."""

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.previous_flow = self.flow.copy()
        self.age = 0  # steps since the last restart

    def move(self, step: int) -> None:
        network = self.network
        momentum = self.age / (self.age + 3)
        ahead = self.full_excess + momentum * (self.full_excess - self.spare_excess)
        alignment = _move_all_ahead(
            network.links,
            self.bits,
            self.real_degree,
            momentum,
            ahead,
            self.flow,
            self.previous_flow,
            self.start_step(),
        )
        self.flow, self.previous_flow = self.previous_flow, self.flow
        self.end_step()
        self.age = self.age + 1 if network.team.sum_of_floats(alignment) >= 0 else 0

    def state(self) -> State:
        return State({"flow": self.flow, "previous_flow": self.previous_flow}, self.bits, {"age": self.age})

    def restore(self, state: State) -> None:
        super().restore(state)
        self.previous_flow = self.adopt(
            state.flows.get("previous_flow", state.flows["flow"]), state.fraction_bits
        )
        self.spare_excess = self.excess_everywhere(self.previous_flow)
        self.age = state.counters.get("age", 0)
