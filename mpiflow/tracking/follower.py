"""Carrying a solver's state from one set of capacities to the next."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.errors import InputError
from mpiflow.exact.finisher import Finisher
from mpiflow.graph.checks import (
    capacity_array,
    check_capacities,
    common_capacities,
    has_long_integers,
    whole_numbers,
)
from mpiflow.network.phase import State
from mpiflow.network.scale import UNIT_LIMIT
from mpiflow.parallel.route import Route, owners
from mpiflow.run import phases
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.job import Job
from mpiflow.run.outcome import result_of
from mpiflow.run.result import Result
from mpiflow.run.snapshots import snapshot_of, solver_from
from mpiflow.tracking.changes import Mender, change_capacities


class Follower:
    """Takes a `Solver` from epoch to epoch. All collective."""

    def __init__(self, job: Job, steps_per_epoch: int | None) -> None:
        snapshot = job.snapshot
        saved = snapshot.facts.get("tracking", {}) if snapshot else {}
        capacity = snapshot.arrays.pop("capacity") if snapshot and saved else job.graph.copy_of_capacity()
        self.graph = job.graph.with_capacity(capacity)  # with the present capacities
        self.graph.rounded_integers |= saved.get("rounded_integers", False)
        self._steps_per_epoch = steps_per_epoch or saved.get("steps_per_epoch")
        options = dataclasses.replace(
            job.options, method=method_for(job.options.method, self._steps_per_epoch)
        )
        self.solver = solver_from(self.graph, options, job.watch, snapshot, changeable=True)
        self._epoch_end: int | None = saved.get("epoch_end")  # the step at which the epoch under way ends
        self._scale_is_fresh: bool = saved.get("scale_is_fresh", True)  # chosen for the present capacities
        self._mender: Mender | None = None  # of the last exact epoch
        self._interrupted = self._must_rebuild = False

    def update(self, arcs: Any, capacities: Any) -> None:
        graph, team, solver = self.graph, self.graph.team, self.solver
        with team.agreement():
            arcs = as_int64(whole_numbers(np.atleast_1d(arcs), "arcs"))
            given = [capacities] * len(arcs) if np.ndim(capacities) == 0 else capacities
            capacities = capacity_array(given)
            if len(arcs) != len(capacities):
                raise InputError(f"there are {len(arcs)} arcs but {len(capacities)} capacities")
            if len(outside := arcs[(arcs < 0) | (arcs >= graph.num_arcs)]):
                raise InputError(f"arc {outside[0]} is out of range: arcs run from 0 to {graph.num_arcs - 1}")
            check_capacities(capacities, lambda k: f"arc {arcs[k]}")
        with solver.watch.timing("update"):
            capacities = common_capacities(team, capacities)
            self._widen(capacities, given)
            route = Route(team, owners(graph.arc_offsets, arcs))
            wide = capacities if capacities.dtype.kind == "f" else as_int64(capacities)
            arcs, last = np.unique(route.send(arcs)[::-1] - graph.first_arc, return_index=True)
            self._apply(arcs, route.send(wide)[::-1][last])

    def _widen(self, capacities: Array, given: Any) -> None:
        """Give the graph's capacities a type that can hold these too, which were made from `given`."""
        graph, team = self.graph, self.graph.team
        needs_floats = capacities.dtype.kind == "f" and (
            np.any((capacities != np.floor(capacities)) | (capacities >= 2.0**63)) or has_long_integers(given)
        )
        if graph.capacity.dtype.kind == "i" and team.any(needs_floats):
            graph.make_capacities_real()
            self._must_rebuild |= graph.rounded_integers  # the network still has the digits that were lost
        elif graph.capacity.dtype.kind == "i" and team.any(capacities.max(initial=0) >= 2**31):
            graph.capacity = graph.capacity.astype(np.int64, copy=False)
        graph.note_rounding(given)

    def _apply(self, arcs: Array, capacities: Array) -> None:
        graph, solver = self.graph, self.solver
        network, phase = solver.network, solver.phase
        scale = network.scale
        before = scale.units(graph.capacity[arcs])
        graph.capacity[arcs] = capacities
        solver.history.forget_bounds()
        capacities, self._scale_is_fresh = graph.capacity[arcs], False
        mender = None
        if solver.options.method == "auto" and not self._interrupted:
            if phase is self._mender:
                mender = self._mender
            elif phase.is_optimal:
                mender = Mender(cast(Finisher, phase))
        self._mender, affected = mender, None
        state = None if mender else phase.state()
        if not graph.team.any(self._must_rebuild or scale.exact and scale.loses_digits(capacities)):
            side = mender.source_side if mender else np.empty(0, np.bool_)
            affected = change_capacities(network, arcs, scale.units(capacities) - before, side)
        if affected is None:
            self._mender = None
            self._rebuild(state or phase.state())
        elif mender:
            mender.touch(affected)
            mender.done = False
            solver.begin(mender)
        else:
            assert state
            self._go_on_from(state)
        self._interrupted = False

    def _go_on_from(self, state: State) -> None:
        """Start the epoch's method from a flow, which may exceed the new capacities."""
        solver = self.solver
        name = "finishing" if solver.options.method == "auto" else "balancing"
        phase = phases.fresh(name, solver.network, solver.options)
        if not phase.is_iteration:
            state = State({"flow": (state.flows["flow"] >> state.fraction_bits).astype(np.int64)})
            solver.network.clip(state.flows["flow"], 0)
        phase.restore(state)
        solver.begin(phase)

    def _rebuild(self, state: State) -> None:
        """Choose a new scale, and carry the flow over: links keep their numbers whatever the capacities."""
        solver = self.solver
        old_unit = solver.network.scale.unit
        self._must_rebuild = True  # stays so if the capacities are refused, until an update mends them
        solver.build()
        self._must_rebuild = False
        self._scale_is_fresh = True
        bits = solver.phase.bits
        ratio = old_unit / solver.network.scale.unit * 2**bits / 2**state.fraction_bits
        flows = {
            name: np.clip(flow * float(min(ratio, 2**64)), -(2.0**62), 2.0**62).astype(np.int64)
            for name, flow in state.flows.items()
        }
        self._go_on_from(State(flows, bits, state.counters))

    def advance(self, save: Callable[[], None] | None) -> bool:
        """Work on the epoch, calling `save` when a checkpoint is due. Return whether it is finished."""
        solver = self.solver
        if self._must_rebuild:
            self._rebuild(solver.phase.state())
        if self._steps_per_epoch and self._epoch_end is None:
            self._epoch_end = solver.steps + self._steps_per_epoch
        self._interrupted = True  # stays so if the answer is refused
        finished = solver.run(recover=False, until_step=self._epoch_end, save=save)
        if finished and self._ceiling_is_in_doubt():
            self._rebuild(solver.phase.state())
            finished = solver.run(recover=False, until_step=self._epoch_end, save=save)
        self._interrupted = not finished
        if finished:
            self._epoch_end = None
        elif not self._scale_is_fresh and solver.network.scale.ceiling < UNIT_LIMIT:
            solver.certify()
            if self._ceiling_is_in_doubt():
                self._rebuild(solver.phase.state())
        return finished

    def _ceiling_is_in_doubt(self) -> bool:
        """The ceiling was above the flow of earlier capacities; only a smaller cut shows it still is."""
        scale = self.solver.network.scale
        rounding = 0 if scale.exact else self.graph.num_arcs
        return not self._scale_is_fresh and self.solver.bounds.cut.capacity + rounding >= scale.ceiling

    def result(self, finished: bool, with_flow: bool) -> Result:
        solver = self.solver
        if not with_flow or solver.status == "stopped":
            return result_of(solver, finished, with_flow)
        with solver.recovered():
            return result_of(solver, finished, with_flow)

    def snapshot(self) -> Snapshot:
        """Return the solver's state with the present capacities."""
        snapshot, capacity = snapshot_of(self.solver), self.graph.capacity
        snapshot.arrays["capacity"] = capacity.astype(np.result_type(*self.graph.team.gather(capacity.dtype)))
        snapshot.facts["tracking"] = {
            "steps_per_epoch": self._steps_per_epoch,
            "epoch_end": self._epoch_end,
            "scale_is_fresh": self._scale_is_fresh,
            "rounded_integers": self.graph.rounded_integers,
        }
        return snapshot


def method_for(method: str, steps_per_epoch: int | None) -> str:
    """The paper's mode needs one of the paper's methods."""
    if steps_per_epoch is None:
        return method
    if not isinstance(steps_per_epoch, int | np.integer) or steps_per_epoch < 1:
        raise InputError(f"steps_per_epoch must be a whole number, one or more, not {steps_per_epoch!r}")
    return "concurrent" if method == "auto" else method
