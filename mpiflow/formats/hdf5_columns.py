"""Check that chunked or virtual HDF5 datasets are complete, and read one-dimensional ones in slices.

A *virtual* dataset maps its entries to parts of other datasets, its *sources*, which may lie in other files.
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

# Virtual datasets may be nested this deeply. Any deeper nesting is taken for a cycle.
_MAX_NESTING = 8
# The entries to read at once from a virtual dataset, which hides the chunks of its sources. A larger value
# opens each source and decompresses each chunk less often, but holds more entries in memory.
_VIRTUAL_READ_LENGTH = 1 << 22


class _Source(NamedTuple):
    """A source of a one-dimensional virtual dataset, and the entries of the virtual dataset that it fills."""

    file_name: str
    dataset_name: str
    # All of the filled entries lie in this range.
    start: int
    stop: int
    # The positions of the filled entries, or None if the whole range is filled.
    positions: Array | None
    # Which of the source's own entries are used, as HDF5 encodes a selection.
    selection: bytes


def _sources_of(dataset: h5py.Dataset) -> list[_Source]:
    """Return the sources of a one-dimensional virtual dataset, except those that fill nothing.

    The result holds none of HDF5's own objects. Those crash the process if an error keeps them alive after
    their file is closed.
    """
    sources, layout = [], dataset.id.get_create_plist()
    for k in range(layout.get_virtual_count()):
        filled = layout.get_virtual_vspace(k)
        if not filled.get_select_npoints():
            continue
        (start,), (last,) = filled.get_select_bounds()
        positions = None
        if filled.get_select_npoints() < last + 1 - start:
            runs = filled.get_select_hyper_blocklist().tolist()
            positions = np.concatenate([np.arange(low, high + 1) for (low,), (high,) in runs])
        file_name, dataset_name = layout.get_virtual_filename(k), layout.get_virtual_dsetname(k)
        selection = layout.get_virtual_srcspace(k).encode()
        sources.append(_Source(file_name, dataset_name, start, last + 1, positions, selection))
    return sources


def _find_source_file(dataset: h5py.Dataset, file_name: str) -> str | None:
    """Return the path at which HDF5 would find a source file of a virtual dataset, or None if nowhere."""
    own_path = dataset.file.filename
    name = own_path if file_name == "." else file_name
    folders = os.path.dirname(os.path.realpath(own_path)), os.path.dirname(own_path), ""
    candidates = [os.path.join(folder, one) for one in (name, os.path.basename(name)) for folder in folders]
    return next(filter(os.path.isfile, candidates), None)


def _is_written(dataset: h5py.Dataset) -> bool:
    """Return whether all of a dataset is stored, or its writer chose a fill value for what is not."""
    if dataset.chunks:
        num_chunks = math.prod(
            (length + chunk - 1) // chunk for length, chunk in zip(dataset.shape, dataset.chunks, strict=True)
        )
        is_stored = dataset.id.get_num_chunks() >= num_chunks
    else:
        is_stored = dataset.id.get_storage_size() > 0
    return bool(is_stored or not dataset.size or dataset.fillvalue or dataset.external)


def require_all_there(
    path: FilePath, dataset: h5py.Dataset, may_be_sparse: bool = False, depth: int = 0
) -> None:
    """Raise an InputError if HDF5 would make up zeros for parts of a dataset, which may have any shape.

    A dataset that `may_be_sparse` may have unwritten parts, and needs only the sources that it names. `path`
    names the file in errors, and `depth` counts the virtual datasets that have led to this one.
    """
    name = dataset.name.lstrip("/")
    if not dataset.is_virtual:
        if not may_be_sparse and not _is_written(dataset):
            raise InputError(f"{path}: parts of `{name}` were never written: did its writer finish?")
        return
    layout, num_filled = dataset.id.get_create_plist(), 0
    for k in range(layout.get_virtual_count()):
        file_name, source_name = layout.get_virtual_filename(k), layout.get_virtual_dsetname(k)
        count = layout.get_virtual_vspace(k).get_select_npoints()
        missing = InputError(f"{path}: `{name}` is virtual, and lacks {source_name} of {file_name}")
        source_path = _find_source_file(dataset, file_name)
        if depth > _MAX_NESTING or not source_path:
            raise missing
        with open_file(source_path) as file:
            source = file.get(source_name)
            if not isinstance(source, h5py.Dataset) or source.size < count:
                raise missing
            require_all_there(path, source, may_be_sparse, depth + 1)
        num_filled += count
    if num_filled < dataset.size and not may_be_sparse and not dataset.fillvalue:
        raise InputError(f"{path}: `{name}` is virtual, and parts of it have no source")


class Column:
    """A one-dimensional dataset of an open file, which is read with only one source open at a time.

    `path` names the graph's file in errors, and `depth` counts the virtual datasets that led to this one.
    """

    def __init__(self, path: FilePath, dataset: h5py.Dataset, depth: int = 0) -> None:
        self._path, self._dataset, self._depth = path, dataset, depth
        self._name = dataset.name.lstrip("/")
        self._sources = _sources_of(dataset) if dataset.is_virtual else None
        # Reading at least this many entries at once decompresses no stored chunk more than twice. It is 0 if
        # the dataset has no chunks.
        self.read_length = _VIRTUAL_READ_LENGTH if dataset.is_virtual else max(dataset.chunks or [0])

    def _missing_error(self, source: _Source) -> InputError:
        """Return the error for a source that cannot be found, or that is too small."""
        return InputError(
            f"{self._path}: `{self._name}` is virtual, and lacks {source.dataset_name} of {source.file_name}"
        )

    @contextmanager
    def _opened(self, source: _Source) -> Iterator[tuple[h5py.Dataset, Any]]:
        """Open a source, check that it has the entries needed, and yield its dataset and their selection."""
        source_path = _find_source_file(self._dataset, source.file_name)
        if self._depth > _MAX_NESTING or not source_path:
            raise self._missing_error(source)
        with open_file(source_path) as file:
            dataset = file.get(source.dataset_name)
            if not isinstance(dataset, h5py.Dataset):
                raise self._missing_error(source)
            selection = h5py.h5s.decode(source.selection)
            if selection.get_select_type() == h5py.h5s.SEL_ALL:
                selection = dataset.id.get_space()
            num_needed = source.stop - source.start if source.positions is None else len(source.positions)
            if selection.get_select_npoints() != num_needed:
                raise self._missing_error(source)
            _, last_selected = selection.get_select_bounds()
            if np.any(np.greater_equal(last_selected, dataset.shape)):
                raise self._missing_error(source)
            yield dataset, selection

    def stored_bytes(self) -> int:
        """Return the bytes that the dataset or its sources take on disk.

        An InputError is raised if a source is missing, or if stored data was never written.
        """
        if self._sources is None:
            require_all_there(self._path, self._dataset)
            return int(self._dataset.id.get_storage_size())
        total = 0
        for source in self._sources:
            with self._opened(source) as (dataset, _):
                total += Column(self._path, dataset, self._depth + 1).stored_bytes()
        return total

    def read(self, start: int, stop: int) -> Array:
        """Return the entries from `start` up to `stop`, or raise an InputError if one has no source."""
        if self._sources is None:
            return self._dataset[start:stop]
        values, is_filled = np.empty(stop - start, self._dataset.dtype), np.zeros(stop - start, np.bool_)
        for source in self._sources:
            low, high = max(start, source.start), min(stop, source.stop)
            if low < high:
                with self._opened(source) as (dataset, selection):
                    positions, found = self._read_source(source, dataset, selection, low, high)
                values[positions - start] = found
                is_filled[positions - start] = True
        if not is_filled.all():
            raise InputError(f"{self._path}: `{self._name}` is virtual, and parts of it have no source")
        return values

    def _read_source(
        self, source: _Source, dataset: h5py.Dataset, selection: Any, low: int, high: int
    ) -> tuple[Array, Array]:
        """Return the positions from `low` up to `high` that a source fills, and its values for them.

        `dataset` and `selection` are those of the opened source. If it maps one range to another, only the
        wanted part is read. Otherwise its whole selection is.
        """
        first, last = selection.get_select_bounds()
        count = selection.get_select_npoints()
        if source.positions is None and dataset.ndim == 1 and count > last[0] - first[0]:
            shift = first[0] - source.start
            inner = Column(self._path, dataset, self._depth + 1)
            return np.arange(low, high), inner.read(low + shift, high + shift)
        if dataset.is_virtual:
            raise InputError(
                f"{self._path}: `{self._name}` takes scattered entries of another virtual dataset"
            )
        found, space = np.empty(count, dataset.dtype), dataset.id.get_space()
        if selection.get_select_type() == h5py.h5s.SEL_HYPERSLABS:
            # The stored selection does not know the source's shape, so it is made again for that shape.
            corner, stride, num_blocks, block_shape = selection.get_regular_hyperslab()
            space.select_hyperslab(corner, num_blocks, stride, block_shape)
        dataset.id.read(h5py.h5s.create_simple((count,)), space, found)
        positions = np.arange(source.start, source.stop) if source.positions is None else source.positions
        is_wanted = (low <= positions) & (positions < high)
        return positions[is_wanted], found[is_wanted]
