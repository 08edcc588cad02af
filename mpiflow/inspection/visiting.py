"""A search across ranks for `verify`, which shares no code with the solver's."""

from collections.abc import Iterable

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, joined, narrowed
from mpiflow.compiled.kernel import kernel
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import Route, owners


def visited(graph: GraphRecord, arcs: Iterable[tuple[Array, Array]], needed: Array) -> Array:
    """Collective. A vertex of this rank's share is visited once `needed` arcs from visited ones reach it.

    `arcs` yields tails and heads, as often on every rank.
    """
    team, first = graph.team, int(graph.vertex_offsets[graph.team.rank])
    tails, heads, is_partner = [], [], np.zeros(team.size, np.bool_)
    for tail, head in arcs:
        route = Route(team, owners(graph.vertex_offsets, tail))
        tails.append((route.send(as_int64(tail)) - first).astype(np.int32))
        heads.append(narrowed(route.send(as_int64(head))))
        is_partner[owners(graph.vertex_offsets, heads[-1])] = True
    following, head, partners = joined(tails), joined(heads), Route(team, np.flatnonzero(is_partner))
    latest = np.full(len(needed), -1, np.int32)
    _chain(following, latest)
    abroad, stack = np.empty(len(head), np.int64), np.empty(len(needed), np.int32)
    news = np.flatnonzero(needed == 0) + first
    needed[news - first] = 1
    while team.any(len(news)):
        count = _visit(news, first, latest, following, head, needed, stack, abroad)
        news = Route(team, owners(graph.vertex_offsets, abroad[:count]), partners).send(abroad[:count])
    return needed == 0


@kernel
def _chain(tail_then_following: Array, latest: Array) -> None:
    """Turn each arc's tail into the previous arc with that tail."""
    for arc in range(len(tail_then_following)):
        tail = tail_then_following[arc]
        tail_then_following[arc] = latest[tail]
        latest[tail] = arc


@kernel
def _visit(
    news: Array,
    first: int,
    latest: Array,
    following: Array,
    head: Array,
    needed: Array,
    stack: Array,
    abroad: Array,
) -> int:
    """Go on from the arrivals in `news`, and list those at vertices that other ranks have."""
    depth = count = 0
    for vertex in news:
        if needed[vertex - first] == 1:
            stack[depth] = vertex - first
            depth += 1
        needed[vertex - first] = max(needed[vertex - first] - 1, 0)
    while depth:
        depth -= 1
        arc = latest[stack[depth]]
        while arc >= 0:
            other = head[arc] - first
            if not 0 <= other < len(needed):
                abroad[count] = head[arc]
                count += 1
            elif needed[other]:
                needed[other] -= 1
                if not needed[other]:
                    stack[depth] = other
                    depth += 1
            arc = following[arc]
    return count
