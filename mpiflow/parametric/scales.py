"""The whole units in which capacities and weights are counted for the levels. All collective."""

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

INFINITE = UNIT_LIMIT
# A piece's supplies times its stretch stay below this. Then no excess overflows, and no flow nears a capacity
# that stretching has cut short.
MOST_LOAD = 2**59
# A level's fraction needs the bits of its vertices' total supply, and those of their total weight. Most
# levels have few vertices, so finer roundings are tried first. The last fits even if all vertices have one
# level.
_BITS_TO_SHARE, _MOST_BITS = (74, 66, 57), 52
_LEAST_UNITS = 64  # a rounding is too coarse if it leaves most numbers fewer
# A level's fraction must also fit 64 bits in the user's own units. If that forces a coarser rounding, most
# numbers must still keep this many units, or else the user had better choose other units.
_FORCED_BITS, _LEAST_UNITS_IF_FORCED = 4, 2**20
_PRECISION = 1e-4  # of a level, relative to the mean one; a rounding that may be worse draws a warning
_STAND_IN = 2**53  # a link this wide, and wider than all supplies together, is no guide to the scale


class TooLargeError(InputError):
    """The levels cannot be found in 64 bits under the present scales."""

    def __str__(self) -> str:
        return (
            "the levels cannot be held exactly in 64 bits: the total weight of one level's vertices, times "
            "their total supply, must stay below 2^59. Give the numbers in other units, and infinity as inf "
            "or 2^63 - 1"
        )


def is_infinite(capacity: Array) -> Array:
    """The largest integer stands for infinity, also where it has become a float."""
    return np.asarray((capacity == 2**63 - 1) | (capacity == np.inf))


@dataclass(frozen=True)
class MarkingScale(Scale):
    """Tells infinite capacities from all others. One that the ceiling has cut short may only be left
    unfilled."""

    ceiling: int = 2 * MOST_LOAD

    def units(self, capacity: Array) -> Array:
        units = super().units(capacity)
        return (
            np.where(is_infinite(capacity), INFINITE, units) if units.max(initial=0) >= self._least else units
        )

    @property
    def _least(self) -> int:
        """The fewest units that an infinite capacity can have come to."""
        return min(self.ceiling, int((2**63 - 1) / self.unit) // 2)


class Scales(NamedTuple):
    capacity: MarkingScale
    weight: Scale

    def weight_units(self, weight: Array) -> Array:
        """No weight is rounded to 0, which would change what kind of level a vertex can have."""
        return np.maximum(self.weight.units(weight), weight > 0)

    @property
    def count_in_tens(self) -> bool:
        """Whether a unit is ten, a hundred or the like, which older releases would misread."""
        return any(scale.base == 10 and scale.exponent < 0 for scale in self)

    def stored(self) -> list[Any]:
        return [[scale.base, scale.exponent, scale.exact] for scale in self]

    @classmethod
    def restored(cls, stored: list[Any]) -> "Scales":
        (base, exponent, exact), (weight_base, weight_exponent, weight_exact) = stored
        return cls(
            MarkingScale(base, exponent, exact=exact), Scale(weight_base, weight_exponent, exact=weight_exact)
        )


def _sum(team: Team, own: Fraction) -> Fraction:
    return sum(team.gather(own), Fraction())


class _Numbers:
    """The capacities, or the weights. Of those, the `telling` ones must survive a rounding."""

    def __init__(
        self,
        team: Team,
        pieces: Callable[[], Iterable[Array]],
        total: Fraction,
        is_real: bool,
        telling: Array,
    ) -> None:
        self._team, self._pieces, self._telling = team, pieces, telling
        self.total = total or Fraction(1)
        self.magnitude = math.log2(self.total.numerator) - math.log2(self.total.denominator)
        exact = self._exact_scales(is_real)
        # The coarsest leaves the most room, but whole numbers stay as they are if they can.
        self.first_exact: Scale | None = exact[0] if exact else None
        self.exact: Scale | None = exact[-1] if exact else None
        self.exact_bits = self.magnitude + self.exact.exponent * math.log2(10) if self.exact else math.inf

    def _is_exact(self, scale: Scale) -> bool:
        return not self._team.any(any(map(scale.loses_digits, self._pieces())))

    def _exact_scales(self, is_real: bool) -> list[Scale]:
        """Return the exact scales: that of whole numbers, and the coarsest other power of ten."""
        exponents = exponents_to_try(self._team, self._pieces(), self.total)
        exponents = [one for one in exponents if self.total * Fraction(10) ** one < MOST_LOAD]
        is_whole = not is_real or 0 in exponents and self._is_exact(MarkingScale())
        others = (one for one in exponents if one < 0 or one > 0 and not is_whole)
        coarsest = next(([Scale(10, one)] for one in others if self._is_exact(MarkingScale(10, one))), [])
        is_noisy = is_real and exponents[:1] != [0]
        return coarsest if not is_whole or is_noisy and coarsest else [Scale(), *coarsest]

    def scale_within(self, bits: float, most_exponent: float) -> Scale | None:
        """One under which the total has so many bits. None if it would be too coarse."""
        if self.exact_bits <= bits:
            return self.exact
        wanted = min(bits, _MOST_BITS) - self.magnitude
        exponent = math.floor(min(wanted, most_exponent))
        least = _LEAST_UNITS_IF_FORCED if most_exponent < wanted - _FORCED_BITS else _LEAST_UNITS
        units = Scale(2, exponent).units(self._telling)
        coarse, count = self._team.reduce([np.count_nonzero(units < least), len(units)])
        if 2 * coarse > count:
            return None
        return Scale(2, exponent, exact=self._is_exact(MarkingScale(2, exponent)))


def _capacities_of(graph: GraphRecord) -> _Numbers:
    """Their total bounds any piece's supplies, to which a link that is closed full adds at both ends."""
    team, terminal = graph.team, np.concatenate(terminal_capacities(graph))
    has_ties = team.any(is_infinite(terminal).any())
    terminal = terminal[(terminal > 0) & ~is_infinite(terminal)]
    supplies = _sum(team, own_total(terminal))
    widest = float(min(max(supplies, Fraction(_STAND_IN)), Fraction(sys.float_info.max)))
    ordinary = (
        count * own_total(piece[(piece <= widest) & ~is_infinite(piece)])
        for piece, count in graph.capacity_chunks()
    )
    total = 2 * _sum(team, sum(ordinary, Fraction())) - supplies
    if not has_ties:  # then no more than all supplies can enter a piece, or leave it
        total = min(total, 3 * supplies) or total
    return _Numbers(
        team,
        lambda: (piece for piece, _ in graph.capacity_chunks()),
        total,
        graph.has_real_capacities,
        terminal,
    )


def scales_to_try(graph: GraphRecord, weight: Array) -> list[Scales]:
    """Return the exact scales if there are any, and for real numbers then ever coarser roundings."""
    team, has_real_weights = graph.team, weight.dtype.kind == "f"
    capacities = _capacities_of(graph)
    weights = _Numbers(
        team, lambda: [weight], _sum(team, own_total(weight)), has_real_weights, weight[weight > 0]
    )
    pairs = [(capacities.first_exact, weights.first_exact), (capacities.exact, weights.exact)]
    for bits in _BITS_TO_SHARE if graph.has_real_capacities or has_real_weights else ():
        # Whichever is exact in less than half of the bits leaves the rest to the other.
        for_weights = min(weights.exact_bits, max(bits / 2, bits - capacities.exact_bits))
        # In the input's own units, each kind's scale multiplies the other kind's total.
        pairs.append(
            (
                capacities.scale_within(bits - for_weights + 1e-9, 62 - weights.magnitude),
                weights.scale_within(for_weights, 62 - capacities.magnitude),
            )
        )
    has_lost_digits = graph.rounded_integers and capacities.total >= 2**53  # when integers became floats
    found = [
        Scales(MarkingScale(one.base, one.exponent, exact=one.exact and not has_lost_digits), other)
        for one, other in pairs
        if one and other
    ]
    if not found:
        raise TooLargeError
    return list(dict.fromkeys(found))


def warn_of_light_weights(graph: GraphRecord, weight: Array, scales: Scales) -> None:
    """Warn if rounding may have moved the level of the lightest vertex by more than _PRECISION."""
    team, (of_capacity, of_weight) = graph.team, scales
    if of_capacity.exact and of_weight.exact:
        return
    positive = weight[weight > 0]
    lightest = min(team.gather(float(positive.min()) if len(positive) else math.inf))
    if lightest == math.inf:
        return
    mean_level = _capacities_of(graph).total / _sum(team, own_total(weight))
    # A level is a supply over a weight, and each of the two may be off by a unit.
    lost = (0 if of_capacity.exact else of_capacity.unit / mean_level) + (
        0 if of_weight.exact else of_weight.unit
    )
    if (error := lost / Fraction(lightest)) > _PRECISION:
        advice = graph.model and graph.model.rounding_advice or "bring the --weights closer together"
        warn(
            team,
            f"rounding to fit 64 bits may have moved levels by {float(min(error, Fraction(1))):.2%} of the "
            f"mean level or more, where a weight is as light as {lightest:.3g}: {advice}, or give the "
            "numbers with fewer decimals",
        )
