"""`solve`, `levels` and `resume`: the library's way into a run."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, cast

from mpiflow.balancing.noise import Noise
from mpiflow.errors import InputError
from mpiflow.jobs import driver
from mpiflow.jobs.kind import A_SERIES, Request
from mpiflow.jobs.registry import all_kinds
from mpiflow.library.graph import Graph, record_of
from mpiflow.parallel.team import Team
from mpiflow.parametric.result import Levels, read_levels
from mpiflow.run import result_file
from mpiflow.run.result import Progress, Result
from mpiflow.run.watch import Watch
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import kind_of_file


def _result_of(run: driver.Run) -> Result:
    _, result = driver.complete(run)
    assert result
    return result


def _run(request: Request, watch: Watch) -> Result:
    with ExitStack() as claims:
        return _result_of(driver.start(request, watch, claims))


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
    given = {
        "method": method,
        "cut_only": cut_only,
        "gap": gap,
        "seed": seed,
        "partition": partition,
        "noise": noise,
        "output": output,
        "checkpoint": checkpoint,
        "checkpoint_every": checkpoint_every,
        "max_steps": max_steps,
        "time_limit": time_limit,
        "acyclic": acyclic,
        "largest": largest,
    }
    request = driver.request_for(all_kinds()["solve"], record_of(graph), given)
    return _run(request, Watch(graph.team, progress, stop))


def levels(
    graph: Graph,
    weights: Any = None,
    *,
    partition: FilePath = "auto",
    output: FilePath | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float | None = None,
    max_steps: int | None = None,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
    stop: Callable[[], bool] | None = None,
) -> Levels:
    """Collective. Each vertex's level, as an exact fraction: the λ from which on it is no longer on the
    smallest source side, when every supply is lowered by λ times the vertex's weight.

    `weights` is a number (by default 1), an array over all vertices, or each rank's slice of that or slab of
    a grid. The other arguments are those of `solve`.
    """
    given = {
        "partition": partition,
        "output": output,
        "checkpoint": checkpoint,
        "checkpoint_every": checkpoint_every,
        "max_steps": max_steps,
        "time_limit": time_limit,
    }
    request = driver.request_for(all_kinds()["levels"], record_of(graph), given, weights)
    return cast(Levels, _run(request, Watch(graph.team, progress, stop)))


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
    record = None if graph is None else record_of(graph)
    watch = Watch(record.team if record else Team.of(comm), progress, stop)
    earlier = driver.remember(path, watch)
    if earlier.request.goal == A_SERIES:
        raise InputError(f"{path} is the checkpoint of a tracking run: use Tracker.resume")
    with ExitStack() as claims:
        return _result_of(
            driver.resume(earlier, watch, claims, options, **driver.with_graph(watch.team, record))
        )


def read_result(path: FilePath, *, comm: Any = None) -> Result:
    """Collective. What `solve` or `levels` wrote. Each rank gets an even share of the arcs, of the vertices,
    and of a grid's layers."""
    team = Team.of(comm)
    team.require_same(path=os.path.normpath(path))
    is_of_levels = kind_of_file(team, path) == "levels"
    return read_levels(team, path) if is_of_levels else result_file.read_result(path, comm=team)
