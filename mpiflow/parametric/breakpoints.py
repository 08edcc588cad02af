"""Levels as fractions, and the table of breakpoints, which lists the distinct levels.

An array of fractions is a pair of 64-bit arrays: the numerators and the denominators. 1/0 and -1/0 stand for
the infinite levels.
"""

from fractions import Fraction

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.parallel.route import Route, splitters_of
from mpiflow.parallel.team import Team

# Each rank offers up to this many levels, from which the ranks decide how to divide the table. A larger
# sample divides it more evenly, but takes longer to sort.
_SAMPLE_SIZE = 64
_EXACT_IN_A_FLOAT = 2**53  # a float holds every integer up to this


def lowest_terms(numerator: Array, denominator: Array) -> tuple[Array, Array]:
    """Return the numerators and the denominators of the fractions, each pair reduced to lowest terms."""
    common = np.gcd(numerator, denominator)
    return numerator // common, denominator // common


def multiply_fractions(numerator: Array, denominator: Array, factor: Fraction) -> tuple[Array, Array] | None:
    """Return the fractions times `factor` in lowest terms, or None if any of them does not fit 64 bits."""
    if max(factor.as_integer_ratio()) >= 2**63:
        return None
    numerator, denominator = lowest_terms(numerator, denominator)
    if factor == 1:
        return numerator, denominator
    # Cancelling crosswise before multiplying leaves the products in lowest terms.
    common_with_numerator = np.gcd(numerator, factor.denominator)
    common_with_denominator = np.gcd(denominator, factor.numerator)
    numerator_factors = numerator // common_with_numerator, factor.numerator // common_with_denominator
    denominator_factors = denominator // common_with_denominator, factor.denominator // common_with_numerator
    for one, other in (numerator_factors, denominator_factors):
        if np.any(np.abs(one) > (2**63 - 1) // other):
            return None
    return np.multiply(*numerator_factors), np.multiply(*denominator_factors)


def as_floats(numerator: Array, denominator: Array) -> Array:
    """Return the fractions as floats. Each is rounded once, so a larger one never gives a smaller float."""
    with np.errstate(divide="ignore", invalid="ignore"):
        level = numerator / denominator
    # Python divides long integers without first rounding each to a float.
    long = np.flatnonzero(np.maximum(np.abs(numerator), denominator) > _EXACT_IN_A_FLOAT)
    level[long] = numerator[long].astype(object) / denominator[long].astype(object)
    return level


def _merge_equal_levels(rows: Array) -> Array:
    """Sort rows by level, highest first, and merge those of equal level by adding their other columns.

    A row starts with the numerator and the denominator of its level, in lowest terms.
    """
    if not len(rows):
        return rows
    level = as_floats(rows[:, 0], rows[:, 1])
    order = np.argsort(-level)
    rows, level = rows[order], level[order]
    differs_from_previous = np.any(rows[1:, :2] != rows[:-1, :2], axis=1)
    # Different fractions can round to the same float. Those runs are sorted again, exactly.
    for tied in np.unique(level[1:][differs_from_previous & (level[1:] == level[:-1])]):
        run = slice((-level).searchsorted(-tied), (-level).searchsorted(-tied, "right"))
        rows[run] = sorted(rows[run].tolist(), key=lambda row: -Fraction(*row[:2]))
    starts = np.flatnonzero(np.r_[True, np.any(rows[1:, :2] != rows[:-1, :2], axis=1)])
    return np.c_[rows[starts, :2], np.add.reduceat(rows[:, 2:], starts)]


def table_of(team: Team, numerator: Array, denominator: Array, supply: Array) -> Array:
    """Return this rank's rows of the table of breakpoints, which falls from the highest level. Collective.

    The arguments have the level and the supply of each vertex in this rank's share. A row has a level's
    numerator and denominator, and the number and the total supply of the vertices at that level or above.
    """
    # Neighbours often share a level, so adding up runs leaves far less to sort.
    is_new = (numerator[1:] != numerator[:-1]) | (denominator[1:] != denominator[:-1])
    starts = np.flatnonzero(np.r_[True, is_new][: len(numerator)])  # the slice is for an empty share
    sizes = np.diff(starts, append=len(numerator))
    rows = _merge_equal_levels(
        np.c_[numerator[starts], denominator[starts], sizes, np.add.reduceat(supply, starts)]
    )
    rows = rows[(rows[:, 1] > 0) | (rows[:, 0] > 0)]  # drops -1/0, whose vertices are on no source side
    if team.size > 1:
        falling = -as_floats(rows[:, 0], rows[:, 1])
        splitters = splitters_of(team, falling[:: len(rows) // _SAMPLE_SIZE + 1])
        rows = _merge_equal_levels(
            Route(team, splitters.searchsorted(falling)).send_grouped(np.ascontiguousarray(rows))
        )
    rows[:, 2:] = rows[:, 2:].cumsum(axis=0) + team.sum_of_lower_ranks(rows[:, 2:].sum(axis=0))
    return rows
