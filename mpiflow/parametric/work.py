"""The work of finding every vertex's level. All collective."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.exact import units
from mpiflow.parametric import breakpoints
from mpiflow.parametric.result import COLUMNS, Levels, excess_of, scale_fields, write_levels
from mpiflow.parametric.rounds import ALWAYS_LEAVES, NEVER_LEAVES, OPEN
from mpiflow.parametric.scales import MOST_LOAD, Scales, scales_to_try, warn_of_light_weights
from mpiflow.parametric.solver import LevelSolver
from mpiflow.parametric.stretching import flows_by_arc
from mpiflow.parametric.weights import is_terminal, weights_on_share, without_masked
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.job import Job
from mpiflow.run.outcome import on_slab
from mpiflow.run.watch import peak_bytes


def _solver_of(job: Job, weights: Any) -> LevelSolver:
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
    """On this rank's share, with 0/0 where a level is still open. None if some do not fit."""
    graph, vertices, scales = solver.graph, solver.phase.vertices, solver.scales[0]
    fate = solver.on_share(vertices.fate).copy()
    fate[is_terminal(graph, 0)], fate[is_terminal(graph, 1)] = NEVER_LEAVES, ALWAYS_LEAVES
    has_none = np.isin(fate, (OPEN, NEVER_LEAVES, ALWAYS_LEAVES))
    shift, stretch = np.where(has_none, 0, solver.on_share(vertices.shift)), solver.on_share(vertices.stretch)
    fractions = breakpoints.times(
        shift, np.where(has_none, 1, stretch), scales.capacity.unit / scales.weight.unit
    )
    total = sum(graph.team.gather(np.abs(vertices.supply).sum(dtype=float)))
    if graph.team.any(fractions is None) or not fractions or total >= 4 * MOST_LOAD:
        return None
    fractions[0][fate == NEVER_LEAVES], fractions[0][fate == ALWAYS_LEAVES], fractions[1][has_none] = 1, -1, 0
    return fractions


def _levels_of(solver: LevelSolver, numerator: Array, denominator: Array) -> Levels:
    """The cut around a set of the highest levels is all supply, less what remains in the set."""
    graph, scale, is_done = solver.graph, solver.scales[0].capacity, solver.status == "optimal"
    supply, side = solver.on_share(solver.phase.vertices.supply), numerator > 0
    known = slice(None if is_done else 0)
    above, below, size, kept = breakpoints.table_of(
        graph.team, numerator[known], denominator[known], supply[known]
    ).T
    columns = (
        above,
        below,
        breakpoints.as_floats(above, below),
        size,
        scale.amounts(solver.total_supply - kept),
    )
    cut = (solver.total_supply - graph.team.sum(supply.sum(where=side))) * is_done
    value = units.reported(scale, cut * scale.unit)
    # Rounding takes less than a unit from each arc and each amount.
    lost = (not scale.exact) * (graph.num_arcs + len(graph.sources) + len(graph.sinks))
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
        grid_side=on_slab(graph, side) if graph.grid_shape else None,
        numerator=numerator,
        denominator=denominator,
        level=level,
        breakpoints=dict(zip(COLUMNS, map(np.ascontiguousarray, columns), strict=True)),
        **scale_fields(solver.scales[0]),
    )


class LevelsWork:
    """The `Work` of `levels`. A resumed job keeps its weights, and any that are given must be the same."""

    def __init__(self, job: Job, weights: Any) -> None:
        self._job, self._solver = job, _solver_of(job, weights)
        self._fractions: tuple[Array, Array]

    def run(self, save: Callable[[], None]) -> bool:
        while True:
            finished = self._solver.find_all(save)
            if fractions := _fractions(self._solver):
                self._fractions = fractions
                return finished
            self._solver.start_again()

    def snapshot(self) -> Snapshot:
        return self._solver.snapshot()

    def conclude(self, finished: bool) -> Levels:
        (graph, options, watch, checkpoints, _), solver = self._job, self._solver
        solver.show_progress()
        solver.phase.close()
        if finished:
            warn_of_light_weights(graph, solver.weight, solver.scales[0])
        with watch.timing("result"):
            found = _levels_of(solver, *self._fractions)
        with watch.timing("write"):
            if finished and options.output:
                proof = {"weight": solver.weight, "flow": flows_by_arc(solver.network)}
                proof["flow_scale"] = solver.on_share(solver.phase.vertices.stretch)
                write_levels(graph, checkpoints.fingerprint, options, found, solver.scales[0], proof)
        return found
