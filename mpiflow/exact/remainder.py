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


def select(graph: ResidualGraph, to_deficit: Array, from_excess: Array, max_links: int) -> Array | None:
    """Collective. Mark the vertices whose shortest path from excess to deficit is short enough that
    their links number at most `max_links`. None if that leaves out some of the very shortest paths."""
    halo, team = graph.halo, graph.team
    length = np.minimum(to_deficit + from_excess, UNREACHED)
    halo.update_ghosts(length)
    shortest = -team.max(-int(length.min(initial=UNREACHED)))
    detour = np.where(length == UNREACHED, _DETOURS + 1, np.minimum(length - np.uint32(shortest), _DETOURS))
    links = np.zeros(_DETOURS + 2, np.int64)
    _count_links(graph.ends, detour, links)
    longest = int(np.searchsorted(np.cumsum(team.reduce(links[:-1])), max_links, "right")) - 1
    return detour <= longest if longest >= 0 else None


@kernel
def _count_links(ends: Array, detour: Array, links: Array) -> None:
    for link in range(len(ends) // 2):
        needed = max(detour[ends[2 * link]], detour[ends[2 * link + 1]])
        if needed <= _DETOURS:
            links[needed] += 1


@kernel
def _list_halves(ends: Array, chosen: Array, halves: Array) -> int:
    count = 0
    for half in range(0, len(ends), 2):
        if chosen[ends[half]] & chosen[ends[half + 1]]:
            halves[count], halves[count + 1] = half, half + 1
            count += 2
    return count


class Remainder:
    """The subgraph on the chosen vertices: `graph` and `excess` on rank 0, and empty on the others."""

    def __init__(self, whole: ResidualGraph, excess: Array, chosen: Array) -> None:
        team, halo = whole.team, whole.halo
        self._whole, self._whole_excess = whole, excess
        self._vertices = np.flatnonzero(chosen[: halo.num_owned])
        number = np.empty(halo.num_local, np.uint32)
        number[self._vertices] = team.offsets(len(self._vertices))[team.rank] + np.arange(len(self._vertices))
        halo.update_ghosts(number)
        halves = np.empty(len(whole.ends), np.uint32)
        self._halves = halves[: _list_halves(whole.ends, chosen, halves)]
        self.excess = collect(team, excess[self._vertices])
        ends = collect(team, number[whole.ends[self._halves]])
        residual = np.append(collect(team, whole.residual[self._halves]), whole.residual[-2:])
        degree = np.zeros(len(self.excess), np.uint32)
        np.add.at(degree, ends, np.uint32(1))
        alone = Team()
        alone.traffic = team.traffic
        lone_halo = Halo(alone, np.array([0, len(degree)]), np.empty(0, np.int64))
        self.graph = ResidualGraph(lone_halo, ends, residual, degree)

    def scatter(self) -> Array:
        """Collective. Write the flow found so far back; returns the local vertices that it changed."""
        team, whole = self._whole.team, self._whole

        def own_part(values: Array, length: int) -> Array:
            return reslice(team, values, team.offsets(len(values)), team.offsets(length))

        residual = own_part(self.graph.residual[:-2], len(self._halves))
        changed = whole.ends[self._halves[residual != whole.residual[self._halves]]]
        whole.residual[self._halves] = residual
        excess = own_part(self.excess, len(self._vertices))
        changed = np.append(changed, self._vertices[excess != self._whole_excess[self._vertices]])
        self._whole_excess[self._vertices] = excess
        return changed
