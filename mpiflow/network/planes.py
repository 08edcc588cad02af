"""The capacities of a lattice as planes of narrow codes: from its arcs, or straight from a grid's weights.

All collective.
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

CODE_TYPES = (np.uint8, np.uint16, np.int32)
# The types that a grid's arrays may have. Each can stand in for all that come before it.
_SLAB_TYPES = [np.dtype(kind) for kind in (np.bool_, np.int8, np.int16, np.int32, np.int64, np.float64)]
_FLAGS_A_PLANE = 8
_FITS, _TOO_LARGE, _PARALLEL = range(3)


class Codes(NamedTuple):
    code: Array  # the planes, and 8 spare entries after the last
    rows: list[tuple[int, int, int, int]]  # for each way: where its plane starts, its shift, mask and width
    largest: int  # of all capacities on this rank


class Planes(NamedTuple):
    codes: Codes
    terminal: Array
    direct: int = 0
    degree: Array | None = None  # where it was asked for


class _Way(NamedTuple):
    """The capacities along one way, before they are coded."""

    key: Any  # equal for two ways of an offset that have the same capacities
    largest: int
    is_uniform: bool  # all of them are 0 or the largest
    # Takes a plane and a bit. If the bit is 0, it adds the capacities to the plane. Otherwise it sets that
    # bit wherever the capacity is not 0.
    write: Callable[[Array, int], None]


def _coded(team: Team, ways: list[_Way], size: int, changeable: bool) -> Codes:
    """A way whose capacities are all alike needs one bit for each link, and a closed one nothing."""
    is_flag = [way.is_uniform and not changeable for way in ways]
    top = team.max(max(1 if flag else way.largest for way, flag in zip(ways, is_flag, strict=True)))
    # A changeable capacity gets room to grow.
    kind = np.dtype(smallest_type(0, 4 * top if changeable else top, CODE_TYPES[2 * changeable :]))
    # Each way takes its codes from the first that has the same.
    first: dict[Any, int] = {}
    model = [
        first.setdefault(half if changeable else (half >> 1, is_flag[half], way.key), half)
        for half, way in enumerate(ways)
    ]
    stored = [half for half in first.values() if ways[half].largest or changeable]
    place = {half: (row, 0) for row, half in enumerate(one for one in stored if not is_flag[one])}
    flags = [half for half in stored if is_flag[half]]
    place |= {half: divmod(_FLAGS_A_PLANE * len(place) + k, _FLAGS_A_PLANE) for k, half in enumerate(flags)}
    code = dense_zeros((1 + max((row for row, _ in place.values()), default=0)) * size + 8, kind)
    for half, (row, shift) in place.items():
        plane = code[row * size : (row + 1) * size]
        ways[half].write(plane, 1 << shift if is_flag[half] else 0)
    rows = [
        (row * size, shift, *((1, way.largest) if flag else (np.iinfo(kind).max, 1)))
        for way, flag, (row, shift) in zip(
            ways, is_flag, (place.get(one, (0, 0)) for one in model), strict=True
        )
    ]
    return Codes(code, rows, max(way.largest for way in ways))


@kernel
def _fill(slot: Array, units: Array, most: int, size: int, raw: Array, terminal: Array) -> tuple[int, int]:
    """Store one more than each capacity, which tells an arc of capacity 0 from none.

    `raw` has all upward ways, then all downward ones. Returns a verdict, and the sum over the direct arcs.
    """
    direct = 0
    for k in range(len(slot)):
        if slot[k] >= 0:
            place = np.uint64((slot[k] & 1) * size + (slot[k] >> 1))
            if raw[place] or units[k] >= most:
                return _PARALLEL if raw[place] else _TOO_LARGE, 0
            raw[place] = units[k] + 1
        elif slot[k] == DIRECT:
            direct = min(direct + units[k], UNIT_LIMIT)
        elif slot[k] != IDLE:
            if terminal[np.uint64(terminal_index(slot[k]))]:
                return _PARALLEL, 0
            terminal[np.uint64(terminal_index(slot[k]))] = units[k] + 1
    return _FITS, direct


@kernel
def _survey(raw: Array, opposite: Array) -> tuple[int, int, int]:
    """The largest capacity of a plane, how many are neither 0 nor that, and how many differ from the
    opposite."""
    largest = raw.dtype.type(1)
    for k in range(len(raw)):
        largest = max(largest, raw[k])
    between, different = 0, 0
    for k in range(len(raw) if largest > 1 else 0):
        between += (raw[k] > 1) & (raw[k] < largest)
        different += raw[k] != opposite[k]
    return largest - 1, between, different


def _for_travel(team: Team, units: Array) -> Array:
    """A rank that receives the arcs of many others waits for every byte of them."""
    return units.astype(np.int32) if team.size > 1 and team.max(units.max(initial=0)) < 2**31 else units


def _raw_planes(locator: Locator, boxes: Boxes, scale: Scale) -> tuple[Array, Array, int]:
    """In the type that the first arcs suggest, and again in a wider one if that was too narrow."""
    graph, links = boxes.graph, len(boxes.steps) * boxes.num_local
    top = graph.team.max(
        scale.units(graph.arcs_in(slice(0, min(graph.num_own_arcs, 1024)))[2]).max(initial=0)
    )
    for kind in (np.uint16, np.int32, np.int64)[(top >= 2**15) + (top >= 2**30) :]:
        raw, terminal = np.zeros(2 * links, kind), np.zeros(2 * boxes.num_local, np.int64)
        verdict, direct = _FITS, 0
        for found, route, slot in locator.at_hosts():
            units = route.send(_for_travel(graph.team, scale.units(found.capacity)))
            if verdict == _FITS:
                verdict, more = _fill(slot, units, np.iinfo(kind).max, links, raw, terminal)
                direct = min(direct + more, UNIT_LIMIT)
        if (verdict := graph.team.max(verdict)) == _PARALLEL:
            raise NotALatticeError
        if verdict == _FITS:
            break
    return raw.reshape(2, len(boxes.steps), boxes.num_local), terminal, direct


def planes_of_arcs(
    locator: Locator, boxes: Boxes, scale: Scale, changeable: bool, with_degree: bool
) -> Planes:
    """`with_degree` counts the links at each vertex as a list would, those of capacity 0 included."""
    team, (raw, terminal, direct) = boxes.graph.team, _raw_planes(locator, boxes, scale)

    def way_of(half: int) -> _Way:
        own = raw[half & 1, half >> 1]
        largest, between, different = _survey(own, raw[~half & 1, half >> 1])

        def write(plane: Array, bit: int) -> None:
            for chunk in chunks_of(len(own)):
                codes = (own[chunk] > 1) * plane.dtype.type(bit) if bit else own[chunk] - (own[chunk] > 0)
                plane[chunk] += codes.astype(plane.dtype, copy=False)

        return _Way(half if different else None, int(largest), not between, write)

    coded = _coded(team, list(map(way_of, range(2 * len(boxes.steps)))), boxes.num_local, changeable)
    degree = np.zeros(boxes.num_local, np.uint32) if with_degree else None
    for step, up, down in zip(np.abs(boxes.steps), *raw, strict=True):
        if degree is not None and step:
            is_there = (up | down) > 0
            degree += is_there
            degree[step:] += is_there[:-step]
    narrow = np.empty(
        len(terminal), np.int64 if changeable or team.max(terminal.max()) >= 2**31 else np.int32
    )
    np.subtract(terminal, terminal > 0, out=narrow, casting="unsafe")
    return Planes(coded, narrow, direct, degree)


def _units(scale: Scale, weight: Array) -> Array:
    """Weights that no link has may be negative or NaN."""
    if weight.dtype.kind == "i" and not scale.exponent and weight.max(initial=0) <= scale.ceiling:
        return weight
    return scale.units(np.fmax(weight, 0).ravel()).reshape(weight.shape)


def _in_box(grid: Grid, boxes: Boxes, slabs: list[Array]) -> Iterator[Array]:
    """Yield this rank's box of each array that is given as slabs. Each moves only when it is asked for.

    Where all ranks have the same single number, nothing needs to move. One reduction finds that out for all
    arrays, and also the widest type that any rank has for each.
    """
    team, shape = grid.team, tuple(one.stop - one.start for one in boxes.box)
    if team.size == 1:
        yield from slabs
        return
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
        if most_stored == 1 and bits == ~inverted_bits and (kind == ~inverted_kind or not is_real):
            yield np.broadcast_to(bits.view(float) if is_real else bits.astype(dtype), shape)
        else:
            box = dense_empty(math.prod(shape), dtype).reshape(shape)
            copy_boxes(team, grid.tiling, [slab], boxes.tiling, [box], dtype)
            yield box


def planes_of_grid(grid: Grid, boxes: Boxes, halo: Halo, scale: Scale) -> Planes:
    """For a grid that lists no offset together with its opposite."""
    team = grid.team
    pairs = [[one.weight for one in grid.weights if one.offset == offset] for offset in boxes.lattice.offsets]
    differ = [there.size and there.__array_interface__ != back.__array_interface__ for there, back in pairs]
    are_apart = team.reduce(np.array(differ, np.int64), "MAX").tolist()
    slabs = [
        weight for pair, is_apart in zip(pairs, are_apart, strict=True) for weight in pair[: 1 + is_apart]
    ]
    in_box = _in_box(grid, boxes, [*([] if grid.present is None else [grid.own_present]), *slabs, grid.bias])

    present = None
    if grid.present is not None:
        present = np.zeros(boxes.num_local, np.bool_)
        boxes.frame(present)[boxes.box] = next(in_box)
        halo.update_ghosts(present)

    def ways() -> Iterator[_Way]:
        for offset, step, is_apart in zip(
            boxes.lattice.offsets, boxes.steps.tolist(), are_apart, strict=True
        ):
            there = next(in_box)
            both = [there, next(in_box) if is_apart else there]
            for half, weight in enumerate(both[:: -1 if step < 0 else 1]):
                yield way_of(offset, step, weight, half if is_apart else None)

    def way_of(offset: tuple[int, ...], step: int, weight: Array, key: Any) -> _Way:
        inside, hosts = boxes.hosts_of(offset)
        units = _units(scale, stored_part(weight[inside]))
        largest = int(units.max(initial=0)) if weight[inside].size else 0

        def write(plane: Array, bit: int) -> None:
            lower = boxes.frame(plane)[shifted(hosts, offset) if step < 0 else hosts]
            codes = ((units > 0) * plane.dtype.type(bit) if bit else units).astype(plane.dtype, copy=False)
            if present is not None:
                codes = codes * (boxes.frame(present)[hosts] & boxes.frame(present)[shifted(hosts, offset)])
            lower += codes

        return _Way(
            bool(largest) if units.size == 1 else (key,),
            largest,
            bool(np.all((units == 0) | (units == largest))),
            write,
        )

    coded = _coded(team, list(ways()), boxes.num_local, changeable=False)
    return Planes(coded, _terminals_of_box(team, next(in_box), boxes, scale))


def _terminals_of_box(team: Team, bias: Array, boxes: Boxes, scale: Scale) -> Array:
    """Return the capacity from the source and that to the sink, for each local vertex."""
    is_real = bias.dtype.kind == "f"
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
    layers = max(len(chunks_of(bias.size)), 1)
    for start in range(0, len(bias), step := -(-len(bias) // layers) or 1):
        part = bias[start : start + step].astype(np.result_type(bias, np.int64))
        part = part if is_real else np.maximum(part, -np.iinfo(part.dtype).max)
        for kind, signed in enumerate((part, -part)):
            units = _units(scale, np.maximum(signed, 0))
            boxes.frame(terminal[kind::2])[boxes.box][start : start + step] = units
    return terminal


@kernel
def _split_by_sign(bias: Array, row_starts: Array, largest: int, terminal: Array) -> None:
    """Store each cell's weight, up to `largest`, as a capacity from the source or to the sink."""
    length = len(bias) // max(len(row_starts), 1)
    for row in range(len(row_starts)):
        weights, pairs = bias[row * length :], terminal[2 * row_starts[row] :]
        for k in range(length):
            weight: Int = min(max(np.int64(weights[k]), -largest), largest)
            pairs[2 * k], pairs[2 * k + 1] = max(weight, 0), max(-weight, 0)
