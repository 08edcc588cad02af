"""The work of `solve` on a graph with constraints."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import release_memory
from mpiflow.reductions import infeasibility
from mpiflow.reductions.lower_bounds import FeasibleFlow, LowerBounds
from mpiflow.reductions.reduction import Reduction, by_group, snapshot_by_group, solver_of, take_groups
from mpiflow.reductions.splitting import SplitVertices
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.cut_work import free_working_arrays
from mpiflow.run.job import Job
from mpiflow.run.outcome import flow_of, result_of
from mpiflow.run.result import Result
from mpiflow.run.result_file import write_result


class ConstrainedWork:
    """The `Work` that solves the reductions of a graph with constraints. All methods are collective.

    With lower bounds there are two solves, of which the first looks for a feasible flow. They share one
    history and one count of steps.
    """

    def __init__(self, job: Job) -> None:
        self._job, graph = job, job.graph
        graph.check_terminals()
        self._feasible: FeasibleFlow | None = None
        with job.watch.timing("reduce"):
            self._split = None if graph.constraints.vertex_capacities is None else SplitVertices(graph)
            reduction = self._split.reduction() if self._split else Reduction(graph, [graph.num_own_arcs])
            self._bounds = None if graph.constraints.lower is None else LowerBounds(reduction)
            if self._bounds:
                self._feasible = self._stored_feasible_flow(self._bounds)
                reduction = self._next_reduction(self._bounds)
        self._start_solver(reduction, job.snapshot)

    def _stored_feasible_flow(self, bounds: LowerBounds) -> FeasibleFlow | None:
        """Return the feasible flow in the job's snapshot, or None if the run had not found one."""
        team, snapshot = self._job.graph.team, self._job.snapshot
        if not snapshot or "terminal_flow" not in snapshot.arrays:
            return None
        above_lower = take_groups(team, snapshot.arrays, "feasible_flow", bounds.groups)
        return FeasibleFlow(above_lower, np.concatenate(team.gather(snapshot.arrays["terminal_flow"])))

    def _next_reduction(self, bounds: LowerBounds) -> Reduction:
        """Return the feasibility graph until a feasible flow is known, and then its residual graph."""
        return bounds.residual_graph(self._feasible) if self._feasible else bounds.feasibility_graph()

    def _start_solver(self, reduction: Reduction, snapshot: Snapshot | None) -> None:
        """Make the solver of a reduction, which goes on from the `snapshot` if there is one."""
        options = self._job.options
        if self._bounds and not self._feasible:  # the proof that bounds cannot be met is the smallest side
            options = dataclasses.replace(options, largest=False)
        self._solver, self._groups = solver_of(reduction, self._job, options, snapshot), reduction.groups
        self._solver.history.restate = lambda phase, *bounds: (phase, *self._whole_bounds(*bounds))

    def _whole_bounds(self, lower: int | float, upper: int | float) -> tuple[int | float, int | float]:
        """Return the bounds on the user's maximum flow, given those of the current solver."""
        if not self._bounds:
            return lower, upper
        if not self._feasible:
            return 0, math.inf
        whole_value = functools.partial(self._bounds.whole_value, self._feasible)
        return whole_value(lower, -1), whole_value(upper, 1)

    def run(self, save: Callable[[], None]) -> bool:
        """Solve, calling `save` whenever a checkpoint is due. Return False if the run was stopped first."""
        if self._bounds and not self._feasible:
            if not self._solver.run(recover=False, save=save):
                return False
            self._require_feasible(self._bounds)
            if not self._solver.run(recover=True, save=save):
                return False
            self._go_on_from_feasible_flow(self._bounds)
        return self._solver.run(recover=not self._job.options.cut_only, save=save)

    def _require_feasible(self, bounds: LowerBounds) -> None:
        """Raise an InfeasibleError if the feasibility graph's cut shows that no flow meets the bounds."""
        with self._job.watch.timing("reduce"):
            inside = bounds.without_added_vertices(self._solver.source_side())
            violation = infeasibility.violation_of(bounds, inside)
        if violation:
            inside, is_full = self._split.cut_of(inside) if self._split else (inside, np.zeros_like(inside))
            raise infeasibility.infeasible_error(self._job.graph, violation, inside, is_full)

    def _go_on_from_feasible_flow(self, bounds: LowerBounds) -> None:
        """Replace the finished solver of the feasibility graph by that of the residual graph."""
        history, steps = self._solver.history, self._solver.steps
        with self._job.watch.timing("reduce"):
            free_working_arrays(self._solver, finished=True)
            self._feasible = bounds.feasible_flow(flow_of(self._solver, narrow=True))
            del self._solver
            release_memory(bounds.graph.num_own_arcs)
            reduction = self._next_reduction(bounds)
        self._start_solver(reduction, None)
        self._solver.history, self._solver.steps = history, steps

    def snapshot(self) -> Snapshot:
        """Return the solver's state and any feasible flow, in a form that any ranks can resume."""
        snapshot = snapshot_by_group(self._solver, self._groups, self._job)
        if self._bounds and self._feasible:
            team, (above_lower, at_terminals) = self._job.graph.team, self._feasible
            snapshot.arrays |= by_group("feasible_flow", above_lower, self._bounds.groups)
            snapshot.arrays["terminal_flow"] = at_terminals[team.share(len(at_terminals))]
        return snapshot

    def conclude(self, finished: bool) -> Result:
        """Return the result in the terms of the user's graph, and write the result file if the run has one.

        A stopped run gives no flow, since its pseudoflow on a reduction is none on the user's graph.
        """
        graph, options, watch, checkpoints, _ = self._job
        free_working_arrays(self._solver, finished)
        reduced = result_of(self._solver, finished, with_flow=finished and not options.cut_only, narrow=True)
        history = self._solver.history
        with watch.timing("result"):
            result = dataclasses.replace(
                reduced, vertex_id=graph.ids_for_result, **self._whole_answer(reduced)
            )
        if options.output:
            with watch.timing("write"):
                cut_arcs, _ = graph.arcs_across(result.source_side, result.vertex_in_cut)
                write_result(
                    options.output, graph, checkpoints.fingerprint, options, result, history, cut_arcs
                )
        return result

    def _whole_answer(self, reduced: Result) -> dict[str, Any]:
        """Return the fields of a `Result` in which the user's graph differs from the last reduction."""
        graph, bounds = self._job.graph, self._bounds
        value, flow, side, excess = reduced.value, reduced.flow, reduced.source_side, reduced.excess
        if bounds and self._feasible:
            value, excess = bounds.whole_value(self._feasible, value), bounds.from_units(excess)
            flow = None if flow is None else bounds.whole_flow(self._feasible, flow)
        elif bounds:
            value, excess = 0, bounds.from_units(bounds.without_added_vertices(excess))
            side = bounds.graph.is_among(bounds.graph.sources)
        vertex_in_cut = None
        if self._split:
            (side, vertex_in_cut), excess = self._split.cut_of(side), self._split.sums_of(excess)
            # A sink whose capacity is in the cut has its entrance on the source side, but stays a sink.
            side &= ~(vertex_in_cut & graph.is_among(graph.sinks))
        if flow is not None:
            flow = flow[: graph.num_own_arcs].astype(
                np.int64 if flow.dtype.kind == "i" else float, copy=False
            )
        lower_bound, upper_bound = self._whole_bounds(reduced.lower_bound, reduced.upper_bound)
        return {
            "value": value,
            "lower_bound": lower_bound,
            "upper_bound": upper_bound,
            "flow": flow,
            "source_side": side,
            "vertex_in_cut": vertex_in_cut,
            "excess": excess,
        }
