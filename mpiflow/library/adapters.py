"""SciPy's and NetworkX's calls. Each solves in the calling process alone, as theirs do."""

import math
import numbers
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiflow.errors import UnboundedFlowError
from mpiflow.graph.arcs import Graph
from mpiflow.library.api import solve
from mpiflow.parallel.team import Team


@dataclass(repr=False, eq=False)
class MaximumFlowResult:
    flow_value: int | float
    flow: Any

    def __repr__(self) -> str:
        return f"MaximumFlowResult with value of {self.flow_value}"


def maximum_flow(csgraph: Any, source: int, sink: int, *, method: str = "dinic") -> MaximumFlowResult:
    """As `scipy.sparse.csgraph.maximum_flow`, also for 64-bit and real capacities.

    `flow` is a CSR array with flow[j, i] = -flow[i, j]. SciPy's names for `method` are accepted and
    make no difference.
    """
    from scipy import sparse

    if not sparse.issparse(csgraph) or csgraph.format != "csr":
        raise TypeError("graph must be in CSR format")
    if csgraph.shape != csgraph.shape[:1] * 2:
        raise ValueError("graph must be specified as a square matrix.")
    if method not in ("dinic", "edmonds_karp"):
        raise ValueError(f"{method} method is not supported.")
    size = csgraph.shape[0]
    tail, head = np.arange(size, dtype=csgraph.indices.dtype).repeat(np.diff(csgraph.indptr)), csgraph.indices
    terminals = {"source": operator.index(source), "sink": operator.index(sink)}
    result = solve(Graph.from_arcs(tail, head, csgraph.data, **terminals, num_vertices=size, comm=Team()))
    assert result.flow is not None
    real = csgraph.dtype.kind == "f"
    narrow = csgraph.dtype.itemsize <= 4 and max(result.value, result.flow.max(initial=0)) < 2**31
    flow: Any = result.flow.astype(np.float64 if real else np.int32 if narrow else np.int64)
    matrix = sparse.csr_array((np.r_[flow, -flow], (np.r_[tail, head], np.r_[head, tail])), csgraph.shape)
    kind = sparse.csr_matrix if isinstance(csgraph, sparse.spmatrix) else sparse.csr_array
    return MaximumFlowResult(float(result.value) if real else result.value, kind(matrix))


def networkx_flow(
    G: Any,
    s: Any,
    t: Any,
    capacity: str = "capacity",
    residual: Any = None,
    value_only: bool = False,
    cutoff: float | None = None,
) -> Any:
    """A `flow_func` for NetworkX: returns the residual network with a maximum flow on it.

    The flow is always complete, which `value_only` and `cutoff` allow.
    """
    import networkx as nx
    from networkx.algorithms.flow import build_residual_network

    for node in (s, t):
        if node not in G:
            raise nx.NetworkXError(f"node {node} not in graph")
    if s == t:
        raise nx.NetworkXError("source and sink are the same node")
    network = build_residual_network(G, capacity) if residual is None else residual
    number = {node: k for k, node in enumerate(network)}
    edges = list(network.edges(data=True))
    tail, head = ([number[edge[end]] for edge in edges] for end in (0, 1))
    # NetworkX writes an infinite capacity as a finite one that no bounded flow can fill.
    widths = [attributes["capacity"] for _, _, attributes in edges]
    infinite = [width == network.graph["inf"] for width in widths]
    whole = all(isinstance(width, numbers.Integral) for width in widths)

    def graph_of(capacities: Any) -> Graph:
        return Graph.from_arcs(
            tail, head, capacities, source=number[s], sink=number[t], num_vertices=len(number), comm=Team()
        )

    try:
        if any(infinite):
            solve(graph_of(np.where(infinite, math.inf, 0)), cut_only=True)
    except UnboundedFlowError:
        raise nx.NetworkXUnbounded("Infinite capacity path, flow unbounded above.") from None
    result = solve(graph_of(widths if whole else np.where(infinite, math.inf, np.array(widths, float))))
    assert result.flow is not None
    flows = dict(
        zip(
            ((u, v) for u, v, _ in edges), (result.flow if whole else result.flow + 0.0).tolist(), strict=True
        )
    )
    for u, v, attributes in edges:
        attributes["flow"] = flows[u, v] - flows[v, u]
    # `minimum_cut` finds the cut by testing flow == capacity, which rounding must not spoil.
    for u, v, attributes in edges:
        if not whole and result.source_side[number[u]] and not result.source_side[number[v]]:
            attributes["flow"], network[v][u]["flow"] = attributes["capacity"], -attributes["capacity"]
    network.graph.update(flow_value=result.value if whole else float(result.value), algorithm="mpiflow")
    return network
