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
`Region.outgoing_load` for the next round. `labels` explains load, targets and the labels of portals.
"""

from typing import Any, NamedTuple, TypeAlias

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

# A vertex's node in the forest. A field that refers to a vertex holds its index plus one, and 0 for none, so
# that an all-zero node is a tree of its own. `_decode` gives the index back.
NODE = np.dtype(
    [
        ("parent", np.uint32),
        ("half", np.uint32),  # the half that leads to the parent
        ("child", np.uint32),  # the first child
        ("next", np.uint32),  # the next sibling
        ("previous", np.uint32),  # the previous sibling
        ("unvisited", np.uint32),  # the next child that the search in `_process_root` has yet to visit
        ("scanned", np.uint32),  # how many of the vertex's first entries are known to lead to no lower label
        ("queued", np.uint32),  # the next root in the same bucket
    ]
)


Nodes: TypeAlias = Any  # an array of NODE, whose fields numba offers as attributes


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
    """Return the index of the vertex that a node or a bucket refers to. They store the index plus one."""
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
def _attach(node: Nodes, vertex: Int, parent: Int, half: Int) -> None:
    """Make the root `vertex` the first child of `parent`. `half` leads from the vertex to the parent."""
    sibling = node[parent].child
    node[vertex].parent, node[vertex].half = parent + 1, half
    node[vertex].next, node[vertex].previous = sibling, 0
    if sibling:
        node[_decode(sibling)].previous = vertex + 1
    node[parent].child = vertex + 1


@inlined
def _detach(node: Nodes, vertex: Int) -> None:
    """Cut a vertex from its parent, which makes it the root of its own subtree."""
    before, after = node[vertex].previous, node[vertex].next
    if before:
        node[_decode(before)].next = after
    else:
        node[_decode(node[vertex].parent)].child = after
    if after:
        node[_decode(after)].previous = before
    node[vertex].parent = 0


@inlined
def _make_root(node: Nodes, vertex: Int) -> None:
    """Make a vertex the root of its tree, by reversing the path from it to the present root."""
    above, half = node[vertex].parent, node[vertex].half
    if above:
        _detach(node, vertex)
    while above:
        parent = _decode(above)
        above, next_half = node[parent].parent, node[parent].half
        if above:
            _detach(node, parent)
        _attach(node, parent, vertex, half ^ 1)
        vertex, half = parent, next_half


@inlined
def _send_towards_root(region: Region, forest: Forest, vertex: Int, amount: Int) -> tuple[int, int, int]:
    """Send an `amount` of load from a vertex up its tree, towards the root.

    Where the link to a parent cannot take all of it, the tree is split there: the child keeps the remainder
    and is queued as a new root. Return the vertex reached, the load that arrives there, and the work. That
    vertex is the root, unless no load got through. The caller must deposit the load that arrives.
    """
    node, work = forest.node, 0
    while node[vertex].parent and amount > 0:
        parent, half = _decode(node[vertex].parent), node[vertex].half
        residual = room(region.links, vertex, half, region.flip)
        if residual < amount:
            region.excess[vertex] = region.sign * (amount - residual)
            amount = residual
            _detach(node, vertex)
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
    _make_root(forest.node, vertex)
    is_portal = other >= len(region.excess)
    if not is_portal:
        _attach(forest.node, vertex, other, half_of(region.links, entry))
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
            while child and label[_decode(child)] != root_label:
                child = node[_decode(child)].next
            if child:
                node[vertex].unvisited = node[_decode(child)].next
                vertex = _decode(child)
                break
            publish_label(region, vertex, root_label + 1)
            node[vertex].scanned = 0
            if vertex == root:
                enqueue(region, forest, root)
                return work
            vertex = _decode(node[vertex].parent)
            child = node[vertex].unvisited


@inlined
def _abandon(region: Region, node: Nodes, root: Int) -> None:
    """Set the label of every vertex in a root's tree to UNREACHED, because none can reach a target."""
    vertex = root
    while True:
        store_label(region, vertex, UNREACHED)
        touch(region, vertex)
        if node[vertex].child:
            vertex = _decode(node[vertex].child)
            continue
        while vertex != root and not node[vertex].next:
            vertex = _decode(node[vertex].parent)
        if vertex == root:
            return
        vertex = _decode(node[vertex].next)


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
    prefetch(node, _decode(node[following].child))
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
        label, parent_label = region.label[vertex], region.label[_decode(node[vertex].parent)]
        if region.excess[vertex] or label == UNREACHED or not parent_label <= label <= parent_label + 1:
            _detach(node, vertex)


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
        child = np.uint32(0) if everywhere or is_new else node[vertex].child
        while child:
            sibling = node[_decode(child)].next
            _detach_if_invalid(region, node, _decode(child))
            child = sibling
        if (load(region, vertex) > 0) & (region.label[vertex] != UNREACHED):
            touch(region, vertex)
            enqueue(region, forest, vertex)


@kernel
def clear_trees(node: Nodes, vertices: Array) -> None:
    """Take all trees apart, so that the array of nodes can be used for a new forest.

    `vertices` must include every vertex that has a parent or whose entries have been scanned.
    """
    for vertex in vertices:
        if node[vertex].parent:
            node[_decode(node[vertex].parent)].child = 0
            node[vertex].parent = 0
        if node[vertex].scanned:  # Test first, since a page that is only read takes no memory.
            node[vertex].scanned = 0


@kernel
def plant(region: Region, node: Nodes, parent: Array) -> None:
    """Rebuild the trees of a checkpoint in an all-zero array of nodes.

    `parent` has each vertex's parent plus one, or 0 for a root. The half that leads to the parent is not
    stored, so it is looked up among the vertex's entries.
    """
    for vertex in range(len(parent)):
        start, end = entries_of(region.links, vertex) if parent[vertex] else (0, 0)
        for k in range(start, end):
            other = neighbour(region.links, vertex, k)
            # On a small lattice, two directions may lead to one neighbour, and only one of them has a link.
            if other + 1 == parent[vertex] and (
                is_open(region, vertex, k, 0) or is_open(region, vertex, k, 1)
            ):
                _attach(node, vertex, other, half_of(region.links, k))
                break
