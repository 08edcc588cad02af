"""A worker that times mpiflow from arrays in memory to a goal, which is the cut alone or also the flow.

Usage: python -m benchmarks.own_time GRAPH.h5 REPEATS [cut] [flow]
"""

import sys
import time
from typing import Any

import mpiflow
from benchmarks.common import ArcArrays, GridArrays, barrier, print_answer
from mpiflow.parallel.team import Team


def time_solve(arrays: ArcArrays | GridArrays, cut_only: bool, **options: Any) -> tuple[float, int | float]:
    """Build and solve a graph, and return the slowest rank's seconds and the flow's value. Collective.

    The `options` go to `mpiflow.solve`. If they include `max_steps`, only the time of the steps counts.
    """
    barrier(arrays.team)
    start = time.perf_counter()
    result = mpiflow.solve(arrays.graph(), cut_only=cut_only, **options)
    seconds = result.seconds["balancing"] if "max_steps" in options else time.perf_counter() - start
    return max(arrays.team.gather(seconds)), result.value


def worker(path: str, repeats: str, *goals: str) -> None:
    """Print for each goal, "cut" or "flow", the seconds and the value of the quickest run. Collective."""
    arrays = ArcArrays(path, Team.of(None))
    time_solve(arrays, cut_only=all(goal == "cut" for goal in goals))  # loads the kernels
    quickest = {}
    for goal in goals:
        quickest[goal] = min(time_solve(arrays, cut_only=goal == "cut") for _ in range(int(repeats)))
    print_answer(arrays.team, quickest)


if __name__ == "__main__":
    worker(*sys.argv[1:])
