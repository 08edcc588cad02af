"""Open a JPEG. It cannot be read in parts, so every rank decodes the whole picture."""

from contextlib import ExitStack

import numpy as np

from mpiflow.errors import InputError
from mpiflow.models.image_formats.png import store_of_picture
from mpiflow.models.model import check_cells
from mpiflow.models.store import Choice, Store, imaging_library
from mpiflow.parallel import node
from mpiflow.parallel.team import Team


def open_store(path: str, choice: Choice, stack: ExitStack) -> Store:
    """Open and decode a JPEG, in grey or in red, green and blue."""
    if choice.are_seeds:
        raise InputError(f"{path}: JPEG blurs the values of seeds: save them as PNG")
    # Pillow's own `open` limits the number of pixels below our limit, so the class is called directly.
    image = stack.enter_context(imaging_library("PIL.JpegImagePlugin", path).JpegImageFile(path))
    check_cells(path, image.size, 2, node.room(Team()))
    # Cameras write a resolution of 72 dots per inch whatever they saw, so only the ratio is kept.
    aspect = image.info.get("jfif_density", [0])
    pixels = np.asarray(image if image.mode == "L" else image.convert("RGB"))
    return store_of_picture(image, pixels, 1, {"aspect": aspect})
