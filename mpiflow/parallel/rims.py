"""The halo of a box of a lattice, whose exchanges copy subarrays.

A rank stores its box padded with ghost cells, and that padded box is called its *frame*. The layer of ghosts
is its *rim*. What two ranks have in common is a box again, called a *patch*, so an exchange needs no lists of
vertices.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, dense_empty, offsets_of
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.team import Buffers, Team
from mpiflow.parallel.tiling import Box, Tiling, box_between, split_into


class Patch(NamedTuple):
    """A box of cells that this rank and another both have. One of them owns it, and the other has ghosts."""

    rank: int  # the other rank
    box: Box
    is_ghost: bool  # whether this rank has the ghosts


def patches_of(boxes: Tiling, rank: int, offsets: Array, corner: Array) -> list[Patch]:
    """Return the patches of cells that a rank has in common with its neighbours. Not collective.

    `boxes` has one box for each rank. A box has as ghosts the cells to which one of the `offsets` leads from
    it, and enough others to make each patch a box. The coordinates are counted from `corner`. Two neighbours
    list the patches between them in the same order.
    """
    reach, patches = np.abs(offsets).max(axis=0), []
    is_near = np.all((boxes.low < boxes.high[rank] + reach) & (boxes.high > boxes.low[rank] - reach), axis=1)
    for other in np.flatnonzero(is_near & (boxes.rank != rank)).tolist():
        for ghost_rank, owner in sorted([(rank, other), (other, rank)]):
            # For each offset, the part of the owner's box that it reaches from the box of `ghost_rank`.
            low = np.maximum(boxes.low[ghost_rank] + offsets, boxes.low[owner])
            high = np.minimum(boxes.high[ghost_rank] + offsets, boxes.high[owner])
            meets = np.all(low < high, axis=1)
            if meets.any():
                box = box_between(low[meets].min(axis=0) - corner, high[meets].max(axis=0) - corner)
                patches.append(Patch(other, box, ghost_rank == rank))
    return patches


class _Staging(NamedTuple):
    """Contiguous copies of some patches, which last from one exchange to the next."""

    copies: list[tuple[Box, Array]]
    messages: Buffers  # the same memory, as bytes


class Rims(Halo):
    """The halo of one box of a lattice, whose ghosts are the cells around the box.

    The box and its ghosts are stored together in C order, so the ghosts lie among the owned vertices. Every
    local vertex therefore counts as owned, and a ghost's entry in an array over the owned vertices is 0.
    There is a portal for each cell of each patch, in the order of the patches.
    """

    def __init__(
        self, team: Team, num_local: int, frame: Callable[[Array], Array], patches: Sequence[Patch]
    ) -> None:
        """`frame` takes an array over the local vertices, and returns a view of the box with its ghosts."""
        super().__init__(team, None, np.empty(0, np.int64))
        self.num_owned = self.num_local = num_local
        self._frame, self._patches = frame, patches
        self._shapes = [tuple(span.stop - span.start for span in patch.box) for patch in patches]
        sizes = [math.prod(shape) for shape in self._shapes]
        ranks = [patch.rank for patch in patches]
        self._starts = offsets_of(sizes)  # the first portal of each patch
        self.neighbours = list(dict.fromkeys(ranks))
        first_patches = [ranks.index(neighbour) for neighbour in self.neighbours]
        self.portal_offsets = self._starts[[*first_patches, len(patches)]]
        self.portal_vertex = self._vertices_of_patches()
        self.at_ghost = np.repeat(np.array([patch.is_ghost for patch in patches], np.bool_), sizes)
        self._stagings: dict[tuple[np.dtype, bool], _Staging] = {}

    def _vertices_of_patches(self) -> Array:
        """Return the local vertex of each portal, that is, of each cell of each patch."""
        # This array has a byte for each vertex, so the address and the strides of a view tell the numbers of
        # its vertices. It is never written, and so takes no memory, unlike an array of all the numbers.
        untouched = np.empty(self.num_local, np.uint8)
        vertices = np.empty(self._starts[-1], np.uint32)
        for part, piece in zip(self._parts(untouched), self._pieces(vertices), strict=True):
            steps = (
                np.arange(length) * stride for length, stride in zip(part.shape, part.strides, strict=True)
            )
            first_vertex = part.ctypes.data - untouched.ctypes.data
            piece[...] = sum(np.ix_(*steps), first_vertex)
        return vertices

    def _parts(self, values: Array) -> list[Array]:
        """Return each patch as a view of an array over the local vertices."""
        frame = self._frame(values)
        return [frame[patch.box] for patch in self._patches]

    def _pieces(self, by_portal: Array) -> list[Array]:
        """Return each patch as a view of an array over the portals."""
        return split_into(by_portal, self._shapes)

    def at_portals(self, values: Array) -> Array:
        """Return the value at each portal's vertex. Not collective."""
        by_portal = np.empty(len(self.portal_vertex), values.dtype)
        for part, piece in zip(self._parts(values), self._pieces(by_portal), strict=True):
            piece[...] = part
        return by_portal

    def add_at_portals(self, values: Array, amounts: Array) -> None:
        """Add an amount to the value at each portal's vertex. Not collective."""
        for part, piece in zip(self._parts(values), self._pieces(amounts), strict=True):
            part += piece

    def _staging(self, dtype: np.dtype, of_ghosts: bool) -> _Staging:
        """Return the message buffers for the patches of ghosts, or else for the owned patches.

        They are made once for each dtype, and then reused.
        """
        if (dtype, of_ghosts) not in self._stagings:
            pairs = zip(self._patches, self._shapes, strict=True)
            own = [(patch, np.empty(shape, dtype)) for patch, shape in pairs if patch.is_ghost == of_ghosts]
            pieces = self.team.split_messages((patch.rank, copy) for patch, copy in own)
            self._stagings[dtype, of_ghosts] = _Staging(
                copies=[(patch.box, copy) for patch, copy in own],
                messages=[(rank, piece.data) for rank, piece in pieces],
            )
        return self._stagings[dtype, of_ghosts]

    def _exchange_patches(self, values: Array, from_ghosts: bool) -> list[tuple[Array, Array]]:
        """Send the ghosts' values to their owners, or else the owners' values to their ghosts. Collective.

        Returns a pair for each patch that received something: its view of `values`, and the values that
        arrived. `values` itself is not changed.
        """
        if not self.neighbours:
            return []
        leaving = self._staging(values.dtype, of_ghosts=from_ghosts)
        arriving = self._staging(values.dtype, of_ghosts=not from_ghosts)
        frame = self._frame(values)
        for box, copy in leaving.copies:
            copy[...] = frame[box]
        self.team.exchange_buffers(leaving.messages, arriving.messages)
        return [(frame[box], copy) for box, copy in arriving.copies]

    def update_ghosts(self, values: Array) -> None:
        """Overwrite each ghost's entry of `values` with its owner's. Collective."""
        for part, arrived in self._exchange_patches(values, from_ghosts=False):
            part[...] = arrived

    def _add_ghosts(self, values: Array) -> None:
        """Add each ghost's value to that of its owner, and leave the ghost's as it is. Collective."""
        for part, arrived in self._exchange_patches(values, from_ghosts=True):
            part += arrived

    def any_on_ghosts(self, values: Array) -> bool:
        """Return whether a ghost has a value other than 0. Not collective."""
        frame = self._frame(values)
        return any(np.count_nonzero(frame[patch.box]) for patch in self._patches if patch.is_ghost)

    def clear_ghosts(self, values: Array) -> None:
        """Set the values of the ghosts to 0. Not collective."""
        frame = self._frame(values)
        for patch in self._patches:
            if patch.is_ghost:
                frame[patch.box] = 0

    def owned(self, values: Array) -> Array:
        """Return `values` with 0 at the ghosts, as a copy if any ghost is not 0 already. Not collective."""
        if not self.any_on_ghosts(values):
            return values
        copy = dense_empty(len(values), values.dtype)
        copy[:] = values
        self.clear_ghosts(copy)
        return copy
