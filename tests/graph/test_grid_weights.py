"""Every documented form of a grid's weights, on grids so small that the forms look alike."""

import itertools
import warnings

import numpy as np
import pytest
from ranks import WORLD, whole

from mpiflow import Graph
from mpiflow.graph.grid import offsets_of_neighbours
from mpiflow.library.graph import record_of

pytestmark = pytest.mark.mpi


def by_plain_loops(shape, offsets, weights):
    arcs = []
    for (offset, (there, back)), cell in itertools.product(
        zip(offsets, weights, strict=True), np.ndindex(shape)
    ):
        other = tuple(np.add(cell, offset))
        if min(other) >= 0 and all(np.less(other, shape)):
            u, v = (int(np.ravel_multi_index(one, shape)) for one in (cell, other))
            arcs += [(u, v, int(there[cell])), (v, u, int(back[cell]))]
    return sorted(arcs)


def forms(weights, slab):
    """Each as it is given, and as the array (offset, direction, cell) that it means."""
    own, corner = weights[:, :, slab], weights[(..., *[slice(1)] * (weights.ndim - 2))]
    numbers = corner.reshape(-1, 2)
    yield int(numbers[0, 0]), corner[0, 0]
    for one in (own[0, 0], own[0, 0].tolist()):
        yield one, weights[0, 0]
    for one in (numbers[:, 0], numbers[:, 0].tolist(), tuple(numbers[:, 0])):
        yield one, corner[:, :1]
    for one in (own[:, 0], list(own[:, 0]), own[:, 0].tolist()):
        yield one, weights[:, :1]
    for one in (numbers, numbers.tolist(), list(map(tuple, numbers.tolist())), list(numbers)):
        yield one, corner
    for one in (own, own.tolist(), list(map(tuple, own))):
        yield one, weights
    mixed = np.stack([weights[:, 0], 0 * weights[:, 0] + corner[:, 1]], axis=1)
    yield [(there, int(back)) for there, back in zip(own[:, 0], numbers[:, 1], strict=True)], mixed


@pytest.mark.parametrize("neighbours", [None, "diagonals", "one"])
@pytest.mark.parametrize("axes", [2, 3])
def test_every_form_on_every_small_grid(axes, neighbours):
    rng = np.random.default_rng(axes)
    neighbours = {None: None, "diagonals": 8 if axes == 2 else 18, "one": [(-1, 0, 0)[:axes]]}[neighbours]
    offsets, shapes = (
        offsets_of_neighbours(neighbours, axes),
        list(itertools.product(range(1, 5), repeat=axes)),
    )
    for shape in shapes if WORLD.size == 1 or axes == 2 else shapes[::7]:
        slab = slice(*(shape[0] * rank // WORLD.size for rank in (WORLD.rank, WORLD.rank + 1)))
        weights, own = rng.integers(1, 99, (len(offsets), 2, *shape)), np.zeros(shape, int)[slab]
        for given, meant in forms(weights, slab):
            with warnings.catch_warnings(record=True, action="always") as said:
                graph = Graph.from_grid(own, given, neighbours=neighbours, comm=WORLD)
            arcs = sorted(
                zip(*(whole(one).tolist() for one in (graph.tail, graph.head, graph.capacity)), strict=True)
            )
            is_either = all(one in ((len(offsets), 2), (0, *shape[1:])) for one in WORLD.allgather(own.shape))
            assert arcs == by_plain_loops(shape, offsets, meant + 0 * weights) or is_either and said, (
                shape,
                given,
            )


def test_where_two_forms_fit_the_warning_spells_out_both():
    with pytest.warns(
        UserWarning, match=r"read as a weight for each cell.*\[weights\] \* 2.*np.full"
    ) as said:
        graph = Graph.from_grid(np.zeros((2, 2), int), [(1, 2), (3, 4)], comm=WORLD)
    assert said[0].filename == __file__
    assert set(whole(graph.capacity).tolist()) <= {1, 2, 3, 4}


def test_a_pair_on_a_grid_two_wide_needs_no_warning():
    with warnings.catch_warnings(action="error"):
        graph = Graph.from_grid(np.zeros((2, 3, 2), int), [(7, 0)], neighbours=[(0, -1, 0)], comm=WORLD)
    assert set(graph.capacity[graph.tail > graph.head].tolist()) == {7}


@pytest.mark.parametrize("extreme", [5, 90, -90, -128, -(2**31), 99.5, -np.inf])
def test_the_largest_capacity_is_that_of_an_arc(extreme):
    bias = np.array([[1, -2, 0], [3, extreme, -1]])
    links = np.array([[7, 8, 1000], [9, 6, 1000]])  # the last column has no link along its row
    graph = Graph.from_grid(bias, [4, links])
    assert record_of(graph).grid.largest_capacity() == graph.capacity.max() == max(abs(extreme), 9)
