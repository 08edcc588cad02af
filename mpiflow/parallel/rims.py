"""The halo of a box of a lattice, whose exchanges copy subarrays."""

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

    rank: int
    box: Box
    is_ghost: bool


def patches_of(boxes: Tiling, rank: int, offsets: Array, corner: Array) -> list[Patch]:
    """Return a rank's patches, counted from `corner`, in an order on which neighbours agree. Not collective.

    A box has as ghosts the cells to which an offset leads from it, and enough others to fill out each patch.
    """
    reach, patches = np.abs(offsets).max(axis=0), []
    is_near = np.all((boxes.low < boxes.high[rank] + reach) & (boxes.high > boxes.low[rank] - reach), axis=1)
    for other in np.flatnonzero(is_near & (boxes.rank != rank)).tolist():
        for host, owner in sorted([(rank, other), (other, rank)]):
            low = np.maximum(boxes.low[host] + offsets, boxes.low[owner])
            high = np.minimum(boxes.high[host] + offsets, boxes.high[owner])
            if (meets := np.all(low < high, axis=1)).any():
                box = box_between(low[meets].min(axis=0) - corner, high[meets].max(axis=0) - corner)
                patches.append(Patch(other, box, host == rank))
    return patches


class _Staging(NamedTuple):
    """Contiguous copies of some patches, which last from one exchange to the next."""

    copies: list[tuple[Box, Array]]
    messages: Buffers  # the same memory, as bytes


class Rims(Halo):
    """The ghosts lie among the owned vertices, in the `frame` of a box. Every local vertex therefore counts
    as owned, and a ghost's entry in an array over the owned vertices is 0. Portals follow the patches."""

    def __init__(
        self, team: Team, num_local: int, frame: Callable[[Array], Array], patches: Sequence[Patch]
    ) -> None:
        """`frame` takes an array over the local vertices, and returns a view of the box with its rim."""
        super().__init__(team, None, np.empty(0, np.int64))
        self.num_owned = self.num_local = num_local
        self._frame, self._patches = frame, patches
        self._shapes = [tuple(one.stop - one.start for one in patch.box) for patch in patches]
        sizes, ranks = list(map(math.prod, self._shapes)), [patch.rank for patch in patches]
        self._starts = offsets_of(sizes)
        self.neighbours = list(dict.fromkeys(ranks))
        self.portal_offsets = self._starts[[*map(ranks.index, self.neighbours), len(ranks)]]
        self.portal_vertex = self._vertices_of_patches()
        self.at_ghost = np.repeat(np.array([patch.is_ghost for patch in patches], np.bool_), sizes)
        self._stagings: dict[tuple[np.dtype, bool], _Staging] = {}

    def _vertices_of_patches(self) -> Array:
        untouched = np.empty(self.num_local, np.uint8)  # its addresses count the vertices
        vertices = np.empty(self._starts[-1], np.uint32)
        for part, piece in zip(self._parts(untouched), self._pieces(vertices), strict=True):
            steps = (
                np.arange(length) * stride for length, stride in zip(part.shape, part.strides, strict=True)
            )
            piece[...] = sum(np.ix_(*steps), part.ctypes.data - untouched.ctypes.data)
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
        """Return the message buffers for the patches of ghosts, or else for the owned patches."""
        if (dtype, of_ghosts) not in self._stagings:
            pairs = zip(self._patches, self._shapes, strict=True)
            own = [(patch, np.empty(shape, dtype)) for patch, shape in pairs if patch.is_ghost == of_ghosts]
            pieces = self.team.in_pieces((patch.rank, copy) for patch, copy in own)
            self._stagings[dtype, of_ghosts] = _Staging(
                [(patch.box, copy) for patch, copy in own], [(rank, piece.data) for rank, piece in pieces]
            )
        return self._stagings[dtype, of_ghosts]

    def _carry(self, values: Array, from_ghosts: bool) -> list[tuple[Array, Array]]:
        """Send the ghosts to their owners or the reverse. Return each part that got values, and those."""
        if not self.neighbours:
            return []
        leaving, arriving = (self._staging(values.dtype, kind) for kind in (from_ghosts, not from_ghosts))
        frame = self._frame(values)
        for box, copy in leaving.copies:
            copy[...] = frame[box]
        self.team.trade(leaving.messages, arriving.messages)
        return [(frame[box], copy) for box, copy in arriving.copies]

    def update_ghosts(self, values: Array) -> None:
        for part, arrived in self._carry(values, from_ghosts=False):
            part[...] = arrived

    def _add_ghosts(self, values: Array) -> None:
        for part, arrived in self._carry(values, from_ghosts=True):
            part += arrived

    def any_on_ghosts(self, values: Array) -> bool:
        frame = self._frame(values)
        return any(np.count_nonzero(frame[patch.box]) for patch in self._patches if patch.is_ghost)

    def clear_ghosts(self, values: Array) -> None:
        frame = self._frame(values)
        for patch in self._patches:
            if patch.is_ghost:
                frame[patch.box] = 0

    def owned(self, values: Array) -> Array:
        if not self.any_on_ghosts(values):
            return values
        copy = dense_empty(len(values), values.dtype)
        copy[:] = values
        self.clear_ghosts(copy)
        return copy
