"""Compare the time of an exact epoch of a `Tracker` with that of solving from scratch, on one rank.

Each epoch changes 0.1% of the arcs by up to 10%.
"""

import statistics
import time

import numpy as np

import mpiflow
from benchmarks.common import (
    CLASSICS,
    ArcArrays,
    geometric_means,
    graph_arguments,
    graph_files,
    print_header,
    print_row,
)
from benchmarks.solvers import CUT_PEERS, bk_graph, time_peer

_EPOCHS = 15  # Each graph gets this many epochs. More give a steadier mean, but take longer.


class TreeReuse:
    """PyMaxflow's dynamic cuts, which keep their search trees from one epoch to the next.

    PyMaxflow cannot lower an inner arc. So it gets only the changes of terminal arcs, which favours it.
    """

    def __init__(self, arcs: ArcArrays) -> None:
        self._arcs = arcs
        self._graph = bk_graph(arcs)
        self._graph.maxflow()

    def time_epoch(self, changed: np.ndarray, difference: np.ndarray) -> float:
        """Update the graph, find its cut again, and return the seconds that this took.

        `changed` has indices of arcs, and `difference` what is added to their capacities. Only the terminal
        arcs among them are updated.
        """
        arcs = self._arcs
        start = time.perf_counter()
        from_source, to_sink = arcs.tail[changed] == arcs.source, arcs.head[changed] == arcs.sink
        nodes = np.r_[arcs.head[changed][from_source], arcs.tail[changed][to_sink]]
        supply, demand = difference[from_source], difference[to_sink]
        self._graph.add_grid_tedges(
            nodes, np.r_[supply, np.zeros_like(demand)], np.r_[np.zeros_like(supply), demand]
        )
        self._graph.mark_grid_nodes(nodes)
        self._graph.maxflow(reuse_trees=True)
        self._graph.get_grid_segments(np.arange(arcs.num_vertices))
        return time.perf_counter() - start


def main() -> None:
    """Print for each graph the mean time of an epoch, and how many times as long the alternatives take.

    The last epoch's answer is checked against the solvers that start from scratch.
    """
    args = graph_arguments(__doc__, CLASSICS).parse_args()
    print_header("Graph", "Epoch, ms", "Fastest peer / epoch", "mpiflow afresh / epoch", "Tree reuse / epoch")
    rows = []
    for name, path in graph_files(args):
        arcs = ArcArrays(path)
        rng = np.random.default_rng(args.seed)
        tracker = mpiflow.Tracker(arcs.graph())
        tracker.solve()
        reuse = TreeReuse(arcs) if name in ("photo", "volume") else None
        epoch_seconds, reuse_seconds = [], []
        for _ in range(_EPOCHS):
            changed = rng.choice(len(arcs.tail), len(arcs.tail) // 1000, replace=False)
            capacity = np.rint(arcs.capacity[changed] * rng.uniform(0.9, 1.1, len(changed))).astype(np.int64)
            if reuse:
                reuse_seconds.append(reuse.time_epoch(changed, capacity - arcs.capacity[changed]))
            arcs.capacity[changed] = capacity
            start = time.perf_counter()
            tracker.update(changed, capacity)
            tracked = tracker.solve()
            epoch_seconds.append(time.perf_counter() - start)

        afresh = mpiflow.solve(arcs.graph(), cut_only=True)
        time_out = 4 * afresh.seconds["total"] + 3
        peer_runs = [time_peer(peer, arcs, time_out) for peer in CUT_PEERS.values()]
        values = {tracked.value, afresh.value}
        values.update(value for _, value in peer_runs if value is not None)
        if len(values) > 1 or np.any(afresh.source_side != tracked.source_side):
            raise SystemExit(f"{name}: the tracked answer is wrong")

        # The first epoch is left out, because it also labels the sink side, which happens only once.
        mean_epoch = statistics.mean(epoch_seconds[1:])
        peer_seconds = min(seconds for seconds, _ in peer_runs)
        ratios = [peer_seconds / mean_epoch, afresh.seconds["total"] / mean_epoch]
        rows.append(ratios)
        reuse_ratio = statistics.mean(reuse_seconds) / mean_epoch if reuse else ""
        print_row([name, 1000 * mean_epoch, *ratios, reuse_ratio])
    print_row(["geometric mean", "", *geometric_means(rows), ""])


if __name__ == "__main__":
    main()
