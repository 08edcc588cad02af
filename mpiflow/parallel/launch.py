"""Starting ranks on this machine, for `-n`."""

import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
import uuid
from collections.abc import Sequence
from pathlib import Path

from mpiflow.errors import InputError, MpiflowError
from mpiflow.parallel import signals
from mpiflow.parallel.runtime import HOW_TO_GET_MPI
from mpiflow.parallel.steps import without_launcher

# MPICH's heavy yield makes an exchange twenty times slower than this.
SLEEP_WHILE_WAITING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "10",
}


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def bundled_program(name: str) -> str | None:
    """A program of the MPI that is installed in this Python environment, which mpi4py prefers."""
    return shutil.which(name, path=sysconfig.get_path("scripts"))


def launcher(ranks: int) -> tuple[list[str], dict[str, str]]:
    """The command that starts a program on local ranks, and its environment."""
    # gforker opens no network port.
    program = bundled_program("mpiexec.gforker") or bundled_program("mpiexec") or shutil.which("mpiexec")
    if program is None:
        raise InputError(f"{ranks} ranks need MPI, and no mpiexec was found: {HOW_TO_GET_MPI}")
    defaults = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    forced = {}
    if program.endswith("gforker"):
        defaults["UCX_TLS"] = "self,sm"
        # It closes a rank's stream at the first byte that is not ASCII, and the other ranks wait for ever.
        forced["PYTHONIOENCODING"] = "ascii:backslashreplace"
    if ranks > available_cores():
        defaults |= {
            **SLEEP_WHILE_WAITING,
            "OMPI_MCA_rmaps_base_oversubscribe": "1",
            "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        }
    if sys.stderr.isatty():
        defaults["MPIFLOW_TERMINAL_WIDTH"] = str(os.get_terminal_size(sys.stderr.fileno()).columns)
    return [program, "-n", str(ranks)], {**defaults, **without_launcher(os.environ), **forced}


def run_ranks(ranks: int, arguments: Sequence[str], stoppable: bool = False) -> int:
    """Run `mpiflow arguments` on local ranks, and return its exit status.

    The ranks get a session of their own, because launchers kill them on Ctrl-C, before any checkpoint.
    """
    command, environment = launcher(ranks) if ranks > 1 else ([], dict(os.environ))
    flags = Path(tempfile.gettempdir(), f"mpiflow-{uuid.uuid4().hex}")
    stop_file, done_file = flags.with_suffix(".stop"), flags.with_suffix(".done")
    signals.listen()
    process = subprocess.Popen(
        [*command, sys.executable, "-m", "mpiflow", *arguments],
        env={**environment, signals.FLAGS_VARIABLE: str(flags)},
        start_new_session=True,
        preexec_fn=signals.die_with_parent,
    )
    while process.poll() is None:
        time.sleep(0.02)
        if signals.stop_requested() and not stoppable:
            os.killpg(process.pid, signal.SIGKILL)
            raise MpiflowError("interrupted")
        if signals.stop_requested():
            stop_file.touch()
    succeeded = done_file.exists()
    for flag in (stop_file, done_file):
        flag.unlink(missing_ok=True)
    if process.returncode not in ((0,) if succeeded else (1, 2, 75)):
        raise MpiflowError("a rank was killed or crashed; was it out of memory?")
    return process.returncode
