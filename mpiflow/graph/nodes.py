"""Arcs from a NetworkX graph, whose nodes can be anything. NetworkX itself is not needed."""

import itertools
import math
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, warn
from mpiflow.graph.checks import capacity_array, check_capacities, number_in
from mpiflow.graph.constraints import doubts_about_attributes
from mpiflow.parallel.team import Team


def networkx_arcs(
    team: Team, graph: Any, attribute: str
) -> tuple[Array, Array, Array, list[Any], dict[Any, int]]:
    """Collective. This rank's slice of the arcs, its edges' capacities before rounding, and the number of
    each node."""
    with team.agreement():
        if not hasattr(graph, "is_multigraph"):
            raise InputError(f"expected a NetworkX graph, not {type(graph).__name__}")
        number = {node: k for k, node in enumerate(graph)}
        edges = [
            (number[u], number[v], width) for u, v, width in graph.edges(data=attribute, default=math.inf)
        ]
    if not team.agree((len(number), edges)):
        raise InputError("all ranks must pass the same NetworkX graph, with its nodes in the same order")
    if team.rank == 0:
        others = (
            {key: one for key, one in data.items() if key != attribute} for *_, data in graph.edges(data=True)
        )
        doubts = doubts_about_attributes(others, of_edges=True)
        for doubt in doubts + doubts_about_attributes(graph.nodes.values(), of_edges=False):
            warn(team, doubt)
    own = edges[team.share(len(edges))]
    ends = np.array([edge[:2] for edge in own], np.int64).reshape(-1, 2)
    with team.agreement():
        widths = [number_in(one) if isinstance(one, str | bytes) else one for *_, one in own]
        for (*_, text), width in zip(own, widths, strict=True):
            if width is None and text is not None:
                raise InputError(f"the attribute {attribute!r} must hold numbers, not text such as {text!r}")
        capacity = capacity_array(widths, f"the attribute {attribute!r}")
        check_capacities(
            capacity, lambda k: f"edge {tuple(next(itertools.islice(number, end, None)) for end in ends[k])}"
        )
    if graph.is_directed():
        return ends[:, 0].copy(), ends[:, 1].copy(), capacity, widths, number
    return ends.ravel(), ends[:, ::-1].ravel(), capacity.repeat(2), widths, number


def ids_of_nodes(nodes: list[Any], share: slice) -> tuple[Array, Array | None]:
    """A share of the nodes as files hold them, and if that differs, as they are."""
    if all(isinstance(node, int | np.integer) and abs(int(node)) < 2**63 for node in nodes):
        return np.array(nodes[share], np.int64), None
    return np.array([str(node).encode() for node in nodes[share]], "S"), np.fromiter(nodes[share], object)
