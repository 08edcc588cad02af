"""A solver that lives across changes of capacity."""

from collections.abc import Callable
from typing import Any

from mpiflow.errors import InputError
from mpiflow.graph.arcs import Graph
from mpiflow.parallel.team import Team
from mpiflow.run.checkpoint import Checkpoints
from mpiflow.run.job import Job, reopen
from mpiflow.run.options import Options
from mpiflow.run.result import Progress, Result
from mpiflow.run.watch import Watch
from mpiflow.storage import FilePath
from mpiflow.tracking.follower import Follower, method_for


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
        chosen = Options(method_for(method, steps_per_epoch), cut_only, **options)
        if chosen.output:
            raise InputError("a Tracker writes no result file: keep what `solve` returns")
        checkpoints = Checkpoints(graph.team, chosen, graph.origin.get("path"))
        checkpoints.refuse_unfinished()
        self._follower = Follower(
            Job(graph, chosen, Watch(graph.team, progress, stop), checkpoints), steps_per_epoch
        )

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
        watch = Watch(graph.team if graph else Team.of(comm), progress, stop)
        tracker = cls.__new__(cls)
        tracker._follower = Follower(reopen(watch, path, graph, options), None)
        return tracker

    @property
    def graph(self) -> Graph:
        """The graph with the present capacities."""
        return self._follower.graph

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
        result = follower.result(follower.advance(), with_flow=not follower.solver.options.cut_only)
        follower.solver.watch.lap()
        return result

    def checkpoint(self) -> None:
        """Write the checkpoint now. That also happens on the `checkpoint_every` timer, and at a stop."""
        self._follower.save()
