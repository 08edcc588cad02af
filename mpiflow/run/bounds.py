"""The best bounds of a run, and whether they are close enough."""

import math
from fractions import Fraction

from mpiflow.errors import InputError
from mpiflow.exact import units
from mpiflow.network import certificate
from mpiflow.network.certificate import Cut
from mpiflow.network.network import Network
from mpiflow.network.phase import Phase
from mpiflow.network.scale import cut_capacity

# Under a scale that rounds, balancing has done its job at this relative gap.
_ROUNDED_GAP = Fraction(1, 10**9)


class Bounds:
    """In the network's units. `lower` belongs to the present pseudoflow, and `cut` is the best one seen."""

    def __init__(self, network: Network, gap: float) -> None:
        self.lower, self.cut = 0, certificate.trivial_cut(network)
        self.true_cut: Fraction | None = None  # in the input's capacities, where the scale rounds
        self._network, self._scale, self._gap = network, network.scale, gap
        self._measured: tuple[Cut, Fraction | float] | None = None  # the last cut that reached the ceiling

    def of(self, phase: Phase) -> tuple[int, Cut]:
        """Collective. The bounds as they stand now."""
        lower, cut = phase.bounds()
        return lower, cut if phase.is_optimal or cut.capacity < self.cut.capacity else self.cut

    def true_capacity(self, cut: Cut) -> Fraction | float:
        """Collective. In the input's capacities, at the cost of a pass over the arcs."""
        network = self._network
        if not self._measured or self._measured[0] is not cut:
            arcs, side = network.cut_arcs(cut.side), network.ownership.to_shares(cut.side)
            self._measured = cut, cut_capacity(network.graph, arcs, side)
        return self._measured[1]

    def _amounts(self, lower: int, cut: Cut) -> tuple[Fraction, Fraction | float]:
        """Collective. In the input's capacities, with the upper bound never below the cut's own."""
        scale, graph = self._scale, self._network.graph
        upper: Fraction | float
        if self.true_cut is not None:
            upper = self.true_cut
        elif cut.capacity >= scale.ceiling:  # it may cross an arc that the ceiling has shortened
            upper = self.true_capacity(cut)
        else:  # each of its arcs and amounts may have lost a unit to rounding
            upper = (
                cut.capacity + (not scale.exact) * (graph.num_arcs + len(graph.sources) + len(graph.sinks))
            ) * scale.unit
        if graph.rounded_integers and 2**53 <= upper < math.inf:
            upper = Fraction(math.ceil(upper * (1 + Fraction(1, 2**52))))
        return lower * scale.unit, upper

    def reported(self, lower: int, cut: Cut) -> tuple[int | float, int | float]:
        """Collective."""
        low, high = self._amounts(lower, cut)
        if self._network.graph.rounded_integers and low >= 2**53:
            raise InputError(
                "the maximum flow is 2^53 or more, too large to compute exactly when some capacities are "
                "real, "
                "infinite or past 2^63: give integers only, with 2^63 - 1 for infinity"
            )
        return units.reported(self._scale, low, -1), units.reported(self._scale, high, 1)

    def meet_gap(self) -> bool:
        """Collective."""
        lower, upper = self._amounts(self.lower, self.cut)
        return (1 if upper == math.inf else 1 - lower / upper) <= self._gap if upper else True

    def are_close(self) -> bool:
        upper = self.cut.capacity
        tolerance = 0 if self._scale.exact else _ROUNDED_GAP * upper
        return upper - self.lower <= tolerance or self._gap > 0 and self.meet_gap()
