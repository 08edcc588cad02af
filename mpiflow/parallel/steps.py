"""Telling a rank from a command that inherited a launcher's variables from a shell in an `srun` step."""

import os
import select
import stat
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from mpiflow.errors import InputError

HOW_TO_START = (
    "From a shell inside a job step, give each command ranks of its own: `srun --overlap -n RANKS mpiflow "
    "...`; or open the shell with `salloc`"
)
_OF_A_LAUNCHER = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "SLURM_STEP", "SLURM_PROCID", "SLURM_PTY_")
_OF_A_TASK = ("SLURM_STEP_ID", "SLURM_STEP_NUM_TASKS", "PMI_SIZE", "PMI_FD", "PMI_PORT", "PMIX_NAMESPACE")
_SHELLS = {"sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish"}
_SECONDS_TO_START = 40


def without_launcher(environment: Mapping[str, str]) -> dict[str, str]:
    """For a command that is to start afresh. Settings in lower case, such as PMIX_MCA_psec, stay."""
    return {
        name: value
        for name, value in environment.items()
        if not (name.startswith(_OF_A_LAUNCHER) and name.isupper())
    }


def leave() -> None:
    """Go on as a lone process."""
    for name in set(os.environ) - set(without_launcher(os.environ)):
        del os.environ[name]


def _shells_of_task() -> Iterator[tuple[Path, list[str]]]:
    """The shells between this process and the launcher of its SLURM step, and their arguments."""
    pid = os.getppid() if "SLURM_STEP_NUM_TASKS" in os.environ else 0
    with suppress(OSError):
        while pid:
            process = Path(f"/proc/{pid}")
            entries = os.fsdecode((process / "environ").read_bytes()).split("\0")
            variables = dict(entry.partition("=")[::2] for entry in entries)
            if any(variables.get(name) != os.environ.get(name) for name in _OF_A_TASK):
                return
            if (process / "exe").readlink().name in _SHELLS:
                yield process, os.fsdecode((process / "cmdline").read_bytes()).split("\0")[1:-1]
            pid = int((process / "stat").read_bytes().rpartition(b")")[2].split()[1])


def is_under_shell() -> bool:
    return any(_shells_of_task())


def replaced_a_shell() -> bool:
    """bash becomes the last command of its line, and leaves only that command's path, in `_`."""
    return "SLURM_STEP_NUM_TASKS" in os.environ and os.environ.get("_") in (sys.argv[0], sys.executable)


def is_interactive() -> bool:
    """Whether somebody typed this command, in which case the step's other tasks do not run it."""
    return any(
        all(word.startswith("-") for word in words)
        and os.path.realpath(process / "fd/0").startswith(("/dev/pts/", "/dev/tty"))
        for process, words in _shells_of_task()
    )


def refuse_if_spent() -> None:
    """A task can start MPI once: afterwards the launcher has hung up."""
    if "SLURM_STEP_NUM_TASKS" not in os.environ or not (line := os.environ.get("PMI_FD", "")).isdigit():
        return
    with suppress(OSError):
        if stat.S_ISSOCK(os.fstat(int(line)).st_mode) and not select.select([int(line)], [], [], 0)[0]:
            return
    raise InputError(f"this job step has started MPI before, and cannot do so again. {HOW_TO_START}")


def start_mpi_or_give_up(ranks: int) -> None:
    """MPI's start-up waits for ever for tasks that do not run this command."""
    import ctypes

    import mpi4py

    def give_up() -> None:
        message = f"mpiflow: not all {ranks} tasks of this job step joined in {seconds:g} s"
        os.write(2, f"{message} (MPIFLOW_START_SECONDS allows more). {HOW_TO_START}\n".encode())
        os._exit(2)

    given = os.environ.get("MPIFLOW_START_SECONDS", "")
    seconds = int(given) if given.isdecimal() else _SECONDS_TO_START + ranks / 10
    mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    from mpi4py import MPI

    timer = threading.Timer(seconds, give_up)
    timer.start()
    # Through ctypes, which lets the timer run meanwhile.
    start = ctypes.CDLL(MPI.__file__).MPI_Init_thread
    start(None, None, MPI.THREAD_FUNNELED, ctypes.byref(ctypes.c_int()))
    timer.cancel()
