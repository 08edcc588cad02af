"""The integer units in which all methods compute."""

import math
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mpiflow.compiled import decimals
from mpiflow.compiled.arrays import Array, as_int64, joined
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.team import Team, chunks_of

# The capacity out of the sources, and that into the sinks, stays below this many units, and so does
# each direction of a link. Then no excess, difference of excesses or residual capacity overflows.
UNIT_LIMIT = 2**62 - 1
# Rounded capacities aim lower, to leave room for capacities that grow.
_ROUNDED_BITS = 60


@dataclass(frozen=True)
class Scale:
    """A capacity c counts as min(floor(c * base**exponent), ceiling) units.

    The ceiling exceeds the maximum flow, so it changes no minimum cut. `exact` says that the floor
    loses nothing; with base 10, capacities are taken as the decimals that they stand for.
    """

    base: int = 10
    exponent: int = 0
    ceiling: int = UNIT_LIMIT
    exact: bool = True

    @property
    def unit(self) -> Fraction:
        return Fraction(self.base) ** -self.exponent

    @property
    def is_decimal(self) -> bool:
        """Whether the unit is a power of ten other than 1."""
        return self.base == 10 and self.exponent != 0

    def units(self, capacity: Array) -> Array:
        if capacity.dtype.kind == "i" and self.is_decimal and -18 <= self.exponent < 0:
            return np.minimum(as_int64(capacity) // 10**-self.exponent, self.ceiling)
        if capacity.dtype.kind == "i" and self.exponent <= 0 and not self.is_decimal:
            units = as_int64(capacity) >> min(-self.exponent, 63) if self.exponent else as_int64(capacity)
            return (
                units
                if self.ceiling == UNIT_LIMIT and self.exponent == 0
                else np.minimum(units, self.ceiling)
            )
        # A grid's narrow integers would otherwise be scaled in floats of 16 or 32 bits.
        capacity = capacity.astype(np.float64, copy=False)
        with np.errstate(over="ignore"):
            if self.base == 10:
                scaled = np.rint(decimals.in_units(capacity, self.exponent))
            else:
                scaled = np.ldexp(capacity, self.exponent)
        return np.minimum(np.minimum(scaled, 2.0**62).astype(np.int64), self.ceiling)

    def loses_digits(self, capacity: Array) -> bool:
        """Whether any capacity below the ceiling is not a whole number of units."""
        units = self.units(capacity)
        if not self.is_decimal:
            inexact = self.amounts(units) != capacity
        elif capacity.dtype.kind == "i" and -18 <= self.exponent < 0:
            inexact = (as_int64(capacity) % 10**-self.exponent != 0) & (capacity != 2**63 - 1)
        else:
            inexact = ~decimals.stand_for(capacity, units, self.exponent)
        return bool(np.any(inexact & (units < self.ceiling)))

    def amounts(self, units: Array, fraction_bits: int = 0) -> Array:
        """Units, or fixed-point units, as amounts of capacity."""
        if self.exponent == 0 and fraction_bits == 0:
            return units
        if self.base == 10:
            return decimals.from_units(np.ldexp(units, -fraction_bits), self.exponent)
        return np.ldexp(units, -self.exponent - fraction_bits)


def fit_to_capacities(graph: GraphRecord, scale: Scale, flow: Array) -> Array:
    """Give a full arc exactly its capacity, which may differ from its decimal in the last bits. In place."""
    is_made_of_units = graph.grid and graph.grid.decimals
    for chunk in chunks_of(len(flow)) if scale.is_decimal and not is_made_of_units else ():
        capacity = graph.capacities_at(np.arange(chunk.start, chunk.stop))
        np.copyto(flow[chunk], capacity, where=flow[chunk] >= capacity * (1 - 2 * decimals.NOISE))
    return flow


def exponents_to_try(team: Team, pieces: Iterable[Array], limit: Fraction) -> list[int]:
    """Return the powers of ten that may turn all values up to `limit` into whole numbers, best first.

    Whole numbers stay as they are, unless they are so large that their last digits are a float's noise.
    Collective.
    """
    ends = team.gather(decimals.positive_range(pieces, float(min(limit, Fraction(sys.float_info.max)))))
    others = decimals.decimals_to_try(min(smallest for smallest, _ in ends))
    return [0, *others] if max(largest for _, largest in ends) < 2**53 else [*others, 0]


def own_total(capacity: Array) -> Fraction:
    """The sum of finite capacities: exact for integers, and otherwise rounded up."""
    if capacity.dtype.kind == "i":
        wide = as_int64(capacity)
        return Fraction((int((wide >> 32).sum()) << 32) + int((wide & 0xFFFFFFFF).sum()))
    shift = math.frexp(capacity.max(initial=0))[1]
    return Fraction(float(np.ldexp(capacity, -shift).sum())) * Fraction(2) ** shift * (1 + Fraction(1, 2**46))


def total(graph: GraphRecord, capacity: Array) -> Fraction:
    """Collective."""
    return sum(graph.team.gather(own_total(capacity)), Fraction())


def terminal_capacities(graph: GraphRecord) -> tuple[Array, Array]:
    """The capacities of this rank's arcs out of the sources, and into the sinks, amounts included."""
    pieces = [graph.counted_amounts(0)], [graph.counted_amounts(1)]
    for kind, _, capacity in graph.terminal_arcs():
        pieces[kind].append(capacity)
    return joined(pieces[0]), joined(pieces[1])


def cut_capacity(graph: GraphRecord, arcs: Array, source_side: Array) -> Fraction | float:
    """Collective. Of a cut with these arcs, in the input's own capacities, rounded up. It may be infinite."""
    capacity = graph.capacities_at(arcs)
    for limited, counts_inside in zip(graph.amounts, (False, True), strict=True):
        if len(limited.vertex):
            crosses = graph.at_vertices(source_side, limited.vertex) == counts_inside
            capacity = np.r_[capacity, limited.amount[crosses & (graph.team.rank == 0)]]
    return math.inf if graph.team.any(np.isinf(capacity).any()) else total(graph, capacity)


def _clamped(capacity: Array, ceiling: Fraction) -> Array:
    if capacity.dtype.kind == "i":
        return np.minimum(as_int64(capacity), min(math.ceil(ceiling), 2**63 - 1))
    return np.minimum(capacity, float(min(ceiling, Fraction(np.finfo(float).max))))


def scale_below(graph: GraphRecord, bound: Fraction, terminal: tuple[Array, Array]) -> Scale:
    """Collective. The best scale that tells apart all capacities up to `bound` >= the maximum flow."""
    team = graph.team
    integers = not graph.has_real_capacities
    ceiling = bound + 1 if integers else bound * (1 + Fraction(1, 2**20))

    def largest_sum(top: Fraction) -> Fraction:
        return max(top, *(total(graph, _clamped(capacity, top)) for capacity in terminal))

    exponents = (
        [0] if integers else exponents_to_try(team, (piece for piece, _ in graph.capacity_chunks()), ceiling)
    )
    if graph.rounded_integers:  # their last digits were meant, so no coarser unit can be exact
        exponents = sorted(one for one in exponents if one >= 0)
    for exponent in exponents:
        in_units = bound * Fraction(10) ** exponent
        if in_units >= UNIT_LIMIT:
            continue
        # Two units up, so that no capacity within the bound rounds to the ceiling.
        scale = Scale(10, exponent, math.floor(in_units * (1 + Fraction(not integers, 2**40))) + 2 - integers)
        if largest_sum(scale.ceiling * scale.unit) >= UNIT_LIMIT * scale.unit:
            continue
        if integers or not team.any(any(scale.loses_digits(piece) for piece, _ in graph.capacity_chunks())):
            return scale
    exponent = _ROUNDED_BITS - math.ceil(
        math.log2((top := largest_sum(ceiling)).numerator) - math.log2(top.denominator)
    )
    return Scale(2, exponent, math.ceil(ceiling * Fraction(2) ** exponent) + 1, exact=False)
