"""Exact maximum flow and minimum cut for graphs spread over MPI ranks.

Importing this package loads no numerical library and does not start MPI.

In the docstrings, "the paper" is N. V. Malkovskiy's on arc balancing, which docs/method.md explains. The
words that this project defines, such as link, load and portal, are in the glossary of docs/architecture.md.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mpiflow.errors import InfeasibleError, InputError, MpiflowError, UnboundedFlowError

if TYPE_CHECKING:
    from mpiflow.balancing.noise import Noise
    from mpiflow.library.adapters import maximum_flow, networkx_flow
    from mpiflow.library.api import levels, read_result, resume, solve
    from mpiflow.library.batches import batch
    from mpiflow.library.graph import Graph, read_graph
    from mpiflow.library.labels import label
    from mpiflow.library.tracker import Tracker
    from mpiflow.run.result import Progress, Result

__version__ = "0.1.0"

__all__ = [
    "Graph",
    "InfeasibleError",
    "InputError",
    "MpiflowError",
    "Noise",
    "Progress",
    "Result",
    "Tracker",
    "UnboundedFlowError",
    "batch",
    "label",
    "levels",
    "maximum_flow",
    "networkx_flow",
    "read_graph",
    "read_result",
    "resume",
    "solve",
]

# The module that defines each public name. It is imported when the name is first used.
_HOMES = {
    "Graph": "library.graph",
    "Noise": "balancing.noise",
    "Progress": "run.result",
    "Result": "run.result",
    "Tracker": "library.tracker",
    "batch": "library.batches",
    "label": "library.labels",
    "levels": "library.api",
    "maximum_flow": "library.adapters",
    "networkx_flow": "library.adapters",
    "read_graph": "library.graph",
    "read_result": "library.api",
    "resume": "library.api",
    "solve": "library.api",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Import and return a public name."""
        if name not in _HOMES:
            raise AttributeError(f"module 'mpiflow' has no attribute {name!r}")
        return getattr(importlib.import_module(f"mpiflow.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    """List the public names, including those that have not been imported yet."""
    return [*__all__, "__version__"]
