"""A check of HDF5's global heaps, which hold a file's text attributes.

They are the one part of our files' metadata that has no checksum, and the library loops for ever on a heap
in which a length is damaged. So we walk the heaps ourselves before any text attribute is read.
"""

import struct
from typing import BinaryIO

from mpiflow.storage import FilePath

_SIGNATURE = b"GCOL\x01"
_HEADER = struct.Struct("<8sQ")  # of a heap: its signature and its length
_ENTRY = struct.Struct("<H6xQ")  # of an object: its index, which is 0 for the free space, and its length
# We write the attributes before any dataset, so each heap starts within this distance of the one before.
_SEARCHED_BYTES = 1 << 16


def check_heaps(path: FilePath) -> None:
    """Raise ValueError if a global heap of a file that mpiflow wrote is damaged."""
    with open(path, "rb") as file:
        while True:
            position = file.tell()
            if (found := file.read(_SEARCHED_BYTES).find(_SIGNATURE)) < 0:
                return
            if not _is_whole(file, position + found):
                raise ValueError("the heap that holds its text attributes is broken")


def _is_whole(file: BinaryIO, start: int) -> bool:
    """Return whether distinct objects and the free space fill a heap exactly. Leaves the file at its end."""
    size = file.seek(0, 2)
    file.seek(start)
    if start + _HEADER.size > size:
        return False
    end = start + _HEADER.unpack(file.read(_HEADER.size))[1]
    if not file.tell() <= end <= size:
        return False
    indices = set()
    while end - file.tell() >= _ENTRY.size:
        index, length = _ENTRY.unpack(file.read(_ENTRY.size))
        # Objects are padded to 8 bytes. The free space comes last, and its length includes its own entry.
        following = file.tell() + (-(-length // 8) * 8 if index else length - _ENTRY.size)
        if index in indices or following > end or index == 0 and following != end:
            return False
        indices.add(index)
        file.seek(following)
    file.seek(end)
    return True
