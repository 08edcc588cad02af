from decimal import Decimal
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from reference import random_case
from scipy import sparse
from scipy.sparse import csgraph

import mpiflow


def matrix_of(case, kind=sparse.csr_array):
    return kind((case.capacity, (case.tail, case.head)), (case.size, case.size))


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csr_matrix])
def test_agrees_with_scipy(kind):
    for seed in range(60):
        case = random_case(seed, 1000)
        matrix = matrix_of(case, kind).astype(np.int32)
        ours, theirs = (
            solver(matrix, case.source, case.sink) for solver in (mpiflow.maximum_flow, csgraph.maximum_flow)
        )
        assert (ours.flow_value, repr(ours)) == (theirs.flow_value, repr(theirs))
        assert (type(ours.flow), ours.flow.dtype) == (type(theirs.flow), theirs.flow.dtype)
        flow = ours.flow.toarray()
        assert np.array_equal(flow, -flow.T)
        assert np.all(flow <= matrix.toarray())
        assert np.array_equal(flow.sum(axis=1), theirs.flow.toarray().sum(axis=1))


@pytest.mark.parametrize("factor", [2**40, 0.001])
def test_capacities_that_scipy_cannot_take(factor):
    case = random_case(5, 1000)
    value = csgraph.maximum_flow(matrix_of(case), case.source, case.sink).flow_value
    result = mpiflow.maximum_flow(matrix_of(case) * factor, case.source, case.sink)
    assert result.flow_value == pytest.approx(int(value) * factor) == result.flow.toarray()[case.source].sum()


@pytest.mark.parametrize(
    "arguments",
    [
        (np.ones((2, 2), int), 0, 1),
        (sparse.csr_array(np.ones((2, 3), int)), 0, 1),
        *((sparse.csr_array(np.ones((2, 2), int)), *ends) for ends in [(0, 0), (-1, 1), (0, 2)]),
        (sparse.coo_array(np.ones((2, 2), int)), 0, 1),
    ],
)
def test_scipys_errors(arguments):
    with pytest.raises((TypeError, ValueError)) as theirs:
        csgraph.maximum_flow(*arguments)
    with pytest.raises(theirs.type):
        mpiflow.maximum_flow(*arguments)


def networkx_graph(seed, real):
    case, rng = random_case(seed, 20), np.random.default_rng(seed)
    nodes = [(f"node {k}", k) if k % 2 else frozenset([k]) for k in range(case.size)]
    graph = nx.Graph() if seed % 3 == 0 else nx.DiGraph()
    graph.add_nodes_from(nodes)
    for tail, head, capacity in zip(case.tail, case.head, case.capacity.tolist(), strict=True):
        attributes = {} if rng.random() < 0.15 else {"width": capacity / 21 if real else capacity}
        graph.add_edge(nodes[tail], nodes[head], **attributes)
    return graph, nodes[case.source], nodes[case.sink]


@pytest.mark.parametrize("real", [False, True])
def test_agrees_with_networkx(real):
    unbounded = 0
    for seed in range(80):
        graph, source, sink = problem = networkx_graph(seed, real)
        ours = {"capacity": "width", "flow_func": mpiflow.networkx_flow}
        try:
            expected, expected_sides = nx.minimum_cut(*networkx_graph(seed, False), capacity="width")
        except nx.NetworkXUnbounded:
            unbounded += 1
            with pytest.raises(nx.NetworkXUnbounded):
                nx.maximum_flow(*problem, **ours)
            continue
        value, flows = nx.maximum_flow(*problem, **ours)
        assert value == pytest.approx(expected / 21 if real else expected)
        for node in graph:
            net = sum(flows[node].values()) - sum(flows[other].get(node, 0) for other in graph)
            assert net == pytest.approx({source: value, sink: -value}.get(node, 0), abs=1e-9)
            assert all(
                0 <= flow <= graph[node][other].get("width", np.inf) for other, flow in flows[node].items()
            )
        cut_value, sides = nx.minimum_cut(*problem, **ours)
        assert source in sides[0] and sink in sides[1]
        assert sum(
            graph[u][v]["width"] for u in sides[0] for v in graph[u] if v in sides[1]
        ) == pytest.approx(value)
        assert cut_value == value
        assert real or sides == expected_sides
    assert 0 < unbounded < 60


@pytest.mark.parametrize(
    "problem", [(nx.path_graph(3), 0, 0), (nx.path_graph(3), 0, 9), (nx.MultiDiGraph([(0, 1)]), 0, 1)]
)
def test_networkxs_errors(problem):
    for flow_func in (None, mpiflow.networkx_flow):
        with pytest.raises(nx.NetworkXError):
            nx.maximum_flow(*problem, flow_func=flow_func)


def test_a_residual_network_can_be_reused():
    graph = nx.grid_2d_graph(3, 3)
    nx.set_edge_attributes(graph, 2, "capacity")
    residual = mpiflow.networkx_flow(graph, (0, 0), (2, 2))
    assert mpiflow.networkx_flow(graph, (0, 1), (1, 1), residual=residual).graph["flow_value"] == 6
    assert nx.edge_connectivity(graph, flow_func=mpiflow.networkx_flow) == 2


@pytest.mark.parametrize("cutoff", [0, 1, 3, 100])
def test_networkx_stops_at_the_cutoff(cutoff):
    graph = nx.complete_graph(7)
    nx.set_edge_attributes(graph, 1, "capacity")
    assert mpiflow.networkx_flow(graph, 0, 1, cutoff=cutoff).graph["flow_value"] == min(cutoff, 6)


@pytest.mark.parametrize(
    "number", [lambda k: Fraction(k, 21), lambda k: Decimal(k) / 10, lambda k: Fraction(k, 2**40 + k)]
)
def test_fractions_and_decimals_are_exact_or_rounded_down(number):
    graph, dice = nx.gnm_random_graph(12, 50, seed=1, directed=True), np.random.default_rng(0)
    nx.set_edge_attributes(
        graph, {edge: number(int(dice.integers(1, 30))) for edge in graph.edges}, "capacity"
    )
    value, flow = nx.maximum_flow(graph, 0, 1, flow_func=mpiflow.networkx_flow)
    expected = nx.maximum_flow_value(graph, 0, 1)
    assert type(value) is type(expected)
    assert value == expected or number(1) < 1e-9 and 0 < expected - value < 1e-12 * expected
    assert all(flow[u][v] <= capacity for u, v, capacity in graph.edges(data="capacity"))
    cut_value, (inside, _) = nx.minimum_cut(graph, 0, 1, flow_func=mpiflow.networkx_flow)
    assert 0 in inside and cut_value == value
    result = mpiflow.solve(mpiflow.Graph.from_networkx(graph, source=0, sink=1))
    assert all(
        Fraction(x) <= Fraction(edge[2])
        for x, edge in zip(result.flow, graph.edges(data="capacity"), strict=True)
    )


@pytest.mark.parametrize("edges", [200, 9000])
def test_the_adapters_flows_have_no_cycles(edges):
    graph = nx.gnm_random_graph(edges // 5, edges, seed=2, directed=True)
    nx.set_edge_attributes(graph, {(u, v): 1 + (u * v) % 9 for u, v in graph.edges}, "capacity")
    _, flow = nx.maximum_flow(graph, 0, 1, flow_func=mpiflow.networkx_flow)
    assert nx.is_directed_acyclic_graph(nx.DiGraph((u, v) for u in flow for v in flow[u] if flow[u][v]))
    matrix = mpiflow.maximum_flow(nx.to_scipy_sparse_array(graph, weight="capacity"), 0, 1).flow
    assert nx.is_directed_acyclic_graph(nx.DiGraph(zip(*(matrix > 0).nonzero(), strict=True)))
