"""Number and tabulate nested pits, from the levels of the blocks.

A *factor* multiplies the positive block values (ore), and leaves the negative ones (waste) as they are. The
best pit at a factor f contains a block exactly if that block's level exceeds 1 / f. Levels are given as
fractions, in an array of numerators and an array of denominators.
"""

import math
import os
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.formats.writing import COMPRESSORS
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


def by_pit_table(
    team: Team, pit_number: Array, values: Array, factors: Sequence[Fraction]
) -> list[dict[str, Any]]:
    """Return a row with the `BY_PIT_COLUMNS` for each nested pit, counting the pits inside it. Collective.

    `pit_number` has the first pit that contains each of this rank's blocks, from 1, or else 0.
    """
    order = np.argsort(pit_number, kind="stable")
    starts = pit_number[order].searchsorted(np.arange(len(factors)) + 1)
    # A shell has the values of the blocks that one pit adds to the pit before it.
    shells = np.split(values[order], starts)[1:]
    own_counts = [[len(shell), np.sum(shell > 0), np.sum(shell < 0)] for shell in shells]
    counts = team.reduce(own_counts).cumsum(axis=0)
    rows, gain, cost = [], Fraction(), Fraction()
    for k, (factor, shell) in enumerate(zip(factors, shells, strict=True)):
        # By way of its text, a total such as 0.1 becomes that decimal, and not the nearest binary fraction.
        gain += Fraction(str(total_of(team, shell[shell > 0])))
        cost -= Fraction(str(total_of(team, shell[shell < 0])))
        blocks, ore, waste = counts[k].tolist()
        value, value_at_factor = _int_or_float(gain - cost), _int_or_float(factor * gain - cost)
        row = (k + 1, float(factor), blocks, ore, waste, value, value_at_factor)
        rows.append(dict(zip(BY_PIT_COLUMNS, row, strict=True)))
    return rows
