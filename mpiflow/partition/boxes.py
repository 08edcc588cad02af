"""A lattice cut into one box for each rank, and where each arc belongs in it."""

import functools
import math
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, even_offsets, offsets_of
from mpiflow.graph.arcs import Graph
from mpiflow.graph.grid import shifted, window
from mpiflow.graph.strides import Lattice, find_lattice
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.route import Route
from mpiflow.partition.lattice import Outline

TILE = 64  # vertices; boxes are padded to whole tiles, so that vectors and words need no remainder


class Frames(NamedTuple):
    """A row for each rank. A box with its rim is a *frame*, whose cells are local vertices in C order."""

    corner: Array
    shape: Array
    stride: Array
    margin: Array  # the vertices before the frame and after it, which have no links
    size: Array  # the number of local vertices


class Boxes:
    """Collective to make. A link lives with the owner of the cell that its offset starts from.

    Arrays over the local vertices stand in for arrays over the owned ones; their other entries mean nothing.
    """

    is_scattered = "boxes"  # the order of the local vertices, as checkpoints name it

    def __init__(self, graph: Graph, lattice: Lattice, pieces: tuple[int, ...]) -> None:
        """Each axis is cut into so many `pieces`. The ranks that this leaves over get empty boxes."""
        self.graph, self.lattice, self.crew, team = graph, lattice, math.prod(pieces), graph.team
        shape, offsets = np.array(lattice.shape), np.array(lattice.offsets).reshape(-1, len(lattice.shape))
        cuts = [even_offsets(length, count) for length, count in zip(lattice.shape, pieces, strict=True)]
        place = np.unravel_index(np.arange(self.crew), pieces)
        self._low, self._high = np.tile(shape, (2, team.size, 1))
        for k, corners in enumerate((self._low, self._high)):
            corners[: self.crew] = np.column_stack([cut[at + k] for cut, at in zip(cuts, place, strict=True)])
        # For each axis and each coordinate, what it adds to the number of the owner.
        self.owner_by_axis = [
            np.arange(count).repeat(np.diff(cut)) * math.prod(pieces[axis + 1 :])
            for axis, (count, cut) in enumerate(zip(pieces, cuts, strict=True))
        ]
        corner = np.maximum(self._low + offsets.min(axis=0, initial=0), 0)
        lengths = np.minimum(self._high + offsets.max(axis=0, initial=0), shape) - corner
        stride = np.column_stack([lengths[:, axis + 1 :].prod(axis=1) for axis in range(len(shape))])
        margin = (np.abs(stride @ offsets.T).max(axis=1, initial=0) // TILE + 2) * TILE
        # An odd number of tiles keeps the planes of the offsets from sharing their places in the cache.
        size = (-(-(lengths.prod(axis=1) + 2 * margin) // TILE) | 1) * TILE
        self.frames, self.num_local = Frames(corner, lengths, stride, margin, size), int(size[team.rank])
        self.margin, self.shape = int(margin[team.rank]), tuple(lengths[team.rank].tolist())
        self.steps: Array = offsets @ stride[team.rank]  # from a local vertex to its neighbour at each offset
        own = zip(
            self._low[team.rank] - corner[team.rank], self._high[team.rank] - corner[team.rank], strict=True
        )
        self.box = tuple(slice(int(low), int(high)) for low, high in own)  # within the frame

    def frame(self, values: Array) -> Array:
        """A view of an array over the local vertices in the shape of the frame."""
        return values[self.margin : self.margin + math.prod(self.shape)].reshape(self.shape)

    def hosts_of(self, offset: tuple[int, ...]) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """The owned cells that have a neighbour at an offset: within the box, and within the frame."""
        rank = self.graph.team.rank
        low, lengths = self._low[rank].tolist(), (self._high[rank] - self._low[rank]).tolist()
        inside = window(offset, lengths, low, self.lattice.shape)
        return inside, shifted(inside, [one.start for one in self.box])

    def make_halo(self) -> Halo:
        team, sizes = self.graph.team, (self._high - self._low).prod(axis=1)
        if self.crew == 1:
            return Halo(team, None, np.empty(0, np.int64), rim=(np.empty(0, np.int64), self.num_local))
        is_ghost, number = np.zeros(self.num_local, np.bool_), np.arange(self.num_local, dtype=np.uint32)
        for offset in self.lattice.offsets:
            if self.frame(is_ghost)[hosts := self.hosts_of(offset)[1]].size:
                self.frame(is_ghost)[shifted(hosts, offset)] = True
        self.frame(is_ghost)[self.box] = False
        ghosts = np.flatnonzero(is_ghost)
        cell = (
            np.column_stack(np.unravel_index(ghosts - self.margin, np.maximum(self.shape, 1)))
            + self.frames.corner[team.rank]
        )
        owner = sum(by_axis[along] for by_axis, along in zip(self.owner_by_axis, cell.T, strict=True))
        place = np.zeros(len(ghosts), np.int64)
        for axis in range(cell.shape[1]):
            place = place * (self._high - self._low)[owner, axis] + cell[:, axis] - self._low[owner, axis]
        order = np.argsort(place := place + offsets_of(sizes)[owner])
        owned = self.frame(number)[self.box].ravel()
        return Halo(team, offsets_of(sizes), place[order], owned, (number[ghosts[order]], self.num_local))

    def route_of(self, start: int, stop: int) -> Route:
        """Collective. From a range of cells to their owners, where they arrive in the order of the box."""
        *outer, last = self.owner_by_axis
        first_row, length = start // max(len(last), 1), max(len(last), 1)
        rows = np.arange(first_row, -(-stop // length))
        owner = sum(
            (
                by_axis[along]
                for by_axis, along in zip(
                    outer, np.unravel_index(rows, [max(len(one), 1) for one in outer] or 1), strict=False
                )
            ),
            np.zeros(len(rows), np.int64),
        )
        owners = owner.astype(np.uint16)[:, None] + last.astype(np.uint16)
        return Route(self.graph.team, owners.ravel()[start - first_row * length : stop - first_row * length])

    @functools.cached_property
    def _cells_of_share(self) -> slice:
        """Within this rank's share of the vertices."""
        share, first = self.graph.team.share(self.graph.num_vertices), self.lattice.first
        start, stop = (
            min(max(one, share.start), share.stop) for one in (first, first + math.prod(self.lattice.shape))
        )
        return slice(start - share.start, stop - share.start)

    @functools.cached_property
    def _route_of_share(self) -> Route:
        first = self.graph.team.share(self.graph.num_vertices).start - self.lattice.first
        cells = self._cells_of_share
        return self.route_of(
            *((first + cells.start, first + cells.stop) if cells.start < cells.stop else (0, 0))
        )

    def to_shares(self, owned: Array) -> Array:
        """From values on the local vertices to values on this rank's share of the vertices. Collective."""
        team = self.graph.team
        share = np.zeros(int(np.diff(self.graph.vertex_offsets)[team.rank]), owned.dtype)
        values = self.frame(owned)[self.box].ravel()
        share[self._cells_of_share] = values if team.size == 1 else self._route_of_share.reply(values)
        return share

    def from_shares(self, share: Array) -> Array:
        """Collective."""
        values, local = share[self._cells_of_share], np.zeros(self.num_local, share.dtype)
        box = self.frame(local)[self.box]
        box[...] = (values if self.graph.team.size == 1 else self._route_of_share.send(values)).reshape(
            box.shape
        )
        return local


def lattice_of(graph: Graph) -> Lattice | None:
    """Collective. None unless the graph is a grid, or a sample of its arcs lies on a lattice."""
    if not (grid := graph._grid):
        terminals = np.concatenate(graph._unlimited)
        return find_lattice(graph.team, graph._sample(), graph.num_vertices, graph.num_arcs, terminals)
    if grid.cells not in graph._unlimited[0] or grid.cells + 1 not in graph._unlimited[1]:
        return None  # the source or the sink has become a hub
    fitting = [one for one in grid.offsets if np.all(np.abs(one) < grid.shape)]
    opposite = {one: tuple(-along for along in one) for one in fitting}
    offsets = [one for one in fitting if one > opposite[one] or opposite[one] not in fitting]
    return Lattice(0, grid.shape, offsets) if offsets else None


def terminal_arcs_of(graph: Graph) -> int:
    """Collective. About how many arcs have an end at a terminal."""
    if grid := graph._grid:
        return graph.team.sum(grid.counts[-2:].sum())
    sample = graph._sample()
    found = np.isin(sample, np.concatenate(graph._unlimited)).sum()
    return graph.team.sum(found * graph._own_arcs / max(len(sample), 1)) + sum(
        len(one.vertex) for one in graph._amounts
    )


def outline_of(lattice: Lattice) -> Outline:
    return Outline(lattice.first, lattice.shape, tuple(np.abs(lattice.offsets).mean(axis=0)))
