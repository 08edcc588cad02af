"""The smallest source side of every piece, wherever it lies. All collective."""

from collections.abc import Generator
from typing import TypeAlias

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.errors import MpiflowError
from mpiflow.exact.finisher import Finisher
from mpiflow.exact.labels import UNREACHED
from mpiflow.exact.pacing import in_step
from mpiflow.exact.seams import NOBODY, Seams, most_links
from mpiflow.network.links import Links, entries_of
from mpiflow.network.network import Network
from mpiflow.network.phase import Steps
from mpiflow.parametric.draining import Drain
from mpiflow.parametric.pieces import Pieces

Side: TypeAlias = Generator[None, None, Array]


@kernel
def _count_entries(links: Links, members: Array, patch: Array, counts: Array) -> None:
    for vertex in members:
        first, last = entries_of(links, vertex)
        counts[patch[vertex]] += last - first


class Cutter:
    """A piece that lies on one rank is drained there. A small shared one is first gathered on some rank,
    which saves hundreds of exchanges, and the large ones are one problem for the finisher."""

    def __init__(self, network: Network, may_gather: bool) -> None:
        self._network, self._may_gather = network, may_gather
        self._drain = Drain(network, network.excess)
        self._seams: Seams | None = None  # while gathered pieces are being drained

    def cut(self, pieces: Pieces, guess: Array, may_carry: bool = True) -> Side:
        """No link with room may leave the `guess` of the side. `may_carry` says that the loads' sum fits."""
        network, self._may_carry = self._network, may_carry
        side = np.empty(network.num_local, np.bool_)
        yield from in_step(network.team, self._drain.cut(pieces, guess, side, may_carry))
        is_large = pieces.is_shared
        if pieces.any_is_shared:
            solver = self._solvers(pieces)
            is_large = is_large & (solver == NOBODY)
            if network.team.any(np.any(solver != NOBODY)):
                yield from self._cut_gathered(pieces.at_vertices(solver, NOBODY), guess, side)
        is_deficit = network.excess < 0
        if network.team.any(is_large.any()):
            yield from self._cut_spread(is_spread := pieces.at_vertices(is_large), guess, side)
            np.less(network.excess, 0, out=is_deficit, where=is_spread)
        if network.team.any(np.any(side & is_deficit)):
            raise MpiflowError("internal error: excess can still reach a deficit")
        return side

    def _solvers(self, pieces: Pieces) -> Array:
        """For each patch, the rank that is to gather it, or NOBODY. No rank gets more than a seam may
        have."""
        network, team = self._network, self._network.team
        _count_entries(
            network.adjacency, pieces.members, pieces.patch, own := np.zeros(pieces.count, np.int64)
        )
        size, rank = pieces.totals(own.copy()), pieces.piece % network.ownership.active_ranks
        largest = most = 2 * most_links(network, team)
        while True:
            is_small = pieces.is_shared & (size <= (largest := largest // 2))
            loads = np.bincount(rank[is_small], own[is_small], team.size).astype(np.int64)
            if team.reduce(loads).max() <= most:
                return np.where(is_small, rank, NOBODY).astype(np.int32)

    def _cut_gathered(self, solver: Array, guess: Array, side: Array) -> Steps:
        network = self._network
        self._seams = seams = Seams(network, network.excess, solver, network.team)
        graph, found = seams.graph, np.empty(len(seams.excess), np.bool_)
        pieces = Pieces(graph.links, graph.halo, np.ones(len(found), np.bool_))
        yield from in_step(
            network.team, Drain(graph, seams.excess).cut(pieces, seams.fetch(guess), found, self._may_carry)
        )
        self.write_back()
        seams.give_back(found, side)
        network.halo.update_ghosts(side)
        self._seams = None

    def write_back(self) -> None:
        """Let the network hold all the flow found so far."""
        if self._seams:
            self._seams.write_back()

    def _cut_spread(self, is_large: Array, guess: Array, side: Array) -> Steps:
        network = self._network
        network.excess *= is_large  # each round works the excesses out anew
        finisher = Finisher(
            network, guess=(guess & is_large)[: network.num_owned], may_gather=self._may_gather
        )
        finisher.stage, finisher.may_carry = "push", self._may_carry
        yield from finisher.run()
        np.copyto(side, finisher.pull.label != UNREACHED, where=is_large)
