"""Helpers that allocate, convert and join flat numpy arrays.

Much of the cost of a fresh array lies in its page faults. So the allocators here choose the size of the
pages: huge ones for an array that will be written in full, and small ones for an array that stays mostly 0.
"""

import ctypes
import mmap
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Int: TypeAlias = Any  # in a kernel: a machine integer, whose width and sign numba infers

_MALLOC_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None)  # None where the C library lacks it
# Freed memory is returned to the system from this many array entries on. A larger value saves calls of
# `malloc_trim`, but lets the process hold on to more memory that it does not use.
MIN_ENTRIES_TO_TRIM = 1 << 22
# The most entries in a block of a `Pool`, unless one array needs more. Larger blocks lie more fully in huge
# pages, but a single array that is still in use keeps more memory alive.
_MAX_POOL_BLOCK = 1 << 23
_HUGE_PAGE_BYTES = 1 << 21  # the usual size of a transparent huge page
# Fewer bytes than this are zeroed more quickly than the system maps them. A larger value saves system calls,
# but lets larger arrays take memory for pages that are never written.
_MIN_BYTES_TO_MAP = 1 << 17


def even_offsets(length: int, parts: int) -> Array:
    """Return the `parts + 1` boundaries that cut `length` entries into blocks of nearly equal size."""
    return np.array([length * part // parts for part in range(parts + 1)], np.int64)


def offsets_of(counts: Any) -> Array:
    """Return the boundaries of consecutive blocks with these lengths: 0, and then the running totals."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.add.accumulate(counts, out=offsets[1:], dtype=np.int64)
    return offsets


def narrowed(values: Array) -> Array:
    """Return an array of integers as int32 if all its values fit, and any other array unchanged."""
    if values.dtype.kind in "iu" and values.max(initial=0) < 2**31 and values.min(initial=0) >= -(2**31):
        return values.astype(np.int32, copy=False)
    return values


def as_int64(values: Array) -> Array:
    """Return the values as a contiguous, writable int64 array, with a copy only if one is needed.

    Kernels take global ids in this one array type, so that each kernel is compiled only once.
    """
    values = np.ascontiguousarray(values, np.int64)
    return values if values.flags.writeable else values.copy()


def grown(values: Array, length: int) -> Array:
    """Return a copy of the array that is padded with zeros to `length` entries or rows."""
    longer = np.zeros((length, *values.shape[1:]), values.dtype)
    longer[: len(values)] = values
    return longer


def sorted_set(values: Array) -> Array:
    """Return the distinct values in rising order."""
    values = np.sort(values)
    return values[np.r_[True, values[1:] != values[:-1]]] if len(values) else values


def release_memory(entries: int) -> None:
    """Hand freed memory back to the system, which glibc does not always do by itself.

    `entries` is the total length of the arrays that were just freed. If it is small, nothing is done.
    """
    if _MALLOC_TRIM and entries >= MIN_ENTRIES_TO_TRIM:
        _MALLOC_TRIM(0)


class Pool:
    """An allocator that cuts int32 arrays from large blocks, given how many entries are `expected` in all.

    numpy maps large blocks in huge pages, whereas small pages of fresh memory cost more to fault in than to
    fill. A block is freed with the last array that was cut from it.
    """

    def __init__(self, expected: int) -> None:
        self._block_length = min(expected + expected // 8, _MAX_POOL_BLOCK)
        self._unused = np.empty(0, np.int32)  # the end of the current block

    def take(self, length: int) -> Array:
        """Return an uninitialised int32 array of this length, cut from the current block or a new one."""
        if length > len(self._unused):
            self._unused = np.empty(max(length, self._block_length), np.int32)
        piece, self._unused = self._unused[:length], self._unused[length:]
        return piece

    def copy(self, values: Array) -> Array:
        """Return an int32 copy of the values in the pool's memory."""
        piece = self.take(len(values))
        piece[:] = values
        return piece


def joined(pieces: list[Array], empty: Any = np.int32) -> Array:
    """Return the concatenation of the arrays in the list `pieces`, and leave that list empty.

    Each array is dropped as soon as it is copied, which keeps the peak of memory low. `empty` is the dtype
    of the result if there are no arrays.
    """
    dtype = np.result_type(*{piece.dtype for piece in pieces}) if pieces else empty
    whole = np.empty(sum(map(len, pieces)), dtype)
    end = len(whole)
    while pieces:
        piece = pieces.pop()
        whole[end - len(piece) : end] = piece
        end -= len(piece)
    release_memory(len(whole))
    return whole


def smallest_type(low: int, high: int, kinds: Sequence[Any] = (np.int8, np.int16, np.int32)) -> Any:
    """Return the first of the dtypes `kinds` that holds all integers from `low` to `high`, or else int64."""
    for kind in kinds:
        if np.iinfo(kind).min <= low and high <= np.iinfo(kind).max:
            return kind
    return np.int64


def _fresh_pages(size: int) -> mmap.mmap:
    """Return memory that the system fills with zeros, page by page, when it is first used."""
    return mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)


def dense_zeros(length: int, dtype: Any) -> Array:
    """Return zeros that lie wholly in huge pages, for an array of which long ranges will be written.

    numpy leaves arrays under 4 MiB, and both ends of larger ones, in small pages. Those take several times
    as long to fault in, which matters when many ranks each hold many arrays of a few MiB. It may also write
    all zeros at once, even those of pages that are never used.
    """
    size = length * np.dtype(dtype).itemsize
    if size < _HUGE_PAGE_BYTES // 2:
        return sparse_zeros(length, dtype)
    num_pages = -(-size // _HUGE_PAGE_BYTES) + 1  # one extra page leaves room to align the start
    pages = _fresh_pages(num_pages * _HUGE_PAGE_BYTES)
    with suppress(AttributeError, OSError):  # not every system has huge pages
        pages.madvise(mmap.MADV_HUGEPAGE)
    block = np.frombuffer(pages, np.uint8)
    start = -block.ctypes.data % _HUGE_PAGE_BYTES
    return block[start : start + size].view(dtype)


def dense_empty(length: int, dtype: Any) -> Array:
    """Return an uninitialised array, in huge pages if it is large. A small one is spared the clearing."""
    is_small = length * np.dtype(dtype).itemsize < _HUGE_PAGE_BYTES // 2
    return np.empty(length, dtype) if is_small else dense_zeros(length, dtype)


def sparse_zeros(length: int, dtype: Any) -> Array:
    """Return zeros that take memory only in the small pages that get written.

    numpy would ask for huge pages, in which a single write takes up a whole one.
    """
    size = length * np.dtype(dtype).itemsize
    return np.zeros(length, dtype) if size < _MIN_BYTES_TO_MAP else np.frombuffer(_fresh_pages(size), dtype)
