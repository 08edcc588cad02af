"""A part of one grey image, out of a file or a folder of slices."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.models.alignment import aligned
from mpiflow.models.geometry import Geometry
from mpiflow.models.image_formats.opening import opened
from mpiflow.models.image_formats.zarr import is_zarr
from mpiflow.models.slices import slices_in
from mpiflow.models.store import Choice
from mpiflow.models.volume import Volume, volume_in
from mpiflow.parallel.team import Team
from mpiflow.parallel.tiling import Tiling, retiled


class Image(NamedTuple):
    format: str
    shape: tuple[int, ...]
    geometry: Geometry
    pixels: Array  # of the part that was read
    notes: list[str]  # on how the values were read
    doubts: list[str]


Slab = Callable[[tuple[int, ...]], slice]  # from the shape to the layers that are wanted; it may refuse


def _stack_of_slices(folder: str, choice: Choice) -> Volume:
    """Return the volume of a folder. Nothing tells the distance between slices, so it is that along x."""
    paths, doubts = slices_in(folder)
    with _volume_at(paths[0], choice) as first:
        own = first.geometry

    def part_of(path: str, box: Sequence[slice]) -> Array:
        with _volume_at(path, choice) as one:
            if one.shape != first.shape or len(one.shape) != 2:
                raise InputError(
                    f"{path}: slices are flat and alike, but this is {one.shape} and the first {first.shape}"
                )
            if not np.allclose(one.geometry.in_unit(own.unit).spacing, own.spacing, rtol=0.01, atol=0):
                doubts.append(f"{folder}: its slices differ in their spacing, and that of the first is taken")
            return np.array(one.read(box))

    def read(box: Sequence[slice]) -> Array:
        return np.stack([part_of(path, box[1:]) for path in paths[box[0]]])

    if len(first.shape) != 2:
        raise InputError(f"{paths[0]}: slices are flat and alike, but this is {first.shape}")
    spacing = [own.spacing[-1], *own.spacing]
    geometry = dataclasses.replace(
        own, spacing=spacing, names="zyx", has_names=False, has_spacing=False, native={}
    )
    doubts += first.doubts
    return Volume(f"{first.format} slices", (len(paths), *first.shape), geometry, read, first.notes, doubts)


@contextmanager
def _volume_at(path: str, choice: Choice) -> Iterator[Volume]:
    if os.path.isdir(path) and not is_zarr(path):
        yield _stack_of_slices(path, choice)
    else:
        with opened(path, choice) as (name, store):
            yield volume_in(path, name, store, choice)


def _pixels_in(volume: Volume, box: Sequence[slice]) -> Array:
    pixels = volume.read(box)
    return np.array(
        pixels, np.uint8 if pixels.dtype.kind == "b" else pixels.dtype.newbyteorder("="), order="C"
    )


def _image(volume: Volume, pixels: Array) -> Image:
    doubts = list(dict.fromkeys(volume.doubts))
    return Image(volume.format, volume.shape, volume.geometry, pixels, volume.notes, doubts)


def read_image(path: str, choice: Choice, slab_of: Slab, like: Image | None = None) -> Image:
    """Read some layers of an image. If it has to lie on another, `like`, it is first turned to fit that."""
    with _volume_at(path, choice) as found:
        volume = aligned(path, found, like.shape, like.geometry) if like else found
        slab, others = slab_of(volume.shape), volume.shape[1:]
        pixels = np.zeros((0, *others), np.uint8)
        if slab.start < slab.stop:
            pixels = _pixels_in(volume, [slab, *(slice(0, length) for length in others)])
    return _image(volume, pixels)


def read_on_ranks(
    team: Team,
    path: str,
    choice: Choice,
    boxes_of: Callable[[tuple[int, ...]], Tiling],
    like: Image | None = None,
) -> Image:
    """Like `read_image`, for the one box that `boxes_of` the shape gives this rank. Collective.

    Each rank reads an even share of the file's chunks, so none is decompressed twice, and passes them on.
    """
    with team.agreement(), _volume_at(path, choice) as found:
        volume = aligned(path, found, like.shape, like.geometry) if like else found
        wanted = boxes_of(volume.shape)
        chunks = Tiling.of_chunks(volume.shape, volume.chunk or (1, *volume.shape[1:]), team.size)
        parts = [_pixels_in(volume, box) for box in chunks.boxes_on(team.rank)]
    if team.size == 1:
        return _image(volume, parts[0])
    dtype = np.result_type(*set().union(*team.gather({part.dtype.str for part in parts})))
    pixels = retiled(team, chunks, parts, wanted, dtype)
    return _image(volume, wanted.views(team.rank, pixels)[0])
