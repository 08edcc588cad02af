"""The job of `mpiflow levels`, which reads a graph as `solve` does and finds the level of every vertex."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mpiflow.jobs import flags
from mpiflow.jobs.flags import Flag
from mpiflow.jobs.graph_kind import GraphKind
from mpiflow.jobs.kind import GOAL_LEVELS, Request
from mpiflow.jobs.registry import register
from mpiflow.jobs.reports import ShowReport

if TYPE_CHECKING:
    from mpiflow.graph.sample import Sample
    from mpiflow.run.job import Job, Work


@register
class Levels(GraphKind):
    """Find the minimum cut for every value of a parameter, in one run.

    A vertex's supply is its capacity from the sources minus its capacity to the
    sinks. Lower every supply by lambda times the vertex's weight. As lambda rises,
    vertices leave the smallest source side of a minimum cut, and a vertex's level
    is the lambda at which it leaves. This verb finds all levels as exact fractions.

    example:
      mpiflow levels network.max -o levels.h5 -n 2
    """

    name = "levels"
    result_name = "levels"
    problem_flags = (
        Flag(
            "--weights",
            reads="the weights",
            metavar="FILE",
            help="a file with the weights of the vertices: either one ID,WEIGHT pair per line, or a weight "
            "for every vertex in the order of their ids, as text or .npy (default: every weight is 1)",
        ),
        *flags.READING,
    )
    option_flags = (
        flags.result_flag(
            "-o",
            "--output",
            metavar="LEVELS.h5",
            help="write each vertex's level, and a table of the distinct levels (the breakpoints), to this "
            "HDF5 file (default: write no file)",
        ),
        *flags.RUNNING,
    )

    def goal(self, settings: Mapping[str, Any]) -> str:
        """Return `GOAL_LEVELS`, whatever the settings are."""
        return GOAL_LEVELS

    def check(self, request: Request) -> None:
        """Raise an InputError for an option that has a meaning only for a single cut, such as `gap`."""
        request.options.require_defaults_of_a_cut("levels or nested pits")

    def sample(self, request: Request) -> Sample | None:
        """Return a sample of the graph. If that is the whole graph, check the file of weights against it."""
        from mpiflow.formats.vertex_values import read_weights

        sample = super().sample(request)
        if sample and sample.graph and sample.is_whole and "weights" in request.settings:
            read_weights(request.settings["weights"], sample.graph)
        return sample

    def begin(self, job: Job, request: Request, show_report: ShowReport) -> Work:
        """Get the weights of the vertices, and return the work of finding the levels. Collective."""
        from mpiflow.formats.vertex_values import read_weights
        from mpiflow.parametric.work import LevelsWork

        weights: Any
        if request.origin is not None:
            weights = None  # the request comes from a checkpoint, which holds the weights
        elif "weights" in request.settings:
            with job.watch.timing("read"):
                weights = read_weights(request.settings["weights"], job.graph)
        else:
            weights = 1 if request.weights is None else request.weights
        return LevelsWork(job, weights)
