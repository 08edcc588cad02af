"""The parts from which the generated families of graphs are built: random numbers and groups of arcs.

Both are pure functions of an index. A rank can therefore make any slice of a graph's arcs without making
those before it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.numbering import mixed
from mpiflow.graph.stream import Columns

# A number of indices, and a function that returns the arcs at some of them. An index gives at most one arc.
ArcGroup = tuple[int, Callable[[Array], Columns]]

_NUM_STREAMS = 16  # independent sequences of random numbers, for each seed
_FEISTEL_ROUNDS = 4  # part of the definition of the shuffled graphs, which another value would change


class Family(NamedTuple):
    """The recipe for one generated graph. The source and then the sink are numbered after the vertices."""

    num_inner: int  # the number of vertices other than the source and the sink
    groups: list[ArcGroup]


class IndexedRandom:
    """Random numbers without state: each is a hash of the seed, the number of a stream, and an index.

    Different streams are independent. The same stream and index always give the same number.
    """

    def __init__(self, seed: int) -> None:
        self._keys = np.random.SeedSequence(seed).generate_state(_NUM_STREAMS, np.uint64).view(np.int64)

    def uniform(self, stream: int, index: Array) -> Array:
        """Return a uniform float between 0 and 1 for each index, made from the top 53 bits of its hash."""
        return ((mixed(index ^ self._keys[stream]) >> np.uint64(11)) + 0.5) / 2.0**53

    def integers(self, stream: int, index: Array, low: int, high: int) -> Array:
        """Return a uniform integer from `low` to `high`, both included, for each index."""
        return low + (self.uniform(stream, index) * (high - low + 1)).astype(np.int64)

    def normal(self, stream: int, index: Array) -> Array:
        """Return a standard normal number for each index (Box-Muller). This uses up `stream + 1` too."""
        radius = np.sqrt(-2 * np.log(self.uniform(stream, index)))
        return radius * np.cos(2 * np.pi * self.uniform(stream + 1, index))

    def power_law(self, stream: int, index: Array, count: int) -> Array:
        """Return an integer v below `count` for each index, with a chance proportional to (v + 10)^-0.7."""
        low, high = 10**0.3, (count + 10) ** 0.3
        drawn = ((low + (high - low) * self.uniform(stream, index)) ** (1 / 0.3)).astype(np.int64) - 10
        return np.clip(drawn, 0, count - 1)

    def smooth_field(self, stream: int, position: tuple[Array, ...], width: float) -> Array:
        """Evaluate a smooth random function at each position, which has up to three coordinates.

        The function is a sum of eight plane waves. It has a variance of 1, and features of about `width`.
        """
        cosines = []
        for *wave_vector, phase in self.normal(stream, np.arange(32)).reshape(8, 4):
            along = sum(rate / width * axis for rate, axis in zip(wave_vector, position, strict=False))
            cosines.append(np.cos(along + 9 * phase))
        return np.sum(cosines, axis=0) / 2

    def shuffled(self, stream: int, index: Array, length: int, variant: Array | int = 0) -> Array:
        """Return where a random permutation of range(length) sends each index.

        Each `variant` has a permutation of its own. A Feistel network permutes the numbers below a power of
        4, and is applied again to every result that is not yet below `length`.
        """
        half_bits = (max(length - 1, 1).bit_length() + 1) // 2
        mask = (1 << half_bits) - 1
        key = mixed(np.broadcast_to(variant, index.shape) ^ self._keys[stream]).view(np.int64)
        image, pending = index.copy(), np.arange(len(index))
        while len(pending):
            left, right = image[pending] >> half_bits, image[pending] & mask
            for turn in range(_FEISTEL_ROUNDS):
                scrambled = mixed(key[pending] ^ (_FEISTEL_ROUNDS * right + turn)).view(np.int64) & mask
                left, right = right, left ^ scrambled
            image[pending] = left << half_bits | right
            pending = pending[image[pending] >= length]
        return image


def for_each(index: Array, values: Array | int) -> Array:
    """Return `values`, which may be a single number, as an array with an entry for each index."""
    return values + np.zeros_like(index)


def two_way_group(count: int, links: Callable[[Array], Columns]) -> ArcGroup:
    """Return a group in which each of `count` links gives two opposite arcs of equal capacity."""

    def arcs(index: Array) -> Columns:
        one, other, capacity = links(index >> 1)
        is_opposite = index & 1
        return np.where(is_opposite, other, one), np.where(is_opposite, one, other), capacity

    return 2 * count, arcs


def grid_groups(
    shape: tuple[int, ...], axes: range, weight: Callable[[Array, Array], Array]
) -> list[ArcGroup]:
    """Return, for each of the `axes` of a grid, the group of arcs in both directions between adjacent cells.

    `weight(cell, next_cell)` gives the capacities.
    """

    def along(axis: int) -> ArcGroup:
        """Return the group of arcs along one axis."""
        stride = math.prod(shape[axis + 1 :])

        def links(index: Array) -> Columns:
            # The cells in the last layer of the axis have no next cell, and are skipped.
            cell = index + index // (stride * (shape[axis] - 1)) * stride
            return cell, cell + stride, weight(cell, cell + stride)

        return two_way_group(math.prod(shape) // shape[axis] * (shape[axis] - 1), links)

    return [along(axis) for axis in axes]


def terminal_groups(
    num_inner: int,
    count: int,
    fed: Callable[[Array], Array],
    drained: Callable[[Array], Array],
    capacity: Callable[[Array], Array | int],
) -> list[ArcGroup]:
    """Return a group of `count` arcs out of the source, and a group of as many arcs into the sink.

    Arc k of the source leads to the vertex `fed(k)`, and has `capacity(k)`. Arc k of the sink comes from the
    vertex `drained(k)`, and has `capacity(count + k)`.
    """
    source, sink = num_inner, num_inner + 1
    return [
        (count, lambda k: (np.full_like(k, source), fed(k), for_each(k, capacity(k)))),
        (count, lambda k: (drained(k), np.full_like(k, sink), for_each(k, capacity(count + k)))),
    ]


def side_for(volume: float, dimensions: int) -> int:
    """Return the side of a cube with this volume, rounded up to an integer of at least 2."""
    return max(math.ceil(volume ** (1 / dimensions)), 2)
