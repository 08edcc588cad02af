"""Open an image in NumPy's .npy format, which holds an array and no metadata."""

from contextlib import ExitStack

import numpy as np

from mpiflow.models.store import Choice, Store


def open_store(path: str, choice: Choice, stack: ExitStack) -> Store:
    """Open a .npy file as a memory map, so that only the parts that are asked for are read."""
    array = np.load(path, mmap_mode="r")
    return Store.of_array(array)
