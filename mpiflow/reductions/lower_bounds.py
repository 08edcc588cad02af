"""The reduction of lower bounds to two maximum flows.

Give each arc its lower bound as flow. That leaves a surplus at some vertices and a deficit at others.

1. The *feasibility graph* looks for a further flow that carries all surplus to the deficits. It has the room
   that the arcs have left, and three more vertices: a source that supplies the surplus, a sink that takes the
   deficits, and a *hub*, through which whatever the user's sinks take goes back to the user's sources.
2. The two flows together are feasible. A maximum flow in their *residual graph* makes them a maximum one.

Differences and sums of decimals are not exact in floats. So both graphs count in a power of ten that makes
all numbers whole, if there is one.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mpiflow.compiled import decimals
from mpiflow.compiled.arrays import Array, as_int64, narrowed, smallest_type
from mpiflow.errors import InputError
from mpiflow.exact import units
from mpiflow.graph.amounts import Amounts
from mpiflow.graph.constraints import checked_lower_bounds
from mpiflow.graph.record import GraphRecord
from mpiflow.network.scale import Scale, exponents_to_try
from mpiflow.parallel.route import Route, owners, reslice
from mpiflow.parallel.team import chunks_of
from mpiflow.reductions.reduction import Reduction

# The sum of the lower bounds has at most this many bits in an integer, and in a float that must be exact.
_INTEGER_BITS = 60
_FLOAT_BITS = 51
# Where numbers are no decimals, the bounds on the flow allow for errors of this fraction of the flow and of
# the sum of the lower bounds. It is the accuracy that the solvers promise for such numbers.
_RELATIVE_ERROR = 1e-10


class FeasibleFlow(NamedTuple):
    """A flow that meets all lower bounds, in the unit of the reductions."""

    above_lower: Array  # for each of this rank's arcs, its flow less its lower bound
    at_terminals: Array  # what each source supplies, and then what each sink takes; the same on all ranks


def _exact_decimals(graph: GraphRecord, sum_of_lower: Fraction) -> int | None:
    """Return the number of decimals in which a graph's numbers are all whole, or None. Collective.

    A capacity that is then too large to be exact does not count. No feasible flow needs to fill it.
    """
    team, lower = graph.team, graph.constraints.lower
    assert lower is not None
    if not graph.has_real_capacities:
        if sum_of_lower >= 2**_INTEGER_BITS:
            raise InputError(f"the lower bounds must total less than 2^{_INTEGER_BITS}")
        return 0
    chunks = [chunk for chunk, _ in graph.capacity_chunks()] + [lower[one] for one in chunks_of(len(lower))]

    def is_whole(values: Array, exponent: int) -> bool:
        with np.errstate(over="ignore"):
            in_units = np.rint(decimals.in_units(values, exponent))
        return bool(np.all(decimals.match_units(values, in_units, exponent) | (in_units > 2**_FLOAT_BITS)))

    for exponent in exponents_to_try(team, chunks, sum_of_lower):
        fits = sum_of_lower * Fraction(10) ** exponent < 2**_FLOAT_BITS
        if fits and not team.any(not all(is_whole(chunk, exponent) for chunk in chunks)):
            return exponent
    return None


class LowerBounds:
    """The way from a graph with lower bounds to its two reductions, and back. All methods are collective.

    `exponent` says that the reductions count in units of 10^-exponent. It is None if no such unit is exact.
    """

    def __init__(self, reduction: Reduction) -> None:
        self.graph, self.groups = graph, _ = reduction
        assert graph.constraints.lower is not None
        self.lower = graph.constraints.lower
        with graph.team.agreement():
            if np.any(self.lower > graph.capacity):  # a program may have changed the capacities
                checked_lower_bounds(self.lower, graph.capacity, lambda k: f"this rank's arc {k}")
        self._sum_of_lower = Fraction(graph.team.sum_of_floats(np.sum(self.lower, dtype=float)))
        self.exponent = _exact_decimals(graph, self._sum_of_lower)

    def in_units(self, values: Array) -> Array:
        """Return some of the graph's numbers in the unit of the reductions. Not collective."""
        if not self.graph.has_real_capacities:
            return values
        if self.exponent is None:
            return values.astype(float, copy=False)
        with np.errstate(over="ignore"):
            scaled = np.rint(decimals.in_units(values, self.exponent))
        return np.where(np.isinf(values), np.inf, np.minimum(scaled, np.finfo(float).max))

    def from_units(self, values: Array) -> Array:
        """Return numbers of the reductions in the graph's own measure. Not collective."""
        return decimals.from_units(values, self.exponent) if self.exponent else values

    def _room(self) -> Array:
        """Return a new array with the capacity less the lower bound of each of this rank's arcs, in units."""
        capacity, lower = self.in_units(self.graph.capacity), self.in_units(self.lower)
        is_narrow = capacity.dtype.kind == "i" and capacity.max(initial=0) < 2**31
        return np.asarray(
            np.subtract(capacity, lower, dtype=np.int32 if is_narrow else None, casting="unsafe")
        )

    def _bits_for_sums(self) -> int:
        """Return the power of two that scales real lower bounds to integers whose sum just fits 64 bits.

        Sums of integers do not depend on their order, so this and the surplus are the same on any ranks.
        """
        team = self.graph.team
        _, magnitude = math.frexp(max(team.gather(float(self.lower.max(initial=0)))))
        coarse_bits = 20  # enough that rounding each bound up hardly adds to their sum
        coarse_sum = team.sum(np.ceil(np.ldexp(self.lower, coarse_bits - magnitude)).astype(np.int64).sum())
        return _INTEGER_BITS - coarse_sum.bit_length() + coarse_bits - magnitude

    def _surplus(self) -> Array:
        """Return what the lower bounds bring to each vertex of this rank's share, less what they take."""
        graph, team = self.graph, self.graph.team
        bits = self._bits_for_sums() if self.exponent is None else 0
        first_vertex, end = graph.vertex_offsets[team.rank : team.rank + 2]
        surplus = np.zeros(end - first_vertex, np.int64)
        for chunk in team.rounds(graph.num_own_arcs):
            arcs = chunk.start + np.flatnonzero(self.lower[chunk] != 0)
            amount = self.in_units(self.lower[arcs])
            amount = as_int64(np.rint(np.ldexp(amount, bits)) if self.exponent is None else amount)
            for sign, ends in ((1, graph.head[arcs]), (-1, graph.tail[arcs])):
                route = Route(team, owners(graph.vertex_offsets, ends))
                np.add.at(surplus, route.send(as_int64(ends)) - first_vertex, sign * route.send(amount))
        return np.ldexp(surplus, -bits) if graph.has_real_capacities else surplus

    def amounts_in_units(self, kind: int, unlimited: float) -> Array:
        """Return the amount of each source (`kind` 0) or sink (1), up to `unlimited`. Not collective."""
        terminals, limited = (self.graph.sources, self.graph.sinks)[kind], self.graph.amounts[kind]
        amounts = np.full(len(terminals), unlimited)
        amounts[terminals.searchsorted(limited.vertex)] = np.minimum(self.in_units(limited.amount), unlimited)
        return amounts

    def feasibility_graph(self) -> Reduction:
        """Return the graph whose maximum flow fills all arcs out of its source if the bounds can be met."""
        graph, team = self.graph, self.graph.team
        hub, source, sink = graph.num_vertices + np.arange(3)
        surplus = self._surplus()
        vertex = graph.vertex_offsets[team.rank] + np.flatnonzero(surplus)
        surplus = surplus[surplus != 0]
        # No terminal has to pass more than all surplus. With twice that, its arc is in no minimum cut.
        if graph.has_real_capacities:  # whose exact sum would depend on the ranks
            ample = 2 * max(team.gather(np.abs(surplus).max(initial=0).item())) * team.sum(len(surplus))
        else:
            ample = team.sum(np.abs(surplus).sum())
        at_hub = [
            np.r_[np.full(len(graph.sources), hub), graph.sinks],
            np.r_[graph.sources, np.full(len(graph.sinks), hub)],
            np.r_[self.amounts_in_units(0, ample), self.amounts_in_units(1, ample)],
        ]
        hub_tail, hub_head, hub_capacity = (column if team.rank == 0 else column[:0] for column in at_hub)
        id_type = smallest_type(0, int(sink), [np.int32])
        feasibility = GraphRecord(
            team,
            np.concatenate([graph.tail, np.where(surplus > 0, source, vertex), hub_tail], dtype=id_type),
            np.concatenate([graph.head, np.where(surplus > 0, vertex, sink), hub_head], dtype=id_type),
            np.concatenate([self._room(), narrowed(np.abs(surplus)), narrowed(hub_capacity)]),
            graph.num_vertices + 3,
            sources=np.array([source]),
            sinks=np.array([sink]),
        )
        return Reduction(feasibility, [*self.groups, len(surplus), len(hub_tail)])

    def without_added_vertices(self, share: Array) -> Array:
        """Return this rank's share of the graph's vertices, from an array over the feasibility graph's."""
        graph = self.graph
        offsets = graph.team.even_offsets(graph.num_vertices + 3).clip(0, graph.num_vertices)
        own = share[: np.diff(offsets)[graph.team.rank]]
        return reslice(graph.team, own, offsets, graph.vertex_offsets)

    def feasible_flow(self, flow: Array) -> FeasibleFlow:
        """Return the feasible flow that a maximum `flow` of the feasibility graph stands for."""
        graph = self.graph
        at_terminals = (
            flow[len(flow) - len(graph.sources) - len(graph.sinks) :] if graph.team.rank == 0 else None
        )
        return FeasibleFlow(flow[: graph.num_own_arcs], np.array(graph.team.broadcast(at_terminals)))

    def residual_graph(self, feasible: FeasibleFlow) -> Reduction:
        """Return the graph of what each arc can carry beyond a feasible flow, and what it can give back."""
        graph = self.graph
        used_arcs = np.flatnonzero(feasible.above_lower != 0)
        room = self._room()
        room[used_arcs] = np.maximum(room[used_arcs] - feasible.above_lower[used_arcs], 0)
        amounts = []
        used_by_kind = np.split(feasible.at_terminals, [len(graph.sources)])
        for terminals, limited, used in zip(
            (graph.sources, graph.sinks), graph.amounts, used_by_kind, strict=True
        ):
            left = self.in_units(limited.amount) - used[terminals.searchsorted(limited.vertex)]
            amounts.append(Amounts(limited.vertex, np.maximum(left, 0)))
        id_type = smallest_type(0, graph.num_vertices, [np.int32])
        residual = GraphRecord(
            graph.team,
            np.concatenate([graph.tail, graph.head[used_arcs]], dtype=id_type),
            np.concatenate([graph.head, graph.tail[used_arcs]], dtype=id_type),
            np.concatenate([room, feasible.above_lower[used_arcs].astype(room.dtype)]),
            graph.num_vertices,
            graph.sources,
            graph.sinks,
            rounded_integers=graph.rounded_integers and not self.exponent,
            amounts=(amounts[0], amounts[1]),
        )
        opposite_groups = np.diff(used_arcs.searchsorted(np.cumsum([0, *self.groups]))).tolist()
        return Reduction(residual, [*self.groups, *opposite_groups])

    def whole_flow(self, feasible: FeasibleFlow, residual_flow: Array) -> Array:
        """Return the flow on this rank's arcs, given a flow in the residual graph. Not collective."""
        graph, num_arcs = self.graph, self.graph.num_own_arcs
        is_whole = self.exponent == 0 and residual_flow.dtype.kind == "i"
        flow = residual_flow[:num_arcs].astype(np.int64 if is_whole else float)
        flow[np.flatnonzero(feasible.above_lower != 0)] -= residual_flow[num_arcs:]
        for chunk in chunks_of(num_arcs):
            lower, capacity = self.lower[chunk], graph.capacity[chunk]
            flow[chunk] += feasible.above_lower[chunk].astype(flow.dtype)
            flow[chunk] += self.in_units(lower).astype(flow.dtype)
            if not is_whole:  # rounding must not take a flow past its bounds
                flow[chunk] = self.from_units(flow[chunk]).clip(lower, capacity)
        return flow

    def whole_value(self, feasible: FeasibleFlow, value: int | float, direction: int = 0) -> int | float:
        """Return the value of a flow, given its `value` in the residual graph. Not collective.

        `direction` is -1 for a lower bound and +1 for an upper bound, which then allow for any rounding.
        """
        if value == math.inf:
            return value
        supplied = feasible.at_terminals[: len(self.graph.sources)]
        whole = Fraction(value) + Fraction(
            math.fsum(supplied) if supplied.dtype.kind == "f" else int(supplied.sum())
        )
        if self.exponent is None:
            return max(float(whole) + direction * _RELATIVE_ERROR * float(whole + self._sum_of_lower), 0.0)
        scale = Scale(10, self.exponent, exact=isinstance(value, int))
        return units.reported(scale, whole * scale.unit, direction)
