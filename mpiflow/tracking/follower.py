"""Carrying a solver's flow from one set of capacities to the next.

An update takes the cheapest of three routes. After an exact epoch, a `Mender` keeps both the flow and the
labels. Otherwise a new phase starts from the old flow. If the new capacities do not fit the network's integer
units, the network is built anew, and the flow is converted to the new units.
"""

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
    """A `Solver` with the capacities that it follows from epoch to epoch. All methods are collective.

    With `steps_per_epoch`, each epoch gets that many balancing steps. Otherwise each is solved to the end.
    """

    def __init__(self, job: Job, steps_per_epoch: int | None) -> None:
        """Set up the solver on a private copy of the capacities, or resume both from the job's snapshot."""
        snapshot = job.snapshot
        saved = snapshot.facts.get("tracking", {}) if snapshot else {}
        capacity = snapshot.arrays.pop("capacity") if snapshot and saved else job.graph.copy_of_capacity()
        self.graph = job.graph.with_capacity(capacity)  # has the current capacities
        self.graph.rounded_integers |= saved.get("rounded_integers", False)
        self._steps_per_epoch = steps_per_epoch or saved.get("steps_per_epoch")
        options = dataclasses.replace(
            job.options, method=method_for(job.options.method, self._steps_per_epoch)
        )
        self.solver = solver_from(self.graph, options, job.watch, snapshot, changeable=True)
        self._epoch_end: int | None = saved.get("epoch_end")  # the step at which the epoch under way ends
        # Whether the network's scale was chosen for the current capacities, rather than for earlier ones.
        self._scale_is_fresh: bool = saved.get("scale_is_fresh", True)
        self._mender: Mender | None = None  # the phase that mended the last epoch, if one did
        self._interrupted = False  # whether the last `advance` ended before its epoch was finished
        self._must_rebuild = False  # whether the network no longer matches the graph's capacities

    def update(self, arcs: Any, capacities: Any) -> None:
        """Check and set new capacities for some arcs, and prepare the solver for the next epoch.

        Any rank may name any `arcs`, by their numbers in the whole graph. `capacities` has one number for
        each arc, or is one number for all. If an arc is named twice, the last update counts, in rank order.
        """
        graph, team, solver = self.graph, self.graph.team, self.solver
        with team.agreement():
            arcs = as_int64(whole_numbers(np.atleast_1d(arcs), "arcs"))
            given = [capacities] * len(arcs) if np.ndim(capacities) == 0 else capacities
            capacities = capacity_array(given)
            if len(arcs) != len(capacities):
                raise InputError(f"there are {len(arcs)} arcs but {len(capacities)} capacities")
            outside = arcs[(arcs < 0) | (arcs >= graph.num_arcs)]
            if len(outside):
                raise InputError(f"arc {outside[0]} is out of range: arcs run from 0 to {graph.num_arcs - 1}")
            check_capacities(capacities, lambda k: f"arc {arcs[k]}")
        with solver.watch.timing("update"):
            capacities = common_capacities(team, capacities)
            self._widen_capacity_type(capacities, given)
            route = Route(team, owners(graph.arc_offsets, arcs))
            wide = capacities if capacities.dtype.kind == "f" else as_int64(capacities)
            # `unique` finds each arc's first occurrence, so reverse the updates to get the last.
            arcs, last = np.unique(route.send(arcs)[::-1] - graph.first_arc, return_index=True)
            self._apply(arcs, route.send(wide)[::-1][last])

    def _widen_capacity_type(self, capacities: Array, given: Any) -> None:
        """Convert the graph's capacities to 64-bit integers or to floats, if the new `capacities` need that.

        `given` has the new capacities as the caller passed them, which shows whether integers lost digits as
        floats.
        """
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
        """Set the capacities of distinct arcs in the graph and the network, and begin the next epoch's phase.

        `arcs` are positions in this rank's slice. The flow is mended if it was optimal, and otherwise serves
        as the start of a new phase. The network is rebuilt if it cannot hold the new capacities.
        """
        graph, solver = self.graph, self.solver
        network, phase = solver.network, solver.phase
        scale = network.scale
        old_units = scale.units(graph.capacity[arcs])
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
        needs_new_scale = self._must_rebuild or (scale.exact and scale.loses_digits(capacities))
        if not graph.team.any(needs_new_scale):
            side = mender.source_side if mender else np.empty(0, np.bool_)
            affected = change_capacities(network, arcs, scale.units(capacities) - old_units, side)
        if affected is None:
            self._mender = None
            self._rebuild(state or phase.state())
        elif mender:
            mender.touch(affected)
            mender.done = False
            solver.begin(mender)
        else:
            assert state
            self._restart_from(state)
        self._interrupted = False

    def _restart_from(self, state: State) -> None:
        """Begin a new phase from the flow in `state`, clipped to the current capacities.

        The phase is the finisher under the method `auto`, and otherwise balancing.
        """
        solver = self.solver
        name = "finishing" if solver.options.method == "auto" else "balancing"
        phase = phases.create(name, solver.network, solver.options)
        if not phase.is_iteration:
            state = State({"flow": (state.flows["flow"] >> state.fraction_bits).astype(np.int64)})
            solver.network.clip(state.flows["flow"], 0)
        phase.restore(state)
        solver.begin(phase)

    def _rebuild(self, state: State) -> None:
        """Rebuild the network with a scale for the current capacities, and restart from the flow in `state`.

        The flow only has to be converted to the new units, since links keep their numbers whatever the
        capacities.
        """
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
        self._restart_from(State(flows, bits, state.counters))

    def advance(self, save: Callable[[], None] | None) -> bool:
        """Solve the current epoch, or take its balancing steps. Return False if the run was stopped first.

        `save` is called whenever a checkpoint is due. If the scale's ceiling may have falsified the cut, the
        network is rebuilt, and a finished epoch is solved again.
        """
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
        """Return whether the scale's ceiling, at which capacities are capped, may be below the maximum flow.

        The ceiling was chosen above the maximum flow of earlier capacities. Only a cut below the ceiling
        shows that it still is above the maximum flow.
        """
        scale = self.solver.network.scale
        rounding = 0 if scale.exact else self.graph.num_arcs
        return not self._scale_is_fresh and self.solver.bounds.cut.capacity + rounding >= scale.ceiling

    def result(self, finished: bool, with_flow: bool) -> Result:
        """Return the `Result` of the current epoch, and leave the solver's flow as it is for the next one.

        With `with_flow`, a solved epoch's result has a feasible flow, and any other has the current
        pseudoflow.
        """
        solver = self.solver
        if not with_flow or solver.status == "stopped":
            return result_of(solver, finished, with_flow)
        with solver.recovered():
            return result_of(solver, finished, with_flow)

    def snapshot(self) -> Snapshot:
        """Return the solver's snapshot, with the current capacities and the state of the epoch added."""
        snapshot, capacity = snapshot_of(self.solver), self.graph.capacity
        common_type = np.result_type(*self.graph.team.gather(capacity.dtype))
        snapshot.arrays["capacity"] = capacity.astype(common_type)
        snapshot.facts["tracking"] = {
            "steps_per_epoch": self._steps_per_epoch,
            "epoch_end": self._epoch_end,
            "scale_is_fresh": self._scale_is_fresh,
            "rounded_integers": self.graph.rounded_integers,
        }
        return snapshot


def method_for(method: str, steps_per_epoch: int | None) -> str:
    """Return the method that a tracking run uses, and raise an InputError if `steps_per_epoch` is invalid.

    A fixed number of steps for each epoch needs one of the paper's methods, so "auto" then becomes
    "concurrent".
    """
    if steps_per_epoch is None:
        return method
    if not isinstance(steps_per_epoch, int | np.integer) or steps_per_epoch < 1:
        raise InputError(f"steps_per_epoch must be a whole number, one or more, not {steps_per_epoch!r}")
    return "concurrent" if method == "auto" else method
