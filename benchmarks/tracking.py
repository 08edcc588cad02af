"""An exact epoch, with 0.1% of the arcs changed by up to 10%, against solving from scratch."""

import statistics
import time

import numpy as np

import mpiflow
from benchmarks.common import (
    CLASSICS,
    Arrays,
    geometric_means,
    graph_arguments,
    graph_files,
    print_header,
    print_row,
)
from benchmarks.solvers import CUT_PEERS, bk_graph, timed

_EPOCHS = 15


class TreeReuse:
    """PyMaxflow's dynamic cuts. It cannot lower an inner arc, so it gets only the changes of terminal arcs,
    which favours it."""

    def __init__(self, arcs: Arrays) -> None:
        self._arcs, self._graph = arcs, bk_graph(arcs)
        self._graph.maxflow()

    def seconds(self, changed: np.ndarray, difference: np.ndarray) -> float:
        arcs, start = self._arcs, time.perf_counter()
        fed, drained = arcs.tail[changed] == arcs.source, arcs.head[changed] == arcs.sink
        nodes = np.r_[arcs.head[changed][fed], arcs.tail[changed][drained]]
        self._graph.add_grid_tedges(
            nodes,
            np.r_[difference[fed], 0 * difference[drained]],
            np.r_[0 * difference[fed], difference[drained]],
        )
        self._graph.mark_grid_nodes(nodes)
        self._graph.maxflow(reuse_trees=True)
        self._graph.get_grid_segments(np.arange(arcs.size))
        return time.perf_counter() - start


def main() -> None:
    args = graph_arguments(__doc__, CLASSICS).parse_args()
    print_header("Graph", "Epoch, ms", "Fastest peer / epoch", "mpiflow afresh / epoch", "Tree reuse / epoch")
    rows = []
    for name, path in graph_files(args):
        arcs, rng = Arrays(path), np.random.default_rng(args.seed)
        tracker = mpiflow.Tracker(arcs.graph())
        tracker.solve()
        reuse = TreeReuse(arcs) if name in ("photo", "volume") else None
        epochs, reused = [], []
        for _ in range(_EPOCHS):
            changed = rng.choice(len(arcs.tail), len(arcs.tail) // 1000, replace=False)
            new = np.rint(arcs.capacity[changed] * rng.uniform(0.9, 1.1, len(changed))).astype(np.int64)
            if reuse:
                reused.append(reuse.seconds(changed, new - arcs.capacity[changed]))
            arcs.capacity[changed] = new
            start = time.perf_counter()
            tracker.update(changed, new)
            result = tracker.solve()
            epochs.append(time.perf_counter() - start)
        afresh = mpiflow.solve(arcs.graph(), cut_only=True)
        peers = [timed(peer, arcs, 4 * afresh.seconds["total"] + 3) for peer in CUT_PEERS.values()]
        if {afresh.value, *(value for _, value in peers)} - {None, result.value} or np.any(
            afresh.source_side != result.source_side
        ):
            raise SystemExit(f"{name}: the tracked answer is wrong")
        epoch = statistics.mean(epochs[1:])  # the first also labels the sink side, once
        rows.append([min(seconds for seconds, _ in peers) / epoch, afresh.seconds["total"] / epoch])
        print_row([name, 1000 * epoch, *rows[-1], statistics.mean(reused) / epoch if reused else ""])
    print_row(["geometric mean", "", *geometric_means(rows), ""])


if __name__ == "__main__":
    main()
