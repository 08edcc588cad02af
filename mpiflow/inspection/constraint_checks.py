"""The further checks of a result whose graph has lower bounds or vertex capacities.

They work on the user's own arcs and vertices, and share nothing with the reductions that the solver used.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.graph.constraints import UNLIMITED, is_finite
from mpiflow.graph.record import GraphRecord
from mpiflow.inspection.checker import SINKS, SOURCES
from mpiflow.inspection.result_checks import NOT_LARGEST, NOT_SMALLEST, ResultChecker
from mpiflow.inspection.visiting import visited


class ConstrainedChecker(ResultChecker):
    """The checks of a result with constraints, all collective. `in_cut` marks the vertices in the cut."""

    def __init__(self, graph: GraphRecord, side: Array, in_cut: Array, claims: dict[str, Any]) -> None:
        lower, vertex_capacities = graph.constraints
        self._lower = np.broadcast_to(0, graph.num_own_arcs) if lower is None else lower
        self._vertex_capacities = (
            np.full(len(side), UNLIMITED) if vertex_capacities is None else vertex_capacities
        )
        super().__init__(graph, side, claims, graph.team.sum_of_floats(np.sum(self._lower, dtype=float)))
        self._in_cut = in_cut
        self.takes_inside, self.passes_inside = side | in_cut, side & ~in_cut

    def check_capacities(self, flow: Array) -> None:
        """Check that the flow keeps to the capacities of arcs and of vertices, and to the lower bounds."""
        super().check_capacities(flow)
        fault = ""
        for arc in np.flatnonzero(flow < self._lower)[:1]:
            number = self.graph.first_arc + arc
            fault = f"arc {number} carries {flow[arc]}, but its lower bound is {self._lower[arc]}"
        self.require(not fault, fault)
        if self.graph.constraints.vertex_capacities is None:
            return
        is_limited = is_finite(self._vertex_capacities)
        limits = self._vertex_capacities[is_limited]
        if flow.dtype.kind != "f" and limits.dtype.kind == "f":
            limits = as_int64(np.minimum(limits, 2.0**62))
        # Both what enters a vertex and what leaves it must fit its capacity. They differ at a terminal.
        for direction in (1, -1):
            used = (
                (-1, vertex, amount)
                for sign, vertex, amount in self._flows_at_ends(flow)
                if sign == direction
            )
            room = self._inflows(itertools.chain([(1, np.flatnonzero(is_limited), limits)], used), flow)
            self.require_of_vertices(
                room.are_nonnegative() | room.are_balanced() | ~is_limited,
                "more flow passes through vertex {} than its capacity",
            )

    def check_flow_value(self, flow: Array) -> None:
        """Check that the flow proves the value, and that no source takes flow and no sink gives any."""
        self.require(self.claims["status"] != "stopped", "a stopped run with constraints has no flow to give")
        super().check_flow_value(flow)
        inflows = self._inflows(self._flows_at_ends(flow), flow)
        is_reversed = np.where(
            inflows.are_nonnegative(),
            self.graph.is_among(self.graph.sources),
            self.graph.is_among(self.graph.sinks),
        )
        self.require_of_vertices(
            inflows.are_balanced() | ~is_reversed, "the terminal {} gives or takes less than 0"
        )

    def _cut(self) -> tuple[Array, Array]:
        """Return the positions of this rank's arcs in the cut, and its terms of the cut's capacity.

        The terms include the vertices in the cut, and the negatives of the lower bounds that come back.
        """
        self.require_of_vertices(
            is_finite(self._vertex_capacities) | ~self._in_cut, "vertex {} is in the cut, but has no capacity"
        )
        leaving, returning = self.graph.arcs_across(self.side, self._in_cut)
        of_vertices = self._vertex_capacities[self._in_cut]
        return leaving, np.r_[self.graph.capacity[leaving], of_vertices, -self._lower[returning]]

    def check_smallest_or_largest(self, flow: Array, is_largest: bool) -> None:
        """Check that the source side is the smallest of all minimum cuts, or the largest.

        The search in the residual graph tells arriving at vertex v, numbered 2v, from leaving it, numbered
        2v + 1. For the largest side it runs backwards from the sinks.
        """
        graph, num_own = self.graph, len(self.side)
        through = np.zeros((2, num_own), float if flow.dtype.kind == "f" else np.int64)
        for sign, vertex, amount in self._flows_at_ends(flow):
            np.add.at(through[int(sign > 0)], vertex, amount)
        passing = through.max(axis=0)

        def residual_arcs() -> Iterator[tuple[Array, Array]]:
            """Yield the tails and the heads of the residual arcs, first within the vertices."""
            arriving = 2 * (self.first_vertex + np.arange(num_own))
            forward, backward = self._has_room(passing, self._vertex_capacities), passing > 0
            backward |= ~is_finite(self._vertex_capacities)
            yield (
                np.r_[arriving[forward], arriving[backward] + 1],
                np.r_[arriving[forward] + 1, arriving[backward]],
            )
            for chunk in self.team.rounds(len(flow)):
                tail, head, capacity = graph.arcs_in(chunk)
                tail, head = 2 * as_int64(tail) + 1, 2 * as_int64(head)
                forward = self._has_room(flow[chunk], capacity)
                # A real flow that looks like its lower bound may have been above it, below the last digit.
                backward = flow[chunk] > (self._lower[chunk] if self.is_integer else 0)
                yield np.r_[tail[forward], head[backward]], np.r_[head[forward], tail[backward]]

        kind = SINKS if is_largest else SOURCES
        needed = np.ones((num_own, 2), np.int32)
        needed[graph.is_among(graph.unlimited_terminals[kind]), int(is_largest)] = 0
        needed[self._with_amount_left[kind], int(is_largest)] = 0
        arcs = ((head, tail) if is_largest else (tail, head) for tail, head in residual_arcs())
        is_reached = visited(self.team, 2 * graph.vertex_offsets, arcs, needed.ravel()).reshape(-1, 2)
        must_reach = np.c_[self.takes_inside, self.passes_inside] != is_largest
        holds = np.asarray((is_reached | ~must_reach).all(axis=1))
        self.require_of_vertices(holds, NOT_LARGEST if is_largest else NOT_SMALLEST)
