"""Nested pits, from the blocks' levels. A block is mined at a factor f exactly if its level exceeds 1 / f."""

import math
import os
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.formats.writing import COMPRESSORS
from mpiflow.parallel.team import Team

BY_PIT = ("pit", "factor", "blocks", "ore", "waste", "value", "value_at_factor")


def by_pit_stem(target: str) -> str:
    """Of the pit-by-pit table and its picture."""
    stem, suffix = os.path.splitext(target)
    return (os.path.splitext(stem)[0] if suffix.lower() in COMPRESSORS else stem) + "-by-pit"


def least_factors(numerator: Array, denominator: Array) -> Array:
    return np.divide(denominator, numerator, out=np.full(len(numerator), np.inf), where=numerator > 0)


def pit_numbers(numerator: Array, denominator: Array, factors: Sequence[Fraction]) -> Array:
    """For each block, the first of the rising `factors` at which it is mined, from 1; or 0."""
    least, rough = least_factors(numerator, denominator), np.array(factors, float)
    # Floats decide, except within a few of their last digits.
    first, last = (rough.searchsorted(least * (1 + side * 2.0**-50)) for side in (-1, 1))
    for block in np.flatnonzero(first != last).tolist():
        exact = Fraction(int(denominator[block]), int(numerator[block]))
        first[block] += sum(factor <= exact for factor in factors[first[block] : last[block]])
    return np.where(first < len(factors), first + 1, 0)


def total_of(team: Team, values: Array) -> int | float:
    """Collective. Fourteen digits leave out the floats' own noise."""
    if team.any(np.any(values % 1) or np.any(np.abs(values) >= 2**53)):
        return float(f"{math.fsum(team.gather(math.fsum(values))):.14g}")
    return sum(team.gather(sum(map(int, values.tolist()))))


def by_pit(team: Team, number: Array, values: Array, factors: Sequence[Fraction]) -> list[dict[str, Any]]:
    """Collective. A row for each pit, which holds all before it."""
    order = np.argsort(number, kind="stable")
    shells = np.split(values[order], number[order].searchsorted(np.arange(len(factors)) + 1))[1:]
    counts = team.reduce([[len(one), np.sum(one > 0), np.sum(one < 0)] for one in shells]).cumsum(axis=0)
    rows, gain, cost = [], Fraction(), Fraction()
    for k, (factor, shell) in enumerate(zip(factors, shells, strict=True)):
        gain += Fraction(str(total_of(team, shell[shell > 0])))
        cost -= Fraction(str(total_of(team, shell[shell < 0])))
        worth = (
            int(one) if one.denominator == 1 else float(one) for one in (gain - cost, factor * gain - cost)
        )
        rows.append(dict(zip(BY_PIT, (k + 1, float(factor), *counts[k].tolist(), *worth), strict=True)))
    return rows
