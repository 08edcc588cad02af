"""The loop that takes a graph through its phases: balancing, finishing and recovery.

A phase works in steps of bounded length. Between steps, the loop may update the bounds, move on to the next
phase, write a checkpoint, report progress, or stop.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction

import numpy as np

from mpiflow.compiled.arrays import Array, release_memory
from mpiflow.errors import MpiflowError
from mpiflow.exact import units
from mpiflow.graph.memory import check_size
from mpiflow.graph.record import GraphRecord
from mpiflow.network import certificate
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
    """A partitioned network with its current phase, bounds and history. All methods are collective.

    `status` is "stopped" until the cut is good enough, and then "optimal" or "gap_reached".
    """

    _of_levels = False  # True in the subclass that computes the levels

    def __init__(
        self,
        graph: GraphRecord,
        options: Options,
        watch: Watch,
        scale: Scale | None = None,
        changeable: bool = False,
    ) -> None:
        """Partition the graph and build its network, as a lattice if possible and otherwise as lists.

        `scale` gives the network's units, and is chosen from the capacities by default. With `changeable`,
        the capacities may be updated later.
        """
        self.graph, self.options, self.watch, self._changeable = graph, options, watch, changeable
        check_parts(graph.team.size)
        if not self._of_levels:
            graph.check_terminals()  # the levels alone need no source or no sink
        self.steps, self.history = 0, History(lambda: watch.working_seconds)
        self.first_step = 0  # the step from which `max_steps` counts
        may_shrink = options.may_shrink and not changeable
        with watch.timing("partition"):
            lattice = None if options.needs_lists else lattice_of(graph)
            boxes = boxes_for(graph, lattice, may_shrink, self._of_levels) if lattice else None
        if boxes:
            # Only a sample of the arcs has shown the lattice. If another arc does not fit, use the lists.
            with suppress(NotALatticeError):
                self.ownership: Ownership | Boxes = boxes
                self.build(scale)
                return
        with watch.timing("partition"):
            check_size(graph.team, graph.num_vertices, graph.num_arcs)
            self.ownership = self._choose_ownership(may_shrink)
        self.build(scale)

    def _choose_ownership(self, may_shrink: bool) -> Ownership:
        """Partition a graph that is stored as lists, perhaps for fewer ranks if `may_shrink` is set."""
        if may_shrink and self.graph.team.size > 1:
            return ownership_for(self.graph, self._of_levels)
        return choose_ownership(self.graph, self.options.partition)

    def build(self, scale: Scale | None = None) -> None:
        """Build a new network in the units of `scale`, and begin balancing from no flow.

        By default, the scale is chosen from the graph's current capacities.
        """
        with self.watch.timing("build"):
            scale = scale or units.first_scale(self.graph, self.ownership)
            # Free any old network, and all that refers to it, before the new one takes its memory.
            for name in ("phase", "network", "bounds"):
                vars(self).pop(name, None)
            self.network = self._new_network(scale)
            self.begin(phases.create("balancing", self.network, self.options))

    def _new_network(self, scale: Scale) -> Network:
        """Return a new network without flow: a lattice if the ranks own boxes, or else lists of links."""
        team = self.graph.team
        team.traffic.is_idle = team.rank >= self.ownership.active_ranks
        if isinstance(self.ownership, Boxes):
            with_degree = self.options.method != "auto"
            return LatticeNetwork(self.graph, self.ownership, scale, self._changeable, with_degree)
        return ListedNetwork(self.graph, self.ownership, scale)

    def begin(self, phase: Phase) -> None:
        """Make `phase` the current phase, and reset the status and the bounds."""
        self.phase, self.status = phase, "stopped"
        self.bounds = Bounds(self.network, self.options.gap)
        # The excess for the result, saved before rounding or recovery change it.
        self.balanced_excess: Array | None = None

    def run(
        self, *, recover: bool, until_step: int | None = None, save: Callable[[], None] | None = None
    ) -> bool:
        """Take steps until the cut is found, and with `recover` also a feasible flow.

        With `until_step`, stay in the current phase instead, and end with fresh bounds once `steps` reaches
        that number. Call `save` whenever a checkpoint is due. Return False if a limit or a request stopped
        the run first, and otherwise True.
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
            step_counts = is_quick or options.method == "auto"
            if step_counts and self._is_out_of_steps():
                return False
            with watch.timing(self.phase.name):
                self.phase.advance(self.steps)
                if step_counts:
                    self.steps += 1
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

    def _is_out_of_steps(self) -> bool:
        """Return whether the run has taken all the steps that `max_steps` allows."""
        max_steps = self.options.max_steps
        return max_steps is not None and self.steps - self.first_step >= max_steps

    def _has_answer(self, recover: bool) -> bool:
        """Return whether the cut is good enough, and with `recover` also whether the flow is feasible."""
        return self.status != "stopped" and (self.phase.is_feasible or not recover)

    def _review(self) -> None:
        """Update the bounds after a step if needed, and then accept the cut or move on to the next phase.

        Nothing else changes if the current phase should go on.
        """
        phase, bounds = self.phase, self.bounds
        needs_bounds = (
            phase.wants_bounds(self.steps) or (phase.done and not phase.from_nothing) or phase.is_optimal
        )
        if needs_bounds:
            self.certify()
        if phase.is_optimal:
            del phase, bounds  # They would keep the old network in memory while a finer one is built.
            self._accept_optimum()
        elif phase.successor:
            is_close = needs_bounds and bounds.are_close()
            # A fixed-point flow must be rounded first. If the bounds are equal, the run goes on to the
            # optimum.
            may_end_at_gap = is_close and not phase.is_iteration and bounds.lower < bounds.cut.capacity
            if may_end_at_gap and bounds.meet_gap():
                self.status = "gap_reached"
            elif phase.done or (is_close and phase.name == "balancing"):
                if phase.is_iteration:
                    self.balanced_excess = self.network.scale.amounts(*phase.excess())
                self._enter(phases.successor_of(phase, bounds, self.options))
                if phase.is_iteration and self.options.gap:
                    self._review()  # the rounded flow may be close enough already

    def _start_recovery(self) -> None:
        """Save the excess for the result, and enter the phase that makes the pseudoflow a feasible flow."""
        if self.balanced_excess is None:
            self.balanced_excess = self.network.scale.amounts(self.phase.excess()[0].copy())
        self._enter(phases.create("recovery", self.network, self.options))

    def _enter(self, phase: Phase) -> None:
        """Close the current phase and switch to `phase`, keeping the bounds and the status."""
        self.phase.close()
        self.phase = phase
        # On a lattice, the next phase's arrays fit where the last one's were, and need no new pages.
        if not isinstance(self.ownership, Boxes):
            release_memory(self.graph.num_arcs // self.graph.team.size)

    @contextmanager
    def recovered(self) -> Iterator[None]:
        """Recover a feasible flow for the length of a `with` block, and then restore the pseudoflow.

        Tracking uses this to report a flow, and still start the next epoch from the finisher's state.
        """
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
        """Check the finisher's answer and set the status to "optimal", or else arrange to solve again.

        The finisher runs again if 32-bit flows held the flow below its cut. The whole run starts again if
        rounding the capacities mattered and a finer scale exists. Any other difference between the flow and
        its cut raises an internal error.
        """
        scale, lower, upper = self.network.scale, self.bounds.lower, self.bounds.cut.capacity
        if lower != upper and self.network.widen():
            self.begin(phases.create("finishing", self.network, self.options))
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
        """Compute the bounds from the current phase, store them in `bounds`, and add them to the history."""
        self.bounds.lower, self.bounds.cut = self.bounds.measure(self.phase)
        self.note(self.bounds.lower, self.bounds.cut)

    def note(self, lower: int, cut: Cut) -> Progress:
        """Add a lower bound and a cut's capacity to the history, in input units, and return the entry."""
        bounds = self.bounds.reported(lower, cut)
        # The objective takes a pass over the vertices, and only the run's files can show it.
        has_files = self.options.output or self.options.checkpoint
        objective = certificate.objective(self.network, *self.phase.excess()) if has_files else math.nan
        return self.history.note_bounds(self.phase.name, self.steps, *bounds, objective)

    def _report(self) -> None:
        """Compute the current bounds, add them to the history, and pass them to the progress callback."""
        with self.watch.timing("progress"), self.watch.reporter.paced():
            lower, cut = self.bounds.measure(self.phase)
            # The paper's methods must not depend on when a report fell due, so they do not keep its cut.
            if self.options.method == "auto":
                self.bounds.cut = cut
            self.watch.reporter.show(self.note(lower, cut))

    def source_side(self) -> Array:
        """Return a new mask of the best cut's source side, over this rank's share of the vertices."""
        graph = self.graph
        side = self.ownership.to_shares(self.bounds.cut.side)
        if np.may_share_memory(side, self.bounds.cut.side):
            side = side.copy()
        share = graph.team.share(graph.num_vertices)
        # The network has folded the unlimited terminals away, so its cut says nothing about them.
        for terminals, is_source in zip(graph.unlimited_terminals, (True, False), strict=True):
            own = terminals[(share.start <= terminals) & (terminals < share.stop)]
            side[own - share.start] = is_source
        return side
