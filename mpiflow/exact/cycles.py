"""Taking the cycles out of a flow, which leaves every excess as it was.

A depth-first search cancels the cycles within each region, and then those within the strip along each
boundary between regions. Any remaining cycle lies in the *core*: the vertices that are left once those
without inflow or without outflow have been peeled off. If the core is small, it is searched on one rank. If
it is large, or a search takes too long, `downhill` reroutes the flow instead.

The searches work on `flows`, a copy of the graph whose `residual` array holds the flow along each half (one
direction of a link), negative if it runs the other way. The boundary strips and the core can then be gathered
like any other graph.
"""

from collections.abc import Generator

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.exact import pacing
from mpiflow.exact.downhill import reroute_downhill
from mpiflow.exact.gathering import NOBODY, GatheredSubgraph, choose_boundary_strips, max_gathered_links
from mpiflow.exact.pacing import in_step
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.phase import Steps
from mpiflow.network.residual import ListedGraph

_FINISHED = -1  # the `depth` of a vertex from which no flow leads into a cycle
# The positions in a search's `progress`.
_ROOT = 0  # the vertex from which the current path starts
_PATH_LENGTH = 1  # how many vertices that path has
# A search gives up after about this many passes over the links. More lets it finish on more graphs, but in a
# random graph it finds only very long cycles, and the time is wasted.
_MAX_PASSES = 32


def remove_cycles(network: ListedNetwork) -> Steps:
    """Make the network's flow acyclic, without changing any vertex's excess. Collective.

    The searches and the rerouting each work on a copy, so the network holds a valid flow at every pause.
    """
    # This copy holds the flow along each half in place of its residual capacity.
    flows = network.with_residual(network.capacity - network.residual)
    is_acyclic = yield from _cancel_in_parts(network, flows)
    np.subtract(network.capacity, flows.residual, out=network.residual)
    if not is_acyclic:
        yield from reroute_downhill(network)


def _cancel_in_parts(network: ListedNetwork, flows: ListedGraph) -> Generator[None, None, bool]:
    """Cancel the cycles of `flows` within the regions, then within the boundary strips, then in the core.
    Collective.

    Return whether the flow is now known to be acyclic. It is not if the search of the regions or the core
    gave up, or if the core is too large for one rank.
    """
    team = network.team
    is_complete = yield from _cancel_within(network, flows)
    if network.is_alone or not is_complete:
        return is_complete
    solving_rank = choose_boundary_strips(flows, team)
    if solving_rank is not None:
        yield from _cancel_gathered(network, flows, solving_rank)
    core = _find_core(flows)
    core_links = team.sum(flows.degree[core].sum()) // 2
    if core_links > max_gathered_links(flows, team):
        return False
    if not core_links:
        return True
    solving_rank = np.where(core, np.int32(0), np.int32(NOBODY))
    return (yield from _cancel_gathered(network, flows, solving_rank))


def _cancel_gathered(
    network: ListedNetwork, flows: ListedGraph, solving_rank: Array
) -> Generator[None, None, bool]:
    """Gather each vertex on its `solving_rank`, cancel the cycles there, and write the result back to
    `flows`. Collective.

    Return whether every rank's search came to its end.
    """
    part = GatheredSubgraph(flows, network.excess, solving_rank, network.team)
    is_complete = yield from _cancel_within(network, part.graph)
    part.write_back()
    return is_complete


def _cancel_within(network: ListedNetwork, flows: ListedGraph) -> Generator[None, None, bool]:
    """Let each rank cancel the cycles that lie wholly within its own `flows`. Collective.

    Return whether every rank's search came to its end within the work limit.
    """
    team = network.team
    first, entries = flows.neighbours
    progress = np.zeros(2, np.int64)
    cursor = first[:-1].copy()
    depth = np.zeros(len(first) - 1, np.int32)
    path = np.empty((len(first), 2), np.uint32)

    def search() -> Steps:
        """Search with pauses, until every vertex is finished or the work limit is reached."""
        for _ in range(1 + _MAX_PASSES * len(entries) // pacing.WORK_BETWEEN_PAUSES):
            team.traffic.work += _search(
                first, entries, flows.residual, cursor, depth, path, progress, pacing.WORK_BETWEEN_PAUSES
            )
            if progress[_ROOT] == len(cursor):
                return
            yield

    yield from in_step(team, search())
    return not team.any(progress[_ROOT] < len(cursor))


def _find_core(flows: ListedGraph) -> Array:
    """Return for each local vertex whether it may still lie on a cycle of the flow. Collective.

    Vertices without inflow are peeled off again and again, and then those without outflow. What remains lies
    on a cycle, or on a path from one cycle to another.
    """
    halo, remains = flows.halo, np.ones(flows.halo.num_local, np.bool_)
    is_shared, stack = halo.copies > 1, np.empty(halo.num_local, np.uint32)
    for sign in (1, -1):
        inflows = np.zeros(halo.num_local, np.int32)
        _count_inflows(flows.ends, flows.residual, sign, remains, inflows)
        while True:
            # A vertex with copies on several ranks can go only when none of the copies has an inflow.
            ready = np.flatnonzero(remains & (halo.totals(inflows.copy()) == 0))
            if not flows.team.any(len(ready)):
                break
            remains[ready] = False
            stack[: len(ready)] = ready
            _peel(*flows.neighbours, flows.residual, sign, is_shared, remains, inflows, stack, len(ready))
    return remains


@kernel
def _count_inflows(ends: Array, flow: Array, sign: int, remains: Array, inflows: Array) -> None:
    """Add to each vertex's `inflows` the number of links that bring it flow from a vertex that `remains`.

    With `sign` -1 the flow is reversed, so the links that take flow away are counted.
    """
    for half in range(len(ends)):
        inflows[ends[np.uint64(half ^ 1)]] += (sign * flow[half] > 0) & remains[ends[half]]


@kernel
def _peel(
    first: Array,
    entries: Array,
    flow: Array,
    sign: int,
    is_shared: Array,
    remains: Array,
    inflows: Array,
    stack: Array,
    size: int,
) -> None:
    """Peel off the vertices in `stack[:size]`, and then every vertex that this leaves without an inflow.

    Peeling a vertex lowers the `inflows` of the vertices to which it sends flow. One whose count reaches 0 is
    cleared in `remains` and peeled too, unless it `is_shared` with other ranks. With `sign` -1 the flow is
    reversed.
    """
    while size:
        size -= 1
        vertex = stack[size]
        for k in range(first[vertex], first[vertex + 1]):
            if sign * flow[entries[k, 1]] > 0:
                other = entries[k, 0]
                inflows[other] -= 1
                if not inflows[other] and remains[other] and not is_shared[other]:
                    remains[other], stack[size] = False, other
                    size += 1


@inlined
def _cancel_cycle(flow: Array, path: Array, start: int, end: int) -> int:
    """Cancel the cycle in `path[start:end]`, by taking its least flow off each of its halves.

    Return the first row of `path` whose half is left without flow.
    """
    least, narrowest = np.int64(2**63 - 1), start
    for k in range(start, end):
        if flow[path[k, 1]] < least:
            least, narrowest = np.int64(flow[path[k, 1]]), k
    for k in range(start, end):
        flow[path[k, 1]] -= least
        flow[np.uint32(path[k, 1] ^ 1)] += least
    return narrowest


@kernel
def _search(
    first: Array,
    entries: Array,
    flow: Array,
    cursor: Array,
    depth: Array,
    path: Array,
    progress: Array,
    budget: int,
) -> int:
    """Cancel cycles by a depth-first search along the flow, for about `budget` work. Return the work done.

    When the search meets a vertex that is on its path, it cancels that cycle, and backs up to the first half
    that this has emptied. A vertex is finished once all its flow leads to finished vertices.

    The arrays keep the state from call to call. `path` has rows of a vertex and the half by which the path
    leaves it. `depth` is one more than a vertex's row, 0 off the path, or `_FINISHED`. `cursor` has each
    vertex's next adjacency entry to try. The search is complete when `progress[_ROOT]` equals the number of
    vertices.
    """
    root, length, work = progress[_ROOT], progress[_PATH_LENGTH], 0
    while work < budget and root < len(cursor):
        work += 1
        if not length:
            if depth[root] == _FINISHED:
                root += 1
                continue
            path[0, 0], depth[root], length = root, 1, 1
        vertex = path[length - 1, 0]
        k: Int = cursor[vertex]
        while k < first[vertex + 1] and (flow[entries[k, 1]] <= 0 or depth[entries[k, 0]] == _FINISHED):
            k = np.uint32(k + 1)
        cursor[vertex] = k
        if k == first[vertex + 1]:
            depth[vertex], length = _FINISHED, length - 1
            continue
        other, path[length - 1, 1] = entries[k, 0], entries[k, 1]
        if depth[other]:
            work += length - depth[other]
            narrowest = _cancel_cycle(flow, path, depth[other] - 1, length)
            for row in range(narrowest + 1, length):
                depth[path[row, 0]] = 0
            length = narrowest + 1
        else:
            path[length, 0], depth[other], length = other, length + 1, length + 1
    progress[_ROOT], progress[_PATH_LENGTH] = root, length
    return work
