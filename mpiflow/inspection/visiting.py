"""The graph search across ranks that the verifiers use. It is separate from the solvers' own searches.

Each vertex has a count of the arcs that must reach it before it is visited. With counts of 1 that is a plain
search for reachable vertices, and with the in-degrees it is a topological sort. Each rank searches depth
first within its share of the vertices, and then tells the other ranks where its arcs have arrived in theirs.
"""

from collections.abc import Iterable

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, joined, narrowed
from mpiflow.compiled.kernel import kernel
from mpiflow.parallel.route import Route, owners
from mpiflow.parallel.team import Team


def visited(team: Team, vertex_offsets: Array, arcs: Iterable[tuple[Array, Array]], needed: Array) -> Array:
    """Search along the `arcs`, and return whether each vertex of this rank's share is visited. Collective.

    The search starts at the vertices where `needed` is 0. Any other is visited once `needed` arcs from
    visited vertices have reached it. `needed` is counted down in place. `arcs` yields pairs of tails and
    heads, and must yield equally often on all ranks.
    """
    first_vertex = int(vertex_offsets[team.rank])
    # Each arc moves to the rank that has its tail.
    tails, heads, is_neighbour = [], [], np.zeros(team.size, np.bool_)
    for tail, head in arcs:
        route = Route(team, owners(vertex_offsets, tail))
        tails.append((route.send(as_int64(tail)) - first_vertex).astype(np.int32))
        heads.append(narrowed(route.send(as_int64(head))))
        is_neighbour[owners(vertex_offsets, heads[-1])] = True
    next_arc, head = joined(tails), joined(heads)
    to_neighbours = Route(team, np.flatnonzero(is_neighbour))
    first_arc = np.full(len(needed), -1, np.int32)
    _chain_by_tail(next_arc, first_arc)
    outgoing, stack = np.empty(len(head), np.int64), np.empty(len(needed), np.int32)
    # Each starting vertex is made to need one arrival, and is given that one.
    arrivals = np.flatnonzero(needed == 0) + first_vertex
    needed[arrivals - first_vertex] = 1
    while team.any(len(arrivals)):
        count = _search_share(arrivals, first_vertex, first_arc, next_arc, head, needed, stack, outgoing)
        route = Route(team, owners(vertex_offsets, outgoing[:count]), to_neighbours)
        arrivals = route.send(outgoing[:count])
    return needed == 0


@kernel
def _chain_by_tail(tail_then_next_arc: Array, first_arc: Array) -> None:
    """Chain the arcs into a linked list for each tail, in place.

    `tail_then_next_arc` comes with each arc's tail, and is left with the next arc in that tail's list, or -1.
    `first_arc` comes filled with -1, and is left with the start of each vertex's list.
    """
    for arc in range(len(tail_then_next_arc)):
        tail = tail_then_next_arc[arc]
        tail_then_next_arc[arc] = first_arc[tail]
        first_arc[tail] = arc


@kernel
def _search_share(
    arrivals: Array,
    first_vertex: int,
    first_arc: Array,
    next_arc: Array,
    head: Array,
    needed: Array,
    stack: Array,
    outgoing: Array,
) -> int:
    """Search depth first from the `arrivals`, within this rank's share, and return how many arcs leave it.

    Each arrival at a vertex lowers its `needed`, and the vertex is visited when that falls to 0. The heads of
    the arcs that lead to other ranks are written to `outgoing`. `arrivals`, `head` and `outgoing` hold global
    vertex numbers, among which the share starts at `first_vertex`. `stack` is scratch space.
    """
    depth = count = 0
    for vertex in arrivals:
        if needed[vertex - first_vertex] == 1:
            stack[depth] = vertex - first_vertex
            depth += 1
        needed[vertex - first_vertex] = max(needed[vertex - first_vertex] - 1, 0)
    while depth:
        depth -= 1
        arc = first_arc[stack[depth]]
        while arc >= 0:
            local_head = head[arc] - first_vertex
            if not 0 <= local_head < len(needed):
                outgoing[count] = head[arc]
                count += 1
            elif needed[local_head]:
                needed[local_head] -= 1
                if not needed[local_head]:
                    stack[depth] = local_head
                    depth += 1
            arc = next_arc[arc]
    return count
