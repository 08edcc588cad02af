"""Gathering parts of the graph, none larger than one rank's share, to be solved without any exchange."""

from collections.abc import Callable

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.exact.selection import NOBODY
from mpiflow.network.residual import ResidualGraph
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.route import Route
from mpiflow.parallel.team import Team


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

    def scatter(self) -> Array:
        """Collective. Write the flow found so far back; returns the local vertices that it changed."""
        whole = self._whole
        residual = _by_link(self._link_route.reply, self.graph.residual[:-2])
        changed = np.empty(len(residual), np.uint32)
        changed = changed[: _write_changes(whole.ends, whole.residual, self._links, residual, changed)]
        excess = self._vertex_route.reply(self.excess)
        changed = np.append(changed, self._vertices[excess != self._whole_excess[self._vertices]])
        self._whole_excess[self._vertices] = excess
        return changed


def _by_link(deliver: Callable[[Array], Array], by_half: Array) -> Array:
    """Deliver the two halves of each link as one entry."""
    return deliver(by_half.view(f"V{2 * by_half.itemsize}")).view(by_half.dtype)
