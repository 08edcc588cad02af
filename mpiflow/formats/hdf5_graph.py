"""The HDF5 graph: datasets `tail`, `head` and `capacity`, and attributes for the rest."""

import os
from collections.abc import Iterator

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array, joined, narrowed
from mpiflow.errors import InputError
from mpiflow.formats import hdf5_grid
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.hdf5_columns import Column
from mpiflow.graph import constraints, strides
from mpiflow.graph.checks import capacity_array, check_size, whole_numbers
from mpiflow.graph.columns import column_key
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.stream import Columns, Stream
from mpiflow.parallel.team import Team, chunks_of
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import open_file, reading, sliced, write_file
from mpiflow.text.containers import check_expansion

_COLUMNS = ("tail", "head", "capacity")


class _ArcsInFile(Stream):
    """A rank's share of the arcs, read from the file each time that they are needed."""

    def __init__(self, team: Team, path: FilePath, file: h5py.File) -> None:
        self._path, self._share = path, team.share(len(file["tail"]))
        self._columns = [Column(path, file[name]) for name in _COLUMNS]
        self._held = [(0, np.empty(0))] * len(_COLUMNS)  # the last part of each that was read, and its start
        self._descriptor, self.length = file.id.get_vfd_handle(), self._share.stop - self._share.start
        self._stamp, self._file = self._stamp_now(), file
        self.id_type, self.capacity_type = (
            np.int64,
            np.float64 if file["capacity"].dtype.kind == "f" else np.int64,
        )

    def _stamp_now(self) -> tuple[int, int]:
        status = os.fstat(self._descriptor)
        return status.st_size, status.st_mtime_ns

    def _piece(self, k: int, chunk: slice) -> Array:
        (start, held), column, first = self._held[k], self._columns[k], self._share.start
        if chunk.start < start or chunk.stop > start + len(held):
            start, stop = chunk.start, min(max(chunk.stop, chunk.start + column.step), self.length)
            try:
                if self._stamp_now() != self._stamp:
                    raise InputError(f"{self._path}: the file has changed while its graph was in use")
                held = column.read(first + start, first + stop)
            except OSError as error:
                raise InputError(f"{self._path}: damaged, or not an HDF5 graph: {error}") from None
            self._held[k] = (start, held) if column.step else self._held[k]
        convert = capacity_array if k == 2 else whole_numbers
        return convert(held[chunk.start - start : chunk.stop - start], f"{self._path}: {_COLUMNS[k]}")

    def read(self, chunk: slice) -> Columns:
        return self._piece(0, chunk), self._piece(1, chunk), self._piece(2, chunk)

    def column(self, k: int) -> Array:
        return joined([narrowed(self._piece(k, chunk)) for chunk in chunks_of(self.length)])

    def capacities(self) -> Iterator[tuple[Array, int]]:
        return ((self._piece(2, chunk), 1) for chunk in chunks_of(self.length))


def _stream_of_lattice(team: Team, path: FilePath, arcs: Arcs, num_arcs: int) -> Stream | None:
    """Collective. None unless a sample of the arcs lies on a lattice."""
    if num_arcs < strides.FEWEST_ARCS:
        return None
    with team.agreement():
        stream = _ArcsInFile(team, path, open_file(path))
        sample = stream.ends_at(strides.sample_positions(stream.length, num_arcs))
    terminals = np.concatenate([np.empty(0, np.int64), *arcs.terminal_vertices.values()])
    return stream if strides.find_lattice(team, sample, arcs.num_vertices, num_arcs, terminals) else None


def read(team: Team, path: FilePath, hints: Hints) -> Arcs:
    with reading(team, path, "graph") as file:
        is_grid = hdf5_grid.is_grid(file)
    return hdf5_grid.read(team, path) if is_grid else _read_columns(team, path, hints)


def _read_columns(team: Team, path: FilePath, hints: Hints) -> Arcs:
    with reading(team, path, "graph") as file:
        for name in _COLUMNS:
            if not isinstance(file.get(name), h5py.Dataset) or file[name].ndim != 1:
                raise InputError(f"{path}: an HDF5 graph needs the one-dimensional dataset `{name}`")
        lengths = [len(file[name]) for name in _COLUMNS]
        if len(set(lengths)) > 1:
            raise InputError(f"{path}: tail, head and capacity differ in length: {lengths}")
        if team.rank == 0:
            datasets = [file[name] for name in (*_COLUMNS, "vertex_id") if name in file]
            stored = sum(Column(path, dataset).stored_bytes() for dataset in datasets)
            # Regular ids compress very well, so an arc counts for the least that it can take in memory.
            check_expansion(path, 12 * lengths[0], stored)
        attributes = {
            name: whole_numbers(np.ravel(file.attrs[name]), f"{path}: the attribute {name}")
            for name in ("num_vertices", "source", "sink", "first_id")
            if name in file.attrs
        }
        if len(attributes.get("num_vertices", ())) != 1:
            raise InputError(f"{path}: an HDF5 graph needs the attribute `num_vertices`")
        others = {name: column_key(name) for name in file if name not in _COLUMNS}
    arcs = Arcs(num_vertices=int(attributes["num_vertices"][0]), ids=int(attributes.get("first_id", [0])[0]))
    arcs.doubts += [
        f"{path}: {constraints.doubt_of(name, bool(constraints.LOWER_BOUND.fullmatch(key)))}"
        for name, key in others.items()
        if constraints.LOWER_BOUND.fullmatch(key) or constraints.VERTEX_CAPACITY.fullmatch(key)
    ]
    arcs.terminal_vertices = {
        name: np.unique(attributes[name]) for name in ("source", "sink") if name in attributes
    }
    check_size(team, arcs.num_vertices, lengths[0], str(path), is_lattice=True)
    if hints.may_stream:
        arcs.stream = _stream_of_lattice(team, path, arcs, lengths[0])
    if not arcs.stream:
        check_size(team, arcs.num_vertices, lengths[0], str(path))
    with reading(team, path, "graph") as file:
        stream = _ArcsInFile(team, path, file)
        for chunk in chunks_of(0 if arcs.stream else stream.length):
            team.heed_stop()
            tail, head, capacity = map(narrowed, stream.read(chunk))
            arcs.add(tail, head, capacity)
        if "vertex_id" in file:
            if file["vertex_id"].shape != (arcs.num_vertices,):
                raise InputError(f"{path}: vertex_id needs one entry for each vertex")
            share = team.share(arcs.num_vertices)
            ids = Column(path, file["vertex_id"]).read(share.start, share.stop)
            arcs.ids = (
                ids.astype("S")
                if ids.dtype.kind in "SO"
                else whole_numbers(ids, f"{path}: vertex_id").astype(np.int64)
            )
    if isinstance(arcs.ids, np.ndarray):
        arcs.ids = arcs.ids.astype(np.result_type(*team.gather(arcs.ids.dtype)))
    return arcs


def write(path: FilePath, graph: GraphRecord) -> None:
    if grid := hdf5_grid.grid_of(graph):
        return hdf5_grid.write(path, graph, grid)
    datasets = {name: sliced(graph.team, getattr(graph, name)) for name in _COLUMNS}
    attributes: dict[str, object] = {"num_vertices": graph.num_vertices}
    for name, group in (("source", graph.sources), ("sink", graph.sinks)):
        if len(group):
            attributes[name] = group if len(group) > 1 else group[0]
    if isinstance(graph.ids, np.ndarray):
        datasets["vertex_id"] = sliced(graph.team, graph.ids)
    elif graph.ids:
        attributes["first_id"] = graph.ids
    write_file(graph.team, path, "graph", attributes, datasets)
