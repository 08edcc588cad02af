"""Keeping two runs from using one checkpoint, without file locks, which not every file system has.

Rank 0 writes a small *claim* file beside the checkpoint, which says what process holds it. A run that finds a
claim must learn whether its holder is alive. On the same machine, it asks the kernel. On another machine, it
watches the file, which a living holder keeps changing with a heartbeat. No clocks are compared.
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

# The time between two heartbeats. A larger value writes less often, but other runs wait longer to see one.
_SECONDS_PER_BEAT = 0.5
# A holder on another machine counts as dead after this long without a heartbeat. A larger value is safer on a
# slow file system, but delays the restart after a crash.
_SECONDS_OF_SILENCE = 15
# A holder on this machine gets this long to exit, since a launcher ends the other ranks a moment after the
# first. A larger value allows for slower launchers, but delays the refusal of a second run.
_SECONDS_TO_EXIT = 1
# Two runs may both overwrite a dead run's claim. Each waits this long and reads it back, and the last writer
# keeps it. A larger value makes that safer, but delays every takeover.
_SECONDS_TO_SETTLE = 0.2
# The time between two looks at a holder. A larger value reads less often, but notices a change later.
_SECONDS_BETWEEN_LOOKS = 0.05
# The index of `starttime` among the fields that follow the state in /proc/PID/stat.
_START_TIME_FIELD = 18

_held: dict[Path, str] = {}  # this process's claims, and their tokens


class ClaimedError(InputError):
    """Another run is using the checkpoint."""


def _start_time(pid: int) -> str | None:
    """Return the start time of a process on this machine, or None if it has ended or /proc cannot tell.

    The start time tells a process from a later one with the same id.
    """
    with suppress(OSError):
        # The program's name comes first, in brackets, and may itself contain spaces and brackets.
        _, _, after_name = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")
        state, *fields = after_name.decode().split()
        has_ended = state in "ZX"  # a zombie, or dead
        return None if has_ended else fields[_START_TIME_FIELD]
    return None


def _machine() -> str | None:
    """Return a text that is the same for all processes that see the same process ids, or None if unknown.

    It joins the kernel's boot id and the process id namespace, so containers count as machines of their own.
    """
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    return None


def _identity() -> dict[str, Any]:
    """Return the content of a new claim: a unique token, and what identifies this process and its job."""
    return {
        "token": uuid.uuid4().hex,
        "host": socket.gethostname(),
        "machine": _machine(),
        "pid": os.getpid(),
        "birth": _start_time(os.getpid()),
        "job": os.environ.get("SLURM_JOB_ID"),
        "restarts": os.environ.get("SLURM_RESTART_COUNT", "0"),
    }


def _read_claim(file: Path) -> dict[str, Any]:
    """Return the content of a claim file, or an empty dict if the file is missing or cannot be parsed."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(file.read_bytes()))
    return {}


def _holder_is_alive(file: Path, own: dict[str, Any]) -> bool:
    """Return whether the process that holds a claim `file` is still running. `own` identifies this one.

    This may wait for some seconds: for a holder on this machine to exit, or for a heartbeat from another
    machine.
    """
    holder = _read_claim(file)
    if own["job"] and holder.get("job") == own["job"] and holder.get("restarts") != own["restarts"]:
        return False  # an earlier run of this requeued job
    is_local = own["machine"] and holder.get("machine") == own["machine"]
    deadline = time.monotonic() + (_SECONDS_TO_EXIT if is_local else _SECONDS_OF_SILENCE)
    while time.monotonic() < deadline:
        if not file.exists() or (is_local and _start_time(holder["pid"]) != holder["birth"]):
            return False
        # A claim that has changed shows a heartbeat. An unreadable one shows nothing.
        if not is_local and _read_claim(file) not in (holder, {}):
            return True
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    return bool(is_local)


def _describe_holder(holder: dict[str, Any]) -> str:
    """Return the holder of a claim in words, such as "SLURM job 7, process 123 on node4"."""
    job = f"SLURM job {holder['job']}, " if holder.get("job") else ""
    return f"{job}process {holder.get('pid')} on {holder.get('host')}"


def _try_to_claim(file: Path, own: dict[str, Any]) -> bool:
    """Write the identity `own` into a claim file, unless a living run holds it. Return True on success."""
    try:
        with open(file, "x") as new:
            json.dump(own, new)
        return True
    except FileExistsError:
        if _holder_is_alive(file, own):
            return False
    with open(file, "w") as old:
        json.dump(own, old)
    time.sleep(_SECONDS_TO_SETTLE)
    return bool(_read_claim(file).get("token") == own["token"])


def _beat(file: Path, own: dict[str, Any], ended: threading.Event) -> None:
    """Rewrite a claim file with a rising counter until `ended` is set, to show that the run is alive.

    The file is left alone whenever it does not have the token of `own`.
    """
    for beat in itertools.count():
        if ended.wait(_SECONDS_PER_BEAT):
            return
        if _read_claim(file).get("token") == own["token"]:
            with suppress(OSError), open(file, "r+") as held:  # closing is what shows it to NFS clients
                held.write(json.dumps({**own, "beat": beat}))


@contextmanager
def _holding(file: Path, path: FilePath) -> Iterator[None]:
    """Hold the claim `file` of the checkpoint `path` during a `with` block, with a thread for its heartbeat.

    Raise ClaimedError if a living run holds it. Afterwards delete the file, unless another run has taken it
    over.
    """
    own, ended = _identity(), threading.Event()
    try:
        is_taken = not _try_to_claim(file, own)
    except OSError:
        # Go on without a claim. The checkpoint cannot be written either, and that attempt will say why.
        is_taken = False
    if is_taken:
        holder = _describe_holder(_read_claim(file))
        raise ClaimedError(
            f"{path} is in use by another run ({holder}): let that one end, or name another checkpoint "
            "and result"
        )
    heartbeat = threading.Thread(target=_beat, args=(file, own, ended), daemon=True)
    heartbeat.start()
    _held[file] = own["token"]
    try:
        yield
    finally:
        ended.set()
        heartbeat.join()
        # A file that has no readable token counts as this run's.
        if _read_claim(file).get("token", own["token"]) == _held.pop(file):
            with suppress(OSError):
                file.unlink()


def _check_still_held(file: Path, path: FilePath) -> None:
    """Raise an MpiflowError if another run has taken over this process's claim on the checkpoint `path`."""
    holder = _read_claim(file)
    if "token" in holder and holder["token"] != _held[file]:
        raise MpiflowError(f"{path}: this run seemed dead, and {_describe_holder(holder)} took over")


def claim_file(checkpoint: FilePath) -> Path:
    """Return the path of a checkpoint's claim file, which is hidden beside the checkpoint's real location."""
    target = Path(os.path.realpath(checkpoint))
    return target.parent / f".{target.name}.claim"


@contextmanager
def claiming(team: Team, path: FilePath | None) -> Iterator[None]:
    """Keep other runs from using the checkpoint `path` during a `with` block, if there is a path. Collective.

    Raise ClaimedError if another run is using it. If this process holds the claim already, only check that
    no other run has taken it over.
    """
    with ExitStack() as stack:
        if path:
            with team.agreement():
                if team.rank == 0:
                    file = claim_file(path)
                    if file in _held:
                        _check_still_held(file, path)
                    else:
                        stack.enter_context(_holding(file, path))
        yield
