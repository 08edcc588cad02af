"""How much memory a SLURM job needs on each node, and how much it requests."""

import bisect
import math
import os
import re

from mpiflow.cluster.script import Resources
from mpiflow.errors import InputError
from mpiflow.inspection.estimate import Plan
from mpiflow.jobs.reports import memory_text
from mpiflow.partition.survey import MAX_PARTS

# A job requests its estimated memory, and room for compiling kernels, which any rank may have to do. Each
# node gets room for one more compiler, since a new installation starts a second process for that.
_COMPILER_BYTES = 100 * 2**20
_COMPILER_PROCESS_BYTES = 300 * 2**20

# The sbatch options that request memory, and the environment variable that can stand in for each.
_VARIABLE_OF_OPTION = {"mem": "SBATCH_MEM_PER_NODE", "mem-per-cpu": "SBATCH_MEM_PER_CPU"}
# The suffixes of an amount of memory in SLURM. A bare number is in MiB.
_BYTES_PER_UNIT = {"K": 2**10, "": 2**20, "M": 2**20, "G": 2**30, "T": 2**40}


def _memory_option(resources: Resources, name: str) -> str | None:
    """Return the user's value for the sbatch option "mem" or "mem-per-cpu", or None if there is none.

    The SBATCH_MEM_ variables count only if the user's flags give neither option.
    """
    if any(resources.option(option) for option in _VARIABLE_OF_OPTION):
        return resources.option(name)
    return os.environ.get(_VARIABLE_OF_OPTION[name])


def is_set_by_user(resources: Resources) -> bool:
    """Return whether the user has settled the job's memory, by requesting an amount or whole nodes."""
    has_whole_nodes = resources.option("exclusive") is not None
    return (
        has_whole_nodes
        or bool(resources.option("mem-per-gpu"))
        or any(_memory_option(resources, name) for name in _VARIABLE_OF_OPTION)
    )


def needed_bytes_per_node(plan: Plan, nodes: int, tasks_per_node: int, ranks: int | None = None) -> int:
    """Estimate the memory of a job's fullest node. `ranks` is given if they do not fill the nodes.

    This is for a run in which all ranks work. A run moves to fewer only if its memory allows that.
    """
    estimate = plan.estimate(ranks or nodes * tasks_per_node, may_shrink=False)
    return min(estimate.total_bytes, tasks_per_node * estimate.rank_bytes)


def bytes_to_request(plan: Plan, nodes: int, tasks_per_node: int, ranks: int | None = None) -> int:
    """Return the memory that a job requests for each node: what it needs, and room for compiling."""
    compiling = tasks_per_node * _COMPILER_BYTES + _COMPILER_PROCESS_BYTES
    return needed_bytes_per_node(plan, nodes, tasks_per_node, ranks) + compiling


def with_fitting_groups(plan: Plan, ranks: int, most_tasks: int, node_bytes: float) -> Plan:
    """Return the plan of a batch whose groups are the smallest that fit, and any other plan as it is.

    The job has `ranks` ranks, and a node has `node_bytes` of memory for `most_tasks` of them. If nothing
    fits, all ranks form one group, however many they become.
    """
    if not plan.task.ranks_per_copy:
        return plan
    for group_size in (2**k for k in range(ranks.bit_length())):
        in_groups = plan.with_copies_on(group_size)
        needed = bytes_to_request(in_groups, math.ceil(ranks / most_tasks), most_tasks, ranks)
        if in_groups.is_within_limits(ranks) and needed <= node_bytes:
            return in_groups
    return plan.with_copies_on(MAX_PARTS)


def fewest_nodes(plan: Plan, ranks: int, most_tasks: int | None, node_bytes: int | None) -> tuple[int, int]:
    """Return the fewest nodes for `ranks` ranks of a job, and the most ranks on one of them.

    A node runs at most `most_tasks` ranks, and has `node_bytes` of memory. None stands for no limit. If one
    rank on each node is still too large, the answer has more nodes than `ranks`, and the job needs a rank on
    each.
    """

    def fits(nodes: int) -> bool:
        tasks = math.ceil(ranks / nodes)
        if not plan.is_within_limits(max(ranks, nodes)):
            return False
        return node_bytes is None or bytes_to_request(plan, nodes, tasks, max(ranks, nodes)) <= node_bytes

    fewest = enough = math.ceil(ranks / (most_tasks or ranks))
    while not fits(enough):
        if enough >= MAX_PARTS:
            least = memory_text(bytes_to_request(plan, enough, 1))
            raise InputError(f"no number of such nodes fits this job, which needs at least {least} on each")
        fewest, enough = enough + 1, min(2 * enough, MAX_PARTS)
    nodes = bisect.bisect_left(range(enough), True, fewest, key=fits)
    return nodes, math.ceil(ranks / nodes)


def requested_bytes_per_node(resources: Resources) -> float:
    """Return the memory per node that the user has requested with --mem or --mem-per-cpu.

    The result is infinite if the amount is unknown, or if it is 0, which to SLURM means all of a node.
    """
    cpus_per_task = resources.option("cpus-per-task") or ""
    cpus_per_node = resources.tasks_per_node * (int(cpus_per_task) if cpus_per_task.isdecimal() else 1)
    for name, multiplier in (("mem", 1), ("mem-per-cpu", cpus_per_node)):
        amount = _memory_option(resources, name) or ""
        if match := re.fullmatch(r"(\d+)([KMGT]?)B?", amount.upper()):
            num_bytes = multiplier * int(match[1]) * _BYTES_PER_UNIT[match[2]]
            return num_bytes if num_bytes > 0 else math.inf
    return math.inf
