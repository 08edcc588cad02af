"""The peers, which are the serial solvers that mpiflow is compared with.

Each goes from arc arrays in memory to the flow's value, in the fastest way that its interface allows.
"""

import math
import multiprocessing
import time
from collections.abc import Callable
from typing import Any

import maxflow
import numpy as np
import thinhpf
from ortools.graph.python import max_flow
from scipy import sparse
from scipy.sparse import csgraph

from benchmarks.common import ArcArrays


def hpf(arcs: ArcArrays, root_order: str) -> int:
    """Return the maximum flow's value by Hochbaum's pseudoflow algorithm, with the highest label first.

    `root_order` is "lifo" or "fifo", and orders the roots that have the same label.
    """
    solver = thinhpf.hpf(
        arcs.num_vertices, len(arcs.tail), capacity_type="int32", label_order="hf", root_order=root_order
    )
    solver.set_source(arcs.source)
    solver.set_sink(arcs.sink)
    solver.add_node(arcs.num_vertices)
    solver.add_edges(arcs.tail.astype(np.uint32), arcs.head.astype(np.uint32), arcs.capacity.astype(np.int32))
    solver.mincut()
    return int(solver.compute_maxflow())


def bk_graph(arcs: ArcArrays, merge: bool = True) -> Any:
    """Return PyMaxflow's graph of the arcs, not yet solved, for Boykov and Kolmogorov's algorithm (BK).

    With `merge`, opposite arcs share one edge, as BK's users arrange it. That happens only if the second half
    of the inner arcs reverses the first half, or if every second inner arc reverses the one before it.
    """
    from_source, to_sink = arcs.tail == arcs.source, arcs.head == arcs.sink
    inner = ~from_source & ~to_sink
    inner &= (arcs.head != arcs.source) & (arcs.tail != arcs.sink) & (arcs.tail != arcs.head)
    tail, head, forward = arcs.tail[inner], arcs.head[inner], arcs.capacity[inner]
    backward = np.zeros_like(forward)
    middle = len(tail) // 2
    in_halves = slice(0, middle), slice(middle, None)
    alternating = slice(0, None, 2), slice(1, None, 2)
    for one, other in (in_halves, alternating):
        if merge and np.array_equal(tail[one], head[other]) and np.array_equal(head[one], tail[other]):
            tail, head, forward, backward = tail[one], head[one], forward[one], forward[other]
            break
    graph = maxflow.Graph[int](arcs.num_vertices, len(tail))
    nodes = graph.add_nodes(arcs.num_vertices)
    graph.add_edges(tail, head, forward, backward)
    supply = np.bincount(arcs.head[from_source], arcs.capacity[from_source], len(nodes)).astype(np.int64)
    demand = np.bincount(arcs.tail[to_sink], arcs.capacity[to_sink], len(nodes)).astype(np.int64)
    graph.add_grid_tedges(nodes, supply, demand)
    return graph


def or_tools(arcs: ArcArrays) -> int:
    """Return the maximum flow's value by OR-Tools. The arcs' flows are fetched too, so that this is timed."""
    solver = max_flow.SimpleMaxFlow()
    indices = solver.add_arcs_with_capacity(arcs.tail, arcs.head, arcs.capacity)
    solver.solve(arcs.source, arcs.sink)
    solver.flows(indices)
    return int(solver.optimal_flow())


def scipy_dinic(arcs: ArcArrays) -> int:
    """Return the maximum flow's value by SciPy, which uses Dinic's algorithm."""
    entries = arcs.capacity.astype(np.int32), (arcs.tail.astype(np.int32), arcs.head.astype(np.int32))
    matrix = sparse.csr_array(entries, (arcs.num_vertices, arcs.num_vertices))
    return int(csgraph.maximum_flow(matrix, arcs.source, arcs.sink).flow_value)


# The peers that find only a minimum cut.
CUT_PEERS: dict[str, Callable[[ArcArrays], int]] = {
    "HPF lifo": lambda arcs: hpf(arcs, "lifo"),
    "HPF fifo": lambda arcs: hpf(arcs, "fifo"),
    "BK": lambda arcs: int(bk_graph(arcs).maxflow()),
}
# The peers that also give the flow on every arc.
FLOW_PEERS: dict[str, Callable[[ArcArrays], int]] = {"OR-Tools": or_tools, "SciPy": scipy_dinic}


def time_peer(peer: Callable[[ArcArrays], int], arcs: ArcArrays, time_out: float) -> tuple[float, int | None]:
    """Run a peer in a forked process, and return its seconds and the flow's value.

    If it has not finished after `time_out` seconds, kill it and return infinity and None.
    """
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def solve_and_send() -> None:
        start = time.perf_counter()
        value = peer(arcs)
        sender.send((time.perf_counter() - start, value))

    process = context.Process(target=solve_and_send)
    process.start()
    outcome = receiver.recv() if receiver.poll(time_out) else (math.inf, None)
    process.kill()
    process.join()
    return outcome
