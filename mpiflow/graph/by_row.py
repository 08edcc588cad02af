"""Putting a flow and a cut in the terms of the user's own rows."""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, warn
from mpiflow.graph.ids import id_text
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.rows import NO_ARC, RowIndex
from mpiflow.parallel.route import reslice

_MAX_NAMED_VERTICES = 20  # in a message


def flow_and_cut_by_row(
    graph: GraphRecord, flow: Array | None, source_side: Array, vertex_in_cut: Array | None = None
) -> dict[str, Array | None]:
    """Return the columns "flow", "in_cut" and perhaps "against_cut" for this rank's rows. Collective.

    The `flow` on the arcs may be split over the ranks in any way. A row's flow is negative if it runs from
    the head to the tail. Any terminals' amounts or vertices' capacities in the cut are named in a warning.
    """
    team, index = graph.team, graph.row_index()
    is_too_long = flow is not None and team.sum(len(flow)) != graph.num_arcs
    if is_too_long or team.any(len(source_side) != np.diff(graph.vertex_offsets)[team.rank]):
        raise InputError("this result is of another graph, or was found on other ranks")
    signed_flow = None
    if flow is not None:
        forward, backward = index.both_ways(reslice(team, flow, team.offsets(len(flow)), graph.arc_offsets))
        signed_flow = forward - backward
    leaves = np.zeros(graph.num_own_arcs, np.bool_)
    leaving, returning = graph.arcs_across(source_side, vertex_in_cut)
    leaves[leaving] = True
    leaves_forward, leaves_backward = index.both_ways(leaves)
    # A row with a capacity of 0 in just one direction is a one-way row, which crosses only in the other.
    is_open_forward, is_open_backward = index.both_ways(graph.copy_of_capacity() > 0)
    in_cut = leaves_forward & (is_open_forward | ~is_open_backward)
    in_cut |= leaves_backward & (is_open_backward | ~is_open_forward)
    warn_of_terminals_in_cut(graph, source_side, vertex_in_cut)
    if vertices := describe_vertices_in_cut(graph, vertex_in_cut):
        warn(team, vertices)
    columns = {"flow": signed_flow, "in_cut": in_cut}
    if graph.constraints.lower is not None:
        columns["against_cut"] = np.isin(index.forward, returning)
    return columns


def columns_of_rows(graph: GraphRecord, index: RowIndex) -> dict[str, Array]:
    """Return the ids of the tail and the head of this rank's rows, and their capacities. Collective."""
    has_forward = index.forward != NO_ARC
    tails, heads = index.both_ways(graph.tail), index.both_ways(graph.head)
    forward, backward = index.both_ways(graph.capacity)
    columns = {
        "tail": graph.ids_of(np.where(has_forward, tails[0], heads[1])),
        "head": graph.ids_of(np.where(has_forward, heads[0], tails[1])),
        "capacity": forward,
    }
    is_loop = has_forward & (tails[0] == heads[0])
    if graph.team.any(np.any(index.backward != NO_ARC)) and graph.team.any(
        np.any((forward != backward) & ~is_loop)
    ):
        columns["reverse_capacity"] = backward
    if graph.constraints.lower is not None:
        columns["lower"], _ = index.both_ways(graph.constraints.lower)
    return columns


def terminals_in_cut(
    graph: GraphRecord, source_side: Array, vertex_in_cut: Array | None = None
) -> list[tuple[str, int, int | float]]:
    """Return the role, the vertex and the amount of each terminal whose amount is in a cut. Collective.

    Those are the limited sources outside the source side, and the limited sinks inside it.
    """
    found = []
    for role, limited in zip(("source", "sink"), graph.amounts, strict=True):
        if len(limited.vertex):
            is_cut = graph.at_vertices(source_side, limited.vertex) == (role == "sink")
            if vertex_in_cut is not None:  # such a vertex counts with its capacity instead
                is_cut &= ~graph.at_vertices(vertex_in_cut, limited.vertex)
            pairs = zip(limited.vertex[is_cut].tolist(), limited.amount[is_cut].tolist(), strict=True)
            found += [(role, vertex, amount) for vertex, amount in pairs]
    return found


def warn_of_terminals_in_cut(graph: GraphRecord, source_side: Array, vertex_in_cut: Array | None) -> None:
    """Name the terminals whose amounts are in a cut, which a table of its arcs cannot show. Collective."""
    terminals = terminals_in_cut(graph, source_side, vertex_in_cut)
    if not terminals:
        return
    named = terminals[:_MAX_NAMED_VERTICES]
    ids = graph.ids_of(np.array([vertex for _, vertex, _ in named]))
    texts = [f"{role} {id_text(one)!r} ({amount})" for (role, _, amount), one in zip(named, ids, strict=True)]
    if others := terminals[_MAX_NAMED_VERTICES:]:
        texts.append(f"{len(others)} more terminals ({sum(amount for _, _, amount in others)})")
    warn(graph.team, f"beside its arcs, the cut has the whole amount of {', '.join(texts)}")


def describe_vertices_in_cut(graph: GraphRecord, vertex_in_cut: Array | None) -> str:
    """Return a sentence that names the vertices whose capacities are in a cut, or "" if none is.

    Collective.
    """
    capacity = graph.constraints.vertex_capacities
    if vertex_in_cut is None or capacity is None:
        return ""
    count, own = graph.team.sum(np.count_nonzero(vertex_in_cut)), np.flatnonzero(vertex_in_cut)
    texts = [f"{id_text(graph.vertex_id[k])!r} ({capacity[k]})" for k in own[:_MAX_NAMED_VERTICES]]
    texts = [text for of_rank in graph.team.gather(texts) for text in of_rank][:_MAX_NAMED_VERTICES]
    if count > len(texts):
        texts.append(f"{count - len(texts)} more")
    return f"the cut has the capacity of {count} of the vertices: {', '.join(texts)}" if count else ""
