"""Routing load to targets, by pseudoflow discharges on each rank in turns with exact labellings.

A *discharge* is a series of rounds. In each, every rank runs the pseudoflow engine for a bounded amount of
work, and then sends its neighbours the load and the labels that changed at its portals. Labels are only lower
bounds, and stuck load raises them one at a time. So a discharge ends after a while, and a labelling makes
them exact again. Routing is complete when exact labels show no *live* load, which is load that can reach a
target.

Two heuristics limit a discharge on several ranks. A *ceiling* makes a root wait for the next labelling once
its label has risen a little. *Rationing* sends a ghost no more load than it can pass on. Neither affects the
answer.

Work limits are given in *passes*: one pass is the work of looking at every adjacency entry of the largest
region. `labelling` explains undecided vertices and thick halos.
"""

import math
from collections.abc import Callable, Generator

import numpy as np

from mpiflow.compiled.arrays import Array, dense_empty, grown, sparse_zeros
from mpiflow.exact import pacing, pseudoflow, trees
from mpiflow.exact.labelling import NO_UPDATES, Labelling
from mpiflow.exact.labels import TOP_BUCKET, UNREACHED
from mpiflow.exact.pacing import WORK_OF_AN_EXCHANGE
from mpiflow.network.phase import Steps
from mpiflow.network.residual import ResidualGraph
from mpiflow.network.scale import UNIT_LIMIT
from mpiflow.parallel.team import Team

# Applying the update of one portal costs about as much as looking at this many adjacency entries.
_WORK_OF_A_MESSAGE = 8
# The most work that a rank does in one round. Longer rounds need fewer exchanges, but all ranks wait for the
# busiest. On a thick halo, the labels received from other ranks go stale sooner.
_WORK_OF_A_ROUND = 32 * WORK_OF_AN_EXCHANGE
_WORK_OF_A_THICK_ROUND = 8 * WORK_OF_AN_EXCHANGE
# A discharge on several ranks may do at least this many full rounds of work, or small regions would be
# labelled after every round. More saves labellings, but goes on for longer with stale labels.
_FEWEST_ROUNDS = 4
# A discharge may always spend this many nearly idle rounds, since even a small repair of the labels would
# cost as much. More lets stuck load go back and forth between ranks for longer.
_FEWEST_IDLE_ROUNDS = 16
_FEWEST_SPARSE_IDLE_ROUNDS = 7  # Where few vertices are undecided, a repair is cheaper.

# The passes that a discharge may take. A labelling cuts trees, and so costs more than its own single pass.
# More passes save labellings, but leave stuck load rising under stale labels for longer.
DISCHARGE_TO_LABELLING = 16
_THICK_HALO_PASSES = 1.5  # On a thick halo, labellings are shallow and therefore cheap.
# Most first discharges of a rank that works alone end within this, and a labelling would only delay them.
_FIRST_PASSES_ALONE = 4 * DISCHARGE_TO_LABELLING

# The range of the *climb*: how far a root's label may rise between two labellings. Across ranks the gap rule
# cannot prove load stuck, and stuck load that kept rising would take all the work from the load below it. So
# the climb is short, though a longer one needs fewer labellings.
_LEAST_CLIMB = 12  # more than a portal's length, so that load can cross one
_MOST_CLIMB = 64

# A problem is *sparse* if fewer than one in this many vertices are undecided. Its trees then grow on few
# pages of the array of nodes, and passes over all vertices are avoided. A larger value makes fewer problems
# sparse.
_FEW_UNDECIDED = 16
# `pass_nodes_to` needs a list of touched vertices from every discharge, and at most this many are kept. More
# lets the nodes be reused after more discharges, but the lists take memory.
_MOST_TOUCHED_LISTS = 8
# A discharge that is resumed from a checkpoint may raise labels at least this far above the highest stored
# one. More only makes the arrays with an entry for each label longer.
_RESUMED_CLIMB = 1024

_NO_ROOMS = np.empty(0, np.int64)  # Portals are not rationed.
_NO_CEILINGS = np.empty(0, np.uint32)  # Roots may rise freely.


class Router(Labelling):
    """A labelling that also moves the load, `sign * excess`, from where it is positive to where it is
    negative.

    `route` does all of that. It changes the graph's flow and `excess` in place, and is collective among the
    `team`.

    On several ranks, only exact labels say that routing is complete, so no answer rests on the gap rule or
    the order of messages. Labels stay valid across ranks however late they arrive, because a portal never
    fills: load that crosses one opens no new path.
    """

    def __init__(self, graph: ResidualGraph, excess: Array, sign: int, team: Team | None = None) -> None:
        super().__init__(graph, excess, sign, team)
        self.has_roots_left = False  # whether the last discharge was cut short with roots still queued
        self.work_left = 0  # while a discharge pauses, how much more work it may do; otherwise 0

        self._node = np.empty(0, trees.node_type(self.region.links))  # empty until the first discharge
        self._spare_node: Array | None = None  # an array of nodes without trees, from another router
        # The vertices that each discharge touched. No others can be in trees. This is None once a discharge
        # was not sparse, or there have been too many.
        self._touched_lists: list[Array] | None = []
        self._zeros = graph.zeros
        self._bucket = np.zeros((0, 2), np.uint32)
        self._replant_everywhere = True  # whether labels may have changed at vertices that are not touched

        self._room = _NO_ROOMS
        self._ceiling = _NO_CEILINGS
        self._climb = _LEAST_CLIMB
        self._rationed_load = UNIT_LIMIT  # the live load when the portals were last rationed
        # The live load at the start of the last discharge. Before the first, it is over twice any load.
        self._last_load = 2 * UNIT_LIMIT

    def update(self) -> Steps:
        """Make the labels exact and count the live load. If there is none, also fit the trees to the new
        labels. Collective.
        """
        yield from super().update()
        self._replant_everywhere |= not self.repaired
        # Replanting empties the list of touched vertices, in which live load must stay to be found again. So
        # if there is live load, replanting is left to the next discharge, which touches that load again.
        if not self.live_load:
            self._last_load = 2 * UNIT_LIMIT
            self._replant(needed=bool(len(self._node)) and not self._replant_everywhere)

    def _replant(self, needed: bool = True, is_new: bool = False) -> None:
        """Empty the list of touched vertices, and if `needed`, fit the trees to the labels and queue the
        loaded roots.

        `is_new` says that the array of nodes has no trees yet.
        """
        changed, everywhere = self.take_touched(), self._replant_everywhere
        if is_new and not self.repaired:  # There are no trees to mend, but only roots to find.
            changed, everywhere = self._undecided, False
        if needed:
            pseudoflow.replant(self.region, self.forest(), changed, everywhere, is_new)
            self._replant_everywhere = False

    def forest(self) -> pseudoflow.Forest:
        """Return the trees and their limits as the kernels take them, with a bucket for every label."""
        if len(self.region.label_count) > len(self._bucket):
            self._bucket = grown(self._bucket, len(self.region.label_count))
        return pseudoflow.Forest(self._node, self._bucket, self._room, self._ceiling)

    def discharge(self, max_passes: float = DISCHARGE_TO_LABELLING, flatten: bool = False) -> Steps:
        """Move load towards the targets, until no root is queued or the labels are likely to be stale.
        Collective.

        Call this right after `update`. The work is limited to about `max_passes` passes over the links, and
        `has_roots_left` then tells whether the discharge was cut short. With `flatten`, the labels are
        lowered first, so that trees grow broad.
        """
        self.traffic.enter_activity("discharging")
        is_sparse = _FEW_UNDECIDED * self.undecided_fraction < 1
        is_new = not len(self._node)
        if is_new:
            self._allocate_nodes(is_sparse)

        # Ceilings and rationing take time to set up. On a thick halo, or after a small change, they pay only
        # if the last discharge was cut short or did not halve the live load.
        is_slow = self.has_roots_left or 2 * self.live_load > self._last_load
        self._last_load = self.live_load
        uses_limits = self.team.size > 1 and (is_slow or not (self.repaired or self.halo.is_thick))
        if uses_limits:
            self._set_ceilings(is_sparse)
        if flatten:
            self._flatten_labels()
        self._replant(is_new=is_new)
        # After a repair among few undecided vertices, too little load is left to pay for rationing.
        if uses_limits and self.live_load < self._rationed_load and not (is_sparse and self.repaired):
            self._ration_portals()

        spent = yield from self._run_rounds(max_passes, is_sparse)

        if uses_limits:
            self._adapt_climb(spent)
        self._room, self._ceiling = _NO_ROOMS, _NO_CEILINGS
        self._raised = self.touched
        if self._touched_lists is not None and is_sparse and len(self._touched_lists) < _MOST_TOUCHED_LISTS:
            self._touched_lists.append(self.touched.copy())
        else:
            self._touched_lists = None
        if flatten:
            self.invalidate()  # Flattening changed the labels of vertices that are not touched.

    def _allocate_nodes(self, is_sparse: bool) -> None:
        """Get an array of nodes without trees. A sparse problem reuses the spare one, if there is one."""
        spare, self._spare_node = self._spare_node, None
        self._touched_lists = []
        if not is_sparse:
            self._node = self._zeros(len(self.label), self._node.dtype)
        elif spare is None:
            self._node = sparse_zeros(len(self.label), self._node.dtype)
        else:
            self._node = spare

    def _set_ceilings(self, is_sparse: bool) -> None:
        """Set the label above which each root must wait for the next labelling.

        That is normally the vertex's present label plus the climb. A sparse problem gets one ceiling for all
        vertices, which spares a pass over the region.
        """
        if is_sparse:
            labels = self.label.take(self.touched if self.repaired else self._undecided)
            highest = labels.max(where=labels != UNREACHED, initial=0)
            self._ceiling = np.array([max(highest + 1, self._climb)], np.uint32)
        else:
            self._ceiling = dense_empty(len(self.label), np.uint32)
            np.add(self.label, np.uint32(self._climb), out=self._ceiling)

    def _run_rounds(self, max_passes: float, is_sparse: bool) -> Generator[None, None, int]:
        """Run the rounds of one discharge, and return the work spent. Collective.

        Each round processes roots on this rank, and then exchanges load and labels with the neighbours. It
        counts as the work of its busiest rank, so all ranks stop together: when no root is queued and nothing
        was sent, when the work is somewhat over `max_passes` passes over the links, or after too many nearly
        idle rounds.
        """
        if self.team.size > 1:
            round_budget = _WORK_OF_A_THICK_ROUND if self.halo.is_thick else _WORK_OF_A_ROUND
            # A labelling of small regions costs mostly its rounds, so a discharge gets as many on top.
            extra_work: float = max(self.rounds, _FEWEST_ROUNDS) * round_budget
            idle_rounds_left = self._most_idle_rounds(is_sparse)
        else:
            round_budget = pacing.WORK_BETWEEN_PAUSES
            extra_work = 0
            idle_rounds_left = math.inf
        allowance = int(max_passes * self.work_per_pass + extra_work) + 1

        spent = num_received = 0
        next_pause = pacing.WORK_BETWEEN_PAUSES
        self.has_roots_left = True
        while self.has_roots_left and spent < allowance and idle_rounds_left > 0:
            if spent >= next_pause:
                next_pause = spent + pacing.WORK_BETWEEN_PAUSES
                self.work_left = allowance - spent
                yield
                self.work_left = 0
            work = 0
            if self.region.counters[TOP_BUCKET] >= 0:
                budget = min(round_budget, allowance - spent)
                work = pseudoflow.discharge(self.region, self.forest(), NO_UPDATES, budget)
                self.traffic.work += work
            work += _WORK_OF_A_MESSAGE * num_received  # for the updates of the round before
            received = self._exchange(self.region.counters[TOP_BUCKET], work, with_load=True)
            # Apply the updates at once, so that no load is in transit at a pause.
            num_received = len(received.messages)
            if num_received:
                pseudoflow.discharge(self.region, self.forest(), received.messages, 0)
            top_bucket, most_work = received.largest
            self.has_roots_left = top_bucket >= 0 or received.any_sent
            spent += most_work
            # A round counts as idle by the part of its budget that even the busiest rank left unused.
            idle_rounds_left -= max(1 - most_work / round_budget, 0)
        return spent

    def _most_idle_rounds(self, is_sparse: bool) -> float:
        """Return how many nearly idle rounds a discharge may take.

        Stuck load goes back and forth between ranks in such rounds. They may cost as much as the labelling
        that would show that the load is stuck.
        """
        if is_sparse:
            return max(self.rounds, _FEWEST_SPARSE_IDLE_ROUNDS)
        searching = self.work_per_pass * self.undecided_fraction / WORK_OF_AN_EXCHANGE
        return max(self.rounds + searching, _FEWEST_IDLE_ROUNDS)

    def _adapt_climb(self, discharge_work: int) -> None:
        """Adjust how far labels may rise between labellings, given the work of the discharge that has just
        ended.

        The aim is that a discharge costs once or twice as much as a labelling.
        """
        if discharge_work < self.search_cost:
            self._climb = min(self._climb * 3 // 2, _MOST_CLIMB)
        elif discharge_work > 2 * self.search_cost:
            self._climb = max(self._climb * 2 // 3, _LEAST_CLIMB)

    def _flatten_labels(self) -> None:
        """Lower the labels: cap them at the label of the load that is nearest to a target, and halve them.
        Collective.

        Under exact labels, far load rolls through all nearer load, one narrow path at a time. Under lower
        ones, trees first grow broad, which on two-way links saves up to four fifths of the work. The labels
        stay valid, and only the targets have the label 0.
        """
        label = self.region.label
        nearest = self.label.min(where=self.region.sign * self.region.excess > 0, initial=UNREACHED)
        nearest_on_any_rank = -self.team.max(-int(nearest))
        cap = max(nearest_on_any_rank, 1)
        np.copyto(label, (np.minimum(label, cap) + 1) // 2, where=label != UNREACHED)
        self._count_labels()
        self._replant_everywhere = True

    def _ration_portals(self) -> None:
        """Limit the load that may be sent to each ghost on another rank to what that ghost can pass on.
        Collective.

        Without the limit, a large load would cross and come back once for every narrow link. With it, labels
        may rise above the true distances, so `discharge` rations again only after the live load has fallen.
        """
        halo, self._rationed_load = self.halo, self.live_load
        room = np.empty(len(halo.portal_vertex), np.int64)
        pseudoflow.measure_ghosts(self.region, halo.at_ghost, room)
        self._room = halo.swap(room)

    def route(self) -> Steps:
        """Move all the load that can reach a target, and leave the labels exact. Collective."""
        yield from self.update()
        yield from self.finish_routing()

    def finish_routing(self, flatten: bool = False, gives_up: Callable[[], bool] | None = None) -> Steps:
        """Discharge and update the labels in turns, until no load can reach a target. Collective.

        Call this right after `update`. It leaves the labels exact. `flatten` applies to the first discharge
        only. `gives_up` is asked whenever exact labels show live load, and ends the routing early by
        returning True. It must give the same answer on all ranks.
        """
        max_passes = (
            _THICK_HALO_PASSES if self.halo.is_thick and self.team.size > 1 else DISCHARGE_TO_LABELLING
        )
        while self.live_load and not (gives_up and gives_up()):
            yield from self.discharge(max_passes, flatten)
            flatten = False
            yield
            yield from self.update()

    def route_alone(self, flatten: bool = False) -> Steps:
        """Move all the load that can reach a target, on a rank that works alone. The labels may be left
        inexact.
        """
        yield from self.update()
        yield from self.finish_routing_alone(flatten)

    def is_load_equidistant(self) -> bool:
        """Return whether all of this rank's live load is equally far from the targets.

        Call this right after `update`, while the labels are exact.
        """
        live = self.label[self.region.sign * self.region.excess > 0]
        return bool(live.min(initial=UNREACHED) >= live.max(where=live != UNREACHED, initial=0))

    def release_trees(self) -> None:
        """Free the memory of the trees. The next `update` labels afresh, and the next discharge starts a new
        forest.
        """
        self._node, self._replant_everywhere = np.empty(0, self._node.dtype), True
        self.invalidate()

    def pass_nodes_to(self, successor: "Router") -> None:
        """Release the trees, and if they cover few vertices, clear their array of nodes and give it to the
        `successor`.

        The successor will mostly need the same pages of that array, since both routers work near the cut. A
        new page costs more than the work that is done on it.
        """
        if len(self._node) and self._touched_lists is not None:
            for vertices in self._touched_lists:
                trees.clear(self.region.links, self._node, vertices)
            successor._spare_node = self._node
        self.release_trees()

    def trees(self) -> dict[str, Array]:
        """Return the labels and the parents of a discharge that is pausing, for a checkpoint. At other times
        return none.

        They are worth storing, because growing the trees again can take longer than all the work that is
        left.
        """
        if not self.work_left:
            return {}
        return {"label": self.label, "parent": trees.parents(self.region.links, self._node)}

    def resume_alone(self, stored: dict[str, Array], work_left: int) -> Steps:
        """Finish a discharge that a checkpoint interrupted, on a rank that works alone.

        `stored` is what the method `trees` returned, and `work_left` is how much more work the discharge was
        allowed. Afterwards `live_load` is 0 if the discharge ran to its end. Otherwise the labels have been
        made exact again.
        """
        self.label[:] = stored["label"]
        highest = int(self.label.max(where=self.label != UNREACHED, initial=0))
        self._grow_label_counts(highest + _RESUMED_CLIMB)
        self._count_labels()
        self._may_have_marks = True
        self._node = np.zeros(self.halo.num_local, self._node.dtype)
        trees.plant(self.region, self._node, stored["parent"])
        yield from self.discharge(work_left / self.work_per_pass)
        self.invalidate()  # These labels were never exact, so they cannot be repaired.
        self.live_load = 0
        if self.has_roots_left:
            yield from self.update()

    def finish_routing_alone(self, flatten: bool = False) -> Steps:
        """Discharge until no load can reach a target, on a rank that works alone.

        Call this right after `update`. On one rank, the gap rule proves that the load left by a complete
        discharge is stuck. So no last labelling is made, and the labels and `live_load` may be out of date
        afterwards. `flatten` applies to the first discharge only.
        """
        max_passes = _FIRST_PASSES_ALONE
        while self.live_load:
            yield from self.discharge(max_passes, flatten)
            yield
            if not self.has_roots_left:
                return
            max_passes, flatten = DISCHARGE_TO_LABELLING, False
            yield from self.update()
