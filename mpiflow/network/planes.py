"""Packing a lattice's capacities into narrow arrays, from its arcs or straight from a grid's weights.

Each offset has two directions: number 2d leads up along offset d, to a higher vertex, and 2d + 1 leads down.
A *plane* is an array with an entry for each link of one offset, at the index of the link's lower end. A
direction's capacities are stored in a plane of *codes*, and a capacity is its code times the direction's
*width*. To save memory:

- Codes take the narrowest type that holds them all.
- A direction with a single capacity besides 0 takes one bit for each link, and that capacity is its width.
- The two directions of an offset share their codes if those are equal.
- A direction without any capacity stores nothing.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int, dense_empty, dense_zeros, smallest_type
from mpiflow.compiled.kernel import kernel
from mpiflow.graph.grid import Grid, shifted
from mpiflow.graph.grid_weights import stored_part
from mpiflow.network.linking import DIRECT, IDLE, terminal_index
from mpiflow.network.locating import Locator, NotALatticeError
from mpiflow.network.scale import UNIT_LIMIT, Scale
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.team import Team, chunks_of
from mpiflow.parallel.tiling import copy_boxes
from mpiflow.partition.boxes import Boxes

CODE_TYPES = (np.uint8, np.uint16, np.int32)  # narrowest first; codes that fit none of these take 64 bits
# The types that a grid's arrays may have. Each can stand in for all that come before it.
_SLAB_TYPES = [np.dtype(kind) for kind in (np.bool_, np.int8, np.int16, np.int32, np.int64, np.float64)]
_BITS_PER_PLANE = 8  # directions of one bit that share a plane; the narrowest type of code has no more bits
# What `_store_capacities` finds. The largest over all ranks counts, so the worst comes last.
_FITS, _TOO_LARGE, _PARALLEL = range(3)


class Codes(NamedTuple):
    """The packed capacities of a rank's links, and how to read those of each direction."""

    code: Array  # the planes, and then 8 spare entries, since kernels read 8 bytes at a time
    rows: list[tuple[int, int, int, int]]  # for each direction: its plane's start, its shift, mask and width
    largest: int  # of all links' capacities on this rank


class Planes(NamedTuple):
    """All capacities of a rank's box: those of the links, and those of the terminal arcs."""

    codes: Codes
    terminal: Array  # for each local vertex v, the capacity from the source at 2v, and to the sink at 2v + 1
    direct: int = 0  # the capacity of this rank's arcs from the source to the sink
    degree: Array | None = None  # the number of links at each local vertex, if that was asked for


class _Direction(NamedTuple):
    """The capacities along one direction of an offset, before they are packed."""

    key: Any  # equal for the two directions of an offset if they can share their codes
    largest: int
    is_uniform: bool  # whether each capacity is either 0 or the largest
    # Takes a plane and a bit. If the bit is 0, it adds the capacities to the plane. Otherwise it sets that
    # bit wherever the capacity is not 0.
    write: Callable[[Array, int], None]


def _assign_planes(stored: list[int], takes_a_bit: list[bool]) -> dict[int, tuple[int, int]]:
    """Return the number of the plane, and the shift within an entry, for each of the `stored` directions.

    The directions with full codes come first, with a plane each. Those that take one bit share the others.
    """
    with_codes = [half for half in stored if not takes_a_bit[half]]
    with_bits = [half for half in stored if takes_a_bit[half]]
    location = {half: (plane, 0) for plane, half in enumerate(with_codes)}
    for k, half in enumerate(with_bits):
        location[half] = (len(with_codes) + k // _BITS_PER_PLANE, k % _BITS_PER_PLANE)
    return location


def _encode(team: Team, directions: list[_Direction], size: int, changeable: bool) -> Codes:
    """Pack the capacities of all directions into planes of `size` codes each. Collective.

    All ranks use the same type of code. If capacities are `changeable`, every direction gets a full plane of
    its own.
    """
    takes_a_bit = [direction.is_uniform and not changeable for direction in directions]
    largest_codes = [1 if takes_a_bit[half] else one.largest for half, one in enumerate(directions)]
    largest_code = team.max(max(largest_codes))
    if changeable:  # then capacities get room to grow
        dtype = np.dtype(smallest_type(0, 4 * largest_code, [np.int32]))
    else:
        dtype = np.dtype(smallest_type(0, largest_code, CODE_TYPES))

    # Each direction reads the codes of the first direction that has the same ones.
    first_with_key: dict[Any, int] = {}
    reads_from = []
    for half, direction in enumerate(directions):
        key = half if changeable else (half >> 1, takes_a_bit[half], direction.key)
        reads_from.append(first_with_key.setdefault(key, half))
    stored = [half for half in first_with_key.values() if directions[half].largest or changeable]
    location = _assign_planes(stored, takes_a_bit)

    num_planes = 1 + max((plane for plane, _ in location.values()), default=0)
    code = dense_zeros(num_planes * size + 8, dtype)
    for half, (plane, shift) in location.items():
        bit = 1 << shift if takes_a_bit[half] else 0
        directions[half].write(code[plane * size : (plane + 1) * size], bit)

    rows = []
    for half, direction in enumerate(directions):
        # A direction that stores nothing points at the first plane, and has a width of 0.
        plane, shift = location.get(reads_from[half], (0, 0))
        if takes_a_bit[half]:
            mask, width = 1, direction.largest
        else:
            mask, width = np.iinfo(dtype).max, 1
        rows.append((plane * size, shift, mask, width))
    return Codes(code, rows, max(direction.largest for direction in directions))


@kernel
def _store_capacities(
    slot: Array, units: Array, limit: int, size: int, raw: Array, terminal: Array
) -> tuple[int, int]:
    """Store each arc's `units` plus one by its slot, so that an arc of capacity 0 differs from no arc.

    `raw` has the `size` upward half-links, and then the downward ones. Terminal arcs go to `terminal`.
    Returns a verdict, and the sum over the arcs from the source to the sink. The verdict is _PARALLEL if a
    slot is already taken, _TOO_LARGE if a link's units reach `limit`, and otherwise _FITS.
    """
    direct = 0
    for k in range(len(slot)):
        if slot[k] >= 0:
            index = np.uint64((slot[k] & 1) * size + (slot[k] >> 1))
            if raw[index] or units[k] >= limit:
                return _PARALLEL if raw[index] else _TOO_LARGE, 0
            raw[index] = units[k] + 1
        elif slot[k] == DIRECT:
            direct = min(direct + units[k], UNIT_LIMIT)
        elif slot[k] != IDLE:
            if terminal[np.uint64(terminal_index(slot[k]))]:
                return _PARALLEL, 0
            terminal[np.uint64(terminal_index(slot[k]))] = units[k] + 1
    return _FITS, direct


@kernel
def _survey(raw: Array, opposite: Array) -> tuple[int, int, int]:
    """Return three facts about a plane that holds each capacity plus one, and 0 where there is no arc.

    They are the largest capacity, how many capacities are neither 0 nor the largest, and how many entries
    differ from the `opposite` direction's. Both counts are 0 if the plane has no capacity at all.
    """
    largest = raw.dtype.type(1)
    for k in range(len(raw)):
        largest = max(largest, raw[k])
    between, different = 0, 0
    for k in range(len(raw) if largest > 1 else 0):
        between += (raw[k] > 1) & (raw[k] < largest)
        different += raw[k] != opposite[k]
    return largest - 1, between, different


def _narrowed_for_sending(team: Team, units: Array) -> Array:
    """Return `units` in 32 bits if they fit on all ranks, and there are several. Collective.

    A rank that receives the arcs of many others waits for every byte of them.
    """
    if team.size > 1 and team.max(units.max(initial=0)) < 2**31:
        return units.astype(np.int32)
    return units


def _raw_planes(locator: Locator, boxes: Boxes, scale: Scale) -> tuple[Array, Array, int]:
    """Send all arcs to the ranks that hold their links, and lay their capacities out unpacked. Collective.

    Returns the links' capacities, indexed by [0 for up or 1 for down, offset, lower end], and those of the
    terminal arcs. Both hold one more than the capacity, and 0 where there is no arc. The third value is the
    sum over the arcs from the source to the sink. Raises `NotALatticeError` if two arcs are parallel.
    """
    graph, num_links = boxes.graph, len(boxes.steps) * boxes.num_local
    # Start with the type that the first arcs suggest, and read all arcs again if that was too narrow.
    first_arcs = slice(0, min(graph.num_own_arcs, 1024))
    largest_seen = graph.team.max(scale.units(graph.arcs_in(first_arcs)[2]).max(initial=0))
    dtypes: list[Any] = [np.int64]
    if largest_seen < 2**15:
        dtypes = [np.uint16, np.int32, np.int64]
    elif largest_seen < 2**30:
        dtypes = [np.int32, np.int64]
    for dtype in dtypes:
        raw, terminal = np.zeros(2 * num_links, dtype), np.zeros(2 * boxes.num_local, np.int64)
        verdict, direct = _FITS, 0
        for located, route, slot in locator.at_hosts():
            # A rank goes on sending after a bad verdict, since the others still expect its arcs.
            units = route.send(_narrowed_for_sending(graph.team, scale.units(located.capacity)))
            if verdict == _FITS:
                verdict, more = _store_capacities(slot, units, np.iinfo(dtype).max, num_links, raw, terminal)
                direct = min(direct + more, UNIT_LIMIT)
        verdict = graph.team.max(verdict)
        if verdict == _PARALLEL:
            raise NotALatticeError
        if verdict == _FITS:
            break
    return raw.reshape(2, len(boxes.steps), boxes.num_local), terminal, direct


def _direction_of_arcs(raw: Array, half: int) -> _Direction:
    """Describe the direction number `half` of the unpacked capacities that `_raw_planes` returned."""
    offset, is_down = divmod(half, 2)
    own, opposite = raw[is_down, offset], raw[1 - is_down, offset]
    largest, num_between, num_different = _survey(own, opposite)

    def write(plane: Array, bit: int) -> None:
        for chunk in chunks_of(len(own)):
            # An arc's entry is one more than its capacity.
            if bit:
                codes = (own[chunk] > 1) * plane.dtype.type(bit)
            else:
                codes = own[chunk] - (own[chunk] > 0)
            plane[chunk] += codes.astype(plane.dtype, copy=False)

    return _Direction(half if num_different else None, int(largest), not num_between, write)


def planes_of_arcs(
    locator: Locator, boxes: Boxes, scale: Scale, changeable: bool, with_degree: bool
) -> Planes:
    """Return the packed capacities of this rank's box, from the graph's arcs. Collective.

    With `changeable`, each half-link gets a code of its own, with room to grow. `with_degree` also counts the
    links at each vertex as a list would, those of capacity 0 included. Raises `NotALatticeError` if the arcs
    do not fit the lattice.
    """
    team = boxes.graph.team
    raw, terminal, direct = _raw_planes(locator, boxes, scale)
    directions = [_direction_of_arcs(raw, half) for half in range(2 * len(boxes.steps))]
    codes = _encode(team, directions, boxes.num_local, changeable)
    degree = None
    if with_degree:
        degree = np.zeros(boxes.num_local, np.uint32)
        for step, up, down in zip(np.abs(boxes.steps), *raw, strict=True):
            if step:
                has_link = (up | down) > 0
                degree += has_link
                degree[step:] += has_link[:-step]
    needs_64_bits = changeable or team.max(terminal.max()) >= 2**31
    terminal_capacity = np.empty(len(terminal), np.int64 if needs_64_bits else np.int32)
    np.subtract(terminal, terminal > 0, out=terminal_capacity, casting="unsafe")  # undoes the added one
    return Planes(codes, terminal_capacity, direct, degree)


def _units(scale: Scale, weight: Array) -> Array:
    """Return an array of a grid's weights in whole units, in the same shape.

    Integers that need no conversion are returned as they are. Otherwise negative and NaN weights become 0.
    Those can occur where there is no link.
    """
    if weight.dtype.kind == "i" and not scale.exponent and weight.max(initial=0) <= scale.ceiling:
        return weight
    return scale.units(np.fmax(weight, 0).ravel()).reshape(weight.shape)


def _in_box(grid: Grid, boxes: Boxes, slabs: list[Array]) -> Iterator[Array]:
    """Yield this rank's box of each array of which the ranks hold `slabs`. Collective.

    An array is sent only when it is asked for. Where all ranks have the same single number, nothing needs to
    be sent. One reduction finds that out for all arrays, and also the widest type that any rank has for each.
    """
    team, shape = grid.team, tuple(one.stop - one.start for one in boxes.box)
    if team.size == 1:
        yield from slabs
        return
    # A row for each array: how many numbers it really stores, its type, and the bits of its first number. The
    # last two also appear inverted, so that one maximum gives both their extremes.
    facts = np.full((len(slabs), 5), np.iinfo(np.int64).min)  # a rank without cells has no say
    for row, slab in zip(facts, slabs, strict=True):
        if slab.size:
            kind = _SLAB_TYPES.index(slab.dtype)
            bits = np.array(slab.flat[0], float if slab.dtype.kind == "f" else np.int64).view(np.int64)
            row[:] = stored_part(slab).size, kind, ~kind, bits, ~bits
    for slab, row in zip(slabs, team.reduce(facts, "MAX"), strict=True):
        most_stored, kind, inverted_kind, bits, inverted_bits = row
        dtype = _SLAB_TYPES[kind]
        is_real = dtype.kind == "f"
        # The largest of the inverted values is the inverse of the smallest value.
        is_same_everywhere = bits == ~inverted_bits and (kind == ~inverted_kind or not is_real)
        if most_stored == 1 and is_same_everywhere:
            yield np.broadcast_to(bits.view(float) if is_real else bits.astype(dtype), shape)
        else:
            box = dense_empty(math.prod(shape), dtype).reshape(shape)
            copy_boxes(team, grid.tiling, [slab], boxes.tiling, [box], dtype)
            yield box


def _direction_of_grid(
    boxes: Boxes,
    scale: Scale,
    present: Array | None,
    offset: tuple[int, ...],
    step: int,
    weight: Array,
    key: Any,
) -> _Direction:
    """Describe one direction of an `offset`, whose `weight` is given for each cell of this rank's box.

    `step` leads from a local vertex to its neighbour at the offset. `present` says which local vertices are
    not masked, and is None if none is. `key` is equal for the two directions if they have the same weights.
    """
    # The cells that have a neighbour at the offset, as slices of the box and of the box with its ghosts.
    in_box, in_frame = boxes.cells_with_neighbour(offset)
    stored = stored_part(weight[in_box])
    units = _units(scale, stored)
    largest = int(units.max(initial=0)) if weight[in_box].size else 0

    def write(plane: Array, bit: int) -> None:
        # Converting again is cheap, whereas keeping every direction's units would take more than the planes.
        units = _units(scale, stored)
        neighbours = shifted(in_frame, offset)
        at_lower_ends = boxes.frame(plane)[neighbours if step < 0 else in_frame]
        codes = (units > 0) * plane.dtype.type(bit) if bit else units
        codes = codes.astype(plane.dtype, copy=False)
        if present is not None:
            codes = codes * (boxes.frame(present)[in_frame] & boxes.frame(present)[neighbours])
        at_lower_ends += codes

    is_uniform = bool(np.all((units == 0) | (units == largest)))
    # Two directions that each have one positive weight share their bits, even if the weights differ. Any
    # other key goes into a tuple, so that 0 and 1 are not taken for False and True.
    return _Direction(bool(largest) if units.size == 1 else (key,), largest, is_uniform, write)


def planes_of_grid(grid: Grid, boxes: Boxes, halo: Halo, scale: Scale) -> Planes:
    """Return the packed capacities of this rank's box, straight from a grid's weights. Collective.

    The grid must list no offset together with its opposite.
    """
    team, offsets = grid.team, boxes.lattice.offsets
    pairs = [[one.weight for one in grid.weights if one.offset == offset] for offset in offsets]
    # If the weights there and back are the same memory on all ranks, they are sent and stored only once.
    differ = [there.size and there.__array_interface__ != back.__array_interface__ for there, back in pairs]
    are_apart = team.reduce(np.array(differ, np.int64), "MAX").tolist()

    # The arrays are listed in the order in which `in_box` is read below.
    slabs = [] if grid.present is None else [grid.own_present]
    for (there, back), is_apart in zip(pairs, are_apart, strict=True):
        slabs += [there, back] if is_apart else [there]
    in_box = _in_box(grid, boxes, [*slabs, grid.bias])

    present = None
    if grid.present is not None:
        present = np.zeros(boxes.num_local, np.bool_)
        boxes.frame(present)[boxes.box] = next(in_box)
        halo.update_ghosts(present)

    # As a generator, this lets the weights be freed before the terminals' weights arrive.
    def directions() -> Iterator[_Direction]:
        for offset, step, is_apart in zip(offsets, boxes.steps.tolist(), are_apart, strict=True):
            there = next(in_box)
            if not is_apart:
                yield from [_direction_of_grid(boxes, scale, present, offset, step, there, None)] * 2
                continue
            both = [there, next(in_box)]
            if step < 0:  # the upward direction comes first, and here that is the one back
                both.reverse()
            for half, weight in enumerate(both):
                yield _direction_of_grid(boxes, scale, present, offset, step, weight, half)

    codes = _encode(team, list(directions()), boxes.num_local, changeable=False)
    return Planes(codes, _terminals_of_box(team, next(in_box), boxes, scale))


def _terminals_of_box(team: Team, bias: Array, boxes: Boxes, scale: Scale) -> Array:
    """Return the capacity from the source and that to the sink, for each local vertex in turn. Collective.

    `bias` has a weight for each cell of the box: positive from the source, and negative to the sink.
    """
    is_real = bias.dtype.kind == "f"
    # The lowest 64-bit integer has no negative that fits, so it counts as one more, here and below.
    extremes = [
        bias.max(initial=0).item(),
        min(-bias.min(initial=0).item(), np.inf if is_real else 2**63 - 1),
    ]
    largest = int(scale.units(np.array(extremes)).max())
    units_type = smallest_type(0, team.max(largest), (np.int16, np.int32))
    terminal = dense_zeros(2 * boxes.num_local, units_type)
    if not is_real and not scale.exponent:
        _split_by_sign(bias.ravel(), boxes.row_starts(), largest, terminal)
        return terminal
    # Converting a few layers at a time keeps the temporary arrays small.
    num_chunks = max(len(chunks_of(bias.size)), 1)
    layers_a_chunk = max(-(-len(bias) // num_chunks), 1)
    for start in range(0, len(bias), layers_a_chunk):
        layers = slice(start, start + layers_a_chunk)
        part = bias[layers].astype(np.result_type(bias, np.int64))
        if not is_real:
            part = np.maximum(part, -np.iinfo(part.dtype).max)
        for kind, signed in enumerate((part, -part)):
            boxes.frame(terminal[kind::2])[boxes.box][layers] = _units(scale, np.maximum(signed, 0))
    return terminal


@kernel
def _split_by_sign(bias: Array, row_starts: Array, largest: int, terminal: Array) -> None:
    """Store each cell's weight in `terminal`: from the source if it is positive, or else to the sink.

    `bias` has the box's weights in C order, and `row_starts` the local vertex at which each row starts.
    Capacities are capped at `largest`.
    """
    length = len(bias) // max(len(row_starts), 1)
    for row in range(len(row_starts)):
        weights, pairs = bias[row * length :], terminal[2 * row_starts[row] :]
        for k in range(length):
            weight: Int = min(max(np.int64(weights[k]), -largest), largest)
            pairs[2 * k], pairs[2 * k + 1] = max(weight, 0), max(-weight, 0)
