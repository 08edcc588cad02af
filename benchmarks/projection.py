"""Model the weak scaling of `real:tiled`, check the model by simulation, and extend it to 10,000 ranks.

seconds = one rank's seconds x the busiest rank's work over that rank's
          + rounds x the cost of a round + reductions x latency x log2(ranks) + bytes / bandwidth
          + the time to lay out the boxes, which every rank does for all

The work, rounds, reductions and bytes are counted in two simulated runs. On more ranks, each count is assumed
to go on growing with log(ranks) as it did between those runs.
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

_LATENCY = 3e-6  # seconds for a message, as in clock.c
_BANDWIDTH = 2.5e9  # bytes a second for a rank, as in clock.c
# What Python and MPI take for a round, as `benchmarks.stages` shows for rounds that have no work.
_SECONDS_PER_ROUND = 4e-4
_SIMULATED_RANKS = (16, 64)  # the two rank counts to which the model's counts are fitted
_PROJECTED_RANKS = (1024, 10_000)  # the rank counts for which there is only the model


def simulate(ranks: int, side: int, repeats: int) -> tuple[float, np.ndarray]:
    """Simulate `real:tiled` with `side` cubed cells on each rank, and return the seconds and four counts.

    The counts are the work, the rounds, the reductions and the bytes sent. Each is a sum over the stages, of
    the largest count of any rank in that stage.
    """
    (timelines,) = timelines_of([folder_of(f"tiled,side={side},copies={ranks}")], ranks, repeats)
    costs = stage_costs(timelines).values()
    counts = [(cost.max_work, cost.rounds, cost.reductions, cost.max_bytes_sent) for cost in costs]
    return sum(cost.seconds for cost in costs), np.sum(counts, axis=0)


def seconds_to_lay_out(ranks: int, side: int) -> float:
    """Return the seconds that one rank takes to work out the boxes of all ranks, and the result's shares.

    The lattice is a cube with about `side` cubed cells for each rank, and work is spread evenly over it.
    """
    shape = (round(side * ranks ** (1 / 3)),) * 3
    num_cells = math.prod(shape)
    samples = np.random.default_rng(0).integers(0, shape[0], (1 << 15, 3))
    cut_costs = [1, 1, 4]  # a cut across the last axis costs most, since its cells are consecutive in memory
    start = time.perf_counter()
    Layout(shape, ranks, cut_costs, Work(samples, 40 * num_cells / len(samples)))
    for _ in range(2):  # for the source side and for the excess
        Tiling.of_ranges(shape, np.linspace(0, num_cells, ranks + 1).astype(np.int64))
    return time.perf_counter() - start


def main() -> None:
    """Print the model's counts, time and efficiency for each rank count, beside any simulated time."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--side", type=int, default=96, help="each rank has so many cells cubed")
    parser.add_argument("--repeats", type=int, default=3, help="the quickest counts")
    args = parser.parse_args()
    seconds_alone, (work_alone, *_) = simulate(1, args.side, args.repeats)
    simulated_seconds, simulated_counts = {}, {}
    for ranks in _SIMULATED_RANKS:
        simulated_seconds[ranks], simulated_counts[ranks] = simulate(ranks, args.side, args.repeats)
    few, many = _SIMULATED_RANKS
    seconds_to_lay_out(few, args.side)  # loads the kernels, which the first row should not pay for
    print(f"One rank takes {seconds_alone:.3f} s.")
    print_header(
        "Ranks", "Work", "Rounds", "Reductions", "MB", "Layout, s", "Model, s", "Simulated, s", "Efficiency"
    )
    for ranks in (*_SIMULATED_RANKS, *_PROJECTED_RANKS):
        growth = math.log(ranks / few) / math.log(many / few)
        counts = simulated_counts[few] + growth * (simulated_counts[many] - simulated_counts[few])
        if ranks > many:  # a count that fell between the simulated runs is not assumed to fall further
            counts = np.maximum(counts, simulated_counts[many])
        work, rounds, reductions, bytes_sent = counts
        layout_seconds = seconds_to_lay_out(ranks, args.side)
        message_seconds = (
            rounds * _SECONDS_PER_ROUND + reductions * _LATENCY * math.log2(ranks) + bytes_sent / _BANDWIDTH
        )
        model_seconds = seconds_alone * work / work_alone + message_seconds + layout_seconds
        count_cells = work / work_alone, round(rounds), round(reductions), bytes_sent / 1e6
        time_cells = layout_seconds, model_seconds, simulated_seconds.get(ranks, "")
        print_row([ranks, *count_cells, *time_cells, seconds_alone / model_seconds])


if __name__ == "__main__":
    main()
