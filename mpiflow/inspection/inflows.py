"""Sums of flows at the vertices, for `verify`. Integers are summed exactly, and floats with a tolerance."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.parallel.team import Team

# A real flow may be out of balance at a vertex by this fraction of all flow that enters and leaves there.
_BALANCE_TOLERANCE = 1e-12
_LOW_BITS = 0xFFFFFFFF  # Integers are summed as their low 32 bits and the rest, so that no sum overflows.


def _sum_without_overflow(values: Array) -> Fraction:
    """Return the sum of an array as a Fraction. It is exact for integers, and rounded for floats."""
    if values.dtype.kind == "f":
        largest = float(np.abs(values).max(initial=0)) or 1.0
        return Fraction(float((values / largest).sum())) * Fraction(largest)
    wide = as_int64(values)
    return Fraction((int((wide >> 32).sum()) << 32) + int((wide & _LOW_BITS).sum()))


def sum_over_ranks(team: Team, values: Array) -> Fraction:
    """Return the sum of all ranks' values, which is exact for integers. Collective."""
    return sum(team.gather(_sum_without_overflow(values)), Fraction())


class IntegerInflows:
    """The inflow minus the outflow at each vertex of this rank's share, for a flow of integers.

    Each is held as high * 2^32 + low, so that it cannot overflow. Once all is added, 0 <= low < 2^32.
    """

    def __init__(self, num_vertices: int, flows_at_ends: Iterator[tuple[int, Array, Array]]) -> None:
        high, low = np.zeros((2, num_vertices), np.int64)
        for sign, vertex, amount in flows_at_ends:
            np.add.at(high, vertex, sign * (amount >> 32))
            np.add.at(low, vertex, sign * (amount & _LOW_BITS))
        self._high, self._low = high + (low >> 32), low & _LOW_BITS

    def at(self, vertex: int) -> Fraction:
        """Return the net inflow at a vertex, which is given by its index in the share."""
        return Fraction((int(self._high[vertex]) << 32) + int(self._low[vertex]))

    def allowed_error_at(self, vertex: int) -> float:
        """Return how far the net inflow at a vertex may be off, which for integers is not at all."""
        return 0

    def total(self, team: Team, is_chosen: Array) -> Fraction:
        """Return the sum of the net inflows at the chosen vertices of all ranks. Collective."""
        high = sum_over_ranks(team, self._high[is_chosen])
        return high * 2**32 + sum_over_ranks(team, self._low[is_chosen])

    def are_nonnegative(self) -> Array:
        """Return for each vertex whether at least as much flow enters as leaves."""
        return self._high >= 0

    def are_balanced(self) -> Array:
        """Return for each vertex whether exactly as much flow enters as leaves."""
        return np.asarray((self._high == 0) & (self._low == 0))


class RealInflows:
    """The inflow minus the outflow at each vertex of this rank's share, for a flow of floats.

    The rounding error that a vertex is allowed grows with its turnover, which is its inflow plus its outflow.
    `least_turnover` is added to that.
    """

    def __init__(
        self, num_vertices: int, flows_at_ends: Iterator[tuple[int, Array, Array]], least_turnover: float
    ) -> None:
        self._net, self._turnover = np.zeros(num_vertices), np.full(num_vertices, least_turnover)
        for sign, vertex, amount in flows_at_ends:
            np.add.at(self._net, vertex, sign * amount)
            np.add.at(self._turnover, vertex, amount)

    def at(self, vertex: int) -> Fraction:
        """Return the net inflow at a vertex, which is given by its index in the share."""
        return Fraction(float(self._net[vertex]))

    def allowed_error_at(self, vertex: int) -> float:
        """Return how far rounding may have moved the net inflow at a vertex."""
        error: float = _BALANCE_TOLERANCE * self._turnover[vertex]
        return error

    def total(self, team: Team, is_chosen: Array) -> Fraction:
        """Return the sum of the net inflows at the chosen vertices of all ranks. Collective."""
        return sum_over_ranks(team, self._net[is_chosen])

    def are_nonnegative(self) -> Array:
        """Return for each vertex whether at least as much flow enters as leaves."""
        return self._net >= 0

    def are_balanced(self) -> Array:
        """Return for each vertex whether as much flow enters as leaves, apart from rounding."""
        return np.asarray(np.abs(self._net) <= _BALANCE_TOLERANCE * self._turnover)


Inflows = IntegerInflows | RealInflows


def inflows_of(
    num_vertices: int, flows_at_ends: Iterator[tuple[int, Array, Array]], is_real: bool, least_turnover: float
) -> Inflows:
    """Return the net inflows at this rank's vertices. `least_turnover` is as for `RealInflows`.

    Each of the `flows_at_ends` has a sign, which is 1 for what enters; indices of vertices; and their flows.
    """
    if is_real:
        return RealInflows(num_vertices, flows_at_ends, least_turnover)
    return IntegerInflows(num_vertices, flows_at_ends)
