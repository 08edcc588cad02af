"""Clustering the vertices of a graph by label propagation, with a limit on the weight of a cluster.

A cluster is named by its *centre*, the vertex that it started from. The centre's owner keeps the cluster's
weight and admits new members, so the limit holds even when several ranks join vertices to it at once.
"""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.compiled.numbering import mix, mixed
from mpiflow.parallel.route import Route, look_up, owners
from mpiflow.partition.coarse_graph import Adjacency, CoarseGraph

# The rounds in which lone vertices may join a cluster. More rounds leave fewer vertices alone, but each takes
# a pass over the vertices and several exchanges.
_ROUNDS = 5
# The limit on a cluster's weight, as a multiple of the mean vertex's. A larger limit needs fewer coarse
# graphs, but leaves the refinement fewer chances to mend the cut.
_MAX_CLUSTER_WEIGHT = 5
# If the clusters number more than this fraction of the vertices, lone vertices are paired up blindly. A
# larger fraction avoids more such poor clusters, but lets the graph shrink more slowly.
_STALLED_FRACTION = 0.7


def clusters(graph: CoarseGraph) -> tuple[Array, Array]:
    """Group the vertices into small clusters, which become the vertices of a coarser graph. Collective.

    Returns the offsets that say which rank owns which clusters, and the cluster of each owned vertex.
    """
    team, weight = graph.team, graph.vertex_weight
    first, own_ids = graph.offsets[team.rank], graph.ids[: len(weight)]
    limit = _MAX_CLUSTER_WEIGHT * team.sum(weight.sum()) // graph.num_vertices
    centre, cluster_weight = own_ids.copy(), weight.copy()
    for round_ in range(_ROUNDS):
        alone = (centre == own_ids) & (cluster_weight == weight)
        # A random half of the lone vertices move and the others hold still, so that no two join each other.
        moving = alone & (mixed(own_ids * _ROUNDS + round_ + graph.num_vertices) >> np.uint64(63) == 0)
        # A moving vertex shows its cluster as full, so that no other vertex joins it.
        shown_weight = np.where(moving, limit, look_up(team, graph.offsets, cluster_weight, centre))
        choice = np.full(len(weight), -1)
        _choose_clusters(
            graph.links,
            moving,
            weight,
            graph.with_ghosts(centre),
            graph.with_ghosts(shown_weight),
            limit,
            choice,
        )
        movers = np.flatnonzero(choice >= 0)
        route = Route(team, owners(graph.offsets, choice[movers]))
        wanted = route.send(choice[movers]) - first
        admitted = np.empty(len(wanted), np.bool_)
        _admit(wanted, route.send(weight[movers]), limit, cluster_weight, admitted)
        movers = movers[route.reply(admitted)]
        centre[movers] = choice[movers]
    if team.sum(np.count_nonzero(centre == own_ids)) > _STALLED_FRACTION * graph.num_vertices:
        # Isolated vertices and the leaves of stars find no cluster, and would stall the coarsening. So
        # every second lone vertex joins the one before it.
        lone = np.flatnonzero((centre == own_ids) & (cluster_weight == weight))
        centre[lone[1::2]] = own_ids[lone[:-1:2]]
    is_centre = centre == own_ids
    offsets = team.offsets(np.count_nonzero(is_centre))
    cluster_number = offsets[team.rank] + np.cumsum(is_centre) - 1  # valid at the centres
    return offsets, look_up(team, graph.offsets, cluster_number, centre)


@kernel
def _choose_clusters(
    links: Adjacency,
    moving: Array,
    weight: Array,
    centre: Array,
    cluster_weight: Array,
    limit: int,
    choice: Array,
) -> None:
    """Set `choice` of each moving vertex to the centre of the neighbouring cluster that it should join.

    `centre` and `cluster_weight` describe the cluster of each local vertex. Heavy links and light clusters
    are preferred. Where no cluster has room for the vertex under `limit`, its `choice` is left as it is.
    """
    for vertex in range(len(moving)):
        best = 0.0
        for k in range(links.first[vertex], links.first[vertex + 1] if moving[vertex] else 0):
            other = links.neighbour[k]
            if cluster_weight[other] + weight[vertex] <= limit:
                # Ten bits of a hash give a factor between 1 and 1 + 1/16.
                tie_break = 1 + (mix(centre[other] + k) >> np.uint64(54)) / 16384
                rating = tie_break * float(links.weight[k]) ** 2 / cluster_weight[other]
                if rating > best:
                    best, choice[vertex] = rating, centre[other]


@kernel
def _admit(wanted: Array, weight: Array, limit: int, cluster_weight: Array, admitted: Array) -> None:
    """Admit vertices to the clusters that they want, in order, as long as those stay within `limit`.

    Request k is for a vertex of `weight[k]` to join the cluster `wanted[k]`. This sets `admitted[k]`, and
    adds the admitted weights to `cluster_weight`.
    """
    for k in range(len(wanted)):
        admitted[k] = cluster_weight[wanted[k]] + weight[k] <= limit
        cluster_weight[wanted[k]] += admitted[k] * weight[k]
