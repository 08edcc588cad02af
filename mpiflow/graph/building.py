"""Making a `GraphRecord` from a program's data: arrays, a grid, a table, a NetworkX graph or a stream.

`mpiflow.Graph` documents the arguments that users pass. All functions here are collective.
"""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph import constraining, nodes
from mpiflow.graph.checks import capacity_array, whole_numbers
from mpiflow.graph.columns import NamedColumns
from mpiflow.graph.grid import Grid
from mpiflow.graph.ids import listed, vertex_set
from mpiflow.graph.memory import check_size
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.rows import BACKWARD, FORWARD, TableFacts
from mpiflow.graph.stream import Stream
from mpiflow.graph.table import in_python_terms, table_arcs
from mpiflow.parallel.team import Team


def graph_from_arcs(
    team: Team, tail: Any, head: Any, capacity: Any, source: Any, sink: Any, num_vertices: int | None = None
) -> GraphRecord:
    """Check each rank's slice of the arcs and the terminals, and return their graph."""
    given_capacity = capacity
    with team.agreement():
        tail, head = whole_numbers(tail, "tail"), whole_numbers(head, "head")
        capacity = capacity_array(capacity)
        if not len(tail) == len(head) == len(capacity):
            raise InputError(
                f"tail, head and capacity differ in length: {len(tail)}, {len(head)} and {len(capacity)}"
            )
        sources, sinks = vertex_set(source, "source"), vertex_set(sink, "sink")
        if num_vertices is not None:
            num_vertices = int(whole_numbers([num_vertices], "num_vertices")[0])
    with_amounts = {
        role: given for role, given in (("source", source), ("sink", sink)) if isinstance(given, Mapping)
    }
    if not team.agree((sources.tobytes(), sinks.tobytes(), num_vertices, list(with_amounts))):
        raise InputError("source, sink and num_vertices must be the same on all ranks")
    if num_vertices is None:
        num_vertices = 1 + team.max(max(ids.max(initial=0) for ids in (tail, head, sources, sinks)))
    check_size(team, num_vertices, team.sum(len(tail)))
    graph = GraphRecord(team, tail, head, capacity, num_vertices, sources, sinks)
    graph.note_rounding(given_capacity)
    graph.check_arcs()
    graph.check_terminals(may_be_empty=list(with_amounts))
    return graph.with_terminals(**with_amounts) if with_amounts else graph


def constrain_numbered_graph(graph: GraphRecord, lower: Any, vertex_capacities: Any) -> None:
    """Give a graph the constraints that `Graph.from_arcs` takes. Either may be None."""
    team = graph.team
    is_mapping = hasattr(vertex_capacities, "items")
    if not team.agree((lower is None, vertex_capacities is None, is_mapping)):
        raise InputError("lower and vertex_capacities must be given on all ranks or on none")
    if lower is not None:
        constraining.set_lower_bounds(graph, lower)
    if vertex_capacities is not None:
        share_of = constraining.given_vertex_capacities if is_mapping else constraining.share_of_vertex_array
        constraining.set_vertex_capacities(graph, share_of(graph, vertex_capacities))


def limit_vertices(graph: GraphRecord, by_id: Any) -> None:
    """Give a graph the vertex capacities in a mapping from ids, unless that is None on all ranks."""
    if graph.team.any(by_id is not None):
        if not graph.team.agree(type(by_id).__name__):
            raise InputError("vertex_capacities must be the same on all ranks")
        constraining.set_vertex_capacities(graph, constraining.given_vertex_capacities(graph, by_id))


def graph_of_stream(team: Team, stream: Stream, num_vertices: int, **fields: Any) -> GraphRecord:
    """Return a graph that takes its arcs from `stream` when they are needed. `fields` go to the record."""
    # All ranks must agree on whether capacities are floats, and a rank without arcs has no say.
    is_real = np.dtype(stream.capacity_type).kind == "f"
    if team.any(is_real and stream.length):
        stream.capacity_type = np.float64
    elif is_real:
        stream.capacity_type = np.int64
    absent = cast(Array, None)
    return GraphRecord(team, absent, absent, absent, num_vertices, stream=stream, **fields)


def graph_of_grid(grid: Grid) -> GraphRecord:
    """Return the graph whose vertices are the cells of `grid`, followed by a source and a sink."""
    team, num_vertices = grid.team, grid.cells + 2
    sources, sinks = np.array([grid.cells], np.int64), np.array([grid.cells + 1], np.int64)
    check_size(team, num_vertices, team.sum(grid.length), offsets=max(len(grid.weights) // 2, 1))
    graph = graph_of_stream(team, grid, num_vertices, sources=sources, sinks=sinks)
    grid.check_links()
    graph.grid_shape = grid.bias.shape
    return graph


def graph_from_weights(
    team: Team, terminal_weights: Any, neighbour_weights: Any, neighbours: Any
) -> GraphRecord:
    """Return the graph of a grid, from each rank's slab of the weights as `Graph.from_grid` takes them."""
    graph = graph_of_grid(Grid(team, terminal_weights, neighbour_weights, neighbours))
    graph.note_rounding(terminal_weights, neighbour_weights)
    return graph


def graph_from_table(
    team: Team, table: Any, source: Any, sink: Any, columns: Any, named: NamedColumns, undirected: bool
) -> GraphRecord:
    """Return the graph whose arcs are the rows of a table, of which each rank passes a slice."""
    with team.agreement():
        if not isinstance(named.lower, str | int | None):
            raise InputError("`lower` must be the name of a column of the table")
        if undirected and named.lower is not None:
            raise InputError(in_python_terms(constraining.UNDIRECTED_MESSAGE))
    team.require_same(
        columns=None if columns is None else list(columns), undirected=bool(undirected), **named._asdict()
    )
    rows, ids, facts = table_arcs(team, table, columns, named, undirected)
    graph = GraphRecord(team, rows.tail, rows.head, rows.capacity, team.sum(len(ids)), ids=ids, table=facts)
    graph.rounded_integers |= graph.has_real_capacities and team.any(rows.has_long_integers)
    graph.given_ids = np.strings.decode(ids, errors="replace") if graph.has_names else None
    if rows.lower is not None:
        constraining.set_lower_bounds_of_rows(graph, rows.lower)
    source, sink = (given if isinstance(given, Mapping) else listed(given) for given in (source, sink))
    return graph.with_terminals(source=source, sink=sink)


def graph_from_networkx(
    team: Team, network: Any, source: Any, sink: Any, attribute: str, lower: Any, vertex_capacities: Any
) -> GraphRecord:
    """Return the graph of a NetworkX graph that all ranks pass. The edges' `attribute` is the capacity.

    `lower` may name an attribute of the edges, and `vertex_capacities` one of the nodes, or it is a mapping.
    """
    tail, head, capacity, given_capacity, node_numbers = nodes.networkx_arcs(team, network, attribute)
    num_vertices = len(node_numbers)
    ids, given_ids = nodes.ids_of_nodes(list(node_numbers), team.share(num_vertices))
    graph = GraphRecord(
        team, tail, head, capacity, num_vertices, ids=ids, given_ids=given_ids, node_numbers=node_numbers
    )
    if not network.is_directed():
        graph.table = TableFacts(np.full(len(tail) // 2, FORWARD + BACKWARD, np.uint8), is_undirected=True)
    graph.note_rounding(given_capacity)
    graph.check_arcs()
    of_nodes = vertex_capacities if isinstance(vertex_capacities, str) else None
    team.require_same(lower=str(lower), vertex_capacities=of_nodes)
    if lower is not None:
        constraining.set_lower_bounds(graph, nodes.networkx_lower_bounds(team, network, lower, capacity))
    nodes.warn_of_constraints(team, network, [attribute, lower], [of_nodes])
    with team.agreement():
        by_node = nodes.node_capacities(network, of_nodes) if of_nodes else vertex_capacities
    limit_vertices(graph, by_node)
    return graph.with_terminals(source=source, sink=sink)
