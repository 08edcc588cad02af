"""Writing and reading the HDF5 file that holds the result of a run. docs/formats.md lists its contents."""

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
from mpiflow.run.progress import History
from mpiflow.run.result import Progress, Result
from mpiflow.storage import FilePath
from mpiflow.storage.checksums import with_checksums
from mpiflow.storage.hdf5 import Dataset, dataset_of_slices, reading, write_file

# Fields of `Result` that are stored as attributes of the same names.
_SCALARS = ("status", "value", "lower_bound", "upper_bound", "method", "steps", "ranks", "peak_rank_bytes")
# The options in an origin that readers before the following format versions do not know.
_NEWER_OPTIONS = ("key", "lower", "vertex_capacities", "revenue", "tonnes")
_NEWER_VERSIONS = {"result": 3, "levels": 3, "checkpoint": 5}


class Tracked(NamedTuple):
    """The records of all epochs, which a tracking run stores beside the result of its last epoch."""

    series: Mapping[str, Array]  # columns with one entry for each epoch
    cuts: Dataset | None  # the source side of each epoch, if the run keeps them


def versions() -> dict[str, str]:
    """Return the versions of mpiflow, of Python, and of those of its main libraries that are loaded."""
    libraries = {name: sys.modules.get(name) for name in ("numpy", "numba", "h5py", "mpi4py")}
    loaded = {name: module.__version__ for name, module in libraries.items() if module}
    return {"mpiflow": mpiflow.__version__, "python": platform.python_version(), **loaded}


def version_for(kind: str, graph: GraphRecord, least: int) -> int:
    """Return the format version for a "result", "levels" or "checkpoint" whose content needs version `least`.

    A reader of an earlier version knows no constraints, nor all the options with which a graph may be read.
    """
    settings = graph.origin.get("settings", graph.origin)  # the flags of a mine, or the options of a graph
    if graph.constraints.names or any(settings.get(key) is not None for key in _NEWER_OPTIONS):
        return max(least, _NEWER_VERSIONS[kind])
    return least


def least_version_of_cut(graph: GraphRecord, options: Options) -> int:
    """Return the format version that the result file or the checkpoint of a run for one cut needs.

    The largest source side, and a graph that was built from a scan or a mine, need version 2. A reader of
    version 1 would take any source side for the smallest, and an image for a file of arcs.
    """
    return 2 if options.largest or "model" in graph.origin else 1


def provenance(graph: GraphRecord, fingerprint: str, options: Options, result: Result) -> dict[str, Any]:
    """Return the file attributes that say what a run found, on which input, and with which options."""
    attributes: dict[str, Any] = {
        **{name: getattr(result, name) for name in _SCALARS},
        "finisher_ranks": result.finisher_ranks,
        "seconds": json.dumps(result.seconds),
        "options": json.dumps(options.stored()),
        "versions": json.dumps(versions()),
        "graph_fingerprint": fingerprint,
        "input": json.dumps(graph.reading),
        "graph_origin": json.dumps(graph.origin),
    }
    if isinstance(graph.stream, Grid):
        attributes["grid_shape"] = graph.stream.shape
    return attributes


def _history_arrays(history: History) -> dict[str, Array]:
    """Return the datasets that hold a run's history, and its restarts if it had any, by their names."""
    arrays = {"history/objective": np.array(history.objectives)}
    for name, column in zip(Progress._fields, zip(*history.entries, strict=True), strict=True):
        arrays[f"history/{name}"] = np.array(column, "S" if name == "phase" else None)
    if history.restarts:
        seconds, steps = zip(*history.restarts, strict=True)
        arrays |= {"restarts/seconds": np.array(seconds), "restarts/steps": np.array(steps)}
    return arrays


def read_history(file: Any) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the columns of the history in an open result file, and the seconds and steps of its restarts.

    The columns are the fields of `Progress`, and then "objective". That is NaN in files of early releases.
    """
    history = {name: file["history"][name][:] for name in Progress._fields}
    unknown = np.full(len(history["steps"]), np.nan)
    history["objective"] = file.get("history/objective", unknown)[:]
    restarts = {name: file.get(f"restarts/{name}", np.empty(0))[:] for name in ("seconds", "steps")}
    return history, restarts


def write_result(
    path: FilePath,
    graph: GraphRecord,
    fingerprint: str,
    options: Options,
    result: Result,
    history: History,
    cut_arcs: Array,
    tracked: Tracked | None = None,
) -> None:
    """Write a result to an HDF5 file, with its history and checksums. Collective.

    `fingerprint` is that of the graph as it was read, before any update. `cut_arcs` has the positions, in
    this rank's slice, of the arcs that leave the source side. With `tracked`, the file also gets the records
    of all epochs and the current capacities.
    """
    team = graph.team
    arrays = {
        "flow": result.flow,
        "vertex_id": graph.vertex_id,
        "source_side": result.source_side,
        "vertex_in_cut": result.vertex_in_cut,
        "excess": result.excess,
        "cut_arcs": graph.first_arc + cut_arcs,
    }
    datasets = {
        name: dataset_of_slices(team, values) for name, values in arrays.items() if values is not None
    }
    # An integer flow may be held in a narrow type, but the file always has 64 bits.
    if "flow" in datasets and datasets["flow"].dtype.kind == "i":
        datasets["flow"] = datasets["flow"]._replace(dtype=np.dtype(np.int64))
    small = {}
    if tracked:
        datasets["capacity"] = dataset_of_slices(team, graph.capacity)
        small = {f"series/{name}": values for name, values in tracked.series.items()}
        if tracked.cuts:
            datasets["series/source_side"] = tracked.cuts
    small |= _history_arrays(history)
    attributes = provenance(graph, fingerprint, options, result) | {
        "acyclic": bool(options.acyclic and result.status != "stopped"),
        "format_version": version_for("result", graph, least_version_of_cut(graph, options)),
        "largest": options.largest,
    }
    if options.largest and isinstance(graph.stream, Grid) and graph.stream.present is not None:
        # The largest source side includes the cells that are masked out of the grid, so the mask differs.
        datasets["mask"] = dataset_of_slices(team, result.mask.ravel())
    # `verify` proves a finished flow from the graph, so that needs no checksum.
    unproved = {name: one for name, one in datasets.items() if name != "flow" or result.status == "stopped"}
    attributes = with_checksums(team, attributes, unproved, small)
    write_file(team, path, "result", attributes, datasets, small)


def read_scalars(file: Any) -> dict[str, Any]:
    """Return the fields of `Result` that an open result file holds as attributes, named as in `--json`."""
    found = {name: np.asarray(file.attrs[name]).item() for name in _SCALARS}
    found["finisher_ranks"] = int(file.attrs.get("finisher_ranks", found["ranks"]))
    return {**found, "seconds": json.loads(file.attrs["seconds"])}


def read_grid_layers(team: Team, file: Any, dataset: Any) -> Array:
    """Read this rank's even share of a grid's layers from a `dataset` with one entry for each vertex.

    `file` is the open result file, which has the grid's shape. The array comes in the shape of those layers.
    """
    num_layers, *layer_shape = file.attrs["grid_shape"].tolist()
    slab, layer_size = team.share(num_layers), math.prod(layer_shape)
    cells = dataset[slab.start * layer_size : slab.stop * layer_size]
    return np.reshape(cells, (slab.stop - slab.start, *layer_shape))


def read_result(path: FilePath, *, comm: Any = None) -> Result:
    """Read a result file, and return its `Result`. Collective.

    Each rank gets an even share of the arcs, of the vertices, and of a grid's layers.
    """
    team = Team.of(comm)
    with reading(team, path, "result") as file:
        arrays: dict[str, Any] = {
            name: file[name][team.share(len(file[name]))] for name in ("vertex_id", "source_side", "excess")
        }
        for name in ("flow", "vertex_in_cut"):
            arrays[name] = file[name][team.share(len(file[name]))] if name in file else None
        columns = [
            file["history"][name][:].astype(str if name == "phase" else object).tolist()
            for name in Progress._fields
        ]
        history = [Progress(*entry) for entry in zip(*columns, strict=True)]
        if "grid_shape" in file.attrs:
            arrays["grid_side"] = read_grid_layers(team, file, file.get("mask", file["source_side"]))
        return Result(**read_scalars(file), **arrays, history=history)
