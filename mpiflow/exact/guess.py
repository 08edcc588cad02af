"""Guessing the minimum cut from the flow that balancing left, as a start for the finisher.

The finisher fills the links that leave the guessed source side, and then has to move only the load that the
guess got wrong. Its work therefore depends on how far off the guess is, but its answer does not. A guess is
better for having few vertices on the wrong side, which is not the same as having a small capacity.

A *side* is a boolean array that is true on the source side. It covers either the owned vertices or all local
ones, as each function says.
"""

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
    next_crossing_link,
    prefetch_entries,
    room,
    run_at,
    send,
)
from mpiflow.network.network import NARROW_LIMIT, Network
from mpiflow.network.scale import UNIT_LIMIT

# For each turn of polishing, whether vertices join the source side (True) or leave it. More turns lower the
# cut further, but each costs passes over the vertices and two exchanges.
_TURNS = (True, False, True, False)
# Above this relative gap, polishing saves the finisher more than it costs. A larger value polishes less
# often, and leaves the finisher more to correct.
_WORTH_POLISHING = 0.01
# A cut with more than this fraction of the capacity of the cut around the terminals says nothing about the
# minimum. That happens when uncuttable arcs spoil every threshold of the excess.
_ROUGH = 0.9
# The signs that sweeps in floats leave are a good guess, unless the relative gap of their cut is above this.
# A larger value spares the search for the best threshold more often, but keeps worse guesses.
_WORTH_THRESHOLDS = 0.1
# A link is *wide*, and not worth filling, if its residual capacity is over this many times the largest load.
# A larger value keeps the guess closer to the signs of the excesses, but filling its links makes larger
# loads.
_WIDE_FACTOR = 16
# A sample takes every vertex at this stride. It is a prime, so that it seldom falls into step with a
# lattice's rows. A larger one is quicker, but its sample more often misses the large loads.
_SAMPLE_STRIDE = 1021


def choose(network: Network, excess: Array, lower: int, cut: Cut) -> tuple[Array, Cut]:
    """Return a guess of the source side for the owned vertices, and the best cut that is now known.
    Collective.

    `excess` is what balancing left on the owned vertices, `lower` is its lower bound on the flow, and `cut`
    is its best cut. The guess is normally the side of that cut, or of a better one that polishing finds. If
    even that is hardly better than the cut around the terminals, the signs of the excesses may be used
    instead.
    """
    if cut.capacity - lower <= _WORTH_POLISHING * cut.capacity:
        return cut.side, cut
    # The signs of the excesses give a cut of more capacity than the best threshold does, but one that lies
    # closer to the minimum cut.
    signs = excess >= 0
    better = polished_cut(network, signs)
    if better is not None and better.capacity < cut.capacity:
        cut = better
    # On a thick halo, where most paths cross between ranks, filling the links that leave the signs' side
    # makes load that costs more rounds than the closer start saves.
    if _is_rough(network, cut) and not network.halo.is_thick:
        side = _extended_over_wide_links(network, signs)[: network.num_owned]
        if can_saturate(network, side):
            return side, cut
    return cut.side, cut


def improve(network: Network, excess: Array, lower: int, cut: Cut, signs: Array) -> tuple[Array, Cut]:
    """Return a guess of the source side, starting from the one that balancing made, and the best cut now
    known. Collective.

    `signs` says which owned vertices had a positive excess before the flow was rounded to whole units, and
    may be overwritten. If its cut is far above the lower bound `lower`, the best threshold of `excess` is
    tried too. `cut` is the best cut known so far. If filling the links that leave `signs` could overflow,
    `choose` decides instead.
    """
    side = _extended_over_wide_links(network, signs)
    if not can_saturate(network, side[: network.num_owned]):
        return choose(network, excess, lower, cut)
    best = certificate.cut_of(network, side)
    if best.capacity - lower > _WORTH_THRESHOLDS * best.capacity and network.largest_link < NARROW_LIMIT:
        by_threshold = certificate.best_threshold_cut(network, excess)
        if by_threshold.capacity < best.capacity and not _is_rough(network, by_threshold):
            best = polished_cut(network, by_threshold.side) or by_threshold
    if best.capacity < cut.capacity:
        cut = best
    return best.side, cut


def _is_rough(network: Network, cut: Cut) -> bool:
    """Return whether a cut is hardly better than the cut around the terminals, and so useless as a guess."""
    return cut.capacity > _ROUGH * certificate.trivial_cut(network).capacity


def polished_cut(network: Network, owned_side: Array) -> Cut | None:
    """Return the cut that results from improving `owned_side` by moves of single vertices. Collective.

    In one turn, every vertex joins the source side whose joining would lower the cut's capacity. In the next,
    every vertex leaves whose leaving would not raise it. Cuts are submodular, so moving together lowers the
    capacity at least as much as the single moves would in sum. Return None if the sums of capacities could
    overflow.
    """
    if network.largest_link >= NARROW_LIMIT:
        return None
    halo, owned = network.halo, slice(network.num_owned)
    side = network.with_ghosts(owned_side)
    # A vertex's gain is how much smaller the cut is with that vertex on the source side than on the other.
    gain = np.zeros(network.num_local, np.int64)
    np.subtract(network.from_source, network.to_sink, out=gain[owned])
    _add_gains(network.links, side, gain)
    for turn, joining in enumerate(_TURNS, 1):
        halo.add_to_owners(gain)
        before = side.copy()
        if joining:
            np.logical_or(side[owned], gain[owned] > 0, out=side[owned])
        else:
            np.logical_and(side[owned], gain[owned] > 0, out=side[owned])
        halo.update_ghosts(side)
        if turn < len(_TURNS):
            moved = np.flatnonzero(side != before)
            _update_gains(network.adjacency, moved, 1 if joining else -1, gain)
    return certificate.cut_of(network, side)


@kernel
def _add_gains(links: Links, side: Array, gain: Array) -> None:
    """Add to each vertex's `gain` how much less its links add to the cut if it is on the source `side` than
    if not.
    """
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, half = ends_of(links, key, link)
            forward, backward = capacity_of(links, tail, half, 0), capacity_of(links, tail, half, 1)
            gain[tail] += (forward + backward) * side[head] - forward
            gain[head] += (forward + backward) * side[tail] - backward


@kernel
def _update_gains(links: Links, moved: Array, sign: int, gain: Array) -> None:
    """Update the `gain` of the neighbours of the `moved` vertices, which joined the source side (`sign` +1)
    or left it (-1).
    """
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
    """Return whether the links that leave `owned_side` can be filled without overflowing any sum of excesses.
    Collective.
    """
    spare = UNIT_LIMIT // 4 - max(network.total_supply, network.total_demand)
    if network.largest_link * network.team.sum(network.num_links) < spare:
        return True
    # `cut_capacities_by_grade` can sum past 64 bits. Its first cut has the vertices with a grade above 0.
    grade = np.empty(network.num_local, np.uint8)
    grade[: network.num_owned] = owned_side
    return certificate.cut_capacities_by_grade(network, grade)[0] < spare


def saturate(network: Network, side: Array) -> None:
    """Fill every link that leaves `side`, a side of the local vertices, and update the network's excess.
    Collective.

    All excess ends up on the owners.
    """
    _fill_leaving_links(network.links, side, network.excess)
    network.halo.add_to_owners(network.excess)


@kernel
def _fill_leaving_links(links: Links, side: Array, excess: Array) -> None:
    """Send flow over each link that leaves `side` until it is full, and update `excess` at its ends."""
    for run in range(count_runs(links)):
        link, stop, key = run_at(links, run)
        link = next_crossing_link(links, key, link, stop, side)
        while link < stop:
            tail, head, half = ends_of(links, key, link)
            flip = np.int64(side[head])  # 1 if the link leaves the side from its head to its tail
            amount = room(links, tail, half, flip)
            if amount:
                send(links, tail, half, flip, amount)
                excess[tail] -= (1 - 2 * flip) * amount
                excess[head] += (1 - 2 * flip) * amount
            link = next_crossing_link(links, key, link + 1, stop, side)


def _extended_over_wide_links(network: Network, owned_side: Array) -> Array:
    """Return `owned_side` as a side of the local vertices, extended by all that it reaches over wide links.
    Collective.

    A link is wide if filling it would make far more load than balancing has left on any vertex. No such link
    leaves the result. `owned_side` may be overwritten.
    """
    side = network.with_ghosts(owned_side, in_place=True)
    # Mostly a sample of the excesses already shows that no link is wide, which spares a pass over all.
    sample = np.ascontiguousarray(network.excess[::_SAMPLE_STRIDE])
    for excess in (sample, network.excess):
        heaviest = max(certificate.largest_excess(network, excess), 1)
        limit = min(_WIDE_FACTOR * heaviest, NARROW_LIMIT // 2)
        if network.largest_link <= limit:
            return side
    extend(network, side, limit)
    return side


def extend(network: Network, side: Array, limit: int) -> None:
    """Add to `side`, in place, all vertices that it reaches over links with a residual capacity above
    `limit`. Collective.

    `side` covers the local vertices, and the paths may cross between ranks.
    """
    halo, stack = network.halo, np.empty(network.num_local, np.uint32)
    extend_alone(network.adjacency, side, limit, stack)
    while True:
        own = side[halo.portal_vertex]
        # These vertices are outside the side here, but inside it on another rank.
        reached = sorted_set(halo.portal_vertex[halo.swap(own) > own])
        count = len(reached)
        if not network.team.any(count):
            return
        side[reached] = True
        stack[:count] = reached
        _follow_wide_links(network.adjacency, side, limit, stack, count)


def extend_alone(links: Links, side: Array, limit: int, stack: Array) -> None:
    """Add to `side`, in place, all vertices that it reaches over this rank's links with a residual capacity
    above `limit`.

    No portal is crossed, so this is not collective. `stack` is scratch space with an entry for each local
    vertex.
    """
    count = _cross_wide_links(links, side, limit, stack)
    _follow_wide_links(links, side, limit, stack, count)


@kernel
def _cross_wide_links(links: Links, side: Array, limit: int, stack: Array) -> int:
    """Add to `side` the far end of each link that leaves it with a residual capacity above `limit`, in one
    pass.

    The added vertices are written to `stack`. Return their number.
    """
    count = 0
    for run in range(count_runs(links)):
        link, stop, key = run_at(links, run)
        link = next_crossing_link(links, key, link, stop, side)
        while link < stop:
            tail, head, half = ends_of(links, key, link)
            if room(links, tail, half, np.int64(side[head])) > limit:
                stack[count] = vertex = tail if side[head] else head
                side[vertex] = True
                count += 1
            link = next_crossing_link(links, key, link + 1, stop, side)
    return count


@kernel
def _follow_wide_links(links: Links, side: Array, limit: int, stack: Array, count: int) -> None:
    """Add to `side` all vertices that those in `stack[:count]` reach over links with a residual capacity
    above `limit`.
    """
    while count:
        count -= 1
        vertex = stack[count]
        start, end = entries_of(links, vertex)
        for k in range(start, end):
            other = neighbour(links, vertex, k)
            if other < len(side) and not side[other] and room(links, vertex, half_of(links, k), 0) > limit:
                side[other], stack[count] = True, other
                count += 1
