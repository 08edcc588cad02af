"""Kernels that merge a rank's arcs into links, and list the links at each vertex.

Link k has the halves 2k and 2k + 1, one for each direction. An arc's *slot* is where its capacity went:
a half, `terminal_slot` of its inner vertex, or one of the two constants below.
"""

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel, prefetch
from mpiflow.network.scale import UNIT_LIMIT

IDLE = -1  # into a source, out of a sink, or a loop: carries nothing
DIRECT = -2  # from a source to a sink: always full

_AHEAD = 16  # arcs between asking for memory and using it
_SHORT_ROW = 4


@inlined
def terminal_index(slot: int) -> int:
    """Index into the terminal capacities: 2v for the arc from the source to v, 2v + 1 for v to the sink.

    The mapping is its own inverse.
    """
    return -3 - slot


@kernel
def classify(
    tail: Array,
    head: Array,
    source: int,
    sink: int,
    first: int,
    count_owned: int,
    slot: Array,
    column: Array,
    foreign: Array,
) -> int:
    """Give terminal and idle arcs their slots. For the others, `slot` gets the lower local end (the
    *row*), and `column` twice the higher one, plus one if the arc leads down.

    An end that another rank owns is listed in `foreign`, and for now taken for the first ghost.
    Returns how many there are.
    """
    num_owned = np.uint64(count_owned)
    count: Int = 0
    for k in range(len(tail)):
        i, j = tail[k], head[k]
        if i == j or i == sink or j == source:
            slot[k] = IDLE
        elif i == source:
            slot[k] = DIRECT if j == sink else terminal_index(2 * (j - first))
        elif j == sink:
            slot[k] = terminal_index(2 * (i - first) + 1)
        else:
            # Read as unsigned, the vertices before `first` are huge.
            from_first, to_first = np.uint64(i - first), np.uint64(j - first)
            row, other = min(from_first, to_first), max(from_first, to_first)
            foreign[np.uint64(count)] = np.int64(other) + first
            count += other >= num_owned
            slot[k] = row
            column[k] = 2 * np.int64(min(other, num_owned)) + (from_first > to_first)
    return count


@kernel
def count_rows(slot: Array, row_size: Array) -> None:
    for k in range(len(slot)):
        prefetch(row_size, slot[np.uint64(min(k + 2 * _AHEAD, len(slot) - 1))])
        if slot[k] >= 0:
            row_size[np.uint32(slot[k])] += 1


@kernel
def name_ghosts(slot: Array, column: Array, num_owned: int, ghost: Array) -> None:
    """Give the foreign ends that `classify` listed their ghosts."""
    seen: Int = 0
    last = len(ghost) - 1
    for k in range(len(slot)):
        is_foreign = np.int64((slot[k] >= 0) & (column[k] >> 1 == num_owned))
        column[k] += 2 * ghost[np.uint64(min(seen, last))] & -is_foreign
        seen += is_foreign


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


@inlined
def _sort_links(first_link: int, count: int, ends: Array, latest: Array) -> None:
    """Sweeps carry excess much further across a grid if every vertex takes its links in this order."""
    for link in range(first_link + 1, count):
        other, place = ends[np.uint64(2 * link + 1)], link
        while place > first_link and ends[np.uint64(2 * place - 1)] > other:
            before = ends[np.uint64(2 * place - 1)]
            ends[np.uint64(2 * place + 1)], latest[before] = before, place + 1
            place -= 1
        ends[np.uint64(2 * place + 1)], latest[other] = other, place + 1


@kernel
def merge_rows(row_end: Array, entries: Array, latest: Array, ends: Array, degree: Array) -> int:
    """Make one link for each distinct column of a row, and replace entries by their halves.

    `latest[v]` is one more than the last link whose higher end is v. Returns the number of links.
    """
    count, start = 0, np.uint32(0)
    for row in range(len(row_end)):
        first_link = count
        for k in range(start, row_end[row]):
            coming = entries[np.uint64(min(int(np.int64(k)) + 2 * _AHEAD, len(entries) - 1))] >> 1
            prefetch(latest, coming)
            prefetch(degree, coming)
            other = np.uint32(entries[k] >> 1)
            is_new = latest[other] <= first_link
            ends[np.uint64(2 * count)], ends[np.uint64(2 * count + 1)] = row, other
            count += is_new
            degree[other] += is_new
            latest[other] = count if is_new else np.int64(latest[other])
        if count - first_link <= _SHORT_ROW:
            _sort_links(first_link, count, ends, latest)
        for k in range(start, row_end[row]):
            entries[k] = 2 * (latest[np.uint32(entries[k] >> 1)] - 1) + (entries[k] & 1)
        degree[row] += count - first_link
        start = row_end[row]
    return count


@kernel
def resolve_slots(slot: Array, entries: Array) -> None:
    for k in range(len(slot)):
        prefetch(entries, slot[np.uint64(min(k + 2 * _AHEAD, len(slot) - 1))])
        if slot[k] >= 0:
            slot[k] = entries[np.uint32(slot[k])]


@kernel
def add_capacities(
    slot: Array, units: Array, limit: int, capacity: Array, terminal: Array
) -> tuple[int, int]:
    """Add up the capacities in each slot, with links stopping at `limit`, and the others at UNIT_LIMIT.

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
            direct = min(direct + units[k], UNIT_LIMIT)
        elif slot[k] != IDLE:
            place = np.uint64(terminal_index(slot[k]))
            terminal[place] = min(terminal[place] + units[k], UNIT_LIMIT)
    return largest, direct


@kernel
def add_to_links(slot: Array, flow: Array, link_flow: Array) -> None:
    for k in range(len(slot)):
        if slot[k] >= 0:
            link_flow[np.uint64(slot[k] >> 1)] += flow[k] * (1 - 2 * (slot[k] & 1))
