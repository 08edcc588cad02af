"""Guessing each component's cut from a balanced flow, so that little load is left to move.

With equal weights, the levels are the excesses of a perfectly balanced flow. After a few
sweeps, the signs of the excesses therefore nearly show the cut. A guess only saves time: the cut that follows
is exact whatever was guessed.
"""

import numpy as np

from mpiflow.balancing.plane_sweeps import FloatFlow
from mpiflow.balancing.sweeps import sweep
from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.exact import guess
from mpiflow.network.lattice import LatticeNetwork
from mpiflow.network.links import (
    MULTIPLIED_LIMIT,
    Links,
    count_runs,
    ends_of,
    next_crossing_link,
    room,
    run_at,
    send,
)
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.network import NARROW_LIMIT, Network
from mpiflow.network.phase import Steps
from mpiflow.parametric.components import Components

# The number of sweeps over listed links. More give a closer guess, but each is a pass over all links.
_SWEEPS = 24
# The last of those sweeps do not over-relax. More such sweeps leave less overshoot in the excesses, but carry
# them less far.
_CALM_SWEEPS = 3


def balance(network: Network, multiplier: Array, is_open: Array) -> Steps:
    """Even out the excesses of a network that has no flow yet, by a fixed number of sweeps. Collective.

    Each vertex's excess then approaches its level minus the mean level, times the `multiplier` by which its
    capacities are scaled. `is_open` says which local vertices have a level that is not known yet. Only a
    lattice needs those two arrays, because lists store their capacities already scaled.
    """
    halo, excess = network.halo, network.excess
    if isinstance(network, ListedNetwork):
        ghost_fractions = halo.ghost_fractions(network.degree)
        for sweeps_left in range(_SWEEPS, 0, -1):
            halo.deal(excess, ghost_fractions)
            sweep(network.ends, network.residual, excess, sweeps_left <= _CALM_SWEEPS)
            halo.add_to_owners(excess)
            yield
    elif isinstance(network, LatticeNetwork):
        before = excess.copy()
        excess //= np.maximum(multiplier, 1)  # the sweeps in floats know only the unmultiplied capacities
        relaxation = FloatFlow(network, has_flow=False, everywhere=True)
        excess[:] = before
        del before
        sweeps_done, is_last = 0, False
        while not is_last:
            sweeps_done, is_last = relaxation.advance(sweeps_done)
            yield
        _take_flows(network.links, relaxation.flow, multiplier, is_open, excess)
        halo.add_to_owners(excess)


def guess_sides(network: Network, components: Components) -> Array:
    """Guess the source side of each component, and saturate the links that leave it. Collective.

    The guess is the vertices with an excess. It is kept only in components where the residual capacity that
    leaves those vertices is less than all excess and deficit together. After saturating, the bulk of the load
    is stuck and never has to move. Returns whether each local vertex is in the guess.
    """
    excess, side = network.excess, network.with_ghosts(network.excess[: network.num_owned] > 0)
    if network.largest_link >= NARROW_LIMIT:
        # An infinite link cannot be saturated, so the side takes in what such links reach.
        guess.extend(network, side, MULTIPLIED_LIMIT // 2)
    surplus = np.zeros(components.count)
    _room_minus_load(network.links, side, excess, components.members, components.local_component, surplus)
    side &= components.at_vertices(components.totals(surplus) < 0)
    guess.saturate(network, side)
    return side


@kernel
def _take_flows(links: Links, real: Array, multiplier: Array, is_open: Array, excess: Array) -> None:
    """Add the float flows `real`, times the `multiplier`, to the integer flows of the open vertices' links.

    Each flow is rounded and kept within the link's capacities, and `excess` is updated to match.
    """
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, half = ends_of(links, key, link)
            if real[np.uint64(link)] and is_open[tail]:
                wanted = np.int64(np.rint(np.float64(real[np.uint64(link)]) * multiplier[tail]))
                amount = max(min(wanted, room(links, tail, half, 0)), -room(links, tail, half, 1))
                send(links, tail, half, 0, amount)
                excess[tail] -= amount
                excess[head] += amount


@kernel
def _room_minus_load(
    links: Links, side: Array, excess: Array, members: Array, local_component: Array, surplus: Array
) -> None:
    """Add to each local component's `surplus` the residual capacity that leaves `side`, minus its load.

    The load is the sum of the absolute excesses of the component's `members`.
    """
    for vertex in members:
        surplus[local_component[vertex]] -= abs(excess[vertex])
    for run in range(count_runs(links)):
        link, stop, key = run_at(links, run)
        link = next_crossing_link(links, key, link, stop, side)
        while link < stop:
            tail, head, half = ends_of(links, key, link)
            surplus[local_component[head if side[head] else tail]] += room(
                links, tail, half, np.int64(side[head])
            )
            link = next_crossing_link(links, key, link + 1, stop, side)
