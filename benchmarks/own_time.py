"""Worker: seconds from arrays in memory to the goal. Usage: GRAPH.h5 REPEATS [cut] [flow]"""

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
    goals = {goal: goal == "cut" for goal in sys.argv[3:]}
    timed(arrays, cut_only=all(goals.values()))  # loads the kernels
    times = {
        goal: [timed(arrays, cut_only) for _ in range(int(sys.argv[2]))] for goal, cut_only in goals.items()
    }
    answer(arrays.team, {goal: min(runs) for goal, runs in times.items()})
