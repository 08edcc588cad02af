"""The phase that finds the levels: each round cuts every piece at the mean of its levels."""

import math
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, grown
from mpiflow.compiled.kernel import kernel
from mpiflow.errors import MpiflowError, UnboundedFlowError
from mpiflow.exact.finisher import Finisher
from mpiflow.exact.labels import UNREACHED
from mpiflow.exact.pacing import in_step
from mpiflow.exact.units import UNBOUNDED
from mpiflow.network.network import Network
from mpiflow.network.phase import SteppedPhase, Steps
from mpiflow.parametric import guessing, stretching
from mpiflow.parametric.draining import Drain
from mpiflow.parametric.pieces import Pieces
from mpiflow.parametric.scales import INFINITE, MOST_LOAD, TooLargeError

# What is known of a vertex's level. Checkpoints store these numbers.
OPEN, SETTLED, NEVER_LEAVES, ALWAYS_LEAVES = range(4)
# The first four find the infinite levels, in a round each. Checkpoints store a stage by its position.
STAGES = ("tied to sources", "tied to sinks", "weightless above", "weightless below", "means")
_COUNTERS = ("stage", "rounds", "idle_rounds", "keeps_flow", "is_under_way")
_LEAST_STRETCH = 1 << 12  # so that sweeps in whole units can balance finely
import os

_SWEEPS = int(os.environ.get("SW", 8))
_MODE = os.environ.get("MODE", "push")
_MEAS = bool(int(os.environ.get("MEAS", 0)))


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
def _choose_means(supply: Array, weight: Array, most: Array, up: int, stretch: Array, shift: Array) -> None:
    """Each mean as shift / stretch. One that needs more than the `most` stretch is rounded down, or `up`, which
    still splits a piece whose levels lie far enough apart. Leaves 1 in `weight` where it is exact."""
    for place in range(len(supply)):
        common = math.gcd(supply[place], weight[place])
        above, below = supply[place] // common, weight[place] // common
        if below <= most[place]:
            finer = max(np.int64(min(most[place], _LEAST_STRETCH)) // below, 1)
            shift[place], stretch[place] = above * finer, below * finer
        else:
            stretch[place] = np.int64(most[place])
            shift[place] = np.int64(math.floor(above / below * stretch[place])) + up
        weight[place] = below <= most[place]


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


@kernel
def _count_inside(members: Array, start: Array, side: Array, counts: Array) -> None:
    for place in range(len(counts)):
        for vertex in members[start[place] : start[place + 1]]:
            counts[place] += side[vertex]


class Rounds(SteppedPhase):
    """Besides the flow, the whole state is `vertices`, the `pieces`, `stage` and the two counts of rounds."""

    name = "levels"

    def __init__(self, network: Network, weight: Array, is_inner: Array, may_gather: bool) -> None:
        """`weight` and `is_inner` are on the owned vertices. Uses up the `network`."""
        size, self._may_gather = network.num_local, may_gather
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
        twin, self._own = stretching.stretchable(network, self.vertices.stretch)
        super().__init__(twin)
        self._drain = Drain(twin)
        self.pieces = self._find_pieces()
        self.stage, self.rounds, self.idle_rounds = 0, 0, 0
        self.keeps_flow = False  # whether the flow on the open links is from a round at their last means
        self.is_under_way = (
            False  # whether the flow already belongs to this round, and is better than a guess
        )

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
        before = vertices.stretch[pieces.members[pieces.start[:-1]]]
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
        self._stretch(stretch, np.zeros_like(stretch), self.is_under_way)
        if of_ties:
            network.excess += sought if is_above else is_open - sought * (network.graph.num_vertices + 1)
        else:
            total = sum(network.team.gather(np.abs(vertices.supply).sum(where=is_open, dtype=float)))
            self._require(total < MOST_LOAD)
            network.excess += (is_open & has_weight) * (-2 * MOST_LOAD if is_above else 2 * MOST_LOAD)
        side = yield from self._cut((vertices.fate == OPEN) & (stage == "weightless below"), measures=True)
        if stage == "tied to sources" and network.team.any(np.any(side & self._is_tied[1])):
            raise UnboundedFlowError(UNBOUNDED)
        self._split(side)
        vertices.fate[(vertices.fate == OPEN) & (side == is_above)] = (
            NEVER_LEAVES if is_above else ALWAYS_LEAVES
        )
        self.pieces = self._find_pieces()

    def _cut_at_means(self) -> Steps:
        network, pieces, vertices = self.network, self.pieces, self.vertices
        supply, weight, stretch, shift, inside = np.zeros((5, pieces.count), np.int64)
        _add_up(pieces.members, pieces.start, vertices, supply, weight, size := np.empty(pieces.count))
        supply, weight, size = map(pieces.totals, (supply, weight, size))
        if self.keeps_flow:  # the load that was stuck at the last mean must fit too
            first = pieces.members[pieces.start[:-1]]
            size += np.abs(supply - vertices.shift[first] / vertices.stretch[first] * weight)
        self._require(np.all(size <= MOST_LOAD))
        _choose_means(supply, weight, MOST_LOAD / np.maximum(size, 1), self.rounds % 2, stretch, shift)
        self._stretch(stretch, shift, self.keeps_flow)
        self.keeps_flow = True
        import time

        t0 = time.perf_counter()
        w0 = network.team.traffic.work
        if _MODE == "guess":
            guess = yield from self._guess()
        else:
            guess = (vertices.fate == OPEN) & (_MODE == "pull")
        t1 = time.perf_counter()
        side = yield from self._cut(guess, measures=_MEAS)
        if os.environ.get("TR"):
            print(
                self.rounds,
                len(pieces.members),
                pieces.count,
                np.diff(pieces.start).max(),
                f"guess {t1 - t0:.3f} cut {time.perf_counter() - t1:.3f}",
                network.team.traffic.work - w0,
                np.count_nonzero(guess != side),
            )
        _count_inside(pieces.members, pieces.start, side, inside)
        is_one_level = (pieces.totals(inside) == 0) & (weight == 1)
        vertices.fate[pieces.at_vertices(is_one_level)] = SETTLED
        has_gained = self._split(side) | network.team.any(is_one_level.any())
        self.rounds, self.idle_rounds = self.rounds + 1, 0 if has_gained else self.idle_rounds + 1
        self._require(self.idle_rounds < 2)  # the means were rounded down, and up
        self.pieces = self._find_pieces()

    def _guess(self) -> Steps:
        network, excess = self.network, self.network.excess
        for turn in range(_SWEEPS):
            guessing.sweep(network.links, excess, turn >= _SWEEPS - 2)
            network.halo.add_to_owners(excess)
        guess = network.with_ghosts(excess[: network.num_owned] > 0)
        guessing.fill(network.links, guess, MOST_LOAD // network.graph.num_arcs, excess)
        network.halo.add_to_owners(excess)
        yield
        return guess

    def _cut(self, guess: Array, measures: bool) -> Steps:
        network, excess = self.network, self.network.excess
        self.is_under_way = True
        yield from in_step(network.team, self._drain.run(self.pieces, 1, ~guess, measures))
        side = guess | (excess > 0)
        guessing.extend(network.adjacency, side, 1, self._drain.queue)
        yield from in_step(network.team, self._drain.run(self.pieces, -1, side, measures))
        side = excess > 0
        guessing.extend(network.adjacency, side, 1, self._drain.queue)
        if self.pieces.any_is_shared:
            yield from self._cut_shared(guess, side)
        if network.team.any(np.any(side & (excess < 0))):
            raise MpiflowError("internal error: excess can still reach a deficit")
        return side

    def _cut_shared(self, guess: Array, side: Array) -> Steps:
        """The pieces that lie on several ranks are one problem for the finisher, which sees no other load."""
        network, is_shared = self.network, self.pieces.at_vertices(self.pieces.is_shared)
        network.excess *= is_shared
        finisher = Finisher(
            network, guess=(guess & is_shared)[: network.num_owned], may_gather=self._may_gather
        )
        finisher.stage = "push"
        yield from finisher.run()
        np.copyto(side, finisher.pull.label != UNREACHED, where=is_shared)

    def saved(self) -> tuple[dict[str, Array], dict[str, int]]:
        """The state beside the flow: arrays over the local vertices, and counters."""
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
        network = self.network
        closed, fits = stretching.split(self._own, network.links, side, self.vertices.supply)
        self._require(fits)
        network.halo.add_to_owners(self.vertices.supply)
        return network.team.any(closed)
