"""Arrays that are cut into boxes over the ranks, and copying from one such cut to another."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, dense_empty, even_offsets
from mpiflow.parallel.team import Team

Box = tuple[slice, ...]


def box_between(low: Array, high: Array) -> Box:
    return tuple(map(slice, low.tolist(), high.tolist()))


class Tiling(NamedTuple):
    """Boxes that cover an array, each a row of these fields. A rank may hold several. Not collective."""

    low: Array
    high: Array
    rank: Array  # never falls from one box to the next

    @classmethod
    def of_slabs(cls, shape: Sequence[int], offsets: Array, axis: int = 0) -> "Tiling":
        """Return the tiling in which rank r holds the layers from offsets[r] to offsets[r + 1] of an axis."""
        high = np.tile(np.array(shape, np.int64), (len(offsets) - 1, 1))
        low = np.zeros_like(high)
        low[:, axis], high[:, axis] = offsets[:-1], offsets[1:]
        return cls(low, high, np.arange(len(low)))

    @classmethod
    def of_ranges(cls, shape: Sequence[int], offsets: Array) -> "Tiling":
        """Return the tiling in which rank r holds the cells from offsets[r] to offsets[r + 1], in C order.

        A range is the end of a row, then the last rows of a layer, and so on up to some whole layers; and
        then the first rows of a layer, and so on down to the start of a row.
        """
        axes, lengths = len(shape), np.maximum(shape, 1)
        strides = np.array([math.prod(lengths[axis + 1 :].tolist()) for axis in range(axes)])
        start, lows, highs = offsets[:-1], [], []
        for turn, axis in enumerate([*range(axes - 1, 0, -1), *range(axes)]):
            low = start[:, None] // strides % lengths
            steps = np.minimum((offsets[1:] - start) // strides[axis], lengths[axis] - low[:, axis])
            steps[(start % strides[axis] > 0) | (turn < axes - 1) & (low[:, axis] == 0)] = 0
            high = np.where(np.arange(axes) > axis, lengths, low + 1)
            high[:, axis] = low[:, axis] + steps
            start = start + steps * strides[axis]
            lows.append(low)
            highs.append(high)
        low, high = (np.stack(corners, axis=1).reshape(-1, axes) for corners in (lows, highs))
        has_cells = np.all(low < high, axis=1)
        return cls(low[has_cells], high[has_cells], np.flatnonzero(has_cells) // len(lows))

    @classmethod
    def of_chunks(cls, shape: Sequence[int], chunk: Sequence[int], ranks: int) -> "Tiling":
        """Return a tiling that gives each rank an even share of a file's chunks, which have this shape."""
        counts = [-(-length // along) for length, along in zip(shape, chunk, strict=True)]
        low, high, rank = cls.of_ranges(counts, even_offsets(math.prod(counts), ranks))
        return cls(low * chunk, np.minimum(high * chunk, shape), rank)

    def boxes_on(self, rank: int) -> list[Box]:
        return [box_between(self.low[k], self.high[k]) for k in self.numbers_on(rank)]

    def transposed(self, order: Sequence[int]) -> "Tiling":
        """Return the same boxes, in an array whose axis k is this one's axis `order[k]`."""
        return Tiling(self.low[:, list(order)], self.high[:, list(order)], self.rank)

    def numbers_on(self, rank: int) -> range:
        return range(*self.rank.searchsorted([rank, rank + 1]).tolist())

    def shapes_on(self, rank: int) -> list[tuple[int, ...]]:
        return [tuple((self.high[k] - self.low[k]).tolist()) for k in self.numbers_on(rank)]

    def views(self, rank: int, values: Array) -> list[Array]:
        """Return a rank's boxes as views of a flat array that holds them one after the other."""
        return split_into(values, self.shapes_on(rank))


def split_into(values: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Return consecutive parts of a flat array, in the given shapes."""
    starts = [0, *itertools.accumulate(map(math.prod, shapes))]
    return [values[starts[k] : starts[k + 1]].reshape(shape) for k, shape in enumerate(shapes)]


class _Overlap(NamedTuple):
    own: int  # the numbers of the two boxes
    other: int
    rank: int  # of the other
    part: Array  # a view of the own box


def _overlaps(rank: int, own: Tiling, arrays: Sequence[Array], other: Tiling) -> Iterator[_Overlap]:
    for number, array in zip(own.numbers_on(rank), arrays, strict=True):
        corner = own.low[number]
        low, high = np.maximum(other.low, corner) - corner, np.minimum(other.high, own.high[number]) - corner
        for k in np.flatnonzero(np.all(low < high, axis=1)).tolist():
            yield _Overlap(number, k, int(other.rank[k]), array[box_between(low[k], high[k])])


def _messages(parts: list[_Overlap], dtype: Any) -> list[tuple[int, Array]]:
    """Return each part itself if it can be sent as it lies, and otherwise a piece of one new buffer."""
    is_ready = [one.part.flags.c_contiguous and one.part.dtype == dtype for one in parts]
    shapes = [(0,) if ready else one.part.shape for one, ready in zip(parts, is_ready, strict=True)]
    pieces = split_into(dense_empty(sum(map(math.prod, shapes)), dtype), shapes)
    return [
        (one.rank, one.part if ready else piece)
        for one, ready, piece in zip(parts, is_ready, pieces, strict=True)
    ]


def _packed(parts: list[_Overlap], dtype: Any) -> Iterator[tuple[int, Array]]:
    """Yield the messages that carry these parts, filling each only when it is asked for."""
    for one, (rank, message) in zip(parts, _messages(parts, dtype), strict=True):
        if message is not one.part:
            message[...] = one.part
        yield rank, message


def copy_boxes(
    team: Team, source: Tiling, given: Sequence[Array], target: Tiling, filled: Sequence[Array], dtype: Any
) -> None:
    """Copy an array from one tiling to another. Collective, but only ranks whose boxes overlap talk.

    `given` and `filled` have an array for each of this rank's boxes. The values travel as `dtype`. The
    boxes of the target may overlap.
    """
    # Messages between two ranks arrive in order, so both list them by source box and then by target box.
    leaving = list(_overlaps(team.rank, source, given, target))
    arriving = sorted(_overlaps(team.rank, target, filled, source), key=lambda one: (one.other, one.own))
    staying = [[one.part for one in parts if one.rank == team.rank] for parts in (leaving, arriving)]
    leaving, arriving = ([one for one in parts if one.rank != team.rank] for parts in (leaving, arriving))
    receives = _messages(arriving, dtype)
    team.exchange_with_others(_packed(leaving, dtype), receives)
    for old, new in zip(*staying, strict=True):
        new[...] = old
    for one, (_, message) in zip(arriving, receives, strict=True):
        if message is not one.part:
            one.part[...] = message


def retiled(team: Team, source: Tiling, given: Sequence[Array], target: Tiling, dtype: Any) -> Array:
    """Return this rank's boxes of the `target`, one after the other in a flat array. Collective."""
    values = np.empty(sum(map(math.prod, target.shapes_on(team.rank))), dtype)
    copy_boxes(team, source, given, target, target.views(team.rank, values), dtype)
    return values


class Spread(NamedTuple):
    """An array of which each rank holds one box, `own`. The methods are collective."""

    team: Team
    shape: tuple[int, ...]
    tiling: Tiling
    own: Array

    def under(self, target: Tiling) -> Array:
        """Return this rank's boxes of another tiling, one after the other."""
        return retiled(self.team, self.tiling, [self.own], target, self.own.dtype)

    def in_c_order(self) -> Array:
        """Return this rank's even share of the flattened array."""
        return self.under(Tiling.of_ranges(self.shape, self.team.even_offsets(math.prod(self.shape))))

    def transposed(self, order: Sequence[int]) -> "Spread":
        """Return the array whose axis k is this one's axis `order[k]`, given slabs.

        Its boxes are cut across the old slabs' axis and the new first axis. On the way from slabs along one
        to slabs along the other, a rank then talks to about the root of all ranks, twice, and not to all.
        """
        team, shape = self.team, tuple(self.shape[axis] for axis in order)
        slabs, own = self.tiling.transposed(order), self.own.transpose(order)
        if not (axis := int(np.argmax(slabs.low.any(axis=0)))):
            return Spread(team, shape, slabs, own)
        columns = math.isqrt(team.size)
        # Ranks past the last full row of the grid get empty boxes.
        row, column = np.divmod(np.arange(team.size), columns)
        rows = np.r_[even_offsets(shape[0], team.size // columns), shape[0]]
        low, high = np.zeros_like(slabs.low), np.tile(shape, (team.size, 1))
        low[:, 0], high[:, 0] = rows[row], rows[row + 1]
        low[:, axis], high[:, axis] = even_offsets(shape[axis], columns)[[column, column + 1]]
        boxes = Tiling(low, high, slabs.rank)
        (box,) = boxes.views(team.rank, Spread(team, shape, slabs, own).under(boxes))
        return Spread(team, shape, boxes, box)
