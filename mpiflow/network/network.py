"""The part of the graph that one rank works on, and the integer pseudoflow on it."""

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

# With each direction below this, both residual capacities of a link fit 32 bits.
NARROW_LIMIT = 2**30 - 1


class Network(ResidualGraph):
    """Each link lives on one rank, its *host*, which owns one end and has the other, if need be, as a ghost.

    Terminal arcs are saturated and folded into their inner vertex. Summed over the copies of a vertex,
    `excess` = supply + inflow - outflow. Construction and the methods are collective.
    """

    graph: GraphRecord
    ownership: Ownership | Boxes
    scale: Scale
    active_ranks: Team  # the ranks that hold links; on any other rank, that one alone
    num_owned: int
    num_local: int
    degree: Array  # of each local vertex, in links on this rank
    excess: Array
    terminal: Array  # for each owned vertex, the capacity from the source and that to the sink
    direct: int  # the capacity of this rank's arcs from the source to the sink
    largest_link: int
    working_ranks: int | None = None  # known to the crew, if the finisher has ended on fewer
    link_limit: int  # capacities must stay below this to be changed in place

    def _add_amounts(self) -> None:
        """Add the terminals' amounts to the capacities of their arcs."""
        share = self.team.share(self.graph.num_vertices)
        for kind, limited in enumerate(self.graph.amounts):
            if len(limited.vertex):
                own = (share.start <= limited.vertex) & (limited.vertex < share.stop)
                units = np.zeros(share.stop - share.start, np.int64)
                units[limited.vertex[own] - share.start] = self.scale.units(limited.amount[own])
                self.terminal = self.terminal.astype(np.int64, copy=False)
                self.terminal[kind::2] += self.ownership.from_shares(units)

    def _sum_terminals(self) -> None:
        """Find the total capacity of the arcs from the source, and that of the arcs to the sink."""
        totals = np.add(_sum_pairs(self.terminal), self.direct)
        self.total_supply, self.total_demand = self.team.reduce(totals).tolist()

    @property
    def from_source(self) -> Array:
        return self.terminal[0::2]

    @property
    def to_sink(self) -> Array:
        return self.terminal[1::2]

    def _clear_excess(self) -> None:
        _subtract_pairs(self.terminal, self.excess)
        self.excess[self.num_owned :] = 0

    def with_ghosts(self, owned: Array, in_place: bool = False) -> Array:
        """Return values on the owned vertices as an array over the local ones.

        It is a new array, unless `in_place` allows the use of `owned`, and that has room for the ghosts.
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
        """Whether rank 0 holds all links. Any other ranks then only keep it company."""
        return self.ownership.active_ranks == 1

    def excess_by_copy(self, flow: Array, fraction_bits: int = 0) -> Array:
        """The excess that a fixed-point flow on this rank's links leaves. Not collective."""
        excess = np.zeros(self.num_local, np.int64)
        np.subtract(self.from_source, self.to_sink, out=excess[: self.num_owned])
        excess <<= fraction_bits
        _add_link_flows(self.links, flow, excess)
        return excess

    def excess_of(self, flow: Array, fraction_bits: int = 0) -> Array:
        """Like `excess_by_copy`, with all of it on the owners."""
        self.halo.add_to_owners(excess := self.excess_by_copy(flow, fraction_bits))
        return excess

    def clip(self, flow: Array, fraction_bits: int) -> None:
        """Bring a fixed-point flow on the links within their capacities."""
        _clip_all(self.links, fraction_bits, flow)

    def entries_at(self, is_chosen: Array) -> int:
        """How many entries some local vertices have. Not collective."""
        return int(self.degree.sum(where=is_chosen))

    def widen(self) -> bool:
        """Where flows were held in a narrow type that limited them, lift that limit. Returns whether they
        were."""
        return False

    def clear_flow(self) -> None:
        raise NotImplementedError

    def no_flow(self) -> Array:
        """A new array of zeros for flows on the links."""
        raise NotImplementedError

    def link_flow(self) -> Array:
        """The net flow on each link. It may be the network's own array."""
        raise NotImplementedError

    def set_link_flow(self, flow: Array) -> None:
        raise NotImplementedError

    def to_arcs(self, link_flow: Array, fraction_bits: int = 0, terminal_flow: Array | None = None) -> Array:
        """The flow on this rank's input arcs, in a type that is the same on all ranks and may be narrow.

        Flows are fixed-point. `terminal_flow` is laid out like `terminal`, is used up, and by default
        saturates.
        """
        raise NotImplementedError

    def to_links(self, arc_flow: Array) -> Array:
        """The net flow on each local link, from the flow on this rank's input arcs."""
        raise NotImplementedError

    def cut_arcs(self, owned_side: Array) -> Array:
        """Like `GraphRecord.cut_arcs`, from a side of the owned vertices."""
        raise NotImplementedError

    def send_to_hosts(self, arcs: Array, values: Array) -> tuple[Array, Array]:
        """From values on some arcs of this rank's slice to the slots and values of those that it hosts."""
        raise NotImplementedError


@kernel
def _sum_pairs(pairs: Array) -> tuple[int, int]:
    """Return the sum of the first entries and that of the second, in one pass."""
    first = second = 0
    for k in range(len(pairs) // 2):
        first += pairs[2 * k]
        second += pairs[2 * k + 1]
    return first, second


@kernel
def _subtract_pairs(pairs: Array, differences: Array) -> None:
    for k in range(len(pairs) // 2):
        differences[k] = np.int64(pairs[2 * k]) - pairs[2 * k + 1]


@inlined
def clipped(links: Links, tail: Int, half: Int, bits: int, flow: Int) -> Int:
    return max(
        min(flow, capacity_of(links, tail, half, 0) << bits), -(capacity_of(links, tail, half, 1) << bits)
    )


@kernel
def _clip_all(links: Links, bits: int, flow: Array) -> None:
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, _, half = ends_of(links, key, link)
            flow[np.uint64(link)] = clipped(links, tail, half, bits, flow[np.uint64(link)])


@kernel
def _add_link_flows(links: Links, flow: Array, excess: Array) -> None:
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, _ = ends_of(links, key, link)
            excess[tail] -= flow[np.uint64(link)]
            excess[head] += flow[np.uint64(link)]
