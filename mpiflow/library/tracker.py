"""A solver that lives across changes of capacity."""

import dataclasses
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from mpiflow.errors import InputError
from mpiflow.jobs import driver
from mpiflow.jobs.kind import Request
from mpiflow.jobs.kinds.track import Track
from mpiflow.library.graph import Graph, public_graph, record_of
from mpiflow.parallel.team import Team
from mpiflow.run.result import Progress, Result
from mpiflow.run.watch import Watch
from mpiflow.storage import FilePath
from mpiflow.tracking.follower import Follower, method_for


class _TrackByCalls(Track):
    """The job of `track`, when a program gives the updates and takes the results."""

    def check(self, request: Request) -> None:
        """Refuse nothing: there is no file of updates to ask for."""

    def check_inputs(self, team: Team, request: Request) -> None:
        """Refuse nothing, for the same reason."""


class Tracker:
    """Solves a graph again and again, each time from where the last solve ended. All collective.

    By default each `solve` is exact. With `steps_per_epoch` it makes so many balancing steps and reports
    certified bounds, as in the paper. Other keyword arguments are those of `mpiflow.solve`, except that
    `cut_only` is the default, since a flow on every arc takes time in proportion to the graph.
    """

    def __init__(
        self,
        graph: Graph,
        method: str = "auto",
        cut_only: bool = True,
        *,
        steps_per_epoch: int | None = None,
        progress: Callable[[Progress], None] | None = None,
        stop: Callable[[], bool] | None = None,
        **options: Any,
    ) -> None:
        record = record_of(graph)
        team = record.team
        with team.agreement():
            method = method_for(method, steps_per_epoch)
            if options.get("output"):
                raise InputError("a Tracker writes no result file: keep what `solve` returns")
        settings = {"steps_per_epoch": int(steps_per_epoch)} if steps_per_epoch else {}
        team.require_same(steps_per_epoch=settings.get("steps_per_epoch"))
        request = driver.request_for(
            _TrackByCalls(), record, {"method": method, "cut_only": cut_only, **options}
        )
        with ExitStack() as claims:
            request = dataclasses.replace(request, settings=settings)
            self._follow(driver.start(request, Watch(team, progress, stop), claims))

    def _follow(self, run: driver.Run) -> None:
        self._job, self._follower = run.job, Follower(run.job, run.request.settings.get("steps_per_epoch"))
        self._graph = public_graph(self._follower.graph)
        self._job.checkpoints.discard_other_run()

    @classmethod
    def resume(
        cls,
        path: FilePath,
        graph: Graph | None = None,
        *,
        comm: Any = None,
        progress: Callable[[Progress], None] | None = None,
        stop: Callable[[], bool] | None = None,
        **options: Any,
    ) -> "Tracker":
        """The tracker that wrote a checkpoint. `graph` is the one that it started with."""
        record = None if graph is None else record_of(graph)
        watch = Watch(record.team if record else Team.of(comm), progress, stop)
        earlier, tracker = driver.remember(path, watch), cls.__new__(cls)
        # The checkpoint may be that of a command, whose updates and cuts a Tracker has no part in.
        settings = {key: value for key, value in earlier.request.settings.items() if key == "steps_per_epoch"}
        changes = {"kind": _TrackByCalls(), "settings": settings, **driver.with_graph(watch.team, record)}
        with ExitStack() as claims:
            tracker._follow(driver.resume(earlier, watch, claims, options, **changes))
        return tracker

    @property
    def graph(self) -> Graph:
        """The graph with the present capacities."""
        return self._graph

    def update(self, arcs: Any, capacities: Any) -> None:
        """Set the capacities of some arcs, numbered from 0 through all ranks' slices.

        Any rank may name any arcs. If one is named twice, the last counts, in rank order.
        """
        self._follower.update(arcs, capacities)

    def solve(self) -> Result:
        """The result for the present capacities. After a limit or `stop`, calling again goes on.

        `max_steps` and `time_limit` hold for each call.
        """
        follower = self._follower
        follower.solver.first_step = follower.solver.steps
        follower.solver.watch.alarm.restart()
        finished = follower.advance(self._save)
        if not finished:
            self._save()
        result = follower.result(finished, with_flow=not follower.solver.options.cut_only)
        follower.solver.watch.lap()
        return result

    def checkpoint(self) -> None:
        """Write the checkpoint now. That also happens on the `checkpoint_every` timer, and at a stop."""
        if not self._job.options.checkpoint:
            raise InputError("this Tracker has no checkpoint file: pass `checkpoint` when making it")
        self._save()

    def _save(self) -> None:
        self._job.save(self._follower.snapshot)
