"""Writing and reading HDF5 files on many ranks, with an h5py that knows nothing of MPI.

To write a file, rank 0 has h5py lay it out in memory, with contiguous space reserved for each large dataset.
All ranks then write their parts of those datasets as raw bytes, at the reserved positions. To read a file,
each rank opens it by itself.
"""

import io
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, MpiflowError
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath, GraphPath
from mpiflow.storage.authorship import CONTENTS, contents_of
from mpiflow.storage.heaps import check_heaps
from mpiflow.storage.publish import Pieces, publish

# The newest format version that this release reads, for each kind of file. A file is written in the oldest
# version that can hold its content.
FORMAT_VERSIONS = {"graph": 3, "partition": 1, "result": 3, "checkpoint": 6, "levels": 3, "labelling": 1}
# Values are converted to their dataset's type this many at a time. A larger value makes fewer and longer
# writes, but a larger temporary copy.
_ENTRIES_PER_PIECE = 1 << 18


class NewerFormatError(InputError):
    """A file that only a later release can read."""


class Dataset(NamedTuple):
    """A dataset that is to be written: its whole shape and type, and the pieces of it that this rank has."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pieces: Iterable[tuple[int, Array]]  # pairs of a flat position in the dataset and the entries from there
    attributes: Mapping[str, Any] | None = None


def dataset_of_slices(team: Team, values: Array) -> Dataset:
    """Return the one-dimensional dataset that joins every rank's `values` in rank order. Collective."""
    lengths, dtypes = zip(*team.gather((len(values), values.dtype)), strict=True)
    start = sum(lengths[: team.rank])
    return Dataset((sum(lengths),), np.result_type(*dtypes), [(start, values)])


class Skeleton(io.RawIOBase):
    """A sparse file in memory, which records a library's writes as `pieces`: pairs of a position and bytes.

    Space that the library only reserves takes no memory. The library also never meets a full disk, which HDF5
    handles badly.
    """

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move to `offset` from the start, the current position or the end, and return the new position."""
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}
        self._position = origins[whence] + offset
        return self._position

    def write(self, data: Any) -> int:
        """Record `data` as a piece at the current position, move past it, and return its length."""
        self.pieces.append((self._position, bytes(data)))
        self._position += len(data)
        self.size = max(self.size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        """Fill `buffer` with what was written from the current position on, and with zeros where nothing was.

        Return the buffer's length. Unlike a real file, this does not advance the position.
        """
        found = bytearray(len(buffer))
        for position, data in self.pieces:
            start, end = max(position, self._position), min(position + len(data), self._position + len(found))
            if start < end:
                found[start - self._position : end - self._position] = data[start - position : end - position]
        buffer[:] = found
        return len(found)

    def truncate(self, size: int | None = None) -> int:
        """Set the file's size, by default to the current position, and return it. No piece is dropped."""
        self.size = self._position if size is None else size
        return self.size


def _lay_out(
    skeleton: Skeleton,
    kind: str,
    attributes: Mapping[str, Any],
    datasets: Mapping[str, Dataset],
    small: Mapping[str, Array],
) -> dict[str, Any]:
    """Write an HDF5 file's metadata and `small` arrays into `skeleton`, and reserve space for the `datasets`.

    Return the position in the file at which each dataset's space starts, or None for an empty dataset.
    """
    positions = {}
    # From format 1.8 on, HDF5 checksums its own metadata and takes attributes of any size.
    with h5py.File(skeleton, "w", libver=("v108", "v108")) as file:
        file.attrs.update({"kind": kind, "format_version": 1, **attributes})
        file.update(small)
        for name, dataset in datasets.items():
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            created = file.create_dataset(name, dataset.shape, dataset.dtype, dcpl=layout, fill_time="never")
            created.attrs.update(dataset.attributes or {})
            positions[name] = created.id.get_offset()
        # A text of fixed length stays out of the global heap, under the checksum of the metadata.
        file.attrs[CONTENTS] = np.bytes_(json.dumps(contents_of(file)))
    ends = [position + len(data) for position, data in skeleton.pieces]
    for name, dataset in datasets.items():
        ends.append((positions[name] or 0) + math.prod(dataset.shape) * dataset.dtype.itemsize)
    if max(ends) < skeleton.size:  # HDF5 takes a file without its trailing padding for truncated
        skeleton.pieces.append((skeleton.size - 1, b"\0"))
    return positions


def write_file(
    team: Team,
    path: FilePath,
    kind: str,
    attributes: Mapping[str, Any],
    datasets: Mapping[str, Dataset],
    small: Mapping[str, Array] | None = None,
    previous: FilePath | None = None,
) -> None:
    """Write an HDF5 file of the given `kind` from all ranks, atomically. Collective.

    Every rank contributes its pieces of the `datasets`. The `attributes`, and the `small` arrays that are
    stored whole, are taken from rank 0. If `previous` is given, a file that is replaced is kept at that path.
    """
    skeleton = Skeleton()
    positions = _lay_out(skeleton, kind, attributes, datasets, small or {}) if team.rank == 0 else {}
    positions = team.broadcast(positions)

    def pieces() -> Pieces:
        """Yield all the bytes that this rank writes, with their positions in the file."""
        yield from skeleton.pieces
        for name, dataset in datasets.items():
            for start, values in dataset.pieces:
                for first in range(0, len(values), _ENTRIES_PER_PIECE):
                    entries = np.ascontiguousarray(values[first : first + _ENTRIES_PER_PIECE], dataset.dtype)
                    yield positions[name] + (start + first) * dataset.dtype.itemsize, entries.view(np.uint8)

    publish(team, path, pieces(), previous)


def kind_of(file: h5py.File) -> str:
    """Return the kind of an open HDF5 file, such as "result" or "checkpoint".

    A file without a known `kind` attribute counts as a "graph", since users' own graph files have none.
    """
    kind = file.attrs.get("kind")
    return kind if isinstance(kind, str) and kind in FORMAT_VERSIONS else "graph"


def open_file(path: FilePath) -> h5py.File:
    """Open an HDF5 file for reading, without a file lock if possible.

    If mpiflow wrote the file, check its heaps first, and raise a ValueError if they are damaged. Reading its
    text attributes then cannot hang.
    """
    try:
        file = h5py.File(path, "r", locking=False)  # published files never change; locks fail on Lustre
    except OSError as error:
        if "locking" not in str(error):
            raise
        file = h5py.File(path, "r")  # this process has it open already, and HDF5 wants the same settings
    try:
        if "kind" in file.attrs and "format_version" in file.attrs:
            check_heaps(path)
    except BaseException:
        file.close()
        raise
    return file


@contextmanager
def reading(team: Team, path: FilePath, kind: str | None) -> Iterator[h5py.File]:
    """Open an HDF5 file on each rank for a `with` block, which must not communicate. Collective.

    Raise an InputError on all ranks if the file is not of the given `kind` (None allows any), if its format
    is too new, or if opening it or reading it in the block fails on any rank.
    """
    with team.agreement():
        try:
            with open_file(path) as file:
                found = kind_of(file)
                if kind not in (None, found):
                    raise InputError(f"{path}: this is a {found} file, not a {kind}")
                if (version := int(file.attrs.get("format_version", 1))) > FORMAT_VERSIONS[found]:
                    raise NewerFormatError(
                        f"{path}: its format_version is {version}, newer than the {FORMAT_VERSIONS[found]} "
                        f"that this release reads: upgrade mpiflow to open this {found}"
                    )
                yield file
        except MpiflowError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError, IndexError) as error:
            if isinstance(error, OSError) and error.errno:
                raise InputError(f"{path}: {os.strerror(error.errno)}") from None
            raise InputError(f"{path}: damaged, or not an HDF5 {kind or 'file'}: {error}") from None


def kind_of_file(team: Team, path: GraphPath) -> str:
    """Return the kind of the file at `path`, such as "result" or "checkpoint". Collective.

    Anything other than a single HDF5 file can only be a "graph".
    """
    if not isinstance(path, str | os.PathLike):
        return "graph"
    if not team.broadcast(os.path.isfile(path) and h5py.is_hdf5(path)):
        return "graph"
    with reading(team, path, None) as file:
        return kind_of(file)
