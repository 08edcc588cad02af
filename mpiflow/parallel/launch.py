"""Starting ranks on this machine, for `-n`."""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
from collections.abc import Sequence

from mpiflow.errors import InputError
from mpiflow.parallel import signals
from mpiflow.parallel.runtime import HOW_TO_GET_MPI

_PR_SET_PDEATHSIG = 1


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
    if program.endswith("gforker"):
        defaults["UCX_TLS"] = "self,sm"
    if ranks > available_cores():
        defaults |= {
            "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
            "OMPI_MCA_rmaps_base_oversubscribe": "1",
            "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        }
    if sys.stderr.isatty():
        defaults["MPIFLOW_TERMINAL_WIDTH"] = str(os.get_terminal_size(sys.stderr.fileno()).columns)
    return [program, "-n", str(ranks)], {**defaults, **os.environ}


def _prepare_child() -> None:
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # until there is a handler
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def run_ranks(ranks: int, arguments: Sequence[str], stoppable: bool = False) -> int:
    """Run `mpiflow arguments` on local ranks, and return its exit status.

    Launchers kill their ranks on TERM and Ctrl-C but pass USR1 on, so that is how a stop reaches them.
    """
    command, environment = launcher(ranks) if ranks > 1 else ([], None)
    signals.listen()
    process = subprocess.Popen(
        [*command, sys.executable, "-m", "mpiflow", *arguments],
        env=environment,
        start_new_session=True,
        preexec_fn=_prepare_child,
    )
    while True:
        try:
            status = process.wait(0.25)
            break
        except subprocess.TimeoutExpired:
            if signals.stop_requested():
                process.send_signal(signal.SIGUSR1 if stoppable else signal.SIGTERM)
    if status not in (0, 1, 2, 75):
        print(
            f"mpiflow: a rank was killed (launcher status {status}); was it out of memory?", file=sys.stderr
        )
        return 1
    return status
