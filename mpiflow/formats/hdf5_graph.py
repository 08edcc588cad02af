"""The HDF5 graph: datasets `tail`, `head` and `capacity`, and attributes for the rest."""

from collections.abc import Iterator

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array, narrowed
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.hdf5_columns import Column
from mpiflow.graph.arcs import Graph
from mpiflow.graph.checks import capacity_array, check_size, whole_numbers
from mpiflow.parallel.team import Team, chunks_of
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import reading, sliced, write_file
from mpiflow.text.containers import check_expansion

_COLUMNS = ("tail", "head", "capacity")


def _pieces(team: Team, column: Column, share: slice) -> Iterator[Array]:
    start, held = 0, np.empty(0)
    for chunk in chunks_of(share.stop - share.start):
        team.heed_stop()
        if chunk.stop > start + len(held):
            start = chunk.start
            held = column.read(
                share.start + start, min(share.start + max(chunk.stop, start + column.step), share.stop)
            )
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
    arcs = Arcs(num_vertices=int(attributes["num_vertices"][0]), ids=int(attributes.get("first_id", [0])[0]))
    check_size(team, arcs.num_vertices, lengths[0], str(path))
    with reading(team, path, "graph") as file:
        columns = (_pieces(team, Column(path, file[name]), team.share(lengths[0])) for name in _COLUMNS)
        for tail, head, capacity in zip(*columns, strict=True):
            arcs.add(
                narrowed(whole_numbers(tail, f"{path}: tail")),
                narrowed(whole_numbers(head, f"{path}: head")),
                narrowed(capacity_array(capacity, f"{path}: capacity")),
            )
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
