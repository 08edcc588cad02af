"""Kernels that keep distance labels: how many residual links lie between a vertex and the nearest target.

The finisher routes *load*, which is `sign * excess`, to *targets*, the vertices with negative load. With
sign +1 excess moves along residual halves; with sign -1 deficits move against them. Crossing a portal
counts as several links, all but one of which its label adds to the last one heard from its other end.
"""

from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.network.links import Links, entries_of, half_of, neighbour, room

UNREACHED = 2**31 - 2

TOUCHED, SUSPECT = 1, 2  # bits of `Region.mark`
NUM_TOUCHED, NUM_OUTGOING, TOP, SUSPECTS_START, NUM_SUSPECTS = range(5)  # entries of `Region.tally`


class Region(NamedTuple):
    """One rank's view of the routing problem."""

    links: Links
    excess: Array
    sign: int
    flip: int  # 1 if load moves against the halves
    label: Array  # vertices, then portals; never more than the true distance once labelling is done
    census: Array  # how many vertices and portals have each label
    mark: Array  # vertices, then portals, for which TOUCHED means listed in `outgoing`
    touched: Array  # vertices whose label, load or links may have changed since labels were exact
    outgoing: Array  # portals whose other end has news to hear
    outgoing_load: Array  # load waiting at each portal
    portal_vertex: Array
    tally: Array


@inlined
def load(region: Region, vertex: Int) -> Int:
    return region.sign * region.excess[vertex]


@inlined
def is_open(region: Region, vertex: Int, entry: Int, inwards: Int) -> bool:
    """Whether load can leave a vertex by an entry, or with `inwards` = 1 arrive by it."""
    return room(region.links, vertex, half_of(region.links, entry), region.flip ^ inwards) > 0


@inlined
def touch(region: Region, vertex: Int) -> None:
    if not region.mark[vertex] & TOUCHED:
        region.mark[vertex] |= TOUCHED
        region.touched[np.uint64(region.tally[NUM_TOUCHED])] = vertex
        region.tally[NUM_TOUCHED] += 1


@inlined
def post(region: Region, portal_node: int) -> None:
    if not region.mark[portal_node]:
        region.mark[portal_node] = TOUCHED
        region.outgoing[region.tally[NUM_OUTGOING]] = portal_node - len(region.excess)
        region.tally[NUM_OUTGOING] += 1


@inlined
def recount(region: Region, node: Int, label: Int) -> None:
    if region.label[node] != UNREACHED:
        region.census[region.label[node]] -= 1
    if label != UNREACHED:
        region.census[np.uint64(label)] += 1
    region.label[node] = label


@inlined
def announce(region: Region, vertex: Int) -> None:
    """Queue the news of a changed label for the vertex's other copies."""
    if len(region.outgoing_load):
        start, k = entries_of(region.links, vertex)
        while k > start and neighbour(region.links, vertex, k - 1) >= len(region.excess):
            k -= 1
            post(region, neighbour(region.links, vertex, k))


@inlined
def set_label(region: Region, vertex: Int, label: Int) -> None:
    recount(region, vertex, label)
    announce(region, vertex)


@kernel
def touch_all(region: Region, vertices: Array) -> None:
    for vertex in vertices:
        touch(region, vertex)


@kernel
def count_labels(region: Region, targets: int, undecided: Array) -> None:
    """Make the census anew, given how many vertices have the label 0, and all others that have a label."""
    label, census = region.label, region.census
    for level in range(len(census)):
        census[level] = 0
    census[0] = targets
    for vertex in undecided:
        census[label[vertex]] += 1
    for portal in range(len(region.excess), len(label)):
        if label[portal] != UNREACHED:
            census[label[portal]] += 1


@inlined
def _best_label(region: Region, barred: Array, vertex: Int, good_enough: Int) -> Int:
    """The lowest label that the neighbours justify, or the first that is good enough."""
    if load(region, vertex) < 0 and not (len(barred) and barred[vertex]):
        return 0
    best: Int = UNREACHED
    start, end = entries_of(region.links, vertex)
    for k in range(start, end):
        further = region.label[neighbour(region.links, vertex, k)] + 1
        if further < best and is_open(region, vertex, k, 0):
            best = further
            if best <= good_enough:
                break
    return best


@inlined
def _suspect(region: Region, ring: Array, vertex: Int) -> None:
    if (
        vertex < len(region.excess)
        and region.label[vertex] != UNREACHED
        and not region.mark[vertex] & SUSPECT
    ):
        region.mark[vertex] |= SUSPECT
        position = region.tally[SUSPECTS_START] + region.tally[NUM_SUSPECTS]
        ring[position - len(ring) if position >= len(ring) else position] = vertex
        region.tally[NUM_SUSPECTS] += 1


@kernel
def suspect_touched(region: Region, ring: Array, raised: Array) -> None:
    """Suspect the touched vertices, and the neighbours of those that the engine may have `raised`."""
    for vertex in region.touched[: region.tally[NUM_TOUCHED]]:
        _suspect(region, ring, vertex)
    for vertex in raised:
        start, end = entries_of(region.links, vertex)
        for k in range(start, end):
            _suspect(region, ring, neighbour(region.links, vertex, k))


@kernel
def retract(region: Region, barred: Array, ring: Array, messages: Array, budget: int) -> int:
    """Make unreached each suspect with no lower neighbour to lean on, and suspect those that leant on it.

    Once no suspect is left, no label is less than the true distance. Returns the work done.
    """
    for k in range(len(messages)):
        recount(region, len(region.excess) + messages[k, 0], messages[k, 1])
        _suspect(region, ring, region.portal_vertex[messages[k, 0]])
    work = 0
    while region.tally[NUM_SUSPECTS] and work < budget:
        vertex = ring[region.tally[SUSPECTS_START]]
        region.tally[SUSPECTS_START] = (region.tally[SUSPECTS_START] + 1) % len(ring)
        region.tally[NUM_SUSPECTS] -= 1
        region.mark[vertex] &= TOUCHED
        label = np.int64(region.label[vertex])
        work += 2
        if _best_label(region, barred, vertex, label) > label:
            set_label(region, vertex, UNREACHED)
            touch(region, vertex)
            start, end = entries_of(region.links, vertex)
            work += 3 * (end - start)
            for k in range(start, end):
                other = neighbour(region.links, vertex, k)
                if region.label[other] > label:
                    _suspect(region, ring, other)
    return work


@kernel
def seed_touched(region: Region, barred: Array, seeds: Array) -> int:
    """Lower each touched vertex to what its neighbours justify, and list those that have a label."""
    count = 0
    for vertex in region.touched[: region.tally[NUM_TOUCHED]]:
        best = _best_label(region, barred, vertex, 0)
        if best < min(region.label[vertex], len(region.census) - 1):
            set_label(region, vertex, best)
        if region.label[vertex] != UNREACHED:
            seeds[count] = vertex
            count += 1
    return count


@kernel
def live_load(region: Region, vertices: Array) -> int:
    """The load on the given vertices that can reach a target."""
    total = 0
    for vertex in vertices:
        total += max(load(region, vertex), 0) * (region.label[vertex] != UNREACHED)
    return total
