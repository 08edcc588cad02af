"""The job of `mpiflow track`, which reads a graph as `solve` does and solves it again after each update."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mpiflow.errors import InputError
from mpiflow.jobs import flags
from mpiflow.jobs.flags import Flag
from mpiflow.jobs.graph_kind import GraphKind
from mpiflow.jobs.kind import GOAL_CUT, GOAL_SERIES, Request
from mpiflow.jobs.registry import register
from mpiflow.jobs.reports import Report, ShowReport, flow_line
from mpiflow.jobs.values import positive

if TYPE_CHECKING:
    from mpiflow.graph.sample import Sample
    from mpiflow.parallel.team import Team
    from mpiflow.run.job import Job, Work
    from mpiflow.run.result import Result

# About this many updates are checked before a job is queued. More would find later faults, but take longer.
_MAX_UPDATES_CHECKED = 10**6
_UPDATES_LIKE_AN_EPOCH = 100  # Reading an epoch takes as long as reading this many more updates.


@register
class Track(GraphKind):
    """Follow the maximum flow of a graph as its capacities change.

    The updates are grouped into epochs, and the run prints one answer per epoch.
    Epoch 0 is the graph as given. Each later epoch starts from the previous flow.

    The updates are a CSV or Parquet table, sorted by epoch, with the columns
    epoch,arc,capacity or epoch,tail,head,capacity. An HDF5 file with datasets of
    these names works too. Arcs are counted from 0 in the order of the graph's
    file, and capacity is the arc's new capacity. With --key, the column of that
    name takes the place of arc.

    The file of -o holds the last epoch's answer, and the bounds of every epoch.
    This verb does not support --largest.

    example:
      mpiflow track network.max --updates day.csv -o day.h5 --json
    """

    name = "track"
    problem_flags = (
        Flag(
            "--updates",
            reads="the updates",
            keywords=["-"],
            needed_on_resume=True,
            required=True,
            metavar="FILE",
            help="the file with the new capacities of each epoch, or - to read them from standard input",
        ),
        Flag(
            "--steps-per-epoch",
            type=positive,
            metavar="K",
            help="make only K steps of arc balancing in each epoch, and report bounds on the maximum flow "
            "(default: solve each epoch exactly)",
        ),
        flags.KEY,
        *flags.READING,
    )
    answer_flags = (
        Flag(
            "--cuts",
            action="store_true",
            help="store the source side of every epoch's cut in the result file, and not only the last one",
        ),
    )
    fixed_keys = ("steps_per_epoch", "cuts", "gap")  # the finished epochs were recorded with these
    shows_progress = False  # the run prints a line for each epoch instead

    def goal(self, settings: Mapping[str, Any]) -> str:
        """Return `GOAL_SERIES`, whatever the settings are."""
        return GOAL_SERIES

    def resumable_goals(self, settings: Mapping[str, Any]) -> list[str]:
        """Return the goals of the checkpoints that tracking can continue. A single cut serves as epoch 0."""
        return [GOAL_SERIES, GOAL_CUT]

    def check(self, request: Request) -> None:
        """Raise an InputError if the request asks for the largest cut, or names no updates."""
        if request.options.largest:
            raise InputError("tracking follows the smallest source side: drop --largest")
        if "updates" not in request.settings:
            raise InputError("this checkpoint does not say where the updates are: name them with --updates")

    def check_inputs(self, team: Team, request: Request) -> None:
        """Raise an InputError if the file of updates does not exist. Collective."""
        self.require_files(team, request)

    def sample(self, request: Request) -> Sample | None:
        """Return a sample of the graph. If that is the whole graph, check the first updates against it."""
        from mpiflow.tracking.epochs import Epochs

        sample = super().sample(request)
        if sample and sample.graph and sample.is_whole:
            num_checked = 0
            for epoch in Epochs(request.settings["updates"], sample.graph, lambda: False).after(0, {}):
                num_checked += len(epoch.arcs) + _UPDATES_LIKE_AN_EPOCH
                if num_checked > _MAX_UPDATES_CHECKED:
                    break
        return sample

    def begin(self, job: Job, request: Request, show_report: ShowReport) -> Work:
        """Return the work of tracking, which passes each epoch's outcome to `show_report`. Collective."""
        from mpiflow.tracking.series import TrackingWork

        def report_epoch(epoch: int, result: Result, finished: bool) -> None:
            """Show one epoch's flow and time. An epoch that was interrupted gets no JSON."""
            flow = flow_line(result)
            if finished:  # an epoch that has used up --steps-per-epoch has the status "stopped" too
                flow = flow.removesuffix(" (stopped)")
            line = f"epoch {epoch}: {flow}, {result.seconds['total']:.3f} s"
            facts = {"epoch": epoch, **result.summary(), "input": job.graph.reading}
            show_report(Report([line], facts if finished else None))

        settings = request.settings
        return TrackingWork(
            job, settings["updates"], settings.get("steps_per_epoch"), "cuts" in settings, report_epoch
        )

    def facts_when_stopped(self, facts: dict[str, Any]) -> None:
        """Return None, so that an early stop prints no JSON. Each line of JSON from `track` is an epoch."""
        return None
