"""Kernels of the sweeps on a lattice, which work a tile of consecutive vertices at a time."""

from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel, prefetch
from mpiflow.compiled.vectors import LANES, move_apart, move_in_pairs, word_at
from mpiflow.network.links import Strided
from mpiflow.partition.boxes import TILE

# What a move along one offset needs: its step, where its flows start, and how to read its capacities.
MOVE = np.dtype(
    [(name, np.int64) for name in ("step", "flow", "there", "back", "bits_there", "bits_back")]
    + [(name, np.float32) for name in ("width_there", "width_back")]
)
ORDERS = 16  # of the moves, which the tiles take in turn
_TILES_A_TURN = 32


@inlined
def _move_tile(move: Any, code: Array, flow: Array, excess: Array, first: int, factor: Any) -> None:
    step, plane, there, back = move.step, move.flow, move.there, move.back
    up, down = (move.bits_there, move.width_there), (move.bits_back, move.width_back)
    # With many offsets there are more planes than the processor follows by itself.
    for k in range(0, TILE, LANES):
        prefetch(flow, plane + first + TILE + k)
    if step >= LANES:
        for k in range(0, TILE, LANES):
            v = first + k
            move_apart(
                flow, plane + v, excess, v, v + step, code, (there + v, *up), (back + v, *down), factor
            )
    elif step == 1:
        for parity in range(2):
            for k in range(0, TILE, LANES):
                v = first + k + parity
                move_in_pairs(
                    flow, plane + v, excess, v, v, code, (there + v, *up), (back + v, *down), factor
                )
    else:
        for v in range(first, first + TILE):
            wanted = flow[plane + v] + factor * (excess[v] - excess[v + step])
            most, least = (
                up[1] * np.float32(code[there + v] & up[0]),
                -down[1] * np.float32(code[back + v] & down[0]),
            )
            moved = max(min(wanted, most), least)
            amount, flow[plane + v] = moved - flow[plane + v], moved
            excess[v] -= amount
            excess[v + step] += amount


@inlined
def _may_have_any(flags: Array, first: int, stop: int) -> bool:
    """Return False if a whole turn has no flag set. Its flags are read eight at a time."""
    if stop - first < _TILES_A_TURN:
        return True
    found = np.uint64(0)
    for k in range(0, _TILES_A_TURN, 8):
        found |= word_at(flags, first + k)
    return bool(found)


@kernel
def sweep(
    moves: Array,
    turn: int,
    code: Array,
    flow: Array,
    excess: Array,
    is_active: Array,
    lag: int,
    factors: Array,
) -> None:
    """One sweep of the active tiles for each of `factors`. `moves` has a row for each of the ORDERS.

    The sweeps share one pass over memory: each follows the last at a distance of `lag` tiles.
    """
    for front in range(0, len(is_active) + lag * (len(factors) - 1), _TILES_A_TURN):
        for k in range(len(factors)):
            first, stop = max(front - k * lag, 0), min(front + _TILES_A_TURN - k * lag, len(is_active))
            for tile in range(first, stop if _may_have_any(is_active, first, stop) else first):
                if is_active[np.uint64(tile)]:
                    order = np.uint64(turn + k + 7 * tile) % np.uint64(ORDERS)
                    for place in range(moves.shape[1]):
                        _move_tile(
                            moves[order, np.uint64(place)], code, flow, excess, tile * TILE, factors[k]
                        )


@kernel
def convert_excess(excess: Array, bias: np.float32, real: Array) -> None:
    """Store each excess, less the `bias`, as a float."""
    for vertex in range(len(real)):
        real[vertex] = np.float32(excess[vertex]) - bias


@kernel
def start_using(is_active: Array, moves: Array, flow: Array, is_used: Array) -> None:
    """Write a zero into the flows of each new tile. A page that is read first costs two faults instead of
    one."""
    for tile in range(len(is_active)):
        if is_active[tile] and not is_used[tile]:
            is_used[tile] = True
            for k in range(len(moves)):
                flow[moves[k].flow + tile * TILE] = 0


@kernel
def review(
    excess: Array, may_differ: Array, patience: float, least_margin: float, margin: Array, is_undecided: Array
) -> None:
    """A tile's `margin` is how far its excesses are from changing sign, and 0 if they have both signs.

    It is undecided if, at the pace since the last review, that margin is gone within `patience` reviews.
    """
    bits = excess.view(np.int32)  # unlike those of floats, minima of integers vectorise
    for tile in range(len(margin)):
        is_undecided[tile] = False
        if may_differ[tile]:
            least, negatives, own = np.int32(2**31 - 1), np.int32(0), bits[tile * TILE :]
            for k in range(TILE):
                least = np.int32(min(least, np.int32(own[k] & 0x7FFFFFFF)))
                negatives = np.int32(negatives + (own[k] < 0))
            now = np.int32(least).view(np.float32) * ((negatives == 0) - (negatives == TILE))
            is_undecided[tile] = abs(now) <= least_margin + patience * abs(now - margin[tile])
            margin[tile] = now


@kernel
def mark_beside(flags: Array, distances: Array, marks: Array) -> None:
    """Mark each tile from which one of the `distances` leads to a flagged one."""
    for distance in distances:
        own, others = marks[max(-distance, 0) :], flags[max(distance, 0) :]
        for tile in range(min(len(own), len(others))):
            own[tile] |= others[tile]


@inlined
def _limit(entry: Int, width: Int, shift: Int, mask: Int) -> Int:
    return width * (np.int64(entry) >> shift & mask)


@kernel
def round_flows(links: Strided, code: Array, real: Array, is_used: Array, excess: Array) -> None:
    """From `real` to the links' own flows, which may share its memory. Adds them to the excesses."""
    for tile in range(len(is_used)):
        for offset in range(len(links.way) // 2 * is_used[tile]):
            up, down, first = links.way[2 * offset], links.way[2 * offset + 1], tile * TILE
            flows, reals = links.flow[up.flow + first :], real[up.flow + first :]
            there, back = code[up.code + first :], code[down.code + first :]
            upwards, downwards = (up.usable, up.shift, up.mask), (-down.usable, down.shift, down.mask)
            for k in range(TILE):
                most, least = _limit(there[k], *upwards), _limit(back[k], *downwards)
                flows[k] = max(min(np.int64(np.rint(reals[k])), most), least)
            tails, heads = excess[first:], excess[first + up.step :]
            for k in range(TILE):
                tails[k] -= flows[k]
            for k in range(TILE):
                heads[k] += flows[k]


@kernel
def unround_flows(links: Strided, real: Array, is_used: Array) -> None:
    """The way back. Marks the tiles that have any flow, and leaves the pages of the others unwritten."""
    for tile in range(len(is_used)):
        for offset in range(len(links.way) // 2):
            first = links.way[2 * offset].flow + tile * TILE
            flows, reals, any_flow = links.flow[first:], real[first:], 0
            for k in range(TILE):
                any_flow |= flows[k]
            if any_flow:
                is_used[tile] = True
                for k in range(TILE):
                    reals[k] = flows[k]
