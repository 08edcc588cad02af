"""The two ways to store a rank's links, and what kernels ask of either.

Kernels reach links only through the helpers here, which numba picks by the type of the storage. A vertex has
a range of *entries*, each with a neighbour and the *half* that leads there; its portals come last, and portal
p appears as the neighbour `num_local + p`. A half means something only together with the vertex that it
leaves. `half ^ 1` leads back from the neighbour. With `flip` = 1, a helper speaks of the opposite direction.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import by_type, inlined, prefetch
from mpiflow.compiled.vectors import COMPARED, bits_above, count_bits, first_byte_set, word_at
from mpiflow.network.scale import UNIT_LIMIT

LONGEST_RUN = 1 << 12  # vertices of a lattice, whose excesses stay in the cache from one offset to the next


class Listed(NamedTuple):
    """Link k has the halves 2k and 2k + 1. A spare link of capacity 1 stands for all portals, and never
    fills."""

    ends: Array  # the tail of each half
    residual: Array
    capacity: Array
    first: Array  # vertex v has the entries first[v] to first[v + 1]; empty until an engine needs them
    entries: Array  # rows of a neighbour and a half


# A half of a lattice is a *way*: 2d leads up along offset d, to a higher vertex, and 2d + 1 down. Arrays over
# the links have a *plane* for each offset, in which a link has the place of its lower end.
WAY = np.dtype(
    [
        ("entry_half", np.int64),  # a vertex's entries are its ways in the order of the neighbours' numbers
        ("entry_step", np.int64),
        ("step", np.int64),  # from a vertex to its neighbour
        ("to_lower", np.int64),  # and to the lower end
        ("flow", np.int64),  # where the plane starts
        ("code", np.int64),
        ("shift", np.int64),  # a code is an entry of that plane, shifted right and masked
        ("mask", np.int64),
        ("width", np.int64),  # a capacity is this times a code
        ("usable", np.int64),  # the width, or less where flows are held narrow
    ]
)


class Strided(NamedTuple):
    """Neighbours are found by arithmetic. Ways with equal codes share a plane of them."""

    way: Any  # an array of WAY
    flow: Array  # upwards
    code: Array  # as bytes, so that one compiled kernel serves codes of any size
    code_shift: int
    start: int  # of the vertices that may have links
    stop: int
    # A row for each 64 vertices: a bit for each that has portals, and how many earlier ones do. Unlike a
    # number for each vertex, this stays in the cache. Empty without neighbours.
    on_rim: Array
    first_portal: Array  # the k-th vertex that has portals has those listed from first_portal[k] on
    portals: Array  # as neighbours


class Stretched(NamedTuple):
    """A lattice on which a link's capacities count as many times as the `stretch` of its ends says."""

    way: Any
    flow: Array
    code: Array
    code_shift: int
    start: int
    stop: int
    on_rim: Array
    first_portal: Array
    portals: Array
    stretch: Array


Stretched.like = "Strided"  # type: ignore[attr-defined]

Links: TypeAlias = Any  # any of these

LONGEST_STRETCH = 2**61  # no stretched capacity is larger, so that no room overflows


@inlined
def stretched(capacity: Int, stretch: Int) -> Int:
    """An infinite capacity, which is held as UNIT_LIMIT, outlasts even a stretch of 0."""
    is_long = (capacity >= UNIT_LIMIT) | (np.float64(capacity) * np.float64(stretch) >= LONGEST_STRETCH)
    return LONGEST_STRETCH if is_long else capacity * stretch


def _listed_entries(links: Listed, vertex: Int) -> tuple[Int, Int]:
    return np.int64(links.first[vertex]), np.int64(links.first[vertex + 1])


@inlined
def _place_on_rim(links: Strided, vertex: Int) -> Int:
    """How many earlier vertices have portals."""
    row, earlier = np.uint64(vertex) >> np.uint64(6), (np.uint64(1) << np.uint64(vertex & 63)) - np.uint64(1)
    return links.on_rim[row, 1] + np.uint64(count_bits(links.on_rim[row, 0] & earlier))


def _strided_entries(links: Strided, vertex: Int) -> tuple[Int, Int]:
    count: Int = len(links.way)
    if len(links.on_rim) and links.on_rim[np.uint64(vertex) >> np.uint64(6), 0] >> np.uint64(vertex & 63) & 1:
        at = _place_on_rim(links, vertex)
        count += np.int64(links.first_portal[at + np.uint64(1)]) - np.int64(links.first_portal[at])
    return 0, count


@by_type(Listed=_listed_entries, Strided=_strided_entries)
def entries_of(links: Links, vertex: Int) -> Any:
    """The first, and the one after the last. In a lattice, some may be links without any capacity."""


@by_type(Listed=lambda links: 0, Strided=lambda links: len(links.way))
def count_ways(links: Links) -> Int:
    """How many entries every vertex of a lattice has before its portals."""


def _listed_neighbour(links: Listed, vertex: Int, entry: Int) -> Int:
    return links.entries[np.uint64(entry), 0]


def _strided_half(links: Strided, entry: Int) -> Int:
    return np.uint32(links.way[np.uint64(entry)].entry_half if entry < len(links.way) else entry)


def _strided_neighbour(links: Strided, vertex: Int, entry: Int) -> Int:
    if entry < len(links.way):
        return np.uint32(np.int64(vertex) + links.way[np.uint64(entry)].entry_step)
    return links.portals[
        np.uint64(np.int64(links.first_portal[_place_on_rim(links, vertex)]) + entry - len(links.way))
    ]


@by_type(Listed=_listed_neighbour, Strided=_strided_neighbour)
def neighbour(links: Links, vertex: Int, entry: Int) -> Int: ...


@by_type(
    Listed=lambda links, entry: links.entries[np.uint64(entry), 1],
    Strided=_strided_half,
)
def half_of(links: Links, entry: Int) -> Int: ...


@inlined
def _flow_up(links: Strided | Stretched, vertex: Int, half: Int) -> Int:
    """The place of a link's flow."""
    way = links.way[np.uint64(half)]
    return np.uint64(way.flow + way.to_lower + np.int64(vertex))


@inlined
def _code(links: Strided | Stretched, vertex: Int, half: Int, flip: Int) -> Int:
    way = links.way[np.uint64(half ^ flip)]
    place = way.code + links.way[np.uint64(half)].to_lower + np.int64(vertex)
    return np.int64(word_at(links.code, place << links.code_shift)) >> way.shift & way.mask


def _listed_flow(links: Listed, vertex: Int, half: Int) -> Int:
    return np.int64(links.capacity[np.uint64(half)]) - links.residual[np.uint64(half)]


def _strided_flow(links: Strided, vertex: Int, half: Int) -> Int:
    if half >= len(links.way):
        return 0
    return np.int64(links.flow[_flow_up(links, vertex, half)]) * (1 - 2 * (np.int64(half) & 1))


@by_type(Listed=_listed_flow, Strided=_strided_flow)
def flow_along(links: Links, vertex: Int, half: Int) -> Int:
    """Negative if it runs against the half."""


def _listed_room(links: Listed, vertex: Int, half: Int, flip: Int) -> Int:
    return np.int64(links.residual[np.uint64(half ^ flip)])


def _strided_room(links: Strided, vertex: Int, half: Int, flip: Int) -> Int:
    if half >= len(links.way):
        return 1
    usable = links.way[np.uint64(half ^ flip)].usable
    up = np.int64(links.flow[_flow_up(links, vertex, half)])
    return (usable * _code(links, vertex, half, flip) if usable else 0) + (up if (half ^ flip) & 1 else -up)


def _stretched_room(links: Stretched, vertex: Int, half: Int, flip: Int) -> Int:
    if half >= len(links.way):
        return 1
    up = np.int64(links.flow[_flow_up(links, vertex, half)])
    return capacity_of(links, vertex, half, flip) + (up if (half ^ flip) & 1 else -up)


@by_type(Listed=_listed_room, Strided=_strided_room, Stretched=_stretched_room)
def room(links: Links, vertex: Int, half: Int, flip: Int) -> Int:
    """The residual capacity."""


def _listed_capacity(links: Listed, vertex: Int, half: Int, flip: Int) -> Int:
    return np.int64(links.capacity[np.uint64(half ^ flip)])


def _strided_capacity(links: Strided, vertex: Int, half: Int, flip: Int) -> Int:
    return links.way[np.uint64(half ^ flip)].width * _code(links, vertex, half, flip)


def _stretched_capacity(links: Stretched, vertex: Int, half: Int, flip: Int) -> Int:
    width = links.way[np.uint64(half ^ flip)].width
    return (
        stretched(width * _code(links, vertex, half, flip), links.stretch[np.uint64(vertex)]) if width else 0
    )


@by_type(Listed=_listed_capacity, Strided=_strided_capacity, Stretched=_stretched_capacity)
def capacity_of(links: Links, vertex: Int, half: Int, flip: Int) -> Int:
    """Not for a portal."""


def _listed_send(links: Listed, vertex: Int, half: Int, flip: Int, amount: Int) -> None:
    links.residual[np.uint64(half ^ flip)] -= amount
    links.residual[np.uint64(half ^ flip ^ 1)] += amount


def _strided_send(links: Strided, vertex: Int, half: Int, flip: Int, amount: Int) -> None:
    links.flow[_flow_up(links, vertex, half)] += -amount if (half ^ flip) & 1 else amount


@by_type(Listed=_listed_send, Strided=_strided_send)
def send(links: Links, vertex: Int, half: Int, flip: Int, amount: Int) -> None:
    """Add to the flow. Leaves the excesses to the caller."""


def _listed_slot(links: Listed, slot: Int, num_local: Int) -> tuple[Int, Int, Int, Int]:
    return np.int64(links.ends[slot]), np.int64(links.ends[slot ^ 1]), slot, slot


def _strided_slot(links: Strided, slot: Int, num_local: Int) -> tuple[Int, Int, Int, Int]:
    offset, lower = divmod(slot >> 1, num_local)
    half = 2 * offset + (slot & 1)
    tail = lower - links.way[half].to_lower
    return tail, tail + links.way[half].step, half, links.way[half].code + lower


@by_type(Listed=_listed_slot, Strided=_strided_slot)
def half_in_slot(links: Links, slot: Int, num_local: Int) -> Any:
    """An inner arc's tail, head and half, and the place of its capacity."""


def _listed_add(links: Listed, capacities: Array, place: Int, change: Int) -> None:
    capacities[place] += change
    links.residual[place] += change


def _strided_add(links: Strided, capacities: Array, place: Int, change: Int) -> None:
    capacities[place] += change


@by_type(Listed=_listed_add, Strided=_strided_add)
def add_capacity(links: Links, capacities: Array, place: Int, change: Int) -> None:
    """`capacities` are the links' own, or their codes in a lattice whose ways all have planes and a width of
    1."""


def _listed_prefetch(links: Listed, soon: Int, later: Int) -> None:
    prefetch(links.first, later)
    prefetch(links.entries, links.first[soon])


@by_type(Listed=_listed_prefetch, Strided=lambda links, soon, later: None)
def prefetch_entries(links: Links, soon: Int, later: Int) -> None:
    """Start loading the entries of two vertices, each by one stage. `later` may be out of range."""


@by_type(Listed=lambda links, half: prefetch(links.residual, half), Strided=lambda links, half: None)
def prefetch_room(links: Links, half: Int) -> None: ...


# A pass over all links takes them in *runs*. Within a run they have consecutive numbers, by which an array of
# flows is indexed.


def _strided_runs(links: Strided) -> int:
    return (links.stop - links.start + LONGEST_RUN - 1) // LONGEST_RUN * (len(links.way) // 2)


@by_type(Listed=lambda links: 1, Strided=_strided_runs)
def count_runs(links: Links) -> Int: ...


def _strided_run(links: Strided, run: Int) -> tuple[Int, Int, Int]:
    block, offset = divmod(run, len(links.way) // 2)
    first, plane = links.start + block * LONGEST_RUN, links.way[2 * offset].flow
    return plane + first, plane + min(first + LONGEST_RUN, links.stop), 2 * offset


@by_type(Listed=lambda links, run: (0, len(links.ends) // 2, 0), Strided=_strided_run)
def run_at(links: Links, run: Int) -> Any:
    """Its first link, the one after its last, and a key for `ends_of`."""


def _listed_ends(links: Listed, key: Int, link: Int) -> tuple[Int, Int, Int]:
    return links.ends[np.uint64(2 * link)], links.ends[np.uint64(2 * link + 1)], 2 * link


def _strided_ends(links: Strided, key: Int, link: Int) -> tuple[Int, Int, Int]:
    way = links.way[np.uint64(key)]
    return np.uint32(link - way.flow), np.uint32(link - way.flow + way.step), key


@by_type(Listed=_listed_ends, Strided=_strided_ends)
def ends_of(links: Links, key: Int, link: Int) -> Any:
    """The tail and the head, and the half along which the link's flow counts."""


def _listed_next_uneven(links: Listed, key: Int, link: Int, stop: Int, grade: Array) -> Int:
    while (
        link < stop and grade[links.ends[np.uint64(2 * link)]] == grade[links.ends[np.uint64(2 * link + 1)]]
    ):
        link += 1
    return link


def _strided_next_uneven(links: Strided, key: Int, link: Int, stop: Int, grade: Array) -> Int:
    plane, step = links.way[np.uint64(key)].flow, links.way[np.uint64(key)].step
    while link < stop:
        difference = word_at(grade, link - plane) ^ word_at(grade, link - plane + step)
        if difference:
            return min(link + first_byte_set(difference), stop)
        link += 8
    return stop


@by_type(Listed=_listed_next_uneven, Strided=_strided_next_uneven)
def next_uneven(links: Links, key: Int, link: Int, stop: Int, grade: Array) -> Int:
    """The first link from `link` on whose ends differ in `grade`, a byte for each vertex; or `stop`."""


def _listed_label_next(links: Listed, flip: Int, label: Array, level: Int, flags: Array) -> None:
    """Through all links, in memory order and without branches. Bytes stay in the cache better than labels."""
    at_level, is_next = flags[0], flags[1]
    for vertex in range(len(at_level)):
        at_level[vertex], is_next[vertex] = label[vertex] == level, False
    for link in range(len(links.ends) // 2):
        tail, head = links.ends[2 * link], links.ends[2 * link + 1]
        is_next[tail] |= at_level[head] & (links.residual[np.uint64(2 * link + flip)] > 0)
        is_next[head] |= at_level[tail] & (links.residual[np.uint64(2 * link + 1 - flip)] > 0)
    for vertex in range(len(at_level)):
        label[vertex] = min(label[vertex], level + 1) if is_next[vertex] else label[vertex]


def _strided_label_next(links: Strided, flip: Int, label: Array, level: Int, flags: Array) -> None:
    """Many vertices at a time, so that only those beside the level cost more than a glance."""
    for first in range(links.start, links.stop, COMPARED):
        waiting, half = bits_above(label, first, level + 1), 0
        while waiting and half < len(links.way):
            beside = waiting & ~bits_above(label, first + links.way[np.uint64(half)].step, level)
            while beside:
                bit = beside & (np.uint64(0) - beside)
                vertex = first + count_bits(bit - np.uint64(1))
                if room(links, vertex, half, flip) > 0:
                    label[np.uint64(vertex)] = level + 1
                    waiting ^= bit
                beside ^= bit
            half += 1


@by_type(Listed=_listed_label_next, Strided=_strided_label_next)
def label_next(links: Links, flip: Int, label: Array, level: Int, flags: Array) -> None:
    """Lower to level + 1 the vertices that have room towards one at `level`. All lower levels must be done.

    Lists need two rows of `flags`, each with a byte for each vertex.
    """
