"""The connected components of the vertices whose levels are still open.

A *local component* is a connected set of one rank's open local vertices, ghosts included. Portals join the
local components of different ranks into a *component*, which is then *shared*. Closed links connect nothing.
"""

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.network.links import Links, count_runs, ends_of, run_at
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.route import Route, owners
from mpiflow.parametric.multipliers import NO_COMPONENT, is_link


@inlined
def _root(parent: Array, vertex: Int) -> Int:
    """Return the root of a vertex's tree in a union-find forest, and halve the path to it on the way."""
    while parent[vertex] != vertex:
        parent[vertex] = parent[parent[vertex]]
        vertex = parent[vertex]
    return vertex


@kernel
def _number_local_components(base: Links, is_open: Array, number: Array) -> int:
    """Number the connected components of this rank's open vertices from 0, and return how many there are.

    `number` receives each vertex's number, or NO_COMPONENT if the vertex is not open. Until then it
    serves as a union-find forest, in which a tree's root is its lowest vertex.
    """
    for vertex in range(len(number)):
        number[vertex] = vertex if is_open[vertex] else NO_COMPONENT
    for run in range(count_runs(base)):
        start, stop, key = run_at(base, run)
        for link in range(start, stop):
            tail, head, half = ends_of(base, key, link)
            if is_open[tail] and number[tail] != number[head] and is_link(base, tail, half):
                one, other = _root(number, tail), _root(number, head)
                number[tail] = number[head] = number[max(one, other)] = min(one, other)
    # A vertex's parent is lower than the vertex, and so already has its number.
    count = 0
    for vertex in range(len(number)):
        if number[vertex] == vertex:
            number[vertex] = count
            count += 1
        elif is_open[vertex]:
            number[vertex] = number[number[vertex]]
    return count


@kernel
def _list_members(local_component: Array, start: Array, members: Array) -> None:
    """Group the vertices by their `local_component`, with a counting sort.

    Afterwards component k has `members[start[k] : start[k + 1]]`, in rising order. `start` must be 0 at
    first.
    """
    for k in local_component:
        if k != NO_COMPONENT:
            start[k] += 1
    for k in range(1, len(start)):
        start[k] += start[k - 1]
    for vertex in range(len(local_component) - 1, -1, -1):
        if local_component[vertex] != NO_COMPONENT:
            start[local_component[vertex]] -= 1
            members[start[local_component[vertex]]] = vertex


@kernel
def _count_inside(members: Array, start: Array, side: Array, counts: Array) -> None:
    """Fill `counts` with the number of each local component's members that are in `side`."""
    for k in range(len(counts)):
        count = 0
        for vertex in members[start[k] : start[k + 1]]:
            count += side[vertex]
        counts[k] = count


class Components:
    """The connected components of the open vertices, as one rank sees them. Making them is collective.

    This rank has `count` *local components*, which are the connected parts on its own links. `base` has those
    links, with capacity 0 where they are closed. Local component k has the vertices
    `members[start[k] : start[k + 1]]`, in rising order, and `first[k]` is the lowest.

    `component[k]` numbers the whole component, alike on all ranks. `is_shared[k]` says whether that extends
    to another rank, and `any_is_shared` whether any component on any rank does.
    """

    def __init__(self, base: Links, halo: Halo, is_open: Array) -> None:
        team = halo.team
        self.local_component = np.empty(len(is_open), np.uint32)  # of each local vertex
        self.count = _number_local_components(base, is_open, self.local_component)
        self.start = np.zeros(self.count + 1, np.int64)
        self.members = np.empty(np.count_nonzero(is_open), np.uint32)
        _list_members(self.local_component, self.start, self.members)
        self.first = self.members[self.start[:-1]]
        offsets = team.offsets(self.count)
        # The ranks number their local components in turn, and a component takes the lowest of its numbers.
        # That number spreads through the portals until nothing changes.
        self.component = np.arange(*offsets[team.rank : team.rank + 2])
        open_portals = np.flatnonzero(is_open[halo.portal_vertex])
        at_portal = self.local_component[halo.portal_vertex[open_portals]]
        sent = np.zeros(len(halo.portal_vertex), np.int64)
        self.any_is_shared = is_changing = team.any(len(at_portal))
        while is_changing:
            sent[open_portals] = self.component[at_portal]
            received = halo.swap(sent)[open_portals]
            is_lower = received < sent[open_portals]
            np.minimum.at(self.component, at_portal[is_lower], received[is_lower])
            is_changing = team.any(is_lower.any())
        self.is_shared = np.zeros(self.count, np.bool_)
        self.is_shared[at_portal] = True
        # A shared component's totals are added up on the rank that gave it its number.
        self._route = Route(team, owners(offsets, self.component[self.is_shared]))
        self._arrivals = self._route.send(self.component[self.is_shared]) - offsets[team.rank]

    def totals(self, values: Array) -> Array:
        """Replace each local component's value by the sum over its whole component, in place. Collective.

        Returns `values`.
        """
        if self.any_is_shared:
            sums = np.zeros_like(values)
            np.add.at(sums, self._arrivals, self._route.send(values[self.is_shared]))
            values[self.is_shared] = self._route.reply(sums[self._arrivals])
        return values

    def count_inside(self, side: Array) -> Array:
        """Return, for each local component, how many of its local vertices are in `side`."""
        counts = np.empty(self.count, np.int64)
        _count_inside(self.members, self.start, side, counts)
        return counts

    def at_vertices(self, values: Array, elsewhere: object = 0) -> Array:
        """Return a new array that gives each local vertex the value of its local component.

        A vertex that is not open gets `elsewhere`.
        """
        # Clipping takes NO_COMPONENT to the last entry.
        return np.append(values, np.array(elsewhere, values.dtype)).take(self.local_component, mode="clip")
