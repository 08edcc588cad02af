"""What the library's calls cost beside their peers', each as a ratio from one run."""

import time
from collections.abc import Callable
from typing import Any

import maxflow
import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

import mpiflow
from benchmarks.common import print_header, print_row
from mpiflow.graph.generators import generate
from mpiflow.library.graph import public_graph
from mpiflow.parallel.team import Team


def ratio(ours: Callable[[], Any], theirs: Callable[[], Any], repeats: int) -> float:
    """Of the quickest times, taking turns."""
    seconds = np.zeros((repeats, 2))
    for turn, side in np.ndindex(seconds.shape):
        start = time.perf_counter()
        (ours, theirs)[side]()
        seconds[turn, side] = time.perf_counter() - start
    return float(np.divide(*seconds.min(axis=0)))


def pymaxflow_grid(bias: Any) -> None:
    graph = maxflow.Graph[int](bias.size, 13 * bias.size)
    nodes = graph.add_grid_nodes(bias.shape)
    graph.add_grid_edges(nodes, 3, (np.arange(27) > 13).reshape(3, 3, 3), symmetric=True)
    graph.add_grid_tedges(nodes, bias.clip(0), (-bias).clip(0))


def main() -> None:
    rng = np.random.default_rng(0)
    print_header("Call", "Time over the other's")
    tiny = sparse.csr_array(rng.integers(0, 20, (8, 8), np.int32) * (rng.random((8, 8)) < 0.5))
    times = ratio(lambda: mpiflow.maximum_flow(tiny, 0, 7), lambda: csgraph.maximum_flow(tiny, 0, 7), 300)
    print_row(["`maximum_flow` on 8 vertices, against SciPy", times])
    G = nx.random_regular_graph(6, 100, seed=0)
    times = ratio(
        lambda: nx.node_connectivity(G, flow_func=mpiflow.networkx_flow), lambda: nx.node_connectivity(G), 5
    )
    print_row(["`node_connectivity` on 100 vertices of degree 6, against NetworkX's default", times])
    bias = rng.integers(-50, 50, (80, 80, 80))
    times = ratio(lambda: mpiflow.Graph.from_grid(bias, 3, neighbours=26), lambda: pymaxflow_grid(bias), 3)
    print_row(["`from_grid` on 80^3 cells with 26 neighbours, against PyMaxflow", times])
    for family in ("segmentation3d", "power-law"):
        graph = public_graph(generate(Team(), family, 7 * 10**6))
        times = ratio(lambda g=graph: mpiflow.solve(g, acyclic=True), lambda g=graph: mpiflow.solve(g), 2)
        print_row([f"`acyclic=True` on `{family}`, against any flow", times])


if __name__ == "__main__":
    main()
