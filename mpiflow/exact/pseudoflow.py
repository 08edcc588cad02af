"""Hochbaum's pseudoflow algorithm, highest label first, on one rank's region.

The vertices form a forest in which only roots have load, and labels never fall from parent to child.
A root with positive load hangs its tree under a neighbour with a lower label and sends the load towards
that tree's root; links that fill up on the way split the tree.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel, prefetch
from mpiflow.exact.labels import TOP, UNREACHED, Region, is_open, load, post, recount, set_label, touch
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

# Vertices are stored plus one in a node, so that an all-zero node is a tree of its own.
NODE = np.dtype(
    [
        ("parent", np.uint32),
        ("half", np.uint32),  # that leads to the parent
        ("child", np.uint32),
        ("next", np.uint32),  # sibling
        ("previous", np.uint32),
        ("unvisited", np.uint32),  # the next child for the search under way
        ("scanned", np.uint32),  # this many entries lead to no lower label
        ("queued", np.uint32),  # the next root in the bucket
    ]
)


Nodes: TypeAlias = Any  # an array of NODE, whose fields numba offers as attributes


class Forest(NamedTuple):
    node: Nodes
    bucket: Array  # the first and last waiting root of each label; none is above tally[TOP]
    room: Array  # if not empty, how much more load each portal may take
    ceiling: Array  # the label above which a root waits for the next labelling: none, one, or one for each


@inlined
def _at(stored: Int) -> Int:
    return np.uint32(stored - 1)


@inlined
def enqueue(region: Region, forest: Forest, root: Int) -> None:
    label = region.label[root]
    if label == UNREACHED:
        return
    forest.node[root].queued = 0
    if forest.bucket[label, 0]:
        forest.node[_at(forest.bucket[label, 1])].queued = root + 1
    else:
        forest.bucket[label, 0] = root + 1
    forest.bucket[label, 1] = root + 1
    region.tally[TOP] = max(region.tally[TOP], label)


@inlined
def _attach(node: Nodes, vertex: Int, parent: Int, half: Int) -> None:
    sibling = node[parent].child
    node[vertex].parent, node[vertex].half = parent + 1, half
    node[vertex].next, node[vertex].previous = sibling, 0
    if sibling:
        node[_at(sibling)].previous = vertex + 1
    node[parent].child = vertex + 1


@inlined
def _detach(node: Nodes, vertex: Int) -> None:
    before, after = node[vertex].previous, node[vertex].next
    if before:
        node[_at(before)].next = after
    else:
        node[_at(node[vertex].parent)].child = after
    if after:
        node[_at(after)].previous = before
    node[vertex].parent = 0


@inlined
def _make_root(node: Nodes, vertex: Int) -> None:
    """Reverse the path from a vertex to its root."""
    above, half = node[vertex].parent, node[vertex].half
    if above:
        _detach(node, vertex)
    while above:
        parent = _at(above)
        above, next_half = node[parent].parent, node[parent].half
        if above:
            _detach(node, parent)
        _attach(node, parent, vertex, half ^ 1)
        vertex, half = parent, next_half


@inlined
def _carry(region: Region, forest: Forest, vertex: Int, amount: Int) -> tuple[int, int, int]:
    """Move load towards the root. Returns the root reached, the load that arrives, and the work."""
    node, work = forest.node, 0
    while node[vertex].parent and amount > 0:
        parent, half = _at(node[vertex].parent), node[vertex].half
        most = room(region.links, vertex, half, region.flip)
        if most < amount:
            region.excess[vertex] = region.sign * (amount - most)
            amount = most
            _detach(node, vertex)
            enqueue(region, forest, vertex)
        send(region.links, vertex, half, region.flip, amount)
        touch(region, parent)
        vertex = parent
        work += 1
    return vertex, amount, work


@inlined
def _deposit(region: Region, forest: Forest, root: Int, amount: Int) -> None:
    before = load(region, root)
    region.excess[root] += region.sign * amount
    if before <= 0 < before + amount:
        enqueue(region, forest, root)


@inlined
def _merge(region: Region, forest: Forest, root: Int, vertex: Int, entry: Int) -> int:
    """Send the root's load through `vertex` and over its entry. Returns the work."""
    other = neighbour(region.links, vertex, entry)
    amount = load(region, root)
    region.excess[root] = 0
    _make_root(forest.node, vertex)
    is_portal = other >= len(region.excess)
    if not is_portal:
        _attach(forest.node, vertex, other, half_of(region.links, entry))
    end, amount, work = _carry(region, forest, root, amount)
    if is_portal:
        portal = other - len(region.excess)
        sent = min(amount, forest.room[portal]) if len(forest.room) else amount
        if len(forest.room):
            forest.room[portal] -= sent
        region.outgoing_load[portal] += sent
        post(region, other)
        amount -= sent
    _deposit(region, forest, end, amount)
    return work


@inlined
def _has_room(region: Region, forest: Forest, node: Int) -> bool:
    return node < len(region.excess) or not len(forest.room) or forest.room[node - len(region.excess)] > 0


@inlined
def _process(region: Region, forest: Forest, root: Int) -> int:
    """Search the top of a tree for a way down, raising the vertices that have none. Returns the work."""
    node, label, links = forest.node, region.label, region.links
    level = label[root]
    vertex, work = root, 0
    while True:
        start, end = entries_of(links, vertex)
        work += 4
        touch(region, vertex)
        for k in range(start + node[vertex].scanned, end):
            work += 1
            other = neighbour(links, vertex, k)
            if label[other] < level and is_open(region, vertex, k, 0):
                if _has_room(region, forest, other):
                    node[vertex].scanned = k - start
                    return work + 2 * _merge(region, forest, root, vertex, k)
        node[vertex].scanned = end - start
        child = node[vertex].child
        while True:
            while child and label[_at(child)] != level:
                child = node[_at(child)].next
            if child:
                node[vertex].unvisited = node[_at(child)].next
                vertex = _at(child)
                break
            set_label(region, vertex, level + 1)
            node[vertex].scanned = 0
            if vertex == root:
                enqueue(region, forest, root)
                return work
            vertex = _at(node[vertex].parent)
            child = node[vertex].unvisited


@inlined
def _abandon(region: Region, node: Nodes, root: Int) -> None:
    """Make a whole tree unreached."""
    vertex = root
    while True:
        recount(region, vertex, UNREACHED)
        touch(region, vertex)
        if node[vertex].child:
            vertex = _at(node[vertex].child)
            continue
        while vertex != root and not node[vertex].next:
            vertex = _at(node[vertex].parent)
        if vertex == root:
            return
        vertex = _at(node[vertex].next)


@inlined
def _take_in(region: Region, forest: Forest, messages: Array) -> None:
    for k in range(len(messages)):
        later, sooner = (
            messages[min(k + 24, len(messages) - 1), 0],
            messages[min(k + 12, len(messages) - 1), 0],
        )
        prefetch(region.portal_vertex, later)
        prefetch(region.label, len(region.excess) + later)
        coming = region.portal_vertex[sooner]
        prefetch(forest.node, coming)
        prefetch(region.excess, coming)
        prefetch(region.label, coming)
        prefetch(region.mark, coming)
        portal, outgoing_load = messages[k, 0], messages[k, 2]
        vertex = region.portal_vertex[portal]
        recount(region, len(region.excess) + portal, messages[k, 1])
        touch(region, vertex)
        if outgoing_load:
            if len(forest.room):
                forest.room[portal] += outgoing_load
            end, amount, _ = _carry(region, forest, vertex, outgoing_load)
            _deposit(region, forest, end, amount)


@inlined
def _look_further(region: Region, node: Nodes, following: Int) -> None:
    """Roots made by messages are scattered, so load what the next three will need, each a stage further."""
    second = _at(node[following].queued)
    prefetch(node, _at(node[second].queued))
    prefetch_entries(region.links, second, _at(node[second].queued))
    prefetch(region.label, second)
    prefetch(region.mark, second)
    prefetch(node, _at(node[following].child))
    start, end = entries_of(region.links, following)
    for k in range(start, min(end, start + 6)):
        prefetch(region.label, neighbour(region.links, following, k))
        prefetch_room(region.links, half_of(region.links, k))
        prefetch(node, neighbour(region.links, following, k))


@inlined
def _is_at_ceiling(forest: Forest, root: Int, level: Int) -> bool:
    count = len(forest.ceiling)
    return count > 0 and level > forest.ceiling[np.uint64(root if count > 1 else 0)]


@inlined
def process_roots(region: Region, forest: Forest, budget: int) -> int:
    """Returns the work done.

    A root above a gap in the labels has no way down on this rank. Alone, the rank abandons it; with
    neighbours, the root waits for the next labelling, which may find it a way through them.
    """
    work = 0
    while region.tally[TOP] >= 0 and work < budget:
        level = region.tally[TOP]
        if not forest.bucket[level, 0]:
            region.tally[TOP] -= 1
            continue
        root = _at(forest.bucket[level, 0])
        forest.bucket[level, 0] = forest.node[root].queued
        if forest.bucket[level, 0]:
            following = _at(forest.bucket[level, 0])
            prefetch_entries(region.links, following, _at(forest.node[following].queued))
            prefetch(region.excess, following)
            prefetch(forest.node, _at(forest.node[following].queued))
            if len(region.outgoing_load) and forest.node[following].queued:
                _look_further(region, forest.node, following)
        if level and not region.census[level - 1]:
            if not len(region.outgoing_load):
                _abandon(region, forest.node, root)
        elif level + 2 < len(region.census) and not _is_at_ceiling(forest, root, level):
            work += _process(region, forest, root)
    return work


@kernel
def discharge(region: Region, forest: Forest, messages: Array, budget: int) -> int:
    """Take in labels and load from the other ranks, then process roots. Returns the work done."""
    _take_in(region, forest, messages)
    return process_roots(region, forest, budget)


@kernel
def measure_ghosts(region: Region, at_ghost: Array, rooms: Array) -> None:
    """Store in `rooms`, for each portal, how much load its ghost can pass on or absorb.

    An owner has no limit. A ghost without a label needs none, since no load is sent to it.
    """
    for portal in range(len(region.portal_vertex)):
        ghost, total = region.portal_vertex[portal], UNIT_LIMIT
        if at_ghost[portal] and region.label[ghost] != UNREACHED:
            total, (start, end) = -load(region, ghost), entries_of(region.links, ghost)
            for k in range(start, end - 1):
                total += min(
                    room(region.links, ghost, half_of(region.links, k), region.flip), UNIT_LIMIT - total
                )
        rooms[portal] = total


@inlined
def _cut_if_unsound(region: Region, node: Nodes, vertex: Int) -> None:
    if node[vertex].parent:
        label, above = region.label[vertex], region.label[_at(node[vertex].parent)]
        if region.excess[vertex] or label == UNREACHED or not above <= label <= above + 1:
            _detach(node, vertex)


@kernel
def replant(region: Region, forest: Forest, changed: Array, everywhere: bool, is_new: bool) -> None:
    """After labelling, cut the tree links that break the invariants, and queue the loaded roots.

    Looks at the `changed` vertices only, unless `everywhere`. A forest that `is_new` has no links to cut.
    """
    node = forest.node
    for level in range(region.tally[TOP] + 1):
        forest.bucket[level, 0] = 0
    region.tally[TOP] = -1
    for k in range(len(node) if everywhere else len(changed)):
        vertex = np.uint32(k) if everywhere else changed[k]
        if not is_new:
            if node[vertex].scanned:
                node[vertex].scanned = 0
            _cut_if_unsound(region, node, vertex)
        child = np.uint32(0) if everywhere or is_new else node[vertex].child
        while child:
            sibling = node[_at(child)].next
            _cut_if_unsound(region, node, _at(child))
            child = sibling
        if (load(region, vertex) > 0) & (region.label[vertex] != UNREACHED):
            touch(region, vertex)
            enqueue(region, forest, vertex)


@kernel
def clear_trees(node: Nodes, vertices: Array) -> None:
    """Take apart all trees, given every vertex that may have a parent or has been scanned."""
    for vertex in vertices:
        if node[vertex].parent:
            node[_at(node[vertex].parent)].child = 0
            node[vertex].parent = 0
        if node[vertex].scanned:  # a page that was only read takes no memory
            node[vertex].scanned = 0


@kernel
def plant(region: Region, node: Nodes, parent: Array) -> None:
    """Join single vertices into the trees of a stored `parent` field."""
    for vertex in range(len(parent)):
        start, end = entries_of(region.links, vertex) if parent[vertex] else (0, 0)
        for k in range(start, end):
            other = neighbour(region.links, vertex, k)
            # On a small lattice, two ways may lead to one neighbour, and only one of them has a link.
            if other + 1 == parent[vertex] and (
                is_open(region, vertex, k, 0) or is_open(region, vertex, k, 1)
            ):
                _attach(node, vertex, other, half_of(region.links, k))
                break
