"""mpiflow's own graph files: the HDF5 datasets `tail`, `head` and `capacity`, and attributes for the rest.

Each rank reads an even slice of the arcs. If they lie on a lattice and the caller allows it, they stay in the
file and are read again at each pass. A file that holds a grid's weights instead is left to `hdf5_grid`.
"""

import os
from collections.abc import Collection, Iterator
from typing import Any

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array, joined, narrowed
from mpiflow.errors import InputError
from mpiflow.formats import hdf5_grid
from mpiflow.formats.common import MIN_BYTES_PER_ARC, Arcs, Hints
from mpiflow.formats.format import ArcSample, BinaryFormat, SizeEstimate
from mpiflow.formats.hdf5_columns import Column
from mpiflow.formats.npz import ZIP_MAGIC
from mpiflow.graph import strides, unnamed_constraints
from mpiflow.graph.checks import capacity_array, whole_numbers
from mpiflow.graph.columns import column_key
from mpiflow.graph.constraints import Constraints
from mpiflow.graph.memory import check_size
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.stream import Columns, Stream
from mpiflow.parallel.team import Team, chunks_of
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import dataset_of_slices, open_file, reading, write_file
from mpiflow.text.containers import check_expansion
from mpiflow.text.shards import Shard

_COLUMN_NAMES = ("tail", "head", "capacity")
_TAIL, _HEAD, _CAPACITY = range(3)  # the index of each column in `_COLUMN_NAMES`
# From this format version on, the datasets `lower` and `vertex_capacities` are the graph's constraints.
_VERSION_WITH_CONSTRAINTS = 3


class _ArcsInFile(Stream):
    """A rank's slice of the arcs, which is read from an open HDF5 file each time that it is needed."""

    def __init__(self, team: Team, path: FilePath, file: h5py.File) -> None:
        self._path, self._file = path, file
        self._own_arcs = team.share(len(file["tail"]))
        self._columns = [Column(path, file[name]) for name in _COLUMN_NAMES]
        # For each column, the part that was read last: its start in this rank's slice, and its values.
        self._buffers = [(0, np.empty(0))] * len(_COLUMN_NAMES)
        self._descriptor = file.id.get_vfd_handle()
        self._stamp_when_opened = self._file_stamp()
        self.length = self._own_arcs.stop - self._own_arcs.start
        self.id_type = np.int64
        self.capacity_type = np.float64 if file["capacity"].dtype.kind == "f" else np.int64

    def _file_stamp(self) -> tuple[int, int]:
        """Return the open file's size and time of modification, which show whether it has been changed."""
        status = os.fstat(self._descriptor)
        return status.st_size, status.st_mtime_ns

    def _read_column(self, k: int, chunk: slice) -> Array:
        """Return the tails, heads or capacities (k = 0, 1 or 2) of a chunk of this rank's arcs.

        A chunked or virtual dataset is read ahead, so that the next calls need not decompress it again.
        """
        column, first_arc = self._columns[k], self._own_arcs.start
        start, values = self._buffers[k]
        if chunk.start < start or chunk.stop > start + len(values):
            start = chunk.start
            stop = min(max(chunk.stop, start + column.read_length), self.length)
            try:
                if self._file_stamp() != self._stamp_when_opened:
                    raise InputError(f"{self._path}: the file has changed while its graph was in use")
                values = column.read(first_arc + start, first_arc + stop)
            except OSError as error:
                raise InputError(f"{self._path}: damaged, or not an HDF5 graph: {error}") from None
            if column.read_length:
                self._buffers[k] = start, values
        convert = capacity_array if k == _CAPACITY else whole_numbers
        return convert(values[chunk.start - start : chunk.stop - start], f"{self._path}: {_COLUMN_NAMES[k]}")

    def read(self, chunk: slice) -> Columns:
        """Return the tails, the heads and the capacities of a chunk of this rank's arcs."""
        return (
            self._read_column(_TAIL, chunk),
            self._read_column(_HEAD, chunk),
            self._read_column(_CAPACITY, chunk),
        )

    def column(self, k: int) -> Array:
        """Return all of this rank's tails, heads or capacities (k = 0, 1 or 2), reading only that dataset."""
        return joined([narrowed(self._read_column(k, chunk)) for chunk in chunks_of(self.length)])

    def capacities(self) -> Iterator[tuple[Array, int]]:
        """Yield this rank's capacities in chunks, each with the multiplicity 1, without reading the ends."""
        return ((self._read_column(_CAPACITY, chunk), 1) for chunk in chunks_of(self.length))


def recognises(path: FilePath, start: bytes) -> bool:
    """Return whether a file is HDF5, whose signature may also follow a block of the user's own data."""
    if start.startswith(ZIP_MAGIC):  # An HDF5 file inside an archive could seem to follow such a block.
        return False
    return start.startswith(b"\x89HDF") or bool(h5py.is_hdf5(path))


def _count_arcs(path: FilePath, file: h5py.File) -> int:
    """Return the number of arcs, after checking that the three columns exist and are equally long."""
    for name in _COLUMN_NAMES:
        if not isinstance(file.get(name), h5py.Dataset) or file[name].ndim != 1:
            raise InputError(f"{path}: an HDF5 graph needs the one-dimensional dataset `{name}`")
    lengths = [len(file[name]) for name in _COLUMN_NAMES]
    if len(set(lengths)) > 1:
        raise InputError(f"{path}: tail, head and capacity differ in length: {lengths}")
    return lengths[0]


def _read_attributes(path: FilePath, file: h5py.File) -> dict[str, Array]:
    """Return those of the graph's attributes that the file has, as arrays. It must have `num_vertices`."""
    attributes = {
        name: whole_numbers(np.ravel(file.attrs[name]), f"{path}: the attribute {name}")
        for name in ("num_vertices", "source", "sink", "first_id")
        if name in file.attrs
    }
    if len(attributes.get("num_vertices", ())) != 1:
        raise InputError(f"{path}: an HDF5 graph needs the attribute `num_vertices`")
    return attributes


def estimate_size(shards: list[Shard]) -> SizeEstimate:
    """Return the numbers of vertices and arcs in an HDF5 graph, or the estimate for a saved grid."""
    path = shards[0].path
    with reading(Team(), path, "graph") as file:
        if hdf5_grid.is_grid(file):
            return hdf5_grid.estimate_size(file)
        num_arcs = _count_arcs(path, file)
        return SizeEstimate(int(_read_attributes(path, file)["num_vertices"][0]), num_arcs)


def read(team: Team, shards: list[Shard], hints: Hints) -> Arcs:
    """Return this rank's arcs of an HDF5 file, which holds either a list of arcs or a grid. Collective."""
    path = shards[0].path
    with reading(team, path, "graph") as file:
        is_grid = hdf5_grid.is_grid(file)
    return hdf5_grid.read(team, path) if is_grid else _read_listed_arcs(team, path, hints)


def _without_arcs(attributes: dict[str, Array]) -> Arcs:
    """Return the vertices and the terminals that a file's attributes state, with no arcs yet."""
    return Arcs(
        num_vertices=int(attributes["num_vertices"][0]),
        ids=int(attributes["first_id"][0]) if "first_id" in attributes else 0,
        terminal_vertices={
            role: np.unique(attributes[role]) for role in ("source", "sink") if role in attributes
        },
    )


def read_sample(shards: list[Shard], hints: Hints) -> ArcSample:
    """Return short runs of arcs from all over an HDF5 file, or the thinned copy of a saved grid."""
    team, path = Team(), shards[0].path
    with reading(team, path, "graph") as file:
        if hdf5_grid.is_grid(file):
            return hdf5_grid.read_sample(file)
        num_arcs, arcs = _count_arcs(path, file), _without_arcs(_read_attributes(path, file))
        in_file = _ArcsInFile(team, path, file)
        for run in strides.sample_positions(num_arcs, num_arcs):
            tail, head, capacity = map(narrowed, in_file.read(slice(int(run[0]), int(run[-1]) + 1)))
            arcs.add(tail, head, capacity)
        if "vertex_id" in file and hints.terminals:
            arcs.ids = _read_own_ids(team, path, file["vertex_id"], arcs.num_vertices)
        constraints = tuple(_datasets_of_constraints(path, file, hints))
    return ArcSample(arcs, num_arcs, constraints=constraints)


def _read_listed_arcs(team: Team, path: FilePath, hints: Hints) -> Arcs:
    """Return this rank's slice of a file's columns of arcs, either in memory or as a stream. Collective."""
    with reading(team, path, "graph") as file:
        num_arcs = _count_arcs(path, file)
        if team.rank == 0:
            _check_stored_data(path, file, num_arcs)
        attributes = _read_attributes(path, file)
        constraining = _datasets_of_constraints(path, file, hints)
        doubts = _doubts_about_other_datasets(path, file, constraining.values())
    arcs = _without_arcs(attributes)
    arcs.doubts = doubts
    # A lattice needs the least memory, so that check comes first. Arcs that are held need more.
    check_size(team, arcs.num_vertices, num_arcs, str(path), offsets=1)
    if hints.may_stream and not constraining:
        arcs.stream = _stream_if_lattice(team, path, arcs, num_arcs)
    if not arcs.stream:
        check_size(team, arcs.num_vertices, num_arcs, str(path))
    with reading(team, path, "graph") as file:
        if not arcs.stream:
            in_file = _ArcsInFile(team, path, file)
            for chunk in chunks_of(in_file.length):
                team.raise_if_stop_requested()
                tail, head, capacity = map(narrowed, in_file.read(chunk))
                arcs.add(tail, head, capacity)
        if "vertex_id" in file:
            arcs.ids = _read_own_ids(team, path, file["vertex_id"], arcs.num_vertices)
        if name := constraining.get("lower"):
            arcs.columns["lower"] = name
            arcs.lower_bounds = [narrowed(_read_share(team, path, file[name], num_arcs))]
        if name := constraining.get("vertex_capacities"):
            arcs.vertex_capacities = _read_share(team, path, file[name], arcs.num_vertices)
    if isinstance(arcs.ids, np.ndarray):
        # Names must have the same width on all ranks.
        arcs.ids = arcs.ids.astype(np.result_type(*team.gather(arcs.ids.dtype)))
    return arcs


def _datasets_of_constraints(path: FilePath, file: h5py.File, hints: Hints) -> dict[str, str]:
    """Return the dataset of each kind of constraint that the file's version or the user names."""
    has_own = file.attrs.get("format_version", 1) >= _VERSION_WITH_CONSTRAINTS
    names = {kind: kind for kind in Constraints._fields if has_own and kind in file}
    if hints.named.lower is not None:
        names["lower"] = str(hints.named.lower)
        if names["lower"] not in file:
            raise InputError(f"{path}: --lower names a dataset, but this file has no {names['lower']!r}")
    return names


def _read_share(team: Team, path: FilePath, dataset: Any, length: int) -> Array:
    """Return this rank's even share of a dataset of constraints, which must have the given length."""
    name = f"{path}: {dataset.name.lstrip('/')}"
    if getattr(dataset, "shape", None) != (length,):
        raise InputError(f"{name} needs {length} entries")
    share = team.share(length)
    return capacity_array(Column(path, dataset).read(share.start, share.stop), name)


def _check_stored_data(path: FilePath, file: h5py.File, num_arcs: int) -> None:
    """Raise an InputError if some of the graph's data is missing, or would expand too far when it is read."""
    datasets = [file[name] for name in (*_COLUMN_NAMES, "vertex_id") if name in file]
    stored = sum(Column(path, dataset).stored_bytes() for dataset in datasets)
    # Regular ids compress very well, so an arc counts only for the least that it can take in memory.
    check_expansion(path, MIN_BYTES_PER_ARC * num_arcs, stored)


def _doubts_about_other_datasets(path: FilePath, file: h5py.File, used: Collection[str]) -> list[str]:
    """Return a warning for each dataset that is ignored, but named like lower bounds or vertex capacities."""
    doubts = []
    for name in file:
        if name in _COLUMN_NAMES or name in used:
            continue
        key = column_key(name)
        is_lower_bound = bool(unnamed_constraints.LOWER_BOUND.fullmatch(key))
        if is_lower_bound or unnamed_constraints.VERTEX_CAPACITY.fullmatch(key):
            doubts.append(f"{path}: {unnamed_constraints.constraint_doubt(name, is_lower_bound)}")
    return doubts


def _stream_if_lattice(team: Team, path: FilePath, arcs: Arcs, num_arcs: int) -> Stream | None:
    """Return a stream of the file's arcs if a sample of them lies on a lattice, or else None. Collective.

    `arcs` gives the number of vertices and the terminals. The stream keeps the file open.
    """
    if num_arcs < strides.FEWEST_ARCS:
        return None
    with team.agreement():
        stream = _ArcsInFile(team, path, open_file(path))
        sample = stream.ends_at(strides.sample_positions(stream.length, num_arcs))
    terminals = np.concatenate([np.empty(0, np.int64), *arcs.terminal_vertices.values()])
    return stream if strides.find_lattice(team, sample, arcs.num_vertices, num_arcs, terminals) else None


def _read_own_ids(team: Team, path: FilePath, dataset: h5py.Dataset, num_vertices: int) -> Array:
    """Return this rank's share of the dataset `vertex_id`, as byte strings or as 64-bit integers."""
    if dataset.shape != (num_vertices,):
        raise InputError(f"{path}: vertex_id needs one entry for each vertex")
    share = team.share(num_vertices)
    ids = Column(path, dataset).read(share.start, share.stop)
    if ids.dtype.kind in "SO":
        return ids.astype("S")
    return whole_numbers(ids, f"{path}: vertex_id").astype(np.int64)


def write(path: FilePath, graph: GraphRecord) -> None:
    """Write a graph as HDF5: by its weights if it is a plain grid, and otherwise by its arcs. Collective."""
    if grid := hdf5_grid.storable_grid(graph):
        hdf5_grid.write(path, graph, grid)
        return
    datasets = {
        "tail": dataset_of_slices(graph.team, graph.tail),
        "head": dataset_of_slices(graph.team, graph.head),
        "capacity": dataset_of_slices(graph.team, graph.capacity),
    }
    attributes: dict[str, object] = {"num_vertices": graph.num_vertices}
    for role, terminals in (("source", graph.sources), ("sink", graph.sinks)):
        if len(terminals):
            attributes[role] = terminals if len(terminals) > 1 else terminals[0]
    if isinstance(graph.ids, np.ndarray):
        datasets["vertex_id"] = dataset_of_slices(graph.team, graph.ids)
    elif graph.ids:
        attributes["first_id"] = graph.ids
    for name, values in graph.constraints._asdict().items():
        if values is not None:
            datasets[name] = dataset_of_slices(graph.team, values)
            attributes["format_version"] = _VERSION_WITH_CONSTRAINTS
    write_file(graph.team, path, "graph", attributes, datasets)


FORMAT = BinaryFormat(
    name="hdf5",
    suffixes=(".h5", ".hdf5", ".hdf"),
    recognises=recognises,
    read=read,
    write=write,
    estimate_size=estimate_size,
    read_sample=read_sample,
)
