"""A shortcut for a small graph on one rank, for the SciPy and NetworkX adapters.

It uses the same router and flow recovery as a full run, but spares the cost of a run's clocks, history and
files.
"""

import itertools

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.errors import MpiflowError
from mpiflow.exact import units
from mpiflow.exact.labels import UNREACHED
from mpiflow.exact.recovery import Recovery, terminal_flows
from mpiflow.exact.router import Router
from mpiflow.graph.record import GraphRecord
from mpiflow.network import certificate
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.scale import fit_to_capacities
from mpiflow.partition.ownership import Ownership


def solve_small_graph(graph: GraphRecord) -> tuple[int | float, Array, Array] | None:
    """Solve a graph on one rank, and return the flow's value, an acyclic flow and the smallest source side.

    The flow is by input arc, and the side is a mask over the vertices. Return None if the capacities would
    have to be rounded, which only a full run handles.
    """
    ownership = Ownership(graph, graph.vertex_offsets)
    scale = units.first_scale(graph, ownership)
    if not scale.exact:
        return None
    network = ListedNetwork(graph, ownership, scale)
    # Route the deficits towards the excess. The vertices that keep a label are the smallest source side.
    pull = Router(network, network.excess, -1)
    for _ in itertools.chain(pull.route_alone(), pull.label_reachable()):
        pass
    side = pull.label != UNREACHED
    for _ in Recovery(network, acyclic=True).run():
        pass
    value = certificate.lower_bound(network, network.excess)
    if value != certificate.cut_of(network, side).capacity:
        raise MpiflowError("internal error: the flow and its cut differ")
    side[graph.sources] = True
    flow = as_int64(network.to_arcs(network.link_flow(), 0, terminal_flows(network)))
    flow = fit_to_capacities(graph, scale, scale.amounts(flow))
    if scale.exponent:
        return units.reported(scale, value * scale.unit), flow, side
    return value, flow, side
