"""The state that the routing kernels share, and the kernels that keep and repair its distance labels.

The finisher moves *load*, which is `sign * excess`, to *targets*, the vertices with negative load. With sign
+1, excess moves along residual half-links (a *half* is one direction of a link). With sign -1, deficits move
against them. A vertex's label is a lower bound on the number of links between it and the nearest target, and
it is *exact* if it equals that distance.

A portal joins two copies of a vertex on different ranks. To the kernels, portal p looks like one more
neighbour, with the index `len(excess) + p`. Crossing a portal counts as several links. The portal's own label
is the last label received from its other end plus all but one of those links, so the last one counts like any
other link.

After a small change, labels are repaired instead of computed afresh. A repair has two parts:

- `suspect_touched` and `retract` remove every label that may be too low. A *suspect* is a vertex whose label
  has yet to be checked.
- `seed_touched` finds the vertices from which a breadth-first search then lowers the labels that are too
  high.
"""

from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.network.links import Links, entries_of, half_of, neighbour, room

# The label of a vertex that cannot reach a target. One more than this still fits a signed 32-bit integer.
UNREACHED = 2**31 - 2

# The bits of `Region.mark`.
TOUCHED = 1  # the vertex is listed in `touched`, or the portal in `outgoing`
SUSPECT = 2  # the vertex is in the queue of suspects

# The positions in `Region.counters`.
NUM_TOUCHED = 0  # how many vertices are listed in `touched`
NUM_OUTGOING = 1  # how many portals are listed in `outgoing`
TOP_BUCKET = 2  # no root is queued under a higher label than this; -1 once all buckets are known to be empty
SUSPECTS_START = 3  # the position of the first suspect in their circular queue
NUM_SUSPECTS = 4  # how many suspects are in that queue


class Region(NamedTuple):
    """One rank's part of a routing problem: its links, load and labels, and the lists of what has changed."""

    links: Links
    excess: Array
    sign: int  # +1 if excess is the load, and -1 if deficit is
    flip: int  # 1 if load moves against the halves, which is when `sign` is -1; else 0
    label: Array  # for the vertices, then the portals; never above the true distance once labelling is done
    label_count: Array  # for each label, how many vertices and portals have it
    mark: Array  # the TOUCHED and SUSPECT bits of the vertices, then of the portals
    touched: Array  # the vertices whose label, load or links may have changed since the labels were exact
    outgoing: Array  # the portals whose other end must be sent a new label or load
    outgoing_load: Array  # the load that waits to cross each portal; empty if the rank works alone
    portal_vertex: Array  # the local vertex at each portal
    counters: Array  # integers that kernels change in place, at the positions named above


@inlined
def load(region: Region, vertex: Int) -> Int:
    """Return the load of a vertex. It is negative at a target."""
    return region.sign * region.excess[vertex]


@inlined
def is_open(region: Region, vertex: Int, entry: Int, inwards: Int) -> bool:
    """Return whether load can leave a vertex by an adjacency entry, or with `inwards` = 1 arrive by it."""
    return room(region.links, vertex, half_of(region.links, entry), region.flip ^ inwards) > 0


@inlined
def touch(region: Region, vertex: Int) -> None:
    """Add a vertex to the list of those that may have changed, unless it is already there."""
    if not region.mark[vertex] & TOUCHED:
        region.mark[vertex] |= TOUCHED
        region.touched[np.uint64(region.counters[NUM_TOUCHED])] = vertex
        region.counters[NUM_TOUCHED] += 1


@inlined
def mark_outgoing(region: Region, index: int) -> None:
    """Add a portal to the list of those that send an update in the next round, unless it is already there.

    `index` is the portal's index as a neighbour: its number plus the number of local vertices.
    """
    if not region.mark[index]:
        region.mark[index] = TOUCHED
        region.outgoing[region.counters[NUM_OUTGOING]] = index - len(region.excess)
        region.counters[NUM_OUTGOING] += 1


@inlined
def store_label(region: Region, index: Int, label: Int) -> None:
    """Set the label of a vertex or portal, and update the count of each label. No other rank is told."""
    if region.label[index] != UNREACHED:
        region.label_count[region.label[index]] -= 1
    if label != UNREACHED:
        region.label_count[np.uint64(label)] += 1
    region.label[index] = label


@inlined
def _mark_portals_outgoing(region: Region, vertex: Int) -> None:
    """Mark all portals of a vertex as outgoing, so that its copies on other ranks get its new label."""
    if len(region.outgoing_load):
        start, k = entries_of(region.links, vertex)
        # A vertex's portals are its last entries.
        while k > start and neighbour(region.links, vertex, k - 1) >= len(region.excess):
            k -= 1
            mark_outgoing(region, neighbour(region.links, vertex, k))


@inlined
def publish_label(region: Region, vertex: Int, label: Int) -> None:
    """Set the label of a vertex, and have it sent to the vertex's copies on other ranks in the next round."""
    store_label(region, vertex, label)
    _mark_portals_outgoing(region, vertex)


@kernel
def touch_all(region: Region, vertices: Array) -> None:
    """Add each of the `vertices` to the list of those that may have changed."""
    for vertex in vertices:
        touch(region, vertex)


@kernel
def count_labels(region: Region, targets: int, undecided: Array) -> None:
    """Count anew how many vertices and portals have each label, into `region.label_count`.

    `targets` is the number of vertices with the label 0. `undecided` lists all other vertices that have a
    label.
    """
    label, label_count = region.label, region.label_count
    for value in range(len(label_count)):
        label_count[value] = 0
    label_count[0] = targets
    for vertex in undecided:
        label_count[label[vertex]] += 1
    for portal in range(len(region.excess), len(label)):
        if label[portal] != UNREACHED:
            label_count[label[portal]] += 1


@inlined
def _best_label(region: Region, barred: Array, vertex: Int, good_enough: Int) -> Int:
    """Return the label that a vertex should have, going by the labels of its neighbours.

    That is 0 for a target, unless it is `barred` from being one. Otherwise it is one more than the lowest
    label of a neighbour to which load can move, or UNREACHED if there is none. The scan stops early at a
    result of at most `good_enough`.
    """
    if load(region, vertex) < 0 and not (len(barred) and barred[vertex]):
        return 0
    best: Int = UNREACHED
    start, end = entries_of(region.links, vertex)
    for k in range(start, end):
        candidate = region.label[neighbour(region.links, vertex, k)] + 1
        if candidate < best and is_open(region, vertex, k, 0):
            best = candidate
            if best <= good_enough:
                break
    return best


@inlined
def _suspect(region: Region, suspects: Array, vertex: Int) -> None:
    """Append a vertex to the circular queue of `suspects`, whose labels must be checked.

    Portals, vertices without a label, and vertices that are already queued are skipped.
    """
    if (
        vertex < len(region.excess)
        and region.label[vertex] != UNREACHED
        and not region.mark[vertex] & SUSPECT
    ):
        region.mark[vertex] |= SUSPECT
        position = region.counters[SUSPECTS_START] + region.counters[NUM_SUSPECTS]
        suspects[position - len(suspects) if position >= len(suspects) else position] = vertex
        region.counters[NUM_SUSPECTS] += 1


@kernel
def suspect_touched(region: Region, suspects: Array, raised: Array) -> None:
    """Start a repair: queue the vertices whose labels may be too low as `suspects`.

    Those are the touched vertices, and the neighbours of the vertices in `raised`, whose labels the last
    discharge may have raised.
    """
    for vertex in region.touched[: region.counters[NUM_TOUCHED]]:
        _suspect(region, suspects, vertex)
    for vertex in raised:
        start, end = entries_of(region.links, vertex)
        for k in range(start, end):
            _suspect(region, suspects, neighbour(region.links, vertex, k))


@kernel
def retract(region: Region, barred: Array, suspects: Array, messages: Array, budget: int) -> int:
    """Remove the labels that are too low, working through the queue of `suspects`. Return the work done.

    A suspect keeps its label if it is a target, or if load can move from it to a neighbour with a lower
    label. Otherwise it becomes UNREACHED, and its neighbours with higher labels become suspects, since they
    may have relied on it. Once no rank has a suspect left, no label is less than the true distance.

    `messages` has rows of a portal and its new label, from other ranks. The work stops at about `budget`, and
    any remaining suspects stay queued.
    """
    for k in range(len(messages)):
        store_label(region, len(region.excess) + messages[k, 0], messages[k, 1])
        _suspect(region, suspects, region.portal_vertex[messages[k, 0]])
    work = 0
    while region.counters[NUM_SUSPECTS] and work < budget:
        vertex = suspects[region.counters[SUSPECTS_START]]
        region.counters[SUSPECTS_START] = (region.counters[SUSPECTS_START] + 1) % len(suspects)
        region.counters[NUM_SUSPECTS] -= 1
        region.mark[vertex] &= TOUCHED  # clears the SUSPECT bit
        label = np.int64(region.label[vertex])
        work += 2
        if _best_label(region, barred, vertex, label) > label:
            publish_label(region, vertex, UNREACHED)
            touch(region, vertex)
            start, end = entries_of(region.links, vertex)
            work += 3 * (end - start)
            for k in range(start, end):
                other = neighbour(region.links, vertex, k)
                if region.label[other] > label:
                    _suspect(region, suspects, other)
    return work


@kernel
def seed_touched(region: Region, barred: Array, seeds: Array) -> int:
    """Lower the label of each touched vertex as far as its neighbours' labels allow.

    The touched vertices that then have a label are written to `seeds`, as the start of a search. Return their
    number.
    """
    count = 0
    for vertex in region.touched[: region.counters[NUM_TOUCHED]]:
        best = _best_label(region, barred, vertex, 0)
        if best < min(region.label[vertex], len(region.label_count) - 1):
            publish_label(region, vertex, best)
        if region.label[vertex] != UNREACHED:
            seeds[count] = vertex
            count += 1
    return count


@kernel
def live_load(region: Region, vertices: Array) -> int:
    """Return the total positive load on the `vertices` that have a label, and so can reach a target."""
    total = 0
    for vertex in vertices:
        total += max(load(region, vertex), 0) * (region.label[vertex] != UNREACHED)
    return total
