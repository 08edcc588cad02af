"""How many ranks `auto` works on, and that a gathered run is like any other."""

import resource

import numpy as np
import pytest
from graphs import generated, verify, verify_levels
from mpi4py import MPI
from ranks import WORLD, assert_optimal, on_first_rank, spread, whole_case
from reference import grid_case, random_case

import mpiflow
from mpiflow.exact import finisher, pacing
from mpiflow.library.graph import record_of
from mpiflow.parallel import node
from mpiflow.parallel.team import Team
from mpiflow.partition import active_ranks, choice
from mpiflow.run.options import Options
from mpiflow.run.outcome import result_of
from mpiflow.run.solver import Solver
from mpiflow.run.watch import Watch

pytestmark = pytest.mark.mpi


@pytest.fixture(autouse=True)
def may_gather(storages, monkeypatch):
    monkeypatch.setattr(finisher, "_ENTRIES_PER_ROUND", 0)


def test_small_graphs_are_solved_on_the_first_rank(folder, tiny_pieces):
    for case in (*map(random_case, range(25)), grid_case(0), grid_case(1, everywhere=True)):
        graph = spread(case)
        result = mpiflow.solve(graph, acyclic=case.size % 3 == 0, output=folder / "result.h5")
        assert_optimal(case, result)
        assert "optimal" in verify(graph, folder / "result.h5")
        for one in (result, mpiflow.read_result(folder / "result.h5")):
            assert (one.summary()["finisher_ranks"], one.ranks) == (1, WORLD.size)


def test_the_papers_methods_and_named_partitions_stay_spread(monkeypatch):
    monkeypatch.setattr(finisher, "_ENTRIES_PER_ROUND", 10**9)
    graph = spread(grid_case(0, everywhere=True))
    results = [mpiflow.solve(graph, method) for method in ("concurrent", "accelerated", "randomized")]
    results += [mpiflow.solve(graph, partition="block")]
    assert {result.finisher_ranks for result in results} == {WORLD.size}


@pytest.mark.parametrize(
    ("family", "when_small", "when_large"),
    [
        ("segmentation3d", True, True),
        ("mesh", False, True),
        ("roads", False, True),
        ("two-points", False, True),
    ]
    + [("levels", False, False), ("bipartite", False, True)],
)
def test_what_spreads_follows_the_kind_of_graph(family, when_small, when_large, monkeypatch):
    for name, value in (
        ("_ARCS_PER_REGION", 1),
        ("_CELLS_PER_BOX", 1),
        ("_MANY_RANKS", 2),
        ("_THIN_ROW", 0.007 * WORLD.size),
    ):
        monkeypatch.setattr(active_ranks, name, value)
    monkeypatch.setattr(choice, "_CACHED_VERTICES", 0)
    graph = generated(Team(WORLD), family, 40_000)
    for large, spreads in ((10**6, when_small), (0, when_large)):
        monkeypatch.setattr(active_ranks, "_LARGE", large)
        result = mpiflow.solve(graph)
        assert_optimal(whole_case(graph), result)
        assert result.finisher_ranks == (WORLD.size if spreads else 1)


@pytest.fixture
def on_two_ranks(monkeypatch):
    """Makes a graph of a family, for which the crew is two ranks."""
    monkeypatch.setattr(active_ranks, "_CELLS_PER_BOX", 1)
    monkeypatch.setattr(active_ranks, "_THIN_ROW", 1)
    monkeypatch.setattr(active_ranks, "is_large", lambda *_: True)

    def made(family):
        graph = generated(Team(WORLD), family, 20_000)
        monkeypatch.setattr(active_ranks, "_ARCS_PER_REGION", graph.num_arcs // 2)
        return graph

    return made


@pytest.mark.parametrize("family", ["pit", "power-law", "mesh", "rmf-long"])
def test_idle_ranks_sit_out_the_finishers_rounds(family, on_two_ranks, monkeypatch):
    monkeypatch.setattr(finisher.Finisher, "_make_gathering_test", lambda *_: lambda: False)
    graph = on_two_ranks(family)
    solver = Solver(record_of(graph), Options(), watch := Watch(graph.team))
    result = result_of(solver, solver.run(recover=True), with_flow=True)
    assert_optimal(whole_case(graph), result)
    assert result.finisher_ranks == min(WORLD.size, 2)
    reductions = WORLD.allgather(watch.costs["finishing"]["reductions"])
    assert all(idle < reductions[0] for idle in reductions[2:])


@pytest.mark.parametrize("family", ["bipartite", "evacuation"])
def test_idle_ranks_follow_a_rest_that_moves_and_its_checkpoints(family, on_two_ranks, folder, monkeypatch):
    monkeypatch.setattr(finisher.Finisher, "_make_gathering_test", lambda *_: lambda: True)
    monkeypatch.setattr(pacing, "WORK_BETWEEN_PAUSES", 2000)
    case = whole_case(graph := on_two_ranks(family))
    assert_optimal(case, result := mpiflow.solve(graph))
    assert result.finisher_ranks == 1
    for steps in np.unique(np.linspace(1, result.steps - 1, 5).astype(int)):
        assert mpiflow.solve(graph, max_steps=steps, checkpoint=folder / f"{steps}.h5").status == "stopped"
        assert_optimal(case, mpiflow.resume(folder / f"{steps}.h5", graph))


@pytest.mark.parametrize("family", ["segmentation3d", "power-law"])
def test_idle_ranks_keep_up_with_acyclic_flows_and_levels(family, on_two_ranks, folder):
    graph = on_two_ranks(family)
    assert_optimal(whole_case(graph), mpiflow.solve(graph, acyclic=True))
    mpiflow.levels(graph, output=folder / "levels.h5")
    assert "all levels are right" in verify_levels(graph, folder / "levels.h5")


@pytest.mark.parametrize("family", ["mesh", "levels", "segmentation3d"])
def test_a_gathered_run_resumes_gathered_spread_and_alone(family, folder, monkeypatch):
    monkeypatch.setattr(pacing, "WORK_BETWEEN_PAUSES", 20_000)
    case = whole_case(graph := generated(Team(WORLD), family, 12_000))
    total, elsewhere = mpiflow.solve(graph).steps, {"checkpoint": None, "checkpoint_every": None}
    for steps in np.unique(np.linspace(1, total - 1, 4).astype(int)):
        path = folder / f"{steps}.h5"
        assert mpiflow.solve(graph, max_steps=steps, checkpoint=path).status == "stopped"
        assert_optimal(case, mpiflow.resume(path, graph, **elsewhere))
        assert_optimal(case, mpiflow.resume(path, graph, partition="block", **elsewhere))
        assert_optimal(case, mpiflow.resume(path, spread(case, MPI.COMM_SELF), **elsewhere), MPI.COMM_SELF)


@pytest.mark.parametrize("limit", ["SLURM_MEM_PER_CPU", "SLURM_MEM_PER_NODE"])
def test_a_graph_that_slurm_gives_no_room_for_stays_spread(limit, monkeypatch):
    graph = spread(case := grid_case(0))
    for megabytes, expected in ((10, WORLD.size), (10**5, 1)):
        monkeypatch.setenv(limit, str(megabytes))
        assert_optimal(case, result := mpiflow.solve(graph))
        assert result.finisher_ranks == expected


@pytest.mark.parametrize(("limit", "is_pooled"), [("SLURM_MEM_PER_CPU", False), ("SLURM_MEM_PER_NODE", True)])
def test_short_of_shared_memory_a_sparse_random_graph_takes_the_smaller_layout(limit, is_pooled, monkeypatch):
    monkeypatch.setattr(active_ranks, "_ARCS_PER_REGION", 1)
    monkeypatch.setenv(limit, "10")
    graph = generated(Team(WORLD), "bipartite", 40_000)
    assert active_ranks.ownership_for(record_of(graph)).active_ranks == (1 if is_pooled else WORLD.size)


@pytest.mark.parametrize("version", [1, 2])
def test_a_cgroup_above_ours_limits_the_spare_memory(version, folder, monkeypatch):
    def lay_out():
        group = folder / ("job" if version == 2 else "memory/job")
        (group / "step").mkdir(parents=True)
        (group / ("memory.max" if version == 2 else "memory.limit_in_bytes")).write_text("5000\n")
        (group / "memory.stat").write_text("file 3000\nanon 1000\ntotal_rss 1000\n")
        (group / "step/memory.max").write_text("max\n")
        (folder / "own").write_text("0::/job/step\n" if version == 2 else "3:cpu:/\n2:memory:/job/step\n")

    on_first_rank(lay_out)
    monkeypatch.setattr(node, "_CGROUPS", folder)
    monkeypatch.setattr(node, "_OWN_GROUPS", folder / "own")
    assert node.spare_bytes(Team(WORLD)) == 2000


def test_a_limit_on_the_address_space_limits_the_spare_memory(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2**20, 2**20))
    assert node.spare_bytes(Team(WORLD)) < 0


@pytest.mark.parametrize("family", ["evacuation", "two-points", "bipartite"])
def test_what_is_left_moves_to_the_first_rank_if_it_fits(family, folder, monkeypatch):
    monkeypatch.setattr(active_ranks, "_fits", lambda *_: False)
    monkeypatch.setattr(finisher.Finisher, "_make_gathering_test", lambda *_: lambda: True)
    monkeypatch.setattr(pacing, "WORK_BETWEEN_PAUSES", 2000)
    case = whole_case(graph := generated(Team(WORLD), family, 12_000))
    assert_optimal(case, result := mpiflow.solve(graph))
    assert result.finisher_ranks == 1
    for steps in range(max(result.steps - 12, 1), result.steps, 3):
        mpiflow.solve(graph, max_steps=steps, checkpoint=folder / f"{steps}.h5")
        assert_optimal(case, mpiflow.resume(folder / f"{steps}.h5", graph))
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    assert_optimal(case, result := mpiflow.solve(graph))
    assert result.finisher_ranks == WORLD.size


def test_the_limit_on_ranks_holds_for_lattices_too(monkeypatch):
    monkeypatch.setattr("mpiflow.partition.survey.MAX_PARTS", 0)
    with pytest.raises(mpiflow.InputError, match="past the limit"):
        mpiflow.solve(mpiflow.Graph.from_grid(np.array([[1, -1]]), 1))
