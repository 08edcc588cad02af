"""The job of `mpiflow track`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mpiflow.errors import InputError
from mpiflow.jobs import flags
from mpiflow.jobs.flags import Flag
from mpiflow.jobs.kind import A_CUT, A_SERIES, Request
from mpiflow.jobs.kinds.solve import Solve
from mpiflow.jobs.registry import register
from mpiflow.jobs.reports import Report, Tell, flow_line
from mpiflow.jobs.values import positive

if TYPE_CHECKING:
    from mpiflow.parallel.team import Team
    from mpiflow.run.job import Job, Work
    from mpiflow.run.result import Result


@register
class Track(Solve):
    """Follow the maximum flow as capacities change.

    Updates are CSV with the columns epoch,arc,capacity or epoch,tail,head,capacity, sorted by epoch, or
    HDF5 with such datasets. Arcs count from 0. Epoch 0 is the graph as given.

    example:
      mpiflow track network.max --updates day.csv -o day.h5 --json
    """

    name = "track"
    problem_flags = (
        Flag(
            "--updates",
            reads="the updates",
            keywords=["-"],
            needed_again=True,
            required=True,
            metavar="FILE",
            help="the changes of capacity, or - for standard input",
        ),
        Flag(
            "--steps-per-epoch",
            type=positive,
            metavar="K",
            help="make K balancing steps an epoch and report bounds, instead of solving exactly",
        ),
        *flags.READING,
    )
    answer_flags = (
        Flag("--cuts", action="store_true", help="store every epoch's source side in the result"),
    )
    fixed = ("steps_per_epoch", "cuts", "gap")  # the epochs that are done were recorded with these
    shows_progress = False

    def goal(self, settings: Mapping[str, Any]) -> str:
        return A_SERIES

    def goes_on_from(self, settings: Mapping[str, Any]) -> list[str]:
        return [A_SERIES, A_CUT]  # epoch 0 is a single cut

    def check(self, request: Request) -> None:
        if request.options.largest:
            raise InputError("tracking follows the smallest source side: drop --largest")
        if "updates" not in request.settings:
            raise InputError("this checkpoint does not say where the updates are: name them with --updates")

    def check_inputs(self, team: Team, request: Request) -> None:
        updates = request.settings["updates"]
        if updates != "-" and not team.broadcast(os.path.exists(updates)):
            raise InputError(f"{updates}: No such file or directory")

    def begin(self, job: Job, request: Request, tell: Tell) -> Work:
        from mpiflow.tracking.series import TrackingWork

        def report(epoch: int, result: Result, finished: bool) -> None:
            bounds = flow_line(result).removesuffix(" (stopped)" if finished else "")
            facts = {"epoch": epoch, **result.summary(), "input": job.graph.reading}
            tell(
                Report(
                    [f"epoch {epoch}: {bounds}, {result.seconds['total']:.3f} s"], facts if finished else None
                )
            )

        settings = request.settings
        return TrackingWork(
            job, settings["updates"], settings.get("steps_per_epoch"), "cuts" in settings, report
        )

    def facts_when_stopped(self, facts: dict[str, Any]) -> None:
        return None  # each line that `track` prints is an epoch
