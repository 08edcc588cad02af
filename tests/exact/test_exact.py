import numpy as np
import pytest
import reference
from graphs import generated, verify
from mpi4py import MPI
from ranks import WORLD, assert_optimal, spread, whole, whole_case
from reference import Case, case_of, grid_case, random_case

import mpiflow
from mpiflow.balancing.sweeps import Sweeps
from mpiflow.exact import finisher, gathering, labelling, pacing
from mpiflow.exact.guess import polished_cut
from mpiflow.exact.router import Router
from mpiflow.library.graph import record_of
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.scale import Scale
from mpiflow.parallel.team import Team
from mpiflow.partition import choice
from mpiflow.partition.ownership import Ownership
from mpiflow.run.options import METHODS

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]

SPECIAL = {
    "no arcs": case_of(2, [], 0, 1),
    "direct arcs only": case_of(2, [(0, 1, 3), (0, 1, 4), (1, 0, 9)], 0, 1),
    "unreachable sink": case_of(4, [(0, 1, 3), (1, 2, 3), (3, 2, 5)], 0, 3),
    "zero capacities": case_of(3, [(0, 1, 0), (1, 2, 0)], 0, 2),
    "loops and arcs against the flow": case_of(
        3, [(0, 0, 1), (1, 1, 5), (1, 0, 7), (2, 1, 7), (0, 1, 4), (1, 2, 3)], 0, 2
    ),
    "parallel and opposite arcs": case_of(
        4, [(0, 1, 9), (1, 2, 2), (2, 1, 5), (1, 2, 3), (2, 3, 4), (2, 3, 4)], 0, 3
    ),
    "above 2^32": case_of(4, [(0, 1, 2**60), (1, 2, 2**59 + 1), (2, 3, 2**60)], 0, 3),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SPECIAL)
def test_special_graphs(name, method):
    assert_optimal(SPECIAL[name], mpiflow.solve(spread(SPECIAL[name]), method))


@pytest.mark.parametrize("method", METHODS)
def test_random_graphs(method):
    for seed in range(120 if method == "auto" else 20):
        case = random_case(seed)
        partition = ("block", "metis", "stripe")[seed % 3]
        assert_optimal(case, mpiflow.solve(spread(case), method, partition=partition))


@pytest.mark.parametrize("family", ["bipartite", "power-law", "segmentation3d", "mesh"])
def test_thick_halos(family):
    for seed in range(3):
        graph = generated(Team(WORLD), family, 6000, seed, shuffle=True)
        assert_optimal(whole_case(graph), mpiflow.solve(graph, partition="stripe"))


@pytest.mark.parametrize("patience", [0.05, 1.5, 1000])
def test_a_lone_rank_scatters_few_loads_and_meets_them_from_the_other_side(patience, monkeypatch):
    monkeypatch.setattr(Sweeps, "_is_hopeless", lambda *_: True)  # as on a large RMF graph
    monkeypatch.setattr(finisher, "_SCATTERING_PASSES", patience)
    discharge, signs = Router.discharge, []

    def noted_discharge(router, *arguments):
        signs.append(router.region.sign)
        return discharge(router, *arguments)

    monkeypatch.setattr(Router, "discharge", noted_discharge)

    for seed, family in enumerate(["rmf-wide", "rmf-long"] * 2):
        case = whole_case(generated(Team(WORLD), family, 5000, seed))
        graph = spread(case, MPI.COMM_SELF)
        signs.clear()
        assert_optimal(case, mpiflow.solve(graph, cut_only=True), MPI.COMM_SELF)
        assert len(set(signs)) == (1 if patience == 1000 else 2)


def test_a_lone_rank_resumes_before_and_after_scattering(folder, monkeypatch):
    monkeypatch.setattr(Sweeps, "_is_hopeless", lambda *_: True)
    monkeypatch.setattr(pacing, "WORK_BETWEEN_PAUSES", 4000)
    case = whole_case(generated(Team(WORLD), "rmf-wide", 5000, 0))
    graph = spread(case, MPI.COMM_SELF)
    for steps in range(1, mpiflow.solve(graph, cut_only=True).steps):
        path = folder / f"{WORLD.rank}-{steps}.h5"
        assert mpiflow.solve(graph, max_steps=steps, checkpoint=path).status == "stopped"
        assert_optimal(case, mpiflow.resume(path, graph, max_steps=10**6), MPI.COMM_SELF)


def test_polishing_moves_the_vertices_that_lower_a_cut():
    def capacity(side):
        return case.capacity[side[case.tail] & ~side[case.head]].sum()

    case = grid_case(0, everywhere=True)
    start = np.random.default_rng(0).random(case.size) < 0.5
    start[[case.source, case.sink]] = True, False
    inner, side = ~np.isin(np.arange(case.size), [case.source, case.sink]), start
    for joining in (True, False, True, False):
        useful = np.array(
            [capacity(side | one) < capacity(side & ~one) for one in np.eye(case.size, dtype=bool)]
        )
        side = np.where(inner, side | useful if joining else side & useful, side)
    graph = spread(case)
    network = ListedNetwork(record_of(graph), Ownership(record_of(graph), graph.vertex_offsets), Scale())
    cut = polished_cut(network, start[graph.team.share(case.size)])
    assert np.array_equal(whole(cut.side)[inner], side[inner])
    assert cut.capacity == capacity(side) < capacity(start)


@pytest.mark.parametrize("wanted", [0, 150, 400])
def test_seams_hold_the_boundaries_and_come_back_unchanged(wanted):
    graph = spread(grid_case(0, 40, 12))
    network = ListedNetwork(record_of(graph), Ownership(record_of(graph), graph.vertex_offsets), Scale())
    solver = gathering.grow_boundary_strips(network, network.team, wanted, 10**6)
    if WORLD.size == 1:
        assert solver is None
        return
    part = gathering.GatheredSubgraph(network, network.excess, solver, network.team)
    assert np.all(solver[network.halo.portal_vertex] != gathering.NOBODY)
    links = WORLD.allgather(len(part.graph.ends) // 2)
    assert links[-1] == 0 < min(links[:-1])
    assert wanted / 2 < min(links[:-1]) <= max(links) < wanted + 100
    assert gathering.grow_boundary_strips(network, network.team, wanted, max(links) - 1) is None
    before = network.residual.copy(), network.excess.copy()
    part.write_back()
    assert all(map(np.array_equal, before, (network.residual, network.excess)))


@pytest.mark.parametrize("length", [1, 16, 500])
@pytest.mark.parametrize("everywhere", [False, True])
def test_grids_with_portals_of_any_length(everywhere, length, monkeypatch):
    monkeypatch.setattr(labelling, "_FAR_PORTAL_LENGTH", length)
    monkeypatch.setattr(labelling, "_NEAR_PORTAL_LENGTH", length)
    for seed in range(4):
        case = grid_case(seed, 40, 12, everywhere)
        assert_optimal(case, mpiflow.solve(spread(case), partition=("block", "multilevel")[seed % 2]))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_large_load_crosses_many_narrow_links_in_few_exchanges(sign):
    width = 300
    half = width + 2  # a terminal, the centre of a star, and its leaves
    arcs = [(0, 1, 10**6), (half + 1, half, 10**6)]
    for leaf in range(2, half):
        arcs.append((leaf, half + 2 + (leaf + 1) % width, 1))
        for first in (0, half):
            arcs += [(first + 1, first + leaf, 10**6), (first + leaf, first + 1, 10**6)]
    graph = spread(case_of(2 * half, arcs, 0, half))
    offsets = np.r_[0, np.full(WORLD.size - 1, half), 2 * half]
    network = ListedNetwork(record_of(graph), Ownership(record_of(graph), offsets), Scale())
    before = graph.team.traffic.exchanges
    for _ in Router(network, network.excess, sign).route():
        pass
    network.halo.add_to_owners(network.excess)
    assert WORLD.allreduce(int(network.excess.clip(0).sum())) == 10**6 - width
    assert graph.team.traffic.exchanges - before < width


@pytest.mark.usefixtures("tiny_pieces")
def test_small_chunks_and_messages():
    for case in (grid_case(1), random_case(3), random_case(4)):
        for partition in ("metis", "stripe"):
            assert_optimal(case, mpiflow.solve(spread(case), partition=partition))


@pytest.mark.parametrize("method", METHODS)
def test_bounds_enclose_the_value_at_every_stop(method):
    for case in (grid_case(0), *map(random_case, range(5))):
        value, _ = reference.maximum_flow(case)
        for steps in (0, 1, 2, 3, 4, 5, 7, 25):
            result = mpiflow.solve(spread(case), method, max_steps=steps)
            side = whole(result.source_side)
            assert result.lower_bound <= value <= result.upper_bound
            assert case.capacity[side[case.tail] & ~side[case.head]].sum() == result.upper_bound
            assert result.steps == steps or result.status == "optimal"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gap", [0.5, 0.05])
def test_a_gap_gives_a_feasible_flow_and_a_cut_within_it(method, gap):
    statuses = set()
    for case in (grid_case(0), *(grid_case(seed, 30, 20, everywhere=True) for seed in range(3))):
        result = mpiflow.solve(spread(case), method, gap=gap)
        side = whole(result.source_side)
        reference.assert_feasible(case, whole(result.flow), result.value)
        assert case.capacity[side[case.tail] & ~side[case.head]].sum() == result.upper_bound
        assert (
            (1 - gap) * result.upper_bound
            <= result.value
            <= reference.maximum_flow(case)[0]
            <= result.upper_bound
        )
        statuses.add(result.status)
    assert "gap_reached" in statuses


def test_time_limit_and_stop_request():
    graph = spread(grid_case(0))
    assert mpiflow.solve(graph, "concurrent", time_limit=0).status == "stopped"
    assert mpiflow.solve(graph, stop=lambda: WORLD.rank == WORLD.size - 1).status == "stopped"


def test_progress_on_one_rank_only():
    seen, case = [], grid_case(0)
    result = mpiflow.solve(spread(case), progress=seen.append if WORLD.rank == 0 else None)
    seen = WORLD.bcast(seen)
    assert len(seen) >= 2
    assert all(moment.lower_bound <= result.value <= moment.upper_bound for moment in seen)


def test_long_path():
    size = 10**6
    capacity = np.random.default_rng(0).integers(5, 100, size - 1)
    capacity[700_000] = 3
    result = mpiflow.solve(spread(Case(size, np.arange(size - 1), np.arange(1, size), capacity, 0, size - 1)))
    assert result.value == 3
    assert np.all(result.flow == 3)
    assert whole(result.source_side).sum() == 700_001


def test_several_sources_and_sinks():
    case = grid_case(2, everywhere=True)
    sources, sinks = [0, 5, case.source], [case.sink, 100]
    merged = np.arange(case.size)
    merged[sources], merged[sinks] = case.source, case.sink
    arcs = (values[WORLD.rank :: WORLD.size] for values in (case.tail, case.head, case.capacity))
    result = mpiflow.solve(mpiflow.Graph.from_arcs(*arcs, source=sources, sink=sinks, comm=WORLD))
    value, side = reference.maximum_flow(case._replace(tail=merged[case.tail], head=merged[case.head]))
    assert result.value == value
    assert np.array_equal(whole(result.source_side), side[merged])


def test_halves_of_a_split_communicator_solve_different_graphs():
    half = WORLD.Split(WORLD.rank % 2)
    case = grid_case(WORLD.rank % 2, 10 + 9 * (WORLD.rank % 2))
    assert_optimal(case, mpiflow.solve(spread(case, half)), half)
    half.Free()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"capacity": [1, -1]}, "is negative"),
        ({"capacity": [1, np.nan]}, "NaN"),
        ({"capacity": ["a", "b"]}, "real numbers"),
        ({"head": [1, 3]}, "head 3 is out of range"),
        ({"tail": [0, -1]}, "tail -1 is out of range"),
        ({"tail": [0, 0.5]}, "whole numbers"),
        ({"tail": [0]}, "differ in length"),
        ({"source": 2}, "both source and sink|same on all ranks"),
    ],
)
def test_one_ranks_bad_arcs_are_raised_on_all(change, message):
    arguments = {
        "tail": [0, 1],
        "head": [1, 2],
        "capacity": [1, 1],
        "source": 0,
        "sink": 2,
        "num_vertices": 3,
    }
    with pytest.raises(mpiflow.InputError, match=message):
        mpiflow.Graph.from_arcs(**arguments | (change if WORLD.rank == WORLD.size - 1 else {}), comm=WORLD)


@pytest.mark.parametrize("shape", [(9, 7), (5, 4, 3)])
def test_grid_from_slabs(shape):
    rng = np.random.default_rng(0)
    bias, weights = rng.integers(-9, 10, shape), [rng.integers(0, 5, shape) for _ in shape]
    size, arcs = bias.size, []
    for cell, position in enumerate(np.ndindex(shape)):
        arcs.append((size, cell, bias[position]) if bias[position] > 0 else (cell, size + 1, -bias[position]))
        for axis, weight in enumerate(weights):
            if position[axis] + 1 < shape[axis]:
                other = cell + int(np.prod(shape[axis + 1 :]))
                arcs += [(cell, other, weight[position]), (other, cell, weight[position])]
    slab = slice(*(shape[0] * rank**2 // WORLD.size**2 for rank in (WORLD.rank, WORLD.rank + 1)))
    result = mpiflow.solve(
        mpiflow.Graph.from_grid(bias[slab], [weight[slab] for weight in weights], comm=WORLD)
    )
    value, side = reference.maximum_flow(case_of(size + 2, arcs, size, size + 1))
    assert result.value == value
    assert np.array_equal(result.mask, side[:size].reshape(shape)[slab])


@pytest.mark.parametrize("entry", reference.corpus())
def test_corpus(entry, folder):
    graph = mpiflow.read_graph(entry["path"], source=entry["source"], sink=entry["sink"], comm=WORLD)
    assert graph.origin["format"] == entry["format"]
    runs = [("auto", "block"), ("auto", "metis")] + [
        (method, "auto") for method in METHODS[1:] if graph.num_arcs <= 10_000
    ]
    for method, partition in runs:
        result = mpiflow.solve(graph, method, partition=partition, output=folder / "result.h5")
        assert result.value == int(entry["max_flow"])
        assert "both are optimal" in verify(graph, folder / "result.h5")


@pytest.mark.parametrize("partition", ["auto", "block", "stripe", "metis", "multilevel"])
@pytest.mark.parametrize("family", ["segmentation3d", "surface", "pit", "roads", "line", "matching"])
def test_every_partitioner_gives_the_same_cut(family, partition, monkeypatch):
    monkeypatch.setattr(choice, "_CACHED_VERTICES", 0)  # so that scattered vertices are renumbered
    graph = generated(Team(WORLD), family, 20_000, seed=WORLD.size)
    assert_optimal(whole_case(graph), mpiflow.solve(graph, partition=partition))


def test_renumbered_vertices_come_back_from_a_checkpoint(folder, monkeypatch):
    monkeypatch.setattr(choice, "_CACHED_VERTICES", 0)
    graph = generated(Team(WORLD), "segmentation2d", 20_000, shuffle=True)
    case = whole_case(graph)
    assert choice.choose_ownership(record_of(graph), "auto").is_scattered
    for steps in range(1, mpiflow.solve(graph).steps, 4):
        stopped = mpiflow.solve(graph, max_steps=steps, checkpoint=folder / f"{steps}.h5")
        side = whole(stopped.source_side)
        assert case.capacity[side[case.tail] & ~side[case.head]].sum() == stopped.upper_bound
        assert_optimal(case, mpiflow.resume(folder / f"{steps}.h5", graph))
