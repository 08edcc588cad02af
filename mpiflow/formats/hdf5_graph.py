"""The HDF5 graph: datasets `tail`, `head` and `capacity`, and attributes for the rest."""

import math
import os
from collections.abc import Iterator

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array, narrowed
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.graph.arcs import Graph
from mpiflow.graph.checks import capacity_array, check_size, whole_numbers
from mpiflow.parallel.team import Team, chunks_of
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import open_file, reading, sliced, write_file
from mpiflow.text.containers import check_expansion

_COLUMNS = ("tail", "head", "capacity")
_VIRTUAL_STEP = 1 << 22  # the chunks of its sources are hidden


def _check_stored(path: FilePath, dataset: h5py.Dataset, depth: int = 0) -> int:
    """HDF5 gives zeros for whatever it cannot find. Returns the bytes that are stored."""
    name, folder = dataset.name.lstrip("/"), os.path.dirname(dataset.file.filename)
    if not dataset.is_virtual:
        expected = math.prod(-(-n // k) for n, k in zip(dataset.shape, dataset.chunks or (), strict=False))
        written = dataset.id.get_num_chunks() >= expected if dataset.chunks else dataset.id.get_storage_size()
        if dataset.size and not written and not dataset.fillvalue:
            raise InputError(f"{path}: parts of `{name}` were never written: did its writer finish?")
        return int(dataset.id.get_storage_size())
    stored, covered = 0, 0
    for source in dataset.virtual_sources():
        file_name = dataset.file.filename if source.file_name == "." else source.file_name
        places = os.path.join(folder, file_name), file_name, os.path.join(folder, os.path.basename(file_name))
        missing = InputError(f"{path}: `{name}` is virtual, and lacks {source.dset_name} of {file_name}")
        if depth > 8 or (place := next(filter(os.path.isfile, places), None)) is None:
            raise missing
        with open_file(place) as file:
            part, wanted = file.get(source.dset_name), source.vspace.get_select_npoints()
            if not isinstance(part, h5py.Dataset) or part.size < wanted:
                raise missing
            stored, covered = stored + _check_stored(path, part, depth + 1), covered + wanted
    if covered < dataset.size:
        raise InputError(f"{path}: `{name}` is virtual, and parts of it have no source")
    return stored


def _pieces(team: Team, dataset: h5py.Dataset, share: slice) -> Iterator[Array]:
    """Read in slices of at least one stored chunk, so that none is decompressed more than twice."""
    chunks, start, held = chunks_of(share.stop - share.start), 0, dataset[:0]
    step = max(dataset.chunks or [0]) if not dataset.is_virtual else _VIRTUAL_STEP
    for chunk in chunks:
        team.heed_stop()
        if chunk.stop > start + len(held):
            start = chunk.start
            held = dataset[share.start + start : min(share.start + max(chunk.stop, start + step), share.stop)]
        yield held[chunk.start - start : chunk.stop - start]


def read(team: Team, path: FilePath, hints: Hints) -> Arcs:
    with reading(team, path, "graph") as file:
        for name in _COLUMNS:
            if not isinstance(file.get(name), h5py.Dataset) or file[name].ndim != 1:
                raise InputError(f"{path}: an HDF5 graph needs the one-dimensional dataset `{name}`")
        lengths = [len(file[name]) for name in _COLUMNS]
        if len(set(lengths)) > 1:
            raise InputError(f"{path}: tail, head and capacity differ in length: {lengths}")
        if team.rank == 0:
            datasets = [file[name] for name in (*_COLUMNS, "vertex_id") if name in file]
            stored = sum(_check_stored(path, dataset) for dataset in datasets)
            # Regular ids compress very well, so an arc counts for the least that it can take in memory.
            check_expansion(path, 12 * lengths[0], stored)
        attributes = {
            name: whole_numbers(np.ravel(file.attrs[name]), f"{path}: the attribute {name}")
            for name in ("num_vertices", "source", "sink", "first_id")
            if name in file.attrs
        }
        if len(attributes.get("num_vertices", ())) != 1:
            raise InputError(f"{path}: an HDF5 graph needs the attribute `num_vertices`")
    arcs = Arcs(num_vertices=int(attributes["num_vertices"][0]), ids=int(attributes.get("first_id", [0])[0]))
    check_size(team, arcs.num_vertices, lengths[0], str(path))
    with reading(team, path, "graph") as file:
        columns = (_pieces(team, file[name], team.share(lengths[0])) for name in _COLUMNS)
        for tail, head, capacity in zip(*columns, strict=True):
            arcs.add(
                narrowed(whole_numbers(tail, f"{path}: tail")),
                narrowed(whole_numbers(head, f"{path}: head")),
                narrowed(capacity_array(capacity, f"{path}: capacity")),
            )
        if "vertex_id" in file:
            if file["vertex_id"].shape != (arcs.num_vertices,):
                raise InputError(f"{path}: vertex_id needs one entry for each vertex")
            ids = file["vertex_id"][team.share(arcs.num_vertices)]
            arcs.ids = (
                ids.astype("S")
                if ids.dtype.kind in "SO"
                else whole_numbers(ids, f"{path}: vertex_id").astype(np.int64)
            )
    if isinstance(arcs.ids, np.ndarray):
        arcs.ids = arcs.ids.astype(np.result_type(*team.gather(arcs.ids.dtype)))
    arcs.terminal_vertices = {
        name: np.unique(attributes[name]) for name in ("source", "sink") if name in attributes
    }
    return arcs


def write(path: FilePath, graph: Graph) -> None:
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
