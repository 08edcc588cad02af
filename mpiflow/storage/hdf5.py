"""HDF5 files written and read in slices, with an h5py that knows nothing of MPI."""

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

# The newest that can be read. A file is written in the oldest version that holds it.
FORMAT_VERSIONS = {"graph": 2, "partition": 1, "result": 2, "checkpoint": 4, "levels": 2}
_ENTRIES_A_PIECE = 1 << 18  # narrow values are widened a piece at a time


class NewerFormatError(InputError):
    """A file that only a later release can read."""


class Dataset(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pieces: Iterable[tuple[int, Array]]  # this rank's (flat position, entries)
    attributes: Mapping[str, Any] | None = None


def sliced(team: Team, values: Array) -> Dataset:
    """Collective. The dataset made of every rank's `values` in rank order."""
    shapes = team.gather((len(values), values.dtype))
    lengths = [length for length, _ in shapes]
    return Dataset(
        (sum(lengths),),
        np.result_type(*(dtype for _, dtype in shapes)),
        [(sum(lengths[: team.rank]), values)],
    )


class Skeleton(io.RawIOBase):
    """Collects what a library writes, so that it never meets a full disk, which HDF5 handles badly."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        self.pieces.append((self._position, bytes(data)))
        self._position += len(data)
        self.size = max(self.size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        found = bytearray(len(buffer))
        for position, data in self.pieces:
            start, end = max(position, self._position), min(position + len(data), self._position + len(found))
            if start < end:
                found[start - self._position : end - self._position] = data[start - position : end - position]
        buffer[:] = found
        return len(found)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size


def write_file(
    team: Team,
    path: FilePath,
    kind: str,
    attributes: Mapping[str, Any],
    datasets: Mapping[str, Dataset],
    small: Mapping[str, Array] | None = None,
    previous: FilePath | None = None,
) -> None:
    """Collective. Rank 0 lays the file out, with its `attributes` and `small` datasets; all fill it."""
    skeleton, positions = Skeleton(), {}
    if team.rank == 0:
        # From format 1.8 on, HDF5 checksums its own metadata and takes attributes of any size.
        with h5py.File(skeleton, "w", libver=("v108", "v108")) as file:
            file.attrs.update({"kind": kind, "format_version": 1, **attributes})
            file.update(small or {})
            for name, dataset in datasets.items():
                layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                created = file.create_dataset(
                    name, dataset.shape, dataset.dtype, dcpl=layout, fill_time="never"
                )
                created.attrs.update(dataset.attributes or {})
                positions[name] = created.id.get_offset()
            # A text of fixed length stays out of the global heap, under the checksum of the metadata.
            file.attrs[CONTENTS] = np.bytes_(json.dumps(contents_of(file)))
        ends = [position + len(data) for position, data in skeleton.pieces]
        for name, dataset in datasets.items():
            ends.append((positions[name] or 0) + math.prod(dataset.shape) * dataset.dtype.itemsize)
        if max(ends) < skeleton.size:  # HDF5 takes a file without its trailing padding for truncated
            skeleton.pieces.append((skeleton.size - 1, b"\0"))
    positions = team.broadcast(positions)

    def pieces() -> Pieces:
        yield from skeleton.pieces
        for name, dataset in datasets.items():
            for start, values in dataset.pieces:
                for first in range(0, len(values), _ENTRIES_A_PIECE):
                    raw = np.ascontiguousarray(values[first : first + _ENTRIES_A_PIECE], dataset.dtype).view(
                        np.uint8
                    )
                    yield positions[name] + (start + first) * dataset.dtype.itemsize, raw

    publish(team, path, pieces(), previous)


def kind_of(file: h5py.File) -> str:
    """Users' own graph files carry no `kind`."""
    kind = file.attrs.get("kind")
    return kind if isinstance(kind, str) and kind in FORMAT_VERSIONS else "graph"


def open_file(path: FilePath) -> h5py.File:
    """Open an HDF5 file to read. If it is one of ours, its text attributes are then safe to read too."""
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
    """Collective. A block without communication that reads a file, of the given kind if any."""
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
    """Collective. Any file that is not HDF5 can only be a graph."""
    if not isinstance(path, str | os.PathLike) or not team.broadcast(
        os.path.isfile(path) and h5py.is_hdf5(path)
    ):
        return "graph"
    with reading(team, path, None) as file:
        return kind_of(file)
