"""The solver's loop with the rounds as its only phase, and the rounds' state by input arc and vertex."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, release_memory
from mpiflow.errors import UnboundedFlowError
from mpiflow.exact.units import UNBOUNDED
from mpiflow.graph.record import GraphRecord
from mpiflow.network.scale import Scale, own_total
from mpiflow.parametric.rounds import Rounds
from mpiflow.parametric.scales import INFINITE, MOST_LOAD, Scales, TooLargeError
from mpiflow.parametric.stretching import flows_by_arc
from mpiflow.parametric.weights import is_terminal
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.options import Options
from mpiflow.run.result import Progress
from mpiflow.run.solver import Solver
from mpiflow.run.watch import Watch


class LevelSolver(Solver):
    """Its progress has, in place of bounds, how many vertices are settled and how many there are."""

    phase: Rounds
    _of_levels = True

    def __init__(
        self, graph: GraphRecord, options: Options, watch: Watch, weight: Array, scales: list[Scales]
    ) -> None:
        """Where numbers outgrow the first of the `scales`, it starts again with the next."""
        self.weight, self.scales = weight, scales
        super().__init__(graph, options, watch)

    def build(self, scale: Scale | None = None) -> None:
        while True:
            try:
                return self._build()
            except TooLargeError:
                self._give_up_scales()

    def _build(self) -> None:
        graph, team, scales = self.graph, self.graph.team, self.scales[0]
        with self.watch.timing("build"):
            for name in ("phase", "network"):
                vars(self).pop(name, None)  # free the old one first
            network, weight = self._new_network(scales.capacity), scales.weight_units(self.weight)
            if team.any(network.direct >= INFINITE):
                raise UnboundedFlowError(UNBOUNDED)
            finite = [np.where(ends < INFINITE, ends, 0) for ends in (network.from_source, network.to_sink)]
            own = [network.direct + own_total(finite[0]), own_total(finite[1]), own_total(weight)]
            totals = list(map(sum, zip(*team.gather(own), strict=True)))
            if max(totals) >= MOST_LOAD:
                raise TooLargeError
            self.total_supply = int(totals[0])  # on the finite arcs out of the sources
            is_inner = ~(is_terminal(graph, 0) | is_terminal(graph, 1))
            weight, is_inner = map(self.ownership.from_shares, (weight, is_inner))
            self.phase, self.status = Rounds(network, weight, is_inner, self.options.may_shrink), "stopped"
            self.network = self.phase.network
            del network
            release_memory(graph.num_own_arcs)

    def _give_up_scales(self) -> None:
        if len(self.scales) == 1:
            raise TooLargeError from None
        del self.scales[0]

    def start_again(self) -> None:
        """With the next scales."""
        self._give_up_scales()
        self.build()

    def find_all(self, save: Callable[[], None]) -> bool:
        """Returns False if a limit or a request stopped the run first."""
        while True:
            try:
                return self.run(recover=False, save=save)
            except TooLargeError:
                self.start_again()

    def _review(self) -> None:
        self.status = "optimal" if self.phase.done else "stopped"

    def _report(self) -> None:
        with self.watch.timing("progress"), self.watch.reporter.paced():
            self.show_progress()

    def show_progress(self) -> None:
        count = self.graph.num_vertices
        self.watch.reporter.show(
            self.history.note("levels", self.steps, count - self.phase.count_open(), count)
        )

    def on_share(self, local: Array) -> Array:
        return self.ownership.to_shares(local[: self.network.num_owned])

    def snapshot(self) -> Snapshot:
        arrays, counters = self.phase.saved()
        arrays = {name: self.on_share(local) for name, local in arrays.items()}
        facts: dict[str, Any] = {
            "options": self.options.stored(),
            "phase": self.phase.name,
            "status": self.status,
            "steps": self.steps,
            "scales": [one.stored() for one in self.scales],
            "counters": counters,
            "history": self.history.entries,
            "seconds": self.history.seconds,
        }
        facts["format_version"] = 4 if any(one.count_in_tens for one in self.scales) else 3
        return Snapshot(facts, arrays | {"weight": self.weight, "flow": flows_by_arc(self.network)})

    def restore(self, snapshot: Snapshot) -> None:
        facts, arrays = snapshot.facts, snapshot.arrays
        self.steps, self.history.earlier_seconds = facts["steps"], facts["seconds"]
        self.history.entries = [Progress(*entry) for entry in facts["history"]]
        flow = self.network.to_links(arrays.pop("flow"))
        owned = {
            name: self.ownership.from_shares(arrays.pop(name)) for name in sorted(set(arrays) - {"weight"})
        }
        self.phase.go_on_from(owned, facts["counters"], flow)
