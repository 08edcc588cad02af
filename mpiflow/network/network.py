"""The part of the graph that one rank works on, and the integer pseudoflow on it.

`Network` has what does not depend on how links are stored. `ListedNetwork` and `LatticeNetwork` add the rest.
A flow that comes with `fraction_bits` is in fixed point: it counts multiples of 2^-fraction_bits units.
"""

import numpy as np

from mpiflow.compiled.arrays import Array, Int, dense_empty
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.graph.record import GraphRecord
from mpiflow.network.links import Links, capacity_of, count_runs, ends_of, run_at
from mpiflow.network.residual import ResidualGraph
from mpiflow.network.scale import Scale
from mpiflow.parallel.team import Team
from mpiflow.partition.boxes import Boxes
from mpiflow.partition.ownership import Ownership

# If a link's capacity is below this in each direction, both of its residual capacities fit 32 bits.
NARROW_LIMIT = 2**30 - 1


class Network(ResidualGraph):
    """One rank's links, terminal capacities and excesses. Making a network is collective.

    Each link is held by one rank, its *host*. That rank owns one end, and has the other as a ghost if another
    rank owns it. An arc's *slot* says which half-link or terminal arc it became on its host (see `linking`).

    The source and the sink have no links. Their arcs count as saturated, so they only give their inner vertex
    a supply: its capacity from the source minus its capacity to the sink. Summed over the copies of a vertex,
    `excess` = supply + inflow - outflow.
    """

    graph: GraphRecord
    ownership: Ownership | Boxes
    scale: Scale
    active_ranks: Team  # the ranks that hold links; on any other rank, that one alone
    num_owned: int
    num_local: int  # the owned vertices and the ghosts
    degree: Array  # of each local vertex, in links on this rank
    excess: Array  # of each local vertex
    terminal: Array  # for each owned vertex v, the capacity from the source at 2v, and to the sink at 2v + 1
    direct: int  # the capacity of this rank's arcs from the source to the sink
    largest_link: int  # the largest capacity of a half-link on any rank
    # How many ranks the finisher ended on, if fewer than the active ranks. Only active ranks know it.
    working_ranks: int | None = None
    link_limit: int  # a link's capacities can be changed in place only while they stay below this
    # For each local vertex, the factor on the capacities of its links. Only `with_multiplier` sets it.
    multiplier: Array | None = None

    def _add_amounts(self) -> None:
        """Add the amounts of the limited sources and sinks to `terminal`. Collective."""
        share = self.team.share(self.graph.num_vertices)
        for kind, limited in enumerate(self.graph.amounts):
            if len(limited.vertex):
                own = (share.start <= limited.vertex) & (limited.vertex < share.stop)
                units = np.zeros(share.stop - share.start, np.int64)
                units[limited.vertex[own] - share.start] = self.scale.units(limited.amount[own])
                self.terminal = self.terminal.astype(np.int64, copy=False)
                self.terminal[kind::2] += self.ownership.from_shares(units)

    def renew_amounts(self) -> None:
        """Remove all flow, and take the terminals' amounts from the graph again. Collective.

        The graph may have other terminals than before. All of them must have amounts, now as before.
        """
        self.terminal[:] = 0
        self._add_amounts()
        self._sum_terminals()
        self.clear_flow()

    def renew_capacities(self, largest_link: int, largest_supply: int) -> Array:
        """Replace all capacities by zeros that may be raised as far as these limits. Not collective.

        Return a view of the links' capacities with a row for each link. The caller writes the capacity of
        both directions into all entries of the row, and then calls `renew_supplies`. It may do so again and
        again.
        """
        raise NotImplementedError

    def renew_supplies(self, supply: Array) -> None:
        """Remove all flow, and give each owned vertex a supply, or a demand if that is negative.

        Collective.
        """
        _split_into_pairs(supply, self.terminal)
        self._sum_terminals()
        self.clear_flow()

    def _sum_terminals(self) -> None:
        """Sum the source's arcs into `total_supply`, and the sink's into `total_demand`. Collective."""
        totals = np.add(_sum_pairs(self.terminal), self.direct)
        self.total_supply, self.total_demand = self.team.reduce(totals).tolist()

    @property
    def from_source(self) -> Array:
        """The capacity from the source to each owned vertex, as a view of `terminal`."""
        return self.terminal[0::2]

    @property
    def to_sink(self) -> Array:
        """The capacity from each owned vertex to the sink, as a view of `terminal`."""
        return self.terminal[1::2]

    def _clear_excess(self) -> None:
        """Set the excesses to what they are without any flow: the supply on owners, and 0 on ghosts."""
        _subtract_pairs(self.terminal, self.excess)
        self.excess[self.num_owned :] = 0

    def with_ghosts(self, owned: Array, in_place: bool = False) -> Array:
        """Extend values on the owned vertices to the local ones, with each ghost like its owner. Collective.

        The result is a new array, unless `in_place` is set and `owned` already has room for the ghosts.
        """
        if in_place and len(owned) == self.num_local:
            values = owned
        else:
            values = dense_empty(self.num_local, owned.dtype)
            values[: self.num_owned] = owned
        self.halo.update_ghosts(values)
        return values

    @property
    def is_alone(self) -> bool:
        """Whether rank 0 holds all links. Any other ranks then only take part in the collective calls."""
        return self.ownership.active_ranks == 1

    def excess_by_copy(self, flow: Array, fraction_bits: int = 0) -> Array:
        """Return the excess that a fixed-point `flow` on this rank's links leaves at each local vertex.

        This does not communicate, so a ghost keeps the part of the excess that its own links cause.
        """
        excess = np.zeros(self.num_local, np.int64)
        np.subtract(self.from_source, self.to_sink, out=excess[: self.num_owned])
        excess <<= fraction_bits
        _add_link_flows(self.links, flow, excess)
        return excess

    def excess_of(self, flow: Array, fraction_bits: int = 0) -> Array:
        """Return the excesses that a fixed-point `flow` leaves, summed on the owners. Collective.

        The array covers the local vertices, and is 0 on the ghosts.
        """
        excess = self.excess_by_copy(flow, fraction_bits)
        self.halo.add_to_owners(excess)
        return excess

    def clip(self, flow: Array, fraction_bits: int) -> None:
        """Bring a fixed-point `flow` on the links within their capacities, in place."""
        _clip_all(self.links, fraction_bits, flow)

    def entries_at(self, is_chosen: Array) -> int:
        """Return the number of adjacency entries that the chosen local vertices have on this rank."""
        return int(self.degree.sum(where=is_chosen))

    def widen(self) -> bool:
        """Store the flows in 64 bits if 32 bits cannot fill the widest link. Return whether that was so."""
        return False

    def with_multiplier(self, multiplier: Array) -> tuple["Network", Links]:
        """Return a network whose capacities count `multiplier` times, and the links with unmultiplied ones.

        `multiplier` has an entry for each local vertex, and both ends of a link must have the same. It is not
        copied, and the caller may change it. The caller must then update the links, as
        `parametric.multipliers` does, and must also do so before the first use.

        This network must have no flow. It shares arrays with the new one, and must not be used again.
        """
        raise NotImplementedError

    def clear_flow(self) -> None:
        """Remove all flow from the links, and reset the excesses to the supplies."""
        raise NotImplementedError

    def no_flow(self) -> Array:
        """Return a new 64-bit array with a flow of 0 for each link."""
        raise NotImplementedError

    def link_flow(self) -> Array:
        """Return the net flow on each link. The result may be the network's own array."""
        raise NotImplementedError

    def set_link_flow(self, flow: Array) -> None:
        """Give each link this net flow, and recompute the excesses. Collective."""
        raise NotImplementedError

    def to_arcs(self, link_flow: Array, fraction_bits: int = 0, terminal_flow: Array | None = None) -> Array:
        """Return the flow on this rank's input arcs, given the net flow on each link. Collective.

        All flows are in fixed point. `terminal_flow` is laid out like `terminal`, and may be overwritten. By
        default it saturates the terminal arcs. The result's type is the same on all ranks, and may be narrow.
        """
        raise NotImplementedError

    def to_links(self, arc_flow: Array) -> Array:
        """Return the net flow on each local link, given the flow on this rank's input arcs. Collective."""
        raise NotImplementedError

    def cut_arcs(self, owned_side: Array) -> Array:
        """Return the positions, in this rank's slice, of the arcs that leave the source side. Collective.

        `owned_side` says for each owned vertex whether it is on the source side.
        """
        raise NotImplementedError

    def send_to_hosts(self, arcs: Array, values: Array) -> tuple[Array, Array]:
        """Send a value for each of some arcs to the rank that holds the arc's link. Collective.

        `arcs` are positions in this rank's slice. Returns the slots and the values of the arcs that arrive
        here.
        """
        raise NotImplementedError


@kernel
def _sum_pairs(pairs: Array) -> tuple[int, int]:
    """Return the sum of the entries at even indices and that of the entries at odd ones, in one pass."""
    first = second = 0
    for k in range(len(pairs) // 2):
        first += pairs[2 * k]
        second += pairs[2 * k + 1]
    return first, second


@kernel
def _subtract_pairs(pairs: Array, differences: Array) -> None:
    """Set `differences[k]` to `pairs[2k] - pairs[2k + 1]`, computed in 64 bits."""
    for k in range(len(pairs) // 2):
        differences[k] = np.int64(pairs[2 * k]) - pairs[2 * k + 1]


@kernel
def _split_into_pairs(differences: Array, pairs: Array) -> None:
    """Set `pairs[2k]` to the positive part of `differences[k]`, and `pairs[2k + 1]` to its negative part."""
    for k in range(len(pairs) // 2):
        pairs[2 * k], pairs[2 * k + 1] = max(differences[k], 0), max(-differences[k], 0)


@inlined
def clipped(links: Links, tail: Int, half: Int, bits: int, flow: Int) -> Int:
    """Return a `flow` along a half-link, limited to the link's capacity in either direction.

    The flow is in fixed point, with `bits` fraction bits.
    """
    return max(
        min(flow, capacity_of(links, tail, half, 0) << bits), -(capacity_of(links, tail, half, 1) << bits)
    )


@kernel
def _clip_all(links: Links, bits: int, flow: Array) -> None:
    """Limit each link's fixed-point `flow`, which has `bits` fraction bits, to its capacities. In place."""
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, _, half = ends_of(links, key, link)
            flow[np.uint64(link)] = clipped(links, tail, half, bits, flow[np.uint64(link)])


@kernel
def _add_link_flows(links: Links, flow: Array, excess: Array) -> None:
    """Subtract each link's `flow` from the `excess` of its tail, and add it to that of its head."""
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, _ = ends_of(links, key, link)
            excess[tail] -= flow[np.uint64(link)]
            excess[head] += flow[np.uint64(link)]
