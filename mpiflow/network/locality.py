"""Numbering a rank's own vertices breadth first, so that neighbours lie close together in memory."""

from collections.abc import Callable, Iterator

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel, prefetch

_UNSEEN = 2**32 - 1


def breadth_first_numbers(
    arcs: Callable[[], Iterator[tuple[Array, Array]]], first: int, count: int, terminals: list[int]
) -> Array:
    """For the `count` places from `first` on. `arcs()` yields the places of tails and heads."""
    cursor, neighbours = np.zeros(count + 1, np.uint32), np.empty(0, np.uint32)
    for filling in (False, True):
        for tail, head in arcs():
            _list_arcs(tail, head, first, terminals[0], terminals[1], cursor, neighbours)
        if not filling:
            cursor = cursor.cumsum(dtype=np.uint32) - cursor
            neighbours = np.empty(cursor[-1], np.uint32)
    number = np.full(count, _UNSEEN, np.uint32)
    _number(np.r_[np.uint32(0), cursor], neighbours, number, np.empty(count + 16, np.uint32))
    return number


@kernel
def _list_arcs(
    tail: Array, head: Array, first: int, source: int, sink: int, cursor: Array, neighbours: Array
) -> None:
    """Only counts them if there is no room for `neighbours`."""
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
def _number(start: Array, neighbours: Array, number: Array, queue: Array) -> None:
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
def _renumber(places: Array, first: int, number: Array, renumbered: Array) -> None:
    for k in range(len(places)):
        own = np.uint64(places[k] - first)
        renumbered[k] = first + number[own] if own < len(number) else places[k]


def renumbered(places: Array, first: int, number: Array) -> Array:
    """Those of other ranks stay."""
    new = np.empty(len(places), places.dtype)
    _renumber(places, first, number, new)
    return new
