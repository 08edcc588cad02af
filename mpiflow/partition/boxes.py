"""A lattice cut into one box for each rank, and where each arc belongs in it."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, dense_zeros
from mpiflow.graph.grid import shifted, window
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.strides import Lattice, find_lattice
from mpiflow.parallel.halo import is_thick
from mpiflow.parallel.rims import Rims, patches_of
from mpiflow.parallel.tiling import Tiling, box_between, copy_boxes
from mpiflow.partition.layout import Layout

TILE = 64  # vertices; boxes are padded to whole tiles, so that vectors and words need no remainder


class Frames(NamedTuple):
    """A row for each rank. A box with its rim is a *frame*, whose cells are local vertices in C order."""

    corner: Array
    shape: Array
    stride: Array
    margin: Array  # the vertices before the frame and after it, which have no links
    size: Array  # the number of local vertices


class Boxes:
    """A link lives with the owner of the cell that its offset starts from.

    Arrays over the local vertices stand in for arrays over the owned ones; their other entries mean nothing.
    """

    is_scattered = "boxes"  # the order of the local vertices, as checkpoints name it

    def __init__(self, graph: GraphRecord, lattice: Lattice, layout: Layout) -> None:
        """The ranks for which the `layout` has no box get empty ones."""
        self.graph, self.lattice, self.layout, team = graph, lattice, layout, graph.team
        self.active_ranks, self.tiling = layout.ranks, layout.tiling(team.size)
        shape, offsets = np.array(lattice.shape), np.array(lattice.offsets).reshape(-1, len(lattice.shape))
        self._low, self._high = self.tiling.low, self.tiling.high
        corner = np.maximum(self._low + offsets.min(axis=0, initial=0), 0)
        lengths = np.minimum(self._high + offsets.max(axis=0, initial=0), shape) - corner
        stride = np.column_stack([lengths[:, axis + 1 :].prod(axis=1) for axis in range(len(shape))])
        margin = (np.abs(stride @ offsets.T).max(axis=1, initial=0) // TILE + 2) * TILE
        # An odd number of tiles keeps the planes of the offsets from sharing their places in the cache.
        size = (-(-(lengths.prod(axis=1) + 2 * margin) // TILE) | 1) * TILE
        self.frames, self.num_local = Frames(corner, lengths, stride, margin, size), int(size[team.rank])
        self.margin, self.shape = int(margin[team.rank]), tuple(lengths[team.rank].tolist())
        self.steps: Array = offsets @ stride[team.rank]  # from a local vertex to its neighbour at each offset
        own_corner = corner[team.rank]
        self.box = box_between(
            self._low[team.rank] - own_corner, self._high[team.rank] - own_corner
        )  # in the frame

    def frame(self, values: Array) -> Array:
        """A view of an array over the local vertices in the shape of the frame."""
        return values[self.margin : self.margin + math.prod(self.shape)].reshape(self.shape)

    @property
    def owned_stop(self) -> int:
        """The local vertex that follows the last cell of the box."""
        last = np.array([max(one.stop - 1, 0) for one in self.box]) @ self.frames.stride[self.graph.team.rank]
        return self.margin + (int(last) + 1 if all(one.start < one.stop for one in self.box) else 0)

    def row_starts(self) -> Array:
        """Return the local vertex at which each row of the box starts."""
        strides = self.frames.stride[self.graph.team.rank]
        steps = [
            np.arange(one.start, one.stop) * stride for one, stride in zip(self.box, strides, strict=True)
        ]
        return np.ravel(sum(np.ix_(*steps[:-1], steps[-1][:1]), self.margin))

    def hosts_of(self, offset: tuple[int, ...]) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """The owned cells that have a neighbour at an offset: within the box, and within the frame."""
        rank = self.graph.team.rank
        low, lengths = self._low[rank].tolist(), (self._high[rank] - self._low[rank]).tolist()
        inside = window(offset, lengths, low, self.lattice.shape)
        return inside, shifted(inside, [one.start for one in self.box])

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
        """The cells in each rank's share of the vertices."""
        offsets = (self.graph.vertex_offsets - self.lattice.first).clip(0, math.prod(self.lattice.shape))
        return Tiling.of_ranges(self.lattice.shape, offsets)

    def _boxes_of_share(self, share: Array) -> list[Array]:
        rank = self.graph.team.rank
        return self._shares.views(rank, share[max(self.lattice.first - self.graph.vertex_offsets[rank], 0) :])

    def to_shares(self, owned: Array, dtype: Any = None) -> Array:
        """From values on the local vertices to values on this rank's share of the vertices, perhaps in
        another type. Collective."""
        team = self.graph.team
        share = dense_zeros(int(np.diff(self.graph.vertex_offsets)[team.rank]), dtype or owned.dtype)
        given = [self.frame(owned)[self.box]]
        copy_boxes(team, self.tiling, given, self._shares, self._boxes_of_share(share), share.dtype)
        return share

    def from_shares(self, share: Array) -> Array:
        """From values on this rank's share of the vertices to values on the local vertices. Collective."""
        local = np.zeros(self.num_local, share.dtype)
        filled = [self.frame(local)[self.box]]
        copy_boxes(
            self.graph.team, self._shares, self._boxes_of_share(share), self.tiling, filled, share.dtype
        )
        return local


def lattice_of(graph: GraphRecord) -> Lattice | None:
    """Collective. None unless the graph is a grid, or a sample of its arcs lies on a lattice."""
    if not (grid := graph.grid):
        terminals = np.concatenate(graph.unlimited_terminals)
        return find_lattice(graph.team, graph.sample_of_ends(), graph.num_vertices, graph.num_arcs, terminals)
    if grid.cells not in graph.unlimited_terminals[0] or grid.cells + 1 not in graph.unlimited_terminals[1]:
        return None  # the source or the sink has become a hub
    fitting = [one for one in grid.offsets if np.all(np.abs(one) < grid.shape)]
    opposite = {one: tuple(-along for along in one) for one in fitting}
    offsets = [one for one in fitting if one > opposite[one] or opposite[one] not in fitting]
    return Lattice(0, grid.shape, offsets) if offsets else None


def terminal_arcs_of(graph: GraphRecord) -> int:
    """Collective. About how many arcs have an end at a terminal."""
    if grid := graph.grid:
        return graph.team.sum(grid.counts[-2:].sum())
    sample = graph.sample_of_ends()
    found = np.isin(sample, np.concatenate(graph.unlimited_terminals)).sum()
    return graph.team.sum(found * graph.num_own_arcs / max(len(sample), 1)) + sum(
        len(one.vertex) for one in graph.amounts
    )
