"""Running a worker as if each of its ranks had a core of its own.

The ranks really share this machine's few cores. clock.c is preloaded into each, and makes `MPI_Wtime` return
the time that would have passed on a cluster. That file states the model. This needs a C compiler, and the
MPICH that is installed in the Python environment.
"""

import functools
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.common import scratch_folder
from mpiflow.parallel import runtime
from mpiflow.parallel.launch import SLEEP_WHILE_WAITING
from mpiflow.parallel.team import Team


@functools.cache
def _clock_library() -> Path:
    """Compile clock.c into a shared library, once for this process, and return the library's path."""
    prefix, library = Path(sys.prefix), Path(scratch_folder(), "clock.so")
    build = ["cc", "-O2", "-shared", "-fPIC", Path(__file__).with_name("clock.c"), "-o", library]
    build += [f"-I{prefix}/include", prefix / "lib/libmpi.so.12", f"-Wl,-rpath,{prefix}/lib", "-lm"]
    subprocess.run(build, check=True)
    return library


def simulating_launcher(ranks: int) -> tuple[list[str], dict[str, str]]:
    """Return the command that starts a program with a simulated core for each rank, and its environment."""
    command = [f"{sys.prefix}/bin/mpiexec", "-localhost", "127.0.0.1", "-n", str(ranks)]
    environment = {**os.environ, **SLEEP_WHILE_WAITING, "UCX_TLS": "self,sm", "OPENBLAS_NUM_THREADS": "1"}
    return [*command, "-env", "LD_PRELOAD", str(_clock_library())], environment


def run_simulated(ranks: int, module: str, *arguments: Any) -> Iterator[Any]:
    """Run a module on simulated cores, and yield the value of each line of JSON that it prints."""
    command, environment = simulating_launcher(ranks)
    command += [sys.executable, "-m", "mpi4py", "-m", module, *map(str, arguments)]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        yield from map(json.loads, process.stdout)
    if process.returncode:
        raise SystemExit(f"the simulation of {ranks} rank(s) failed")


def simulated_team() -> Team:
    """Make `time.perf_counter` read the simulated clock, and return the team of all ranks. Collective.

    A worker that runs on simulated cores calls this first. `time.monotonic` keeps the real time.
    """
    mpi = runtime.load_mpi()
    time.perf_counter = mpi.Wtime
    return Team(mpi.COMM_WORLD)
