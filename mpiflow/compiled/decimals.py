"""Floats as the decimals that they stand for, in whatever unit the user chose."""

import math
from collections.abc import Iterable

import numpy as np

from mpiflow.compiled.arrays import Array

# A change of units leaves a float a few last bits away from its decimal: 3 * 1e-17 is not 3e-17.
NOISE = 2.0**-50
# A decimal with more digits must be exact to the last bit, or numbers would pass for decimals by chance.
_MOST_NOISY_UNITS = 2**36
_MOST_UNITS = 2**51  # past this, a product of floats can miss the right unit
_MOST_DIGITS, _LARGEST_EXPONENT = 16, 300


def in_units(values: Array, decimals: int) -> Array:
    """Return the values times 10^decimals."""
    return values * 10.0**decimals if decimals >= 0 else values / 10.0**-decimals


def from_units(units: Array, decimals: int) -> Array:
    """Return the units over 10^decimals."""
    return units / 10.0**decimals if decimals >= 0 else units * 10.0**-decimals


def stand_for(values: Array, units: Array, decimals: int) -> Array:
    """Return for each value, which is not negative, whether it is that many units of 10^-decimals."""
    with np.errstate(invalid="ignore"):
        error = np.abs(from_units(units, decimals) - values)
    is_exact = (error == 0) & (units <= _MOST_UNITS)
    if is_exact.all():
        return is_exact
    # A float holds every whole number below 2^53, so the last digits of those are meant.
    may_be_noisy = (units <= _MOST_NOISY_UNITS) & ((values >= 2**53) | (values != np.floor(values)))
    return np.asarray(is_exact | may_be_noisy & (error <= NOISE * values))


def positive_range(pieces: Iterable[Array], limit: float) -> tuple[float, float]:
    """Return the smallest and the largest positive value up to `limit`, or else infinity and 0."""
    smallest, largest = math.inf, 0.0
    for piece in pieces:
        if len(kept := piece[(piece > 0) & (piece <= limit)]):
            smallest, largest = min(smallest, float(kept.min())), max(largest, float(kept.max()))
    return smallest, largest


def decimals_to_try(smallest: float) -> list[int]:
    """Return the numbers of decimals, rising, in which data with this smallest positive value may be whole.

    A negative number of decimals stands for tens, hundreds and so on. 0 is left out.
    """
    if not 0 < smallest < math.inf:
        return []
    fewest = -math.floor(math.log10(smallest) + 1e-9)
    return [one for one in range(fewest, fewest + _MOST_DIGITS) if 0 < abs(one) <= _LARGEST_EXPONENT]
