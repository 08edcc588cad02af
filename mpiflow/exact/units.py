"""Choosing the scale, which takes a bound on the flow, and reading bounds back from it. All collective."""

import math
from fractions import Fraction

import numpy as np

from mpiflow.compiled.arrays import as_int64
from mpiflow.errors import InputError, UnboundedFlowError
from mpiflow.exact.labelling import Labelling
from mpiflow.graph.amounts import Amounts
from mpiflow.graph.arcs import Graph
from mpiflow.network.network import Network
from mpiflow.network.scale import UNIT_LIMIT, Scale, scale_below, terminal_capacities, total
from mpiflow.partition.ownership import Ownership

# Capacities from here up probably stand in for infinity. A wrong guess costs time, never accuracy.
_HUGE = 2**53
_RELATIVE_ERROR = Fraction(1, 10**10)


def first_scale(graph: Graph, ownership: Ownership) -> Scale:
    team, capacity = graph.team, graph._with_amounts(graph.capacity)
    largest = max(team.gather(capacity.max(initial=0).item()))
    if (
        capacity.dtype.kind == "i"
        and largest < 2**30
        and largest * (graph.num_arcs + graph.num_vertices) < UNIT_LIMIT
    ):
        return Scale()
    # Each threshold gives a bound if the arcs that reach it hold no path; the lowest gives the best.
    for threshold in (_HUGE, math.inf):
        if largest < threshold or not _has_path(graph, ownership, threshold):
            break
    else:
        raise UnboundedFlowError("the flow is unbounded: arcs of infinite capacity lead from source to sink")
    ordinary = capacity if largest < threshold else capacity[capacity < threshold]
    bounds = [total(graph, ordinary)]
    for terminal in terminal_capacities(graph):
        if not team.any(np.isinf(terminal).any()):
            bounds.append(total(graph, terminal))
    # Ordinary arcs stay as they are where they can, so that the excesses are the paper's.
    widest = max(team.gather(ordinary.max(initial=0).item())) if threshold == _HUGE else 0
    return scale_below(graph, max(min(bounds), Fraction(widest)) or _smallest_capacity(graph))


def _smallest_capacity(graph: Graph) -> Fraction:
    """A positive bound for a flow of zero, under which no arc rounds to nothing."""
    capacity = graph._with_amounts(graph.capacity)
    return Fraction(min(graph.team.gather(capacity.min(where=capacity > 0, initial=1).item())))


def _has_path(graph: Graph, ownership: Ownership, threshold: float) -> bool:
    """Whether the arcs and amounts of at least `threshold` lead from a source to a sink."""
    usable = graph.capacity >= threshold
    tail, head = graph.tail[usable], graph.head[usable]
    part = Graph(
        graph.team, tail, head, np.ones(len(tail), np.int32), graph.num_vertices, graph.sources, graph.sinks
    )
    supplies, demands = (Amounts(one.vertex, as_int64(one.amount >= threshold)) for one in graph._amounts)
    part._amounts = supplies, demands
    network = Network(part, ownership, Scale())
    if graph.team.any(network.direct or np.any(np.minimum(network.from_source, network.to_sink))):
        return True
    labelling = Labelling(network, network.excess, 1)
    for _ in labelling.update():
        pass
    return labelling.live_load > 0


def finer_scale(graph: Graph, scale: Scale, flow: int, true_cut: Fraction) -> Scale | None:
    """Given a maximum flow under a scale that rounds, and its cut: a scale to solve again with, if the
    rounding mattered and can be lessened."""
    capacity = graph._with_amounts(graph.capacity)
    integers = (
        capacity.dtype.kind == "i"
        or graph.rounded_integers
        and not graph.team.any(np.any(capacity != np.floor(capacity)))
    )
    if not integers and true_cut - flow * scale.unit <= _RELATIVE_ERROR * true_cut:
        return None
    finer = scale_below(graph, true_cut or _smallest_capacity(graph))
    if finer.exact or finer.exponent > scale.exponent:
        return finer
    if integers:
        raise InputError(
            f"the maximum flow is about {float(true_cut):.3g}, too large to compute exactly: the arcs out of "
            "the sources, and those into the sinks, each counted up to the flow, must total less than 2^62"
        )
    return None


def reported(scale: Scale, amount: Fraction | float, direction: int = 0) -> int | float:
    """An amount as users see it. A bound moves outwards, in `direction`, past any rounding."""
    if scale.exact and scale.exponent == 0 and amount < 2**63:
        return int(amount)
    try:
        number = float(amount)
    except OverflowError:
        if direction > 0:
            return math.inf
        raise InputError("the maximum flow is larger than the largest floating-point number") from None
    return (
        math.nextafter(math.nextafter(number, direction * math.inf), direction * math.inf)
        if direction and amount
        else number
    )
