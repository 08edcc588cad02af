"""From any pseudoflow to one in which no excess can reach a deficit, which proves a cut minimal."""

from collections.abc import Generator

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.exact import crossings, guess
from mpiflow.exact.labels import UNREACHED
from mpiflow.exact.pacing import in_step
from mpiflow.exact.router import Router
from mpiflow.exact.seams import Seams, choose_seams
from mpiflow.network import certificate
from mpiflow.network.certificate import LEVELS, Cut
from mpiflow.network.network import Network
from mpiflow.network.phase import State, SteppedPhase, Steps
from mpiflow.network.residual import ResidualGraph

_FEW_LOADS = 32
_SCATTERING_PATIENCE = 1.5  # from 3 on, long thin graphs lose


def _lighter(pull: Router, push: Router) -> Router:
    """The router with less live load, or in a near tie the one with more targets."""
    if abs(push.live_load - pull.live_load) < pull.live_load // 1024:
        pulled, pushed = pull.team.reduce([pull.region.census[0], push.region.census[0]])
        return push if pushed >= pulled else pull
    return push if push.live_load <= pull.live_load else pull


def _choose_mover(pull: Router, push: Router) -> Generator[None, None, Router]:
    yield from pull.update()
    if not pull.live_load:
        return pull
    yield from push.update()
    return _lighter(pull, push)


def _flattens(graph: ResidualGraph, mover: Router) -> bool:
    return graph.is_two_way and not mover.is_one_front()


def _solve_region(graph: ResidualGraph, excess: Array, sign: int) -> Steps:
    """With `sign` 0, whichever load is lighter moves."""
    if sign:
        yield from Router(graph, excess, sign, alone=True).route_alone()
        return
    mover = yield from _choose_mover(*(Router(graph, excess, sign, alone=True) for sign in (-1, 1)))
    yield from mover.drain(_flattens(graph, mover))


class Finisher(SteppedPhase):
    """`push` moves excess towards deficits, and `pull` the reverse. In the end the vertices that `pull`
    reaches are those that excess can reach: the smallest source side.

    Most work goes into proving load stuck. With a good guess of the cut, the bulk of the load never has to
    move: once the guess is saturated, only the excess outside it is pushed, and only the deficits inside
    it are pulled. Without one, whichever kind has less live load moves.
    """

    name, successor = "finishing", "recovery"

    def __init__(self, network: Network, gap: float = 0.0) -> None:
        super().__init__(network)
        self.pull, self.push = Router(network, network.excess, -1), Router(network, network.excess, 1)
        self._watch_gap = gap > 0
        self._unsaturated = self._rough = False  # the guess
        self._sign = 0  # of the router that was chosen, which a resumed run sticks to
        self._trees: dict[str, Array] = {}  # of that router, from a lone rank's checkpoint
        self._work_left = 0
        self._mover: Router | None = None  # whose labels hint at good cuts
        self._seams: Seams | None = None

    @property
    def is_optimal(self) -> bool:
        return self.done

    def start_from(self, guessed: guess.Guess) -> None:
        self._take_side(guessed.side)
        self._unsaturated, self._rough = True, guessed.is_rough

    def _take_side(self, owned_side: Array) -> None:
        self.push.barred = self.network.with_ghosts(owned_side)

    def run(self) -> Steps:
        network = self.network
        self._saturate()
        if network.team.size == 1:
            yield from in_step(network.team, self._solve_undivided())
        elif self.is_guided:
            yield from self._solve_each_side()
        else:
            in_a_row = yield from self._solve_regions()
            yield from self._route_lighter_load(flatten=self.from_nothing and not in_a_row)
        self.push.barred = self.push.barred[:0]
        self.push.forget()
        yield from self.pull.route()

    def _saturate(self) -> None:
        if self._unsaturated:
            guess.saturate(self.network, self.push.barred)
            self._unsaturated = False

    @property
    def is_guided(self) -> bool:
        return self.network.team.any(len(self.push.barred))

    def _solve_undivided(self) -> Steps:
        """The whole graph is on this rank."""
        if self.is_guided:
            yield from self.push.route_alone()
            self.push.release_trees()
            yield from self.pull.route_alone()
        elif self._sign:
            self._mover = self.push if self._sign > 0 else self.pull
            trees, self._trees = self._trees, {}
            yield from (
                self._mover.resume_alone(trees, self._work_left) if trees else self._mover.route_alone()
            )
        else:
            self._mover = mover = yield from _choose_mover(self.pull, self.push)
            if mover.live_load and np.count_nonzero(self.network.excess) <= _FEW_LOADS:
                yield from self._scatter_and_meet(mover)
            else:
                self._sign = mover.region.sign
                yield from mover.drain(_flattens(self.network, mover))
        if self._mover is self.push:
            self.pull.forget()

    def _scatter_and_meet(self, first: Router) -> Steps:
        """One large root is slow to reach a single target, but quick to reach many. So one kind of load
        moves just long enough to scatter, and then the other kind does the rest."""
        self._sign = -first.region.sign  # a resumed run does not scatter again
        yield from first.discharge(_SCATTERING_PATIENCE)
        if first.busy:
            self._mover = second = self.pull if first is self.push else self.push
            second.forget()
            yield from second.route_alone(flatten=self.network.is_two_way)

    def _solve_regions(self) -> Generator[None, None, bool]:
        """Returns whether they stand in a row."""
        network = self.network
        # Where the terminals' load moves, what is left of a guess stays on the boundary, and cancels there.
        sign = crossings.terminal_sign(network)
        if self.from_nothing and crossings.guess_crossings(network):
            yield from in_step(network.team, _solve_region(network, network.excess, sign))
            network.halo.add_to_owners(network.excess)
            # What the regions disagree on lies near their boundaries, so no labels are needed to find it.
            if (solver := choose_seams(network)) is not None:
                self._seams = seams = Seams(network, network.excess, solver)
                yield from in_step(network.team, _solve_region(seams.graph, seams.excess, 0))
                self._write_back()
                self._seams = None
            return True
        if not network.halo.is_thick and not self._sign:
            yield from in_step(network.team, _solve_region(network, network.excess, 0))
        return False

    def _route_lighter_load(self, flatten: bool) -> Steps:
        if self._sign:
            self._mover = mover = self.push if self._sign > 0 else self.pull
            yield from mover.update()
        else:
            self._mover = mover = yield from _choose_mover(self.pull, self.push)
            self._sign = mover.region.sign
        yield from mover.finish_routing(flatten and self.network.team.any(self.network.is_two_way))
        if mover is self.push:
            self.pull.forget()

    def _solve_each_side(self) -> Steps:
        """The push must be complete before the pull: any live excess left outside the guess would bring all
        deficits there to life."""
        if self._rough and not self.network.halo.is_thick:
            yield from self._guess_from_regions()
        yield from self.push.route()
        self.push.release_trees()

    def _guess_from_regions(self) -> Steps:
        """The regions' own cuts, side by side, are wrong only near the boundaries."""
        network = self.network
        for sign, barred in ((1, self.push.barred), (-1, self.pull.barred)):
            local = Router(network, network.excess, sign, alone=True)
            local.barred = barred
            yield from in_step(network.team, local.route_alone())
        yield from in_step(network.team, local.reach_afresh())
        side, self._rough = local.label[: network.num_owned] != UNREACHED, False
        if guess.can_saturate(network, side):
            self._take_side(side)
            guess.saturate(network, self.push.barred)

    def touch(self, vertices: Array) -> None:
        self.pull.touch(vertices)
        self.push.touch(vertices)

    def _write_back(self) -> None:
        if self._seams:
            self._seams.write_back()

    def wants_bounds(self, steps: int) -> bool:
        return self._watch_gap

    def excess(self) -> tuple[Array, int]:
        self._write_back()
        return super().excess()

    def state(self) -> State:
        self._write_back()
        counters = {"guided": self.is_guided, "unsaturated": self._unsaturated, "rough": self._rough}
        state = State(super().state().flows, 0, {**counters, "sign": self._sign})
        if counters["guided"]:
            state.guess = self.push.barred[: self.network.num_owned]
        if self._mover and self._mover.region.sign == self._sign and self.network.team.size == 1:
            state.hints, state.counters["work_left"] = self._mover.trees(), self._mover.work_left
        return state

    def restore(self, state: State) -> None:
        super().restore(state)
        self._sign = state.counters.get("sign", 0)
        self._trees, self._work_left = state.hints, state.counters.get("work_left", 0)
        if state.guess is not None:
            self._take_side(state.guess)
            self._unsaturated, self._rough = (
                bool(state.counters.get(name)) for name in ("unsaturated", "rough")
            )

    def cut(self, excess: Array) -> Cut:
        network = self.network
        if self.done:
            return certificate.cut_of(network, self.pull.label != UNREACHED)
        if self._mover is None:
            return super().cut(excess)
        label = self._mover.label
        farthest = network.team.max(label.max(where=label != UNREACHED, initial=0))
        level = np.minimum(label // (farthest // (LEVELS - 2) + 1), LEVELS - 1).astype(np.uint8)
        return certificate.best_level_cut(network, level if self._mover.region.sign > 0 else ~level)
