"""A `concurrent` step on `volume` against the memory bandwidth measured beside it, on 1 and 2 ranks."""

import statistics
import sys
import time
from collections.abc import Callable

import numpy as np

from benchmarks.common import GRAPHS, answer, on_ranks, print_header, print_row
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
    for k in range(len(out)):
        out[k] = first[k] + 3.0 * second[k]


def seconds(team: Team, action: Callable[[], None]) -> float:
    team.max(0)
    start = time.perf_counter()
    action()
    return max(team.gather(time.perf_counter() - start))


def worker(size: int) -> None:
    """Bytes a second over all ranks. Each array counts once if it is read, and once if it is written."""
    team, (family, arcs) = Team.of(None), GRAPHS["volume"]
    graph = generate(team, family, int(size * arcs))
    network = ListedNetwork(graph, choose_ownership(graph, "auto"), Scale())
    method = Concurrent(network)
    # The excess is read twice; its successor is copied, read and written.
    moved = team.sum(
        sum(array.nbytes for array in (network.ends, network.capacity, method.step_size))
        + 2 * method.flow.nbytes
        + 5 * method.full_excess.nbytes
    )
    arrays = np.ones((3, size * 10**7 // team.size))
    times = [
        (seconds(team, lambda: method.move(0)), seconds(team, lambda: triad(*arrays))) for _ in range(40)
    ]
    step, test = map(statistics.median, zip(*times, strict=True))
    answer(team, [moved / step, team.sum(arrays.nbytes) / test])


def main() -> None:
    runs = {"1 rank": (1, 1), "2 ranks, strong": (2, 1), "2 ranks, weak": (2, 2)}
    rounds = [[on_ranks(ranks, __spec__.name, size) for ranks, size in runs.values()] for _ in range(3)]
    rates = np.median(rounds, axis=0)
    print_header("Run", "Triad, GB/s", "Step / triad", "Step's efficiency / triad's")
    for name, (step, test) in zip(runs, rates.tolist(), strict=True):
        print_row([name, test / 1e9, step / test, float(step / test / (rates[0, 0] / rates[0, 1]))])


if __name__ == "__main__":
    worker(int(sys.argv[1])) if sys.argv[1:] else main()
