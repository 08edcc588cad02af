"""Levels as fractions in the input's units, and the table of all that occur."""

from fractions import Fraction

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.parallel.route import Route, splitters_of
from mpiflow.parallel.team import Team

_SAMPLE = 64  # levels from each rank, among which the ranks divide the table
_EXACT_IN_A_FLOAT = 2**53


def lowest_terms(above: Array, below: Array) -> tuple[Array, Array]:
    common = np.gcd(above, below)
    return above // common, below // common


def times(above: Array, below: Array, factor: Fraction) -> tuple[Array, Array] | None:
    """Fractions times a factor, in lowest terms. None unless all fit 64 bits."""
    if max(factor.as_integer_ratio()) >= 2**63:
        return None
    above, below = lowest_terms(above, below)
    if factor == 1:
        return above, below
    up, down = np.gcd(below, factor.numerator), np.gcd(above, factor.denominator)
    pairs = (above // down, factor.numerator // up), (below // up, factor.denominator // down)
    if any(np.any(np.abs(one) > (2**63 - 1) // other) for one, other in pairs):
        return None
    return np.multiply(*pairs[0]), np.multiply(*pairs[1])


def as_floats(numerator: Array, denominator: Array) -> Array:
    """Each rounded just once, so that a larger fraction never gives a smaller float."""
    with np.errstate(divide="ignore", invalid="ignore"):
        level = numerator / denominator
    long = np.flatnonzero(np.maximum(np.abs(numerator), denominator) > _EXACT_IN_A_FLOAT)
    level[long] = numerator[long].astype(object) / denominator[long].astype(object)
    return level


def _merged(rows: Array) -> Array:
    """Rows start with a fraction. Adds up the rest of those that have the same one, and sorts them, highest
    first."""
    if not len(rows):
        return rows
    level = as_floats(rows[:, 0], rows[:, 1])
    order = np.argsort(-level)
    rows, level = rows[order], level[order]
    is_other = np.any(rows[1:, :2] != rows[:-1, :2], axis=1)
    for tied in np.unique(level[1:][is_other & (level[1:] == level[:-1])]):
        run = slice((-level).searchsorted(-tied), (-level).searchsorted(-tied, "right"))
        rows[run] = sorted(rows[run].tolist(), key=lambda row: -Fraction(*row[:2]))
    starts = np.flatnonzero(np.r_[True, np.any(rows[1:, :2] != rows[:-1, :2], axis=1)])
    return np.c_[rows[starts, :2], np.add.reduceat(rows[:, 2:], starts)]


def table_of(team: Team, numerator: Array, denominator: Array, supply: Array) -> Array:
    """Collective. This rank's rows of the table, which falls from the highest level. Each has a level's
    numerator and denominator, and the number and the supply of the vertices at that level or above."""
    # Neighbours often share a level, so adding up runs leaves far less to sort.
    is_new = (numerator[1:] != numerator[:-1]) | (denominator[1:] != denominator[:-1])
    starts = np.flatnonzero(np.r_[True, is_new][: len(numerator)])
    sizes = np.diff(starts, append=len(numerator))
    rows = _merged(np.c_[numerator[starts], denominator[starts], sizes, np.add.reduceat(supply, starts)])
    rows = rows[(rows[:, 1] > 0) | (rows[:, 0] > 0)]  # no set has the vertices that always leave
    if team.size > 1:
        falling = -as_floats(rows[:, 0], rows[:, 1])
        splitters = splitters_of(team, falling[:: len(rows) // _SAMPLE + 1])
        rows = _merged(Route(team, splitters.searchsorted(falling)).send_grouped(np.ascontiguousarray(rows)))
    rows[:, 2:] = rows[:, 2:].cumsum(axis=0) + team.sum_of_lower_ranks(rows[:, 2:].sum(axis=0))
    return rows
