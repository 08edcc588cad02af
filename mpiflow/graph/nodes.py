"""Taking the arcs and the vertex ids from a NetworkX graph, whose nodes can be any hashable objects.

Only the graph's own methods are called, so NetworkX itself is not imported.
"""

import itertools
import math
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, warn
from mpiflow.graph.checks import capacity_array, check_capacities, number_in
from mpiflow.graph.constraints import doubts_about_attributes
from mpiflow.parallel.team import Team


def _warn_of_constraints(team: Team, graph: Any, attribute: str) -> None:
    """Warn of attributes that look like lower bounds or vertex capacities. `attribute` is the capacity."""
    other_attributes = (
        {name: value for name, value in data.items() if name != attribute}
        for *_, data in graph.edges(data=True)
    )
    doubts = doubts_about_attributes(other_attributes, of_edges=True)
    doubts += doubts_about_attributes(graph.nodes.values(), of_edges=False)
    for doubt in doubts:
        warn(team, doubt)


def _as_number(value: Any, attribute: str) -> Any:
    """Return the value of an edge's `attribute`, with text replaced by the number that it spells."""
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
    if team.rank == 0:
        _warn_of_constraints(team, graph, attribute)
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


def ids_of_nodes(nodes: list[Any], share: slice) -> tuple[Array, Array | None]:
    """Return the ids of a share of the nodes in a form that files can hold, and the nodes themselves.

    If all nodes are integers that fit int64, they are their own ids, and the second array is None. Otherwise
    the ids are the nodes' texts, as bytes.
    """
    if all(isinstance(node, int | np.integer) and abs(int(node)) < 2**63 for node in nodes):
        return np.array(nodes[share], np.int64), None
    return np.array([str(node).encode() for node in nodes[share]], "S"), np.fromiter(nodes[share], object)
