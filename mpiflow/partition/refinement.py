"""Improving a partition on all ranks at once.

Vertices propose moves, slightly bad ones too, and a move is made if it still pays given the better
proposals next to it. Parts may overfill meanwhile, and then shed their cheapest vertices. A move's *gain* is
the weight of the links that it takes out of the cut, less the weight of those that it adds.
"""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.compiled.numbering import mixed
from mpiflow.partition.coarse_graph import Adjacency, CoarseGraph

# The limit on a part's weight, as a multiple of the mean. A larger one allows smaller cuts, but gives the
# fullest rank more work.
_IMBALANCE = 1.03
# The limits on all rounds, and on consecutive rounds without progress. More rounds may find a smaller cut,
# but each passes over all links.
_MAX_ROUNDS = 60
_MAX_ROUNDS_WITHOUT_PROGRESS = 8
# A cut counts as progress if it is below this multiple of the best one so far. A value closer to 1 goes on
# for smaller gains, in more rounds.
_PROGRESS = 0.998
# While parts shed vertices, only those below the first fraction of the limit take any, and those above the
# second shed down to it. Values closer to 1 move fewer vertices, but parts overfill again more easily.
_OPEN_BELOW = 0.99
_SHED_DOWN_TO = 0.995
# A vertex proposes a move that loses at most this fraction of the weight of its links within its own part.
# Larger values escape more local minima, but propose more moves that do harm.
_MAX_LOSS_ON_FINEST = 0.25
_MAX_LOSS_ON_COARSE = 0.75
# Vertices to shed are sorted into this many classes of loss, two for each power of two. More classes tell
# large losses apart, but lengthen a reduction that has this many entries for each part.
_LOSS_CLASSES = 16


def refine(graph: CoarseGraph, part: Array, parts: int, finest: bool) -> Array:
    """Move vertices between parts to shrink the cut, and return the best partition that was met. Collective.

    `part` and the result have the part of each owned vertex. Balance up to `_IMBALANCE` comes first, and then
    the cut. `finest` says that nothing in the graph is contracted, and then fewer bad moves are tried.
    """
    team, weight = graph.team, graph.vertex_weight
    limit = _IMBALANCE * team.sum(weight.sum()) / parts
    max_loss = _MAX_LOSS_ON_FINEST if finest else _MAX_LOSS_ON_COARSE
    best, best_score, rounds_without_progress = part, (np.inf, np.inf), 0
    may_move = np.ones(len(part), np.bool_)
    for _ in range(_MAX_ROUNDS):
        part_weight = team.reduce(np.bincount(part, weight, parts).astype(np.int64))
        overfull = bool(part_weight.max() > limit)
        open_parts = part_weight < _OPEN_BELOW * limit if overfull else np.ones(parts, np.bool_)
        local_part, proposal = graph.with_ghosts(part), np.empty_like(part)
        gain, inner = np.empty((2, len(part)), np.int64)
        scratch = np.zeros(parts, np.int64)
        cut = team.sum(_propose(graph.links, local_part, open_parts, scratch, proposal, gain, inner))

        score = (max(part_weight.max(), limit), cut)
        if score < (best_score[0], _PROGRESS * best_score[1]):
            rounds_without_progress = 0
        else:
            rounds_without_progress += 1
        if score < best_score:
            best, best_score = part, score
        if rounds_without_progress > _MAX_ROUNDS_WITHOUT_PROGRESS:
            break

        if overfull:
            # A vertex with no link into its own part or an open one may as well go to the lightest part.
            stranded = (proposal == part) & (inner == 0)
            proposal[stranded] = part_weight.argmin()
            moves = _shed(graph, part, proposal, gain, part_weight - _SHED_DOWN_TO * limit)
        else:
            hopeful = may_move & (proposal != part) & (-gain <= max_loss * inner)
            proposal = np.where(hopeful, proposal, part)
            moves = np.zeros(len(part), np.bool_)
            _confirm(
                graph.links,
                graph.ids,
                local_part,
                graph.with_ghosts(proposal),
                graph.with_ghosts(gain),
                moves,
            )
            may_move = ~moves  # a vertex that has moved sits out a round, so that it does not swing back
        part = np.where(moves, proposal, part)
    return best


def _shed(graph: CoarseGraph, part: Array, proposal: Array, gain: Array, surplus: Array) -> Array:
    """Return a mask of the owned vertices that are to leave their overfull parts. Collective.

    About `surplus[p]` of weight leaves part p. Of the vertices whose `proposal` is another part, those whose
    moves lose least go first.
    """
    able = np.flatnonzero((surplus[part] > 0) & (proposal != part))
    loss = np.minimum(2 * np.log2(np.maximum(1 - gain[able], 1)), _LOSS_CLASSES - 1).astype(np.int64)
    bucket = part[able] * _LOSS_CLASSES + loss
    offered = np.bincount(bucket, graph.vertex_weight[able], len(surplus) * _LOSS_CLASSES).astype(np.int64)
    offered = graph.team.reduce(offered).reshape(-1, _LOSS_CLASSES)
    # A class leaves whole while the surplus lasts. In the class where it runs out, vertices leave at random.
    chance = (surplus[:, None] - (offered.cumsum(axis=1) - offered)) / np.maximum(offered, 1)
    moves = np.zeros(len(part), np.bool_)
    moves[able] = mixed(graph.ids[able] + int(offered.sum())) / 2.0**64 < chance.ravel()[bucket]
    return moves


@kernel
def _propose(
    links: Adjacency,
    part: Array,
    open_parts: Array,
    weight_to: Array,
    proposal: Array,
    gain: Array,
    inner: Array,
) -> int:
    """Find for each owned vertex the other open part to which it has the most weight of links.

    That part goes into `proposal`, or the vertex's own part if there is none. `gain` gets the gain of the
    move, and `inner` the weight of the vertex's links within its own part. `weight_to` is scratch space with
    a 0 for each part. Returns the weight of this rank's adjacency entries that join two parts.
    """
    cut = 0
    for vertex in range(len(proposal)):
        own, best, strongest = part[vertex], part[vertex], 0
        inner[vertex] = 0
        for k in range(links.first[vertex], links.first[vertex + 1]):
            other = part[links.neighbour[k]]
            if other == own:
                inner[vertex] += links.weight[k]
            else:
                cut += links.weight[k]
                weight_to[other] += links.weight[k]
                if open_parts[other] and weight_to[other] > strongest:
                    best, strongest = other, weight_to[other]
        proposal[vertex], gain[vertex] = best, strongest - inner[vertex]
        for k in range(links.first[vertex], links.first[vertex + 1]):
            weight_to[part[links.neighbour[k]]] = 0
    return cut


@kernel
def _confirm(links: Adjacency, ids: Array, part: Array, proposal: Array, gain: Array, moves: Array) -> None:
    """Mark in `moves` each owned vertex whose proposed move would not make the cut heavier.

    A vertex assumes that its neighbours with a higher `gain` have moved to their `proposal`, and that the
    others stay. Of equal gains, the lower id moves first.
    """
    for vertex in range(len(moves)):
        if proposal[vertex] != part[vertex]:
            net = 0
            for k in range(links.first[vertex], links.first[vertex + 1]):
                other = links.neighbour[k]
                goes_first = (
                    gain[other] > gain[vertex] or gain[other] == gain[vertex] and ids[other] < ids[vertex]
                )
                there = proposal[other] if goes_first else part[other]
                net += links.weight[k] * (int(there == proposal[vertex]) - int(there == part[vertex]))
            moves[vertex] = net >= 0
