"""Open a PNG, animated or not. It cannot be read in parts, so every rank decodes the whole chosen frame."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.models.model import check_cells
from mpiflow.models.store import CHANNEL, FRAME, SPACE, Choice, Store, imaging_library
from mpiflow.parallel import node
from mpiflow.parallel.team import Team
from mpiflow.text.containers import first_bytes

_EXIF_ORIENTATION_TAG = 274  # the number of the tag Orientation
_MM_PER_INCH = 25.4


def _decode_frame(path: str, image: Any, choice: Choice) -> Array:
    """Return the pixels of the current frame of Pillow's `image`.

    A palette is expanded to red, green and blue, except for seeds, whose values are the indices themselves.
    """
    bit_depth, colour_type = first_bytes(path)[24:26]  # The colour type 0 is plain grey.
    if bit_depth == 16 and colour_type != 0:  # Pillow would keep only 8 of the bits.
        if image.n_frames > 1:
            raise InputError(f"{path}: an animated PNG of 16-bit colour is not read: save it as TIFF")
        return np.asarray(imaging_library("imagecodecs", path).png_decode(Path(path).read_bytes()))
    return np.asarray(image.convert("RGB") if image.mode == "P" and not choice.are_seeds else image)


def open_store(path: str, choice: Choice, stack: ExitStack) -> Store:
    """Open a PNG and decode the chosen frame. The axes of the Store are frames, y, x and any channels."""
    # Pillow's own `open` limits the number of pixels below our limit, so the class is called directly.
    image = stack.enter_context(imaging_library("PIL.PngImagePlugin", path).PngImageFile(path))
    check_cells(path, image.size, 2, node.room(Team()))
    info, num_frames = dict(image.info), image.n_frames
    image.seek(min(choice.frame or 0, num_frames - 1))  # A frame out of range is refused later.
    return store_of_picture(image, _decode_frame(path, image, choice), num_frames, info)


def store_of_picture(image: Any, array: Array, num_frames: int, info: Mapping[str, Any]) -> Store:
    """Return the Store of Pillow's `image`, whose chosen frame is `array`. `info` may give its spacing."""
    kinds = (FRAME + 2 * SPACE + CHANNEL)[: 1 + array.ndim]
    # Only the chosen frame is ever asked for, so reading ignores the first index.
    store = Store((num_frames, *array.shape), lambda index: array[index[1:]], kinds, "yx")
    # Two channels are grey and alpha. With three equal colours, any choice would give the same image.
    if array.ndim == 3 and (array.shape[2] == 2 or np.all(array[..., :1] == array[..., 1:3])):
        store.default_channel = 0
    dots_per_inch, aspect = info.get("dpi", [0]), info.get("aspect", [0])  # Both list x first.
    if all(dots_per_inch):
        store.spacing, store.units = [_MM_PER_INCH / dots for dots in dots_per_inch[::-1]], ["mm", "mm"]
    elif all(aspect):
        store.spacing = [max(aspect) / density for density in aspect[::-1]]
    store.orient(image.getexif().get(_EXIF_ORIENTATION_TAG, 1))
    return store
