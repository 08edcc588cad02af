"""Seams: the bands on both sides of each boundary, gathered on the lower of its ranks and solved there."""

from collections.abc import Callable

import numpy as np

from mpiflow.compiled.arrays import Array, sorted_set
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.network.residual import ResidualGraph
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.route import Route
from mpiflow.parallel.team import Team

NOBODY = -1
# Above this many links, a seam is held to a third of a rank's share, to keep memory in line.
_SMALL_SEAM = 1 << 21


def _share(graph: ResidualGraph) -> int:
    return graph.team.sum(len(graph.ends) // 2) // graph.team.size


def most_links(graph: ResidualGraph) -> int:
    """Collective. That one rank may be given."""
    share = _share(graph)
    return min(share, max(_SMALL_SEAM, share // 3))


def choose_seams(graph: ResidualGraph) -> Array | None:
    """Collective. The rank that is to solve each local vertex, or NOBODY. None if no seams would fit."""
    share, max_links = _share(graph), most_links(graph)
    # Two end regions leave only a thin band in disorder.
    return widened(graph, min(9 * max_links // 10, share // 2 if graph.team.size == 2 else share), max_links)


def widened(graph: ResidualGraph, wanted: int, max_links: int) -> Array | None:
    """Seams of about `wanted` links a rank. None if the boundaries alone would pass `max_links`."""
    halo, team = graph.halo, graph.team
    solver = np.full(halo.num_local, NOBODY, np.int32)
    solver[halo.portal_vertex] = np.minimum(halo.neighbours, team.rank).repeat(np.diff(halo.portal_offsets))
    seeds, queue = sorted_set(halo.portal_vertex), np.empty(halo.num_local, np.uint32)
    queue[: len(seeds)] = seeds
    # A link has two halves and a seam two sides. A rank between others shares its budget among its seams.
    budget, halves = wanted * min(len(halo.neighbours), 2), np.zeros(team.size, np.int64)
    _widen(*graph.adjacency, queue, len(seeds), budget, solver, halves)
    halo.update_ghosts(solver)
    return solver if 0 < team.reduce(halves).max() <= 2 * max_links else None


@inlined
def _take(first: Array, vertex: int, solver: Array, halves: Array) -> int:
    degree = np.int64(first[vertex + 1]) - first[vertex]
    halves[solver[vertex]] += degree
    return degree


@kernel
def _widen(
    first: Array, entries: Array, queue: Array, end: int, budget: int, solver: Array, halves: Array
) -> None:
    """Breadth first from `queue[:end]`, pass solvers on until the vertices have `budget` halves."""
    for vertex in queue[:end]:
        budget -= _take(first, vertex, solver, halves)
    start = 0
    while start < end and budget > 0:
        vertex = queue[start]
        start += 1
        for k in range(first[vertex], first[vertex + 1]):
            other = entries[k, 0]
            if other < len(solver) and solver[other] == NOBODY:
                solver[other], queue[end] = solver[vertex], other
                end += 1
                budget -= _take(first, other, solver, halves)


@kernel
def _list_links(ends: Array, solver: Array, links: Array) -> int:
    count = 0
    for link in range(len(ends) // 2):
        links[np.uint64(count)] = link
        at_tail, at_head = solver[ends[2 * link]], solver[ends[2 * link + 1]]
        count += (at_tail == at_head) & (at_tail != NOBODY)
    return count


@kernel
def _copy_links(whole: Array, links: Array, part: Array) -> None:
    for k in range(len(links)):
        part[2 * k], part[2 * k + 1] = whole[2 * links[k]], whole[2 * links[k] + 1]


@kernel
def _count_ends(ends: Array, degree: Array) -> None:
    for vertex in ends:
        degree[vertex] += 1


class Seams:
    """Each rank gets, as `graph` and `excess`, the subgraph on the vertices of which it is the `solver`."""

    def __init__(self, whole: ResidualGraph, excess: Array, solver: Array) -> None:
        team, halo = whole.team, whole.halo
        self._whole, self._whole_excess = whole, excess
        self._vertices = np.flatnonzero(solver[: halo.num_owned] != NOBODY)
        self._vertex_route = Route(team, solver[self._vertices])
        self.excess = self._vertex_route.send(excess[self._vertices])
        number = np.empty(halo.num_local, np.uint32)
        number[self._vertices] = self._vertex_route.reply(np.arange(len(self.excess), dtype=np.uint32))
        halo.update_ghosts(number)
        links = np.empty(len(whole.ends) // 2, np.uint32)
        self._links = links[: _list_links(whole.ends, solver, links)]
        ends = self._of_links(whole.ends)
        self._link_route = Route(team, solver.take(ends[::2]))
        ends = _by_link(self._link_route.send, number.take(ends, mode="clip"))
        residual = _by_link(self._link_route.send, self._of_links(whole.residual))
        degree = np.zeros(len(self.excess), np.uint32)
        _count_ends(ends, degree)
        alone = Team()
        alone.traffic = team.traffic
        lone_halo = Halo(alone, np.array([0, len(degree)]), np.empty(0, np.int64))
        self.graph = ResidualGraph(lone_halo, ends, np.append(residual, whole.residual[-2:]), degree)

    def _of_links(self, by_half: Array) -> Array:
        part = np.empty(2 * len(self._links), by_half.dtype)
        _copy_links(by_half, self._links, part)
        return part

    def write_back(self) -> None:
        """Collective. The flow found so far."""
        residual = _by_link(self._link_route.reply, self.graph.residual[:-2])
        self._whole.residual.view(f"V{2 * residual.itemsize}")[self._links] = residual.view(
            f"V{2 * residual.itemsize}"
        )
        self._whole_excess[self._vertices] = self._vertex_route.reply(self.excess)


def _by_link(deliver: Callable[[Array], Array], by_half: Array) -> Array:
    """Deliver the two halves of each link as one entry."""
    return deliver(by_half.view(f"V{2 * by_half.itemsize}")).view(by_half.dtype)
