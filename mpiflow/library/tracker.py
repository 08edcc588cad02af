"""`Tracker`: a solver that keeps its state while a program changes the capacities."""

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
from mpiflow.tracking.finding import arcs_to_update
from mpiflow.tracking.follower import Follower, method_for


class _TrackByCalls(Track):
    """The kind of job `track`, for a program that passes the updates and takes the results itself."""

    def check(self, request: Request) -> None:
        """Refuse nothing: there is no file of updates to ask for."""

    def check_inputs(self, team: Team, request: Request) -> None:
        """Refuse nothing, for the same reason."""


class Tracker:
    """A solver for changing capacities, which starts each solve from where the last one ended.

    Making a tracker is collective, and so are all its methods.

    Parameters
    ----------
    graph : Graph
        The graph with its first capacities. The tracker changes its own copy of them.
    method : str
        The method, as for `solve`. With `steps_per_epoch`, "auto" stands for "concurrent".
    cut_only : bool
        Whether to skip recovering the flow on the arcs. That is the default here, because recovery takes
        time in proportion to the whole graph, however little has changed.
    steps_per_epoch : int, optional
        If given, each `Tracker.solve` makes this many balancing steps and reports certified bounds, as in
        the paper. By default each solve is exact.
    progress : callable, optional
        Called with a `Progress` up to four times a second, on the ranks that pass it.
    stop : callable, optional
        Called between steps, without arguments. The run stops when it returns true on any rank.
    **options
        Other keywords of `solve`, except `output`.

    Examples
    --------
    >>> import mpiflow
    >>> tracker = mpiflow.Tracker(mpiflow.read_graph("network.max"))
    >>> tracker.solve().value
    23
    >>> tracker.update([3], [6])
    >>> tracker.solve().value
    16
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
        request = driver.request_for_graph(
            _TrackByCalls(), record, {"method": method, "cut_only": cut_only, **options}
        )
        with ExitStack() as claims:
            request = dataclasses.replace(request, settings=settings)
            self._follow(driver.start(request, Watch(team, progress, stop), claims))

    def _follow(self, run: driver.Run) -> None:
        """Set this tracker up to work on a run that has been started or resumed."""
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
        """Return the tracker that wrote a checkpoint, with the capacities that it had then.

        Parameters
        ----------
        path : str or path
            The checkpoint.
        graph : Graph, optional
            The graph with which the tracker began. Pass it if it was made in memory or its file has moved.
        comm : MPI communicator, optional
            The ranks that take part, if no `graph` is passed. The default is all ranks of the job.
        progress : callable, optional
            Called with a `Progress` up to four times a second, on the ranks that pass it.
        stop : callable, optional
            Called between steps, without arguments. The run stops when it returns true on any rank.
        **options
            Keywords of `solve` that replace the stored ones.

        Examples
        --------
        >>> import mpiflow
        >>> tracker = mpiflow.Tracker(mpiflow.read_graph("network.max"), checkpoint="tracker.h5")
        >>> tracker.update([3], [6])
        >>> tracker.checkpoint()
        >>> mpiflow.Tracker.resume("tracker.h5").solve().value
        16
        """
        record = None if graph is None else record_of(graph)
        watch = Watch(record.team if record else Team.of(comm), progress, stop)
        earlier, tracker = driver.read_earlier_run(path, watch), cls.__new__(cls)
        # The checkpoint may be that of a command, whose updates and cuts a Tracker has no part in.
        settings = {key: value for key, value in earlier.request.settings.items() if key == "steps_per_epoch"}
        changes = {
            "kind": _TrackByCalls(),
            "settings": settings,
            **driver.changes_for_graph(watch.team, record),
        }
        with ExitStack() as claims:
            tracker._follow(driver.resume(earlier, watch, claims, options, **changes))
        return tracker

    @property
    def graph(self) -> Graph:
        """The graph with the current capacities."""
        return self._graph

    def update(self, arcs: Any, capacities: Any) -> None:
        """Set the capacities of some arcs, or of some rows of the graph's table.

        Any rank may name any arcs. If an arc is named twice, the last mention counts, in rank order. A row
        gets its new capacity in each direction that it has.

        Parameters
        ----------
        arcs : array
            The numbers of the arcs, counted from 0 through all ranks' slices. If the graph was made with a
            `key`, pass the keys of rows instead. With any graph, you may pass a truth value for each of this
            rank's rows, such as the column "in_cut" of `Graph.by_row`.
        capacities : number or array
            The new capacity of all those arcs or rows, or of each.

        Examples
        --------
        >>> import mpiflow
        >>> tracker = mpiflow.Tracker(mpiflow.read_graph("network.max"))
        >>> tracker.update([0, 1], [7, 8])
        >>> tracker.graph.capacity[:3].tolist()
        [7, 8, 4]
        >>> tracker.update(tracker.graph.by_row(tracker.solve())["in_cut"], 0)  # close the minimum cut
        >>> tracker.solve().value
        0
        """
        self._follower.update(*arcs_to_update(self._follower.graph, arcs, capacities))

    def solve(self) -> Result:
        """Return the `Result` for the current capacities.

        `max_steps` and `time_limit` apply to each call. If a limit or `stop` ended a call early, the next
        call continues its work.

        Examples
        --------
        >>> import mpiflow
        >>> tracker = mpiflow.Tracker(mpiflow.read_graph("network.max"))
        >>> tracker.solve().status
        'optimal'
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
        """Write the checkpoint now, to the file that the tracker was given as `checkpoint`.

        The tracker also writes it when a solve stops early, and at intervals of `checkpoint_every`.

        Examples
        --------
        >>> import mpiflow, os
        >>> tracker = mpiflow.Tracker(mpiflow.read_graph("network.max"), checkpoint="tracker.h5")
        >>> tracker.checkpoint()
        >>> os.path.exists("tracker.h5")
        True
        """
        if not self._job.options.checkpoint:
            raise InputError("this Tracker has no checkpoint file: pass `checkpoint` when making it")
        self._save()

    def _save(self) -> None:
        """Write the checkpoint, if the tracker has a file for it."""
        self._job.save(self._follower.snapshot)
