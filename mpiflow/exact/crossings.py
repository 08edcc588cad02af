"""Guessing the flow across the boundaries of regions that stand in a row.

If flow must pass through one region after another, each rank would have to wait for the one before it. With a
guess of the flow across each boundary, all ranks can solve their own regions at once. A wrong guess only
leaves load for the later stages.

A region's *depth* is the number of boundaries between it and the nearest region with a net demand. Flow runs
downstream, from greater depths to smaller ones. "Collective" here means among the active ranks.
"""

import itertools

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.network.links import Links, capacity_of, entries_of, half_of, neighbour
from mpiflow.network.network import Network
from mpiflow.network.scale import UNIT_LIMIT

# A region's terminal load is widely spread if it has at most this many portals for each vertex with such
# load. A larger value moves the terminals' load in more regions, even where it forms a few large, slow roots.
_PORTALS_PER_TERMINAL = 8


def _depths(network: Network) -> tuple[int, Array]:
    """Return the depth of this rank's region, and an array with the depths of its neighbours. Collective.

    The depth is the number of boundaries between a region and the nearest one in which some vertex has a net
    demand. It is the number of active ranks if no such region can be reached.
    """
    halo, team = network.halo, network.active_ranks
    depth = 0 if np.any(network.to_sink > network.from_source) else team.size
    theirs = np.empty((len(halo.neighbours), 1), np.int64)
    while True:
        team.exchange(
            [(rank, np.array([depth])) for rank in halo.neighbours],
            list(zip(halo.neighbours, theirs, strict=True)),
        )
        before = depth
        depth = min(depth, int(theirs.min(initial=team.size)) + 1)
        if not team.any(depth < before):
            return depth, theirs[:, 0]


def _cap_for_total(sizes: Array, total: int) -> int:
    """Return a cap such that the `sizes`, each cut down to it, sum to about `total`.

    If the sizes sum to less than `total`, the cap is at least the largest of them.
    """
    sizes = np.sort(sizes).astype(float)
    # For each size: if the smaller ones stay whole, it and the larger ones divide what is left evenly.
    sum_of_smaller = sizes.cumsum() - sizes
    num_capped = np.arange(len(sizes), 0, -1)
    return int(np.max((total - sum_of_smaller) / num_capped)) + 1


def terminal_sign(network: Network) -> int:
    """Return +1 if this region's terminal arcs give it only supply, -1 if only demand, and otherwise 0.

    The result is also 0 unless that load is spread over about as many vertices as the boundary has, since one
    large root would search for its paths one at a time. Not collective.
    """
    supply = network.from_source - network.to_sink
    sources, sinks = np.count_nonzero(supply > 0), np.count_nonzero(supply < 0)
    is_spread = _PORTALS_PER_TERMINAL * (sources + sinks) >= len(network.halo.portal_vertex)
    if not is_spread or bool(sources) == bool(sinks):
        return 0
    return 1 if sources else -1


def stand_in_a_row(network: Network) -> bool:
    """Return whether flow must pass through one region after another, and through none side by side.
    Collective.

    That is so if no two neighbouring regions have the same depth, and some region has a depth of at least 1.
    If the halo is thick, so that most paths cross between ranks anyway, it takes a depth of 2.
    """
    team = network.active_ranks
    depth, neighbours_depths = _depths(network)
    least_depth = 2 if network.halo.is_thick else 1
    if team.max(depth) < least_depth:
        return False
    return not team.any(depth in neighbours_depths)


def guess_crossings(network: Network) -> None:
    """Add a guessed flow across each boundary to the network's excess, so that all regions in a row can start
    at once. Collective.

    The upstream copy of a boundary vertex gets a deficit, and the downstream copy as much excess, which
    leaves their sum unchanged. Whatever the two regions then disagree on is left as load near the boundary.
    The regions may already hold some flow. Nothing is guessed if the sum of the loads could overflow.
    """
    halo, team = network.halo, network.active_ranks
    depth, neighbours_depths = _depths(network)
    if team.any(network.link_flow().any()):
        # Give each copy of a vertex the excess that the flow on its own rank's links leaves there.
        network.excess[:] = network.excess_by_copy(network.link_flow())
    flow_bound = min(network.total_supply, network.total_demand)

    # A portal can pass what can enter its upstream copy and leave its downstream copy. The guess is twice
    # that, because a boundary that fills up is one more tight cut for each region to find.
    capacities = np.zeros((len(halo.portal_vertex), 2))
    _sum_capacities(network.adjacency, network.num_local, halo.portal_vertex, capacities)
    own = np.minimum(2 * capacities, flow_bound).astype(np.int64)
    out_of, into = own.T
    out_of_theirs, into_theirs = halo.swap(own).T
    # The slope is +1 at the portals where this rank is downstream, and -1 where it is upstream.
    slope = (neighbours_depths - depth).repeat(np.diff(halo.portal_offsets))
    guess = slope * np.where(slope > 0, np.minimum(out_of, into_theirs), np.minimum(into, out_of_theirs))

    # No boundary carries more than the terminals allow, and a larger guess only strands load far from it.
    for start, stop in itertools.pairwise(halo.portal_offsets):
        cap = _cap_for_total(np.abs(guess[start:stop]), flow_bound)
        guess[start:stop] = guess[start:stop].clip(-cap, cap)

    total = team.reduce([np.abs(guess).sum(dtype=float)])[0]
    may_overflow = team.any(total + max(network.total_supply, network.total_demand) > UNIT_LIMIT / 2)
    if not may_overflow:
        np.add.at(network.excess, halo.portal_vertex, guess)


@kernel
def _sum_capacities(links: Links, num_local: int, vertices: Array, capacities: Array) -> None:
    """Add to row k of `capacities` the total capacity out of `vertices[k]`, and the total capacity into it.

    Only this rank's links count, and no portals.
    """
    for row in range(len(vertices)):
        start, end = entries_of(links, vertices[row])
        for k in range(start, end):
            if neighbour(links, vertices[row], k) < num_local:
                for flip in range(2):
                    capacities[row, flip] += capacity_of(links, vertices[row], half_of(links, k), flip)
