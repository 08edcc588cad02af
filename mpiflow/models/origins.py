"""Making a run's graph again from what its checkpoint or result remembers, and telling what a file is for."""

import importlib
import os
from contextlib import suppress
from typing import Any

import h5py

from mpiflow.formats import files
from mpiflow.graph.arcs import Graph
from mpiflow.parallel.team import Team
from mpiflow.storage import GraphPath
from mpiflow.storage.hdf5 import open_file


def module_of(verb: str) -> Any:
    """It has `Settings`, `build` and `size_of`."""
    return importlib.import_module(f"{__package__}.{'segmentation' if verb == 'segment' else 'pits'}")


def read_again(team: Team, origin: dict[str, Any], path: GraphPath | None, changes: dict[str, Any]) -> Graph:
    """Collective. From `path` if given, with `changes` to the options."""
    if "model" not in origin:
        return files.read_again(team, origin, path, changes)
    module, settings = module_of(origin["model"]), origin["settings"]
    changed = {name: changes.get(name, value) for name, value in settings.items()}
    return module.build(team, path or origin["path"], module.Settings(**changed))


def _is_image(path: str) -> bool:
    from mpiflow.models.stores import format_of

    if (name := format_of(path)) != "hdf5":
        return bool(name)
    with open_file(path) as file:
        is_ours = "tail" in file or "kind" in file.attrs
        return not is_ours and bool(
            file.visititems(lambda _, one: isinstance(one, h5py.Dataset) and one.ndim > 1 or None)
        )


def other_verb(path: GraphPath) -> str | None:
    """Advice, for a file that could not be read as a graph and may be a scan or a mine."""
    from mpiflow.models import pits

    if not isinstance(path, str | os.PathLike):
        return None
    with suppress(Exception):  # the file has failed once already, and that message is the one to keep
        if _is_image(os.fspath(path)):
            return "if it is an image, `mpiflow segment` takes it"
        if pits.looks_like_blocks(os.fspath(path)):
            return "if it is a block model, `mpiflow pit` takes it"
    return None
