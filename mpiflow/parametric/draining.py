"""The pseudoflow engine for the components that lie wholly on one rank. Nothing here communicates.

The engine takes one component after another, so that each has the gap rule and the cache to itself. To
*drain* a component is to move all its load that can reach a target.
"""

from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.exact import pacing
from mpiflow.exact.carrying import FEWEST_VERTICES, Carrier
from mpiflow.exact.guess import extend_alone
from mpiflow.exact.labels import NUM_TOUCHED, TOP_BUCKET, UNREACHED, Region, is_open, load, touch
from mpiflow.exact.pseudoflow import Forest, enqueue, process_roots
from mpiflow.exact.trees import node_type
from mpiflow.network.links import entries_of, neighbour
from mpiflow.network.phase import Steps
from mpiflow.network.residual import ResidualGraph
from mpiflow.parametric.components import Components

# The work, in passes over a component, after which its quick first labels are replaced by distances. Most
# components end within this, and a labelling would only delay them. A higher limit lets the others work
# longer on poor labels.
_MAX_FIRST_PASSES = 32
# The passes between later labellings. More spend less time on labelling, and more on load that is stuck.
_MAX_LATER_PASSES = 6


class _LocalComponents(NamedTuple):
    """This rank's local components as the kernels take them, with scratch space."""

    members: Array  # local component k has the vertices members[start[k] : start[k + 1]]
    start: Array
    is_shared: Array  # whether each extends to another rank, and so is skipped
    is_carried: Array  # whether each was swept from end to end, so that nearly all of its load is stuck
    takes_part: Array  # whether load may move through each local vertex
    queue: Array
    work_left: Array  # one entry: the work that remains until the current component is labelled afresh


@inlined
def _label_by_distance(region: Region, components: _LocalComponents, num_targets: int) -> None:
    """Label each unreached vertex that takes part with its residual distance to a target, breadth first.

    The first `num_targets` entries of `components.queue` are the targets.
    """
    label, queue, start, end = region.label, components.queue, 0, num_targets
    while start < end:
        vertex = queue[start]
        start += 1
        first, last = entries_of(region.links, vertex)
        for k in range(first, last):
            other = neighbour(region.links, vertex, k)
            if other < len(region.excess) and label[other] == UNREACHED and components.takes_part[other]:
                if is_open(region, vertex, k, 1):
                    label[other], queue[end] = label[vertex] + 1, other
                    end += 1


@inlined
def _begin_component(
    region: Region, forest: Forest, components: _LocalComponents, members: Array, wants_distances: bool
) -> None:
    """Label the `members` of one component, queue those that have load, and set its work limit.

    With `wants_distances`, the labels are the distances to a target. Otherwise targets get the label 0 and
    all other vertices 1, which is quick and lets trees grow broad. Vertices that take no part stay unreached.
    """
    label, num_targets, size = region.label, 0, 0
    for vertex in members:
        is_target = components.takes_part[vertex] & (load(region, vertex) < 0)
        components.queue[np.uint64(num_targets)] = vertex
        num_targets += is_target
        label[vertex] = (
            0 if is_target else 1 if components.takes_part[vertex] and not wants_distances else UNREACHED
        )
        first, last = entries_of(region.links, vertex)
        size += 4 + last - first  # the work of one pass, in which a vertex counts as four entries
    components.work_left[0] = (_MAX_LATER_PASSES if wants_distances else _MAX_FIRST_PASSES) * size
    if wants_distances:
        _label_by_distance(region, components, num_targets)
    for vertex in members:
        if label[vertex] != UNREACHED:
            region.label_count[label[vertex]] += 1
            if num_targets and load(region, vertex) > 0:
                touch(region, vertex)
                enqueue(region, forest, vertex)


@inlined
def _end_component(region: Region, forest: Forest, members: Array) -> None:
    """Clear the label counts, the waiting roots and the trees that a component with these `members` left.

    The engine's arrays are then ready for the next component, or for a fresh labelling of this one.
    """
    forest.bucket[: region.counters[TOP_BUCKET] + 1, 0], region.counters[TOP_BUCKET] = 0, -1
    for vertex in members:
        if region.label[vertex] != UNREACHED:
            region.label_count[region.label[vertex]] = 0
    for vertex in region.touched[: region.counters[NUM_TOUCHED]]:
        node, region.mark[vertex] = forest.node[vertex], 0
        node.parent = node.child = node.scanned = 0
    region.counters[NUM_TOUCHED] = 0


@kernel
def _drain(
    region: Region, forest: Forest, components: _LocalComponents, index: int, budget: int
) -> tuple[int, int]:
    """Route the load of one local component after another, from `index` on, for about `budget` work.

    Shared components and single vertices are skipped. If roots still wait from the last call, the component
    at `index` goes on where it stopped. Returns the index to go on from, and the work done.
    """
    work, work_left = 0, components.work_left
    while index < len(components.is_shared) and work < budget:
        members = components.members[components.start[index] : components.start[index + 1]]
        if len(members) > 1 and not components.is_shared[index]:
            is_under_way = region.counters[TOP_BUCKET] >= 0  # the entry is -1 if no root waits
            if is_under_way and work_left[0] <= 0:
                _end_component(region, forest, members)
            if region.counters[TOP_BUCKET] < 0:
                _begin_component(
                    region, forest, components, members, is_under_way or components.is_carried[index]
                )
                work += len(members)
            done = process_roots(region, forest, max(min(budget - work, work_left[0]), 1))
            work, work_left[0] = work + done, work_left[0] - done
            if region.counters[TOP_BUCKET] >= 0:
                continue
            _end_component(region, forest, members)
        index += 1
    return index, work


class Drain:
    """Finds the minimum cut of each component that lies wholly on this rank. It does not communicate.

    It changes the flow on `graph` and the given `excess` in place.
    """

    def __init__(self, graph: ResidualGraph, excess: Array) -> None:
        size, nothing = len(excess) + len(graph.halo.portal_vertex), np.empty(0, np.uint32)
        self._carrier = Carrier(graph, excess)
        self._traffic, self._queue = graph.team.traffic, np.empty(len(excess) + 1, np.uint32)
        # Under the gap rule no label exceeds its component's size, and only the pages in use cost memory.
        most_labels = len(excess) + 4
        self._region = Region(
            links=graph.adjacency,
            excess=excess,
            sign=1,
            flip=0,
            label=np.full(size, UNREACHED, np.uint32),
            label_count=np.zeros(most_labels, np.int32),
            mark=np.zeros(size, np.uint8),
            touched=np.empty(len(excess), np.uint32),
            outgoing=nothing,
            outgoing_load=np.empty(0, np.int64),
            portal_vertex=nothing,
            counters=np.array([0, 0, -1, 0, 0]),  # the -1 says that no root waits
        )
        nodes = np.zeros(len(excess), node_type(graph.adjacency))
        buckets = np.zeros((most_labels, 2), np.uint32)
        self._forest = Forest(nodes, buckets, np.empty(0, np.int64), nothing)

    def cut(self, components: Components, guess: Array, side: Array, may_carry: bool) -> Steps:
        """Route the load of the components that are not shared, and fill in their smallest source `side`.

        Excess outside the `guess` of the side moves first, and then only the deficits that excess can still
        reach. With `may_carry`, large thin components are first swept from end to end, and taken out of
        `guess`.
        """
        links, excess = self._region.links, self._region.excess
        self._is_carried = np.zeros(components.count, np.bool_)
        if may_carry:
            yield from self._carry_thin(components, guess)
        yield from self._move(components, 1, ~guess)
        np.logical_or(guess, excess > 0, out=side)
        extend_alone(links, side, 0, self._queue)
        if guess.any():
            yield from self._move(components, -1, side)
            # The side is what the remaining excess reaches. In a component without a guess it has not
            # changed.
            side &= (excess > 0) | components.at_vertices(components.count_inside(guess) == 0)
            extend_alone(links, side, 0, self._queue)

    def _carry_thin(self, components: Components, guess: Array) -> Steps:
        """Sweep the load from end to end in each large component that is thin and not shared.

        Those components are marked in `_is_carried`. They are also cleared in `guess`, since links with
        residual capacity may then leave it.
        """
        start = components.start
        candidates = np.flatnonzero((np.diff(start) >= FEWEST_VERTICES) & ~components.is_shared)
        for k in candidates.tolist():
            members = components.members[start[k] : start[k + 1]]
            is_thin = yield from self._carrier.carry(int(members[0]))
            if is_thin:
                self._is_carried[k] = True
                guess[members] = False

    def _move(self, components: Components, sign: int, takes_part: Array) -> Steps:
        """Move all the load, `sign * excess`, that can reach a target among the vertices that take part."""
        region = self._region._replace(sign=sign, flip=int(sign < 0))
        local = _LocalComponents(
            members=components.members,
            start=components.start,
            is_shared=components.is_shared,
            is_carried=self._is_carried,
            takes_part=takes_part,
            queue=self._queue,
            work_left=np.zeros(1, np.int64),
        )
        index = 0
        while index < components.count:
            index, work = _drain(region, self._forest, local, index, pacing.WORK_BETWEEN_PAUSES)
            self._traffic.work += work
            yield
