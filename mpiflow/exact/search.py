"""The kernels of the breadth-first search that lowers labels to the distance from the nearest target.

The search runs backwards: *scanning* a vertex offers its label plus one to each neighbour from which load can
arrive. A label only ever falls, so a rank may search ahead of its neighbours and correct itself when lower
labels come in. A vertex's label is sent to its copies on other ranks when it is scanned, which is in time for
the next distance.

A label is *crowded* if many vertices have it. Those vertices are scanned by a pass over all of memory, which
is quicker than taking them from a queue. `labelling` drives these kernels across the ranks.
"""

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.exact.labels import NUM_OUTGOING, UNREACHED, Region, is_open, mark_outgoing, store_label, touch
from mpiflow.network.links import (
    count_directions,
    entries_of,
    label_next_distance,
    neighbour,
    prefetch_entries,
    prefetch_neighbours,
)

# `list_labelled` tests this many labels at once for a match. Longer blocks skip long runs without a match
# more quickly, but a single match costs a second pass over its whole block.
_BLOCK_LENGTH = 64
# A label is crowded if more than one in this many local vertices have it. A larger value uses passes over
# memory for more labels. They avoid scattered reads, but each visits the whole region.
CROWDED_DIVISOR = 12


@kernel
def label_targets(region: Region, barred: Array) -> int:
    """Give the targets the label 0 and all other vertices UNREACHED. Return the number of targets.

    If `barred` is not empty, the vertices for which it is true do not count as targets.
    """
    label, excess, sign, count = region.label, region.excess, region.sign, 0
    for vertex in range(len(excess)):
        is_target = (excess[vertex] < 0 if sign > 0 else excess[vertex] > 0) & (
            not (len(barred) and barred[vertex])
        )
        label[vertex] = UNREACHED * (1 - is_target)
        count += is_target
    return count


@kernel
def list_labelled(label: Array, lowest: int, highest: int, vertices: Array) -> int:
    """Write to `vertices` those whose labels lie from `lowest` to `highest`, inclusive. Return their number.

    Blocks without such a label are skipped after one quick pass. `vertices` needs one spare entry, because
    the branch-free loop writes each vertex before it knows whether to count it.
    """
    count: Int = 0
    width = np.uint32(highest - lowest)
    for start in range(0, len(label), _BLOCK_LENGTH):
        block, least = label[start : start + _BLOCK_LENGTH], np.uint32(2**32 - 1)
        for k in range(len(block)):
            least = min(least, np.uint32(block[k] - lowest))  # Labels below the range wrap round.
        for k in range(len(block) if least <= width else 0):
            vertices[np.uint64(count)] = start + k
            count += np.uint32(block[k] - lowest) <= width
    return count


@inlined
def _lower_label(region: Region, vertex: Int, label: Int, repairing: bool) -> bool:
    """Lower a vertex's label to `label` if that is less, and return whether it fell.

    When `repairing`, this also updates the count of each label and marks the vertex as touched. A fresh
    labelling leaves the counts to `count_labels` at its end.
    """
    before = region.label[vertex]
    if repairing and before > label:
        store_label(region, vertex, label)
        touch(region, vertex)
    region.label[vertex] = min(before, label)
    return before > label


@inlined
def _read_and_prefetch(region: Region, vertices: Array, position: int, end: int) -> int:
    """Return `vertices[position]`, and prefetch what is read at the vertices that come a few turns later,
    before `end`.
    """
    if position + 16 < end:
        prefetch_entries(region.links, vertices[np.uint64(position + 8)], vertices[np.uint64(position + 16)])
        prefetch_neighbours(region.links, vertices[np.uint64(position + 4)], region.label)
    return vertices[np.uint64(position)]


@kernel
def breadth_first(
    region: Region,
    open_entries: Array,
    seeds: Array,
    queue: Array,
    horizon: int,
    budget: int,
    repairing: bool,
    crowd_size: int,
) -> tuple[int, int, int, int]:
    """Lower labels by a breadth-first search on this rank, from `seeds` that are sorted by label.

    The next vertex to scan is the lower of the next seed and the front of `queue`. The portals of a scanned
    vertex are marked as outgoing. The search stops early once the work reaches `budget`, before it gives out
    a label above `horizon`, or when it comes to a new label with more than `crowd_size` vertices in the
    queue.

    If `open_entries` is not empty, it has a byte for each vertex of a lattice, with a bit for each entry by
    which load can arrive. It must be empty when `repairing`, since that faster loop keeps no counts of the
    labels.

    Return the number of seeds scanned, the start and end of the part of `queue` that is still to be scanned,
    and the work done.
    """
    label, links, num_local = region.label, region.links, len(region.excess)
    used, start, end, work, last_next_label = 0, 0, 0, 0, 0
    while (used < len(seeds) or start < end) and work < budget:
        from_seeds = start == end or (
            used < len(seeds) and label[seeds[np.uint64(used)]] <= label[queue[np.uint64(start)]]
        )
        if from_seeds:
            vertex = _read_and_prefetch(region, seeds, used, len(seeds))
        else:
            vertex = _read_and_prefetch(region, queue, start, end)
        next_label: Int = np.int64(label[vertex]) + 1
        if next_label > horizon or next_label > last_next_label > 0 and end - start > crowd_size:
            break
        last_next_label = next_label
        used += from_seeds
        start += not from_seeds
        first, last = entries_of(links, vertex)
        work += last - first + 1
        if len(open_entries):
            first, bits = count_directions(links), open_entries[vertex]
            # This loop has no branches, since no processor could predict them. It leaves only the portals to
            # the loop below.
            for k in range(first):
                other = neighbour(links, vertex, k)
                before = label[other]
                falls = (before > next_label) & bits >> k & 1
                label[other], queue[np.uint64(end)] = before - falls * (before - next_label), other
                end += falls
        for k in range(first, last):
            other = neighbour(links, vertex, k)
            if other >= num_local:
                if len(region.outgoing_load):
                    mark_outgoing(region, other)
            elif label[other] > next_label and is_open(region, vertex, k, 1):
                _lower_label(region, other, next_label, repairing)
                queue[np.uint64(end)] = other
                end += 1
    return used, start, end, work


@kernel
def scan_crowded_label(region: Region, distance: int, flags: Array) -> None:
    """Scan all vertices with the label `distance` in memory order, and give out the label `distance + 1`.

    All lower labels must have been scanned. The portals of the scanned vertices become the list of outgoing
    portals, which must be empty before. `flags` is scratch space: two rows with a byte for each vertex.
    """
    label_next_distance(region.links, region.flip, region.label, distance, flags)
    count = 0
    for portal in range(len(region.outgoing_load)):
        was_scanned = region.label[region.portal_vertex[portal]] == distance
        region.mark[np.uint64(len(region.excess) + portal)] = was_scanned
        region.outgoing[np.uint64(count)] = portal
        count += was_scanned
    region.counters[NUM_OUTGOING] = count


@kernel
def apply_lower_labels(region: Region, messages: Array, seeds: Array, repairing: bool) -> int:
    """Store the portals' labels that other ranks sent, and lower the labels of the vertices at those portals.

    `messages` has rows of a portal and its new label. The vertices whose labels fell are written to `seeds`.
    Return their number.
    """
    count = 0
    for k in range(len(messages)):
        portal, label = np.uint32(messages[k, 0]), np.int64(messages[k, 1])
        index = np.uint64(len(region.excess) + portal)
        if repairing:
            store_label(region, index, label)
        region.label[index] = label
        seeds[np.uint64(count)] = vertex = region.portal_vertex[portal]
        count += _lower_label(region, vertex, label + 1, repairing)
    return count


@kernel
def label_range(label: Array, vertices: Array) -> tuple[int, int]:
    """Return the lowest and the highest label among the `vertices`."""
    lowest, highest = UNREACHED, 0
    for vertex in vertices:
        lowest, highest = min(lowest, label[vertex]), max(highest, label[vertex])
    return lowest, highest
