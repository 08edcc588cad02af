"""The job of `mpiflow solve`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mpiflow.errors import InputError
from mpiflow.jobs.graph_kind import GraphKind
from mpiflow.jobs.kind import Request
from mpiflow.jobs.registry import register
from mpiflow.jobs.reports import Report, ShowReport
from mpiflow.partition import PARTITIONERS

if TYPE_CHECKING:
    from collections.abc import Sequence

    from mpiflow.run.job import Job, Work


@register
class Solve(GraphKind):
    """Find the maximum flow and the minimum cut of a graph.

    The run prints the value of the flow, and -o saves the flow and the cut. At a
    limit, on Ctrl-C, or on the signal USR1 or TERM, the run stops and writes a
    checkpoint, from which `mpiflow resume` continues.

    The exit status is 0 if the run finished, 1 if it failed, 2 if the input or the
    usage was wrong, and 75 if it stopped and can be resumed.

    example:
      mpiflow solve network.max -o result.h5 -n 2
    """

    name = "solve"

    def check_constraints(self, request: Request, names: Sequence[str]) -> None:
        """Raise an InputError if an option cannot be honoured together with the named constraints."""
        if not names:
            return
        options = request.options
        if options.partition not in PARTITIONERS:
            raise InputError(
                f"a file for --partition does not go with {' or '.join(names)}, which add vertices: name a "
                "partitioner instead"
            )
        if "lower bounds" in names and options.gap:
            raise InputError("--gap cannot be honoured with lower bounds: drop it")
        if "lower bounds" in names and options.acyclic:
            raise InputError(
                "--acyclic cannot be honoured with lower bounds, which may force a cycle: drop it"
            )

    def begin(self, job: Job, request: Request, show_report: ShowReport) -> Work:
        """Set up the solve, by way of reductions if the graph has constraints."""
        if not job.graph.constraints.names:
            return super().begin(job, request, show_report)
        from mpiflow.reductions.work import ConstrainedWork

        return ConstrainedWork(job)

    def report(self, job: Job, result: Any) -> Report:
        """Return the summary of the run, which names any vertices whose capacities are in the cut."""
        from mpiflow.graph.by_row import describe_vertices_in_cut

        report = super().report(job, result)
        if result.status != "stopped" and (text := describe_vertices_in_cut(job.graph, result.vertex_in_cut)):
            report.lines.insert(1, f"  {text}")
        return report
