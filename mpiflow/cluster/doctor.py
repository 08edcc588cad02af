"""The checks of `mpiflow doctor`, which try out an installation on the ranks that will use it."""

import os
import socket
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from mpiflow.compiled.kernel import cache_folders, writable_cache_folder
from mpiflow.errors import InputError, MpiflowError
from mpiflow.graph.generators import generate
from mpiflow.library.api import solve
from mpiflow.library.graph import public_graph
from mpiflow.parallel import runtime
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.team import Team
from mpiflow.run.result_file import versions
from mpiflow.storage.hdf5 import dataset_of_slices, reading, write_file

# The number of halo exchanges that are timed. More give a steadier mean, and take longer.
_ROUND_TRIPS = 100
_MAX_HOSTS_SHOWN = 8
_VALUES_WRITTEN_PER_RANK = 1001  # in the test of parallel writing
_ARCS_PER_TEST_GRAPH = 20000  # in the test of solving


def run_checks(team: Team, folder: str) -> Iterator[tuple[str, str]]:
    """Check the installation, and yield each check's name and outcome as text. Collective.

    The first check that fails raises an error. The test of parallel writing uses `folder`.
    """
    try:
        yield "MPI", runtime.library_version()
    except InputError:
        yield "MPI", f"none, so one rank only; for more, {runtime.HOW_TO_GET_MPI}"
    yield "versions", ", ".join(f"{name} {version}" for name, version in versions().items())
    yield "ranks", _describe_ranks(team)
    yield "halo", _check_halo_exchange(team)
    yield "parallel write", _check_parallel_write(team, folder)
    yield "solve", _check_solving(team)
    yield "kernel cache", _describe_kernel_cache()


def _describe_ranks(team: Team) -> str:
    """Return text that says how many ranks there are, and how many run on each host. Collective."""
    ranks_by_host = Counter(team.gather(socket.gethostname()))
    fullest = ", ".join(f"{host} x{count}" for host, count in ranks_by_host.most_common(_MAX_HOSTS_SHOWN))
    return f"{team.size} on {len(ranks_by_host)} host(s): {fullest}"


def _describe_kernel_cache() -> str:
    """Return text that says how many compiled kernels are cached, and where new ones are written."""
    writable = writable_cache_folder()
    readable = [folder for folder in cache_folders() if os.access(folder, os.R_OK)]
    num_kernels = sum(len(list(folder.glob("*.kernel"))) for folder in readable)
    if writable:
        where = f"writing to {writable}"
    else:
        where = "no writable folder: set MPIFLOW_CACHE_DIR, or each run compiles what is missing"
    return f"{num_kernels} kernels, {where}"


def _check_halo_exchange(team: Team) -> str:
    """Exchange halos around a ring of the ranks, and return the mean time as text. Collective.

    Raises an MpiflowError if wrong values arrive.
    """
    if team.size == 1:
        return "nothing to exchange on one rank"
    # Each rank owns one vertex, and has a ghost of the next rank's vertex.
    next_rank = (team.rank + 1) % team.size
    halo = Halo(team, np.arange(team.size + 1), np.array([next_rank]))
    values = np.zeros(2, np.int64)
    start = time.perf_counter()
    for _ in range(_ROUND_TRIPS):
        values[:] = team.rank, 1
        halo.totals(values)
    # Both copies of a vertex must hold the sum: the rank of its owner, plus 1 from its ghost.
    if team.any(values.tolist() != [team.rank + 1, next_rank + 1]):
        raise MpiflowError("a halo exchange delivered wrong values: the MPI installation is broken")
    return f"ok, {(time.perf_counter() - start) / _ROUND_TRIPS * 1e6:.0f} microseconds a round trip"


def _check_parallel_write(team: Team, folder: str) -> str:
    """Write a temporary file in `folder` from all ranks, and return the outcome as text. Collective.

    Each rank reads back the next rank's part, and raises an MpiflowError if that is wrong.
    """
    path = os.path.join(folder, team.broadcast(f"mpiflow-doctor-{uuid.uuid4().hex[:8]}.h5"))
    try:
        own_values = np.full(_VALUES_WRITTEN_PER_RANK, team.rank)
        write_file(team, path, "partition", {}, {"part": dataset_of_slices(team, own_values)})
        next_rank = (team.rank + 1) % team.size
        start = _VALUES_WRITTEN_PER_RANK * next_rank
        with reading(team, path, "partition") as file:
            if np.any(file["part"][start : start + _VALUES_WRITTEN_PER_RANK] != next_rank):
                raise MpiflowError(
                    f"{folder}: ranks do not see each other's writes; use a shared file system"
                )
    finally:
        if team.rank == 0:
            with suppress(OSError):
                os.unlink(path)
    return f"ok in {os.path.abspath(folder)}"


def _check_solving(team: Team) -> str:
    """Solve two small generated graphs, and return the outcome as text. Collective.

    Raises an MpiflowError if a flow's value differs from its cut's capacity. As a side effect, the commonly
    used kernels are compiled and cached.
    """
    for family in ("segmentation3d", "mesh"):
        graph = generate(team, family, _ARCS_PER_TEST_GRAPH)
        result = solve(public_graph(graph))
        cut_capacity = team.sum(graph.capacity[graph.cut_arcs(result.source_side)].sum())
        if cut_capacity != result.value:
            raise MpiflowError(f"the flow and the cut of a small {family} graph differ")
    return "ok, flow equals cut on two small graphs"
