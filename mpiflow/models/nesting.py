"""Number and tabulate nested pits.

A *factor* multiplies the positive block values (ore), and leaves the negative ones (waste) as they are. The
best pit at a factor f contains a block exactly if that block's level exceeds 1 / f. Levels are given as
fractions, in an array of numerators and an array of denominators. The pits of revenue factors are found in
another way, but are tabulated here too.
"""

import math
import os
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.formats.writing import COMPRESSORS
from mpiflow.models.economics import Economics
from mpiflow.parallel.team import Team

BY_PIT_COLUMNS = ("pit", "factor", "blocks", "ore", "waste", "value", "value_at_factor")
# Floats whose relative difference is below this, a few last bits, may compare otherwise than exact fractions.
_FLOAT_MARGIN = 2.0**-50


def by_pit_stem(target: str) -> str:
    """Return the path, without a suffix, of the table and the plot of nested pits that go with an output.

    For the output `pit.csv` or `pit.csv.gz`, that is `pit-by-pit`.
    """
    stem, suffix = os.path.splitext(target)
    if suffix.lower() in COMPRESSORS:
        stem, _ = os.path.splitext(stem)
    return stem + "-by-pit"


def break_even_factors(numerator: Array, denominator: Array) -> Array:
    """Return the factor above which each block is mined: 1 / level, or infinity if the block never pays."""
    return np.divide(denominator, numerator, out=np.full(len(numerator), np.inf), where=numerator > 0)


def pit_numbers(numerator: Array, denominator: Array, factors: Sequence[Fraction]) -> Array:
    """Return for each block's level the number of the first pit that contains the block, or 0 if none does.

    There is a pit for each of the ascending `factors`, and they are numbered from 1.
    """
    break_even, float_factors = break_even_factors(numerator, denominator), np.array(factors, float)
    first = float_factors.searchsorted(break_even * (1 - _FLOAT_MARGIN))
    last = float_factors.searchsorted(break_even * (1 + _FLOAT_MARGIN))
    # Where a factor is too close to a block's break-even factor for floats to decide, fractions do.
    for block in np.flatnonzero(first != last).tolist():
        exact = Fraction(int(denominator[block]), int(numerator[block]))
        first[block] += sum(factor <= exact for factor in factors[first[block] : last[block]])
    return np.where(first < len(factors), first + 1, 0)


def total_of(team: Team, values: Array) -> int | float:
    """Return the sum of all ranks' values, as an exact integer if all are whole and below 2^53. Collective.

    Any other sum is rounded to 14 digits, which leaves out the noise of the floats.
    """
    if team.any(np.any(values % 1) or np.any(np.abs(values) >= 2**53)):
        total = math.fsum(team.gather(math.fsum(values)))
        return float(f"{total:.14g}")
    return sum(team.gather(sum(map(int, values.tolist()))))


def _int_or_float(number: Fraction) -> int | float:
    """Return a fraction as an integer if it is whole, and otherwise as a float."""
    return int(number) if number.denominator == 1 else float(number)


def _decimal_total(team: Team, values: Array) -> Fraction:
    """Return what `total_of` does, with a total such as 0.1 as that decimal and not as a float.

    Collective.
    """
    return Fraction(str(total_of(team, values)))


def _value_at(team: Team, economics: Economics, factor: Fraction) -> Fraction:
    """Return the total value of all ranks' blocks at a revenue factor. Collective."""
    values, unit = economics.scaled_values(factor)
    return unit * (team.sum(values.sum()) if values.dtype.kind == "i" else _decimal_total(team, values))


def by_pit_table(
    team: Team,
    pit_number: Array,
    factors: Sequence[Fraction],
    values: Array,
    economics: Economics | None,
    tonnes: Array | None,
) -> list[dict[str, Any]]:
    """Return a row with the `BY_PIT_COLUMNS` for each nested pit, counting the pits inside it. Collective.

    The arrays cover this rank's blocks. `pit_number` has the first pit that contains each, from 1, or else 0.
    With `economics`, the factors are revenue factors. With `tonnes`, the rows get three more columns.
    """
    mined = np.flatnonzero(pit_number)
    mined = mined[np.argsort(pit_number[mined], kind="stable")]
    ends = pit_number[mined].searchsorted(np.arange(len(factors) + 1), "right")
    is_ore = economics.is_ore if economics else values > 0
    is_waste = ~is_ore & (values < 0)
    rows: list[dict[str, Any]] = []
    sums = np.full(
        7, Fraction(), object
    )  # over the pits so far, in the order in which they are unpacked below
    for k, factor in enumerate(factors):
        shell = mined[ends[k] : ends[k + 1]]  # the blocks that this pit adds to the pit before it
        ore, waste = shell[is_ore[shell]], shell[is_waste[shell]]
        sums[:3] += team.reduce([len(shell), len(ore), len(waste)]).tolist()
        sums[3:5] += [_decimal_total(team, values[ore]), _decimal_total(team, values[waste])]
        if tonnes is not None:
            sums[5:] += [
                _decimal_total(team, tonnes[ore]),
                _decimal_total(team, tonnes[shell[~is_ore[shell]]]),
            ]
        blocks, num_ore, num_waste, of_ore, of_waste, ore_tonnes, waste_tonnes = sums
        if economics:
            at_factor = _value_at(team, economics.at(mined[: ends[k + 1]]), factor)
        else:
            at_factor = factor * of_ore + of_waste
        totals = map(_int_or_float, (blocks, num_ore, num_waste, of_ore + of_waste, at_factor))
        rows.append(dict(zip(BY_PIT_COLUMNS, (k + 1, float(factor), *totals), strict=True)))
        if tonnes is not None:
            rows[-1]["ore_tonnes"], rows[-1]["waste_tonnes"] = map(_int_or_float, (ore_tonnes, waste_tonnes))
            rows[-1]["strip_ratio"] = float(waste_tonnes / ore_tonnes) if ore_tonnes else None
    return rows
