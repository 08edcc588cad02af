"""Guessing each piece's cut from a balanced flow, so that little load is left to move."""

import numpy as np

from mpiflow.balancing.plane_sweeps import Relaxation
from mpiflow.balancing.sweeps import sweep
from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.exact import guess
from mpiflow.network.lattice import LatticeNetwork
from mpiflow.network.links import (
    LONGEST_STRETCH,
    Links,
    count_runs,
    ends_of,
    next_uneven,
    room,
    run_at,
    send,
)
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.network import NARROW_LIMIT, Network
from mpiflow.network.phase import Steps
from mpiflow.parametric.pieces import Pieces

_SWEEPS, _CALM_SWEEPS = 24, 3  # of listed links


def balance(network: Network, stretch: Array, is_open: Array) -> Steps:
    """Collective. From no flow, bring the excesses close to the paper's y, less its mean."""
    halo, excess = network.halo, network.excess
    if isinstance(network, ListedNetwork):
        shares = halo.shares(network.degree)
        for left in range(_SWEEPS, 0, -1):
            halo.deal(excess, shares)
            sweep(network.ends, network.residual, excess, left <= _CALM_SWEEPS)
            halo.add_to_owners(excess)
            yield
    elif isinstance(network, LatticeNetwork):
        before = excess.copy()
        excess //= np.maximum(stretch, 1)  # the sweeps in floats know only the links' own capacities
        real, done, is_last = Relaxation(network, has_flow=False, everywhere=True), 0, False
        excess[:] = before
        del before
        while not is_last:
            done, is_last = real.advance(done)
            yield
        _take_flows(network.links, real.flow, stretch, is_open, excess)
        halo.add_to_owners(excess)


def guess_sides(network: Network, pieces: Pieces) -> Array:
    """Collective. The vertices with an excess, in the pieces where less can still leave those than there is
    load. The links that leave are then filled, so that the bulk of the load is stuck and never has to
    move."""
    excess, side = network.excess, network.with_ghosts(network.excess[: network.num_owned] > 0)
    if network.largest_link >= NARROW_LIMIT:
        guess.extend(network, side, LONGEST_STRETCH // 2)
    surplus = np.zeros(pieces.count)
    _weigh(network.links, side, excess, pieces.members, pieces.patch, surplus)
    side &= pieces.at_vertices(pieces.totals(surplus) < 0)
    guess.saturate(network, side)
    return side


@kernel
def _take_flows(links: Links, real: Array, stretch: Array, is_open: Array, excess: Array) -> None:
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, half = ends_of(links, key, link)
            if real[np.uint64(link)] and is_open[tail]:
                wanted = np.int64(np.rint(np.float64(real[np.uint64(link)]) * stretch[tail]))
                amount = max(min(wanted, room(links, tail, half, 0)), -room(links, tail, half, 1))
                send(links, tail, half, 0, amount)
                excess[tail] -= amount
                excess[head] += amount


@kernel
def _weigh(links: Links, side: Array, excess: Array, members: Array, patch: Array, surplus: Array) -> None:
    """For each patch: the room that leaves the side, less all the load."""
    for vertex in members:
        surplus[patch[vertex]] -= abs(excess[vertex])
    for run in range(count_runs(links)):
        link, stop, key = run_at(links, run)
        link = next_uneven(links, key, link, stop, side)
        while link < stop:
            tail, head, half = ends_of(links, key, link)
            surplus[patch[head if side[head] else tail]] += room(links, tail, half, np.int64(side[head]))
            link = next_uneven(links, key, link + 1, stop, side)
