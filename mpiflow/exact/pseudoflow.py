"""Hochbaum's pseudoflow algorithm, highest label first, on one rank's region.

The vertices form a forest in which only roots have load, and labels never fall from parent to child. A root
with positive load hangs its tree under a neighbour with a lower label, and sends the load towards the root of
that neighbour's tree. Links that fill up on the way split the tree: the vertex before such a link keeps the
load that did not fit, and becomes a root.

Roots with positive load wait in one bucket for each label, and the highest is processed first. The engine
looks among the vertices of its tree that share its label for a residual link to a lower label. Each vertex
that has none is raised by one, children before parents. This keeps the labels valid: along a half-link (a
*half*, one direction of a link) by which load can move, the label falls by at most one.

A portal counts as a neighbour, but never joins a tree. Load that is sent to it waits in
`Region.outgoing_load` for the next round. `labels` explains load, targets and the labels of portals, and
`trees` explains how the forest is stored.
"""

from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel, prefetch
from mpiflow.exact.labels import (
    TOP_BUCKET,
    UNREACHED,
    Region,
    is_open,
    load,
    mark_outgoing,
    publish_label,
    store_label,
    touch,
)
from mpiflow.exact.trees import Nodes, attach, detach, make_root, parent_of, vertex_at
from mpiflow.network.links import (
    entries_of,
    half_of,
    neighbour,
    prefetch_entries,
    prefetch_room,
    room,
    send,
)
from mpiflow.network.scale import UNIT_LIMIT


class Forest(NamedTuple):
    """The pseudoflow engine's trees, the queue of their loaded roots, and the limits of one discharge."""

    node: Nodes  # one for each local vertex
    # A row for each label, with the first and the last root that is queued under it, each plus one. All
    # buckets above `Region.counters[TOP_BUCKET]` are empty.
    bucket: Array
    room: Array  # how much more load may be sent through each portal; empty if there is no limit
    # The label above which a root waits for the next labelling. It has one value for each vertex, or a single
    # value for all, or is empty if there is no limit.
    ceiling: Array


@inlined
def _decode(stored: Int) -> Int:
    """Return the index of a queued root. The queue stores the index plus one, and 0 for none."""
    return np.uint32(stored - 1)


@inlined
def enqueue(region: Region, forest: Forest, root: Int) -> None:
    """Append a loaded root to the bucket of its label. A root without a label is not queued."""
    label = region.label[root]
    if label == UNREACHED:
        return
    forest.node[root].queued = 0
    if forest.bucket[label, 0]:
        forest.node[_decode(forest.bucket[label, 1])].queued = root + 1
    else:
        forest.bucket[label, 0] = root + 1
    forest.bucket[label, 1] = root + 1
    region.counters[TOP_BUCKET] = max(region.counters[TOP_BUCKET], label)


@inlined
def _send_towards_root(region: Region, forest: Forest, vertex: Int, amount: Int) -> tuple[int, int, int]:
    """Send an `amount` of load from a vertex up its tree, towards the root.

    Where the link to a parent cannot take all of it, the tree is split there: the child keeps the remainder
    and is queued as a new root. Return the vertex reached, the load that arrives there, and the work. That
    vertex is the root, unless no load got through. The caller must deposit the load that arrives.
    """
    node, work = forest.node, 0
    while node[vertex].parent and amount > 0:
        parent, half = parent_of(region.links, node, vertex), node[vertex].half
        residual = room(region.links, vertex, half, region.flip)
        if residual < amount:
            region.excess[vertex] = region.sign * (amount - residual)
            amount = residual
            detach(region.links, node, vertex)
            enqueue(region, forest, vertex)
        send(region.links, vertex, half, region.flip, amount)
        touch(region, parent)
        vertex = parent
        work += 1
    return vertex, amount, work


@inlined
def _deposit(region: Region, forest: Forest, root: Int, amount: Int) -> None:
    """Add an `amount` of load to a root, and queue the root if that makes its load positive."""
    before = load(region, root)
    region.excess[root] += region.sign * amount
    if before <= 0 < before + amount:
        enqueue(region, forest, root)


@inlined
def _merge(region: Region, forest: Forest, root: Int, vertex: Int, entry: Int) -> int:
    """Send a root's load through `vertex`, which is in its tree, to the neighbour at `entry`. Return the
    work.

    The tree is first re-rooted at `vertex`. If the neighbour is a vertex, the tree is hung under it, and the
    load goes on towards the root of the merged tree. If the neighbour is a portal, as much load as the portal
    may take becomes outgoing load, and the remainder stays at `vertex`.
    """
    other = neighbour(region.links, vertex, entry)
    amount = load(region, root)
    region.excess[root] = 0
    make_root(region.links, forest.node, vertex)
    is_portal = other >= len(region.excess)
    if not is_portal:
        attach(region.links, forest.node, vertex, other, half_of(region.links, entry))
    end, amount, work = _send_towards_root(region, forest, root, amount)
    if is_portal:
        portal = other - len(region.excess)
        sent = min(amount, forest.room[portal]) if len(forest.room) else amount
        if len(forest.room):
            forest.room[portal] -= sent
        region.outgoing_load[portal] += sent
        mark_outgoing(region, other)
        amount -= sent
    _deposit(region, forest, end, amount)
    return work


@inlined
def _may_send_to(region: Region, forest: Forest, other: Int) -> bool:
    """Return whether the neighbour `other` may be sent load. Only a portal that has used up its limit may
    not.
    """
    return other < len(region.excess) or not len(forest.room) or forest.room[other - len(region.excess)] > 0


@inlined
def _process_root(region: Region, forest: Forest, root: Int) -> int:
    """Move a root's load to a neighbour of its tree with a lower label, or else raise the root. Return the
    work.

    The search is depth first, among the vertices of the tree that have the root's label. It ends with a merge
    at the first residual link to a lower label. A vertex that has no such link is raised by one, once its
    children with the same label have been. If that reaches the root, the root is queued again under its new
    label.
    """
    node, label, links = forest.node, region.label, region.links
    root_label = label[root]
    vertex, work = root, 0
    while True:
        start, end = entries_of(links, vertex)
        work += 4
        touch(region, vertex)
        for k in range(start + node[vertex].scanned, end):
            work += 1
            other = neighbour(links, vertex, k)
            if label[other] < root_label and is_open(region, vertex, k, 0):
                if _may_send_to(region, forest, other):
                    node[vertex].scanned = k - start
                    return work + 2 * _merge(region, forest, root, vertex, k)
        node[vertex].scanned = end - start
        child = node[vertex].child
        # Go down to the next child with the root's label. Where none is left, raise the vertex and go up.
        while True:
            while child and label[vertex_at(links, vertex, child)] != root_label:
                child = node[vertex_at(links, vertex, child)].next
            if child:
                vertex = vertex_at(links, vertex, child)
                break
            publish_label(region, vertex, root_label + 1)
            node[vertex].scanned = 0
            if vertex == root:
                enqueue(region, forest, root)
                return work
            vertex, child = parent_of(links, node, vertex), node[vertex].next


@inlined
def _abandon(region: Region, node: Nodes, root: Int) -> None:
    """Set the label of every vertex in a root's tree to UNREACHED, because none can reach a target."""
    links, vertex = region.links, root
    while True:
        store_label(region, vertex, UNREACHED)
        touch(region, vertex)
        if node[vertex].child:
            vertex = vertex_at(links, vertex, node[vertex].child)
            continue
        while vertex != root and not node[vertex].next:
            vertex = parent_of(links, node, vertex)
        if vertex == root:
            return
        vertex = vertex_at(links, parent_of(links, node, vertex), node[vertex].next)


@inlined
def _apply_messages(region: Region, forest: Forest, messages: Array) -> None:
    """Apply the updates from other ranks. Each row of `messages` has a portal, its new label, and a load.

    The load that arrives at the portal's vertex is sent on to the root of that vertex's tree. Any limit on
    the portal rises by as much.
    """
    for k in range(len(messages)):
        # The prefetches have two stages, since a portal's vertex must be in the cache before its data can be
        # asked for.
        later, sooner = (
            messages[min(k + 24, len(messages) - 1), 0],
            messages[min(k + 12, len(messages) - 1), 0],
        )
        prefetch(region.portal_vertex, later)
        prefetch(region.label, len(region.excess) + later)
        coming_vertex = region.portal_vertex[sooner]
        prefetch(forest.node, coming_vertex)
        prefetch(region.excess, coming_vertex)
        prefetch(region.label, coming_vertex)
        prefetch(region.mark, coming_vertex)
        portal, arriving_load = messages[k, 0], messages[k, 2]
        vertex = region.portal_vertex[portal]
        store_label(region, len(region.excess) + portal, messages[k, 1])
        touch(region, vertex)
        if arriving_load:
            if len(forest.room):
                forest.room[portal] += arriving_load
            end, amount, _ = _send_towards_root(region, forest, vertex, arriving_load)
            _deposit(region, forest, end, amount)


@inlined
def _prefetch_next_roots(region: Region, node: Nodes, following: Int) -> None:
    """Prefetch the data that the next three roots in a bucket will need, of which `following` is the first.

    Roots that got their load from other ranks are scattered in memory. The nearer a root's turn is, the more
    of its data is fetched: the node of the third, the entries of the second, and the first few neighbours of
    the first.
    """
    second = _decode(node[following].queued)
    prefetch(node, _decode(node[second].queued))
    prefetch_entries(region.links, second, _decode(node[second].queued))
    prefetch(region.label, second)
    prefetch(region.mark, second)
    if node[following].child:
        prefetch(node, vertex_at(region.links, following, node[following].child))
    start, end = entries_of(region.links, following)
    for k in range(start, min(end, start + 6)):
        prefetch(region.label, neighbour(region.links, following, k))
        prefetch_room(region.links, half_of(region.links, k))
        prefetch(node, neighbour(region.links, following, k))


@inlined
def _is_above_ceiling(forest: Forest, root: Int, root_label: Int) -> bool:
    """Return whether a root's label has risen so far that the root must wait for the next labelling."""
    count = len(forest.ceiling)
    return count > 0 and root_label > forest.ceiling[np.uint64(root if count > 1 else 0)]


@inlined
def process_roots(region: Region, forest: Forest, budget: int) -> int:
    """Process the queued roots, highest label first, until none is left or the work reaches `budget`. Return
    the work done.

    This applies the gap rule: if no vertex or portal has the label just below a root's, the root has no way
    down on this rank. A rank that works alone then marks the root's tree as unreached. A rank with neighbours
    only drops the root from the queue until the next labelling, which may find it a path through them. A root
    above its ceiling, or too high for the array of label counts, waits in the same way.
    """
    work = 0
    while region.counters[TOP_BUCKET] >= 0 and work < budget:
        root_label = region.counters[TOP_BUCKET]
        if not forest.bucket[root_label, 0]:
            region.counters[TOP_BUCKET] -= 1
            continue
        root = _decode(forest.bucket[root_label, 0])
        forest.bucket[root_label, 0] = forest.node[root].queued
        if forest.bucket[root_label, 0]:
            following = _decode(forest.bucket[root_label, 0])
            prefetch_entries(region.links, following, _decode(forest.node[following].queued))
            prefetch(region.excess, following)
            prefetch(forest.node, _decode(forest.node[following].queued))
            if len(region.outgoing_load) and forest.node[following].queued:
                _prefetch_next_roots(region, forest.node, following)
        if root_label and not region.label_count[root_label - 1]:
            if not len(region.outgoing_load):
                _abandon(region, forest.node, root)
        elif root_label + 2 < len(region.label_count) and not _is_above_ceiling(forest, root, root_label):
            work += _process_root(region, forest, root)
    return work


@kernel
def discharge(region: Region, forest: Forest, messages: Array, budget: int) -> int:
    """Apply the `messages` from other ranks, and then move load for about `budget` work. Return the work
    done.

    Each row of `messages` has a portal, its new label, and the load that arrives through it. With a `budget`
    of 0, only the messages are applied.
    """
    _apply_messages(region, forest, messages)
    return process_roots(region, forest, budget)


@kernel
def measure_ghosts(region: Region, at_ghost: Array, rooms: Array) -> None:
    """Store in `rooms`, for each portal, how much more load the vertex at this end can absorb or pass on.

    For a ghost that is the residual capacity of its links, less its own load. An owner gets UNIT_LIMIT, which
    means no limit. So does a ghost without a label, since no load is sent to it.
    """
    for portal in range(len(region.portal_vertex)):
        ghost, total = region.portal_vertex[portal], UNIT_LIMIT
        if at_ghost[portal] and region.label[ghost] != UNREACHED:
            total, (start, end) = -load(region, ghost), entries_of(region.links, ghost)
            for k in range(start, end - 1):  # a ghost's last entry is its only portal
                total += min(
                    room(region.links, ghost, half_of(region.links, k), region.flip), UNIT_LIMIT - total
                )
        rooms[portal] = total


@inlined
def _detach_if_invalid(region: Region, node: Nodes, vertex: Int) -> None:
    """Cut a vertex from its parent if it may no longer be a child.

    A child must have no excess or deficit, and its label must equal its parent's or be one higher.
    """
    if node[vertex].parent:
        label, parent_label = region.label[vertex], region.label[parent_of(region.links, node, vertex)]
        if region.excess[vertex] or label == UNREACHED or not parent_label <= label <= parent_label + 1:
            detach(region.links, node, vertex)


@kernel
def replant(region: Region, forest: Forest, changed: Array, everywhere: bool, is_new: bool) -> None:
    """Make the forest fit new labels: cut the tree links that break its invariants, and queue the loaded
    roots anew.

    Only the `changed` vertices and their children are checked, unless `everywhere` is set. A forest that
    `is_new` has no links to cut, so its roots are only queued. Each queued root is also marked as touched.
    """
    node = forest.node
    for value in range(region.counters[TOP_BUCKET] + 1):
        forest.bucket[value, 0] = 0
    region.counters[TOP_BUCKET] = -1
    for k in range(len(node) if everywhere else len(changed)):
        vertex = np.uint32(k) if everywhere else changed[k]
        if not is_new:
            if node[vertex].scanned:
                node[vertex].scanned = 0
            _detach_if_invalid(region, node, vertex)
        reference = 0 if everywhere or is_new else node[vertex].child
        while reference:
            child = vertex_at(region.links, vertex, reference)
            reference = node[child].next
            _detach_if_invalid(region, node, child)
        if (load(region, vertex) > 0) & (region.label[vertex] != UNREACHED):
            touch(region, vertex)
            enqueue(region, forest, vertex)
