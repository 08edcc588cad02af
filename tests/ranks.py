"""Helpers for tests that run on any number of MPI ranks.

Every rank knows the whole test case. These helpers give each its slice, and gather the results again so that
they can be compared with a reference.
"""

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
    """Return the graph of a case, with its arcs spread over the ranks in uneven slices. Collective."""
    # The slices' bounds grow with the square of the rank, so higher ranks hold more arcs.
    start = len(case.tail) * comm.rank**2 // comm.size**2
    stop = len(case.tail) * (comm.rank + 1) ** 2 // comm.size**2
    arcs = (values[start:stop] for values in (case.tail, case.head, case.capacity))
    return mpiflow.Graph.from_arcs(
        *arcs, source=case.source, sink=case.sink, num_vertices=case.size, comm=comm
    )


def whole(values, comm=WORLD):
    """Return all ranks' arrays joined in rank order, on every rank. Collective."""
    return np.concatenate(comm.allgather(values))


def on_first_rank(action):
    """Call `action` on rank 0 only, and return its result on every rank. Collective."""
    outcome = action() if WORLD.rank == 0 else None
    return WORLD.bcast(outcome)


def saved_file(path, content):
    """Have rank 0 write text or bytes to `path`, and return the path once the file exists. Collective."""
    on_first_rank(lambda: path.write_bytes(content if isinstance(content, bytes) else content.encode()))
    return path


def assert_optimal(case, result, comm=WORLD):
    """Assert that a result has the reference's value, bounds and smallest source side. Collective.

    If the result has a flow, that must be feasible and have the same value.
    """
    value, side = reference.maximum_flow(case)
    assert result.status == "optimal"
    assert (result.value, result.lower_bound, result.upper_bound) == (value, value, value)
    assert np.array_equal(whole(result.source_side, comm), side)
    if result.flow is not None:
        reference.assert_feasible(case, whole(result.flow, comm), value)


def whole_case(graph):
    """Gather a graph's arcs into a case on every rank, with its first source and first sink. Collective."""
    arcs = map(whole, (graph.tail, graph.head, graph.capacity))
    return reference.Case(graph.num_vertices, *arcs, int(graph.sources[0]), int(graph.sinks[0]))


@contextmanager
def few_open_files(spare):
    """Limit this process, within the block, to about `spare` more open files than it has now."""
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + spare, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def run_job(verb, path, settings, comm=WORLD, **options):
    """Run a job on all ranks as its verb would, and return its graph and its result. Collective.

    `path` is the input file. `settings` has the values of the verb's own flags, with None for any that is
    not given. `options` are keyword arguments of `solve`.
    """
    kind = all_kinds()[verb]
    settings = {key: value for key, value in settings.items() if value is not None}
    request = Request(kind, str(path), settings, options | kind.implied_options(options))
    with ExitStack() as claims:
        run = driver.start(request, Watch(Team(comm)), claims)
        graph = run.job.graph
        _, result = driver.complete(run)
        return graph, result
