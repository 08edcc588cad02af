"""The work of the `levels` verb, in the form that the job driver runs, saves and concludes.

It starts or resumes a `LevelSolver`, and turns the solver's integer state into `Levels` in the input's units.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.exact import units
from mpiflow.parametric import breakpoints
from mpiflow.parametric.multipliers import flows_by_arc
from mpiflow.parametric.result import COLUMNS, Levels, excess_of, scale_fields, write_levels
from mpiflow.parametric.rounds import ALWAYS_LEAVES, NEVER_LEAVES, OPEN
from mpiflow.parametric.scales import MOST_LOAD, Scales, scales_to_try, warn_of_light_weights
from mpiflow.parametric.solver import LevelSolver
from mpiflow.parametric.weights import is_terminal, weights_on_share, without_masked
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.job import Job
from mpiflow.run.outcome import share_to_slab
from mpiflow.run.watch import peak_bytes


def _solver_of(job: Job, weights: Any) -> LevelSolver:
    """Return a solver for the job: a new one, or one restored from the job's checkpoint. Collective.

    A resumed run takes its weights from the checkpoint, and any `weights` that are given must be the same.
    """
    graph, options, watch, _, snapshot = job
    if not snapshot:
        weight = weights_on_share(graph, weights)
        return LevelSolver(graph, options, watch, weight, scales_to_try(graph, weight))
    if not snapshot.is_of_levels:
        raise InputError(f"{options.checkpoint} is the checkpoint of a run for a single cut")
    weight = without_masked(graph, snapshot.arrays["weight"])
    if weights is not None and graph.team.any(np.any(weights_on_share(graph, weights) != weight)):
        earlier = (snapshot.facts.get("job") or {}).get("settings", {}).get("weights", "not given")
        now = (job.checkpoints.job or {}).get("settings", {}).get("weights", "not given")
        change = f": --weights was {earlier} and is now {now}" if earlier != now else ""
        raise InputError(
            f"{options.checkpoint} is the checkpoint of a run with other weights{change}. "
            "Give the earlier ones, or start anew with --overwrite"
        )
    weight = snapshot.arrays["weight"]  # in older checkpoints, masked cells have one too
    solver = LevelSolver(graph, options, watch, weight, list(map(Scales.restored, snapshot.facts["scales"])))
    with watch.timing("checkpoint"):
        solver.restore(snapshot)
    return solver


def _fractions(solver: LevelSolver) -> tuple[Array, Array] | None:
    """Return the numerators and denominators of this rank's share of the levels. Collective.

    They are in the input's units and in lowest terms. Infinite levels are 1/0 and -1/0, and open ones 0/0.
    All ranks get None if a fraction or the sum of the supplies does not fit 64 bits.
    """
    graph, vertices, scales = solver.graph, solver.phase.vertices, solver.scales[0]
    fate = solver.on_share(vertices.fate).copy()
    fate[is_terminal(graph, 0)] = NEVER_LEAVES
    fate[is_terminal(graph, 1)] = ALWAYS_LEAVES
    # A vertex without a finite level counts as 0/1 until the units have been converted.
    has_no_fraction = np.isin(fate, (OPEN, NEVER_LEAVES, ALWAYS_LEAVES))
    numerator = np.where(has_no_fraction, 0, solver.on_share(vertices.numerator))
    denominator = np.where(has_no_fraction, 1, solver.on_share(vertices.denominator))
    level_unit = scales.capacity.unit / scales.weight.unit
    fractions = breakpoints.multiply_fractions(numerator, denominator, level_unit)
    total = sum(graph.team.gather(np.abs(vertices.supply).sum(dtype=float)))
    if graph.team.any(fractions is None) or fractions is None or total >= 4 * MOST_LOAD:
        return None
    numerator, denominator = fractions
    numerator[fate == NEVER_LEAVES] = 1
    numerator[fate == ALWAYS_LEAVES] = -1
    denominator[has_no_fraction] = 0
    return numerator, denominator


def _levels_of(solver: LevelSolver, numerator: Array, denominator: Array) -> Levels:
    """Return the run's result, given the levels of this rank's share as fractions. Collective.

    The cut around the vertices at or above a level needs no pass over the arcs. Its capacity is the total
    supply minus the supply that remains in that set, since the flow on the closed links has become supply. A
    stopped run has no breakpoints, and its bounds are 0 and infinity.
    """
    graph, scale, is_done = solver.graph, solver.scales[0].capacity, solver.status == "optimal"
    supply, side = solver.on_share(solver.phase.vertices.supply), numerator > 0
    num_listed = len(numerator) if is_done else 0
    table = breakpoints.table_of(
        graph.team, numerator[:num_listed], denominator[:num_listed], supply[:num_listed]
    )
    row_numerator, row_denominator, size, remaining_supply = table.T
    columns = (
        row_numerator,
        row_denominator,
        breakpoints.as_floats(row_numerator, row_denominator),
        size,
        scale.amounts(solver.total_supply - remaining_supply),
    )
    supply_in_side = graph.team.sum(supply.sum(where=side))
    cut = solver.total_supply - supply_in_side if is_done else 0
    value = units.reported(scale, cut * scale.unit)
    # Rounding takes less than a unit from each arc and each amount.
    lost = 0 if scale.exact else graph.num_arcs + len(graph.sources) + len(graph.sinks)
    level = breakpoints.as_floats(numerator, denominator)
    return Levels(
        status=solver.status,
        value=value,
        lower_bound=units.reported(scale, cut * scale.unit, -1),
        upper_bound=units.reported(scale, (cut + lost) * scale.unit, 1) if is_done else math.inf,
        method=solver.options.method,
        steps=solver.steps,
        ranks=graph.team.size,
        finisher_ranks=solver.ownership.active_ranks,
        seconds=solver.watch.seconds(),
        peak_rank_bytes=graph.team.max(peak_bytes()),
        vertex_id=graph.ids_for_result,
        source_side=side,
        excess=excess_of(level, solver.weight),
        flow=None,
        history=list(solver.history.entries),
        grid_side=share_to_slab(graph, side) if graph.grid_shape else None,
        numerator=numerator,
        denominator=denominator,
        level=level,
        breakpoints=dict(zip(COLUMNS, map(np.ascontiguousarray, columns), strict=True)),
        **scale_fields(solver.scales[0]),
    )


class LevelsWork:
    """The `Work` that finds every vertex's level for a job. All methods are collective.

    A resumed job keeps its weights, and any `weights` that are given must be the same.
    """

    def __init__(self, job: Job, weights: Any) -> None:
        self._job, self._solver = job, _solver_of(job, weights)
        self._fractions: tuple[Array, Array]

    def run(self, save: Callable[[], None]) -> bool:
        """Find the levels, and return False if a limit or a request stopped the run first. Collective.

        `save` is called when a checkpoint is due. If the levels do not fit 64 bits in the input's units, the
        run starts again with the next scales.
        """
        while True:
            finished = self._solver.find_all(save)
            if fractions := _fractions(self._solver):
                self._fractions = fractions
                return finished
            self._solver.start_again()

    def snapshot(self) -> Snapshot:
        """Return the solver's state for a checkpoint. Collective."""
        return self._solver.snapshot()

    def conclude(self, finished: bool) -> Levels:
        """Return the levels, and write them to the output file if the run has `finished`. Collective."""
        graph, options, watch, checkpoints, _ = self._job
        solver = self._solver
        solver.show_progress()
        solver.phase.close()
        if finished:
            warn_of_light_weights(graph, solver.weight, solver.scales[0])
        with watch.timing("result"):
            found = _levels_of(solver, *self._fractions)
        with watch.timing("write"):
            if finished and options.output:
                proof = {"weight": solver.weight, "flow": flows_by_arc(solver.network)}
                proof["flow_scale"] = solver.on_share(solver.phase.vertices.denominator)
                write_levels(graph, checkpoints.fingerprint, options, found, solver.scales[0], proof)
        return found
