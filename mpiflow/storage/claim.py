"""One run at a time on a checkpoint, without file locks, which not every file system has.

Rank 0 keeps a small file beside the checkpoint that names it. A newcomer on the same machine asks the kernel
whether that process lives. One elsewhere watches the file, which a living holder keeps changing: no clocks
are compared.
"""

import itertools
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpiflow.errors import InputError, MpiflowError
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath

_SECONDS_A_BEAT = 0.5
_SECONDS_OF_SILENCE = 15  # after which a holder on another machine counts as dead
_SECONDS_TO_DIE = 1  # a launcher ends the other ranks a moment after the first
_SECONDS_TO_SETTLE = 0.2  # two newcomers may both take a dead run's place, and the last one stays

_held: dict[Path, str] = {}  # this process's claims, and their tokens


class ClaimedError(InputError):
    """Another run is using the checkpoint."""


def _birth(pid: int) -> str | None:
    """Tells a process from a later one with the same id. None if it has ended."""
    with suppress(OSError):
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
        return None if state in "ZX" else fields[18]
    return None


def _machine() -> str | None:
    """The same for all processes that agree on process ids."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    return None


def _identity() -> dict[str, Any]:
    return {
        "token": uuid.uuid4().hex,
        "host": socket.gethostname(),
        "machine": _machine(),
        "pid": os.getpid(),
        "birth": _birth(os.getpid()),
        "job": os.environ.get("SLURM_JOB_ID"),
        "restarts": os.environ.get("SLURM_RESTART_COUNT", "0"),
    }


def _holder(file: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(file.read_bytes()))
    return {}


def _lives(file: Path, own: dict[str, Any]) -> bool:
    first = _holder(file)
    if own["job"] and first.get("job") == own["job"] and first.get("restarts") != own["restarts"]:
        return False  # an earlier run of this requeued job
    is_local = own["machine"] and first.get("machine") == own["machine"]
    deadline = time.monotonic() + (_SECONDS_TO_DIE if is_local else _SECONDS_OF_SILENCE)
    while time.monotonic() < deadline:
        if not file.exists() or is_local and _birth(first["pid"]) != first["birth"]:
            return False
        if not is_local and _holder(file) not in (first, {}):
            return True
        time.sleep(0.05)
    return bool(is_local)


def _name_of(holder: dict[str, Any]) -> str:
    job = f"SLURM job {holder['job']}, " if holder.get("job") else ""
    return f"{job}process {holder.get('pid')} on {holder.get('host')}"


def _take(file: Path, own: dict[str, Any]) -> bool:
    try:
        with open(file, "x") as new:
            json.dump(own, new)
        return True
    except FileExistsError:
        if _lives(file, own):
            return False
    with open(file, "w") as old:
        json.dump(own, old)
    time.sleep(_SECONDS_TO_SETTLE)
    return bool(_holder(file).get("token") == own["token"])


def _beat(file: Path, own: dict[str, Any], ended: threading.Event) -> None:
    for beat in itertools.count():
        if ended.wait(_SECONDS_A_BEAT):
            return
        if _holder(file).get("token") == own["token"]:
            with suppress(OSError), open(file, "r+") as held:  # closing is what shows it to NFS clients
                held.write(json.dumps({**own, "beat": beat}))


@contextmanager
def _holding(file: Path, path: FilePath) -> Iterator[None]:
    own, ended = _identity(), threading.Event()
    try:
        is_ours = _take(file, own)
    except OSError:  # nor can the checkpoint be written, and that attempt says why
        is_ours = None
    if is_ours is False:
        raise ClaimedError(
            f"{path} is in use by another run ({_name_of(_holder(file))}): let that one end, or name another "
            "checkpoint and result"
        )
    heart = threading.Thread(target=_beat, args=(file, own, ended), daemon=True)
    heart.start()
    _held[file] = own["token"]
    try:
        yield
    finally:
        ended.set()
        heart.join()
        if _holder(file).get("token", own["token"]) == _held.pop(file):
            with suppress(OSError):
                file.unlink()


def claim_file(checkpoint: FilePath) -> Path:
    target = Path(os.path.realpath(checkpoint))
    return target.parent / f".{target.name}.claim"


@contextmanager
def claiming(team: Team, path: FilePath | None) -> Iterator[None]:
    """Collective. Keep other runs away from a checkpoint. Nested, it checks that the claim still holds."""
    with ExitStack() as stack:
        if path:
            with team.agreement():
                if team.rank == 0:
                    file = claim_file(path)
                    if file not in _held:
                        stack.enter_context(_holding(file, path))
                    elif (holder := _holder(file)).get("token", _held[file]) != _held[file]:
                        raise MpiflowError(f"{path}: this run seemed dead, and {_name_of(holder)} took over")
        yield
