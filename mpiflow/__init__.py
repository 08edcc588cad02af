"""Exact maximum flow and minimum cut for graphs spread over MPI ranks.

Importing this package loads no numerical library and does not start MPI.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mpiflow.errors import InputError, MpiflowError, UnboundedFlowError

if TYPE_CHECKING:
    from mpiflow.adapters import maximum_flow, networkx_flow
    from mpiflow.api import resume, solve
    from mpiflow.formats import read_graph
    from mpiflow.graph.arcs import Graph
    from mpiflow.options import Noise
    from mpiflow.result import Progress, Result
    from mpiflow.storage.results import read_result
    from mpiflow.tracking import Tracker

__version__ = "0.1.0"

__all__ = [
    "Graph",
    "InputError",
    "MpiflowError",
    "Noise",
    "Progress",
    "Result",
    "Tracker",
    "UnboundedFlowError",
    "maximum_flow",
    "networkx_flow",
    "read_graph",
    "read_result",
    "resume",
    "solve",
]

_HOMES = {
    "Graph": "graph.arcs",
    "Noise": "options",
    "Progress": "result",
    "Result": "result",
    "Tracker": "tracking",
    "maximum_flow": "adapters",
    "networkx_flow": "adapters",
    "read_graph": "formats",
    "read_result": "storage.results",
    "resume": "api",
    "solve": "api",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'mpiflow' has no attribute {name!r}")
        return getattr(importlib.import_module(f"mpiflow.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
