"""The integer units in which all methods compute.

A `Scale` turns the input's capacities into whole units, and flows back. The unit is a power of ten if that
loses nothing, and otherwise a power of two. Capacities far above the maximum flow, such as infinite ones, are
capped, so that 64 bits hold every sum.
"""

import math
import sys
from collections.abc import Iterable, Iterator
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
# Where capacities must be rounded, those sums get about this many bits. More bits would round more finely,
# but leave less room below UNIT_LIMIT for capacities that grow.
_ROUNDED_BITS = 60
_MOST_INTEGER_ZEROS = 18  # 10^18 is the largest power of ten that fits a 64-bit integer


@dataclass(frozen=True)
class Scale:
    """A rule that counts a capacity c as min(floor(c * base**exponent), ceiling) whole units.

    The ceiling exceeds the maximum flow, so it changes no minimum cut. `exact` says that the floor loses
    nothing. With base 10, floats are taken as the decimals that they stand for.
    """

    base: int = 10
    exponent: int = 0
    ceiling: int = UNIT_LIMIT
    exact: bool = True

    @property
    def unit(self) -> Fraction:
        """The capacity that one unit stands for."""
        return Fraction(self.base) ** -self.exponent

    @property
    def is_decimal(self) -> bool:
        """Whether the unit is a power of ten other than 1."""
        return self.base == 10 and self.exponent != 0

    def _divides_in_integers(self, capacity: Array) -> bool:
        """Return whether the capacities are integers, and the unit is one of 10, 100, ... 10^18."""
        return capacity.dtype.kind == "i" and self.is_decimal and -_MOST_INTEGER_ZEROS <= self.exponent < 0

    def units(self, capacity: Array) -> Array:
        """Return the capacities in whole units, as 64-bit integers. The result may be `capacity` itself."""
        if self._divides_in_integers(capacity):
            return np.minimum(as_int64(capacity) // 10**-self.exponent, self.ceiling)
        if capacity.dtype.kind == "i" and self.exponent <= 0 and not self.is_decimal:
            # The unit is 1, or a larger power of two.
            units = as_int64(capacity) >> min(-self.exponent, 63) if self.exponent else as_int64(capacity)
            if self.ceiling == UNIT_LIMIT and self.exponent == 0:
                return units
            return np.minimum(units, self.ceiling)
        # A grid's narrow integers would otherwise be scaled in floats of 16 or 32 bits.
        capacity = capacity.astype(np.float64, copy=False)
        with np.errstate(over="ignore"):
            if self.base == 10:
                scaled = np.rint(decimals.in_units(capacity, self.exponent))
            else:
                scaled = np.ldexp(capacity, self.exponent)
        return np.minimum(np.minimum(scaled, 2.0**62).astype(np.int64), self.ceiling)

    def loses_digits(self, capacity: Array) -> bool:
        """Return whether any capacity below the ceiling is not a whole number of units."""
        units = self.units(capacity)
        if not self.is_decimal:
            inexact = self.amounts(units) != capacity
        elif self._divides_in_integers(capacity):
            # The largest integer stands for infinity, and so has no digits to lose.
            inexact = (as_int64(capacity) % 10**-self.exponent != 0) & (capacity != 2**63 - 1)
        else:
            inexact = ~decimals.match_units(capacity, units, self.exponent)
        return bool(np.any(inexact & (units < self.ceiling)))

    def amounts(self, units: Array, fraction_bits: int = 0) -> Array:
        """Convert units, which may have `fraction_bits`, back to the input's measure of capacity."""
        if self.exponent == 0 and fraction_bits == 0:
            return units
        if self.base == 10:
            return decimals.from_units(np.ldexp(units, -fraction_bits), self.exponent)
        return np.ldexp(units, -self.exponent - fraction_bits)


def fit_to_capacities(graph: GraphRecord, scale: Scale, flow: Array) -> Array:
    """Set the `flow` of each saturated input arc to exactly its capacity, in place, and return `flow`.

    A flow that was converted from decimal units may differ from the given float in the last bits.
    """
    has_capacities_from_units = graph.grid and graph.grid.decimals
    if not scale.is_decimal or has_capacities_from_units:
        return flow
    for chunk in chunks_of(len(flow)):
        capacity = graph.capacities_at(np.arange(chunk.start, chunk.stop))
        np.copyto(flow[chunk], capacity, where=flow[chunk] >= capacity * (1 - 2 * decimals.NOISE))
    return flow


def exponents_to_try(team: Team, chunks: Iterable[Array], limit: Fraction) -> list[int]:
    """Return the powers of ten that may make all values up to `limit` whole, best first. Collective.

    `chunks` has this rank's values. The exponent 0 comes first, so that whole numbers stay as they are,
    unless they are so large that their last digits are a float's noise.
    """
    ranges = team.gather(decimals.positive_range(chunks, float(min(limit, Fraction(sys.float_info.max)))))
    others = decimals.decimals_to_try(min(smallest for smallest, _ in ranges))
    return [0, *others] if max(largest for _, largest in ranges) < 2**53 else [*others, 0]


def own_total(capacity: Array) -> Fraction:
    """Return the sum of this rank's finite capacities: exact for integers, and rounded up for floats."""
    if capacity.dtype.kind == "i":
        # The high and the low 32 bits are added apart, so that neither sum overflows.
        wide = as_int64(capacity)
        return Fraction((int((wide >> 32).sum()) << 32) + int((wide & 0xFFFFFFFF).sum()))
    # Scaling the floats below 1 keeps their sum finite. The last factor covers the sum's rounding errors.
    exponent = math.frexp(capacity.max(initial=0))[1]
    scaled_sum = Fraction(float(np.ldexp(capacity, -exponent).sum()))
    return scaled_sum * Fraction(2) ** exponent * (1 + Fraction(1, 2**46))


def total(graph: GraphRecord, capacity: Array) -> Fraction:
    """Return the sum of all ranks' finite capacities: exact for integers, else rounded up. Collective."""
    return sum(graph.team.gather(own_total(capacity)), Fraction())


def terminal_capacities(graph: GraphRecord) -> tuple[Array, Array]:
    """Return the capacities of this rank's arcs out of the sources, and of those into the sinks.

    On rank 0 they include the amounts of the limited terminals.
    """
    chunks = [graph.counted_amounts(0)], [graph.counted_amounts(1)]
    for kind, _, capacity in graph.terminal_arcs():
        chunks[kind].append(capacity)
    return joined(chunks[0]), joined(chunks[1])


def cut_capacity(graph: GraphRecord, arcs: Array, source_side: Array) -> Fraction | float:
    """Return the capacity of a cut in the input's own numbers, rounded up. It may be infinite. Collective.

    `arcs` are the positions of the cut's arcs in this rank's slice, and `source_side` covers this rank's
    share of the vertices. A source's amount counts if it lies outside that side, and a sink's if it lies
    inside.
    """
    capacity = graph.capacities_at(arcs)
    for limited, counts_inside in zip(graph.amounts, (False, True), strict=True):
        if len(limited.vertex):
            crosses = graph.at_vertices(source_side, limited.vertex) == counts_inside
            capacity = np.r_[capacity, limited.amount[crosses & (graph.team.rank == 0)]]
    return math.inf if graph.team.any(np.isinf(capacity).any()) else total(graph, capacity)


def _clamped(capacity: Array, ceiling: Fraction) -> Array:
    """Return the capacities, each lowered to at most `ceiling`, which is rounded up for integers."""
    if capacity.dtype.kind == "i":
        return np.minimum(as_int64(capacity), min(math.ceil(ceiling), 2**63 - 1))
    return np.minimum(capacity, float(min(ceiling, Fraction(np.finfo(float).max))))


def scale_below(graph: GraphRecord, bound: Fraction, terminal: tuple[Array, Array]) -> Scale:
    """Return the best scale whose ceiling is above `bound`, an upper bound on the flow. Collective.

    That is an exact power of ten if one fits, and otherwise a power of two that rounds. `terminal` is what
    `terminal_capacities` returns.
    """
    team = graph.team
    has_integers = not graph.has_real_capacities
    ceiling = bound + 1 if has_integers else bound * (1 + Fraction(1, 2**20))

    def largest_sum(cap: Fraction) -> Fraction:
        """Return the largest of `cap` and the source's and sink's totals under that cap. Collective."""
        return max(cap, *(total(graph, _clamped(capacity, cap)) for capacity in terminal))

    def capacities() -> Iterator[Array]:
        return (chunk for chunk, _ in graph.capacity_chunks())

    exponents = [0] if has_integers else exponents_to_try(team, capacities(), ceiling)
    if graph.rounded_integers:  # their last digits were meant, so no coarser unit can be exact
        exponents = sorted(one for one in exponents if one >= 0)
    for exponent in exponents:
        bound_in_units = bound * Fraction(10) ** exponent
        if bound_in_units >= UNIT_LIMIT:
            continue
        if has_integers:
            ceiling_in_units = math.floor(bound_in_units) + 1
        else:
            # Two units up, so that no capacity within the bound rounds to the ceiling.
            ceiling_in_units = math.floor(bound_in_units * (1 + Fraction(1, 2**40))) + 2
        scale = Scale(10, exponent, ceiling_in_units)
        if largest_sum(scale.ceiling * scale.unit) >= UNIT_LIMIT * scale.unit:
            continue
        if has_integers or not team.any(any(map(scale.loses_digits, capacities()))):
            return scale
    largest = largest_sum(ceiling)
    exponent = _ROUNDED_BITS - math.ceil(math.log2(largest.numerator) - math.log2(largest.denominator))
    return Scale(2, exponent, math.ceil(ceiling * Fraction(2) ** exponent) + 1, exact=False)
