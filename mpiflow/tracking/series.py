"""A tracking run over a file of updates: its epochs, their record, and its files. All collective."""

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

_COLUMNS = ("epoch", "value", "lower_bound", "upper_bound", "steps", "seconds")


@dataclasses.dataclass
class _Again:
    """The pieces of a dataset, which are made anew each time that they are read."""

    make: Callable[[], Iterator[tuple[int, Array]]]

    def __iter__(self) -> Iterator[tuple[int, Array]]:
        return self.make()


class _Cuts:
    """Each epoch's source side, kept as the vertices that changed sides."""

    def __init__(self, graph: GraphRecord, snapshot: Snapshot | None) -> None:
        self._graph, self._first = graph, int(graph.vertex_offsets[graph.team.rank])
        self._rows, self._vertices = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        if snapshot and "flip_vertex" in snapshot.arrays:
            route = Route(graph.team, owners(graph.vertex_offsets, snapshot.arrays["flip_vertex"]))
            self._rows, self._vertices = (
                [route.send(snapshot.arrays[name])] for name in ("flip_row", "flip_vertex")
            )
        self._side = np.bincount(self._vertices[0] - self._first, minlength=len(graph.vertex_id)) % 2 == 1

    def add(self, row: int, side: Array) -> None:
        self._vertices.append(self._first + np.flatnonzero(side != self._side))
        self._rows.append(np.full(len(self._vertices[-1]), row))
        self._side = side

    def arrays(self) -> dict[str, Array]:
        return {"flip_row": np.concatenate(self._rows), "flip_vertex": np.concatenate(self._vertices)}

    def dataset(self, count: int) -> Dataset:
        rows, vertices = self.arrays().values()
        order, size = np.argsort(rows), self._graph.num_vertices

        def pieces() -> Iterator[tuple[int, Array]]:
            side = np.zeros_like(self._side)
            for row, flipped in enumerate(
                np.split(vertices[order], rows[order].searchsorted(np.arange(1, count)))
            ):
                side[flipped - self._first] ^= True
                yield row * size + self._first, side

        return Dataset((count, size), np.dtype(np.bool_), _Again(pieces) if count else ())


class TrackingWork:
    """The `Work` of `track`. It calls `report` with each epoch's number and result, and whether it ended."""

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
        self._records: list[list[Any]] = saved.get("records", [])
        self._epoch: int = saved.get("epoch", 0)  # the last one whose updates are applied
        self._seconds: Counter[str] = Counter(saved.get("seconds", {}))  # by phase, of the recorded epochs
        self._cuts = _Cuts(job.graph, job.snapshot) if saved.get("keep_cuts", keep_cuts) else None
        self._checksums.setdefault(self._epoch, None)
        self._stopping = self._is_within_epoch = False
        self._undo: tuple[Array, Array] | None = None
        self._refusal: InputError | None = None  # of an update; raised once the earlier epochs are safe
        self._follower = Follower(job, steps_per_epoch)

    def snapshot(self) -> Snapshot:
        snapshot = self._follower.snapshot()
        snapshot.facts["series"] = {
            "updates": self._path if self._path == "-" else os.path.abspath(self._path),
            "records": self._records,
            "epoch": self._epoch,
            "seconds": self._seconds,
            "keep_cuts": bool(self._cuts),
            "checksums": list(self._checksums.items()),
        }
        snapshot.arrays.update(self._cuts.arrays() if self._cuts else {})
        return snapshot

    def run(self, save: Callable[[], None]) -> bool:
        self._save = save
        try:
            return self._solve_epochs()
        except Interrupted:
            return False
        except InputError as refusal:
            if not self._records:
                raise
            try:
                self._take_back()
            except MpiflowError:
                raise refusal from None
            self._refusal = refusal
            return False

    def _solve_epochs(self) -> bool:
        follower, team = self._follower, self._job.graph.team
        epochs = Epochs(self._path, follower.graph, self._pause).after(self._epoch, self._checksums)
        while True:
            if not self._records or self._records[-1][0] < self._epoch:
                finished = follower.advance(self._save)
                if not finished:
                    self._is_within_epoch = True
                    return False
                self._record(follower.result(finished, with_flow=False))
            self._pause()
            if (epoch := next(epochs, None)) is None:
                return True
            if self._stopping:
                return False
            self._epoch, self._checksums[epoch.number] = epoch.number, epoch.checksum
            self._undo = (epoch.arcs, follower.graph.capacity[epoch.arcs - follower.graph.first_arc])
            if team.any(epoch.has_long_integers) and team.any(epoch.capacities.dtype.kind == "f"):
                follower.graph.rounded_integers = True
            follower.update(epoch.arcs, epoch.capacities)

    def conclude(self, finished: bool) -> None:
        if self._is_within_epoch:
            self._report(self._epoch, self._follower.result(False, with_flow=False), False)
        with suppress(MpiflowError) if self._refusal else nullcontext():
            self._write(finished=not self._is_within_epoch)
        if self._refusal:
            raise self._refusal

    def _pause(self) -> bool:
        """Between epochs: write a checkpoint if one is due, and say whether to stop."""
        due = self._job.watch.alarm.poll(self._job.options, now=True)
        if due.checkpoint and not due.stop:
            self._save()
        self._stopping |= due.stop
        return self._stopping

    def _take_back(self) -> None:
        """Return to the last finished epoch if the next one, once applied, could not be solved."""
        if self._records[-1][0] < self._epoch and self._undo:
            del self._checksums[self._epoch]
            self._epoch = self._records[-1][0]
            self._follower.update(*self._undo)
            self._follower.advance(None)

    def _record(self, result: Result) -> None:
        self._report(self._epoch, result, True)
        if self._cuts:
            self._cuts.add(len(self._records), result.source_side)
        bounds = [result.value, result.lower_bound, result.upper_bound]
        self._records.append([self._epoch, *bounds, result.steps, result.seconds["total"]])
        self._seconds.update(result.seconds)
        self._job.watch.lap()

    def _write(self, finished: bool) -> None:
        """The series so far, with the whole result of the epoch at hand."""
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
        write_result(
            options.output,
            follower.graph,
            fingerprint,
            options,
            result,
            follower.graph.cut_arcs(result.source_side),
            Tracked(series, cuts),
        )
