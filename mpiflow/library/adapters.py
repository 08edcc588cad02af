"""Replacements for the solvers of SciPy and NetworkX. Each solves in the calling process alone."""

import math
import numbers
import operator
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import UnboundedFlowError
from mpiflow.graph.checks import capacity_array
from mpiflow.library.api import solve
from mpiflow.library.graph import Graph, record_of
from mpiflow.parallel.team import Team
from mpiflow.run.small_graphs import solve_small_graph

# Smaller graphs skip the balancing and the bookkeeping of a full run, which cost more than solving them.
# Larger ones gain more from the balancing than it costs.
_FEWEST_ARCS_FOR_A_FULL_RUN = 1 << 13


def _solved(graph: Graph) -> tuple[Any, Array, Array]:
    """Solve a graph, and return the value, an acyclic flow on the arcs and the source side."""
    if graph.num_arcs < _FEWEST_ARCS_FOR_A_FULL_RUN and (answer := solve_small_graph(record_of(graph))):
        return answer
    result = solve(graph, acyclic=True)
    assert result.flow is not None
    return result.value, result.flow, result.source_side


@dataclass(repr=False, eq=False)
class MaximumFlowResult:
    """What `maximum_flow` returns. It has the same attributes as SciPy's class of this name."""

    flow_value: int | float
    flow: Any

    def __repr__(self) -> str:
        return f"MaximumFlowResult with value of {self.flow_value}"


def maximum_flow(csgraph: Any, source: int, sink: int, *, method: str = "dinic") -> MaximumFlowResult:
    """Find a maximum flow in a sparse matrix, as `scipy.sparse.csgraph.maximum_flow` does.

    Unlike SciPy's function, it also takes 64-bit and real capacities. It solves in the calling process alone.

    Parameters
    ----------
    csgraph : CSR array or matrix
        A square matrix whose entry (i, j) is the capacity of the arc from i to j.
    source, sink : int
        The terminals.
    method : str
        SciPy's names "dinic" and "edmonds_karp" are accepted, and make no difference.

    Returns
    -------
    MaximumFlowResult
        It has `flow_value`, and `flow` as a CSR matrix with `flow[j, i] == -flow[i, j]`. The flow has no
        cycles.

    Examples
    --------
    >>> import mpiflow
    >>> from scipy import sparse
    >>> matrix = sparse.csr_array([[0, 5, 2.5], [0, 0, 3], [0, 0, 0]])
    >>> mpiflow.maximum_flow(matrix, 0, 2).flow_value
    5.5
    """
    from scipy import sparse

    if not sparse.issparse(csgraph) or csgraph.format != "csr":
        raise TypeError("graph must be in CSR format")
    if len(csgraph.shape) != 2 or csgraph.shape[0] != csgraph.shape[1]:
        raise ValueError("graph must be specified as a square matrix.")
    if method not in ("dinic", "edmonds_karp"):
        raise ValueError(f"{method} method is not supported.")
    size = csgraph.shape[0]
    tail, head = np.arange(size, dtype=csgraph.indices.dtype).repeat(np.diff(csgraph.indptr)), csgraph.indices
    terminals = {"source": operator.index(source), "sink": operator.index(sink)}
    value, flow, _ = _solved(
        Graph.from_arcs(tail, head, csgraph.data, **terminals, num_vertices=size, comm=Team())
    )
    real = csgraph.dtype.kind == "f"
    if real:
        flow = flow.astype(np.float64)
    else:
        fits_32_bits = csgraph.dtype.itemsize <= 4 and max(value, flow.max(initial=0)) < 2**31
        flow = flow.astype(np.int32 if fits_32_bits else np.int64)
    kind: Any = sparse.csr_matrix if isinstance(csgraph, sparse.spmatrix) else sparse.csr_array
    ends = np.concatenate([tail, head]), np.concatenate([head, tail])
    matrix = kind((np.concatenate([flow, -flow]), ends), csgraph.shape)
    return MaximumFlowResult(float(value) if real else value, matrix)


def networkx_flow(
    G: Any,
    s: Any,
    t: Any,
    capacity: str = "capacity",
    residual: Any = None,
    value_only: bool = False,
    cutoff: float | None = None,
) -> Any:
    """Return NetworkX's residual network with a maximum flow on it. Pass this as NetworkX's `flow_func`.

    It solves in the calling process alone, and the flow has no cycles. Fractions and decimals stay exact as
    long as their total, over their common denominator, fits in 62 bits.

    Parameters
    ----------
    G : NetworkX graph
        A graph or a directed graph, without parallel edges.
    s, t : node
        The source and the sink.
    capacity : str
        The attribute that holds an edge's capacity. An edge without it is unlimited.
    residual : NetworkX graph, optional
        A residual network of `G` to use again, instead of building a new one.
    value_only : bool
        Accepted as by NetworkX's own functions, and makes no difference.
    cutoff : number, optional
        Stop when the flow reaches this value.

    Returns
    -------
    NetworkX graph
        The residual network. Each edge has a `flow`, and `graph["flow_value"]` is the value.

    Examples
    --------
    >>> import mpiflow, networkx
    >>> roads = networkx.Graph([("a", "b", {"capacity": 2.5}), ("b", "c")])
    >>> networkx.maximum_flow_value(roads, "a", "c", flow_func=mpiflow.networkx_flow)
    2.5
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
    rows = network._succ.values()
    edges = [attributes for row in rows for attributes in row.values()]
    tail = np.arange(len(number)).repeat(list(map(len, rows)))
    head = np.array([number[node] for row in rows for node in row], np.int64)
    capacities = [attributes["capacity"] for attributes in edges]
    source, sink = number[s], number[t]

    def graph_of(capacity: Array, limit: Any = None) -> Graph:
        """Return the residual network as a Graph with these capacities, and at most `limit` flow."""
        if limit is None:
            return Graph.from_arcs(
                tail, head, capacity, source=source, sink=sink, num_vertices=len(number), comm=Team()
            )
        # A new source, with one arc to the old one.
        arcs = np.append(tail, len(number)), np.append(head, source), np.append(capacity, limit)
        return Graph.from_arcs(
            *arcs, source=len(number), sink=sink, num_vertices=len(number) + 1, comm=Team()
        )

    units = _Units(capacities, network.graph["inf"])
    try:
        if units.infinite.any():
            solve(graph_of(np.where(units.infinite, math.inf, 0)), cut_only=True)
    except UnboundedFlowError:
        raise nx.NetworkXUnbounded("Infinite capacity path, flow unbounded above.") from None
    value, flow, side = _solved(graph_of(units.capacity, units.limit(cutoff)))
    zero = units.amount(0)
    for attributes in edges:
        attributes["flow"] = zero
    nodes, used = list(number), np.flatnonzero(flow[: len(edges)])
    amounts = list(map(units.amount, flow[used].tolist()))
    if not units.are_exact:
        # `minimum_cut` finds the cut by testing flow == capacity, which rounding must not spoil.
        crossing = [arc for arc in np.flatnonzero(side[tail] & ~side[head]) if capacities[arc]]
        used, amounts = np.append(used, crossing).astype(int), amounts + [capacities[arc] for arc in crossing]
    for arc, amount in zip(used.tolist(), amounts, strict=True):
        edges[arc]["flow"], network._succ[nodes[head[arc]]][nodes[tail[arc]]]["flow"] = amount, -amount
    network.graph.update(flow_value=units.amount(value), algorithm="mpiflow")
    return network


class _Units:
    """The capacities of a NetworkX graph as an array for the solver, with the conversion of flows back.

    Integers and floats stay as they are. Fractions and decimals are multiplied by their common denominator.
    If that overflows 62 bits, they are multiplied by a power of ten and rounded down, and `are_exact` is
    False. `infinite` marks the capacities that equal NetworkX's `stand_in` for infinity.
    """

    def __init__(self, capacities: list[Any], stand_in: Any) -> None:
        # NetworkX writes an infinite capacity as a finite one that no bounded flow can fill.
        self.infinite = np.array(
            [given == stand_in for given in capacities] if stand_in in capacities else False
        )
        kinds = set(map(type, capacities))
        self._is_decimal = Decimal in kinds
        self._denominator: int | Fraction = 1
        self._is_whole = all(issubclass(kind, numbers.Integral) for kind in kinds)
        self._is_real = not all(issubclass(kind, numbers.Rational | Decimal) for kind in kinds)
        self.are_exact = not self._is_real
        if self._is_real:
            self.capacity = np.where(self.infinite, math.inf, capacity_array(capacities))
        elif self._is_whole:
            self.capacity = capacity_array(capacities)
        else:
            fractions = list(map(Fraction, capacities))
            self._denominator = math.lcm(*(one.denominator for one in fractions))
            if (total := sum(fractions)) * self._denominator >= 2**62:
                digits_before_the_point = len(str(total.numerator)) - len(str(total.denominator))
                self._denominator = Fraction(10) ** (16 - digits_before_the_point)
                self.are_exact = False
            self.capacity = np.array([math.floor(one * self._denominator) for one in fractions], np.int64)

    def limit(self, cutoff: Any) -> int | float | None:
        """Return a `cutoff` in the solver's units, or None if it sets no limit."""
        if cutoff is None or cutoff == math.inf:
            return None
        if self._is_real:
            return max(float(cutoff), 0.0)
        units = math.ceil(cutoff if self._is_whole else Fraction(cutoff) * self._denominator)
        return min(max(units, 0), 2**63 - 1)

    def amount(self, units: Any) -> Any:
        """Return a flow in the solver's units as the kind of number that the capacities were."""
        if self._is_real or self._is_whole:
            return float(units) if self._is_real else units
        amount = Fraction(units) / self._denominator
        return Decimal(amount.numerator) / amount.denominator if self._is_decimal else amount
