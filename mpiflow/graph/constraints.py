"""Lower bounds on arcs and capacities of vertices, which together are called a graph's *constraints*.

A vertex's capacity limits all flow that passes through it, which includes what a source supplies and what a
sink takes. The solvers know neither constraint, so `mpiflow.reductions` turns both into plain graphs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.checks import capacity_array

UNLIMITED = 2**63 - 1  # Among integers, this stands for an infinite capacity.
# What messages call each kind of constraint, by the name of its field, its argument and its dataset.
NAMES = {"lower": "lower bounds", "vertex_capacities": "vertex capacities"}


class Constraints(NamedTuple):
    """This rank's part of a graph's constraints. If a graph lacks one kind, that is None on all ranks."""

    lower: Array | None = None  # the least flow on each arc of this rank's slice
    vertex_capacities: Array | None = None  # of each vertex in this rank's share; infinite if it has none

    @property
    def kinds(self) -> tuple[str, ...]:
        """The names of the fields that the graph has."""
        return tuple(kind for kind, values in self._asdict().items() if values is not None)

    @property
    def names(self) -> list[str]:
        """The kinds of constraint that the graph has, in the words of messages."""
        return [NAMES[kind] for kind in self.kinds]


def is_finite(capacity: Array) -> Array:
    """Return for each of some integer or real capacities whether it limits the flow."""
    return np.asarray(capacity < (np.inf if capacity.dtype.kind == "f" else UNLIMITED))


def as_integers_if_whole(capacity: Array) -> Array:
    """Return capacities as 64-bit integers if all finite ones are whole, and otherwise as floats."""
    if capacity.dtype.kind == "i":
        return capacity.astype(np.int64, copy=False)
    is_limited = is_finite(capacity)
    finite = capacity[is_limited]
    if np.any(finite % 1) or finite.max(initial=0) >= 2**53:
        return capacity
    integers = np.full(len(capacity), UNLIMITED)
    integers[is_limited] = finite
    return integers


def as_floats(capacity: Array) -> Array:
    """Return capacities as floats, with infinity in place of the integer that stands for it."""
    return capacity if capacity.dtype.kind == "f" else np.where(is_finite(capacity), capacity, np.inf)


def first_faulty_lower_bound(
    lower: Array, capacity: Array, reverse_capacity: Array | None = None
) -> tuple[int, str] | None:
    """Return the position of the first lower bound that cannot stand, and its fault, or None if all can.

    The arrays have an entry for each arc, or for each row of a table. A row's capacity is negative in a
    direction in which it has no arc.
    """
    is_valid = (lower == 0) | ((lower > 0) & (lower <= capacity) & (lower < np.inf))
    if reverse_capacity is not None:
        is_valid &= (lower == 0) | (reverse_capacity <= 0)
    if is_valid.all():
        return None
    k = int(np.argmin(is_valid))
    if not 0 <= lower[k] < np.inf:
        fault = "is not a finite number of 0 or more"
    elif lower[k] > capacity[k]:
        fault = f"is above the capacity, {max(capacity[k], 0)}"
    else:
        fault = "needs a direction, but flow may go both ways here"
    return k, f"the lower bound {lower[k]} {fault}"


def checked_lower_bounds(lower: Any, capacity: Array, place: Callable[[int], str]) -> Array:
    """Return the lower bounds of some arcs as an array, or raise an InputError. `place(k)` names arc k."""
    values = capacity_array(lower, "lower")
    if len(values) != len(capacity):
        raise InputError(f"lower and capacity differ in length: {len(values)} and {len(capacity)}")
    if faulty := first_faulty_lower_bound(values, capacity):
        raise InputError(f"{place(faulty[0])}: {faulty[1]}")
    return values
