"""Splitting the ranks into groups, each with its own copy of a graph."""

import numpy as np

from mpiflow.compiled.arrays import Array, even_offsets, narrowed
from mpiflow.graph.memory import Task
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.sample import Sample
from mpiflow.inspection.estimate import Plan
from mpiflow.parallel import node
from mpiflow.parallel.route import reslice
from mpiflow.parallel.team import Team

# A graph with fewer vertices and arcs than this takes far less memory than the process that holds it, so
# every rank gets a copy without an estimate.
_MIN_SIZE_TO_ESTIMATE = 1 << 16


def smallest_group(graph: GraphRecord, task: Task) -> int:
    """Return the fewest ranks that have the memory for a copy of the graph and its solver. Collective.

    If even all ranks seem too few, they form one group, which needs no second copy.
    """
    ranks = graph.team.size
    if ranks == 1 or graph.num_vertices + graph.num_arcs < _MIN_SIZE_TO_ESTIMATE:
        return 1
    plan, available = Plan(Sample.of_whole(graph), task), node.bytes_for_each_rank(graph.team)
    size = 1
    while 2 * size <= ranks:
        size = ranks // (ranks // size)  # Ranks that would be left over join the groups, as far as they can.
        in_groups = plan.with_copies_on(size)
        if in_groups.is_within_limits(ranks) and in_groups.estimate(ranks, False).rank_bytes <= available:
            return size
        size += 1 + size // 4
    return ranks


class Groups:
    """The groups of `size` consecutive ranks of a team. Making them is collective.

    There are `count` groups. This rank belongs to group `number`, whose ranks form the team `own`. The last
    ranks are idle if they are too few for a group, and their `number` then equals `count`.
    """

    def __init__(self, team: Team, size: int) -> None:
        self._team, self.size, self.count = team, size, team.size // size
        self.number, self.own = team.rank // size, team.group_of(size)

    @property
    def is_idle(self) -> bool:
        """Whether this rank is left over."""
        return self.number == self.count

    def copy_of(self, graph: GraphRecord) -> GraphRecord | None:
        """Return this group's copy of the team's graph, or None on an idle rank. Collective.

        The copy has the same numbers for its arcs and vertices, but not their ids.
        """
        if self.count == 1 and self.size == self._team.size:
            return graph
        tail, head, capacity = (
            self._copy_by_arc(graph, one) for one in (graph.tail, graph.head, graph.capacity)
        )
        zones = graph.zones
        if zones:
            zones = zones._replace(open_capacity=self._copy_by_arc(graph, zones.open_capacity))
        if self.is_idle:
            return None
        return GraphRecord(
            self.own,
            tail,
            head,
            capacity,
            graph.num_vertices,
            graph.sources,
            graph.sinks,
            rounded_integers=graph.rounded_integers,
            amounts=graph.amounts,
            zones=zones,
        )

    def _copy_by_arc(self, graph: GraphRecord, values: Array) -> Array:
        """Return this rank's even part of its group's copy of an array over the graph's arcs. Collective.

        The first group collects the array. The groups that have it then pass it on to as many others, again
        and again.
        """
        team = self._team
        values = narrowed(values)  # fewer bytes arrive sooner
        values = values.astype(np.result_type(*team.gather(values.dtype)), copy=False)
        in_group = even_offsets(graph.num_arcs, self.size)
        in_first_group = np.r_[in_group, np.full(team.size - self.size, graph.num_arcs)]
        own = np.ascontiguousarray(reslice(team, values, graph.arc_offsets, in_first_group))
        having = 1  # the number of groups that have the array
        while having < self.count:
            if self.number < having and self.number + having < self.count:
                team.exchange([(team.rank + having * self.size, own)], [])
            elif having <= self.number < min(2 * having, self.count):
                own = np.empty(np.diff(in_group)[team.rank % self.size], values.dtype)
                team.exchange([], [(team.rank - having * self.size, own)])
            having *= 2
        return own
