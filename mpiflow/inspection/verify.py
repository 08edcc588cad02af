"""Check a result file against its graph.

A flow that keeps to the capacities and is conserved proves a lower bound on the maximum flow, and a cut
proves an upper bound. If the two are equal, both are optimal. Integers are checked exactly, and real numbers
within a small tolerance.

The check uses none of the solvers' algorithms, networks or partitions. It does share with them the code that
reads and holds the graph (`formats`, `text`, `models`, `graph`), the MPI helpers (`parallel`), the access to
HDF5 files and their checksums (`storage`), and the array and numba helpers (`compiled`). A fault there, such
as a misread capacity, could mislead both alike.
"""

import math
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, joined, smallest_type
from mpiflow.errors import MpiflowError
from mpiflow.graph.fingerprint import fingerprint_of
from mpiflow.graph.grid import Grid
from mpiflow.graph.ids import id_text
from mpiflow.graph.record import GraphRecord
from mpiflow.inspection.visiting import visited
from mpiflow.parallel.route import Route, owners, reslice
from mpiflow.parallel.team import Team, chunks_of
from mpiflow.storage import FilePath
from mpiflow.storage.checksums import altered_parts
from mpiflow.storage.hdf5 import reading

_TOLERANCE = 1e-9  # A real value, bound or cut may be off by this fraction of itself.
# A real flow may be out of balance at a vertex by this fraction of all flow that enters and leaves there.
_BALANCE_TOLERANCE = 1e-3 * _TOLERANCE
_LOW_BITS = 0xFFFFFFFF  # Integers are summed as their low 32 bits and the rest, so that no sum overflows.
SOURCES, SINKS = 0, 1  # the two kinds of terminal, as `GraphRecord` numbers them


class VerificationError(MpiflowError):
    """The result does not hold for the graph."""


def require_same_graph(graph: GraphRecord, fingerprint: str, file: Any, lengths: dict[str, int]) -> None:
    """Raise a VerificationError unless an open file was written for this graph. Not collective.

    The file must have the graph's `fingerprint` and vertex ids. Any of its datasets that is named in
    `lengths` must have the length that is given there.
    """
    if file.attrs["graph_fingerprint"] != fingerprint:
        raise VerificationError("it is the result of another graph, or of other terminals")
    for name, length in (lengths | {"vertex_id": graph.num_vertices}).items():
        if name in file and file[name].shape != (length,):
            raise VerificationError(f"its {name} has the shape {file[name].shape}, not {length} entries")
    if not np.array_equal(file["vertex_id"][graph.team.share(graph.num_vertices)], graph.vertex_id):
        raise VerificationError("its vertex ids are not the graph's")


def verify(graph: GraphRecord, path: FilePath) -> str:
    """Check a result file against its graph, and return a sentence that says what it proves. Collective.

    Raise a VerificationError on all ranks at the first fault.
    """
    team, fingerprint = graph.team, fingerprint_of(graph)
    own_arcs = slice(graph.first_arc, graph.first_arc + graph.num_own_arcs)
    with reading(team, path, "result") as file:
        lengths = {"flow": graph.num_arcs, "source_side": graph.num_vertices}
        require_same_graph(graph, fingerprint, file, lengths)
        claims = {
            name: np.asarray(file.attrs[name]).item()
            for name in ("status", "value", "lower_bound", "upper_bound")
        }
        is_acyclic = bool(file.attrs.get("acyclic", False))
        is_largest = bool(file.attrs.get("largest", False))
        side = file["source_side"][team.share(graph.num_vertices)] != 0
        flow = _read_narrow(file["flow"], own_arcs) if "flow" in file else None
        # The result of a tracking run stores the capacities as its updates left them.
        capacity = file["capacity"][own_arcs] if "capacity" in file else None
    checker = _ResultChecker(graph if capacity is None else graph.with_capacity(capacity), side, claims)
    if flow is not None:
        checker.check_capacities(flow)
        checker.check_flow_value(flow)
        if is_acyclic:
            checker.check_acyclic(flow)
    checker.check_cut(path)
    checker.check_mask(path)
    if flow is not None and claims["status"] == "optimal":
        checker.check_smallest_or_largest(flow, is_largest)
    checker.check_unaltered(path)
    value, lower, upper = claims["value"], claims["lower_bound"], claims["upper_bound"]
    if flow is None:
        return f"the cut proves that the maximum flow is at most {upper}; there is no flow to check"
    if claims["status"] != "optimal":
        return f"the maximum flow is between {lower} and {upper} (status: {claims['status']})"
    kind = "feasible and acyclic," if is_acyclic else "feasible"
    return f"the flow is {kind} and its value, {value}, equals the capacity of the cut, so both are optimal"


def _read_narrow(dataset: Any, part: slice) -> Array:
    """Read a part of an HDF5 dataset, with integers in the smallest type that holds them.

    Integers are read a chunk at a time, since in 64 bits a flow may be larger than the memory.
    """
    if dataset.dtype.kind != "i":
        return np.asarray(dataset[part])
    narrow_chunks = []
    for chunk in chunks_of(part.stop - part.start):
        values = dataset[part.start + chunk.start : part.start + chunk.stop]
        narrow_chunks.append(values.astype(smallest_type(values.min(), values.max())))
    return joined(narrow_chunks)


def _sum_without_overflow(values: Array) -> Fraction:
    """Return the sum of an array as a Fraction. It is exact for integers, and rounded for floats."""
    if values.dtype.kind == "f":
        largest = float(np.abs(values).max(initial=0)) or 1.0
        return Fraction(float((values / largest).sum())) * Fraction(largest)
    wide = as_int64(values)
    return Fraction((int((wide >> 32).sum()) << 32) + int((wide & _LOW_BITS).sum()))


def _sum_over_ranks(team: Team, values: Array) -> Fraction:
    """Return the sum of all ranks' values, which is exact for integers. Collective."""
    return sum(team.gather(_sum_without_overflow(values)), Fraction())


class _IntegerInflows:
    """The inflow minus the outflow at each vertex of this rank's share, for a flow of integers.

    Each is held as high * 2^32 + low, so that it cannot overflow. Once all is added, 0 <= low < 2^32.
    """

    def __init__(self, num_vertices: int, flows_at_ends: Iterator[tuple[int, Array, Array]]) -> None:
        high, low = np.zeros((2, num_vertices), np.int64)
        for sign, vertex, amount in flows_at_ends:
            np.add.at(high, vertex, sign * (amount >> 32))
            np.add.at(low, vertex, sign * (amount & _LOW_BITS))
        self._high, self._low = high + (low >> 32), low & _LOW_BITS

    def at(self, vertex: int) -> Fraction:
        """Return the net inflow at a vertex, which is given by its index in the share."""
        return Fraction((int(self._high[vertex]) << 32) + int(self._low[vertex]))

    def allowed_error_at(self, vertex: int) -> float:
        """Return how far the net inflow at a vertex may be off, which for integers is not at all."""
        return 0

    def total(self, team: Team, is_chosen: Array) -> Fraction:
        """Return the sum of the net inflows at the chosen vertices of all ranks. Collective."""
        high = _sum_over_ranks(team, self._high[is_chosen])
        return high * 2**32 + _sum_over_ranks(team, self._low[is_chosen])

    def are_nonnegative(self) -> Array:
        """Return for each vertex whether at least as much flow enters as leaves."""
        return self._high >= 0

    def are_balanced(self) -> Array:
        """Return for each vertex whether exactly as much flow enters as leaves."""
        return np.asarray((self._high == 0) & (self._low == 0))


class _RealInflows:
    """The inflow minus the outflow at each vertex of this rank's share, for a flow of floats.

    The rounding error that a vertex is allowed grows with its turnover, which is its inflow plus its outflow.
    """

    def __init__(self, num_vertices: int, flows_at_ends: Iterator[tuple[int, Array, Array]]) -> None:
        self._net, self._turnover = np.zeros(num_vertices), np.zeros(num_vertices)
        for sign, vertex, amount in flows_at_ends:
            np.add.at(self._net, vertex, sign * amount)
            np.add.at(self._turnover, vertex, amount)

    def at(self, vertex: int) -> Fraction:
        """Return the net inflow at a vertex, which is given by its index in the share."""
        return Fraction(float(self._net[vertex]))

    def allowed_error_at(self, vertex: int) -> float:
        """Return how far rounding may have moved the net inflow at a vertex."""
        error: float = _BALANCE_TOLERANCE * self._turnover[vertex]
        return error

    def total(self, team: Team, is_chosen: Array) -> Fraction:
        """Return the sum of the net inflows at the chosen vertices of all ranks. Collective."""
        return _sum_over_ranks(team, self._net[is_chosen])

    def are_nonnegative(self) -> Array:
        """Return for each vertex whether at least as much flow enters as leaves."""
        return self._net >= 0

    def are_balanced(self) -> Array:
        """Return for each vertex whether as much flow enters as leaves, apart from rounding."""
        return np.asarray(np.abs(self._net) <= _BALANCE_TOLERANCE * self._turnover)


_Inflows = _IntegerInflows | _RealInflows


class _LimitedTerminal(NamedTuple):
    """A source or a sink that has an amount, and how much of that a flow uses."""

    vertex: int  # its index in this rank's share
    used: Fraction  # what a source gives, or a sink takes
    amount: Fraction  # the most that it may


class Checker:
    """The checks that results and levels have in common. A fault raises a VerificationError on all ranks."""

    def __init__(self, graph: GraphRecord) -> None:
        self.graph, self.team = graph, graph.team
        self.first_vertex = int(graph.vertex_offsets[self.team.rank])  # of this rank's share

    def require(self, holds: Any, fault: str) -> None:
        """Raise a VerificationError with the message `fault` unless `holds` on every rank. Collective."""
        with self.team.agreement():
            if not holds:
                raise VerificationError(fault)

    def require_of_vertices(self, holds: Array, fault: str) -> None:
        """Raise a VerificationError unless `holds` is true for every vertex of every share. Collective.

        The id of the first vertex that fails replaces the braces in the message `fault`.
        """
        vertex = "" if holds.all() else id_text(self.graph.vertex_id[np.argmin(holds)])
        self.require(holds.all(), fault.format(vertex))

    def check_tight_bounds(self, claims: dict[str, Any], max_width: Fraction | float) -> None:
        """Check that an optimum's bounds enclose its value, and are at most `max_width` apart. Collective."""
        lower, value, upper = claims["lower_bound"], claims["value"], claims["upper_bound"]
        self.require(
            lower <= value <= upper and upper - lower <= max_width,
            f"it claims the optimum {value}, but its bounds are {lower} and {upper}",
        )

    def check_unaltered(self, path: FilePath) -> None:
        """Check by its checksums that a file is as it was written. Collective.

        This covers what no proof can, such as the history and the excesses.
        """
        altered = altered_parts(self.team, path)
        self.require(not altered, f"its {', '.join(altered)} has changed since it was written")

    def is_among(self, vertices: Array) -> Array:
        """Return for each vertex of this rank's share whether it is one of `vertices`."""
        return np.isin(self.first_vertex + np.arange(len(self.graph.vertex_id)), vertices)

    def own_amounts(self, kind: int) -> tuple[Array, Array]:
        """Return the indices in this rank's share of the terminals that have an amount, and those amounts.

        `kind` is SOURCES or SINKS.
        """
        limited = self.graph.amounts[kind]
        index = limited.vertex - self.first_vertex
        is_own = (index >= 0) & (index < len(self.graph.vertex_id))
        return index[is_own], limited.amount[is_own]


class _ResultChecker(Checker):
    """The checks of a result's flow and cut.

    `side` marks the source side in this rank's share, and `claims` has the result's status, value and bounds.
    Each `flow` is that of this rank's slice of the arcs.
    """

    def __init__(self, graph: GraphRecord, side: Array, claims: dict[str, Any]) -> None:
        """Keep the claims, and check that the value lies between the bounds, at the lower one. Collective."""
        super().__init__(graph)
        self.side, self.claims = side, claims
        self.is_integer = isinstance(claims["value"], int)
        self.tolerance = 0.0 if self.is_integer else _TOLERANCE
        # For the sources and for the sinks, the indices of those that may have some of their amount left.
        # `check_flow_value` fills this in.
        self._with_amount_left: list[list[int]] = []
        self.require(
            claims["lower_bound"] <= claims["value"] <= claims["upper_bound"],
            "its value is not between its bounds",
        )
        # Rounding may move bounds this far apart. The last term is for values near the smallest float.
        are_exact = self.is_integer and claims["upper_bound"] < 2**63
        self._max_width = 0 if are_exact else 2 * _TOLERANCE * claims["value"] + 64 * math.ulp(0)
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

    def check_flow_value(self, flow: Array) -> None:
        """Check that the flow proves the claimed value. Collective.

        The flow must be conserved and have that value. But a stopped run leaves a pseudoflow, which only has
        to prove the value as a lower bound.
        """
        inflows: _Inflows
        if flow.dtype.kind == "f":
            inflows = _RealInflows(len(self.side), self._flows_at_ends(flow))
        else:
            inflows = _IntegerInflows(len(self.side), self._flows_at_ends(flow))
        is_inner = ~self.is_among(self.graph.sources) & ~self.is_among(self.graph.sinks)
        sent = -inflows.total(self.team, self.is_among(self.graph.unlimited_terminals[SOURCES]))
        sources = [_LimitedTerminal(k, -inflows.at(k), amount) for k, amount in self._exact_amounts(SOURCES)]
        sinks = [_LimitedTerminal(k, inflows.at(k), amount) for k, amount in self._exact_amounts(SINKS)]
        if self.claims["status"] == "stopped":
            self._check_pseudoflow(inflows, is_inner, sent, sources, sinks)
        else:
            self._check_conserved_flow(inflows, is_inner, sent, sources, sinks)

    def _check_pseudoflow(
        self,
        inflows: _Inflows,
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
        if isinstance(inflows, _RealInflows):
            # The bound of a fractional pseudoflow is rounded up to the capacities' last digit.
            proven += _last_digit(self.claims["value"]) + Fraction(_TOLERANCE) * sent
        self.require(
            Fraction(self.claims["value"]) <= proven,
            f"its pseudoflow proves a lower bound of {float(proven)} only",
        )

    def _check_conserved_flow(
        self,
        inflows: _Inflows,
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
            abs(sent - value) <= self.tolerance * value,
            f"the sources send {_int_or_float(sent)}, not its value {_int_or_float(value)}",
        )

    def _may_have_amount_left(self, terminal: _LimitedTerminal) -> bool:
        """Return whether a terminal has some of its amount left, or may have some below the last digit."""
        may_be_rounded = not self.is_integer or terminal.amount >= 2**53
        return terminal.used < terminal.amount or (terminal.amount != 0 and may_be_rounded)

    def check_cut(self, path: FilePath) -> None:
        """Check that the source side is a cut, with the claimed capacity and the listed arcs. Collective."""
        graph, claims = self.graph, self.claims
        sources, sinks = graph.unlimited_terminals
        self.require_of_vertices(
            self.side | ~self.is_among(sources), "the source {} is not on the source side"
        )
        self.require_of_vertices(~self.side | ~self.is_among(sinks), "the sink {} is on the source side")
        arcs = graph.cut_arcs(self.side)
        capacities = graph.capacities_at(arcs)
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

        `capacities` are those of this rank's arcs that leave the source side.
        """
        claims = self.claims
        self.require(not np.isinf(capacities).any(), "an arc of infinite capacity crosses its cut")
        has_huge_floats = capacities.dtype.kind == "f" and np.any(capacities >= 2.0**63)
        if self.is_integer and not self.team.any(has_huge_floats):
            capacities = capacities.astype(np.int64)
        # A limited source outside the source side counts with its amount, and so does a limited sink inside.
        of_sources = sum(amount for k, amount in self._exact_amounts(SOURCES) if not self.side[k])
        of_sinks = sum(amount for k, amount in self._exact_amounts(SINKS) if self.side[k])
        own_amounts = of_sources + of_sinks
        capacity = _sum_over_ranks(self.team, capacities) + sum(self.team.gather(own_amounts))
        claimed = Fraction(claims["value" if claims["status"] == "optimal" else "upper_bound"])
        tolerance = Fraction(self.tolerance if claimed < 2**63 else _TOLERANCE)
        self.require(
            claims["value"] * (1 - tolerance) <= capacity <= claimed * (1 + tolerance),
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

    def check_smallest_or_largest(self, flow: Array, is_largest: bool) -> None:
        """Check that the source side is the smallest of all minimum cuts, or the largest. Collective.

        It is the smallest if the sources reach all of it in the residual graph. It is the largest if, with
        all arcs reversed, the sinks reach all that it leaves out. `check_flow_value` must have run before.
        """
        graph = self.graph
        if is_largest:
            kind, must_reach = SINKS, ~self.side
            fault = "vertex {} is not on the source side, but the largest one has it"
        else:
            kind, must_reach = SOURCES, self.side
            fault = "vertex {} is on the source side, but the smallest one leaves it out"

        def residual_arcs(chunk: slice) -> tuple[Array, Array]:
            """Return the tails and heads of a chunk's residual arcs on the side to reach. Collective."""
            tail, head, capacity = graph.arcs_in(chunk)
            if is_largest:
                tail, head = head, tail
            is_inside = graph.at_vertices(must_reach, tail)
            # A real or a huge flow that looks full may have had room below its last digit.
            if self.is_integer:
                has_room = (flow[chunk] < capacity) | (flow[chunk] >= 2**53)
            else:
                has_room = capacity > 0
            forward, backward = is_inside & has_room, is_inside & (flow[chunk] > 0)
            return np.r_[tail[forward], head[backward]], np.r_[head[forward], tail[backward]]

        # The search starts where `needed` is 0, which is at the terminals that can give or take more.
        needed = np.ones(len(must_reach), np.int32) - self.is_among(graph.unlimited_terminals[kind])
        needed[self._with_amount_left[kind]] = 0
        is_reached = visited(graph, map(residual_arcs, self.team.rounds(len(flow))), needed)
        self.require_of_vertices(is_reached | ~must_reach, fault)

    def check_acyclic(self, flow: Array) -> None:
        """Check by a topological sort that the arcs with flow form no cycle. Collective."""
        graph, in_degree = self.graph, np.zeros(len(self.side), np.int32)
        for sign, vertex, has_flow in self._flows_at_ends(flow > 0):
            if sign > 0:
                np.add.at(in_degree, vertex, has_flow.astype(np.int32))
        used = (chunk.start + np.flatnonzero(flow[chunk]) for chunk in self.team.rounds(len(flow)))
        is_sorted = visited(graph, ((graph.tail[arcs], graph.head[arcs]) for arcs in used), in_degree)
        self.require_of_vertices(
            is_sorted, "it claims to be acyclic, but flow reaches vertex {} from a cycle"
        )


def _last_digit(value: float) -> Fraction:
    """Return the power of ten of a value's last nonzero digit, such as 1/100 for 3.25."""
    return Fraction(10) ** int(Decimal(repr(value)).normalize().as_tuple().exponent)


def _int_or_float(number: Fraction) -> int | float:
    """Return a fraction as an integer if it is whole, and otherwise as a float."""
    return int(number) if number.denominator == 1 else float(number)
