"""Checking a result file against its graph, with no code of the solvers. All collective."""

import math
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, joined, smallest_type
from mpiflow.errors import MpiflowError
from mpiflow.graph.fingerprint import fingerprint_of
from mpiflow.graph.grid import Grid
from mpiflow.graph.ids import id_text
from mpiflow.graph.record import GraphRecord
from mpiflow.inspection.visiting import visited
from mpiflow.parallel.route import Route, owners, reslice
from mpiflow.parallel.team import chunks_of
from mpiflow.storage import FilePath
from mpiflow.storage.checksums import altered_parts
from mpiflow.storage.hdf5 import reading

_TOLERANCE = 1e-9  # relative, for real numbers only


class VerificationError(MpiflowError):
    """The result does not hold for the graph."""


def require_same_graph(graph: GraphRecord, fingerprint: str, file: Any, lengths: dict[str, int]) -> None:
    """Not collective. `lengths` are those of some datasets of the open file."""
    if file.attrs["graph_fingerprint"] != fingerprint:
        raise VerificationError("it is the result of another graph, or of other terminals")
    for name, length in (lengths | {"vertex_id": graph.num_vertices}).items():
        if name in file and file[name].shape != (length,):
            raise VerificationError(f"its {name} has the shape {file[name].shape}, not {length} entries")
    if not np.array_equal(file["vertex_id"][graph.team.share(graph.num_vertices)], graph.vertex_id):
        raise VerificationError("its vertex ids are not the graph's")


def verify(graph: GraphRecord, path: FilePath) -> str:
    """Returns what the result proves; raises VerificationError with its first fault."""
    team, fingerprint = graph.team, fingerprint_of(graph)
    arcs, vertices = (
        slice(graph.first_arc, graph.first_arc + graph.num_own_arcs),
        team.share(graph.num_vertices),
    )
    with reading(team, path, "result") as file:
        lengths = {"flow": graph.num_arcs, "source_side": graph.num_vertices}
        require_same_graph(graph, fingerprint, file, lengths)
        claims = {
            name: np.asarray(file.attrs[name]).item()
            for name in ("status", "value", "lower_bound", "upper_bound")
        }
        is_acyclic, is_largest = (bool(file.attrs.get(name, False)) for name in ("acyclic", "largest"))
        side, flow = (
            file["source_side"][vertices] != 0,
            _read_narrow(file["flow"], arcs) if "flow" in file else None,
        )
        capacity = file["capacity"][arcs] if "capacity" in file else None  # after a tracking run's updates
    check = _Check(graph if capacity is None else graph.with_capacity(capacity), side, claims)
    if flow is not None:
        check.capacities(flow)
        check.conservation(flow)
        if is_acyclic:
            check.no_cycle(flow)
    check.cut(path)
    check.mask(path)
    if flow is not None and claims["status"] == "optimal":
        check.extreme_side(flow, is_largest)
    check.unaltered(path)
    value, lower, upper = claims["value"], claims["lower_bound"], claims["upper_bound"]
    if flow is None:
        return f"the cut proves that the maximum flow is at most {upper}; there is no flow to check"
    if claims["status"] != "optimal":
        return f"the maximum flow is between {lower} and {upper} (status: {claims['status']})"
    kind = "feasible and acyclic," if is_acyclic else "feasible"
    return f"the flow is {kind} and its value, {value}, equals the capacity of the cut, so both are optimal"


def _read_narrow(dataset: Any, part: slice) -> Array:
    """Whole numbers in the smallest type that holds them, since a flow may be larger than the memory."""
    if dataset.dtype.kind != "i":
        return np.asarray(dataset[part])
    pieces = (
        dataset[part.start + one.start : part.start + one.stop] for one in chunks_of(part.stop - part.start)
    )
    return joined([piece.astype(smallest_type(piece.min(), piece.max())) for piece in pieces])


def _exact_sum(values: Array) -> Fraction:
    if values.dtype.kind == "f":
        largest = float(np.abs(values).max(initial=0)) or 1.0
        return Fraction(float((values / largest).sum())) * Fraction(largest)
    wide = as_int64(values)
    return Fraction((int((wide >> 32).sum()) << 32) + int((wide & 0xFFFFFFFF).sum()))


class Checker:
    """Raises the first fault on all ranks."""

    def __init__(self, graph: GraphRecord) -> None:
        self.graph, self.team = graph, graph.team
        self.first_vertex = int(graph.vertex_offsets[self.team.rank])

    def require(self, holds: Any, fault: str) -> None:
        with self.team.agreement():
            if not holds:
                raise VerificationError(fault)

    def require_of_vertices(self, holds: Array, fault: str) -> None:
        vertex = "" if holds.all() else id_text(self.graph.vertex_id[np.argmin(holds)])
        self.require(holds.all(), fault.format(vertex))

    def tight_bounds(self, claims: dict[str, Any], slack: Fraction | float) -> None:
        """An optimum's bounds are its value, give or take the `slack` for rounding."""
        lower, value, upper = (claims[name] for name in ("lower_bound", "value", "upper_bound"))
        self.require(
            lower <= value <= upper and upper - lower <= slack,
            f"it claims the optimum {value}, but its bounds are {lower} and {upper}",
        )

    def unaltered(self, path: FilePath) -> None:
        """Check what no proof can: that the history, the excesses and the like are as they were written."""
        altered = altered_parts(self.team, path)
        self.require(not altered, f"its {', '.join(altered)} has changed since it was written")

    def among(self, group: Array) -> Array:
        return np.isin(self.first_vertex + np.arange(len(self.graph.vertex_id)), group)

    def own_amounts(self, kind: int) -> tuple[Array, Array]:
        """The places in this rank's share of the sources (0) or sinks (1) with an amount, and the amounts."""
        limited = self.graph.amounts[kind]
        place = limited.vertex - self.first_vertex
        own = (place >= 0) & (place < len(self.graph.vertex_id))
        return place[own], limited.amount[own]


class _Check(Checker):
    def __init__(self, graph: GraphRecord, side: Array, claims: dict[str, Any]) -> None:
        super().__init__(graph)
        self.side, self.claims = side, claims
        self.slack = 0.0 if isinstance(claims["value"], int) else _TOLERANCE
        # The places of the sources, and of the sinks, that leave some of their amount.
        self._spare: list[list[int]] = []
        self.require(
            claims["lower_bound"] <= claims["value"] <= claims["upper_bound"],
            "its value is not between its bounds",
        )
        is_whole = not self.slack and claims["upper_bound"] < 2**63
        self._spread = 0 if is_whole else 2 * _TOLERANCE * claims["value"] + 64 * math.ulp(0)
        # The lower bound is the value, which the flow then has to prove.
        self.require(
            claims["value"] - claims["lower_bound"] <= self._spread,
            f"its lower bound, {claims['lower_bound']}, is not its value",
        )

    def total(self, values: Array) -> Fraction:
        return sum(self.team.gather(_exact_sum(values)), Fraction())

    def amounts(self, kind: int) -> tuple[Array, list[Fraction]]:
        place, amount = self.own_amounts(kind)
        return place, list(map(Fraction, amount.tolist()))

    def capacities(self, flow: Array) -> None:
        with self.team.agreement():
            for chunk in chunks_of(len(flow)):
                carried, capacity = flow[chunk], self.graph.arcs_in(chunk)[2]
                for arc in np.flatnonzero(~((carried >= 0) & (carried <= capacity) & np.isfinite(carried)))[
                    :1
                ]:
                    number = self.graph.first_arc + chunk.start + arc
                    raise VerificationError(
                        f"arc {number} carries {carried[arc]}, but its capacity is {capacity[arc]}"
                    )

    def _at_ends(self, flow: Array) -> Iterator[tuple[int, Array, Array]]:
        """Each flow with a sign, at the rank that has the vertex it enters or leaves."""
        for chunk in self.team.rounds(len(flow)):
            tail, head, _ = self.graph.arcs_in(chunk)
            carried = flow[chunk] if flow.dtype.kind == "f" else as_int64(flow[chunk])
            for sign, ends in ((1, head), (-1, tail)):
                route = Route(self.team, owners(self.graph.vertex_offsets, ends))
                yield sign, route.send(as_int64(ends)) - self.first_vertex, route.send(carried)

    def conservation(self, flow: Array) -> None:
        whole = flow.dtype.kind != "f"
        # Integers are summed in two halves, so that no sum wraps around. For reals, `low` is the turnover.
        high, low = np.zeros((2, len(self.side)), np.int64 if whole else float)
        for sign, vertex, amount in self._at_ends(flow):
            np.add.at(high, vertex, sign * (amount >> 32 if whole else amount))
            np.add.at(low, vertex, sign * (amount & 0xFFFFFFFF) if whole else amount)
        if whole:
            high, low = high + (low >> 32), low & 0xFFFFFFFF

        def inflow(where: Array) -> Fraction:
            return (
                self.total(high[where]) * 2**32 + self.total(low[where]) if whole else self.total(high[where])
            )

        def inflow_at(place: int) -> Fraction:
            return Fraction((int(high[place]) << 32) + int(low[place]) if whole else float(high[place]))

        inner = ~self.among(self.graph.sources) & ~self.among(self.graph.sinks)
        sent, value = -inflow(self.among(self.graph.unlimited_terminals[0])), Fraction(self.claims["value"])
        # What each terminal with an amount gives or takes, and the most that it may.
        supplies, demands = (
            [(place, sign * inflow_at(place), most) for place, most in zip(*self.amounts(kind), strict=True)]
            for kind, sign in enumerate((-1, 1))
        )
        if self.claims["status"] == "stopped":
            # A pseudoflow uses all of each amount, and the difference is an excess.
            stuck = [max(most - used, Fraction()) for _, used, most in supplies]
            stuck += [max(used - most, Fraction()) for _, used, most in demands]
            sent += sum(self.team.gather(sum(most for *_, most in supplies)))
            proven = max(sent - inflow(inner & (high >= 0)) - sum(self.team.gather(sum(stuck))), Fraction())
            # The bound of a fractional pseudoflow is rounded up to the capacities' last digit.
            proven = (
                proven if whole else proven + _last_digit(self.claims["value"]) + Fraction(_TOLERANCE) * sent
            )
            self.require(value <= proven, f"its pseudoflow proves a lower bound of {float(proven)} only")
            return
        balanced = (high == 0) & (low == 0) if whole else np.abs(high) <= 1e-3 * _TOLERANCE * low
        self.require_of_vertices(balanced | ~inner, "flow is not conserved at vertex {}")
        is_within = np.ones(len(self.side), np.bool_)
        for place, used, most in supplies + demands:
            error = 0 if whole else 1e-3 * _TOLERANCE * low[place]
            is_within[place] = -error <= used and used - most <= error
        self.require_of_vertices(
            is_within, "the terminal {} gives or takes more than its amount, or less than 0"
        )
        self._spare = [
            [place for place, used, most in group if used < most or most and (self.slack or most >= 2**53)]
            for group in (supplies, demands)
        ]
        sent += sum(self.team.gather(sum(used for _, used, _ in supplies)))
        self.require(
            abs(sent - value) <= self.slack * value,
            f"the sources send {_shown(sent)}, not its value {_shown(value)}",
        )

    def cut(self, path: FilePath) -> None:
        graph, claims, (sources, sinks) = self.graph, self.claims, self.graph.unlimited_terminals
        self.require_of_vertices(self.side | ~self.among(sources), "the source {} is not on the source side")
        self.require_of_vertices(~self.side | ~self.among(sinks), "the sink {} is on the source side")
        arcs = graph.cut_arcs(self.side)
        crossing = graph.capacities_at(arcs)
        if claims["status"] == "optimal" or claims["upper_bound"] < np.inf:
            self.require(not np.isinf(crossing).any(), "an arc of infinite capacity crosses its cut")
            whole = not self.slack and not self.team.any(
                np.any(crossing >= 2.0**63) and crossing.dtype.kind == "f"
            )
            # A source outside the side counts with its amount, and so does a sink inside.
            amounts = sum(
                most
                for kind in (0, 1)
                for place, most in zip(*self.amounts(kind), strict=True)
                if self.side[place] == kind
            )
            capacity = self.total(crossing.astype(np.int64) if whole else crossing) + sum(
                self.team.gather(amounts)
            )
            claimed = Fraction(claims["value" if claims["status"] == "optimal" else "upper_bound"])
            slack = Fraction(self.slack if claimed < 2**63 else _TOLERANCE)
            self.require(
                claims["value"] * (1 - slack) <= capacity <= claimed * (1 + slack),
                f"its cut has the capacity {_shown(capacity)}, not {_shown(claimed)}",
            )
        if claims["status"] == "optimal":
            self.tight_bounds(claims, self._spread)
        offsets = self.team.offsets(len(arcs))
        with reading(self.team, path, "result") as file:
            listed = file["cut_arcs"][offsets[self.team.rank] : offsets[self.team.rank + 1]]
            complete = len(file["cut_arcs"]) == offsets[-1]
        self.require(
            complete and np.array_equal(listed, graph.first_arc + arcs),
            "its cut_arcs are not the arcs that leave its source side",
        )

    def mask(self, path: FilePath) -> None:
        """A grid's mask, where the file has one, is its source side without the masked cells."""
        team, grid = self.team, self.graph.stream
        with reading(team, path, "result") as file:
            shape = file["mask"].shape if "mask" in file else None
        if shape is None or not isinstance(grid, Grid):
            return
        self.require(shape == (grid.cells,), f"its mask has the shape {shape}, not {grid.cells} entries")
        offsets = team.offsets(grid.bias.size)
        inside = reslice(team, self.side, self.graph.vertex_offsets, offsets)[: grid.bias.size]
        with reading(team, path, "result") as file:
            mask = file["mask"][offsets[team.rank] : offsets[team.rank + 1]]
        expected = inside if grid.present is None else inside & grid.own_present.ravel()
        self.require(np.array_equal(mask, expected), "its mask is not its source side")

    def extreme_side(self, flow: Array, is_largest: bool) -> None:
        """The sources must reach all of the smallest side in the residual graph. With all arcs turned round,
        the sinks must reach all that the largest leaves out."""
        graph, side = self.graph, self.side ^ is_largest

        def residual_arcs(chunk: slice) -> tuple[Array, Array]:
            tail, head, capacity = graph.arcs_in(chunk)
            tail, head = (head, tail) if is_largest else (tail, head)
            inside = graph.at_vertices(side, tail)
            # A real flow that looks full may have had room below its last digit.
            has_room = flow[chunk] < capacity if not self.slack else capacity > 0
            if not self.slack:
                has_room |= flow[chunk] >= 2**53
            forward, backward = inside & has_room, inside & (flow[chunk] > 0)
            return np.r_[tail[forward], head[backward]], np.r_[head[forward], tail[backward]]

        needed = np.ones(len(side), np.int32) - self.among(graph.unlimited_terminals[is_largest])
        needed[self._spare[is_largest]] = 0
        reached = visited(graph, map(residual_arcs, self.team.rounds(len(flow))), needed)
        faults = (
            "vertex {} is on the source side, but the smallest one leaves it out",
            "vertex {} is not on the source side, but the largest one has it",
        )
        self.require_of_vertices(reached | ~side, faults[is_largest])

    def no_cycle(self, flow: Array) -> None:
        """Without cycles, every vertex comes after all that send it flow."""
        graph, feeders = self.graph, np.zeros(len(self.side), np.int32)
        for sign, vertex, carries in self._at_ends(flow > 0):
            np.add.at(feeders, vertex, (carries * (sign > 0)).astype(np.int32))
        used = (chunk.start + np.flatnonzero(flow[chunk]) for chunk in self.team.rounds(len(flow)))
        ordered = visited(graph, ((graph.tail[arcs], graph.head[arcs]) for arcs in used), feeders)
        self.require_of_vertices(ordered, "it claims to be acyclic, but flow reaches vertex {} from a cycle")


def _last_digit(value: float) -> Fraction:
    """Return the place of a value's last digit that is not 0."""
    return Fraction(10) ** int(Decimal(repr(value)).normalize().as_tuple().exponent)


def _shown(number: Fraction) -> int | float:
    return int(number) if number.denominator == 1 else float(number)
