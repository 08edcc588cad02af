"""The finishing phase: from any pseudoflow to one in which no excess can reach a deficit, which proves a cut
minimal.

Two routers do the work. `push` moves excess towards deficits, and `pull` moves deficits towards excess. Load
is *live* if it can reach a target. Most of the work goes into proving that load is stuck, so it matters which
kind of load moves, and from what start. The finisher therefore runs in stages. The last one, "pull", is exact
from any flow, and the others only save it work:

- With a guess of the cut: "saturate" fills the links that leave the guess, and "push" moves the excess
  outside it.
- Without a guess, on several ranks: if the regions stand in a row, "regions" solves each by itself, and
  "seams" solves the strips along their boundaries. Then "lighter" moves the kind of load of which less is
  live.
- Without a guess, on one rank: "scatter" breaks a few large loads into many small ones. Then "lighter"
  follows.

The vertices that still have a label are *unsolved*. If the rounds on several ranks drag on, those vertices
are gathered on rank 0 and solved there.
"""

import functools
from collections.abc import Callable, Generator

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.exact import crossings, guess
from mpiflow.exact.carrying import carry_if_thin
from mpiflow.exact.gathering import NOBODY, GatheredSubgraph, choose_boundary_strips
from mpiflow.exact.labels import UNREACHED
from mpiflow.exact.pacing import in_step, on_active_ranks
from mpiflow.exact.router import Router
from mpiflow.network import certificate
from mpiflow.network.certificate import NUM_GRADES, Cut
from mpiflow.network.network import Network
from mpiflow.network.phase import State, SteppedPhase, Steps
from mpiflow.network.residual import ResidualGraph
from mpiflow.parallel import node
from mpiflow.parallel.team import Team

# Checkpoints store a stage by its position here, so a new one goes last.
STAGES = ("saturate", "push", "regions", "seams", "scatter", "lighter", "pull")
# Up to this many vertices with an excess or deficit are too few to find each other quickly, so their load is
# scattered first. A larger value scatters on more graphs, each of which pays for further labellings.
_FEW_LOADS = 32
# How long load is scattered, in passes over the links. More scatters it more widely, but from 3 on, long thin
# graphs get slower.
_SCATTERING_PASSES = 1.5
# One nearly idle round costs all ranks about as much as one rank needs to solve hard vertices with this many
# adjacency entries. Used to decide when to gather the unsolved vertices on rank 0. A larger value gathers
# sooner, which saves rounds, but with four times as much, long meshes are gathered just before they would
# have ended.
_ENTRIES_PER_ROUND = 1 << 11
# The most memory that a gathered adjacency entry takes on rank 0, including its part of its vertex's data.
_BYTES_PER_ENTRY = 64
# Two live loads count as equal if they differ by less than one part in this many. With a larger value, the
# loads decide more often which router moves, and the numbers of targets less often.
_NEAR_TIE = 1024


def _choose_lighter(pull: Router, push: Router) -> Generator[None, None, Router]:
    """Update the labels of both routers, and return the one with less live load. Collective.

    In a near tie, the router with more targets is returned. If `pull` has no live load, it is returned at
    once, and `push` is not labelled.
    """
    yield from pull.update()
    if not pull.live_load:
        return pull
    yield from push.update()
    if abs(push.live_load - pull.live_load) < pull.live_load // _NEAR_TIE:
        pull_targets, push_targets = pull.team.reduce(
            [pull.region.label_count[0], push.region.label_count[0]]
        )
        return push if push_targets >= pull_targets else pull
    return push if push.live_load <= pull.live_load else pull


def _should_flatten(graph: ResidualGraph, mover: Router) -> bool:
    """Return whether a router that works alone should lower its exact labels before its first discharge.

    That pays if most links are two-way, and the live load lies at different distances from the targets.
    """
    return graph.is_two_way and not mover.is_load_equidistant()


def _solve_alone(graph: ResidualGraph, excess: Array, sign: int, may_carry: bool = True) -> Steps:
    """Move load within this rank's `graph`, without crossing a portal, until none can reach a target.

    `sign` is +1 to move the excess, -1 to move the deficits, or 0 for the kind of which less is live. If
    `may_carry` is set and the graph is thin, its load is first carried along it in one pass.
    """
    if may_carry:
        yield from carry_if_thin(graph, excess)
    if sign:
        yield from Router(graph, excess, sign, Team()).route_alone()
        return
    mover = yield from _choose_lighter(Router(graph, excess, -1, Team()), Router(graph, excess, 1, Team()))
    yield from mover.finish_routing_alone(_should_flatten(graph, mover))


class Finisher(SteppedPhase):
    """The phase that moves load until no excess can reach a deficit, and so finds a minimum cut.

    The router `push` moves excess towards deficits, and `pull` the reverse. In the end, the vertices to which
    `pull` gives a label are those that excess can reach: the smallest source side. Those to which `push`
    gives none are the largest source side, which is the answer if `largest` is set.

    `guess` says for each owned vertex whether it is likely to be on the source side. A positive `gap` asks
    for bounds after every step. `may_gather` allows the unsolved vertices to move to rank 0.

    Besides the flow, the whole state is `stage`, `guess`, `sign` and `from_nothing`. A stage involves only
    the network's active ranks.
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
        self.pull = Router(network, network.excess, -1, network.active_ranks)
        self.push = Router(network, network.excess, 1, network.active_ranks)
        network.working_ranks = None
        self.guess = guess
        self.stage = self._stages()[0]
        self.sign = 0  # the sign of the load that the stage "lighter" moves; 0 until that is decided
        self.may_carry = True  # A caller clears this if the loads are too large to be added up.
        self._watch_gap = gap > 0
        self._may_gather = may_gather
        self._largest = largest
        self._mover: Router | None = None  # the router of the stage "lighter", whose labels hint at good cuts
        self._gathered: GatheredSubgraph | None = None  # the gathered vertices, while they are being solved
        self._trees: dict[str, Array] = {}  # labels and parents from the checkpoint of a lone rank
        self._work_left = 0  # how much more work the discharge that grew those trees may do
        self._is_excess_on_owners = False  # whether it is known that no ghost has any excess

    @property
    def is_optimal(self) -> bool:
        """Whether the cut has been proved minimal, which is so once the last stage has ended."""
        return self.done

    def _stages(self) -> tuple[str, ...]:
        """Return the names of the stages that this run goes through, in order."""
        if self.guess is not None:
            return "saturate", "push", "pull"
        if self.network.is_alone:
            return "scatter", "lighter", "pull"
        return "regions", "seams", "lighter", "pull"

    def run(self) -> Steps:
        """Run the stages from the current one to the last, and then move all excess from the ghosts to their
        owners. Collective.
        """
        method_of_stage = {
            "saturate": self._saturate_guess,
            "push": self._push_outside_guess,
            "regions": self._solve_regions,
            "seams": self._solve_boundary_strips,
            "scatter": self._scatter_few_loads,
            "lighter": self._move_lighter_load,
            "pull": self._pull_deficits,
        }
        stages = self._stages()
        for stage in stages[stages.index(self.stage) :]:
            self.stage = stage
            self.network.team.traffic.enter_stage(stage)
            yield from on_active_ranks(self.network, method_of_stage[stage]())
        # With all excess on its owners, the bounds and the result need no copy of it.
        halo, excess = self.network.halo, self.network.excess
        if halo.neighbours:
            before = excess.take(halo.portal_vertex)
            halo.add_to_owners(excess)
            self.touch(halo.portal_vertex[before != excess.take(halo.portal_vertex)])
        self._is_excess_on_owners = True

    @functools.cached_property
    def _local_guess(self) -> Array:
        """The guessed source side on all local vertices, ghosts included. The first use is collective."""
        assert self.guess is not None
        return self.network.with_ghosts(self.guess, in_place=True)

    def _saturate_guess(self) -> Steps:
        """Fill the links that leave the guessed source side. Collective.

        The bulk of the load is then stuck, and never has to move.
        """
        guess.saturate(self.network, self._local_guess)
        yield from ()  # Every stage is a generator, though this one never pauses.

    def _carry_if_thin(self) -> Steps:
        """Let each rank whose region is long and thin carry its load along it in one pass, if `may_carry`
        allows. Collective.
        """
        if self.may_carry:
            yield from in_step(self.network.active_ranks, carry_if_thin(self.network, self.network.excess))

    def _push_outside_guess(self) -> Steps:
        """Move the excess that lies outside the guessed source side to the deficits outside it. Collective.

        If live excess were left there, all deficits that it can reach would be live load for the last stage.
        """
        yield from self._carry_if_thin()
        self.push.barred = self._local_guess
        del self._local_guess
        self.push.borrow_arrays(self.pull)
        yield from self.push.update()
        if self.network.is_alone:
            yield from self.push.finish_routing_alone()
        else:
            yield from self._route_across_ranks(self.push)
        self.push.pass_nodes_to(self.pull)
        # `pull` needs its arrays back, so `push` is replaced by a router with arrays of its own.
        self.push = Router(self.network, self.network.excess, 1, self.network.active_ranks)

    def _solve_regions(self) -> Steps:
        """If the regions stand in a row, let each rank solve its own, from a guessed flow across its
        boundaries. Collective.
        """
        network = self.network
        if self._solves_regions_first():
            # If it is the terminals' load that moves, any unused part of the guessed flow stays on the
            # boundary. It cancels there when the copies of each vertex are added up.
            sign = crossings.terminal_sign(network)
            crossings.guess_crossings(network)
            yield from in_step(network.active_ranks, _solve_alone(network, network.excess, sign))
            network.halo.add_to_owners(network.excess)

    def _solves_regions_first(self) -> bool:
        """Return whether the stages "regions" and "seams" apply. Collective.

        They do if the finisher started without any flow, and the flow must pass through one region after
        another.
        """
        return self.from_nothing and crossings.stand_in_a_row(self.network)

    def _solve_boundary_strips(self) -> Steps:
        """If the regions stand in a row, gather the strip along each boundary on one rank and solve it there.
        Collective.

        The load that is left after each region was solved by itself lies near the boundaries, so no labels
        are needed to find it.
        """
        if not self._solves_regions_first():
            return
        solving_rank = choose_boundary_strips(self.network, self.network.active_ranks)
        if solving_rank is not None:
            yield from self._solve_gathered(solving_rank, 0)

    def _scatter_few_loads(self) -> Steps:
        """If only a few vertices have an excess or deficit, move one kind of load briefly, so that it
        scatters.

        One large root is slow to reach a single target, but quick to reach many. So if the brief discharge
        does not finish, `sign` is set to let the other kind of load move to the scattered one. This stage
        runs on a lone rank, and first carries the load along the graph if that is thin.
        """
        yield from self._carry_if_thin()
        if np.count_nonzero(self.network.excess) > _FEW_LOADS:
            return
        first = yield from _choose_lighter(self.pull, self.push)
        if first.live_load:
            yield from first.discharge(_SCATTERING_PASSES)
            self.sign = -first.region.sign if first.has_roots_left else 0
            other = self.pull if first is self.push else self.push
            other.invalidate()

    def _move_lighter_load(self) -> Steps:
        """Move one kind of load until none of it can reach a target. Collective.

        Unless scattering or a checkpoint has already set `sign`, the kind of which less is live is chosen. A
        lone rank goes on with the trees from its checkpoint, if it has any.
        """
        network = self.network
        is_decided = self.sign != 0
        is_resumed = bool(self._trees)
        mover = self.push if self.sign > 0 else self.pull
        if is_resumed:
            self._mover = mover
            trees, self._trees = self._trees, {}
            yield from mover.resume_alone(trees, self._work_left)
        elif is_decided:
            yield from mover.update()
        else:
            mover = yield from _choose_lighter(self.pull, self.push)
        self._mover, self.sign = mover, mover.region.sign
        if network.is_alone:
            if is_decided:
                flatten = network.is_two_way and not is_resumed
            else:
                flatten = _should_flatten(network, mover)
            yield from mover.finish_routing_alone(flatten)
        else:
            # `is_fresh` is the same on all active ranks, so all or none of them reach the reduction.
            is_fresh = self.from_nothing and not is_decided and not self._solves_regions_first()
            flatten = is_fresh and network.active_ranks.any(network.is_two_way)
            yield from self._route_across_ranks(mover, flatten)
        if mover is self.push:
            self.pull.invalidate()

    def _pull_deficits(self) -> Steps:
        """Move deficits towards excess, until exact labels show that no excess can reach a deficit.
        Collective.

        This last stage is correct from any flow, and leaves the labels from which `cut` reads the answer.
        """
        self.push.invalidate()
        if self.network.is_alone and self.guess is not None:
            yield from self.pull.route_alone()
        yield from self.pull.update()
        if self.network.is_alone:
            yield from self.pull.finish_routing()
        else:
            yield from self._route_across_ranks(self.pull)
        if self._largest:
            self.push.barred = np.empty(0, np.bool_)
            yield from self.push.label_reachable()

    def _route_across_ranks(self, mover: Router, flatten: bool = False) -> Steps:
        """Move all of a router's live load on the active ranks, and gather the unsolved vertices if that
        drags on. Collective.

        Call this right after `mover.update`. The unsolved vertices are those that still have a label, and all
        paths to a target lie among them. Once the rounds have cost as much as one rank would need for those
        vertices, they are solved on rank 0, if gathering is allowed and that rank has the memory. Otherwise
        the rounds go on.
        """
        network, team = self.network, self.network.active_ranks
        should_gather = self._make_gathering_test(mover) if self._may_gather else None
        yield from mover.finish_routing(flatten, should_gather)
        if not mover.live_load:
            return
        network.halo.add_to_owners(network.excess)
        mover.release_trees()
        solving_rank = np.where(mover.label != UNREACHED, np.int32(0), np.int32(NOBODY))
        entries = team.sum(network.entries_at(solving_rank == 0))
        if _BYTES_PER_ENTRY * entries <= node.spare_bytes(team):
            network.working_ranks = 1
            team.traffic.is_idle = team.rank > 0
            yield from self._solve_gathered(solving_rank, mover.region.sign)
            team.traffic.is_idle = False
        yield from mover.route()

    def _make_gathering_test(self, mover: Router) -> Callable[[], bool]:
        """Return a function that tells whether it is time to gather the unsolved vertices on rank 0.

        It is time once the `mover`'s rounds since this call have cost as much as one rank would need for the
        vertices that still have a label. The function gives the same answer on all ranks.
        """
        start = mover.rounds_so_far
        return lambda: (mover.rounds_so_far - start) * _ENTRIES_PER_ROUND >= mover.labelled_entries

    def _solve_gathered(self, solving_rank: Array, sign: int) -> Steps:
        """Gather each vertex on its `solving_rank`, move the load there, and write the flow back. Collective.

        `sign` is that of the load to move, or 0 for the kind of which less is live.
        """
        self.network.team.traffic.enter_stage(f"{self.stage}, gathered")
        team = self.network.active_ranks
        self._gathered = part = GatheredSubgraph(self.network, self.network.excess, solving_rank, team)
        yield from in_step(team, _solve_alone(part.graph, part.excess, sign, self.may_carry))
        self._write_back()
        self._gathered = None

    def keep_state_only(self) -> None:
        """Free both routers, which `state` and `excess` do not need. Not collective."""
        del self.pull, self.push
        self._mover = None

    def touch(self, vertices: Array) -> None:
        """Tell both routers that the load or the links of some local vertices have changed."""
        self.pull.touch(vertices)
        self.push.touch(vertices)

    def _write_back(self) -> None:
        """Copy the flow and the excess of any gathered vertices back to the network. Collective."""
        if self._gathered:
            self._gathered.write_back()

    def wants_bounds(self, steps: int) -> bool:
        """Return whether to compute the bounds after this step, which is so if the run may stop at a gap."""
        return self._watch_gap

    def excess(self) -> tuple[Array, int]:
        """Return the excess of the owned vertices, and 0 as its number of fraction bits. Collective."""
        if self._is_excess_on_owners:
            return self.network.excess[: self.network.num_owned], 0
        self._write_back()
        return super().excess()

    def state(self) -> State:
        """Return what a checkpoint must store: the flow, the guess, the stage, and the kind of load that
        moves. Collective.

        A lone rank that is in the middle of a discharge of the stage "lighter" adds its labels and trees as
        hints.
        """
        self._write_back()
        team = self.network.team
        counters = {
            "stage": STAGES.index(self.stage),
            "sign": self.sign,
            "from_nothing": self.from_nothing,
            "guided": self.guess is not None,
            "unsaturated": self.stage == "saturate",
        }
        state = State(super().state().flows, 0, counters, guess=self.guess)
        trees: dict[str, Array] = {}
        if self._mover and self.network.is_alone and self.stage == "lighter":
            trees = self._mover.trees()
        # Only rank 0 has trees, but every rank must list the same hints.
        for name in team.broadcast(list(trees)):
            state.hints[name] = trees[name] if team.rank == 0 else np.empty(0, np.uint32)
        state.counters["work_left"] = self._mover.work_left if self._mover else 0
        return state

    def restore(self, state: State) -> None:
        """Take over the flow, the guess and the stage from a checkpoint, which may come from another number
        of ranks. Collective.
        """
        super().restore(state)
        counters = state.counters
        self.guess = state.guess
        self.sign = counters.get("sign", 0)
        self.from_nothing = bool(counters.get("from_nothing"))
        self._work_left = counters.get("work_left", 0)
        self._trees = state.hints if self.network.team.rank == 0 else {}
        stages = self._stages()
        # Older checkpoints name no stage, and another number of ranks may have other stages. Such a run goes
        # on with "push" or "lighter" if it had come that far, and else with the first stage.
        is_saturated = self.guess is not None and not counters.get("unsaturated")
        self.stage = stages[-2] if self.sign or is_saturated else stages[0]
        if "stage" in counters and STAGES[counters["stage"]] in stages:
            self.stage = STAGES[counters["stage"]]

    def cut(self, excess: Array) -> Cut:
        """Return the minimum cut if the finisher is done, and otherwise a cut that gives an upper bound.
        Collective.

        Once the stage "lighter" has chosen its router, that cut is the best of those that split the vertices
        at some label. Before then it is the best of those that split them at some threshold of `excess`.
        """
        network, mover = self.network, self._mover
        if self.done:
            side = self.push.label == UNREACHED if self._largest else self.pull.label != UNREACHED
            return certificate.cut_of(network, side)
        if not network.team.broadcast(mover is not None):
            return super().cut(excess)
        label = (mover or self.pull).label
        farthest = network.team.max(label.max(where=label != UNREACHED, initial=0) if mover else 0)
        # Squeeze the labels into one byte each, with the highest value for the vertices without a label.
        labels_per_grade = farthest // (NUM_GRADES - 2) + 1
        grade = np.minimum(label // labels_per_grade, NUM_GRADES - 1).astype(np.uint8)
        # High grades go to the source side. It is far from the targets of `push`, but near those of `pull`.
        return certificate.best_cut_by_grade(network, grade if self.sign > 0 else ~grade)
