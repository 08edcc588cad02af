"""Choosing remainders. A choice names, for each local vertex, the rank that is to solve it, or NOBODY."""

import numpy as np

from mpiflow.compiled.arrays import Array, sorted_set
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.exact.labels import UNREACHED
from mpiflow.network.residual import ResidualGraph

NOBODY = -1
_DETOURS = 1024


def seams(graph: ResidualGraph, wanted: int, max_links: int) -> Array | None:
    """Collective. Give the vertices near each boundary to the lower of its two ranks, so that a rank gets
    about `wanted` links. None if the boundaries alone would give one more than about `max_links`."""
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


def shortest_paths(
    graph: ResidualGraph, to_deficit: Array, from_excess: Array, wanted: int, max_links: int
) -> Array | None:
    """Collective. Give rank 0 the vertices on the shortest paths from excess to deficit, then on ever longer
    ones, until they have `wanted` links or would pass `max_links`. None if the very shortest do."""
    halo, team = graph.halo, graph.team
    length = np.minimum(to_deficit + from_excess, UNREACHED)
    halo.update_ghosts(length)
    shortest = -team.max(-int(length.min(initial=UNREACHED)))
    detour = np.where(length == UNREACHED, _DETOURS + 1, np.minimum(length - np.uint32(shortest), _DETOURS))
    links = np.zeros(_DETOURS + 2, np.int64)
    _count_links(graph.ends, detour, links)
    needed = np.cumsum(team.reduce(links[:-1]))
    longest = min(needed.searchsorted(wanted), needed.searchsorted(max_links, "right") - 1)
    return np.where(detour <= longest, np.int32(0), np.int32(NOBODY)) if longest >= 0 else None


@kernel
def _count_links(ends: Array, detour: Array, links: Array) -> None:
    for link in range(len(ends) // 2):
        needed = max(detour[ends[2 * link]], detour[ends[2 * link + 1]])
        if needed <= _DETOURS:
            links[needed] += 1
