"""What `segment` and `pit` share: they build a graph from a scan or a mine, and write a mask or a pit."""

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
    """A kind of job whose graph carries a `Model`, which turns the cut into a mask or a pit.

    The flag -o names the mask or the pit, so the HDF5 result has the flag --result instead.
    """

    option_flags = (
        flags.result_flag(
            "--result",
            help="also write an HDF5 result file, which `mpiflow verify` can check (default: write none)",
        ),
        *flags.CUTTING,
        *flags.RUNNING,
    )

    def implied_options(self, given_options: Mapping[str, Any]) -> dict[str, Any]:
        """Return `cut_only`, which is true unless there is a result file. No other output holds the flow."""
        return {"cut_only": not given_options.get("output")}

    def deliver(self, job: Job, request: Request, result: Result) -> None:
        """Have the graph's model write its mask or pit from the cut in `result`. Collective."""
        # A graph that a caller of `resume` has passed in carries no model.
        if model := job.graph.model:
            source_side = result.source_side if result.grid_side is None else result.grid_side
            cut_capacity = result.value if result.status == "optimal" else result.upper_bound
            model.deliver(source_side, cut_capacity)

    def report(self, job: Job, result: Result) -> Report:
        """Return the usual summary of a run, plus the model's own, such as a pit's profit. Collective."""
        lines, facts = super().report(job, result)
        model = job.graph.model
        assert model and facts
        if model.summary:
            lines = [*lines, model.summary]
        return Report(lines, facts | model.facts)
