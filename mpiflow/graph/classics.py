"""The families of graphs that the max-flow literature uses as benchmarks.

Each function returns a recipe, from which `generators` makes the arcs. The first argument of every draw from
`rng` selects an independent stream of random numbers.
"""

import math

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.graph.recipes import Family, IndexedRandom, grid_groups, side_for, terminal_groups, two_way_group
from mpiflow.graph.stream import Columns


def segmentation(
    rng: IndexedRandom, shape: tuple[int, ...], blob: int, contrast: int, noise: int, smoothness: int
) -> Family:
    """Return the segmentation of a noisy image of blobs, in which each cell has one terminal arc.

    `blob` is the blobs' width in cells. `contrast` and `noise` are the standard deviations of the blobs' grey
    values and of the noise. `smoothness` scales the capacities between neighbouring cells.
    """
    cells = math.prod(shape)
    source, sink = cells, cells + 1

    def grey(cell: Array) -> Array:
        """Return the cells' grey values, which are a sum of eight plane waves, plus noise."""
        distinct, inverse = np.unique(cell, return_inverse=True)
        position = np.unravel_index(distinct, shape)
        waves = np.zeros(len(distinct))
        for wave in range(8):
            *wave_vector, phase = rng.normal(2, np.arange(4 * wave, 4 * wave + len(shape) + 1))
            along = sum(rate / blob * axis for rate, axis in zip(wave_vector, position, strict=True))
            waves += np.cos(along + 9 * phase)
        return np.rint(contrast * waves / 2 + noise * rng.normal(0, distinct)).astype(np.int64)[inverse]

    def weight(one: Array, other: Array) -> Array:
        """Return the capacities between neighbours, which fall as their grey values differ more."""
        return (1 + smoothness * np.exp(-((grey(one) - grey(other)) ** 2) / 3200)).astype(np.int64)

    def terminal_arcs(cell: Array) -> Columns:
        """Return an arc from the source to each bright cell, and an arc to the sink from each other cell."""
        bias = grey(cell)
        return np.where(bias > 0, source, cell), np.where(bias > 0, cell, sink), np.abs(bias)

    return Family(cells, [*grid_groups(shape, range(len(shape)), weight), (cells, terminal_arcs)])


def rmf(rng: IndexedRandom, side: int, frames: int) -> Family:
    """Return an RMF graph (Goldfarb and Grigoriadis): a stack of square grids, which are called frames.

    The arcs within a frame are wide. Narrow arcs join each frame to the next, by a random permutation.
    """
    area, wide = side * side, 1000 * side * side
    num_inner = area * frames

    def arcs_to_next_frame(cell: Array) -> Columns:
        frame = cell // area
        head = (frame + 1) * area + rng.shuffled(0, cell % area, area, frame)
        return cell, head, rng.integers(1, cell, 1, 1000)

    within = grid_groups((frames, side, side), range(1, 3), lambda one, other: np.full_like(one, wide))
    terminals = terminal_groups(
        num_inner, 1, fed=lambda k: k, drained=lambda k: k + num_inner - 1, capacity=lambda k: 2 * wide
    )
    return Family(num_inner, [*within, (num_inner - area, arcs_to_next_frame), *terminals])


def levels(rng: IndexedRandom, width: int, depth: int) -> Family:
    """Return `depth` layers of `width` vertices, each with three arcs to random vertices in the next layer.

    The source feeds the first layer, and the sink drains the last.
    """
    num_inner = width * depth

    def arcs_to_next_layer(k: Array) -> Columns:
        tail = k // 3
        head = (tail // width + 1) * width + rng.integers(0, k, 0, width - 1)
        return tail, head, rng.integers(1, k, 1, 10000)

    terminals = terminal_groups(
        num_inner, width, fed=lambda k: k, drained=lambda k: num_inner - width + k, capacity=lambda k: 30000
    )
    return Family(num_inner, [(3 * (num_inner - width), arcs_to_next_layer), *terminals])


def power_law(rng: IndexedRandom, num_inner: int) -> Family:
    """Return a random graph with eight links for each vertex, whose degrees follow a power law.

    The source feeds a random twentieth of the vertices, and the sink drains another twentieth.
    """

    def links(k: Array) -> Columns:
        """Return the arcs with the numbers `k`. Each column has its own stream of random numbers."""
        return rng.power_law(0, k, num_inner), rng.power_law(1, k, num_inner), rng.integers(2, k, 1, 100)

    count = max(num_inner // 20, 1)
    terminals = terminal_groups(
        num_inner,
        count,
        fed=lambda k: rng.shuffled(3, k, num_inner),
        drained=lambda k: rng.shuffled(3, count + k, num_inner),
        capacity=lambda k: 10**6,
    )
    return Family(num_inner, [two_way_group(8 * num_inner, links), *terminals])


def mesh(rng: IndexedRandom, side: int) -> Family:
    """Return a square grid of random capacities, fed along its first row and drained along its last."""

    def weight(one: Array, other: Array) -> Array:
        """Return a random capacity for each link. A cell's two links draw at different indices."""
        is_vertical = other - one > 1
        return rng.integers(0, 2 * one + is_vertical, 1, 100)

    terminals = terminal_groups(
        side * side, side, fed=lambda k: k, drained=lambda k: side * (side - 1) + k, capacity=lambda k: 1000
    )
    return Family(side * side, grid_groups((side, side), range(2), weight) + terminals)


def bipartite(rng: IndexedRandom, suppliers: int) -> Family:
    """Return a bipartite graph in which each supplier has five arcs to random ones of as many consumers."""

    def arcs_to_consumers(k: Array) -> Columns:
        return k // 5, suppliers + rng.integers(0, k, 0, suppliers - 1), rng.integers(1, k, 1, 49)

    terminals = terminal_groups(
        2 * suppliers,
        suppliers,
        fed=lambda k: k,
        drained=lambda k: suppliers + k,
        capacity=lambda k: rng.integers(2, k, 1, 100),
    )
    return Family(2 * suppliers, [(5 * suppliers, arcs_to_consumers), *terminals])


def family_named(name: str, rng: IndexedRandom, arcs: int) -> Family | None:
    """Return the recipe for a graph of about `arcs` arcs, or None if `name` is no family of this module."""
    # Each divisor is the family's number of arcs, divided by the given power of its size.
    match name:
        case "segmentation2d":
            side = side_for(arcs / 5, 2)
            return segmentation(rng, (side, side), blob=40, contrast=60, noise=20, smoothness=400)
        case "segmentation3d":
            side = side_for(arcs / 6.94, 3)
            return segmentation(rng, (side, side, side), blob=7, contrast=20, noise=40, smoothness=60)
        case "rmf-wide":
            return rmf(rng, side_for(arcs / 80, 2), frames=16)
        case "rmf-long":
            side = side_for(arcs / 40, 3)
            return rmf(rng, side, frames=max(arcs // (5 * side * side), 2))
        case "levels":
            return levels(rng, side_for(arcs / 191, 1), depth=64)
        case "power-law":
            return power_law(rng, side_for(arcs / 16.1, 1))
        case "mesh":
            return mesh(rng, side_for(arcs / 4, 2))
        case "bipartite":
            return bipartite(rng, side_for(arcs / 7, 1))
    return None
