"""Floats as the decimals that they stand for, in whatever unit the user chose.

With a given number of `decimals`, a value is counted in whole *units* of 10^-decimals. With 2 decimals, for
example, 1.25 is 125 units. A negative number of decimals makes the unit ten, a hundred and so on.
"""

import math
from collections.abc import Iterable

import numpy as np

from mpiflow.compiled.arrays import Array

# A change of units leaves a float a few last bits away from its decimal: 3 * 1e-17 is not 3e-17. This is the
# relative error that is put down to such rounding.
NOISE = 2.0**-50
# A value of more units than this must be exact to the last bit, or numbers would pass for decimals by chance.
_MOST_NOISY_UNITS = 2**36
_MOST_UNITS = 2**51  # past this, a product of floats can miss the right unit
_MOST_DIGITS = 16  # about as many significant digits as a float has
_LARGEST_EXPONENT = 300  # keeps the powers of ten within the range of floats


def in_units(values: Array, decimals: int) -> Array:
    """Return the values times 10^decimals, without rounding them to whole numbers."""
    return values * 10.0**decimals if decimals >= 0 else values / 10.0**-decimals


def from_units(units: Array, decimals: int) -> Array:
    """Return the units divided by 10^decimals."""
    return units / 10.0**decimals if decimals >= 0 else units * 10.0**-decimals


def match_units(values: Array, units: Array, decimals: int) -> Array:
    """Return for each value whether it equals its entry of `units` times 10^-decimals, up to rounding noise.

    The values must not be negative.
    """
    with np.errstate(invalid="ignore"):
        error = np.abs(from_units(units, decimals) - values)
    is_exact = (error == 0) & (units <= _MOST_UNITS)
    if is_exact.all():
        return is_exact
    # A float holds every whole number below 2^53, so the last digits of those are meant.
    may_be_noisy = (units <= _MOST_NOISY_UNITS) & ((values >= 2**53) | (values != np.floor(values)))
    return np.asarray(is_exact | may_be_noisy & (error <= NOISE * values))


def positive_range(pieces: Iterable[Array], limit: float) -> tuple[float, float]:
    """Return the smallest and the largest positive value in some arrays, ignoring values above `limit`.

    If there is no such value, the result is infinity and 0.
    """
    smallest, largest = math.inf, 0.0
    for piece in pieces:
        kept = piece[(piece > 0) & (piece <= limit)]
        if len(kept):
            smallest, largest = min(smallest, float(kept.min())), max(largest, float(kept.max()))
    return smallest, largest


def decimals_to_try(smallest: float) -> list[int]:
    """Return the numbers of decimals, rising, in which data with this smallest positive value may be whole.

    A negative number of decimals stands for tens, hundreds and so on. 0 is left out.
    """
    if not 0 < smallest < math.inf:
        return []
    fewest = -math.floor(math.log10(smallest) + 1e-9)  # just below a power of ten counts as that power
    candidates = range(fewest, fewest + _MOST_DIGITS)
    return [decimals for decimals in candidates if 0 < abs(decimals) <= _LARGEST_EXPONENT]
