"""A check of HDF5's global heaps, which hold a file's text attributes.

They are the one part of our files' metadata that has no checksum, and the library loops for ever on a heap
in which a length is damaged. So we walk the heaps ourselves before any text attribute is read.
"""

import os
import struct
from typing import BinaryIO

from mpiflow.storage import FilePath

_SIGNATURE = b"GCOL\x01"  # the start of a global heap of version 1
_HEAP_HEADER = struct.Struct("<8sQ")  # the heap's signature and its length
_OBJECT_HEADER = struct.Struct("<H6xQ")  # an object's index, which is 0 for the free space, and its length
# We write the attributes before any dataset, so each heap starts within this distance of the one before. A
# larger value would find heaps that lie further apart, but reads more of every file.
_SEARCHED_BYTES = 1 << 16


def check_heaps(path: FilePath) -> None:
    """Raise a ValueError if a global heap (a store of text attributes) in an mpiflow file is damaged."""
    with open(path, "rb") as file:
        while True:
            position = file.tell()
            found = file.read(_SEARCHED_BYTES).find(_SIGNATURE)
            if found < 0:
                return
            if not _is_intact(file, position + found):
                raise ValueError("the heap that holds its text attributes is broken")


def _is_intact(file: BinaryIO, start: int) -> bool:
    """Return whether the heap at position `start` is filled exactly by distinct objects and its free space.

    If it is, the file's position is left at the end of the heap.
    """
    size = file.seek(0, os.SEEK_END)
    file.seek(start)
    if start + _HEAP_HEADER.size > size:
        return False
    _, heap_length = _HEAP_HEADER.unpack(file.read(_HEAP_HEADER.size))
    end = start + heap_length
    if not file.tell() <= end <= size:
        return False
    indices = set()
    while end - file.tell() >= _OBJECT_HEADER.size:
        index, length = _OBJECT_HEADER.unpack(file.read(_OBJECT_HEADER.size))
        is_free_space = index == 0
        if is_free_space:  # it must come last, and its length includes its own header
            following = file.tell() + length - _OBJECT_HEADER.size
        else:  # objects are padded to a multiple of 8 bytes
            following = file.tell() + (length + 7) // 8 * 8
        if index in indices or following > end or (is_free_space and following != end):
            return False
        indices.add(index)
        file.seek(following)
    file.seek(end)
    return True
