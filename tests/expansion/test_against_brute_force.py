"""`mpiflow.label` on tiny problems, against alpha-expansion and the optimum by brute force."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import pytest
from ranks import WORLD, whole

import mpiflow
from mpiflow.expansion import moves

pytestmark = pytest.mark.mpi


class Case(NamedTuple):
    """A whole problem, with its links listed, and the arguments that state this rank's part of it."""

    cost: np.ndarray  # a row for each cell
    edges: np.ndarray
    weights: np.ndarray
    distance: np.ndarray
    arguments: dict

    def energies(self, labellings):
        """Return the energy of each row of labels."""
        of_cells = self.cost[np.arange(len(self.cost)), labellings].sum(axis=1)
        return (
            of_cells
            + self.distance[labellings[:, self.edges[:, 0]], labellings[:, self.edges[:, 1]]] @ self.weights
        )

    def best_move(self, labels, label):
        """Return the labels after the smallest of the best moves."""
        subsets = np.array(sorted(itertools.product([0, 1], repeat=len(labels)), key=sum))
        moved = np.where(subsets, label, labels)
        energies = self.energies(moved)
        return moved[np.argmax(energies <= energies.min() + 1e-9 * abs(energies.min()))]

    def expanded(self):
        """Return the labels that alpha-expansion ends with."""
        labels, before = self.cost.argmin(axis=1), None
        while not np.array_equal(labels, before):
            before = labels
            for label in range(len(self.distance)):
                labels = self.best_move(labels, label)
        return labels

    def optimum(self):
        return self.energies(np.array(list(np.ndindex(*[len(self.distance)] * len(self.cost))))).min()


def own_part(values):
    """Return this rank's rows of an array. Higher ranks get more, and rank 0 often none."""
    return values[
        len(values) * WORLD.rank**2 // WORLD.size**2 : len(values) * (WORLD.rank + 1) ** 2 // WORLD.size**2
    ]


def random_case(seed, is_grid, numbers):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 5))

    def draw(low, high, shape):
        if numbers == "real":
            return rng.uniform(low, high, shape)
        return rng.integers(low, high, shape) * {"whole": 1, "wide": 10**11, "decimal": 0.01}[numbers]

    points = rng.uniform(0, 2, (count, 2)) if numbers == "real" else rng.permutation(6)[:count, None]
    distance = np.minimum(np.sqrt(((points[:, None] - points) ** 2).sum(axis=2)), 3)
    distance = distance if numbers == "real" else distance.astype(int)
    arguments = {"distance": distance}
    if seed % 3 == 0:
        distance, arguments = 1 - np.eye(count, dtype=int), {}
    shape = [(7,), (2, 4), (3, 2), (2, 2, 2), (1, 5)][seed % 5] if is_grid else (int(rng.integers(1, 8)),)
    cost = draw(-3 * (seed % 2), 12, (*shape, count))
    if cost.dtype.kind == "f":
        cost[..., 1:][rng.random(cost[..., 1:].shape) < 0.15] = np.inf
    if is_grid:
        offsets = [one for one in itertools.product((1, 0, -1), repeat=len(shape)) if one > (0,) * len(shape)]
        offsets = [one for one in offsets if rng.random() < 0.7] or offsets[:1]
        by_offset = draw(0, 5, (len(offsets), *shape))
        links = [
            (np.ravel_multi_index(cell, shape), np.ravel_multi_index(other, shape), by_offset[k][cell])
            for k, offset in enumerate(offsets)
            for cell in np.ndindex(shape)
            if np.all((0 <= (other := np.add(cell, offset))) & (other < shape))
        ]
        edges, weights = (
            np.array([link[:2] for link in links], int).reshape(-1, 2),
            np.array([link[2] for link in links]),
        )
        pairs = [(own_part(one), own_part(one)) for one in by_offset]
        arguments |= {"weights": pairs, "neighbours": offsets}
    else:  # with loops, and with parallel and opposite edges
        edges = rng.integers(0, shape[0], (rng.integers(0, 14), 2))
        weights = draw(0, 5, len(edges))
        arguments |= {"weights": own_part(weights), "edges": own_part(edges)}
    return Case(cost.reshape(-1, count), edges, weights, distance, arguments | {"cost": own_part(cost)})


@pytest.mark.parametrize("numbers", ["whole", "wide", "decimal", "real"])
@pytest.mark.parametrize("is_grid", [True, False])
def test_no_expansion_lowers_the_result_and_the_bound_holds(is_grid, numbers, default_and_spread):
    for seed in range(30 if WORLD.size == 1 else 10):
        case = random_case(seed, is_grid, numbers)
        found = mpiflow.label(**case.arguments)
        assert found.labels.shape == case.arguments["cost"].shape[:-1]
        labels, optimum, slack = (
            whole(found.labels).ravel(),
            case.optimum(),
            1e-5 if numbers == "real" else 1e-9,
        )
        assert np.array_equal(labels, case.expanded()), seed
        assert found.energy == pytest.approx(case.energies(labels[None])[0], rel=1e-15, abs=slack)
        assert isinstance(found.energy, int) == (numbers in ("whole", "wide"))
        assert found.lower_bound <= optimum + slack
        cheapest, apart = case.cost.min(axis=1).sum(), case.distance[case.distance > 0]
        assert found.energy - cheapest <= found.factor * (optimum - cheapest) + slack
        if len(case.distance) == 2:
            assert (found.status, found.factor, found.lower_bound) == ("optimal", 1, found.energy)
        else:
            assert (found.status, found.factor) == ("converged", pytest.approx(2 * apart.max() / apart.min()))


def noisy_picture(shape=(24, 20)):
    """Return the costs of five grey values for a noisy ramp, and a truncated linear distance."""
    values = np.linspace(0, 80, shape[0])[:, None] + np.random.default_rng(0).normal(0, 25, shape)
    steps = np.arange(5)
    return np.abs(values[..., None] - 20 * steps).astype(int), np.minimum(np.abs(steps[:, None] - steps), 2)


def test_kept_flows_boxes_and_edges_change_no_label(monkeypatch, kept_spread, uneven_boxes, storages):
    cost, distance = noisy_picture()
    alone = mpiflow.label(cost, 9, distance, comm=WORLD.Split(WORLD.rank))
    assert alone.steps > len(distance) + 1  # so that some moves start from kept flows
    cells = np.arange(cost[..., 0].size).reshape(cost.shape[:2])
    edges = np.r_[
        np.c_[cells[1:].ravel(), cells[:-1].ravel()], np.c_[cells[:, :-1].ravel(), cells[:, 1:].ravel()]
    ]
    both_ways = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    for kept in (5, 2, 0):
        monkeypatch.setattr(moves, "labels_with_kept_flow", lambda *_, kept=kept: kept)
        for found in (
            mpiflow.label(own_part(cost), 9, distance),
            mpiflow.label(own_part(cost), 9, distance, neighbours=both_ways),
            mpiflow.label(own_part(cost.reshape(-1, 5)), 9, distance, edges=own_part(edges)),
            mpiflow.label(own_part(cost.reshape(-1, 5)), 4.5, distance, edges=own_part(np.r_[edges, edges])),
        ):
            assert np.array_equal(whole(found.labels).ravel(), alone.labels.ravel())
            assert found.energy == alone.energy
    assert set(storages) == {"Lattice", "Listed"}


@pytest.mark.parametrize("limit", ["max_steps", "time_limit", "stop"])
def test_a_stopped_run_goes_on_to_the_same_labels_on_other_ranks(limit, folder, kept_spread):
    cost, distance = noisy_picture()
    expected, alone, checkpoint = (
        mpiflow.label(own_part(cost), 9, distance),
        WORLD.Split(WORLD.rank),
        folder / "c.h5",
    )
    energies = []
    for turn in itertools.count(1):
        answers = iter([False] * 3 * turn)  # of `stop`, which gives each run a little longer
        value = {"max_steps": 2 * turn, "time_limit": 0, "stop": functools.partial(next, answers, True)}[
            limit
        ]
        options = {"checkpoint": checkpoint, limit: value}
        if turn % 2:
            found = mpiflow.label(own_part(cost), 9, distance, **options)
            outcome = found.status, found.energy, whole(found.labels)
        else:
            found = mpiflow.label(cost, 9, distance, comm=alone, **options) if WORLD.rank == 0 else None
            outcome = WORLD.bcast(found and (found.status, found.energy, found.labels))
        status, energy, labels = outcome
        apart = sum(distance[one[1:], one[:-1]].sum() for one in (labels, labels.T))
        assert energy == np.take_along_axis(cost, labels[..., None], 2).sum() + 9 * apart
        energies.append(energy)
        if status != "stopped":
            break
    assert turn > 2 and energies == sorted(energies, reverse=True)
    assert np.array_equal(labels, whole(expected.labels))


def test_a_checkpoint_serves_only_its_own_problem(folder):
    cost, distance = noisy_picture()
    checkpoint, seen = folder / "c.h5", []
    found = mpiflow.label(
        own_part(cost), 9, distance, checkpoint=checkpoint, max_steps=1, progress=seen.append
    )
    assert (found.status, found.factor, found.lower_bound) == ("stopped", np.inf, cost.min(axis=2).sum())
    assert (seen[-1].phase, seen[-1].steps, seen[-1].upper_bound) == ("expansion", 1, found.energy)
    other = cost.copy()
    other[5, 5, 2] += 1
    for arguments in ((own_part(other), 9, distance), (own_part(cost), 8, distance), (own_part(cost), 9)):
        with pytest.raises(mpiflow.InputError, match="is the checkpoint of (other costs|another graph)"):
            mpiflow.label(*arguments, checkpoint=checkpoint)
    with pytest.raises(mpiflow.InputError, match="call that again"):
        mpiflow.resume(checkpoint)


def changed(cell, value):
    cost = np.ones((6, 2, 3))
    cost[cell] = value
    return cost


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"distance": [[0, 1, 4], [1, 0, 1], [4, 1, 0]]}, "label 0 to label 2 it is 4, .* by way of label 1"),
        ({"distance": [[0, 1, 1], [2, 0, 1], [1, 1, 0]]}, "from label 1 to label 0 it is 2, but back"),
        ({"distance": np.ones((3, 3))}, "from label 0 to label 0 it is 1.0, but it must be 0"),
        ({"distance": np.eye(3) - 1}, "0 or more"),
        ({"distance": np.ones((2, 2))}, "each of the 3 labels"),
        ({"cost": changed((5, 1, 2), np.nan)}, r"cell \(5, 1\) has a cost that is NaN"),
        ({"cost": changed((4, 0), np.inf)}, r"cell \(4, 0\) has every label forbidden"),
        ({"cost": changed((4, 0, 1), -np.inf)}, "minus infinity"),
        ({"cost": np.full((6, 2, 3), 2**59)}, "past the exact range"),
        ({"cost": changed((4, 0), 1e300)}, "past the exact range"),
        ({"weights": 2**55}, "past the exact range"),
        ({"cost": np.random.default_rng(0).random((6, 2, 3)), "weights": 1e15}, "under three digits"),
        ({"weights": np.inf}, "must be finite"),
        ({"weights": -1}, "negative"),
        ({"weights": [(1, 2), (1, 1)]}, "the same in both directions"),
        ({"cost": np.ones(6)}, "an axis for the labels"),
        ({"cost": np.full((6, 2, 3), "a")}, "real numbers"),
        ({"cost": np.ones((6, 3)), "edges": [(0, 6)]}, "edge 0 joins 0 and 6"),
        ({"cost": np.ones((6, 3)), "edges": [(0, 1, 2)]}, "a row of two vertices"),
        ({"cost": np.ones((6, 3)), "edges": [(0, 1)], "weights": [1, 2]}, "one for each of the 1 edges"),
        ({"cost": np.ones((6, 3)), "edges": [(0, 1)], "weights": np.nan}, "that of edge 0 is nan"),
        ({"edges": [(0, 1)], "neighbours": 4}, "drop one of them"),
    ],
)
def test_bad_input_is_refused_on_every_rank(changes, message):
    arguments = {"cost": np.ones((6, 2, 3), int), "weights": 1} | changes
    with pytest.raises(mpiflow.InputError, match=message):
        mpiflow.label(**arguments | {"cost": own_part(arguments["cost"])})


@pytest.mark.skipif(WORLD.size == 1, reason="one rank agrees with itself")
def test_ranks_that_disagree_are_refused():
    odd = WORLD.rank == 1
    with pytest.raises(mpiflow.InputError, match=r"\(2, 2, 3\) on rank 0 and \(2, 2, 4\) on rank 1"):
        mpiflow.label(np.ones((2, 2, 3 + odd)), 1)
    with pytest.raises(mpiflow.InputError, match="`distance` must be the same"):
        mpiflow.label(np.ones((2, 2)), 1, (1 + odd) * (1 - np.eye(2)))
    with pytest.raises(mpiflow.InputError, match="on all ranks or on none"):
        mpiflow.label(np.ones((2, 2)), 1, edges=[] if odd else None)


def test_a_huge_cost_forbids_a_label_and_costs_no_digits():
    for huge in (2**62, 1e30):
        found = mpiflow.label(own_part(np.array([[0, huge], [3, 2], [huge, 1]])), 2)
        assert (whole(found.labels).tolist(), found.energy) == ([0, 1, 1], 5)


def test_labels_that_are_no_distance_apart_have_no_bound():
    found = mpiflow.label(own_part(np.array([[0, 3, 5], [4, 1, 0]])), 2, [[0, 0, 1], [0, 0, 1], [1, 1, 0]])
    assert (whole(found.labels).tolist(), found.energy, found.factor, found.lower_bound) == (
        [0, 1],
        1,
        np.inf,
        0,
    )


def test_a_large_real_problem_keeps_its_digits_beside_one_heavy_link():
    cost, weights = np.random.default_rng(0).random((260, 260, 3)), np.full((260, 260), 0.3)
    units = []
    for heavy in (0.3, 1e6):
        weights[3, 3] = heavy
        found = mpiflow.label(own_part(cost), own_part(weights))
        labels = whole(found.labels)
        of_links = (
            weights[:-1][labels[1:] != labels[:-1]].sum()
            + weights[:, :-1][labels[:, 1:] != labels[:, :-1]].sum()
        )
        assert found.energy == pytest.approx(
            np.take_along_axis(cost, labels[..., None], 2).sum() + of_links, rel=1e-10
        )
        units.append(found.unit)
    assert max(units) <= 1e-8
