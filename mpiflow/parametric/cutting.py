"""Finding the smallest source side of a minimum cut in every component, whichever ranks it lies on."""

from collections.abc import Generator
from typing import TypeAlias

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.errors import MpiflowError
from mpiflow.exact.finisher import Finisher
from mpiflow.exact.gathering import NOBODY, GatheredSubgraph, max_gathered_links
from mpiflow.exact.labels import UNREACHED
from mpiflow.exact.pacing import in_step
from mpiflow.network.links import Links, entries_of
from mpiflow.network.network import Network
from mpiflow.network.phase import Steps
from mpiflow.parametric.components import Components
from mpiflow.parametric.draining import Drain

# A collective computation that pauses like `Steps`, and returns which local vertices are on the source side.
Side: TypeAlias = Generator[None, None, Array]


@kernel
def _count_entries(links: Links, members: Array, local_component: Array, counts: Array) -> None:
    """Add the number of adjacency entries of each of the `members` to the count of its local component."""
    for vertex in members:
        first, last = entries_of(links, vertex)
        counts[local_component[vertex]] += last - first


class Cutter:
    """Finds the minimum cuts of all components of a network, in one of three ways.

    A component that lies on one rank is solved there. A small one that ranks share is first gathered on one
    rank, which saves hundreds of exchanges. The large shared ones together are one problem for the finisher,
    and `may_gather` lets that move its last unsolved vertices to rank 0.
    """

    def __init__(self, network: Network, may_gather: bool) -> None:
        self._network, self._may_gather = network, may_gather
        self._drain = Drain(network, network.excess)
        self._subgraph: GatheredSubgraph | None = None  # the gathered components, while they are being solved

    def cut(self, components: Components, guess: Array, may_carry: bool = True) -> Side:
        """Route all excess that can reach a deficit, and return the smallest source side. Collective.

        The result and the `guess` of it cover the local vertices. No link with residual capacity may leave
        the guess. `may_carry` says that the sum of all loads fits 64 bits, so that thin components may be
        swept from end to end. Afterwards the flow is right, but the network's excesses must be computed anew.
        """
        network, self._may_carry = self._network, may_carry
        side = np.empty(network.num_local, np.bool_)
        yield from in_step(network.team, self._drain.cut(components, guess, side, may_carry))
        is_large = components.is_shared
        if components.any_is_shared:
            solving_rank = self._choose_solving_ranks(components)
            is_large = is_large & (solving_rank == NOBODY)
            if network.team.any(np.any(solving_rank != NOBODY)):
                yield from self._cut_gathered(components.at_vertices(solving_rank, NOBODY), guess, side)
        is_deficit = network.excess < 0  # noted here, since `_cut_spread` clears the small components' excess
        if network.team.any(is_large.any()):
            is_spread = components.at_vertices(is_large)
            yield from self._cut_spread(is_spread, guess, side)
            np.less(network.excess, 0, out=is_deficit, where=is_spread)
        if network.team.any(np.any(side & is_deficit)):
            raise MpiflowError("internal error: excess can still reach a deficit")
        return side

    def _choose_solving_ranks(self, components: Components) -> Array:
        """Return, for each local component, the rank that is to gather it, or NOBODY. Collective.

        Only shared components up to some size are gathered. That size is halved until no rank receives more
        links than `max_gathered_links` allows.
        """
        network, team = self._network, self._network.team
        own_entries = np.zeros(components.count, np.int64)
        _count_entries(network.adjacency, components.members, components.local_component, own_entries)
        all_entries = components.totals(own_entries.copy())
        rank = components.component % network.ownership.active_ranks
        most_entries = 2 * max_gathered_links(network, team)  # a link has an entry at each end
        size_limit = most_entries
        while True:
            size_limit //= 2
            is_small = components.is_shared & (all_entries <= size_limit)
            entries_by_rank = np.bincount(rank[is_small], own_entries[is_small], team.size).astype(np.int64)
            if team.reduce(entries_by_rank).max() <= most_entries:
                return np.where(is_small, rank, NOBODY).astype(np.int32)

    def _cut_gathered(self, solving_rank: Array, guess: Array, side: Array) -> Steps:
        """Gather the small shared components, cut each on one rank, and send the results back. Collective.

        `solving_rank` has that rank for each local vertex, or NOBODY. The network receives the flow, and
        `side` the source side of these components.
        """
        network = self._network
        self._subgraph = subgraph = GatheredSubgraph(network, network.excess, solving_rank, network.team)
        graph, gathered_side = subgraph.graph, np.empty(len(subgraph.excess), np.bool_)
        components = Components(graph.links, graph.halo, np.ones(len(gathered_side), np.bool_))
        yield from in_step(
            network.team,
            Drain(graph, subgraph.excess).cut(
                components, subgraph.fetch(guess), gathered_side, self._may_carry
            ),
        )
        self.write_back()
        subgraph.give_back(gathered_side, side)
        network.halo.update_ghosts(side)
        self._subgraph = None

    def write_back(self) -> None:
        """Copy the flow found so far in any gathered components back into the network. Collective."""
        if self._subgraph:
            self._subgraph.write_back()

    def _cut_spread(self, is_large: Array, guess: Array, side: Array) -> Steps:
        """Cut the large shared components with the finisher, and write their part of `side`. Collective.

        `is_large` marks their local vertices. The excess of all other vertices is set to 0.
        """
        network = self._network
        network.excess *= is_large  # no loss, since each round computes the excesses anew
        finisher = Finisher(
            network, guess=(guess & is_large)[: network.num_owned], may_gather=self._may_gather
        )
        finisher.stage, finisher.may_carry = "push", self._may_carry
        yield from finisher.run()
        np.copyto(side, finisher.pull.label != UNREACHED, where=is_large)
