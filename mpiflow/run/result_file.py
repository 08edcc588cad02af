"""The result file."""

import json
import math
import platform
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import mpiflow
from mpiflow.compiled.arrays import Array
from mpiflow.graph.grid import Grid
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.team import Team
from mpiflow.run.options import Options
from mpiflow.run.result import Progress, Result
from mpiflow.storage import FilePath
from mpiflow.storage.checksums import seal
from mpiflow.storage.hdf5 import Dataset, reading, sliced, write_file

_SCALARS = ("status", "value", "lower_bound", "upper_bound", "method", "steps", "ranks", "peak_rank_bytes")


class Tracked(NamedTuple):
    """What a tracking run adds to the result of its last epoch."""

    series: Mapping[str, Array]
    cuts: Dataset | None


def versions() -> dict[str, str]:
    libraries = {name: sys.modules.get(name) for name in ("numpy", "numba", "h5py", "mpi4py")}
    loaded = {name: module.__version__ for name, module in libraries.items() if module}
    return {"mpiflow": mpiflow.__version__, "python": platform.python_version(), **loaded}


def version_for(graph: GraphRecord, options: Options) -> int:
    """Readers of version 1 would take any source side for the smallest, and an image for a file of arcs."""
    return 2 if options.largest or "model" in graph.origin else 1


def provenance(graph: GraphRecord, fingerprint: str, options: Options, result: Result) -> dict[str, Any]:
    """The attributes that tell what a run found, from what, and how."""
    return {
        **{name: getattr(result, name) for name in _SCALARS},
        "finisher_ranks": result.finisher_ranks,
        "seconds": json.dumps(result.seconds),
        "options": json.dumps(options.stored()),
        "versions": json.dumps(versions()),
        "graph_fingerprint": fingerprint,
        "input": json.dumps(graph.reading),
        "graph_origin": json.dumps(graph.origin),
    } | ({"grid_shape": graph.stream.shape} if isinstance(graph.stream, Grid) else {})


def write_result(
    path: FilePath,
    graph: GraphRecord,
    fingerprint: str,
    options: Options,
    result: Result,
    cut_arcs: Array,
    tracked: Tracked | None = None,
) -> None:
    """Collective. The fingerprint is of the graph as it was read, before any update."""
    team = graph.team
    arrays = {
        "flow": result.flow,
        "vertex_id": graph.vertex_id,
        "source_side": result.source_side,
        "excess": result.excess,
        "cut_arcs": graph.first_arc + cut_arcs,
    }
    datasets = {name: sliced(team, values) for name, values in arrays.items() if values is not None}
    if "flow" in datasets and datasets["flow"].dtype.kind == "i":
        datasets["flow"] = datasets["flow"]._replace(dtype=np.dtype(np.int64))
    small = {}
    if tracked:
        datasets["capacity"] = sliced(team, graph.capacity)
        small = {f"series/{name}": values for name, values in tracked.series.items()}
        if tracked.cuts:
            datasets["series/source_side"] = tracked.cuts
    for name, column in zip(Progress._fields, zip(*result.history, strict=True), strict=True):
        small[f"history/{name}"] = np.array(column, "S" if name == "phase" else None)
    attributes = provenance(graph, fingerprint, options, result) | {
        "acyclic": bool(options.acyclic and result.status != "stopped"),
        "format_version": version_for(graph, options),
        "largest": options.largest,
    }
    if options.largest and isinstance(grid := graph.stream, Grid) and grid.present is not None:
        datasets["mask"] = sliced(team, result.mask.ravel())  # that side has the masked cells too
    # `verify` proves a finished flow from the graph, so that needs no checksum.
    unproved = {name: one for name, one in datasets.items() if name != "flow" or result.status == "stopped"}
    attributes = seal(team, attributes, unproved, small)
    write_file(team, path, "result", attributes, datasets, small)


def scalars(file: Any) -> dict[str, Any]:
    """The numbers of an open result file, named as `--json` names them."""
    found = {name: np.asarray(file.attrs[name]).item() for name in _SCALARS}
    found["finisher_ranks"] = int(file.attrs.get("finisher_ranks", found["ranks"]))
    return {**found, "seconds": json.loads(file.attrs["seconds"])}


def grid_cells(team: Team, file: Any, dataset: Any) -> Array:
    """This rank's even share of the layers of a dataset over the vertices, in an open file of a grid."""
    layers, *others = file.attrs["grid_shape"].tolist()
    slab, layer = team.share(layers), math.prod(others)
    cells = dataset[slab.start * layer : slab.stop * layer]
    return np.reshape(cells, (slab.stop - slab.start, *others))


def read_result(path: FilePath, *, comm: Any = None) -> Result:
    """Collective. Each rank gets an even share of the arcs, of the vertices, and of a grid's layers."""
    team = Team.of(comm)
    with reading(team, path, "result") as file:
        arrays: dict[str, Any] = {
            name: file[name][team.share(len(file[name]))] if name != "flow" or name in file else None
            for name in ("vertex_id", "source_side", "excess", "flow")
        }
        columns = [
            file["history"][name][:].astype(str if name == "phase" else object) for name in Progress._fields
        ]
        history = [Progress(*entry) for entry in zip(*(column.tolist() for column in columns), strict=True)]
        if "grid_shape" in file.attrs:
            arrays["grid_side"] = grid_cells(team, file, file.get("mask", file["source_side"]))
        return Result(**scalars(file), **arrays, history=history)
