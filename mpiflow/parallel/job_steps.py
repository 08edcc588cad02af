"""Telling a real rank from a command that only inherited a launcher's variables.

A *job step* is one call of SLURM's `srun`, and its *tasks* are the processes that it starts. If a task is a
shell, as under `srun --pty bash`, every command in that shell sees the variables of a rank. But the other
tasks may not run that command, and a task can start MPI only once. Starting MPI would then hang or fail.
"""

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
# The beginnings of the names of the variables that launchers set for their ranks.
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "SLURM_STEP", "SLURM_PROCID", "SLURM_PTY_")
# Processes that agree in these variables belong to the same task.
_TASK_VARIABLES = (
    "SLURM_STEP_ID",
    "SLURM_STEP_NUM_TASKS",
    "PMI_SIZE",
    "PMI_FD",
    "PMI_PORT",
    "PMIX_NAMESPACE",
)
_SHELLS = {"sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish"}
# How long MPI may take to start, besides a tenth of a second for each rank. A longer time allows for slower
# clusters, but a command that the other tasks do not run hangs for longer before it fails.
_SECONDS_TO_START = 40


def without_launcher(environment: Mapping[str, str]) -> dict[str, str]:
    """Return a copy of an environment without the variables that mark a process as a launcher's rank.

    Names with lower-case letters, such as PMIX_MCA_psec, are settings and stay.
    """
    return {
        name: value
        for name, value in environment.items()
        if not (name.startswith(_LAUNCHER_PREFIXES) and name.isupper())
    }


def leave() -> None:
    """Remove the launcher's variables from the environment, so that this process goes on as a lone one."""
    for name in set(os.environ) - set(without_launcher(os.environ)):
        del os.environ[name]


def _shells_of_task() -> Iterator[tuple[Path, list[str]]]:
    """Yield the shells among this process's ancestors in the same SLURM task, the nearest first.

    Each item has the shell's folder in /proc, and its arguments. Outside a job step there are none.
    """
    pid = os.getppid() if "SLURM_STEP_NUM_TASKS" in os.environ else 0
    with suppress(OSError):
        while pid:
            process = Path(f"/proc/{pid}")
            entries = os.fsdecode((process / "environ").read_bytes()).split("\0")
            variables = {}
            for entry in entries:
                name, _, value = entry.partition("=")
                variables[name] = value
            if any(variables.get(name) != os.environ.get(name) for name in _TASK_VARIABLES):
                return
            if (process / "exe").readlink().name in _SHELLS:
                yield process, os.fsdecode((process / "cmdline").read_bytes()).split("\0")[1:-1]
            # The parent's id is the second field after the program's name, which stands in parentheses.
            fields = (process / "stat").read_bytes().rpartition(b")")[2].split()
            pid = int(fields[1])


def is_under_shell() -> bool:
    """Return whether this process was started from a shell that runs inside a SLURM job step."""
    return any(_shells_of_task())


def replaced_a_shell() -> bool:
    """Return whether this process seems to have taken over from a shell in a SLURM job step.

    bash runs the last command of its line by `exec`, so no shell remains among the ancestors. The only trace
    is that command's path in the variable `_`.
    """
    return "SLURM_STEP_NUM_TASKS" in os.environ and os.environ.get("_") in (sys.argv[0], sys.executable)


def is_interactive() -> bool:
    """Return whether somebody typed this command into a shell inside a SLURM job step.

    The step's other tasks then do not run it. Such a shell has no script or command among its arguments, and
    reads from a terminal.
    """
    for process, arguments in _shells_of_task():
        has_only_flags = all(argument.startswith("-") for argument in arguments)
        if has_only_flags and os.path.realpath(process / "fd/0").startswith(("/dev/pts/", "/dev/tty")):
            return True
    return False


def refuse_if_spent() -> None:
    """Raise an InputError if an earlier command in this SLURM task has already started MPI.

    A task can start MPI only once, because the launcher then hangs up the socket that PMI_FD names.
    """
    if "SLURM_STEP_NUM_TASKS" not in os.environ or not os.environ.get("PMI_FD", "").isdigit():
        return
    descriptor = int(os.environ["PMI_FD"])
    with suppress(OSError):
        # An unused socket has nothing to read, whereas one that was hung up counts as readable.
        if stat.S_ISSOCK(os.fstat(descriptor).st_mode) and not select.select([descriptor], [], [], 0)[0]:
            return
    raise InputError(f"this job step has started MPI before, and cannot do so again. {HOW_TO_START}")


def start_mpi_or_give_up(ranks: int) -> None:
    """Start MPI, or exit the process with status 2 if the `ranks` tasks do not all join in time.

    By itself, MPI would wait for ever for tasks that do not run this command.
    """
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
    # A call through ctypes releases the GIL, which lets the timer run meanwhile.
    start = ctypes.CDLL(MPI.__file__).MPI_Init_thread
    start(None, None, MPI.THREAD_FUNNELED, ctypes.byref(ctypes.c_int()))
    timer.cancel()
