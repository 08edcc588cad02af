"""How the time on chains and thin grids grows with their length, on one rank."""

import argparse
import itertools
import math
import time
from typing import Any

import numpy as np

import mpiflow
from benchmarks.common import print_header, print_row

_TURNS = 3
_ACROSS = {"n": (), "n x 2": (2,), "n x 3 x 3": (3, 3)}


def grid_of(problem: str, across: tuple[int, ...], cells: int, seed: int) -> mpiflow.Graph:
    """Return noise without a drift, in which flow travels about as far as the grid is long."""
    random, shape = np.random.default_rng(seed), (cells // math.prod(across), *across)
    data = random.integers(-50, 51, shape)
    links = [(np.inf, 0) if problem == "isotonic" else random.integers(0, 100_000, shape) for _ in shape]
    return mpiflow.Graph.from_grid(data, links)


def quickest(run: Any, graphs: list[mpiflow.Graph]) -> list[float]:
    """Return each graph's quickest time. They take turns, since the host's speed drifts."""
    seconds = [math.inf] * len(graphs)
    for _ in range(_TURNS):
        for number, graph in enumerate(graphs):
            start = time.perf_counter()
            run(graph)
            seconds[number] = min(seconds[number], time.perf_counter() - start)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    print_header("call", "problem", "shape", "s at 10^5 cells", "10^6 over 10^5", "10^7 over 10^6")
    for run, problem, name in itertools.product(
        (mpiflow.solve, mpiflow.levels), ("isotonic", "two-way"), _ACROSS
    ):
        graphs = [grid_of(problem, _ACROSS[name], 10**power, seed) for power in (5, 6, 7)]
        small, middle, large = quickest(run, graphs)
        print_row([run.__name__, problem, name, small, middle / small, large / middle])


if __name__ == "__main__":
    main()
