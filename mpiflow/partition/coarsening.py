"""Clustering by label propagation with a limit on the weight of a cluster."""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.compiled.numbering import mix, mixed
from mpiflow.parallel.route import Route, look_up, owners
from mpiflow.partition.level import Level, Links

_ROUNDS = 5
_GROWTH = 5  # the heaviest cluster, in average vertices


def clusters(level: Level) -> tuple[Array, Array]:
    """Collective. The offsets of the coarse vertices, and the one that each owned vertex joins."""
    team, weight = level.team, level.vertex_weight
    first, own_ids = level.offsets[team.rank], level.ids[: len(weight)]
    limit = _GROWTH * team.sum(weight.sum()) // level.num_vertices
    label, cluster_weight = own_ids.copy(), weight.copy()
    for round_ in range(_ROUNDS):
        alone = (label == own_ids) & (cluster_weight == weight)
        # Half of the lone vertices move and the others hold still, so that no two swap labels.
        moving = alone & (mixed(own_ids * _ROUNDS + round_ + level.num_vertices) >> np.uint64(63) == 0)
        offered = np.where(moving, limit, look_up(team, level.offsets, cluster_weight, label))
        choice = np.full(len(weight), -1)
        _choose(
            level.links, moving, weight, level.with_ghosts(label), level.with_ghosts(offered), limit, choice
        )
        movers = np.flatnonzero(choice >= 0)
        route = Route(team, owners(level.offsets, choice[movers]))
        wanted = route.send(choice[movers]) - first
        admitted = np.empty(len(wanted), np.bool_)
        _admit(wanted, route.send(weight[movers]), limit, cluster_weight, admitted)
        movers = movers[route.reply(admitted)]
        label[movers] = choice[movers]
    if team.sum(np.count_nonzero(label == own_ids)) > 0.7 * level.num_vertices:
        # Isolated vertices and the leaves of stars find no cluster, and would stall the coarsening.
        lone = np.flatnonzero((label == own_ids) & (cluster_weight == weight))
        label[lone[1::2]] = own_ids[lone[:-1:2]]
    is_centre = label == own_ids
    offsets = team.offsets(np.count_nonzero(is_centre))
    return offsets, look_up(team, level.offsets, offsets[team.rank] + np.cumsum(is_centre) - 1, label)


@kernel
def _choose(
    links: Links, moving: Array, weight: Array, label: Array, offered: Array, limit: int, choice: Array
) -> None:
    """Prefer heavy links and light clusters."""
    for vertex in range(len(moving)):
        best = 0.0
        for k in range(links.first[vertex], links.first[vertex + 1] if moving[vertex] else 0):
            other = links.neighbour[k]
            if offered[other] + weight[vertex] <= limit:
                tie_break = 1 + (mix(label[other] + k) >> np.uint64(54)) / 16384
                rating = tie_break * float(links.weight[k]) ** 2 / offered[other]
                if rating > best:
                    best, choice[vertex] = rating, label[other]


@kernel
def _admit(wanted: Array, weight: Array, limit: int, cluster_weight: Array, admitted: Array) -> None:
    for k in range(len(wanted)):
        admitted[k] = cluster_weight[wanted[k]] + weight[k] <= limit
        cluster_weight[wanted[k]] += admitted[k] * weight[k]
