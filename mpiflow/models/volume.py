"""One grey image of two or three axes, which can be read in parts. Nothing here is collective."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.models.geometry import Geometry, converted, unit_named
from mpiflow.models.store import CHANNEL, FRAME, SPACE, Choice, Store

_LEAST_PICTURE = 16  # cells along the sides of what may be a picture in colour, rather than a thin volume


class Volume(NamedTuple):
    format: str
    shape: tuple[int, ...]
    geometry: Geometry
    read: Callable[[Sequence[slice]], Array]  # takes a slice with both ends for each axis
    notes: list[str]
    doubts: list[str]  # reading may add to them
    chunk: tuple[int, ...] = ()  # the shape of the parts that are best read whole; by default layers

    def turned(self, order: Sequence[int], flipped: Sequence[int] = ()) -> "Volume":
        """Return this volume with its `flipped` axes backwards, and then axis `order[k]` as its axis k."""

        def read(box: Sequence[slice]) -> Array:
            own = [box[list(order).index(axis)] for axis in range(len(order))]
            for axis in flipped:
                own[axis] = slice(self.shape[axis] - own[axis].stop, self.shape[axis] - own[axis].start)
            return np.flip(self.read(own), tuple(flipped)).transpose(order)

        shape = tuple(self.shape[axis] for axis in order)
        chunk = tuple(self.chunk[axis] for axis in order) if self.chunk else ()
        return self._replace(shape=shape, geometry=self.geometry.reordered(order), read=read, chunk=chunk)


def _guessed_kinds(shape: tuple[int, ...], choice: Choice) -> str:
    """Where a file does not tell, time comes first and channels last."""
    kinds = [SPACE] * len(shape)
    for k, kind, given in ((0, FRAME, choice.frame), (-1, CHANNEL, choice.channel)):
        if given is not None and len(shape) > 2:
            kinds[k] = kind
    return "".join(kinds)


def _index(path: str, store: Store, choice: Choice) -> list[Any]:
    """Return a number for each axis that is not one of space, and None for the others."""
    kinds = list(store.kinds or _guessed_kinds(store.shape, choice))
    for k, length in enumerate(store.shape):
        if length == 1 and kinds[k] == SPACE and kinds.count(SPACE) > 3:
            kinds[k] = FRAME
    if kinds.count(SPACE) not in (2, 3) or not math.prod(store.shape):
        may_pick = kinds.count(SPACE) > 3 and not choice.are_seeds and not store.kinds
        advice = ": pick along the first with --frame, or along the last with --channel" if may_pick else ""
        raise InputError(
            f"{path}: an image has 2 or 3 axes with cells, and this has the shape {store.shape}{advice}"
        )
    index: list[Any] = [None] * len(kinds)
    channel = store.usual_channel if choice.channel is None else choice.channel
    for kind, name, given in ((CHANNEL, "channel", channel), (FRAME, "frame", choice.frame)):
        # Several axes of one kind, such as positions and times, are counted through as one.
        places = [k for k in range(len(kinds)) if kinds[k] == kind]
        count = math.prod(lengths := [store.shape[k] for k in places])
        if count == 1 and given:
            raise InputError(f"{path}: it has no {name} {given}: drop --{name}")
        if count > 1 and (given is None or given >= count):
            advice = f"pick one with --{name}, from 0 to {count - 1}"
            advice = "seeds are one label for each cell" if choice.are_seeds else advice
            raise InputError(f"{path}: it has {count} {name}s: {advice}")
        for k, number in zip(places, np.unravel_index(given or 0, lengths) if places else (), strict=True):
            index[k] = int(number)
    return index


def _geometry(path: str, store: Store, space: list[int]) -> Geometry:
    """Return the geometry of the axes of `space`, in one unit."""

    def of_space(values: Sequence[Any]) -> list[Any]:
        return [values[k] for k in space] if len(values) == len(store.shape) else list(values)[-len(space) :]

    spacing, texts = list(map(float, of_space(store.spacing))) or [1.0] * len(space), of_space(store.units)
    # No two cells are neighbours along an axis of length 1, so whatever the file says of it cannot count.
    long = [k for k, axis in enumerate(space) if store.shape[axis] > 1]
    if len(spacing) != len(space) or not all(0 < spacing[k] < math.inf for k in long):
        raise InputError(f"{path}: its spacing, {spacing}, is not a positive number for each axis")
    texts = texts or [None] * len(space)
    units = list(map(unit_named, texts))
    unit = next((units[k] for k in reversed(long or range(len(space))) if units[k]), None)
    if len({units[k] or texts[k] for k in long}) > 1 and not all(units[k] for k in long):
        store.doubts.append(
            f"{path}: the units of its axes, {texts}, cannot be compared, and are taken for one"
        )
    spacing = [
        converted(one, own, unit) if 0 < one < math.inf else 1.0
        for one, own in zip(spacing, units, strict=True)
    ]
    origin = [converted(one, own, unit) for one, own in zip(of_space(store.origin), units, strict=False)]
    names = "".join(of_space(store.names))
    names = names if len(names) == len(set(names) & set("xyz")) == len(space) else ""
    return Geometry(
        spacing,
        unit,
        names,
        origin or None,
        store.affine,
        store.has_names and bool(names),
        store.has_spacing,
        store.native,
        [
            [converted(one, own, unit) for one in pair]
            for pair, own in zip(of_space(store.ends), units, strict=False)
        ],
    )


def volume_in(path: str, format: str, store: Store, choice: Choice) -> Volume:
    """Return the chosen channel and frame of an open file, as its viewers would show it."""
    index = _index(path, store, choice)
    space = [k for k, one in enumerate(index) if one is None]
    shape = tuple(int(store.shape[k]) for k in space)

    def read(box: Sequence[slice]) -> Array:
        parts = dict(zip(space, box, strict=True))
        pixels = np.asarray(store.read(tuple(parts.get(k, one) for k, one in enumerate(index))))
        if pixels.dtype.kind not in "biuf":
            raise InputError(f"{path}: its pixels are {pixels.dtype}, and not real numbers: save it in grey")
        return pixels

    is_bare = not store.kinds and len(store.shape) == len(shape) == 3
    if is_bare and shape[-1] in (3, 4) and min(shape[:2]) > _LEAST_PICTURE and not choice.are_seeds:
        store.doubts.append(f"{path}: read as a volume: if its last axis is colour, pass --channel")
    chunk = tuple(int(store.chunk[k]) for k in space) if store.chunk else ()
    volume = Volume(format, shape, _geometry(path, store, space), read, store.notes, store.doubts, chunk)
    if not store.flipped and not store.is_transposed:
        return volume
    *outer, rows, columns = range(len(shape))
    upright = volume.turned(
        [*outer, *((columns, rows) if store.is_transposed else (rows, columns))], store.flipped
    )
    return upright._replace(geometry=dataclasses.replace(upright.geometry, names=volume.geometry.names))
