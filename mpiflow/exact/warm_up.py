"""A program that compiles the router's kernels into the cache.

The command line starts it in a second process beside a new installation's first solve. The solve then finds
these kernels compiled when it comes to need them.
"""

import numpy as np

from mpiflow.exact import labels, pseudoflow
from mpiflow.exact.labelling import NO_LABELS, NO_UPDATES
from mpiflow.exact.router import Router
from mpiflow.network.residual import ListedGraph
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.team import Team


def compile_router() -> None:
    """Compile the router's kernels by calling each on a graph without vertices.

    The kernel that is slowest to compile comes first, and then those that a solve needs last.
    """
    no_vertices = np.empty(0, np.uint32)
    halo = Halo(Team(), np.array([0, 0]), np.empty(0, np.int64))
    graph = ListedGraph(halo, no_vertices, np.ones(2, np.int32), no_vertices)
    router = Router(graph, np.empty(0, np.int64), 1)
    region, forest = router.region, router.forest()
    pseudoflow.discharge(region, forest, NO_UPDATES, 0)
    labels.retract(region, router.barred, no_vertices, NO_LABELS, 0)
    labels.seed_touched(region, router.barred, no_vertices)
    labels.suspect_touched(region, no_vertices, no_vertices)
    pseudoflow.replant(region, forest, no_vertices, False, False)


if __name__ == "__main__":
    compile_router()
