"""The reduction of vertex capacities to the capacities of arcs.

A vertex with a capacity becomes an *entrance*, at which its arcs arrive, and an *exit*, from which they
leave. An arc with the vertex's capacity leads from the one to the other. The exit gets the next number after
the entrance, so vertices that were close in number stay close.
"""

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, narrowed, smallest_type
from mpiflow.graph.constraints import Constraints, is_finite
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import reslice
from mpiflow.reductions.reduction import Reduction


class SplitVertices:
    """The way from a graph with vertex capacities to one without, and back. All methods are collective."""

    def __init__(self, graph: GraphRecord) -> None:
        assert graph.constraints.vertex_capacities is not None
        self._graph, self._capacity = graph, graph.constraints.vertex_capacities
        self._is_split = is_finite(self._capacity)
        # The new vertices that stand for the share of rank r start at `_offsets[r]`.
        self._offsets = graph.team.offsets(len(self._is_split) + np.count_nonzero(self._is_split))

    def _own_exits(self) -> Array:
        """Return the exit of each vertex of this rank's share, counted from the share's first entrance."""
        return np.cumsum(self._is_split) + np.arange(len(self._is_split))

    def reduction(self) -> Reduction:
        """Return the graph with split vertices. It keeps the lower bounds of the user's arcs."""
        graph, is_split = self._graph, self._is_split
        team, num_vertices = graph.team, int(self._offsets[-1])
        id_type = smallest_type(0, num_vertices, [np.int32])
        exits = (self._offsets[team.rank] + self._own_exits()).astype(id_type)
        entrances = exits - is_split

        def renumbered(ends: Array, new_numbers: Array, added: Array) -> Array:
            """Return the new numbers of the `ends` of this rank's arcs, followed by the `added` ends."""
            found = np.empty(len(ends) + len(added), id_type)
            of_arcs, found[len(ends) :] = found[: len(ends)], added
            for chunk in team.rounds(len(ends)):
                of_arcs[chunk] = graph.at_vertices(new_numbers, ends[chunk])
            return found

        limits, lower = narrowed(self._capacity[is_split]), graph.constraints.lower
        if lower is not None:
            lower = np.concatenate([lower, np.zeros(len(limits), lower.dtype)])
        # A source supplies its flow at its entrance and a sink takes it at its exit, so both are limited too.
        of_sources, of_sinks = (
            limited._replace(vertex=as_int64(graph.at_vertices(numbers, limited.vertex)))
            for limited, numbers in zip(graph.amounts, (entrances, exits), strict=True)
        )
        split = GraphRecord(
            team,
            renumbered(graph.tail, exits, entrances[is_split]),
            renumbered(graph.head, entrances, exits[is_split]),
            np.concatenate([graph.capacity, limits.astype(float) if graph.has_real_capacities else limits]),
            num_vertices,
            sources=as_int64(graph.at_vertices(entrances, graph.sources)),
            sinks=as_int64(graph.at_vertices(exits, graph.sinks)),
            rounded_integers=graph.rounded_integers,
            amounts=(of_sources, of_sinks),
            constraints=Constraints(lower),
        )
        return Reduction(split, [graph.num_own_arcs, len(limits)])

    def _at_entrances_and_exits(self, share: Array) -> tuple[Array, Array]:
        """Return the entries of an array over the new vertices at the user's entrances, and at the exits."""
        team, exits = self._graph.team, self._own_exits()
        values = reslice(team, share, team.even_offsets(int(self._offsets[-1])), self._offsets)
        return values[exits - self._is_split], values[exits]

    def cut_of(self, side: Array) -> tuple[Array, Array]:
        """Return which of the user's vertices take their flow in on a source side, and which are in its cut.

        A side that has an exit is given that exit's entrance too, which never makes the cut larger.
        """
        has_entrance, has_exit = self._at_entrances_and_exits(side)
        return has_entrance | has_exit, has_entrance & ~has_exit

    def sums_of(self, share: Array) -> Array:
        """Return for each of the user's vertices the sum of an array's entries at its new vertices."""
        at_entrance, at_exit = self._at_entrances_and_exits(share)
        return np.where(self._is_split, at_entrance + at_exit, at_entrance)
