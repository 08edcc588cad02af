"""Finding, by arithmetic, where each input arc of a lattice belongs.

An arc's *host* is the rank that holds its link, which is the owner of the cell that the link's offset starts
from. Its *slot* says what it is on that rank. For an arc between two cells, the slot is twice the link's
number, plus one if the arc leads down to a lower vertex. Terminal arcs and idle arcs have the slots that
`linking` describes.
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

_HASH = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, the usual factor for hashing by a product
# The hash table of the directions has 2 to this power rows. More rows make collisions rarer, but take more of
# the cache.
_TABLE_BITS = 12
# On several ranks, at least this many chunks of arcs are located and sent at a time. More chunks mean fewer
# rounds, each of which costs three exchanges, but larger temporary arrays.
_CHUNKS_PER_ROUND = 2


class NotALatticeError(Exception):
    """An arc does not fit the lattice that a sample showed, or has a parallel arc. All ranks raise it."""


class _Guide(NamedTuple):
    """All that the kernels need to know about the lattice and the ranks' boxes.

    A *frame* is a box padded with its ghost cells. Its cells are a rank's local vertices, in C order.
    """

    first: int  # the vertex that is cell 0
    cells: int  # their number
    source: int
    sink: int
    rank: int
    candidates: Array  # the hash table from head - tail to the directions; see `_direction_hash_table`
    checks_ends: bool  # whether an arc's coordinates are needed: to find its host, or to tell its offset
    shape: Array
    stride: Array  # of each axis, in cells
    inverse: Array  # of each stride
    offsets: Array
    reach: Array  # the longest offset along each axis
    cuts: Cuts  # the boundaries between the boxes
    # The other arrays have a row for each rank.
    inner_span: Array  # its box's start and stop on the last axis, kept `reach` from the lattice's ends
    frame_stride: Array
    frame_origin: Array  # the local number that the first cell of the lattice would have
    frame_steps: Array  # from a local vertex to its neighbour at each offset
    plane_size: Array  # the number of local vertices, and so of the links of one offset


@inlined
def _hash_row(difference: Int) -> Int:
    """Return the row of the hash table at which the search for an arc's head - tail starts."""
    return np.uint64(difference) * _HASH >> np.uint64(64 - _TABLE_BITS)


@inlined
def _locate_cell(guide: _Guide, cell: Int, offset: Int, coordinates: Array) -> tuple[Int, Int, Int, Int]:
    """Return the owner of a cell, what to add to the cell to get its local number, and a range of cells.

    The owner is -1 if the cell has no neighbour at the offset with the number `offset`. A negative `offset`
    skips that test. The range, a start and a stop, may be empty. Its cells share the first two results and
    have all their neighbours, so they need no call of their own. `coordinates` is scratch space.
    """
    fits: Int = True
    is_inner: Int = True
    remainder = cell
    for axis in range(len(coordinates)):
        # The half keeps the product away from whole numbers, so it rounds down rightly below 2^51.
        coordinates[axis] = along = np.int64((remainder + 0.5) * guide.inverse[axis])
        remainder -= along * guide.stride[axis]
        fits &= offset < 0 or 0 <= along + guide.offsets[np.uint64(offset), axis] < guide.shape[axis]
        is_inner &= guide.reach[axis] <= along < guide.shape[axis] - guide.reach[axis]
    host = owner_of(guide.cuts, coordinates)
    to_local = guide.frame_origin[np.uint64(host)] - cell
    for axis in range(len(coordinates)):
        to_local += coordinates[axis] * guide.frame_stride[np.uint64(host), axis]
    # After the loop, `along` is the coordinate on the last axis.
    start, stop = (
        guide.inner_span[np.uint64(host), 0],
        guide.inner_span[np.uint64(host), 1 if is_inner else 0],
    )
    return host if fits else -1, to_local, cell - along + start, cell - along + stop


@kernel
def _locate(guide: _Guide, tail: Array, head: Array, coordinates: Array, hosts: Array, slots: Array) -> bool:
    """Fill in the rank that holds each arc's link, and its slot there. Return whether all arcs fit.

    It stops at the first arc that does not lie on the lattice. An arc near the previous one is located
    without finding its coordinates. Idle arcs, and those from the source to the sink, stay on this rank.
    `coordinates` is scratch space.
    """
    owner, to_local, start, stop = 0, guide.frame_origin[0], 0, 0 if guide.checks_ends else guide.cells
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
                owner, to_local, start, stop = _locate_cell(guide, cell, -1, coordinates)
            host, slot = owner, terminal_index(2 * (cell + to_local) + (j == guide.sink))
        else:
            if max(np.uint64(i - guide.first), np.uint64(j - guide.first)) >= np.uint64(guide.cells):
                return False
            # Several offsets can have the same head - tail. The one that stays within the lattice is right.
            row, host = _hash_row(j - i), -1
            while host < 0:
                direction = guide.candidates[row, 1] - 1
                if direction < 0:
                    return False
                if guide.candidates[row, 0] == j - i:
                    cell = (j if direction & 1 else i) - guide.first
                    if not start <= cell < stop:
                        owner, to_local, start, stop = _locate_cell(guide, cell, direction >> 1, coordinates)
                    host = owner
                row += np.uint64(1)
            step = guide.frame_steps[np.uint64(host), np.uint64(direction >> 1)]
            link = (direction >> 1) * guide.plane_size[np.uint64(host)] + cell + to_local + min(step, 0)
            slot = 2 * link + ((direction & 1) ^ (step < 0))
        hosts[k], slots[k] = host, slot
    return True


def _direction_hash_table(steps: list[int]) -> Array:
    """Return a hash table from an arc's head - tail to its direction, given the step of each offset.

    Direction 2d runs along offset d, and 2d + 1 against it. A row has a difference and one more than its
    direction, so an empty row has 0 there. A collision takes the next empty row. Spare rows at the end keep a
    search from having to wrap around.
    """
    table = np.zeros(((1 << _TABLE_BITS) + 2 * len(steps) + 1, 2), np.int64)
    for direction in range(2 * len(steps)):
        difference = -steps[direction >> 1] if direction & 1 else steps[direction >> 1]
        row = (difference * int(_HASH) % 2**64) >> (64 - _TABLE_BITS)  # as in `_hash_row`
        empty_row = row + np.argmin(table[row:, 1] != 0)
        table[empty_row] = difference, direction + 1
    return table


class LocatedArcs(NamedTuple):
    """A chunk of this rank's input arcs, with where each belongs."""

    chunk: slice  # of this rank's slice
    capacity: Array  # of each arc, as in the input
    host: Array  # the rank that holds each arc's link
    slot: Array  # the half-link or terminal arc that each arc is on that rank


class Locator:
    """Finds, for each input arc of a lattice, the rank that holds its link and its slot on that rank."""

    def __init__(self, graph: GraphRecord, boxes: Boxes) -> None:
        self._graph = graph
        first, shape, offsets = boxes.lattice
        frames, layout = boxes.frames, boxes.layout
        self.slot_type = smallest_type(0, 4 * len(offsets) * int(frames.size.max()), [np.int32])
        stride = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
        steps = (np.array(offsets) @ stride).tolist()
        has_ambiguous_steps = len(set(map(abs, steps))) < len(steps)
        sources, sinks = graph.unlimited_terminals
        reach = np.abs(offsets).max(axis=0)
        self._guide = _Guide(
            first=first,
            cells=math.prod(shape),
            # Where all sources or all sinks have amounts, a number that no vertex has stands in.
            source=int(sources[0]) if len(sources) else -1,
            sink=int(sinks[0]) if len(sinks) else -2,
            rank=graph.team.rank,
            candidates=_direction_hash_table(steps),
            checks_ends=boxes.active_ranks > 1 or has_ambiguous_steps,
            shape=np.array(shape),
            stride=stride,
            inverse=1 / stride,
            offsets=np.array(offsets),
            reach=reach,
            cuts=layout.cuts,
            inner_span=np.c_[layout.low[:, -1], layout.high[:, -1]].clip(reach[-1], shape[-1] - reach[-1]),
            frame_stride=frames.stride,
            frame_origin=frames.margin - (frames.corner * frames.stride).sum(axis=1),
            frame_steps=frames.stride @ np.array(offsets).T,
            plane_size=frames.size,
        )

    def rounds(self) -> Iterator[LocatedArcs]:
        """Yield this rank's arcs with their hosts and slots, in as many chunks on every rank. Collective.

        If an arc does not fit the lattice, all ranks raise `NotALatticeError` after the last chunk. Until
        then the rank that found it yields idle arcs, so that the caller's exchanges still match.
        """
        graph, team, fits = self._graph, self._graph.team, True
        coordinates = np.empty(len(self._guide.shape), np.int64)
        for chunk in team.rounds(graph.num_own_arcs, _CHUNKS_PER_ROUND):
            tail, head, capacity = graph.arcs_in(chunk)
            host, slot = np.empty(len(tail), np.uint16), np.empty(len(tail), self.slot_type)
            if fits:
                fits = _locate(
                    self._guide,
                    graph.merge_terminals(tail),
                    graph.merge_terminals(head),
                    coordinates,
                    host,
                    slot,
                )
            if not fits:
                host[:], slot[:] = team.rank, IDLE
            yield LocatedArcs(chunk, capacity, host, slot)
        if team.any(not fits):
            raise NotALatticeError

    def at_hosts(self) -> Iterator[tuple[LocatedArcs, Route, Array]]:
        """Send the arcs' slots to the ranks that hold their links, a chunk at a time. Collective.

        Yields this rank's located arcs, the route that takes them there, and the slots that arrived here.
        """
        for located in self.rounds():
            route = Route(self._graph.team, located.host)
            yield located, route, route.send(located.slot)
