"""The connected pieces of the vertices whose levels are still open."""

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.network.links import Links, count_runs, ends_of, run_at
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.route import Route, owners
from mpiflow.parametric.stretching import NO_PATCH, is_link


@inlined
def _root(above: Array, vertex: Int) -> Int:
    while above[vertex] != vertex:
        above[vertex] = above[above[vertex]]
        vertex = above[vertex]
    return vertex


@kernel
def _number_patches(own: Links, is_open: Array, patch: Array) -> int:
    """By union and find, where a tree's root is its lowest vertex. Returns their number."""
    for vertex in range(len(patch)):
        patch[vertex] = vertex if is_open[vertex] else NO_PATCH
    for run in range(count_runs(own)):
        start, stop, key = run_at(own, run)
        for link in range(start, stop):
            tail, head, half = ends_of(own, key, link)
            if is_open[tail] and patch[tail] != patch[head] and is_link(own, tail, half):
                one, other = _root(patch, tail), _root(patch, head)
                patch[tail] = patch[head] = patch[max(one, other)] = min(one, other)
    count = 0
    for vertex in range(len(patch)):
        if patch[vertex] == vertex:
            patch[vertex] = count
            count += 1
        elif is_open[vertex]:
            patch[vertex] = patch[patch[vertex]]
    return count


@kernel
def _list_members(patch: Array, start: Array, members: Array) -> None:
    for place in patch:
        if place != NO_PATCH:
            start[place] += 1
    for place in range(1, len(start)):
        start[place] += start[place - 1]
    for vertex in range(len(patch) - 1, -1, -1):
        if patch[vertex] != NO_PATCH:
            start[patch[vertex]] -= 1
            members[start[patch[vertex]]] = vertex


@kernel
def _count_inside(members: Array, start: Array, side: Array, counts: Array) -> None:
    for place in range(len(counts)):
        count = 0
        for vertex in members[start[place] : start[place + 1]]:
            count += side[vertex]
        counts[place] = count


class Pieces:
    """A *patch* is a connected set of one rank's local vertices, and a *piece* the patches that portals join.

    Patch k has the vertices `members[start[k] : start[k + 1]]`, in rising order. Collective to make.
    """

    def __init__(self, own: Links, halo: Halo, is_open: Array) -> None:
        team = halo.team
        self.patch = np.empty(len(is_open), np.uint32)  # of each local vertex
        self.count = _number_patches(own, is_open, self.patch)
        self.start = np.zeros(self.count + 1, np.int64)
        self.members = np.empty(np.count_nonzero(is_open), np.uint32)
        _list_members(self.patch, self.start, self.members)
        self.first = self.members[self.start[:-1]]
        offsets = team.offsets(self.count)
        # The ranks number their patches in turn, and a piece takes the lowest number that it has.
        self.piece = np.arange(*offsets[team.rank : team.rank + 2])
        at_open = np.flatnonzero(is_open[halo.portal_vertex])
        beside, told = self.patch[halo.portal_vertex[at_open]], np.zeros(len(halo.portal_vertex), np.int64)
        self.any_is_shared = is_changing = team.any(len(beside))
        while is_changing:
            told[at_open] = self.piece[beside]
            heard = halo.swap(told)[at_open]
            is_lower = heard < told[at_open]
            np.minimum.at(self.piece, beside[is_lower], heard[is_lower])
            is_changing = team.any(is_lower.any())
        self.is_shared = np.zeros(self.count, np.bool_)
        self.is_shared[beside] = True
        self._route = Route(team, owners(offsets, self.piece[self.is_shared]))
        self._arrivals = self._route.send(self.piece[self.is_shared]) - offsets[team.rank]

    def totals(self, by_patch: Array) -> Array:
        """Collective. For each patch, the sum over its piece. Works in place."""
        if self.any_is_shared:
            sums = np.zeros_like(by_patch)
            np.add.at(sums, self._arrivals, self._route.send(by_patch[self.is_shared]))
            by_patch[self.is_shared] = self._route.reply(sums[self._arrivals])
        return by_patch

    def count_inside(self, side: Array) -> Array:
        """For each patch."""
        _count_inside(self.members, self.start, side, counts := np.empty(self.count, np.int64))
        return counts

    def at_vertices(self, by_patch: Array, elsewhere: object = 0) -> Array:
        """A new array over the local vertices."""
        return np.append(by_patch, np.array(elsewhere, by_patch.dtype)).take(self.patch, mode="clip")
