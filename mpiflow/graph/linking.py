"""Kernels that merge a rank's arcs into links, and list the links at each vertex.

Link k has the halves 2k and 2k + 1, one for each direction. An arc's *slot* is where its capacity went:
a half, `terminal_slot` of its inner vertex, or one of the two constants below.
"""

import numpy as np

from mpiflow.arrays import Array
from mpiflow.kernel import inlined, kernel, prefetch

IDLE = -1  # into a source, out of a sink, or a loop: carries nothing
DIRECT = -2  # from a source to a sink: always full

_AHEAD = 16  # arcs between asking for memory and using it


@inlined
def terminal_index(slot: int) -> int:
    """Index into the terminal capacities: 2v for the arc from the source to v, 2v + 1 for v to the sink.

    The mapping is its own inverse.
    """
    return -3 - slot


@kernel
def list_foreign(
    tail: Array, head: Array, source: int, sink: int, first: int, end: int, foreign: Array
) -> int:
    """List the end that another rank owns, for each arc that joins two inner vertices."""
    count = 0
    for k in range(len(tail)):
        i, j = tail[k], head[k]
        if i != source and i != sink and j != source and j != sink:
            vertex = j if first <= i < end else i
            foreign[np.uint64(count)] = vertex
            count += not first <= vertex < end
    return count


@kernel
def classify(
    tail: Array,
    head: Array,
    source: int,
    sink: int,
    first: int,
    ghost: Array,
    row_size: Array,
    slot: Array,
    column: Array,
) -> None:
    """Give terminal and idle arcs their slots. For the others, `slot` gets the lower local end (the
    *row*), and `column` twice the higher one, plus one if the arc leads down."""
    num_owned = len(row_size)
    seen = 0
    for k in range(len(tail)):
        i, j = tail[k], head[k]
        if i == j or i == sink or j == source:
            slot[k] = IDLE
        elif i == source:
            slot[k] = DIRECT if j == sink else terminal_index(2 * (j - first))
        elif j == sink:
            slot[k] = terminal_index(2 * (i - first) + 1)
        else:
            i, j = i - first, j - first
            tail_away, head_away = not 0 <= i < num_owned, not 0 <= j < num_owned
            away = num_owned + ghost[np.uint64(seen)]
            i, j = away if tail_away else i, away if head_away else j
            seen += tail_away | head_away
            slot[k] = min(i, j)
            column[k] = 2 * max(i, j) + (i > j)
            row_size[np.uint64(min(i, j))] += 1


@kernel
def sort_into_rows(slot: Array, column: Array, cursor: Array, entries: Array) -> None:
    """Put each column into its row, and leave in `slot` where it went."""
    for k in range(len(slot)):
        if slot[k] >= 0:
            row = np.uint32(slot[k])
            prefetch(cursor, slot[np.uint64(min(k + 2 * _AHEAD, len(slot) - 1))])
            prefetch(entries, cursor[np.uint32(max(slot[np.uint64(min(k + _AHEAD, len(slot) - 1))], 0))])
            entries[cursor[row]] = column[k]
            slot[k] = cursor[row]
            cursor[row] += 1


@kernel
def merge_rows(row_end: Array, entries: Array, latest: Array, ends: Array, degree: Array) -> int:
    """Make one link for each distinct column of a row, and replace entries by their halves.

    `latest[v]` is one more than the last link whose higher end is v. Returns the number of links.
    """
    count, start = 0, np.int64(0)
    for row in range(len(row_end)):
        first_link = count
        for k in range(start, row_end[row]):
            entry = entries[np.uint64(k)]
            other = np.uint32(entry >> 1)
            is_new = latest[other] <= first_link
            ends[np.uint64(2 * count)], ends[np.uint64(2 * count + 1)] = row, other
            count += is_new
            degree[other] += is_new
            latest[other] = link = count if is_new else np.int64(latest[other])
            entries[np.uint64(k)] = 2 * (link - 1) + (entry & 1)
        degree[row] += count - first_link
        start = np.int64(row_end[row])
    return count


@kernel
def resolve_slots(slot: Array, entries: Array) -> None:
    for k in range(len(slot)):
        if slot[k] >= 0:
            slot[k] = entries[np.uint32(slot[k])]


@kernel
def add_capacities(
    slot: Array, units: Array, limit: int, capacity: Array, terminal: Array
) -> tuple[int, int]:
    """Add up the capacities in each slot, with links stopping at `limit`.

    Returns the largest capacity of a half, and the sum over the direct arcs.
    """
    largest, direct = 0, 0
    for k in range(len(slot)):
        if slot[k] >= 0:
            half = np.uint32(slot[k])
            prefetch(capacity, slot[np.uint64(min(k + 2 * _AHEAD, len(slot) - 1))])
            merged = min(capacity[half] + units[k], limit)
            capacity[half] = merged
            largest = max(largest, merged)
        elif slot[k] == DIRECT:
            direct += units[k]
        elif slot[k] != IDLE:
            terminal[np.uint64(terminal_index(slot[k]))] += units[k]
    return largest, direct


@kernel
def add_link_flows(ends: Array, flow: Array, excess: Array) -> None:
    for link in range(len(flow)):
        excess[ends[2 * link]] -= flow[link]
        excess[ends[2 * link + 1]] += flow[link]
