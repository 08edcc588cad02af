"""A tracking run over a file of updates: its epochs, their record, and its files. All collective."""

import dataclasses
import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, MpiflowError
from mpiflow.graph.arcs import Graph
from mpiflow.parallel.route import Route, owners
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.job import Job
from mpiflow.run.result import Result
from mpiflow.run.result_file import Tracked, write_result
from mpiflow.storage.hdf5 import Dataset
from mpiflow.tracking.epochs import Epochs, Interrupted
from mpiflow.tracking.follower import Follower

_COLUMNS = ("epoch", "value", "lower_bound", "upper_bound", "steps", "seconds")


class _Cuts:
    """Each epoch's source side, kept as the vertices that changed sides."""

    def __init__(self, graph: Graph, snapshot: Snapshot | None) -> None:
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

        return Dataset((count, size), np.dtype(np.bool_), pieces() if count else ())


class TrackingRun:
    def __init__(self, job: Job, updates: str | None, steps_per_epoch: int | None, keep_cuts: bool) -> None:
        if job.options.largest:
            raise InputError("tracking follows the smallest source side: drop --largest")
        saved = job.snapshot.facts.get("series", {}) if job.snapshot else {}
        if not (updates := updates or saved.get("updates")):
            raise InputError("this checkpoint does not say where the updates are: name them with --updates")
        self._updates = updates if updates == "-" else os.path.abspath(updates)
        if updates != "-" and not job.graph.team.broadcast(os.path.exists(updates)):
            raise InputError(f"{updates}: No such file or directory")
        self._job, self._path = job, updates
        self._records: list[list[Any]] = saved.get("records", [])
        self._epoch: int = saved.get("epoch", 0)  # the last one whose updates are applied
        self._seconds: Counter[str] = Counter(saved.get("seconds", {}))  # by phase, of the recorded epochs
        self._cuts = _Cuts(job.graph, job.snapshot) if saved.get("keep_cuts", keep_cuts) else None
        self._stopping = False
        self._undo: tuple[Array, Array] | None = None
        self._follower = Follower(job, steps_per_epoch)
        self._follower.extend = self._extend

    def _extend(self, snapshot: Snapshot) -> None:
        facts = {
            "updates": self._updates,
            "records": self._records,
            "epoch": self._epoch,
            "seconds": self._seconds,
            "keep_cuts": bool(self._cuts),
        }
        snapshot.facts["series"] = facts
        snapshot.arrays.update(self._cuts.arrays() if self._cuts else {})

    def run(self, report: Callable[[int, Result, bool], None]) -> bool:
        """Solve epoch after epoch. Returns False if a limit or a request stopped the run."""
        follower, watch = self._follower, self._job.watch
        epochs = Epochs(self._path, follower.graph, self._pause).after(self._epoch)
        try:
            while True:
                if not self._records or self._records[-1][0] < self._epoch:
                    finished = follower.advance()
                    last = follower.result(finished, with_flow=False)
                    report(self._epoch, last, finished)
                    if not finished:
                        self._write(finished=False)
                        return False
                    self._record(last)
                    watch.lap()
                self._pause()
                if (epoch := next(epochs, None)) is None:
                    break
                if self._stopping:
                    raise Interrupted
                self._epoch = epoch.number
                self._undo = (epoch.arcs, follower.graph.capacity[epoch.arcs - follower.graph.first_arc])
                team = follower.graph.team
                if team.any(epoch.has_long_integers) and team.any(epoch.capacities.dtype.kind == "f"):
                    follower.graph.rounded_integers = True
                follower.update(epoch.arcs, epoch.capacities)
        except Interrupted:
            self._save_and_write()
            return False
        except InputError:
            if self._records:
                with suppress(MpiflowError):
                    self._take_back()
                    self._save_and_write()
            raise
        self._write(finished=True)
        if follower.checkpoints.exist():
            follower.save(finished=True)
        return True

    def _pause(self) -> bool:
        """Between epochs: write a checkpoint if one is due, and say whether to stop."""
        due = self._job.watch.alarm.poll(self._job.options, now=True)
        if due.checkpoint and not due.stop:
            self._follower.save()
        self._stopping |= due.stop
        return self._stopping

    def _take_back(self) -> None:
        """Return to the last finished epoch if the next one, once applied, could not be solved."""
        if self._records[-1][0] < self._epoch and self._undo:
            self._epoch = self._records[-1][0]
            self._follower.update(*self._undo)
            self._follower.advance()

    def _record(self, result: Result) -> None:
        if self._cuts:
            self._cuts.add(len(self._records), result.source_side)
        bounds = [result.value, result.lower_bound, result.upper_bound]
        self._records.append([self._epoch, *bounds, result.steps, result.seconds["total"]])
        self._seconds.update(result.seconds)

    def _save_and_write(self) -> None:
        if self._job.options.checkpoint:
            self._follower.save()
        self._write(finished=True)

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
        fingerprint = follower.checkpoints.fingerprint
        write_result(
            options.output,
            follower.graph,
            fingerprint,
            options,
            result,
            follower.graph.cut_arcs(result.source_side),
            Tracked(series, cuts),
        )
