"""`solve`, `levels`, `resume` and `read_result`: how a program starts a run or reads its result."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, cast

from mpiflow.balancing.noise import Noise
from mpiflow.errors import InputError
from mpiflow.jobs import driver
from mpiflow.jobs.kind import GOAL_ANSWERS, GOAL_SERIES, Request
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
    """Carry out a run that has been started, and return its result. Collective."""
    _, result = driver.complete(run)
    return cast(Result, result)


def _run(request: Request, watch: Watch) -> Result:
    """Start the requested job, carry it out and return its result. Collective."""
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
    """Find a maximum flow and a minimum cut. Collective.

    A run that ends early, at a gap or a limit, still returns certified bounds on the maximum flow.

    Parameters
    ----------
    graph : Graph
        The graph, with its sources and sinks.
    method : str
        "auto" is the fastest. "concurrent", "accelerated" and "randomized" are the paper's methods of arc
        balancing.
    cut_only : bool
        Whether to skip recovering the flow on the arcs. The value and the cut are still exact.
    gap : float
        End once (upper bound - lower bound) / upper bound is at most this.
    seed : int
        The seed of the method "randomized".
    partition : str or path
        How the vertices are divided among the ranks: "auto", "block", "stripe", "metis", "multilevel", or
        a partition file. Only "auto" may leave a small graph to fewer ranks.
    noise : Noise, optional
        Errors of measurement for the method "randomized".
    output : str or path, optional
        An HDF5 file to write the result to.
    checkpoint : str or path, optional
        An HDF5 file to save the run in if it stops early. Without it, a stopped run cannot be resumed.
    checkpoint_every : float, optional
        Also write the checkpoint at intervals of this many seconds.
    max_steps : int, optional
        Stop after this many steps.
    time_limit : float, optional
        Stop after this many seconds.
    acyclic : bool
        Whether to return a flow in which the arcs that carry flow form no cycle.
    largest : bool
        Whether to return the minimum cut with the largest source side, instead of the smallest.
    progress : callable, optional
        Called with a `Progress` up to four times a second, on the ranks that pass it.
    stop : callable, optional
        Called between steps, without arguments. The run stops when it returns true on any rank.

    Returns
    -------
    Result
        The value, the cut, and the flow on this rank's arcs.

    Raises
    ------
    InfeasibleError
        If no flow meets the graph's lower bounds.
    UnboundedFlowError
        If arcs of infinite capacity lead from a source to a sink.
    InputError
        If an option or a file cannot be used.

    Examples
    --------
    >>> import mpiflow
    >>> graph = mpiflow.Graph.from_arcs([0, 0, 1], [1, 2, 2], [5, 2, 3], source=0, sink=2)
    >>> result = mpiflow.solve(graph)
    >>> result.value, result.flow.tolist(), result.source_side.tolist()
    (5, [3, 2, 3], [True, True, False])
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
    request = driver.request_for_graph(all_kinds()["solve"], record_of(graph), given)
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
    """Find every parametric minimum cut at once, as a level for each vertex. Collective.

    A vertex's supply is its capacity from the sources minus its capacity to the sinks. Lower every supply
    by λ times the vertex's weight. A vertex's level is the λ at which it leaves the smallest source side of
    a minimum cut. The levels are exact fractions.

    Parameters
    ----------
    graph : Graph
        The graph, whose terminal arcs give the supplies.
    weights : number or array, optional
        The weights of the vertices, which must not be negative. Pass a number (by default 1), an array
        over all vertices, each rank's slice of that array, or for a grid each rank's slab.
    partition : str or path
        How the vertices are divided among the ranks: "auto", "block", "stripe", "metis", "multilevel", or
        a partition file. Only "auto" may leave a small graph to fewer ranks.
    output : str or path, optional
        An HDF5 file to write the result to.
    checkpoint : str or path, optional
        An HDF5 file to save the run in if it stops early. Without it, a stopped run cannot be resumed.
    checkpoint_every : float, optional
        Also write the checkpoint at intervals of this many seconds.
    max_steps : int, optional
        Stop after this many steps.
    time_limit : float, optional
        Stop after this many seconds.
    progress : callable, optional
        As for `solve`, but its two bounds are the number of settled vertices and that of all vertices.
    stop : callable, optional
        Called between steps, without arguments. The run stops when it returns true on any rank.

    Returns
    -------
    Levels
        The `Result` of the minimum cut at λ = 0, without a flow, and with the levels as further attributes.

    Examples
    --------
    >>> import mpiflow
    >>> signal = mpiflow.Graph.from_grid([10, 12, 50], 3)  # total variation denoising, with a penalty of 3
    >>> mpiflow.levels(signal).level[:3].tolist()
    [12.5, 12.5, 47.0]
    """
    given = {
        "partition": partition,
        "output": output,
        "checkpoint": checkpoint,
        "checkpoint_every": checkpoint_every,
        "max_steps": max_steps,
        "time_limit": time_limit,
    }
    request = driver.request_for_graph(all_kinds()["levels"], record_of(graph), given, weights)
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
    """Continue a run of `solve` or `levels` from its checkpoint, on any number of ranks. Collective.

    For the checkpoint of a `Tracker`, use `Tracker.resume` instead. For one of `batch` or `label`, call that
    function again.

    Parameters
    ----------
    path : str or path
        The checkpoint.
    graph : Graph, optional
        The graph of the run, with its arcs in the same order. Pass it if it was made in memory, or if its
        file has moved. By default it is read from its file again.
    comm : MPI communicator, optional
        The ranks that take part, if no `graph` is passed. The default is all ranks of the job.
    progress : callable, optional
        Called with a `Progress` up to four times a second, on the ranks that pass it.
    stop : callable, optional
        Called between steps, without arguments. The run stops when it returns true on any rank.
    **options
        Keywords of `solve` that replace the stored ones. The run keeps all its other options, except the
        limits `max_steps` and `time_limit`.

    Returns
    -------
    Result
        The same as the call that began the run would have returned.

    Examples
    --------
    >>> import mpiflow
    >>> graph = mpiflow.read_graph("network.max")
    >>> mpiflow.solve(graph, "concurrent", max_steps=2, checkpoint="run.h5").status
    'stopped'
    >>> mpiflow.resume("run.h5", method="auto").value
    23
    """
    record = None if graph is None else record_of(graph)
    watch = Watch(record.team if record else Team.of(comm), progress, stop)
    earlier = driver.read_earlier_run(path, watch)
    if earlier.request.goal == GOAL_SERIES:
        raise InputError(f"{path} is the checkpoint of a tracking run: use Tracker.resume")
    if earlier.request.goal == GOAL_ANSWERS:
        raise InputError(
            f"{path} is the checkpoint of a batch: call mpiflow.batch again with this checkpoint"
        )
    with ExitStack() as claims:
        return _result_of(
            driver.resume(earlier, watch, claims, options, **driver.changes_for_graph(watch.team, record))
        )


def read_result(path: FilePath, *, comm: Any = None) -> Result:
    """Read the result file that `solve` or `levels` wrote. Collective.

    Parameters
    ----------
    path : str or path
        The result file.
    comm : MPI communicator, optional
        The ranks that take part. The default is all ranks of the job.

    Returns
    -------
    Result
        Each rank gets an even part of the arcs, of the vertices, and of a mask's first axis.

    Examples
    --------
    >>> import mpiflow
    >>> solved = mpiflow.solve(mpiflow.read_graph("network.max"), output="result.h5")
    >>> mpiflow.read_result("result.h5").value
    23
    """
    team = Team.of(comm)
    team.require_same(path=os.path.normpath(path))
    if kind_of_file(team, path) == "levels":
        return read_levels(team, path)
    return result_file.read_result(path, comm=team)
