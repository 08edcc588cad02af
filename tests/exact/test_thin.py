"""Chains and thin grids: the right answer, with work in proportion to their length."""

import numpy as np
import pytest
from graphs import verify_levels
from ranks import WORLD, assert_optimal, spread, whole_case

import mpiflow
from mpiflow.parallel.team import Team

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]

SHAPES = [(900,), (500, 2), (2, 500), (160, 3, 3), (3, 160, 3)]


def thin_grid(shape, seed, comm):
    """Noise without a drift, so that flow travels far: over one-way links, or over strong two-way ones."""
    random = np.random.default_rng(seed)

    def slab(array):
        return np.array_split(array, comm.size)[comm.rank]

    data = slab(random.integers(-50, 51, shape))
    links = [(2**63 - 1, 0) if seed % 2 else slab(random.integers(0, 900, shape)) for _ in shape]
    return mpiflow.Graph.from_grid(data, links, comm=comm)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(4))
def test_thin_grids_agree_with_a_peer(shape, seed, folder):
    graph = thin_grid(shape, seed, WORLD)
    result = mpiflow.solve(graph)
    mpiflow.levels(graph, output=folder / "levels.h5")
    assert "all levels are right" in verify_levels(graph, folder / "levels.h5")
    case = whole_case(graph)
    assert_optimal(case, result)
    assert_optimal(case, mpiflow.solve(spread(case), partition="block"))  # as lists


@pytest.mark.parametrize("across", [(), (2,), (3, 3)])
@pytest.mark.parametrize("run", [mpiflow.solve, mpiflow.levels])
def test_the_work_for_each_cell_does_not_grow_with_the_length(across, run):
    def work_a_cell(cells):
        graph = thin_grid((cells // int(np.prod(across)), *across), 1, Team())
        run(graph)
        return graph.team.traffic.work / cells

    assert work_a_cell(200_000) < 1.5 * work_a_cell(20_000)


def test_a_chain_that_closed_links_break_up_takes_no_more_work():
    def work(closed):
        random = np.random.default_rng(0)
        links = random.integers(1, 100_000, 200_000)
        links[closed] = 0
        graph = mpiflow.Graph.from_grid(random.integers(-50, 51, len(links)), links, comm=Team())
        mpiflow.solve(graph, cut_only=True)
        return graph.team.traffic.work

    assert work([3, 40, 70_000, 150_000]) < 1.5 * work([])
