"""Compare the time of some library calls with that of their counterparts, on one rank."""

import time
from collections.abc import Callable
from functools import partial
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


def time_ratio(ours: Callable[[], Any], theirs: Callable[[], Any], repeats: int) -> float:
    """Call two functions in turns, and return the quickest time of `ours` over the quickest of `theirs`."""
    our_seconds, their_seconds = [], []
    for _ in range(repeats):
        for call, seconds in ((ours, our_seconds), (theirs, their_seconds)):
            start = time.perf_counter()
            call()
            seconds.append(time.perf_counter() - start)
    return min(our_seconds) / min(their_seconds)


def build_pymaxflow_grid(terminal: Any) -> None:
    """Build PyMaxflow's graph of a 3D grid with 26 neighbours and these terminal weights, and discard it."""
    graph = maxflow.Graph[int](terminal.size, 13 * terminal.size)
    nodes = graph.add_grid_nodes(terminal.shape)
    # The stencil has the 13 neighbours that follow its centre. `symmetric` adds the opposite ones.
    stencil = (np.arange(27) > 13).reshape(3, 3, 3)
    graph.add_grid_edges(nodes, 3, stencil, symmetric=True)
    graph.add_grid_tedges(nodes, terminal.clip(0), (-terminal).clip(0))


def main() -> None:
    """Print a table with the ratio of the times for each pair of calls."""
    rng = np.random.default_rng(0)
    print_header("Call", "Time over the other's")

    tiny = sparse.csr_array(rng.integers(0, 20, (8, 8), np.int32) * (rng.random((8, 8)) < 0.5))
    ratio = time_ratio(
        lambda: mpiflow.maximum_flow(tiny, 0, 7), lambda: csgraph.maximum_flow(tiny, 0, 7), repeats=300
    )
    print_row(["`maximum_flow` on 8 vertices, against SciPy", ratio])

    regular = nx.random_regular_graph(6, 100, seed=0)
    ratio = time_ratio(
        lambda: nx.node_connectivity(regular, flow_func=mpiflow.networkx_flow),
        lambda: nx.node_connectivity(regular),
        repeats=5,
    )
    print_row(["`node_connectivity` on 100 vertices of degree 6, against NetworkX's default", ratio])

    terminal = rng.integers(-50, 50, (80, 80, 80))
    ratio = time_ratio(
        lambda: mpiflow.Graph.from_grid(terminal, 3, neighbours=26),
        lambda: build_pymaxflow_grid(terminal),
        repeats=3,
    )
    print_row(["`from_grid` on 80^3 cells with 26 neighbours, against PyMaxflow", ratio])

    for family in ("segmentation3d", "power-law"):
        graph = public_graph(generate(Team(), family, 7 * 10**6))
        ratio = time_ratio(
            partial(mpiflow.solve, graph, acyclic=True), partial(mpiflow.solve, graph), repeats=2
        )
        print_row([f"`acyclic=True` on `{family}`, against any flow", ratio])


if __name__ == "__main__":
    main()
