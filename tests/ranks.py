"""Moving test data between the ranks."""

import os
import resource
from contextlib import ExitStack, contextmanager

import numpy as np
import reference
from mpi4py import MPI

import mpiflow
from mpiflow.jobs import driver
from mpiflow.jobs.kind import Request
from mpiflow.jobs.registry import all_kinds
from mpiflow.parallel.team import Team
from mpiflow.run.watch import Watch

WORLD = MPI.COMM_WORLD


def spread(case, comm=WORLD):
    """A graph whose ranks hold uneven slices of the case's arcs."""
    start, stop = (len(case.tail) * rank**2 // comm.size**2 for rank in (comm.rank, comm.rank + 1))
    arcs = (values[start:stop] for values in (case.tail, case.head, case.capacity))
    return mpiflow.Graph.from_arcs(
        *arcs, source=case.source, sink=case.sink, num_vertices=case.size, comm=comm
    )


def whole(values, comm=WORLD):
    return np.concatenate(comm.allgather(values))


def on_first_rank(action):
    outcome = action() if WORLD.rank == 0 else None
    return WORLD.bcast(outcome)


def saved(path, content):
    on_first_rank(lambda: path.write_bytes(content if isinstance(content, bytes) else content.encode()))
    return path


def assert_optimal(case, result, comm=WORLD):
    value, side = reference.maximum_flow(case)
    assert (result.status, result.value, result.lower_bound, result.upper_bound) == (
        "optimal",
        value,
        value,
        value,
    )
    assert np.array_equal(whole(result.source_side, comm), side)
    if result.flow is not None:
        reference.assert_feasible(case, whole(result.flow, comm), value)


def whole_case(graph):
    arcs = map(whole, (graph.tail, graph.head, graph.capacity))
    return reference.Case(graph.num_vertices, *arcs, int(graph.sources[0]), int(graph.sinks[0]))


@contextmanager
def few_open_files(spare):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + spare, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def run_job(verb, path, settings, **options):
    """Run a job as its verb would, on all ranks. Return its graph and its result."""
    kind, settings = all_kinds()[verb], {key: value for key, value in settings.items() if value is not None}
    request = Request(kind, str(path), settings, options | kind.implied_options(options))
    with ExitStack() as claims:
        run = driver.start(request, Watch(Team(WORLD)), claims)
        return run.job.graph, driver.complete(run)[1]
