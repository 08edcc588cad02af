"""The pseudoflow engine on one patch after another, so that each has the gap rule and the cache to itself."""

from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.exact import pacing
from mpiflow.exact.carrying import FEWEST_VERTICES, Carrier
from mpiflow.exact.guess import extend_alone
from mpiflow.exact.labels import NUM_TOUCHED, TOP, UNREACHED, Region, is_open, load, touch
from mpiflow.exact.pseudoflow import NODE, Forest, enqueue, process_roots
from mpiflow.network.links import entries_of, neighbour
from mpiflow.network.phase import Steps
from mpiflow.network.residual import ResidualGraph
from mpiflow.parametric.pieces import Pieces

# In passes over a patch, before it is labelled afresh. Most end within the first, and a labelling would only
# delay them.
_FIRST_PATIENCE, _PATIENCE = 32, 6


class _Patches(NamedTuple):
    members: Array
    start: Array
    is_shared: Array
    is_carried: Array  # so that nearly all of its load is stuck
    takes_part: Array  # for each local vertex
    queue: Array
    allowance: Array  # its one entry: the work left until the patch under way is labelled afresh


@inlined
def _measure(region: Region, patches: _Patches, targets: int) -> None:
    """Breadth first, from the targets at the front of the queue."""
    label, queue, start, end = region.label, patches.queue, 0, targets
    while start < end:
        vertex = queue[start]
        start += 1
        first, last = entries_of(region.links, vertex)
        for k in range(first, last):
            other = neighbour(region.links, vertex, k)
            if other < len(region.excess) and label[other] == UNREACHED and patches.takes_part[other]:
                if is_open(region, vertex, k, 1):
                    label[other], queue[end] = label[vertex] + 1, other
                    end += 1


@inlined
def _begin(region: Region, forest: Forest, patches: _Patches, members: Array, is_again: bool) -> None:
    """At first, targets get the label 0 and all others 1, which is quick and lets trees grow broad. If that
    was not enough, labels are distances."""
    label, targets, size = region.label, 0, 0
    for vertex in members:
        is_target = patches.takes_part[vertex] & (load(region, vertex) < 0)
        patches.queue[np.uint64(targets)] = vertex
        targets += is_target
        label[vertex] = 0 if is_target else 1 if patches.takes_part[vertex] and not is_again else UNREACHED
        first, last = entries_of(region.links, vertex)
        size += 4 + last - first
    patches.allowance[0] = (_PATIENCE if is_again else _FIRST_PATIENCE) * size
    if is_again:
        _measure(region, patches, targets)
    for vertex in members:
        if label[vertex] != UNREACHED:
            region.census[label[vertex]] += 1
            if targets and load(region, vertex) > 0:
                touch(region, vertex)
                enqueue(region, forest, vertex)


@inlined
def _end(region: Region, forest: Forest, members: Array) -> None:
    """Leave no count, no waiting root and no tree behind."""
    forest.bucket[: region.tally[TOP] + 1, 0], region.tally[TOP] = 0, -1
    for vertex in members:
        if region.label[vertex] != UNREACHED:
            region.census[region.label[vertex]] = 0
    for vertex in region.touched[: region.tally[NUM_TOUCHED]]:
        node, region.mark[vertex] = forest.node[vertex], 0
        node.parent = node.child = node.scanned = 0
    region.tally[NUM_TOUCHED] = 0


@kernel
def _drain(region: Region, forest: Forest, patches: _Patches, place: int, budget: int) -> tuple[int, int]:
    """From the patch at `place` on, which is under way if roots wait. Returns where it got, and the work."""
    work, allowance = 0, patches.allowance
    while place < len(patches.is_shared) and work < budget:
        members = patches.members[patches.start[place] : patches.start[place + 1]]
        if len(members) > 1 and not patches.is_shared[place]:
            is_under_way = region.tally[TOP] >= 0
            if is_under_way and allowance[0] <= 0:
                _end(region, forest, members)
            if region.tally[TOP] < 0:
                _begin(region, forest, patches, members, is_under_way or patches.is_carried[place])
                work += len(members)
            done = process_roots(region, forest, max(min(budget - work, allowance[0]), 1))
            work, allowance[0] = work + done, allowance[0] - done
            if region.tally[TOP] >= 0:
                continue
            _end(region, forest, members)
        place += 1
    return place, work


class Drain:
    """For the patches that are whole pieces. Not collective."""

    def __init__(self, graph: ResidualGraph, excess: Array) -> None:
        size, nothing = len(excess) + len(graph.halo.portal_vertex), np.empty(0, np.uint32)
        self._carrier = Carrier(graph, excess)
        self._traffic, self._queue = graph.team.traffic, np.empty(len(excess) + 1, np.uint32)
        # Under the gap rule no label exceeds the size of its patch, and only the pages in use cost memory.
        most_labels = len(excess) + 4
        self._region = Region(
            links=graph.adjacency,
            excess=excess,
            sign=1,
            flip=0,
            label=np.full(size, UNREACHED, np.uint32),
            census=np.zeros(most_labels, np.int32),
            mark=np.zeros(size, np.uint8),
            touched=np.empty(len(excess), np.uint32),
            outgoing=nothing,
            outgoing_load=np.empty(0, np.int64),
            portal_vertex=nothing,
            tally=np.array([0, 0, -1, 0, 0]),
        )
        nodes, buckets = np.zeros(len(excess), NODE), np.zeros((most_labels, 2), np.uint32)
        self._forest = Forest(nodes, buckets, np.empty(0, np.int64), nothing)

    def cut(self, pieces: Pieces, guess: Array, side: Array, may_carry: bool) -> Steps:
        """Fill in the smallest source `side`. Excess outside the `guess` moves first, and then only the
        deficits that excess can still reach."""
        links, excess = self._region.links, self._region.excess
        self._is_carried = np.zeros(pieces.count, np.bool_)
        for patch in np.flatnonzero(
            (np.diff(pieces.start) >= FEWEST_VERTICES) & ~pieces.is_shared & may_carry
        ).tolist():
            members = pieces.members[pieces.start[patch] : pieces.start[patch + 1]]
            if (yield from self._carrier.carry(int(members[0]))):
                self._is_carried[patch], guess[members] = True, False  # links may leave the guess now
        yield from self._move(pieces, 1, ~guess)
        extend_alone(links, np.logical_or(guess, excess > 0, out=side), 0, self._queue)
        if guess.any():
            yield from self._move(pieces, -1, side)
            side &= (excess > 0) | pieces.at_vertices(pieces.count_inside(guess) == 0)
            extend_alone(links, side, 0, self._queue)

    def _move(self, pieces: Pieces, sign: int, takes_part: Array) -> Steps:
        """Move all the load, `sign * excess`, that can reach a target among the vertices that take part."""
        region, place = self._region._replace(sign=sign, flip=int(sign < 0)), 0
        patches = _Patches(
            pieces.members,
            pieces.start,
            pieces.is_shared,
            self._is_carried,
            takes_part,
            self._queue,
            np.zeros(1, np.int64),
        )
        while place < pieces.count:
            place, work = _drain(region, self._forest, patches, place, pacing.WORK_BETWEEN_PAUSES)
            self._traffic.work += work
            yield
