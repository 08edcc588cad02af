"""`label`: how a program gives each cell of a grid, or each vertex of a graph, one of many labels."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, cast

from mpiflow.expansion.arrays import graph_to_label
from mpiflow.expansion.result import LabelResult
from mpiflow.jobs import driver
from mpiflow.jobs.kind import Request
from mpiflow.jobs.kinds.segment import LabelInMemory
from mpiflow.parallel.team import Team
from mpiflow.run.result import Progress
from mpiflow.run.watch import Watch
from mpiflow.storage import FilePath


def label(
    cost: Any,
    weights: Any,
    distance: Any = None,
    neighbours: Any = None,
    edges: Any = None,
    *,
    comm: Any = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float | None = None,
    max_steps: int | None = None,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
    stop: Callable[[], bool] | None = None,
) -> LabelResult:
    """Give each cell one of many labels, with a low energy, by alpha-expansion. Collective.

    The energy is the sum of each cell's cost for its label, plus each link's weight times the distance
    between the labels of its ends. With two labels the result has the least energy. With more it is within a
    known factor of the least. The labels are the same on any number of ranks.

    Parameters
    ----------
    cost : array
        The cost of each label at each cell, with the labels along the last axis. For a grid, each rank passes
        its slab along the first axis. With `edges`, it passes the rows of its slice of the vertices. An
        infinite cost forbids the label.
    weights : number, array or list
        The weights of the links. For a grid they are given as `Graph.from_grid` takes its
        `neighbour_weights`, and must be the same in both directions. With `edges`, pass one number, or one
        for each edge.
    distance : array, optional
        The distance between any two labels, which must be a metric. By default it is 1 between different
        labels (the Potts model).
    neighbours : int or list of offsets, optional
        The neighbourhood of a grid's cells, as for `Graph.from_grid`.
    edges : array, optional
        For a graph that is no grid, a row with the two vertices of each edge in this rank's slice. Vertices
        are counted from 0 through the ranks' rows of `cost`. List each edge once, in either direction.
    comm : MPI communicator, optional
        The ranks that take part. The default is all ranks of the job.
    checkpoint : str or path, optional
        An HDF5 file to save the labels in if the run stops early. If it holds an unfinished run of the same
        problem, this call continues that run.
    checkpoint_every : float, optional
        Also write the checkpoint after a move, if this many seconds have passed since the last one.
    max_steps : int, optional
        Stop when this many moves have been made.
    time_limit : float, optional
        Stop after this many seconds, but not before one move has been made.
    progress : callable, optional
        As for `solve`, but its bounds are on the least energy. The upper one is the present energy.
    stop : callable, optional
        Called now and then, without arguments. The run stops when it returns true on any rank.

    Returns
    -------
    LabelResult
        The labels of this rank's cells, the energy, and the status.

    Examples
    --------
    >>> import numpy as np
    >>> import mpiflow
    >>> signal = np.array([11, 9, 16, 10, 21, 19, 31, 29])
    >>> found = mpiflow.label(np.abs(signal[:, None] - [10, 20, 30]), 3)
    >>> found.labels.tolist(), found.energy, found.status
    ([0, 0, 0, 0, 1, 1, 2, 2], 18, 'converged')
    >>> mpiflow.label([[0, 5], [2, 1], [0, 5]], [4, 4], edges=[(0, 1), (1, 2)]).status
    'optimal'
    """
    team = Team.of(comm)
    watch = Watch(team, progress, stop)
    with watch.timing("read"):
        graph = graph_to_label(team, cost, weights, distance, neighbours, edges)
    given = {
        "checkpoint": checkpoint,
        "checkpoint_every": checkpoint_every,
        "max_steps": max_steps,
        "time_limit": time_limit,
    }
    request = Request(LabelInMemory(), None, given_options=given, graph=graph, use_up_graph=True)
    with ExitStack() as claims:
        _, result = driver.complete(driver.start(request, watch, claims, "resume"))
    found = cast(LabelResult, result)
    found.labels = found.labels.astype("i4")  # in which a caller's arithmetic does not wrap around
    return found
