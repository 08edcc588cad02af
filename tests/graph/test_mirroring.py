"""The mirrored grids of weak scaling studies, against the arcs that a loop over the cells gives."""

import itertools

import numpy as np
import pytest
from mpi4py import MPI
from ranks import WORLD, whole

import mpiflow
from mpiflow.graph.mirroring import Mirrored, copies_by_axis
from mpiflow.library.graph import public_graph, record_of
from mpiflow.parallel.team import Team

pytestmark = pytest.mark.mpi
CONE = [(1, 0, 0), (1, 0, 1), (1, 0, -1), (1, 1, 0), (1, -1, 0)]


def grid_of(bias, links, neighbours, comm):
    own = Team(comm).share(len(bias))
    links = [tuple(one[own] if np.ndim(one) else one for one in pair) for pair in links]
    return mpiflow.Graph.from_grid(bias[own], links, neighbours=neighbours, comm=comm)


def capacities(graph):
    arcs = zip(*(column.tolist() for column in (graph.tail, graph.head, graph.capacity)), strict=True)
    return {
        (tail, head): capacity
        for of_rank in graph.team.gather(list(arcs))
        for tail, head, capacity in of_rank
    }


@pytest.mark.parametrize(("shape", "neighbours"), [((5, 4), 4), ((4, 6), 8), ((3, 4, 3), 26), ((7,), 2)])
def test_every_copy_has_the_arcs_of_the_original(shape, neighbours):
    rng = np.random.default_rng(0)
    links = [(rng.integers(1, 99, shape), rng.integers(1, 99, shape)) for _ in range(neighbours // 2)]
    small = grid_of(rng.integers(-50, 50, shape), links, neighbours, WORLD)
    mirrored = Mirrored(record_of(small).grid)
    large = mirrored.graph()
    assert large.num_vertices - 2 == WORLD.size * (small.num_vertices - 2)
    expected, found = capacities(small), capacities(large)
    for copy in itertools.product(*map(range, np.floor_divide(mirrored.shape, shape))):
        vertex = {small.num_vertices - k: large.num_vertices - k for k in (1, 2)}
        for number, cell in enumerate(np.ndindex(*shape)):
            inside = [
                length - 1 - k if turn % 2 else k for k, length, turn in zip(cell, shape, copy, strict=True)
            ]
            vertex[number] = np.ravel_multi_index(np.multiply(copy, shape) + inside, mirrored.shape)
        assert {(tail, head): found[vertex[tail], vertex[head]] for tail, head in expected} == expected


@pytest.mark.parametrize("is_masked", [False, True])
def test_no_flow_crosses_a_mirror(is_masked):
    rng = np.random.default_rng(1)
    bias = np.ma.array(rng.integers(-50, 50, (6, 9)), mask=is_masked & (rng.random((6, 9)) < 0.2))
    links = [(rng.integers(1, 30, (6, 9)), 7), (5, 5)]
    large = Mirrored(record_of(grid_of(bias, links, 4, WORLD)).grid).graph()
    value = mpiflow.solve(grid_of(bias, links, 4, MPI.COMM_SELF)).value
    assert mpiflow.solve(public_graph(large)).value == WORLD.size * value


def test_a_mine_is_mirrored_sideways_with_its_weights():
    values = np.random.default_rng(2).integers(-9, 9, (8, 3, 4))
    small = record_of(grid_of(values, [(np.inf, 0)] * len(CONE), CONE, WORLD))
    mirrored = Mirrored(small.grid)
    assert mirrored.shape[0] == 8
    large = mirrored.graph()
    assert all(weights.weight.strides == (0, 0, 0) for weights in large.grid.weights if weights.weight.size)
    alone = mpiflow.solve(grid_of(values, [(np.inf, 0)] * len(CONE), CONE, MPI.COMM_SELF))
    assert mpiflow.solve(public_graph(large)).value == WORLD.size * alone.value
    expected = np.pad(
        values, [(0, extra) for extra in np.subtract(mirrored.shape, values.shape)], "symmetric"
    )
    assert whole(mirrored.on_vertices(small.grid.bias)).tolist() == [*expected.ravel().tolist(), 0, 0]


def test_the_copies_make_nearly_a_cube():
    both_ways = [(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1)]
    assert copies_by_axis((100, 100, 100), both_ways, 64) == [4, 4, 4]
    assert copies_by_axis((10, 100, 100), both_ways, 7) == [7, 1, 1]
    assert copies_by_axis((20, 100, 100), CONE, 36) == [1, 6, 6]
    with pytest.raises(mpiflow.InputError, match="no axis"):
        copies_by_axis((9,), [(1,)], 2)
