"""The values of blocks at any revenue factor, from their revenues and costs.

At the revenue factor f, a block is worth max(f * revenue - processing, 0) - mining. Where the amounts of
money are decimals, that is computed in integers, so a block that just breaks even is worth exactly 0.
"""

import re
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mpiflow.compiled import decimals
from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.models.blocks import Rows, Settings, cost_in
from mpiflow.parallel.team import Team

_MOST_DECIMALS = 9  # Amounts of money with more digits after the point are taken as any real numbers.
_MOST_UNITS = 2**61  # The solver adds all values up in 64 bits.
_GROUPED_THOUSANDS = re.compile(r"[1-9]\d{0,2}(\.\d{3})+")
_WITH_COMMA = re.compile(r"[\d.]*,[\d.,]*")


class Economics(NamedTuple):
    """The revenues and the costs of some blocks, as floats. None is negative."""

    revenue: Array
    processing: Array
    mining: Array
    # The arrays hold whole units of 10^-exponent. If this is None, they hold the amounts as they were given.
    exponent: int | None
    total: float  # of all three arrays on all ranks

    @property
    def is_ore(self) -> Array:
        """Whether processing each block pays at the revenue factor 1."""
        return np.asarray(self.revenue > self.processing)

    def at(self, chosen: Array | tuple[slice, ...]) -> "Economics":
        """Return the economics of the `chosen` blocks."""
        return self._replace(
            revenue=self.revenue[chosen], processing=self.processing[chosen], mining=self.mining[chosen]
        )

    def scaled_values(self, factor: Fraction) -> tuple[Array, Fraction]:
        """Return the blocks' values at a revenue factor in some unit, and the amount of money of that unit.

        The values are integers if that is possible, which is the same on all ranks.
        """
        unit = Fraction(10) ** -(self.exponent or 0)
        numerator, denominator = factor.as_integer_ratio()
        if self.exponent is None or max(numerator, denominator) * max(self.total, 1) >= _MOST_UNITS:
            return np.maximum(float(factor) * self.revenue - self.processing, 0) - self.mining, unit
        revenue, processing, mining = (money.astype(np.int64) for money in self[:3])
        values = np.maximum(numerator * revenue - denominator * processing, 0) - denominator * mining
        return values, unit / denominator

    def values(self) -> Array:
        """Return the blocks' values at the revenue factor 1, as floats in the table's own unit of money."""
        return decimals.from_units(self.scaled_values(Fraction(1))[0], self.exponent or 0)


def _exact_exponent(team: Team, amounts: list[Array]) -> int | None:
    """Return the fewest decimals in which all ranks' amounts are whole, or None. Collective."""
    for exponent in range(_MOST_DECIMALS + 1):
        are_whole = (
            decimals.match_units(one, np.rint(decimals.in_units(one, exponent)), exponent).all()
            for one in amounts
        )
        if not team.any(not all(are_whole)):
            return exponent
    return None


def check_money_flags(settings: Settings) -> None:
    """Raise an InputError if the flags for revenue, costs and tonnes do not go together."""
    given = {"--revenue": settings.revenue, "--processing": settings.processing, "--mining": settings.mining}
    missing = [flag for flag, value in given.items() if not value]
    if 0 < len(missing) < len(given):
        raise InputError(f"--revenue, --processing and --mining go together: add {' and '.join(missing)}")
    for flag in ("--processing", "--mining"):
        text = given[flag] or ""
        has_thousands = settings.decimal == "," and _GROUPED_THOUSANDS.fullmatch(text)
        if has_thousands or _WITH_COMMA.fullmatch(text):
            raise InputError(
                f"{flag} {text}: write a cost with a decimal point and no separators, as in 1500.5"
            )
        if not 0 <= (cost_in(text) or 0) < np.inf:
            raise InputError(f"{flag} {text}: a cost is a column, or a finite number of 0 or more")
    if settings.revenue and settings.nested:
        raise InputError(
            "--nested gives no break-even factors for --revenue: list the factors with --factors alone"
        )
    if settings.tonnes and not settings.factors:
        raise InputError("--tonnes adds to the table by pit, which needs --factors, as in --factors 1")


def economics_of(rows: Rows, settings: Settings) -> Economics:
    """Return the economics of this rank's rows, whose `values` are still the revenues. Collective.

    A negative amount raises an InputError. With one, the pits of rising factors would not be nested, or a
    cost has been given with the wrong sign.
    """
    amounts = {"revenue": rows.values}
    for role, given in (("processing", settings.processing), ("mining", settings.mining)):
        amounts[role] = (
            rows.others.pop(role) if role in rows.others else np.full(len(rows.values), cost_in(str(given)))
        )
    for role, money in amounts.items():
        rows.require(money >= 0, lambda row: f"--{role} takes amounts of 0 or more, not {money[row]:g}")  # noqa: B023
    exponent = _exact_exponent(rows.team, list(amounts.values()))
    revenue, processing, mining = (
        money if exponent is None else np.rint(decimals.in_units(money, exponent))
        for money in amounts.values()
    )
    total = rows.team.sum_of_floats(revenue.sum() + processing.sum() + mining.sum())
    return Economics(revenue, processing, mining, exponent, total)
