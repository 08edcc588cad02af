"""Time a batch of random pairs against OR-Tools and on simulated ranks, and outages against solving afresh.

All times run from arrays of arcs in memory, and the two sides of each ratio take turns.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import mpiflow
from benchmarks.common import (
    ArcArrays,
    barrier,
    graph_arguments,
    graph_files,
    print_answer,
    print_header,
    print_row,
)
from benchmarks.simulation import run_simulated, simulated_team

_WARM_UP_QUESTIONS = 32  # These are asked first, so that every rank has loaded its kernels.


def random_pairs(arcs: ArcArrays, count: int, seed: int) -> list[tuple[int, int]]:
    """Return pairs of distinct vertices, none of which is one of the graph's own terminals."""
    inner = np.setdiff1d(np.arange(arcs.num_vertices), [arcs.source, arcs.sink])
    return list(map(tuple, np.random.default_rng(seed).choice(inner, (count, 2), replace=False).tolist()))


def pairs_by_mpiflow(arcs: ArcArrays, pairs: list[tuple[int, int]]) -> list[int]:
    """Return the maximum flow of each pair, from one batch. Collective."""
    return mpiflow.batch(arcs.graph(), pairs=pairs)["value"].tolist()


def pairs_by_or_tools(arcs: ArcArrays, pairs: list[tuple[int, int]]) -> list[int]:
    """Return the maximum flow of each pair by OR-Tools, whose graph is built once."""
    from ortools.graph.python import max_flow

    solver, values = max_flow.SimpleMaxFlow(), []
    solver.add_arcs_with_capacity(arcs.tail, arcs.head, arcs.capacity)
    for source, sink in pairs:
        solver.solve(source, sink)
        values.append(solver.optimal_flow())
    return values


def outages_in_a_batch(arcs: ArcArrays, closed: list[int]) -> list[int]:
    """Return the maximum flow with each of some arcs closed.

    Only scenarios can close a chosen few. They cost more than outages, since each also looks for its cut.
    """
    return mpiflow.batch(arcs.graph(), scenarios={arc: {arc: 0} for arc in closed})["value"].tolist()


def outages_afresh(arcs: ArcArrays, closed: list[int]) -> list[int]:
    """Return the maximum flow with each of some arcs closed, by building and solving a graph for each."""
    values = []
    for arc in closed:
        capacity, arcs.capacity[arc] = arcs.capacity[arc], 0
        values.append(mpiflow.solve(arcs.graph(), cut_only=True).value)
        arcs.capacity[arc] = capacity
    return values


def time_ratio(
    ours: Callable[..., Any], other: Callable[..., Any], arcs: ArcArrays, asked: list, turns: int
) -> float:
    """Return the quickest time of our function over the other's, and exit if their answers differ."""
    ours(arcs, asked[:_WARM_UP_QUESTIONS])
    seconds, answers = {ours: [], other: []}, []
    for function in turns * [ours, other]:
        start = time.perf_counter()
        answers.append(function(arcs, asked))
        seconds[function].append(time.perf_counter() - start)
    if any(one != answers[0] for one in answers):
        sys.exit("the answers differ")
    return min(seconds[ours]) / min(seconds[other])


def worker(path: str, count: str, seed: str) -> None:
    """Time a batch of pairs on simulated cores, and print its seconds and answers. Collective."""
    team = simulated_team()
    arcs = ArcArrays(path, team)
    pairs = random_pairs(arcs, int(count), int(seed))
    pairs_by_mpiflow(arcs, pairs[:_WARM_UP_QUESTIONS])
    barrier(team)
    start = time.perf_counter()
    values = pairs_by_mpiflow(arcs, pairs)
    print_answer(team, [max(team.gather(time.perf_counter() - start)), values])


def simulated_speed_up(path: Any, args: Any) -> float:
    """Return how many times as fast the pairs are on `args.ranks` simulated ranks as on one."""
    runs: dict[int, list] = {1: [], args.ranks: []}
    for ranks in args.turns * list(runs):
        runs[ranks] += run_simulated(ranks, "benchmarks.batches", "--worker", path, args.questions, args.seed)
    if len({tuple(values) for of_ranks in runs.values() for _, values in of_ranks}) > 1:
        sys.exit("the answers differ between rank counts")
    return min(runs[1])[0] / min(runs[args.ranks])[0]


def main() -> None:
    """Print the three ratios for each graph."""
    parser = graph_arguments(__doc__, ["roads"])
    parser.add_argument("--questions", type=int, default=200)
    parser.add_argument("--ranks", type=int, default=16, help="to simulate")
    parser.add_argument("--turns", type=int, default=2, help="the quickest counts")
    parser.set_defaults(arcs=1e6)
    args = parser.parse_args()
    print_header("Graph", "Pairs / OR-Tools", f"Speed-up on {args.ranks}, simulated", "Outages / afresh")
    for name, path in graph_files(args):
        arcs = ArcArrays(path)
        pairs = random_pairs(arcs, args.questions, args.seed)
        carrying = np.flatnonzero(mpiflow.solve(arcs.graph()).flow)
        closed = np.random.default_rng(args.seed).choice(carrying, args.questions, replace=False).tolist()
        print_row(
            [
                name,
                time_ratio(pairs_by_mpiflow, pairs_by_or_tools, arcs, pairs, args.turns),
                simulated_speed_up(path, args),
                time_ratio(outages_in_a_batch, outages_afresh, arcs, closed, args.turns),
            ]
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(*sys.argv[2:])
    else:
        main()
