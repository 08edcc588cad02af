"""Writing and reading checkpoint files.

A checkpoint holds a run's state by input arc and vertex, so any number of ranks can resume it. Its *facts*
are all of that state that is no array, stored as JSON. The facts and each array have a checksum. Each write
keeps the checkpoint that it replaces as `PATH.previous`, to fall back on if the newer file is damaged.
"""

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
from mpiflow.run.result_file import least_version_of_cut, version_for, versions
from mpiflow.storage import FilePath
from mpiflow.storage.checksums import checksum_of
from mpiflow.storage.claim import claiming
from mpiflow.storage.hdf5 import NewerFormatError, dataset_of_slices, reading, write_file
from mpiflow.storage.publish import delete

log = logging.getLogger("mpiflow")

# The arrays of a snapshot that have one entry for each input arc.
_ARRAYS_BY_ARC = ("flow", "previous_flow", "capacity")


@dataclass
class Snapshot:
    """The state of a run in memory, in the form that a checkpoint file stores."""

    facts: dict[str, Any]  # values that JSON can hold, such as the options, the phase and its counters
    arrays: dict[str, Array]  # this rank's part of each array; the parts are joined in rank order

    @property
    def is_of_levels(self) -> bool:
        """Whether the run computes the levels, rather than a single cut."""
        return bool(self.facts.get("phase") == "levels")


def previous_path(path: FilePath) -> str:
    """Return the path at which the checkpoint before the one at `path` is kept."""
    return f"{os.fspath(path)}.previous"


def facts_of(file: h5py.File) -> dict[str, Any]:
    """Return the JSON facts of an open checkpoint file. Raise a ValueError if their checksum is wrong."""
    text = file["facts"][:].tobytes()
    if hashlib.sha256(text).hexdigest() != file.attrs["facts_checksum"]:
        raise ValueError("the checksum of its facts is wrong")
    return dict(json.loads(text))


def existing_files(team: Team, path: FilePath | None) -> list[str]:
    """Return the paths of the checkpoint and of the previous checkpoint, where they exist. Collective."""
    if not path:
        return []
    names = [os.fspath(path), previous_path(path)]
    return team.broadcast([name for name in names if os.path.exists(name)])


def is_unfinished(team: Team, path: FilePath | None) -> bool:
    """Return whether a checkpoint exists at `path` that is not known to be of a finished run. Collective.

    A damaged or unreadable file counts as unfinished, and so does a previous checkpoint that is left alone.
    """
    if not path or not existing_files(team, path):
        return False
    with suppress(InputError), reading(team, path, "checkpoint") as file:
        return not facts_of(file)["finished"]
    return True


class Checkpoints:
    """The writer of one run's checkpoints. `job` describes the run, so that `resume` can set it up again."""

    def __init__(self, team: Team, options: Options, job: dict[str, Any] | None = None) -> None:
        self._team, self._options, self._path, self.job = team, options, options.checkpoint, job
        # The hashes of the graph as it was read. They are taken before the work, so no stop waits for them.
        self.fingerprint = self.unordered_fingerprint = ""
        # The file `PATH.previous` must always hold an earlier state of this very job. So the next write
        # either replaces that file with the checkpoint now at `PATH`, leaves it, or deletes it.
        self._previous_will_be: Literal["replaced", "left", "deleted"] = "deleted"
        self._is_of_this_run = False  # whether a file that is at the path already is this run's

    def take_fingerprints(self, graph: GraphRecord) -> None:
        """Compute and keep the graph's two hashes, of which one ignores the order of the arcs. Collective."""
        self.fingerprint, self.unordered_fingerprint = fingerprints(graph)

    def note_resumed(self, is_intact: bool, wants_the_same: bool) -> None:
        """Note that the run was resumed from the path that it also writes to.

        `is_intact` is False if that file was damaged, so it must not replace the previous checkpoint.
        `wants_the_same` says that the run still asks for the same answer and outputs. If it does not, the
        next write deletes the previous checkpoint.
        """
        self._is_of_this_run = True
        if wants_the_same:
            self._previous_will_be = "replaced" if is_intact else "left"

    def discard_other_run(self) -> bool:
        """Delete any other run's checkpoint at the path, and return whether there was one. Collective.

        The file could otherwise be mistaken for a checkpoint of this run.
        """
        found = [] if self._is_of_this_run else existing_files(self._team, self._path)
        delete(self._team, reversed(found))
        self._is_of_this_run = True
        return bool(found)

    def write(self, graph: GraphRecord, snapshot: Snapshot, finished: bool = False) -> None:
        """Write a snapshot as the run's checkpoint, atomically, and update `PATH.previous`. Collective.

        The file also records the job, the graph's fingerprints, checksums, and whether the run has
        `finished`.
        """
        assert self._path
        team = self._team
        datasets = {name: dataset_of_slices(team, values) for name, values in snapshot.arrays.items()}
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
        least_version = facts.get("format_version") or least_version_of_cut(graph, self._options)
        attributes["format_version"] = version_for("checkpoint", graph, least_version)
        previous = previous_path(self._path)
        small = {"facts": np.frombuffer(text, np.uint8)}
        with claiming(team, self._path):
            if self._previous_will_be == "deleted":
                delete(team, [previous])
            keep_as = previous if self._previous_will_be == "replaced" else None
            write_file(team, self._path, "checkpoint", attributes, datasets, small, keep_as)
        self._previous_will_be = "replaced"


def _read_snapshot(team: Team, path: FilePath) -> Snapshot:
    """Read one checkpoint file, and give each rank an even share of every array. Collective.

    Raise an InputError if the file cannot be read, or if a checksum is wrong.
    """
    with reading(team, path, "checkpoint") as file:
        facts = facts_of(file)
        arrays = {name: file[name][team.share(len(file[name]))] for name in facts["checksums"]}
    for name, values in arrays.items():
        if checksum_of(team, values) != facts["checksums"][name]:
            raise InputError(f"{path}: damaged: the checksum of its {name} is wrong")
    return Snapshot(facts, arrays)


def read_checkpoint(team: Team, path: FilePath) -> tuple[Snapshot, bool]:
    """Read the checkpoint at `path`, or the previous checkpoint if that file is damaged. Collective.

    Return the snapshot, and whether it came from `path` itself. A file in a newer format is refused.
    """
    try:
        return _read_snapshot(team, path), True
    except NewerFormatError:
        raise
    except InputError as damage:
        try:
            snapshot = _read_snapshot(team, previous_path(path))
        except InputError:
            raise damage from None
        if team.rank == 0:
            log.warning("%s; falling back to the previous checkpoint, %s", damage, previous_path(path))
        return snapshot, False


def read_facts(team: Team, path: FilePath) -> dict[str, Any]:
    """Return the facts of a checkpoint without reading its arrays. Collective.

    If the file is damaged, return the facts of the previous checkpoint.
    """
    try:
        with reading(team, path, "checkpoint") as file:
            return facts_of(file)
    except InputError as damage:
        with suppress(InputError), reading(team, previous_path(path), "checkpoint") as file:
            return facts_of(file)
        raise damage from None


def align_to_graph(snapshot: Snapshot, graph: GraphRecord, fingerprint: str) -> bool:
    """Redistribute a snapshot's arrays over the arcs to match the graph's slices, in place. Collective.

    `fingerprint` is the graph's. Return False, and change nothing, if the snapshot is of another graph.
    """
    team, facts, grid = graph.team, snapshot.facts, graph.stream
    stored_numbers = None  # the number that each of this rank's arcs has in the checkpoint, if they differ
    # A grid numbers its arcs slab by slab, so the same grid on other slabs has another fingerprint.
    if fingerprint != facts["graph_fingerprint"] and isinstance(grid, Grid):
        # Older checkpoints do not store their slabs, which are probably those of numpy's `array_split`.
        parts = np.array_split(np.arange(grid.shape[0]), facts["ranks"])
        slabs = np.array(facts.get("slabs") or offsets_of(list(map(len, parts))))
        if slabs[-1] == grid.shape[grid.axis]:
            stored_numbers = grid.arc_numbers_under(slabs)
            fingerprint, _ = fingerprints(graph, stored_numbers)
    if fingerprint != facts["graph_fingerprint"]:
        return False
    shares = team.even_offsets(graph.num_arcs)
    for name in sorted(set(_ARRAYS_BY_ARC) & set(snapshot.arrays)):
        values = snapshot.arrays[name]
        if stored_numbers is None:
            snapshot.arrays[name] = reslice(team, values, shares, graph.arc_offsets)
        else:
            snapshot.arrays[name] = look_up(team, shares, values, stored_numbers)
    return True
