"""SciPy's and NetworkX's calls. Each solves in the calling process alone, as theirs do."""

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
from mpiflow.run.brief import solve_briefly

_SMALL = 1 << 13  # arcs; below this, balancing and a run's records cost more than the rest


def _solved(graph: Graph) -> tuple[Any, Array, Array]:
    """The value, an acyclic flow and the source side."""
    if graph.num_arcs < _SMALL and (answer := solve_briefly(record_of(graph))):
        return answer
    result = solve(graph, acyclic=True)
    assert result.flow is not None
    return result.value, result.flow, result.source_side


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
    value, flow, _ = _solved(
        Graph.from_arcs(tail, head, csgraph.data, **terminals, num_vertices=size, comm=Team())
    )
    real = csgraph.dtype.kind == "f"
    narrow = csgraph.dtype.itemsize <= 4 and max(value, flow.max(initial=0)) < 2**31
    flow = flow.astype(np.float64 if real else np.int32 if narrow else np.int64)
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
    """A `flow_func` for NetworkX: returns the residual network with a maximum flow on it.

    The flow has no cycles, and stops at `cutoff`. Fractions and decimals stay exact where they fit 62 bits.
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
    widths = [attributes["capacity"] for attributes in edges]
    source, sink = number[s], number[t]

    def graph_of(capacity: Array, limit: Any = None) -> Graph:
        if limit is None:
            return Graph.from_arcs(
                tail, head, capacity, source=source, sink=sink, num_vertices=len(number), comm=Team()
            )
        # A new source, with one arc to the old one.
        arcs = np.append(tail, len(number)), np.append(head, source), np.append(capacity, limit)
        return Graph.from_arcs(
            *arcs, source=len(number), sink=sink, num_vertices=len(number) + 1, comm=Team()
        )

    units = _Units(widths, network.graph["inf"])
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
        crossing = [arc for arc in np.flatnonzero(side[tail] & ~side[head]) if widths[arc]]
        used, amounts = np.append(used, crossing).astype(int), amounts + [widths[arc] for arc in crossing]
    for arc, amount in zip(used.tolist(), amounts, strict=True):
        edges[arc]["flow"], network._succ[nodes[head[arc]]][nodes[tail[arc]]]["flow"] = amount, -amount
    network.graph.update(flow_value=units.amount(value), algorithm="mpiflow")
    return network


class _Units:
    """Capacities of any kind of number as an array, and the way back."""

    def __init__(self, widths: list[Any], stand_in: Any) -> None:
        # NetworkX writes an infinite capacity as a finite one that no bounded flow can fill.
        self.infinite = np.array([width == stand_in for width in widths] if stand_in in widths else False)
        kinds = set(map(type, widths))
        self._is_decimal = Decimal in kinds
        self._denominator: int | Fraction = 1
        self._is_whole = all(issubclass(kind, numbers.Integral) for kind in kinds)
        self._is_real = not all(issubclass(kind, numbers.Rational | Decimal) for kind in kinds)
        self.are_exact = not self._is_real
        if self._is_real:
            self.capacity = np.where(self.infinite, math.inf, capacity_array(widths))
        elif self._is_whole:
            self.capacity = capacity_array(widths)
        else:
            fractions = list(map(Fraction, widths))
            self._denominator = math.lcm(*(one.denominator for one in fractions))
            if (total := sum(fractions)) * self._denominator >= 2**62:
                self._denominator, self.are_exact = (
                    Fraction(10) ** (16 - len(str(total.numerator)) + len(str(total.denominator))),
                    False,
                )
            self.capacity = np.array([math.floor(one * self._denominator) for one in fractions], np.int64)

    def limit(self, cutoff: Any) -> int | float | None:
        if cutoff is None or cutoff == math.inf:
            return None
        if self._is_real:
            return max(float(cutoff), 0.0)
        return min(
            max(math.ceil(cutoff if self._is_whole else Fraction(cutoff) * self._denominator), 0), 2**63 - 1
        )

    def amount(self, units: Any) -> Any:
        if self._is_real or self._is_whole:
            return float(units) if self._is_real else units
        amount = Fraction(units) / self._denominator
        return Decimal(amount.numerator) / amount.denominator if self._is_decimal else amount
