"""Checkpoint files: a run's state by input arc and vertex, with checksums. All collective."""

import hashlib
import json
import logging
import os
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array, offsets_of
from mpiflow.errors import InputError
from mpiflow.graph.fingerprint import fingerprints
from mpiflow.graph.grid import Grid
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import look_up, reslice
from mpiflow.parallel.team import Team
from mpiflow.run.options import Options
from mpiflow.run.result_file import version_for, versions
from mpiflow.storage import FilePath
from mpiflow.storage.checksums import checksum_of
from mpiflow.storage.claim import claiming
from mpiflow.storage.hdf5 import NewerFormatError, reading, sliced, write_file
from mpiflow.storage.publish import delete

log = logging.getLogger("mpiflow")

_BY_ARC = ("flow", "previous_flow", "capacity")


@dataclass
class Snapshot:
    facts: dict[str, Any]  # what JSON can hold
    arrays: dict[str, Array]  # this rank's slices

    @property
    def is_of_levels(self) -> bool:
        return bool(self.facts.get("phase") == "levels")


def previous_path(path: FilePath) -> str:
    return f"{os.fspath(path)}.previous"


def facts_of(file: h5py.File) -> dict[str, Any]:
    text = file["facts"][:].tobytes()
    if hashlib.sha256(text).hexdigest() != file.attrs["facts_checksum"]:
        raise ValueError("the checksum of its facts is wrong")
    return dict(json.loads(text))


def existing_files(team: Team, path: FilePath | None) -> list[str]:
    """Return those of a checkpoint and its previous one that exist."""
    names = [os.fspath(path), previous_path(path)] if path else []
    return team.broadcast([name for name in names if os.path.exists(name)]) if names else []


def is_unfinished(team: Team, path: FilePath | None) -> bool:
    """Return whether something is there, other than the checkpoint of a finished run."""
    if not path or not existing_files(team, path):
        return False
    with suppress(InputError), reading(team, path, "checkpoint") as file:
        return not facts_of(file)["finished"]
    return True


class Checkpoints:
    """Writes the checkpoint of one run. `job` describes the run, so that `resume` can make it again."""

    def __init__(self, team: Team, options: Options, job: dict[str, Any] | None = None) -> None:
        self._team, self._options, self._path, self.job = team, options, options.checkpoint, job
        # Of the graph as it was read. They are taken before the work, so that no stop waits for them.
        self.fingerprint = self.unordered_fingerprint = ""
        # What the next write does about the previous checkpoint, which must be an earlier state of this very
        # job. It replaces it with the current one, leaves it, or deletes it.
        self._previous_is: Literal["replaced", "left", "deleted"] = "deleted"
        self._is_of_this_run = False  # whether a file that is at the path already is this run's

    def take_fingerprints(self, graph: GraphRecord) -> None:
        self.fingerprint, self.unordered_fingerprint = fingerprints(graph)

    def go_on(self, is_whole: bool, wants_the_same: bool) -> None:
        """Note that the run was resumed from this path, and whether it still has the same aim and outputs."""
        self._is_of_this_run = True
        if wants_the_same:
            self._previous_is = "replaced" if is_whole else "left"

    def discard_other_run(self) -> bool:
        """Delete any other run's checkpoint, lest it pass for this one's. Return whether there was one."""
        found = [] if self._is_of_this_run else existing_files(self._team, self._path)
        delete(self._team, reversed(found))
        self._is_of_this_run = True
        return bool(found)

    def write(self, graph: GraphRecord, snapshot: Snapshot, finished: bool = False) -> None:
        assert self._path
        team = self._team
        datasets = {name: sliced(team, values) for name, values in snapshot.arrays.items()}
        facts = {
            **snapshot.facts,
            "finished": finished,
            "ranks": team.size,
            "graph_fingerprint": self.fingerprint,
            "unordered_fingerprint": self.unordered_fingerprint,
            "graph_origin": graph.origin,
            "job": self.job,
            "slabs": graph.stream.bands.tolist() if isinstance(graph.stream, Grid) else None,
            "versions": versions(),
            "checksums": {name: checksum_of(team, values) for name, values in snapshot.arrays.items()},
        }
        text = json.dumps(facts).encode()
        attributes = {name: facts[name] for name in ("phase", "steps", "finished", "graph_fingerprint")}
        attributes["facts_checksum"] = hashlib.sha256(text).hexdigest()
        attributes["format_version"] = facts.get("format_version") or version_for(graph, self._options)
        previous, small = previous_path(self._path), {"facts": np.frombuffer(text, np.uint8)}
        with claiming(team, self._path):
            if self._previous_is == "deleted":
                delete(team, [previous])
            kept = previous if self._previous_is == "replaced" else None
            write_file(team, self._path, "checkpoint", attributes, datasets, small, kept)
        self._previous_is = "replaced"


def _read(team: Team, path: FilePath) -> Snapshot:
    with reading(team, path, "checkpoint") as file:
        facts = facts_of(file)
        arrays = {name: file[name][team.share(len(file[name]))] for name in facts["checksums"]}
    for name, values in arrays.items():
        if checksum_of(team, values) != facts["checksums"][name]:
            raise InputError(f"{path}: damaged: the checksum of its {name} is wrong")
    return Snapshot(facts, arrays)


def read_checkpoint(team: Team, path: FilePath) -> tuple[Snapshot, bool]:
    """The checkpoint, or the previous one if it is damaged; and whether it was whole."""
    try:
        return _read(team, path), True
    except NewerFormatError:
        raise
    except InputError as damage:
        try:
            snapshot = _read(team, previous_path(path))
        except InputError:
            raise damage from None
        if team.rank == 0:
            log.warning("%s; falling back to the previous checkpoint, %s", damage, previous_path(path))
        return snapshot, False


def read_facts(team: Team, path: FilePath) -> dict[str, Any]:
    """Return the facts of a checkpoint, or of the previous one if it is damaged, and read no array."""
    try:
        with reading(team, path, "checkpoint") as file:
            return facts_of(file)
    except InputError as damage:
        with suppress(InputError), reading(team, previous_path(path), "checkpoint") as file:
            return facts_of(file)
        raise damage from None


def align(snapshot: Snapshot, graph: GraphRecord, fingerprint: str) -> bool:
    """Slice the snapshot's arcs as the graph's are sliced. Return False if it is of another graph.

    A grid numbers its arcs slab by slab, so on other slabs they stand in another order.
    """
    team, facts, grid, numbers = graph.team, snapshot.facts, graph.stream, None
    if fingerprint != facts["graph_fingerprint"] and isinstance(grid, Grid):
        # Older checkpoints do not tell their slabs, which are probably those of numpy's `array_split`.
        parts = np.array_split(np.arange(grid.shape[0]), facts["ranks"])
        slabs = np.array(facts.get("slabs") or offsets_of(list(map(len, parts))))
        if slabs[-1] == grid.shape[grid.axis]:
            fingerprint = fingerprints(graph, numbers := grid.numbers_under(slabs))[0]
    if fingerprint != facts["graph_fingerprint"]:
        return False
    shares = team.even_offsets(graph.num_arcs)
    for name in sorted(set(_BY_ARC) & set(snapshot.arrays)):
        values = snapshot.arrays[name]
        snapshot.arrays[name] = (
            reslice(team, values, shares, graph.arc_offsets)
            if numbers is None
            else look_up(team, shares, values, numbers)
        )
    return True
