"""Push-relabel on a thin lattice, with labels that count only the changes of row.

A *row* is a line of cells along the lattice's longest axis. Behind one-way links, excess may have to run far
along one row, cross over in many small parts, and run back along another. Labels that are true distances
would lead it to one crossing at a time. Here a move along a row costs nothing, so one sweep in each direction
serves all crossings.

In the kernels, `along` has the two adjacency entries of a vertex that lead up and down its row. `flip` is 1
if the load is deficit, which moves against the links, and else 0.
"""

from collections.abc import Generator

import numpy as np

from mpiflow.compiled.arrays import Array, Int, offsets_of
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.exact.labels import UNREACHED
from mpiflow.network.links import Links, entries_of, half_of, neighbour, room, send
from mpiflow.network.residual import ResidualGraph

# More sweeps move more load before the caller takes over, but each costs a labelling. After this many, what
# is left is a few large loads, and a sweep takes each of them past only one obstacle.
_MOST_SWEEPS = 4


@inlined
def _label_row(links: Links, along: Array, flip: Int, label: Array, queue: Array, end: Int) -> Int:
    """Give the label of the last queued vertex to the unlabelled vertices whose load can reach it along its
    row.

    Those vertices are appended to `queue`, which ends at `end`. Return its new end.
    """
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
def _label_by_row_changes(
    links: Links, along: Array, excess: Array, sign: int, members: Array, label: Array, queue: Array
) -> int:
    """Label each of the `members` with the fewest changes of row on a residual path from it to a target.

    A member without such a path gets UNREACHED. Return the highest label of a vertex with load, or -1 if no
    load can reach a target. A vertex has load if `sign * excess` is positive, and is a target if it is
    negative. `along` has the two adjacency entries that lead along a row.
    """
    start, end, highest, flip = 0, 0, -1, np.int64(sign < 0)
    for vertex in members:
        label[vertex] = UNREACHED
    for vertex in members:
        if sign * excess[vertex] < 0 and label[vertex] == UNREACHED:
            label[vertex], queue[end] = 0, vertex
            end = _label_row(links, along, flip, label, queue, end + 1)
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
                end = _label_row(links, along, flip, label, queue, end + 1)
    return highest


@kernel
def _drop_unreached(members: Array, label: Array) -> int:
    """Move the `members` that have a label to the front of that array, and return their number.

    No path from an excess to a deficit meets the others. They get the label UNREACHED + 1, which keeps later
    searches from entering them.
    """
    count = 0
    for vertex in members:
        members[np.uint64(count)] = vertex
        count += label[vertex] != UNREACHED
        label[vertex] += label[vertex] == UNREACHED
    return count


@kernel
def _sort_by_label(members: Array, label: Array, cursor: Array, queue: Array) -> None:
    """Write the `members` to `queue` in the order of their labels, by a stable counting sort.

    `cursor` has the position at which each label starts in `queue`, and is overwritten. Members with labels
    beyond its length are left out.
    """
    for vertex in members:
        if label[vertex] < len(cursor):
            queue[cursor[label[vertex]]] = vertex
            cursor[label[vertex]] += 1


@inlined
def _push(
    links: Links, excess: Array, sign: Int, label: Array, vertex: Int, entry: Int, highest: Int
) -> None:
    """Send as much of a vertex's load as fits over an adjacency entry, if the neighbour's label is at most
    `highest`.
    """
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
    """Push load up its rows and then back down them, for each label from the highest to 0.

    At every vertex, the load first leaves for any neighbour with a lower label, and the remainder moves on
    along the row. The vertices with the label k are `queue[start[k] : start[k + 1]]`, in rising order.
    """
    for current_label in range(len(start) - 2, -1, -1):
        for direction in range(2):
            for k in range(start[current_label + 1] - start[current_label]):
                vertex = queue[start[current_label + 1] - 1 - k if direction else start[current_label] + k]
                if sign * excess[vertex] > 0:
                    first, last = entries_of(links, vertex)
                    for entry in range(first, last):
                        _push(links, excess, sign, label, vertex, entry, current_label - 1)
                    _push(links, excess, sign, label, vertex, along[direction], current_label)


def sweep_rows(
    graph: ResidualGraph, excess: Array, members: Array, label: Array
) -> Generator[None, None, bool]:
    """Move excess and deficit towards each other in a few sweeps along the rows of a lattice, on this rank
    alone.

    Return True if a labelling showed that no excess can reach a deficit, and False if the sweeps ran out
    first. `members` lists, in rising order, a set of vertices that no link leaves. Their entries of `label`
    are overwritten.
    """
    links, along, queue = graph.adjacency, graph.entries_along_rows, np.empty_like(members)
    members = members.copy()
    for sweep in range(_MOST_SWEEPS):
        # Excess and deficit move in turns. A large load is slow to find many narrow ways out, but the small
        # loads beyond them are quick to find it.
        sign = -1 if sweep % 2 else 1
        highest = _label_by_row_changes(links, along, excess, sign, members, label, queue)
        graph.team.traffic.work += len(members) * len(links.directions)
        if highest < 0:
            return True
        members = members[: _drop_unreached(members, label)]
        # No load has a label above `highest`, so the vertices with such labels are left out.
        counts = np.bincount(np.minimum(label[members], highest + 1))
        start = offsets_of(counts[: highest + 1])
        _sort_by_label(members, label, start[:-1].copy(), queue)
        _sweep(links, along, excess, sign, label, queue, start)
        yield
    return False
