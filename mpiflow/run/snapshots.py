"""Converting a solver's state to a `Snapshot`, and back.

A solver holds its state by link and local vertex, which depend on the partition. A snapshot holds it by input
arc and vertex, so any number of ranks can resume it. The keys of a snapshot's facts and arrays are stored in
checkpoint files, and must not change.
"""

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
from mpiflow.run.solver import Solver
from mpiflow.run.watch import Watch


def solver_from(
    graph: GraphRecord, options: Options, watch: Watch, snapshot: Snapshot | None, changeable: bool = False
) -> Solver:
    """Return a solver that is ready for its next step, restored from `snapshot` if there is one. Collective.

    With `changeable`, the capacities may be updated later.
    """
    if snapshot and snapshot.is_of_levels:
        raise InputError("this is the checkpoint of a run for the levels: go on with `resume`")
    scale = Scale(**snapshot.facts["scale"]) if snapshot else None
    solver = Solver(graph, options, watch, scale, changeable)
    if snapshot:
        with watch.timing("checkpoint"):
            _restore(solver, snapshot)
    return solver


def snapshot_of(solver: Solver) -> Snapshot:
    """Return a solver's flow, best cut, counters and history, by input arc and vertex. Collective."""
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
        "best_bounds": solver.history.best_bounds,
        **solver.history.stored(),
    }
    return Snapshot(facts, arrays)


def _restore(solver: Solver, snapshot: Snapshot) -> None:
    """Load a snapshot into a new solver, and enter the phase in which the run should go on. Collective.

    The options may have changed since the snapshot. A finished cut stands only if it still answers what they
    ask. The flows are removed from the snapshot, to free their memory.
    """
    facts, arrays, network = snapshot.facts, snapshot.arrays, solver.network
    solver.steps = facts["steps"]
    solver.history.resume(facts)
    if "best_bounds" in facts:
        solver.history.best_bounds = tuple(facts["best_bounds"])
    earlier_options = facts["options"]
    # An optimal cut meets any gap.
    same_goal = facts["status"] == "optimal" or earlier_options["gap"] == solver.options.gap
    same_goal &= earlier_options.get("largest", False) == solver.options.largest
    # If neither branch is taken, the solver stays in the balancing phase that it was built with.
    if facts["status"] != "stopped" and same_goal:
        solver.begin(phases.create("recovery", network, solver.options))
        solver.status = facts["status"]
        solver.bounds.true_cut = Fraction(*facts["true_cut"]) if facts["true_cut"] else None
    elif facts["phase"] != "balancing" and (same_goal or solver.options.method == "auto"):
        solver.begin(phases.create("finishing", network, solver.options))
    flows: dict[str, Array] = {
        name: network.to_links(arrays.pop(name)) for name in ("flow", "previous_flow") if name in arrays
    }
    counters = facts["counters"] if earlier_options["method"] == solver.options.method else {}
    # The finisher's labels and trees are by local vertex, so only a lone rank with the same numbering can use
    # them.
    hints_fit = network.is_alone and facts.get("renumbered", False) == solver.ownership.is_scattered
    hints: dict[str, Array] = {
        name: collect(network.team, arrays[name])
        for name in ("label", "parent")
        if name in arrays and hints_fit
    }
    solver.bounds.cut = Cut(facts["cut_capacity"], solver.ownership.from_shares(arrays["source_side"]))
    state = State(flows, facts["fraction_bits"], counters, hints)
    if counters.get("guided"):  # the finisher had a guess; if none is stored, it was the best cut
        state.guess = solver.ownership.from_shares(arrays.get("guess", arrays["source_side"]))
    solver.phase.restore(state)
    solver.bounds.lower = certificate.lower_bound(network, *solver.phase.excess())
    if "excess" in arrays and solver.phase.name != "balancing":
        solver.balanced_excess = solver.ownership.from_shares(arrays["excess"])
