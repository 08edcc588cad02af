"""Lower bounds and vertex capacities, against a linear program and against NetworkX."""

import networkx as nx
import numpy as np
import pytest
from constrained import across, best_value, random_problem, terminal_sums
from graphs import verify
from ranks import WORLD, whole

import mpiflow

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]


def assert_proof(problem, error):
    inside, is_full = (np.isin(np.arange(problem.size), ids) for ids in (error.vertices, error.full_vertices))
    capacity, enters = across(problem, inside, inside & ~is_full)
    passed_on = capacity + min(terminal_sums(problem, inside, inside & ~is_full))
    assert error.arcs.tolist() == np.flatnonzero(enters & (problem.lower > 0)).tolist()
    assert problem.lower[error.arcs].sum() - passed_on == pytest.approx(error.shortfall)
    assert error.shortfall > 1e-6


def assert_answer(problem, result, expected):
    assert result.status == "optimal" and result.value == pytest.approx(expected, abs=1e-9)
    side = whole(result.source_side)
    in_cut = np.zeros_like(side) if result.vertex_in_cut is None else whole(result.vertex_in_cut)
    capacity, enters = across(problem, side | in_cut, side & ~in_cut)
    capacity += sum(terminal_sums(problem, side | in_cut, side & ~in_cut))
    assert capacity - problem.lower[enters].sum() == pytest.approx(expected, abs=1e-9)
    if result.flow is None:
        return
    flow = whole(result.flow)
    assert np.all((problem.lower <= flow) & (flow <= problem.capacity))
    entering, leaving = (np.bincount(ends, flow, problem.size) for ends in (problem.head, problem.tail))
    for vertex in range(problem.size):
        given = leaving[vertex] - entering[vertex]
        assert -problem.sinks.get(vertex, 0) - 1e-9 <= given <= problem.sources.get(vertex, 0) + 1e-9
        assert max(entering[vertex], leaving[vertex]) <= problem.limits.get(vertex, np.inf) + 1e-9


@pytest.mark.parametrize("unit", [1, 0.1, 2**0.5])
@pytest.mark.parametrize("kinds", [(True, False), (False, True), (True, True)])
def test_a_linear_program_agrees(unit, kinds, folder):
    outcomes = set()
    for seed in range(24):
        problem = random_problem(seed, unit, *kinds)
        graph, expected = problem.graph(), best_value(problem)
        outcomes.add(expected is None)
        options = {"largest": seed % 4 == 1, "cut_only": seed % 5 == 4, "output": folder / "result.h5"}
        if expected is None:
            with pytest.raises(mpiflow.InfeasibleError) as caught:
                mpiflow.solve(graph, **options)
            assert_proof(problem, caught.value)
        elif expected == np.inf:
            with pytest.raises(mpiflow.UnboundedFlowError):
                mpiflow.solve(graph, **options)
        else:
            result = mpiflow.solve(graph, **options)
            assert_answer(problem, result, expected)
            assert unit != 1 or isinstance(result.value, int)
            verify(graph, folder / "result.h5")
    assert outcomes == ({True, False} if kinds[0] else {False})


def test_unit_capacities_give_the_node_connectivity():
    for seed in range(12):
        network = nx.gnp_random_graph(14, 0.35, seed=seed, directed=seed % 2 == 1)
        network.remove_edges_from([(0, 13)])
        inner = dict.fromkeys(range(1, 13), 1)
        graph = mpiflow.Graph.from_networkx(network, source=0, sink=13, vertex_capacities=inner, comm=WORLD)
        result = mpiflow.solve(graph)
        assert result.value == nx.node_connectivity(network, 0, 13)
        separator = whole(result.vertex_id[result.vertex_in_cut]).tolist()
        assert len(separator) == result.value
        assert not nx.has_path(nx.restricted_view(network, separator, []), 0, 13)


@pytest.mark.parametrize("unit", [1, 2**0.5])
@pytest.mark.parametrize("method", ["auto", "accelerated"])
def test_a_run_that_is_stopped_anywhere_resumes_on_other_ranks(method, unit, folder):
    problem = random_problem(13, unit)
    expected = best_value(problem)
    assert problem.lower.any() and problem.limits and 0 < expected < np.inf
    graph, checkpoint, output = problem.graph(), folder / "run.h5", folder / "result.h5"
    steps = mpiflow.solve(graph, method).steps
    pair = WORLD.Split(WORLD.rank // 2)
    uppers = set()
    for limit in np.unique(np.linspace(0, steps - 1, 8).astype(int)):
        if WORLD.rank < 2:
            stopped = mpiflow.solve(
                problem.graph(pair),
                method,
                max_steps=limit,
                largest=True,
                checkpoint=checkpoint,
                output=output,
            )
        stopped = WORLD.bcast((stopped.lower_bound, stopped.upper_bound) if WORLD.rank == 0 else None)
        assert stopped[0] - 1e-9 <= expected <= stopped[1] + 1e-9
        uppers.add(stopped[1] == np.inf)
        verify(graph, output)
        assert_answer(problem, mpiflow.resume(checkpoint, graph), expected)
        assert "both are optimal" in verify(graph, output)
    assert uppers == {True, False}  # some runs stopped before they had a feasible flow, and some after
    pair.Free()


def test_a_gap_and_acyclic_flows_hold_with_vertex_capacities(folder):
    for seed in range(1, 20, 3):
        problem = random_problem(seed, with_lower=False)
        graph = problem.graph()
        result = mpiflow.solve(graph, "concurrent", gap=0.3, acyclic=True, output=folder / "result.h5")
        assert result.lower_bound <= best_value(problem) + 1e-9 <= result.upper_bound + 2e-9
        verify(graph, folder / "result.h5")
