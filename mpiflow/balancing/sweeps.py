"""Over-relaxed sweeps on the integer flow: the warm start of `auto`."""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel, prefetch
from mpiflow.graph.strides import flow_travels_far
from mpiflow.network import certificate
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.network import Network
from mpiflow.network.phase import Phase, State

_AHEAD = 32
_TRIAL_SWEEPS = 2
_MIN_SWEEPS, _MAX_SWEEPS = 4, 64


@kernel
def sweep(ends: Array, residual: Array, excess: Array, calm: bool) -> None:
    """Move each link once, in memory order, by 7/8 of the difference in excess, or if `calm` by half."""
    for link in range(len(ends) // 2):
        prefetch(excess, ends[np.uint64(min(2 * (link + _AHEAD), len(ends) - 2) + 1)])
        tail, head = ends[2 * link], ends[2 * link + 1]
        at_tail, at_head = excess[tail], excess[head]
        difference = at_tail - at_head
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
    """Sweeps while the lower bound converges fast. Where flow must travel far they only scatter the
    excess, which slows the finisher, so after a trial their result is dropped."""

    name, successor = "balancing", "finishing"

    network: ListedNetwork

    def __init__(self, network: ListedNetwork, gap: float) -> None:
        super().__init__(network)
        self._watch_gap = gap > 0
        self._shares = network.halo.shares(network.degree)
        self._sweeps, self._lower, self._gain = 0, 0, 0
        self._calm = False  # for the last sweep: overshooting blurs the cut that the excesses show
        # Where most vertices have copies elsewhere, the finisher pays for every crossing.
        self._worthwhile_share = 2.0**-9 if network.halo.is_thick else 2.0**-8

    def advance(self, step: int) -> None:
        network, halo = self.network, self.network.halo
        if self._sweeps == 0:
            if starts_from_few_vertices(network):
                self.done = self.from_nothing = True
                return
            self._lower = certificate.lower_bound(network, network.excess[: network.num_owned])
        halo.deal(network.excess, self._shares)
        sweep(network.ends, network.residual, network.excess, self._calm)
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
        elif self._calm:
            self.done = True
        elif self._sweeps >= _MIN_SWEEPS:
            slowing = gain > 0.9 * last_gain or gain <= self._worthwhile_share * lower
            self._calm = slowing or self._sweeps >= _MAX_SWEEPS

    def _is_hopeless(self, excess: Array) -> bool:
        """Whether the lower bound is still a small part of the upper one."""
        threshold = 20 * self._lower
        return certificate.trivial_cut(self.network).capacity > threshold < self.cut(excess).capacity

    def wants_bounds(self, steps: int) -> bool:
        return self._watch_gap

    def state(self) -> State:
        counters = {"sweeps": self._sweeps, "lower": self._lower, "gain": self._gain, "calm": self._calm}
        return State(super().state().flows, 0, counters)

    def restore(self, state: State) -> None:
        super().restore(state)
        self._sweeps, self._lower, self._gain = (
            state.counters.get(key, 0) for key in ("sweeps", "lower", "gain")
        )
        self._calm = bool(state.counters.get("calm"))
