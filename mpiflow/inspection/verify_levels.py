"""Checking a file of levels against its graph, with no code of the solvers. All collective.

The proof is one pseudoflow: an arc down to a lower level is full, an arc up is empty, and the stored flows
within a level leave each vertex an excess of its level times its weight. For any λ, no excess is then left
that could leave the vertices above λ, so they are a minimum cut's source side.
"""

import json
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled import decimals
from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.graph.fingerprint import fingerprint_of
from mpiflow.graph.record import GraphRecord
from mpiflow.inspection.verify import Checker, VerificationError, require_same_graph
from mpiflow.inspection.visiting import visited
from mpiflow.parallel.route import Route, owners
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import reading

_BY_VERTEX = ("numerator", "denominator", "level", "weight", "flow_scale")
_COLUMNS = ("numerator", "denominator", "level", "size", "cut")
_HUGE = 2**62  # units, to which any larger capacity is cut short


class _Unit(NamedTuple):
    base: int
    exponent: int
    is_exact: bool

    @property
    def size(self) -> Fraction:
        return Fraction(self.base) ** -self.exponent

    def units_in(self, values: Array) -> Array:
        """Decimals count as they print, and other numbers are rounded down."""
        if values.dtype.kind == "i" and self.exponent <= 0:
            units = as_int64(values) // min(self.base**-self.exponent, 2**63 - 1)
            return np.where(_is_infinite(values), _HUGE, np.minimum(units, _HUGE))
        with np.errstate(over="ignore"):
            if self.base == 10:
                scaled = np.rint(decimals.in_units(values, self.exponent))
            else:
                scaled = np.ldexp(values, self.exponent)
        return np.where(_is_infinite(values), _HUGE, np.minimum(scaled, _HUGE).astype(np.int64))

    def amounts(self, units: Array) -> Array:
        if not self.exponent:
            return units
        return (
            decimals.from_units(units, self.exponent) if self.base == 10 else np.ldexp(units, -self.exponent)
        )

    def keeps(self, values: Array) -> bool:
        """Whether the values are as exact as was claimed. Those of 2^60 units or more cannot fill."""
        units = self.units_in(values)
        is_kept = self.amounts(units) == values
        if self.base == 10 and self.exponent:
            is_kept |= decimals.stand_for(values, units, self.exponent)
        return not self.is_exact or bool(np.all(is_kept | (units >= _HUGE // 4)))


def _is_infinite(capacity: Array) -> Array:
    return np.asarray(np.isinf(capacity) | (capacity == 2**63 - 1))


def verify_levels(graph: GraphRecord, path: FilePath) -> str:
    """Returns what the file proves; raises VerificationError with its first fault."""
    team, fingerprint = graph.team, fingerprint_of(graph)
    with reading(team, path, "levels") as file:
        lengths = dict.fromkeys(_BY_VERTEX, graph.num_vertices) | {"flow": graph.num_arcs}
        require_same_graph(graph, fingerprint, file, lengths)
        found = {name: file[name][team.share(graph.num_vertices)] for name in _BY_VERTEX}
        table = {name: file["breakpoints"][name][:] for name in _COLUMNS}
        flow = file["flow"][graph.first_arc : graph.first_arc + graph.num_own_arcs]
        whole = (flow, found["flow_scale"], *(one[name] for one in (found, table) for name in _COLUMNS[:2]))
        if len({column.shape for column in table.values()}) > 1 or any(
            one.dtype != np.int64 for one in whole
        ):
            raise VerificationError("its arrays have other shapes or types than those of levels")
        units = [_Unit(*one) for one in json.loads(file.attrs["scales"])]
        claims = {name: file.attrs[name].item() for name in ("value", "lower_bound", "upper_bound")}
    check = _LevelCheck(graph, found, table, *units)
    check.add_up(flow)
    check.no_smaller_sets(flow, check.excesses())
    check.breakpoints(claims["value"])
    # Rounding takes less than a unit from each arc and each amount.
    lost = (
        0 if units[0].is_exact else (graph.num_arcs + len(graph.sources) + len(graph.sinks)) * units[0].size
    )
    is_whole = isinstance(claims["upper_bound"], int)
    check.tight_bounds(claims, 0 if is_whole else lost + 1e-14 * (claims["value"] + lost))
    check.unaltered(path)
    proved = f"all levels are right, {np.count_nonzero(table['denominator'])} finite one(s), for its weights"
    if all(unit.is_exact for unit in units):
        return proved
    of_capacity, of_weight = (f"{float(unit.size):.3g}" for unit in units)
    return f"{proved}, with capacities in units of {of_capacity}, and weights of {of_weight}"


class _LevelCheck(Checker):
    """A vertex's *tier* is 0 if infinite arcs tie it to a source, and `last` if they tie it to a sink. The
    others follow the rows of the table from 1, and then the level -1/0."""

    def __init__(
        self,
        graph: GraphRecord,
        found: dict[str, Array],
        table: dict[str, Array],
        unit: _Unit,
        weight_unit: _Unit,
    ) -> None:
        super().__init__(graph)
        self.found, self.table, self.unit, self.weight_unit = found, table, unit, weight_unit
        weight, self.last = found["weight"], len(table["level"]) + 2
        self.require_of_vertices(np.isfinite(weight) & (weight >= 0), "vertex {} has no proper weight")
        self.require(weight_unit.keeps(weight), "it claims to be exact, but its scale rounds the weights")
        self.weight = np.maximum(weight_unit.units_in(weight), weight > 0)
        self.tier = self._rows() + 1
        for kind, sign in enumerate((1, -1)):
            is_tied = self._tied(kind)
            is_right = (found["numerator"] == sign) & (found["denominator"] == 0)
            self.require_of_vertices(
                ~is_tied | is_right, f"vertex {{}} must have the level {sign}/0, but has not"
            )
            self.tier[is_tied] = kind * self.last
        self.is_free = (self.tier > 0) & (self.tier < self.last)
        self.require_of_vertices(
            (found["flow_scale"] > 0) | ~self.is_free, "the flow at vertex {} has no scale"
        )
        # Each sum is kept in integers, which may wrap around, and in floats, which tell whether they did.
        self.supply, self.inflow = (
            [np.zeros(len(weight), kind) for kind in (np.int64, float)] for _ in range(2)
        )
        self.cut_changes = np.zeros(self.last + 1, np.int64)

    def _rows(self) -> Array:
        """Each vertex's row of the table, after checking its order."""
        above, below, level = (self.table[name] for name in _COLUMNS[:3])
        pairs = list(zip(above.tolist(), below.tolist(), strict=True))
        is_proper = np.all((np.gcd(above, below) == 1) & (below >= 0) & ((below > 0) | (above > 0)))
        falls = all(a * d > c * b for (a, b), (c, d) in zip(pairs, pairs[1:], strict=False))
        self.require(is_proper and falls, "its breakpoints are not falling fractions in lowest terms")
        self.require(
            level.tolist() == [a / b if b else np.inf for a, b in pairs], "its breakpoints' floats are wrong"
        )
        above, below, level = np.append(above, -1), np.append(below, 0), np.append(level, -np.inf)
        row = (-level).searchsorted(-self.found["level"]).clip(0, len(pairs))
        while True:
            is_near = level[row] == self.found["level"]
            is_there = (
                is_near & (above[row] == self.found["numerator"]) & (below[row] == self.found["denominator"])
            )
            if not (goes_on := is_near & ~is_there & (row < len(pairs))).any():
                self.require_of_vertices(is_there, "the level of vertex {} is none of its breakpoints")
                return row
            row += goes_on  # several fractions may round to one float

    def _tied(self, kind: int) -> Array:
        def infinite_arcs(chunk: slice) -> tuple[Array, Array]:
            *ends, capacity = self.graph.arcs_in(chunk)
            return ends[kind][_is_infinite(capacity)], ends[1 - kind][_is_infinite(capacity)]

        needed, (place, amount) = (
            1 - self.among(self.graph.unlimited_terminals[kind]).astype(np.int32),
            self.own_amounts(kind),
        )
        needed[place[_is_infinite(amount)]] = 0
        return visited(self.graph, map(infinite_arcs, self.team.rounds(self.graph.num_own_arcs)), needed)

    def _arcs(self) -> Iterator[tuple[slice, list[Array], list[Array], Array]]:
        """In pieces: both ends, their tiers, and the capacities."""
        for chunk in self.team.rounds(self.graph.num_own_arcs):
            *ends, capacity = self.graph.arcs_in(chunk)
            yield chunk, ends, [self.graph.at_vertices(self.tier, one) for one in ends], capacity

    def _move(self, sums: list[Array], ends: list[Array], chosen: Array, amounts: Array) -> None:
        for sign, vertices in zip((-1, 1), ends, strict=True):
            route = Route(self.team, owners(self.graph.vertex_offsets, vertices[chosen]))
            place, amount = (
                route.send(as_int64(vertices[chosen])) - self.first_vertex,
                route.send(amounts[chosen]),
            )
            for total in sums:
                np.add.at(total, place, sign * amount.astype(total.dtype))

    def _cross(self, first: Any, stop: Any, units: Array) -> None:
        """Add to the cuts around the tiers up to `first`, and so on until `stop`."""
        np.add.at(self.cut_changes, first, units)
        np.add.at(self.cut_changes, stop, -units)

    def add_up(self, flow: Array) -> None:
        for chunk, ends, (higher, lower), capacity in self._arcs():
            units, carried = self.unit.units_in(capacity), flow[chunk]
            is_full, is_used = (
                higher < lower,
                (higher == lower) & (higher > 0) & (lower < self.last) & (carried != 0),
            )
            scale, other = (self.graph.at_vertices(self.found["flow_scale"], one[is_used]) for one in ends)
            holds = ~is_full | (units < _HUGE)
            holds[is_used] = (
                (scale == other) & (carried[is_used] > 0) & (-(-carried[is_used] // scale) <= units[is_used])
            )
            arc = self.graph.first_arc + chunk.start + np.argmin(np.append(holds, False))
            self.require(holds.all(), f"arc {arc} cannot carry what the levels of its ends and its flow ask")
            self.require(
                self.unit.keeps(capacity), "it claims to be exact, but its scale rounds the capacities"
            )
            self._move(self.supply, ends, is_full, units)
            self._move(self.inflow, ends, is_used, carried)
            self._cross(higher[is_full], lower[is_full], units[is_full])
        for kind, sign in enumerate((1, -1)):
            place, amount = self.own_amounts(kind)
            units, tier = self.unit.units_in(amount), self.tier[place]
            self.require(self.unit.keeps(amount), "it claims to be exact, but its scale rounds the amounts")
            for total in self.supply:
                total[place] += sign * units
            self._cross(*((np.zeros_like(tier), tier), (tier, np.full_like(tier, self.last)))[kind], units)

    def excesses(self) -> Array:
        """Returns the sign of what each vertex has beyond its level times its weight."""
        factor = self.weight_unit.size / self.unit.size
        rows = zip(self.table["numerator"].tolist(), self.table["denominator"].tolist(), strict=True)
        in_units = [(Fraction(a, b) * factor).as_integer_ratio() if b else (0, 1) for a, b in rows]
        self.require(
            all(max(abs(a), b) < 2**63 for a, b in in_units), "some of its levels fit no whole units"
        )
        above, below = np.array([(0, 1), *in_units, (0, 1), (0, 1)])[self.tier].T
        scale, is_infinite = self.found["flow_scale"], self.found["denominator"] == 0
        terms = [(scale, self.supply[0]), (-above, scale // below, self.weight)]
        whole = sum((np.prod(term, axis=0) for term in terms), self.inflow[0])
        rough = [np.prod(term, axis=0, dtype=float) for term in terms]
        is_safe = (
            (np.abs(self.supply[1]) < _HUGE) & (np.abs(rough).max(axis=0) < 2.0**100) & (scale % below == 0)
        )
        total = sum(rough, self.inflow[1])
        sign = np.where(np.abs(total) < _HUGE, np.sign(whole), np.sign(total))
        holds = np.where(is_infinite, (self.weight == 0) & (sign * self.found["numerator"] >= 0), sign == 0)
        self.require_of_vertices(
            is_safe & holds | ~self.is_free, "the flow does not leave vertex {} its level times its weight"
        )
        return sign

    def no_smaller_sets(self, flow: Array, sign: Array) -> None:
        """A vertex without weight is in a set only if excess can reach it from its own level."""

        def residual_arcs() -> Iterator[tuple[Array, Array]]:
            for chunk, (tail, head), (one, other), capacity in self._arcs():
                scale = self.graph.at_vertices(self.found["flow_scale"], tail).clip(1)
                forward = (one == other) & (flow[chunk] // scale < self.unit.units_in(capacity))
                backward = (one == other) & (flow[chunk] > 0)
                yield np.r_[tail[forward], head[backward]], np.r_[head[forward], tail[backward]]

        needed = self.is_free & (self.tier < self.last - 1) & (self.weight == 0) & (sign <= 0)
        if self.team.any(needed.any()):
            reached = visited(self.graph, residual_arcs(), needed.astype(np.int32))
            self.require_of_vertices(reached, "vertex {} has no weight, and its level could be lower")

    def breakpoints(self, value: Any) -> None:
        counts = self.team.reduce(np.bincount(self.tier, minlength=self.last + 1)).cumsum()[1:-2]
        cuts = self.unit.amounts(self.team.reduce(self.cut_changes).cumsum())
        is_right = np.array_equal(counts, self.table["size"]) and np.all(np.diff(counts, prepend=0) > 0)
        self.require(is_right, "its breakpoints do not have the sizes of their sets")
        self.require(
            np.array_equal(cuts[1:-2], self.table["cut"]), "its breakpoints do not have their sets' cuts"
        )
        minimum = cuts[np.count_nonzero(self.table["numerator"] > 0)]
        is_close = self.unit.exponent and abs(value - minimum) <= 1e-15 * minimum
        self.require(is_close or value == minimum, f"its value is {value}, but the minimum cut is {minimum}")
