"""Carrying load along a long, thin graph in one pass, before the pseudoflow engine starts.

Labels lead to the nearest target. Once load has filled that, they lead back to it, and climbing out of such a
valley takes time quadratic in its width. On a chain the load cannot go round, so n vertices take about n^1.5.

Here the vertices are taken one by one from the far end. Each hands its excess or its deficit to one that is
still to come, along short augmenting paths. Opposite loads cancel as they meet, and load that cannot move on
is stuck for good. On a chain or a thin tree that leaves a maximum flow. What it gives up on goes to the
`lanes` of a lattice, in turns with further passes, and else to the engine.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int, sparse_zeros
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.exact import pacing
from mpiflow.exact.lanes import sweep_lanes
from mpiflow.graph.strides import WIDEST, is_thin
from mpiflow.network.links import Links, entries_of, half_of, neighbour, room, send
from mpiflow.network.phase import Steps
from mpiflow.network.residual import ResidualGraph

FEWEST_VERTICES = 256  # below this, the engine is as quick
_SEARCH_A_WIDTH = 32  # a search gives up after so many times the width, and leaves its load to the engine
_MOST_PASSES = 32  # a few do for nine lanes; the engine takes what is left
_FRUITLESS_TRIES = 4  # of components that are too short or too wide, before any has been carried
_SEEN = 4  # a flag beside 1 and 2, which say that no excess, or no deficit, can move on from a vertex


class _Order(NamedTuple):
    vertex: Array  # breadth first
    place: Array  # of each vertex in that order, from 1; or 0 if it is in none
    flags: Array
    path: Array  # the rows of one search: a vertex, the row that led to it, and the half that did


@kernel
def _search(links: Links, order: _Order, start: int) -> tuple[int, int]:
    """Order the vertices that are linked to `start`. Return their count and width; stop if too wide."""
    order.vertex[0], order.place[start] = start, 1
    scanned, count, level_end, width = 0, 1, 1, 1
    while scanned < count and width <= WIDEST:
        vertex = order.vertex[scanned]
        first, last = entries_of(links, vertex)
        for k in range(first, last):
            other, half = neighbour(links, vertex, k), half_of(links, k)
            if other < len(order.place) and not order.place[other]:
                if room(links, vertex, half, 0) > 0 or room(links, vertex, half, 1) > 0:
                    order.vertex[count], order.place[other] = other, count + 1
                    count += 1
        scanned += 1
        width = max(width, count - level_end)
        level_end = count if scanned == level_end else level_end
    return count, width


@inlined
def _augment(links: Links, excess: Array, path: Array, row: Int, half: Int, end: Int, sign: Int) -> None:
    """Send what the path allows, from its first row to `row` and on over `half` to `end`."""
    flip = np.int64(sign < 0)
    amount, at, step = sign * excess[path[0, 0]], row, half
    while at >= 0:
        amount = min(amount, room(links, path[at, 0], step, flip))
        at, step = path[at, 1], path[at, 2]
    at, step = row, half
    while at >= 0:
        send(links, path[at, 0], step, flip, amount)
        at, step = path[at, 1], path[at, 2]
    excess[path[0, 0]] -= sign * amount
    excess[end] += sign * amount


@inlined
def _hand_on(links: Links, excess: Array, order: _Order, loaded: Int, limit: int) -> tuple[bool, int]:
    """Move some of a vertex's load to one that is still to come. Return whether any moved, and the work."""
    sign = np.int64(1 if excess[loaded] > 0 else -1)
    flip = np.int64(sign < 0)
    path, flags, closed = order.path, order.flags, 1 << flip
    path[0, 0], path[0, 1] = loaded, -1
    flags[loaded] |= _SEEN
    scanned, count, work, has_moved = 0, 1, 0, False
    while scanned < count and not has_moved:
        vertex, best, best_half = path[scanned, 0], np.int64(loaded), np.int64(0)
        first, last = entries_of(links, vertex)
        work += last - first
        for k in range(first, last):
            other, half = np.int64(neighbour(links, vertex, k)), np.int64(half_of(links, k))
            if other >= len(flags) or flags[other] & (closed | _SEEN) or room(links, vertex, half, flip) <= 0:
                continue
            if order.place[other] < order.place[best]:
                best, best_half = other, half
            elif order.place[other] > order.place[loaded] and count < limit:
                path[count, 0], path[count, 1], path[count, 2] = other, scanned, half
                flags[other] |= _SEEN
                count += 1
        if best != loaded:
            _augment(links, excess, path, scanned, best_half, best, sign)
            has_moved = True
        scanned += 1
    # No later path can enter what a whole search has found no way out of.
    is_closed = not has_moved and count < limit
    for row in range(count):
        flags[path[row, 0]] = flags[path[row, 0]] & ~_SEEN | (closed if is_closed else 0)
    return has_moved, work


@kernel
def _carry(
    links: Links, excess: Array, order: _Order, position: int, limit: int, budget: int
) -> tuple[int, int, int]:
    """Take the vertices from `position` down. Return where it got, the work, and how often it gave up."""
    work = given_up = 0
    while position > 0 and work < budget:
        vertex, has_moved = order.vertex[position], True
        while excess[vertex] and has_moved:
            has_moved, more = _hand_on(links, excess, order, vertex, limit)
            work += more
        given_up += excess[vertex] != 0 and not order.flags[vertex] & (1 if excess[vertex] > 0 else 2)
        position -= 1
    return position, work, given_up


class Carrier:
    """Carries load within one rank's links. Loads of either sign get added up, so their sum must fit."""

    def __init__(self, graph: ResidualGraph, excess: Array) -> None:
        self._graph, self._excess = graph, excess
        # Pages of these that are never touched cost no memory, and in a wide graph few are.
        size, path = len(excess), np.empty((_SEARCH_A_WIDTH * WIDEST, 3), np.int64)
        self._order = _Order(
            np.empty(size, np.uint32), sparse_zeros(size, np.uint32), sparse_zeros(size, np.uint8), path
        )
        self.searched = self._order.vertex[:0]  # the vertices that the last `carry` looked at

    def carry(self, start: int) -> Generator[None, None, bool]:
        """Carry the load of the vertices that are linked to `start`, if they are thin. Return whether so."""
        graph, order = self._graph, self._order
        for _ in range(_MOST_PASSES):
            count, width = _search(graph.adjacency, order, start)
            is_carried = count >= FEWEST_VERTICES and is_thin(count, width)
            self.searched = members = order.vertex[:count]
            start, is_done = int(members[-1]), True  # the next pass runs the other way
            if is_carried and (yield from self._pass_along(count, width)) and len(graph.entries_along_lanes):
                members.sort()
                is_done = yield from sweep_lanes(graph, self._excess, members, label=order.place)
            order.place[members] = order.flags[members] = 0
            if is_done:
                break
        return is_carried

    def _pass_along(self, count: int, width: int) -> Generator[None, None, bool]:
        """Hand on the load of the vertices in the order. Return whether any search gave up."""
        position, given_up = count - 1, 0
        while position:
            arguments = self._graph.adjacency, self._excess, self._order, position, _SEARCH_A_WIDTH * width
            position, work, more = _carry(*arguments, pacing.WORK_BETWEEN_PAUSES)
            self._graph.team.traffic.work += work
            given_up += more
            if position:
                yield
        return given_up > 0


def carry_if_thin(graph: ResidualGraph, excess: Array) -> Steps:
    """Carry the load on this rank alone, in one connected component after another, while they are thin.

    Links without capacity break a chain into many components, of which a few may be too short to carry.
    """
    if len(excess) < FEWEST_VERTICES:
        return
    carrier, is_visited = Carrier(graph, excess), sparse_zeros(len(excess), np.bool_)
    start, spare_tries = 0, _FRUITLESS_TRIES
    while spare_tries > 0 and (start := _next_loaded(excess, is_visited, start)) < len(excess):
        is_carried = yield from carrier.carry(start)
        is_visited[carrier.searched] = True
        spare_tries += len(carrier.searched) // FEWEST_VERTICES if is_carried else -1


@kernel
def _next_loaded(excess: Array, is_visited: Array, vertex: int) -> int:
    while vertex < len(excess) and (not excess[vertex] or is_visited[vertex]):
        vertex += 1
    return vertex
