"""The checks of a result's flow and cut."""

import math
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.graph.grid import Grid
from mpiflow.graph.record import GraphRecord
from mpiflow.inspection.checker import SINKS, SOURCES, Checker, VerificationError
from mpiflow.inspection.inflows import Inflows, RealInflows, inflows_of, sum_over_ranks
from mpiflow.inspection.visiting import visited
from mpiflow.parallel.route import Route, owners, reslice
from mpiflow.parallel.team import chunks_of
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import reading

_TOLERANCE = 1e-9  # A real value, bound or cut may be off by this fraction of itself.
NOT_SMALLEST = "vertex {} is on the source side, but the smallest one leaves it out"
NOT_LARGEST = "vertex {} is not on the source side, but the largest one has it"


class _LimitedTerminal(NamedTuple):
    """A source or a sink that has an amount, and how much of that a flow uses."""

    vertex: int  # its index in this rank's share
    used: Fraction  # what a source gives, or a sink takes
    amount: Fraction  # the most that it may


class ResultChecker(Checker):
    """The checks of a result's flow and cut.

    `side` marks the source side in this rank's share, and `claims` has the result's status, value and bounds.
    Each `flow` is that of this rank's slice of the arcs. The tolerances for real numbers are relative to the
    value plus `forced_flow`, which is the sum of any lower bounds.
    """

    def __init__(
        self, graph: GraphRecord, side: Array, claims: dict[str, Any], forced_flow: float = 0.0
    ) -> None:
        """Keep the claims, and check that the value lies between the bounds, at the lower one. Collective."""
        super().__init__(graph)
        self.side, self.claims, self.forced_flow = side, claims, forced_flow
        self.is_integer = isinstance(claims["value"], int)
        self.tolerance = 0.0 if self.is_integer else _TOLERANCE
        self._slack = Fraction(self.tolerance * forced_flow)
        # Whether each vertex of this rank's share takes its flow in on the source side, and passes it on
        # there.
        self.takes_inside = self.passes_inside = side
        # For the sources and for the sinks, the indices of those that may have some of their amount left.
        # `check_flow_value` fills this in.
        self._with_amount_left: list[list[int]] = []
        self.require(
            claims["lower_bound"] <= claims["value"] <= claims["upper_bound"],
            "its value is not between its bounds",
        )
        # Rounding may move bounds this far apart. The last term is for values near the smallest float.
        are_exact = self.is_integer and claims["upper_bound"] < 2**63
        self._max_width = (
            0 if are_exact else 2 * _TOLERANCE * (claims["value"] + forced_flow) + 64 * math.ulp(0)
        )
        # The lower bound is the value, which the flow then has to prove.
        self.require(
            claims["value"] - claims["lower_bound"] <= self._max_width,
            f"its lower bound, {claims['lower_bound']}, is not its value",
        )

    def _exact_amounts(self, kind: int) -> list[tuple[int, Fraction]]:
        """Return the index and the amount of each terminal of one kind in this rank's share that has one."""
        vertices, amounts = self.own_amounts(kind)
        return list(zip(vertices.tolist(), map(Fraction, amounts.tolist()), strict=True))

    def check_capacities(self, flow: Array) -> None:
        """Check that the flow on each arc is finite, and lies between 0 and the capacity. Collective."""
        with self.team.agreement():
            for chunk in chunks_of(len(flow)):
                carried = flow[chunk]
                _, _, capacity = self.graph.arcs_in(chunk)
                is_feasible = (carried >= 0) & (carried <= capacity) & np.isfinite(carried)
                if not is_feasible.all():
                    arc = np.argmin(is_feasible)
                    number = self.graph.first_arc + chunk.start + arc
                    raise VerificationError(
                        f"arc {number} carries {carried[arc]}, but its capacity is {capacity[arc]}"
                    )

    def _flows_at_ends(self, flow: Array) -> Iterator[tuple[int, Array, Array]]:
        """Send each arc's flow to the ranks that have its two ends, and yield what arrives here. Collective.

        Each item has the sign, which is 1 at heads and -1 at tails; the vertices, as indices in this rank's
        share; and the flows.
        """
        for chunk in self.team.rounds(len(flow)):
            tail, head, _ = self.graph.arcs_in(chunk)
            carried = flow[chunk] if flow.dtype.kind == "f" else as_int64(flow[chunk])
            for sign, ends in ((1, head), (-1, tail)):
                route = Route(self.team, owners(self.graph.vertex_offsets, ends))
                yield sign, route.send(as_int64(ends)) - self.first_vertex, route.send(carried)

    def _inflows(self, flows_at_ends: Iterator[tuple[int, Array, Array]], flow: Array) -> Inflows:
        """Return the net inflows that some `flows_at_ends` of a `flow` give this rank's share. Collective."""
        return inflows_of(len(self.side), flows_at_ends, flow.dtype.kind == "f", self.forced_flow)

    def check_flow_value(self, flow: Array) -> None:
        """Check that the flow proves the claimed value. Collective.

        The flow must be conserved and have that value. But a stopped run leaves a pseudoflow, which only has
        to prove the value as a lower bound.
        """
        inflows = self._inflows(self._flows_at_ends(flow), flow)
        is_inner = ~self.graph.is_among(self.graph.sources) & ~self.graph.is_among(self.graph.sinks)
        sent = -inflows.total(self.team, self.graph.is_among(self.graph.unlimited_terminals[SOURCES]))
        sources = [_LimitedTerminal(k, -inflows.at(k), amount) for k, amount in self._exact_amounts(SOURCES)]
        sinks = [_LimitedTerminal(k, inflows.at(k), amount) for k, amount in self._exact_amounts(SINKS)]
        if self.claims["status"] == "stopped":
            self._check_pseudoflow(inflows, is_inner, sent, sources, sinks)
        else:
            self._check_conserved_flow(inflows, is_inner, sent, sources, sinks)

    def _check_pseudoflow(
        self,
        inflows: Inflows,
        is_inner: Array,
        sent: Fraction,
        sources: list[_LimitedTerminal],
        sinks: list[_LimitedTerminal],
    ) -> None:
        """Check that what the sources send, less all excesses, is at least the claimed value. Collective.

        `sent` is what the unlimited sources send. `sources` and `sinks` are this rank's limited terminals.
        """
        # A pseudoflow counts as using all of each amount, and the difference is an excess at the terminal.
        at_terminals = [max(source.amount - source.used, Fraction()) for source in sources]
        at_terminals += [max(sink.used - sink.amount, Fraction()) for sink in sinks]
        sent += sum(self.team.gather(sum(source.amount for source in sources)))
        excess = inflows.total(self.team, is_inner & inflows.are_nonnegative())
        excess += sum(self.team.gather(sum(at_terminals)))
        proven = max(sent - excess, Fraction())
        if isinstance(inflows, RealInflows):
            # The bound of a fractional pseudoflow is rounded up to the capacities' last digit.
            proven += _last_digit(self.claims["value"]) + Fraction(_TOLERANCE) * sent
        self.require(
            Fraction(self.claims["value"]) <= proven,
            f"its pseudoflow proves a lower bound of {float(proven)} only",
        )

    def _check_conserved_flow(
        self,
        inflows: Inflows,
        is_inner: Array,
        sent: Fraction,
        sources: list[_LimitedTerminal],
        sinks: list[_LimitedTerminal],
    ) -> None:
        """Check that a flow is conserved, keeps to the terminals' amounts, and has its value. Collective.

        `sent` is what the unlimited sources send. `sources` and `sinks` are this rank's limited terminals.
        """
        self.require_of_vertices(inflows.are_balanced() | ~is_inner, "flow is not conserved at vertex {}")
        is_within = np.ones(len(self.side), np.bool_)
        for vertex, used, amount in sources + sinks:
            error = inflows.allowed_error_at(vertex)
            is_within[vertex] = -error <= used and used - amount <= error
        self.require_of_vertices(
            is_within, "the terminal {} gives or takes more than its amount, or less than 0"
        )
        self._with_amount_left = [
            [terminal.vertex for terminal in terminals if self._may_have_amount_left(terminal)]
            for terminals in (sources, sinks)
        ]
        sent += sum(self.team.gather(sum(source.used for source in sources)))
        value = Fraction(self.claims["value"])
        self.require(
            abs(sent - value) <= self.tolerance * value + self._slack,
            f"the sources send {_int_or_float(sent)}, not its value {_int_or_float(value)}",
        )

    def _may_have_amount_left(self, terminal: _LimitedTerminal) -> bool:
        """Return whether a terminal has some of its amount left, or may have some below the last digit."""
        may_be_rounded = not self.is_integer or terminal.amount >= 2**53
        return terminal.used < terminal.amount or (terminal.amount != 0 and may_be_rounded)

    def _cut(self) -> tuple[Array, Array]:
        """Return the positions of this rank's arcs in the cut, and its terms of the cut's capacity.

        Collective.
        """
        arcs = self.graph.cut_arcs(self.side)
        return arcs, self.graph.capacities_at(arcs)

    def check_cut(self, path: FilePath) -> None:
        """Check that the source side is a cut, with the claimed capacity and the listed arcs. Collective."""
        graph, claims = self.graph, self.claims
        sources, sinks = graph.unlimited_terminals
        self.require_of_vertices(
            self.takes_inside | ~self.graph.is_among(sources), "the source {} is not on the source side"
        )
        self.require_of_vertices(
            ~self.side | ~self.graph.is_among(sinks), "the sink {} is on the source side"
        )
        arcs, capacities = self._cut()
        if claims["status"] == "optimal" or claims["upper_bound"] < np.inf:
            self._check_cut_capacity(capacities)
        if claims["status"] == "optimal":
            self.check_tight_bounds(claims, self._max_width)
        offsets = self.team.offsets(len(arcs))
        with reading(self.team, path, "result") as file:
            listed = file["cut_arcs"][offsets[self.team.rank] : offsets[self.team.rank + 1]]
            is_complete = len(file["cut_arcs"]) == offsets[-1]
        self.require(
            is_complete and np.array_equal(listed, graph.first_arc + arcs),
            "its cut_arcs are not the arcs that leave its source side",
        )

    def _check_cut_capacity(self, capacities: Array) -> None:
        """Check that the cut's capacity is the value, or for an unfinished run within the bounds. Collective.

        `capacities` are this rank's terms of that capacity, apart from the terminals' amounts.
        """
        claims = self.claims
        self.require(not np.isinf(capacities).any(), "an arc of infinite capacity crosses its cut")
        has_huge_floats = capacities.dtype.kind == "f" and np.any(capacities >= 2.0**63)
        if self.is_integer and not self.team.any(has_huge_floats):
            capacities = capacities.astype(np.int64)
        # A limited source outside the source side counts with its amount, and so does a limited sink inside.
        of_sources = sum(amount for k, amount in self._exact_amounts(SOURCES) if not self.takes_inside[k])
        of_sinks = sum(amount for k, amount in self._exact_amounts(SINKS) if self.passes_inside[k])
        own_amounts = of_sources + of_sinks
        capacity = sum_over_ranks(self.team, capacities) + sum(self.team.gather(own_amounts))
        claimed = Fraction(claims["value" if claims["status"] == "optimal" else "upper_bound"])
        tolerance = Fraction(self.tolerance if claimed < 2**63 else _TOLERANCE)
        self.require(
            claims["value"] * (1 - tolerance) - self._slack
            <= capacity
            <= claimed * (1 + tolerance) + self._slack,
            f"its cut has the capacity {_int_or_float(capacity)}, not {_int_or_float(claimed)}",
        )

    def check_mask(self, path: FilePath) -> None:
        """Check that a grid's mask, if the file has one, is the source side less masked cells. Collective."""
        team, grid = self.team, self.graph.stream
        with reading(team, path, "result") as file:
            shape = file["mask"].shape if "mask" in file else None
        if shape is None or not isinstance(grid, Grid):
            return
        self.require(shape == (grid.cells,), f"its mask has the shape {shape}, not {grid.cells} entries")
        num_own_cells = grid.bias.size
        offsets = team.offsets(num_own_cells)
        inside = reslice(team, self.side, self.graph.vertex_offsets, offsets)[:num_own_cells]
        with reading(team, path, "result") as file:
            mask = file["mask"][offsets[team.rank] : offsets[team.rank + 1]]
        expected = inside if grid.present is None else inside & grid.own_present.ravel()
        self.require(np.array_equal(mask, expected), "its mask is not its source side")

    def _has_room(self, flow: Array, capacity: Array) -> Array:
        """Return whether each flow may be below its capacity.

        A real or a huge flow that looks full may have had room below its last digit.
        """
        return np.asarray((flow < capacity) | (flow >= 2**53) if self.is_integer else capacity > 0)

    def check_smallest_or_largest(self, flow: Array, is_largest: bool) -> None:
        """Check that the source side is the smallest of all minimum cuts, or the largest. Collective.

        It is the smallest if the sources reach all of it in the residual graph. It is the largest if, with
        all arcs reversed, the sinks reach all that it leaves out. `check_flow_value` must have run before.
        """
        graph = self.graph
        kind, must_reach = (SINKS, ~self.side) if is_largest else (SOURCES, self.side)

        def residual_arcs(chunk: slice) -> tuple[Array, Array]:
            """Return the tails and heads of a chunk's residual arcs on the side to reach. Collective."""
            tail, head, capacity = graph.arcs_in(chunk)
            if is_largest:
                tail, head = head, tail
            is_inside = graph.at_vertices(must_reach, tail)
            forward, backward = (
                is_inside & self._has_room(flow[chunk], capacity),
                is_inside & (flow[chunk] > 0),
            )
            return np.r_[tail[forward], head[backward]], np.r_[head[forward], tail[backward]]

        # The search starts where `needed` is 0, which is at the terminals that can give or take more.
        needed = np.ones(len(must_reach), np.int32) - self.graph.is_among(graph.unlimited_terminals[kind])
        needed[self._with_amount_left[kind]] = 0
        is_reached = visited(
            self.team, graph.vertex_offsets, map(residual_arcs, self.team.rounds(len(flow))), needed
        )
        self.require_of_vertices(is_reached | ~must_reach, NOT_LARGEST if is_largest else NOT_SMALLEST)

    def check_acyclic(self, flow: Array) -> None:
        """Check by a topological sort that the arcs with flow form no cycle. Collective."""
        graph, in_degree = self.graph, np.zeros(len(self.side), np.int32)
        for sign, vertex, has_flow in self._flows_at_ends(flow > 0):
            if sign > 0:
                np.add.at(in_degree, vertex, has_flow.astype(np.int32))
        used = (chunk.start + np.flatnonzero(flow[chunk]) for chunk in self.team.rounds(len(flow)))
        is_sorted = visited(
            self.team,
            graph.vertex_offsets,
            ((graph.tail[arcs], graph.head[arcs]) for arcs in used),
            in_degree,
        )
        self.require_of_vertices(
            is_sorted, "it claims to be acyclic, but flow reaches vertex {} from a cycle"
        )


def _last_digit(value: float) -> Fraction:
    """Return the power of ten of a value's last nonzero digit, such as 1/100 for 3.25."""
    return Fraction(10) ** int(Decimal(repr(value)).normalize().as_tuple().exponent)


def _int_or_float(number: Fraction) -> int | float:
    """Return a fraction as an integer if it is whole, and otherwise as a float."""
    return int(number) if number.denominator == 1 else float(number)
