"""Loading MPI, and finding out how this process was launched.

Importing mpi4py's `MPI` starts MPI, which a lone process neither needs nor may have installed. So it is
imported only on demand, and until then the launcher's environment variables tell the rank and the size.
"""

import functools
import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpiflow.errors import InputError
from mpiflow.parallel import job_steps

# The variables in which launchers give the number of ranks. The order matters, because MPICH's launcher hydra
# sets the last one to 1. SLURM_NTASKS is left out, since it is also set for serial commands.
_LAUNCHER_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCHER_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")

HOW_TO_GET_MPI = (
    "load your site's MPI module, or install the bundled one with the `mpich` extra (pip install mpich)"
)


def _first_set(names: tuple[str, ...], default: int) -> int:
    """Return the value of the first of these environment variables that holds a number, or else `default`."""
    for name in names:
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    return default


def launched_size() -> int:
    """Return the number of ranks that the launcher says it started, or 1 without a launcher."""
    return _first_set(_LAUNCHER_SIZES, 1)


def load_mpi(may_wait_for_ever: bool = True) -> Any:
    """Return mpi4py's `MPI` module, and start MPI if it has not started yet.

    Raises an InputError if there is no MPI library. Unless it `may_wait_for_ever`, the process exits when the
    other ranks do not join in time.
    """
    try:
        if not may_wait_for_ever and "mpi4py.MPI" not in sys.modules:
            job_steps.start_mpi_or_give_up(launched_size())
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"several ranks need an MPI library, and none was found: {HOW_TO_GET_MPI}"
        ) from error
    return MPI


def world(may_wait_for_ever: bool = True) -> Any:
    """Return the communicator of all ranks of the job, or None for a lone process, which never starts MPI.

    Raises an InputError if the launcher does not match the MPI library. Unless it `may_wait_for_ever`, the
    process exits when the other ranks do not join in time.
    """
    expected = launched_size()
    if "mpi4py.MPI" not in sys.modules:
        # Some launchers give a rank but no size. Only MPI can then tell whether there are other ranks.
        has_rank = "PMIX_RANK" in os.environ or "PMI_RANK" in os.environ
        is_size_unknown = has_rank and not _first_set(_LAUNCHER_SIZES, 0)
        is_alone = expected == 1 and not is_size_unknown
        if is_alone or job_steps.is_interactive():
            return None
        job_steps.refuse_if_spent()
    mpi = load_mpi(may_wait_for_ever)
    if mpi.COMM_WORLD.Get_size() == 1 < expected:
        plugin = "pmix" if mpi.get_vendor()[0] == "Open MPI" else "pmi2"
        message = (
            f"the launcher started {expected} ranks, but each believes it is alone: it does not match the "
            f"MPI library ({mpi.get_vendor()[0]}). Try `srun --mpi={plugin}`, or that library's own mpiexec"
        )
        if job_steps.is_under_shell():
            message += f". {job_steps.HOW_TO_START}"
        raise InputError(message)
    return mpi.COMM_WORLD


@functools.cache
def _copy_key(split: str) -> int:
    """Return the MPI attribute key under which a communicator keeps its private copy for this `split`.

    MPI frees the copy when it frees the communicator.
    """
    return load_mpi().Comm.Create_keyval(delete_fn=lambda comm, key, copy: copy.Free())


def private_copy(comm: Any, split: str = "", part: int = 0) -> Any:
    """Return a duplicate of a communicator, which keeps our messages apart from the caller's. Collective.

    The duplicate is made once, and is freed with the original. If `split` names a way to split the ranks,
    the result is instead the communicator of the ranks that pass the same `part`.
    """
    key = _copy_key(split)
    if comm.Get_attr(key) is None:
        comm.Set_attr(key, comm.Split(part) if split else comm.Dup())
    return comm.Get_attr(key)


def _running_world() -> Any:
    """Return COMM_WORLD if MPI is running on several ranks, and otherwise None. This never starts MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and not mpi.Is_finalized() and mpi.COMM_WORLD.Get_size() > 1:
        return mpi.COMM_WORLD
    return None


def unlink_shared_memory() -> None:
    """Remove the file of MPICH's shared memory from /dev/shm, once all ranks have mapped it. Collective.

    The memory stays in use. But a killed job would leave the file behind, and a later job whose launcher got
    the same process id would fail to start.
    """
    if comm := _running_world():
        comm.Barrier()
        with suppress(OSError):
            for path in re.findall(rb" (/dev/shm/mpich_shm_\w+)\n", Path("/proc/self/maps").read_bytes()):
                os.unlink(path)


def rank() -> int:
    """Return this process's rank in the whole job, even if MPI has not started or has failed to."""
    if comm := _running_world():
        return int(comm.Get_rank())
    return _first_set(_LAUNCHER_RANKS, 0) if launched_size() > 1 else 0


def all_ranks_arrive(seconds: float) -> bool:
    """Wait at a barrier for at most `seconds`, and return whether every rank of the job reached it.

    After an error, this tells whether all ranks have failed together.
    """
    if (comm := _running_world()) is None:
        return True
    barrier, deadline = comm.Ibarrier(), time.monotonic() + seconds
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def abort_job(status: int) -> None:
    """End all ranks with this exit status, so that none waits for this one. On a lone rank, do nothing."""
    if comm := _running_world():
        time.sleep(0.1)  # or the launcher may drop the last message
        comm.Abort(status)


def library_version() -> str:
    """Return the first line of the MPI library's description of itself. This starts MPI."""
    first_line = load_mpi().Get_library_version().strip("\0").splitlines()[0]
    return " ".join(first_line.split())
