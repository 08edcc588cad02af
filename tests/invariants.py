"""Checks of what must hold whenever the finisher pauses.

They read a network's plain arrays, and do not decode its links with the solver's kernels. A half is one
direction of a link.
"""

import numpy as np

from mpiflow.exact import trees
from mpiflow.exact.labels import UNREACHED
from mpiflow.network.lattice import LatticeNetwork


def halves_of(network):
    """Return the tails, heads, capacities and flows of both halves of each of this rank's links.

    The two halves of a link have opposite flows. Capacities and flows are Python's integers, so that sums of
    them cannot overflow.
    """
    if isinstance(network, LatticeNetwork):
        return _lattice_halves(network)
    return _listed_halves(network)


def _listed_halves(network):
    """Return the tails, heads, capacities and flows of the halves of a network that is stored as lists."""
    # Link k has the halves 2k and 2k + 1, so the head of each is the tail of the other.
    tail = network.ends.astype(int)
    head = tail.reshape(-1, 2)[:, ::-1].ravel()
    # The last two halves belong to the spare link that stands for all portals.
    capacity = network.capacity[:-2].astype(object)
    flow = capacity - network.residual[:-2].astype(object)
    return tail, head, capacity, flow


def _lattice_halves(network):
    """Return the tails, heads, capacities and flows of the halves of a network stored as a lattice."""
    tails, heads, capacities, flows = [], [], [], []
    for index, direction in enumerate(network.directions):
        # A link's capacity and flow are stored at the index of its lower end.
        lower = np.arange(network.num_local - abs(direction["step"]))
        packed = network.code[direction["code"] + lower].astype(int)
        code = (packed >> direction["shift"]) & direction["mask"]
        upward_flow = network.flow[direction["flow"] + lower].astype(object)
        is_downward = index % 2 == 1
        tail = lower - direction["to_lower"]
        tails.append(tail)
        heads.append(tail + direction["step"])
        capacities.append(code.astype(object) * int(direction["usable"]))
        flows.append(-upward_flow if is_downward else upward_flow)
    return np.concatenate(tails), np.concatenate(heads), np.concatenate(capacities), np.concatenate(flows)


def check_flow(network):
    """Assert that no half is over its capacity, and that the stored excesses match the flow. Collective.

    A vertex's excess is the sum over its owned copy and its ghosts, so only those sums must match.
    """
    tail, _, capacity, flow = halves_of(network)
    assert np.all(flow <= capacity)
    expected = np.zeros(network.num_local, object)
    expected[: network.num_owned] = network.from_source.astype(object) - network.to_sink.astype(object)
    np.subtract.at(expected, tail, flow)
    error = (expected - network.excess.astype(object)).astype(np.int64)
    assert not network.halo.totals(error).any()


def check_router(router, network):
    """Assert that a router's labels are valid and its trees are sound, as they must be after a discharge.

    Labels are valid if none falls by more than one along a residual half, in the direction that load moves.
    """
    tail, head, capacity, flow = halves_of(network)
    label = router.label.astype(int)
    is_residual = (flow < capacity).astype(bool)
    start, end = tail[is_residual], head[is_residual]
    moves_excess = router.region.sign > 0
    if not moves_excess:  # deficits move against the residual halves
        start, end = end, start
    # A vertex without a label has been proved stuck, or waits for the next labelling.
    assert np.all((label[start] <= label[end] + 1) | (label[start] == UNREACHED))

    node = router.forest().node
    parent_plus_one = trees.parents(router.region.links, node)
    child = np.flatnonzero(parent_plus_one)
    parent = parent_plus_one[child].astype(int) - 1
    assert not network.excess[child].any(), "only roots have load"
    assert np.all(label[parent] <= label[child])
    assert set(zip(child, parent, strict=True)) <= set(zip(tail, head, strict=True))

    # Each pass doubles the distance to the ancestor, so all end at a root unless there is a cycle.
    ancestor = np.arange(len(node))
    ancestor[child] = parent
    for _ in range(len(node).bit_length()):
        ancestor = ancestor[ancestor]
    assert not node["parent"][ancestor].any(), "the parents form no cycle"
