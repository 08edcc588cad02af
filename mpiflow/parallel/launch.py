"""Starting ranks on this machine through mpiexec, for the command line's `-n` flag."""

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
from mpiflow.parallel.job_steps import without_launcher
from mpiflow.parallel.runtime import HOW_TO_GET_MPI

# These variables make MPICH's ranks sleep after ten idle polls, which frees the core where there are more
# ranks than cores. MPICH's "heavy yield" does that too, but makes an exchange twenty times slower.
SLEEP_WHILE_WAITING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "10",
}
# How often the launching process looks for a signal and for the end of the ranks. A longer time takes less
# from the ranks' cores, but adds more delay.
_POLL_SECONDS = 0.02
# The statuses with which the ranks end on purpose without success: a failure, bad input, and an early stop.
_KNOWN_FAILURES = (1, 2, 75)


def available_cores() -> int:
    """Return the number of cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def bundled_program(name: str) -> str | None:
    """Return the path of a program in this Python environment's folder of scripts, or None.

    This finds the programs of an MPI that was installed into the environment, which mpi4py prefers.
    """
    return shutil.which(name, path=sysconfig.get_path("scripts"))


def launcher(ranks: int) -> tuple[list[str], dict[str, str]]:
    """Return the mpiexec command that starts `ranks` ranks on this machine, and the environment for it.

    The caller appends the program to the command. Raises an InputError if no mpiexec is found.
    """
    # gforker opens no network port.
    program = bundled_program("mpiexec.gforker") or bundled_program("mpiexec") or shutil.which("mpiexec")
    if program is None:
        raise InputError(f"{ranks} ranks need MPI, and no mpiexec was found: {HOW_TO_GET_MPI}")
    defaults = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    forced = {}
    if program.endswith("gforker"):
        defaults["UCX_TLS"] = "self,sm"
        # gforker closes a rank's stream at the first byte that is not ASCII. The others then wait for ever.
        forced["PYTHONIOENCODING"] = "ascii:backslashreplace"
    if ranks > available_cores():
        defaults |= {
            **SLEEP_WHILE_WAITING,
            "OMPI_MCA_rmaps_base_oversubscribe": "1",
            "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        }
    if sys.stderr.isatty():  # the ranks write to mpiexec, so they cannot see the terminal themselves
        defaults["MPIFLOW_TERMINAL_WIDTH"] = str(os.get_terminal_size(sys.stderr.fileno()).columns)
    return [program, "-n", str(ranks)], {**defaults, **without_launcher(os.environ), **forced}


def run_ranks(ranks: int, arguments: Sequence[str], stoppable: bool = False) -> int:
    """Run `mpiflow arguments` on local ranks, and return its exit status.

    On a signal, a `stoppable` run is asked to stop at its next step, and any other is killed. The ranks get a
    session of their own, because launchers kill them on Ctrl-C, before any checkpoint.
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
        time.sleep(_POLL_SECONDS)
        if signals.stop_requested() and not stoppable:
            os.killpg(process.pid, signal.SIGKILL)
            raise MpiflowError("interrupted")
        if signals.stop_requested():
            stop_file.touch()
    succeeded = done_file.exists()
    for flag in (stop_file, done_file):
        flag.unlink(missing_ok=True)
    # Some launchers report 0 for a killed rank, so that status counts only if the ranks confirmed it.
    expected_statuses = (0,) if succeeded else _KNOWN_FAILURES
    if process.returncode not in expected_statuses:
        raise MpiflowError("a rank was killed or crashed; was it out of memory?")
    return process.returncode
