"""Run as a program beside a new installation's first solve, this compiles the router's kernels meanwhile."""

import numpy as np

from mpiflow.exact import labels, pseudoflow
from mpiflow.exact.labelling import NO_LABELS, NO_NEWS
from mpiflow.exact.router import Router
from mpiflow.network.residual import ListedGraph
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.team import Team


def compile_router() -> None:
    """On a graph without vertices. The slowest kernel comes first, and then those that a solve needs last."""
    nothing, halo = np.empty(0, np.uint32), Halo(Team(), np.array([0, 0]), np.empty(0, np.int64))
    router = Router(ListedGraph(halo, nothing, np.ones(2, np.int32), nothing), np.empty(0, np.int64), 1)
    region, forest = router.region, router.forest()
    pseudoflow.discharge(region, forest, NO_NEWS, 0)
    labels.retract(region, router.barred, nothing, NO_LABELS, 0)
    labels.seed_touched(region, router.barred, nothing)
    labels.suspect_touched(region, nothing, nothing)
    pseudoflow.replant(region, forest, nothing, False, False)


if __name__ == "__main__":
    compile_router()
