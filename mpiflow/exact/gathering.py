"""Gathering subgraphs on single ranks, where they can be solved without any exchange.

An array `solving_rank` names for each local vertex the rank that is to get it, or NOBODY. `GatheredSubgraph`
sends each rank its vertices and the links between them, and later writes the flow back. Links to other
vertices stay behind unchanged, so any flow in a subgraph is also valid in the whole graph.

One choice of subgraphs is made here: the *boundary strips*. A strip has the vertices on both sides of the
boundary between two regions, and goes to the lower of the two ranks. A *half* is one direction of a link.
"""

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

NOBODY = -1  # the solving rank of a vertex that is not gathered
# Above this many links, a gathered subgraph is held to a third of a mean region. A larger value lets more be
# solved without exchanges, but takes more memory on the ranks that gather.
_SMALL_SUBGRAPH_LINKS = 1 << 21


def _mean_links(graph: ResidualGraph, team: Team) -> int:
    """Return the mean number of links on a rank of the `team`. Collective."""
    return team.sum(graph.num_links) // team.size


def max_gathered_links(graph: ResidualGraph, team: Team) -> int:
    """Return the most links that may be gathered on one rank. Collective.

    That is as many as a mean region has, or for large regions down to a third of that.
    """
    mean_links = _mean_links(graph, team)
    return min(mean_links, max(_SMALL_SUBGRAPH_LINKS, mean_links // 3))


def choose_boundary_strips(graph: ResidualGraph, team: Team) -> Array | None:
    """Choose strips along the boundaries between regions, each to be solved on one rank. Collective.

    Return the solving rank of each local vertex, which is NOBODY outside the strips. Return None if there is
    no boundary, or if the strips would be too large to gather.
    """
    mean_links = _mean_links(graph, team)
    max_links = max_gathered_links(graph, team)
    # On two ranks both regions are ends of the row, and they leave load only in a thin strip.
    useful_links = mean_links // 2 if team.size == 2 else mean_links
    wanted = min(9 * max_links // 10, useful_links)
    return grow_boundary_strips(graph, team, wanted, max_links)


def grow_boundary_strips(graph: ResidualGraph, team: Team, wanted: int, max_links: int) -> Array | None:
    """Grow a strip from each boundary between regions, until it has about `wanted` links. Collective.

    Return the solving rank of each local vertex: the lower of the two ranks at its boundary, or NOBODY
    outside the strips. Return None if there is no boundary, or if some rank would get more than `max_links`
    links, as when the boundaries alone have more.
    """
    halo = graph.halo
    solving_rank = np.full(halo.num_local, NOBODY, np.int32)
    lower_ranks = np.minimum(halo.neighbours, team.rank)
    solving_rank[halo.portal_vertex] = lower_ranks.repeat(np.diff(halo.portal_offsets))
    seeds = sorted_set(halo.portal_vertex)
    queue = np.empty(halo.num_local, np.uint32)
    queue[: len(seeds)] = seeds
    # A link has two entries and a strip has two sides, so each side gets `wanted` entries. A rank with more
    # than two neighbours divides the budget of two sides among all its strips.
    budget = wanted * min(len(halo.neighbours), 2)
    entries_by_rank = np.zeros(team.size, np.int64)
    _grow_strips(graph.adjacency, queue, len(seeds), budget, solving_rank, entries_by_rank)
    halo.update_ghosts(solving_rank)
    return solving_rank if 0 < team.reduce(entries_by_rank).max() <= 2 * max_links else None


@inlined
def _charge_entries(links: Links, vertex: int, solving_rank: Array, entries_by_rank: Array) -> int:
    """Add a vertex's number of adjacency entries to the total of its solving rank, and return that number."""
    start, end = entries_of(links, vertex)
    entries_by_rank[solving_rank[vertex]] += end - start
    return end - start


@inlined
def _is_link(links: Links, vertex: Int, half: Int) -> bool:
    """Return whether a half belongs to a link with residual capacity in either direction. A lattice has some
    without.
    """
    return room(links, vertex, half, 0) != 0 or room(links, vertex, half, 1) != 0


@kernel
def _grow_strips(
    links: Links, queue: Array, end: int, budget: int, solving_rank: Array, entries_by_rank: Array
) -> None:
    """Grow the strips breadth first from the vertices in `queue[:end]`, until they have `budget` adjacency
    entries.

    Each new vertex gets the `solving_rank` of the vertex from which it was reached. `entries_by_rank` sums
    the entries that each rank will get.
    """
    for vertex in queue[:end]:
        budget -= _charge_entries(links, vertex, solving_rank, entries_by_rank)
    start = 0
    while start < end and budget > 0:
        vertex = queue[start]
        start += 1
        first, last = entries_of(links, vertex)
        for k in range(first, last):
            other = neighbour(links, vertex, k)
            if (
                other < len(solving_rank)
                and solving_rank[other] == NOBODY
                and _is_link(links, vertex, half_of(links, k))
            ):
                solving_rank[other], queue[end] = solving_rank[vertex], other
                end += 1
                budget -= _charge_entries(links, other, solving_rank, entries_by_rank)


@kernel
def _list_links(links: Links, solving_rank: Array, ends: Array, halves: Array, residual: Array) -> int:
    """List the links whose ends are both gathered on the same rank, and return their number.

    For the k-th such link, `ends` gets its tail and head at 2k and 2k + 1, and `residual` the residual
    capacities out of those two. `halves[k]` gets the half that leads from the tail to the head.
    """
    count = 0
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, half = ends_of(links, key, link)
            if (
                solving_rank[tail] != NOBODY
                and solving_rank[tail] == solving_rank[head]
                and _is_link(links, tail, half)
            ):
                ends[2 * count], ends[2 * count + 1], halves[count] = tail, head, half
                for flip in range(2):
                    residual[2 * count + flip] = room(links, tail, half, flip)
                count += 1
    return count


@kernel
def _set_residuals(links: Links, tails: Array, halves: Array, residual: Array) -> None:
    """Change the flow on some links, so that `halves[k]` out of `tails[k]` has the residual capacity
    `residual[2k]`.
    """
    for k in range(len(tails)):
        send(links, tails[k], halves[k], 0, room(links, tails[k], halves[k], 0) - residual[2 * k])


@kernel
def _count_ends(ends: Array, degree: Array) -> None:
    """Add to each vertex's `degree` how often it occurs in `ends`."""
    for vertex in ends:
        degree[vertex] += 1


class GatheredSubgraph:
    """The subgraph that this rank is to solve, gathered from all ranks. Construction is collective.

    `graph` has the vertices whose `solving_rank` is this rank, numbered from 0, and the links between them,
    with no ghosts. `excess` has the excess that those vertices had on their owners. Both are copies, and
    `write_back` brings their changes to the `whole` graph. All copies of a vertex must have the same
    `solving_rank`.
    """

    def __init__(self, whole: ResidualGraph, excess: Array, solving_rank: Array, team: Team) -> None:
        halo = whole.halo
        self._whole, self._whole_excess = whole, excess

        # Send the owned vertices, and learn each one's number on its solving rank.
        self._vertices = np.flatnonzero(halo.owned(solving_rank != NOBODY))
        self._vertex_route = Route(team, solving_rank[self._vertices])
        self.excess = self.fetch(excess)
        number = np.empty(halo.num_local, np.uint32)
        number[self._vertices] = self._vertex_route.reply(np.arange(len(self.excess), dtype=np.uint32))
        halo.update_ghosts(number)

        # Send the links. The arrays have space for all, but pages past the last listed link are never
        # touched, and so take no memory.
        ends, halves = np.empty(2 * whole.num_links, np.uint32), np.empty(whole.num_links, np.uint32)
        residual = np.empty(2 * whole.num_links, whole.room_type)
        count = _list_links(whole.links, solving_rank, ends, halves, residual)
        self._tails, self._halves = ends[: 2 * count : 2].copy(), halves[:count]
        self._link_route = Route(team, solving_rank.take(self._tails))
        ends = _deliver_by_link(self._link_route.send, number.take(ends[: 2 * count], mode="clip"))
        residual = _deliver_by_link(self._link_route.send, residual[: 2 * count])

        degree = np.zeros(len(self.excess), np.uint32)
        _count_ends(ends, degree)
        lone_halo = Halo(team.first(1), np.array([0, len(degree)]), np.empty(0, np.int64))
        # Listed links end with a spare one of capacity 1, which stands for all portals.
        self.graph = ListedGraph(lone_halo, ends, np.append(residual, np.ones(2, residual.dtype)), degree)

    def write_back(self) -> None:
        """Copy the flow and the excess of the gathered subgraphs back to the whole graph. Collective."""
        residual = _deliver_by_link(self._link_route.reply, self.graph.residual[:-2])
        _set_residuals(self._whole.links, self._tails, self._halves, residual)
        self.give_back(self.excess, self._whole_excess)

    def fetch(self, whole: Array) -> Array:
        """Return the values of the vertices that were gathered here, from each rank's array `whole` over its
        local vertices. Collective.
        """
        return self._vertex_route.send(whole[self._vertices])

    def give_back(self, gathered: Array, whole: Array) -> None:
        """Send the values of the `gathered` vertices to their owners, which store them in `whole`.
        Collective.

        `whole` is an array over the local vertices. Its other entries, including those of the ghosts, stay as
        they are.
        """
        whole[self._vertices] = self._vertex_route.reply(gathered)


def _deliver_by_link(deliver: Callable[[Array], Array], by_half: Array) -> Array:
    """Pass an array with two values for each link through `deliver`, which takes one item for each link.

    `deliver` is the `send` or `reply` of a route. Each pair is viewed as one item on the way, and as two in
    the result.
    """
    return deliver(by_half.view(f"V{2 * by_half.itemsize}")).view(by_half.dtype)
