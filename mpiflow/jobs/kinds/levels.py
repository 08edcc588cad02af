"""The job of `mpiflow levels`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mpiflow.jobs import flags
from mpiflow.jobs.flags import Flag
from mpiflow.jobs.kind import THE_LEVELS, Request, Size
from mpiflow.jobs.kinds.solve import Solve
from mpiflow.jobs.registry import register
from mpiflow.jobs.reports import Tell

if TYPE_CHECKING:
    from mpiflow.run.job import Job, Work


def size_for_levels(size: Size) -> Size:
    """Return the size of the problem whose one cut takes as much memory as these levels."""
    from mpiflow.graph.checks import LEVELS_TO_A_CUT

    return Size(LEVELS_TO_A_CUT * size.vertices, LEVELS_TO_A_CUT * size.arcs, size.offsets)


@register
class Levels(Solve):
    """Find each vertex's level, and so every minimum cut as the supplies shift.

    With each supply lowered by lambda times the vertex's weight, the smallest source side has the vertices
    whose level exceeds lambda. Levels are exact fractions.

    example:
      mpiflow levels network.max -o levels.h5 -n 2
    """

    name = result_name = "levels"
    problem_flags = (
        Flag(
            "--weights",
            reads="the weights",
            metavar="FILE",
            help="ID,WEIGHT a line, or a weight for every vertex, as text or .npy (default: all 1)",
        ),
        *flags.READING,
    )
    option_flags = (
        flags.result_flag(
            "-o", "--output", metavar="LEVELS.h5", help="write the levels and their breakpoints here"
        ),
        *flags.RUNNING,
    )

    def goal(self, settings: Mapping[str, Any]) -> str:
        return THE_LEVELS

    def check(self, request: Request) -> None:
        request.options.check_for_levels()

    def size(self, request: Request, ranks: int) -> Size | None:
        size = super().size(request, ranks)
        return size_for_levels(size) if size else None

    def begin(self, job: Job, request: Request, tell: Tell) -> Work:
        from mpiflow.formats.weights import read_weights
        from mpiflow.parametric.work import LevelsWork

        weights: Any
        if request.origin is not None:
            weights = None  # the checkpoint has them
        elif "weights" in request.settings:
            with job.watch.timing("read"):
                weights = read_weights(request.settings["weights"], job.graph)
        else:
            weights = 1 if request.weights is None else request.weights
        return LevelsWork(job, weights)
