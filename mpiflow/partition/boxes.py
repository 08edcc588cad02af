"""A lattice that is cut into one box for each rank, and how a rank numbers the cells of its box.

A rank stores its *frame*: its box, padded with the ghost cells that its links lead to. The local vertices are
a margin, then the cells of the frame in C order, and then another margin. A vertex's neighbour at an offset
is therefore always the same number of vertices away, and the margins keep that number within the arrays.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, dense_zeros
from mpiflow.graph.grid import shifted, window
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.strides import Lattice, find_lattice, lattice_of_grid
from mpiflow.parallel.halo import is_thick
from mpiflow.parallel.rims import Rims, patches_of
from mpiflow.parallel.tiling import Tiling, box_between, copy_boxes
from mpiflow.partition.layout import Layout

# The vertices in a tile, one for each bit of a word. The local vertices are padded to whole tiles, so that
# loops over vectors and words have no remainder.
TILE = 64


class Frames(NamedTuple):
    """Every rank's frame, which is its box padded with ghost cells. Each field has a row for each rank."""

    corner: Array  # the coordinates of the frame's first cell in the lattice
    shape: Array
    stride: Array  # how many local vertices apart two neighbouring cells are, along each axis
    margin: Array  # the number of vertices before the frame, and at least as many after it; they lack links
    size: Array  # the number of local vertices


class Boxes:
    """The ownership of a graph that is stored as a lattice: each rank owns one box of cells.

    A link is held by the owner of the cell that its offset starts from. Arrays over the local vertices stand
    in for arrays over the owned ones, and their other entries mean nothing.
    """

    is_scattered = "boxes"  # the order of the local vertices, as checkpoints name it

    def __init__(self, graph: GraphRecord, lattice: Lattice, layout: Layout) -> None:
        """Work out every rank's frame. The ranks for which the `layout` has no box get empty ones."""
        self.graph, self.lattice, self.layout, team = graph, lattice, layout, graph.team
        self.active_ranks, self.tiling = layout.ranks, layout.tiling(team.size)
        shape, offsets = np.array(lattice.shape), np.array(lattice.offsets).reshape(-1, len(lattice.shape))
        self._low, self._high = self.tiling.low, self.tiling.high
        corner = np.maximum(self._low + offsets.min(axis=0, initial=0), 0)
        lengths = np.minimum(self._high + offsets.max(axis=0, initial=0), shape) - corner
        stride = np.column_stack([lengths[:, axis + 1 :].prod(axis=1) for axis in range(len(shape))])
        margin = (np.abs(stride @ offsets.T).max(axis=1, initial=0) // TILE + 2) * TILE
        tiles = -(-(lengths.prod(axis=1) + 2 * margin) // TILE)
        # The arrays of the different offsets lie one after another. An odd number of tiles keeps them from
        # falling on the same sets of the cache.
        size = (tiles | 1) * TILE
        self.frames, self.num_local = Frames(corner, lengths, stride, margin, size), int(size[team.rank])
        self.margin, self.shape = int(margin[team.rank]), tuple(lengths[team.rank].tolist())
        self.steps: Array = offsets @ stride[team.rank]  # from a local vertex to its neighbour at each offset
        own_corner = corner[team.rank]
        # The owned cells, as slices of the frame.
        self.box = box_between(self._low[team.rank] - own_corner, self._high[team.rank] - own_corner)

    def frame(self, values: Array) -> Array:
        """Return a view of an array over the local vertices, shaped as the box with its ghost cells."""
        return values[self.margin : self.margin + math.prod(self.shape)].reshape(self.shape)

    @property
    def owned_stop(self) -> int:
        """The local vertex that follows the last cell of the box, or the margin's end if the box is empty."""
        if any(span.start >= span.stop for span in self.box):
            return self.margin
        last_cell = np.array([span.stop - 1 for span in self.box])
        return self.margin + int(last_cell @ self.frames.stride[self.graph.team.rank]) + 1

    def row_starts(self) -> Array:
        """Return the local vertex at which each row of the box starts. A row runs along the last axis."""
        strides = self.frames.stride[self.graph.team.rank]
        steps = [
            np.arange(span.start, span.stop) * stride for span, stride in zip(self.box, strides, strict=True)
        ]
        return np.ravel(sum(np.ix_(*steps[:-1], steps[-1][:1]), self.margin))

    def cells_with_neighbour(self, offset: tuple[int, ...]) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """Return the owned cells whose neighbour at this offset lies in the lattice.

        They are returned twice: as slices of the box, and as slices of the box with its ghost cells.
        """
        rank = self.graph.team.rank
        low, lengths = self._low[rank].tolist(), (self._high[rank] - self._low[rank]).tolist()
        inside = window(offset, lengths, low, self.lattice.shape)
        return inside, shifted(inside, [span.start for span in self.box])

    def make_halo(self) -> Rims:
        """Return the halo of this rank's box. Collective."""
        team, offsets = self.graph.team, np.array(self.lattice.offsets)
        patches = patches_of(self.tiling, team.rank, offsets, self.frames.corner[team.rank])
        halo = Rims(team, self.num_local, self.frame, patches)
        ghosts = np.count_nonzero(halo.at_ghost)
        halo.is_thick = self.active_ranks > 1 and is_thick(team.sum(ghosts), math.prod(self.lattice.shape))
        return halo

    @functools.cached_property
    def _shares(self) -> Tiling:
        """The tiling that gives each rank the cells in its share of the vertices."""
        offsets = (self.graph.vertex_offsets - self.lattice.first).clip(0, math.prod(self.lattice.shape))
        return Tiling.of_ranges(self.lattice.shape, offsets)

    def _boxes_of_share(self, share: Array) -> list[Array]:
        """Return views of an array over this rank's share of the vertices, one for each box of `_shares`."""
        rank = self.graph.team.rank
        first_cell = max(self.lattice.first - self.graph.vertex_offsets[rank], 0)  # terminals may come first
        return self._shares.views(rank, share[first_cell:])

    def to_shares(self, owned: Array, dtype: Any = None) -> Array:
        """Return the values of this rank's share of the vertices, given those of its box. Collective.

        `owned` has an entry for each local vertex. The values are converted to `dtype`, if that is given.
        Terminals outside the lattice get 0.
        """
        team = self.graph.team
        share = dense_zeros(int(np.diff(self.graph.vertex_offsets)[team.rank]), dtype or owned.dtype)
        given = [self.frame(owned)[self.box]]
        copy_boxes(team, self.tiling, given, self._shares, self._boxes_of_share(share), share.dtype)
        return share

    def from_shares(self, share: Array) -> Array:
        """Return the values of the local vertices, given those of this rank's share of all. Collective.

        The local vertices outside the box get 0.
        """
        local = np.zeros(self.num_local, share.dtype)
        filled = [self.frame(local)[self.box]]
        copy_boxes(
            self.graph.team, self._shares, self._boxes_of_share(share), self.tiling, filled, share.dtype
        )
        return local


def lattice_of(graph: GraphRecord) -> Lattice | None:
    """Return the lattice on which the graph lies, or None. Collective.

    A grid knows its lattice. For any other graph, the answer rests on a sample of the arcs.
    """
    grid = graph.grid
    if not grid:
        terminals = np.concatenate(graph.unlimited_terminals)
        return find_lattice(graph.team, graph.sample_of_ends(), graph.num_vertices, graph.num_arcs, terminals)
    if grid.cells not in graph.unlimited_terminals[0] or grid.cells + 1 not in graph.unlimited_terminals[1]:
        return None  # the grid's own source or sink has become an inner vertex, with arcs to many cells
    lattice = lattice_of_grid(grid.shape, grid.offsets)
    return lattice if lattice.offsets else None


def count_terminal_arcs(graph: GraphRecord) -> int:
    """Return about how many arcs have an end at a terminal. Collective.

    Unless the graph is a grid, this is estimated from a sample, and a terminal with an amount counts as one.
    """
    if grid := graph.grid:
        return graph.team.sum(grid.counts[-2:].sum())
    sample = graph.sample_of_ends()
    found = np.isin(sample, np.concatenate(graph.unlimited_terminals)).sum()
    estimate = graph.team.sum(found * graph.num_own_arcs / max(len(sample), 1))
    return estimate + sum(len(limited.vertex) for limited in graph.amounts)
