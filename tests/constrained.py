"""Small random problems with constraints, and a linear program that solves them."""

from typing import NamedTuple

import numpy as np
from ranks import WORLD
from scipy.optimize import linprog

import mpiflow


class Problem(NamedTuple):
    size: int
    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    lower: np.ndarray
    limits: dict  # the capacities of some vertices
    sources: dict  # the amount of each source, which may be infinite
    sinks: dict

    def graph(self, comm=WORLD):
        """Return the graph, with higher ranks holding more of the arcs."""
        own = slice(*(len(self.tail) * rank**2 // comm.size**2 for rank in (comm.rank, comm.rank + 1)))
        return mpiflow.Graph.from_arcs(
            self.tail[own],
            self.head[own],
            self.capacity[own],
            lower=self.lower[own],
            vertex_capacities=self.limits,
            source=self.sources,
            sink=self.sinks,
            num_vertices=self.size,
            comm=comm,
        )


def random_problem(seed, unit=1, with_lower=True, with_limits=True):
    """Return a problem with loops, parallel and opposite arcs, whose numbers are multiples of `unit`."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(4, 9))
    count = int(rng.integers(2 * size, 5 * size))
    tail, head = rng.integers(size, size=(2, count))
    capacity = rng.integers(0, 12, count)
    lower = np.minimum(rng.integers(0, 6, count), capacity) * (rng.random(count) < 0.25 * with_lower)
    capacity = capacity * unit
    if seed % 3 == 0:
        capacity = np.where(rng.random(count) < 0.2, np.inf, capacity)
    limited = np.flatnonzero(rng.random(size) < 0.4 * with_limits).tolist()
    limits = {vertex: int(rng.integers(0, 20)) * unit for vertex in limited}
    terminals = rng.permutation(size)[: 4 if seed % 2 else 2].tolist()
    amounts = {vertex: int(rng.integers(20)) * unit if rng.random() < 0.3 else np.inf for vertex in terminals}
    sources, sinks = ({vertex: amounts[vertex] for vertex in terminals[k::2]} for k in (0, 1))
    return Problem(size, tail, head, capacity, lower * unit, limits, sources, sinks)


def best_value(problem):
    """Return the maximum flow by a linear program: None if it is infeasible, and infinity if unbounded."""
    vertex = np.arange(problem.size)[:, None]
    # The variables are the flows on the arcs, what the sources supply, and what the sinks take.
    nowhere = [-1] * len(problem.sources), [-1] * len(problem.sinks)
    entering = (vertex == np.r_[problem.head, list(problem.sources), nowhere[1]]).astype(float)
    leaving = (vertex == np.r_[problem.tail, nowhere[0], list(problem.sinks)]).astype(float)
    amounts = [*problem.sources.values(), *problem.sinks.values()]
    program = {
        "A_ub": entering[list(problem.limits)],
        "b_ub": list(problem.limits.values()),
        "A_eq": entering - leaving,
        "b_eq": np.zeros(problem.size),
        "bounds": np.c_[np.r_[problem.lower, np.zeros(len(amounts))], np.r_[problem.capacity, amounts]],
    }
    gain = np.r_[np.zeros(len(problem.tail)), np.ones(len(problem.sources)), np.zeros(len(problem.sinks))]
    if linprog(0 * gain, **program).status != 0:
        return None
    found = linprog(-gain, **program)
    return -found.fun if found.status == 0 else np.inf


def across(problem, takes_inside, passes_inside):
    """Return the capacity of the arcs and vertices that leave a set, and a mask of the arcs that enter it."""
    leaves = passes_inside[problem.tail] & ~takes_inside[problem.head]
    of_vertices = sum(problem.limits[vertex] for vertex in np.flatnonzero(takes_inside & ~passes_inside))
    return problem.capacity[leaves].sum() + of_vertices, ~passes_inside[problem.tail] & takes_inside[
        problem.head
    ]


def terminal_sums(problem, takes_inside, passes_inside):
    """Return the amounts of the sources outside a set, and those of the sinks inside it."""
    supplied = sum(amount for vertex, amount in problem.sources.items() if not takes_inside[vertex])
    return supplied, sum(amount for vertex, amount in problem.sinks.items() if passes_inside[vertex])
