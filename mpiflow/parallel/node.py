"""What a node allows a rank: its cores, and the memory that rank 0 may take."""

import math
import os
import resource
import socket
from contextlib import suppress
from pathlib import Path

from mpiflow.parallel import runtime
from mpiflow.parallel.team import Team

_SHARE_OF_FREE = 0.5  # the rest is for the other ranks' results, and for whatever else runs there
_CGROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For each version of cgroups: its folder, and the names of the limit and of the memory that cannot be
# dropped.
_CGROUP_FILES = {"": ("", "memory.max", "anon"), "memory": ("memory", "memory.limit_in_bytes", "total_rss")}


def own_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def spare_bytes(team: Team) -> float:
    """Collective. What rank 0 may take, beyond what it holds."""
    local_ranks = team.sum(team.broadcast(socket.gethostname()) == socket.gethostname())
    return team.broadcast(_spare_bytes(team, local_ranks) if team.rank == 0 else 0)


def shares_one_pool(team: Team) -> bool:
    """Collective. Whether the ranks are on one node, with no limit that holds for each of them alone."""
    limits = {resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)}
    has_own = limits != {resource.RLIM_INFINITY} or "SLURM_MEM_PER_CPU" in os.environ
    return team.agree(socket.gethostname()) and not team.any(has_own)


def _number_after(path: Path | str, name: str) -> int:
    return next(
        int(line.split()[1]) for line in Path(path).read_text().splitlines() if line.split()[0] == name
    )


def _spare_bytes(team: Team, local_ranks: int) -> float:
    """Nothing where the system does not tell."""
    try:
        resident, mapped, data = (
            1024 * _number_after("/proc/self/status", f"Vm{name}:") for name in ("RSS", "Size", "Data")
        )
        free = min(1024 * _number_after("/proc/meminfo", "MemAvailable:"), _free_in_cgroups())
    except (OSError, StopIteration):
        return 0
    # The job's other ranks may be teams that gather their own graphs.
    teams = math.ceil(runtime.launched_size() / team.size)
    spare = [_SHARE_OF_FREE * free / teams, _slurm_bytes_a_rank(local_ranks * teams) - resident]
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            spare.append((limit - used) / 2)  # much that is mapped is never touched
    return min(spare)


def _slurm_bytes_a_rank(local_ranks: int) -> float:
    def setting(name: str) -> int:
        return int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0

    megabytes = setting("MEM_PER_NODE") / local_ranks or setting("MEM_PER_CPU") * (
        setting("CPUS_PER_TASK") or 1
    )
    return megabytes * 2**20 or math.inf


def _free_in_cgroups() -> float:
    """Under the tightest limit of this process's groups and of those above them."""
    free, lines = math.inf, []
    with suppress(OSError):
        lines = _OWN_GROUPS.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers in _CGROUP_FILES:
            root, limit, held = _CGROUP_FILES[controllers]
            for level in (own := Path(group.lstrip("/")), *own.parents):
                with suppress(OSError, ValueError, StopIteration):  # a group without a limit says "max"
                    folder = _CGROUPS / root / level
                    free = min(
                        free, int((folder / limit).read_text()) - _number_after(folder / "memory.stat", held)
                    )
    return free
