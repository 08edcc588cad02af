"""Random graphs, and answers that owe nothing to mpiflow."""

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
    size: int
    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    source: int
    sink: int


def case_of(size, arcs, source, sink):
    tail, head, capacity = zip(*arcs, strict=True) if arcs else ([], [], [])
    return Case(
        size,
        np.array(tail, int),
        np.array(head, int),
        np.array(capacity, None if arcs else int),
        source,
        sink,
    )


def random_case(seed, largest=None):
    """Small and dense enough for parallel and opposite arcs, loops, zeros and arcs at the terminals."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, rng.choice([4, 12, 60])))
    count = int(rng.integers(0, 6 * size))
    largest = largest or rng.choice([1, 5, 1000, 2**40])
    source, sink = rng.choice(size, 2, replace=False).tolist()
    tail, head = rng.integers(0, size, (2, count))
    tail[rng.random(count) < 0.1], head[rng.random(count) < 0.1] = source, sink
    return Case(size, tail, head, rng.integers(0, largest, count, endpoint=True), source, sink)


def grid_case(seed, rows=12, columns=9, everywhere=False):
    """Flow crosses the grid, or with `everywhere` each cell has a terminal arc."""
    rng = np.random.default_rng(seed)
    size = rows * columns
    cell = np.arange(size).reshape(rows, columns)
    one, other = np.r_[cell[:-1].ravel(), cell[:, :-1].ravel()], np.r_[cell[1:].ravel(), cell[:, 1:].ravel()]
    fed, drained = np.array_split(rng.permutation(size), 2) if everywhere else (cell[0], cell[-1])
    tail, head = np.r_[one, other, 0 * fed + size, drained], np.r_[other, one, fed, 0 * drained + size + 1]
    capacity = rng.integers(1, 30, len(tail))
    capacity[2 * len(one) :] *= 2 if everywhere else 10
    return Case(size + 2, tail, head, capacity, size, size + 1)


def exact(number):
    return Fraction(number) if isinstance(number, float) else number


def maximum_flow(case):
    """The value, in exact arithmetic, and the smallest source side."""
    fits_32_bits = case.capacity.dtype.kind == "i" and case.capacity.sum(dtype=float) < 2**31
    value, reached = _by_scipy(case) if fits_32_bits else _by_networkx(case)
    side = np.zeros(case.size, bool)
    side[reached] = True
    return value, side


def _by_scipy(case):
    arcs = case.tail != case.head
    ends = case.tail[arcs].astype(np.int32), case.head[arcs].astype(np.int32)
    capacity = sparse.csr_array((case.capacity[arcs].astype(np.int32), ends), (case.size, case.size))
    found = csgraph.maximum_flow(capacity, case.source, case.sink)
    reached = csgraph.breadth_first_order(capacity - found.flow > 0, case.source, return_predecessors=False)
    return int(found.flow_value), reached


def _by_networkx(case):
    graph = nx.DiGraph()
    graph.add_nodes_from(range(case.size))
    for tail, head, capacity in zip(
        case.tail.tolist(), case.head.tolist(), case.capacity.tolist(), strict=True
    ):
        if tail != head:
            earlier = graph.edges[tail, head]["capacity"] if graph.has_edge(tail, head) else 0
            graph.add_edge(tail, head, capacity=earlier + exact(min(capacity, 10**400)))
    residual = nx.flow.preflow_push(graph, case.source, case.sink)
    open_arcs = nx.subgraph_view(
        residual, filter_edge=lambda u, v: residual[u][v]["flow"] < residual[u][v]["capacity"]
    )
    return residual.graph["flow_value"], [case.source, *nx.descendants(open_arcs, case.source)]


def net_inflow(case, flow):
    net = np.zeros(case.size, object if flow.dtype.kind == "i" else float)
    np.add.at(net, case.head, flow.astype(net.dtype))
    np.subtract.at(net, case.tail, flow.astype(net.dtype))
    return net


def assert_feasible(case, flow, value):
    assert np.all((flow >= 0) & (flow <= case.capacity))
    expected = np.zeros(case.size, object)
    expected[[case.source, case.sink]] = -value, value
    assert np.abs(net_inflow(case, flow) - expected).max() <= (
        0 if flow.dtype.kind == "i" else 1e-12 * flow.sum()
    )


def balanced_excess(case):
    """The y that minimises its norm, by bounded least squares. Zero at the terminals."""
    terminal = np.isin(np.arange(case.size), [case.source, case.sink])
    inner = ~terminal[case.tail] & ~terminal[case.head] & (case.capacity > 0) & (case.tail != case.head)
    saturated = (case.tail == case.source) | (case.head == case.sink)
    supply = net_inflow(case, 1.0 * case.capacity * saturated) * ~terminal
    arcs = np.arange(inner.sum())
    ends = (np.r_[case.head[inner], case.tail[inner]], np.r_[arcs, arcs])
    incidence = sparse.coo_array(
        (np.r_[arcs * 0 + 1.0, arcs * 0 - 1.0], ends), (case.size, len(arcs))
    ).toarray()
    return (
        supply
        + incidence @ optimize.lsq_linear(incidence, -supply, (0, case.capacity[inner]), "bvls", 1e-14).x
    )


def dimacs_text(case):
    lines = [f"p max {case.size} {len(case.tail)}", f"n {case.source + 1} s", f"n {case.sink + 1} t"]
    lines += [
        f"a {u + 1} {v + 1} {c}" for u, v, c in zip(case.tail, case.head, case.capacity.tolist(), strict=True)
    ]
    return "\n".join(lines) + "\n"


def corpus():
    """The public files as pytest parameters; one skipped parameter without MPIFLOW_CORPUS."""
    folder = Path(os.environ.get("MPIFLOW_CORPUS", ""))
    if not (folder / "manifest.tsv").exists():
        return [pytest.param(None, marks=pytest.mark.skip(reason="MPIFLOW_CORPUS names no corpus"))]
    with open(folder / "manifest.tsv") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    return [pytest.param({**row, "path": folder / row["file"]}, id=row["file"]) for row in rows]


def mine(name):
    """A public block model; the test is skipped without MPIFLOW_MINES."""
    path = Path(os.environ.get("MPIFLOW_MINES", ""), name)
    return path if path.exists() else pytest.skip("MPIFLOW_MINES names no folder of block models")


def t1_scan():
    """The ICBM 152 brain template that nilearn ships, found without importing that."""
    package = importlib.util.find_spec("nilearn") or pytest.skip("nilearn is not installed")
    return Path(package.origin).parent / "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
