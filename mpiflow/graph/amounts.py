"""The most that some sources supply and some sinks take.

Such a terminal is an ordinary vertex, with an unlisted arc of that capacity from all sources or to all sinks.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.checks import as_written, capacity_array, check_capacities, has_long_integers
from mpiflow.graph.ids import id_text


class Amounts(NamedTuple):
    """The same on all ranks, sorted by vertex. A terminal without a limit is not listed."""

    vertex: Array = np.empty(0, np.int64)
    amount: Array = np.empty(0, np.int64)
    is_rounded: bool = False  # an integer among them lost digits as a float


def amounts_at(vertices: Array, ids: Sequence[Any], given: Sequence[Any], role: str) -> Amounts:
    """From the amounts `given` for some `ids`, which stand for `vertices`."""
    name = f"the amounts of the {role}s"
    values = np.fromiter(map(as_written, given), object, len(given))
    if any(isinstance(one, str | bytes) for one in given):
        raise InputError(f"{name} must be numbers, not text")
    limited = np.array([not (np.ndim(one) == 0 and one == np.inf) for one in given], np.bool_)
    amount, kept = capacity_array(values[limited], name), np.flatnonzero(limited)
    check_capacities(amount, lambda k: f"{role} {id_text(ids[kept[k]])!r}")
    distinct, first, counts = np.unique(vertices, return_index=True, return_counts=True)
    if len(twice := first[(counts > 1) & np.isin(distinct, vertices[limited])]):
        raise InputError(f"{role} {id_text(ids[twice[0]])!r} is listed twice: give it one amount")
    order = np.argsort(vertices[limited])
    is_rounded = amount.dtype.kind == "f" and has_long_integers(values)
    return Amounts(vertices[limited][order], amount[order], is_rounded)
