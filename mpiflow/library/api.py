"""`solve` and `resume`: the library's way into a run."""

from collections.abc import Callable
from typing import Any

from mpiflow.balancing.noise import Noise
from mpiflow.errors import InputError
from mpiflow.graph.arcs import Graph
from mpiflow.parallel.team import Team
from mpiflow.run.checkpoint import Checkpoints
from mpiflow.run.job import Job, reopen, run
from mpiflow.run.options import Options
from mpiflow.run.result import Progress, Result
from mpiflow.run.watch import Watch
from mpiflow.storage import FilePath
from mpiflow.storage.claim import claiming


def solve(
    graph: Graph,
    method: str = "auto",
    cut_only: bool = False,
    *,
    gap: float = 0.0,
    seed: int = 0,
    partition: FilePath = "auto",
    noise: Noise | None = None,
    output: FilePath | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float | None = None,
    max_steps: int | None = None,
    time_limit: float | None = None,
    acyclic: bool = False,
    largest: bool = False,
    progress: Callable[[Progress], None] | None = None,
    stop: Callable[[], bool] | None = None,
) -> Result:
    """Collective. The maximum flow, and the minimum cut with the smallest source side, or the `largest`.

    The run ends early, with certified bounds, at a relative `gap`, after `max_steps`, after `time_limit`
    seconds, or when `stop()` is true on any rank. `output` and `checkpoint` name HDF5 files to write.
    With `acyclic`, the arcs that carry flow form no cycle.
    """
    options = Options(
        method,
        cut_only,
        gap,
        seed,
        partition,
        noise,
        output,
        checkpoint,
        checkpoint_every,
        max_steps,
        time_limit,
        acyclic,
        largest,
    )
    with claiming(graph.team, checkpoint):
        checkpoints = Checkpoints(graph.team, options, graph.origin.get("path"))
        checkpoints.refuse_unfinished()
        return run(Job(graph, options, Watch(graph.team, progress, stop), checkpoints))


def resume(
    path: FilePath,
    graph: Graph | None = None,
    *,
    comm: Any = None,
    progress: Callable[[Progress], None] | None = None,
    stop: Callable[[], bool] | None = None,
    **options: Any,
) -> Result:
    """Collective. Go on from a checkpoint, on any number of ranks.

    The run keeps its options but not its limits; keyword arguments of `solve` replace them. Pass `graph`
    if it came from memory or its file has moved.
    """
    watch = Watch(graph.team if graph else Team.of(comm), progress, stop)
    with claiming(watch.team, options.get("checkpoint", path)):
        job = reopen(watch, path, graph, options)
        if job.snapshot and "tracking" in job.snapshot.facts:
            raise InputError(f"{path} is the checkpoint of a tracking run: use Tracker.resume")
        return run(job)
