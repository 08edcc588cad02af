"""A breadth-first numbering of a rank's own vertices, so that neighbours lie close together in memory.

Vertices are given by their global index, in which each rank's vertices are consecutive.
"""

from collections.abc import Callable, Iterator

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel, prefetch

_UNSEEN = 2**32 - 1  # in place of the number of a vertex that the search has not reached


def breadth_first_numbers(
    arcs: Callable[[], Iterator[tuple[Array, Array]]], first: int, count: int, terminals: list[int]
) -> Array:
    """Return a new number from 0 for each of the `count` vertices from `first` on, in breadth-first order.

    `arcs()` yields the global indices of tails and heads, a chunk at a time, and is called twice. The search
    follows arcs either way, but only within these vertices, and not through the two `terminals`.
    """
    cursor, neighbours = np.zeros(count + 1, np.uint32), np.empty(0, np.uint32)
    for is_filling in (False, True):  # the first pass only counts each vertex's neighbours
        for tail, head in arcs():
            _list_arcs(tail, head, first, terminals[0], terminals[1], cursor, neighbours)
        if not is_filling:
            cursor = cursor.cumsum(dtype=np.uint32) - cursor
            neighbours = np.empty(cursor[-1], np.uint32)
    number = np.full(count, _UNSEEN, np.uint32)
    # The queue has 16 spare entries, since the search reads that far ahead to prefetch.
    _number_breadth_first(np.r_[np.uint32(0), cursor], neighbours, number, np.empty(count + 16, np.uint32))
    return number


@kernel
def _list_arcs(
    tail: Array, head: Array, first: int, source: int, sink: int, cursor: Array, neighbours: Array
) -> None:
    """Enter each arc between two owned inner vertices in the lists of `neighbours` of both ends.

    `cursor` has the next free position of each vertex from `first` on, and is advanced. If `neighbours` is
    empty, `cursor` therefore only counts the arcs.
    """
    count = np.uint64(len(cursor) - 1)
    for k in range(len(tail)):
        later, soon = min(k + 32, len(tail) - 1), min(k + 16, len(tail) - 1)
        for ends in (tail, head):
            prefetch(cursor, ends[later] - first)
            if len(neighbours):
                prefetch(neighbours, cursor[min(np.uint64(ends[soon] - first), count)])
        one, other = np.uint64(tail[k] - first), np.uint64(head[k] - first)
        if max(one, other) < count and source != tail[k] != sink and source != head[k] != sink:
            if len(neighbours):
                neighbours[cursor[one]] = other
                neighbours[cursor[other] + (one == other)] = one
            cursor[one] += 1
            cursor[other] += 1


@kernel
def _number_breadth_first(start: Array, neighbours: Array, number: Array, queue: Array) -> None:
    """Fill `number` with each vertex's position in a breadth-first search of one component after another.

    Vertex v has the neighbours from `start[v]` to `start[v + 1]`. `number` must be all _UNSEEN at first.
    """
    done, end = 0, 0
    for root in range(len(number)):
        if number[root] == _UNSEEN:
            number[root], queue[end] = end, root
            end += 1
        while done < end:
            prefetch(start, queue[done + 16])
            prefetch(neighbours, start[queue[min(done + 8, end - 1)]])
            for k in range(start[queue[done]], start[queue[done] + 1]):
                if number[neighbours[k]] == _UNSEEN:
                    number[neighbours[k]], queue[end] = end, neighbours[k]
                    end += 1
            done += 1


@kernel
def _renumber(indices: Array, first: int, number: Array, renumbered: Array) -> None:
    """Copy global `indices` to `renumbered`, turning each owned vertex first + v into first + number[v]."""
    for k in range(len(indices)):
        own = np.uint64(indices[k] - first)
        renumbered[k] = first + number[own] if own < len(number) else indices[k]


def renumbered(indices: Array, first: int, number: Array) -> Array:
    """Return a copy of global `indices` in which each owned vertex first + v becomes first + number[v].

    The vertices of other ranks keep their indices.
    """
    new = np.empty(len(indices), indices.dtype)
    _renumber(indices, first, number, new)
    return new
