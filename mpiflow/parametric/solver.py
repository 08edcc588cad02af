"""The solver for the levels: the usual loop with the rounds as its only phase, and their checkpoints.

A checkpoint holds the flow by input arc and all other state by vertex, so any number of ranks can resume it.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, release_memory
from mpiflow.errors import UnboundedFlowError
from mpiflow.exact.units import UNBOUNDED
from mpiflow.graph.record import GraphRecord
from mpiflow.network.scale import Scale, own_total
from mpiflow.parametric.multipliers import flows_by_arc
from mpiflow.parametric.rounds import Rounds
from mpiflow.parametric.scales import INFINITE, MOST_LOAD, Scales, TooLargeError
from mpiflow.parametric.weights import is_terminal
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.options import Options
from mpiflow.run.solver import Solver
from mpiflow.run.watch import Watch


class LevelSolver(Solver):
    """A solver that finds every vertex's level. All methods are collective.

    `weight` covers this rank's share of the vertices. The first of the `scales` is in use. If numbers outgrow
    it, it is dropped, and the run starts again with the next. In place of bounds, the progress shows how many
    vertices are settled and how many there are.
    """

    phase: Rounds
    _of_levels = True

    def __init__(
        self, graph: GraphRecord, options: Options, watch: Watch, weight: Array, scales: list[Scales]
    ) -> None:
        self.weight, self.scales = weight, scales
        super().__init__(graph, options, watch)

    def build(self, scale: Scale | None = None) -> None:
        """Start from no flow, with the first of the `scales` under which the totals fit. Collective.

        The argument `scale` is ignored.
        """
        while True:
            try:
                return self._build()
            except TooLargeError:
                self._give_up_scales()

    def _build(self) -> None:
        """Make a new network and new rounds under the first of the `scales`. Collective.

        Raises TooLargeError if the total supply, demand or weight is too large in those units.
        """
        graph, team, scales = self.graph, self.graph.team, self.scales[0]
        with self.watch.timing("build"):
            for name in ("phase", "network"):
                vars(self).pop(name, None)  # free the old one first
            network, weight = self._new_network(scales.capacity), scales.weight_units(self.weight)
            if team.any(network.direct >= INFINITE):
                raise UnboundedFlowError(UNBOUNDED)
            finite = [np.where(ends < INFINITE, ends, 0) for ends in (network.from_source, network.to_sink)]
            own = [network.direct + own_total(finite[0]), own_total(finite[1]), own_total(weight)]
            totals = [sum(by_rank) for by_rank in zip(*team.gather(own), strict=True)]
            if max(totals) >= MOST_LOAD:
                raise TooLargeError
            self.total_supply = int(totals[0])  # on the finite arcs out of the sources
            is_inner = ~(is_terminal(graph, 0) | is_terminal(graph, 1))
            weight, is_inner = map(self.ownership.from_shares, (weight, is_inner))
            self.phase = Rounds(network, weight, is_inner, self.options.may_shrink)
            self.status = "stopped"
            self.network = self.phase.network  # the one with multiplied capacities
            del network
            release_memory(graph.num_own_arcs)

    def _give_up_scales(self) -> None:
        """Drop the scales in use, so that the next ones apply. Raise TooLargeError if they are the last."""
        if len(self.scales) == 1:
            raise TooLargeError from None
        del self.scales[0]

    def start_again(self) -> None:
        """Discard all progress, and build the network anew with the next scales. Collective."""
        self._give_up_scales()
        self.build()

    def find_all(self, save: Callable[[], None]) -> bool:
        """Run until all levels are known, starting again whenever numbers outgrow the scales. Collective.

        `save` is called when a checkpoint is due. Returns False if a limit or a request stopped the run
        first.
        """
        while True:
            with suppress(TooLargeError):
                return self.run(recover=False, save=save)
            # Within an `except` block, the error's traceback would keep the old network in memory.
            self.start_again()

    def _review(self) -> None:
        """Set the status after a step: "optimal" once the rounds have ended, and "stopped" until then."""
        self.status = "optimal" if self.phase.done else "stopped"

    def _report(self) -> None:
        """Show the progress when a report is due, and count the time that this takes. Collective."""
        with self.watch.timing("progress"), self.watch.reporter.paced():
            self.show_progress()

    def show_progress(self) -> None:
        """Record and show how many vertices have a known level, out of all vertices. Collective."""
        count = self.graph.num_vertices
        self.watch.reporter.show(
            self.history.note("levels", self.steps, count - self.phase.count_open(), count)
        )

    def on_share(self, local: Array) -> Array:
        """Convert values on the local vertices to those on this rank's share of the vertices. Collective."""
        return self.ownership.to_shares(local[: self.network.num_owned])

    def snapshot(self) -> Snapshot:
        """Return the run's state for a checkpoint, with its arrays by input arc and by vertex. Collective."""
        arrays, counters = self.phase.checkpoint_state()
        arrays = {name: self.on_share(local) for name, local in arrays.items()}
        facts: dict[str, Any] = {
            "options": self.options.stored(),
            "phase": self.phase.name,
            "status": self.status,
            "steps": self.steps,
            "scales": [one.stored() for one in self.scales],
            "counters": counters,
            **self.history.stored(),
        }
        facts["format_version"] = 4 if any(one.count_in_tens for one in self.scales) else 3
        return Snapshot(facts, arrays | {"weight": self.weight, "flow": flows_by_arc(self.network)})

    def restore(self, snapshot: Snapshot) -> None:
        """Bring a newly built solver to the state in a checkpoint. Collective.

        The arrays are taken out of `snapshot` as they are used, which frees their memory.
        """
        facts, arrays = snapshot.facts, snapshot.arrays
        self.steps = facts["steps"]
        self.history.resume(facts)
        flow = self.network.to_links(arrays.pop("flow"))
        owned = {
            name: self.ownership.from_shares(arrays.pop(name)) for name in sorted(set(arrays) - {"weight"})
        }
        self.phase.restore_checkpoint(owned, facts["counters"], flow)
