"""The lower and upper bounds on the maximum flow during a run, and the tests of the gap between them.

The solver computes in the whole units of the network's `Scale`, which may round capacities down and caps them
at a ceiling. A cut can therefore be larger in the input than in the network. The bounds that users see allow
for that.
"""

import math
from fractions import Fraction

from mpiflow.errors import InputError
from mpiflow.exact import units
from mpiflow.network import certificate
from mpiflow.network.certificate import Cut
from mpiflow.network.network import Network
from mpiflow.network.phase import Phase
from mpiflow.network.scale import cut_capacity

# If the scale rounds the capacities, balancing ends at this relative gap. A larger value saves balancing
# steps, but leaves more work to the finisher.
_ROUNDED_GAP = Fraction(1, 10**9)


class Bounds:
    """A run's bounds on the maximum flow, in the network's units.

    `lower` is the bound that the current pseudoflow proves. `cut` is the smallest cut seen so far, and its
    capacity is the upper bound. `gap` is the relative gap at which the user lets the run end.
    """

    def __init__(self, network: Network, gap: float) -> None:
        self.lower, self.cut = 0, certificate.trivial_cut(network)
        # The capacity of the optimal cut in the input. It is set only if the scale rounds the capacities.
        self.true_cut: Fraction | None = None
        self._network, self._scale, self._gap = network, network.scale, gap
        # The last cut that `true_capacity` was asked about, and its answer.
        self._last_measured: tuple[Cut, Fraction | float] | None = None

    def measure(self, phase: Phase) -> tuple[int, Cut]:
        """Return the phase's current lower bound and the best cut known, without storing them. Collective."""
        lower, cut = phase.bounds()
        if phase.is_optimal or cut.capacity < self.cut.capacity:
            return lower, cut
        return lower, self.cut

    def true_capacity(self, cut: Cut) -> Fraction | float:
        """Return the capacity that a cut has in the input, without rounding or ceiling. Collective.

        This takes a pass over the arcs, so the answer for the last cut is cached.
        """
        network = self._network
        if not self._last_measured or self._last_measured[0] is not cut:
            arcs, side = network.cut_arcs(cut.side), network.ownership.to_shares(cut.side)
            self._last_measured = cut, cut_capacity(network.graph, arcs, side)
        return self._last_measured[1]

    def _in_input_units(self, lower: int, cut: Cut) -> tuple[Fraction, Fraction | float]:
        """Return the lower bound and the upper bound in the units of the input's capacities. Collective.

        The upper bound is never below the capacity that `cut` has in the input.
        """
        scale, graph = self._scale, self._network.graph
        upper: Fraction | float
        if self.true_cut is not None:
            upper = self.true_cut
        elif cut.capacity >= scale.ceiling:  # the cut may cross an arc that was capped at the ceiling
            upper = self.true_capacity(cut)
        elif scale.exact:
            upper = cut.capacity * scale.unit
        else:  # each arc and each terminal's amount may have lost a unit to rounding
            most_lost = graph.num_arcs + len(graph.sources) + len(graph.sinks)
            upper = (cut.capacity + most_lost) * scale.unit
        # Integers from 2^53 on may have lost digits when they became floats, so allow for a float's error.
        if graph.rounded_integers and 2**53 <= upper < math.inf:
            upper = Fraction(math.ceil(upper * (1 + Fraction(1, 2**52))))
        return lower * scale.unit, upper

    def reported(self, lower: int, cut: Cut) -> tuple[int | float, int | float]:
        """Return the lower and the upper bound as users see them, rounded outwards. Collective.

        Raise an InputError if the flow is too large to be exact, because integer capacities are held as
        floats.
        """
        low, high = self._in_input_units(lower, cut)
        if self._network.graph.rounded_integers and low >= 2**53:
            raise InputError(
                "the maximum flow is 2^53 or more, too large to compute exactly when some capacities are "
                "real, infinite or past 2^63: give integers only, with 2^63 - 1 for infinity"
            )
        return units.reported(self._scale, low, -1), units.reported(self._scale, high, 1)

    def meet_gap(self) -> bool:
        """Return whether the bounds' relative gap is at most the one that the user allows. Collective."""
        lower, upper = self._in_input_units(self.lower, self.cut)
        if not upper:
            return True
        gap = 1 if upper == math.inf else 1 - lower / upper
        return gap <= self._gap

    def are_close(self) -> bool:
        """Return whether the bounds have met, up to rounding, or are within the user's gap. Collective."""
        upper = self.cut.capacity
        tolerance = 0 if self._scale.exact else _ROUNDED_GAP * upper
        return upper - self.lower <= tolerance or (self._gap > 0 and self.meet_gap())
