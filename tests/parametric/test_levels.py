"""Levels against brute force in fractions, against other solvers, and on any ranks against one."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import reference
from graphs import verify_levels
from mpi4py import MPI
from ranks import WORLD, spread, whole
from scipy import optimize, sparse

import mpiflow
from mpiflow.exact import pacing
from mpiflow.library.graph import record_of
from mpiflow.run.options import Options
from mpiflow.run.solver import Solver
from mpiflow.run.watch import Watch

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]

LONGEST = 2**63 - 1


def brute_force(case, weights):
    """Each set's capacity is a line in λ. Returns the levels, or None if every cut is infinite."""
    inner = [vertex for vertex in range(case.size) if vertex not in (case.source, case.sink)]
    arcs, lines = list(zip(case.tail.tolist(), case.head.tolist(), case.capacity.tolist(), strict=True)), []
    for chosen in itertools.product((False, True), repeat=len(inner)):
        side = {case.source, *itertools.compress(inner, chosen)}
        leaving = [capacity for tail, head, capacity in arcs if tail in side and head not in side]
        if not {math.inf, LONGEST} & set(leaving):
            slope = sum(Fraction(str(weights[vertex])) for vertex in side - {case.source})
            lines.append((sum(Fraction(str(one)) for one in leaving), slope, side))
    if not lines:
        return None
    lowest = {slope: cut for cut, slope, _ in sorted(lines, key=lambda line: -line[0])}
    crossings = {(lowest[a] - lowest[b]) / (b - a) for a, b in itertools.combinations(lowest, 2)}
    lines = [line for line in lines if line[0] == lowest[line[1]]]
    levels = [math.inf] * case.size
    for point in [*sorted(crossings, reverse=True), -math.inf]:
        at = min(crossings, default=0) - Fraction(1) if point == -math.inf else point
        least = min(cut + at * slope for cut, slope, _ in lines)
        smallest = set.intersection(*(side for cut, slope, side in lines if cut + at * slope == least))
        levels = [level if vertex in smallest else point for vertex, level in enumerate(levels)]
    return levels


def fractions_of(found, comm=WORLD):
    pairs = list(
        zip(whole(found.numerator, comm).tolist(), whole(found.denominator, comm).tolist(), strict=True)
    )
    assert all(math.gcd(*pair) == 1 and pair[1] >= 0 for pair in pairs)
    levels = [Fraction(above, below) if below else above * math.inf for above, below in pairs]
    assert whole(found.level, comm).tolist() == list(map(float, levels))
    return levels


def small_case(seed):
    """Few values make ties. Some have zero weights, infinite capacities or decimals."""
    rng = np.random.default_rng(seed)
    size, largest = int(rng.integers(2, 10)), rng.choice([1, 3, 1000])
    source, sink = rng.choice(size, 2, replace=False).tolist()
    tail, head = rng.integers(0, size, (2, count := int(rng.integers(0, 4 * size))))
    tail[rng.random(count) < 0.2], head[rng.random(count) < 0.2] = source, sink
    capacity = rng.integers(0, largest, count, endpoint=True)
    capacity = capacity / 100 if seed % 5 == 0 else capacity
    capacity[rng.random(count) < rng.choice([0, 0.1, 0.3])] = LONGEST if seed % 5 else math.inf
    weights = (np.ones(size, int), rng.integers(0, 2, size), rng.integers(0, 5, size))[seed % 3]
    return reference.Case(
        size, tail, head, capacity, source, sink
    ), weights / 10 if seed % 7 == 0 else weights


def check_against_brute_force(case, weights, graph, path):
    if (expected := brute_force(case, weights)) is None:
        with pytest.raises(mpiflow.UnboundedFlowError):
            mpiflow.levels(graph, weights)
        return
    found = mpiflow.levels(graph, weights, output=path)
    assert fractions_of(found) == expected and found.exact
    assert "all levels are right" in verify_levels(graph, path)
    assert whole(found.breakpoints["level"]).tolist() == sorted(set(map(float, expected)) - {-math.inf})[::-1]


@pytest.mark.parametrize("seeds", range(0, 150, 30))
def test_random_graphs_agree_with_brute_force(seeds, folder):
    for seed in range(seeds, seeds + 30):
        case, weights = small_case(seed)
        check_against_brute_force(case, weights, spread(case), folder / "levels.h5")


def grid_of(rng, shape, comm=WORLD, largest=5):
    """With one-way links, infinite ones, and cells that are tied to a terminal."""
    slab = np.array_split(np.arange(shape[0]), comm.size)[comm.rank]
    bias = rng.integers(-2 * largest, 2 * largest, shape).astype(float)
    bias[rng.random(shape) < rng.choice([0, 0.1])] *= 0
    bias.flat[0] = rng.choice([bias.flat[0], math.inf, -math.inf])
    kinds = [rng.integers(0, largest, shape), np.full(shape, 2), np.zeros(shape), np.full(shape, math.inf)]
    kinds.append(np.where(rng.random(shape) < 0.2, math.inf, kinds[0]))
    pairs = [tuple(kinds[k][slab] for k in rng.choice(5, 2, p=[0.4, 0.2, 0.2, 0.1, 0.1])) for _ in shape]
    return mpiflow.Graph.from_grid(bias[slab], pairs, comm=comm), slab


def test_random_grids_agree_with_brute_force(folder):
    for seed in range(30):
        graph, _ = grid_of(rng := np.random.default_rng(seed), (4, 2))
        weights = rng.integers(seed % 2, 3, 10)
        case = reference.Case(10, *map(whole, (graph.tail, graph.head, graph.capacity)), 8, 9)
        check_against_brute_force(
            case, weights, grid_of(np.random.default_rng(seed), (4, 2))[0], folder / "l.h5"
        )


@pytest.mark.parametrize("seed", range(8))
def test_any_ranks_and_storage_give_the_same_and_it_is_proved(seed, folder):
    shape = ((30, 20), (9, 8, 7))[seed % 2]
    weights = np.random.default_rng(seed).integers(seed % 3 > 0, 2 + 2 * (seed % 3 != 1), shape)
    alone = mpiflow.levels(grid_of(np.random.default_rng(seed), shape, MPI.COMM_SELF)[0], weights)
    graph, slab = grid_of(np.random.default_rng(seed), shape)
    for partition in ("auto", "stripe"):
        found = mpiflow.levels(graph, weights[slab], partition=partition, output=folder / "l.h5")
        assert fractions_of(found) == fractions_of(alone, MPI.COMM_SELF)
        assert "all levels are right" in verify_levels(graph, folder / "l.h5")
        for stored in (found, mpiflow.read_result(folder / "l.h5", comm=WORLD)):
            assert all(
                np.array_equal(whole(stored.breakpoints[k]), one) for k, one in alone.breakpoints.items()
            )
            assert np.array_equal(whole(stored.mask), alone.mask)
    cut = mpiflow.solve(graph, cut_only=True)
    assert found.value == cut.value and np.array_equal(found.source_side, cut.source_side)


def test_terminals_with_amounts_have_levels_of_their_own(folder):
    arcs = ([0, 1, 3], [1, 2, 1], [9, 4, 1]) if WORLD.rank == 0 else ([], [], [])
    graph = mpiflow.Graph.from_arcs(*arcs, source={0: 7, 3: math.inf}, sink={2: 6}, comm=WORLD)
    assert fractions_of(mpiflow.levels(graph, output=folder / "l.h5")) == [2, 2, -2, math.inf]
    assert "2 finite" in verify_levels(graph, folder / "l.h5")


def test_accelerated_converges_to_the_same_y():
    graph = spread(reference.grid_case(1, 6, 5, everywhere=True))
    solver = Solver(record_of(graph), Options(method="accelerated"), Watch(graph.team))
    solver.run(recover=False, until_step=3000)
    balanced = whole(solver.ownership.to_shares(solver.network.scale.amounts(*solver.phase.excess())))[:-2]
    assert balanced == pytest.approx(whole(mpiflow.levels(graph).level)[:-2], abs=1e-3)


def fitted(data, weights, tail, head, capacity):
    """The data times the weights are the supplies."""
    size, supply = len(data), np.round(data * weights, 10) if data.dtype.kind == "i" else data * weights
    ends = np.where(supply > 0, size, np.arange(size)), np.where(supply > 0, np.arange(size), size + 1)
    arcs = (
        np.r_[tail, ends[0]],
        np.r_[head, ends[1]],
        np.r_[np.broadcast_to(capacity, len(tail)), abs(supply)],
    )
    return spread(reference.Case(size + 2, *arcs, size, size + 1)), np.r_[weights, 0, 0]


@pytest.mark.parametrize("kind", ["whole", "real data", "all real"])
def test_isotonic_regression_agrees_with_scipy(kind, folder):
    rng, chain = np.random.default_rng(5), np.arange(399)
    data, weights = rng.normal(np.arange(400), 60), rng.uniform(1, 9, 400)
    data, weights = (
        data.astype(int) if kind == "whole" else data,
        weights if kind == "all real" else weights.astype(int),
    )
    graph, all_weights = fitted(data, weights, chain, chain + 1, 1e13 if kind == "real data" else math.inf)
    found = mpiflow.levels(graph, all_weights, output=folder / "l.h5")
    expected = optimize.isotonic_regression(data, weights=weights).x
    assert whole(found.level)[:-2] == pytest.approx(expected, abs=2e-3 if kind == "all real" else 1e-9)
    assert found.exact == (kind == "whole") == (found.scale == 1)
    assert ("in units of" in verify_levels(graph, folder / "l.h5")) != found.exact


@pytest.mark.parametrize("seed", range(3))
def test_the_densest_subgraph_agrees_with_a_linear_programme(seed):
    rng, size = np.random.default_rng(seed), 60
    edges = np.r_[rng.integers(0, size, (150, 2)), rng.integers(0, 12, (40, 2))]
    one, other = np.unique(np.sort(edges[edges[:, 0] != edges[:, 1]]), axis=0).T
    degree, count = np.bincount(np.r_[one, other], minlength=size), len(one)
    found = mpiflow.levels(*fitted(degree / 2, np.full(size, 2), np.r_[one, other], np.r_[other, one], 1))
    # Charikar's programme: the vertices share a total of 1, and an edge earns the less of its ends' shares.
    limits = sparse.vstack(
        [sparse.hstack([sparse.eye(count), -sparse.eye(size).tocsr()[ends]]) for ends in (one, other)]
    )
    is_edge = np.arange(count + size) < count
    best = optimize.linprog(-1.0 * is_edge, limits, np.zeros(2 * count), [~is_edge], [1])
    level = whole(found.level)[:-2]
    densest = level == level.max()
    assert level.max() == pytest.approx(-best.fun) == np.sum(densest[one] & densest[other]) / densest.sum()


def test_pieces_too_large_for_their_exact_mean_are_split_near_it(folder):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        data, weights = rng.permutation(6) * 1000 + 3 * seed, 2**23 + rng.integers(0, 99, 6)
        graph, weights = fitted(data, weights, np.arange(5), np.arange(5) + 1, 7)
        case = reference.Case(8, *map(whole, (graph.tail, graph.head, graph.capacity)), 6, 7)
        check_against_brute_force(case, weights, graph, folder / "l.h5")


@pytest.mark.parametrize(
    ("supplies", "weights"), [([2**62, 1], [1, 1]), ([2**45 + 1, 0], [2**40, 1]), ([3, 4], [2**62, 2**62])]
)
def test_what_would_overflow_is_refused(supplies, weights):
    case = reference.case_of(
        4, [(2, 0, supplies[0]), (2, 1, supplies[1]), (0, 1, LONGEST), (1, 0, LONGEST)], 2, 3
    )
    with pytest.raises(mpiflow.InputError, match="cannot be held exactly in 64 bits"):
        mpiflow.levels(spread(case), [*weights, 0, 0])


def test_real_numbers_that_would_overflow_are_rounded_and_the_result_says_so(folder):
    case = reference.case_of(4, [(2, 0, 2.0**45 + 1), (0, 1, math.inf), (1, 0, math.inf)], 2, 3)
    found = mpiflow.levels(graph := spread(case), [2**40, 1, 0, 0], output=folder / "l.h5")
    assert not found.exact and whole(found.level)[:2] == pytest.approx(32, rel=1e-7)
    assert "in units of" in verify_levels(graph, folder / "l.h5")


@pytest.mark.parametrize(
    ("weights", "fault"),
    [([1, 2], "weights, but 110 vertices"), (-1, "0 or more"), (math.nan, "finite"), ("a", "real numbers")]
    + [(np.ones((11, 10)), "fit no grid")],
)
def test_bad_weights_are_refused(weights, fault):
    with pytest.raises(mpiflow.InputError, match=fault):
        mpiflow.levels(spread(reference.grid_case(0)), weights)


@pytest.mark.parametrize("partition", ["auto", "stripe"])
def test_a_run_stopped_at_every_step_goes_on_with_other_ranks(partition, folder, monkeypatch):
    monkeypatch.setattr(pacing, "WORK_BETWEEN_PAUSES", 3000)
    shape, path, weights = (14, 12), folder / "c.h5", np.random.default_rng(1).integers(0, 3, 170)
    grid_of(np.random.default_rng(4), shape)[0].save(folder / "g.h5")
    expected = fractions_of(mpiflow.levels(graph := mpiflow.read_graph(folder / "g.h5", comm=WORLD), weights))
    found = mpiflow.levels(
        graph, weights, partition=partition, checkpoint=path, max_steps=1, output=folder / "l.h5"
    )
    assert found.status == "stopped" and np.isnan(whole(found.level)).any() and not (folder / "l.h5").exists()
    stages, steps = set(), 1
    while found.status == "stopped":
        assert (steps := steps + 1) < 400
        part = WORLD.Split(WORLD.rank > steps % WORLD.size)
        if WORLD.rank <= steps % WORLD.size:
            found = mpiflow.resume(path, comm=part, max_steps=steps, partition=("auto", partition)[steps % 2])
            stages.add(found.history[-1].lower_bound)
        found.status = WORLD.bcast(found.status)
        part.Free()
    assert len(stages) > 3 or WORLD.rank
    assert fractions_of(mpiflow.read_result(folder / "l.h5", comm=WORLD)) == expected
    assert "all levels are right" in verify_levels(graph, folder / "l.h5")
    assert fractions_of(mpiflow.resume(path, graph)) == expected
    with pytest.raises(mpiflow.InputError, match="gap belongs to a single cut"):
        mpiflow.resume(path, graph, gap=0.1)
