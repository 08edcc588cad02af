"""Guessing the flow across the boundaries of regions that stand in a row. Collective among the crew."""

import itertools

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.network.links import Links, capacity_of, entries_of, half_of, neighbour
from mpiflow.network.network import Network
from mpiflow.network.scale import UNIT_LIMIT


def _depths(network: Network) -> tuple[int, Array]:
    """How many boundaries lie between a region with deficits and this one, and each of its neighbours."""
    halo, team = network.halo, network.active_ranks
    depth, theirs = (
        0 if np.any(network.to_sink > network.from_source) else team.size,
        np.empty((len(halo.neighbours), 1), np.int64),
    )
    while True:
        team.exchange(
            [(rank, np.array([depth])) for rank in halo.neighbours],
            list(zip(halo.neighbours, theirs, strict=True)),
        )
        before, depth = depth, min(depth, int(theirs.min(initial=team.size)) + 1)
        if not team.any(depth < before):
            return depth, theirs[:, 0]


def _water_level(sizes: Array, total: int) -> int:
    """A cap under which the sizes sum to about `total`; at least the largest if they sum to less."""
    sizes = np.sort(sizes).astype(float)
    return int(np.max((total - (sizes.cumsum() - sizes)) / np.arange(len(sizes), 0, -1))) + 1


def terminal_sign(network: Network) -> int:
    """The sign of this region's load, if it has only one kind and that is spread about as widely as its
    boundary; otherwise 0. One large root would search for its paths one at a time."""
    supply = network.from_source - network.to_sink
    sources, sinks = np.count_nonzero(supply > 0), np.count_nonzero(supply < 0)
    is_spread = 8 * (sources + sinks) >= len(network.halo.portal_vertex)
    return bool(sources) - bool(sinks) if is_spread else 0


def stand_in_a_row(network: Network) -> bool:
    """Whether flow must pass through one region after another, and through none side by side."""
    team, (depth, neighbours_depths) = network.active_ranks, _depths(network)
    return team.max(depth) >= 1 + network.halo.is_thick and not team.any(depth in neighbours_depths)


def guess_crossings(network: Network) -> None:
    """Let all regions in a row start at once, whatever flow they have found so far.

    The upstream copy of a boundary vertex gets a deficit, and the downstream copy as much excess, which
    leaves their sum alone. What the two regions then disagree on is left near the boundary.
    """
    halo, (depth, neighbours_depths) = network.halo, _depths(network)
    if network.active_ranks.any(network.link_flow().any()):
        network.excess[:] = network.excess_by_copy(network.link_flow())
    widths = np.zeros((len(halo.portal_vertex), 2))
    _add_widths(network.adjacency, network.num_local, halo.portal_vertex, widths)
    # Twice the true bound: a boundary that fills up is one more tight cut for each region to find.
    own = np.minimum(2 * widths, min(network.total_supply, network.total_demand)).astype(np.int64)
    (out_of, into), (out_of_theirs, into_theirs) = own.T, halo.swap(own).T
    slope = (neighbours_depths - depth).repeat(np.diff(halo.portal_offsets))
    guess = slope * np.where(slope > 0, np.minimum(out_of, into_theirs), np.minimum(into, out_of_theirs))
    # No boundary carries more than the terminals allow, and a larger guess only strands load far from it.
    for start, stop in itertools.pairwise(halo.portal_offsets):
        cap = _water_level(np.abs(guess[start:stop]), min(network.total_supply, network.total_demand))
        guess[start:stop] = guess[start:stop].clip(-cap, cap)
    total = network.active_ranks.reduce([np.abs(guess).sum(dtype=float)])[0]
    fits = not network.active_ranks.any(
        total + max(network.total_supply, network.total_demand) > UNIT_LIMIT / 2
    )
    np.add.at(network.excess, halo.portal_vertex, guess * fits)


@kernel
def _add_widths(links: Links, num_local: int, vertices: Array, widths: Array) -> None:
    """The capacity out of and into each of `vertices`."""
    for row in range(len(vertices)):
        start, end = entries_of(links, vertices[row])
        for k in range(start, end):
            if neighbour(links, vertices[row], k) < num_local:
                for flip in range(2):
                    widths[row, flip] += capacity_of(links, vertices[row], half_of(links, k), flip)
