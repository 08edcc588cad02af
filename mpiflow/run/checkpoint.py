"""Checkpoint files: a run's state by input arc and vertex, with checksums. All collective."""

import hashlib
import json
import logging
import os
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array, offsets_of
from mpiflow.compiled.kernel import kernel
from mpiflow.compiled.numbering import mix
from mpiflow.errors import InputError
from mpiflow.graph.arcs import Graph
from mpiflow.graph.grid import Grid
from mpiflow.parallel.route import look_up, reslice
from mpiflow.parallel.team import Team
from mpiflow.run.options import Options
from mpiflow.run.result_file import version_for, versions
from mpiflow.storage import FilePath, GraphPath
from mpiflow.storage.claim import claiming
from mpiflow.storage.hdf5 import NewerFormatError, reading, sliced, write_file
from mpiflow.storage.publish import check_writable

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


@kernel
def _checksum(first: int, words: Array) -> np.uint64:
    total = np.uint64(0)
    for k in range(len(words)):
        total += mix(np.uint64(words[k]) + np.uint64(first + k) * np.uint64(0xD1342543DE82EF95))
    return total


def _checksum_of(team: Team, values: Array) -> int:
    """The same however the array is sliced."""
    words = np.ascontiguousarray(values).view(f"u{values.itemsize}")
    return sum(team.gather(int(_checksum(int(team.offsets(len(values))[team.rank]), words)))) % 2**64


def facts_of(file: h5py.File) -> dict[str, Any]:
    text = file["facts"][:].tobytes()
    if hashlib.sha256(text).hexdigest() != file.attrs["facts_checksum"]:
        raise ValueError("the checksum of its facts is wrong")
    return dict(json.loads(text))


class Checkpoints:
    """The checkpoint file of one run. Making one checks that the run can write its files."""

    def __init__(self, team: Team, options: Options, graph_file: GraphPath | None = None) -> None:
        self._team, self._options, self._path = team, options, options.checkpoint
        self._writes = bool(options.checkpoint or options.output)
        self.fingerprint = ""  # of the graph as it was read
        self.keep_current = True  # as the previous one, at the next write
        if options.output:
            check_writable(team, options.output, [graph_file, options.checkpoint, options.partition])
        if options.checkpoint:
            check_writable(team, options.checkpoint, [graph_file, options.partition])

    def bind(self, graph: Graph) -> None:
        """Take the graph's fingerprint now, if any file will need it, so that no stop waits for that."""
        if self._writes and not self.fingerprint:
            self.fingerprint = graph.fingerprint()

    def exist(self) -> bool:
        path = self._path
        return self._team.broadcast(
            bool(path and (os.path.exists(path) or os.path.exists(previous_path(path))))
        )

    def are_unfinished(self) -> bool:
        """Whether something is there, other than the checkpoint of a finished run."""
        if not self._path or not self.exist():
            return False
        with suppress(InputError), reading(self._team, self._path, "checkpoint") as file:
            return not facts_of(file)["finished"]
        return True

    def refuse_unfinished(self) -> None:
        if self.are_unfinished():
            raise InputError(
                f"{self._path} already exists and is not the checkpoint of a finished run: continue it with "
                "`mpiflow resume`, name another checkpoint file, or pass --overwrite"
            )

    def write(self, graph: Graph, snapshot: Snapshot, finished: bool = False) -> None:
        assert self._path
        team = self._team
        datasets = {name: sliced(team, values) for name, values in snapshot.arrays.items()}
        facts = {
            **snapshot.facts,
            "finished": finished,
            "ranks": team.size,
            "graph_fingerprint": self.fingerprint,
            "graph_origin": graph.origin,
            "slabs": graph._stream.bands.tolist() if isinstance(graph._stream, Grid) else None,
            "versions": versions(),
            "checksums": {name: _checksum_of(team, values) for name, values in snapshot.arrays.items()},
        }
        text = json.dumps(facts).encode()
        attributes = {name: facts[name] for name in ("phase", "steps", "finished", "graph_fingerprint")}
        attributes["facts_checksum"] = hashlib.sha256(text).hexdigest()
        attributes["format_version"] = 3 if snapshot.is_of_levels else version_for(graph, self._options)
        previous = previous_path(self._path) if self.keep_current else None
        small = {"facts": np.frombuffer(text, np.uint8)}
        with claiming(team, self._path):
            write_file(team, self._path, "checkpoint", attributes, datasets, small, previous)
        self.keep_current = True


def _read(team: Team, path: FilePath) -> Snapshot:
    with reading(team, path, "checkpoint") as file:
        facts = facts_of(file)
        arrays = {name: file[name][team.share(len(file[name]))] for name in facts["checksums"]}
    for name, values in arrays.items():
        if _checksum_of(team, values) != facts["checksums"][name]:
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


def align(snapshot: Snapshot, graph: Graph, path: FilePath) -> str:
    """Check that the snapshot is of this graph, and slice its arcs as the graph's are sliced.

    A grid numbers its arcs slab by slab, so on other slabs they stand in another order. Returns the graph's
    fingerprint.
    """
    team, facts, grid, numbers = graph.team, snapshot.facts, graph._stream, None
    fingerprint = stored_as = graph.fingerprint()
    if fingerprint != facts["graph_fingerprint"] and isinstance(grid, Grid):
        # Older checkpoints do not tell their slabs, which are probably those of numpy's `array_split`.
        parts = np.array_split(np.arange(grid.shape[0]), facts["ranks"])
        slabs = np.array(facts.get("slabs") or offsets_of(list(map(len, parts))))
        if slabs[-1] == grid.shape[0]:
            stored_as = graph._fingerprint(numbers := grid.numbers_under(slabs))
    if stored_as != facts["graph_fingerprint"]:
        earlier = facts["graph_origin"].get("path", "a graph in memory")
        raise InputError(
            f"{path} is the checkpoint of another graph: it was made from {earlier}, and the fingerprint of "
            f"{graph.origin.get('path', 'the given graph')} differs"
        )
    shares = team.even_offsets(graph.num_arcs)
    for name in sorted(set(_BY_ARC) & set(snapshot.arrays)):
        values = snapshot.arrays[name]
        snapshot.arrays[name] = (
            reslice(team, values, shares, graph.arc_offsets)
            if numbers is None
            else look_up(team, shares, values, numbers)
        )
    return fingerprint
