"""The work of the verb `track`: solving each epoch of a file of updates, and recording the answers.

A bad update does not lose the epochs before it. The run stops as if it had been asked to, writes its
checkpoint and its result, and only then raises the error.
"""

import dataclasses
import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, MpiflowError
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import Route, owners
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.job import Job
from mpiflow.run.result import Result
from mpiflow.run.result_file import Tracked, write_result
from mpiflow.storage.hdf5 import Dataset
from mpiflow.tracking.epochs import Epochs, Interrupted
from mpiflow.tracking.follower import Follower

# The entries of an epoch's record, and the names of their datasets in the result file's group "series".
_COLUMNS = ("epoch", "value", "lower_bound", "upper_bound", "steps", "seconds")


@dataclasses.dataclass
class _RepeatablePieces:
    """The pieces of a `Dataset`, as an iterable that calls the generator function `make` for each iteration.

    A dataset's pieces are read twice: once for the checksum, and once to write them.
    """

    make: Callable[[], Iterator[tuple[int, Array]]]

    def __iter__(self) -> Iterator[tuple[int, Array]]:
        return self.make()


class _CutHistory:
    """The source side of every recorded epoch, on this rank's share of the vertices.

    To save memory, only the *flips* are kept: pairs of a row (the index of an epoch's record) and a vertex
    that changed sides in that row. Before the first row, no vertex is on the source side.
    """

    def __init__(self, graph: GraphRecord, snapshot: Snapshot | None) -> None:
        """Start with no rows, or with the flips in `snapshot`, each sent to its vertex's rank. Collective."""
        self._graph, self._first_vertex = graph, int(graph.vertex_offsets[graph.team.rank])
        self._rows, self._vertices = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        if snapshot and "flip_vertex" in snapshot.arrays:
            route = Route(graph.team, owners(graph.vertex_offsets, snapshot.arrays["flip_vertex"]))
            self._rows = [route.send(snapshot.arrays["flip_row"])]
            self._vertices = [route.send(snapshot.arrays["flip_vertex"])]
        # The latest source side has the vertices that flipped an odd number of times.
        self._side = (
            np.bincount(self._vertices[0] - self._first_vertex, minlength=len(graph.vertex_id)) % 2 == 1
        )

    def add(self, row: int, side: Array) -> None:
        """Record `side` as the source side of `row`, by noting the vertices that have changed sides."""
        self._vertices.append(self._first_vertex + np.flatnonzero(side != self._side))
        self._rows.append(np.full(len(self._vertices[-1]), row))
        self._side = side

    def arrays(self) -> dict[str, Array]:
        """Return the row and the vertex of each of this rank's flips, under their names in a checkpoint."""
        return {"flip_row": np.concatenate(self._rows), "flip_vertex": np.concatenate(self._vertices)}

    def dataset(self, count: int) -> Dataset:
        """Return the source sides as a boolean dataset of `count` rows, with a column for each vertex.

        The rows are rebuilt from the flips one at a time, while the dataset is being read.
        """
        rows, vertices = self.arrays().values()
        order, num_vertices = np.argsort(rows), self._graph.num_vertices

        def pieces() -> Iterator[tuple[int, Array]]:
            """Yield this rank's part of each row with its flat position. All rows reuse one array."""
            side = np.zeros_like(self._side)
            row_starts = rows[order].searchsorted(np.arange(1, count))
            for row, flipped in enumerate(np.split(vertices[order], row_starts)):
                side[flipped - self._first_vertex] ^= True
                yield row * num_vertices + self._first_vertex, side

        return Dataset((count, num_vertices), np.dtype(np.bool_), _RepeatablePieces(pieces) if count else ())


class TrackingWork:
    """The `Work` of `track`, which solves each epoch of the file `updates`. All methods are collective.

    With `keep_cuts`, the result file gets every epoch's source side. `report` is called with each epoch's
    number, its result, and whether it was finished.
    """

    def __init__(
        self,
        job: Job,
        updates: str,
        steps_per_epoch: int | None,
        keep_cuts: bool,
        report: Callable[[int, Result, bool], None],
    ) -> None:
        saved = job.snapshot.facts.get("series", {}) if job.snapshot else {}
        self._job, self._path, self._report = job, updates, report
        # A checksum of each applied epoch's updates. Older checkpoints have none for their epochs.
        self._checksums: dict[int, int | None] = dict(
            saved.get("checksums", [(record[0], None) for record in saved.get("records", [])])
        )
        self._records: list[list[Any]] = saved.get("records", [])  # the `_COLUMNS` of each finished epoch
        self._epoch: int = saved.get("epoch", 0)  # the last epoch whose updates are applied
        self._seconds: Counter[str] = Counter(saved.get("seconds", {}))  # by phase, of the recorded epochs
        self._cuts = _CutHistory(job.graph, job.snapshot) if saved.get("keep_cuts", keep_cuts) else None
        self._checksums.setdefault(self._epoch, None)
        self._stopping = False  # whether a stop was requested between epochs
        self._is_within_epoch = False  # whether the run has stopped in the middle of an epoch
        self._undo: tuple[Array, Array] | None = None  # the latest updated arcs, and their old capacities
        # The error of a bad update, which is raised once the earlier epochs are written.
        self._refusal: InputError | None = None
        self._follower = Follower(job, steps_per_epoch)

    def snapshot(self) -> Snapshot:
        """Return the follower's snapshot, with the records, checksums and cuts of the epochs so far added."""
        snapshot = self._follower.snapshot()
        snapshot.facts["series"] = {
            "updates": self._path if self._path == "-" else os.path.abspath(self._path),
            "records": self._records,
            "epoch": self._epoch,
            "seconds": self._seconds,
            "keep_cuts": bool(self._cuts),
            "checksums": list(self._checksums.items()),
        }
        if self._cuts:
            snapshot.arrays.update(self._cuts.arrays())
        return snapshot

    def run(self, save: Callable[[], None]) -> bool:
        """Solve all remaining epochs. Return False if a stop or a bad update ended the run early.

        `save` is called whenever a checkpoint is due. If some epochs are finished, the error of a bad update
        is kept for `conclude` to raise, so that they are saved first.
        """
        self._save = save
        try:
            return self._solve_epochs()
        except Interrupted:
            return False
        except InputError as refusal:
            if not self._records:
                raise
            try:
                self._undo_failed_epoch()
            except MpiflowError:
                raise refusal from None
            self._refusal = refusal
            return False

    def _solve_epochs(self) -> bool:
        """Solve and record the current epoch, apply the next one's updates, and repeat until the updates end.

        Return True if they ended, and False if the run was stopped first.
        """
        follower, team = self._follower, self._job.graph.team
        epochs = Epochs(self._path, follower.graph, self._poll).after(self._epoch, self._checksums)
        while True:
            if not self._records or self._records[-1][0] < self._epoch:
                finished = follower.advance(self._save)
                if not finished:
                    self._is_within_epoch = True
                    return False
                self._record(follower.result(finished, with_flow=False))
            self._poll()
            epoch = next(epochs, None)
            if epoch is None:
                return True
            if self._stopping:
                return False
            self._epoch, self._checksums[epoch.number] = epoch.number, epoch.checksum
            self._undo = (epoch.arcs, follower.graph.capacity[epoch.arcs - follower.graph.first_arc])
            if team.any(epoch.has_long_integers) and team.any(epoch.capacities.dtype.kind == "f"):
                follower.graph.rounded_integers = True
            follower.update(epoch.arcs, epoch.capacities)

    def conclude(self, finished: bool) -> None:
        """Report an unfinished epoch, write the result file, and then raise the error of any bad update."""
        if self._is_within_epoch:
            self._report(self._epoch, self._follower.result(False, with_flow=False), False)
        # A failure to write must not hide the error of the bad update.
        with suppress(MpiflowError) if self._refusal else nullcontext():
            self._write_result(finished=not self._is_within_epoch)
        if self._refusal:
            raise self._refusal

    def _poll(self) -> bool:
        """Write a checkpoint between epochs if one is due, and return whether a stop was requested."""
        due = self._job.watch.alarm.poll(self._job.options, now=True)
        if due.checkpoint and not due.stop:
            self._save()
        self._stopping |= due.stop
        return self._stopping

    def _undo_failed_epoch(self) -> None:
        """Restore and solve the last finished epoch, if a later one was applied but could not be solved."""
        if self._records[-1][0] < self._epoch and self._undo:
            del self._checksums[self._epoch]
            self._epoch = self._records[-1][0]
            self._follower.update(*self._undo)
            self._follower.advance(None)

    def _record(self, result: Result) -> None:
        """Report the current epoch's result, add it to the records and the cuts, and restart the watch."""
        self._report(self._epoch, result, True)
        if self._cuts:
            self._cuts.add(len(self._records), result.source_side)
        bounds = [result.value, result.lower_bound, result.upper_bound]
        self._records.append([self._epoch, *bounds, result.steps, result.seconds["total"]])
        self._seconds.update(result.seconds)
        self._job.watch.lap()

    def _write_result(self, finished: bool) -> None:
        """Write the current epoch's result and the records of all epochs to the result file, if any.

        `finished` says whether the current epoch is finished. The time of each phase covers all epochs.
        """
        follower, options = self._follower, self._job.options
        if not options.output:
            return
        result = follower.result(finished, with_flow=not options.cut_only)
        seconds = self._seconds.copy()
        seconds.update(result.seconds)
        result = dataclasses.replace(result, seconds={name: float(time) for name, time in seconds.items()})
        series = {name: np.array([record[k] for record in self._records]) for k, name in enumerate(_COLUMNS)}
        cuts = self._cuts.dataset(len(self._records)) if self._cuts else None
        fingerprint = self._job.checkpoints.fingerprint
        with self._job.watch.timing("write"):
            write_result(
                options.output,
                follower.graph,
                fingerprint,
                options,
                result,
                follower.solver.history,
                follower.graph.cut_arcs(result.source_side),
                Tracked(series, cuts),
            )
