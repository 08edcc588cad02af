"""Real, infinite and huge capacities."""

from fractions import Fraction

import numpy as np
import pytest
import reference
from graphs import verify
from ranks import WORLD, assert_optimal, saved_file, spread, whole
from reference import case_of, random_case

import mpiflow
from mpiflow.run.options import METHODS

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]


def assert_close(case, result):
    value, _ = reference.maximum_flow(case)
    side = whole(result.source_side)
    assert result.status == "optimal"
    assert result.lower_bound <= value <= result.upper_bound <= result.lower_bound * (1 + 1e-9)
    assert result.value == pytest.approx(float(value), rel=1e-9, abs=0)
    assert case.capacity[side[case.tail] & ~side[case.head]].sum() == pytest.approx(
        result.value, rel=1e-9, abs=0
    )
    reference.assert_feasible(case, whole(result.flow), result.value)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "values", [[0.1, 0.2, 0.3], [0.1, 1 / 3, 2 / 3, 1 / 7], [1e-30, 1e-9, np.pi, 1e12, 1e200]]
)
def test_real_capacities(values, method, folder):
    for seed in range(15 if method == "auto" else 3):
        case = random_case(seed)
        case = case._replace(capacity=np.random.default_rng(seed).choice(values, len(case.tail)))
        graph = spread(case)
        assert_close(case, mpiflow.solve(graph, method, output=folder / "result.h5"))
        assert "both are optimal" in verify(graph, folder / "result.h5")
        stopped = mpiflow.solve(graph, method, max_steps=2, output=folder / "result.h5")
        assert stopped.lower_bound <= reference.maximum_flow(case)[0] <= stopped.upper_bound
        assert verify(graph, folder / "result.h5")


@pytest.mark.parametrize("capacity", [10 / 21, 0.96, 2 / 3, 5e-324, 1e308])
def test_a_lone_arc_is_not_rounded_to_the_ceiling(capacity):
    assert mpiflow.solve(spread(case_of(3, [(0, 1, np.inf), (1, 2, capacity)], 0, 2))).value == capacity


def test_decimals_tie_as_decimals():
    result = mpiflow.solve(spread(case_of(3, [(0, 1, 0.1), (0, 1, 0.2), (1, 2, 0.3)], 0, 2)))
    assert result.value == 0.3
    assert whole(result.source_side).tolist() == [True, False, False]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("huge", ["inf", "1e18", str(2**63 - 1), "1e300"])
def test_stand_ins_for_infinity_lose_nothing(huge, method, folder):
    lines = [f"a 1 {k} {huge}\na {k} {k + 10} 0.001\na {k + 10} 2 {huge}\n" for k in range(3, 13)]
    path = saved_file(folder / "graph.max", "p max 22 30\nn 1 s\nn 2 t\n" + "".join(lines))
    result = mpiflow.solve(mpiflow.read_graph(path, comm=WORLD), method)
    assert result.value == 0.01
    assert result.lower_bound <= Fraction(1, 100) <= result.upper_bound
    assert np.all(whole(result.flow) == 0.001)


def test_huge_integers_are_exact_or_refused():
    outcomes = set()
    for seed in range(40):
        case = random_case(seed)
        values = [1, 7, 2**52 + 1, 10**18 + 1, 2**63 - 1]
        case = case._replace(capacity=np.random.default_rng(seed).choice(values, len(case.tail)))
        try:
            assert_optimal(case, mpiflow.solve(spread(case)))
            outcomes.add("exact")
        except mpiflow.InputError as error:
            assert "too large" in str(error)
            terminal_arcs = max(np.sum(case.tail == case.source), np.sum(case.head == case.sink))
            assert (reference.maximum_flow(case)[0] + 1) * int(terminal_arcs) >= 2**62 - 1
            outcomes.add("refused")
    assert outcomes == {"exact", "refused"}


@pytest.mark.parametrize("capacity", [2**63 - 1, 2**64 + 1])
def test_a_flow_above_2_to_the_63_is_refused(capacity, folder):
    path = saved_file(folder / "graph.max", f"p max 2 2\nn 1 s\nn 2 t\na 1 2 {capacity}\na 1 2 {capacity}\n")
    with pytest.raises(mpiflow.InputError, match="too large"):
        mpiflow.solve(mpiflow.read_graph(path, comm=WORLD))


@pytest.mark.parametrize(
    "arcs",
    [[(0, 3, np.inf)], [(0, 1, np.inf), (1, 3, np.inf)], [(0, 1, np.inf), (1, 2, np.inf), (2, 3, np.inf)]],
)
def test_an_unbounded_flow_is_an_error(arcs):
    with pytest.raises(mpiflow.UnboundedFlowError, match="unbounded"):
        mpiflow.solve(spread(case_of(4, [(0, 2, 1.0), *arcs], 0, 3)))
