"""Checking the arrays and counts that make a graph, and estimating the memory that it needs.

Vertex numbers end up as int32 or int64, and capacities as int32, int64 or float64. The conversions here keep
integers exact where they can, and raise an InputError for anything that is no number.
"""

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

# A rank indexes its vertices and arcs with 32 bits.
MAX_VERTICES_PER_RANK = 2**30
MAX_ARCS_PER_RANK = 2**30

# The peak memory of a run on adjacency lists, for each vertex and for each arc.
BYTES_PER_VERTEX = 95
_BYTES_PER_ARC = 30
# The peak memory of a run on a lattice, for each cell and for each link.
_BYTES_PER_CELL = 90
_BYTES_PER_LATTICE_LINK = 7
# On several ranks, the ghost cells around the boxes add a fifth to a lattice's memory.
_GHOST_LAYER_FACTOR = 1.2
# The memory that a rank takes before it holds any part of a graph.
IDLE_RANK_BYTES = 175 * 2**20
# Computing all parametric levels takes at most this many times the memory of computing one cut.
LEVELS_MEMORY_FACTOR = 3

# The least memory that could possibly do: the narrow arrays of a lattice, or listed arcs as they are read.
_MIN_BYTES_PER_CELL = 32
_MIN_BYTES_PER_LISTED_ARC = 12
# A graph with fewer vertices and arcs than this always fits, so its memory is not checked.
_MIN_SIZE_TO_CHECK = 2**16

_PLAIN_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?|inf|infinity)", re.I | re.ASCII)


def estimated_bytes(num_vertices: int, num_arcs: int, ranks: int) -> int:
    """Estimate the memory that all ranks together need, from the size of the graph alone.

    The estimate assumes the method `auto`, 32-bit capacities, and few links between the ranks.
    """
    return _BYTES_PER_ARC * num_arcs + BYTES_PER_VERTEX * num_vertices + ranks * IDLE_RANK_BYTES


def lattice_bytes(cells: int, offsets: int, ranks: int) -> int:
    """Estimate the memory that all ranks together need for a lattice, beyond their `IDLE_RANK_BYTES`.

    The constants are fitted to the peak memory of the generated families.
    """
    on_one_rank = (_BYTES_PER_CELL + _BYTES_PER_LATTICE_LINK * offsets) * cells
    return int(on_one_rank * (_GHOST_LAYER_FACTOR if ranks > 1 else 1.0))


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


def max_process_bytes() -> int:
    """Return the memory installed in this node, or this process's limit on address space if that is less."""
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return min(installed, soft_limit) if soft_limit > 0 else installed


def check_size(
    team: Team, num_vertices: int, num_arcs: int, place: str = "the graph", is_lattice: bool = False
) -> None:
    """Raise an InputError if the ranks cannot hold a graph of this size. Collective.

    Call this before anything is allocated for the graph. `place` names the graph in the message.
    """
    if num_vertices < 0 or num_arcs < 0:
        raise InputError(f"{place}: the numbers of vertices and arcs cannot be negative")
    has_too_many_vertices = num_vertices > MAX_VERTICES_PER_RANK * team.size
    has_too_many_arcs = num_arcs > MAX_ARCS_PER_RANK * team.size and not is_lattice
    if has_too_many_vertices or has_too_many_arcs:
        raise InputError(
            f"{place}: {num_vertices} vertices and {num_arcs} arcs are past the limit of 2^30 of each "
            f"for a rank, on {team.size} rank(s)"
        )
    if num_vertices + num_arcs < _MIN_SIZE_TO_CHECK:
        return
    if is_lattice:
        least_bytes = _MIN_BYTES_PER_CELL * num_vertices + num_arcs
    else:
        least_bytes = BYTES_PER_VERTEX * num_vertices + _MIN_BYTES_PER_LISTED_ARC * num_arcs
    per_rank = least_bytes // team.size
    if team.any(per_rank > max_process_bytes()):
        raise InputError(
            f"{place}: {num_vertices} vertices and {num_arcs} arcs need over {per_rank / 2**30:.0f} GiB "
            f"on each of {team.size} rank(s), which is more than a node has or allows"
        )
