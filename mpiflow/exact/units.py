"""Choosing the scale, which takes a bound on the flow, and reading bounds back from it. All collective."""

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
_BITS_OF_NOISE = 16  # steps to the next float, which cover `decimals.NOISE` and the check of it
_RELATIVE_ERROR = Fraction(1, 10**10)
UNBOUNDED = "the flow is unbounded: arcs of infinite capacity lead from source to sink"


def first_scale(graph: GraphRecord, ownership: Ownership | Boxes) -> Scale:
    team = graph.team
    if graph.grid and graph.grid.decimals:
        return Scale(10, graph.grid.decimals)
    largest = max(team.gather(_largest_capacity(graph)))
    if (
        not graph.has_real_capacities
        and largest < 2**30
        and largest * (graph.num_arcs + graph.num_vertices) < UNIT_LIMIT
    ):
        return Scale()
    terminal = terminal_capacities(graph)
    # Each threshold gives a bound if the arcs that reach it hold no path; the lowest gives the best.
    for threshold in (_HUGE, math.inf):
        starts_and_ends = all(team.any(np.any(capacity >= threshold)) for capacity in terminal)
        if not starts_and_ends or not _has_path(graph, ownership, threshold):
            break
    else:
        raise UnboundedFlowError(UNBOUNDED)
    own, widest = Fraction(), 0
    for piece, count in graph.capacity_chunks():
        ordinary = piece if largest < threshold else piece[piece < threshold]
        own, widest = own + count * own_total(ordinary), max(widest, ordinary.max(initial=0).item())
    bounds = [sum(team.gather(own), Fraction())]
    bounds += [total(graph, capacity) for capacity in terminal if not team.any(np.isinf(capacity).any())]
    # Ordinary arcs stay as they are where they can, so that the excesses are the paper's.
    widest = max(team.gather(widest)) if threshold == _HUGE else 0
    return scale_below(graph, max(min(bounds), Fraction(widest)) or _smallest_capacity(graph), terminal)


def _largest_capacity(graph: GraphRecord) -> int | float:
    """Return the largest of this rank's capacities and amounts. Not collective."""
    if graph.grid and not any(len(amounts.vertex) for amounts in graph.amounts):
        return graph.grid.largest_capacity()
    return max((piece.max(initial=0).item() for piece, _ in graph.capacity_chunks()), default=0)


def _smallest_capacity(graph: GraphRecord) -> Fraction:
    """A positive bound for a flow of zero, under which no arc rounds to nothing."""
    own = min(
        (piece.min(where=piece > 0, initial=1).item() for piece, _ in graph.capacity_chunks()), default=1
    )
    return Fraction(min(graph.team.gather(own)))


@dataclass(frozen=True)
class _Threshold(Scale):
    """Counts a capacity as 1 from `least` up, and otherwise as 0."""

    least: float = 0

    def units(self, capacity: Array) -> Array:
        return as_int64(capacity >= self.least)


def _has_path(graph: GraphRecord, ownership: Ownership | Boxes, threshold: float) -> bool:
    """Whether the arcs and amounts of at least `threshold` lead from a source to a sink."""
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
    if graph.team.any(network.direct or np.any(np.minimum(network.from_source, network.to_sink))):
        return True
    labelling = Labelling(network, network.excess, 1)
    for _ in labelling.update():
        pass
    return labelling.live_load > 0


def finer_scale(graph: GraphRecord, scale: Scale, flow: int, true_cut: Fraction) -> Scale | None:
    """Given a maximum flow under a scale that rounds, and its cut: a scale to solve again with, if the
    rounding mattered and can be lessened."""
    integers = (
        not graph.has_real_capacities
        or graph.rounded_integers
        and not graph.team.any(any(np.any(piece != np.floor(piece)) for piece, _ in graph.capacity_chunks()))
    )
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
    """An amount as users see it. A bound moves outwards, in `direction`, past any rounding."""
    if scale.exact and scale.exponent == 0 and amount < 2**63:
        return int(amount)
    try:
        number = float(amount)
    except OverflowError:
        if direction > 0:
            return math.inf
        raise InputError("the maximum flow is larger than the largest floating-point number") from None
    # A decimal may stand for a float that is some last bits away from it.
    for _ in range(_BITS_OF_NOISE if scale.is_decimal else 2) if direction and amount else ():
        number = math.nextafter(number, direction * math.inf)
    return number


def warn_of_ties(network: Network, side: Array, is_largest: bool) -> None:
    """Given a maximum flow under a scale that rounds: warn if arcs that count as 0 may have placed its cut.

    That is so if the cut has such an arc, and another cut that is minimal after rounding avoids it.
    """
    graph, scale = network.graph, network.scale
    arcs = network.cut_arcs(side)
    capacity = graph.capacities_at(arcs)
    vanished = arcs[(capacity > 0) & (scale.units(capacity) == 0)]
    if not graph.team.any(len(vanished)):
        return
    labelling = Labelling(network, network.excess, -1 if is_largest else 1, network.active_ranks)
    for _ in on_active_ranks(network, labelling.update()):
        pass
    other_side = (labelling.label[: network.num_owned] != UNREACHED) == is_largest
    if count := graph.team.sum(len(np.setdiff1d(vanished, network.cut_arcs(other_side)))):
        advice = (
            graph.model and graph.model.rounding_advice or "raise the smallest capacities, or make them 0"
        )
        warn(
            graph.team,
            f"rounding may have moved the cut: {count} of its arcs are below {float(scale.unit):.1g} and "
            f"count as 0, since 64 bits cannot hold them beside the others; {advice}",
        )
