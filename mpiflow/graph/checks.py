"""Checking the arrays that make a graph.

Vertex numbers end up as int32 or int64, and capacities as int32, int64 or float64. The conversions here keep
integers exact where they can, and raise an InputError for anything that is no number.
"""

import math
import re
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.parallel.team import Team

_PLAIN_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?|inf|infinity)", re.I | re.ASCII)


def _one_dimensional(values: Any, name: str) -> Array:
    """Return `values` as an array. Raise an InputError unless it has one axis and no masked entries."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, not of shape {array.shape}")
    if np.ma.is_masked(values):
        raise InputError(f"{name}: entry {np.argmax(values.mask)} is masked, so it has no value")
    return array


def whole_numbers(values: Any, name: str) -> Array:
    """Return `values` as an int32 or int64 array, or raise an InputError that calls them `name`."""
    array = _one_dimensional(values, name)
    if array.dtype in (np.int32, np.int64):
        return array
    if array.dtype.kind not in "iuf" or not np.all((array == np.floor(array)) & (np.abs(array) < 2**63)):
        raise InputError(f"{name} must hold whole numbers below 2^63")
    return array.astype(np.int64)


def _is_exact_integer(number: Any) -> bool:
    """Return whether a number is an integer, or a whole Decimal or Fraction. A float never counts."""
    if isinstance(number, Decimal):
        return number.is_finite() and number == number.to_integral_value()
    if isinstance(number, Fraction):
        return number.denominator == 1
    return isinstance(number, int | np.integer)


def _rounded_down(number: Any) -> float:
    """Return a number as a float, and None as NaN.

    A Fraction or a Decimal is rounded down, so that no flow can exceed the capacity that was given.
    """
    rounded = math.nan if number is None else float(number)
    is_above = (
        isinstance(number, Fraction | Decimal)
        and math.isfinite(rounded)
        and Fraction(rounded) > Fraction(number)
    )
    return math.nextafter(rounded, -math.inf) if is_above else rounded


def float_if_fractional(number: Any) -> Any:
    """Return a Decimal that is not whole as the nearest float, and any other value unchanged.

    A text file would give the same float, which the scaling of capacities recognises as a decimal number.
    """
    return float(number) if isinstance(number, Decimal) and not _is_exact_integer(number) else number


def number_in(text: str | bytes) -> Any:
    """Return the number that a text spells, as a Decimal if it is whole and otherwise as a float.

    Return None if the text is no number, or has any separator other than a decimal point.
    """
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    return float_if_fractional(Decimal(text.strip())) if _PLAIN_NUMBER.fullmatch(text.strip()) else None


def capacity_array(values: Any, name: str = "capacity") -> Array:
    """Return `values` as an int32, int64 or float64 array, or raise an InputError that calls them `name`.

    Integers too large for int64 become its largest value. That changes no answer, because a flow that could
    tell the difference is refused as too large.
    """
    array = _one_dimensional(values, name)
    if array.dtype in (np.int32, np.int64, np.float64):
        if not isinstance(values, list | tuple) or array.dtype.kind == "i":
            return array
        array = np.array(values, object)  # numpy turns large Python integers into floats
    if array.dtype == object and all(map(_is_exact_integer, array)):
        return np.array([int(min(max(value, -(2**63)), 2**63 - 1)) for value in array], np.int64)
    if array.dtype == np.uint64:
        array = np.minimum(array, 2**63 - 1)
    if array.dtype.kind in "biu":
        return array.astype(np.int64)
    try:
        if array.dtype.kind == "f":
            return array.astype(np.float64)
        if array.dtype == object:
            return np.array(list(map(_rounded_down, array)), np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must hold real numbers, not {array.dtype}")


def has_long_integers(values: Any) -> bool:
    """Return whether an integer among `values`, which may be nested, would lose digits as a float."""
    if isinstance(values, list | tuple):
        return any(map(has_long_integers, values))
    if type(values) in (int, float, Decimal, Fraction):
        if not _is_exact_integer(values) or abs(values) <= 2**53:
            return False
        return abs(values) > 2**64 or float(values) != values
    array = np.asarray(values)
    if array.dtype == object:
        return array.ndim > 0 and has_long_integers(array.tolist())
    if array.dtype.kind not in "iu" or array.itemsize < 8:
        return False
    large = np.abs(array[(array > 2**53) | (array < -(2**53))]).astype(np.uint64)
    # Dividing by the lowest set bit leaves the odd part, which must fit the mantissa.
    return bool(np.any(large // (large & -large) > 2**53))


def common_capacities(team: Team, capacity: Array) -> Array:
    """Return this rank's capacities as floats if any rank has floats, and else as integers. Collective."""
    if team.any(capacity.dtype.kind == "f" and len(capacity)):
        return capacity.astype(np.float64, copy=False)
    return capacity if capacity.dtype.kind == "i" else capacity.astype(np.int64)


def check_capacities(capacity: Array, place: Callable[[int], str]) -> None:
    """Raise an InputError for the first capacity that is negative or NaN. `place(k)` names entry k."""
    if not capacity.min(initial=0) >= 0:  # unlike `< 0`, this catches NaN
        arc = int(np.argmin(capacity >= 0))
        fault = "is negative" if capacity[arc] < 0 else "is not a number (NaN)"
        raise InputError(f"{place(arc)}: capacity {capacity[arc]} {fault}")


def check_arcs(tail: Array, head: Array, capacity: Array, num_vertices: int, first_arc: int) -> None:
    """Raise an InputError if an arc has an end out of range, or a capacity that is negative or NaN.

    The message numbers the arcs from `first_arc`.
    """
    for name, ends in (("tail", tail), ("head", head)):
        # Read as unsigned, negative numbers are huge, so one maximum checks both ends of the range.
        limit = min(num_vertices, np.iinfo(ends.dtype).max + 1)
        if len(ends) and int(ends.view(f"u{ends.itemsize}").max()) >= limit:
            arc = int(np.argmax((ends < 0) | (ends >= num_vertices)))
            raise InputError(
                f"arc {first_arc + arc}: {name} {ends[arc]} is out of range: "
                f"vertices run from 0 to {num_vertices - 1}"
            )
    check_capacities(capacity, lambda arc: f"arc {first_arc + arc}")
