"""Between flows on the links, where the methods work, and flows on the input arcs. All collective."""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.network.linking import DIRECT, IDLE, terminal_index
from mpiflow.network.network import Network
from mpiflow.parallel.route import Route

_SHARED = -1


def to_arcs(
    network: Network, link_flow: Array, fraction_bits: int = 0, terminal_flow: Array | None = None
) -> Array:
    """The flow on this rank's input arcs. Parallel arcs fill in input order, whatever the partition.

    Flows are fixed-point; `terminal_flow` is laid out like `network.terminal`, and by default saturates.
    """
    graph, team = network.graph, network.team
    if terminal_flow is None:
        terminal_flow = network.terminal << fraction_bits if fraction_bits else network.terminal
    flow = np.empty(len(graph.tail), np.int64)
    shared = [np.empty(0, np.int64)]
    for chunk in network.chunks:
        route = Route(team, network.host[chunk])
        slot, units = route.send(network.slot[chunk]), route.send(network.scale.units(graph.capacity[chunk]))
        found = np.empty(len(slot), np.int64) if team.size > 1 else flow[chunk]
        _read_unshared(
            slot, units, fraction_bits, link_flow, network.capacity, terminal_flow, network.terminal, found
        )
        if team.size > 1:
            flow[chunk] = route.reply(found)
        shared.append(chunk.start + np.flatnonzero(flow[chunk] == _SHARED))
    arcs = np.sort(np.concatenate(shared))
    if team.any(len(arcs)):
        route = Route(team, network.host[arcs])
        amounts = route.send(network.scale.units(graph.capacity[arcs]) << fraction_bits)
        _fill_in_order(route.send(network.slot[arcs]), amounts, link_flow.copy(), terminal_flow.copy())
        flow[arcs] = route.reply(amounts)
    return flow


def to_links(network: Network, arc_flow: Array) -> Array:
    """The net flow on each local link, from the flow on this rank's input arcs."""
    link_flow = np.zeros(network.num_links, np.int64)
    for chunk in network.chunks:
        route = Route(network.team, network.host[chunk])
        _add_to_links(route.send(network.slot[chunk]), route.send(arc_flow[chunk]), link_flow)
    return link_flow


@kernel
def _read_unshared(
    slot: Array,
    units: Array,
    bits: int,
    link_flow: Array,
    capacity: Array,
    terminal_flow: Array,
    terminal: Array,
    found: Array,
) -> None:
    for k in range(len(slot)):
        if slot[k] >= 0:
            half = np.uint32(slot[k])
            merged, flow = np.int64(capacity[half]), max(link_flow[half >> 1] * (1 - 2 * (half & 1)), 0)
        elif slot[k] == IDLE or slot[k] == DIRECT:
            merged, flow = units[k], (units[k] << bits) * (slot[k] == DIRECT)
        else:
            merged, flow = terminal[terminal_index(slot[k])], terminal_flow[terminal_index(slot[k])]
        # An arc as wide as its slot is alone in it, unless the slot's capacity stopped at the limit.
        found[k] = flow if (flow == 0) | ((units[k] == merged) & (merged < 2**62 - 1)) else _SHARED


@kernel
def _fill_in_order(slot: Array, amounts: Array, link_flow: Array, terminal_flow: Array) -> None:
    """Replace each arc's capacity by what it takes of the flow left in its slot."""
    for k in range(len(slot)):
        if slot[k] >= 0:
            sign = 1 - 2 * (slot[k] & 1)
            amounts[k] = min(amounts[k], max(sign * link_flow[slot[k] >> 1], 0))
            link_flow[slot[k] >> 1] -= sign * amounts[k]
        else:
            amounts[k] = min(amounts[k], terminal_flow[terminal_index(slot[k])])
            terminal_flow[terminal_index(slot[k])] -= amounts[k]


@kernel
def _add_to_links(slot: Array, flow: Array, link_flow: Array) -> None:
    for k in range(len(slot)):
        if slot[k] >= 0:
            link_flow[np.uint32(slot[k] >> 1)] += flow[k] * (1 - 2 * (slot[k] & 1))
