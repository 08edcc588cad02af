"""Checks of an installation, on the ranks that will use it. All collective."""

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
from mpiflow.storage.hdf5 import reading, sliced, write_file

_ROUND_TRIPS = 100


def findings(team: Team, folder: str) -> Iterator[tuple[str, str]]:
    """Yields each check's name and outcome; raises at the first that fails."""
    try:
        yield "MPI", runtime.library_version()
    except InputError:
        yield "MPI", f"none, so one rank only; for more, {runtime.HOW_TO_GET_MPI}"
    yield "versions", ", ".join(f"{name} {version}" for name, version in versions().items())
    hosts = Counter(team.gather(socket.gethostname()))
    yield (
        "ranks",
        f"{team.size} on {len(hosts)} host(s): "
        + ", ".join(f"{host} x{count}" for host, count in hosts.most_common(8)),
    )
    yield "halo", _halo_round_trip(team)
    yield "parallel write", _parallel_write(team, folder)
    yield "solve", _trial_solve(team)
    cache = writable_cache_folder()
    compiled = sum(
        len(list(place.glob("*.kernel"))) for place in cache_folders() if os.access(place, os.R_OK)
    )
    where = (
        f"writing to {cache}"
        if cache
        else "no writable folder: set MPIFLOW_CACHE_DIR, or each run compiles what is missing"
    )
    yield "kernel cache", f"{compiled} kernels, {where}"


def _halo_round_trip(team: Team) -> str:
    if team.size == 1:
        return "nothing to exchange on one rank"
    following = (team.rank + 1) % team.size
    halo, values = Halo(team, np.arange(team.size + 1), np.array([following])), np.zeros(2, np.int64)
    start = time.perf_counter()
    for _ in range(_ROUND_TRIPS):
        values[:] = team.rank, 1
        halo.totals(values)
    if team.any(values.tolist() != [team.rank + 1, following + 1]):
        raise MpiflowError("a halo exchange delivered wrong values: the MPI installation is broken")
    return f"ok, {(time.perf_counter() - start) / _ROUND_TRIPS * 1e6:.0f} microseconds a round trip"


def _parallel_write(team: Team, folder: str) -> str:
    path = os.path.join(folder, team.broadcast(f"mpiflow-doctor-{uuid.uuid4().hex[:8]}.h5"))
    try:
        write_file(team, path, "partition", {}, {"part": sliced(team, np.full(1001, team.rank))})
        following = (team.rank + 1) % team.size
        with reading(team, path, "partition") as file:
            if np.any(file["part"][1001 * following : 1001 * (following + 1)] != following):
                raise MpiflowError(
                    f"{folder}: ranks do not see each other's writes; use a shared file system"
                )
    finally:
        if team.rank == 0:
            with suppress(OSError):
                os.unlink(path)
    return f"ok in {os.path.abspath(folder)}"


def _trial_solve(team: Team) -> str:
    """Also fills the kernel cache."""
    for family in ("segmentation3d", "mesh"):
        graph = generate(team, family, 20000)
        result = solve(public_graph(graph))
        if team.sum(graph.capacity[graph.cut_arcs(result.source_side)].sum()) != result.value:
            raise MpiflowError(f"the flow and the cut of a small {family} graph differ")
    return "ok, flow equals cut on two small graphs"
