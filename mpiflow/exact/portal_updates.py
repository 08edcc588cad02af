"""Kernels that pack the changed labels and the outgoing load of portals into the buffers of a `Mail`, and
unpack them.

The portals are grouped in *channels*, each of which goes to one neighbouring rank in one message. Channel c
has the portals from `first_portal[c]` up to `first_portal[c + 1]`. Its part of a buffer starts with one
64-bit word, the number of updates that follow.

The first word of an update has the portal's position within the channel in its upper 32 bits, and a label in
its lower 32. Both ranks list the portals between them in the same order, so the position means the same to
both. If `width` is 2, a second word holds the load that crosses.
"""

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.exact.labels import NUM_OUTGOING, UNREACHED, Region
from mpiflow.parallel.mail import WORDS_PER_PORTAL
from mpiflow.parallel.route import block_of


@inlined
def _message_bytes(updates: Int, width: Int) -> Int:
    """Return the size in bytes of a message with this many `updates` of `width` words, or 0 for none."""
    return 8 + 8 * width * updates if updates else 0


@inlined
def _pack_portal(
    region: Region,
    portal: Int,
    channel: Int,
    first_portal: Array,
    outbox: Array,
    width: int,
    portal_length: int,
) -> Int:
    """Append one portal's update to its channel in the `outbox`, and return the label that it carries.

    That is the label of the portal's vertex plus `portal_length - 1`, at most UNREACHED. If `width` is 2, the
    portal's outgoing load moves into the update. The portal is no longer marked as outgoing.
    """
    start = np.uint64(WORDS_PER_PORTAL * first_portal[channel] + channel)
    word = np.uint64(WORDS_PER_PORTAL * first_portal[channel] + channel + 1 + width * outbox[start])
    outbox[start] += 1
    label = min(np.int64(region.label[region.portal_vertex[portal]]) + portal_length - 1, UNREACHED)
    outbox[word] = (portal - first_portal[channel]) << 32 | label
    if width > 1:
        outbox[word + np.uint64(1)], region.outgoing_load[portal] = region.outgoing_load[portal], 0
    region.mark[np.uint64(len(region.excess) + portal)] = 0
    return label


@kernel
def pack(
    region: Region, first_portal: Array, outbox: Array, sizes: Array, width: int, portal_length: int
) -> int:
    """Pack an update for each outgoing portal into the `outbox`, and empty the list of those portals.

    An update has the label, and with a `width` of 2 also the load. `sizes` gets the bytes to send on each
    channel. Return the lowest label that was packed, or UNREACHED if there was none.
    """
    for channel in range(len(sizes)):
        outbox[WORDS_PER_PORTAL * first_portal[channel] + channel] = 0
    # If many portals are outgoing, list them again in memory order, which is quicker for sender and receiver.
    if region.counters[NUM_OUTGOING] > len(region.outgoing_load) // 16:
        count = 0
        for portal in range(len(region.outgoing_load)):
            region.outgoing[np.uint64(count)] = portal
            count += region.mark[np.uint64(len(region.excess) + portal)]
    channel, lowest = 0, UNREACHED
    for k in range(region.counters[NUM_OUTGOING]):
        portal = int(np.int64(region.outgoing[k]))
        if not first_portal[channel] <= portal < first_portal[channel + 1]:
            channel = block_of(first_portal, portal)
        lowest = min(
            lowest, _pack_portal(region, portal, channel, first_portal, outbox, width, portal_length)
        )
    region.counters[NUM_OUTGOING] = 0
    for channel in range(len(sizes)):
        sizes[channel] = _message_bytes(outbox[WORDS_PER_PORTAL * first_portal[channel] + channel], width)
    return lowest


@kernel
def unpack(first_portal: Array, inbox: Array, width: int, rows: Array) -> tuple[int, int]:
    """Unpack the updates in the `inbox` into `rows` of a portal, its label and, with a `width` of 2, a load.

    Return the number of rows, and the highest label other than UNREACHED. Each channel is left empty, so that
    its updates are not read again in a round in which it gets no message.
    """
    count, highest = 0, 0
    for channel in range(len(first_portal) - 1):
        start = WORDS_PER_PORTAL * first_portal[channel] + channel
        for update in range(inbox[start]):
            word = np.uint64(start + 1 + width * update)
            label, row = inbox[word] & 0xFFFFFFFF, np.uint64(count)
            rows[row, 0], rows[row, 1] = first_portal[channel] + (inbox[word] >> 32), label
            if width > 1:
                rows[row, 2] = inbox[word + np.uint64(1)]
            highest = max(highest, label if label != UNREACHED else 0)
            count += 1
        inbox[start] = 0
    return count, highest


@kernel
def pack_outgoing_loads(outgoing_loads: Array, first_portal: Array, outbox: Array, sizes: Array) -> None:
    """Pack an update of two words into the `outbox` for each portal whose outgoing load is not zero.

    The labels in these updates are 0 and mean nothing. `sizes` gets the bytes to send on each channel.
    """
    for channel in range(len(sizes)):
        start, count = WORDS_PER_PORTAL * first_portal[channel] + channel, 0
        for portal in range(first_portal[channel], first_portal[channel + 1]):
            if outgoing_loads[portal]:
                word = start + 1 + 2 * count
                outbox[word], outbox[word + 1] = (
                    (portal - first_portal[channel]) << 32,
                    outgoing_loads[portal],
                )
                count += 1
        outbox[start], sizes[channel] = count, _message_bytes(count, 2)
