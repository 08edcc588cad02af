"""An acyclic flow with the same excesses, however tangled the cycles are, and with nothing gathered.

Each link is made one-way, down a height that follows the flow, and a router sends what ran uphill another
way. Where that load is stuck, no flow enters the vertices that it reaches, so all their links can turn
outwards without closing a cycle. The first flow shows that the load can get out, so a link opens each time.
"""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.exact.labels import UNREACHED
from mpiflow.exact.router import Router
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.phase import Steps

_SMOOTHINGS = 12


def _heights(network: ListedNetwork) -> Array:
    """Heights that fall by about one along the flow, by least squares weighted with it."""
    flow, (height, weight) = network.link_flow().astype(float), np.zeros((2, network.num_local))
    _pull_heights(network.ends, flow, height, weight, True)
    weight = 1.25 * network.halo.totals(weight) + 1  # damped, or a bipartite graph would swing
    for _ in range(_SMOOTHINGS):
        change = np.zeros(network.num_local)
        _pull_heights(network.ends, flow, height, change, False)
        height += network.halo.totals(change) / weight
    return height


@kernel
def _pull_heights(ends: Array, flow: Array, height: Array, change: Array, weighing: bool) -> None:
    for link in range(len(flow)):
        tail, head = ends[2 * link], ends[2 * link + 1]
        pull = abs(flow[link]) if weighing else flow[link] - abs(flow[link]) * (height[tail] - height[head])
        change[tail] += pull
        change[head] += pull if weighing else -pull


def reroute_downhill(network: ListedNetwork) -> Steps:
    """Collective. The network keeps its flow until the end."""
    team, halo = network.team, network.halo
    number = np.arange(network.num_local) + network.ownership.offsets[team.rank]  # breaks ties
    halo.update_ghosts(number)
    graph = network.with_residual(network.residual.copy())
    backwards, excess = np.empty(network.num_links, np.bool_), np.zeros(network.num_local, np.int64)
    _orient(network.ends, network.capacity, _heights(network), number, backwards, graph.residual, excess)
    del number
    push, pull = Router(graph, excess, 1), Router(graph, excess, -1)
    while True:
        yield from push.route()
        if not team.any(np.any(excess)):
            break
        pull.forget()
        yield from pull.update()
        tier = (pull.label != UNREACHED).astype(np.int8) - (push.label != UNREACHED)
        _turn(network.ends, network.capacity, tier, backwards, graph.residual)
        push.forget()
    back, forth = graph.residual[:-2:2], graph.residual[1:-2:2]
    network.set_link_flow(np.where(backwards, -back, forth))


@kernel
def _orient(
    ends: Array,
    capacity: Array,
    height: Array,
    number: Array,
    backwards: Array,
    residual: Array,
    excess: Array,
) -> None:
    """Close the uphill half of each link, and leave what it carried as excess and deficit at its ends."""
    for link in range(len(backwards)):
        tail, head = ends[2 * link], ends[2 * link + 1]
        backwards[link] = (height[tail], number[tail]) < (height[head], number[head])
        down = 2 * link + backwards[link]
        flow = capacity[down] - residual[down]
        excess[ends[down ^ 1]] -= min(flow, 0)
        excess[ends[down]] += min(flow, 0)
        residual[down], residual[down ^ 1] = capacity[down] - max(flow, 0), max(flow, 0)


@kernel
def _turn(ends: Array, capacity: Array, tier: Array, backwards: Array, residual: Array) -> None:
    """Turn the links that lead to a higher tier. They carry nothing."""
    for link in range(len(backwards)):
        down = 2 * link + backwards[link]
        if tier[ends[down]] < tier[ends[down ^ 1]]:
            backwards[link] = not backwards[link]
            residual[down], residual[down ^ 1] = 0, capacity[down ^ 1]
