"""A run may stop at any pause of the recovery, and must then go on to the same answer."""

import networkx as nx
import pytest
from ranks import assert_optimal, spread, whole
from reference import grid_case

import mpiflow
from mpiflow.exact import cycles, pacing, recovery

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]


def count_pauses(monkeypatch, module, name):
    """Return a list that gains an item whenever the generator function `name` of `module` pauses."""
    pauses, function = [], getattr(module, name)

    def counted(*arguments):
        steps = function(*arguments)
        while True:
            try:
                next(steps)
            except StopIteration as end:
                return end.value
            pauses.append(name)
            yield

    monkeypatch.setattr(module, name, counted)
    return pauses


@pytest.mark.parametrize(("module", "name"), [(recovery, "send_back"), (cycles, "_cancel_within")])
@pytest.mark.parametrize("seed", range(2))
def test_a_run_stopped_in_a_pause_resumes(module, name, seed, folder, monkeypatch):
    monkeypatch.setattr(pacing, "WORK_BETWEEN_PAUSES", 200)
    pauses = count_pauses(monkeypatch, module, name)
    case, checkpoint = grid_case(seed, 24, 16, everywhere=True), folder / "checkpoint.h5"
    graph = spread(case)
    unbroken = mpiflow.solve(graph, acyclic=True)
    assert_optimal(case, unbroken)
    assert pauses

    total = len(pauses)
    for stop_after in sorted({1, (total + 1) // 2, total}):
        pauses.clear()
        stopped = mpiflow.solve(
            graph, acyclic=True, checkpoint=checkpoint, stop=lambda after=stop_after: len(pauses) >= after
        )
        assert stopped.status == "stopped"
        assert stopped.lower_bound <= unbroken.value <= stopped.upper_bound
        result = mpiflow.resume(checkpoint, graph)
        assert_optimal(case, result)
        used = whole(result.flow) > 0
        assert nx.is_directed_acyclic_graph(nx.DiGraph(zip(case.tail[used], case.head[used], strict=True)))
