"""Gathering the links along the shortest paths that still lead from excess to deficit, at most one
rank's share of the graph, so that rank 0 can solve them without any exchange."""

import numpy as np

from mpiflow.arrays import Array
from mpiflow.exact.labels import UNREACHED
from mpiflow.graph.residual import ResidualGraph
from mpiflow.kernel import kernel
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.route import collect, reslice
from mpiflow.parallel.team import Team

_DETOURS = 1024


def select(
    graph: ResidualGraph, to_deficit: Array, from_excess: Array, wanted: int, max_links: int
) -> Array | None:
    """Collective. Mark the vertices on the shortest paths from excess to deficit, then on ever longer ones,
    until they have `wanted` links or would pass `max_links`. None if the very shortest do."""
    halo, team = graph.halo, graph.team
    length = np.minimum(to_deficit + from_excess, UNREACHED)
    halo.update_ghosts(length)
    shortest = -team.max(-int(length.min(initial=UNREACHED)))
    detour = np.where(length == UNREACHED, _DETOURS + 1, np.minimum(length - np.uint32(shortest), _DETOURS))
    links = np.zeros(_DETOURS + 2, np.int64)
    _count_links(graph.ends, detour, links)
    needed = np.cumsum(team.reduce(links[:-1]))
    longest = min(needed.searchsorted(wanted), needed.searchsorted(max_links, "right") - 1)
    return detour <= longest if longest >= 0 else None


@kernel
def _count_links(ends: Array, detour: Array, links: Array) -> None:
    for link in range(len(ends) // 2):
        needed = max(detour[ends[2 * link]], detour[ends[2 * link + 1]])
        if needed <= _DETOURS:
            links[needed] += 1


@kernel
def _list_links(ends: Array, chosen: Array, links: Array) -> int:
    count = 0
    for link in range(len(ends) // 2):
        links[np.uint64(count)] = link
        count += chosen[ends[2 * link]] & chosen[ends[2 * link + 1]]
    return count


@kernel
def _copy_links(whole: Array, links: Array, part: Array) -> None:
    for k in range(len(links)):
        part[2 * k], part[2 * k + 1] = whole[2 * links[k]], whole[2 * links[k] + 1]


@kernel
def _write_changes(ends: Array, residual: Array, links: Array, solved: Array, changed: Array) -> int:
    """Lists the ends of the links that differ."""
    count = 0
    for k in range(len(links)):
        for half in range(2 * links[k], 2 * links[k] + 2):
            changed[np.uint64(count)] = ends[half]
            count += residual[half] != solved[2 * k + (half & 1)]
            residual[half] = solved[2 * k + (half & 1)]
    return count


@kernel
def _count_ends(ends: Array, degree: Array) -> None:
    for vertex in ends:
        degree[vertex] += 1


class Remainder:
    """The subgraph on the chosen vertices: `graph` and `excess` on rank 0, and empty on the others."""

    def __init__(self, whole: ResidualGraph, excess: Array, chosen: Array) -> None:
        team, halo = whole.team, whole.halo
        self._whole, self._whole_excess = whole, excess
        self._vertices = np.flatnonzero(chosen[: halo.num_owned])
        number = np.empty(halo.num_local, np.uint32)
        number[self._vertices] = team.offsets(len(self._vertices))[team.rank] + np.arange(len(self._vertices))
        halo.update_ghosts(number)
        links = np.empty(len(whole.ends) // 2, np.uint32)
        self._links = links[: _list_links(whole.ends, chosen, links)]
        self.excess = collect(team, excess[self._vertices])
        ends = collect(team, number.take(self._of_links(whole.ends), mode="clip"))
        residual = np.append(collect(team, self._of_links(whole.residual)), whole.residual[-2:])
        degree = np.zeros(len(self.excess), np.uint32)
        _count_ends(ends, degree)
        alone = Team()
        alone.traffic = team.traffic
        lone_halo = Halo(alone, np.array([0, len(degree)]), np.empty(0, np.int64))
        self.graph = ResidualGraph(lone_halo, ends, residual, degree)

    def _of_links(self, by_half: Array) -> Array:
        part = np.empty(2 * len(self._links), by_half.dtype)
        _copy_links(by_half, self._links, part)
        return part

    def scatter(self) -> Array:
        """Collective. Write the flow found so far back; returns the local vertices that it changed."""
        team, whole = self._whole.team, self._whole

        def own_part(values: Array, length: int) -> Array:
            return reslice(team, values, team.offsets(len(values)), team.offsets(length))

        residual = own_part(self.graph.residual[:-2], 2 * len(self._links))
        changed = np.empty(len(residual), np.uint32)
        changed = changed[: _write_changes(whole.ends, whole.residual, self._links, residual, changed)]
        excess = own_part(self.excess, len(self._vertices))
        changed = np.append(changed, self._vertices[excess != self._whole_excess[self._vertices]])
        self._whole_excess[self._vertices] = excess
        return changed
