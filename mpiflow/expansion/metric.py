"""The distances between labels: checking that they are a metric, and the bound that follows from them."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError

# Real distances may break the rules of a metric by this fraction of the largest, as computed ones do.
_TOLERANCE = {4: 1e-6, 8: 1e-12}  # by the bytes of their type


def potts(num_labels: int) -> Array:
    """Return the Potts metric, in which any two different labels are 1 apart."""
    return 1 - np.eye(num_labels, dtype=np.int64)


def real_array(values: Any, name: str) -> Array:
    """Return the user's values as an array of integers or floats, or raise an InputError that names them."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} must have no masked entries")
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has lists that differ in length") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be an array of real numbers of up to 64 bits, not of {array.dtype}")
    return array.view(np.uint8) if array.dtype.kind == "b" else array


def checked_metric(distance: Any, num_labels: int) -> Array:
    """Return the user's `distance` as an array, or raise an InputError that says why it is no metric."""
    if distance is None:
        return potts(num_labels)
    given = real_array(distance, "distance")
    if given.shape != (num_labels, num_labels):
        raise InputError(
            f"distance must have a row and a column for each of the {num_labels} labels, but has the shape "
            f"{given.shape}"
        )

    def refuse_any(is_faulty: Array, fault: str) -> None:
        """Raise an InputError for the first faulty pair of labels, which are `a` and `b` in the `fault`."""
        if is_faulty.any():
            a, b = np.argwhere(is_faulty)[0]
            details = fault.format(a=a, b=b, back=given[b, a])
            raise InputError(
                f"distance is no metric: from label {a} to label {b} it is {given[a, b]}, {details}"
            )

    refuse_any(~np.isfinite(given) | (given < 0), "but it must be finite, and 0 or more")
    refuse_any(np.diag(np.diag(given) != 0), "but it must be 0")
    is_real = given.dtype.kind == "f"
    distance = given.astype(float if is_real else np.uint64)
    slack = _TOLERANCE[8 if given.itemsize >= 8 else 4] * distance.max() if is_real else 0
    refuse_any(distance > distance.T + slack, "but back from {b} to {a} it is {back}")
    for via in range(num_labels):
        detour = distance[:, via, None] + distance[via]
        if (is_longer := distance > detour + slack).any():
            a, b = np.argwhere(is_longer)[0]
            way = f"{given[a, via]} + {given[via, b]}"
            refuse_any(is_longer, f"which is more than the {way} by way of label {via}")
    return distance


def mended(distance: Array) -> Array:
    """Return rounded distances with each lowered to the shortest way, which makes them a metric again."""
    distance = np.minimum(distance, distance.T)
    for via in range(len(distance)):
        np.minimum(distance, distance[:, via, None] + distance[via], out=distance)
    return distance


def guaranteed_factor(distance: Array) -> Fraction | float:
    """Return how many times the optimum a labelling can cost at most, if no move lowers its energy.

    That is twice the largest distance over the least (Boykov, Veksler and Zabih, 2001), with each cell's
    costs counted from its cheapest. Two labels give the optimum. If two of more labels are 0 apart, nothing
    is guaranteed, and the result is infinity.
    """
    if len(distance) <= 2:
        return Fraction(1)
    least = int(distance[~np.eye(len(distance), dtype=np.bool_)].min())
    return Fraction(2 * int(distance.max()), least) if least else math.inf
