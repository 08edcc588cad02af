"""Tiny, huge, real and infinite capacities together, with gaps, amounts and updates, against exact
fractions."""

import itertools
import math
import weakref
from fractions import Fraction

import h5py
import numpy as np
import pytest
from graphs import verify
from ranks import WORLD, on_first_rank, whole

import mpiflow
from mpiflow import Graph, InputError
from mpiflow.inspection.checker import VerificationError
from mpiflow.library.graph import record_of
from mpiflow.run.result_file import write_result
from mpiflow.run.solver import Solver

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]

PALETTES = [
    [0, 1, 600, 3000, math.inf],
    [1, 7, 10**18, 2**63 - 1],
    [1e-30, 0.1, 1 / 3, 5, 1e18, math.inf],
    [0.25, 2.5, 3, 1e300],
    [2, 2**53 + 1, 2**60 + 1, math.inf],
    [3, 0.5, 2**55 + 1, 2**56 + 3],
]
SIZE = 7


def exact(number):
    return Fraction(number) if number < math.inf else math.inf


class Problem:
    def __init__(self, seed, with_amounts=False):
        self.rng = rng = np.random.default_rng(seed)
        self.palette = PALETTES[seed % len(PALETTES)]
        self.tail, self.head = rng.integers(0, SIZE, (2, rng.integers(4, 20)))
        self.capacity = [self.draw() for _ in self.tail]
        self.source, self.sink = (
            {vertex: self.draw() for vertex in group} if with_amounts else {group[0]: math.inf}
            for group in ((0, 1), (SIZE - 1, SIZE - 2))
        )

    def draw(self):
        return self.palette[self.rng.integers(len(self.palette))]

    def graph(self):
        own = slice(*(len(self.tail) * rank // WORLD.size for rank in (WORLD.rank, WORLD.rank + 1)))
        arcs = self.tail[own], self.head[own], self.capacity[own]
        return Graph.from_arcs(*arcs, source=self.source, sink=self.sink, num_vertices=SIZE, comm=WORLD)

    def cut(self, side):
        crossing = [
            c for u, v, c in zip(self.tail, self.head, self.capacity, strict=True) if side[u] > side[v]
        ]
        crossing += [most for vertex, most in self.source.items() if not side[vertex]]
        crossing += [most for vertex, most in self.sink.items() if side[vertex]]
        return math.inf if math.inf in crossing else sum(map(exact, crossing))

    def check(self, solve, gap=0):
        """Returns the result, or None if it was rightly refused."""
        value = min(map(self.cut, itertools.product((False, True), repeat=SIZE)))
        try:
            result = solve()
        except InputError as error:
            assert value >= 2**53 and ("too large" in str(error) or value == math.inf)
            return None
        assert result.lower_bound <= value <= self.cut(whole(result.source_side)) <= result.upper_bound
        if result.status == "optimal":
            assert abs(exact(result.value) - value) <= (0 if isinstance(result.value, int) else value / 10**9)
            assert (
                isinstance(result.value, int)
                or value < 2**53
                or 1e18 in self.palette
                or 1e300 in self.palette
            )
        elif result.status == "gap_reached" and gap < 1:
            assert result.lower_bound >= (1 - gap - 1e-12) * result.upper_bound
        return result


@pytest.mark.parametrize("with_amounts", [False, True])
@pytest.mark.parametrize("gap", [0, 1e-6, 0.05, 0.5, 0.99, 1] if WORLD.size == 1 else [0, 0.5, 1])
def test_every_gap(gap, with_amounts, folder):
    statuses = set()
    for seed in range(24):
        problem, path = Problem(seed + int(100 * gap), with_amounts), folder / "result.h5"
        method = ("auto", "auto", "auto", "accelerated", "auto")[seed % 5]
        for steps in (None, 1)[: 1 + (seed % 4 == 0)]:
            options = {"gap": gap, "max_steps": steps, "output": path}
            if result := problem.check(lambda: mpiflow.solve(problem.graph(), method, **options), gap):  # noqa: B023
                assert verify(problem.graph(), path)
                statuses.add(result.status)
    assert ("gap_reached" if gap > 0.9 else "optimal") in statuses


@pytest.mark.parametrize("gap", [0, 0.5])
def test_tracking(gap, folder):
    solved = 0
    for seed in range(24):
        problem = Problem(seed, with_amounts=seed >= 12)
        problem.capacity = [min(int(min(one, 2**62)), 2**60 + 1) % 2**61 for one in problem.capacity]
        try:
            tracker = mpiflow.Tracker(problem.graph(), cut_only=False, gap=gap)
        except InputError:
            continue
        for _ in range(6):
            arc, new = int(problem.rng.integers(len(problem.tail))), problem.draw()
            problem.capacity[arc] = new

            def solve(tracker=tracker, arc=arc, new=new):
                tracker.update([arc], [new])
                return tracker.solve()

            if result := problem.check(solve, gap):
                solved += 1
                options, cut = tracker._follower.solver.options, tracker.graph.cut_arcs(result.source_side)
                write_result(
                    folder / "r.h5",
                    record_of(tracker.graph),
                    tracker.graph.fingerprint(),
                    options,
                    result,
                    tracker._follower.solver.history,
                    cut,
                )
                assert verify(tracker.graph, folder / "r.h5")
    assert solved > 60


def test_a_cut_within_a_gap_avoids_infinite_arcs(folder):
    arcs = [3, 6, 5, 5, 0, 1], [1, 7, 6, 6, 3, 5], [math.inf, math.inf, math.inf, 600, math.inf, 3000]
    graph = Graph.from_arcs(*(one[WORLD.rank :: WORLD.size] for one in arcs), source=0, sink=7, comm=WORLD)
    assert mpiflow.solve(graph, gap=0.5, output=folder / "r.h5").upper_bound == 3000
    assert verify(graph, folder / "r.h5")


def test_verify_holds_terminals_to_their_amounts(folder):
    arcs = (np.array(one)[WORLD.rank :: WORLD.size] for one in ([0, 1], [2, 2], [10, 10]))
    graph = Graph.from_arcs(*arcs, source={0: 3, 1: 2}, sink=2, comm=WORLD)
    assert mpiflow.solve(graph, output=folder / "r.h5").value == 5

    def swap():
        with h5py.File(folder / "r.h5", "r+") as file:
            file["flow"][:] = file["flow"][:][::-1]

    on_first_rank(swap)
    with pytest.raises(VerificationError, match="terminal 1 gives or takes more than its amount"):
        verify(graph, folder / "r.h5")
    with pytest.raises(VerificationError, match="other terminals"):
        verify(graph.with_terminals(source={0: 3, 1: 4}), folder / "r.h5")


@pytest.mark.parametrize("amount", [-1, math.nan, "3", None])
def test_bad_amounts(amount):
    with pytest.raises(InputError, match="source"):
        Graph.from_arcs([0], [1], [1], source={0: amount}, sink=1, comm=WORLD)


def test_a_tracker_goes_on_after_its_limit():
    tail = np.arange(WORLD.rank, 60, WORLD.size)
    graph = Graph.from_arcs(tail, tail + 1, 9 - tail % 5, source=0, sink=60, comm=WORLD)
    tracker = mpiflow.Tracker(graph, "concurrent", max_steps=3)
    assert [tracker.solve().steps for _ in range(3)] == [3, 6, 9]


@pytest.mark.parametrize("link", [1, 20, 3001, 70_001])
def test_whole_neighbour_weights_beside_real_terminal_weights(link):
    bias = np.random.default_rng(link).normal(0, 3 * link, (12, 9))
    graph = mpiflow.Graph.from_grid(np.array_split(bias, WORLD.size)[WORLD.rank], link, comm=WORLD)
    value = mpiflow.solve(graph).value
    assert value == pytest.approx(mpiflow.solve(graph, partition="block").value, rel=1e-9) and value > link


def test_a_second_solve_in_finer_units_frees_the_first_network(monkeypatch):
    networks, new_network = [], Solver._new_network

    def checked(solver, scale):
        assert not any(reference() for reference in networks)
        network = new_network(solver, scale)
        networks.append(weakref.ref(network))
        return network

    monkeypatch.setattr(Solver, "_new_network", checked)
    capacities = [math.pi * 1e12, math.e * 1e-3, math.pi * 1e12]
    own = np.arange(3 if WORLD.rank == 0 else 0)
    graph = Graph.from_arcs(own, own + 1, np.array(capacities)[own], source=0, sink=3)
    assert mpiflow.solve(graph).value == pytest.approx(capacities[1], rel=1e-10)
    assert len(networks) == 2
