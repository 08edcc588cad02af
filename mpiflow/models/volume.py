"""Pick one grey image of two or three axes from an open file, to be read in parts later.

This fixes the channel and the frame, brings the spacing into one unit, and turns the picture upright. Nothing
here is collective.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.models.geometry import Geometry, converted, unit_named
from mpiflow.models.store import CHANNEL, FRAME, SPACE, Choice, Store

# An array of shape (a, b, 3) or (a, b, 4) may be a colour picture rather than a thin volume. It gives a
# warning if both a and b are larger than this.
_SMALL_PICTURE_SIDE = 16


class Volume(NamedTuple):
    """A grey image of two or three axes, whose pixels are read on demand."""

    format: str
    shape: tuple[int, ...]
    geometry: Geometry
    read: Callable[[Sequence[slice]], Array]  # takes a slice with both ends for each axis
    notes: list[str]  # on how the values are read
    doubts: list[str]  # warnings for the user, to which reading may add
    chunk: tuple[int, ...] = ()  # the shape of the parts that are best read whole; empty means layers

    def reoriented(self, order: Sequence[int], flipped: Sequence[int] = ()) -> "Volume":
        """Return a view of this volume with its `flipped` axes reversed, and then transposed.

        Axis k of the result is axis `order[k]` of this volume.
        """

        def read_box(box: Sequence[slice]) -> Array:
            stored = [box[list(order).index(axis)] for axis in range(len(order))]
            for axis in flipped:
                length = self.shape[axis]
                stored[axis] = slice(length - stored[axis].stop, length - stored[axis].start)
            return np.flip(self.read(stored), tuple(flipped)).transpose(order)

        shape = tuple(self.shape[axis] for axis in order)
        chunk = tuple(self.chunk[axis] for axis in order) if self.chunk else ()
        return self._replace(shape=shape, geometry=self.geometry.reordered(order), read=read_box, chunk=chunk)


def _guessed_kinds(shape: tuple[int, ...], choice: Choice) -> str:
    """Return the kind of each axis, for a file that does not name its axes.

    All are spatial, except that among three or more, `--frame` claims the first and `--channel` the last.
    """
    kinds = [SPACE] * len(shape)
    if len(shape) > 2 and choice.frame is not None:
        kinds[0] = FRAME
    if len(shape) > 2 and choice.channel is not None:
        kinds[-1] = CHANNEL
    return "".join(kinds)


def _axis_kinds(path: str, store: Store, choice: Choice) -> list[str]:
    """Return whether each axis is one of space, of channels or of frames.

    Raise an InputError if the array is empty, or if it does not have two or three spatial axes.
    """
    kinds = list(store.kinds or _guessed_kinds(store.shape, choice))
    for k, length in enumerate(store.shape):
        if length == 1 and kinds[k] == SPACE and kinds.count(SPACE) > 3:
            kinds[k] = FRAME  # A surplus axis of length 1 can be dropped as a single frame.
    if kinds.count(SPACE) not in (2, 3) or not math.prod(store.shape):
        may_pick = kinds.count(SPACE) > 3 and not choice.are_seeds and not store.kinds
        advice = ": pick along the first with --frame, or along the last with --channel" if may_pick else ""
        raise InputError(
            f"{path}: an image has 2 or 3 axes with cells, and this has the shape {store.shape}{advice}"
        )
    return kinds


def _fixed_indices(path: str, store: Store, choice: Choice) -> list[int | None]:
    """Return the index of the chosen channel or frame along each such axis, and None for each spatial axis.

    Raise an InputError if the choice is out of range, or if one is needed and missing.
    """
    kinds = _axis_kinds(path, store, choice)
    indices: list[int | None] = [None] * len(kinds)
    channel = store.default_channel if choice.channel is None else choice.channel
    for kind, name, chosen in ((CHANNEL, "channel", channel), (FRAME, "frame", choice.frame)):
        # Several axes of one kind, such as positions and times, are counted through as if they were one.
        axes = [k for k in range(len(kinds)) if kinds[k] == kind]
        lengths = [store.shape[k] for k in axes]
        count = math.prod(lengths)
        if count == 1 and chosen:
            raise InputError(f"{path}: it has no {name} {chosen}: drop --{name}")
        if count > 1 and (chosen is None or chosen >= count):
            if choice.are_seeds:
                advice = "seeds are one label for each cell, as in a grey image or one with a palette"
            else:
                advice = f"pick one with --{name}, from 0 to {count - 1}"
            raise InputError(f"{path}: it has {count} {name}s: {advice}")
        if axes:
            for k, index in zip(axes, np.unravel_index(chosen or 0, lengths), strict=True):
                indices[k] = int(index)
    return indices


def _geometry_of(path: str, store: Store, spatial_axes: list[int]) -> Geometry:
    """Return the geometry of a store's spatial axes, with all lengths converted to one unit.

    That is the last known unit among the axes that are longer than 1. If the axes' units cannot be compared,
    a warning is added to `store.doubts`.
    """
    num_axes = len(spatial_axes)

    def spatial_part(values: Sequence[Any]) -> list[Any]:
        if len(values) == len(store.shape):
            return [values[k] for k in spatial_axes]
        return list(values)[-num_axes:]

    spacing = list(map(float, spatial_part(store.spacing))) or [1.0] * num_axes
    # No two cells are neighbours along an axis of length 1, so whatever the file says of it cannot count.
    long_axes = [k for k, axis in enumerate(spatial_axes) if store.shape[axis] > 1]
    if len(spacing) != num_axes or not all(0 < spacing[k] < math.inf for k in long_axes):
        raise InputError(f"{path}: its spacing, {spacing}, is not a positive number for each axis")
    unit_texts = spatial_part(store.units) or [None] * num_axes
    units = list(map(unit_named, unit_texts))
    known_units = [units[k] for k in long_axes or range(num_axes) if units[k]]
    unit = known_units[-1] if known_units else None
    units_differ = len({units[k] or unit_texts[k] for k in long_axes}) > 1
    if units_differ and not all(units[k] for k in long_axes):
        store.doubts.append(
            f"{path}: the units of its axes, {unit_texts}, cannot be compared, and are taken for one"
        )
    spacing = [
        converted(length, axis_unit, unit) if 0 < length < math.inf else 1.0
        for length, axis_unit in zip(spacing, units, strict=True)
    ]
    origin = [
        converted(coordinate, axis_unit, unit)
        for coordinate, axis_unit in zip(spatial_part(store.origin), units, strict=False)
    ]
    ends = [
        [converted(first, axis_unit, unit), converted(last, axis_unit, unit)]
        for (first, last), axis_unit in zip(spatial_part(store.ends), units, strict=False)
    ]
    # The names are kept only if each axis has a letter of its own among x, y and z.
    names = "".join(spatial_part(store.names))
    if len(names) != num_axes or len(set(names) & set("xyz")) != num_axes:
        names = ""
    return Geometry(
        spacing,
        unit,
        names,
        origin=origin or None,
        affine=store.affine,
        has_names=store.has_names and bool(names),
        has_spacing=store.has_spacing,
        native=store.native,
        ends=ends,
    )


def _upright(volume: Volume, store: Store) -> Volume:
    """Return the volume flipped and transposed as the orientation tag of its file tells viewers to."""
    if not store.flipped and not store.is_transposed:
        return volume
    order = list(range(len(volume.shape)))
    if store.is_transposed:
        order[-2], order[-1] = order[-1], order[-2]
    upright = volume.reoriented(order, store.flipped)
    # The rows of the upright picture are called y and its columns x, however they were stored.
    return upright._replace(geometry=dataclasses.replace(upright.geometry, names=volume.geometry.names))


def volume_in(path: str, format: str, store: Store, choice: Choice) -> Volume:
    """Return the chosen channel and frame of an open file as a grey image, turned as viewers show it."""
    indices = _fixed_indices(path, store, choice)
    spatial_axes = [k for k, index in enumerate(indices) if index is None]
    shape = tuple(int(store.shape[k]) for k in spatial_axes)

    def read_box(box: Sequence[slice]) -> Array:
        ranges = dict(zip(spatial_axes, box, strict=True))
        pixels = np.asarray(store.read(tuple(ranges.get(k, index) for k, index in enumerate(indices))))
        if pixels.dtype.kind not in "biuf":
            raise InputError(f"{path}: its pixels are {pixels.dtype}, and not real numbers: save it in grey")
        return pixels

    is_unnamed_3d = not store.kinds and len(store.shape) == len(shape) == 3
    may_be_colour = is_unnamed_3d and shape[-1] in (3, 4) and min(shape[:2]) > _SMALL_PICTURE_SIDE
    if may_be_colour and not choice.are_seeds:
        store.doubts.append(f"{path}: read as a volume: if its last axis is colour, pass --channel")
    chunk = tuple(int(store.chunk[k]) for k in spatial_axes) if store.chunk else ()
    geometry = _geometry_of(path, store, spatial_axes)
    return _upright(Volume(format, shape, geometry, read_box, store.notes, store.doubts, chunk), store)
