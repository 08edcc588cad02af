"""How much memory a SLURM job needs on each node, and how much it requests."""

import math
import os
import re

from mpiflow.cluster.script import Resources
from mpiflow.graph.checks import IDLE_RANK_BYTES, estimated_bytes, lattice_bytes
from mpiflow.jobs.kind import Size

# A job requests its estimated memory plus a margin. A larger margin makes it less likely that the job is
# killed for lack of memory, but the job then reserves more, and may wait longer or fit no node.
#
# The margin for a listed graph, as a multiple of the estimate. Many links between the ranks, 64-bit
# capacities and a first compilation all take more than the estimate.
_LISTED_MARGIN = 1.5
# The margin for a lattice. Its estimate is closer, and leaves out only a checkpoint's flow and the compiler.
_LATTICE_MARGIN = 0.5
# The further margin for the compiler, on each rank that works on a lattice.
_COMPILER_BYTES_PER_RANK = 300 * 2**20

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


def needed_bytes_per_node(resources: Resources, size: Size) -> int:
    """Estimate the memory that a problem of this size needs on each of the job's nodes, without a margin."""
    ranks = resources.nodes * resources.tasks_per_node
    if size.offsets:
        total = lattice_bytes(size.vertices, size.offsets, ranks) + ranks * IDLE_RANK_BYTES
    else:
        total = estimated_bytes(size.vertices, size.arcs, ranks)
    return total // resources.nodes


def sbatch_option(resources: Resources, size: Size) -> str:
    """Return the `--mem` option that requests a problem's estimated memory per node, plus a margin."""
    needed = needed_bytes_per_node(resources, size)
    if size.offsets:
        margin = _LATTICE_MARGIN * needed + resources.tasks_per_node * _COMPILER_BYTES_PER_RANK
    else:
        margin = _LISTED_MARGIN * needed
    return f"--mem={math.ceil((needed + margin) / 2**20)}M"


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
