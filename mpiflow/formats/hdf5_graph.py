"""The HDF5 graph: datasets `tail`, `head` and `capacity`, and attributes for the rest."""

import h5py
import numpy as np

from mpiflow.compiled.arrays import narrowed
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs
from mpiflow.graph.arcs import Graph
from mpiflow.graph.checks import capacity_array, check_size, whole_numbers
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import reading, sliced, write_file

_COLUMNS = ("tail", "head", "capacity")


def read(team: Team, path: FilePath) -> Arcs:
    with reading(team, path, "graph") as file:
        for name in _COLUMNS:
            if not isinstance(file.get(name), h5py.Dataset) or file[name].ndim != 1:
                raise InputError(f"{path}: an HDF5 graph needs the one-dimensional dataset `{name}`")
        lengths = [len(file[name]) for name in _COLUMNS]
        if len(set(lengths)) > 1:
            raise InputError(f"{path}: tail, head and capacity differ in length: {lengths}")
        attributes = {
            name: whole_numbers(np.ravel(file.attrs[name]), f"{path}: the attribute {name}")
            for name in ("num_vertices", "source", "sink", "first_id")
            if name in file.attrs
        }
        if len(attributes.get("num_vertices", ())) != 1:
            raise InputError(f"{path}: an HDF5 graph needs the attribute `num_vertices`")
    arcs = Arcs(num_vertices=int(attributes["num_vertices"][0]), ids=int(attributes.get("first_id", [0])[0]))
    check_size(team, arcs.num_vertices, lengths[0], str(path))
    share = team.share(lengths[0])
    chunks = team.chunks(share.stop - share.start)
    with reading(team, path, "graph") as file:
        for chunk in chunks:
            piece = slice(share.start + chunk.start, share.start + chunk.stop)
            tail, head = (
                narrowed(whole_numbers(file[name][piece], f"{path}: {name}")) for name in _COLUMNS[:2]
            )
            arcs.add(tail, head, narrowed(capacity_array(file["capacity"][piece], f"{path}: capacity")))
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
