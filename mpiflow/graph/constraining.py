"""Giving a graph the lower bounds and the vertex capacities that a user has stated. All is collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph import constraints
from mpiflow.graph.checks import capacity_array, check_capacities, common_capacities, float_if_fractional
from mpiflow.graph.ids import id_text, look_up_given_ids
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.rows import NO_ARC

UNDIRECTED_MESSAGE = "a lower bound needs a direction, so --lower does not go with --undirected"


def set_lower_bounds(graph: GraphRecord, lower: Any) -> None:
    """Check the lower bound of each of this rank's arcs, and keep them unless all ranks' are 0."""
    team = graph.team
    with team.agreement():
        values = constraints.checked_lower_bounds(
            lower, graph.capacity, lambda k: f"arc {graph.first_arc + k}"
        )
    if not team.any(values.any()):
        return
    values = common_capacities(team, values)
    if values.dtype.kind == "f":
        graph.make_capacities_real()
    graph.note_rounding(values)
    graph.constraints = graph.constraints._replace(lower=values)


def set_lower_bounds_of_rows(graph: GraphRecord, lower: Array) -> None:
    """Give the graph a lower bound for each of this rank's rows, on the arc from its tail to its head."""
    forward = graph.row_index().forward if graph.team.any(graph.table.directions is not None) else None
    if forward is not None:
        by_row, lower = lower, np.zeros(graph.num_own_arcs, lower.dtype)
        lower[forward[forward != NO_ARC]] = by_row[forward != NO_ARC]
    set_lower_bounds(graph, lower)


def set_vertex_capacities(graph: GraphRecord, share: Array) -> None:
    """Check the capacity of each vertex in this rank's share, and keep them unless none is finite."""
    team = graph.team
    if graph.grid_shape:
        raise InputError("a grid takes no vertex capacities: convert it to a list of arcs, such as .max")
    with team.agreement():
        check_capacities(share, lambda k: f"vertex {id_text(graph.vertex_id[k])!r}")
    share = constraints.as_integers_if_whole(share)
    if team.any(share.dtype.kind == "f"):
        graph.make_capacities_real()
        share = constraints.as_floats(share)
    is_limited = constraints.is_finite(share)
    graph.note_rounding(share[is_limited])
    graph.constraints = graph.constraints._replace(
        vertex_capacities=share if team.any(is_limited.any()) else None
    )


def given_vertex_capacities(graph: GraphRecord, given: Any) -> Array:
    """Return the capacities of this rank's share of the vertices, from what a program passes on all ranks.

    That is a mapping from the ids of some vertices to their capacities, or a pandas Series, which is taken as
    such a mapping.
    """
    team = graph.team
    if not hasattr(given, "items"):
        raise InputError(f"vertex_capacities must map vertices to numbers, and is a {type(given).__name__}")
    by_id: Mapping[Any, Any] = dict(given.items())
    if len(by_id) < len(given):
        raise InputError("vertex_capacities lists a vertex twice")
    ids, vertices = look_up_given_ids(graph, by_id, "the vertex with a capacity", graph.node_numbers)
    with team.agreement():
        values = [float_if_fractional(by_id[one]) for one in ids]
        if any(isinstance(value, str | bytes) for value in values):
            raise InputError("vertex_capacities must be numbers, not text")
        if any(value is None for value in values):
            raise InputError(
                "vertex_capacities must be numbers: for no limit, leave the vertex out or give inf"
            )
        if len(np.unique(vertices)) < len(vertices):
            raise InputError("vertex_capacities lists a vertex twice")
        capacity = capacity_array(values, "vertex_capacities")
        check_capacities(capacity, lambda k: f"vertex {id_text(ids[k])!r}")
    if not team.agree(capacity.tobytes()):
        raise InputError("vertex_capacities must be the same on all ranks")
    own = team.share(graph.num_vertices)
    is_own = (own.start <= vertices) & (vertices < own.stop)
    share = np.full(own.stop - own.start, np.inf if capacity.dtype.kind == "f" else constraints.UNLIMITED)
    share[vertices[is_own] - own.start] = capacity[is_own]
    return share


def share_of_vertex_array(graph: GraphRecord, given: Any) -> Array:
    """Return this rank's share of an array with a capacity for every vertex, which all ranks pass."""
    with graph.team.agreement():
        whole = capacity_array(given, "vertex_capacities")
        if len(whole) != graph.num_vertices:
            raise InputError(
                f"vertex_capacities has {len(whole)} entries, but there are {graph.num_vertices} vertices"
            )
    return whole[graph.team.share(graph.num_vertices)]
