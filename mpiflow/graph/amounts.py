"""Limits on what a source supplies or a sink takes, which are called the terminal's amount.

A terminal with an amount acts as an ordinary vertex with one extra arc, whose capacity is the amount. That
arc comes from the merged source or leads to the merged sink, and is not listed among the graph's arcs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.checks import capacity_array, check_capacities, float_if_fractional, has_long_integers
from mpiflow.graph.ids import id_text


class Amounts(NamedTuple):
    """The sources, or the sinks, that have a limit, sorted by vertex. All ranks hold the same copy."""

    vertex: Array = np.empty(0, np.int64)
    amount: Array = np.empty(0, np.int64)
    is_rounded: bool = False  # whether an integer among the amounts lost digits as a float


def amounts_at(vertices: Array, ids: Sequence[Any], given: Sequence[Any], role: str) -> Amounts:
    """Check the amount that is `given` for each of the `vertices`, and return the finite ones.

    `ids` and the `role`, which is "source" or "sink", name the vertices in errors.
    """
    name = f"the amounts of the {role}s"
    values = np.fromiter(map(float_if_fractional, given), object, len(given))
    if any(isinstance(value, str | bytes) for value in given):
        raise InputError(f"{name} must be numbers, not text")
    is_limited = np.array([not (np.ndim(value) == 0 and value == np.inf) for value in given], np.bool_)
    limited = np.flatnonzero(is_limited)
    amount = capacity_array(values[limited], name)
    check_capacities(amount, lambda k: f"{role} {id_text(ids[limited[k]])!r}")
    distinct, first, counts = np.unique(vertices, return_index=True, return_counts=True)
    repeated = first[(counts > 1) & np.isin(distinct, vertices[limited])]
    if len(repeated):
        raise InputError(f"{role} {id_text(ids[repeated[0]])!r} is listed twice: give it one amount")
    order = np.argsort(vertices[limited])
    is_rounded = amount.dtype.kind == "f" and has_long_integers(values)
    return Amounts(vertices[limited][order], amount[order], is_rounded)
