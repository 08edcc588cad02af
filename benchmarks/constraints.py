"""Compare solving a graph that has constraints with solving the same reduction, built by hand in numpy.

Every inner vertex gets half the capacity that enters it. Or else a tenth of the arcs that carry a maximum
flow get half of that flow as their lower bound. Each side runs in a process of its own, from arrays in memory
to the flow on the user's arcs, and the sides take turns.
"""

import sys
import time
from pathlib import Path

import numpy as np

import mpiflow
from benchmarks.common import (
    ArcArrays,
    graph_arguments,
    graph_files,
    print_answer,
    print_header,
    print_row,
    reset_peak_memory,
    run_on_ranks,
    scratch_folder,
)
from mpiflow.compiled.arrays import Array
from mpiflow.run.watch import peak_bytes

_KINDS = ("vertex_capacities", "lower")


def constraint_for(arcs: ArcArrays, kind: str, seed: int) -> Array:
    """Return the vertex capacities or the lower bounds to give a graph."""
    if kind == "lower":
        flow = mpiflow.solve(arcs.graph()).flow
        return flow // 2 * (np.random.default_rng(seed).random(len(flow)) < 0.1)
    entering = np.bincount(arcs.head, np.minimum(arcs.capacity, 2**30), arcs.num_vertices).astype(np.int64)
    limits = (entering + 1) // 2
    limits[[arcs.source, arcs.sink]] = np.iinfo(np.int64).max
    return limits


class Stopwatch:
    """A caller of `solve` that adds up the time of building and solving its graphs."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def solve(self, *arcs: Array, **arguments: object) -> mpiflow.Result:
        """Return the result for the graph that `Graph.from_arcs` makes of the arguments."""
        start = time.perf_counter()
        result = mpiflow.solve(mpiflow.Graph.from_arcs(*arcs, **arguments))
        self.seconds += time.perf_counter() - start
        return result


def split_by_hand(arcs: ArcArrays, limits: Array, watch: Stopwatch) -> int:
    """Return the maximum flow with each inner vertex v split into v and v + n."""
    size = arcs.num_vertices
    inner = np.setdiff1d(np.arange(size), [arcs.source, arcs.sink])
    exit_of = np.arange(size)
    exit_of[inner] += size
    split = (
        np.r_[exit_of[arcs.tail], inner],
        np.r_[arcs.head, inner + size],
        np.r_[arcs.capacity, limits[inner]],
    )
    return watch.solve(*split, source=arcs.source, sink=arcs.sink).value


def bounded_by_hand(arcs: ArcArrays, lower: Array, watch: Stopwatch) -> int:
    """Return the maximum flow above lower bounds, by finding a feasible flow and then augmenting it."""
    size, count, room = arcs.num_vertices, len(lower), arcs.capacity - lower
    surplus = (np.bincount(arcs.head, lower, size) - np.bincount(arcs.tail, lower, size)).astype(np.int64)
    over, under = np.flatnonzero(surplus > 0), np.flatnonzero(surplus < 0)
    flow = watch.solve(
        np.r_[arcs.tail, arcs.sink, np.full(len(over), size), under],
        np.r_[arcs.head, arcs.source, over, np.full(len(under), size + 1)],
        np.r_[room, lower.sum(), surplus[over], -surplus[under]],
        source=size,
        sink=size + 1,
    ).flow
    used = np.flatnonzero(flow[:count])
    room -= flow[:count]
    more = watch.solve(
        np.r_[arcs.tail, arcs.head[used]],
        np.r_[arcs.head, arcs.tail[used]],
        np.r_[room, flow[used]],
        source=arcs.source,
        sink=arcs.sink,
    )
    flow[:count] += lower + more.flow[:count]
    flow[used] -= more.flow[count:]
    return int(flow[count]) + more.value


def worker(path: str, constraint_path: str, kind: str, side: str) -> None:
    """Solve twice, and print the second run's seconds, those spent in mpiflow, its peak memory and value."""
    for _ in range(2):  # the first run loads the kernels
        arcs = constraint = None
        reset_peak_memory()
        memory_before = peak_bytes()
        arcs, constraint, watch = ArcArrays(path), np.load(constraint_path), Stopwatch()
        start = time.perf_counter()
        if side == "by hand":
            value = (bounded_by_hand if kind == "lower" else split_by_hand)(arcs, constraint, watch)
        else:
            ends = {"source": arcs.source, "sink": arcs.sink, "num_vertices": arcs.num_vertices}
            value = watch.solve(arcs.tail, arcs.head, arcs.capacity, **ends, **{kind: constraint}).value
        seconds = time.perf_counter() - start
    print_answer(arcs.team, [seconds, watch.seconds, peak_bytes() - memory_before, value])


def main() -> None:
    """Print the ratios of time and memory for each graph and each kind of constraint."""
    parser = graph_arguments(__doc__, ["social", "matching", "volume"])
    parser.add_argument("--turns", type=int, default=2, help="the quickest counts")
    parser.set_defaults(arcs=1e7)
    args = parser.parse_args()
    print_header("Graph", "Constraint", "Time / by hand", "Time / its solves alone", "Memory / by hand")
    constraint_path = Path(scratch_folder(), "constraint.npy")
    for name, path in graph_files(args):
        for kind in _KINDS:
            np.save(constraint_path, constraint_for(ArcArrays(path), kind, args.seed))
            runs: dict[str, list] = {"stated": [], "by hand": []}
            for side in args.turns * list(runs):
                runs[side].append(
                    run_on_ranks(1, "benchmarks.constraints", "--worker", path, constraint_path, kind, side)
                )
            if len({run[-1] for of_side in runs.values() for run in of_side}) > 1:
                sys.exit("the answers differ")
            stated, by_hand = (np.min(of_side, axis=0) for of_side in runs.values())
            print_row([name, kind, stated[0] / by_hand[0], stated[0] / by_hand[1], stated[2] / by_hand[2]])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(*sys.argv[2:])
    else:
        main()
