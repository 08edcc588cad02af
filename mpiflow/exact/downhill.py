"""Finding an acyclic flow with the same excesses, however tangled the cycles are, and without gathering
anything.

Each vertex gets a height that roughly falls along the flow, and each link is made one-way, from its higher
end to its lower. No flow on such links can have a cycle. The flow that ran uphill is removed, which leaves
excess and deficit at its ends, and a router sends that load another way.

If some of the load is stuck, no flow enters the set of vertices that it can reach. So all links into that set
can be turned outwards without closing a cycle. The original flow shows that the load can get out, so this
opens at least one link each time, and the router tries again. A *half* is one direction of a link.
"""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.exact.labels import UNREACHED
from mpiflow.exact.router import Router
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.phase import Steps

# The number of iterations that fit the heights to the flow. More leave less flow running uphill, but each
# costs a pass over the links and an exchange with the neighbours.
_SMOOTHINGS = 12
# Each iteration's change is divided by this. Without damping, the heights of a bipartite graph would swing
# back and forth. With more, they settle more slowly.
_DAMPING = 1.25


def _heights(network: ListedNetwork) -> Array:
    """Return a height for each local vertex that falls by about one along each link's flow. Collective.

    The heights come from a few damped Jacobi iterations on a least-squares fit, in which each link is
    weighted by its flow.
    """
    flow = network.link_flow().astype(float)
    height, weight = np.zeros((2, network.num_local))
    _add_height_changes(network.ends, flow, height, weight, True)
    weight = (
        _DAMPING * network.halo.totals(weight) + 1
    )  # The 1 keeps a vertex without flow from dividing by 0.
    for _ in range(_SMOOTHINGS):
        change = np.zeros(network.num_local)
        _add_height_changes(network.ends, flow, height, change, False)
        height += network.halo.totals(change) / weight
    return height


@kernel
def _add_height_changes(ends: Array, flow: Array, height: Array, change: Array, weighing: bool) -> None:
    """Add to `change` how strongly each vertex's links pull its height up, or if negative, down.

    A link pulls its ends towards a drop of one in the direction of its flow, in proportion to that flow. With
    `weighing`, each end gets the size of the flow instead, which sums to the vertex's weight.
    """
    for link in range(len(flow)):
        tail, head = ends[2 * link], ends[2 * link + 1]
        pull = abs(flow[link]) if weighing else flow[link] - abs(flow[link]) * (height[tail] - height[head])
        change[tail] += pull
        change[head] += pull if weighing else -pull


def reroute_downhill(network: ListedNetwork) -> Steps:
    """Replace the network's flow by an acyclic one that leaves the same excess at every vertex. Collective.

    The work is done on a copy, so the network keeps its old flow until the end.
    """
    team, halo = network.team, network.halo
    # A number that is unique across the ranks breaks ties between equal heights.
    number = np.arange(network.num_local) + network.ownership.offsets[team.rank]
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
        pull.invalidate()
        yield from pull.update()
        # The tier is +1 where the stuck excess can get to, -1 where a deficit can be reached from, and else
        # 0.
        tier = (pull.label != UNREACHED).astype(np.int8) - (push.label != UNREACHED)
        _turn(network.ends, network.capacity, tier, backwards, graph.residual)
        push.invalidate()
    # The flow on a one-way link is the residual capacity of its closed half.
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
    """Make each link one-way, from its higher end to its lower, by closing its uphill half in `residual`.

    Flow that ran uphill is removed, which adds an excess at the lower end and a deficit at the higher end to
    `excess`. `number` breaks ties between heights. `backwards` gets whether each link now leads from its head
    to its tail.
    """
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
    """Reverse each one-way link that leads to a vertex of a higher `tier`, in `backwards` and `residual`.

    The tiers must be such that these links carry no flow.
    """
    for link in range(len(backwards)):
        down = 2 * link + backwards[link]
        if tier[ends[down]] < tier[ends[down ^ 1]]:
            backwards[link] = not backwards[link]
            residual[down], residual[down ^ 1] = 0, capacity[down ^ 1]
