"""Checks of the arrays and counts that make a graph."""

import math
import os
import re
import resource
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.parallel.team import Team

MAX_VERTICES_A_RANK = 2**30
MAX_ARCS_A_RANK = 2**30
BYTES_A_VERTEX = 95
BYTES_AN_ARC = 30
_BYTES_A_CELL, _BYTES_A_LINK_OF_A_LATTICE = 90, 7
IDLE_RANK_BYTES = 175 * 2**20
LEVELS_TO_A_CUT = 3  # the most memory that all levels take, over that of one cut
_PLAIN_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?|inf|infinity)", re.I | re.ASCII)


def estimated_bytes(num_vertices: int, num_arcs: int, ranks: int) -> int:
    """From the size alone: on all ranks together, for `auto` with 32-bit capacities and a thin cut between
    the ranks."""
    return BYTES_AN_ARC * num_arcs + BYTES_A_VERTEX * num_vertices + ranks * IDLE_RANK_BYTES


def lattice_bytes(cells: int, offsets: int, ranks: int) -> int:
    """Fitted to the peaks of the generated families, without what idle ranks take. Rims add a fifth."""
    return int((_BYTES_A_CELL + _BYTES_A_LINK_OF_A_LATTICE * offsets) * cells * (1 + (ranks > 1) / 5))


def _flat(values: Any, name: str) -> Array:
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
    """`values` as int32 or int64."""
    array = _flat(values, name)
    if array.dtype in (np.int32, np.int64):
        return array
    if array.dtype.kind not in "iuf" or not np.all((array == np.floor(array)) & (np.abs(array) < 2**63)):
        raise InputError(f"{name} must hold whole numbers below 2^63")
    return array.astype(np.int64)


def _is_whole(number: Any) -> bool:
    if isinstance(number, Decimal):
        return number.is_finite() and number == number.to_integral_value()
    return isinstance(number, int | np.integer) or isinstance(number, Fraction) and number.denominator == 1


def _rounded_down(number: Any) -> float:
    """So that no flow exceeds a Fraction or a Decimal."""
    rounded = math.nan if number is None else float(number)
    is_above = (
        isinstance(number, Fraction | Decimal)
        and math.isfinite(rounded)
        and Fraction(rounded) > Fraction(number)
    )
    return math.nextafter(rounded, -math.inf) if is_above else rounded


def as_written(number: Any) -> Any:
    """A Decimal with a fraction as the float that a text file would give, which the scale takes for a
    decimal."""
    return float(number) if isinstance(number, Decimal) and not _is_whole(number) else number


def number_in(text: str | bytes) -> Any:
    """What a text says, if it is a number with no separator but a decimal point; otherwise None."""
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    return as_written(Decimal(text.strip())) if _PLAIN_NUMBER.fullmatch(text.strip()) else None


def capacity_array(values: Any, name: str = "capacity") -> Array:
    """`values` as int32, int64 or float64. Integers past int64 become its largest value.

    That changes no answer: a flow that could tell the difference is refused as too large.
    """
    array = _flat(values, name)
    if array.dtype in (np.int32, np.int64, np.float64):
        if not isinstance(values, list | tuple) or array.dtype.kind == "i":
            return array
        array = np.array(values, object)  # numpy turns large Python integers into floats
    if array.dtype == object and all(map(_is_whole, array)):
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
    """Whether an integer among `values`, which may be nested, would lose digits as a float."""
    if isinstance(values, list | tuple):
        return any(map(has_long_integers, values))
    if type(values) in (int, float, Decimal, Fraction):
        return _is_whole(values) and abs(values) > 2**53 and (abs(values) > 2**64 or float(values) != values)
    array = np.asarray(values)
    if array.dtype == object:
        return array.ndim > 0 and has_long_integers(array.tolist())
    if array.dtype.kind not in "iu" or array.itemsize < 8:
        return False
    long = np.abs(array[(array > 2**53) | (array < -(2**53))]).astype(np.uint64)
    return bool(np.any(long // (long & -long) > 2**53))  # the odd part must fit the mantissa


def common_capacities(team: Team, capacity: Array) -> Array:
    """Collective. Floats on all ranks if any rank has some, and integers otherwise."""
    if team.any(capacity.dtype.kind == "f" and len(capacity)):
        return capacity.astype(np.float64, copy=False)
    return capacity if capacity.dtype.kind == "i" else capacity.astype(np.int64)


def check_capacities(capacity: Array, place: Callable[[int], str]) -> None:
    if not capacity.min(initial=0) >= 0:
        arc = int(np.argmin(capacity >= 0))
        fault = "is negative" if capacity[arc] < 0 else "is not a number (NaN)"
        raise InputError(f"{place(arc)}: capacity {capacity[arc]} {fault}")


def check_arcs(tail: Array, head: Array, capacity: Array, num_vertices: int, first_arc: int) -> None:
    for name, ends in (("tail", tail), ("head", head)):
        # Read as unsigned, negative ids are huge.
        limit = min(num_vertices, np.iinfo(ends.dtype).max + 1)
        if len(ends) and int(ends.view(f"u{ends.itemsize}").max()) >= limit:
            arc = int(np.argmax((ends < 0) | (ends >= num_vertices)))
            raise InputError(
                f"arc {first_arc + arc}: {name} {ends[arc]} is out of range: "
                f"vertices run from 0 to {num_vertices - 1}"
            )
    check_capacities(capacity, lambda arc: f"arc {first_arc + arc}")


def most_bytes() -> int:
    """That this node has, and that this process may map."""
    installed, limit = (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        resource.getrlimit(resource.RLIMIT_AS)[0],
    )
    return min(installed, limit) if limit > 0 else installed


def check_size(
    team: Team, num_vertices: int, num_arcs: int, place: str = "the graph", is_lattice: bool = False
) -> None:
    """Refuse counts that cannot be held, before anything is allocated for them."""
    if num_vertices < 0 or num_arcs < 0:
        raise InputError(f"{place}: the numbers of vertices and arcs cannot be negative")
    if (
        num_vertices > MAX_VERTICES_A_RANK * team.size
        or num_arcs > MAX_ARCS_A_RANK * team.size
        and not is_lattice
    ):
        raise InputError(
            f"{place}: {num_vertices} vertices and {num_arcs} arcs are past the limit of 2^30 of each "
            f"for a rank, on {team.size} rank(s)"
        )
    if num_vertices + num_arcs < 2**16:
        return
    # The least that will do: a lattice's narrow arrays, or the arcs as they are read.
    needed = (
        32 * num_vertices + num_arcs if is_lattice else BYTES_A_VERTEX * num_vertices + 12 * num_arcs
    ) // team.size
    if team.any(needed > most_bytes()):
        raise InputError(
            f"{place}: {num_vertices} vertices and {num_arcs} arcs need over {needed / 2**30:.0f} GiB "
            f"on each of {team.size} rank(s), which is more than a node has or allows"
        )
