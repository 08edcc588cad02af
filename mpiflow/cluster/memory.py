"""How much memory a job needs and asks for."""

import math
import os
import re

from mpiflow.cluster.script import Resources
from mpiflow.graph.checks import IDLE_RANK_BYTES, estimated_bytes, lattice_bytes
from mpiflow.jobs.kind import Size

# Thick cuts between the ranks, wide capacities and a first compilation all exceed the estimate.
_MARGIN = 2.5
# A lattice's estimate is closer, and leaves out only a checkpoint's flow and the compiler.
_LATTICE_MARGIN, _COMPILING_BYTES = 0.5, 300 * 2**20
_VARIABLES = {"mem": "SBATCH_MEM_PER_NODE", "mem-per-cpu": "SBATCH_MEM_PER_CPU"}


def _given(resources: Resources, name: str) -> str | None:
    """Return the value of a memory option. The variables count only if the user's flags ask for no memory."""
    if any(resources.option(one) for one in _VARIABLES):
        return resources.option(name)
    return os.environ.get(_VARIABLES[name])


def is_chosen(resources: Resources) -> bool:
    whole_nodes = resources.option("exclusive") is not None
    return (
        whole_nodes
        or bool(resources.option("mem-per-gpu"))
        or any(_given(resources, name) for name in _VARIABLES)
    )


def needed(resources: Resources, size: Size) -> int:
    """In bytes a node."""
    ranks = resources.nodes * resources.tasks_per_node
    if size.offsets:
        return (
            lattice_bytes(size.vertices, size.offsets, ranks) + ranks * IDLE_RANK_BYTES
        ) // resources.nodes
    return estimated_bytes(size.vertices, size.arcs, ranks) // resources.nodes


def request(resources: Resources, size: Size) -> str:
    own = needed(resources, size)
    margin = (
        (_MARGIN - 1) * own
        if not size.offsets
        else _LATTICE_MARGIN * own + resources.tasks_per_node * _COMPILING_BYTES
    )
    return f"--mem={math.ceil((own + margin) / 2**20)}M"


def asked(resources: Resources) -> float:
    """In bytes a node; infinite if that is unknown, or all that a node has."""
    cpus = resources.option("cpus-per-task") or ""
    cpus_a_node = resources.tasks_per_node * (int(cpus) if cpus.isdecimal() else 1)
    for name, copies in (("mem", 1), ("mem-per-cpu", cpus_a_node)):
        if match := re.fullmatch(r"(\d+)([KMGT]?)B?", (_given(resources, name) or "").upper()):
            return copies * int(match[1]) * 1024 ** (1 + "KMGT".index(match[2] or "M")) or math.inf
    return math.inf
