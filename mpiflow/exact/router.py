"""Routing load to targets: pseudoflow discharges on each rank, between exact labellings."""

import math
from collections.abc import Callable

import numpy as np

from mpiflow.compiled.arrays import Array, dense_empty, grown, sparse_zeros
from mpiflow.exact import pacing, pseudoflow
from mpiflow.exact.labelling import NO_NEWS, Labelling
from mpiflow.exact.labels import TOP, UNREACHED
from mpiflow.exact.pacing import WORK_OF_AN_EXCHANGE
from mpiflow.network.phase import Steps
from mpiflow.network.residual import ResidualGraph
from mpiflow.network.scale import UNIT_LIMIT
from mpiflow.parallel.team import Team

_WORK_OF_A_MESSAGE = 8
# Ranks wait for the busiest, so a round may not be much longer. On a thick halo, news goes stale sooner.
_WORK_OF_A_ROUND, _WORK_OF_A_THICK_ROUND = 32 * WORK_OF_AN_EXCHANGE, 8 * WORK_OF_AN_EXCHANGE
_FEWEST_ROUNDS = 4  # small regions would otherwise be labelled after every round
# A discharge may always spend this many rounds with little work, since even a small repair of the labels
# would cost as much. Where few vertices are undecided, a repair is cheaper.
_FEWEST_LIGHT_ROUNDS, _FEWEST_SPARSE_LIGHT_ROUNDS = 16, 7
# Labelling cuts trees and so costs more than its own work; this many times that work passes between two.
DISCHARGE_TO_LABELLING = 16
_THICK_PATIENCE = 1.5  # labellings are shallow there, and so cheap
# Across ranks no gap proves load stuck, and climbing load would take all the work from the load below it.
# So a root rises only a little between labellings, though by over a portal's length, to let it cross one.
_LEAST_CLIMB, _MOST_CLIMB = 12, 64
_FEW_UNDECIDED = 16  # with one undecided vertex in so many, trees grow on few of the pages of their array
_MOST_LISTS = 8  # of touched vertices that are kept for `pass_nodes_to`, which bounds their memory
_NO_ROOMS, _NO_CEILINGS = np.empty(0, np.int64), np.empty(0, np.uint32)


class Router(Labelling):
    """Moves `sign * excess` from where it is positive to where it is negative.

    Only exact labels say that routing is complete, so no answer rests on the gap rule or the order of
    messages. Labels stay valid across ranks because a portal never fills: load that crosses one opens
    no new path.
    """

    def __init__(self, graph: ResidualGraph, excess: Array, sign: int, team: Team | None = None) -> None:
        super().__init__(graph, excess, sign, team)
        self.busy = False  # whether the last discharge left roots waiting
        self.work_left = 0  # of a discharge that is pausing
        self._node = np.empty(0, pseudoflow.NODE)
        self._spare_node: Array | None = None  # an array without trees, from another router
        # While all discharges were among few vertices: those that each one touched. No others are in trees.
        self._planted: list[Array] | None = []
        self._zeros = graph.zeros
        self._bucket = np.zeros((0, 2), np.uint32)
        self._room, self._ceiling = _NO_ROOMS, _NO_CEILINGS
        self._rationed_load = UNIT_LIMIT  # the live load when portals were last rationed
        self._last_load = 2 * UNIT_LIMIT  # that the last discharge started with
        self._replant_everywhere = True
        self._climb = _LEAST_CLIMB

    def update(self) -> Steps:
        yield from super().update()
        self._replant_everywhere |= not self.repaired
        # Live load must stay touched, to be found again. A discharge sees to that when it mends the trees.
        if not self.live_load:
            self._last_load = 2 * UNIT_LIMIT
            self._replant(needed=bool(len(self._node)) and not self._replant_everywhere)

    def _replant(self, needed: bool = True, is_new: bool = False) -> None:
        changed, everywhere = self.take_touched(), self._replant_everywhere
        if is_new and not self.repaired:  # there are no trees to mend, but only roots to find
            changed, everywhere = self._undecided, False
        if needed:
            pseudoflow.replant(self.region, self.forest(), changed, everywhere, is_new)
            self._replant_everywhere = False

    def forest(self) -> pseudoflow.Forest:
        if len(self.region.census) > len(self._bucket):
            self._bucket = grown(self._bucket, len(self.region.census))
        return pseudoflow.Forest(self._node, self._bucket, self._room, self._ceiling)

    def discharge(self, patience: float = DISCHARGE_TO_LABELLING, flatten: bool = False) -> Steps:
        """Right after `update`: move load until no root is left, or labels are likely to be stale."""
        self.traffic.enter_activity("discharging")
        is_sparse = _FEW_UNDECIDED * self.undecided_share < 1
        if is_new := not len(self._node):
            zeros = sparse_zeros if is_sparse else self._zeros
            spare, self._spare_node, self._planted = self._spare_node, None, []
            self._node = spare if is_sparse and spare is not None else zeros(len(self.label), pseudoflow.NODE)
        spread_out = self.team.size > 1
        # On a thick halo, or for a small change, measuring pays only once a discharge has got little done.
        is_slow, self._last_load = self.busy or 2 * self.live_load > self._last_load, self.live_load
        pays = spread_out and (is_slow or not (self.repaired or self.halo.is_thick))
        if pays and is_sparse:  # one ceiling for all spares a pass over the box
            labels = self.label.take(self.touched if self.repaired else self._undecided)
            highest = labels.max(where=labels != UNREACHED, initial=0)
            self._ceiling = np.array([max(highest + 1, self._climb)], np.uint32)
        elif pays:
            self._ceiling = np.add(
                self.label, np.uint32(self._climb), out=dense_empty(len(self.label), np.uint32)
            )
        if flatten:
            self._flatten_labels()
        self._replant(is_new=is_new)
        # After a repair among few undecided vertices, too little load is left to pay for rationing.
        if pays and self.live_load < self._rationed_load and not (is_sparse and self.repaired):
            self._ration_portals()
        budget = _WORK_OF_A_THICK_ROUND if self.halo.is_thick else _WORK_OF_A_ROUND
        budget = budget if spread_out else pacing.WORK_BETWEEN_PAUSES
        # A labelling of small regions costs mostly its rounds, so a discharge gets as many.
        allowance = int(patience * self.size + max(self.rounds, _FEWEST_ROUNDS) * budget * spread_out) + 1
        light_rounds = self._most_light_rounds(is_sparse) if spread_out else math.inf
        spent, next_pause, taken_in, self.busy = 0, pacing.WORK_BETWEEN_PAUSES, 0, True
        while self.busy and spent < allowance and light_rounds > 0:
            if spent >= next_pause:
                next_pause, self.work_left = spent + pacing.WORK_BETWEEN_PAUSES, allowance - spent
                yield
                self.work_left = 0
            work = 0
            if self.region.tally[TOP] >= 0:
                work = pseudoflow.discharge(
                    self.region, self.forest(), NO_NEWS, min(budget, allowance - spent)
                )
                self.traffic.work += work
            heard = self._swap(self.region.tally[TOP], work + _WORK_OF_A_MESSAGE * taken_in, with_load=True)
            if taken_in := len(heard.messages):
                pseudoflow.discharge(self.region, self.forest(), heard.messages, 0)
            top, work = heard.largest
            self.busy, spent = top >= 0 or heard.had_news, spent + work
            light_rounds -= max(1 - work / budget, 0)
        if pays:
            self._balance_climb(spent)
        self._raised, self._room, self._ceiling = self.touched, _NO_ROOMS, _NO_CEILINGS
        if self._planted is not None and is_sparse and len(self._planted) < _MOST_LISTS:
            self._planted.append(self.touched.copy())
        else:
            self._planted = None
        if flatten:
            self.forget()

    def _most_light_rounds(self, is_sparse: bool) -> float:
        """Return how many rounds with little work a discharge may take.

        Stuck load goes back and forth between ranks in such rounds. They may cost as much as the labelling
        that would show that the load is stuck.
        """
        if is_sparse:
            return max(self.rounds, _FEWEST_SPARSE_LIGHT_ROUNDS)
        searching = self.size * self.undecided_share / WORK_OF_AN_EXCHANGE
        return max(self.rounds + searching, _FEWEST_LIGHT_ROUNDS)

    def _balance_climb(self, discharged: int) -> None:
        """Let roots climb so far that a discharge costs once or twice as much as a labelling."""
        if discharged < self.cost:
            self._climb = min(self._climb * 3 // 2, _MOST_CLIMB)
        elif discharged > 2 * self.cost:
            self._climb = max(self._climb * 2 // 3, _LEAST_CLIMB)

    def _flatten_labels(self) -> None:
        """Under exact labels, far load rolls through all nearer load, one narrow path at a time. Under lower
        ones, trees first grow broad, which on two-way links saves up to four fifths of the work."""
        label = self.region.label
        nearest = self.label.min(where=self.region.sign * self.region.excess > 0, initial=UNREACHED)
        cap = max(-self.team.max(-int(nearest)), 1)
        np.copyto(label, (np.minimum(label, cap) + 1) // 2, where=label != UNREACHED)
        self._count_labels()
        self._replant_everywhere = True

    def _ration_portals(self) -> None:
        """Let no ghost be sent more than it can pass on, or a large load would cross and come back once
        for every narrow link. Labels may then overshoot, so this is repeated only after progress."""
        halo, self._rationed_load = self.halo, self.live_load
        room = np.empty(len(halo.portal_vertex), np.int64)
        pseudoflow.measure_ghosts(self.region, halo.at_ghost, room)
        self._room = halo.swap(room)

    def route(self) -> Steps:
        """Move all the load that can reach a target. Leaves the labels exact."""
        yield from self.update()
        yield from self.finish_routing()

    def finish_routing(self, flatten: bool = False, gives_up: Callable[[], bool] | None = None) -> Steps:
        """Like `route`, right after `update`. `gives_up` is asked whenever exact labels show live load."""
        patience = _THICK_PATIENCE if self.halo.is_thick and self.team.size > 1 else DISCHARGE_TO_LABELLING
        while self.live_load and not (gives_up and gives_up()):
            yield from self.discharge(patience, flatten)
            flatten = False
            yield
            yield from self.update()

    def route_alone(self, flatten: bool = False) -> Steps:
        yield from self.update()
        yield from self.drain(flatten)

    def is_one_front(self) -> bool:
        """Right after `update`: whether all of this rank's live load is equally far from the targets."""
        live = self.label[self.region.sign * self.region.excess > 0]
        return bool(live.min(initial=UNREACHED) >= live.max(where=live != UNREACHED, initial=0))

    def release_trees(self) -> None:
        self._node, self._replant_everywhere = np.empty(0, pseudoflow.NODE), True
        self.forget()

    def pass_nodes_to(self, heir: "Router") -> None:
        """Release the trees. If they are few, the `heir` gets their array, whose pages it will mostly need
        too: both work near the cut, and a new page costs more than the work that is done on it."""
        if len(self._node) and self._planted is not None:
            for vertices in self._planted:
                pseudoflow.clear_trees(self._node, vertices)
            heir._spare_node = self._node
        self.release_trees()

    def trees(self) -> dict[str, Array]:
        """What a pausing discharge has built up. Growing it again can take longer than all that is left."""
        return {"label": self.label, "parent": self._node["parent"].copy()} if self.work_left else {}

    def resume_alone(self, trees: dict[str, Array], work_left: int) -> Steps:
        """Finish a discharge from its middle, and then `update`."""
        self.label[:] = trees["label"]
        self._make_room(int(self.label.max(where=self.label != UNREACHED, initial=0)) + 1024)
        self._count_labels()
        self._is_marked = True
        self._node = np.zeros(self.halo.num_local, pseudoflow.NODE)
        pseudoflow.plant(self.region, self._node, trees["parent"])
        yield from self.discharge(work_left / self.size)
        self.forget()  # these labels were never exact, so they cannot be repaired
        self.live_load = 0
        if self.busy:
            yield from self.update()

    def drain(self, flatten: bool = False) -> Steps:
        """Like `route` right after `update`, for one rank alone, where the gap rule is proof enough."""
        patience = 4 * DISCHARGE_TO_LABELLING  # most end within this, and a labelling would only delay them
        while self.live_load:
            yield from self.discharge(patience, flatten)
            yield
            if not self.busy:
                return
            patience, flatten = DISCHARGE_TO_LABELLING, False
            yield from self.update()
