"""`batch`: how a program asks many questions about one graph."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, cast

from mpiflow.batches.answers import BatchResult
from mpiflow.batches.questions import Questions, read_pairs, read_scenarios
from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.record import GraphRecord
from mpiflow.jobs import driver
from mpiflow.jobs.kind import Request
from mpiflow.jobs.kinds.batch import Batch
from mpiflow.library.graph import Graph, record_of
from mpiflow.run.result import Progress
from mpiflow.run.watch import Watch
from mpiflow.storage import FilePath


class _BatchByCall(Batch):
    """The kind of job `batch`, for a program that has passed its questions and takes the answers itself."""

    def __init__(self, questions: Questions) -> None:
        self._questions = questions

    def check(self, request: Request) -> None:
        """Refuse nothing: there is no file of questions or of answers to ask for."""

    def questions(self, graph: GraphRecord, request: Request) -> Questions:
        """Return the program's questions."""
        return self._questions


def batch(
    graph: Graph,
    pairs: Any = None,
    scenarios: Any = None,
    outages: bool = False,
    *,
    checkpoint: FilePath | None = None,
    checkpoint_every: float | None = None,
    max_steps: int | None = None,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
    stop: Callable[[], bool] | None = None,
) -> dict[str, Array]:
    """Answer many independent questions about one graph, and return a table of the answers. Collective.

    Pass just one of `pairs`, `scenarios` and `outages`, and the same on all ranks.

    Parameters
    ----------
    graph : Graph
        The graph. If it was made with a `key`, scenarios and cuts name its rows by that.
    pairs : list of pairs, table or path, optional
        The ids of a source and a sink for each question. They replace the terminals of the graph.
    scenarios : mapping, table or path, optional
        Sets of changes to the graph as given. A mapping takes the name of each scenario to a mapping from
        keys, or else from the numbers of arcs, to new capacities. A table has the columns "scenario" and
        "capacity", and the key, or "arc", or "tail" and "head".
    outages : bool
        Whether to close each row of the graph in turn.
    checkpoint : str or path, optional
        An HDF5 file to save the answers in if the run stops early. If it holds an unfinished run of the same
        questions, this call continues that run.
    checkpoint_every : float, optional
        Also write the checkpoint at intervals of this many seconds.
    max_steps : int, optional
        Stop when this many questions have been solved.
    time_limit : float, optional
        Stop after this many seconds.
    progress : callable, optional
        As for `solve`, but its two bounds are the number of solved questions and that of all to solve.
    stop : callable, optional
        Called between steps, without arguments. The run stops when it returns true on any rank.

    Returns
    -------
    dict of arrays
        The whole table, on every rank, with an entry for each question in the order asked. After the columns
        of the questions come "value", "status" and "cut". The status is "optimal", "unbounded", or "stopped"
        if the run ended first. A cut is a list of the keys or the numbers of its rows, and is empty if they
        are over 100, or if an outage does not lower the flow.

    Examples
    --------
    >>> import mpiflow
    >>> graph = mpiflow.read_graph("lines.csv", source="Plant", sink="City", key="line_id")
    >>> answers = mpiflow.batch(graph, scenarios={"storm": {"L2": 0, "L5": 20}, "upgrade": {"L4": 120}})
    >>> answers["value"].tolist(), answers["cut"][0]
    ([90, 220], ['L3', 'L4'])
    >>> mpiflow.batch(graph, pairs=[("Plant", "North"), ("North", "City")])["value"].tolist()
    [120, 90]
    """
    record = record_of(graph)
    asked = [pairs is not None, scenarios is not None, bool(outages)]
    record.team.require_same(questions=asked)
    if sum(asked) != 1:
        raise InputError("pass just one of `pairs`, `scenarios` and `outages`")
    if pairs is not None:
        questions = read_pairs(record, pairs)
    else:
        record.check_terminals()
        questions = Questions("outages") if outages else read_scenarios(record, scenarios)
    given = {
        "checkpoint": checkpoint,
        "checkpoint_every": checkpoint_every,
        "max_steps": max_steps,
        "time_limit": time_limit,
    }
    request = driver.request_for_graph(_BatchByCall(questions), record, given)
    with ExitStack() as claims:
        _, result = driver.complete(
            driver.start(request, Watch(record.team, progress, stop), claims, "resume")
        )
    return cast(BatchResult, result).table.whole()
