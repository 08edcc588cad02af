"""Grid graphs from arrays of weights, a slab on each rank. The weights are kept, and arcs made when asked
for."""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, offsets_of
from mpiflow.errors import InputError
from mpiflow.graph.grid_weights import Offset, Shape, compact, directed_weights, shape_of, stored_part
from mpiflow.graph.stream import Columns, Stream
from mpiflow.parallel import team as teams
from mpiflow.parallel.route import look_up
from mpiflow.parallel.team import Team

# Part of the format: it decides the order of the arcs in the results of scans and mines.
_CELLS_A_BAND = 1 << 16


def even_bands(shape: Shape) -> Array:
    """Boundaries along the first axis that do not depend on the ranks."""
    return np.r_[0 : shape[0] : max(_CELLS_A_BAND // max(math.prod(shape[1:]), 1), 1), shape[0]]


def slabs_of(team: Team, bands: Array) -> Array:
    """The boundaries that give each rank whole bands. Not collective."""
    return bands[team.even_offsets(len(bands) - 1)]


def offsets_of_neighbours(neighbours: Any, axes: int) -> list[Offset]:
    """Of a standard neighbourhood, one of each opposite pair: the axes in order, then the diagonals."""
    if neighbours is None or isinstance(neighbours, int | np.integer):
        around = [one for one in itertools.product((1, 0, -1), repeat=axes) if one > (0,) * axes]
        around.sort(key=np.count_nonzero)
        # A neighbourhood has the cells that differ along at most so many axes.
        sizes = [2 * sum(np.count_nonzero(one) <= most for one in around) for most in range(1, axes + 1)]
        if neighbours is not None and neighbours not in sizes:
            named = " or ".join(map(str, sizes))
            raise InputError(f"neighbours must be {named} in {axes}D, or a list of offsets, not {neighbours}")
        return around[: axes if neighbours is None else neighbours // 2]
    given = np.array(neighbours, object)
    if (
        given.ndim != 2
        or given.shape[1] != axes
        or not all(isinstance(one, int | np.integer) for one in given.flat)
    ):
        raise InputError(f"neighbours must be a number, or a list of offsets of {axes} integers each")
    offsets = [tuple(map(int, one)) for one in given]
    if len(set(offsets)) < len(offsets) or (0,) * axes in offsets:
        raise InputError("neighbours must not repeat an offset, or hold one that is all zeros")
    return offsets


def window(offset: Offset, shape: Shape, corner: Shape, whole: Shape) -> tuple[slice, ...]:
    """The cells of a box with this first `corner` whose neighbour at the offset is in the `whole` grid."""
    return tuple(
        slice(min(max(-along - first, 0), length), min(max(size - along - first, 0), length))
        for along, length, first, size in zip(offset, shape, corner, whole, strict=True)
    )


def shifted(box: tuple[slice, ...], offset: Any) -> tuple[slice, ...]:
    return tuple(slice(one.start + along, one.stop + along) for one, along in zip(box, offset, strict=True))


class _Piece(NamedTuple):
    """The arcs of one group that belong to some layers of the slab."""

    group: int
    start: int
    stop: int


class Grid(Stream):
    """Collective to make. The vertices are the cells in C order, then the source and the sink.

    The arcs come in *bands* of layers, by default the slabs. A band's arcs come in *groups*: one for each of
    the `weights`, then those from the source, then those to the sink. Within a group they follow the cells.
    With `decimals`, the weights are whole numbers of that decimal place.
    """

    def __init__(
        self,
        team: Team,
        terminal_weights: Any,
        neighbour_weights: Any,
        neighbours: Any,
        bands: Array | None = None,
        decimals: int = 0,
    ) -> None:
        with team.agreement():
            if not 1 <= len(shape := shape_of(terminal_weights)) <= 4:
                raise InputError(f"terminal_weights must have 1 to 4 dimensions, not the shape {shape}")
            self.bias = compact(terminal_weights, "terminal_weights")
            if self.bias.dtype.kind == "f" and np.isnan(self.bias).any():
                raise InputError("terminal_weights must not be NaN")
            self.offsets = offsets_of_neighbours(neighbours, len(shape))
        if not team.agree((shape[1:], self.offsets)):
            raise InputError("the slabs must have the same neighbours, and shape on all axes but the first")
        self.weights = directed_weights(team, neighbour_weights, self.offsets, shape, neighbours is None)
        self.team, self.slabs = team, team.offsets(shape[0])
        self.shape: Shape = (int(self.slabs[-1]), *shape[1:])  # of the whole grid
        self.cells, self._layer = math.prod(self.shape), math.prod(shape[1:])
        self._corner = (int(self.slabs[team.rank]), *[0] * len(shape[1:]))
        self.bands, self.decimals = self.slabs if bands is None else bands, decimals
        self._own_bands = np.unique((self.bands - self._corner[0]).clip(0, shape[0])).tolist()
        self._find_present(np.ma.getmask(terminal_weights))
        self.counts = np.array(
            [self._count(group) for group in range(len(self.weights) + 2)]
        )  # by group and layer
        layers = max(teams.CHUNK_LENGTH // max(self._layer, 1), 1)
        self._pieces = [
            _Piece(group, start, min(start + layers, end))
            for first, end in itertools.pairwise(self._own_bands)
            for group in range(len(self.counts))
            for start in range(first, end, layers)
        ]
        self._starts = offsets_of(
            [self.counts[group, start:stop].sum() for group, start, stop in self._pieces]
        ).tolist()
        self._latest: tuple[int, Columns] | None = None
        self.length, self.id_type = self._starts[-1], np.int32 if self.cells < 2**31 - 2 else np.int64
        kinds = {self.bias.dtype, *(one.weight.dtype for one in self.weights)}
        has_lowest = self.bias.dtype == np.int32 and self.bias.min(initial=0) == -(
            2**31
        )  # its negative needs 33 bits
        self.capacity_type = np.result_type(
            float if decimals else np.int64 if has_lowest else np.int32, *kinds
        )

    def _find_present(self, outside: Any) -> None:
        """Where cells are masked, `present` tells the others, in the slab and as far beside it as links
        reach."""
        self.present: Array | None = None
        if self.team.any(np.any(outside)):
            reach, first = max(abs(offset[0]) for offset in self.offsets), self._corner[0]
            start, stop = max(first - reach, 0), min(first + len(self.bias) + reach, self.shape[0])
            present = ~np.broadcast_to(outside, self.bias.shape).ravel()
            if self.team.size > 1:
                cells = np.arange(start * self._layer, stop * self._layer)
                present = look_up(self.team, self.slabs * self._layer, present, cells)
            self.present, self._layers_before = present.reshape(stop - start, *self.shape[1:]), first - start

    @property
    def own_present(self) -> Array:
        assert self.present is not None
        return self.present[self._layers_before : self._layers_before + len(self.bias)]

    def _links(self, group: int, start: int, stop: int) -> tuple[tuple[slice, ...], Array | None]:
        """In some layers of the slab: a box of the cells that have this group's link, and if not all do,
        which."""
        offset = self.weights[group].offset
        first, *others = window(offset, self.bias.shape, self._corner, self.shape)
        box = slice(max(first.start, start), max(min(first.stop, stop), first.start, start)), *others
        if self.present is None or not self.bias[box].size:
            return box, None
        here = shifted(box, (self._layers_before, *[0] * len(others)))
        return box, self.present[here] & self.present[shifted(here, offset)]

    def _count(self, group: int) -> Array:
        counts, inner = np.zeros(len(self.bias), np.int64), tuple(range(1, self.bias.ndim))
        if group >= len(self.weights):
            chosen = self.bias > 0 if group == len(self.weights) else self.bias < 0
            return np.array(list(map(np.count_nonzero, chosen)) if inner else chosen, np.int64)
        box, kept = self._links(group, 0, len(counts))
        counts[box[0]] = math.prod(self.bias[box].shape[1:]) if kept is None else kept.sum(axis=inner)
        return counts

    def _as_capacities(self, weights: Array) -> Array:
        return weights / 10.0**self.decimals if self.decimals else weights.astype(self.capacity_type)

    def _capacities_of(self, piece: _Piece) -> Array:
        if piece.group >= len(self.weights):
            bias = self._as_capacities(self.bias[piece.start : piece.stop])
            if piece.group == len(self.weights):
                return bias[bias > 0]
            return -(
                bias[bias < 0]
                if bias.dtype.kind == "f"
                else np.maximum(bias[bias < 0], -np.iinfo(bias.dtype).max)
            )
        box, kept = self._links(*piece)
        weight = self.weights[piece.group].weight[box]
        return self._as_capacities(weight if kept is None else weight[kept]).ravel()

    def _arcs_of(self, piece: _Piece) -> Columns:
        first = (self._corner[0] + piece.start) * self._layer
        bias, capacity = self.bias[piece.start : piece.stop], self._capacities_of(piece)
        cell = np.arange(first, first + bias.size, dtype=self.id_type).reshape(bias.shape)
        if piece.group == len(self.weights):
            return np.full(len(capacity), self.cells, self.id_type), cell[bias > 0], capacity
        if piece.group > len(self.weights):
            return cell[bias < 0], np.full(len(capacity), self.cells + 1, self.id_type), capacity
        offset, is_forward, _ = self.weights[piece.group]
        box, kept = self._links(*piece)
        here = cell[shifted(box, (-piece.start, *[0] * (cell.ndim - 1)))]
        here = here.ravel() if kept is None else here[kept]
        there = here + sum(
            along * math.prod(self.shape[axis + 1 :]) for axis, along in enumerate(offset)
        ) * bool(len(here))
        return (here, there, capacity) if is_forward else (there, here, capacity)

    def read(self, chunk: slice) -> Columns:
        parts = [(np.empty(0, self.id_type), np.empty(0, self.id_type), np.empty(0, self.capacity_type))]
        for k in range(
            bisect.bisect_right(self._starts, chunk.start) - 1, bisect.bisect_left(self._starts, chunk.stop)
        ):
            if self._starts[k] < self._starts[k + 1]:
                if not self._latest or self._latest[0] != k:
                    self._latest = k, self._arcs_of(self._pieces[k])
                within = slice(max(chunk.start - self._starts[k], 0), chunk.stop - self._starts[k])
                parts.append(tuple(column[within] for column in self._latest[1]))  # type: ignore[arg-type]
        tail, head, capacity = map(np.concatenate, zip(*parts, strict=True))
        return tail, head, capacity

    def capacities(self) -> Iterator[tuple[Array, int]]:
        is_uniform = [stored_part(one.weight).size == 1 for one in self.weights] + [False, False]
        for group, one in enumerate(self.weights):
            if is_uniform[group] and (count := int(self.counts[group].sum())):
                yield self._as_capacities(one.weight.flat[:1]), count
        yield from ((self._capacities_of(piece), 1) for piece in self._pieces if not is_uniform[piece.group])

    def spans_at(self, terminals: Array) -> list[slice]:
        if terminals.min(initial=self.cells) < self.cells:
            return teams.chunks_of(self.length)
        spans = zip(self._pieces, itertools.pairwise(self._starts), strict=True)
        return [slice(*span) for piece, span in spans if piece.group >= len(self.weights)]

    def may_be_faulty(self) -> bool:
        """Whether a weight is negative or NaN, even one that no link has."""
        return not all(stored_part(one.weight).min(initial=0) >= 0 for one in self.weights)

    def numbers_under(self, slabs: Array) -> Array:
        """Collective. The number that each arc of this rank would have under other `slabs` or bands."""
        counts = np.concatenate(self.team.gather(self.counts), axis=1)
        starts, total = np.empty_like(counts), 0
        for start, stop in itertools.pairwise(slabs):
            offsets = total + offsets_of(counts[:, start:stop].ravel())
            starts[:, start:stop], total = offsets[:-1].reshape(len(counts), stop - start), offsets[-1]
        own = starts[:, self._corner[0] : self._corner[0] + len(self.bias)]
        bands = [slice(0), *itertools.starmap(slice, itertools.pairwise(self._own_bands))]
        first, length = (
            np.concatenate([one[:, band].ravel() for band in bands]) for one in (own, self.counts)
        )
        return (first - offsets_of(length)[:-1]).repeat(length) + np.arange(self.length)
