"""Grid graphs from arrays of weights, a slab on each rank. The weights are kept, and arcs made when asked
for."""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, offsets_of
from mpiflow.compiled.decimals import from_units
from mpiflow.errors import InputError
from mpiflow.graph.checks import check_capacities
from mpiflow.graph.grid_weights import Offset, Shape, compact, directed_weights, shape_of, stored_part
from mpiflow.graph.stream import Columns, Stream
from mpiflow.parallel import team as teams
from mpiflow.parallel.route import look_up
from mpiflow.parallel.team import Team
from mpiflow.parallel.tiling import Tiling

# Part of the format: it decides the order of the arcs in the results of scans and mines.
_CELLS_A_BAND = 1 << 16


def even_bands(shape: Shape, axis: int = 0) -> Array:
    """Boundaries along an axis that do not depend on the ranks."""
    layer = math.prod(shape[:axis]) * math.prod(shape[axis + 1 :])
    return np.r_[0 : shape[axis] : max(_CELLS_A_BAND // max(layer, 1), 1), shape[axis]]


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


def first_cell(is_chosen: Array, corner: Shape) -> tuple[int, ...]:
    """Return the first chosen cell of a box that starts at `corner`, as an index into the whole grid."""
    return tuple(np.add(np.unravel_index(np.argmax(is_chosen), is_chosen.shape), corner).tolist())


class _Piece(NamedTuple):
    """The arcs of one group that belong to some layers of the slab."""

    group: int
    start: int
    stop: int


class Grid(Stream):
    """Collective to make. The vertices are the cells in C order, then the source and the sink.

    The arcs come in *bands* of layers, by default the slabs. A band's arcs come in *groups*: one for each of
    the `weights`, then those from the source, then those to the sink. Within a group they follow the cells.
    With `decimals`, the weights are whole numbers of that decimal place. The layers lie across `axis`, which
    is the first unless that is too short for the ranks. Cells may be masked only if it is the first.
    """

    def __init__(
        self,
        team: Team,
        terminal_weights: Any,
        neighbour_weights: Any,
        neighbours: Any,
        bands: Array | None = None,
        decimals: int = 0,
        axis: int = 0,
    ) -> None:
        with team.agreement():
            if not 1 <= len(shape := shape_of(terminal_weights)) <= 4:
                raise InputError(f"terminal_weights must have 1 to 4 dimensions, not the shape {shape}")
            self.bias = compact(terminal_weights, "terminal_weights")
            self.offsets = offsets_of_neighbours(neighbours, len(shape))
        if not team.agree((before := shape[:axis], after := shape[axis + 1 :], self.offsets)):
            raise InputError("the slabs must have the same neighbours, and shape on all axes but the first")
        self.weights = directed_weights(team, neighbour_weights, self.offsets, shape, neighbours is None)
        self.team, self.axis, self.slabs = team, axis, team.offsets(shape[axis])
        self.shape: Shape = (*before, int(self.slabs[-1]), *after)  # of the whole grid
        self.cells, self._layer = math.prod(self.shape), math.prod((*before, *after))
        self._first_layer = int(self.slabs[team.rank])
        self.corner = tuple(self._first_layer * (k == axis) for k in range(len(shape)))
        with team.agreement():
            if self.bias.dtype.kind == "f" and (is_nan := np.isnan(self.bias)).any():
                cell = first_cell(is_nan, self.corner)
                raise InputError(f"terminal_weights must not be NaN, but that of the cell {cell} is")
        self.bands, self.decimals = self.slabs if bands is None else bands, decimals
        self._own_bands = np.unique((self.bands - self._first_layer).clip(0, shape[axis])).tolist()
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
            reach, first = max((abs(offset[0]) for offset in self.offsets), default=0), self.corner[0]
            start, stop = max(first - reach, 0), min(first + len(self.bias) + reach, self.shape[0])
            present = ~np.broadcast_to(outside, self.bias.shape).ravel()
            if self.team.size > 1:
                cells = np.arange(start * self._layer, stop * self._layer)
                present = look_up(self.team, self.slabs * self._layer, present, cells)
            self.present, self._layers_before = present.reshape(stop - start, *self.shape[1:]), first - start

    @property
    def tiling(self) -> Tiling:
        return Tiling.of_slabs(self.shape, self.slabs, self.axis)

    @property
    def own_present(self) -> Array:
        assert self.present is not None
        return self.present[self._layers_before : self._layers_before + len(self.bias)]

    def _links(self, group: int, start: int, stop: int) -> tuple[tuple[slice, ...], Array | None]:
        """In some layers of the slab: a box of the cells that have this group's link, and if not all do,
        which."""
        offset = self.weights[group].offset
        spans = list(window(offset, self.bias.shape, self.corner, self.shape))
        first = max(spans[self.axis].start, start)
        spans[self.axis] = slice(first, max(min(spans[self.axis].stop, stop), first))
        box = tuple(spans)
        if self.present is None or not self.bias[box].size:
            return box, None
        here = shifted(box, (self._layers_before, *[0] * len(box[1:])))
        return box, self.present[here] & self.present[shifted(here, offset)]

    def _count(self, group: int) -> Array:
        """Return how many arcs a group has in each layer of the slab."""
        counts = np.zeros(self.bias.shape[self.axis], np.int64)
        if group >= len(self.weights):
            chosen = np.moveaxis(self.bias > 0 if group == len(self.weights) else self.bias < 0, self.axis, 0)
            return np.array(list(map(np.count_nonzero, chosen)) if chosen.ndim > 1 else chosen, np.int64)
        box, kept = self._links(group, 0, len(counts))
        layer = math.prod(np.moveaxis(self.bias[box], self.axis, 0).shape[1:])
        counts[box[self.axis]] = layer if kept is None else kept.sum(axis=tuple(range(1, kept.ndim)))
        return counts

    def _layers_of(self, piece: _Piece) -> tuple[slice, ...]:
        spans = [slice(0, length) for length in self.bias.shape]
        spans[self.axis] = slice(piece.start, piece.stop)
        return tuple(spans)

    def _vertices_in(self, box: tuple[slice, ...]) -> Array:
        """Return the numbers of the vertices in a box of the slab."""
        steps = (
            (np.arange(one.start, one.stop) * math.prod(self.shape[axis + 1 :])).astype(self.id_type)
            for axis, one in enumerate(shifted(box, self.corner))
        )
        return np.asarray(sum(np.ix_(*steps)))

    def _as_capacities(self, weights: Array) -> Array:
        return from_units(weights, self.decimals) if self.decimals else weights.astype(self.capacity_type)

    def _capacities_of(self, piece: _Piece) -> Array:
        if piece.group >= len(self.weights):
            bias = self._as_capacities(self.bias[self._layers_of(piece)])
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
        layers, capacity = self._layers_of(piece), self._capacities_of(piece)
        if piece.group >= len(self.weights):
            bias, cell = self.bias[layers], self._vertices_in(layers)
            if piece.group == len(self.weights):
                return np.full(len(capacity), self.cells, self.id_type), cell[bias > 0], capacity
            return cell[bias < 0], np.full(len(capacity), self.cells + 1, self.id_type), capacity
        offset, is_forward, _ = self.weights[piece.group]
        box, kept = self._links(*piece)
        here = self._vertices_in(box).ravel() if kept is None else self._vertices_in(box)[kept]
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
        yield from self._link_capacities()
        yield from ((self._capacities_of(one), 1) for one in self._pieces if one.group >= len(self.weights))

    def _link_capacities(self) -> Iterator[tuple[Array, int]]:
        for group, one in enumerate(self.weights):
            if stored_part(one.weight).size != 1:
                yield from ((self._capacities_of(piece), 1) for piece in self._pieces if piece.group == group)
            elif count := int(self.counts[group].sum()):
                yield self._as_capacities(one.weight.flat[:1]), count

    def largest_capacity(self) -> int | float:
        """Return the largest capacity in the slab, without making the arcs of the terminals."""
        extremes = self._as_capacities(np.array([self.bias.min(initial=0), self.bias.max(initial=0)]))
        links = (piece.max(initial=0).item() for piece, _ in self._link_capacities())
        return max(*map(abs, extremes.tolist()), *links)

    def spans_at(self, terminals: Array) -> list[slice]:
        if terminals.min(initial=self.cells) < self.cells:
            return teams.chunks_of(self.length)
        spans = zip(self._pieces, itertools.pairwise(self._starts), strict=True)
        return [slice(*span) for piece, span in spans if piece.group >= len(self.weights)]

    def check_links(self) -> None:
        """Refuse a link whose weight is negative or NaN. Entries without a link do not count. Collective."""
        with self.team.agreement():
            for group, (offset, _, weight) in enumerate(self.weights):
                if stored_part(weight).min(initial=0) >= 0:
                    continue
                box, kept = self._links(group, 0, self.bias.shape[self.axis])
                if (is_faulty := ~(weight[box] >= 0) & (True if kept is None else kept)).any():
                    cell = first_cell(is_faulty, tuple(one.start for one in shifted(box, self.corner)))
                    link = f"neighbour_weights, from the cell {cell} along {offset}"
                    check_capacities(weight[box][is_faulty], lambda _: link)  # noqa: B023

    def numbers_under(self, slabs: Array) -> Array:
        """Collective. The number that each arc of this rank would have under other `slabs` or bands."""
        counts = np.concatenate(self.team.gather(self.counts), axis=1)
        starts, total = np.empty_like(counts), 0
        for start, stop in itertools.pairwise(slabs):
            offsets = total + offsets_of(counts[:, start:stop].ravel())
            starts[:, start:stop], total = offsets[:-1].reshape(len(counts), stop - start), offsets[-1]
        own = starts[:, self._first_layer : self._first_layer + self.counts.shape[1]]
        bands = [slice(0), *itertools.starmap(slice, itertools.pairwise(self._own_bands))]
        first, length = (
            np.concatenate([one[:, band].ravel() for band in bands]) for one in (own, self.counts)
        )
        return (first - offsets_of(length)[:-1]).repeat(length) + np.arange(self.length)
