"""Flat arrays: their type, and cutting them into pieces."""

import ctypes
import mmap
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Int: TypeAlias = Any  # in a kernel: a machine integer, whose width and sign numba infers


def even_offsets(length: int, parts: int) -> Array:
    """Boundaries of `parts` contiguous blocks whose lengths differ by at most one."""
    return np.array([length * part // parts for part in range(parts + 1)], np.int64)


def offsets_of(counts: Any) -> Array:
    """Boundaries of consecutive blocks with the given lengths."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.add.accumulate(counts, out=offsets[1:], dtype=np.int64)
    return offsets


def narrowed(values: Array) -> Array:
    """Integers in 32 bits where they fit; anything else as it is."""
    if values.dtype.kind in "iu" and values.max(initial=0) < 2**31 and values.min(initial=0) >= -(2**31):
        return values.astype(np.int32, copy=False)
    return values


def as_int64(values: Array) -> Array:
    """The one array type that kernels take for global ids, so that each compiles once."""
    values = np.ascontiguousarray(values, np.int64)
    return values if values.flags.writeable else values.copy()


def grown(values: Array, length: int) -> Array:
    """With zeros after the last entry or row."""
    longer = np.zeros((length, *values.shape[1:]), values.dtype)
    longer[: len(values)] = values
    return longer


def sorted_set(values: Array) -> Array:
    values = np.sort(values)
    return values[np.r_[True, values[1:] != values[:-1]]] if len(values) else values


_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None)
_WORTH_TRIMMING = 1 << 22
_POOL_BLOCK = 1 << 23
_HUGE_PAGE = 1 << 21
_WORTH_MAPPING = 1 << 17  # bytes; fewer are zeroed more quickly than the system maps them


def release_memory(entries: int) -> None:
    """After freeing arrays of so many entries in all: glibc keeps freed pieces, unless told otherwise."""
    if _TRIM and entries >= _WORTH_TRIMMING:
        _TRIM(0)


class Pool:
    """Cuts int32 pieces from large blocks, which numpy maps in huge pages. Small pages of fresh memory
    cost more to fault in than to fill. A block is freed with the last of its pieces."""

    def __init__(self, expected: int) -> None:
        self._block_length = min(expected + expected // 8, _POOL_BLOCK)
        self._rest = np.empty(0, np.int32)

    def take(self, length: int) -> Array:
        if length > len(self._rest):
            self._rest = np.empty(max(length, self._block_length), np.int32)
        piece, self._rest = self._rest[:length], self._rest[length:]
        return piece

    def copy(self, values: Array) -> Array:
        piece = self.take(len(values))
        piece[:] = values
        return piece


def joined(pieces: list[Array], empty: Any = np.int32) -> Array:
    """Concatenate and empty `pieces`."""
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
    """The first of `kinds` that holds a range of integers, or else int64."""
    return next(
        (kind for kind in kinds if np.iinfo(kind).min <= low and high <= np.iinfo(kind).max), np.int64
    )


def _fresh_pages(size: int) -> mmap.mmap:
    """Return memory that the system fills with zeros, page by page, when it is first used."""
    return mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)


def dense_zeros(length: int, dtype: Any) -> Array:
    """Return zeros that lie wholly in huge pages, for an array of which long stretches will be written.

    numpy leaves arrays under 4 MiB, and both ends of larger ones, in small pages. Those take several times
    as long to fault in, which matters when many ranks each hold many arrays of a few MiB. It may also write
    all zeros at once, even those of pages that are never used.
    """
    size = length * np.dtype(dtype).itemsize
    if size < _HUGE_PAGE // 2:
        return sparse_zeros(length, dtype)
    pages = _fresh_pages((-(-size // _HUGE_PAGE) + 1) * _HUGE_PAGE)  # one more leaves room to align them
    with suppress(AttributeError, OSError):  # not every system has huge pages
        pages.madvise(mmap.MADV_HUGEPAGE)
    block = np.frombuffer(pages, np.uint8)
    start = -block.ctypes.data % _HUGE_PAGE
    return block[start : start + size].view(dtype)


def dense_empty(length: int, dtype: Any) -> Array:
    """Like `dense_zeros`, with any values, which spares a small array the time to clear it."""
    is_small = length * np.dtype(dtype).itemsize < _HUGE_PAGE // 2
    return np.empty(length, dtype) if is_small else dense_zeros(length, dtype)


def sparse_zeros(length: int, dtype: Any) -> Array:
    """Zeros that cost memory only in the small pages that get written. numpy would ask for huge pages."""
    size = length * np.dtype(dtype).itemsize
    return np.zeros(length, dtype) if size < _WORTH_MAPPING else np.frombuffer(_fresh_pages(size), dtype)
