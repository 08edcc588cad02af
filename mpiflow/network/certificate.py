"""Bounds on the maximum flow from any pseudoflow, in exact integer arithmetic.

    total supply - sum of positive excesses  <=  maximum flow  <=  capacity of any cut

To try many cuts at once, each vertex gets a *grade* of one byte. One pass over the links then gives the
capacities of all the nested cuts whose source side is {grade > k}. Sums that could pass 64 bits are kept as
two numbers, for the high bits and the low 32 bits.
"""

from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int, dense_zeros
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.network.links import Links, capacity_of, count_runs, ends_of, next_crossing_link, run_at
from mpiflow.network.network import Network

NUM_GRADES = 256  # the number of values that a grade of one byte can have


class Cut(NamedTuple):
    """A cut: its capacity, and this rank's part of its source side."""

    capacity: int  # in units
    side: Array  # whether each owned vertex is on the source side


def lower_bound(network: Network, owned_excess: Array, fraction_bits: int = 0) -> int:
    """Return a lower bound on the maximum flow: the total supply minus all positive excess. Collective.

    `owned_excess` is in fixed point. The bound is rounded up, since the maximum flow is a whole number of
    units.
    """
    high, low = network.team.reduce(_split_sum_of_positive(owned_excess)).tolist()
    return max(network.total_supply - (((high << 32) + low) >> fraction_bits), 0)


def objective(network: Network, owned_excess: Array, fraction_bits: int = 0) -> float:
    """Return the paper's objective, half the sum of the squared excesses, in the input's units. Collective.

    `owned_excess` is in fixed point.
    """
    unit = float(network.scale.unit / 2**fraction_bits)
    return network.team.sum_of_floats(_sum_of_squares(owned_excess)) * unit * unit / 2


@kernel
def _sum_of_squares(values: Array) -> float:
    """Return the sum of the squares of some integers, as a float."""
    total = 0.0
    for k in range(len(values)):
        total += np.float64(values[k]) ** 2
    return total


def largest_excess(network: Network, excess: Array) -> int:
    """Return the size of the largest excess or deficit on any rank. Collective."""
    return network.team.max(_largest_magnitude(excess))


@kernel
def _largest_magnitude(values: Array) -> int:
    """Return the largest absolute value, or 0 for an empty array."""
    largest = 0
    for k in range(len(values)):
        largest = max(largest, abs(values[k]))
    return largest


def trivial_cut(network: Network) -> Cut:
    """Return the smaller of two cuts: that around the sources alone, and that around the sinks alone."""
    side = dense_zeros(network.num_owned, np.bool_)  # its pages cost nothing until they are used
    if network.total_demand < network.total_supply:
        side[:] = True
    return Cut(min(network.total_supply, network.total_demand), side)


def cut_of(network: Network, side: Array) -> Cut:
    """Return the cut whose source side has the local vertices in `side`, with its capacity. Collective.

    The ghosts in `side` must agree with their owners, and the capacity must be below 2^63.
    """
    crossing = network.direct + _crossing_capacity(network.links, network.terminal, side)
    return Cut(network.team.sum(crossing), side[: network.num_owned])


def cut_capacities_by_grade(network: Network, grade: Array) -> list[int]:
    """Return, for each k, the capacity of the cut whose source side is {grade > k}. Collective.

    `grade` has a byte for each local vertex. Its ghosts are filled in from their owners.
    """
    network.halo.update_ghosts(grade)
    changes = np.zeros((NUM_GRADES + 1, 2), np.int64)
    _add_crossings(network.links, network.terminal, grade, changes)
    changes[0] += divmod(network.direct, 2**32)
    high, low = np.cumsum(changes[:NUM_GRADES], axis=0).T
    high, low = network.team.reduce([high + (low >> 32), low & 0xFFFFFFFF])
    return [(upper << 32) + lower for upper, lower in zip(high.tolist(), low.tolist(), strict=True)]


def best_cut_by_grade(network: Network, grade: Array) -> Cut:
    """Return the smallest of the cuts {grade > k}, given a byte for each local vertex. Collective."""
    capacities = cut_capacities_by_grade(network, grade)
    best = capacities.index(min(capacities))
    return Cut(capacities[best], grade[: network.num_owned] > best)


def best_threshold_cut(network: Network, excess: Array) -> Cut:
    """Return the smallest of the cuts {excess > threshold}. Collective.

    The thresholds have either sign, and lie half an octave apart.
    """
    grade = np.empty(network.num_local, np.uint8)
    _grade_excesses(excess[: network.num_owned], grade)
    return best_cut_by_grade(network, grade)


@kernel
def _split_sum_of_positive(excess: Array) -> tuple[int, int]:
    """Return the sum of the positive excesses as `high` and `low`, where the sum is high * 2^32 + low."""
    high, low = 0, 0
    for vertex in range(len(excess)):
        positive = max(excess[vertex], 0)
        high += positive >> 32
        low += positive & 0xFFFFFFFF
    return high + (low >> 32), low & 0xFFFFFFFF


@kernel
def _crossing_capacity(links: Links, terminal: Array, side: Array) -> int:
    """Return the capacity of this rank's links and terminal arcs that leave the source `side`.

    Arcs that lead straight from the source to the sink are not counted.
    """
    total = 0
    for run in range(count_runs(links)):
        link, stop, key = run_at(links, run)
        link = next_crossing_link(links, key, link, stop, side)
        while link < stop:
            tail, head, half = ends_of(links, key, link)
            total += capacity_of(links, tail, half, np.int64(side[head]))
            link = next_crossing_link(links, key, link + 1, stop, side)
    for vertex in range(len(terminal) // 2):
        from_source, to_sink = terminal[2 * vertex], terminal[2 * vertex + 1]
        total += to_sink if side[vertex] else from_source
    return total


@kernel
def _grade_excesses(excess: Array, grade: Array) -> None:
    """Fill `grade` with a byte that rises with each excess, on a logarithmic scale.

    An excess of 0 gets 128. The grade moves up or down from there by one for each half octave.
    """
    for vertex in range(len(excess)):
        # The exponent and first mantissa bit of a float32 count half octaves; 1.0 gives 254.
        half_octaves = (np.float32(abs(excess[vertex])).view(np.int32) >> 22) - 253
        grade[vertex] = 128 + np.sign(excess[vertex]) * min(half_octaves, 127)


@inlined
def _add_to_cuts(changes: Array, start: int, end: int, amount: Int) -> None:
    """Add `amount` to the capacities of the cuts start <= k < end.

    Row k of `changes` holds the difference between cut k and cut k - 1. Sums can pass 64 bits, so a row has
    the high bits and the low 32 bits apart.
    """
    high, low = amount >> 32, amount & 0xFFFFFFFF
    changes[start, 0] += high
    changes[start, 1] += low
    changes[end, 0] -= high
    changes[end, 1] -= low


@kernel
def _add_crossings(links: Links, terminal: Array, grade: Array, changes: Array) -> None:
    """Add each link and terminal arc of this rank to all the cuts {grade > k} that it leaves.

    `changes` receives the differences between consecutive cuts, as `_add_to_cuts` keeps them.
    """
    for run in range(count_runs(links)):
        link, stop, key = run_at(links, run)
        link = next_crossing_link(links, key, link, stop, grade)
        while link < stop:
            tail, head, half = ends_of(links, key, link)
            downhill = capacity_of(links, tail, half, np.int64(grade[head] > grade[tail]))
            _add_to_cuts(changes, min(grade[tail], grade[head]), max(grade[tail], grade[head]), downhill)
            link = next_crossing_link(links, key, link + 1, stop, grade)
    for vertex in range(len(terminal) // 2):
        _add_to_cuts(changes, grade[vertex], NUM_GRADES, np.int64(terminal[2 * vertex]))
        _add_to_cuts(changes, 0, grade[vertex], np.int64(terminal[2 * vertex + 1]))
