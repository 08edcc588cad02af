"""Kernels of the breadth-first search that lowers labels. A vertex's other copies hear of its label when it
is scanned, which is in time for the next level."""

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.exact.labels import NUM_OUTGOING, UNREACHED, Region, is_open, post, recount, touch
from mpiflow.network.links import count_ways, entries_of, label_next, neighbour, prefetch_entries

_STRETCH = 64
CROWDED = 12  # a level is crowded if it holds more than one in so many vertices


@kernel
def label_targets(region: Region, barred: Array) -> int:
    """Make the targets the only vertices with a label, and count them. Those that are `barred` are none."""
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
    """List the vertices whose labels lie in a range. Stretches without any cost only a glance."""
    count: Int = 0
    width = np.uint32(highest - lowest)
    for start in range(0, len(label), _STRETCH):
        stretch, least = label[start : start + _STRETCH], np.uint32(2**32 - 1)
        for k in range(len(stretch)):
            least = min(least, np.uint32(stretch[k] - lowest))  # those below the range wrap round
        for k in range(len(stretch) if least <= width else 0):
            vertices[np.uint64(count)] = start + k
            count += np.uint32(stretch[k] - lowest) <= width
    return count


@inlined
def _lower(region: Region, vertex: Int, label: Int, repairing: bool) -> bool:
    """Returns whether the label fell. Unless `repairing`, the counts are left to `count_labels`."""
    before = region.label[vertex]
    if repairing and before > label:
        recount(region, vertex, label)
        touch(region, vertex)
    region.label[vertex] = min(before, label)
    return before > label


@inlined
def _look_ahead(region: Region, vertices: Array, position: int, end: int) -> int:
    """The vertex at `position`, while loading what the next ones will need, each stage a few turns early."""
    if position + 16 < end:
        prefetch_entries(region.links, vertices[np.uint64(position + 8)], vertices[np.uint64(position + 16)])
    return vertices[np.uint64(position)]


@kernel
def spread(
    region: Region,
    open_entries: Array,
    seeds: Array,
    queue: Array,
    horizon: int,
    budget: int,
    repairing: bool,
    crowd: int,
) -> tuple[int, int, int, int]:
    """Search from seeds sorted by label, lowering labels up to `horizon` or a level of over `crowd` vertices.

    If `open_entries` is not empty, it has a bit for each entry by which load can arrive at a vertex.
    Returns the seeds used, the range of `queue` still to be scanned, and the work done.
    """
    label, links, num_local = region.label, region.links, len(region.excess)
    used, start, end, work, level = 0, 0, 0, 0, 0
    while (used < len(seeds) or start < end) and work < budget:
        from_seeds = start == end or (
            used < len(seeds) and label[seeds[np.uint64(used)]] <= label[queue[np.uint64(start)]]
        )
        if from_seeds:
            vertex = _look_ahead(region, seeds, used, len(seeds))
        else:
            vertex = _look_ahead(region, queue, start, end)
        further: Int = np.int64(label[vertex]) + 1
        if further > horizon or further > level > 0 and end - start > crowd:
            break
        level = further
        used += from_seeds
        start += not from_seeds
        first, last = entries_of(links, vertex)
        work += last - first + 1
        if len(open_entries):
            first, bits = count_ways(links), open_entries[vertex]
            for k in range(first):  # without branches, which no processor could predict here
                other = neighbour(links, vertex, k)
                before = label[other]
                falls = (before > further) & bits >> k & 1
                label[other], queue[np.uint64(end)] = before - falls * (before - further), other
                end += falls
        for k in range(first, last):
            other = neighbour(links, vertex, k)
            if other >= num_local:
                if len(region.outgoing_load):
                    post(region, other)
            elif label[other] > further and is_open(region, vertex, k, 1):
                _lower(region, other, further, repairing)
                queue[np.uint64(end)] = other
                end += 1
    return used, start, end, work


@kernel
def spread_level(region: Region, level: int, flags: Array) -> None:
    """Scan a crowded level in memory order, and label the vertices of the next.

    No portal may be waiting in `outgoing`.
    """
    label_next(region.links, region.flip, region.label, level, flags)
    count = 0
    for portal in range(len(region.outgoing_load)):
        is_news = region.label[region.portal_vertex[portal]] == level
        region.mark[np.uint64(len(region.excess) + portal)] = is_news
        region.outgoing[np.uint64(count)] = portal
        count += is_news
    region.tally[NUM_OUTGOING] = count


@kernel
def hear_lower_labels(region: Region, messages: Array, seeds: Array, repairing: bool) -> int:
    """Take in labels from the other ranks, and list the vertices that they bring closer."""
    count = 0
    for k in range(len(messages)):
        portal, label = np.uint32(messages[k, 0]), np.int64(messages[k, 1])
        node = np.uint64(len(region.excess) + portal)
        if repairing:
            recount(region, node, label)
        region.label[node] = label
        seeds[np.uint64(count)] = vertex = region.portal_vertex[portal]
        count += _lower(region, vertex, label + 1, repairing)
    return count


@kernel
def label_range(label: Array, vertices: Array) -> tuple[int, int]:
    lowest, highest = UNREACHED, 0
    for vertex in vertices:
        lowest, highest = min(lowest, label[vertex]), max(highest, label[vertex])
    return lowest, highest
