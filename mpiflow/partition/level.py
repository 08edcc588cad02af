"""Weighted undirected graphs in which each rank has all the links of its vertices. All collective."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mpiflow.compiled.arrays import Array, as_int64, joined
from mpiflow.parallel.ghosts import Ghosts
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.route import Route, owners
from mpiflow.parallel.team import Team
from mpiflow.partition.survey import Survey


class Links(NamedTuple):
    first: Array
    neighbour: Array  # local: owned, then ghosts
    weight: Array


class Level:
    """Made from chunks of (vertex, neighbour, weight), which list each link from both ends."""

    def __init__(self, team: Team, offsets: Array, chunks: Iterable[tuple[Array, Array, Array]]) -> None:
        self.team, self.offsets = team, offsets
        first, end = offsets[team.rank : team.rank + 2].tolist()
        ghosts = Ghosts(int(offsets[-1]), end - first)
        rows, columns, weights, tickets = [], [], [], []
        for vertex, neighbour, weight in chunks:
            route = Route(team, owners(offsets, vertex))
            neighbour = route.send(neighbour)
            column = neighbour - first
            away = np.flatnonzero((neighbour < first) | (neighbour >= end))
            column[away] = -1
            tickets.append(ghosts.note(neighbour[away]))
            rows.append((route.send(vertex) - first).astype(np.int32))
            columns.append(column.astype(np.int32))
            weights.append(route.send(weight))
        ghost_ids = ghosts.seal()
        for column in reversed(columns):
            column[column < 0] = end - first + ghosts.numbers(tickets.pop())
        self.halo = Halo(team, offsets, ghost_ids)
        self.ids = np.r_[np.arange(first, end), ghost_ids]
        matrix = sparse.csr_array(
            (joined(weights), (joined(rows), joined(columns))), (end - first, len(self.ids))
        )
        self.links = Links(as_int64(matrix.indptr), matrix.indices.astype(np.int32, copy=False), matrix.data)
        self.vertex_weight = np.zeros(end - first, np.int64)

    @property
    def num_vertices(self) -> int:
        return int(self.offsets[-1])

    def with_ghosts(self, owned: Array) -> Array:
        values = np.empty(self.halo.num_local, owned.dtype)
        values[: len(owned)] = owned
        self.halo.update_ghosts(values)
        return values

    def add_weights(self, vertices: Array, amounts: Array) -> None:
        route = Route(self.team, owners(self.offsets, vertices))
        np.add.at(
            self.vertex_weight, route.send(vertices) - self.offsets[self.team.rank], route.send(amounts)
        )

    def contracted(self, offsets: Array, coarse: Array) -> "Level":
        """The level in which each owned vertex has become the vertex `coarse` of `offsets`."""
        everywhere = self.with_ghosts(coarse)

        def chunks() -> Iterator[tuple[Array, Array, Array]]:
            for chunk in self.team.rounds(len(self.links.neighbour)):
                lengths = np.diff(np.clip(self.links.first, chunk.start, chunk.stop))
                vertex, neighbour = coarse.repeat(lengths), everywhere[self.links.neighbour[chunk]]
                apart = vertex != neighbour
                yield vertex[apart], neighbour[apart], self.links.weight[chunk][apart]

        level = Level(self.team, offsets, chunks())
        level.add_weights(coarse, self.vertex_weight)
        return level


def finest_level(survey: Survey) -> Level:
    """Links weigh one, and vertices the arcs that they may host. Terminals and hubs have no links."""
    graph, team = survey.graph, survey.graph.team
    excluded = np.r_[survey.terminals, survey.hubs]
    slices = team.rounds(len(graph.tail))

    def ends_of(chunk: slice) -> tuple[Array, Array]:
        ends = as_int64(np.stack([graph.tail[chunk], graph.head[chunk]]))
        return ends, ~np.isin(ends, excluded)

    def chunks() -> Iterator[tuple[Array, Array, Array]]:
        for ends, hosting in map(ends_of, slices):
            ends = ends[:, hosting[0] & hosting[1] & (ends[0] != ends[1])]
            yield ends.ravel(), ends[::-1].ravel(), np.ones(ends.size, np.int32)

    level = Level(team, graph.vertex_offsets, chunks())
    level.links.weight[:] = 1
    level.vertex_weight += 1
    for ends, hosting in map(ends_of, slices):
        level.add_weights(ends[hosting], 2 - hosting[::-1][hosting].astype(np.int64))
    return level
