"""A model of weak scaling on `real:tiled`, checked against simulated runs and carried on to 10,000 ranks.

seconds = one rank's seconds x the busiest rank's work over that rank's
          + rounds x the cost of a round + reductions x latency x log2(ranks) + bytes / bandwidth
          + the time to lay the boxes out, which every rank does for all

The counts come from the simulated runs. Beyond those, each goes on growing as it did with log(ranks).
"""

import argparse
import math
import time

import numpy as np

from benchmarks.common import print_header, print_row
from benchmarks.real_problems import folder_of
from benchmarks.stages import timelines_of
from mpiflow.cluster.stages import stage_costs
from mpiflow.parallel.tiling import Tiling
from mpiflow.partition.layout import Layout, Work

_LATENCY, _BANDWIDTH = 3e-6, 2.5e9  # as in clock.c
_SECONDS_A_ROUND = 4e-4  # of Python and MPI, as `stages` shows for rounds that have no work
_SIMULATED, _PROJECTED = (16, 64), (1024, 10_000)


def run_on(ranks: int, side: int, repeats: int) -> tuple[float, np.ndarray]:
    """Return the seconds of a simulated run, and the busiest rank's work, rounds, reductions and bytes."""
    (timelines,) = timelines_of([folder_of(f"tiled,side={side},copies={ranks}")], ranks, repeats)
    costs = stage_costs(timelines).values()
    counts = [(cost.most_work, cost.rounds, cost.reductions, cost.most_bytes_sent) for cost in costs]
    return sum(cost.seconds for cost in costs), np.sum(counts, axis=0)


def seconds_to_lay_out(ranks: int, side: int) -> float:
    shape = (round(side * ranks ** (1 / 3)),) * 3
    samples = np.random.default_rng(0).integers(0, shape[0], (1 << 15, 3))
    start = time.perf_counter()
    Layout(shape, ranks, [1, 1, 4], Work(samples, 40 * math.prod(shape) / len(samples)))
    for _ in range(2):  # for the source side and for the excess
        Tiling.of_ranges(shape, np.linspace(0, math.prod(shape), ranks + 1).astype(np.int64))
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--side", type=int, default=96, help="each rank has so many cells cubed")
    parser.add_argument("--repeats", type=int, default=3, help="the quickest counts")
    args = parser.parse_args()
    alone, (own_work, *_) = run_on(1, args.side, args.repeats)
    runs = {ranks: run_on(ranks, args.side, args.repeats) for ranks in _SIMULATED}
    (few, (_, of_few)), (many, (_, of_many)) = runs.items()
    seconds_to_lay_out(few, args.side)  # loads the kernels, which the first row should not pay for
    print(f"One rank takes {alone:.3f} s.")
    print_header(
        "Ranks", "Work", "Rounds", "Reductions", "MB", "Layout, s", "Model, s", "Simulated, s", "Efficiency"
    )
    for ranks in (*_SIMULATED, *_PROJECTED):
        growth = math.log(ranks / few) / math.log(many / few)
        counts = of_few + growth * (of_many - of_few)
        work, rounds, reductions, sent = np.maximum(counts, of_many) if ranks > many else counts
        layout = seconds_to_lay_out(ranks, args.side)
        talking = rounds * _SECONDS_A_ROUND + reductions * _LATENCY * math.log2(ranks) + sent / _BANDWIDTH
        model = alone * work / own_work + talking + layout
        simulated = runs[ranks][0] if ranks in runs else ""
        counted = work / own_work, round(rounds), round(reductions), sent / 1e6
        print_row([ranks, *counted, layout, model, simulated, alone / model])


if __name__ == "__main__":
    main()
