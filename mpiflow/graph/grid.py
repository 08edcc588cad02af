"""Graphs on a grid of cells, given as arrays of weights of which each rank holds a slab.

Only the weights are kept. The arcs are computed when they are asked for, in the fixed order that `Grid`
describes. A *layer* is the set of cells with one coordinate on the axis that divides the slabs, and a *band*
is a group of consecutive layers whose arcs are numbered together.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, offsets_of
from mpiflow.compiled.decimals import from_units
from mpiflow.errors import InputError
from mpiflow.graph.checks import check_capacities
from mpiflow.graph.grid_weights import Offset, Shape, compact_copy, directed_weights, shape_of, stored_part
from mpiflow.graph.stream import Columns, Stream
from mpiflow.parallel import team as teams
from mpiflow.parallel.route import look_up
from mpiflow.parallel.team import Team
from mpiflow.parallel.tiling import Tiling

# A band from `even_bands` has at most this many cells, unless a single layer has more. This is part of the
# file format and must not be tuned: it decides the order of the arcs in the results of scans and mines.
_CELLS_PER_BAND = 1 << 16


def even_bands(shape: Shape, axis: int = 0) -> Array:
    """Return the boundaries that divide a grid's layers along `axis` into bands of a fixed thickness.

    They depend only on the shape, so the arcs have the same order on any number of ranks.
    """
    cells_per_layer = math.prod(shape[:axis]) * math.prod(shape[axis + 1 :])
    layers_per_band = max(_CELLS_PER_BAND // max(cells_per_layer, 1), 1)
    return np.r_[0 : shape[axis] : layers_per_band, shape[axis]]


def slabs_of(team: Team, bands: Array) -> Array:
    """Return the boundaries of slabs that give each rank an even share of whole bands. Not collective."""
    return bands[team.even_offsets(len(bands) - 1)]


def _standard_offsets(neighbours: Any, axes: int) -> list[Offset]:
    """Return one offset of each opposite pair in the neighbourhood that has `neighbours` cells.

    The axes come first, in order, and then the diagonals. None stands for the axes alone.
    """
    origin = (0,) * axes
    offsets = [offset for offset in itertools.product((1, 0, -1), repeat=axes) if offset > origin]
    offsets.sort(key=np.count_nonzero)
    if neighbours is None:
        return offsets[:axes]
    # A standard neighbourhood has the cells that differ from its centre in at most `most` coordinates.
    sizes = [2 * sum(np.count_nonzero(offset) <= most for offset in offsets) for most in range(1, axes + 1)]
    if neighbours not in sizes:
        allowed = " or ".join(map(str, sizes))
        raise InputError(f"neighbours must be {allowed} in {axes}D, or a list of offsets, not {neighbours}")
    return offsets[: neighbours // 2]


def offsets_of_neighbours(neighbours: Any, axes: int) -> list[Offset]:
    """Check the user's `neighbours` for a grid with this number of `axes`, and return their offsets.

    `neighbours` is a list of offsets, the size of a standard neighbourhood such as 8 or 26, or None for the
    axes alone. The last two forms give only one offset of each opposite pair.
    """
    if neighbours is None or isinstance(neighbours, int | np.integer):
        return _standard_offsets(neighbours, axes)
    given = np.array(neighbours, object)
    if (
        given.ndim != 2
        or given.shape[1] != axes
        or not all(isinstance(along, int | np.integer) for along in given.flat)
    ):
        raise InputError(f"neighbours must be a number, or a list of offsets of {axes} integers each")
    offsets = [tuple(map(int, row)) for row in given]
    if len(set(offsets)) < len(offsets) or (0,) * axes in offsets:
        raise InputError("neighbours must not repeat an offset, or hold one that is all zeros")
    return offsets


def window(offset: Offset, shape: Shape, corner: Shape, whole: Shape) -> tuple[slice, ...]:
    """Return the slices that select those cells of a box whose neighbour at `offset` lies inside the grid.

    The box has the given `shape`, and starts at `corner` in a grid of the shape `whole`.
    """
    return tuple(
        slice(min(max(-along - first, 0), length), min(max(size - along - first, 0), length))
        for along, length, first, size in zip(offset, shape, corner, whole, strict=True)
    )


def shifted(box: tuple[slice, ...], offset: Any) -> tuple[slice, ...]:
    """Return a box, given as a slice for each axis, moved by `offset`."""
    return tuple(
        slice(span.start + along, span.stop + along) for span, along in zip(box, offset, strict=True)
    )


def first_cell(is_chosen: Array, corner: Shape) -> tuple[int, ...]:
    """Return the first chosen cell of a box that starts at `corner`, as an index into the whole grid."""
    return tuple(np.add(np.unravel_index(np.argmax(is_chosen), is_chosen.shape), corner).tolist())


class _Piece(NamedTuple):
    """The arcs of one group in the layers from `start` to `stop` of the slab, which are computed together."""

    group: int
    start: int
    stop: int


class Grid(Stream):
    """This rank's slab of a grid of weights, as a stream of arcs. Making one is collective.

    The vertices are the cells in C order, then the source, and then the sink. `bias` holds the terminal
    weights: a positive one is an arc from the source, and a negative one is an arc to the sink.

    The arcs come band by band. `bands` has the boundaries of these groups of layers, which by default are the
    slabs. Within a band the arcs come in *groups*: one for each entry of `weights`, then the arcs from the
    source, and then those to the sink. Within a group they follow the order of the cells.

    With `decimals`, the weights are integers in units of 10^-decimals. The layers lie across `axis`, which is
    the first unless that is too short for the ranks. Cells may be masked only if it is the first.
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
            shape = shape_of(terminal_weights)
            if not 1 <= len(shape) <= 4:
                raise InputError(f"terminal_weights must have 1 to 4 dimensions, not the shape {shape}")
            self.bias = compact_copy(terminal_weights, "terminal_weights")
            self.offsets = offsets_of_neighbours(neighbours, len(shape))
        before, after = shape[:axis], shape[axis + 1 :]
        if not team.agree((before, after, self.offsets)):
            raise InputError("the slabs must have the same neighbours, and shape on all axes but the first")
        self.weights = directed_weights(team, neighbour_weights, self.offsets, shape, neighbours is None)
        self._source_group = len(self.weights)  # the sink's group follows, and is the last

        self.team, self.axis = team, axis
        self.slabs = team.offsets(shape[axis])  # the boundaries of all ranks' slabs, in layers
        self.shape: Shape = (*before, int(self.slabs[-1]), *after)  # of the whole grid
        self.cells = math.prod(self.shape)
        self._cells_per_layer = math.prod((*before, *after))
        self._first_layer = int(self.slabs[team.rank])
        # The coordinates of the slab's first cell in the whole grid.
        self.corner = tuple(self._first_layer if k == axis else 0 for k in range(len(shape)))
        self._check_bias()
        self.bands = self.slabs if bands is None else bands
        self.decimals = decimals
        # The boundaries of the bands in this slab, counted from its first layer.
        self._own_bands = np.unique((self.bands - self._first_layer).clip(0, shape[axis])).tolist()
        self._find_present(np.ma.getmask(terminal_weights))

        # The number of arcs, by group and by layer of the slab.
        self.counts = np.array([self._arcs_per_layer(group) for group in range(len(self.weights) + 2)])
        self._pieces = self._divide_into_pieces()
        piece_lengths = [self.counts[group, start:stop].sum() for group, start, stop in self._pieces]
        self._piece_starts = offsets_of(piece_lengths).tolist()
        # The index and the arcs of the piece that was read last, since the next chunk often starts in it.
        self._cached_piece: tuple[int, Columns] | None = None
        self.length = self._piece_starts[-1]
        self.id_type = np.int32 if self.cells < 2**31 - 2 else np.int64
        self.capacity_type = self._choose_capacity_type()

    def _check_bias(self) -> None:
        """Raise an InputError if a terminal weight is NaN on any rank. Collective."""
        with self.team.agreement():
            if self.bias.dtype.kind == "f" and np.isnan(self.bias).any():
                cell = first_cell(np.isnan(self.bias), self.corner)
                raise InputError(f"terminal_weights must not be NaN, but that of the cell {cell} is")

    def _find_present(self, is_masked: Any) -> None:
        """Set `present` to the mask of the unmasked cells, or to None if no rank masks a cell. Collective.

        `present` covers the slab, and as many layers on both sides of it as the links reach.
        """
        self.present: Array | None = None
        if not self.team.any(np.any(is_masked)):
            return
        reach = max((abs(offset[0]) for offset in self.offsets), default=0)
        first = self.corner[0]
        start, stop = max(first - reach, 0), min(first + len(self.bias) + reach, self.shape[0])
        present = ~np.broadcast_to(is_masked, self.bias.shape).ravel()
        if self.team.size > 1:
            cells = np.arange(start * self._cells_per_layer, stop * self._cells_per_layer)
            present = look_up(self.team, self.slabs * self._cells_per_layer, present, cells)
        self.present = present.reshape(stop - start, *self.shape[1:])
        self._layers_before = first - start  # in `present`, before those of the slab

    def _divide_into_pieces(self) -> list[_Piece]:
        """Return the pieces of the slab in the order of their arcs. Each has about a chunk of cells."""
        layers_per_piece = max(teams.CHUNK_LENGTH // max(self._cells_per_layer, 1), 1)
        return [
            _Piece(group, start, min(start + layers_per_piece, band_stop))
            for band_start, band_stop in itertools.pairwise(self._own_bands)
            for group in range(len(self.counts))
            for start in range(band_start, band_stop, layers_per_piece)
        ]

    def _choose_capacity_type(self) -> np.dtype:
        """Return the narrowest of int32, int64 and float64 that holds all capacities of the slab."""
        dtypes = {self.bias.dtype, *(weights.weight.dtype for weights in self.weights)}
        if self.decimals:
            return np.result_type(float, *dtypes)
        # The negative of the lowest int32 needs 33 bits.
        has_lowest_int32 = self.bias.dtype == np.int32 and self.bias.min(initial=0) == -(2**31)
        return np.result_type(np.int64 if has_lowest_int32 else np.int32, *dtypes)

    def change_weights(self, change: Callable[[Array], Array]) -> None:
        """Pass the links' weights through a function that works entry by entry. Not collective."""
        changed: dict[str, Array] = {}  # by their memory, since one array may serve several directions
        for group, weights in enumerate(self.weights.copy()):  # the copy keeps that memory from being reused
            memory = repr(weights.weight.__array_interface__)
            if memory not in changed:
                changed[memory] = compact_copy(change(stored_part(weights.weight)), "weights")
            self.weights[group] = weights._replace(weight=np.broadcast_to(changed[memory], self.bias.shape))
        self.capacity_type = self._choose_capacity_type()

    @property
    def tiling(self) -> Tiling:
        """The division of the whole grid into the ranks' slabs."""
        return Tiling.of_slabs(self.shape, self.slabs, self.axis)

    @property
    def own_present(self) -> Array:
        """The mask of the cells in this rank's slab that are not masked out. It needs `present` to be set."""
        assert self.present is not None
        return self.present[self._layers_before : self._layers_before + len(self.bias)]

    def _linked_cells(self, group: int, start: int, stop: int) -> tuple[tuple[slice, ...], Array | None]:
        """Return the cells, in the slab's layers from `start` to `stop`, that have a link of this group.

        The first part is the box of the cells whose neighbour is inside the grid. The second marks those in
        the box for which both ends are present, or is None if no cell needs to be left out.
        """
        offset = self.weights[group].offset
        spans = list(window(offset, self.bias.shape, self.corner, self.shape))
        first = max(spans[self.axis].start, start)
        spans[self.axis] = slice(first, max(min(spans[self.axis].stop, stop), first))
        box = tuple(spans)
        if self.present is None or not self.bias[box].size:
            return box, None
        in_present = shifted(box, [self._layers_before] + [0] * (len(box) - 1))
        return box, self.present[in_present] & self.present[shifted(in_present, offset)]

    def _arcs_per_layer(self, group: int) -> Array:
        """Return how many arcs a group has in each layer of the slab."""
        if group >= self._source_group:
            has_arc = self.bias > 0 if group == self._source_group else self.bias < 0
            if has_arc.ndim == 1:
                return has_arc.astype(np.int64)
            layers = np.moveaxis(has_arc, self.axis, 0)
            return np.array([np.count_nonzero(layer) for layer in layers], np.int64)
        counts = np.zeros(self.bias.shape[self.axis], np.int64)
        box, has_link = self._linked_cells(group, 0, len(counts))
        if has_link is None:
            counts[box[self.axis]] = math.prod(np.moveaxis(self.bias[box], self.axis, 0).shape[1:])
        else:
            counts[box[self.axis]] = has_link.sum(axis=tuple(range(1, has_link.ndim)))
        return counts

    def _layers_of(self, piece: _Piece) -> tuple[slice, ...]:
        """Return the box of the slab that consists of a piece's layers."""
        spans = [slice(0, length) for length in self.bias.shape]
        spans[self.axis] = slice(piece.start, piece.stop)
        return tuple(spans)

    def _stride(self, axis: int) -> int:
        """Return the difference between the vertex numbers of two cells that are adjacent along `axis`."""
        return math.prod(self.shape[axis + 1 :])

    def _vertices_in(self, box: tuple[slice, ...]) -> Array:
        """Return the vertex numbers of the cells in a box of the slab, in the shape of that box."""
        terms = [
            (np.arange(span.start, span.stop) * self._stride(axis)).astype(self.id_type)
            for axis, span in enumerate(shifted(box, self.corner))
        ]
        return np.asarray(sum(np.ix_(*terms)))

    def _as_capacities(self, weights: Array) -> Array:
        """Return stored weights in the type of the capacities, divided by 10^decimals."""
        return from_units(weights, self.decimals) if self.decimals else weights.astype(self.capacity_type)

    def _capacities_of(self, piece: _Piece) -> Array:
        """Return the capacities of a piece's arcs, in order."""
        if piece.group < self._source_group:
            box, has_link = self._linked_cells(*piece)
            weight = self.weights[piece.group].weight[box]
            return self._as_capacities(weight if has_link is None else weight[has_link]).ravel()
        bias = self._as_capacities(self.bias[self._layers_of(piece)])
        if piece.group == self._source_group:
            return bias[bias > 0]
        if bias.dtype.kind == "f":
            return -bias[bias < 0]
        # The lowest integer has no negative, so it becomes the largest capacity.
        return -np.maximum(bias[bias < 0], -np.iinfo(bias.dtype).max)

    def _arcs_of(self, piece: _Piece) -> Columns:
        """Return the tails, heads and capacities of a piece's arcs, in order."""
        capacity = self._capacities_of(piece)
        if piece.group >= self._source_group:
            layers = self._layers_of(piece)
            bias, cell = self.bias[layers], self._vertices_in(layers)
            source, sink = self.cells, self.cells + 1
            if piece.group == self._source_group:
                return np.full(len(capacity), source, self.id_type), cell[bias > 0], capacity
            return cell[bias < 0], np.full(len(capacity), sink, self.id_type), capacity
        offset, is_forward, _ = self.weights[piece.group]
        box, has_link = self._linked_cells(*piece)
        cell = self._vertices_in(box).ravel() if has_link is None else self._vertices_in(box)[has_link]
        difference = sum(along * self._stride(axis) for axis, along in enumerate(offset))
        # An offset that is too long to give any link may not fit the type of the vertex numbers.
        neighbour = cell + difference if len(cell) else cell
        return (cell, neighbour, capacity) if is_forward else (neighbour, cell, capacity)

    def read(self, chunk: slice) -> Columns:
        """Compute the tails, heads and capacities of a chunk of this rank's arcs."""
        parts = [(np.empty(0, self.id_type), np.empty(0, self.id_type), np.empty(0, self.capacity_type))]
        starts = self._piece_starts
        for k in range(bisect.bisect_right(starts, chunk.start) - 1, bisect.bisect_left(starts, chunk.stop)):
            if starts[k] == starts[k + 1]:
                continue
            if self._cached_piece is None or self._cached_piece[0] != k:
                self._cached_piece = k, self._arcs_of(self._pieces[k])
            tail, head, capacity = self._cached_piece[1]
            within = slice(max(chunk.start - starts[k], 0), chunk.stop - starts[k])
            parts.append((tail[within], head[within], capacity[within]))
        tail, head, capacity = map(np.concatenate, zip(*parts, strict=True))
        return tail, head, capacity

    def capacities(self) -> Iterator[tuple[Array, int]]:
        """Yield all capacities of the slab as arrays, each with the number of arcs for each entry."""
        yield from self.link_capacities()
        for piece in self._pieces:
            if piece.group >= self._source_group:
                yield self._capacities_of(piece), 1

    def link_capacities(self) -> Iterator[tuple[Array, int]]:
        """Yield the capacities of the arcs between cells, as pairs of an array and a count.

        Each number in the array is the capacity of `count` arcs. A group with a single weight gives one pair.
        """
        for group, (_, _, weight) in enumerate(self.weights):
            if stored_part(weight).size != 1:
                yield from ((self._capacities_of(piece), 1) for piece in self._pieces if piece.group == group)
            elif count := int(self.counts[group].sum()):
                yield self._as_capacities(weight.flat[:1]), count

    def largest_capacity(self) -> int | float:
        """Return the largest capacity in the slab, without making the arcs of the terminals."""
        extreme_biases = self._as_capacities(np.array([self.bias.min(initial=0), self.bias.max(initial=0)]))
        link_maxima = (capacity.max(initial=0).item() for capacity, _ in self.link_capacities())
        return max(*map(abs, extreme_biases.tolist()), *link_maxima)

    def spans_at(self, terminals: Array) -> list[slice]:
        """Return chunks that hold all of this rank's arcs at the `terminals`.

        Unless a cell is among the terminals, these hold only the arcs of the grid's own source and sink.
        """
        if terminals.min(initial=self.cells) < self.cells:
            return teams.chunks_of(self.length)
        spans = zip(self._pieces, itertools.pairwise(self._piece_starts), strict=True)
        return [slice(*span) for piece, span in spans if piece.group >= self._source_group]

    def check_links(self) -> None:
        """Raise an InputError if a link's weight is negative or NaN. Collective.

        Weights that belong to no link, at the border of the grid or beside a masked cell, may be anything.
        """
        with self.team.agreement():
            for group, (offset, _, weight) in enumerate(self.weights):
                if stored_part(weight).min(initial=0) >= 0:
                    continue
                box, has_link = self._linked_cells(group, 0, self.bias.shape[self.axis])
                is_faulty = ~(weight[box] >= 0)
                if has_link is not None:
                    is_faulty &= has_link
                if is_faulty.any():
                    cell = first_cell(is_faulty, tuple(span.start for span in shifted(box, self.corner)))
                    link = f"neighbour_weights, from the cell {cell} along {offset}"
                    check_capacities(weight[box][is_faulty], lambda _: link)  # noqa: B023

    def arc_numbers_under(self, slabs: Array) -> Array:
        """Return the number that each of this rank's arcs would have if `slabs` were the bands. Collective.

        `slabs` has boundaries in layers, such as those of the run that wrote a checkpoint.
        """
        # Under any bands, the arcs of one group in one layer are consecutive. Find where each such run would
        # start, by group and by layer of the whole grid.
        counts = np.concatenate(self.team.gather(self.counts), axis=1)
        new_starts, total = np.empty_like(counts), 0
        for start, stop in itertools.pairwise(slabs):
            offsets = total + offsets_of(counts[:, start:stop].ravel())
            new_starts[:, start:stop] = offsets[:-1].reshape(len(counts), stop - start)
            total = offsets[-1]

        def in_arc_order(by_group_and_layer: Array) -> Array:
            """Flatten a table over the slab's groups and layers into the order that the arcs have here."""
            bands = [by_group_and_layer[:, start:stop] for start, stop in itertools.pairwise(self._own_bands)]
            return np.concatenate([np.empty(0, np.int64), *(band.ravel() for band in bands)])

        own_layers = slice(self._first_layer, self._first_layer + self.counts.shape[1])
        run_starts, run_lengths = in_arc_order(new_starts[:, own_layers]), in_arc_order(self.counts)
        return (run_starts - offsets_of(run_lengths)[:-1]).repeat(run_lengths) + np.arange(self.length)
