"""Each rank solving its own region with the portals shut, which needs no exchange."""

import itertools

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.exact.labelling import WORK_BETWEEN_PAUSES
from mpiflow.network.network import Network
from mpiflow.network.phase import Steps
from mpiflow.network.scale import UNIT_LIMIT
from mpiflow.parallel.team import Team


def in_step(team: Team, steps: Steps) -> Steps:
    """Collective. Run each rank's own `steps`, pausing on all ranks together until all have ended."""
    while True:
        pause_at = team.traffic.work + WORK_BETWEEN_PAUSES
        unfinished = any(team.traffic.work >= pause_at for _ in steps)
        if not team.any(unfinished):
            return
        yield


def _depths(network: Network) -> Array:
    """Collective. For each rank, how many boundaries lie between it and a rank that holds deficits."""
    halo, team = network.halo, network.team
    depth = np.full(team.size, team.size)
    depth[team.rank] *= not np.any(network.excess < 0)
    depth = team.reduce(depth, "MIN")
    while True:
        nearer = depth.copy()
        nearer[team.rank] = min(depth[team.rank], depth[halo.neighbours].min(initial=team.size) + 1)
        if np.array_equal(nearer := team.reduce(nearer, "MIN"), depth):
            return depth
        depth = nearer


def _water_level(sizes: Array, total: int) -> int:
    """A cap under which the sizes sum to about `total`; at least the largest if they sum to less."""
    sizes = np.sort(sizes).astype(float)
    return int(np.max((total - (sizes.cumsum() - sizes)) / np.arange(len(sizes), 0, -1))) + 1


def terminal_sign(network: Network) -> int:
    """The sign of this region's load, if it has only one kind and that is spread about as widely as its
    boundary; otherwise 0. One large root would search for its paths one at a time."""
    sources, sinks = np.count_nonzero(network.excess > 0), np.count_nonzero(network.excess < 0)
    is_spread = 8 * (sources + sinks) >= len(network.halo.portal_vertex)
    return bool(sources) - bool(sinks) if is_spread else 0


def guess_crossings(network: Network) -> bool:
    """Collective. Where flow must pass through one region after another, let all of them start at once.

    The upstream copy of a boundary vertex gets a deficit, and the downstream copy as much excess, which
    leaves their sum alone. What the two regions then disagree on is left near the boundary.
    """
    halo, depth = network.halo, _depths(network)
    if depth.max() < 1 + halo.is_thick:
        return False
    own = np.empty((len(halo.portal_vertex), 3), np.int64)
    widths = np.zeros((len(own), 2))
    _add_widths(*network.adjacency, network.residual, halo.portal_vertex, widths)
    own[:, 0] = np.arange(len(own))
    # Twice the true bound: a boundary that fills up is one more tight cut for each region to find.
    own[:, 1:] = np.minimum(2 * widths, min(network.total_supply, network.total_demand))
    (_, out_of, into), (_, out_of_theirs, into_theirs) = own.T, halo.swap(own).T
    slope = (depth[halo.neighbours] - depth[network.team.rank]).repeat(np.diff(halo.portal_offsets))
    guess = slope * np.where(slope > 0, np.minimum(out_of, into_theirs), np.minimum(into, out_of_theirs))
    # No boundary carries more than the terminals allow, and a larger guess only strands load far from it.
    for start, stop in itertools.pairwise(halo.portal_offsets):
        cap = _water_level(np.abs(guess[start:stop]), min(network.total_supply, network.total_demand))
        guess[start:stop] = guess[start:stop].clip(-cap, cap)
    total = network.team.reduce([np.abs(guess).sum(dtype=float)])[0]
    fits = not network.team.any(total + max(network.total_supply, network.total_demand) > UNIT_LIMIT / 2)
    np.add.at(network.excess, halo.portal_vertex, guess * fits)
    return fits


@kernel
def _add_widths(first: Array, entries: Array, residual: Array, vertices: Array, widths: Array) -> None:
    """The residual capacity out of and into each of `vertices`."""
    for row in range(len(vertices)):
        for k in range(first[vertices[row]], first[vertices[row] + 1]):
            if entries[k, 0] < len(first) - 1:
                widths[row, 0] += residual[entries[k, 1]]
                widths[row, 1] += residual[entries[k, 1] ^ 1]
