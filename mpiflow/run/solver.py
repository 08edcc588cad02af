"""The one loop that takes a graph through the phases, and owns stopping, progress and checkpoints."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

from mpiflow.balancing.concurrent import Accelerated, Concurrent
from mpiflow.balancing.iteration import Iteration
from mpiflow.balancing.randomized import Randomized
from mpiflow.balancing.sweeps import Sweeps
from mpiflow.compiled.arrays import Array, release_memory
from mpiflow.errors import InputError, MpiflowError
from mpiflow.exact import guess, units
from mpiflow.exact.finisher import Finisher
from mpiflow.exact.recovery import Recovery, terminal_flows
from mpiflow.graph.arcs import Graph
from mpiflow.network import arc_flows, certificate
from mpiflow.network.certificate import Cut
from mpiflow.network.network import Network
from mpiflow.network.phase import Phase, State, SteppedPhase
from mpiflow.network.scale import Scale
from mpiflow.parallel.route import reslice
from mpiflow.partition.choice import choose_ownership
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.options import Options
from mpiflow.run.result import Progress, Result
from mpiflow.run.watch import Watch, peak_bytes

# Under a scale that rounds, balancing has done its job at this relative gap.
_ROUNDED_GAP = Fraction(1, 10**9)
# Above this relative gap, narrowing it saves the finisher more than it costs.
_WORTH_POLISHING = Fraction(1, 100)
_MAX_HISTORY = 2000


class Solver:
    """balancing -> finishing -> recovery. Everything here is collective."""

    def __init__(
        self, graph: Graph, options: Options, watch: Watch, snapshot: Snapshot | None = None
    ) -> None:
        self.graph, self.options, self.watch = graph, options, watch
        self.steps = 0
        self.history: list[Progress] = []
        self._earlier_seconds = 0.0
        with watch.timing("partition"):
            self.ownership = choose_ownership(graph, options.partition)
        self.build(Scale(**snapshot.facts["scale"]) if snapshot else None)
        if snapshot:
            with watch.timing("checkpoint"):
                self._restore(snapshot)

    def build(self, scale: Scale | None = None) -> None:
        """Start from no flow, on a new network."""
        with self.watch.timing("build"):
            scale = scale or units.first_scale(self.graph, self.ownership)
            for name in ("phase", "network"):
                vars(self).pop(name, None)  # free the old one first
            self.network = Network(self.graph, self.ownership, scale)
            self.begin(self.balancing())

    def balancing(self) -> Phase:
        options = self.options
        if options.method == "randomized":
            return Randomized(self.network, options.seed, options.noise)
        if options.method == "auto":
            return Sweeps(self.network, options.gap)
        return Accelerated(self.network) if options.method == "accelerated" else Concurrent(self.network)

    def begin(self, phase: Phase) -> None:
        """Enter `phase` knowing nothing of the bounds."""
        self.phase, self.status = phase, "stopped"
        self.lower, self.best_cut = 0, certificate.trivial_cut(self.network)
        self._true_cut: Fraction | None = None
        self._balanced_excess: Array | None = None

    def run(
        self, *, recover: bool, until_step: int | None = None, save: Callable[[], None] | None = None
    ) -> bool:
        """Go on until the cut, or with `recover` the flow, is ready, or balancing reaches `until_step`.

        Returns False if a limit or a request stopped the run first.
        """
        options, watch = self.options, self.watch
        while (
            self.status == "stopped" or recover and not (isinstance(self.phase, Recovery) and self.phase.done)
        ):
            phase = self.phase
            # The paper's methods count only their own steps, which do not depend on the ranks.
            counts = options.method == "auto" or isinstance(phase, Iteration)
            if self.status != "stopped" and not isinstance(phase, Recovery):
                self._enter(Recovery(self.network))
                continue
            if until_step is not None and self.steps >= until_step:
                self.certify()
                return True
            if counts and options.max_steps is not None and self.steps >= options.max_steps:
                return False
            with watch.timing(phase.name):
                phase.advance(self.steps)
                self.steps += counts
                if until_step is None:
                    self._review()
            due = watch.poll(options, now=not isinstance(phase, Iteration))
            del phase
            if self.status != "stopped" and (
                not recover or self.phase.name == "recovery" and self.phase.done
            ):
                break
            if due.stop:
                return False
            if due.checkpoint and save:
                save()
            if due.report:
                with watch.timing("progress"), watch.reporting():
                    self._report(*self._bounds_now())
        return True

    @contextmanager
    def recovered(self) -> Iterator[None]:
        """Hold a feasible flow for the length of a block, then go back to the pseudoflow."""
        network, phase, lower = self.network, self.phase, self.lower
        residual, excess = network.residual.copy(), network.excess.copy()
        self._enter(Recovery(network))
        with self.watch.timing("recovery"):
            while not self.phase.done:
                self.phase.advance(self.steps)
            self.certify()
        yield
        network.residual[:], network.excess[:] = residual, excess
        self.phase, self.lower = phase, lower

    def _review(self) -> None:
        """After a step: see whether the phase has ended, and what comes next."""
        phase = self.phase
        if isinstance(phase, Recovery):
            if phase.done:
                self.certify()
            return
        close_enough = False
        if phase.wants_bounds(self.steps) or phase.done and isinstance(phase, Finisher):
            self.certify()
            close_enough = self._is_close_enough()
        if isinstance(phase, Finisher) and phase.done:
            self._accept_optimum()
        elif isinstance(phase, Iteration):
            if close_enough or phase.done:
                self._balanced_excess = self.network.scale.amounts(*phase.excess())
                self._start_finishing()
                self.phase.restore(phase.state())
                if self.options.gap:
                    self._review()
        elif close_enough and self.lower < self.best_cut.capacity and self._gap_is_met():
            self.status = "gap_reached"
        elif isinstance(phase, Sweeps) and (phase.done or close_enough):
            self._start_finishing(from_nothing=phase.dropped)

    def _start_finishing(self, from_nothing: bool = False) -> None:
        finisher = Finisher(self.network, self.options.gap)
        finisher.from_nothing = from_nothing
        if not from_nothing:
            self.certify()
            if self.best_cut.capacity - self.lower > _WORTH_POLISHING * self.best_cut.capacity:
                # The sign of the excess makes a worse cut than the best threshold, but a closer one.
                cut = guess.polished(self.network, self.phase.excess()[0] >= 0)
                if cut and cut.capacity < self.best_cut.capacity:
                    self.best_cut = cut
            finisher.guess(self.best_cut, saturate=True)
        self._enter(finisher)

    def _enter(self, phase: Phase) -> None:
        if isinstance(self.phase, SteppedPhase):
            self.phase.close()
        if isinstance(phase, Recovery) and self._balanced_excess is None:
            self._balanced_excess = self.network.scale.amounts(self.phase.excess()[0].copy())
        self.phase = phase
        release_memory(self.graph.num_arcs)

    def _accept_optimum(self) -> None:
        scale = self.network.scale
        if self.lower != self.best_cut.capacity:
            raise MpiflowError(
                f"internal error: the flow, {self.lower}, and its cut, {self.best_cut.capacity}, differ"
            )
        if self.graph.rounded_integers and self.lower * scale.unit >= 2**53:
            raise InputError(
                "the maximum flow is 2^53 or more, too large to compute exactly when some capacities are "
                "infinite or past 2^63"
            )
        if not scale.exact:
            true_cut = units.cut_capacity(self.graph, self.source_side())
            if finer := units.finer_scale(self.graph, scale, self.lower, true_cut):
                self.build(finer)
                return
            self._true_cut = true_cut
        self.status = "optimal"

    def _bounds_now(self) -> tuple[int, Cut]:
        lower, cut = self.phase.bounds()
        final = isinstance(self.phase, Finisher) and self.phase.done
        return lower, cut if final or cut.capacity < self.best_cut.capacity else self.best_cut

    def certify(self) -> None:
        self.lower, self.best_cut = self._bounds_now()
        self._note(self.lower, self.best_cut)

    def _amounts(self, lower: int, cut: Cut) -> tuple[Fraction, Fraction]:
        """The bounds in the input's capacities. Each arc of a cut may have lost a unit to rounding."""
        scale = self.network.scale
        upper = min(cut.capacity + (not scale.exact) * self.graph.num_arcs, scale.ceiling) * scale.unit
        return lower * scale.unit, upper if self._true_cut is None else self._true_cut

    def _gap_is_met(self) -> bool:
        lower, upper = self._amounts(self.lower, self.best_cut)
        return 1 - lower / upper <= self.options.gap if upper else True

    def _is_close_enough(self) -> bool:
        upper = self.best_cut.capacity
        tolerance = 0 if self.network.scale.exact else _ROUNDED_GAP * upper
        return upper - self.lower <= tolerance or self._gap_is_met()

    def _note(self, lower: int, cut: Cut) -> Progress:
        low, high = self._amounts(lower, cut)
        bounds = units.reported(self.network.scale, low, -1), units.reported(self.network.scale, high, 1)
        if len(self.history) >= _MAX_HISTORY:
            del self.history[1::2]
        self.history.append(
            Progress(self._earlier_seconds + self.watch.elapsed, self.phase.name, self.steps, *bounds)
        )
        return self.history[-1]

    def _report(self, lower: int, cut: Cut) -> None:
        # The paper's methods must not depend on when a report fell due, so they do not keep its cut.
        if self.options.method == "auto":
            self.best_cut = cut
        progress = self._note(lower, cut)
        if self.watch.progress:
            self.watch.progress(progress)

    def source_side(self) -> Array:
        """The best cut so far, on this rank's share of the vertices."""
        graph = self.graph
        side = self.ownership.to_shares(self.best_cut.side).copy()
        share = graph.team.share(graph.num_vertices)
        for group, inside in ((graph.sources, True), (graph.sinks, False)):
            side[group[(share.start <= group) & (group < share.stop)] - share.start] = inside
        return side

    def result(self, finished: bool, with_flow: bool) -> Result:
        """Call after any checkpoint of a stop, which must not see the extra look at the bounds."""
        graph, network = self.graph, self.network
        with self.watch.timing("result"):
            if not finished:
                self.certify()
            if finished and self._balanced_excess is not None:
                excess = self._balanced_excess
            else:
                excess = network.scale.amounts(*self.phase.excess()).copy()
            flow = None
            if with_flow:
                state, feasible = self.phase.state(), isinstance(self.phase, Recovery) and self.phase.done
                bits = state.fraction_bits
                terminal = terminal_flows(network) if feasible else None
                flow = network.scale.amounts(
                    arc_flows.to_arcs(network, state.flows["flow"], bits, terminal), bits
                )
            side, grid_side = self.source_side(), None
            if graph.grid_shape:
                slabs = graph.team.offsets(math.prod(graph.grid_shape))
                grid_side = reslice(graph.team, side, graph.vertex_offsets, slabs)[
                    : math.prod(graph.grid_shape)
                ]
                grid_side = grid_side.reshape(graph.grid_shape)
            excess = self.ownership.to_shares(excess)
        last = self._note(self.lower, self.best_cut)
        if self.watch.progress:
            self.watch.progress(last)
        return Result(
            status=self.status if finished else "stopped",
            value=units.reported(network.scale, self.lower * network.scale.unit),
            lower_bound=last.lower_bound,
            upper_bound=last.upper_bound,
            method=self.options.method,
            steps=self.steps,
            ranks=graph.team.size,
            seconds=self.watch.seconds(),
            peak_rank_bytes=graph.team.max(peak_bytes()),
            vertex_id=graph.vertex_id,
            source_side=side,
            excess=excess,
            flow=flow,
            history=list(self.history),
            grid_side=grid_side,
        )

    def snapshot(self) -> Snapshot:
        """The state by input arc and vertex, so that any ranks can take it up."""
        network, state = self.network, self.phase.state()
        bits = state.fraction_bits
        arrays = {name: arc_flows.to_arcs(network, flow, bits) for name, flow in state.flows.items()}
        arrays |= state.hints
        arrays["source_side"] = self.ownership.to_shares(self.best_cut.side)
        if self._balanced_excess is not None:
            arrays["excess"] = self.ownership.to_shares(self._balanced_excess)
        facts: dict[str, Any] = {
            "options": self.options.stored(),
            "phase": self.phase.name,
            "status": self.status,
            "steps": self.steps,
            "scale": dataclasses.asdict(network.scale),
            "fraction_bits": bits,
            "counters": state.counters,
            "cut_capacity": self.best_cut.capacity,
            "true_cut": None if self._true_cut is None else self._true_cut.as_integer_ratio(),
            "history": self.history,
            "seconds": self._earlier_seconds + self.watch.elapsed,
        }
        return Snapshot(facts, arrays)

    def _restore(self, snapshot: Snapshot) -> None:
        facts, arrays, network = snapshot.facts, snapshot.arrays, self.network
        self.steps, self._earlier_seconds = facts["steps"], facts["seconds"]
        self.history = [Progress(*entry) for entry in facts["history"]]
        earlier = facts["options"]
        same_goal = facts["status"] == "optimal" or earlier["gap"] == self.options.gap
        if facts["status"] != "stopped" and same_goal:
            self.begin(Recovery(network))
            self.status = facts["status"]
            self._true_cut = Fraction(*facts["true_cut"]) if facts["true_cut"] else None
        elif facts["phase"] != "balancing" and (same_goal or self.options.method == "auto"):
            self.begin(Finisher(network, self.options.gap))
        flows: dict[str, Array] = {
            name: arc_flows.to_links(network, arrays.pop(name))
            for name in ("flow", "previous_flow")
            if name in arrays
        }
        counters = facts["counters"] if earlier["method"] == self.options.method else {}
        hints: dict[str, Array] = {
            name: arrays[name] for name in ("label", "parent") if name in arrays and network.team.size == 1
        }
        self.phase.restore(State(flows, facts["fraction_bits"], counters, hints))
        self.best_cut = Cut(facts["cut_capacity"], self.ownership.from_shares(arrays["source_side"]))
        if isinstance(self.phase, Finisher) and facts["counters"].get("guided"):
            self.phase.guess(self.best_cut, saturate=facts["counters"].get("unsaturated", False))
        self.lower = certificate.lower_bound(network, *self.phase.excess())
        if "excess" in arrays and self.phase.name != "balancing":
            self._balanced_excess = self.ownership.from_shares(arrays["excess"])
