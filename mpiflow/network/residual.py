"""Links with residual capacities, and the list of links at each vertex."""

import functools
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel, prefetch
from mpiflow.parallel.halo import Halo


class Adjacency(NamedTuple):
    first: Array  # vertex v has the entries first[v] to first[v + 1]
    entries: Array  # rows of (neighbour, the half that leads there); portals come last


class ResidualGraph:
    """Link k has the halves 2k and 2k + 1, one for each direction.

    `residual` ends with a spare link of capacity 1, which stands for all portals and never fills.
    """

    def __init__(self, halo: Halo, ends: Array, residual: Array, degree: Array) -> None:
        self.team, self.halo = halo.team, halo
        self.ends = ends  # the tail of each half
        self.residual = residual
        self.degree = degree  # of each local vertex, in links on this rank

    @functools.cached_property
    def adjacency(self) -> Adjacency:
        first = np.zeros(self.halo.num_local + 1, np.uint32)
        first[1:] = self.degree
        if self.halo.neighbours:
            np.add.at(first[1:], self.halo.portal_vertex, np.uint32(1))
        first.cumsum(out=first)
        entries = np.empty((first[-1], 2), np.uint32)
        _list_neighbours(self.ends, self.halo.portal_vertex, first[:-1].copy(), entries)
        return Adjacency(first, entries)

    @property
    def is_two_way(self) -> bool:
        """Whether most of this rank's links have room in both directions, by a sample."""
        sample = self.residual[:-2].reshape(-1, 2)[:: len(self.ends) // 2048 | 1]
        return 2 * int(np.count_nonzero(sample.min(axis=1, initial=1))) > len(sample)

    def drop_adjacency(self) -> None:
        vars(self).pop("adjacency", None)


@kernel
def _list_neighbours(ends: Array, portal_vertex: Array, cursor: Array, entries: Array) -> None:
    """Portal p appears as the neighbour `num_local + p`."""
    for half in range(len(ends)):
        prefetch(cursor, ends[np.uint64(min(half + 64, len(ends) - 1))])
        prefetch(entries, cursor[ends[np.uint64(min(half + 32, len(ends) - 1))]])
        vertex = ends[half]
        entries[cursor[vertex], 0], entries[cursor[vertex], 1] = ends[np.uint64(half ^ 1)], half
        cursor[vertex] += 1
    for portal in range(len(portal_vertex)):
        vertex = portal_vertex[portal]
        entries[cursor[vertex], 0], entries[cursor[vertex], 1] = len(cursor) + portal, len(ends)
        cursor[vertex] += 1
