"""Push-relabel on a thin lattice, with labels that count only the changes of lane.

A *lane* is a row of cells along the lattice's longest axis. Behind one-way links, excess may have to run far
along one lane, cross over in many small parts, and run back along another. Distances would lead it to one
crossing at a time. Here a step along a lane costs nothing, so one sweep each way serves all crossings.
"""

from collections.abc import Generator

import numpy as np

from mpiflow.compiled.arrays import Array, Int, offsets_of
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.exact.labels import UNREACHED
from mpiflow.network.links import Links, entries_of, half_of, neighbour, room, send
from mpiflow.network.residual import ResidualGraph

_SWEEPS = 4  # after so many, what is left is a few large loads, each of which a sweep takes past one obstacle


@inlined
def _label_lane(links: Links, along: Array, flip: Int, label: Array, queue: Array, end: Int) -> Int:
    """Give the last vertex's label to all that reach it along its lane. Return the new end of the queue."""
    vertex = queue[end - 1]
    for entry in along:
        at = vertex
        while (
            room(links, at, half_of(links, entry), 1 - flip) > 0
            and label[neighbour(links, at, entry)] == UNREACHED
        ):
            at = neighbour(links, at, entry)
            label[at], queue[end] = label[vertex], at
            end += 1
    return end


@kernel
def _label(
    links: Links, along: Array, excess: Array, sign: int, members: Array, label: Array, queue: Array
) -> int:
    """Count the changes of lane on the way to a target. Return the highest label with load, or -1."""
    start, end, highest, flip = 0, 0, -1, np.int64(sign < 0)
    for vertex in members:
        label[vertex] = UNREACHED
    for vertex in members:
        if sign * excess[vertex] < 0 and label[vertex] == UNREACHED:
            label[vertex], queue[end] = 0, vertex
            end = _label_lane(links, along, flip, label, queue, end + 1)
    while start < end:
        vertex = queue[start]
        start += 1
        highest = label[vertex] if sign * excess[vertex] > 0 else highest
        first, last = entries_of(links, vertex)
        for k in range(first, last):
            other = neighbour(links, vertex, k)
            if (
                other < len(label)
                and label[other] == UNREACHED
                and room(links, vertex, half_of(links, k), 1 - flip) > 0
            ):
                label[other], queue[end] = label[vertex] + 1, other
                end = _label_lane(links, along, flip, label, queue, end + 1)
    return highest


@kernel
def _drop_unreached(members: Array, label: Array) -> int:
    """Move the members that have a label to the front, and count them. No useful path meets the others."""
    count = 0
    for vertex in members:
        members[np.uint64(count)] = vertex
        count += label[vertex] != UNREACHED
        label[vertex] += label[vertex] == UNREACHED  # which keeps later searches out
    return count


@kernel
def _sort_by_label(members: Array, label: Array, place: Array, queue: Array) -> None:
    """`place` has where each label starts in `queue`, and is used up."""
    for vertex in members:
        if label[vertex] < len(place):
            queue[place[label[vertex]]] = vertex
            place[label[vertex]] += 1


@inlined
def _push(
    links: Links, excess: Array, sign: Int, label: Array, vertex: Int, entry: Int, highest: Int
) -> None:
    """Send what fits over an entry, if its neighbour's label is at most `highest`."""
    other, half, flip = neighbour(links, vertex, entry), half_of(links, entry), np.int64(sign < 0)
    if other < len(label) and label[other] <= highest and room(links, vertex, half, flip) > 0:
        amount = min(sign * excess[vertex], room(links, vertex, half, flip))
        send(links, vertex, half, flip, amount)
        excess[vertex] -= sign * amount
        excess[other] += sign * amount


@kernel
def _sweep(
    links: Links, along: Array, excess: Array, sign: int, label: Array, queue: Array, start: Array
) -> None:
    """From the highest label down, run the load up its lanes and back. It leaves them wherever it can."""
    for level in range(len(start) - 2, -1, -1):
        for way in range(2):
            for k in range(start[level + 1] - start[level]):
                vertex = queue[start[level + 1] - 1 - k if way else start[level] + k]
                if sign * excess[vertex] > 0:
                    first, last = entries_of(links, vertex)
                    for entry in range(first, last):
                        _push(links, excess, sign, label, vertex, entry, level - 1)
                    _push(links, excess, sign, label, vertex, along[way], level)


def sweep_lanes(
    graph: ResidualGraph, excess: Array, members: Array, label: Array
) -> Generator[None, None, bool]:
    """Move excess and deficit towards each other, in turns, on this rank alone. Return whether that is done.

    `members` are the rising numbers of some vertices that no link leaves. Their entries of `label` are used.
    """
    links, along, queue = graph.adjacency, graph.entries_along_lanes, np.empty_like(members)
    members = members.copy()
    for sweep in range(_SWEEPS):
        # A large load is slow to find many narrow ways out, and those are quick to find it.
        sign = -1 if sweep % 2 else 1
        highest = _label(links, along, excess, sign, members, label, queue)
        graph.team.traffic.work += len(members) * len(links.way)
        if highest < 0:
            return True
        members = members[: _drop_unreached(members, label)]
        start = offsets_of(np.bincount(np.minimum(label[members], highest + 1))[: highest + 1])
        _sort_by_label(members, label, start[:-1].copy(), queue)
        _sweep(links, along, excess, sign, label, queue, start)
        yield
    return False
