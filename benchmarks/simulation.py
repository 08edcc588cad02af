"""Running a worker under the cluster clock, whose model clock.c states. Needs the bundled MPICH and cc."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpiflow.parallel import runtime
from mpiflow.parallel.launch import SLEEP_WHILE_WAITING
from mpiflow.parallel.team import Team


def simulated(ranks: int, module: str, *arguments: Any) -> Iterator[Any]:
    """Run a module with a simulated core for each rank, and yield the lines of JSON that it prints."""
    prefix = Path(sys.prefix)
    with tempfile.TemporaryDirectory() as folder:
        clock = f"{folder}/clock.so"
        build = ["cc", "-O2", "-shared", "-fPIC", Path(__file__).with_name("clock.c"), "-o", clock]
        build += [f"-I{prefix}/include", prefix / "lib/libmpi.so.12", f"-Wl,-rpath,{prefix}/lib", "-lm"]
        subprocess.run(build, check=True)
        command = [
            prefix / "bin/mpiexec",
            "-localhost",
            "127.0.0.1",
            "-n",
            ranks,
            "-env",
            "LD_PRELOAD",
            clock,
        ]
        command += [sys.executable, "-m", "mpi4py", "-m", module, *arguments]
        environment = {**os.environ, **SLEEP_WHILE_WAITING, "UCX_TLS": "self,sm", "OPENBLAS_NUM_THREADS": "1"}
        with subprocess.Popen(list(map(str, command)), env=environment, stdout=subprocess.PIPE) as process:
            yield from map(json.loads, process.stdout)
        if process.returncode:
            raise SystemExit(f"the simulation of {ranks} rank(s) failed")


def simulated_team() -> Team:
    """The worker's side: from now on every timer reads the cluster clock."""
    mpi = runtime.load_mpi()
    time.perf_counter = mpi.Wtime
    return Team(mpi.COMM_WORLD)
