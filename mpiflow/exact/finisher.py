"""From any pseudoflow to one in which no excess can reach a deficit, which proves a cut minimal."""

import functools
from collections.abc import Callable, Generator

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.exact import crossings, guess
from mpiflow.exact.carrying import carry_if_thin
from mpiflow.exact.labels import UNREACHED
from mpiflow.exact.pacing import in_step, on_active_ranks
from mpiflow.exact.router import Router
from mpiflow.exact.seams import NOBODY, Seams, choose_seams
from mpiflow.network import certificate
from mpiflow.network.certificate import LEVELS, Cut
from mpiflow.network.network import Network
from mpiflow.network.phase import State, SteppedPhase, Steps
from mpiflow.network.residual import ResidualGraph
from mpiflow.parallel import node
from mpiflow.parallel.team import Team

# Checkpoints store a stage by its position here, so a new one goes last.
STAGES = ("saturate", "push", "regions", "seams", "scatter", "lighter", "pull")
_FEW_LOADS = 32  # up to here, the loaded vertices are too few to find each other quickly
_SCATTERING_PATIENCE = 1.5  # in labellings' worth of work; from 3 on, long thin graphs lose
# So many entries of a hard rest cost one rank as much as a light round costs all. With four times as many,
# long meshes are gathered just before they would have ended.
_ENTRIES_A_ROUND = 1 << 11
_BYTES_AN_ENTRY = 64  # the most that this takes, with the entry's share of a vertex
_NEAR_TIE = 1024  # live loads that differ by less than one part in so many


def _lighter_of(pull: Router, push: Router) -> Generator[None, None, Router]:
    """Label both, and pick the router with less live load, or in a near tie the one with more targets."""
    yield from pull.update()
    if not pull.live_load:
        return pull
    yield from push.update()
    if abs(push.live_load - pull.live_load) < pull.live_load // _NEAR_TIE:
        pulled, pushed = pull.team.reduce([pull.region.census[0], push.region.census[0]])
        return push if pushed >= pulled else pull
    return push if push.live_load <= pull.live_load else pull


def _flattens(graph: ResidualGraph, mover: Router) -> bool:
    return graph.is_two_way and not mover.is_one_front()


def _solve_region(graph: ResidualGraph, excess: Array, sign: int, may_carry: bool = True) -> Steps:
    """On this rank alone. With `sign` 0, whichever load is lighter moves."""
    if may_carry:
        yield from carry_if_thin(graph, excess)
    if sign:
        yield from Router(graph, excess, sign, Team()).route_alone()
        return
    mover = yield from _lighter_of(*(Router(graph, excess, sign, Team()) for sign in (-1, 1)))
    yield from mover.drain(_flattens(graph, mover))


class Finisher(SteppedPhase):
    """`push` moves excess towards deficits, and `pull` the reverse. In the end the vertices that `pull`
    reaches are those that excess can reach: the smallest source side. Those that `push` does not reach are
    the largest.

    The last stage, "pull", is exact from any flow. The others only save it work. Besides the flow, the whole
    state is `stage`, `guess`, `sign` and `from_nothing`. A stage involves only the network's crew.
    """

    name, successor = "finishing", "recovery"

    def __init__(
        self,
        network: Network,
        gap: float = 0.0,
        guess: Array | None = None,
        may_gather: bool = False,
        largest: bool = False,
    ) -> None:
        super().__init__(network)
        self.pull, self.push = (
            Router(network, network.excess, sign, network.active_ranks) for sign in (-1, 1)
        )
        network.working_ranks = None
        self.guess = guess  # of the source side, on the owned vertices
        self.stage = self._stages()[0]
        self.sign = 0  # of the load that "lighter" moves, once that is decided
        self.may_carry = True  # False where the loads are too large to be added up
        self._watch_gap, self._may_gather, self._largest = gap > 0, may_gather, largest
        self._mover: Router | None = None  # of "lighter", whose labels hint at good cuts
        self._gathered: Seams | None = None  # while they are being solved
        self._trees: dict[str, Array] = {}  # from the checkpoint of a lone rank
        self._work_left = 0  # of the discharge that grew those
        self._is_on_owners = False  # whether it is known that no ghost has any excess

    @property
    def is_optimal(self) -> bool:
        return self.done

    def _stages(self) -> tuple[str, ...]:
        if self.guess is not None:
            return "saturate", "push", "pull"
        if self.network.is_alone:
            return "scatter", "lighter", "pull"
        return "regions", "seams", "lighter", "pull"

    def run(self) -> Steps:
        stages = self._stages()
        for stage in stages[stages.index(self.stage) :]:
            self.stage = stage
            self.network.team.traffic.enter_stage(stage)
            yield from on_active_ranks(self.network, getattr(self, f"_{stage}")())
        # With all excess on its owners, the bounds and the result need no copy of it.
        halo, excess = self.network.halo, self.network.excess
        if halo.neighbours:
            before = excess.take(halo.portal_vertex)
            halo.add_to_owners(excess)
            self.touch(halo.portal_vertex[before != excess.take(halo.portal_vertex)])
        self._is_on_owners = True

    @functools.cached_property
    def _local_guess(self) -> Array:
        assert self.guess is not None
        return self.network.with_ghosts(self.guess, in_place=True)

    def _saturate(self) -> Steps:
        """Fill the links that leave the guess. Then the bulk of the load is stuck, and never has to move."""
        guess.saturate(self.network, self._local_guess)
        yield from ()

    def _carry(self) -> Steps:
        if self.may_carry:
            yield from in_step(self.network.active_ranks, carry_if_thin(self.network, self.network.excess))

    def _push(self) -> Steps:
        """Any live excess left outside the guess would bring all deficits there to life for the pull."""
        yield from self._carry()
        self.push.barred = self._local_guess
        del self._local_guess
        self.push.borrow_arrays(self.pull)
        yield from self.push.update()
        yield from self.push.drain() if self.network.is_alone else self._route_spread(self.push)
        self.push.pass_nodes_to(self.pull)
        self.push = Router(
            self.network, self.network.excess, 1, self.network.active_ranks
        )  # with its own arrays

    def _regions(self) -> Steps:
        """Where regions stand in a row, each rank solves its own, from a guessed flow across its borders."""
        network = self.network
        if self._is_in_a_row():
            # If the terminals' load moves, what is left of a guess stays on the boundary, and cancels there.
            sign = crossings.terminal_sign(network)
            crossings.guess_crossings(network)
            yield from in_step(network.active_ranks, _solve_region(network, network.excess, sign))
            network.halo.add_to_owners(network.excess)

    def _is_in_a_row(self) -> bool:
        return self.from_nothing and crossings.stand_in_a_row(self.network)

    def _seams(self) -> Steps:
        """What regions in a row disagree on lies near their boundaries, so no labels are needed to find
        it."""
        network = self.network
        if self._is_in_a_row() and (solver := choose_seams(network, network.active_ranks)) is not None:
            yield from self._solve_gathered(solver, 0)

    def _scatter(self) -> Steps:
        """One large root is slow to reach a single target, but quick to reach many. So one kind of load
        moves just long enough to scatter, and leaves the rest to the other kind."""
        yield from self._carry()
        if np.count_nonzero(self.network.excess) <= _FEW_LOADS:
            first = yield from _lighter_of(self.pull, self.push)
            if first.live_load:
                yield from first.discharge(_SCATTERING_PATIENCE)
                self.sign = -first.region.sign * first.busy
                (self.pull if first is self.push else self.push).forget()

    def _lighter(self) -> Steps:
        """Move all of whichever kind of load has less to move."""
        network, is_decided, is_resumed = self.network, bool(self.sign), bool(self._trees)
        mover = self.push if self.sign > 0 else self.pull
        if self._trees:
            self._mover = mover
            trees, self._trees = self._trees, {}
            yield from mover.resume_alone(trees, self._work_left)
        elif is_decided:
            yield from mover.update()
        else:
            mover = yield from _lighter_of(self.pull, self.push)
        self._mover, self.sign = mover, mover.region.sign
        if network.is_alone:
            yield from mover.drain(
                network.is_two_way and not is_resumed if is_decided else _flattens(network, mover)
            )
        else:
            is_fresh = self.from_nothing and not is_decided and not self._is_in_a_row()
            yield from self._route_spread(mover, is_fresh and network.active_ranks.any(network.is_two_way))
        if mover is self.push:
            self.pull.forget()

    def _pull(self) -> Steps:
        """Ends only when exact labels show that no deficit can be reached."""
        self.push.forget()
        if self.network.is_alone and self.guess is not None:
            yield from self.pull.route_alone()
        yield from self.pull.update()
        yield from self.pull.finish_routing() if self.network.is_alone else self._route_spread(self.pull)
        if self._largest:
            self.push.barred = np.empty(0, np.bool_)
            yield from self.push.reach_afresh()

    def _route_spread(self, mover: Router, flatten: bool = False) -> Steps:
        """Right after `update`: route on the crew, until its rounds have cost as much as one rank would
        need for the vertices that still have a label. All paths to a target lie among those."""
        network, team = self.network, self.network.active_ranks
        yield from mover.finish_routing(flatten, self._outlasts_rest(mover) if self._may_gather else None)
        if mover.live_load:
            network.halo.add_to_owners(network.excess)
            mover.release_trees()
            solver = np.where(mover.label != UNREACHED, np.int32(0), np.int32(NOBODY))
            entries = team.sum(network.entries_at(solver == 0))
            if _BYTES_AN_ENTRY * entries <= node.spare_bytes(team):
                network.working_ranks = 1
                yield from self._solve_gathered(solver, mover.region.sign)
            yield from mover.route()

    def _outlasts_rest(self, mover: Router) -> Callable[[], bool]:
        """Return a test of whether the rounds from now on have cost as much as one rank would need for the
        vertices that have a label. It gives the same answer on all ranks."""
        start = mover.rounds_so_far
        return lambda: (mover.rounds_so_far - start) * _ENTRIES_A_ROUND >= mover.labelled_entries

    def _solve_gathered(self, solver: Array, sign: int) -> Steps:
        self.network.team.traffic.enter_stage(f"{self.stage}, gathered")
        self._gathered = part = Seams(self.network, self.network.excess, solver, self.network.active_ranks)
        yield from in_step(
            self.network.active_ranks, _solve_region(part.graph, part.excess, sign, self.may_carry)
        )
        self._write_back()
        self._gathered = None

    def keep_state_only(self) -> None:
        del self.pull, self.push
        self._mover = None

    def touch(self, vertices: Array) -> None:
        self.pull.touch(vertices)
        self.push.touch(vertices)

    def _write_back(self) -> None:
        if self._gathered:
            self._gathered.write_back()

    def wants_bounds(self, steps: int) -> bool:
        return self._watch_gap

    def excess(self) -> tuple[Array, int]:
        if self._is_on_owners:
            return self.network.excess[: self.network.num_owned], 0
        self._write_back()
        return super().excess()

    def state(self) -> State:
        self._write_back()
        team, is_guided = self.network.team, self.guess is not None
        counters = {"stage": STAGES.index(self.stage), "sign": self.sign, "from_nothing": self.from_nothing}
        counters |= {"guided": is_guided, "unsaturated": self.stage == "saturate"}
        state = State(super().state().flows, 0, counters, guess=self.guess)
        trees = (
            self._mover.trees() if self._mover and self.network.is_alone and self.stage == "lighter" else {}
        )
        for name in team.broadcast(list(trees)):
            state.hints[name] = trees[name] if team.rank == 0 else np.empty(0, np.uint32)
        state.counters["work_left"] = self._mover.work_left if self._mover else 0
        return state

    def restore(self, state: State) -> None:
        super().restore(state)
        counters, self.guess = state.counters, state.guess
        self.sign, self.from_nothing = counters.get("sign", 0), bool(counters.get("from_nothing"))
        self._work_left = counters.get("work_left", 0)
        self._trees = state.hints if self.network.team.rank == 0 else {}
        stages = self._stages()
        # Older checkpoints name no stage, and other ranks may have other stages.
        has_begun = self.sign or self.guess is not None and not counters.get("unsaturated")
        self.stage = stages[-2] if has_begun else stages[0]
        if "stage" in counters and STAGES[counters["stage"]] in stages:
            self.stage = STAGES[counters["stage"]]

    def cut(self, excess: Array) -> Cut:
        network, mover = self.network, self._mover
        if self.done:
            side = self.push.label == UNREACHED if self._largest else self.pull.label != UNREACHED
            return certificate.cut_of(network, side)
        if not network.team.broadcast(mover is not None):
            return super().cut(excess)
        label = (mover or self.pull).label
        farthest = network.team.max(label.max(where=label != UNREACHED, initial=0) if mover else 0)
        level = np.minimum(label // (farthest // (LEVELS - 2) + 1), LEVELS - 1).astype(np.uint8)
        return certificate.best_level_cut(network, level if self.sign > 0 else ~level)
