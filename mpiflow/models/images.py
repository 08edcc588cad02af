"""A slab of one grey image, out of a file or a folder of slices. Nothing here is collective."""

import math
import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.models.stores import Store, is_zarr, opened

_SLICE_SUFFIXES = (".png", ".tif", ".tiff", ".npy")


class Choice(NamedTuple):
    """Of one image among those in a file."""

    dataset: str | None = None
    channel: int | None = None
    frame: int | None = None
    are_seeds: bool = False


class Image(NamedTuple):
    format: str
    shape: tuple[int, ...]
    spacing: list[float]
    geometry: dict[str, Any]
    pixels: Array  # of the slab
    doubt: str = ""


Slab = Callable[[tuple[int, ...]], slice]  # from the shape to the layers that are wanted; it may refuse


def _guessed_axes(shape: tuple[int, ...], choice: Choice) -> str:
    """Where a file does not tell, time comes first and channels last."""
    axes = ["s"] * len(shape)
    for k, kind, given in ((0, "t", choice.frame), (-1, "c", choice.channel)):
        if given is not None and len(shape) > 2:
            axes[k] = kind
    for k, length in enumerate(shape):
        if length == 1 and axes[k] == "s" and axes.count("s") > 3:
            axes[k] = "1"
    return "".join(axes)


def _index(path: str, store: Store, choice: Choice) -> list[Any]:
    """A number for each axis that is not one of space."""
    axes = store.axes or _guessed_axes(store.shape, choice)
    if axes.count("s") not in (2, 3) or not math.prod(store.shape):
        flags = ": pick along the first with --frame, or along the last with --channel"
        advice = flags * (axes.count("s") > 3 and not choice.are_seeds)
        raise InputError(
            f"{path}: an image has 2 or 3 axes with cells, and this has the shape {store.shape}{advice}"
        )
    index: list[Any] = [slice(None) if kind == "s" else 0 for kind in axes]
    for kind, name, given in (("c", "channel", choice.channel), ("t", "frame", choice.frame)):
        places = [k for k in range(len(axes)) if axes[k] == kind and store.shape[k] > 1]
        if not places and given:
            raise InputError(f"{path}: it has no {name} {given}: drop --{name}")
        for k in places:
            if given is None or given >= store.shape[k]:
                advice = f"pick one with --{name}, from 0 to {store.shape[k] - 1}"
                advice = "seeds are one label for each cell" if choice.are_seeds else advice
                raise InputError(f"{path}: it has {store.shape[k]} {name}s: {advice}")
            index[k] = given
    return index


def _from_file(path: str, choice: Choice, slab_of: Slab) -> Image:
    with opened(path, choice.dataset, "--seeds-dataset" if choice.are_seeds else "--dataset") as (
        name,
        store,
    ):
        index = _index(path, store, choice)
        space = [k for k, one in enumerate(index) if isinstance(one, slice)]
        shape = tuple(int(store.shape[k]) for k in space)
        index[space[0]] = slab = slab_of(shape)
        is_empty = slab.start >= slab.stop
        pixels = np.zeros((0, *shape[1:]), np.uint8) if is_empty else np.asarray(store.read(tuple(index)))
        if pixels.dtype.kind not in "biuf":
            raise InputError(f"{path}: its pixels are {pixels.dtype}, and not real numbers: save it in grey")
        pixels = np.array(
            pixels, np.uint8 if pixels.dtype.kind == "b" else pixels.dtype.newbyteorder("="), order="C"
        )
        spacing = list(map(float, store.spacing))[-len(shape) :] or [1.0] * len(shape)
    if len(spacing) != len(shape) or not all(0 < one < math.inf for one in spacing):
        raise InputError(f"{path}: its spacing, {spacing}, is not a positive number for each axis")
    may_be_colour = (
        not store.axes and len(store.shape) == len(shape) == 3 and shape[-1] in (3, 4) and min(shape[:2]) > 16
    )
    doubt = f"{path}: read as a volume: if its last axis is colour, pass --channel" * may_be_colour
    return Image(name, shape, spacing, store.geometry, pixels, doubt)


def _from_slices(folder: str, choice: Choice, slab_of: Slab) -> Image:
    """In the order of the numbers in their names, so that 2 comes before 10."""
    names = [
        one for one in os.listdir(folder) if one.lower().endswith(_SLICE_SUFFIXES) and one[0] not in "._"
    ]
    names.sort(
        key=lambda name: [int(one) if k % 2 else one for k, one in enumerate(re.split(r"(\d+)", name))]
    )
    if not names:
        raise InputError(f"{folder}: neither a Zarr array, nor a folder of slices in TIFF, PNG or .npy")
    paths = [os.path.join(folder, name) for name in names]
    first = _from_file(paths[0], choice, lambda shape: slice(0, 0))

    def whole(path: str) -> Array:
        def layers(shape: tuple[int, ...]) -> slice:
            if shape != first.shape or len(shape) != 2:
                raise InputError(
                    f"{path}: slices are flat and alike, but this is {shape} and the first {first.shape}"
                )
            return slice(0, shape[0])

        return _from_file(path, choice, layers).pixels

    planes = list(map(whole, paths[slab_of(shape := (len(paths), *first.shape))]))
    pixels = np.stack(planes) if planes else np.zeros((0, *first.shape), np.uint8)
    return Image(f"{first.format} slices", shape, [first.spacing[-1], *first.spacing], {}, pixels)


def read_image(path: str, choice: Choice, slab_of: Slab) -> Image:
    return (_from_slices if os.path.isdir(path) and not is_zarr(path) else _from_file)(path, choice, slab_of)
