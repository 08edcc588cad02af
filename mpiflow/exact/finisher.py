"""From any pseudoflow to one in which no excess can reach a deficit, which proves a cut minimal."""

from collections.abc import Generator

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.exact import alone, guess, remainder, selection
from mpiflow.exact.labels import UNREACHED
from mpiflow.exact.router import Router
from mpiflow.network import certificate
from mpiflow.network.certificate import LEVELS, Cut
from mpiflow.network.network import Network
from mpiflow.network.phase import State, SteppedPhase, Steps
from mpiflow.network.residual import ResidualGraph

_MAX_GATHERS = 3  # while rank 0 solves a remainder the others wait, so more would not scale
# Above this many links, a remainder is held to a third of a share, to keep memory in line.
_SMALL_REMAINDER = 1 << 21
_FIRST_CLIMB, _LAST_CLIMB = 6, 48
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


def _solve_region(graph: ResidualGraph, excess: Array, sign: int) -> Steps:
    """With `sign` 0, whichever load is lighter moves."""
    if sign:
        yield from Router(graph, excess, sign, alone=True).route_alone()
        return
    mover = yield from _choose_mover(*(Router(graph, excess, sign, alone=True) for sign in (-1, 1)))
    yield from mover.drain()


class Finisher(SteppedPhase):
    """`push` moves excess towards deficits, and `pull` the reverse. In the end the vertices that `pull`
    reaches are those that excess can reach: the smallest source side.

    Most work goes into proving load stuck. With a good guess of the cut, the bulk of the load never has to
    move: once the guess is saturated, only the excess outside it is pushed, and only the deficits inside
    it are pulled. Without one, whichever kind has less live load moves.
    """

    name = "finishing"

    def __init__(self, network: Network, gap: float = 0.0) -> None:
        super().__init__(network)
        self.pull, self.push = Router(network, network.excess, -1), Router(network, network.excess, 1)
        self.from_nothing = False  # no flow has moved yet
        self._watch_gap = gap > 0
        self._unsaturated = False  # the guess
        self._sign = 0  # of the router that a lone rank chose, which a resumed run sticks to
        self._trees: dict[str, Array] = {}  # of that router, from a checkpoint
        self._work_left = 0
        self._mover: Router | None = None  # whose labels hint at good cuts
        self._remainder: remainder.Remainder | None = None

    def guess(self, cut: Cut, saturate: bool) -> None:
        side = np.empty(self.network.num_local, np.bool_)
        side[: self.network.num_owned] = cut.side
        self.network.halo.update_ghosts(side)
        self.push.barred, self._unsaturated = side, saturate

    def run(self) -> Steps:
        network, team, side = self.network, self.network.team, self.push.barred
        if self._unsaturated:
            guess.saturate(network, side)
            self._unsaturated = False
        solved = False
        if team.size == 1:
            yield from alone.in_step(team, self._solve_undivided())
        elif self.is_guided:
            solved = yield from self._solve_each_side()
        else:
            yield from self._solve_regions()
        self.push.barred = side[:0]
        self.push.forget()
        if not solved:
            yield from self._solve_together()

    @property
    def is_guided(self) -> bool:
        return self.network.team.any(len(self.push.barred))

    def _solve_undivided(self) -> Steps:
        """The whole graph is on this rank."""
        if self.is_guided:
            yield from self.push.route_alone()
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
                yield from mover.drain()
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
            yield from second.route_alone()

    def _solve_regions(self) -> Steps:
        network = self.network
        # Where the terminals' load moves, what is left of a guess stays on the boundary, and cancels there.
        sign = alone.terminal_sign(network)
        guessed = self.from_nothing and alone.guess_crossings(network)
        if guessed or not network.halo.is_thick:
            yield from alone.in_step(network.team, _solve_region(network, network.excess, sign * guessed))
            network.halo.add_to_owners(network.excess)
            yield from self._solve_seams()

    def _solve_seams(self) -> Steps:
        """What the regions disagree on lies near their boundaries, so no labels are needed to find it."""
        network, (share, max_links) = self.network, self._remainder_limits()
        # Two end regions leave only a thin band in disorder.
        wanted = min(9 * max_links // 10, share // 2 if network.team.size == 2 else share)
        if (solver := selection.seams(network, wanted, max_links)) is not None:
            yield from self._solve_remainder(solver, 0)

    def _remainder_limits(self) -> tuple[int, int]:
        """One rank's share of the links, and the most that a remainder may have."""
        share = self.network.team.sum(self.network.num_links) // self.network.team.size
        return share, min(share, max(_SMALL_REMAINDER, share // 3))

    def _solve_each_side(self) -> Generator[None, None, bool]:
        """Push outside the guess, then pull inside it, for as long as full discharges halve the live load.

        The push must be complete: any live excess left outside would bring all deficits there to life.
        Returns whether that finished the job.
        """
        push, pull, thick = self.push, self.pull, self.network.halo.is_thick
        mover, climb = push, _FIRST_CLIMB
        yield from self._start_side(push)
        while mover is push or pull.live_load:
            if not mover.live_load:
                mover = pull
                yield from self._start_side(pull)
                continue
            before = mover.live_load
            # On a thick halo, proving load stuck costs an exchange for each label that it climbs, and a
            # labelling proves it for less.
            yield from mover.climb(climb) if thick else mover.discharge(8)
            if mover is push and thick and not push.busy:
                # Cheaper than repairing the labels, and needed next anyway.
                pull.forget()
                yield from pull.update()
                if not self._pulls_from_outside():
                    mover = pull
                    continue
            yield from mover.update()
            if mover.live_load > before // 2:
                if not thick or climb >= _LAST_CLIMB:
                    break
                climb *= 2
        self._collect_load()
        return mover is pull and not pull.live_load

    def _start_side(self, mover: Router) -> Steps:
        """Let each rank move what it can by itself, where that is most of it, and label."""
        network = self.network
        if not network.halo.is_thick:
            local = Router(network, network.excess, mover.region.sign, alone=True)
            local.barred = mover.barred
            yield from alone.in_step(network.team, local.route_alone())
            del local
        mover.forget()
        yield from mover.update()

    def _pulls_from_outside(self) -> bool:
        live = (self.pull.label != UNREACHED) & (self.network.excess < 0)
        return self.network.team.any(np.any(live & ~self.push.barred))

    def _collect_load(self) -> None:
        """Discharges leave stuck load on ghosts, where a remainder would miss it."""
        halo, excess = self.network.halo, self.network.excess
        before = excess[halo.portal_vertex]
        halo.add_to_owners(excess)
        self.touch(halo.portal_vertex[before != excess[halo.portal_vertex]])

    def touch(self, vertices: Array) -> None:
        self.pull.touch(vertices)
        self.push.touch(vertices)

    def _solve_together(self) -> Steps:
        network, pull, push = self.network, self.pull, self.push
        share, max_links = self._remainder_limits()
        gathers, gathered_load = 0, 0
        yield from pull.update()
        while pull.live_load:
            # The dregs that a gather leaves are quicker to move in place.
            dregs = pull.live_load < gathered_load // 16
            if pull.live_load < gathered_load // 1024:
                mover = pull
            else:
                yield from push.update()
                mover = _lighter(pull, push)
            chosen, gathered_load = None, 0
            if gathers < _MAX_GATHERS and not dregs:
                # Most mismatches lie close to the boundaries, so the first remainder can be small.
                wanted = max_links if gathers else min(max_links, share * network.team.size // 6)
                chosen = selection.shortest_paths(network, push.label, pull.label, wanted, max_links)
            if chosen is not None:
                gathers, gathered_load = gathers + 1, pull.live_load
                yield from self._solve_remainder(chosen, mover.region.sign)
            else:
                self._mover = mover
                yield from mover.discharge(patience=1) if dregs else mover.discharge()
                (push if mover is pull else pull).forget()
                self._collect_load()
            yield
            yield from pull.update()

    def _solve_remainder(self, solver: Array, sign: int) -> Steps:
        network = self.network
        self._remainder = part = remainder.Remainder(network, network.excess, solver)
        yield from alone.in_step(network.team, _solve_region(part.graph, part.excess, sign))
        self._write_back()
        self._remainder = None

    def _write_back(self) -> None:
        if self._remainder:
            self.touch(self._remainder.scatter())

    def wants_bounds(self, steps: int) -> bool:
        return self._watch_gap

    def excess(self) -> tuple[Array, int]:
        self._write_back()
        return super().excess()

    def state(self) -> State:
        self._write_back()
        counters = {"guided": self.is_guided, "unsaturated": self._unsaturated, "sign": self._sign}
        hints = {}
        if self._mover and self._mover.region.sign == self._sign and self.network.team.size == 1:
            hints, counters["work_left"] = self._mover.trees(), self._mover.work_left
        return State(super().state().flows, 0, counters, hints)

    def restore(self, state: State) -> None:
        super().restore(state)
        self._sign = state.counters.get("sign", 0)
        self._trees, self._work_left = state.hints, state.counters.get("work_left", 0)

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
