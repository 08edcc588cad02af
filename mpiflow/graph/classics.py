"""The families of the max-flow literature."""

import math

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.graph.recipes import Columns, Dice, Family, both_ways, grid_groups, root, terminal_groups


def segmentation(
    dice: Dice, shape: tuple[int, ...], blob: int, contrast: int, noise: int, smoothness: int
) -> Family:
    """A noisy image of blobs. Each cell has one terminal arc."""
    cells = math.prod(shape)

    def grey(cell: Array) -> Array:
        distinct, inverse = np.unique(cell, return_inverse=True)
        position = np.unravel_index(distinct, shape)
        waves = np.zeros(len(distinct))
        for wave in range(8):
            *direction, phase = dice.normal(2, np.arange(4 * wave, 4 * wave + len(shape) + 1))
            waves += np.cos(
                sum(step / blob * axis for step, axis in zip(direction, position, strict=True)) + 9 * phase
            )
        return np.rint(contrast * waves / 2 + noise * dice.normal(0, distinct)).astype(np.int64)[inverse]

    def weight(one: Array, other: Array) -> Array:
        return (1 + smoothness * np.exp(-((grey(one) - grey(other)) ** 2) / 3200)).astype(np.int64)

    def terminal_arcs(cell: Array) -> Columns:
        bias = grey(cell)
        return np.where(bias > 0, cells, cell), np.where(bias > 0, cell, cells + 1), np.abs(bias)

    return Family(cells, [*grid_groups(shape, range(len(shape)), weight), (cells, terminal_arcs)])


def rmf(dice: Dice, side: int, frames: int) -> Family:
    """Goldfarb and Grigoriadis: square frames of wide arcs, joined by narrow ones in random order."""
    area, wide = side * side, 1000 * side * side

    def between(cell: Array) -> Columns:
        frame = cell // area
        return (
            cell,
            (frame + 1) * area + dice.shuffled(0, cell % area, area, frame),
            dice.integers(1, cell, 1, 1000),
        )

    within = grid_groups((frames, side, side), range(1, 3), lambda one, other: np.full_like(one, wide))
    ends = terminal_groups(area * frames, 1, lambda k: k, lambda k: k + area * frames - 1, lambda k: 2 * wide)
    return Family(area * frames, [*within, (area * (frames - 1), between), *ends])


def levels(dice: Dice, width: int, depth: int) -> Family:
    """Each vertex has three arcs to random vertices of the next level."""
    inner = width * depth

    def forward(k: Array) -> Columns:
        return (
            k // 3,
            (k // 3 // width + 1) * width + dice.integers(0, k, 0, width - 1),
            dice.integers(1, k, 1, 10000),
        )

    ends = terminal_groups(inner, width, lambda k: k, lambda k: inner - width + k, lambda k: 30000)
    return Family(inner, [(3 * (inner - width), forward), *ends])


def power_law(dice: Dice, inner: int) -> Family:
    """Links between popular vertices, and a twentieth each fed and drained."""

    links = both_ways(
        8 * inner,
        lambda k: (dice.popular(0, k, inner), dice.popular(1, k, inner), dice.integers(2, k, 1, 100)),
    )
    count = max(inner // 20, 1)
    ends = terminal_groups(
        inner,
        count,
        lambda k: dice.shuffled(3, k, inner),
        lambda k: dice.shuffled(3, count + k, inner),
        lambda k: 10**6,
    )
    return Family(inner, [links, *ends])


def mesh(dice: Dice, side: int) -> Family:
    """A square grid of random capacities, fed along one edge and drained along the opposite one."""
    links = grid_groups(
        (side, side), range(2), lambda one, other: dice.integers(0, 2 * one + (other - one > 1), 1, 100)
    )
    ends = terminal_groups(side * side, side, lambda k: k, lambda k: side * (side - 1) + k, lambda k: 1000)
    return Family(side * side, links + ends)


def bipartite(dice: Dice, half: int) -> Family:
    """Each supplier has five arcs to random consumers."""

    def offers(k: Array) -> Columns:
        return k // 5, half + dice.integers(0, k, 0, half - 1), dice.integers(1, k, 1, 49)

    ends = terminal_groups(
        2 * half, half, lambda k: k, lambda k: half + k, lambda k: dice.integers(2, k, 1, 100)
    )
    return Family(2 * half, [(5 * half, offers), *ends])


def sized(name: str, dice: Dice, arcs: int) -> Family | None:
    match name:
        case "segmentation2d":
            return segmentation(
                dice, (root(arcs / 5, 2),) * 2, blob=40, contrast=60, noise=20, smoothness=400
            )
        case "segmentation3d":
            return segmentation(
                dice, (root(arcs / 6.94, 3),) * 3, blob=7, contrast=20, noise=40, smoothness=60
            )
        case "rmf-wide":
            return rmf(dice, root(arcs / 80, 2), 16)
        case "rmf-long":
            return rmf(dice, side := root(arcs / 40, 3), max(arcs // (5 * side * side), 2))
        case "levels":
            return levels(dice, root(arcs / 191, 1), 64)
        case "power-law":
            return power_law(dice, root(arcs / 16.1, 1))
        case "mesh":
            return mesh(dice, root(arcs / 4, 2))
        case "bipartite":
            return bipartite(dice, root(arcs / 7, 1))
    return None
