"""A guess of the minimum cut for the finisher, whose work follows how far off it is. All collective."""

from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel, prefetch
from mpiflow.network import certificate
from mpiflow.network.certificate import Cut
from mpiflow.network.network import Network
from mpiflow.network.scale import UNIT_LIMIT

_TURNS = (True, False, True, False)  # whether vertices join the source side, or leave it
# Above this relative gap, narrowing it saves the finisher more than it costs.
_WORTH_POLISHING = 0.01
# A cut this close to the terminals' own says nothing: uncuttable arcs spoil every threshold.
_ROUGH = 0.9


class Guess(NamedTuple):
    side: Array  # of the owned vertices
    is_rough: bool


def choose(network: Network, excess: Array, lower: int, cut: Cut) -> tuple[Guess, Cut]:
    """From balancing's excess and bounds. Also returns the best cut now known."""
    if cut.capacity - lower <= _WORTH_POLISHING * cut.capacity:
        return Guess(cut.side, False), cut
    # The sign of the excess makes a worse cut than the best threshold, but a closer one.
    signs = excess >= 0
    if (better := polished(network, signs)) and better.capacity < cut.capacity:
        cut = better
    is_rough = cut.capacity > _ROUGH * certificate.trivial_cut(network).capacity
    # Several ranks improve a rough guess later, from their regions' cuts, which they find faster without.
    use_signs = is_rough and network.team.size == 1 and can_saturate(network, signs)
    return Guess(signs if use_signs else cut.side, is_rough), cut


def polished(network: Network, owned_side: Array) -> Cut | None:
    """In turns, all vertices join the source side that lower the cut so, or all leave that do it no good.

    Cuts are submodular, so moving together lowers the capacity at least as much as each moving alone.
    None if the sums could overflow.
    """
    if network.capacity.dtype != np.int32:
        return None
    halo, owned = network.halo, slice(network.num_owned)
    side, gain = np.empty(network.num_local, np.bool_), np.zeros(network.num_local, np.int64)
    side[owned] = owned_side
    halo.update_ghosts(side)
    np.subtract(network.from_source, network.to_sink, out=gain[owned])
    _add_gains(network.ends, network.capacity, side, gain)
    for turn, joining in enumerate(_TURNS, 1):
        halo.add_to_owners(gain)
        before = side.copy()
        (np.logical_or if joining else np.logical_and)(side[owned], gain[owned] > 0, out=side[owned])
        halo.update_ghosts(side)
        if turn < len(_TURNS):
            moved = np.flatnonzero(side != before)
            _shift_gains(*network.adjacency, network.capacity, moved, 1 if joining else -1, gain)
    return certificate.cut_of(network, side)


@kernel
def _add_gains(ends: Array, capacity: Array, side: Array, gain: Array) -> None:
    """How much less each vertex's links add to the cut with it on the source side than on the other."""
    for link in range(len(ends) // 2):
        tail, head = ends[2 * link], ends[2 * link + 1]
        forward, backward = capacity[2 * link], capacity[2 * link + 1]
        gain[tail] += (forward + backward) * side[head] - forward
        gain[head] += (forward + backward) * side[tail] - backward


@kernel
def _shift_gains(first: Array, entries: Array, capacity: Array, moved: Array, sign: int, gain: Array) -> None:
    for position in range(len(moved)):
        prefetch(first, moved[min(position + 16, len(moved) - 1)])
        prefetch(entries, first[moved[min(position + 8, len(moved) - 1)]])
        for k in range(first[moved[position]], first[moved[position] + 1]):
            other, half = entries[k, 0], entries[k, 1]
            if other < len(gain):
                gain[other] += sign * (capacity[half] + capacity[np.uint32(half ^ 1)])


def can_saturate(network: Network, owned_side: Array) -> bool:
    """Whether filling the links that leave a side cannot overflow any sum of excesses."""
    room = UNIT_LIMIT // 4 - max(network.total_supply, network.total_demand)
    if network.largest_link * network.team.sum(network.num_links) < room:
        return True
    level = np.empty(network.num_local, np.uint8)
    level[: network.num_owned] = owned_side
    return certificate.level_cuts(network, level)[0] < room


def saturate(network: Network, side: Array) -> None:
    """Fill the links that leave the local vertices in `side`."""
    _fill_leaving_links(network.ends, side, network.residual, network.excess)
    network.halo.add_to_owners(network.excess)


@kernel
def _fill_leaving_links(ends: Array, side: Array, residual: Array, excess: Array) -> None:
    for link in range(len(ends) // 2):
        if side[ends[2 * link]] != side[ends[2 * link + 1]]:
            half = 2 * link + side[ends[2 * link + 1]]
            amount = residual[half]
            residual[half] = 0
            residual[half ^ 1] += amount
            excess[ends[half]] -= amount
            excess[ends[half ^ 1]] += amount
