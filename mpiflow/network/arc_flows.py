"""Between flows on the links, where the methods work, and flows on the input arcs. All collective."""

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.compiled.kernel import kernel, prefetch
from mpiflow.network.linking import DIRECT, IDLE, terminal_index
from mpiflow.network.network import Network
from mpiflow.parallel.team import chunks_of


def to_arcs(
    network: Network,
    link_flow: Array,
    fraction_bits: int = 0,
    terminal_flow: Array | None = None,
    use_up: bool = False,
) -> Array:
    """The flow on this rank's input arcs. Parallel arcs fill in input order, whatever the partition.

    Flows are fixed-point; `terminal_flow` is laid out like `network.terminal`, is used up, and by default
    saturates. With `use_up`, so is `link_flow`.
    """
    graph, scale = network.graph, network.scale
    if terminal_flow is None:
        terminal_flow = network.terminal << fraction_bits
    narrow = network.team.size > 1 and not fraction_bits and network.fits_32_bits()
    amounts = np.empty(len(graph.capacity), np.int32 if narrow else np.int64)
    for chunk in chunks_of(len(amounts)):
        amounts[chunk] = scale.units(graph.capacity[chunk]) << fraction_bits
    amounts = network.route.send(amounts)
    _fill_in_order(network.slot, amounts, link_flow if use_up else link_flow.copy(), terminal_flow)
    return as_int64(network.route.reply(amounts))


def cut_arcs(network: Network, owned_side: Array) -> Array:
    """Like `Graph.cut_arcs`, from the network alone."""
    side, leaves = np.empty(network.num_local, np.bool_), np.empty(len(network.slot), np.bool_)
    side[: network.num_owned] = owned_side
    network.halo.update_ghosts(side)
    _mark_leaving(network.slot, network.ends, side, leaves)
    return np.flatnonzero(network.route.reply(leaves))


@kernel
def _mark_leaving(slot: Array, ends: Array, side: Array, leaves: Array) -> None:
    for k in range(len(slot)):
        if slot[k] >= 0:
            leaves[k] = side[ends[slot[k]]] > side[ends[slot[k] ^ 1]]
        elif slot[k] == IDLE or slot[k] == DIRECT:
            leaves[k] = slot[k] == DIRECT
        else:
            leaves[k] = side[terminal_index(slot[k]) >> 1] == terminal_index(slot[k]) & 1


def to_links(network: Network, arc_flow: Array) -> Array:
    """The net flow on each local link, from the flow on this rank's input arcs."""
    link_flow = np.zeros(network.num_links, np.int64)
    _add_to_links(network.slot, network.route.send(arc_flow), link_flow)
    return link_flow


@kernel
def _fill_in_order(slot: Array, amounts: Array, link_flow: Array, terminal_flow: Array) -> None:
    """Replace each arc's capacity by what it takes of the flow left in its slot."""
    for k in range(len(slot)):
        if slot[k] >= 0:
            prefetch(link_flow, slot[np.uint64(min(k + 32, len(slot) - 1))] >> 1)
            link, sign = np.uint32(slot[k] >> 1), 1 - 2 * (slot[k] & 1)
            amounts[k] = min(amounts[k], max(sign * link_flow[link], 0))
            link_flow[link] -= sign * amounts[k]
        elif slot[k] == IDLE:
            amounts[k] = 0
        elif slot[k] != DIRECT:
            amounts[k] = min(amounts[k], terminal_flow[terminal_index(slot[k])])
            terminal_flow[terminal_index(slot[k])] -= amounts[k]


@kernel
def _add_to_links(slot: Array, flow: Array, link_flow: Array) -> None:
    for k in range(len(slot)):
        if slot[k] >= 0:
            link_flow[np.uint32(slot[k] >> 1)] += flow[k] * (1 - 2 * (slot[k] & 1))
