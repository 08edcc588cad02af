"""The standard families. Every arc is a function of its index and the seed, so any rank can make any
slice, and the graph is the same on any number of ranks."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, joined, narrowed
from mpiflow.compiled.numbering import mixed
from mpiflow.errors import InputError
from mpiflow.graph.arcs import Graph
from mpiflow.graph.checks import check_size
from mpiflow.parallel.team import Team, chunks_of

Columns = tuple[Array, Array, Array]
Group = tuple[int, Callable[[Array], Columns]]  # how many arcs, and those at given indices


class Family(NamedTuple):
    """The source and the sink follow the `inner` vertices."""

    inner: int
    groups: list[Group]


class Dice:
    """Random numbers addressed by a stream and an index."""

    def __init__(self, seed: int) -> None:
        self._keys = np.random.SeedSequence(seed).generate_state(16, np.uint64).view(np.int64)

    def uniform(self, stream: int, index: Array) -> Array:
        return ((mixed(index ^ self._keys[stream]) >> np.uint64(11)) + 0.5) / 2.0**53

    def integers(self, stream: int, index: Array, low: int, high: int) -> Array:
        """From `low` to `high`, both included."""
        return low + (self.uniform(stream, index) * (high - low + 1)).astype(np.int64)

    def normal(self, stream: int, index: Array) -> Array:
        return np.sqrt(-2 * np.log(self.uniform(stream, index))) * np.cos(
            2 * np.pi * self.uniform(stream + 1, index)
        )

    def shuffled(self, stream: int, index: Array, length: int, variant: Array | int = 0) -> Array:
        """A permutation of range(length) for each variant: a Feistel network, repeated until in range."""
        bits = (max(length - 1, 1).bit_length() + 1) // 2
        mask = (1 << bits) - 1
        key = mixed(np.broadcast_to(variant, index.shape) ^ self._keys[stream]).view(np.int64)
        image, pending = index.copy(), np.arange(len(index))
        while len(pending):
            left, right = image[pending] >> bits, image[pending] & mask
            for turn in range(4):
                left, right = right, left ^ (mixed(key[pending] ^ (4 * right + turn)).view(np.int64) & mask)
            image[pending] = left << bits | right
            pending = pending[image[pending] >= length]
        return image


def _both_ways(count: int, links: Callable[[Array], Columns]) -> Group:
    def arcs(index: Array) -> Columns:
        one, other, capacity = links(index >> 1)
        return np.where(index & 1, other, one), np.where(index & 1, one, other), capacity

    return 2 * count, arcs


def _grid(shape: tuple[int, ...], axes: range, weight: Callable[[Array, Array], Array]) -> list[Group]:
    def along(axis: int) -> Group:
        stride = math.prod(shape[axis + 1 :])

        def links(index: Array) -> Columns:
            cell = index + index // (stride * (shape[axis] - 1)) * stride
            return cell, cell + stride, weight(cell, cell + stride)

        return _both_ways(math.prod(shape) // shape[axis] * (shape[axis] - 1), links)

    return [along(axis) for axis in axes]


def _terminals(
    inner: int,
    count: int,
    fed: Callable[[Array], Array],
    drained: Callable[[Array], Array],
    capacity: Callable[[Array], Array | int],
) -> list[Group]:
    return [
        (count, lambda k: (np.full_like(k, inner), fed(k), capacity(k) + 0 * k)),
        (count, lambda k: (drained(k), np.full_like(k, inner + 1), capacity(count + k) + 0 * k)),
    ]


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

    return Family(cells, [*_grid(shape, range(len(shape)), weight), (cells, terminal_arcs)])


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

    within = _grid((frames, side, side), range(1, 3), lambda one, other: np.full_like(one, wide))
    ends = _terminals(area * frames, 1, lambda k: k, lambda k: k + area * frames - 1, lambda k: 2 * wide)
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

    ends = _terminals(inner, width, lambda k: k, lambda k: inner - width + k, lambda k: 30000)
    return Family(inner, [(3 * (inner - width), forward), *ends])


def power_law(dice: Dice, inner: int) -> Family:
    """Vertex v is an end of a link with a chance proportional to (v + 10)^-0.7."""

    def popular(stream: int, k: Array) -> Array:
        low, high = 10**0.3, (inner + 10) ** 0.3
        return np.clip(
            ((low + (high - low) * dice.uniform(stream, k)) ** (1 / 0.3)).astype(np.int64) - 10, 0, inner - 1
        )

    links = _both_ways(8 * inner, lambda k: (popular(0, k), popular(1, k), dice.integers(2, k, 1, 100)))
    count = max(inner // 20, 1)
    ends = _terminals(
        inner,
        count,
        lambda k: dice.shuffled(3, k, inner),
        lambda k: dice.shuffled(3, count + k, inner),
        lambda k: 10**6,
    )
    return Family(inner, [links, *ends])


def mesh(dice: Dice, side: int) -> Family:
    """A square grid of random capacities, fed along one edge and drained along the opposite one."""
    links = _grid(
        (side, side), range(2), lambda one, other: dice.integers(0, 2 * one + (other - one > 1), 1, 100)
    )
    ends = _terminals(side * side, side, lambda k: k, lambda k: side * (side - 1) + k, lambda k: 1000)
    return Family(side * side, links + ends)


def bipartite(dice: Dice, half: int) -> Family:
    """Each supplier has five arcs to random consumers."""

    def offers(k: Array) -> Columns:
        return k // 5, half + dice.integers(0, k, 0, half - 1), dice.integers(1, k, 1, 49)

    ends = _terminals(2 * half, half, lambda k: k, lambda k: half + k, lambda k: dice.integers(2, k, 1, 100))
    return Family(2 * half, [(5 * half, offers), *ends])


def _root(amount: float, degree: int) -> int:
    return max(math.ceil(amount ** (1 / degree)), 2)


def _sized(name: str, dice: Dice, arcs: int) -> Family:
    match name:
        case "segmentation2d":
            return segmentation(
                dice, (_root(arcs / 5, 2),) * 2, blob=40, contrast=60, noise=20, smoothness=400
            )
        case "segmentation3d":
            return segmentation(
                dice, (_root(arcs / 6.94, 3),) * 3, blob=7, contrast=20, noise=40, smoothness=60
            )
        case "rmf-wide":
            return rmf(dice, _root(arcs / 80, 2), 16)
        case "rmf-long":
            return rmf(dice, side := _root(arcs / 40, 3), max(arcs // (5 * side * side), 2))
        case "levels":
            return levels(dice, _root(arcs / 191, 1), 64)
        case "power-law":
            return power_law(dice, _root(arcs / 16.1, 1))
        case "mesh":
            return mesh(dice, _root(arcs / 4, 2))
        case "bipartite":
            return bipartite(dice, _root(arcs / 7, 1))
    raise InputError(f"unknown family {name!r}")


def generate(team: Team, name: str, arcs: int, seed: int = 0, shuffle: bool = False) -> Graph:
    """Collective. A graph of about so many arcs; with `shuffle` its inner vertices are numbered at random."""
    check_size(team, 0, arcs, name)
    dice = Dice(seed)
    inner, groups = _sized(name, dice, arcs)
    check_size(team, inner + 2, total := sum(count for count, _ in groups), name)
    share = team.share(total)
    columns: tuple[list[Array], ...] = [], [], []
    for chunk in chunks_of(share.stop - share.start):
        start, stop = share.start + chunk.start, share.start + chunk.stop
        for count, make in groups:
            if max(start, 0) < min(stop, count):
                tail, head, capacity = make(np.arange(max(start, 0), min(stop, count)))
                if shuffle:
                    tail, head = (
                        np.where(ends < inner, dice.shuffled(15, ends % inner, inner), ends)
                        for ends in (tail, head)
                    )
                for column, values in zip(columns, (tail, head, capacity), strict=True):
                    column.append(narrowed(values))
            start, stop = start - count, stop - count
    tail, head, capacity = map(joined, columns)
    return Graph(team, tail, head, capacity, inner + 2, np.array([inner]), np.array([inner + 1]))
