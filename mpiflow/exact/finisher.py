"""From any pseudoflow to one in which no excess can reach a deficit, which proves a cut minimal."""

from collections.abc import Iterator

import numpy as np

from mpiflow import certificate
from mpiflow.arrays import Array
from mpiflow.certificate import LEVELS, Cut
from mpiflow.exact import alone, remainder
from mpiflow.exact.labelling import Steps
from mpiflow.exact.labels import UNREACHED
from mpiflow.exact.router import Router
from mpiflow.graph.network import Network
from mpiflow.graph.residual import ResidualGraph
from mpiflow.phase import Phase, State

_GATHERS_IN_A_ROW = 3
# Above this many links, a remainder is held to a third of a share, to keep rank 0's memory in line.
_SMALL_REMAINDER = 1 << 21


class SteppedPhase(Phase):
    """A phase written as a generator that pauses."""

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._steps: Iterator[None] | None = None

    def run(self) -> Steps:
        raise NotImplementedError

    def advance(self, step: int) -> None:
        self._steps = self._steps or self.run()
        self.done = next(self._steps, "ended") == "ended"
        if self.done:
            self._steps = None

    def close(self) -> None:
        """Free what an unfinished run holds."""
        self._steps = None


class Finisher(SteppedPhase):
    """`push` moves excess towards deficits, and `pull` the reverse. In the end the vertices that `pull`
    reaches are those that excess can reach: the smallest source side."""

    name = "finishing"

    def __init__(self, network: Network, gap: float = 0.0, from_nothing: bool = False) -> None:
        super().__init__(network)
        self.pull, self.push = Router(network, network.excess, -1), Router(network, network.excess, 1)
        self._watch_gap = gap > 0
        self._from_nothing = from_nothing
        self._mover: Router | None = None  # whose labels hint at good cuts
        self._remainder: remainder.Remainder | None = None

    def run(self) -> Steps:
        network, team = self.network, self.network.team
        if team.size == 1:
            yield from alone.in_step(team, self._solve_alone(self.pull, self.push))
        elif not network.halo.is_thick:
            if self._from_nothing:
                yield from self.push.update()
                alone.guess_crossings(network, self.push)
            yield from alone.in_step(team, self._solve_region(network, network.excess))
            network.halo.add_to_owners(network.excess)
            self.push.forget()
        yield from self._solve_together()

    def _solve_region(self, graph: ResidualGraph, excess: Array) -> Steps:
        yield from self._solve_alone(
            Router(graph, excess, -1, alone=True), Router(graph, excess, 1, alone=True)
        )
        self._mover = None

    def _solve_alone(self, pull: Router, push: Router) -> Steps:
        """Most work goes into proving load stuck, so move whichever kind has less that is still live."""
        yield from pull.update()
        if pull.live_load:
            yield from push.update()
            self._mover = push if push.live_load <= pull.live_load else pull
            yield from self._mover.route_alone()
            pull.forget()
            push.forget()

    def _solve_together(self) -> Steps:
        network, pull, push = self.network, self.pull, self.push
        share = network.team.sum(network.num_links) // network.team.size
        max_links = min(share, max(_SMALL_REMAINDER, share // 3))
        gathers = 0
        yield from pull.update()
        while pull.live_load:
            yield from push.update()
            chosen = None
            if gathers < _GATHERS_IN_A_ROW:
                chosen = remainder.select(network, push.label, pull.label, max_links)
            if chosen is not None:
                gathers += 1
                self._remainder = part = remainder.Remainder(network, network.excess, chosen)
                yield from alone.in_step(network.team, self._solve_region(part.graph, part.excess))
                self._write_back()
                self._remainder = None
                del part
            else:
                gathers = _GATHERS_IN_A_ROW - 1
                self._mover, other = (push, pull) if push.live_load <= pull.live_load else (pull, push)
                yield from self._mover.discharge()
                other.forget()
            yield
            yield from pull.update()

    def _write_back(self) -> None:
        if self._remainder:
            changed = self._remainder.scatter()
            self.pull.touch(changed)
            self.push.touch(changed)

    def wants_bounds(self, steps: int) -> bool:
        return self._watch_gap

    def excess(self) -> tuple[Array, int]:
        self._write_back()
        return super().excess()

    def state(self) -> State:
        self._write_back()
        return super().state()

    def cut(self, excess: Array) -> Cut:
        network = self.network
        if self.done:
            side = self.pull.label[: network.num_owned] != UNREACHED
            return Cut(certificate.lower_bound(network, excess), side)
        if network.team.any(self._mover is None) or self._remainder:
            return super().cut(excess)
        assert self._mover
        label = self._mover.label
        farthest = network.team.max(label.max(where=label != UNREACHED, initial=0))
        level = np.minimum(label // (farthest // (LEVELS - 2) + 1), LEVELS - 1).astype(np.uint8)
        return certificate.best_level_cut(network, level if self._mover.region.sign > 0 else ~level)
