import h5py
import networkx as nx
import numpy as np
import pytest
from graphs import generated, verify
from ranks import WORLD, assert_optimal, on_first_rank, spread, whole, whole_case
from reference import case_of, grid_case, random_case

import mpiflow
from mpiflow.exact import cycles
from mpiflow.inspection.checker import VerificationError
from mpiflow.parallel.team import Team

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]


def has_cycle(case, result):
    used = whole(result.flow) > 0
    return not nx.is_directed_acyclic_graph(nx.DiGraph(zip(case.tail[used], case.head[used], strict=True)))


def cases():
    yield from map(random_case, range(25))
    yield from (grid_case(seed, 30, 20, seed % 2) for seed in range(4))
    yield from (
        whole_case(generated(Team(WORLD), family, 6000)) for family in ("power-law", "segmentation3d")
    )


@pytest.mark.parametrize("searching", [True, False])
def test_acyclic_flows_are_maximal_and_have_no_cycle(searching, monkeypatch):
    if not searching:
        monkeypatch.setattr(cycles, "_search", lambda *_: 0)
    had_cycles = 0
    for number, case in enumerate(cases()):
        partition = ("auto", "stripe", "metis")[number % 3]
        had_cycles += has_cycle(case, mpiflow.solve(spread(case), partition=partition))
        result = mpiflow.solve(spread(case), acyclic=True, partition=partition)
        assert_optimal(case, result)
        assert not has_cycle(case, result)
    assert had_cycles > 5


def test_a_resumed_run_stays_acyclic(folder):
    case = grid_case(1, 30, 20, everywhere=True)
    result = mpiflow.solve(spread(case), acyclic=True, max_steps=2, checkpoint=folder / "c.h5")
    result = mpiflow.resume(folder / "c.h5", spread(case))
    assert_optimal(case, result)
    assert not has_cycle(case, result)


def test_verify_finds_a_cycle_where_none_is_claimed(folder):
    graph = spread(case_of(5, [(0, 1, 2), (1, 4, 1), (1, 2, 5), (2, 3, 5), (3, 1, 5)], 0, 4))
    mpiflow.solve(graph, acyclic=True, output=folder / "r.h5")
    assert "acyclic" in verify(graph, folder / "r.h5")

    def add_cycle():
        with h5py.File(folder / "r.h5", "r+") as file:
            file["flow"][2:] = np.ones(3)

    on_first_rank(add_cycle)
    with pytest.raises(VerificationError, match="from a cycle"):
        verify(graph, folder / "r.h5")


def test_there_is_no_acyclic_cut():
    with pytest.raises(mpiflow.InputError, match="cut_only"):
        mpiflow.solve(spread(grid_case(0)), cut_only=True, acyclic=True)
