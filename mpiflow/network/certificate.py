"""Bounds on the maximum flow from any pseudoflow, in exact integer arithmetic. All collective.

total supply - sum of positive excesses  <=  maximum flow  <=  capacity of any cut
"""

from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int, dense_zeros
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.network.links import Links, capacity_of, count_runs, ends_of, next_uneven, run_at
from mpiflow.network.network import Network

LEVELS = 256


class Cut(NamedTuple):
    capacity: int  # in units
    side: Array  # whether each owned vertex is on the source side


def lower_bound(network: Network, owned_excess: Array, fraction_bits: int = 0) -> int:
    """Rounded up, since the maximum flow is a whole number of units."""
    high, low = network.team.reduce(_split_sum_of_positive(owned_excess)).tolist()
    return max(network.total_supply - (((high << 32) + low) >> fraction_bits), 0)


def largest_excess(network: Network, excess: Array) -> int:
    """Return the size of the largest excess or deficit on any rank."""
    return network.team.max(_largest_magnitude(excess))


@kernel
def _largest_magnitude(values: Array) -> int:
    largest = 0
    for k in range(len(values)):
        largest = max(largest, abs(values[k]))
    return largest


def trivial_cut(network: Network) -> Cut:
    """The better of the cuts around the sources and around the sinks."""
    side = dense_zeros(network.num_owned, np.bool_)  # which costs nothing until it is used
    if network.total_demand < network.total_supply:
        side[:] = True
    return Cut(min(network.total_supply, network.total_demand), side)


def cut_of(network: Network, side: Array) -> Cut:
    """The cut with the given local vertices on its source side, if its capacity is below 2^63."""
    crossing = network.direct + _crossing_capacity(network.links, network.terminal, side)
    return Cut(network.team.sum(crossing), side[: network.num_owned])


def level_cuts(network: Network, level: Array) -> list[int]:
    """The capacities of the cuts {level > k}, given one byte for each local vertex (ghosts are filled in)."""
    network.halo.update_ghosts(level)
    changes = np.zeros((LEVELS + 1, 2), np.int64)
    _add_crossings(network.links, network.terminal, level, changes)
    changes[0] += divmod(network.direct, 2**32)
    high, low = np.cumsum(changes[:LEVELS], axis=0).T
    high, low = network.team.reduce([high + (low >> 32), low & 0xFFFFFFFF])
    return [(upper << 32) + lower for upper, lower in zip(high.tolist(), low.tolist(), strict=True)]


def best_level_cut(network: Network, level: Array) -> Cut:
    capacities = level_cuts(network, level)
    best = capacities.index(min(capacities))
    return Cut(capacities[best], level[: network.num_owned] > best)


def best_threshold_cut(network: Network, excess: Array) -> Cut:
    """The best cut {excess > threshold}, among thresholds of either sign half an octave apart."""
    level = np.empty(network.num_local, np.uint8)
    _grade(excess[: network.num_owned], level)
    return best_level_cut(network, level)


@kernel
def _split_sum_of_positive(excess: Array) -> tuple[int, int]:
    high, low = 0, 0
    for vertex in range(len(excess)):
        positive = max(excess[vertex], 0)
        high += positive >> 32
        low += positive & 0xFFFFFFFF
    return high + (low >> 32), low & 0xFFFFFFFF


@kernel
def _crossing_capacity(links: Links, terminal: Array, side: Array) -> int:
    total = 0
    for run in range(count_runs(links)):
        link, stop, key = run_at(links, run)
        link = next_uneven(links, key, link, stop, side)
        while link < stop:
            tail, head, half = ends_of(links, key, link)
            total += capacity_of(links, tail, half, np.int64(side[head]))
            link = next_uneven(links, key, link + 1, stop, side)
    for vertex in range(len(terminal) // 2):
        from_source, to_sink = terminal[2 * vertex], terminal[2 * vertex + 1]
        total += to_sink if side[vertex] else from_source
    return total


@kernel
def _grade(excess: Array, level: Array) -> None:
    for vertex in range(len(excess)):
        # The exponent and first mantissa bit of a float32 count half octaves; 1.0 gives 254.
        half_octaves = (np.float32(abs(excess[vertex])).view(np.int32) >> 22) - 253
        level[vertex] = 128 + np.sign(excess[vertex]) * min(half_octaves, 127)


@inlined
def _add(changes: Array, start: int, end: int, amount: Int) -> None:
    """Add to the cuts start <= k < end. Sums can pass 64 bits, so they are kept in two halves."""
    high, low = amount >> 32, amount & 0xFFFFFFFF
    changes[start, 0] += high
    changes[start, 1] += low
    changes[end, 0] -= high
    changes[end, 1] -= low


@kernel
def _add_crossings(links: Links, terminal: Array, level: Array, changes: Array) -> None:
    for run in range(count_runs(links)):
        link, stop, key = run_at(links, run)
        link = next_uneven(links, key, link, stop, level)
        while link < stop:
            tail, head, half = ends_of(links, key, link)
            downhill = capacity_of(links, tail, half, np.int64(level[head] > level[tail]))
            _add(changes, min(level[tail], level[head]), max(level[tail], level[head]), downhill)
            link = next_uneven(links, key, link + 1, stop, level)
    for vertex in range(len(terminal) // 2):
        _add(changes, level[vertex], LEVELS, np.int64(terminal[2 * vertex]))
        _add(changes, 0, level[vertex], np.int64(terminal[2 * vertex + 1]))
