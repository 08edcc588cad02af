"""Routes, halos and copies of boxes, each against the same thing done on whole arrays."""

import math

import numpy as np
import pytest
from ranks import WORLD, whole

from mpiflow.parallel import team as teams
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.route import Route, splitters_of
from mpiflow.parallel.team import Team
from mpiflow.parallel.tiling import SpreadArray, Tiling

pytestmark = pytest.mark.mpi

RANK, SIZE = WORLD.rank, WORLD.size


def uneven_offsets(random, length):
    return np.sort(np.r_[0, random.integers(0, length + 1, SIZE - 1), length])


@pytest.mark.parametrize("reach", [0, 1, SIZE])
@pytest.mark.parametrize("few_ranks", [64, SIZE - 0.5])
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "i8", "S5"])
def test_a_route_delivers_in_order_and_replies_to_the_askers(
    reach, few_ranks, dtype, tiny_pieces, monkeypatch
):
    monkeypatch.setattr(teams, "_FEW_RANKS", few_ranks)
    random = np.random.default_rng(RANK)
    destination = (RANK + random.integers(-reach, reach + 1, 40 * (RANK != 1))).clip(0, SIZE - 1)
    values, route = random.integers(0, 200, len(destination)).astype(dtype), Route(Team(WORLD), destination)
    arrived = route.send(values)
    assert np.array_equal(arrived, whole(values)[whole(destination) == RANK])
    assert np.array_equal(route.reply(arrived), values)


@pytest.mark.parametrize("seed", range(6))
def test_a_halo_joins_the_copies_of_each_vertex(seed):
    offsets, random = uneven_offsets(np.random.default_rng(seed), 60), np.random.default_rng([seed, RANK])
    owned = np.arange(*offsets[RANK : RANK + 2])
    ghosts = np.setdiff1d(random.integers(0, 60, 25 * (offsets[1] < 60)), owned)
    halo, vertex = Halo(Team(WORLD), offsets, ghosts), np.r_[owned, ghosts]
    values = random.integers(1, 1000, len(vertex))
    expected = np.bincount(whole(vertex), whole(values))
    assert np.array_equal(halo.totals(values.copy()), expected[vertex])
    assert np.array_equal(halo.swap(vertex[halo.portal_vertex]), vertex[halo.portal_vertex])
    assert np.array_equal(halo.swap(halo.at_ghost), ~halo.at_ghost)
    halo.add_to_owners(values)
    assert np.array_equal(values, np.r_[expected[owned], 0 * ghosts])


@pytest.mark.parametrize("seed", range(12))
def test_slabs_move_to_ranges_to_chunks_and_to_any_order_of_axes(seed, tiny_pieces):
    random, team = np.random.default_rng(seed), Team(WORLD)
    shape = tuple(random.choice([1, 2, 5, 9], random.integers(1, 5)).tolist())
    array, axis = np.arange(math.prod(shape)).reshape(shape), int(random.integers(len(shape)))
    slabs = Tiling.of_slabs(shape, uneven_offsets(random, shape[axis]), axis)
    spread, order = (
        SpreadArray(team, shape, slabs, array[slabs.boxes_on(RANK)[0]]),
        random.permutation(len(shape)),
    )
    assert np.array_equal(spread.in_c_order(), array.ravel()[team.share(array.size)])
    assert np.array_equal(whole(spread.transposed(order).in_c_order()), array.transpose(order).ravel())
    chunks = Tiling.of_chunks(shape, random.integers(1, 5, len(shape)).tolist(), SIZE)
    assert np.array_equal(np.sort(whole(own := spread.copied_to(chunks))), array.ravel())
    for box, view in zip(chunks.boxes_on(RANK), chunks.views(RANK, own), strict=True):
        assert np.array_equal(view, array[box])


@pytest.mark.parametrize("parts", [1, SIZE, 50])
@pytest.mark.parametrize("distinct", [1, 10**6])
def test_splitters_are_the_quantiles_of_all_samples(parts, distinct):
    sample = np.random.default_rng(RANK).integers(0, distinct, 3 + 100 * RANK)
    everything = np.sort(whole(sample))
    expected = everything[np.arange(1, parts) * len(everything) // parts]
    assert np.array_equal(splitters_of(Team(WORLD), sample, parts), expected)


@pytest.mark.parametrize("size", [0, 1e-200, 1, 1e200])
def test_floats_add_up_to_the_same_bits_in_any_order(size):
    values, team = size * np.random.default_rng(0).normal(size=SIZE), Team(WORLD)
    total = team.sum_of_floats(values[RANK])
    assert (
        total == team.sum_of_floats(values[-1 - RANK]) == pytest.approx(math.fsum(values), rel=1e-12, abs=0)
    )
