"""The phase that finds the levels: each round cuts every component at the mean of its levels.

A component is a connected set of vertices whose levels are still open. The weighted mean of its levels is
λ = Σ supply / Σ weight. If the smallest source side at that λ is empty, all its vertices have the level λ.
Otherwise the links across the cut are closed for good, the flow on them becomes supply, and the two sides go
on as separate components.

λ is held as numerator / denominator. A component's supplies, capacities and flows are multiplied by the
denominator, so that all stay integers. Up to four earlier rounds set aside the vertices with infinite levels.
"""

import math
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, grown
from mpiflow.compiled.kernel import kernel
from mpiflow.errors import UnboundedFlowError
from mpiflow.exact.units import UNBOUNDED
from mpiflow.network.network import Network
from mpiflow.network.phase import SteppedPhase, Steps
from mpiflow.parametric import guessing, multipliers
from mpiflow.parametric.breakpoints import lowest_terms
from mpiflow.parametric.components import Components
from mpiflow.parametric.cutting import Cutter
from mpiflow.parametric.scales import INFINITE, MOST_LOAD, TooLargeError

# A vertex's fate, which is what is known of its level: nothing yet, a fraction, +∞ (it never leaves the
# source side) or -∞. Checkpoints store these numbers.
OPEN, SETTLED, NEVER_LEAVES, ALWAYS_LEAVES = range(4)
# The first four stages find the infinite levels, in a round each. A vertex is *tied* to a terminal by an
# infinite arc. Checkpoints store a stage by its position.
STAGES = ("tied to sources", "tied to sinks", "weightless above", "weightless below", "means")
# The fraction of λ is expanded until its denominator is near this, if the numbers fit. A larger denominator
# lets sweeps in whole units balance more finely, but makes all loads and capacities larger.
_WANTED_DENOMINATOR = 1 << 12
# Guessing ends once a guess has fewer than one in this many open vertices, since the flow is then no longer
# balanced enough. A larger value keeps the help of small guesses, but pays for guessing in more rounds.
_FEW_GUESSED = 64


class Vertices(NamedTuple):
    """The state of the local vertices, with an array for each field.

    An open vertex's excess is denominator * supply - numerator * weight + inflow - outflow. A settled
    vertex's level is numerator / denominator. A ghost has no supply and no weight.
    """

    supply: Array  # in unmultiplied units, including the flow on the links that were closed
    weight: Array
    denominator: Array  # of the λ at which the vertex's component is cut; also the network's multiplier
    numerator: Array
    fate: Array  # OPEN, SETTLED, NEVER_LEAVES or ALWAYS_LEAVES

    def stored(self) -> dict[str, Array]:
        """Return the arrays that change during a run, under the names that they have in a checkpoint."""
        return {
            "supply": self.supply,
            "stretch": self.denominator,
            "shift": self.numerator,
            "fate": self.fate,
        }


@kernel
def _add_up(
    members: Array, start: Array, vertices: Vertices, supply: Array, weight: Array, magnitude: Array
) -> None:
    """Fill in each local component's total `supply`, total `weight`, and `magnitude`.

    The magnitude is the sum of the absolute supplies, as a float. Local component k has the vertices
    `members[start[k] : start[k + 1]]`.
    """
    for k in range(len(supply)):
        own_supply, own_weight, own_magnitude = 0, 0, 0.0
        for vertex in members[start[k] : start[k + 1]]:
            own_supply += vertices.supply[vertex]
            own_weight += vertices.weight[vertex]
            own_magnitude += abs(vertices.supply[vertex])
        supply[k], weight[k], magnitude[k] = own_supply, own_weight, own_magnitude


@kernel
def _choose_lambda(
    supply: Array, weight: Array, max_denominator: Array, round_up: int, denominator: Array, numerator: Array
) -> None:
    """Fill in each local component's λ as `numerator` / `denominator`, at or near its mean level.

    The mean is `supply` / `weight`, in lowest terms. If its denominator is within `max_denominator`, λ is
    exactly the mean, expanded towards _WANTED_DENOMINATOR. Otherwise λ is the mean rounded down, or with
    `round_up` = 1 up. That still splits a component whose levels lie far enough apart.
    """
    for k in range(len(supply)):
        if weight[k] <= max_denominator[k]:
            factor = max(np.int64(min(max_denominator[k], _WANTED_DENOMINATOR)) // weight[k], 1)
            numerator[k], denominator[k] = supply[k] * factor, weight[k] * factor
        else:
            denominator[k] = np.int64(max_denominator[k])
            numerator[k] = np.int64(math.floor(supply[k] / weight[k] * denominator[k])) + round_up


@kernel
def _apply_lambda(
    members: Array, start: Array, denominator: Array, numerator: Array, vertices: Vertices, excess: Array
) -> None:
    """Give each vertex the λ of its local component, and add its supply at that λ to its `excess`.

    That supply is denominator * supply - numerator * weight, which is an integer.
    """
    for k in range(len(denominator)):
        for vertex in members[start[k] : start[k + 1]]:
            vertices.denominator[vertex], vertices.numerator[vertex] = denominator[k], numerator[k]
            excess[vertex] += (
                denominator[k] * vertices.supply[vertex] - numerator[k] * vertices.weight[vertex]
            )


class Rounds(SteppedPhase):
    """The phase that finds all levels, a round at a time. Making it is collective.

    Besides the flow, its whole state is `vertices`, `components` and the four counters that
    `checkpoint_state` lists.
    """

    name = "levels"

    def __init__(self, network: Network, weight: Array, is_inner: Array, may_gather: bool) -> None:
        """Start on a `network` without flow, which the caller must not use again.

        `weight` and `is_inner` cover the owned vertices. All vertices but the unlimited terminals are
        inner. `may_gather` lets the finisher move its last unsolved vertices to rank 0.
        """
        size = network.num_local
        self._is_tied_to_source = grown(network.from_source >= INFINITE, size)
        self._is_tied_to_sink = grown(network.to_sink >= INFINITE, size)
        from_source = np.where(network.from_source >= INFINITE, 0, network.from_source)
        to_sink = np.where(network.to_sink >= INFINITE, 0, network.to_sink)
        fate = network.with_ghosts(np.where(is_inner, np.uint8(OPEN), np.uint8(SETTLED)))
        supply = grown(from_source.astype(np.int64) - to_sink, size)
        self.vertices = Vertices(
            supply=supply,
            weight=grown(weight, size),
            denominator=np.ones(size, np.int64),
            numerator=np.zeros_like(supply),
            fate=fate,
        )
        self._is_inner = grown(is_inner, size)
        # Guessing needs equal weights, since unequal ones would unbalance the flow at each new mean.
        extremes = [weight.max(initial=0), -weight.min(where=is_inner, initial=MOST_LOAD)]
        heaviest, negated_lightest = network.team.reduce(extremes, "MAX")
        self._guessing_pays = bool(heaviest == -negated_lightest)
        multiplied_network, self._base_links = network.with_multiplier(self.vertices.denominator)
        super().__init__(multiplied_network)
        self._cutter = Cutter(multiplied_network, may_gather)
        self.components = self._find_components()
        self.stage = 0  # a position in STAGES
        self.rounds = 0  # only those at the means count
        self.idle_rounds = 0  # the latest rounds in a row that neither split nor settled any component
        self.is_under_way = False  # whether the λs and the flow already belong to the current round

    def _find_components(self) -> Components:
        """Return the connected components of the vertices whose levels are still open. Collective."""
        return Components(self._base_links, self.network.halo, self.vertices.fate == OPEN)

    def count_open(self) -> int:
        """Return the number of vertices on all ranks whose level is still open. Collective."""
        return self.network.team.sum(np.count_nonzero(self._is_inner & (self.vertices.fate == OPEN)))

    def run(self) -> Steps:
        """Run rounds until no vertex has an open level, pausing within and after each. Collective."""
        team = self.network.team
        while team.any(self.components.count):
            if STAGES[self.stage] == "means":
                yield from self._cut_at_means()
            else:
                yield from self._find_infinite(STAGES[self.stage])
                self.stage += 1
            self.is_under_way = False
            yield

    def _require_fit(self, fits: object) -> None:
        """Raise TooLargeError on all ranks unless `fits` is true on every rank. Collective."""
        if self.network.team.any(not fits):
            raise TooLargeError

    def _set_lambda(self, denominator: Array, numerator: Array, keeps_flow: bool) -> None:
        """Give each local component the λ numerator / denominator, and recompute the excesses. Collective.

        Capacities are multiplied by the denominator. With `keeps_flow` the flow is scaled in proportion, and
        otherwise it is removed.
        """
        components, vertices, excess = self.components, self.vertices, self.network.excess
        if keeps_flow:
            before = vertices.denominator[components.first]
            ratio = np.where(denominator == before, 1.0, denominator / np.maximum(before, 1))
        else:
            ratio = np.zeros(components.count)
        excess[:] = 0
        multipliers.set_multipliers(
            self._base_links, self.network.links, components.local_component, denominator, ratio, excess
        )
        _apply_lambda(components.members, components.start, denominator, numerator, vertices, excess)
        self.network.halo.add_to_owners(excess)

    def _find_infinite(self, stage: str) -> Steps:
        """Run the round of one of the first four STAGES, which settles some infinite levels. Collective.

        The "tied" stages find the vertices that infinite arcs join to a source, or to a sink. The
        "weightless" stages find those without weight that stay on the source side however high λ is, or off
        it however low.

        In each, some vertices stand for terminals, by a load that outweighs all others. Such loads could not
        be added up, so only the other kind of load moves.
        """
        network, vertices = self.network, self.vertices
        is_open, has_weight = self._is_inner & (vertices.fate == OPEN), vertices.weight > 0
        is_about_ties = stage.startswith("tied")
        is_above = stage in ("tied to sources", "weightless above")
        if is_about_ties:
            sought = is_open & (self._is_tied_to_source if is_above else self._is_tied_to_sink)
        else:
            sought = is_open & ~has_weight
        if not network.team.any(sought.any()):
            return
        # With a denominator of 0, supplies vanish and only the infinite links have any capacity.
        denominator = np.full(self.components.count, 0 if is_about_ties else 1)
        self._set_lambda(denominator, np.zeros_like(denominator), keeps_flow=self.is_under_way)
        self.is_under_way = True
        if stage == "tied to sources":
            network.excess += sought  # the source side is then all that the tied vertices reach
        elif stage == "tied to sinks":
            # Each open vertex gets one unit, and a tied one can take them all. The source side is then the
            # vertices that reach no tied one.
            network.excess += is_open - sought * (network.graph.num_vertices + 1)
        else:
            total = sum(network.team.gather(np.abs(vertices.supply).sum(where=is_open, dtype=float)))
            self._require_fit(total < MOST_LOAD)
            # At an infinite λ, each vertex with a weight acts as a sink, or as a source.
            network.excess += (is_open & has_weight) * (-2 * MOST_LOAD if is_above else 2 * MOST_LOAD)
        # If the guess has all open vertices, only deficits move. If it is empty, only excess does.
        moves_deficits = stage == "weightless below"
        side = yield from self._cutter.cut(
            self.components, (vertices.fate == OPEN) & moves_deficits, may_carry=False
        )
        if stage == "tied to sources" and network.team.any(np.any(side & self._is_tied_to_sink)):
            raise UnboundedFlowError(UNBOUNDED)
        self._split(side)
        if is_above:
            vertices.fate[(vertices.fate == OPEN) & side] = NEVER_LEAVES
        else:
            vertices.fate[(vertices.fate == OPEN) & ~side] = ALWAYS_LEAVES
        self.components = self._find_components()

    def _set_lambda_to_means(self) -> Array:
        """Set each component's λ to the mean of its levels, or as near as 64 bits allow. Collective.

        Returns, for each local component, whether its λ is exactly the mean. A round that was resumed while
        under way keeps the λ that it had.
        """
        components, vertices = self.components, self.vertices
        supply, weight = np.empty((2, components.count), np.int64)
        magnitude = np.empty(components.count)  # the sum of the absolute supplies
        _add_up(components.members, components.start, vertices, supply, weight, magnitude)
        supply, weight, magnitude = map(components.totals, (supply, weight, magnitude))
        denominator = vertices.denominator[components.first]
        numerator = vertices.numerator[components.first]
        mean = lowest_terms(supply, weight)
        if not self.is_under_way:
            if self.rounds:  # the load that was stuck at the last mean must fit too
                magnitude += np.abs(supply - numerator / denominator * weight)
            self._require_fit(np.all(magnitude <= MOST_LOAD))
            round_up = self.rounds % 2  # a mean that must be rounded goes down and up in turn
            _choose_lambda(*mean, MOST_LOAD / np.maximum(magnitude, 1), round_up, denominator, numerator)
        self._set_lambda(denominator, numerator, keeps_flow=self.is_under_way or self.rounds > 0)
        return np.asarray(np.all(np.equal(mean, lowest_terms(numerator, denominator)), axis=0))

    def _cut_at_means(self) -> Steps:
        """Run one round: cut every component at the mean of its levels, and settle or split it. Collective.

        A component is settled if its source side at the exact mean is empty, since it then has one level.
        """
        network, components, vertices = self.network, self.components, self.vertices
        is_exact = self._set_lambda_to_means()
        guess = np.zeros(network.num_local, np.bool_)
        wants_guess = self._guessing_pays and not self.is_under_way
        self.is_under_way = True
        if wants_guess:
            if not self.rounds:  # later rounds inherit the balanced flow
                yield from guessing.balance(network, vertices.denominator, vertices.fate == OPEN)
            guess = guessing.guess_sides(network, components)
            num_guessed, num_open = network.team.reduce([np.count_nonzero(guess), len(components.members)])
            self._guessing_pays = bool(_FEW_GUESSED * num_guessed >= num_open)
        side = yield from self._cutter.cut(components, guess)
        is_one_level = (components.totals(components.count_inside(side)) == 0) & is_exact
        vertices.fate[components.at_vertices(is_one_level)] = SETTLED
        has_split = self._split(side)
        has_settled = network.team.any(is_one_level.any())
        self.rounds += 1
        self.idle_rounds = 0 if has_split or has_settled else self.idle_rounds + 1
        # After two idle rounds the means have been rounded both down and up, so 64 bits cannot part the
        # levels.
        self._require_fit(self.idle_rounds < 2)
        self.components = self._find_components()

    def checkpoint_state(self) -> tuple[dict[str, Array], dict[str, int]]:
        """Return what a checkpoint needs besides the flow: arrays by local vertex, and counters. Collective.

        It first brings the network's flow up to date with any components that are gathered on other ranks.
        """
        self._cutter.write_back()
        arrays = self.vertices.stored()
        arrays["piece"] = self.components.at_vertices(self.components.component, -1)
        counters = {
            "stage": self.stage,
            "rounds": self.rounds,
            "idle_rounds": self.idle_rounds,
            "is_under_way": self.is_under_way,
        }
        return arrays, counters

    def restore_checkpoint(self, owned: dict[str, Array], counters: dict[str, int], flow: Array) -> None:
        """Bring a phase that has not yet run to the state that `checkpoint_state` gave. Collective.

        `owned` has its arrays on the owned vertices, and `flow` is the net flow on each local link.
        """
        network, is_inner = self.network, self._is_inner[: self.network.num_owned]
        component = network.with_ghosts(owned.pop("piece"))
        local = self.vertices.stored()
        for name, values in owned.items():
            np.copyto(local[name][: network.num_owned], values, where=is_inner)
            if name != "supply":  # a ghost has no supply
                network.halo.update_ghosts(local[name])
        multipliers.restore_links(self._base_links, network.links, component, self.vertices.denominator, flow)
        self.stage, self.rounds = counters["stage"], counters["rounds"]
        self.idle_rounds, self.is_under_way = counters["idle_rounds"], bool(counters["is_under_way"])
        self.components = self._find_components()

    def _split(self, side: Array) -> bool:
        """Close the links across the cut, and turn their flow into supply. Collective.

        `side` marks the local vertices on the source side. Returns whether any rank closed a link, so that a
        component fell apart. Raises TooLargeError if the new supplies would not fit.
        """
        network = self.network
        own_counts = multipliers.close_cut_links(self._base_links, network.links, side, self.vertices.supply)
        num_closed, moved_supply = network.team.reduce(own_counts)
        if moved_supply >= 2 * MOST_LOAD:
            raise TooLargeError
        network.halo.add_to_owners(self.vertices.supply)
        return bool(num_closed)
