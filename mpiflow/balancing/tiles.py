"""The kernels of the sweeps on a lattice, which work on one tile of `TILE` consecutive vertices at a time.

A link belongs to the tile of its lower vertex. `flow` has one section for each offset, indexed by that
vertex. `code` holds the capacities in the same layout, in packed form: a capacity is some bits of an entry,
times a width.
"""

from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel, prefetch
from mpiflow.compiled.vectors import LANES, move_apart, move_in_pairs, word_at
from mpiflow.network.links import Strided
from mpiflow.partition.boxes import TILE

# What is needed to move the links of one offset. "step" leads from a link's lower vertex to its upper one,
# and "flow" is where the offset's section of the flows starts. The other fields give the capacities upwards
# ("there") and downwards ("back"): where their section of `code` starts, which bits count, and the width.
MOVE = np.dtype(
    [(name, np.int64) for name in ("step", "flow", "there", "back", "bits_there", "bits_back")]
    + [(name, np.float32) for name in ("width_there", "width_back")]
)
# The number of different orders of the offsets, which the tiles take in turn. More orders mix the directions
# better, but their table takes more of the cache.
ORDERS = 16
# Within a pass, a sweep does this many tiles before the next sweep follows. A larger batch skips idle tiles
# faster, but needs more of the cache. It must be a multiple of 8.
_TILES_PER_BATCH = 32


@inlined
def _move_tile(move: Any, code: Array, flow: Array, excess: Array, first: int, factor: Any) -> None:
    """Move the links of one offset in the tile that starts at vertex `first`, updating `flow` and `excess`.

    `move` is the offset's `MOVE` record. Each link moves by `factor` times the difference between the
    excesses at its ends, within its capacities.
    """
    step, flow_start, there, back = move.step, move.flow, move.there, move.back
    up, down = (move.bits_there, move.width_there), (move.bits_back, move.width_back)
    # With many offsets, `flow` is read in more streams than the processor prefetches by itself.
    for k in range(0, TILE, LANES):
        prefetch(flow, flow_start + first + TILE + k)
    # Links can share a vector instruction only if they share no vertex. With a step of 1, the even links and
    # the odd links take turns. With other short steps, the links move one at a time.
    if step >= LANES:
        for k in range(0, TILE, LANES):
            v = first + k
            move_apart(
                flow, flow_start + v, excess, v, v + step, code, (there + v, *up), (back + v, *down), factor
            )
    elif step == 1:
        for parity in range(2):
            for k in range(0, TILE, LANES):
                v = first + k + parity
                move_in_pairs(
                    flow, flow_start + v, excess, v, v, code, (there + v, *up), (back + v, *down), factor
                )
    else:
        for v in range(first, first + TILE):
            wanted = flow[flow_start + v] + factor * (excess[v] - excess[v + step])
            most, least = (
                up[1] * np.float32(code[there + v] & up[0]),
                -down[1] * np.float32(code[back + v] & down[0]),
            )
            moved = max(min(wanted, most), least)
            amount, flow[flow_start + v] = moved - flow[flow_start + v], moved
            excess[v] -= amount
            excess[v + step] += amount


@inlined
def _may_have_any(flags: Array, first: int, stop: int) -> bool:
    """Return whether any of `flags[first:stop]` may be set, reading eight flags at a time.

    Only a whole batch of tiles is examined. A shorter range always gives True.
    """
    if stop - first < _TILES_PER_BATCH:
        return True
    found = np.uint64(0)
    for k in range(0, _TILES_PER_BATCH, 8):
        found |= word_at(flags, first + k)
    return bool(found)


@kernel
def sweep(
    moves: Array,
    first_sweep: int,
    code: Array,
    flow: Array,
    excess: Array,
    is_active: Array,
    lag: int,
    factors: Array,
) -> None:
    """Sweep the links of the active tiles once for each of `factors`, updating `flow` and `excess` in place.

    A link moves by the factor times the difference between the excesses at its ends. The sweeps share one
    pass over memory: each follows the one before at a distance of `lag` tiles. `moves` has a row for each of
    the `ORDERS` of the offsets, and the row that a tile takes depends on the sweep's number, counted on from
    `first_sweep`.
    """
    for front in range(0, len(is_active) + lag * (len(factors) - 1), _TILES_PER_BATCH):
        for k in range(len(factors)):
            first, stop = max(front - k * lag, 0), min(front + _TILES_PER_BATCH - k * lag, len(is_active))
            for tile in range(first, stop if _may_have_any(is_active, first, stop) else first):
                if is_active[np.uint64(tile)]:
                    # 7 is coprime to ORDERS, so consecutive tiles go through all the orders.
                    order = np.uint64(first_sweep + k + 7 * tile) % np.uint64(ORDERS)
                    for position in range(moves.shape[1]):
                        _move_tile(
                            moves[order, np.uint64(position)], code, flow, excess, tile * TILE, factors[k]
                        )


@kernel
def convert_excess(excess: Array, bias: np.float32, floats: Array) -> None:
    """Write each integer `excess`, minus `bias`, into `floats`."""
    for vertex in range(len(floats)):
        floats[vertex] = np.float32(excess[vertex]) - bias


@kernel
def touch_new_tiles(is_active: Array, moves: Array, flow: Array, is_used: Array) -> None:
    """Mark the active tiles as used, and write a zero into the flows of those that were not used before.

    Their flows are zero already. The write maps the page, which would cost two faults if it were read first.
    """
    for tile in range(len(is_active)):
        if is_active[tile] and not is_used[tile]:
            is_used[tile] = True
            for k in range(len(moves)):
                flow[moves[k].flow + tile * TILE] = 0


@kernel
def find_undecided(
    excess: Array,
    may_have_changed: Array,
    horizon: float,
    least_margin: float,
    margin: Array,
    is_undecided: Array,
) -> None:
    """Set `is_undecided` for the tiles whose excesses have both signs or may soon, and update their `margin`.

    A tile's margin is its excess nearest to 0, or 0 if it has both signs. The tile is undecided if, at the
    pace since the last call, its margin could come within `least_margin` of 0 in `horizon` more calls. A tile
    that is not flagged in `may_have_changed` counts as decided.
    """
    # Minima of integers vectorise, unlike those of floats. Without the sign bit, the bits of floats are in
    # the order of their magnitudes.
    bits = excess.view(np.int32)
    for tile in range(len(margin)):
        is_undecided[tile] = False
        if may_have_changed[tile]:
            least, negatives, own = np.int32(2**31 - 1), np.int32(0), bits[tile * TILE :]
            for k in range(TILE):
                least = np.int32(min(least, np.int32(own[k] & 0x7FFFFFFF)))
                negatives = np.int32(negatives + (own[k] < 0))
            # The last factor is 1 if all excesses are positive, -1 if all are negative, and otherwise 0.
            now = np.int32(least).view(np.float32) * ((negatives == 0) - (negatives == TILE))
            is_undecided[tile] = abs(now) <= least_margin + horizon * abs(now - margin[tile])
            margin[tile] = now


@kernel
def mark_at_distances(flags: Array, distances: Array, marks: Array) -> None:
    """Set `marks[tile]` if `flags[tile + distance]` is set for one of the `distances`. Clear no mark."""
    for distance in distances:
        own, others = marks[max(-distance, 0) :], flags[max(distance, 0) :]
        for tile in range(min(len(own), len(others))):
            own[tile] |= others[tile]


@inlined
def _capacity(entry: Int, width: Int, shift: Int, mask: Int) -> Int:
    """Return the capacity that an `entry` of the packed codes stands for: `width` times its bit field."""
    return width * (np.int64(entry) >> shift & mask)


@kernel
def round_flows(links: Strided, code: Array, floats: Array, is_used: Array, excess: Array) -> None:
    """Round the flows in `floats` to integers within the capacities, and store them in `links.flow`.

    The two arrays may share memory. Only used tiles are visited. Each flow is also subtracted from the
    `excess` of its tail and added to that of its head.
    """
    for tile in range(len(is_used)):
        # The range is empty for a tile that is not used.
        for offset in range(len(links.directions) // 2 * is_used[tile]):
            up, down, first = links.directions[2 * offset], links.directions[2 * offset + 1], tile * TILE
            flows, unrounded = links.flow[up.flow + first :], floats[up.flow + first :]
            there, back = code[up.code + first :], code[down.code + first :]
            upwards, downwards = (up.usable, up.shift, up.mask), (-down.usable, down.shift, down.mask)
            for k in range(TILE):
                most, least = _capacity(there[k], *upwards), _capacity(back[k], *downwards)
                flows[k] = max(min(np.int64(np.rint(unrounded[k])), most), least)
            tails, heads = excess[first:], excess[first + up.step :]
            for k in range(TILE):
                tails[k] -= flows[k]
            for k in range(TILE):
                heads[k] += flows[k]


@kernel
def convert_flows(links: Strided, floats: Array, is_used: Array) -> None:
    """Copy the integer flows of `links` into `floats`, which may share their memory.

    Set `is_used` for the tiles that have any flow, and leave the pages of the other tiles unwritten.
    """
    for tile in range(len(is_used)):
        for offset in range(len(links.directions) // 2):
            first = links.directions[2 * offset].flow + tile * TILE
            flows, converted, any_flow = links.flow[first:], floats[first:], 0
            for k in range(TILE):
                any_flow |= flows[k]
            if any_flow:
                is_used[tile] = True
                for k in range(TILE):
                    converted[k] = flows[k]
