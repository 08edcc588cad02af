"""Kernels that pack changed labels and waiting load into a `Mail`, and unpack them."""

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.exact.labels import NUM_OUTGOING, UNREACHED, Region
from mpiflow.parallel.mail import WORDS_A_PORTAL
from mpiflow.parallel.route import block_of


@inlined
def _bytes_of_lane(entries: Int, width: Int) -> Int:
    return 8 + 8 * width * entries if entries else 0


@inlined
def _write(region: Region, portal: Int, lane: Int, lanes: Array, box: Array, width: int, length: int) -> Int:
    """Add a portal's entry to its lane, and return the label in it."""
    start = np.uint64(WORDS_A_PORTAL * lanes[lane] + lane)
    word = np.uint64(WORDS_A_PORTAL * lanes[lane] + lane + 1 + width * box[start])
    box[start] += 1
    label = min(np.int64(region.label[region.portal_vertex[portal]]) + length - 1, UNREACHED)
    box[word] = (portal - lanes[lane]) << 32 | label
    if width > 1:
        box[word + np.uint64(1)], region.outgoing_load[portal] = region.outgoing_load[portal], 0
    region.mark[np.uint64(len(region.excess) + portal)] = 0
    return label


@kernel
def pack(region: Region, lanes: Array, box: Array, sizes: Array, width: int, portal_length: int) -> int:
    """Pack the outgoing portals, and return the lowest label among their entries.

    An entry has one word, or with a `width` of 2 the load as well.
    """
    for lane in range(len(sizes)):
        box[WORDS_A_PORTAL * lanes[lane] + lane] = 0
    if region.tally[NUM_OUTGOING] > len(region.outgoing_load) // 16:  # in memory order, for both ends
        count = 0
        for portal in range(len(region.outgoing_load)):
            region.outgoing[np.uint64(count)] = portal
            count += region.mark[np.uint64(len(region.excess) + portal)]
    lane, lowest = 0, UNREACHED
    for k in range(region.tally[NUM_OUTGOING]):
        portal = int(np.int64(region.outgoing[k]))
        if not lanes[lane] <= portal < lanes[lane + 1]:
            lane = block_of(lanes, portal)
        lowest = min(lowest, _write(region, portal, lane, lanes, box, width, portal_length))
    region.tally[NUM_OUTGOING] = 0
    for lane in range(len(sizes)):
        sizes[lane] = _bytes_of_lane(box[WORDS_A_PORTAL * lanes[lane] + lane], width)
    return lowest


@kernel
def unpack(lanes: Array, box: Array, width: int, rows: Array) -> tuple[int, int]:
    """Into rows of portal, label and perhaps load. Returns their number and the highest label."""
    count, highest = 0, 0
    for lane in range(len(lanes) - 1):
        start = WORDS_A_PORTAL * lanes[lane] + lane
        for entry in range(box[start]):
            word = np.uint64(start + 1 + width * entry)
            label, row = box[word] & 0xFFFFFFFF, np.uint64(count)
            rows[row, 0], rows[row, 1] = lanes[lane] + (box[word] >> 32), label
            if width > 1:
                rows[row, 2] = box[word + np.uint64(1)]
            highest = max(highest, label if label != UNREACHED else 0)
            count += 1
        box[start] = 0
    return count, highest


@kernel
def pack_outgoing_loads(outgoing_loads: Array, lanes: Array, box: Array, sizes: Array) -> None:
    """Pack the portals' loads that are not zero, without labels."""
    for lane in range(len(sizes)):
        start, count = WORDS_A_PORTAL * lanes[lane] + lane, 0
        for portal in range(lanes[lane], lanes[lane + 1]):
            if outgoing_loads[portal]:
                word = start + 1 + 2 * count
                box[word], box[word + 1] = (portal - lanes[lane]) << 32, outgoing_loads[portal]
                count += 1
        box[start], sizes[lane] = count, _bytes_of_lane(count, 2)
