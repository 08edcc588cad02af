"""Between a solver and a snapshot: its state by input arc and vertex, which any ranks can take up."""

import dataclasses
from fractions import Fraction
from typing import Any

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.record import GraphRecord
from mpiflow.network import certificate
from mpiflow.network.certificate import Cut
from mpiflow.network.phase import State
from mpiflow.network.scale import Scale
from mpiflow.parallel.route import collect
from mpiflow.run import phases
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.options import Options
from mpiflow.run.result import Progress
from mpiflow.run.solver import Solver
from mpiflow.run.watch import Watch


def solver_from(
    graph: GraphRecord, options: Options, watch: Watch, snapshot: Snapshot | None, changeable: bool = False
) -> Solver:
    """Collective. Ready for its next step."""
    if snapshot and snapshot.is_of_levels:
        raise InputError("this is the checkpoint of a run for the levels: go on with `resume`")
    solver = Solver(graph, options, watch, Scale(**snapshot.facts["scale"]) if snapshot else None, changeable)
    if snapshot:
        with watch.timing("checkpoint"):
            _restore(solver, snapshot)
    return solver


def snapshot_of(solver: Solver) -> Snapshot:
    """Collective."""
    network, state = solver.network, solver.phase.state()
    bits = state.fraction_bits
    arrays = {name: network.to_arcs(flow, bits) for name, flow in state.flows.items()}
    arrays |= state.hints
    arrays["source_side"] = solver.ownership.to_shares(solver.bounds.cut.side)
    if state.guess is not None:
        arrays["guess"] = solver.ownership.to_shares(state.guess)
    if solver.balanced_excess is not None:
        arrays["excess"] = solver.ownership.to_shares(solver.balanced_excess)
    facts: dict[str, Any] = {
        "options": solver.options.stored(),
        "phase": solver.phase.name,
        "status": solver.status,
        "steps": solver.steps,
        "scale": dataclasses.asdict(network.scale),
        "fraction_bits": bits,
        "counters": state.counters,
        "renumbered": solver.ownership.is_scattered,
        "cut_capacity": solver.bounds.cut.capacity,
        "true_cut": None if solver.bounds.true_cut is None else solver.bounds.true_cut.as_integer_ratio(),
        "history": solver.history.entries,
        "best_bounds": solver.history.best_bounds,
        "seconds": solver.history.seconds,
    }
    return Snapshot(facts, arrays)


def _restore(solver: Solver, snapshot: Snapshot) -> None:
    facts, arrays, network = snapshot.facts, snapshot.arrays, solver.network
    solver.steps, solver.history.earlier_seconds = facts["steps"], facts["seconds"]
    solver.history.entries = [Progress(*entry) for entry in facts["history"]]
    if "best_bounds" in facts:
        solver.history.best_bounds = tuple(facts["best_bounds"])
    earlier = facts["options"]
    same_goal = facts["status"] == "optimal" or earlier["gap"] == solver.options.gap
    same_goal &= earlier.get("largest", False) == solver.options.largest
    if facts["status"] != "stopped" and same_goal:
        solver.begin(phases.fresh("recovery", network, solver.options))
        solver.status = facts["status"]
        solver.bounds.true_cut = Fraction(*facts["true_cut"]) if facts["true_cut"] else None
    elif facts["phase"] != "balancing" and (same_goal or solver.options.method == "auto"):
        solver.begin(phases.fresh("finishing", network, solver.options))
    flows: dict[str, Array] = {
        name: network.to_links(arrays.pop(name)) for name in ("flow", "previous_flow") if name in arrays
    }
    counters = facts["counters"] if earlier["method"] == solver.options.method else {}
    fit = network.is_alone and facts.get("renumbered", False) == solver.ownership.is_scattered
    hints: dict[str, Array] = {
        name: collect(network.team, arrays[name]) for name in ("label", "parent") if name in arrays and fit
    }
    solver.bounds.cut = Cut(facts["cut_capacity"], solver.ownership.from_shares(arrays["source_side"]))
    state = State(flows, facts["fraction_bits"], counters, hints)
    if counters.get("guided"):  # without a guess of its own, a checkpoint means its best cut
        state.guess = solver.ownership.from_shares(arrays.get("guess", arrays["source_side"]))
    solver.phase.restore(state)
    solver.bounds.lower = certificate.lower_bound(network, *solver.phase.excess())
    if "excess" in arrays and solver.phase.name != "balancing":
        solver.balanced_excess = solver.ownership.from_shares(arrays["excess"])
