"""Check a file of levels against its graph, in exact arithmetic.

The proof is one pseudoflow: an arc down to a lower level is full, an arc up is empty, and the stored flows
within a level leave each vertex an excess of its level times its weight. For any λ, no excess is then left
that could leave the vertices above λ, so they are a minimum cut's source side. The stored flows are whole
numbers, because each is multiplied by the `flow_scale` of its arc's two ends.

The check uses none of the solvers' algorithms, networks or partitions. It does share with them the code that
reads and holds the graph (`formats`, `text`, `models`, `graph`), the MPI helpers (`parallel`), the access to
HDF5 files and their checksums (`storage`), and the array and numba helpers (`compiled`). The last include
`compiled.decimals`, by which both convert floats to decimal units.
"""

import itertools
import json
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled import decimals
from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.graph.fingerprint import fingerprint_of
from mpiflow.graph.record import GraphRecord
from mpiflow.inspection.checker import SINKS, SOURCES, Checker, VerificationError, require_same_graph
from mpiflow.inspection.visiting import visited
from mpiflow.parallel.route import Route, owners
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import reading

_VERTEX_DATASETS = ("numerator", "denominator", "level", "weight", "flow_scale")
_BREAKPOINT_COLUMNS = ("numerator", "denominator", "level", "size", "cut")
_MAX_UNITS = 2**62  # An infinite capacity, or any that has more units, counts as this many.
_UNFILLABLE_UNITS = 2**60  # An arc with this many units or more cannot fill, so its rounding does not matter.
# A sum of floats whose terms stay below this is close enough to tell whether an integer sum wrapped around.
_MAX_FLOAT_TERM = 2.0**100


class _Unit(NamedTuple):
    """The unit base^-exponent in which a file of levels counts its capacities, or its weights."""

    base: int
    exponent: int
    is_exact: bool  # whether the file claims that no value was rounded

    @property
    def size(self) -> Fraction:
        """The value of one unit."""
        return Fraction(self.base) ** -self.exponent

    def to_units(self, values: Array) -> Array:
        """Return capacities or weights as whole numbers of this unit, but at most `_MAX_UNITS`.

        With a decimal unit, floats go to the nearest unit, and so count as they print. Otherwise values are
        rounded down.
        """
        if values.dtype.kind == "i" and self.exponent <= 0:
            units = as_int64(values) // min(self.base**-self.exponent, 2**63 - 1)
            return np.where(_is_infinite(values), _MAX_UNITS, np.minimum(units, _MAX_UNITS))
        with np.errstate(over="ignore"):
            if self.base == 10:
                scaled = np.rint(decimals.in_units(values, self.exponent))
            else:
                scaled = np.ldexp(values, self.exponent)
        return np.where(_is_infinite(values), _MAX_UNITS, np.minimum(scaled, _MAX_UNITS).astype(np.int64))

    def to_values(self, units: Array) -> Array:
        """Return the values that these numbers of units stand for."""
        if not self.exponent:
            return units
        if self.base == 10:
            return decimals.from_units(units, self.exponent)
        return np.asarray(np.ldexp(units, -self.exponent))

    def is_as_exact_as_claimed(self, values: Array) -> bool:
        """Return False if this unit claims to be exact, but rounds a value that is small enough to matter."""
        units = self.to_units(values)
        is_unchanged = self.to_values(units) == values
        if self.base == 10 and self.exponent:
            is_unchanged |= decimals.match_units(values, units, self.exponent)
        return not self.is_exact or bool(np.all(is_unchanged | (units >= _UNFILLABLE_UNITS)))


class _Sums(NamedTuple):
    """A sum for each vertex of this rank's share, which is kept twice."""

    integers: Array  # These are exact, but may wrap around.
    floats: Array  # These are rounded, but tell whether the integers did.

    @classmethod
    def zeros(cls, length: int) -> "_Sums":
        """Return sums of 0 for this many vertices."""
        return cls(np.zeros(length, np.int64), np.zeros(length, float))


def _is_infinite(capacity: Array) -> Array:
    """Return for each capacity whether it is infinite, which among integers is written as 2^63 - 1."""
    return np.asarray(np.isinf(capacity) | (capacity == 2**63 - 1))


def verify_levels(graph: GraphRecord, path: FilePath) -> str:
    """Check a file of levels against its graph, and return a sentence that says what it proves. Collective.

    Raise a VerificationError on all ranks at the first fault.
    """
    team, fingerprint = graph.team, fingerprint_of(graph)
    with reading(team, path, "levels") as file:
        lengths = dict.fromkeys(_VERTEX_DATASETS, graph.num_vertices) | {"flow": graph.num_arcs}
        require_same_graph(graph, fingerprint, file, lengths)
        by_vertex = {name: file[name][team.share(graph.num_vertices)] for name in _VERTEX_DATASETS}
        table = {name: file["breakpoints"][name][:] for name in _BREAKPOINT_COLUMNS}
        flow = file["flow"][graph.first_arc : graph.first_arc + graph.num_own_arcs]
        integers = [flow, by_vertex["flow_scale"], by_vertex["numerator"], by_vertex["denominator"]]
        integers += [table["numerator"], table["denominator"]]
        is_ragged = len({column.shape for column in table.values()}) > 1
        if is_ragged or any(array.dtype != np.int64 for array in integers):
            raise VerificationError("its arrays have other shapes or types than those of levels")
        unit, weight_unit = (_Unit(*stored) for stored in json.loads(file.attrs["scales"]))
        claims = {name: file.attrs[name].item() for name in ("value", "lower_bound", "upper_bound")}
    checker = _LevelChecker(graph, by_vertex, table, unit, weight_unit)
    checker.add_up_arcs(flow)
    checker.add_up_amounts()
    checker.check_weightless_vertices(flow, checker.check_excesses())
    checker.check_breakpoints(claims["value"])
    # Rounding takes less than a unit from each arc and each amount.
    num_rounded = 0 if unit.is_exact else graph.num_arcs + len(graph.sources) + len(graph.sinks)
    lost = num_rounded * unit.size
    is_whole = isinstance(claims["upper_bound"], int)
    checker.check_tight_bounds(claims, 0 if is_whole else lost + 1e-14 * (claims["value"] + lost))
    checker.check_unaltered(path)
    proved = f"all levels are right, {np.count_nonzero(table['denominator'])} finite one(s), for its weights"
    if unit.is_exact and weight_unit.is_exact:
        return proved
    return (
        f"{proved}, with capacities in units of {float(unit.size):.3g}, and weights of "
        f"{float(weight_unit.size):.3g}"
    )


class _LevelChecker(Checker):
    """The checks of a file of levels.

    `by_vertex` has the file's datasets for this rank's share, and `table` has all the breakpoints. Each
    `flow` is the stored flow on this rank's slice of the arcs.

    Vertices are ordered from the highest level down into *tiers*:

    - Tier 0 has the vertices that infinite arcs tie to a source.
    - Tier k has the other vertices at the level of the table's row k, counted from 1.
    - Tier `last_tier` - 1 has the vertices at the level -1/0 that are not in the last tier.
    - Tier `last_tier` has the vertices that infinite arcs tie to a sink.

    A vertex is *free* if it is tied to neither kind of terminal.
    """

    def __init__(
        self,
        graph: GraphRecord,
        by_vertex: dict[str, Array],
        table: dict[str, Array],
        unit: _Unit,
        weight_unit: _Unit,
    ) -> None:
        """Check the weights and the table of breakpoints, and find each vertex's tier. Collective."""
        super().__init__(graph)
        self.by_vertex, self.table, self.unit, self.weight_unit = by_vertex, table, unit, weight_unit
        weight, self.last_tier = by_vertex["weight"], len(table["level"]) + 2
        self.require_of_vertices(np.isfinite(weight) & (weight >= 0), "vertex {} has no proper weight")
        self.require(
            weight_unit.is_as_exact_as_claimed(weight),
            "it claims to be exact, but its scale rounds the weights",
        )
        self.weight = np.maximum(weight_unit.to_units(weight), weight > 0)  # No positive weight rounds to 0.
        self._check_table()
        self.tier = self._table_rows() + 1
        for kind, sign, tier in ((SOURCES, 1, 0), (SINKS, -1, self.last_tier)):
            is_tied = self._tied_to(kind)
            is_right = (by_vertex["numerator"] == sign) & (by_vertex["denominator"] == 0)
            self.require_of_vertices(
                ~is_tied | is_right, f"vertex {{}} must have the level {sign}/0, but has not"
            )
            self.tier[is_tied] = tier
        self.is_free = (self.tier > 0) & (self.tier < self.last_tier)
        self.require_of_vertices(
            (by_vertex["flow_scale"] > 0) | ~self.is_free, "the flow at vertex {} has no scale"
        )
        # What the full arcs between tiers and the terminals' amounts bring each vertex, in units.
        self.supply = _Sums.zeros(len(weight))
        # What the stored flows within its tier bring each vertex, in units times its flow scale.
        self.inflow = _Sums.zeros(len(weight))
        # Summed over all ranks and up to tier k, this is the capacity of the cut around the tiers 0 to k.
        self.cut_changes = np.zeros(self.last_tier + 1, np.int64)

    def _check_table(self) -> None:
        """Check that the breakpoints are falling fractions in lowest terms, with their floats. Collective."""
        numerator, denominator = self.table["numerator"], self.table["denominator"]
        fractions = list(zip(numerator.tolist(), denominator.tolist(), strict=True))
        # The only infinite level that the table may have is 1/0.
        are_proper = np.all(
            (np.gcd(numerator, denominator) == 1) & (denominator >= 0) & ((denominator > 0) | (numerator > 0))
        )
        are_falling = all(a * d > c * b for (a, b), (c, d) in itertools.pairwise(fractions))
        self.require(are_proper and are_falling, "its breakpoints are not falling fractions in lowest terms")
        floats = [a / b if b else np.inf for a, b in fractions]
        self.require(self.table["level"].tolist() == floats, "its breakpoints' floats are wrong")

    def _table_rows(self) -> Array:
        """Return the row of the breakpoints that has each vertex's level, counted from 0. Collective.

        The level -1/0 counts as one more row after the last. Any other level that has no row is a fault.
        """
        own, last_row = self.by_vertex, len(self.table["level"])
        numerator = np.append(self.table["numerator"], -1)
        denominator = np.append(self.table["denominator"], 0)
        level = np.append(self.table["level"], -np.inf)
        row = (-level).searchsorted(-own["level"]).clip(0, last_row)
        # Several fractions may round to one float, so a vertex moves on until its own fraction is found.
        while True:
            has_same_float = level[row] == own["level"]
            has_same_fraction = (numerator[row] == own["numerator"]) & (
                denominator[row] == own["denominator"]
            )
            moves_on = has_same_float & ~has_same_fraction & (row < last_row)
            if not moves_on.any():
                break
            row += moves_on
        self.require_of_vertices(
            has_same_float & has_same_fraction, "the level of vertex {} is none of its breakpoints"
        )
        return row

    def _tied_to(self, kind: int) -> Array:
        """Return for each vertex of this rank's share whether infinite arcs tie it to a terminal. Collective.

        For SOURCES, a path of such arcs must lead to the vertex from a source without a finite amount. For
        SINKS, one must lead from the vertex to such a sink.
        """

        def infinite_arcs(chunk: slice) -> tuple[Array, Array]:
            tail, head, capacity = self.graph.arcs_in(chunk)
            if kind == SINKS:
                tail, head = head, tail
            is_infinite = _is_infinite(capacity)
            return tail[is_infinite], head[is_infinite]

        # The search starts where `needed` is 0.
        needed = 1 - self.graph.is_among(self.graph.unlimited_terminals[kind]).astype(np.int32)
        limited, amount = self.own_amounts(kind)
        needed[limited[_is_infinite(amount)]] = 0
        return visited(
            self.team,
            self.graph.vertex_offsets,
            map(infinite_arcs, self.team.rounds(self.graph.num_own_arcs)),
            needed,
        )

    def _arcs_with_tiers(self) -> Iterator[tuple[slice, list[Array], list[Array], Array]]:
        """Yield this rank's arcs a chunk at a time, with the tiers of their ends. Collective.

        Each item has the chunk, the tails and heads, the tiers of the tails and heads, and the capacities.
        """
        for chunk in self.team.rounds(self.graph.num_own_arcs):
            *ends, capacity = self.graph.arcs_in(chunk)
            yield chunk, ends, [self.graph.at_vertices(self.tier, end) for end in ends], capacity

    def _move_along_arcs(self, sums: _Sums, ends: list[Array], is_chosen: Array, amounts: Array) -> None:
        """Subtract each chosen arc's amount from `sums` at its tail, and add it at its head. Collective."""
        for sign, vertices in zip((-1, 1), ends, strict=True):
            route = Route(self.team, owners(self.graph.vertex_offsets, vertices[is_chosen]))
            index = route.send(as_int64(vertices[is_chosen])) - self.first_vertex
            amount = route.send(amounts[is_chosen])
            for total in sums:
                np.add.at(total, index, sign * amount.astype(total.dtype))

    def _add_to_cuts(self, start: Array, stop: Array, units: Array) -> None:
        """Add each of the `units` to the cuts around the tiers 0 to k, for every k with start <= k < stop."""
        np.add.at(self.cut_changes, start, units)
        np.add.at(self.cut_changes, stop, -units)

    def add_up_arcs(self, flow: Array) -> None:
        """Check that each arc can carry its flow, and add it to `supply`, `inflow` and the cuts. Collective.

        An arc down to a lower level is taken to be full, and an arc within a tier carries its stored flow.
        """
        flow_scale = self.by_vertex["flow_scale"]
        for chunk, ends, (tail_tier, head_tier), capacity in self._arcs_with_tiers():
            units, carried = self.unit.to_units(capacity), flow[chunk]
            is_full = tail_tier < head_tier
            is_used = (
                (tail_tier == head_tier) & (tail_tier > 0) & (head_tier < self.last_tier) & (carried != 0)
            )
            scale, head_scale = (self.graph.at_vertices(flow_scale, end[is_used]) for end in ends)
            holds = ~is_full | (units < _MAX_UNITS)
            units_needed = -(-carried[is_used] // scale)  # This rounds up.
            holds[is_used] = (scale == head_scale) & (carried[is_used] > 0) & (units_needed <= units[is_used])
            # This is the first arc that fails. The appended entry lets argmin work on an empty chunk.
            arc = self.graph.first_arc + chunk.start + np.argmin(np.append(holds, False))
            self.require(holds.all(), f"arc {arc} cannot carry what the levels of its ends and its flow ask")
            self.require(
                self.unit.is_as_exact_as_claimed(capacity),
                "it claims to be exact, but its scale rounds the capacities",
            )
            self._move_along_arcs(self.supply, ends, is_full, units)
            self._move_along_arcs(self.inflow, ends, is_used, carried)
            self._add_to_cuts(tail_tier[is_full], head_tier[is_full], units[is_full])

    def add_up_amounts(self) -> None:
        """Add the amounts of the limited sources and sinks to `supply` and to the cuts. Collective."""
        for kind, sign in ((SOURCES, 1), (SINKS, -1)):
            limited, amount = self.own_amounts(kind)
            units, tier = self.unit.to_units(amount), self.tier[limited]
            self.require(
                self.unit.is_as_exact_as_claimed(amount),
                "it claims to be exact, but its scale rounds the amounts",
            )
            for total in self.supply:
                total[limited] += sign * units
            # A source counts in the cuts that leave it outside, and a sink in those that have it inside.
            if kind == SOURCES:
                self._add_to_cuts(np.zeros_like(tier), tier, units)
            else:
                self._add_to_cuts(tier, np.full_like(tier, self.last_tier), units)

    def check_excesses(self) -> Array:
        """Check that the pseudoflow leaves each free vertex its level times its weight. Collective.

        A free vertex at an infinite level must instead have no weight, and no excess of the opposite sign.
        Return the sign of each vertex's *surplus*, which is its excess minus its finite level times its
        weight. The arcs and the amounts must have been added up before.
        """
        factor = self.weight_unit.size / self.unit.size
        rows = zip(self.table["numerator"].tolist(), self.table["denominator"].tolist(), strict=True)
        in_units = [(Fraction(a, b) * factor).as_integer_ratio() if b else (0, 1) for a, b in rows]
        self.require(
            all(max(abs(a), b) < 2**63 for a, b in in_units), "some of its levels fit no whole units"
        )
        # Each vertex gets its tier's level in units, where the infinite levels count as 0/1.
        numerator, denominator = np.array([(0, 1), *in_units, (0, 1), (0, 1)])[self.tier].T
        scale = self.by_vertex["flow_scale"]
        # The surplus times the flow scale is the inflow plus these two products.
        products = [(scale, self.supply.integers), (-numerator, scale // denominator, self.weight)]
        integer_surplus = sum((np.prod(factors, axis=0) for factors in products), self.inflow.integers)
        float_products = [np.prod(factors, axis=0, dtype=float) for factors in products]
        is_reliable = (
            (np.abs(self.supply.floats) < _MAX_UNITS)
            & (np.abs(float_products).max(axis=0) < _MAX_FLOAT_TERM)
            & (scale % denominator == 0)
        )
        float_surplus = sum(float_products, self.inflow.floats)
        # A surplus that fits 64 bits comes out right in integers, even if its terms wrapped around.
        sign = np.where(np.abs(float_surplus) < _MAX_UNITS, np.sign(integer_surplus), np.sign(float_surplus))
        fits_infinite_level = (self.weight == 0) & (sign * self.by_vertex["numerator"] >= 0)
        holds = np.where(self.by_vertex["denominator"] == 0, fits_infinite_level, sign == 0)
        self.require_of_vertices(
            (is_reliable & holds) | ~self.is_free,
            "the flow does not leave vertex {} its level times its weight",
        )
        return sign

    def check_weightless_vertices(self, flow: Array, surplus_sign: Array) -> None:
        """Check that no vertex without weight could have a lower level. Collective.

        Such a vertex belongs to the smallest source side only if excess can reach it, along residual arcs
        within its own tier. `surplus_sign` is what `check_excesses` returned.
        """

        def residual_arcs() -> Iterator[tuple[Array, Array]]:
            for chunk, (tail, head), (tail_tier, head_tier), capacity in self._arcs_with_tiers():
                scale = self.graph.at_vertices(self.by_vertex["flow_scale"], tail).clip(1)
                forward = (tail_tier == head_tier) & (flow[chunk] // scale < self.unit.to_units(capacity))
                backward = (tail_tier == head_tier) & (flow[chunk] > 0)
                yield np.r_[tail[forward], head[backward]], np.r_[head[forward], tail[backward]]

        must_reach = (
            self.is_free & (self.tier < self.last_tier - 1) & (self.weight == 0) & (surplus_sign <= 0)
        )
        if self.team.any(must_reach.any()):
            is_reached = visited(
                self.team, self.graph.vertex_offsets, residual_arcs(), must_reach.astype(np.int32)
            )
            self.require_of_vertices(is_reached, "vertex {} has no weight, and its level could be lower")

    def check_breakpoints(self, value: Any) -> None:
        """Check each breakpoint's size and cut, and that `value` is the minimum cut at λ = 0. Collective."""
        with_rows = slice(1, -2)  # These are the tiers that have a row in the table.
        sizes = self.team.reduce(np.bincount(self.tier, minlength=self.last_tier + 1)).cumsum()[with_rows]
        cuts = self.unit.to_values(self.team.reduce(self.cut_changes).cumsum())
        are_right = np.array_equal(sizes, self.table["size"]) and np.all(np.diff(sizes, prepend=0) > 0)
        self.require(are_right, "its breakpoints do not have the sizes of their sets")
        self.require(
            np.array_equal(cuts[with_rows], self.table["cut"]), "its breakpoints do not have their sets' cuts"
        )
        minimum = cuts[np.count_nonzero(self.table["numerator"] > 0)]
        is_close = self.unit.exponent != 0 and abs(value - minimum) <= 1e-15 * minimum
        self.require(is_close or value == minimum, f"its value is {value}, but the minimum cut is {minimum}")
