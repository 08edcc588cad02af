"""Read part of a grey image from a file or from a folder of slices, on one rank or on all."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.sample import read_thinned
from mpiflow.models.alignment import aligned
from mpiflow.models.geometry import Geometry
from mpiflow.models.image_formats.opening import opened
from mpiflow.models.image_formats.zarr import is_zarr
from mpiflow.models.slices import slices_in
from mpiflow.models.store import CHANNEL, Choice
from mpiflow.models.volume import Volume, volume_in
from mpiflow.parallel.team import Team
from mpiflow.parallel.tiling import Tiling, retiled

# A pass over a whole image reads this many cells at a time. More need fewer reads, but more memory.
_CELLS_PER_PART = 1 << 25


class Image(NamedTuple):
    """The description of a grey image, with the pixels of the part that was read."""

    format: str
    shape: tuple[int, ...]  # of the whole image
    geometry: Geometry
    pixels: Array
    notes: list[str]  # on how the values were read, such as "turned upright"
    doubts: list[str]  # warnings for the user


def _stack_of_slices(folder: str, choice: Choice) -> Volume:
    """Return the volume whose layers are the 2D images in a folder.

    Nothing gives the distance between the slices, so it is taken to be the spacing along x.
    """
    paths, doubts = slices_in(folder)
    with _open_volume(paths[0], choice) as first:
        flat = first.geometry

    def read_slice(path: str, box: Sequence[slice]) -> Array:
        """Return a box of one slice, after checking that slice against the first."""
        with _open_volume(path, choice) as one:
            if one.shape != first.shape or len(one.shape) != 2:
                raise InputError(
                    f"{path}: slices are flat and alike, but this is {one.shape} and the first {first.shape}"
                )
            if not np.allclose(one.geometry.in_unit(flat.unit).spacing, flat.spacing, rtol=0.01, atol=0):
                doubts.append(f"{folder}: its slices differ in their spacing, and that of the first is taken")
            return np.array(one.read(box))

    def read_box(box: Sequence[slice]) -> Array:
        return np.stack([read_slice(path, box[1:]) for path in paths[box[0]]])

    if len(first.shape) != 2:
        raise InputError(f"{paths[0]}: slices are flat and alike, but this is {first.shape}")
    spacing = [flat.spacing[-1], *flat.spacing]
    geometry = dataclasses.replace(
        flat, spacing=spacing, names="zyx", has_names=False, has_spacing=False, native={}
    )
    doubts += first.doubts
    shape = (len(paths), *first.shape)
    return Volume(f"{first.format} slices", shape, geometry, read_box, first.notes, doubts)


@contextmanager
def _open_volume(path: str, choice: Choice) -> Iterator[Volume]:
    """Open an image file or a folder of slices, and yield the chosen grey image in it."""
    if os.path.isdir(path) and not is_zarr(path):
        yield _stack_of_slices(path, choice)
    else:
        with opened(path, choice) as (format_name, store):
            yield volume_in(path, format_name, store, choice)


def _pixels_in(volume: Volume, box: Sequence[slice]) -> Array:
    """Return a copy of a box of the volume, in C order and native byte order, with booleans as bytes."""
    pixels = volume.read(box)
    dtype = np.uint8 if pixels.dtype.kind == "b" else pixels.dtype.newbyteorder("=")
    return np.array(pixels, dtype, order="C")


def _as_image(volume: Volume, pixels: Array) -> Image:
    """Return an Image with these pixels and the volume's description, in which no warning is repeated."""
    doubts = list(dict.fromkeys(volume.doubts))
    return Image(volume.format, volume.shape, volume.geometry, pixels, volume.notes, doubts)


def read_image(
    path: str, choice: Choice, slab_of: Callable[[tuple[int, ...]], slice], like: Image | None = None
) -> Image:
    """Read some layers of an image, on this rank alone.

    `slab_of` takes the image's shape, and returns the wanted range of the first axis. If that is empty, the
    result has only the description. Given `like`, the image is first transposed and flipped to fit that one.
    """
    with _open_volume(path, choice) as stored:
        volume = aligned(path, stored, like.shape, like.geometry) if like else stored
        slab, layer_shape = slab_of(volume.shape), volume.shape[1:]
        pixels = np.zeros((0, *layer_shape), np.uint8)
        if slab.start < slab.stop:
            pixels = _pixels_in(volume, [slab, *(slice(0, length) for length in layer_shape)])
    return _as_image(volume, pixels)


def _chunk_of(volume: Volume) -> tuple[int, ...]:
    """Return the shape of the parts in which a volume is stored."""
    # NIfTI stores its layers along the last axis, and all other formats along the first.
    layer = (*volume.shape[:-1], 1) if volume.format == "nifti" else (1, *volume.shape[1:])
    return volume.chunk or layer


def read_thinned_image(path: str, choice: Choice) -> Image:
    """Return the description of an image with the pixels of its thinned copy, on this rank alone."""
    with _open_volume(path, choice) as volume:
        pixels = read_thinned(lambda box: _pixels_in(volume, box), volume.shape, _chunk_of(volume))
    return _as_image(volume, pixels)


def count_channels(path: str, choice: Choice, shape: Sequence[int]) -> int:
    """Return how many channels an image has, or 1 if they are all alike.

    In a file that does not name its axes, the last is that of the channels if the others have the lengths of
    `shape`, which is that of the image's seeds or labels.
    """
    if os.path.isdir(path) and not is_zarr(path):
        return count_channels(slices_in(path)[0][0], choice, shape[1:])
    with opened(path, choice) as (_, store):
        if store.default_channel is not None:
            return 1
        if store.kinds:
            return math.prod(
                length for length, kind in zip(store.shape, store.kinds, strict=True) if kind == CHANNEL
            )
        before_the_last = store.shape[0 if choice.frame is None else 1 : -1]
        return store.shape[-1] if sorted(before_the_last) == sorted(shape) else 1


def distinct_values(path: str, choice: Choice) -> Array:
    """Return the distinct values above 0 of an image of seeds, read on this rank a part at a time."""
    with _open_volume(path, choice) as volume:
        parts = math.prod(volume.shape) // _CELLS_PER_PART + 1
        tiling = Tiling.of_chunks(volume.shape, _chunk_of(volume), parts)
        boxes = (box for part in range(parts) for box in tiling.boxes_on(part))
        return np.unique(np.concatenate([np.unique(part[part > 0]) for part in map(volume.read, boxes)]))


def read_on_ranks(
    team: Team,
    path: str,
    choice: Choice,
    boxes_of: Callable[[tuple[int, ...]], Tiling],
    like: Image | None = None,
) -> Image:
    """Read an image on all ranks together, and return it with the pixels of this rank's box. Collective.

    `boxes_of` takes the image's shape, and returns a tiling with one box for each rank. Given `like`, the
    image is first transposed and flipped to fit that one. Each rank reads an even share of the file's chunks,
    so that none is decompressed twice, and sends the pixels to the ranks that want them.
    """
    with team.agreement(), _open_volume(path, choice) as stored:
        volume = aligned(path, stored, like.shape, like.geometry) if like else stored
        wanted = boxes_of(volume.shape)
        chunks = Tiling.of_chunks(volume.shape, volume.chunk or (1, *volume.shape[1:]), team.size)
        parts = [_pixels_in(volume, box) for box in chunks.boxes_on(team.rank)]
    if team.size == 1:
        return _as_image(volume, parts[0])
    # A rank may have read nothing, and the slices in a folder may differ in their types.
    dtypes_by_rank = team.gather({part.dtype.str for part in parts})
    dtype = np.result_type(*set().union(*dtypes_by_rank))
    pixels = retiled(team, chunks, parts, wanted, dtype)
    return _as_image(volume, wanted.views(team.rank, pixels)[0])
