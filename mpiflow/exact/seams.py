"""Seams: the bands on both sides of each boundary, gathered on the lower of its ranks and solved there."""

from collections.abc import Callable

import numpy as np

from mpiflow.compiled.arrays import Array, Int, sorted_set
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.network.links import (
    Links,
    count_runs,
    ends_of,
    entries_of,
    half_of,
    neighbour,
    room,
    run_at,
    send,
)
from mpiflow.network.residual import ListedGraph, ResidualGraph
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.route import Route
from mpiflow.parallel.team import Team

NOBODY = -1
# Above this many links, a seam is held to a third of a rank's share, to keep memory in line.
_SMALL_SEAM = 1 << 21


def _share(graph: ResidualGraph, team: Team) -> int:
    return team.sum(graph.num_links) // team.size


def most_links(graph: ResidualGraph, team: Team) -> int:
    """Collective. That one rank may be given."""
    share = _share(graph, team)
    return min(share, max(_SMALL_SEAM, share // 3))


def choose_seams(graph: ResidualGraph, team: Team) -> Array | None:
    """Collective. The rank that is to solve each local vertex, or NOBODY. None if no seams would fit."""
    share, max_links = _share(graph, team), most_links(graph, team)
    # Two end regions leave only a thin band in disorder.
    wanted = min(9 * max_links // 10, share // 2 if team.size == 2 else share)
    return widened(graph, team, wanted, max_links)


def widened(graph: ResidualGraph, team: Team, wanted: int, max_links: int) -> Array | None:
    """Seams of about `wanted` links a rank. None if the boundaries alone would pass `max_links`."""
    halo = graph.halo
    solver = np.full(halo.num_local, NOBODY, np.int32)
    solver[halo.portal_vertex] = np.minimum(halo.neighbours, team.rank).repeat(np.diff(halo.portal_offsets))
    seeds, queue = sorted_set(halo.portal_vertex), np.empty(halo.num_local, np.uint32)
    queue[: len(seeds)] = seeds
    # A link has two halves and a seam two sides. A rank between others shares its budget among its seams.
    budget, halves = wanted * min(len(halo.neighbours), 2), np.zeros(team.size, np.int64)
    _widen(graph.adjacency, queue, len(seeds), budget, solver, halves)
    halo.update_ghosts(solver)
    return solver if 0 < team.reduce(halves).max() <= 2 * max_links else None


@inlined
def _take(links: Links, vertex: int, solver: Array, halves: Array) -> int:
    start, end = entries_of(links, vertex)
    halves[solver[vertex]] += end - start
    return end - start


@inlined
def _is_link(links: Links, vertex: Int, half: Int) -> bool:
    return room(links, vertex, half, 0) != 0 or room(links, vertex, half, 1) != 0


@kernel
def _widen(links: Links, queue: Array, end: int, budget: int, solver: Array, halves: Array) -> None:
    """Breadth first from `queue[:end]`, pass solvers on until the vertices have `budget` halves."""
    for vertex in queue[:end]:
        budget -= _take(links, vertex, solver, halves)
    start = 0
    while start < end and budget > 0:
        vertex = queue[start]
        start += 1
        first, last = entries_of(links, vertex)
        for k in range(first, last):
            other = neighbour(links, vertex, k)
            if other < len(solver) and solver[other] == NOBODY and _is_link(links, vertex, half_of(links, k)):
                solver[other], queue[end] = solver[vertex], other
                end += 1
                budget -= _take(links, other, solver, halves)


@kernel
def _list_links(links: Links, solver: Array, ends: Array, halves: Array, residual: Array) -> int:
    """Those whose ends have the same solver."""
    count = 0
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, half = ends_of(links, key, link)
            if solver[tail] != NOBODY and solver[tail] == solver[head] and _is_link(links, tail, half):
                ends[2 * count], ends[2 * count + 1], halves[count] = tail, head, half
                for flip in range(2):
                    residual[2 * count + flip] = room(links, tail, half, flip)
                count += 1
    return count


@kernel
def _set_rooms(links: Links, tails: Array, halves: Array, residual: Array) -> None:
    for k in range(len(tails)):
        send(links, tails[k], halves[k], 0, room(links, tails[k], halves[k], 0) - residual[2 * k])


@kernel
def _count_ends(ends: Array, degree: Array) -> None:
    for vertex in ends:
        degree[vertex] += 1


class Seams:
    """Each rank gets, as `graph` and `excess`, the subgraph on the vertices of which it is the `solver`."""

    def __init__(self, whole: ResidualGraph, excess: Array, solver: Array, team: Team) -> None:
        halo = whole.halo
        self._whole, self._whole_excess = whole, excess
        self._vertices = np.flatnonzero(halo.owned(solver != NOBODY))
        self._vertex_route = Route(team, solver[self._vertices])
        self.excess = self.fetch(excess)
        number = np.empty(halo.num_local, np.uint32)
        number[self._vertices] = self._vertex_route.reply(np.arange(len(self.excess), dtype=np.uint32))
        halo.update_ghosts(number)
        # Pages past the last link are never touched.
        ends, halves = np.empty(2 * whole.num_links, np.uint32), np.empty(whole.num_links, np.uint32)
        residual = np.empty(2 * whole.num_links, whole.room_type)
        count = _list_links(whole.links, solver, ends, halves, residual)
        self._tails, self._halves = ends[: 2 * count : 2].copy(), halves[:count]
        self._link_route = Route(team, solver.take(self._tails))
        ends = _by_link(self._link_route.send, number.take(ends[: 2 * count], mode="clip"))
        residual = _by_link(self._link_route.send, residual[: 2 * count])
        degree = np.zeros(len(self.excess), np.uint32)
        _count_ends(ends, degree)
        lone_halo = Halo(team.first(1), np.array([0, len(degree)]), np.empty(0, np.int64))
        self.graph = ListedGraph(lone_halo, ends, np.append(residual, np.ones(2, residual.dtype)), degree)

    def write_back(self) -> None:
        """Collective. The flow found so far."""
        residual = _by_link(self._link_route.reply, self.graph.residual[:-2])
        _set_rooms(self._whole.links, self._tails, self._halves, residual)
        self.give_back(self.excess, self._whole_excess)

    def fetch(self, whole: Array) -> Array:
        """Collective. From values on the local vertices to values on the gathered ones."""
        return self._vertex_route.send(whole[self._vertices])

    def give_back(self, gathered: Array, whole: Array) -> None:
        """Collective. The way back, which leaves the other vertices and the ghosts as they are."""
        whole[self._vertices] = self._vertex_route.reply(gathered)


def _by_link(deliver: Callable[[Array], Array], by_half: Array) -> Array:
    """Deliver the two halves of each link as one entry."""
    return deliver(by_half.view(f"V{2 * by_half.itemsize}")).view(by_half.dtype)
