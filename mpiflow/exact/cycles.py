"""Taking the cycles out of a flow, which leaves every excess as it was.

A depth-first search cancels the cycles within each region, and then those within each seam. What lies between
the remaining ones is searched on one rank if it is small. Failing that, the flow is rerouted downhill.
"""

from collections.abc import Generator

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.exact import pacing
from mpiflow.exact.downhill import reroute_downhill
from mpiflow.exact.pacing import in_step
from mpiflow.exact.seams import NOBODY, Seams, choose_seams, most_links
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.phase import Steps
from mpiflow.network.residual import ListedGraph

_FINISHED = -1
_ROOT, _DEPTH = range(2)  # entries of a search's `place`
_PATIENCE = 32  # passes over the links; in a random graph the search finds only very long cycles


def remove_cycles(network: ListedNetwork) -> Steps:
    """Collective. The network keeps its flow until a whole stage has ended."""
    # In place of the residual capacities, the flow along each half.
    flows = network.with_residual(network.capacity - network.residual)
    is_acyclic = yield from _cancel_in_parts(network, flows)
    np.subtract(network.capacity, flows.residual, out=network.residual)
    if not is_acyclic:
        yield from reroute_downhill(network)


def _cancel_in_parts(network: ListedNetwork, flows: ListedGraph) -> Generator[None, None, bool]:
    team = network.team
    is_complete = yield from _cancel_within(network, flows)
    if network.is_alone or not is_complete:
        return is_complete
    if (solver := choose_seams(flows, team)) is not None:
        yield from _cancel_gathered(network, flows, solver)
    core = _between_cycles(flows)
    if (links := team.sum(flows.degree[core].sum()) // 2) > most_links(flows, team):
        return False
    solver = np.where(core, np.int32(0), np.int32(NOBODY))
    return not links or (yield from _cancel_gathered(network, flows, solver))


def _cancel_gathered(
    network: ListedNetwork, flows: ListedGraph, solver: Array
) -> Generator[None, None, bool]:
    part = Seams(flows, network.excess, solver, network.team)
    is_complete = yield from _cancel_within(network, part.graph)
    part.write_back()
    return is_complete


def _cancel_within(network: ListedNetwork, flows: ListedGraph) -> Generator[None, None, bool]:
    """Each rank searches its own `flows`. Returns whether all came to an end."""
    team, (first, entries), place = network.team, flows.neighbours, np.zeros(2, np.int64)
    cursor, depth = first[:-1].copy(), np.zeros(len(first) - 1, np.int32)
    path = np.empty((len(first), 2), np.uint32)

    def search() -> Steps:
        for _ in range(1 + _PATIENCE * len(entries) // pacing.WORK_BETWEEN_PAUSES):
            team.traffic.work += _search(
                first, entries, flows.residual, cursor, depth, path, place, pacing.WORK_BETWEEN_PAUSES
            )
            if place[_ROOT] == len(cursor):
                return
            yield

    yield from in_step(team, search())
    return not team.any(place[_ROOT] < len(cursor))


def _between_cycles(flows: ListedGraph) -> Array:
    """The local vertices that are left once all without inflow, or without outflow, have been peeled off."""
    halo, left = flows.halo, np.ones(flows.halo.num_local, np.bool_)
    is_shared, stack = halo.copies > 1, np.empty(halo.num_local, np.uint32)
    for sign in (1, -1):
        waiting = np.zeros(halo.num_local, np.int32)
        _count_feeders(flows.ends, flows.residual, sign, left, waiting)
        while flows.team.any(len(ready := np.flatnonzero(left & (halo.totals(waiting.copy()) == 0)))):
            left[ready], stack[: len(ready)] = False, ready
            _peel(*flows.neighbours, flows.residual, sign, is_shared, left, waiting, stack, len(ready))
    return left


@kernel
def _count_feeders(ends: Array, flow: Array, sign: int, left: Array, waiting: Array) -> None:
    for half in range(len(ends)):
        waiting[ends[np.uint64(half ^ 1)]] += (sign * flow[half] > 0) & left[ends[half]]


@kernel
def _peel(
    first: Array,
    entries: Array,
    flow: Array,
    sign: int,
    is_shared: Array,
    left: Array,
    waiting: Array,
    stack: Array,
    size: int,
) -> None:
    while size:
        size -= 1
        vertex = stack[size]
        for k in range(first[vertex], first[vertex + 1]):
            if sign * flow[entries[k, 1]] > 0:
                other = entries[k, 0]
                waiting[other] -= 1
                if not waiting[other] and left[other] and not is_shared[other]:
                    left[other], stack[size] = False, other
                    size += 1


@inlined
def _cancel(flow: Array, path: Array, start: int, end: int) -> int:
    """Take the least flow off the halves of `path[start:end]`. Returns the first that is left empty."""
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
    place: Array,
    budget: int,
) -> int:
    """`path` has rows of a vertex and the half that leaves it; `depth` is one more than a vertex's row."""
    root, length, work = place[_ROOT], place[_DEPTH], 0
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
            narrowest = _cancel(flow, path, depth[other] - 1, length)
            for row in range(narrowest + 1, length):
                depth[path[row, 0]] = 0
            length = narrowest + 1
        else:
            path[length, 0], depth[other], length = other, length + 1, length + 1
    place[_ROOT], place[_DEPTH] = root, length
    return work
