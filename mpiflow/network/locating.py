"""Finding the host and the slot of each arc of a lattice, a round of arcs at a time.

The *slot* of an inner arc is twice its link's number, plus one if it leads down; the others are as in
`linking`.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int, smallest_type
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.graph.record import GraphRecord
from mpiflow.network.linking import DIRECT, IDLE, terminal_index
from mpiflow.parallel.route import Route
from mpiflow.partition.boxes import Boxes
from mpiflow.partition.layout import Cuts, owner_of

_HASH = np.uint64(0x9E3779B97F4A7C15)
_TABLE_BITS = 12
_CHUNKS_A_ROUND = 2  # on several ranks, since a round costs three exchanges


class NotALatticeError(Exception):
    """On all ranks: an arc does not fit the lattice that a sample showed, or has a parallel one."""


class _Guide(NamedTuple):
    first: int
    cells: int
    source: int
    sink: int
    rank: int
    # Hashed rows of head - tail, and one more than twice the offset, plus one if against it.
    candidates: Array
    checks_ends: bool  # whether an arc's coordinates are needed: to find its host, or to tell its offset
    shape: Array
    stride: Array
    inverse: Array  # of each stride
    offsets: Array
    reach: Array  # of the offsets, along each axis
    cuts: Cuts
    stretch: Array  # for each rank, the start and the stop of its cells in a row that have all neighbours
    frame_stride: Array  # a row for each rank, like those below
    frame_origin: Array  # the local number that the first cell of the lattice would have
    frame_steps: Array
    plane: Array


@inlined
def _row_of(difference: Int) -> Int:
    return np.uint64(difference) * _HASH >> np.uint64(64 - _TABLE_BITS)


@inlined
def _place(guide: _Guide, cell: Int, offset: Int, at: Array) -> tuple[Int, Int, Int, Int]:
    """The owner of a cell, or -1 if it has no neighbour at an `offset` of 0 or more, and what its local
    number exceeds its own by. Then a range of cells that share both, and have all their neighbours."""
    fits: Int = True
    is_inner: Int = True
    rest = cell
    for axis in range(len(at)):
        # The half keeps the product away from whole numbers, so it rounds down rightly below 2^51.
        at[axis] = along = np.int64((rest + 0.5) * guide.inverse[axis])
        rest -= along * guide.stride[axis]
        fits &= offset < 0 or 0 <= along + guide.offsets[np.uint64(offset), axis] < guide.shape[axis]
        is_inner &= guide.reach[axis] <= along < guide.shape[axis] - guide.reach[axis]
    host = owner_of(guide.cuts, at)
    shift = guide.frame_origin[np.uint64(host)] - cell
    for axis in range(len(at)):
        shift += at[axis] * guide.frame_stride[np.uint64(host), axis]
    start, stop = guide.stretch[np.uint64(host), 0], guide.stretch[np.uint64(host), 1 if is_inner else 0]
    return host if fits else -1, shift, cell - along + start, cell - along + stop


@kernel
def _locate(guide: _Guide, tail: Array, head: Array, at: Array, hosts: Array, slots: Array) -> bool:
    """Returns whether all arcs fit. An arc near the last one is placed without finding its coordinates."""
    owner, shift, start, stop = 0, guide.frame_origin[0], 0, 0 if guide.checks_ends else guide.cells
    for k in range(len(tail)):
        i, j, host = tail[k], head[k], guide.rank
        if i == j or i == guide.sink or j == guide.source:
            slot = IDLE
        elif i == guide.source and j == guide.sink:
            slot = DIRECT
        elif i == guide.source or j == guide.sink:
            cell = (j if i == guide.source else i) - guide.first
            if np.uint64(cell) >= np.uint64(guide.cells):
                return False
            if not start <= cell < stop:
                owner, shift, start, stop = _place(guide, cell, -1, at)
            host, slot = owner, terminal_index(2 * (cell + shift) + (j == guide.sink))
        else:
            if max(np.uint64(i - guide.first), np.uint64(j - guide.first)) >= np.uint64(guide.cells):
                return False
            row, host = _row_of(j - i), -1
            while host < 0:
                way = guide.candidates[row, 1] - 1
                if way < 0:
                    return False
                if guide.candidates[row, 0] == j - i:
                    cell = (j if way & 1 else i) - guide.first
                    if not start <= cell < stop:
                        owner, shift, start, stop = _place(guide, cell, way >> 1, at)
                    host = owner
                row += np.uint64(1)
            step = guide.frame_steps[np.uint64(host), np.uint64(way >> 1)]
            link = (way >> 1) * guide.plane[np.uint64(host)] + cell + shift + min(step, 0)
            slot = 2 * link + ((way & 1) ^ (step < 0))
        hosts[k], slots[k] = host, slot
    return True


class Round(NamedTuple):
    chunk: slice  # of this rank's slice
    capacity: Array  # of its arcs
    host: Array
    slot: Array


class Locator:
    def __init__(self, graph: GraphRecord, boxes: Boxes) -> None:
        self._graph, (first, shape, offsets), frames = graph, boxes.lattice, boxes.frames
        self.slot_type = smallest_type(0, 4 * len(offsets) * int(frames.size.max()), [np.int32])
        stride = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
        steps = (np.array(offsets) @ stride).tolist()
        candidates = np.zeros(((1 << _TABLE_BITS) + 2 * len(offsets) + 1, 2), np.int64)
        for way in range(2 * len(offsets)):
            difference = -steps[way >> 1] if way & 1 else steps[way >> 1]
            row = difference * int(_HASH) % 2**64 >> 64 - _TABLE_BITS
            candidates[row + np.argmin(candidates[row:, 1] != 0)] = difference, way + 1
        source, sink = (
            int(group[0]) if len(group) else -1 - k for k, group in enumerate(graph.unlimited_terminals)
        )
        reach, layout = np.abs(offsets).max(axis=0), boxes.layout
        self._guide = _Guide(
            first,
            math.prod(shape),
            source,
            sink,
            graph.team.rank,
            candidates,
            boxes.active_ranks > 1 or len(set(map(abs, steps))) < len(steps),
            np.array(shape),
            stride,
            1 / stride,
            np.array(offsets),
            reach,
            layout.cuts,
            np.c_[layout.low[:, -1], layout.high[:, -1]].clip(reach[-1], shape[-1] - reach[-1]),
            frames.stride,
            frames.margin - (frames.corner * frames.stride).sum(axis=1),
            frames.stride @ np.array(offsets).T,
            frames.size,
        )

    def rounds(self) -> Iterator[Round]:
        """Collective. Raises `NotALatticeError` after the last round."""
        graph, team, fits = self._graph, self._graph.team, True
        at = np.empty(len(self._guide.shape), np.int64)
        for chunk in team.rounds(graph.num_own_arcs, _CHUNKS_A_ROUND):
            tail, head, capacity = graph.arcs_in(chunk)
            host, slot = np.empty(len(tail), np.uint16), np.empty(len(tail), self.slot_type)
            fits = fits and _locate(
                self._guide, graph.merge_terminals(tail), graph.merge_terminals(head), at, host, slot
            )
            if not fits:
                host[:], slot[:] = team.rank, IDLE
            yield Round(chunk, capacity, host, slot)
        if team.any(not fits):
            raise NotALatticeError

    def at_hosts(self) -> Iterator[tuple[Round, Route, Array]]:
        """Collective. Each round with its route, and the slots that arrive by it."""
        for found in self.rounds():
            route = Route(self._graph.team, found.host)
            yield found, route, route.send(found.slot)
