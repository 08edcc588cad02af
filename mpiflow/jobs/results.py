"""Finding the input files of a result, and making its graph again, for `verify`, `convert` and `plot`.

A result does not hold its graph. It stores the graph's *origin*, a dictionary that says how the graph was
made:

- For a graph file, the origin has the arguments of `read_graph`.
- For a scan or a mine, it has the `path`, the kind of job under `model`, and that job's `settings`.
- For a graph that came from memory, it is empty.
"""

import json
from collections.abc import Mapping
from typing import Any

import h5py

from mpiflow.errors import InputError
from mpiflow.formats import files
from mpiflow.graph.record import GraphRecord
from mpiflow.jobs.flags import Flag, given_flags, outputs_of
from mpiflow.jobs.kind import Request
from mpiflow.jobs.registry import all_kinds
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath, GraphPath, Input
from mpiflow.storage.hdf5 import kind_of_file, reading
from mpiflow.storage.moves import Move, with_each_path

_KINDS_OF_RESULT = ("result", "levels", "labelling")


def _model_request(origin: Mapping[str, Any], changes: Mapping[str, Any]) -> Request:
    """Return the request for the scan or mine that `origin` describes, with `changes` to its settings."""
    settings = {name: changes.get(name, value) for name, value in origin["settings"].items()}
    given = {name: value for name, value in settings.items() if value is not None}
    return Request(all_kinds()[origin["model"]], origin["path"], given, origin_to_match=origin)


def _model_flags(origin: Mapping[str, Any]) -> list[Flag]:
    """Return the flags of the settings in a scan's or a mine's origin. Any other origin has none."""
    return all_kinds()[origin["model"]].setting_flags if "model" in origin else []


def inputs_of_origin(origin: Mapping[str, Any]) -> list[Input]:
    """Return the files from which the graph with this origin was made."""
    if "model" not in origin:
        inputs = [Input("the graph", origin["path"])] if origin else []
        if isinstance(origin.get("vertex_capacities"), str):
            inputs.append(Input("the vertex capacities", origin["vertex_capacities"]))
        return inputs
    kind = all_kinds()[origin["model"]]
    return [Input(kind.input_role, origin["path"], kind.input_suffixes), *kind.inputs(origin["settings"])]


def files_of_origin(origin: Mapping[str, Any]) -> list[Input]:
    """Return the files from which a graph was made, and any mask or pit that its run wrote.

    All are returned as inputs, so that the check of a later command's outputs protects them.
    """
    written = outputs_of(_model_flags(origin), origin.get("settings", {}))
    return inputs_of_origin(origin) + [Input(output.role, output.path) for output in written]


def is_result(team: Team, path: FilePath) -> bool:
    """Return whether a file is an HDF5 result, of a cut, of levels or of a labelling. Collective."""
    return team.broadcast(h5py.is_hdf5(path)) and kind_of_file(team, path) in _KINDS_OF_RESULT


def origin_of_result(team: Team, result: FilePath) -> dict[str, Any]:
    """Return the origin that a result file stores, which says how its graph was made. Collective.

    If the result's folder has moved since the run, the paths in the origin follow that move.
    """
    file_kind = kind_of_file(team, result)
    with reading(team, result, file_kind if file_kind in _KINDS_OF_RESULT else "result") as file:
        origin = json.loads(file.attrs["graph_origin"])
        options = json.loads(file.attrs["options"])
    if origin and team.rank == 0:
        move = Move(options["output"], result, [needed.path for needed in inputs_of_origin(origin)])
        origin["path"] = with_each_path(origin["path"], move.input)
        if isinstance(origin.get("vertex_capacities"), str):
            origin["vertex_capacities"] = move.input(origin["vertex_capacities"])
        for flag, value in given_flags(_model_flags(origin), origin.get("settings", {})):
            origin["settings"][flag.key] = flag.map_paths(value, move.output if flag.writes else move.input)
    return dict(team.broadcast(origin))


def read_again(
    team: Team, origin: Mapping[str, Any], path: GraphPath | None, changes: dict[str, Any]
) -> GraphRecord:
    """Make a graph again as its stored `origin` says, from a graph file, a scan or a mine. Collective.

    `path`, if given, replaces the stored path, and `changes` replace stored flags.
    """
    if "model" not in origin:
        return files.read_again(team, origin, path, changes)
    request = _model_request({**origin, "path": path or origin["path"]}, changes)
    return request.kind.load(team, request)


def graph_of_result(result: FilePath, path: GraphPath | None, changes: dict[str, Any]) -> GraphRecord:
    """Return the graph that a result file belongs to, made as its run made it. Collective on all ranks.

    `path`, if given, replaces the stored path of the graph, and `changes` replace stored flags.
    """
    team = Team.of(None)
    origin = origin_of_result(team, result)
    if path is None and not origin:
        raise InputError(f"{result}: its graph came from memory: name a file of it with --graph")
    with files.streaming():
        return read_again(team, origin, path, changes)
