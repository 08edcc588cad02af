"""Choosing the scale that turns capacities into integer units, and turning results back into the user's
numbers.

All methods compute in 64-bit integers. A capacity above the maximum flow can be cut down without changing any
minimum cut, so a scale only has to tell apart the capacities up to some upper bound on the flow. The tighter
that bound is, the finer the unit can be. The first scale rests on a rough bound from sums of capacities. If
it had to round, the cut that it led to is a better bound, and may allow a second solve with a finer scale.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.errors import InputError, UnboundedFlowError, warn
from mpiflow.exact.labelling import Labelling
from mpiflow.exact.labels import UNREACHED
from mpiflow.exact.pacing import on_active_ranks
from mpiflow.graph.record import GraphRecord
from mpiflow.network.lattice import LatticeNetwork
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.network import Network
from mpiflow.network.scale import UNIT_LIMIT, Scale, own_total, scale_below, terminal_capacities, total
from mpiflow.partition.boxes import Boxes
from mpiflow.partition.ownership import Ownership

# Capacities from here up probably stand in for infinity. A wrong guess costs time, never accuracy.
_HUGE = 2**53
# Integer capacities below this are used as they are, without a search for a bound, if their sum fits too.
_SMALL_CAPACITY = 2**30
# A reported bound moves outwards by this many neighbouring floats. Under a decimal scale, that must cover
# `decimals.NOISE` and the rounding in the check of it.
_DECIMAL_MARGIN_ULPS = 16
_MARGIN_ULPS = 2  # under any other scale
# A flow with real capacities is accurate enough if it is within this fraction of its cut's true capacity. A
# larger value spares more second solves, but accepts less accurate answers.
_RELATIVE_ERROR = Fraction(1, 10**10)
UNBOUNDED = "the flow is unbounded: arcs of infinite capacity lead from source to sink"


def first_scale(graph: GraphRecord, ownership: Ownership | Boxes) -> Scale:
    """Return the scale for the first solve of a graph, before anything is known of its flow. Collective.

    A grid with a fixed number of decimals, and small integer capacities, need no search. Any other graph gets
    the best scale under a rough upper bound on its flow. Raise UnboundedFlowError if infinite arcs lead from
    a source to a sink.
    """
    if graph.grid and graph.grid.decimals:
        return Scale(10, graph.grid.decimals)
    largest = max(graph.team.gather(_largest_capacity(graph)))
    if (
        not graph.has_real_capacities
        and largest < _SMALL_CAPACITY
        and largest * (graph.num_arcs + graph.num_vertices) < UNIT_LIMIT
    ):
        return Scale()
    terminal = terminal_capacities(graph)
    threshold = _threshold_without_path(graph, ownership, terminal)
    bound = _bound_on_flow(graph, terminal, threshold, largest)
    return scale_below(graph, bound or _smallest_capacity(graph), terminal)


def scale_for_any_terminals(graph: GraphRecord) -> Scale:
    """Return a scale whose ceiling is above the flow between any two vertices of a graph. Collective.

    The exception is a flow that can pass from one to the other over huge or infinite arcs alone.
    """
    own_sum = sum(
        (count * own_total(chunk[chunk < _HUGE]) for chunk, count in graph.capacity_chunks()), Fraction()
    )
    bound = sum(graph.team.gather(own_sum), Fraction()) or _smallest_capacity(graph)
    no_arcs = graph.counted_amounts(0)[:0]
    return scale_below(graph, bound, (no_arcs, no_arcs))


def _threshold_without_path(
    graph: GraphRecord, ownership: Ownership | Boxes, terminal: tuple[Array, Array]
) -> float:
    """Return `_HUGE` if the arcs of at least that capacity form no path from a source to a sink, and else
    infinity. Collective.

    Some cut then has only arcs below the threshold, and the lower threshold gives the better bound.
    `terminal` has this rank's capacities out of the sources and into the sinks. Raise UnboundedFlowError if
    even the infinite arcs form a path.
    """
    for threshold in (_HUGE, math.inf):
        at_both_terminals = all(graph.team.any(np.any(capacity >= threshold)) for capacity in terminal)
        if not at_both_terminals or not _has_path(graph, ownership, threshold):
            return threshold
    raise UnboundedFlowError(UNBOUNDED)


def _bound_on_flow(
    graph: GraphRecord, terminal: tuple[Array, Array], threshold: float, largest: int | float
) -> Fraction:
    """Return an upper bound on the maximum flow, given that the arcs of at least `threshold` form no path.
    Collective.

    The flow is at most the sum of all *ordinary* capacities, those below the threshold. It is also at most
    the sum of either array in `terminal`: the capacities out of the sources, and those into the sinks.
    `largest` is the largest capacity on any rank.
    """
    team = graph.team
    own_sum, widest = Fraction(), 0
    for chunk, count in graph.capacity_chunks():
        ordinary = chunk if largest < threshold else chunk[chunk < threshold]
        own_sum += count * own_total(ordinary)
        widest = max(widest, ordinary.max(initial=0).item())
    bounds = [sum(team.gather(own_sum), Fraction())]
    for capacity in terminal:
        if not team.any(np.isinf(capacity).any()):
            bounds.append(total(graph, capacity))
    # The scale cuts capacities down to the bound. Ordinary arcs are spared that where they can be, so that
    # the excesses are those of the paper's method.
    widest = max(team.gather(widest)) if threshold == _HUGE else 0
    return max(min(bounds), Fraction(widest))


def _largest_capacity(graph: GraphRecord) -> int | float:
    """Return the largest of this rank's capacities and amounts. Not collective."""
    if graph.grid and not any(len(amounts.vertex) for amounts in graph.amounts):
        return graph.grid.largest_capacity()
    return max((chunk.max(initial=0).item() for chunk, _ in graph.capacity_chunks()), default=0)


def _smallest_capacity(graph: GraphRecord) -> Fraction:
    """Return the smallest positive capacity on any rank, or 1 if that is less. Collective.

    It stands in for a bound of zero on the flow, because under this bound no arc rounds to nothing.
    """
    own = 1
    for chunk, _ in graph.capacity_chunks():
        own = min(own, chunk.min(where=chunk > 0, initial=1).item())
    return Fraction(min(graph.team.gather(own)))


@dataclass(frozen=True)
class _Threshold(Scale):
    """A scale that counts a capacity of at least `least` as 1 unit, and any smaller one as 0."""

    least: float = 0

    def units(self, capacity: Array) -> Array:
        return as_int64(capacity >= self.least)


def _has_path(graph: GraphRecord, ownership: Ownership | Boxes, threshold: float) -> bool:
    """Return whether the arcs and amounts of at least `threshold` form a path from a source to a sink.
    Collective.
    """
    scale = _Threshold(exponent=1, least=threshold)
    network: Network
    if isinstance(ownership, Boxes):
        network = LatticeNetwork(graph, ownership, scale)
    else:
        usable = graph.capacity >= threshold
        arcs = graph.tail[usable], graph.head[usable], graph.capacity[usable]
        part = GraphRecord(
            graph.team, *arcs, graph.num_vertices, graph.sources, graph.sinks, amounts=graph.amounts
        )
        network = ListedNetwork(part, ownership, scale)
    # A path of one or two terminal arcs leaves no excess, so the labels would not show it.
    if graph.team.any(network.direct or np.any(np.minimum(network.from_source, network.to_sink))):
        return True
    labelling = Labelling(network, network.excess, 1)
    for _ in labelling.update():
        pass
    return labelling.live_load > 0


def _stands_for_integers(graph: GraphRecord) -> bool:
    """Return whether the capacities are meant as integers, so that only an exact answer will do. Collective.

    That includes floats that are all whole, if some were given as integers too long for a float.
    """
    if not graph.has_real_capacities:
        return True
    if not graph.rounded_integers:
        return False
    has_fractions = any(np.any(chunk != np.floor(chunk)) for chunk, _ in graph.capacity_chunks())
    return not graph.team.any(has_fractions)


def finer_scale(graph: GraphRecord, scale: Scale, flow: int, true_cut: Fraction) -> Scale | None:
    """Return a finer scale to solve again with, or None if the rounding did not matter or cannot be lessened.
    Collective.

    `flow` is the maximum flow in the units of `scale`, which rounds. `true_cut` is the capacity of its cut in
    the graph's own numbers. Raise InputError if the capacities are integers and no finer scale exists.
    """
    integers = _stands_for_integers(graph)
    if not integers and true_cut - flow * scale.unit <= _RELATIVE_ERROR * true_cut:
        return None
    finer = scale_below(graph, true_cut or _smallest_capacity(graph), terminal_capacities(graph))
    if finer.exact or finer.exponent > scale.exponent:
        return finer
    if integers:
        raise InputError(
            f"the maximum flow is about {float(true_cut):.3g}, too large to compute exactly: the arcs out of "
            "the sources, and those into the sinks, each counted up to the flow, must total less than 2^62"
        )
    return None


def reported(scale: Scale, amount: Fraction | float, direction: int = 0) -> int | float:
    """Return an `amount` of flow as users see it: an int if the scale's unit is exactly 1 and it fits 64
    bits, else a float.

    `direction` is -1 for a lower bound and +1 for an upper bound. A float then moves a little that way, so
    that it is still a bound after any rounding. Raise InputError if the amount is too large for a float,
    unless it is an upper bound, which becomes infinity.
    """
    if scale.exact and scale.exponent == 0 and amount < 2**63:
        return int(amount)
    try:
        number = float(amount)
    except OverflowError:
        if direction > 0:
            return math.inf
        raise InputError("the maximum flow is larger than the largest floating-point number") from None
    if direction and amount:
        # A decimal may stand for a float that differs from it in the last few bits.
        margin = _DECIMAL_MARGIN_ULPS if scale.is_decimal else _MARGIN_ULPS
        for _ in range(margin):
            number = math.nextafter(number, direction * math.inf)
    return number


def warn_of_ties(network: Network, side: Array, is_largest: bool) -> None:
    """Warn if capacities that were rounded to 0 may have decided where the minimum cut lies. Collective.

    The network must hold a maximum flow under a scale that rounds. `side` is its smallest source side on the
    owned vertices, or the largest if `is_largest`. The warning comes if that cut has an arc that was rounded
    to 0, and the minimum cut at the other extreme avoids that arc.
    """
    graph, scale = network.graph, network.scale
    arcs = network.cut_arcs(side)
    capacity = graph.capacities_at(arcs)
    vanished = arcs[(capacity > 0) & (scale.units(capacity) == 0)]
    if not graph.team.any(len(vanished)):
        return
    # The smallest source side is what excess can reach, and the largest is what cannot reach a deficit.
    labelling = Labelling(network, network.excess, -1 if is_largest else 1, network.active_ranks)
    for _ in on_active_ranks(network, labelling.update()):
        pass
    other_side = (labelling.label[: network.num_owned] != UNREACHED) == is_largest
    count = graph.team.sum(len(np.setdiff1d(vanished, network.cut_arcs(other_side))))
    if count:
        advice = "raise the smallest capacities, or make them 0"
        if graph.model and graph.model.rounding_advice:
            advice = graph.model.rounding_advice
        warn(
            graph.team,
            f"rounding may have moved the cut: {count} of its arcs are below {float(scale.unit):.1g} and "
            f"count as 0, since 64 bits cannot hold them beside the others; {advice}",
        )
