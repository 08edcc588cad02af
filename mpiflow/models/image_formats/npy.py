"""NumPy's .npy, which holds a bare array."""

from contextlib import ExitStack

import numpy as np

from mpiflow.models.store import Choice, Store


def open_store(path: str, choice: Choice, stack: ExitStack) -> Store:
    array = np.load(path, mmap_mode="r")
    return Store.of_array(array)
