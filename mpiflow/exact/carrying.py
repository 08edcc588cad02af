"""Carrying load along a long, thin graph in one pass, before the pseudoflow engine starts.

Labels lead to the nearest target. Once load has filled that target, they still lead back to it, and raising
them out of such a valley takes time quadratic in its width. On a chain the load cannot go round, so the
engine needs about n^1.5 work for n vertices.

Here the vertices are put in breadth-first order, and taken one by one from the far end. Each hands its excess
or its deficit to a vertex that is still to come, along short augmenting paths. Opposite loads cancel as they
meet, and load that cannot move on is stuck for good. On a chain or a thin tree, that leaves a maximum flow.

A search for a path gives up once it grows too large. On a lattice, `row_sweeps` then moves the remaining
load, in turns with further passes. Whatever is left goes to the engine. A *half* is one direction of a link.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int, sparse_zeros
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.exact import pacing
from mpiflow.exact.row_sweeps import sweep_rows
from mpiflow.graph.strides import MAX_THIN_WIDTH, is_thin
from mpiflow.network.links import Links, entries_of, half_of, neighbour, room, send
from mpiflow.network.phase import Steps
from mpiflow.network.residual import ResidualGraph

# Only components with at least this many vertices are carried. On smaller ones the engine is as quick.
FEWEST_VERTICES = 256
# A search for a path gives up after this many vertices for each vertex across the graph. More finds longer
# detours, but makes a search that fails cost more.
_SEARCH_SIZE_PER_WIDTH = 32
# The most passes over one component of a lattice. A few are enough for nine rows. More leave less load to the
# engine, but each visits the whole component.
_MOST_PASSES = 32
# How many components may turn out too short or too wide before the search for thin ones ends. Each carried
# component earns more tries. A larger value misses fewer thin components, but wastes searches on wide graphs.
_FRUITLESS_TRIES = 4
# The bit of `_Order.flags` for a vertex that the current search has reached. The bit 1 says that no excess
# can move on from the vertex, and the bit 2 that no deficit can.
_SEEN = 4


class _Order(NamedTuple):
    """The breadth-first order of one connected component, and scratch space for the searches in it."""

    vertex: Array  # the component's vertices in that order
    position: Array  # each vertex's position in the order, counted from 1; or 0 if it is not in the order
    flags: Array  # for each vertex, the bits that are described at `_SEEN`
    # A row for each vertex that the current search has reached: the vertex, the row of the vertex from which
    # it was reached (-1 for the first), and the half by which it was.
    path: Array


@kernel
def _order_breadth_first(links: Links, order: _Order, start: int) -> tuple[int, int]:
    """Put the vertices that are connected to `start` into `order`, breadth first over links in either
    direction.

    Return their number and the width, which is the most vertices at one distance from `start`. The search
    stops early once the width is too large for a thin graph.
    """
    order.vertex[0], order.position[start] = start, 1
    scanned, count, depth_end, width = 0, 1, 1, 1
    while scanned < count and width <= MAX_THIN_WIDTH:
        vertex = order.vertex[scanned]
        first, last = entries_of(links, vertex)
        for k in range(first, last):
            other, half = neighbour(links, vertex, k), half_of(links, k)
            if other < len(order.position) and not order.position[other]:
                if room(links, vertex, half, 0) > 0 or room(links, vertex, half, 1) > 0:
                    order.vertex[count], order.position[other] = other, count + 1
                    count += 1
        scanned += 1
        width = max(width, count - depth_end)
        depth_end = count if scanned == depth_end else depth_end
    return count, width


@inlined
def _augment(links: Links, excess: Array, path: Array, row: Int, half: Int, end: Int, sign: Int) -> None:
    """Send as much load as fits along a path that a search has found, and update the excess at its two ends.

    The path leads from the vertex in the first row of `path` to the one in `row`, and on over `half` to the
    vertex `end`. It is followed backwards twice: to find the amount, and to send it.
    """
    flip = np.int64(sign < 0)
    amount, at, next_half = sign * excess[path[0, 0]], row, half
    while at >= 0:
        amount = min(amount, room(links, path[at, 0], next_half, flip))
        at, next_half = path[at, 1], path[at, 2]
    at, next_half = row, half
    while at >= 0:
        send(links, path[at, 0], next_half, flip, amount)
        at, next_half = path[at, 1], path[at, 2]
    excess[path[0, 0]] -= sign * amount
    excess[end] += sign * amount


@inlined
def _hand_on(links: Links, excess: Array, order: _Order, loaded: Int, limit: int) -> tuple[bool, int]:
    """Move some of the excess or deficit of the vertex `loaded` to a vertex that is earlier in the `order`.

    One augmenting path is sought, breadth first through at most `limit` vertices that are later in the order.
    If the search ends below that limit without a path, all vertices that it reached are flagged as stuck for
    this kind of load. Return whether any load moved, and the work done.
    """
    sign = np.int64(1 if excess[loaded] > 0 else -1)
    flip = np.int64(sign < 0)
    path, flags, stuck_bit = order.path, order.flags, 1 << flip
    path[0, 0], path[0, 1] = loaded, -1
    flags[loaded] |= _SEEN
    scanned, count, work, has_moved = 0, 1, 0, False
    while scanned < count and not has_moved:
        vertex, best, best_half = path[scanned, 0], np.int64(loaded), np.int64(0)
        first, last = entries_of(links, vertex)
        work += last - first
        for k in range(first, last):
            other, half = np.int64(neighbour(links, vertex, k)), np.int64(half_of(links, k))
            if (
                other >= len(flags)
                or flags[other] & (stuck_bit | _SEEN)
                or room(links, vertex, half, flip) <= 0
            ):
                continue
            if order.position[other] < order.position[best]:
                best, best_half = other, half
            elif order.position[other] > order.position[loaded] and count < limit:
                path[count, 0], path[count, 1], path[count, 2] = other, scanned, half
                flags[other] |= _SEEN
                count += 1
        if best != loaded:
            _augment(links, excess, path, scanned, best_half, best, sign)
            has_moved = True
        scanned += 1
    # If a complete search found no way out of these vertices, no later path can lead through them.
    is_stuck = not has_moved and count < limit
    for row in range(count):
        flags[path[row, 0]] = flags[path[row, 0]] & ~_SEEN | (stuck_bit if is_stuck else 0)
    return has_moved, work


@kernel
def _hand_on_in_order(
    links: Links, excess: Array, order: _Order, current: int, limit: int, budget: int
) -> tuple[int, int, int]:
    """Let each vertex hand its load on to earlier ones, from `order.vertex[current]` back towards the first.

    Each search covers at most `limit` vertices, and the pass stops once its work reaches `budget`. Return the
    index at which to go on (0 at the end), the work done, and the number of vertices whose search gave up at
    the limit.
    """
    work = given_up = 0
    while current > 0 and work < budget:
        vertex, has_moved = order.vertex[current], True
        while excess[vertex] and has_moved:
            has_moved, more_work = _hand_on(links, excess, order, vertex, limit)
            work += more_work
        given_up += excess[vertex] != 0 and not order.flags[vertex] & (1 if excess[vertex] > 0 else 2)
        current -= 1
    return current, work, given_up


class Carrier:
    """Scratch arrays and methods to carry load along the thin components of one rank's graph.

    The graph's flow and `excess` are changed in place. Loads of either sign get added up, so their sum must
    fit 64 bits.
    """

    def __init__(self, graph: ResidualGraph, excess: Array) -> None:
        self._graph, self._excess = graph, excess
        # Pages of these arrays that are never touched cost no memory, and in a wide graph few are touched.
        self._order = _Order(
            vertex=np.empty(len(excess), np.uint32),
            position=sparse_zeros(len(excess), np.uint32),
            flags=sparse_zeros(len(excess), np.uint8),
            path=np.empty((_SEARCH_SIZE_PER_WIDTH * MAX_THIN_WIDTH, 3), np.int64),
        )
        self.searched = self._order.vertex[:0]  # the vertices that the last `carry` looked at

    def carry(self, start: int) -> Generator[None, None, bool]:
        """Carry the load along the connected component of `start`, if that is long and thin. Return whether
        it is.

        If a pass leaves load on a lattice, sweeps along the rows and passes from the other end follow in
        turns.
        """
        graph, order = self._graph, self._order
        for _ in range(_MOST_PASSES):
            count, width = _order_breadth_first(graph.adjacency, order, start)
            is_carried = count >= FEWEST_VERTICES and is_thin(count, width)
            self.searched = members = order.vertex[:count]
            start = int(members[-1])  # The next pass runs the other way.
            is_done = True
            if is_carried:
                gave_up = yield from self._pass_along(count, width)
                if gave_up and len(graph.entries_along_rows):
                    members.sort()
                    # The positions are not needed any more, so their array can hold the labels.
                    is_done = yield from sweep_rows(graph, self._excess, members, label=order.position)
            order.position[members] = order.flags[members] = 0
            if is_done:
                break
        return is_carried

    def _pass_along(self, count: int, width: int) -> Generator[None, None, bool]:
        """Let the `count` vertices in the order hand on their load, from the last to the first, with pauses.

        `width` is that of the component, and limits the size of each search. Return whether any search gave
        up.
        """
        links, search_limit = self._graph.adjacency, _SEARCH_SIZE_PER_WIDTH * width
        current, given_up = count - 1, 0
        while current:
            current, work, newly_given_up = _hand_on_in_order(
                links, self._excess, self._order, current, search_limit, pacing.WORK_BETWEEN_PAUSES
            )
            self._graph.team.traffic.work += work
            given_up += newly_given_up
            if current:
                yield
        return given_up > 0


def carry_if_thin(graph: ResidualGraph, excess: Array) -> Steps:
    """Carry the load along each connected component that is long and thin, on this rank alone.

    Links without capacity break a chain into many components, of which a few may be too short to carry. So
    the components with load are tried one after another, until too many have turned out too short or too
    wide.
    """
    if len(excess) < FEWEST_VERTICES:
        return
    carrier, is_visited = Carrier(graph, excess), sparse_zeros(len(excess), np.bool_)
    start, spare_tries = 0, _FRUITLESS_TRIES
    while spare_tries > 0:
        start = _next_loaded(excess, is_visited, start)
        if start >= len(excess):
            return
        is_carried = yield from carrier.carry(start)
        is_visited[carrier.searched] = True
        if is_carried:
            spare_tries += len(carrier.searched) // FEWEST_VERTICES
        else:
            spare_tries -= 1


@kernel
def _next_loaded(excess: Array, is_visited: Array, vertex: int) -> int:
    """Return the first unvisited vertex from `vertex` on that has an excess or deficit, or `len(excess)` if
    none has.
    """
    while vertex < len(excess) and (not excess[vertex] or is_visited[vertex]):
        vertex += 1
    return vertex
