"""Taking the arcs and the vertex ids from a NetworkX graph, whose nodes can be any hashable objects.

Only the graph's own methods are called, so NetworkX itself is not imported.
"""

import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, warn
from mpiflow.graph.checks import capacity_array, check_capacities, number_in
from mpiflow.graph.constraints import checked_lower_bounds
from mpiflow.graph.table import in_python_terms
from mpiflow.graph.unnamed_constraints import doubts_about_attributes
from mpiflow.parallel.team import Team


def warn_of_constraints(team: Team, graph: Any, of_edges: Collection[Any], of_nodes: Collection[Any]) -> None:
    """Warn of attributes that look like lower bounds or vertex capacities, other than those that are used."""
    if team.rank != 0:
        return

    def without(attributes: Mapping[Any, Any], used: Collection[Any]) -> dict[Any, Any]:
        return {name: value for name, value in attributes.items() if name not in used}

    doubts = doubts_about_attributes((without(data, of_edges) for *_, data in graph.edges(data=True)), True)
    doubts += doubts_about_attributes((without(data, of_nodes) for data in graph.nodes.values()), False)
    for doubt in doubts:
        warn(team, in_python_terms(doubt))


def _as_number(value: Any, attribute: str) -> Any:
    """Return the value of an `attribute`, with text replaced by the number that it spells."""
    if not isinstance(value, str | bytes):
        return value
    number = number_in(value)
    if number is None:
        raise InputError(f"the attribute {attribute!r} must hold numbers, not text such as {value!r}")
    return number


def networkx_arcs(
    team: Team, graph: Any, attribute: str
) -> tuple[Array, Array, Array, list[Any], dict[Any, int]]:
    """Return this rank's slice of the arcs of a NetworkX graph, which all ranks pass whole. Collective.

    The result has the tails, the heads, the capacities, the same edges' capacities before any rounding, and
    the vertex number of every node. An undirected edge gives two opposite arcs in a row. The edges'
    `attribute` is the capacity, and an edge without it is unlimited.
    """
    with team.agreement():
        if not hasattr(graph, "is_multigraph"):
            raise InputError(f"expected a NetworkX graph, not {type(graph).__name__}")
        number = {node: k for k, node in enumerate(graph)}
        edges = [
            (number[u], number[v], value) for u, v, value in graph.edges(data=attribute, default=math.inf)
        ]
    if not team.agree((len(number), edges)):
        raise InputError("all ranks must pass the same NetworkX graph, with its nodes in the same order")
    own_edges = edges[team.share(len(edges))]
    ends = np.array([edge[:2] for edge in own_edges], np.int64).reshape(-1, 2)

    def edge_name(k: int) -> str:
        """Name this rank's edge k by its two nodes, for an error."""
        nodes = tuple(next(itertools.islice(number, end, None)) for end in ends[k])
        return f"edge {nodes}"

    with team.agreement():
        given = [_as_number(value, attribute) for *_, value in own_edges]
        capacity = capacity_array(given, f"the attribute {attribute!r}")
        check_capacities(capacity, edge_name)
    if graph.is_directed():
        return ends[:, 0].copy(), ends[:, 1].copy(), capacity, given, number
    return ends.ravel(), ends[:, ::-1].ravel(), capacity.repeat(2), given, number


def networkx_lower_bounds(team: Team, graph: Any, attribute: str, capacity: Array) -> Array:
    """Return the lower bounds of this rank's edges, which have the given `capacity`. Collective.

    An edge that lacks the `attribute` has the lower bound 0, but some edge must have it.
    """
    with team.agreement():
        if not graph.is_directed():
            raise InputError("a lower bound needs a direction, but this NetworkX graph is undirected")
        edges = list(graph.edges(data=attribute)) if isinstance(attribute, str) else []
        if all(value is None for *_, value in edges):
            raise InputError(f"`lower` must name an attribute of the edges, and none has {attribute!r}")
        own = edges[team.share(len(edges))]
        given = [0 if value is None else _as_number(value, attribute) for *_, value in own]
        return checked_lower_bounds(given, capacity, lambda k: f"edge {own[k][:2]}")


def node_capacities(graph: Any, attribute: str) -> dict[Any, Any]:
    """Return the `attribute` of the nodes that have it, and raise an InputError if none has."""
    values = {node: value for node, value in graph.nodes(data=attribute) if value is not None}
    if not values:
        raise InputError(f"`vertex_capacities` names an attribute of the nodes, but none has {attribute!r}")
    return {node: _as_number(value, attribute) for node, value in values.items()}


def ids_of_nodes(nodes: list[Any], share: slice) -> tuple[Array, Array | None]:
    """Return the ids of a share of the nodes in a form that files can hold, and the nodes themselves.

    If all nodes are integers that fit int64, they are their own ids, and the second array is None. Otherwise
    the ids are the nodes' texts, as bytes.
    """
    if all(isinstance(node, int | np.integer) and abs(int(node)) < 2**63 for node in nodes):
        return np.array(nodes[share], np.int64), None
    return np.array([str(node).encode() for node in nodes[share]], "S"), np.fromiter(nodes[share], object)
