"""Interpreting the `neighbour_weights` of a grid, which users may give in several forms.

There may be one entry for all offsets, or one for each offset. An entry is a number, an array with a weight
for each cell, or a pair of those for the two directions. The forms that the manual lists are tried first, so
that they mean the same on a grid of any size. Only where none fits is an array broadcast, or taken to leave
out the last layer of its axis.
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

_AMBIGUITY_WARNING = (
    "neighbour_weights fits this grid in two ways, and is read as {taken}. To give {by_cell}, write "
    "[weights] * {count} with an array like the slab; to give {by_offset}, write a list such as {example}"
)
_BY_CELL = "a weight for each cell"


class Weights(NamedTuple):
    """The capacities of a slab's arcs along one offset, in one direction."""

    offset: Offset
    is_forward: bool  # whether the arcs lead from each cell to its neighbour at the offset, or back
    weight: Array  # shaped like the slab; a broadcast view where one number stands for many cells


def shape_of(values: Any) -> Shape:
    """Return the shape of an array or of nested lists, and () for a ragged list.

    Unlike `np.shape`, this never copies a list of arrays into one array.
    """
    if not isinstance(values, list | tuple):
        return np.shape(values)
    inner_shapes = {shape_of(item) if isinstance(item, list | tuple | np.ndarray) else () for item in values}
    if len(inner_shapes) > 1:
        return ()
    return (len(values), *next(iter(inner_shapes), ()))


def _broadcasts(given: Shape, shape: Shape) -> bool:
    """Return whether numpy can broadcast an array of the `given` shape to `shape`."""
    return len(given) <= len(shape) and all(
        length in (1, full) for length, full in zip(given[::-1], shape[::-1], strict=False)
    )


def _is_pair(entry: Any, shape: Shape) -> bool:
    """Return whether an offset's entry is a pair (there, back), rather than weights for a slab of `shape`."""
    given = shape_of(entry)
    if isinstance(entry, list | tuple) and len(entry) == 2 and not given:
        return True  # It is ragged, as an array beside a number is.
    is_two_numbers = given == (2,) and shape != (2,)
    is_two_arrays = given[:1] == (2,) and len(given) > len(shape)
    return is_two_numbers or is_two_arrays


def _warning_if_also_by_cell(weights: Any, count: int, shape: Shape, by_axes: bool) -> str | None:
    """Return a warning if `weights`, which are read as one entry for each offset, could also be by cell.

    That is so if they, or their entries, could be broadcast over a slab of `shape`. Otherwise return None.
    """
    given, is_list = shape_of(weights), isinstance(weights, list | tuple)
    if is_list:
        # A tuple is plainly a pair, but a list or an array of two numbers may be a row of two cells.
        is_ambiguous = shape[-1] == 2 and any(
            shape_of(entry) == (2,) and not isinstance(entry, tuple) for entry in weights
        )
    else:
        is_ambiguous = _broadcasts(given, shape) and (by_axes or given != (count,)) and math.prod(given) > 1
    if not is_ambiguous:
        return None
    if is_list or len(given) > 1:
        taken, example = "a pair for each offset", "[(there, back), ...]"
    else:
        taken, example = "a number for each offset", "[3, 1, ...]"
    return _AMBIGUITY_WARNING.format(
        taken=taken, by_cell=_BY_CELL, count=count, by_offset="that", example=example
    )


def _entries_by_offset(team: Team, weights: Any, count: int, shape: Shape, by_axes: bool) -> list[Any]:
    """Return the user's `weights` as a list with an entry for each of `count` offsets. Collective.

    Warn if they fit the slab's `shape` in two ways. A rank without cells has no say in which form fits. The
    caller checks the length of the list.
    """
    given, has_cells = shape_of(weights), math.prod(shape) > 0
    warning = None
    is_like_slab = not team.any(has_cells and given != shape)
    if is_like_slab:
        entries = [weights] * count
        is_also_like_pairs = not team.any(has_cells and given != (count, 2))
        if is_also_like_pairs and team.any(has_cells):
            warning = _AMBIGUITY_WARNING.format(
                taken=_BY_CELL,
                by_cell="that",
                count=count,
                by_offset="a pair for each offset",
                example=f"[(np.full(shape, there), np.full(shape, back))] * {count}",
            )
    elif isinstance(weights, list | tuple) or len(given) > len(shape) or given in ((count,), (count, 2)):
        entries = list(weights)
        warning = _warning_if_also_by_cell(weights, count, shape, by_axes)
    else:
        entries = [weights] * count
    messages = [message for message in team.gather(warning) if message]
    if messages:
        # The warning names the line that called `Graph.from_grid`. Between that and this function lie
        # `graph_from_weights`, `Grid.__init__` and `directed_weights`.
        warnings.warn(messages[0], stacklevel=6)
    return entries


def directed_weights(
    team: Team, weights: Any, offsets: list[Offset], shape: Shape, by_axes: bool
) -> list[Weights]:
    """Return the user's `weights` as an array like this rank's slab for each direction. Collective.

    Each offset gives its forward weights and then its backward ones, unless the opposite offset is listed
    too, and so has weights of its own. `by_axes` says that the user named no offsets, so they are the axes.
    """
    slabs = team.offsets(shape[0])
    is_last_slab = slabs[team.rank + 1] == slabs[-1]
    has_cells = math.prod(shape) > 0
    entries = _entries_by_offset(team, weights, len(offsets), shape, by_axes)
    # On a slab of two cells a pair looks like a weight for each cell, but the other ranks can tell.
    own_pairs = {k for k, entry in enumerate(entries) if has_cells and _is_pair(entry, shape)}
    pairs_on_any_rank = own_pairs.union(*team.gather(own_pairs))

    # One array may serve many offsets, and is copied only once.
    copy_by_id: dict[int, Array] = {}
    originals = []  # These must stay alive, or Python could reuse their ids.

    def like_slab(weight: Any, offset: Offset) -> Array:
        """Return a compact copy of the weights of one direction, broadcast to the slab's shape."""
        if id(weight) not in copy_by_id:
            originals.append(weight)
            copy = compact_copy(weight, "neighbour_weights") if has_cells else np.zeros(shape, np.int8)
            copy_by_id[id(weight)] = copy
        return _fitted_to_slab(copy_by_id[id(weight)], shape, offset, is_last_slab)

    found = []
    with team.agreement():
        if len(entries) != len(offsets):
            kind = "axes" if by_axes else "offsets"
            raise InputError(f"neighbour_weights has {len(entries)} entries for {len(offsets)} {kind}")
        for k, (offset, entry) in enumerate(zip(offsets, entries, strict=True)):
            is_pair = k in own_pairs or (k in pairs_on_any_rank and shape == shape_of(entry) == (2,))
            has_opposite = tuple(-along for along in offset) in offsets
            if is_pair and has_opposite:
                raise InputError(
                    f"the offset {offset} and its opposite are both listed, so each takes one weight"
                )
            directions = (True,) if has_opposite else (True, False)
            there_and_back = entry if is_pair else (entry, entry)
            for is_forward, weight in zip(directions, there_and_back, strict=False):
                found.append(Weights(offset, is_forward, like_slab(weight, offset)))
    return found


def stored_part(array: Array) -> Array:
    """Return a view of an array in which every axis that was only broadcast has length 1."""
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]


def compact_copy(values: Any, name: str) -> Array:
    """Return a read-only copy of some weights, as floats or as the narrowest integers that hold them.

    Masked entries become 0, and broadcast axes stay broadcast. `name` names the weights in errors.
    """
    try:
        array = np.ma.filled(np.ma.array(values) if isinstance(values, list | tuple) else values, 0)
    except ValueError:
        raise InputError(f"{name} has a list whose entries differ in shape") from None
    part = np.asarray(stored_part(array))
    if part.dtype.kind not in "iu" or part.dtype == np.uint64:
        part = capacity_array(part.ravel(), name).reshape(part.shape)
    dtype = float if part.dtype.kind == "f" else smallest_type(part.min(initial=0), part.max(initial=0))
    return np.broadcast_to(np.array(part, dtype, order="C"), array.shape)


def _fitted_to_slab(weight: Array, shape: Shape, offset: Offset, is_last_slab: bool) -> Array:
    """Return the weights of one offset broadcast to the slab's `shape`, or raise an InputError.

    If the offset is one cell forwards along an axis, the grid's last layer on that axis has no links. The
    weights may leave that layer out, and are then padded with zeros.
    """
    is_unit_offset = min(offset) == 0 and sum(offset) == 1
    holds_last_layer = is_last_slab or not offset[0]
    if is_unit_offset and holds_last_layer and weight.shape == tuple(np.subtract(shape, offset)):
        weight = np.pad(weight, [(0, along) for along in offset])
    if not _broadcasts(weight.shape, shape):
        raise InputError(f"neighbour_weights of shape {weight.shape} do not fit the slab {shape}")
    return np.broadcast_to(weight, shape)
