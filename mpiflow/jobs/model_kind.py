"""What the jobs on scans and mines share: they make their graph, and answer in their own terms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mpiflow.jobs import flags
from mpiflow.jobs.kind import Kind, Request
from mpiflow.jobs.reports import Report

if TYPE_CHECKING:
    from mpiflow.run.job import Job
    from mpiflow.run.result import Result


class ModelKind(Kind):
    """A kind whose `load` returns a graph that carries a `Model`."""

    option_flags = (flags.result_flag("--result"), *flags.CUTTING, *flags.RUNNING)

    def implied_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return {"cut_only": not given.get("output")}  # only a result file holds the flow

    def deliver(self, job: Job, request: Request, result: Result) -> None:
        # A graph that a caller of `resume` has passed in carries no model.
        if model := job.graph.model:
            side = result.source_side if result.grid_side is None else result.grid_side
            model.deliver(side, result.value if result.status == "optimal" else result.upper_bound)

    def report(self, job: Job, result: Result) -> Report:
        (lines, facts), model = super().report(job, result), job.graph.model
        assert model and facts
        return Report([*lines, model.summary] if model.summary else lines, facts | model.facts)
