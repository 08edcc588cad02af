"""Worker: seconds from arrays in memory to the goal. Usage: GRAPH.h5 REPEATS [cut] [flow]"""

import sys
import time
from typing import Any

import mpiflow
from benchmarks.common import Arrays, Slab, answer
from mpiflow.parallel.team import Team


def timed(arcs: Arrays | Slab, cut_only: bool, **options: Any) -> tuple[float, int | float]:
    """Return the seconds and the value. A run with `max_steps` counts only the time of its steps."""
    arcs.team.max(0)
    start = time.perf_counter()
    result = mpiflow.solve(arcs.graph(), cut_only=cut_only, **options)
    seconds = result.seconds["balancing"] if "max_steps" in options else time.perf_counter() - start
    return max(arcs.team.gather(seconds)), result.value


if __name__ == "__main__":
    arrays = Arrays(sys.argv[1], Team.of(None))
    goals = {goal: goal == "cut" for goal in sys.argv[3:]}
    timed(arrays, cut_only=all(goals.values()))  # loads the kernels
    times = {
        goal: [timed(arrays, cut_only) for _ in range(int(sys.argv[2]))] for goal, cut_only in goals.items()
    }
    answer(arrays.team, {goal: min(runs) for goal, runs in times.items()})
