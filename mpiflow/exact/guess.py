"""A guess of the minimum cut for the finisher, whose work follows how far off it is. All collective."""

import numpy as np

from mpiflow.compiled.arrays import Array, sorted_set
from mpiflow.compiled.kernel import kernel
from mpiflow.network import certificate
from mpiflow.network.certificate import Cut
from mpiflow.network.links import (
    Links,
    capacity_of,
    count_runs,
    ends_of,
    entries_of,
    half_of,
    neighbour,
    next_uneven,
    prefetch_entries,
    room,
    run_at,
    send,
)
from mpiflow.network.network import NARROW_LIMIT, Network
from mpiflow.network.scale import UNIT_LIMIT

_TURNS = (True, False, True, False)  # whether vertices join the source side, or leave it
# Above this relative gap, narrowing it saves the finisher more than it costs.
_WORTH_POLISHING = 0.01
# A cut this close to the terminals' own says nothing: uncuttable arcs spoil every threshold.
_ROUGH = 0.9
# The signs that sweeps in floats leave are a good guess, unless their cut is this far above the lower bound.
_WORTH_THRESHOLDS = 0.1
_WIDE = 16  # times the largest load: the room from which a link is not worth filling
_SAMPLE_STEP = 1021  # a prime, so that the sample seldom falls into step with a lattice's rows


def choose(network: Network, excess: Array, lower: int, cut: Cut) -> tuple[Array, Cut]:
    """A side of the owned vertices, from balancing's excess and bounds. Also the best cut now known."""
    if cut.capacity - lower <= _WORTH_POLISHING * cut.capacity:
        return cut.side, cut
    # The sign of the excess makes a worse cut than the best threshold, but a closer one.
    signs = excess >= 0
    if (better := polished(network, signs)) and better.capacity < cut.capacity:
        cut = better
    # On a thick halo, the load that filling its links makes costs more rounds than the closer start saves.
    if _is_rough(network, cut) and not network.halo.is_thick:
        side = _closed(network, signs)[: network.num_owned]
        return side if can_saturate(network, side) else cut.side, cut
    return cut.side, cut


def improve(network: Network, excess: Array, lower: int, cut: Cut, signs: Array) -> tuple[Array, Cut]:
    """Like `choose`, from the `signs` of excesses that were finer than units."""
    side = _closed(network, signs)
    if not can_saturate(network, side[: network.num_owned]):
        return choose(network, excess, lower, cut)
    best = certificate.cut_of(network, side)
    if best.capacity - lower > _WORTH_THRESHOLDS * best.capacity and network.largest_link < NARROW_LIMIT:
        by_threshold = certificate.best_threshold_cut(network, excess)
        if by_threshold.capacity < best.capacity and not _is_rough(network, by_threshold):
            best = polished(network, by_threshold.side) or by_threshold
    return best.side, best if best.capacity < cut.capacity else cut


def _is_rough(network: Network, cut: Cut) -> bool:
    return cut.capacity > _ROUGH * certificate.trivial_cut(network).capacity


def polished(network: Network, owned_side: Array) -> Cut | None:
    """In turns, all vertices join the source side that lower the cut so, or all leave that do it no good.

    Cuts are submodular, so moving together lowers the capacity at least as much as each moving alone.
    None if the sums could overflow.
    """
    if network.largest_link >= NARROW_LIMIT:
        return None
    halo, owned = network.halo, slice(network.num_owned)
    side, gain = network.with_ghosts(owned_side), np.zeros(network.num_local, np.int64)
    np.subtract(network.from_source, network.to_sink, out=gain[owned])
    _add_gains(network.links, side, gain)
    for turn, joining in enumerate(_TURNS, 1):
        halo.add_to_owners(gain)
        before = side.copy()
        (np.logical_or if joining else np.logical_and)(side[owned], gain[owned] > 0, out=side[owned])
        halo.update_ghosts(side)
        if turn < len(_TURNS):
            moved = np.flatnonzero(side != before)
            _shift_gains(network.adjacency, moved, 1 if joining else -1, gain)
    return certificate.cut_of(network, side)


@kernel
def _add_gains(links: Links, side: Array, gain: Array) -> None:
    """How much less each vertex's links add to the cut with it on the source side than on the other."""
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, half = ends_of(links, key, link)
            forward, backward = capacity_of(links, tail, half, 0), capacity_of(links, tail, half, 1)
            gain[tail] += (forward + backward) * side[head] - forward
            gain[head] += (forward + backward) * side[tail] - backward


@kernel
def _shift_gains(links: Links, moved: Array, sign: int, gain: Array) -> None:
    for position in range(len(moved)):
        prefetch_entries(
            links, moved[min(position + 8, len(moved) - 1)], moved[min(position + 16, len(moved) - 1)]
        )
        vertex = moved[position]
        start, end = entries_of(links, vertex)
        for k in range(start, end):
            other, half = neighbour(links, vertex, k), half_of(links, k)
            if other < len(gain):
                gain[other] += sign * (
                    capacity_of(links, vertex, half, 0) + capacity_of(links, vertex, half, 1)
                )


def can_saturate(network: Network, owned_side: Array) -> bool:
    """Whether filling the links that leave a side cannot overflow any sum of excesses."""
    spare = UNIT_LIMIT // 4 - max(network.total_supply, network.total_demand)
    if network.largest_link * network.team.sum(network.num_links) < spare:
        return True
    level = np.empty(network.num_local, np.uint8)
    level[: network.num_owned] = owned_side
    return certificate.level_cuts(network, level)[0] < spare


def saturate(network: Network, side: Array) -> None:
    """Fill the links that leave the local vertices in `side`."""
    _fill_leaving_links(network.links, side, network.excess)
    network.halo.add_to_owners(network.excess)


@kernel
def _fill_leaving_links(links: Links, side: Array, excess: Array) -> None:
    for run in range(count_runs(links)):
        link, stop, key = run_at(links, run)
        link = next_uneven(links, key, link, stop, side)
        while link < stop:
            tail, head, half = ends_of(links, key, link)
            flip = np.int64(side[head])
            amount = room(links, tail, half, flip)
            if amount:
                send(links, tail, half, flip, amount)
                excess[tail] -= (1 - 2 * flip) * amount
                excess[head] += (1 - 2 * flip) * amount
            link = next_uneven(links, key, link + 1, stop, side)


def _closed(network: Network, owned_side: Array) -> Array:
    """The local vertices of a side, and all that it reaches by links with very much room.

    Filling such a link would make far more load than balancing has left anywhere. The given side may be
    overwritten.
    """
    side = network.with_ghosts(owned_side, in_place=True)
    # Mostly a sample of the excesses already shows that no link is wide, which spares a pass over all.
    sample = np.ascontiguousarray(network.excess[::_SAMPLE_STEP])
    for excess in (sample, network.excess):
        heaviest = max(certificate.largest_excess(network, excess), 1)
        if network.largest_link <= (limit := min(_WIDE * heaviest, NARROW_LIMIT // 2)):
            return side
    extend(network, side, limit)
    return side


def extend(network: Network, side: Array, limit: int) -> None:
    """Add to a side of the local vertices all that it reaches by links with more room than `limit`."""
    halo, stack = network.halo, np.empty(network.num_local, np.uint32)
    extend_alone(network.adjacency, side, limit, stack)
    while True:
        own = side[halo.portal_vertex]
        heard = sorted_set(halo.portal_vertex[halo.swap(own) > own])
        if not network.team.any(count := len(heard)):
            return
        side[heard], stack[:count] = True, heard
        _follow_wide_links(network.adjacency, side, limit, stack, count)


def extend_alone(links: Links, side: Array, limit: int, stack: Array) -> None:
    """Likewise, without crossing a portal. Not collective."""
    _follow_wide_links(links, side, limit, stack, _cross_wide_links(links, side, limit, stack))


@kernel
def _cross_wide_links(links: Links, side: Array, limit: int, stack: Array) -> int:
    """Add the far ends of those that leave the side, and list them."""
    count = 0
    for run in range(count_runs(links)):
        link, stop, key = run_at(links, run)
        link = next_uneven(links, key, link, stop, side)
        while link < stop:
            tail, head, half = ends_of(links, key, link)
            if room(links, tail, half, np.int64(side[head])) > limit:
                stack[count] = vertex = tail if side[head] else head
                side[vertex] = True
                count += 1
            link = next_uneven(links, key, link + 1, stop, side)
    return count


@kernel
def _follow_wide_links(links: Links, side: Array, limit: int, stack: Array, count: int) -> None:
    while count:
        count -= 1
        vertex = stack[count]
        start, end = entries_of(links, vertex)
        for k in range(start, end):
            other = neighbour(links, vertex, k)
            if other < len(side) and not side[other] and room(links, vertex, half_of(links, k), 0) > limit:
                side[other], stack[count] = True, other
                count += 1
