"""Loading MPI, and telling how this process was launched. Imports nothing heavy until asked."""

import functools
import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpiflow.errors import InputError
from mpiflow.parallel import steps

# In this order, because hydra sets the last to 1. SLURM_NTASKS is also set for serial commands.
_LAUNCHER_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCHER_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")

HOW_TO_GET_MPI = (
    "load your site's MPI module, or install the bundled one with the `mpich` extra (pip install mpich)"
)


def _first_set(names: tuple[str, ...], default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def launched_size() -> int:
    """The number of ranks that the launcher says it started."""
    return _first_set(_LAUNCHER_SIZES, 1)


def load_mpi(patient: bool = True) -> Any:
    try:
        if not patient and "mpi4py.MPI" not in sys.modules:
            steps.start_mpi_or_give_up(launched_size())
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"several ranks need an MPI library, and none was found: {HOW_TO_GET_MPI}"
        ) from error
    return MPI


def world(patient: bool = True) -> Any:
    """All ranks of the job, or None for a lone process, which then never starts MPI."""
    expected = launched_size()
    other_launcher = not _first_set(_LAUNCHER_SIZES, 0) and {"PMIX_RANK", "PMI_RANK"} & set(os.environ)
    if "mpi4py.MPI" not in sys.modules and (expected == 1 and not other_launcher or steps.is_interactive()):
        return None
    if "mpi4py.MPI" not in sys.modules:
        steps.refuse_if_spent()
    mpi = load_mpi(patient)
    if mpi.COMM_WORLD.Get_size() == 1 < expected:
        plugin = "pmix" if mpi.get_vendor()[0] == "Open MPI" else "pmi2"
        raise InputError(
            f"the launcher started {expected} ranks, but each believes it is alone: it does not match the "
            f"MPI library ({mpi.get_vendor()[0]}). Try `srun --mpi={plugin}`, or that library's own mpiexec"
            + f". {steps.HOW_TO_START}"
            * steps.is_under_shell()
        )
    return mpi.COMM_WORLD


@functools.cache
def _copy_key(ranks: int | None) -> int:
    return load_mpi().Comm.Create_keyval(delete_fn=lambda comm, key, copy: copy.Free())


def private_copy(comm: Any, ranks: int | None = None) -> Any:
    """A duplicate that keeps our messages apart from the caller's, and is freed with the original.

    With `ranks`, the first so many get one of their own, and the others another.
    """
    key = _copy_key(ranks)
    if comm.Get_attr(key) is None:
        comm.Set_attr(key, comm.Dup() if ranks is None else comm.Split(int(comm.Get_rank() >= ranks)))
    return comm.Get_attr(key)


def _running_world() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and not mpi.Is_finalized() and mpi.COMM_WORLD.Get_size() > 1 else None


def unlink_shared_memory() -> None:
    """Collective. Take the name from MPICH's segment once all ranks have mapped it.

    A killed job would leave it behind, and a later job whose launcher got the same process id would fail
    to start.
    """
    if comm := _running_world():
        comm.Barrier()
        with suppress(OSError):
            for path in re.findall(rb" (/dev/shm/mpich_shm_\w+)\n", Path("/proc/self/maps").read_bytes()):
                os.unlink(path)


def rank() -> int:
    """In the whole job, even if MPI failed to start."""
    comm = _running_world()
    return int(comm.Get_rank()) if comm else _first_set(_LAUNCHER_RANKS, 0) * (launched_size() > 1)


def all_ranks_arrive(seconds: float) -> bool:
    """Whether every rank calls this in time, as they do when they have failed together."""
    if (comm := _running_world()) is None:
        return True
    barrier, deadline = comm.Ibarrier(), time.monotonic() + seconds
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def abort_job(status: int) -> None:
    """End all ranks, if there are others that might wait for this one."""
    if comm := _running_world():
        time.sleep(0.1)  # or the launcher may drop the last message
        comm.Abort(status)


def library_version() -> str:
    return " ".join(load_mpi().Get_library_version().strip("\0").splitlines()[0].split())
