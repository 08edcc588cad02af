"""How much memory a job needs and asks for."""

import math
import os
import re

from mpiflow.cluster.script import Resources
from mpiflow.graph.checks import estimated_bytes

# Thick cuts between the ranks, wide capacities and a first compilation all exceed the estimate.
_MARGIN = 2.5
_VARIABLES = {"mem": "SBATCH_MEM_PER_NODE", "mem-per-cpu": "SBATCH_MEM_PER_CPU"}


def _given(resources: Resources, name: str) -> str | None:
    return resources.option(name) or os.environ.get(_VARIABLES[name])


def is_chosen(resources: Resources) -> bool:
    whole_nodes = resources.option("exclusive") is not None
    return (
        whole_nodes
        or bool(resources.option("mem-per-gpu"))
        or any(_given(resources, name) for name in _VARIABLES)
    )


def needed(resources: Resources, num_vertices: int, num_arcs: int) -> int:
    """In bytes a node."""
    return (
        estimated_bytes(num_vertices, num_arcs, resources.nodes * resources.tasks_per_node) // resources.nodes
    )


def request(needed_bytes: int) -> str:
    return f"--mem={math.ceil(_MARGIN * needed_bytes / 2**20)}M"


def asked(resources: Resources) -> float:
    """In bytes a node; infinite if that is unknown, or all that a node has."""
    cpus = resources.option("cpus-per-task") or ""
    cpus_a_node = resources.tasks_per_node * (int(cpus) if cpus.isdecimal() else 1)
    for name, copies in (("mem", 1), ("mem-per-cpu", cpus_a_node)):
        if match := re.fullmatch(r"(\d+)([KMGT]?)B?", (_given(resources, name) or "").upper()):
            return copies * int(match[1]) * 1024 ** (1 + "KMGT".index(match[2] or "M")) or math.inf
    return math.inf
