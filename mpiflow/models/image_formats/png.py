"""PNG, animated or not. Every rank decodes the whole of it."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.models.model import check_cells
from mpiflow.models.store import CHANNEL, FRAME, SPACE, Choice, Store, library
from mpiflow.text.containers import first_bytes

_ORIENTATION = 274  # the number of this tag in Exif


def _pixels(path: str, image: Any, choice: Choice) -> Array:
    """Return the frame at which `image` stands. In a palette, a seed is the index and not its colour."""
    bits, colour_type = first_bytes(path)[24:26]
    if bits == 16 and colour_type:  # Pillow would keep only 8 of the bits
        if image.n_frames > 1:
            raise InputError(f"{path}: an animated PNG of 16-bit colour is not read: save it as TIFF")
        return np.asarray(library("imagecodecs", path).png_decode(Path(path).read_bytes()))
    return np.asarray(image.convert("RGB") if image.mode == "P" and not choice.are_seeds else image)


def open_store(path: str, choice: Choice, stack: ExitStack) -> Store:
    # Opened by its own class, since Pillow's limit on the pixels is below ours.
    image = stack.enter_context(library("PIL.PngImagePlugin", path).PngImageFile(path))
    check_cells(path, image.size, 1)
    facts, frames = dict(image.info), image.n_frames
    image.seek(min(choice.frame or 0, frames - 1))
    array = _pixels(path, image, choice)
    kinds = (FRAME + 2 * SPACE + CHANNEL)[: 1 + array.ndim]
    store = Store((frames, *array.shape), lambda index: array[index[1:]], kinds, "yx")
    if array.ndim == 3 and (array.shape[2] == 2 or np.all(array[..., :1] == array[..., 1:3])):
        store.usual_channel = 0  # whichever colour the user picked, it would be the same
    if all(dots := facts.get("dpi", [0])):
        store.spacing, store.units = [25.4 / one for one in dots[::-1]], ["mm", "mm"]
    elif all(aspect := facts.get("aspect", [0])):
        store.spacing = [max(aspect) / one for one in aspect[::-1]]
    store.orient(image.getexif().get(_ORIENTATION, 1))
    return store
