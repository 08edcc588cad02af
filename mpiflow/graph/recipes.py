"""What families are made of: random numbers and groups of arcs, both addressed by index."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.numbering import mixed

Columns = tuple[Array, Array, Array]
Group = tuple[int, Callable[[Array], Columns]]  # how many indices, and the arcs at given ones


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

    def popular(self, stream: int, index: Array, count: int) -> Array:
        """Below `count`, each v with a chance proportional to (v + 10)^-0.7."""
        low, high = 10**0.3, (count + 10) ** 0.3
        drawn = ((low + (high - low) * self.uniform(stream, index)) ** (1 / 0.3)).astype(np.int64) - 10
        return np.clip(drawn, 0, count - 1)

    def field(self, stream: int, position: tuple[Array, ...], width: float) -> Array:
        """A smooth function of a position, with features of about that width and a variance of 1."""
        waves = self.normal(stream, np.arange(32)).reshape(8, 4)
        phases = (
            sum(step / width * axis for step, axis in zip(wave, position, strict=False)) + 9 * wave[3]
            for wave in waves
        )
        return np.sum([np.cos(phase) for phase in phases], axis=0) / 2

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


def both_ways(count: int, links: Callable[[Array], Columns]) -> Group:
    def arcs(index: Array) -> Columns:
        one, other, capacity = links(index >> 1)
        return np.where(index & 1, other, one), np.where(index & 1, one, other), capacity

    return 2 * count, arcs


def grid_groups(shape: tuple[int, ...], axes: range, weight: Callable[[Array, Array], Array]) -> list[Group]:
    def along(axis: int) -> Group:
        stride = math.prod(shape[axis + 1 :])

        def links(index: Array) -> Columns:
            cell = index + index // (stride * (shape[axis] - 1)) * stride
            return cell, cell + stride, weight(cell, cell + stride)

        return both_ways(math.prod(shape) // shape[axis] * (shape[axis] - 1), links)

    return [along(axis) for axis in axes]


def terminal_groups(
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


def root(amount: float, degree: int) -> int:
    return max(math.ceil(amount ** (1 / degree)), 2)
