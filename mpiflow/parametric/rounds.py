"""The phase that finds the levels: each round cuts every piece at the mean of its levels."""

import math
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, grown
from mpiflow.compiled.kernel import kernel
from mpiflow.errors import UnboundedFlowError
from mpiflow.exact.units import UNBOUNDED
from mpiflow.network.network import Network
from mpiflow.network.phase import SteppedPhase, Steps
from mpiflow.parametric import guessing, stretching
from mpiflow.parametric.breakpoints import lowest_terms
from mpiflow.parametric.cutting import Cutter
from mpiflow.parametric.pieces import Pieces
from mpiflow.parametric.scales import INFINITE, MOST_LOAD, TooLargeError

# What is known of a vertex's level. Checkpoints store these numbers.
OPEN, SETTLED, NEVER_LEAVES, ALWAYS_LEAVES = range(4)
# The first four find the infinite levels, in a round each. Checkpoints store a stage by its position.
STAGES = ("tied to sources", "tied to sinks", "weightless above", "weightless below", "means")
_COUNTERS = ("stage", "rounds", "idle_rounds", "is_under_way")
_LEAST_STRETCH = 1 << 12  # so that sweeps in whole units can balance finely
_FEW_GUESSED = 64  # one vertex in so many: from then on, the flow is no longer balanced enough to try


class Vertices(NamedTuple):
    """Arrays over the local vertices. An open vertex's excess is stretch * supply - shift * weight + inflow -
    outflow, and a settled one's level is shift / stretch. A ghost has no supply and no weight."""

    supply: Array  # with the flows on the links that were closed
    weight: Array
    stretch: Array
    shift: Array
    fate: Array


@kernel
def _add_up(
    members: Array, start: Array, vertices: Vertices, supply: Array, weight: Array, size: Array
) -> None:
    for place in range(len(supply)):
        own_supply, own_weight, own_size = 0, 0, 0.0
        for vertex in members[start[place] : start[place + 1]]:
            own_supply += vertices.supply[vertex]
            own_weight += vertices.weight[vertex]
            own_size += abs(vertices.supply[vertex])
        supply[place], weight[place], size[place] = own_supply, own_weight, own_size


@kernel
def _choose_means(above: Array, below: Array, most: Array, up: int, stretch: Array, shift: Array) -> None:
    """Each mean, given in lowest terms, as shift / stretch. One that needs more than the `most` stretch is
    rounded down, or `up`, which still splits a piece whose levels lie far enough apart."""
    for place in range(len(above)):
        if below[place] <= most[place]:
            finer = max(np.int64(min(most[place], _LEAST_STRETCH)) // below[place], 1)
            shift[place], stretch[place] = above[place] * finer, below[place] * finer
        else:
            stretch[place] = np.int64(most[place])
            shift[place] = np.int64(math.floor(above[place] / below[place] * stretch[place])) + up


@kernel
def _take_means(
    members: Array, start: Array, stretch: Array, shift: Array, vertices: Vertices, excess: Array
) -> None:
    for place in range(len(stretch)):
        for vertex in members[start[place] : start[place + 1]]:
            vertices.stretch[vertex], vertices.shift[vertex] = stretch[place], shift[place]
            excess[vertex] += (
                stretch[place] * vertices.supply[vertex] - shift[place] * vertices.weight[vertex]
            )


class Rounds(SteppedPhase):
    """Besides the flow, the whole state is `vertices`, the `pieces` and the _COUNTERS."""

    name = "levels"

    def __init__(self, network: Network, weight: Array, is_inner: Array, may_gather: bool) -> None:
        """`weight` and `is_inner` are on the owned vertices. Uses up the `network`."""
        size = network.num_local
        self._is_tied = [grown(ends >= INFINITE, size) for ends in (network.from_source, network.to_sink)]
        given, taken = (
            np.where(ends >= INFINITE, 0, ends) for ends in (network.from_source, network.to_sink)
        )
        fate = network.with_ghosts(np.where(is_inner, np.uint8(OPEN), np.uint8(SETTLED)))
        supply = grown(given.astype(np.int64) - taken, size)
        self.vertices = Vertices(
            supply, grown(weight, size), np.ones(size, np.int64), np.zeros_like(supply), fate
        )
        self._is_inner = grown(is_inner, size)
        extremes = [weight.max(initial=0), -weight.min(where=is_inner, initial=MOST_LOAD)]
        # Unequal weights would tilt a balanced flow at each new mean.
        self._guessing_pays = not network.team.reduce(extremes, "MAX").sum()
        twin, self._own = stretching.stretchable(network, self.vertices.stretch)
        super().__init__(twin)
        self._cutter = Cutter(twin, may_gather)
        self.pieces = self._find_pieces()
        self.stage = self.rounds = 0  # only those at the means count
        self.idle_rounds = 0  # in a row, that neither split nor settled any piece
        self.is_under_way = False  # whether the stretches and the flow already belong to this round

    def _find_pieces(self) -> Pieces:
        return Pieces(self._own, self.network.halo, self.vertices.fate == OPEN)

    def count_open(self) -> int:
        """Collective."""
        return self.network.team.sum(np.count_nonzero(self._is_inner & (self.vertices.fate == OPEN)))

    def run(self) -> Steps:
        team = self.network.team
        while team.any(self.pieces.count):
            if STAGES[self.stage] == "means":
                yield from self._cut_at_means()
            else:
                yield from self._find_infinite(STAGES[self.stage])
                self.stage += 1
            self.is_under_way = False
            yield

    def _require(self, fits: object) -> None:
        if self.network.team.any(not fits):
            raise TooLargeError

    def _stretch(self, stretch: Array, shift: Array, keeps_flow: bool) -> None:
        """Give each patch a stretch and a shift."""
        pieces, vertices, excess = self.pieces, self.vertices, self.network.excess
        before = vertices.stretch[pieces.first]
        ratio = np.where(stretch == before, 1.0, stretch / np.maximum(before, 1)) * keeps_flow
        excess[:] = 0
        stretching.restretch(self._own, self.network.links, pieces.patch, stretch, ratio, excess)
        _take_means(pieces.members, pieces.start, stretch, shift, vertices, excess)
        self.network.halo.add_to_owners(excess)

    def _find_infinite(self, stage: str) -> Steps:
        """A round in which some vertices stand for terminals, by a load that outweighs all others.

        Such loads could not be added up, so only the other kind moves.
        """
        network, vertices = self.network, self.vertices
        is_open, has_weight = self._is_inner & (vertices.fate == OPEN), vertices.weight > 0
        of_ties, is_above = stage.startswith("tied"), stage in ("tied to sources", "weightless above")
        sought = is_open & (self._is_tied[not is_above] if of_ties else ~has_weight)
        if not network.team.any(sought.any()):
            return
        # Without any stretch, only the infinite links have room.
        stretch = np.full(self.pieces.count, int(not of_ties))
        self._stretch(stretch, np.zeros_like(stretch), keeps_flow=self.is_under_way)
        self.is_under_way = True
        if of_ties:
            network.excess += sought if is_above else is_open - sought * (network.graph.num_vertices + 1)
        else:
            total = sum(network.team.gather(np.abs(vertices.supply).sum(where=is_open, dtype=float)))
            self._require(total < MOST_LOAD)
            network.excess += (is_open & has_weight) * (-2 * MOST_LOAD if is_above else 2 * MOST_LOAD)
        side = yield from self._cutter.cut(
            self.pieces, (vertices.fate == OPEN) & (stage == "weightless below"), may_carry=False
        )
        if stage == "tied to sources" and network.team.any(np.any(side & self._is_tied[1])):
            raise UnboundedFlowError(UNBOUNDED)
        self._split(side)
        vertices.fate[(vertices.fate == OPEN) & (side == is_above)] = (
            NEVER_LEAVES if is_above else ALWAYS_LEAVES
        )
        self.pieces = self._find_pieces()

    def _shift_to_means(self) -> Array:
        """Returns for each patch whether its shift gives the exact mean. A round under way keeps its own."""
        pieces, vertices = self.pieces, self.vertices
        supply, weight = np.empty((2, pieces.count), np.int64)
        _add_up(pieces.members, pieces.start, vertices, supply, weight, size := np.empty(pieces.count))
        supply, weight, size = map(pieces.totals, (supply, weight, size))
        stretch, shift, mean = (
            vertices.stretch[pieces.first],
            vertices.shift[pieces.first],
            lowest_terms(supply, weight),
        )
        if not self.is_under_way:
            if self.rounds:  # the load that was stuck at the last mean must fit too
                size += np.abs(supply - shift / stretch * weight)
            self._require(np.all(size <= MOST_LOAD))
            _choose_means(*mean, MOST_LOAD / np.maximum(size, 1), self.rounds % 2, stretch, shift)
        self._stretch(stretch, shift, keeps_flow=self.is_under_way or self.rounds > 0)
        return np.asarray(np.all(np.equal(mean, lowest_terms(shift, stretch)), axis=0))

    def _cut_at_means(self) -> Steps:
        network, pieces, vertices = self.network, self.pieces, self.vertices
        is_exact, guess = self._shift_to_means(), np.zeros(network.num_local, np.bool_)
        guesses, self.is_under_way = self._guessing_pays and not self.is_under_way, True
        if guesses and not self.rounds:
            yield from guessing.balance(network, vertices.stretch, vertices.fate == OPEN)
        if guesses:
            guess = guessing.guess_sides(network, pieces)
            guessed, count = network.team.reduce([np.count_nonzero(guess), len(pieces.members)])
            self._guessing_pays = bool(_FEW_GUESSED * guessed >= count)
        side = yield from self._cutter.cut(self.pieces, guess)
        is_one_level = (pieces.totals(pieces.count_inside(side)) == 0) & is_exact
        vertices.fate[pieces.at_vertices(is_one_level)] = SETTLED
        has_gained = self._split(side) | network.team.any(is_one_level.any())
        self.rounds, self.idle_rounds = self.rounds + 1, 0 if has_gained else self.idle_rounds + 1
        self._require(self.idle_rounds < 2)  # the means were rounded down, and up
        self.pieces = self._find_pieces()

    def saved(self) -> tuple[dict[str, Array], dict[str, int]]:
        """The state beside the flow: arrays over the local vertices, and counters."""
        self._cutter.write_back()
        arrays = {name: values for name, values in self.vertices._asdict().items() if name != "weight"}
        arrays["piece"] = self.pieces.at_vertices(self.pieces.piece, -1)
        return arrays, {name: getattr(self, name) for name in _COUNTERS}

    def go_on_from(self, owned: dict[str, Array], counters: dict[str, int], flow: Array) -> None:
        """In a new phase, from what was `saved`."""
        network, is_inner = self.network, self._is_inner[: self.network.num_owned]
        piece = network.with_ghosts(owned.pop("piece"))
        for name, values in owned.items():
            np.copyto((local := getattr(self.vertices, name))[: network.num_owned], values, where=is_inner)
            if name != "supply":
                network.halo.update_ghosts(local)
        stretching.reopen(self._own, network.links, piece, self.vertices.stretch, flow)
        vars(self).update({name: counters[name] for name in _COUNTERS})
        self.pieces = self._find_pieces()

    def _split(self, side: Array) -> bool:
        """Returns whether any piece fell apart."""
        network = self.network
        own = stretching.split(self._own, network.links, side, self.vertices.supply)
        closed, moved = network.team.reduce(own)
        if moved >= 2 * MOST_LOAD:
            raise TooLargeError
        network.halo.add_to_owners(self.vertices.supply)
        return bool(closed)
