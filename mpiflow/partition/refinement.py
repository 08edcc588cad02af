"""Improving a partition on all ranks at once.

Vertices propose moves, slightly bad ones too, and a move is made if it still pays given the better
proposals next to it. Parts may overfill meanwhile, and then shed their cheapest vertices.
"""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.compiled.numbering import mixed
from mpiflow.partition.level import Level, Links

_IMBALANCE = 1.03
_MAX_ROUNDS, _PATIENCE = 60, 8
_LOSS_CLASSES = 16


def refine(level: Level, part: Array, parts: int, finest: bool) -> Array:
    """Collective. The best balanced partition met."""
    team, weight = level.team, level.vertex_weight
    limit = _IMBALANCE * team.sum(weight.sum()) / parts
    best, best_score, waited = part, (np.inf, np.inf), 0
    rested = np.ones(len(part), np.bool_)
    for _ in range(_MAX_ROUNDS):
        load = team.reduce(np.bincount(part, weight, parts).astype(np.int64))
        overfull = bool(load.max() > limit)
        open_parts = load < 0.99 * limit if overfull else np.ones(parts, np.bool_)
        everywhere, target = level.with_ghosts(part), np.empty_like(part)
        gain, inner = np.empty((2, len(part)), np.int64)
        cut = team.sum(
            _propose(level.links, everywhere, open_parts, np.zeros(parts, np.int64), target, gain, inner)
        )
        score = (max(load.max(), limit), cut)
        waited = 0 if score < (best_score[0], 0.998 * best_score[1]) else waited + 1
        if score < best_score:
            best, best_score = part, score
        if waited > _PATIENCE:
            break
        if overfull:
            stranded = (target == part) & (inner == 0)
            target[stranded] = load.argmin()
            moves = _shed(level, part, target, gain, load - 0.995 * limit)
        else:
            hopeful = rested & (target != part) & (-gain <= (0.25 if finest else 0.75) * inner)
            target = np.where(hopeful, target, part)
            moves = np.zeros(len(part), np.bool_)
            _confirm(
                level.links, level.ids, everywhere, level.with_ghosts(target), level.with_ghosts(gain), moves
            )
            rested = ~moves
        part = np.where(moves, target, part)
    return best


def _shed(level: Level, part: Array, target: Array, gain: Array, surplus: Array) -> Array:
    """Choose about `surplus` weight to leave each part, the smallest losses first."""
    able = np.flatnonzero((surplus[part] > 0) & (target != part))
    loss = np.minimum(2 * np.log2(np.maximum(1 - gain[able], 1)), _LOSS_CLASSES - 1).astype(np.int64)
    cell = part[able] * _LOSS_CLASSES + loss
    offered = np.bincount(cell, level.vertex_weight[able], len(surplus) * _LOSS_CLASSES).astype(np.int64)
    offered = level.team.reduce(offered).reshape(-1, _LOSS_CLASSES)
    chance = (surplus[:, None] - (offered.cumsum(axis=1) - offered)) / np.maximum(offered, 1)
    moves = np.zeros(len(part), np.bool_)
    moves[able] = mixed(level.ids[able] + int(offered.sum())) / 2.0**64 < chance.ravel()[cell]
    return moves


@kernel
def _propose(
    links: Links, part: Array, open_parts: Array, pull: Array, target: Array, gain: Array, inner: Array
) -> int:
    """Find each vertex's most attractive other part. Returns the weight of the cut entries."""
    cut = 0
    for vertex in range(len(target)):
        own, best, strongest = part[vertex], part[vertex], 0
        inner[vertex] = 0
        for k in range(links.first[vertex], links.first[vertex + 1]):
            other = part[links.neighbour[k]]
            if other == own:
                inner[vertex] += links.weight[k]
            else:
                cut += links.weight[k]
                pull[other] += links.weight[k]
                if open_parts[other] and pull[other] > strongest:
                    best, strongest = other, pull[other]
        target[vertex], gain[vertex] = best, strongest - inner[vertex]
        for k in range(links.first[vertex], links.first[vertex + 1]):
            pull[part[links.neighbour[k]]] = 0
    return cut


@kernel
def _confirm(links: Links, ids: Array, part: Array, target: Array, gain: Array, moves: Array) -> None:
    for vertex in range(len(moves)):
        if target[vertex] != part[vertex]:
            net = 0
            for k in range(links.first[vertex], links.first[vertex + 1]):
                other = links.neighbour[k]
                goes_first = (
                    gain[other] > gain[vertex] or gain[other] == gain[vertex] and ids[other] < ids[vertex]
                )
                there = target[other] if goes_first else part[other]
                net += links.weight[k] * (int(there == target[vertex]) - int(there == part[vertex]))
            moves[vertex] = net >= 0
