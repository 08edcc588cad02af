"""Arrays that are cut into boxes over the ranks, and copying from one such cut to another.

Every rank knows the whole `Tiling`, so it can work out alone which of its cells go to which rank. A copy
therefore needs no collective, only messages between ranks whose boxes overlap.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, dense_empty, even_offsets
from mpiflow.parallel.team import Team

Box = tuple[slice, ...]


def box_between(low: Array, high: Array) -> Box:
    """Return the slices that select the cells from the corner `low` up to, but not including, `high`."""
    return tuple(map(slice, low.tolist(), high.tolist()))


class Tiling(NamedTuple):
    """Boxes that cover an array, and the rank that holds each. A rank may hold several boxes, or none.

    Each field has a row for each box. No method is collective.
    """

    low: Array  # the coordinates of the box's first cell
    high: Array  # one past the coordinates of its last cell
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
        # Each turn cuts one box, which may be empty, off the front of every range. The box spans some steps
        # along `axis`, and all of the later axes.
        for turn, axis in enumerate([*range(axes - 1, 0, -1), *range(axes)]):
            low = start[:, None] // strides % lengths
            steps = np.minimum((offsets[1:] - start) // strides[axis], lengths[axis] - low[:, axis])
            steps[start % strides[axis] > 0] = 0  # a box cannot start in the middle of a step
            if turn < axes - 1:  # on the way up, only a row or a layer that is already begun is finished
                steps[low[:, axis] == 0] = 0
            high = np.where(np.arange(axes) > axis, lengths, low + 1)
            high[:, axis] = low[:, axis] + steps
            start = start + steps * strides[axis]
            lows.append(low)
            highs.append(high)
        low = np.stack(lows, axis=1).reshape(-1, axes)
        high = np.stack(highs, axis=1).reshape(-1, axes)
        has_cells = np.all(low < high, axis=1)
        return cls(low[has_cells], high[has_cells], np.flatnonzero(has_cells) // len(lows))

    @classmethod
    def of_chunks(cls, shape: Sequence[int], chunk: Sequence[int], ranks: int) -> "Tiling":
        """Return a tiling that gives each rank an even share of a file's chunks, of the shape `chunk`."""
        counts = [-(-length // along) for length, along in zip(shape, chunk, strict=True)]
        low, high, rank = cls.of_ranges(counts, even_offsets(math.prod(counts), ranks))
        return cls(low * chunk, np.minimum(high * chunk, shape), rank)

    def boxes_on(self, rank: int) -> list[Box]:
        """Return the boxes that a rank holds, each as slices of the whole array."""
        return [box_between(self.low[k], self.high[k]) for k in self.numbers_on(rank)]

    def transposed(self, order: Sequence[int]) -> "Tiling":
        """Return the same boxes, in an array whose axis k is this one's axis `order[k]`."""
        return Tiling(self.low[:, list(order)], self.high[:, list(order)], self.rank)

    def numbers_on(self, rank: int) -> range:
        """Return the numbers of the boxes that a rank holds, which are their rows in this tiling."""
        return range(*self.rank.searchsorted([rank, rank + 1]).tolist())

    def shapes_on(self, rank: int) -> list[tuple[int, ...]]:
        """Return the shapes of the boxes that a rank holds."""
        return [tuple((self.high[k] - self.low[k]).tolist()) for k in self.numbers_on(rank)]

    def views(self, rank: int, values: Array) -> list[Array]:
        """Return a rank's boxes as views of a flat array that holds them one after the other."""
        return split_into(values, self.shapes_on(rank))


def split_into(values: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Return views of consecutive parts of a flat array, in the given shapes."""
    starts = [0, *itertools.accumulate(map(math.prod, shapes))]
    return [values[starts[k] : starts[k + 1]].reshape(shape) for k, shape in enumerate(shapes)]


class _Overlap(NamedTuple):
    """The cells that one of this rank's boxes has in common with a box of another tiling."""

    own: int  # the number of this rank's box
    other: int  # the number of the box in the other tiling
    rank: int  # the rank that holds the other box
    part: Array  # the common cells, as a view of this rank's box


def _overlaps(rank: int, own: Tiling, arrays: Sequence[Array], other: Tiling) -> Iterator[_Overlap]:
    """Yield every overlap of a rank's boxes in the tiling `own` with the boxes of the tiling `other`.

    `arrays` has the values of each of the rank's boxes. The overlaps come by own box, and then by other box.
    """
    for number, array in zip(own.numbers_on(rank), arrays, strict=True):
        corner = own.low[number]
        low, high = np.maximum(other.low, corner) - corner, np.minimum(other.high, own.high[number]) - corner
        for k in np.flatnonzero(np.all(low < high, axis=1)).tolist():
            yield _Overlap(number, k, int(other.rank[k]), array[box_between(low[k], high[k])])


def _messages(overlaps: list[_Overlap], dtype: Any) -> list[tuple[int, Array]]:
    """Return for each overlap the other rank, and a contiguous array of `dtype` to send or to receive it in.

    That array is the overlap's own view if this is contiguous and has the dtype. Otherwise it is an unfilled
    piece of one new buffer.
    """
    is_ready = [overlap.part.flags.c_contiguous and overlap.part.dtype == dtype for overlap in overlaps]
    shapes = [
        (0,) if ready else overlap.part.shape for overlap, ready in zip(overlaps, is_ready, strict=True)
    ]
    pieces = split_into(dense_empty(sum(map(math.prod, shapes)), dtype), shapes)
    return [
        (overlap.rank, overlap.part if ready else piece)
        for overlap, ready, piece in zip(overlaps, is_ready, pieces, strict=True)
    ]


def _packed(overlaps: list[_Overlap], dtype: Any) -> Iterator[tuple[int, Array]]:
    """Yield the rank and the message for each overlap, and fill each message only when it is asked for."""
    for overlap, (rank, message) in zip(overlaps, _messages(overlaps, dtype), strict=True):
        if message is not overlap.part:
            message[...] = overlap.part
        yield rank, message


def copy_boxes(
    team: Team, source: Tiling, given: Sequence[Array], target: Tiling, filled: Sequence[Array], dtype: Any
) -> None:
    """Copy an array from one tiling to another. Collective, but only ranks whose boxes overlap talk.

    `given` has the values of each of this rank's boxes in `source`. `filled` has an array for each of its
    boxes in `target`, which is overwritten. The values travel as `dtype`. The target's boxes may overlap.
    """
    # Messages between two ranks arrive in order, so both list them by source box and then by target box.
    leaving = list(_overlaps(team.rank, source, given, target))
    arriving = list(_overlaps(team.rank, target, filled, source))
    arriving.sort(key=lambda overlap: (overlap.other, overlap.own))
    local_sources = [overlap.part for overlap in leaving if overlap.rank == team.rank]
    local_targets = [overlap.part for overlap in arriving if overlap.rank == team.rank]
    leaving = [overlap for overlap in leaving if overlap.rank != team.rank]
    arriving = [overlap for overlap in arriving if overlap.rank != team.rank]
    receives = _messages(arriving, dtype)
    team.exchange_with_others(_packed(leaving, dtype), receives)
    for old, new in zip(local_sources, local_targets, strict=True):
        new[...] = old
    for overlap, (_, message) in zip(arriving, receives, strict=True):
        if message is not overlap.part:
            overlap.part[...] = message


def retiled(team: Team, source: Tiling, given: Sequence[Array], target: Tiling, dtype: Any) -> Array:
    """Copy an array to the tiling `target`, and return this rank's boxes in one flat array. Collective.

    `given` has the values of each of this rank's boxes in the tiling `source`.
    """
    values = np.empty(sum(map(math.prod, target.shapes_on(team.rank))), dtype)
    copy_boxes(team, source, given, target, target.views(team.rank, values), dtype)
    return values


class SpreadArray(NamedTuple):
    """An array that is spread over the ranks, of which each holds the values `own` of one box."""

    team: Team
    shape: tuple[int, ...]
    tiling: Tiling
    own: Array

    def copied_to(self, target: Tiling) -> Array:
        """Return the values of this rank's boxes in another tiling, in one flat array. Collective."""
        return retiled(self.team, self.tiling, [self.own], target, self.own.dtype)

    def in_c_order(self) -> Array:
        """Return this rank's even share of the flattened array. Collective."""
        return self.copied_to(Tiling.of_ranges(self.shape, self.team.even_offsets(math.prod(self.shape))))

    def transposed(self, order: Sequence[int]) -> "SpreadArray":
        """Return the array whose axis k is this one's axis `order[k]`. Collective.

        This array must be cut into slabs. Unless their axis becomes the first, the result is cut across both
        that axis and the new first one. Going on from there to slabs along the first axis, each of P ranks
        has then talked to about √P others twice, and not to all P.
        """
        team, shape = self.team, tuple(self.shape[axis] for axis in order)
        slabs, own = self.tiling.transposed(order), self.own.transpose(order)
        axis = int(np.argmax(slabs.low.any(axis=0)))  # the axis along which the slabs follow each other
        if axis == 0:
            return SpreadArray(team, shape, slabs, own)
        columns = math.isqrt(team.size)
        # The ranks form a nearly square grid. Those past its last full row get empty boxes.
        row, column = np.divmod(np.arange(team.size), columns)
        rows = np.r_[even_offsets(shape[0], team.size // columns), shape[0]]
        low, high = np.zeros_like(slabs.low), np.tile(shape, (team.size, 1))
        low[:, 0], high[:, 0] = rows[row], rows[row + 1]
        low[:, axis], high[:, axis] = even_offsets(shape[axis], columns)[[column, column + 1]]
        boxes = Tiling(low, high, slabs.rank)
        (box,) = boxes.views(team.rank, SpreadArray(team, shape, slabs, own).copied_to(boxes))
        return SpreadArray(team, shape, boxes, box)
