"""The weighted undirected graphs on which METIS and the multilevel partitioner work.

The finest one has the vertices of the input. Each coarser one is made by contracting clusters of vertices,
and adds up their weights and those of their links. Unlike in the solver's network, a rank has all the links
of the vertices that it owns, so each link is listed from both ends.
"""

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


class Adjacency(NamedTuple):
    """The links of a rank's owned vertices, in compressed sparse rows."""

    first: Array  # vertex v has the entries from first[v] to first[v + 1]
    neighbour: Array  # of each entry, as a local vertex: the owned ones come first, and then the ghosts
    weight: Array  # of each entry's link


class CoarseGraph:
    """An undirected graph with weights on its vertices and links, which is spread over the ranks.

    Rank r owns the vertices from `offsets[r]` to `offsets[r + 1]`. `ids` has the global number of each local
    vertex, and `vertex_weight` the weight of each owned one.
    """

    def __init__(self, team: Team, offsets: Array, chunks: Iterable[tuple[Array, Array, Array]]) -> None:
        """Build the graph from chunks of arrays (vertex, neighbour, weight), in global numbers. Collective.

        The chunks list each link from both ends, on any ranks, and every rank must have equally many chunks.
        The weights of parallel links are added up. The vertices start with the weight 0.
        """
        self.team, self.offsets = team, offsets
        first, end = offsets[team.rank : team.rank + 2].tolist()
        ghosts = Ghosts(int(offsets[-1]), end - first)
        rows, columns, weights, tickets = [], [], [], []
        for vertex, neighbour, weight in chunks:
            route = Route(team, owners(offsets, vertex))
            neighbour = route.send(neighbour)
            column = neighbour - first
            away = np.flatnonzero((neighbour < first) | (neighbour >= end))
            column[away] = -1  # a ghost gets its number below, when all ghosts are known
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
        self.links = Adjacency(
            as_int64(matrix.indptr), matrix.indices.astype(np.int32, copy=False), matrix.data
        )
        self.vertex_weight = np.zeros(end - first, np.int64)

    @property
    def num_vertices(self) -> int:
        """The number of vertices on all ranks together."""
        return int(self.offsets[-1])

    def with_ghosts(self, owned: Array) -> Array:
        """Return the values of the owned vertices, followed by the ghosts' from their owners. Collective."""
        values = np.empty(self.halo.num_local, owned.dtype)
        values[: len(owned)] = owned
        self.halo.update_ghosts(values)
        return values

    def add_weights(self, vertices: Array, amounts: Array) -> None:
        """Add amounts to the weights of any vertices, which are given by their global numbers. Collective."""
        route = Route(self.team, owners(self.offsets, vertices))
        np.add.at(
            self.vertex_weight, route.send(vertices) - self.offsets[self.team.rank], route.send(amounts)
        )

    def contracted(self, offsets: Array, coarse: Array) -> "CoarseGraph":
        """Return the coarser graph in which each owned vertex v is merged into `coarse[v]`. Collective.

        `offsets` says which rank owns which vertices of the new graph. Links within a cluster are dropped.
        """
        local_coarse = self.with_ghosts(coarse)

        def chunks() -> Iterator[tuple[Array, Array, Array]]:
            """Yield the links between different clusters, as (coarse vertex, coarse neighbour, weight)."""
            for chunk in self.team.rounds(len(self.links.neighbour)):
                lengths = np.diff(np.clip(self.links.first, chunk.start, chunk.stop))
                vertex, neighbour = coarse.repeat(lengths), local_coarse[self.links.neighbour[chunk]]
                apart = vertex != neighbour
                yield vertex[apart], neighbour[apart], self.links.weight[chunk][apart]

        coarser = CoarseGraph(self.team, offsets, chunks())
        coarser.add_weights(coarse, self.vertex_weight)
        return coarser


def finest_graph(survey: Survey) -> CoarseGraph:
    """Return the surveyed graph as a weighted graph to partition, with nothing contracted. Collective.

    Every link weighs 1. Terminals and hubs get no links, since the ranks of their neighbours hold their arcs.
    A vertex's weight estimates the work that it brings its owner: 1 for itself, and 2 for each arc, which are
    split between the arc's ends that are neither terminals nor hubs.
    """
    graph, team = survey.graph, survey.graph.team
    excluded = np.r_[survey.terminals, survey.hubs]
    slices = team.rounds(len(graph.tail))

    def ends_of(chunk: slice) -> tuple[Array, Array]:
        """Return some arcs' ends as two rows, and whether each end is neither a terminal nor a hub."""
        ends = as_int64(np.stack([graph.tail[chunk], graph.head[chunk]]))
        return ends, ~np.isin(ends, excluded)

    def chunks() -> Iterator[tuple[Array, Array, Array]]:
        """Yield the arcs between two different ordinary vertices, from both ends and with the weight 1."""
        for ends, is_ordinary in map(ends_of, slices):
            ends = ends[:, is_ordinary[0] & is_ordinary[1] & (ends[0] != ends[1])]
            yield ends.ravel(), ends[::-1].ravel(), np.ones(ends.size, np.int32)

    finest = CoarseGraph(team, graph.vertex_offsets, chunks())
    finest.links.weight[:] = 1  # however many arcs were merged into the link
    finest.vertex_weight += 1
    for ends, is_ordinary in map(ends_of, slices):
        other_is_ordinary = is_ordinary[::-1][is_ordinary]
        finest.add_weights(ends[is_ordinary], 2 - other_is_ordinary.astype(np.int64))
    return finest
