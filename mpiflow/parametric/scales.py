"""The whole units in which capacities and weights are counted for the levels.

A level is a total supply over a total weight, and a cut at that level multiplies the two. So capacities and
weights have to share 64 bits. `scales_to_try` lists pairs of scales, the exact ones first and then ever
coarser roundings. The solver starts with the first pair, and takes the next whenever it meets a
TooLargeError.
"""

import math
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, warn
from mpiflow.graph.record import GraphRecord
from mpiflow.network.scale import UNIT_LIMIT, Scale, exponents_to_try, own_total, terminal_capacities
from mpiflow.parallel.team import Team

INFINITE = UNIT_LIMIT  # the units of an infinite capacity
# A component's supplies, times the denominator of its λ, stay below this. Then no excess overflows, and no
# flow nears a capacity that was capped when it was multiplied.
MOST_LOAD = 2**59
# The bits that the total capacity and the total weight have together, in each rounding that is tried. A
# level's fraction needs the bits of its vertices' total supply, and those of their total weight. Most levels
# have few vertices, so finer roundings are tried first, though each that fails costs a new start. The last
# fits even if all vertices have one level.
_BITS_TO_SHARE = (74, 66, 57)
_MOST_BITS = 52  # the most that either total gets when it is rounded
_LEAST_UNITS = 64  # a rounding is too coarse if it leaves most numbers with fewer units than this
# A level's fraction must also fit 64 bits in the user's own units, which can force a coarser rounding. The
# rounding counts as forced if that costs more than this many bits.
_FORCED_BITS = 4
# After a forced rounding most numbers must keep this many units, or else the user had better choose other
# units.
_LEAST_UNITS_IF_FORCED = 2**20
_PRECISION = 1e-4  # of a level, relative to the mean one; a rounding that may be worse draws a warning
# A link that is wider than this, and than all supplies together, is taken to stand in for infinity. It is
# left out of the total from which the scale is chosen.
_STAND_IN = 2**53


class TooLargeError(InputError):
    """The levels cannot be found in 64 bits under the present scales."""

    def __str__(self) -> str:
        return (
            "the levels cannot be held exactly in 64 bits: the total weight of one level's vertices, times "
            "their total supply, must stay below 2^59. Give the numbers in other units, and infinity as inf "
            "or 2^63 - 1"
        )


def is_infinite(capacity: Array) -> Array:
    """Return whether each capacity is infinite: inf, or the largest 64-bit integer, even as a float."""
    return np.asarray((capacity == 2**63 - 1) | (capacity == np.inf))


@dataclass(frozen=True)
class MarkingScale(Scale):
    """A scale that gives infinite capacities INFINITE units, so that they differ from all finite ones.

    A finite capacity is still capped at the ceiling. The levels are right only if no such link is saturated.
    """

    ceiling: int = 2 * MOST_LOAD

    def units(self, capacity: Array) -> Array:
        """Return the capacities in whole units, with INFINITE for the infinite ones."""
        units = super().units(capacity)
        if units.max(initial=0) < self._least_infinite_units:  # then none can be infinite
            return units
        return np.where(is_infinite(capacity), INFINITE, units)

    @property
    def _least_infinite_units(self) -> int:
        """A lower bound on the units that the plain `Scale.units` gives an infinite capacity."""
        return min(self.ceiling, int((2**63 - 1) / self.unit) // 2)


class Scales(NamedTuple):
    """The scale of the capacities and that of the weights, for one attempt at the levels."""

    capacity: MarkingScale
    weight: Scale

    def weight_units(self, weight: Array) -> Array:
        """Return the weights in whole units, with at least one unit for each positive weight.

        Rounding a weight to 0 would change what kind of level its vertex can have.
        """
        return np.maximum(self.weight.units(weight), weight > 0)

    @property
    def count_in_tens(self) -> bool:
        """Whether either unit is ten, a hundred or the like. Files then need a newer format version.

        Older releases would misread such a unit.
        """
        return any(scale.base == 10 and scale.exponent < 0 for scale in self)

    def stored(self) -> list[Any]:
        """Return the base, the exponent and the exactness of both scales, as lists for JSON."""
        return [[scale.base, scale.exponent, scale.exact] for scale in self]

    @classmethod
    def restored(cls, stored: list[Any]) -> "Scales":
        """Return the scales that `stored` turned into lists."""
        (base, exponent, exact), (weight_base, weight_exponent, weight_exact) = stored
        return cls(
            MarkingScale(base, exponent, exact=exact), Scale(weight_base, weight_exponent, exact=weight_exact)
        )


def _sum_over_ranks(team: Team, own: Fraction) -> Fraction:
    """Return the exact sum of all ranks' fractions. Collective."""
    return sum(team.gather(own), Fraction())


class _Numbers:
    """All capacities, or all weights, with the scales that could hold them. All methods are collective.

    `chunks()` yields this rank's numbers, and `total` bounds the sums of them that can occur. Most of the
    `significant` numbers must keep enough units in a rounding.
    """

    def __init__(
        self,
        team: Team,
        chunks: Callable[[], Iterable[Array]],
        total: Fraction,
        is_real: bool,
        significant: Array,
    ) -> None:
        self._team, self._chunks, self._significant = team, chunks, significant
        self.total = total or Fraction(1)
        self.total_bits = math.log2(self.total.numerator) - math.log2(self.total.denominator)
        # The coarsest exact scale leaves the most room, but whole numbers stay as they are if they can.
        self.preferred_exact: Scale | None = None
        self.coarsest_exact: Scale | None = None
        self.exact_bits = math.inf  # of the total, under the coarsest exact scale
        exact = self._exact_scales(is_real)
        if exact:
            self.preferred_exact, self.coarsest_exact = exact[0], exact[-1]
            self.exact_bits = self.total_bits + exact[-1].exponent * math.log2(10)

    def _is_exact(self, scale: Scale) -> bool:
        """Return whether all numbers on all ranks are whole in the units of `scale`. Collective."""
        return not self._team.any(any(map(scale.loses_digits, self._chunks())))

    def _exact_scales(self, is_real: bool) -> list[Scale]:
        """Return up to two exact scales: the unit 1, and the coarsest other power of ten. Collective."""
        exponents = exponents_to_try(self._team, self._chunks(), self.total)
        exponents = [one for one in exponents if self.total * Fraction(10) ** one < MOST_LOAD]
        is_whole = not is_real or (0 in exponents and self._is_exact(MarkingScale()))
        coarsest = []
        for exponent in exponents:
            # Whole numbers gain nothing from a unit below 1.
            is_worth_trying = exponent < 0 or (exponent > 0 and not is_whole)
            if is_worth_trying and self._is_exact(MarkingScale(10, exponent)):
                coarsest = [Scale(10, exponent)]
                break
        # Very large floats are whole, but their last digits are noise. The exponent 0 is then not first.
        is_noisy = is_real and exponents[:1] != [0]
        if not is_whole or (is_noisy and coarsest):
            return coarsest
        return [Scale(), *coarsest]

    def scale_within(self, bits: float, most_exponent: float) -> Scale | None:
        """Return a scale under which the total has at most `bits` bits, or None if too coarse. Collective.

        It is the coarsest exact scale if that fits. Otherwise it rounds to a power of two, with an exponent
        of at most `most_exponent`.
        """
        if self.exact_bits <= bits:
            return self.coarsest_exact
        wanted_exponent = min(bits, _MOST_BITS) - self.total_bits
        exponent = math.floor(min(wanted_exponent, most_exponent))
        is_forced = most_exponent < wanted_exponent - _FORCED_BITS
        least_units = _LEAST_UNITS_IF_FORCED if is_forced else _LEAST_UNITS
        units = Scale(2, exponent).units(self._significant)
        num_coarse, count = self._team.reduce([np.count_nonzero(units < least_units), len(units)])
        if 2 * num_coarse > count:
            return None
        return Scale(2, exponent, exact=self._is_exact(MarkingScale(2, exponent)))


def _capacities_of(graph: GraphRecord) -> _Numbers:
    """Return the graph's capacities, with a total that bounds the supplies of any component. Collective.

    That total counts a terminal arc once and an inner arc twice, since a link that is closed while saturated
    adds to the supplies at both ends. The finite terminal capacities are the ones that a rounding must
    preserve.
    """
    team, terminal = graph.team, np.concatenate(terminal_capacities(graph))
    has_infinite_terminal = team.any(is_infinite(terminal).any())
    terminal = terminal[(terminal > 0) & ~is_infinite(terminal)]
    supplies = _sum_over_ranks(team, own_total(terminal))
    widest = float(min(max(supplies, Fraction(_STAND_IN)), Fraction(sys.float_info.max)))
    ordinary = (
        count * own_total(chunk[(chunk <= widest) & ~is_infinite(chunk)])
        for chunk, count in graph.capacity_chunks()
    )
    total = 2 * _sum_over_ranks(team, sum(ordinary, Fraction())) - supplies
    # Without infinite terminal arcs, no more than all supplies can enter a component, or leave it.
    if supplies and not has_infinite_terminal:
        total = min(total, 3 * supplies)
    return _Numbers(
        team,
        lambda: (chunk for chunk, _ in graph.capacity_chunks()),
        total,
        graph.has_real_capacities,
        terminal,
    )


def scales_to_try(graph: GraphRecord, weight: Array) -> list[Scales]:
    """Return the exact scales if there are any, and for real numbers then ever coarser ones. Collective.

    `weight` covers this rank's share of the vertices. Raises TooLargeError if no scale will do.
    """
    team, has_real_weights = graph.team, weight.dtype.kind == "f"
    capacities = _capacities_of(graph)
    total_weight = _sum_over_ranks(team, own_total(weight))
    weights = _Numbers(team, lambda: [weight], total_weight, has_real_weights, weight[weight > 0])
    pairs = [
        (capacities.preferred_exact, weights.preferred_exact),
        (capacities.coarsest_exact, weights.coarsest_exact),
    ]
    if graph.has_real_capacities or has_real_weights:
        for bits in _BITS_TO_SHARE:
            # Whichever is exact in less than half of the bits leaves the remainder to the other.
            weight_bits = min(weights.exact_bits, max(bits / 2, bits - capacities.exact_bits))
            capacity_bits = bits - weight_bits + 1e-9  # the margin covers the subtractions' rounding
            # In the input's own units, each kind's scale multiplies the other kind's total.
            of_capacity = capacities.scale_within(capacity_bits, 62 - weights.total_bits)
            of_weight = weights.scale_within(weight_bits, 62 - capacities.total_bits)
            pairs.append((of_capacity, of_weight))
    has_lost_digits = graph.rounded_integers and capacities.total >= 2**53  # when integers became floats
    found = []
    for of_capacity, of_weight in pairs:
        if of_capacity and of_weight:
            is_exact = of_capacity.exact and not has_lost_digits
            marking = MarkingScale(of_capacity.base, of_capacity.exponent, exact=is_exact)
            found.append(Scales(marking, of_weight))
    if not found:
        raise TooLargeError
    return list(dict.fromkeys(found))  # without repeats, in order


def warn_of_light_weights(graph: GraphRecord, weight: Array, scales: Scales) -> None:
    """Warn if rounding may have moved the lightest vertex's level by more than _PRECISION. Collective."""
    team, (of_capacity, of_weight) = graph.team, scales
    if of_capacity.exact and of_weight.exact:
        return
    positive = weight[weight > 0]
    lightest = min(team.gather(float(positive.min()) if len(positive) else math.inf))
    if lightest == math.inf:
        return
    mean_level = _capacities_of(graph).total / _sum_over_ranks(team, own_total(weight))
    # A level is a supply over a weight, and each of the two may be off by a unit.
    lost = Fraction()
    if not of_capacity.exact:
        lost += of_capacity.unit / mean_level
    if not of_weight.exact:
        lost += of_weight.unit
    error = lost / Fraction(lightest)
    if error > _PRECISION:
        advice = "bring the --weights closer together"
        if graph.model and graph.model.rounding_advice:
            advice = graph.model.rounding_advice
        warn(
            team,
            f"rounding to fit 64 bits may have moved levels by {float(min(error, Fraction(1))):.2%} of the "
            f"mean level or more, where a weight is as light as {lightest:.3g}: {advice}, or give the "
            "numbers with fewer decimals",
        )
