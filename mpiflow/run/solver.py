"""The one loop that takes a graph through the phases."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction

import numpy as np

from mpiflow.compiled.arrays import Array, release_memory
from mpiflow.errors import MpiflowError
from mpiflow.exact import units
from mpiflow.graph.checks import check_size
from mpiflow.graph.record import GraphRecord
from mpiflow.network.certificate import Cut
from mpiflow.network.lattice import LatticeNetwork
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.locating import NotALatticeError
from mpiflow.network.network import Network
from mpiflow.network.phase import Phase
from mpiflow.network.scale import Scale
from mpiflow.partition.active_ranks import boxes_for, ownership_for
from mpiflow.partition.boxes import Boxes, lattice_of
from mpiflow.partition.choice import choose_ownership
from mpiflow.partition.ownership import Ownership
from mpiflow.partition.survey import check_parts
from mpiflow.run import phases
from mpiflow.run.bounds import Bounds
from mpiflow.run.options import Options
from mpiflow.run.progress import History
from mpiflow.run.result import Progress
from mpiflow.run.stopping import Due
from mpiflow.run.watch import Watch


class Solver:
    """Everything here is collective. The `status` is "stopped" until the cut is good enough."""

    _of_levels = False

    def __init__(
        self,
        graph: GraphRecord,
        options: Options,
        watch: Watch,
        scale: Scale | None = None,
        changeable: bool = False,
    ) -> None:
        """With `changeable`, the capacities may be updated."""
        self.graph, self.options, self.watch, self._changeable = graph, options, watch, changeable
        check_parts(graph.team.size)
        if not self._of_levels:
            graph.check_terminals()  # the levels alone need no source or no sink
        self.steps, self.history = 0, History(lambda: watch.elapsed)
        self.first_step = 0  # from which `max_steps` counts
        # Picking links at random and cancelling cycles need lists of them, and so does a named partition.
        needs_lists = options.method == "randomized" or options.acyclic or options.partition != "auto"
        may_shrink = options.may_shrink and not changeable
        with watch.timing("partition"):
            lattice = None if needs_lists else lattice_of(graph)
            boxes = boxes_for(graph, lattice, may_shrink, self._of_levels) if lattice else None
        if boxes:
            with suppress(NotALatticeError):
                self.ownership: Ownership | Boxes = boxes
                self.build(scale)
                return
        with watch.timing("partition"):
            check_size(graph.team, graph.num_vertices, graph.num_arcs)
            is_free = may_shrink and graph.team.size > 1
            self.ownership = (
                ownership_for(graph, self._of_levels)
                if is_free
                else choose_ownership(graph, options.partition)
            )
        self.build(scale)

    def build(self, scale: Scale | None = None) -> None:
        """Start from no flow, on a new network."""
        with self.watch.timing("build"):
            scale = scale or units.first_scale(self.graph, self.ownership)
            for name in ("phase", "network", "bounds"):
                vars(self).pop(name, None)  # free the old one first
            self.network = self._new_network(scale)
            self.begin(phases.fresh("balancing", self.network, self.options))

    def _new_network(self, scale: Scale) -> Network:
        if isinstance(self.ownership, Boxes):
            with_degree = self.options.method != "auto"
            return LatticeNetwork(self.graph, self.ownership, scale, self._changeable, with_degree)
        return ListedNetwork(self.graph, self.ownership, scale)

    def begin(self, phase: Phase) -> None:
        """Enter `phase` knowing nothing of the bounds."""
        self.phase, self.status = phase, "stopped"
        self.bounds = Bounds(self.network, self.options.gap)
        self.balanced_excess: Array | None = None  # the paper's y, before rounding or recovery change it

    def run(
        self, *, recover: bool, until_step: int | None = None, save: Callable[[], None] | None = None
    ) -> bool:
        """Go on until the cut, or with `recover` the flow, is ready, or balancing reaches `until_step`.

        Returns False if a limit or a request stopped the run first.
        """
        options, watch = self.options, self.watch
        needs_polls = watch.alarm.can_ring(options)  # each poll makes all ranks wait for the slowest
        while not self._has_answer(recover):
            if self.status != "stopped" and self.phase.name != "recovery":
                self._start_recovery()
            if until_step is not None and self.steps >= until_step:
                self.certify()
                return True
            # The paper's methods count only their own steps, which do not depend on the ranks.
            is_quick = self.phase.is_iteration
            counts = is_quick or options.method == "auto"
            if counts and options.max_steps is not None and self.steps - self.first_step >= options.max_steps:
                return False
            with watch.timing(self.phase.name):
                self.phase.advance(self.steps)
                self.steps += counts
                if until_step is None:
                    self._review()
            if self._has_answer(recover):
                break
            due = watch.alarm.poll(options, now=not is_quick) if needs_polls else Due()
            if due.stop:
                return False
            if due.checkpoint and save:
                save()
            if due.report:
                self._report()
        return True

    def _has_answer(self, recover: bool) -> bool:
        return self.status != "stopped" and (self.phase.is_feasible or not recover)

    def _review(self) -> None:
        """After a step: see whether the phase has ended, and what comes next."""
        phase, bounds = self.phase, self.bounds
        looks = phase.wants_bounds(self.steps) or phase.done and not phase.from_nothing or phase.is_optimal
        if looks:
            self.certify()
        if phase.is_optimal:
            self._accept_optimum()
        elif phase.successor:
            is_close = looks and bounds.are_close()
            if (
                is_close
                and not phase.is_iteration
                and bounds.lower < bounds.cut.capacity
                and bounds.meet_gap()
            ):
                self.status = "gap_reached"
            elif phase.done or is_close and phase.name == "balancing":
                if phase.is_iteration:
                    self.balanced_excess = self.network.scale.amounts(*phase.excess())
                self._enter(phases.after(phase, bounds, self.options))
                if phase.is_iteration and self.options.gap:
                    self._review()  # the rounded flow may be close enough already

    def _start_recovery(self) -> None:
        if self.balanced_excess is None:
            self.balanced_excess = self.network.scale.amounts(self.phase.excess()[0].copy())
        self._enter(phases.fresh("recovery", self.network, self.options))

    def _enter(self, phase: Phase) -> None:
        self.phase.close()
        self.phase = phase
        # On a lattice, the next phase's arrays fit where the last one's were, and need no new pages.
        if not isinstance(self.ownership, Boxes):
            release_memory(self.graph.num_arcs // self.graph.team.size)

    @contextmanager
    def recovered(self) -> Iterator[None]:
        """Hold a feasible flow for the length of a block, then go back to the pseudoflow."""
        network, phase, lower = self.network, self.phase, self.bounds.lower
        flow, excess = network.link_flow().copy(), network.excess.copy()
        self._start_recovery()
        with self.watch.timing("recovery"):
            while not self.phase.done:
                self.phase.advance(self.steps)
            self.certify()
        yield
        network.set_link_flow(flow)
        network.excess[:] = excess
        self.phase, self.bounds.lower = phase, lower

    def _accept_optimum(self) -> None:
        scale, lower, upper = self.network.scale, self.bounds.lower, self.bounds.cut.capacity
        if lower != upper and self.network.widen():
            self.begin(phases.fresh("finishing", self.network, self.options))
            return
        if lower != upper:
            raise MpiflowError(f"internal error: the flow, {lower}, and its cut, {upper}, differ")
        if not scale.exact:
            true_cut = Fraction(self.bounds.true_capacity(self.bounds.cut))
            if finer := units.finer_scale(self.graph, scale, lower, true_cut):
                self.build(finer)
                return
            self.bounds.true_cut = true_cut
            units.warn_of_ties(self.network, self.bounds.cut.side, self.options.largest)
        self.status = "optimal"

    def certify(self) -> None:
        self.bounds.lower, self.bounds.cut = self.bounds.of(self.phase)
        self.note(self.bounds.lower, self.bounds.cut)

    def note(self, lower: int, cut: Cut) -> Progress:
        return self.history.note_bounds(self.phase.name, self.steps, *self.bounds.reported(lower, cut))

    def _report(self) -> None:
        with self.watch.timing("progress"), self.watch.reporter.paced():
            lower, cut = self.bounds.of(self.phase)
            # The paper's methods must not depend on when a report fell due, so they do not keep its cut.
            if self.options.method == "auto":
                self.bounds.cut = cut
            self.watch.reporter.show(self.note(lower, cut))

    def source_side(self) -> Array:
        """The best cut so far, on this rank's share of the vertices."""
        graph = self.graph
        side = self.ownership.to_shares(self.bounds.cut.side)
        side = side.copy() if np.may_share_memory(side, self.bounds.cut.side) else side
        share = graph.team.share(graph.num_vertices)
        for group, inside in zip(graph.unlimited_terminals, (True, False), strict=True):
            side[group[(share.start <= group) & (group < share.stop)] - share.start] = inside
        return side
