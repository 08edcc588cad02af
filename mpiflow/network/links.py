"""The two storages of a rank's links, and the helpers through which a kernel can use either.

`Listed` holds any graph in adjacency lists. `Strided` holds a lattice, and `Multiplied` is a lattice with a
factor on its capacities. Each helper marked `by_type` is a stub that only kernels can call. numba replaces it
by one of the functions above it, which it picks by the class name of the storage.

The helpers share these terms:

- A *half* is a half-link: one direction of a link. It identifies the link only together with the vertex that
  it leaves. `half ^ 1` leads back from the neighbour.
- A vertex has a range of adjacency *entries*, each with a neighbour and the half that leads there. Its
  portals come last, and portal p appears as the neighbour `num_local + p`.
- A half's *room* is its residual capacity.
- With `flip` = 1, a helper takes the opposite half, which leads from the neighbour to the vertex.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import by_type, inlined, prefetch
from mpiflow.compiled.vectors import ENTRIES_COMPARED, bits_above, count_bits, first_byte_set, word_at
from mpiflow.network.scale import UNIT_LIMIT

# A pass over a lattice's links takes this many vertices at a time, and all offsets for those. More vertices
# make the inner loops longer, but their excesses must stay in the cache from one offset to the next.
LONGEST_RUN = 1 << 12


class Listed(NamedTuple):
    """The links of any graph, as lists. Link k has the half-links 2k and 2k + 1.

    `residual` and `capacity` end with a spare link of capacity 1. It stands for all portals, and never fills.
    """

    ends: Array  # the tail of each half
    residual: Array  # of each half
    capacity: Array  # of each half
    first: Array  # vertex v has the entries first[v] to first[v + 1]; empty until an engine needs them
    entries: Array  # rows of a neighbour and a half


# On a lattice, a half is the number of a direction: 2d leads up along offset d, to a higher vertex, and 2d +
# 1 leads down. A *plane* is an array with an entry for each link of one offset, at the index of the link's
# lower end. Flows lie in one plane for each offset. Capacities lie in planes of *codes*: small integers, or
# single bits, that give the capacity when multiplied by the direction's width. This record describes one
# direction.
DIRECTION = np.dtype(
    [
        # A vertex's entries are its directions, sorted by the neighbour's number. In record k, these two
        # fields give the half and the step of entry k. All other fields describe half k.
        ("entry_half", np.int64),
        ("entry_step", np.int64),
        ("step", np.int64),  # from a vertex to its neighbour
        ("to_lower", np.int64),  # from a vertex to the link's lower end: 0 upwards, and the step downwards
        ("flow", np.int64),  # where the plane of flows starts
        ("code", np.int64),  # where the plane of codes starts
        ("shift", np.int64),  # a code is an entry of that plane, shifted right by this and then masked
        ("mask", np.int64),
        ("width", np.int64),  # a capacity is this times a code
        ("usable", np.int64),  # the width, but no more than the type of the flows allows
    ]
)


class Strided(NamedTuple):
    """The links of a lattice, where a neighbour is the vertex's number plus the step of a direction."""

    directions: Any  # an array of DIRECTION
    flow: Array  # the planes of net flows, each counted from the link's lower end to its higher one
    # The planes of codes, as bytes, so that one compiled kernel serves codes of any size. Two directions with
    # equal codes share a plane.
    code: Array
    code_shift: int  # an entry of those planes has 2^code_shift bytes
    start: int  # only the vertices from `start` to `stop` may have links
    stop: int
    # A row for each 64 vertices: a bit for each vertex that has portals, and how many earlier vertices do.
    # Unlike a number for each vertex, this stays in the cache. It is empty if the rank has no neighbours.
    portal_bitmap: Array
    first_portal: Array  # for the k-th vertex that has portals, where they start in `portals`
    portals: Array  # grouped by vertex, each as the neighbour `num_local + p`


class Multiplied(NamedTuple):
    """A `Strided` lattice whose capacities are multiplied as they are read.

    `multiplier` has the factor for each local vertex. Both ends of a link have the same.
    """

    directions: Any
    flow: Array
    code: Array
    code_shift: int
    start: int
    stop: int
    portal_bitmap: Array
    first_portal: Array
    portals: Array
    multiplier: Array


# Where a helper has no version for `Multiplied`, `by_type` takes that for the class named here.
Multiplied.like = "Strided"  # type: ignore[attr-defined]

Links: TypeAlias = Any  # Listed, Strided or Multiplied

MULTIPLIED_LIMIT = 2**61  # multiplied capacities are capped at this, so that no residual capacity overflows


@inlined
def multiplied(capacity: Int, multiplier: Int) -> Int:
    """Return `capacity * multiplier`, but at most MULTIPLIED_LIMIT.

    An infinite capacity, which is held as UNIT_LIMIT, gives MULTIPLIED_LIMIT even with a multiplier of 0.
    """
    is_too_large = (capacity >= UNIT_LIMIT) | (
        np.float64(capacity) * np.float64(multiplier) >= MULTIPLIED_LIMIT
    )
    return MULTIPLIED_LIMIT if is_too_large else capacity * multiplier


def _listed_entries(links: Listed, vertex: Int) -> tuple[Int, Int]:
    """Return the start and the stop of a vertex's adjacency entries in the lists."""
    return np.int64(links.first[vertex]), np.int64(links.first[vertex + 1])


@inlined
def _portal_vertices_before(links: Strided, vertex: Int) -> Int:
    """Return how many vertices with a lower number than `vertex` have portals."""
    row, earlier = np.uint64(vertex) >> np.uint64(6), (np.uint64(1) << np.uint64(vertex & 63)) - np.uint64(1)
    return links.portal_bitmap[row, 1] + np.uint64(count_bits(links.portal_bitmap[row, 0] & earlier))


def _strided_entries(links: Strided, vertex: Int) -> tuple[Int, Int]:
    """Return the range of a lattice vertex's adjacency entries, which starts at 0.

    There is an entry for each direction of the lattice, and then one for each portal, which leads to a copy
    of this vertex on another rank.
    """
    count: Int = len(links.directions)
    if (
        len(links.portal_bitmap)
        and links.portal_bitmap[np.uint64(vertex) >> np.uint64(6), 0] >> np.uint64(vertex & 63) & 1
    ):
        position = _portal_vertices_before(links, vertex)
        count += np.int64(links.first_portal[position + np.uint64(1)]) - np.int64(
            links.first_portal[position]
        )
    return 0, count


@by_type(Listed=_listed_entries, Strided=_strided_entries)
def entries_of(links: Links, vertex: Int) -> Any:
    """Return the first adjacency entry of a vertex, and the one after its last.

    On a lattice, some of these entries may be links without any capacity.
    """


@by_type(Listed=lambda links: 0, Strided=lambda links: len(links.directions))
def count_directions(links: Links) -> Int:
    """Return how many entries every vertex of a lattice has before its portals, or 0 for listed links."""


def _listed_neighbour(links: Listed, vertex: Int, entry: Int) -> Int:
    """Return the neighbour that is stored in an adjacency entry."""
    return links.entries[np.uint64(entry), 0]


def _strided_half(links: Strided, entry: Int) -> Int:
    """Return the half-link of a lattice's entry. A portal keeps its entry's number, beyond all directions."""
    return np.uint32(
        links.directions[np.uint64(entry)].entry_half if entry < len(links.directions) else entry
    )


def _strided_neighbour(links: Strided, vertex: Int, entry: Int) -> Int:
    """Return the neighbour at an entry of a lattice vertex: the vertex plus a step, or else a portal."""
    if entry < len(links.directions):
        return np.uint32(np.int64(vertex) + links.directions[np.uint64(entry)].entry_step)
    return links.portals[
        np.uint64(
            np.int64(links.first_portal[_portal_vertices_before(links, vertex)])
            + entry
            - len(links.directions)
        )
    ]


@by_type(Listed=_listed_neighbour, Strided=_strided_neighbour)
def neighbour(links: Links, vertex: Int, entry: Int) -> Int:
    """Return the vertex that an adjacency entry of `vertex` leads to, or `num_local + p` for portal p."""


@by_type(
    Listed=lambda links, entry: links.entries[np.uint64(entry), 1],
    Strided=_strided_half,
)
def half_of(links: Links, entry: Int) -> Int:
    """Return the half-link that leads from a vertex to the neighbour in one of its adjacency entries."""


@inlined
def _flow_index(links: Strided | Multiplied, vertex: Int, half: Int) -> Int:
    """Return the index in `links.flow` of the link that leaves `vertex` by the direction `half`."""
    direction = links.directions[np.uint64(half)]
    return np.uint64(direction.flow + direction.to_lower + np.int64(vertex))


@inlined
def _code(links: Strided | Multiplied, vertex: Int, half: Int, flip: Int) -> Int:
    """Return the capacity code of a half-link that leaves `vertex`, or with `flip` of its opposite.

    The capacity is the code times the direction's width.
    """
    direction = links.directions[np.uint64(half ^ flip)]
    index = direction.code + links.directions[np.uint64(half)].to_lower + np.int64(vertex)
    # Eight bytes are read whatever the size of a code, and the mask drops those of the next entries.
    return np.int64(word_at(links.code, index << links.code_shift)) >> direction.shift & direction.mask


def _listed_flow(links: Listed, vertex: Int, half: Int) -> Int:
    """Return the net flow along a listed half-link, which is its capacity minus its residual capacity."""
    return np.int64(links.capacity[np.uint64(half)]) - links.residual[np.uint64(half)]


def _strided_flow(links: Strided, vertex: Int, half: Int) -> Int:
    """Return the net flow along a lattice's half-link: the stored one, negated downwards. A portal has 0."""
    if half >= len(links.directions):
        return 0
    return np.int64(links.flow[_flow_index(links, vertex, half)]) * (1 - 2 * (np.int64(half) & 1))


@by_type(Listed=_listed_flow, Strided=_strided_flow)
def flow_along(links: Links, vertex: Int, half: Int) -> Int:
    """Return the net flow along a half-link that leaves `vertex`. It is negative if it runs the other way."""


def _listed_room(links: Listed, vertex: Int, half: Int, flip: Int) -> Int:
    """Return the stored residual capacity of a listed half-link, or with `flip` of its opposite."""
    return np.int64(links.residual[np.uint64(half ^ flip)])


def _strided_room(links: Strided, vertex: Int, half: Int, flip: Int) -> Int:
    """Return the residual capacity of a lattice's half-link, or with `flip` of its opposite.

    It is the usable capacity minus the flow in that direction. A portal always has 1.
    """
    if half >= len(links.directions):
        return 1
    usable = links.directions[np.uint64(half ^ flip)].usable
    upward_flow = np.int64(links.flow[_flow_index(links, vertex, half)])
    return (usable * _code(links, vertex, half, flip) if usable else 0) + (
        upward_flow if (half ^ flip) & 1 else -upward_flow
    )


def _multiplied_room(links: Multiplied, vertex: Int, half: Int, flip: Int) -> Int:
    """Return the multiplied capacity of a half-link, or with `flip` of its opposite, minus its flow.

    A portal always has a residual capacity of 1.
    """
    if half >= len(links.directions):
        return 1
    upward_flow = np.int64(links.flow[_flow_index(links, vertex, half)])
    return capacity_of(links, vertex, half, flip) + (upward_flow if (half ^ flip) & 1 else -upward_flow)


@by_type(Listed=_listed_room, Strided=_strided_room, Multiplied=_multiplied_room)
def room(links: Links, vertex: Int, half: Int, flip: Int) -> Int:
    """Return the residual capacity of a half-link that leaves `vertex`, or with `flip` of its opposite."""


def _listed_capacity(links: Listed, vertex: Int, half: Int, flip: Int) -> Int:
    """Return the stored capacity of a listed half-link, or with `flip` of its opposite."""
    return np.int64(links.capacity[np.uint64(half ^ flip)])


def _strided_capacity(links: Strided, vertex: Int, half: Int, flip: Int) -> Int:
    """Return the full capacity of a lattice's half-link, or with `flip` of its opposite: width times code."""
    return links.directions[np.uint64(half ^ flip)].width * _code(links, vertex, half, flip)


def _multiplied_capacity(links: Multiplied, vertex: Int, half: Int, flip: Int) -> Int:
    """Return the capacity of a half-link, or with `flip` of its opposite, times the vertex's multiplier."""
    width = links.directions[np.uint64(half ^ flip)].width
    return (
        multiplied(width * _code(links, vertex, half, flip), links.multiplier[np.uint64(vertex)])
        if width
        else 0
    )


@by_type(Listed=_listed_capacity, Strided=_strided_capacity, Multiplied=_multiplied_capacity)
def capacity_of(links: Links, vertex: Int, half: Int, flip: Int) -> Int:
    """Return the capacity of a half-link that leaves `vertex`, or with `flip` of its opposite.

    The half must not be a portal.
    """


def _listed_send(links: Listed, vertex: Int, half: Int, flip: Int, amount: Int) -> None:
    """Send `amount` along a listed half-link, or with `flip` against it, by changing both residuals."""
    links.residual[np.uint64(half ^ flip)] -= amount
    links.residual[np.uint64(half ^ flip ^ 1)] += amount


def _strided_send(links: Strided, vertex: Int, half: Int, flip: Int, amount: Int) -> None:
    """Send `amount` along a lattice's half-link, or with `flip` against it, by changing the upward flow."""
    links.flow[_flow_index(links, vertex, half)] += -amount if (half ^ flip) & 1 else amount


@by_type(Listed=_listed_send, Strided=_strided_send)
def send(links: Links, vertex: Int, half: Int, flip: Int, amount: Int) -> None:
    """Add `amount` to the flow along a half-link that leaves `vertex`, or with `flip` along its opposite.

    The caller must update the excesses.
    """


def _listed_slot(links: Listed, slot: Int, num_local: Int) -> tuple[Int, Int, Int, Int]:
    """Return the tail, head, half-link and capacity index of a listed arc. The last two equal its slot."""
    return np.int64(links.ends[slot]), np.int64(links.ends[slot ^ 1]), slot, slot


def _strided_slot(links: Strided, slot: Int, num_local: Int) -> tuple[Int, Int, Int, Int]:
    """Return the tail, the head and the direction of the lattice arc in a slot, and the index of its code.

    The slot is twice the link's number, plus one if the arc leads down.
    """
    offset, lower = divmod(slot >> 1, num_local)
    half = 2 * offset + (slot & 1)
    tail = lower - links.directions[half].to_lower
    return tail, tail + links.directions[half].step, half, links.directions[half].code + lower


@by_type(Listed=_listed_slot, Strided=_strided_slot)
def half_in_slot(links: Links, slot: Int, num_local: Int) -> Any:
    """Return the tail, head and half-link of an arc between inner vertices, and the index of its capacity.

    `slot` is the arc's number among this rank's half-links. The index is for `add_capacity`.
    """


def _listed_add(links: Listed, capacities: Array, index: Int, change: Int) -> None:
    """Add `change` to the capacity of the listed half-link `index`, and to its residual capacity."""
    capacities[index] += change
    links.residual[index] += change


def _strided_add(links: Strided, capacities: Array, index: Int, change: Int) -> None:
    """Add `change` to the capacity at `index`. A lattice stores no residual capacity that must follow."""
    capacities[index] += change


@by_type(Listed=_listed_add, Strided=_strided_add)
def add_capacity(links: Links, capacities: Array, index: Int, change: Int) -> None:
    """Add `change` to a half-link's capacity, at the `index` that `half_in_slot` gave. The flow stays.

    `capacities` is `links.capacity` for listed links. For a lattice it is the codes in their own type, and
    every direction must have a plane of its own and a width of 1.
    """


def _listed_prefetch(links: Listed, soon: Int, later: Int) -> None:
    """Start loading the adjacency entries of the vertex `soon`, and the position of those of `later`."""
    prefetch(links.first, later)
    prefetch(links.entries, links.first[soon])


@by_type(Listed=_listed_prefetch, Strided=lambda links, soon, later: None)
def prefetch_entries(links: Links, soon: Int, later: Int) -> None:
    """Start loading into the cache the adjacency entries of two vertices that will be visited.

    Lists need two dependent loads, so a vertex is passed first as `later` and then as `soon`. `later` may be
    out of range. On a lattice this does nothing.
    """


def _listed_prefetch_beyond(links: Listed, vertex: Int, values: Array) -> None:
    """Start loading the residual capacity and the neighbour's value for a vertex's first and last entry.

    Taking only these two avoids a loop whose length the processor could not predict.
    """
    start, stop = entries_of(links, vertex)
    if start < stop:
        for entry in (np.uint64(start), np.uint64(stop - 1)):
            prefetch(values, links.entries[entry, 0])
            prefetch(links.residual, links.entries[entry, 1])


@by_type(Listed=_listed_prefetch_beyond, Strided=lambda links, vertex, values: None)
def prefetch_neighbours(links: Links, vertex: Int, values: Array) -> None:
    """Start loading into the cache the residual capacities at a vertex, and its neighbours' `values`.

    The vertex's adjacency entries should be in the cache already. On a lattice this does nothing.
    """


@by_type(Listed=lambda links, half: prefetch(links.residual, half), Strided=lambda links, half: None)
def prefetch_room(links: Links, half: Int) -> None:
    """Start loading a listed half-link's residual capacity into the cache. On a lattice this does nothing."""


# A pass over all links takes them in *runs*. Within a run the links have consecutive numbers, by which an
# array of flows is indexed. Listed links are one run. On a lattice, a run has the links of one offset at up
# to LONGEST_RUN consecutive vertices.


def _strided_runs(links: Strided) -> int:
    """Return the number of a lattice's runs: one for each offset and each block of LONGEST_RUN vertices."""
    return (links.stop - links.start + LONGEST_RUN - 1) // LONGEST_RUN * (len(links.directions) // 2)


@by_type(Listed=lambda links: 1, Strided=_strided_runs)
def count_runs(links: Links) -> Int:
    """Return the number of runs of consecutive links, which together cover all links of this rank."""


def _strided_run(links: Strided, run: Int) -> tuple[Int, Int, Int]:
    """Return the start and the stop of the link numbers in a lattice's run, and their upward direction."""
    block, offset = divmod(run, len(links.directions) // 2)
    first, plane_start = links.start + block * LONGEST_RUN, links.directions[2 * offset].flow
    return plane_start + first, plane_start + min(first + LONGEST_RUN, links.stop), 2 * offset


@by_type(Listed=lambda links, run: (0, len(links.ends) // 2, 0), Strided=_strided_run)
def run_at(links: Links, run: Int) -> Any:
    """Return the first link of a run, the link after its last, and the run's key for `ends_of`."""


def _listed_ends(links: Listed, key: Int, link: Int) -> tuple[Int, Int, Int]:
    """Return the tail and the head of a listed link, and the half-link from the tail to the head."""
    return links.ends[np.uint64(2 * link)], links.ends[np.uint64(2 * link + 1)], 2 * link


def _strided_ends(links: Strided, key: Int, link: Int) -> tuple[Int, Int, Int]:
    """Return the lower and the higher end of a lattice's link, and its upward direction, which is `key`."""
    direction = links.directions[np.uint64(key)]
    return np.uint32(link - direction.flow), np.uint32(link - direction.flow + direction.step), key


@by_type(Listed=_listed_ends, Strided=_strided_ends)
def ends_of(links: Links, key: Int, link: Int) -> Any:
    """Return a link's tail and head, and the half-link along which its flow counts as positive.

    `key` is what `run_at` gave for the link's run.
    """


def _listed_next_crossing(links: Listed, key: Int, link: Int, stop: Int, grade: Array) -> Int:
    """Return the first listed link from `link` on whose ends differ in `grade`, or else `stop`."""
    while (
        link < stop and grade[links.ends[np.uint64(2 * link)]] == grade[links.ends[np.uint64(2 * link + 1)]]
    ):
        link += 1
    return link


def _strided_next_crossing(links: Strided, key: Int, link: Int, stop: Int, grade: Array) -> Int:
    """Return the first lattice link from `link` on whose ends differ in `grade`, or else `stop`.

    The grades are bytes, so one pair of words compares the ends of eight links.
    """
    plane_start, step = links.directions[np.uint64(key)].flow, links.directions[np.uint64(key)].step
    while link < stop:
        difference = word_at(grade, link - plane_start) ^ word_at(grade, link - plane_start + step)
        if difference:
            return min(link + first_byte_set(difference), stop)
        link += 8
    return stop


@by_type(Listed=_listed_next_crossing, Strided=_strided_next_crossing)
def next_crossing_link(links: Links, key: Int, link: Int, stop: Int, grade: Array) -> Int:
    """Return the first link of a run, from `link` on, whose ends differ in `grade`; or else `stop`.

    `grade` has a byte for each local vertex, such as its side of a cut.
    """


def _listed_label_next(links: Listed, flip: Int, label: Array, distance: Int, flags: Array) -> None:
    """Lower to `distance + 1` the label of each vertex that has a residual link to one at `distance`.

    This goes through all listed links in memory order and without branches. It works on two rows of byte
    `flags`, which stay in the cache better than labels.
    """
    at_distance, is_next = flags[0], flags[1]
    for vertex in range(len(at_distance)):
        at_distance[vertex], is_next[vertex] = label[vertex] == distance, False
    for link in range(len(links.ends) // 2):
        tail, head = links.ends[2 * link], links.ends[2 * link + 1]
        is_next[tail] |= at_distance[head] & (links.residual[np.uint64(2 * link + flip)] > 0)
        is_next[head] |= at_distance[tail] & (links.residual[np.uint64(2 * link + 1 - flip)] > 0)
    for vertex in range(len(at_distance)):
        label[vertex] = min(label[vertex], distance + 1) if is_next[vertex] else label[vertex]


def _strided_label_next(links: Strided, flip: Int, label: Array, distance: Int, flags: Array) -> None:
    """Lower to `distance + 1` the label of each vertex that has a residual link to one at `distance`.

    The labels of a lattice are compared 64 at a time, as bit masks. Residual capacities are read only for the
    vertices with too high a label that have a neighbour at `distance` or less.
    """
    for first in range(links.start, links.stop, ENTRIES_COMPARED):
        waiting, half = bits_above(label, first, distance + 1), 0
        while waiting and half < len(links.directions):
            beside = waiting & ~bits_above(label, first + links.directions[np.uint64(half)].step, distance)
            while beside:
                bit = beside & (np.uint64(0) - beside)  # the lowest bit that is set
                vertex = first + count_bits(bit - np.uint64(1))
                if room(links, vertex, half, flip) > 0:
                    label[np.uint64(vertex)] = distance + 1
                    waiting ^= bit
                beside ^= bit
            half += 1


@by_type(Listed=_listed_label_next, Strided=_strided_label_next)
def label_next_distance(links: Links, flip: Int, label: Array, distance: Int, flags: Array) -> None:
    """Lower to `distance + 1` the label of each vertex that has a residual link to one at `distance`.

    This is one step of a breadth-first search, and all lower distances must be done. With `flip`, the link
    must lead the other way. Listed links need two rows of `flags` as scratch space, each with a byte for each
    vertex.
    """
