"""Kernels that merge a rank's arcs into a list of links.

Link k has two *halves* (half-links), 2k and 2k + 1, one for each direction. An arc's *slot* says where its
capacity goes: a half if it is 0 or more, IDLE or DIRECT, or else a terminal arc (see `terminal_index`).

Merging is a counting sort, as for a sparse matrix. An arc's *row* is its lower local end, and its *column* is
twice its higher end, plus one if the arc leads down. The kernels run in the order `classify`, `count_rows`,
`number_ghosts`, `sort_into_rows`, `merge_rows`, `resolve_slots` and `add_capacities`. To save memory, the
array of slots first holds an inner arc's row, then its position among the sorted arcs, and at last its half.
"""

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel, prefetch
from mpiflow.network.scale import UNIT_LIMIT

IDLE = -1  # the slot of an arc into a source, an arc out of a sink, or a loop: it carries nothing
DIRECT = -2  # the slot of an arc from a source to a sink: it is always full

# How many arcs lie between prefetching memory and using it. More hide a longer wait for memory, but what is
# fetched too early may leave the cache again.
_AHEAD = 16
# A row with up to this many links is sorted. A higher limit would give more vertices the order that helps the
# sweeps, but the insertion sort takes quadratic time.
_SHORT_ROW = 4


@inlined
def terminal_index(slot: int) -> int:
    """Convert between the slot of a terminal arc and its index among the terminal capacities, either way.

    The index is 2v for the arc from the source to v, and 2v + 1 for the arc from v to the sink.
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
    """Give terminal and idle arcs their slots, and the other arcs a row and a column for sorting.

    `tail` and `head` are global indices, and this rank owns `count_owned` vertices from `first` on. For an
    arc between inner vertices, `slot` gets the lower local end (the row). `column` gets twice the higher end,
    plus one if the arc leads down.

    An end that another rank owns is listed in `foreign`, and stands as the first ghost until `number_ghosts`
    has run. Returns the number of such ends.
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
            # To avoid a branch, the end is always written, but counted only if it is foreign.
            foreign[np.uint64(count)] = np.int64(other) + first
            count += other >= num_owned
            slot[k] = row
            column[k] = 2 * np.int64(min(other, num_owned)) + (from_first > to_first)
    return count


@kernel
def count_rows(slot: Array, row_size: Array) -> None:
    """Count in `row_size` the inner arcs of each row. `slot` holds their rows, as `classify` left them."""
    for k in range(len(slot)):
        prefetch(row_size, slot[np.uint64(min(k + 2 * _AHEAD, len(slot) - 1))])
        if slot[k] >= 0:
            row_size[np.uint32(slot[k])] += 1


@kernel
def number_ghosts(slot: Array, column: Array, num_owned: int, ghost: Array) -> None:
    """Put the right ghost into the `column` of each arc that has an end on another rank.

    `classify` left the first ghost there. `ghost` has the true ghost's position among the ghosts, for each
    such arc in order.
    """
    seen: Int = 0
    last = len(ghost) - 1
    for k in range(len(slot)):
        is_foreign = np.int64((slot[k] >= 0) & (column[k] >> 1 == num_owned))
        column[k] += 2 * ghost[np.uint64(min(seen, last))] & -is_foreign  # the mask has all bits, or none
        seen += is_foreign


@kernel
def sort_into_rows(slot: Array, column: Array, cursor: Array, entries: Array) -> None:
    """Copy each inner arc's `column` into `entries`, grouped by row, and put its position there in `slot`.

    At first `slot` holds the rows, and `cursor` the start of each row. Afterwards `cursor` holds their ends.
    """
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
    """Sort the links from `first_link` to `count`, which share their lower end, by their higher end.

    Sweeps carry excess much further across a grid if every vertex takes its links in this order. `latest[v]`
    is kept at one more than the link whose higher end is v.
    """
    for link in range(first_link + 1, count):
        other, position = ends[np.uint64(2 * link + 1)], link
        while position > first_link and ends[np.uint64(2 * position - 1)] > other:
            before = ends[np.uint64(2 * position - 1)]
            ends[np.uint64(2 * position + 1)], latest[before] = before, position + 1
            position -= 1
        ends[np.uint64(2 * position + 1)], latest[other] = other, position + 1


@kernel
def merge_rows(row_end: Array, entries: Array, latest: Array, ends: Array, degree: Array) -> int:
    """Make one link for each distinct neighbour in each row, and return the number of links.

    `entries` has the arcs' columns, grouped by row, and each is replaced by the arc's half-link. The links'
    ends go to `ends`, and are counted in `degree`. `latest` is zeroed scratch space, in which `latest[v]` is
    one more than the last link whose higher end is v.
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
            # To avoid a branch, the link is always written, but counted only if it is new.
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
    """Replace each inner arc's position in `entries`, which `slot` holds, by the half-link found there."""
    for k in range(len(slot)):
        prefetch(entries, slot[np.uint64(min(k + 2 * _AHEAD, len(slot) - 1))])
        if slot[k] >= 0:
            slot[k] = entries[np.uint32(slot[k])]


@kernel
def add_capacities(
    slot: Array, units: Array, limit: int, capacity: Array, terminal: Array
) -> tuple[int, int]:
    """Add each arc's `units` to the `capacity` of its half-link, or to its entry of `terminal`.

    The sums are capped at `limit` for half-links, and at UNIT_LIMIT otherwise. Returns the largest capacity
    that a half-link reached, and the sum over the arcs from the source to the sink.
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
            index = np.uint64(terminal_index(slot[k]))
            terminal[index] = min(terminal[index] + units[k], UNIT_LIMIT)
    return largest, direct


@kernel
def add_to_links(slot: Array, flow: Array, link_flow: Array) -> None:
    """Add each inner arc's `flow` to the net flow of its link, negated if the arc is the link's odd half."""
    for k in range(len(slot)):
        if slot[k] >= 0:
            link_flow[np.uint64(slot[k] >> 1)] += flow[k] * (1 - 2 * (slot[k] & 1))
