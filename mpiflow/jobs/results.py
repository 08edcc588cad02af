"""Making the graph of a result file again, as its run did."""

import json
from collections.abc import Mapping
from typing import Any

import h5py

from mpiflow.errors import InputError
from mpiflow.formats import files
from mpiflow.graph.record import GraphRecord
from mpiflow.jobs.flags import outputs_of, with_values
from mpiflow.jobs.kind import Request
from mpiflow.jobs.registry import all_kinds
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath, GraphPath, Input
from mpiflow.storage.hdf5 import kind_of_file, reading
from mpiflow.storage.moves import Move, with_each_path


def _request_of(origin: Mapping[str, Any], changes: Mapping[str, Any]) -> Request:
    """Return the job on a scan or a mine that an origin describes."""
    settings = {name: changes.get(name, value) for name, value in origin["settings"].items()}
    given = {name: value for name, value in settings.items() if value is not None}
    return Request(all_kinds()[origin["model"]], origin["path"], given, must_match=origin)


def inputs_of_origin(origin: Mapping[str, Any]) -> list[Input]:
    """Return the files from which a graph was made."""
    if "model" not in origin:
        return [Input("the graph", origin["path"])] if origin else []
    kind = all_kinds()[origin["model"]]
    return [Input(kind.input_role, origin["path"], kind.input_suffixes), *kind.inputs(origin["settings"])]


def files_of_origin(origin: Mapping[str, Any]) -> list[Input]:
    """Return the files from which a graph was made, and the mask or pit that its run delivered."""
    own = all_kinds()[origin["model"]].setting_flags if "model" in origin else []
    delivered = outputs_of(own, origin.get("settings", {}))
    return inputs_of_origin(origin) + [Input(one.role, one.path) for one in delivered]


def is_result(team: Team, path: FilePath) -> bool:
    """Return whether a file is the result of a cut or of levels. Collective."""
    return team.broadcast(h5py.is_hdf5(path)) and kind_of_file(team, path) in ("result", "levels")


def origin_of_result(team: Team, result: FilePath) -> dict[str, Any]:
    """Return how a result's graph was read, with its files where they are now. Collective."""
    with reading(team, result, "levels" if kind_of_file(team, result) == "levels" else "result") as file:
        origin, options = (json.loads(file.attrs[name]) for name in ("graph_origin", "options"))
    if origin and team.rank == 0:
        move = Move(options["output"], result, [one.path for one in inputs_of_origin(origin)])
        origin["path"] = with_each_path(origin["path"], move.input)
        model_flags = all_kinds()[origin["model"]].setting_flags if "model" in origin else []
        for flag, value in with_values(model_flags, origin.get("settings", {})):
            origin["settings"][flag.key] = flag.with_paths(value, move.output if flag.writes else move.input)
    return dict(team.broadcast(origin))


def read_again(
    team: Team, origin: Mapping[str, Any], path: GraphPath | None, changes: dict[str, Any]
) -> GraphRecord:
    """Make a graph as its `origin` says, from `path` if given, with `changes` to the flags. Collective."""
    if "model" not in origin:
        return files.read_again(team, origin, path, changes)
    request = _request_of({**origin, "path": path or origin["path"]}, changes)
    return request.kind.load(team, request)


def graph_of_result(result: FilePath, path: GraphPath | None, changes: dict[str, Any]) -> GraphRecord:
    """Make the graph of a result, from `path` if given, with `changes` to the flags. Collective."""
    team = Team.of(None)
    origin = origin_of_result(team, result)
    if path is None and not origin:
        raise InputError(f"{result}: its graph came from memory: name a file of it with --graph")
    with files.streaming():
        return read_again(team, origin, path, changes)
