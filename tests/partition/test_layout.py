"""The layout of boxes, and the patches and owners that follow from it. None of this needs MPI."""

import itertools
import math

import numpy as np
import pytest

from mpiflow.parallel.rims import patches_of
from mpiflow.parallel.tiling import Tiling, box_between
from mpiflow.partition.layout import Layout, Work, owner_of
from mpiflow.partition.runs import boxes, stripes


def ball(shape, count, seed=0):
    """Return cells of a round object that lies off the centre."""
    points = np.random.default_rng(seed).uniform(-1, 1, (2 * count, len(shape)))
    points = points[np.linalg.norm(points, axis=1) < 1]
    return ((0.4 + 0.3 * points) * shape).astype(np.int64)


def random_layout(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.choice([1, 2, 3, 7, 20], random.integers(1, 5)).tolist())
    work = Work(ball(shape, 300, seed), random.choice([0, 1, 1000]), random.choice([1, 50, np.inf]))
    return Layout(shape, int(random.integers(1, 24)), random.random(len(shape)).tolist(), work)


def painted(tiling, shape):
    """Return the rank of each cell, after checking that it lies in exactly one box."""
    owner, count = np.zeros(shape, int), np.zeros(shape, int)
    for low, high, rank in zip(*tiling, strict=True):
        owner[box_between(low, high)] = rank
        count[box_between(low, high)] += 1
    assert np.all(count == 1)
    return owner


@pytest.mark.parametrize("seed", range(40))
def test_boxes_cover_the_lattice_and_the_cuts_find_each_owner(seed):
    layout = random_layout(seed)
    owner = painted(layout.tiling(layout.ranks + 2), layout.shape)
    for cell in np.argwhere(owner >= 0)[:: owner.size // 200 + 1]:
        assert owner_of.py_func(layout.cuts, cell) == owner[tuple(cell)]
    places, parts = boxes(layout, 1, owner.size + 2).locate(np.arange(owner.size + 2))
    assert np.array_equal(parts[1:-1], owner.ravel())
    assert np.array_equal(np.argsort(places), np.argsort(parts, kind="stable"))


@pytest.mark.parametrize("ranks", [3, 16, 64])
def test_boxes_share_the_work_of_a_round_object(ranks):
    shape = (400, 480, 400)
    cells = ball(shape, 30_000)
    work = Work(cells, 0.5 * math.prod(shape) / len(cells))

    def imbalance(layout):
        inside = np.all((layout.low[:, None] <= cells) & (cells < layout.high[:, None]), axis=2)
        costs = (layout.high - layout.low).prod(axis=1) + work.weight * inside.sum(axis=1)
        return costs.max() / costs.mean()

    assert (
        imbalance(Layout(shape, ranks, [1, 1, 4], work)) < 1.05 < imbalance(Layout(shape, ranks, [1, 1, 4]))
    )


def test_ten_thousand_boxes_are_bounded_in_size_and_in_neighbours():
    shape, ranks, axes = (500, 20_000, 20_000), 10_000, np.eye(3, dtype=int)
    layout = Layout(shape, ranks, [1, 1, 4], Work(ball(shape, 30_000), 1e9, 1.5 * math.prod(shape) / ranks))
    sizes, tiling = (layout.high - layout.low).prod(axis=1), layout.tiling(ranks)
    assert sizes.sum() == math.prod(shape) and sizes.min() > 0
    assert 1.2 * sizes.mean() < sizes.max() < 1.02 * 1.5 * sizes.mean()
    for rank in range(0, ranks, 97):
        assert owner_of.py_func(layout.cuts, layout.low[rank]) == rank
        assert owner_of.py_func(layout.cuts, layout.high[rank] - 1) == rank
        assert 2 <= len(patches_of(tiling, rank, axes, 0 * axes[0])) < 64


@pytest.mark.parametrize("seed", range(20))
def test_neighbours_agree_on_patches_that_hold_every_link(seed):
    layout, random = random_layout(seed), np.random.default_rng(seed)
    tiling, origin = layout.tiling(layout.ranks), 0 * layout.low[0]
    offsets, owner = random.integers(-2, 3, (4, len(origin))), painted(tiling, layout.shape)
    patches = [patches_of(tiling, rank, offsets, origin) for rank in range(layout.ranks)]
    for one, other in itertools.permutations(range(layout.ranks), 2):
        here = [(patch.box, patch.is_ghost) for patch in patches[one] if patch.rank == other]
        assert here == [(patch.box, not patch.is_ghost) for patch in patches[other] if patch.rank == one]
    for rank in range(layout.ranks):
        is_held = owner == rank
        for patch in patches[rank]:
            assert np.all(owner[patch.box] == (patch.rank if patch.is_ghost else rank))
            is_held[patch.box] = True
        ends = (np.argwhere(owner == rank)[:, None] + offsets).reshape(-1, len(origin))
        assert is_held[tuple(ends[np.all((ends >= 0) & (ends < layout.shape), axis=1)].T)].all()


@pytest.mark.parametrize("seed", range(30))
def test_a_range_of_cells_is_a_few_boxes_in_order(seed):
    shape, random = random_layout(seed).shape, np.random.default_rng(seed)
    cells = np.arange(math.prod(shape))
    offsets = np.sort(np.r_[0, random.integers(0, len(cells) + 1, 6), len(cells)])
    tiling = Tiling.of_ranges(shape, offsets)
    assert np.array_equal(painted(tiling, shape).ravel(), np.arange(7).repeat(np.diff(offsets)))
    for rank in range(7):
        views = tiling.views(rank, cells[offsets[rank] :])
        assert len(views) < 2 * len(shape)
        for box, view in zip(tiling.boxes_on(rank), views, strict=True):
            assert np.array_equal(cells.reshape(shape)[box], view)


@pytest.mark.parametrize(
    ("vertices", "parts"), [(5, 8), (100, 3), (4097, 2), (300_001, 7), (3_000_000, 10_000)]
)
def test_stripes_give_each_vertex_a_place_from_a_few_words_for_each_part(vertices, parts):
    runs = stripes(vertices, parts, higher_end_holds=True)
    places, owners = runs.locate(np.arange(vertices))
    assert np.array_equal(np.argsort(places), np.argsort(owners, kind="stable"))
    assert places.max() == vertices - 1
    assert np.array_equal(np.diff(runs.offsets), np.bincount(owners, minlength=parts))
    assert np.ptp(np.diff(runs.offsets)) <= 1 + vertices / parts / 100 and len(runs.formula.part) == 2 * parts
