"""Worker: mpiflow's seconds from arrays in memory to the cut, and to the flow. Usage: GRAPH.h5"""

import sys
import time

import mpiflow
from benchmarks.common import Arrays, answer
from mpiflow.parallel.team import Team


def timed(arcs: Arrays, cut_only: bool) -> tuple[float, int | float]:
    arcs.team.max(0)
    start = time.perf_counter()
    value = mpiflow.solve(arcs.graph(), cut_only=cut_only).value
    return max(arcs.team.gather(time.perf_counter() - start)), value


if __name__ == "__main__":
    arrays = Arrays(sys.argv[1], Team.of(None))
    timed(arrays, cut_only=False)  # loads the kernels
    answer(arrays.team, {"cut": timed(arrays, cut_only=True), "flow": timed(arrays, cut_only=False)})
