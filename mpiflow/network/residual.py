"""A rank's links with their residual capacities, and the storage that lists them."""

import copy
import functools
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, dense_empty
from mpiflow.compiled.kernel import kernel, prefetch
from mpiflow.network.links import Links, Listed
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.team import Team

_NOT_YET = np.empty(0, np.uint32), np.empty((0, 2), np.uint32)


class ResidualGraph:
    """What the engines need, however the links are stored."""

    team: Team
    halo: Halo
    num_links: int
    room_type: np.dtype  # holds any residual capacity
    spare_words: Array | None = None  # from `empty_words`, and no longer in use

    @property
    def links(self) -> Links:
        """For kernels that pass over all links."""
        raise NotImplementedError

    @property
    def adjacency(self) -> Links:
        """For kernels that look at the entries of a vertex."""
        return self.links

    @property
    def entries_along_lanes(self) -> Array:
        """The two entries of each vertex that lead up and down a lattice's longest axis. Lists have none."""
        return np.empty(0, np.int64)

    def open_entries(self, flip: int) -> Array:
        """Return a byte for each vertex, with a bit for each entry that has room; or with `flip`, whose
        opposite half has. Only a lattice with up to eight ways tells, and others return an empty array."""
        return np.empty(0, np.uint8)

    def empty_words(self) -> Array:
        """Return 32 bits for each local vertex and each portal: the `spare_words` if there are any.

        A page that is new to the process can cost more than all the work that is done on it.
        """
        words, self.spare_words = self.spare_words, None
        size = self.halo.num_local + len(self.halo.portal_vertex)
        return dense_empty(size, np.uint32) if words is None else words

    def zeros(self, length: int, kind: Any) -> Array:
        """For an array that is written only where load moves."""
        return np.zeros(length, kind)

    def drop_adjacency(self) -> None:
        """Free what only `adjacency` needs."""

    @property
    def is_two_way(self) -> bool:
        """Whether most of this rank's links have room in both directions."""
        raise NotImplementedError


class ListedGraph(ResidualGraph):
    def __init__(
        self, halo: Halo, ends: Array, residual: Array, degree: Array, capacity: Array | None = None
    ) -> None:
        self.team, self.halo, self.num_links, self.room_type = halo.team, halo, len(ends) // 2, residual.dtype
        self.ends, self.residual = ends, residual
        self.capacity = residual if capacity is None else capacity  # not every graph knows it
        self.degree = degree  # of each local vertex, in links on this rank

    @functools.cached_property
    def neighbours(self) -> tuple[Array, Array]:
        first = np.zeros(self.halo.num_local + 1, np.uint32)
        first[1:] = self.degree
        if self.halo.neighbours:
            np.add.at(first[1:], self.halo.portal_vertex, np.uint32(1))
        first.cumsum(out=first)
        entries = np.empty((first[-1], 2), np.uint32)
        _list_neighbours(self.ends, self.halo.portal_vertex, first[:-1].copy(), entries)
        return first, entries

    @property
    def links(self) -> Listed:
        return Listed(self.ends, self.residual, self.capacity, *_NOT_YET)

    @property
    def adjacency(self) -> Listed:
        return Listed(self.ends, self.residual, self.capacity, *self.neighbours)

    def drop_adjacency(self) -> None:
        vars(self).pop("neighbours", None)

    def with_residual(self, residual: Array) -> "ListedGraph":
        """The same links, and the same lists of them."""
        graph = copy.copy(self)
        graph.residual, vars(graph)["neighbours"] = residual, self.neighbours
        return graph

    @property
    def is_two_way(self) -> bool:
        sample = self.residual[:-2].reshape(-1, 2)[:: len(self.ends) // 2048 | 1]
        return 2 * int(np.count_nonzero(sample.min(axis=1, initial=1))) > len(sample)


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
