"""What `neighbour_weights` means: one weight for all offsets, one for each, or one for each direction.

The forms of the manual are tried first, so they mean the same on a grid of any size. Only where none fits is
an array broadcast, or taken to leave out the last layer of its axis.
"""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, smallest_type
from mpiflow.errors import InputError
from mpiflow.graph.checks import capacity_array
from mpiflow.parallel.team import Team

Offset = tuple[int, ...]
Shape = tuple[int, ...]

_TWO_READINGS = (
    "neighbour_weights fits this grid in two ways, and is read as {}. To give {}, write [weights] * {} "
    "with an "
    "array like the slab; to give {}, write a list such as {}"
)
_BY_CELL = "a weight for each cell"


class Weights(NamedTuple):
    offset: Offset
    is_forward: bool  # from each cell to its neighbour at the offset, or back
    weight: Array  # like the slab; a view without strides where one number stands for all


def shape_of(values: Any) -> Shape:
    """Nothing for a ragged list. Never stacks a list of arrays."""
    if not isinstance(values, list | tuple):
        return np.shape(values)
    inner = {shape_of(one) if isinstance(one, list | tuple | np.ndarray) else () for one in values}
    return (len(values), *next(iter(inner), ())) if len(inner) <= 1 else ()


def _broadcasts(given: Shape, shape: Shape) -> bool:
    return len(given) <= len(shape) and all(
        one in (1, full) for one, full in zip(given[::-1], shape[::-1], strict=False)
    )


def _is_pair(entry: Any, shape: Shape) -> bool:
    given = shape_of(entry)
    if isinstance(entry, list | tuple) and len(entry) == 2 and not given:
        return True  # ragged, as an array beside a number is
    return given == (2,) != shape or given[:1] == (2,) and len(given) > len(shape)


def _entries(team: Team, weights: Any, count: int, shape: Shape, by_axes: bool) -> list[Any]:
    """Collective. One for each offset. A rank without cells has no say in which form fits."""
    given, is_listed = shape_of(weights), isinstance(weights, list | tuple)
    is_empty, doubt = not math.prod(shape), None
    pairs = f"[(np.full(shape, there), np.full(shape, back))] * {count}"
    if not team.any(not is_empty and given != shape):
        entries = [weights] * count
        if not team.any(not is_empty and given != (count, 2)) and team.any(not is_empty):
            doubt = _TWO_READINGS.format(_BY_CELL, "that", count, "a pair for each offset", pairs)
    elif is_listed or len(given) > len(shape) or given in ((count,), (count, 2)):
        entries = list(weights)
        if is_listed:
            is_row = shape[-1] == 2 and any(
                shape_of(one) == (2,) and not isinstance(one, tuple) for one in entries
            )
        else:
            is_row = _broadcasts(given, shape) and (by_axes or given != (count,)) and math.prod(given) > 1
        if is_row:
            meant, example = (
                ("a pair", "[(there, back), ...]") if given[1:] or is_listed else ("a number", "[3, 1, ...]")
            )
            doubt = _TWO_READINGS.format(f"{meant} for each offset", _BY_CELL, count, "that", example)
    else:
        entries = [weights] * count
    for message in list(filter(None, team.gather(doubt)))[:1]:
        warnings.warn(message, stacklevel=6)  # names the line that called `Graph.from_grid`
    return entries


def directed_weights(
    team: Team, weights: Any, offsets: list[Offset], shape: Shape, by_axes: bool
) -> list[Weights]:
    """Collective. For each offset in turn, those there, and those back unless the opposite offset has its
    own."""
    slabs = team.offsets(shape[0])
    entries, is_last = (
        _entries(team, weights, len(offsets), shape, by_axes),
        slabs[team.rank + 1] == slabs[-1],
    )
    found, converted = [], dict[int, Array]()
    # On a slab of two cells a pair looks like a weight for each cell, but the other ranks can tell.
    own_pairs = {k for k, entry in enumerate(entries) if math.prod(shape) and _is_pair(entry, shape)}
    pairs = own_pairs.union(*team.gather(own_pairs))

    def like_slab(weight: Any, offset: Offset) -> Array:
        if id(weight) not in converted:  # one array may serve many offsets
            entries.append(weight)  # which keeps its id in use
            converted[id(weight)] = (
                compact(weight, "neighbour_weights") if math.prod(shape) else np.zeros(shape, np.int8)
            )
        return _fitted(converted[id(weight)], shape, offset, is_last)

    with team.agreement():
        if len(entries) != len(offsets):
            kind = "axes" if by_axes else "offsets"
            raise InputError(f"neighbour_weights has {len(entries)} entries for {len(offsets)} {kind}")
        for k, (offset, entry) in enumerate(zip(offsets, list(entries), strict=True)):
            is_pair = k in own_pairs or k in pairs and shape == (2,) == shape_of(entry)
            has_opposite = tuple(-along for along in offset) in offsets
            if is_pair and has_opposite:
                raise InputError(
                    f"the offset {offset} and its opposite are both listed, so each takes one weight"
                )
            for is_forward, weight in zip(
                (True, False)[: 2 - has_opposite], entry if is_pair else (entry, entry), strict=False
            ):
                found.append(Weights(offset, is_forward, like_slab(weight, offset)))
    return found


def stored_part(array: Array) -> Array:
    """Without the repeats of a broadcast."""
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]


def compact(values: Any, name: str) -> Array:
    """A copy, with 0 for masked entries: floats, or integers in the narrowest type."""
    try:
        array = np.ma.filled(np.ma.array(values) if isinstance(values, list | tuple) else values, 0)
    except ValueError:
        raise InputError(f"{name} has a list whose entries differ in shape") from None
    part = np.asarray(stored_part(array))
    if part.dtype.kind not in "iu" or part.dtype == np.uint64:
        part = capacity_array(part.ravel(), name).reshape(part.shape)
    kind = float if part.dtype.kind == "f" else smallest_type(part.min(initial=0), part.max(initial=0))
    return np.broadcast_to(np.array(part, kind, order="C"), array.shape)


def _fitted(weight: Array, shape: Shape, offset: Offset, is_last: bool) -> Array:
    """One weight for each cell. An axis's last layer has no successor, so it may be left out."""
    is_axis = min(offset) == 0 and sum(offset) == 1 and (is_last or not offset[0])
    if is_axis and weight.shape == tuple(np.subtract(shape, offset)):
        weight = np.pad(weight, [(0, along) for along in offset])
    if not _broadcasts(weight.shape, shape):
        raise InputError(f"neighbour_weights of shape {weight.shape} do not fit the slab {shape}")
    return np.broadcast_to(weight, shape)
