"""The peers, each from arc arrays in memory to the value, in the fastest way that its interface allows."""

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

from benchmarks.common import Arrays


def hpf(arcs: Arrays, order: str) -> int:
    solver = thinhpf.hpf(arcs.size, len(arcs.tail), capacity_type="int32", label_order="hf", root_order=order)
    solver.set_source(arcs.source)
    solver.set_sink(arcs.sink)
    solver.add_node(arcs.size)
    solver.add_edges(arcs.tail.astype(np.uint32), arcs.head.astype(np.uint32), arcs.capacity.astype(np.int32))
    solver.mincut()
    return int(solver.compute_maxflow())


def bk_graph(arcs: Arrays, merge: bool = True) -> Any:
    """With `merge`, opposite arcs share one edge, as BK's users arrange it."""
    fed, drained = arcs.tail == arcs.source, arcs.head == arcs.sink
    inner = ~fed & ~drained & (arcs.head != arcs.source) & (arcs.tail != arcs.sink) & (arcs.tail != arcs.head)
    tail, head, forward = arcs.tail[inner], arcs.head[inner], arcs.capacity[inner]
    backward, half = np.zeros_like(forward), len(tail) // 2
    for one, other in ((slice(0, half), slice(half, None)), (slice(0, None, 2), slice(1, None, 2))):
        if merge and np.array_equal(tail[one], head[other]) and np.array_equal(head[one], tail[other]):
            tail, head, forward, backward = tail[one], head[one], forward[one], forward[other]
            break
    graph = maxflow.Graph[int](arcs.size, len(tail))
    nodes = graph.add_nodes(arcs.size)
    graph.add_edges(tail, head, forward, backward)
    supply = np.bincount(arcs.head[fed], arcs.capacity[fed], arcs.size).astype(np.int64)
    demand = np.bincount(arcs.tail[drained], arcs.capacity[drained], arcs.size).astype(np.int64)
    graph.add_grid_tedges(nodes, supply, demand)
    return graph


def or_tools(arcs: Arrays) -> int:
    solver = max_flow.SimpleMaxFlow()
    indices = solver.add_arcs_with_capacity(arcs.tail, arcs.head, arcs.capacity)
    solver.solve(arcs.source, arcs.sink)
    solver.flows(indices)
    return int(solver.optimal_flow())


def scipy_dinic(arcs: Arrays) -> int:
    entries = arcs.capacity.astype(np.int32), (arcs.tail.astype(np.int32), arcs.head.astype(np.int32))
    matrix = sparse.csr_array(entries, (arcs.size, arcs.size))
    return int(csgraph.maximum_flow(matrix, arcs.source, arcs.sink).flow_value)


CUT_PEERS: dict[str, Callable[[Arrays], int]] = {
    "HPF lifo": lambda arcs: hpf(arcs, "lifo"),
    "HPF fifo": lambda arcs: hpf(arcs, "fifo"),
    "BK": lambda arcs: int(bk_graph(arcs).maxflow()),
}
FLOW_PEERS: dict[str, Callable[[Arrays], int]] = {"OR-Tools": or_tools, "SciPy": scipy_dinic}


def timed(peer: Callable[[Arrays], int], arcs: Arrays, time_out: float) -> tuple[float, int | None]:
    """Seconds and value, from a forked process; infinity and None past the time-out."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def work() -> None:
        start = time.perf_counter()
        value = peer(arcs)
        sender.send((time.perf_counter() - start, value))

    process = context.Process(target=work)
    process.start()
    outcome = receiver.recv() if receiver.poll(time_out) else (math.inf, None)
    process.kill()
    process.join()
    return outcome
