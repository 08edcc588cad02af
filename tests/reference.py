"""Graphs and data for the tests, and reference answers for them.

The answers come from SciPy and NetworkX. Nothing here imports mpiflow, so they cannot share its mistakes.
"""

import csv
import importlib.util
import os
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse import csgraph


class Case(NamedTuple):
    """A whole maximum-flow problem, as plain arrays with an entry for each arc."""

    size: int  # the number of vertices
    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    source: int
    sink: int


def case_of(size, arcs, source, sink):
    """Return the case with `size` vertices and a list of `arcs`, each a tail, a head and a capacity."""
    if not arcs:
        return Case(size, np.array([], int), np.array([], int), np.array([], int), source, sink)
    tail, head, capacity = zip(*arcs, strict=True)
    return Case(size, np.array(tail, int), np.array(head, int), np.array(capacity), source, sink)


def random_case(seed, largest=None):
    """Return a small random case with integer capacities up to `largest`, which by default is random too.

    The cases are dense enough to have parallel and opposite arcs, loops, zero capacities, and arcs into and
    out of both terminals.
    """
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, rng.choice([4, 12, 60])))
    num_arcs = int(rng.integers(0, 6 * size))
    largest = largest or rng.choice([1, 5, 1000, 2**40])
    source, sink = rng.choice(size, 2, replace=False).tolist()
    tail, head = rng.integers(0, size, (2, num_arcs))
    tail[rng.random(num_arcs) < 0.1] = source
    head[rng.random(num_arcs) < 0.1] = sink
    return Case(size, tail, head, rng.integers(0, largest, num_arcs, endpoint=True), source, sink)


def grid_case(seed, rows=12, columns=9, everywhere=False):
    """Return a 2D grid with random capacities in both directions between neighbours.

    The source feeds the first row and the last row feeds the sink, so that flow crosses the grid. With
    `everywhere`, a random half of the cells have an arc from the source instead, and the others one to the
    sink. The source and the sink are the last two vertices.
    """
    rng = np.random.default_rng(seed)
    num_cells = rows * columns
    source, sink = num_cells, num_cells + 1
    cell = np.arange(num_cells).reshape(rows, columns)
    lower = np.r_[cell[:-1].ravel(), cell[:, :-1].ravel()]
    upper = np.r_[cell[1:].ravel(), cell[:, 1:].ravel()]
    if everywhere:
        from_source, to_sink = np.array_split(rng.permutation(num_cells), 2)
    else:
        from_source, to_sink = cell[0], cell[-1]
    tail = np.r_[lower, upper, np.full_like(from_source, source), to_sink]
    head = np.r_[upper, lower, from_source, np.full_like(to_sink, sink)]
    capacity = rng.integers(1, 30, len(tail))
    capacity[2 * len(lower) :] *= 2 if everywhere else 10  # the terminal arcs
    return Case(num_cells + 2, tail, head, capacity, source, sink)


def exact(number):
    """Return a float as the fraction that it equals, and any other number unchanged."""
    return Fraction(number) if isinstance(number, float) else number


def maximum_flow(case):
    """Return the maximum flow's exact value, and a mask of the smallest source side of a minimum cut."""
    fits_32_bits = case.capacity.dtype.kind == "i" and case.capacity.sum(dtype=float) < 2**31
    value, reached = _by_scipy(case) if fits_32_bits else _by_networkx(case)
    side = np.zeros(case.size, bool)
    side[reached] = True
    return value, side


def _by_scipy(case):
    """Return the maximum flow's value, and the vertices that the source reaches in the residual graph.

    This uses SciPy, so the capacities must be integers whose sum fits in 32 bits.
    """
    no_loop = case.tail != case.head
    ends = case.tail[no_loop].astype(np.int32), case.head[no_loop].astype(np.int32)
    capacity = sparse.csr_array((case.capacity[no_loop].astype(np.int32), ends), (case.size, case.size))
    found = csgraph.maximum_flow(capacity, case.source, case.sink)
    reached = csgraph.breadth_first_order(capacity - found.flow > 0, case.source, return_predecessors=False)
    return int(found.flow_value), reached


def _by_networkx(case):
    """Return the maximum flow's value, and the vertices that the source reaches in the residual graph.

    This uses NetworkX on Python's integers and fractions, so it is exact for any capacities.
    """
    graph = nx.DiGraph()
    graph.add_nodes_from(range(case.size))
    for tail, head, capacity in zip(
        case.tail.tolist(), case.head.tolist(), case.capacity.tolist(), strict=True
    ):
        if tail != head:
            earlier = graph.edges[tail, head]["capacity"] if graph.has_edge(tail, head) else 0
            finite = min(capacity, 10**400)  # no fraction is infinite, but this exceeds every finite float
            graph.add_edge(tail, head, capacity=earlier + exact(finite))
    residual = nx.flow.preflow_push(graph, case.source, case.sink)
    open_arcs = nx.subgraph_view(
        residual, filter_edge=lambda u, v: residual[u][v]["flow"] < residual[u][v]["capacity"]
    )
    return residual.graph["flow_value"], [case.source, *nx.descendants(open_arcs, case.source)]


def net_inflow(case, flow):
    """Return each vertex's inflow less its outflow. Integers are summed as Python's, which never overflow."""
    net = np.zeros(case.size, object if flow.dtype.kind == "i" else float)
    np.add.at(net, case.head, flow.astype(net.dtype))
    np.subtract.at(net, case.tail, flow.astype(net.dtype))
    return net


def assert_feasible(case, flow, value):
    """Assert that `flow` keeps within the capacities, is conserved, and carries `value` to the sink.

    An integer flow must do so exactly. A float flow may be off by rounding errors at each vertex.
    """
    assert np.all((flow >= 0) & (flow <= case.capacity))
    expected = np.zeros(case.size, object)
    expected[[case.source, case.sink]] = -value, value
    tolerance = 0 if flow.dtype.kind == "i" else 1e-12 * flow.sum()
    assert np.abs(net_inflow(case, flow) - expected).max() <= tolerance


def balanced_excess(case):
    """Return the excesses with the least norm that any pseudoflow with full terminal arcs leaves.

    The paper's methods converge to these, which the paper calls y. Here they come from bounded least squares.
    The source and the sink get zero.
    """
    is_terminal = np.isin(np.arange(case.size), [case.source, case.sink])
    inner = ~is_terminal[case.tail] & ~is_terminal[case.head] & (case.capacity > 0) & (case.tail != case.head)
    saturated = (case.tail == case.source) | (case.head == case.sink)
    supply = net_inflow(case, np.where(saturated, case.capacity, 0).astype(float))
    supply[is_terminal] = 0
    # This matrix turns the flows on the inner arcs into the net inflow of each vertex.
    arcs = np.arange(inner.sum())
    incidence = np.zeros((case.size, len(arcs)))
    incidence[case.head[inner], arcs] = 1
    incidence[case.tail[inner], arcs] = -1
    fit = optimize.lsq_linear(incidence, -supply, (0, case.capacity[inner]), method="bvls", tol=1e-14)
    return supply + incidence @ fit.x


def dimacs_text(case):
    """Return the text of a DIMACS file with the case, in which the vertices are numbered from 1."""
    lines = [f"p max {case.size} {len(case.tail)}", f"n {case.source + 1} s", f"n {case.sink + 1} t"]
    lines += [
        f"a {u + 1} {v + 1} {c}" for u, v, c in zip(case.tail, case.head, case.capacity.tolist(), strict=True)
    ]
    return "\n".join(lines) + "\n"


def corpus():
    """Return a pytest parameter for each public graph file in the folder that MPIFLOW_CORPUS names.

    A parameter is the file's row of the manifest, with its "path" added. Without that folder there is one
    parameter, which skips the test.
    """
    folder = Path(os.environ.get("MPIFLOW_CORPUS", ""))
    if not (folder / "manifest.tsv").exists():
        return [pytest.param(None, marks=pytest.mark.skip(reason="MPIFLOW_CORPUS names no corpus"))]
    with open(folder / "manifest.tsv") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    return [pytest.param({**row, "path": folder / row["file"]}, id=row["file"]) for row in rows]


def mine(name):
    """Return the path of a public block model in MPIFLOW_MINES, or skip the test if it is missing."""
    path = Path(os.environ.get("MPIFLOW_MINES", ""), name)
    if not path.exists():
        pytest.skip("MPIFLOW_MINES names no folder of block models")
    return path


def t1_scan():
    """Return the path of nilearn's ICBM 152 brain template, or skip the test without that package."""
    package = importlib.util.find_spec("nilearn")  # finds the package without importing it
    if package is None:
        pytest.skip("nilearn is not installed")
    return Path(package.origin).parent / "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
