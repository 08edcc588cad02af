"""What must hold of the finisher whenever it pauses, from plain arrays and with no kernel of the solver."""

import numpy as np

from mpiflow.exact.labels import UNREACHED
from mpiflow.network.lattice import LatticeNetwork


def halves_of(network):
    """The tail, the head, the capacity and the flow of both halves of each local link."""
    if not isinstance(network, LatticeNetwork):
        tail, capacity = network.ends.astype(int), network.capacity[:-2].astype(object)
        return (
            tail,
            tail.reshape(-1, 2)[:, ::-1].ravel(),
            capacity,
            capacity - network.residual[:-2].astype(object),
        )
    columns = []
    for half, way in enumerate(network.way):
        lower = np.arange(network.num_local - abs(way["step"]))
        code = network.code[way["code"] + lower].astype(int) >> way["shift"] & way["mask"]
        flow = network.flow[way["flow"] + lower].astype(object) * (-1 if half & 1 else 1)
        tail = lower - way["to_lower"]
        columns.append((tail, tail + way["step"], code.astype(object) * int(way["usable"]), flow))
    return tuple(map(np.concatenate, zip(*columns, strict=True)))


def check_flow(network):
    """Collective. No half is over its capacity, and the copies' excesses add up to what the flow leaves."""
    tail, _, capacity, flow = halves_of(network)
    assert np.all(flow <= capacity)
    left = np.zeros(network.num_local, object)
    left[: network.num_owned] = network.from_source.astype(object) - network.to_sink.astype(object)
    np.subtract.at(left, tail, flow)
    assert not network.halo.totals((left - network.excess.astype(object)).astype(np.int64)).any()


def check_router(router, network):
    """After a discharge: no label falls by more than one along an open half, and the trees are sound."""
    tail, head, capacity, flow = halves_of(network)
    label, is_open = router.label.astype(int), (flow < capacity).astype(bool)
    start, end = (ends[is_open] for ends in ((tail, head) if router.region.sign > 0 else (head, tail)))
    # A vertex without a label has been proved stuck, or waits for the next labelling.
    assert np.all((label[start] <= label[end] + 1) | (label[start] == UNREACHED))
    node = router.forest().node
    child = np.flatnonzero(node["parent"])
    parent = node["parent"][child].astype(int) - 1
    assert not network.excess[child].any(), "only roots have load"
    assert np.all(label[parent] <= label[child])
    assert set(zip(child, parent, strict=True)) <= set(zip(tail, head, strict=True))
    root = np.arange(len(node))
    root[child] = parent
    for _ in range(len(node).bit_length()):
        root = root[root]
    assert not node["parent"][root].any(), "the parents form no cycle"
