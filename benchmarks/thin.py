"""Measure how the time on chains and thin grids grows with their length, on one rank."""

import argparse
import itertools
import math
import time
from typing import Any

import numpy as np

import mpiflow
from benchmarks.common import print_header, print_row

_TURNS = 3  # The quickest of this many turns counts. More give steadier ratios, but take longer.
# The shape of each grid across its long axis.
_CROSS_SECTIONS = {"n": (), "n x 2": (2,), "n x 3 x 3": (3, 3)}


def thin_grid(problem: str, cross_section: tuple[int, ...], cells: int, seed: int) -> mpiflow.Graph:
    """Return a long grid of about `cells` cells, whose terminal weights are noise around zero.

    The noise has no trend, so flow travels about as far as the grid is long. The `problem` "isotonic" has
    infinite one-way links, and any other has random two-way links.
    """
    rng = np.random.default_rng(seed)
    shape = (cells // math.prod(cross_section), *cross_section)
    terminal = rng.integers(-50, 51, shape)
    if problem == "isotonic":
        links = [(np.inf, 0)] * len(shape)
    else:
        links = [rng.integers(0, 100_000, shape) for _ in shape]
    return mpiflow.Graph.from_grid(terminal, links)


def quickest_seconds(solve: Any, graphs: list[mpiflow.Graph]) -> list[float]:
    """Return the quickest time of `solve` on each graph. They take turns, since the host's speed drifts."""
    seconds = [math.inf] * len(graphs)
    for _ in range(_TURNS):
        for number, graph in enumerate(graphs):
            start = time.perf_counter()
            solve(graph)
            seconds[number] = min(seconds[number], time.perf_counter() - start)
    return seconds


def main() -> None:
    """Print for each call, problem and shape the time at 10^5 cells, and its growth to 10^6 and 10^7."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    print_header("call", "problem", "shape", "s at 10^5 cells", "10^6 over 10^5", "10^7 over 10^6")
    for solve, problem, shape in itertools.product(
        (mpiflow.solve, mpiflow.levels), ("isotonic", "two-way"), _CROSS_SECTIONS
    ):
        graphs = [thin_grid(problem, _CROSS_SECTIONS[shape], 10**power, seed) for power in (5, 6, 7)]
        small, middle, large = quickest_seconds(solve, graphs)
        print_row([solve.__name__, problem, shape, small, middle / small, large / middle])


if __name__ == "__main__":
    main()
