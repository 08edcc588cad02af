"""The warm start of the method `auto` on lists of links: over-relaxed sweeps on the integer flow.

A *sweep* moves the links one after another, once each. It is *over-relaxed* if each move goes further than is
needed to even out the excesses at the link's ends.
"""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel, prefetch
from mpiflow.graph.strides import flow_travels_far
from mpiflow.network import certificate
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.network import Network
from mpiflow.network.phase import Phase, State

# How many links ahead to prefetch. A larger value hides more latency, but holds more of the cache.
_PREFETCH_DISTANCE = 32
# After this many sweeps, their result is dropped if the lower bound is still poor. A longer trial judges
# better, but wastes more work where it fails.
_TRIAL_SWEEPS = 2
# The trial fails if the upper bound is more than this many times the lower bound. A larger value keeps the
# sweeps on more graphs, including some on which they slow the finisher.
_HOPELESS_RATIO = 20
# The fewest and the most over-relaxed sweeps. Each costs a pass over the links, and leaves the finisher less
# to do.
_MIN_SWEEPS = 4
_MAX_SWEEPS = 64
# The fast convergence is over once a sweep gains more than this fraction of what the one before it gained. A
# larger value sweeps for longer, at diminishing returns.
_SLOW_CONVERGENCE = 0.9


@kernel
def sweep(ends: Array, residual: Array, excess: Array, calm: bool) -> None:
    """Move each link once, in memory order, and update `residual` and `excess` in place.

    Within the residual capacities, a link moves by 7/8 of the difference between the excesses at its ends,
    which overshoots. With `calm` it moves by half of the difference, which evens the ends out.
    """
    for link in range(len(ends) // 2):
        prefetch(excess, ends[np.uint64(min(2 * (link + _PREFETCH_DISTANCE), len(ends) - 2) + 1)])
        tail, head = ends[2 * link], ends[2 * link + 1]
        at_tail, at_head = excess[tail], excess[head]
        difference = at_tail - at_head
        # The shifts compute half of the difference, rounded towards zero, and 7/8 of it, rounded to nearest.
        wanted = (difference + (difference < 0)) >> 1 if calm else difference - ((difference + 4) >> 3)
        amount = max(min(wanted, residual[2 * link]), -residual[2 * link + 1])
        residual[2 * link] -= amount
        residual[2 * link + 1] += amount
        excess[tail], excess[head] = at_tail - amount, at_head + amount


def starts_from_few_vertices(network: Network) -> bool:
    """Return whether so few vertices have an excess or a deficit that flow must travel far. Collective."""
    excess, vertices = network.excess, network.graph.num_vertices
    # If the first eighth alone has too many such vertices, the others need not be counted.
    parts = excess[: len(excess) // 8], excess
    return all(flow_travels_far(network.team.sum(np.count_nonzero(part)), vertices) for part in parts)


class Sweeps(Phase):
    """The balancing phase of `auto` on lists of links, which sweeps while the lower bound converges fast.

    Where flow must travel far, sweeps only scatter the excess, which slows the finisher. They are then
    skipped, or their result is dropped after a short trial.
    """

    name, successor = "balancing", "finishing"

    network: ListedNetwork

    def __init__(self, network: ListedNetwork, gap: float) -> None:
        super().__init__(network)
        self._watch_gap = gap > 0
        self._shares = network.halo.ghost_fractions(network.degree)
        self._sweeps = 0
        self._lower, self._gain = 0, 0  # the lower bound, and how much the latest sweep raised it
        # The last sweep is not over-relaxed, because overshooting blurs the cut that the excesses show.
        self._is_last_sweep = False
        # A sweep is worthwhile if it raises the lower bound by more than this fraction. Where most vertices
        # have copies on other ranks, the finisher pays for every crossing, so smaller gains still pay.
        self._min_relative_gain = 2.0**-9 if network.halo.is_thick else 2.0**-8

    def advance(self, step: int) -> None:
        """Make one sweep, and decide whether to go on, to end, or to drop the flow as useless. Collective."""
        network, halo = self.network, self.network.halo
        if self._sweeps == 0:
            if starts_from_few_vertices(network):
                self.done = self.from_nothing = True
                return
            self._lower = certificate.lower_bound(network, network.excess[: network.num_owned])
        # Split each vertex's excess among its copies, in proportion to the links that each copy has.
        halo.deal(network.excess, self._shares)
        sweep(network.ends, network.residual, network.excess, self._is_last_sweep)
        halo.add_to_owners(network.excess)
        network.team.traffic.work += network.num_links
        self._sweeps += 1
        excess = network.excess[: network.num_owned]
        lower = certificate.lower_bound(network, excess)
        gain, last_gain = lower - self._lower, self._gain
        self._lower, self._gain = lower, gain
        if self._sweeps == _TRIAL_SWEEPS and self._is_hopeless(excess):
            network.clear_flow()
            self.done = self.from_nothing = True
        elif self._is_last_sweep:
            self.done = True
        elif self._sweeps >= _MIN_SWEEPS:
            is_slow = gain > _SLOW_CONVERGENCE * last_gain or gain <= self._min_relative_gain * lower
            self._is_last_sweep = is_slow or self._sweeps >= _MAX_SWEEPS

    def _is_hopeless(self, excess: Array) -> bool:
        """Return whether the lower bound is still only a small fraction of the upper bound. Collective."""
        threshold = _HOPELESS_RATIO * self._lower
        if certificate.trivial_cut(self.network).capacity <= threshold:
            return False  # which spares the search for a better cut
        return self.cut(excess).capacity > threshold

    def wants_bounds(self, steps: int) -> bool:
        """Return whether to compute the bounds after each sweep, which only a run with a gap needs."""
        return self._watch_gap

    def state(self) -> State:
        """Return the flow, and the counters that decide when the sweeps end."""
        counters = {
            "sweeps": self._sweeps,
            "lower": self._lower,
            "gain": self._gain,
            "calm": self._is_last_sweep,
        }
        return State(super().state().flows, 0, counters)

    def restore(self, state: State) -> None:
        """Take over a saved flow and its counters. Counters that are missing start at 0. Collective."""
        super().restore(state)
        self._sweeps = state.counters.get("sweeps", 0)
        self._lower = state.counters.get("lower", 0)
        self._gain = state.counters.get("gain", 0)
        self._is_last_sweep = bool(state.counters.get("calm"))
