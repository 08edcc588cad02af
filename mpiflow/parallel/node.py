"""What a node allows a rank: its cores, and its memory.

A graph that cannot fit the ranks' `room` is refused. The solver asks for rank 0's `spare_bytes` before it
gathers a graph, or its unsolved vertices, on fewer ranks. That answer heeds the node's free memory, cgroups,
SLURM's allocation and `ulimit`.
"""

import itertools
import math
import os
import resource
import socket
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpiflow.parallel import runtime
from mpiflow.parallel.team import Team

# The fraction of the node's free memory that rank 0 may take. A larger one lets larger graphs be gathered,
# but leaves less for the other ranks' results, and for whatever else runs there.
_FRACTION_OF_FREE = 0.5
# The fraction that all ranks together may take. A larger one allows a batch more copies of its graph, but
# leaves less for whatever else runs there.
_FRACTION_OF_FREE_FOR_ALL = 0.9
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")  # lists the cgroups of this process
# The keys are the controllers that `_OWN_GROUPS` lists for versions 2 and 1 of cgroups. Each value has the
# folder under `_CGROUPS`, the files of the limits, and the entry of memory.stat for memory that cannot be
# dropped. A process above memory.high is not killed, but all but halted.
_CGROUP_FILES = {
    "": ("", ("memory.max", "memory.high"), "anon"),
    "memory": ("memory", ("memory.limit_in_bytes",), "total_rss"),
}


class Room(NamedTuple):
    """The most memory that some ranks could have, if nothing else ran on their nodes."""

    ranks: int
    bytes_per_rank: float  # on the node that has the least
    # The least limit that `ulimit` sets. It also counts memory that is reserved but never written.
    reservable_bytes: float


def _count_local_ranks(team: Team) -> int:
    """Return how many of a team's ranks are on this rank's node. Collective."""
    hosts = np.diff(team.offsets(zlib.crc32(socket.gethostname().encode())))  # one number from each rank
    return int(np.count_nonzero(hosts == hosts[team.rank]))


def room(team: Team) -> Room:
    """Return the room of a team's ranks, of which those on one node share its memory. Collective."""
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    of_node = min([installed, *(limit for limit, _ in _cgroup_limits())])
    own = of_node // _count_local_ranks(team)
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    reservable = min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=math.inf)
    return Room(team.size, *team.reduce([float(min(own, reservable)), reservable], "MIN").tolist())


def own_cores() -> set[int]:
    """Return the numbers of the cores on which this process may run."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def spare_bytes(team: Team) -> float:
    """Return, on every rank, how many more bytes of memory rank 0 may take. Collective."""
    first_node = team.broadcast(socket.gethostname())
    local_ranks = team.sum(socket.gethostname() == first_node)
    return team.broadcast(_own_spare_bytes(team, local_ranks, _FRACTION_OF_FREE) if team.rank == 0 else 0)


def bytes_for_each_rank(team: Team) -> float:
    """Return how much memory each rank may take in all, if the other ranks take as much. Collective."""
    local_ranks = _count_local_ranks(team)
    resident = 0
    with suppress(OSError, StopIteration):
        resident = 1024 * _number_after("/proc/self/status", "VmRSS:")
    own = resident + _own_spare_bytes(team, local_ranks, _FRACTION_OF_FREE_FOR_ALL / local_ranks)
    return float(team.reduce([float(own)], "MIN")[0])


def shares_one_pool(team: Team) -> bool:
    """Return whether all ranks draw on one pool of memory. Collective.

    They do if they are on one node, and no limit holds for each rank by itself.
    """
    limits = {resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)}
    has_own_limit = limits != {resource.RLIM_INFINITY} or "SLURM_MEM_PER_CPU" in os.environ
    return team.agree(socket.gethostname()) and not team.any(has_own_limit)


def _number_after(path: Path | str, name: str) -> int:
    """Return the integer on the first line of a file whose first word is `name`, or raise StopIteration."""
    lines = (line.split() for line in Path(path).read_text().splitlines())
    return next(int(words[1]) for words in lines if words[0] == name)


def _own_spare_bytes(team: Team, local_ranks: int, fraction_of_free: float) -> float:
    """Return how many more bytes this process may take under all its limits, or 0 if that is unknown.

    `local_ranks` is the number of the team's ranks on this node. The process may take `fraction_of_free` of
    the node's free memory.
    """
    try:
        resident = 1024 * _number_after("/proc/self/status", "VmRSS:")
        mapped = 1024 * _number_after("/proc/self/status", "VmSize:")
        data = 1024 * _number_after("/proc/self/status", "VmData:")
        available = 1024 * _number_after("/proc/meminfo", "MemAvailable:")
    except (OSError, StopIteration):
        return 0
    free = min([available, *(limit - held for limit, held in _cgroup_limits())])
    # The job's other ranks may be teams that gather their own graphs.
    teams = math.ceil(runtime.launched_size() / team.size)
    spare = [fraction_of_free * free / teams, _slurm_bytes_a_rank(local_ranks * teams) - resident]
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            # Only half is offered, since these limits also count memory that is mapped but never touched.
            spare.append((limit - used) / 2)
    return min(spare)


def _integer_variable(name: str) -> int:
    """Return the value of an environment variable, or 0 if it is unset or not a whole number."""
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0


def _slurm_bytes_a_rank(local_ranks: int) -> float:
    """Return one rank's part of the memory that SLURM allots, or infinity if SLURM sets no limit.

    Memory that is allotted to the whole node is split evenly among its `local_ranks`.
    """
    megabytes = _integer_variable("SLURM_MEM_PER_NODE") / local_ranks
    if not megabytes:
        cpus = max(_integer_variable("SLURM_CPUS_PER_TASK"), 1)
        megabytes = _integer_variable("SLURM_MEM_PER_CPU") * cpus
    return megabytes * 2**20 if megabytes else math.inf


def _cgroup_limits() -> list[tuple[int, int]]:
    """Return each limit on the memory of this process's cgroups and their ancestors, with the bytes held."""
    limits, lines = [], []
    with suppress(OSError):
        lines = _OWN_GROUPS.read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers not in _CGROUP_FILES:
            continue
        root, limit_files, held_entry = _CGROUP_FILES[controllers]
        own_group = Path(path.lstrip("/"))
        for group, limit_file in itertools.product((own_group, *own_group.parents), limit_files):
            folder = _CGROUPS / root / group
            with suppress(OSError, ValueError, StopIteration):  # a group without a limit says "max"
                limit = int((folder / limit_file).read_text())
                limits.append((limit, _number_after(folder / "memory.stat", held_entry)))
    return limits
