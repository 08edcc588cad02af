"""Compare the memory traffic of a `concurrent` step with the machine's memory bandwidth, on 1 and 2 ranks.

The graph is `volume`. The bandwidth is that of a triad, c = a + 3b, which takes turns with the steps.
"""

import statistics
import sys
import time
from collections.abc import Callable

import numpy as np

from benchmarks.common import GRAPHS, barrier, print_answer, print_header, print_row, run_on_ranks
from mpiflow.balancing.concurrent import Concurrent
from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.graph.generators import generate
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.scale import Scale
from mpiflow.parallel.team import Team
from mpiflow.partition.choice import choose_ownership


@kernel
def triad(first: Array, second: Array, out: Array) -> None:
    """Write `first + 3 * second` to `out`. Memory bandwidth limits the speed of this loop."""
    for k in range(len(out)):
        out[k] = first[k] + 3.0 * second[k]


def slowest_seconds(team: Team, action: Callable[[], None]) -> float:
    """Start `action` on all ranks together, and return the seconds of the slowest rank. Collective."""
    barrier(team)
    start = time.perf_counter()
    action()
    return max(team.gather(time.perf_counter() - start))


def worker(size: int) -> None:
    """Print the bytes a second that a step moves, and those that a triad moves, over all ranks. Collective.

    `size` multiplies the graph and the triad's arrays. An array counts once each time that it is read, and
    once each time that it is written.
    """
    team = Team.of(None)
    family, arcs = GRAPHS["volume"]
    graph = generate(team, family, int(size * arcs))
    network = ListedNetwork(graph, choose_ownership(graph, "auto"), Scale())
    method = Concurrent(network)
    # The flow is read and written. The excess is read twice, and the next excess is written as a copy of it,
    # then read and written again.
    step_bytes = team.sum(
        sum(array.nbytes for array in (network.ends, network.capacity, method.step_size))
        + 2 * method.flow.nbytes
        + 5 * method.full_excess.nbytes
    )
    arrays = np.ones((3, size * 10**7 // team.size))
    step_seconds, triad_seconds = [], []
    for _ in range(40):
        step_seconds.append(slowest_seconds(team, lambda: method.move(0)))
        triad_seconds.append(slowest_seconds(team, lambda: triad(*arrays)))
    step_rate = step_bytes / statistics.median(step_seconds)
    triad_rate = team.sum(arrays.nbytes) / statistics.median(triad_seconds)
    print_answer(team, [step_rate, triad_rate])


def main() -> None:
    """Print the step's rate relative to the triad's, on one rank and in strong and weak scaling to two."""
    runs = {"1 rank": (1, 1), "2 ranks, strong": (2, 1), "2 ranks, weak": (2, 2)}  # ranks and size
    turns = [[run_on_ranks(ranks, __spec__.name, size) for ranks, size in runs.values()] for _ in range(3)]
    rates = np.median(turns, axis=0).tolist()
    step_rate_alone, triad_rate_alone = rates[0]
    print_header("Run", "Triad, GB/s", "Step / triad", "Step's efficiency / triad's")
    for name, (step_rate, triad_rate) in zip(runs, rates, strict=True):
        ratio = step_rate / triad_rate
        print_row([name, triad_rate / 1e9, ratio, ratio / (step_rate_alone / triad_rate_alone)])


if __name__ == "__main__":
    if len(sys.argv) > 1:
        worker(int(sys.argv[1]))
    else:
        main()
