"""Choosing the power of ten in whose multiples the energy of a labelling is counted.

The unit is the coarsest one that loses nothing. If there is none, values are rounded. The unit is then the
finest in which all sums still fit, unless the caller is content with a coarser one.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from mpiflow.compiled import decimals as powers_of_ten
from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.expansion.problem import FORBIDDEN

# The links' weights times the largest distance must add up to at most this. The arcs at the terminals of a
# move then add up to at most eight times as much, which the solver can take.
MOST_LINK_UNITS = 2**56
_MOST_COST_UNITS = 2**60  # for the sum of every cell's cheapest cost
_MOST_ROUNDED_UNITS = 2**53  # for one rounded value, so that a float holds it exactly
LEAST_ROUNDED_UNITS = 1000  # Rounding is refused if the numbers that matter would have fewer units.
_MOST_DECIMALS = 300  # 10^decimals must be a finite float.
PAST_THE_RANGE = (
    "the energy is past the exact range, in which the cheapest costs add up to less than 2^60 units, and the "
    "weights times the largest distance to less than 2^56: scale the costs and the weights down"
)


def decimals_for(value: float, units: float) -> int:
    """Return the most decimals with which a value, which is 0 or more, has at most so many units."""
    if not value:
        return _MOST_DECIMALS
    return min(math.floor(math.log10(units) - math.log10(value)), _MOST_DECIMALS)


def are_whole(pieces: Iterable[Array], decimals: int) -> bool:
    """Return whether all finite values in some arrays are whole units of 10^-decimals, up to float noise."""
    for piece in pieces:
        if piece.dtype.kind != "f" and decimals >= 0:
            continue
        values = np.abs(piece[np.isfinite(piece)], dtype=float)
        with np.errstate(over="ignore"):
            units = np.rint(powers_of_ten.in_units(values, decimals))
        # A float that is too large to have a fraction of a unit is whole.
        if not np.all(powers_of_ten.match_units(values, units, decimals) | (units >= 2**53)):
            return False
    return True


def in_whole_units(values: Array, decimals: int) -> Array:
    """Return values in whole units of 10^-decimals, as 64-bit integers that are at most FORBIDDEN."""
    if values.dtype.kind != "f" and 0 <= decimals < 19:
        factor = 10**decimals
        capped = np.minimum(values, min(FORBIDDEN // factor + 1, np.iinfo(values.dtype).max))
        return np.minimum(capped.astype(np.int64) * factor, FORBIDDEN)
    with np.errstate(over="ignore"):
        scaled = powers_of_ten.in_units(values.astype(float), decimals)
    return np.rint(np.minimum(scaled, FORBIDDEN)).astype(np.int64)


def finest_decimals(link: float, num_links: int, cheapest_cost: float, num_cells: int) -> int:
    """Return the most decimals with which no sum overflows, or raise an InputError if none can do.

    `link` is the most that one link can cost, and `cheapest_cost` the most that a cell's cheapest label does.
    """
    if not link < math.inf:
        raise InputError(PAST_THE_RANGE)
    return min(
        decimals_for(link, MOST_LINK_UNITS / max(num_links, 1)),
        decimals_for(cheapest_cost, _MOST_COST_UNITS / max(num_cells, 1)),
    )


def choose_decimals(
    is_exact: Callable[[int], bool], finest: int, link: float, cost: float, enough: int = _MOST_DECIMALS
) -> tuple[int, bool]:
    """Return the decimals of the unit for real numbers, and whether that unit rounds them. Collective.

    `is_exact` tells whether a number of decimals loses nothing. The result is at most `finest`, and if it
    rounds, at most `enough`. `link` is the most that one link can cost, and `cost` is the largest cost. Raise
    an InputError if rounding would leave too little of the links.
    """
    finest = min(finest, decimals_for(link or cost or 1, _MOST_ROUNDED_UNITS))
    coarsest = decimals_for(max(link, cost) or 1, 1)
    # Whole numbers keep the unit 1, even if they are all multiples of ten.
    for decimals in [0, *range(coarsest, finest + 1)]:
        if decimals <= finest and is_exact(decimals):
            return decimals, False
    if link and finest < decimals_for(link, 10 * LEAST_ROUNDED_UNITS):
        raise InputError(PAST_THE_RANGE)
    return min(finest, enough), True
