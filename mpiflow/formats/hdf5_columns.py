"""HDF5 datasets that may be chunked or virtual: whether all is there, and reading the columns of a graph.

HDF5 gives zeros for whatever it cannot find or open, and keeps every source of a virtual dataset open. So
this module checks what is stored, and opens the sources itself, one at a time.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import open_file

_DEEPEST = 8  # virtual datasets within each other; more are taken for a cycle
_VIRTUAL_STEP = 1 << 22  # the chunks of its sources are hidden


class _Source(NamedTuple):
    file_name: str
    name: str
    start: int  # of the entries that it fills
    stop: int
    positions: Array | None  # of those entries, unless they are all between start and stop
    selection: bytes  # in the source, as HDF5 encodes it


def _sources_of(dataset: h5py.Dataset) -> list[_Source]:
    """Without HDF5's own objects, which crash the process if an error keeps them beyond their file."""
    sources, layout = [], dataset.id.get_create_plist()
    for k in range(layout.get_virtual_count()):
        space, positions = layout.get_virtual_vspace(k), None
        if not space.get_select_npoints():
            continue
        (start,), (last,) = space.get_select_bounds()
        if space.get_select_npoints() <= last - start:
            positions = np.concatenate(
                [np.arange(low, high + 1) for (low,), (high,) in space.get_select_hyper_blocklist().tolist()]
            )
        names = layout.get_virtual_filename(k), layout.get_virtual_dsetname(k)
        sources.append(_Source(*names, start, last + 1, positions, layout.get_virtual_srcspace(k).encode()))
    return sources


def _source_file(dataset: h5py.Dataset, file_name: str) -> str | None:
    """Return where HDF5 would find a source of a virtual dataset, or None if nowhere."""
    own = dataset.file.filename
    name = own if file_name == "." else file_name
    folders = os.path.dirname(os.path.realpath(own)), os.path.dirname(own), ""
    places = [os.path.join(folder, one) for one in (name, os.path.basename(name)) for folder in folders]
    return next(filter(os.path.isfile, places), None)


def _is_written(dataset: h5py.Dataset) -> bool:
    """Return whether all of a dataset is stored, or its writer chose a value for what is not."""
    expected = math.prod(-(-n // k) for n, k in zip(dataset.shape, dataset.chunks or (), strict=False))
    written = dataset.id.get_num_chunks() >= expected if dataset.chunks else dataset.id.get_storage_size()
    return bool(written or not dataset.size or dataset.fillvalue or dataset.external)


def require_all_there(
    path: FilePath, dataset: h5py.Dataset, may_be_sparse: bool = False, depth: int = 0
) -> None:
    """Refuse a dataset of any shape for parts of which HDF5 would make up zeros.

    One that `may_be_sparse` only needs the sources that it names.
    """
    name = dataset.name.lstrip("/")
    if not dataset.is_virtual:
        if not may_be_sparse and not _is_written(dataset):
            raise InputError(f"{path}: parts of `{name}` were never written: did its writer finish?")
        return
    layout, filled = dataset.id.get_create_plist(), 0
    for k in range(layout.get_virtual_count()):
        file_name, source_name = layout.get_virtual_filename(k), layout.get_virtual_dsetname(k)
        count = layout.get_virtual_vspace(k).get_select_npoints()
        lacking = InputError(f"{path}: `{name}` is virtual, and lacks {source_name} of {file_name}")
        if depth > _DEEPEST or not (place := _source_file(dataset, file_name)):
            raise lacking
        with open_file(place) as file:
            if not isinstance(part := file.get(source_name), h5py.Dataset) or part.size < count:
                raise lacking
            require_all_there(path, part, may_be_sparse, depth + 1)
        filled += count
    if filled < dataset.size and not may_be_sparse and not dataset.fillvalue:
        raise InputError(f"{path}: `{name}` is virtual, and parts of it have no source")


class Column:
    """A one-dimensional dataset of an open file. `path` is the graph's, for messages."""

    def __init__(self, path: FilePath, dataset: h5py.Dataset, depth: int = 0) -> None:
        self._path, self._dataset, self._depth = path, dataset, depth
        self._name = dataset.name.lstrip("/")
        self._sources = _sources_of(dataset) if dataset.is_virtual else None
        # Slices of this length decompress no stored chunk more than twice.
        self.step = _VIRTUAL_STEP if dataset.is_virtual else max(dataset.chunks or [0])

    def _lacks(self, source: _Source) -> InputError:
        return InputError(
            f"{self._path}: `{self._name}` is virtual, and lacks {source.name} of {source.file_name}"
        )

    @contextmanager
    def _opened(self, source: _Source) -> Iterator[tuple[h5py.Dataset, Any]]:
        """The source's dataset, and the selection in it."""
        if self._depth > _DEEPEST or not (place := _source_file(self._dataset, source.file_name)):
            raise self._lacks(source)
        with open_file(place) as file:
            if not isinstance(part := file.get(source.name), h5py.Dataset):
                raise self._lacks(source)
            space = h5py.h5s.decode(source.selection)
            if space.get_select_type() == h5py.h5s.SEL_ALL:
                space = part.id.get_space()
            wanted = source.stop - source.start if source.positions is None else len(source.positions)
            if space.get_select_npoints() != wanted or np.any(
                np.greater_equal(space.get_select_bounds()[1], part.shape)
            ):
                raise self._lacks(source)
            yield part, space

    def stored_bytes(self) -> int:
        """Raises an error unless every entry is there."""
        dataset = self._dataset
        if self._sources is None:
            require_all_there(self._path, dataset)
            return int(dataset.id.get_storage_size())
        stored = 0
        for source in self._sources:
            with self._opened(source) as (part, _):
                stored += Column(self._path, part, self._depth + 1).stored_bytes()
        return stored

    def read(self, start: int, stop: int) -> Array:
        if self._sources is None:
            return self._dataset[start:stop]
        values, is_filled = np.empty(stop - start, self._dataset.dtype), np.zeros(stop - start, np.bool_)
        for source in self._sources:
            if (low := max(start, source.start)) < (high := min(stop, source.stop)):
                with self._opened(source) as (part, space):
                    at, found = self._read_source(source, part, space, low, high)
                values[at - start], is_filled[at - start] = found, True
        if not is_filled.all():
            raise InputError(f"{self._path}: `{self._name}` is virtual, and parts of it have no source")
        return values

    def _read_source(
        self, source: _Source, part: h5py.Dataset, space: Any, low: int, high: int
    ) -> tuple[Array, Array]:
        """The positions from `low` to `high` that a source fills, and its values for them."""
        first, last = space.get_select_bounds()
        count = space.get_select_npoints()
        if source.positions is None and part.ndim == 1 and count > last[0] - first[0]:
            shift = first[0] - source.start
            return np.arange(low, high), Column(self._path, part, self._depth + 1).read(
                low + shift, high + shift
            )
        if part.is_virtual:
            raise InputError(
                f"{self._path}: `{self._name}` takes scattered entries of another virtual dataset"
            )
        found, selection = np.empty(count, part.dtype), part.id.get_space()
        if (
            space.get_select_type() == h5py.h5s.SEL_HYPERSLABS
        ):  # the stored one does not know the source's shape
            corner, stride, blocks, block = space.get_regular_hyperslab()
            selection.select_hyperslab(corner, blocks, stride, block)
        part.id.read(h5py.h5s.create_simple((count,)), selection, found)
        at = np.arange(source.start, source.stop) if source.positions is None else source.positions
        return at[(low <= at) & (at < high)], found[(low <= at) & (at < high)]
