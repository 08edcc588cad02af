"""Checking the arrays that a program passes to `label`, and making a graph and a problem of them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, smallest_type
from mpiflow.errors import InputError
from mpiflow.expansion import metric, units
from mpiflow.expansion.problem import FORBIDDEN, Cells, Costs, LabelProblem
from mpiflow.graph.building import graph_of_grid
from mpiflow.graph.checks import whole_numbers
from mpiflow.graph.grid import Grid
from mpiflow.graph.memory import check_size
from mpiflow.graph.record import GraphRecord
from mpiflow.network.network import NARROW_LIMIT
from mpiflow.parallel.team import Team, chunks_of

# Arrays of this rank's weights, each with the number of arcs that one of its entries stands for.
Weights = list[tuple[Array, int]]

_MOST_LABELS = 4096  # The table of distances has the square of this many entries.
# A problem with at least this many cells may be rounded so that its moves fit 32 bits, which are quicker than
# 64. A larger value keeps more digits on more problems, but those take longer.
_MANY_CELLS = 1 << 16
# It is rounded so only if a typical cost and a typical weight then still have this many units.
_LEAST_NARROW_UNITS = 10**6
_FLOAT_EXPONENTS = 1100  # No float's binary exponent is further from 0.


class _GivenCosts:
    """This rank's part of the user's costs, with a row for each cell. Making one checks them. Collective."""

    def __init__(self, team: Team, cost: Any, is_grid: bool) -> None:
        with team.agreement():
            cost = metric.real_array(cost, "cost")
            if not 2 <= cost.ndim <= (5 if is_grid else 2):
                cells = "a grid of 1 to 4 dimensions" if is_grid else "the vertices"
                raise InputError(
                    f"cost must have the shape of {cells} and then an axis for the labels, not {cost.shape}"
                )
        if not team.agree(cost.shape[1:]):
            shapes = team.gather(cost.shape)
            rank = next(rank for rank, shape in enumerate(shapes) if shape[1:] != shapes[0][1:])
            raise InputError(
                f"the shape of cost may differ between ranks only in its first axis, but it is {shapes[0]} "
                f"on rank 0 and {shapes[rank]} on rank {rank}"
            )
        self.shape, self.num_labels = cost.shape[:-1], cost.shape[-1]
        if not 1 <= self.num_labels <= _MOST_LABELS:
            raise InputError(
                f"cost has {self.num_labels} labels along its last axis, but must have 1 to {_MOST_LABELS}"
            )
        self.rows = cost.reshape(-1, self.num_labels)
        self._first_layer = team.start_of(len(cost))
        self.has_preference = np.empty(len(self.rows), np.int8)  # 1 where the labels differ in their costs
        with team.agreement():
            own = self._survey()
        # The largest size of a cell's cheapest cost, and of any finite cost.
        self.largest_cheapest, self.largest = map(max, zip(*team.gather(own), strict=True))
        self.num_cells = team.sum(len(self.rows))
        self.is_real = team.any(cost.size and cost.dtype.kind == "f")

    def _survey(self) -> tuple[float, float]:
        """Check each cell, and return the largest size of a cheapest cost, and that of a finite cost."""
        largest_cheapest = largest = 0.0
        for chunk in chunks_of(len(self.rows)):
            by_label = np.ascontiguousarray(self.rows[chunk].T)
            cheapest, dearest = by_label.min(axis=0), by_label.max(axis=0)
            self.has_preference[chunk] = cheapest != dearest
            if by_label.dtype.kind == "f":
                self._refuse_any(chunk, np.isnan(cheapest), "has a cost that is NaN")
                self._refuse_any(chunk, cheapest == -np.inf, "has a cost of minus infinity")
                self._refuse_any(chunk, cheapest == np.inf, "has every label forbidden, by an infinite cost")
                dearest = by_label[by_label < np.inf]
            largest_cheapest = max(largest_cheapest, -float(cheapest.min()), float(cheapest.max()))
            largest = max(largest, largest_cheapest, float(dearest.max()))
        return largest_cheapest, largest

    def _refuse_any(self, chunk: slice, is_faulty: Array, fault: str) -> None:
        """Raise an InputError that names the first faulty cell of a chunk, if there is one."""
        if is_faulty.any():
            layer, *rest = map(int, np.unravel_index(chunk.start + int(np.argmax(is_faulty)), self.shape))
            cell = (self._first_layer + layer, *rest) if rest else self._first_layer + layer
            raise InputError(f"cost: the cell {cell} {fault}")

    def chunks(self) -> Iterator[Array]:
        """Yield the costs, a few cells at a time."""
        return (self.rows[chunk] for chunk in chunks_of(len(self.rows)))

    def in_units(self, decimals: int) -> Costs:
        """Return the costs in whole units, with one narrow field for each label."""
        largest = int(units.in_whole_units(np.array([self.largest]), decimals)[0])
        dtype = smallest_type(-largest, largest + 1)
        forbidden = min(np.iinfo(dtype).max, FORBIDDEN)  # stands for FORBIDDEN in the narrow type
        fields = np.empty((self.num_labels, len(self.rows)), dtype)
        for chunk in chunks_of(len(self.rows)):
            given = self.rows[chunk]
            if decimals or given.dtype.kind == "f" or dtype == np.int64:
                given = np.minimum(units.in_whole_units(given, decimals), forbidden)
            fields[:, chunk] = given.T

        def stored_cost(fields: list[Array], label: int, cells: Cells) -> Array:
            cost = fields[label][cells].astype(np.int64)
            if self.is_real:
                cost[cost == forbidden] = FORBIDDEN
            return cost

        return Costs([field.reshape(self.shape) for field in fields], stored_cost, largest)


def _checked_grid(team: Team, costs: _GivenCosts, weights: Any, neighbours: Any) -> Grid:
    """Return the grid of the user's weights. Collective."""
    try:
        # No move uses the grid's terminal weights. They only mark the cells whose costs differ, from which
        # the partitioner judges how far flow will travel.
        grid = Grid(team, costs.has_preference.reshape(costs.shape), weights, neighbours)
        grid.check_links()
    except InputError as error:
        raise InputError(
            str(error).replace("neighbour_weights", "weights").replace("capacity", "weight")
        ) from None
    return grid


def _checked_edges(team: Team, edges: Any, weights: Any, num_vertices: int) -> tuple[Array, Array, Array]:
    """Return the lower end, the higher end and the weight of each of this rank's edges. Collective."""
    with team.agreement():
        given, weights = metric.real_array(edges, "edges"), metric.real_array(weights, "weights")
        if given.size and given.shape[1:] != (2,):
            raise InputError(
                f"edges must have a row of two vertices for each edge, not the shape {given.shape}"
            )
        one, other = (whole_numbers(ends, "edges") for ends in given.reshape(-1, 2).T)
        if weights.shape not in ((), one.shape):
            raise InputError(
                f"weights must be one number, or one for each of the {len(one)} edges, but has the shape "
                f"{weights.shape}"
            )
    first = team.start_of(len(one))
    lower, higher, weights = (
        np.minimum(one, other),
        np.maximum(one, other),
        np.broadcast_to(weights, one.shape),
    )
    with team.agreement():
        if (is_faulty := (lower < 0) | (higher >= num_vertices)).any():
            k = int(np.argmax(is_faulty))
            raise InputError(
                f"edge {first + k} joins {one[k]} and {other[k]}, but cost has the vertices 0 to "
                f"{num_vertices - 1}"
            )
        if (is_faulty := ~(weights >= 0)).any():
            k = int(np.argmax(is_faulty))
            raise InputError(f"weights must be 0 or more, but that of edge {first + k} is {weights[k]}")
    return lower, higher, weights


def _decimals_of_distance(distance: Array, num_links: int) -> int:
    """Return the number of decimals to which the distances are rounded.

    That is the fewest that lose nothing, but never so many that the distances would take more than half of
    the digits that a link's cost may have. The weights need the other half.
    """
    largest = float(distance.max())
    most = units.decimals_for(largest, math.sqrt(units.MOST_LINK_UNITS / max(num_links, 1)))
    if distance.dtype.kind != "f" or not largest:
        return 0
    candidates = range(units.decimals_for(largest, 1), most)
    return next((decimals for decimals in candidates if units.are_whole([distance], decimals)), most)


def _typical_size(team: Team, sizes: Iterator[Array]) -> float:
    """Return the median of all ranks' positive `sizes`, rounded down to a power of two. Collective.

    If no size is positive, return infinity.
    """
    counts = np.zeros(2 * _FLOAT_EXPONENTS, np.int64)
    for size in sizes:
        counts += np.bincount(
            np.frexp(size[size > 0].astype(float))[1] + _FLOAT_EXPONENTS, minlength=len(counts)
        )
    below = team.reduce(counts).cumsum()
    return (
        math.ldexp(0.5, int(below.searchsorted(below[-1] / 2)) - _FLOAT_EXPONENTS) if below[-1] else math.inf
    )


def _decimals_for_rounding(
    team: Team, costs: _GivenCosts, weights: list[Array], of_distance: int, link: float, finest: int
) -> int:
    """Return the decimals, at most `finest`, to which real numbers are rounded. Collective.

    `of_distance` of them go to the distances, and `link` is the most that one link can cost. Raise an
    InputError if most costs or most weights would keep too few digits.
    """
    # What decides a cell's label is how much more its dearest allowed label costs than its cheapest.
    by_label = (np.array(chunk.T, float, order="C") for chunk in costs.chunks())
    spreads = (one.max(axis=0, where=one < np.inf, initial=-np.inf) - one.min(axis=0) for one in by_label)
    cost, weight = _typical_size(team, spreads), _typical_size(team, iter(weights))
    typical = min(cost, weight / 10.0**of_distance)

    def keeps(decimals: int, least_units: int) -> bool:
        return typical == math.inf or math.log10(typical) + decimals >= math.log10(least_units)

    narrow = min(units.decimals_for(2 * link, NARROW_LIMIT - 1), finest)
    if costs.num_cells >= _MANY_CELLS and keeps(narrow, _LEAST_NARROW_UNITS):
        return narrow
    if not keeps(finest, units.LEAST_ROUNDED_UNITS):
        raise InputError(
            "the energy is past the exact range: beside the largest weights and costs, most others would "
            "keep under three digits. Lower the largest, or round the numbers yourself"
        )
    return finest


def _problem_in_units(
    team: Team, costs: _GivenCosts, weights: Weights, distance: Array
) -> tuple[LabelProblem, int]:
    """Choose a unit, and return the problem in it and the decimals that its `weights` get. Collective."""
    pieces = [piece for piece, _ in weights]
    strongest = max(team.gather(max((float(piece.max(initial=0)) for piece in pieces), default=0.0)))
    if strongest == math.inf:
        raise InputError(
            "weights must be finite: to make two cells take one label, give their link a large one"
        )
    # All links together weigh as much as this many of the strongest.
    own_total = sum(count * np.divide(piece, strongest or 1, dtype=float).sum() for piece, count in weights)
    num_links = max(round(team.sum_of_floats(own_total)), 1)
    of_distance = _decimals_of_distance(distance, num_links)

    def is_exact(decimals: int) -> bool:
        is_own_exact = units.are_whole(pieces, decimals - of_distance)
        return not team.any(not (is_own_exact and units.are_whole(costs.chunks(), decimals)))

    # This is the most that one link can cost. If all weights or all distances are 0, the others must still
    # fit the integers, so a factor of 0 counts as 1.
    link = (strongest or 1) * (float(distance.max()) or 1) if strongest or distance.max() > 1 else 0
    finest = units.finest_decimals(link, num_links, costs.largest_cheapest, costs.num_cells)
    has_reals = costs.is_real or distance.dtype.kind == "f"
    is_whole = not team.any(has_reals or any(piece.size and piece.dtype.kind == "f" for piece in pieces))
    if is_whole and finest < 0:
        raise InputError(units.PAST_THE_RANGE)
    decimals, is_rounded = (
        (0, False) if is_whole else units.choose_decimals(is_exact, finest, link, costs.largest)
    )
    if is_rounded:
        decimals = _decimals_for_rounding(team, costs, pieces, of_distance, link, decimals)
    whole_distance = units.in_whole_units(distance, of_distance)
    if distance.dtype.kind == "f":
        whole_distance = metric.mended(whole_distance)
    return LabelProblem(costs.in_units(decimals), whole_distance, decimals, is_whole), decimals - of_distance


def graph_to_label(
    team: Team, cost: Any, weights: Any, distance: Any, neighbours: Any, edges: Any
) -> GraphRecord:
    """Return the graph of the links, with the problem that the arguments of `label` state. Collective."""
    if not team.agree(edges is None):
        raise InputError(
            "edges must be given on all ranks or on none: a rank without any passes an empty list"
        )
    if team.any(edges is not None and neighbours is not None):
        raise InputError("neighbours is for a grid, and edges for any other graph: drop one of them")
    costs = _GivenCosts(team, cost, is_grid=edges is None)
    with team.agreement():
        distance = metric.checked_metric(distance, costs.num_labels)
    team.require_same(distance=distance.tolist())
    if edges is None:
        grid = _checked_grid(team, costs, weights, neighbours)
        problem, decimals = _problem_in_units(team, costs, list(grid.link_capacities()), distance)
        if decimals or np.dtype(grid.capacity_type).kind == "f":
            grid.change_weights(lambda weight: units.in_whole_units(np.fmax(weight, 0), decimals))
        graph = graph_of_grid(grid)
    else:
        count = costs.num_cells
        tail, head, weights = _checked_edges(team, edges, weights, count)
        check_size(team, count, team.sum(len(tail)))
        problem, decimals = _problem_in_units(team, costs, [(weights, 1)], distance)
        capacity = units.in_whole_units(weights, decimals)
        graph = GraphRecord(team, tail, head, capacity, count + 2, np.array([count]), np.array([count + 1]))
    graph.model = problem
    return graph
