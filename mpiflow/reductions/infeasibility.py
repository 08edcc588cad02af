"""Deciding whether lower bounds can be met, and the proof if they cannot.

By Hoffman's theorem they cannot if, and only if, some set of vertices must take in more than it can pass on.
The smallest source side of the feasibility graph is the set for which that shortfall is largest. Its sums are
taken from the graph's own arcs, so the verdict does not depend on how a solver has rounded.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InfeasibleError
from mpiflow.graph.ids import id_text
from mpiflow.graph.record import GraphRecord
from mpiflow.network.scale import own_total
from mpiflow.parallel.team import Team
from mpiflow.reductions.lower_bounds import LowerBounds

# Where numbers are no decimals, a shortfall below this fraction of the inflow is put down to their rounding.
_NOISE = Fraction(1, 2**44)
_MAX_NAMED = 10  # vertices or arcs in the message
_MAX_KEPT = 1 << 22  # entries in each array of the error, which every rank must hold


class Violation(NamedTuple):
    """The sums of a set of vertices that must take in more than it can pass on, in the graph's measure."""

    taken_in: Fraction
    passed_on: Fraction
    arcs: Array  # the positions of this rank's arcs whose lower bounds enter the set
    # Whether it is the sources outside that limit what the set's sinks can take, and not their own amounts.
    is_short_of_supply: bool


def _sum_of(values: Array) -> Fraction | float:
    """Return the sum of an array, which is exact for whole numbers and may be infinite."""
    if values.dtype.kind == "i":
        return own_total(values)
    return math.inf if np.isinf(values).any() else Fraction(math.fsum(values))


def violation_of(bounds: LowerBounds, inside: Array) -> Violation | None:
    """Return the sums of the vertices `inside` a set, if it must take in more than it can pass on.

    Collective.
    """
    graph, team = bounds.graph, bounds.graph.team
    if not team.any(inside.any()):
        return None
    leaving, entering = graph.arcs_across(inside, None)
    taken_in, passed_on = (
        sum(team.gather(_sum_of(bounds.in_units(values))))
        for values in (bounds.lower[entering], graph.capacity[leaving])
    )
    unlimited = math.inf if graph.has_real_capacities else 2**63 - 1
    supplied = _sum_of(bounds.amounts_in_units(0, unlimited)[~graph.at_vertices(inside, graph.sources)])
    taken = _sum_of(bounds.amounts_in_units(1, unlimited)[graph.at_vertices(inside, graph.sinks)])
    passed_on += min(supplied, taken)
    if taken_in - passed_on <= (_NOISE * taken_in if bounds.exponent is None else 0):
        return None
    unit = Fraction(10) ** -(bounds.exponent or 0)
    return Violation(Fraction(taken_in) * unit, Fraction(passed_on) * unit, entering, supplied < taken)


def _first_of_all(team: Team, own: Array, count: int) -> Array:
    """Return the first `count` entries of all ranks' arrays on every rank. Collective."""
    return np.concatenate(team.gather(own[: max(count - team.start_of(len(own)), 0)]))


def _listed(team: Team, texts: list[str], own_count: int) -> str:
    """Return a list in words of the first of all ranks' `texts`, with the number of the others.

    Collective.
    """
    named = _first_of_all(team, np.array(texts, object), _MAX_NAMED).tolist()
    others = team.sum(own_count) - len(named)
    return ", ".join(named) + (f" and {others} more" if others else "")


def _number(value: Fraction) -> int | float:
    """Return a fraction as an integer if it is whole and short, and otherwise as a float."""
    return int(value) if value.denominator == 1 and value < 2**63 else float(value)


def infeasible_error(
    graph: GraphRecord, violation: Violation, inside: Array, is_full: Array
) -> InfeasibleError:
    """Return the error for a violation, in the ids of the user's graph. Collective.

    `inside` marks the set in this rank's share, and `is_full` its vertices that pass on only their capacity.
    """
    team, lower = graph.team, graph.constraints.lower
    assert lower is not None

    def names(is_chosen: Array) -> str:
        chosen = graph.vertex_id[is_chosen]
        listed = _listed(team, [repr(id_text(one)) for one in chosen[:_MAX_NAMED]], len(chosen))
        return f"the vertex {listed}" if team.sum(len(chosen)) == 1 else f"the vertices {listed}"

    forced, possible = _number(violation.taken_in), _number(violation.passed_on)
    shortfall = _number(violation.taken_in - violation.passed_on)
    if violation.is_short_of_supply:  # the set then holds the sources, so the rest is easier to picture
        cause = f"{names(~inside | is_full)} must pass on {forced}, but can take in only {possible}"
    else:
        cause = f"{names(inside)} must take in {forced}, but can pass on only {possible}"
    if team.any(is_full.any()):
        cause += f", given the capacity of {names(is_full)}"
    arcs = violation.arcs[:_MAX_NAMED]
    ends = zip(graph.ids_of(graph.tail[arcs]), graph.ids_of(graph.head[arcs]), lower[arcs], strict=True)
    texts = [f"{id_text(tail)!r} to {id_text(head)!r} (at least {bound})" for tail, head, bound in ends]
    message = (
        f"the lower bounds cannot be met, by {shortfall}: {cause}. The arcs that force it lead from "
        f"{_listed(team, texts, len(violation.arcs))}"
    )
    ids = graph.vertex_id if graph.given_ids is None else graph.given_ids
    vertices, full_vertices = (
        _first_of_all(team, ids[is_chosen], _MAX_KEPT) for is_chosen in (inside, is_full)
    )
    if vertices.dtype.kind == "S":
        vertices, full_vertices = (
            np.strings.decode(one, errors="replace") for one in (vertices, full_vertices)
        )
    numbers = _first_of_all(team, graph.first_arc + violation.arcs, _MAX_KEPT)
    return InfeasibleError(message, vertices, numbers, shortfall, full_vertices)
