"""Lattices stored as planes, against the same graphs stored as lists and against the reference."""

import itertools
import os

import h5py
import numpy as np
import pytest
import reference
from graphs import generated, verify
from mpi4py import MPI
from ranks import WORLD, assert_optimal, on_first_rank, spread, whole, whole_case

import mpiflow
from mpiflow.exact import pacing
from mpiflow.formats import files
from mpiflow.library.graph import record_of
from mpiflow.parallel.team import Team

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]

LIMITS = [3, 2**7, 2**8, 2**15, 2**16, 2**24, 2**30, 2**31, 2**32, 2**50]


def random_grid(seed, longest=9):
    """The arguments of `from_grid` for the whole grid, with weights just below and above a type's limit."""
    rng = np.random.default_rng(seed)
    lengths = [1, 2, 3, 5, longest, longest, 19]
    shape = tuple(rng.choice(lengths, rng.integers(2, 4)).tolist())
    around = [one for one in itertools.product(range(-2, 3), repeat=len(shape)) if any(one)]
    offsets = [around[k] for k in rng.choice(len(around), rng.integers(1, 7), replace=False)]
    limit = int(rng.choice(LIMITS))

    def weight():
        near_limit = limit + rng.integers(-2, rng.integers(-1, 3), shape, endpoint=True)
        kinds = [0, limit - 1, limit, 2**63 - 1, near_limit, rng.integers(0, limit, shape)]
        return np.broadcast_to(kinds[rng.integers(len(kinds))], shape)

    has_opposite = [tuple(-along for along in one) in offsets for one in offsets]
    weights = [weight() if lone or rng.random() < 0.4 else (weight(), weight()) for lone in has_opposite]
    top = int(rng.choice([limit, limit, 4 * limit, *LIMITS[:3]]))
    bias = rng.integers(-top, top, shape, endpoint=True) * (rng.random(shape) < rng.choice([0.02, 0.5, 1]))
    return np.ma.array(bias, mask=rng.random(shape) < rng.choice([0, 0, 0.2])), weights, offsets


def graph_of(grid, comm=WORLD):
    bias, weights, offsets = grid
    slab = slice(*(len(bias) * rank**2 // comm.size**2 for rank in (comm.rank, comm.rank + 1)))
    own = [tuple(side[slab] for side in one) if isinstance(one, tuple) else one[slab] for one in weights]
    return mpiflow.Graph.from_grid(bias[slab], own, neighbours=offsets, comm=comm)


def has_links(grid):
    return any(np.all(np.abs(offset) < grid[0].shape) for offset in grid[2])


def test_random_grids_give_the_answers_of_their_lists(folder, storages, uneven_boxes):
    for seed in range(150 // WORLD.size):
        grid = random_grid(seed)
        storages.clear()
        graph = graph_of(grid)
        result = mpiflow.solve(graph, output=folder / "result.h5")
        assert storages[-1] == ("Lattice" if has_links(grid) else "Listed")
        assert "optimal" in verify(graph, folder / "result.h5")
        listed = mpiflow.solve(graph_of(grid), partition="block", cut_only=True)
        assert storages[-1] == "Listed"
        assert result.value == listed.value and np.array_equal(result.mask, listed.mask), seed
        if graph.num_arcs < 500:
            assert_optimal(whole_case(graph), result)


def test_random_grids_stop_and_resume_on_other_ranks(folder, monkeypatch, uneven_boxes):
    monkeypatch.setattr(pacing, "WORK_BETWEEN_PAUSES", 2000)
    halves, stops = WORLD.Split(WORLD.rank % 2), 0
    for seed in range(200, 230 if WORLD.size <= 2 else 212):
        grid, path = random_grid(seed), folder / f"{seed}.h5"
        expected = mpiflow.solve(graph_of(grid), partition="block", cut_only=True)
        side = whole(expected.source_side)
        result = mpiflow.solve(graph_of(grid), max_steps=1 + seed % 11, checkpoint=path)
        if result.status == "stopped":
            stops += 1
            for comm in (halves, MPI.COMM_SELF):
                own = folder / f"{seed}-{comm.size}-{comm.bcast(WORLD.rank)}-{comm is halves}.h5"
                graph = graph_of(grid, comm)
                resumed = mpiflow.resume(path, graph, checkpoint=None, checkpoint_every=None, output=own)
                assert resumed.value == expected.value and np.array_equal(
                    whole(resumed.source_side, comm), side
                )
                assert "optimal" in verify(graph, own)
    assert stops >= 4


@pytest.mark.parametrize("numbers", [(3, 3, 3), (3, 300, 3), (3, 3.0, 3), (3, 2.5, 2**40)])
@pytest.mark.parametrize("first_is_empty", [False, True])
def test_each_slab_may_give_its_own_single_weight(numbers, first_is_empty, storages):
    bias = np.random.default_rng(0).integers(-9, 10, (12, 7))
    slabs = np.array_split(bias, WORLD.size)
    if first_is_empty and WORLD.size > 1:
        slabs = [bias[:0], *np.array_split(bias, WORLD.size - 1)]
    weights = [numbers[rank % 3] for rank in range(WORLD.size)]
    by_cell = np.concatenate([np.full(slab.shape, one) for slab, one in zip(slabs, weights, strict=True)])
    expected = mpiflow.solve(mpiflow.Graph.from_grid(bias, by_cell, comm=MPI.COMM_SELF), partition="block")
    found = mpiflow.solve(mpiflow.Graph.from_grid(slabs[WORLD.rank], weights[WORLD.rank]))
    assert found.value == expected.value and set(storages) == {"Lattice", "Listed"}


def test_flows_widen_where_infinite_links_carry_more_than_32_bits():
    bias = np.zeros((4, 40), np.int64)
    bias[:, :8], bias[:, -8:] = 2**29, -(2**29)
    grid = np.ma.array(bias), [np.full(bias.shape, 2**63 - 1)] * 2, [(0, 1), (1, 0)]
    result = mpiflow.solve(graph := graph_of(grid))
    assert result.value == 2**34
    assert_optimal(whole_case(graph), result)


@pytest.mark.parametrize(
    "family", ["segmentation2d", "segmentation3d", "seeded-26", "surface", "pit", "mesh"]
)
def test_arcs_in_any_order_are_found_to_be_a_lattice(family, storages, tiny_pieces):
    case = whole_case(generated(Team(WORLD), family, 6000))
    order = np.random.default_rng(0).permutation(len(case.tail))
    case = case._replace(tail=case.tail[order], head=case.head[order], capacity=case.capacity[order])
    terminals_first = case._replace(
        tail=(case.tail + 2) % case.size, head=(case.head + 2) % case.size, source=0, sink=1
    )
    for one in (case, terminals_first):
        assert_optimal(one, mpiflow.solve(spread(one)))
    assert storages == ["Lattice"] * 2


@pytest.mark.parametrize("stray", [(3, 777), (40, 41)], ids=["far", "parallel"])
def test_an_arc_that_the_sample_misses_sends_the_graph_to_the_lists(stray, storages, monkeypatch):
    monkeypatch.setattr("mpiflow.graph.strides._SAMPLE", 256)
    case = reference.grid_case(0, 30, 30, everywhere=True)
    arcs = (np.insert(column, 1001, value) for column, value in zip(case[1:4], (*stray, 50), strict=True))
    case = reference.Case(case.size, *arcs, case.source, case.sink)
    assert_optimal(case, mpiflow.solve(spread(case)))
    assert storages == ["Listed"]


def test_concurrent_is_bit_identical_on_both_storages(storages, uneven_boxes):
    for seed in range(300, 320):
        grid = random_grid(seed, 6)
        planes, lists = (
            mpiflow.solve(graph_of(grid), "concurrent", max_steps=7, partition=how)
            for how in ("auto", "block")
        )
        assert storages[-2:] == ["Lattice" if has_links(grid) else "Listed", "Listed"]
        assert np.array_equal(planes.excess, lists.excess) and planes.steps == lists.steps, seed
        assert planes.status != "stopped" or np.array_equal(planes.flow, lists.flow)


def test_a_lattice_is_tracked_through_changes_of_any_size(storages):
    case, rng = reference.grid_case(1, 14, 11, everywhere=True), np.random.default_rng(0)
    tracker = mpiflow.Tracker(spread(case))
    for top in (30, 30, 300, 2**17, 30, 2**33, 30):
        assert_optimal(case, tracker.solve())
        arcs = rng.choice(len(case.tail), 40, replace=False)
        case.capacity[arcs] = rng.integers(0, top, len(arcs))
        own = arcs[WORLD.rank :: WORLD.size]
        tracker.update(own, case.capacity[own])
    assert set(storages) == {"Lattice"}


def test_a_file_of_a_lattice_is_streamed_and_watched(folder, storages, tiny_pieces):
    path, case = folder / "pit.h5", whole_case(made := generated(Team(WORLD), "pit", 5000))
    files.write_graph(path, record_of(made), "hdf5")
    with files.streaming():
        graph = mpiflow.read_graph(path)
    assert_optimal(case, mpiflow.solve(graph, output=folder / "result.h5"))
    assert "optimal" in verify(graph, folder / "result.h5") and graph.fingerprint() == made.fingerprint()
    assert storages == ["Lattice"] and not {"tail", "head", "capacity"} & set(vars(record_of(graph)))
    assert np.array_equal(whole(graph.head), case.head)
    WORLD.Barrier()
    on_first_rank(lambda: os.truncate(path, 3000))
    with pytest.raises(mpiflow.InputError, match="pit.h5: the file has changed"):
        graph.check_arcs()


def test_a_program_may_rewrite_a_file_that_it_has_read(folder, storages):
    path, case = folder / "pit.h5", whole_case(made := generated(Team(WORLD), "pit", 5000))
    files.write_graph(path, record_of(made), "hdf5")
    graph = mpiflow.read_graph(path)
    WORLD.Barrier()
    on_first_rank(lambda: h5py.File(path, "w").close())
    assert_optimal(case, mpiflow.solve(graph))
