"""The best bounds of a run, and whether they are close enough."""

from fractions import Fraction

from mpiflow.exact import units
from mpiflow.network import certificate
from mpiflow.network.certificate import Cut
from mpiflow.network.network import Network
from mpiflow.network.phase import Phase

# Under a scale that rounds, balancing has done its job at this relative gap.
_ROUNDED_GAP = Fraction(1, 10**9)


class Bounds:
    """In the network's units. `lower` belongs to the present pseudoflow, and `cut` is the best one seen."""

    def __init__(self, network: Network, gap: float) -> None:
        self.lower, self.cut = 0, certificate.trivial_cut(network)
        self.true_cut: Fraction | None = None  # in the input's capacities, where the scale rounds
        self._scale, self._num_arcs, self._gap = network.scale, network.graph.num_arcs, gap

    def of(self, phase: Phase) -> tuple[int, Cut]:
        """Collective. The bounds as they stand now."""
        lower, cut = phase.bounds()
        return lower, cut if phase.is_optimal or cut.capacity < self.cut.capacity else self.cut

    def _amounts(self, lower: int, cut: Cut) -> tuple[Fraction, Fraction]:
        """In the input's capacities. Each arc of a cut may have lost a unit to rounding."""
        scale = self._scale
        upper = min(cut.capacity + (not scale.exact) * self._num_arcs, scale.ceiling) * scale.unit
        return lower * scale.unit, upper if self.true_cut is None else self.true_cut

    def reported(self, lower: int, cut: Cut) -> tuple[int | float, int | float]:
        if self._scale.exact and not self._scale.exponent:
            return lower, min(cut.capacity, self._scale.ceiling)
        low, high = self._amounts(lower, cut)
        return units.reported(self._scale, low, -1), units.reported(self._scale, high, 1)

    def meet_gap(self) -> bool:
        lower, upper = self._amounts(self.lower, self.cut)
        return 1 - lower / upper <= self._gap if upper else True

    def are_close(self) -> bool:
        upper = self.cut.capacity
        tolerance = 0 if self._scale.exact else _ROUNDED_GAP * upper
        return upper - self.lower <= tolerance or self._gap > 0 and self.meet_gap()
