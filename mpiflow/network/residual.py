"""A rank's links with their residual capacities: all that the flow engines need of a network.

A residual graph has no terminals and no excesses. So the engines can also work on a subgraph that has been
gathered from several ranks, or on the same links with other residual capacities.
"""

import copy
import functools
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, dense_empty
from mpiflow.compiled.kernel import kernel, prefetch
from mpiflow.network.links import Links, Listed
from mpiflow.parallel.halo import Halo
from mpiflow.parallel.team import Team

# The fields `first` and `entries` of a `Listed` whose adjacency lists are not needed.
_NO_ADJACENCY = np.empty(0, np.uint32), np.empty((0, 2), np.uint32)


class ResidualGraph:
    """The interface of a rank's links and their residual capacities, however they are stored."""

    team: Team
    halo: Halo
    num_links: int
    room_type: np.dtype  # an integer type that holds any residual capacity
    spare_words: Array | None = None  # an array from `empty_words` that its user has handed back for reuse

    @property
    def links(self) -> Links:
        """The links for kernels that pass over all of them. Adjacency lists may be missing."""
        raise NotImplementedError

    @property
    def adjacency(self) -> Links:
        """The links for kernels that look at a vertex's adjacency entries. Lists are built on first use."""
        return self.links

    @property
    def entries_along_rows(self) -> Array:
        """The adjacency entries of any lattice vertex that lead one cell up and down the longest axis.

        The array is empty for listed links, and if the lattice has no such offset.
        """
        return np.empty(0, np.int64)

    def open_entries(self, flip: int) -> Array:
        """Return a byte for each vertex, with a bit for each adjacency entry that has residual capacity.

        With `flip`, the bits are for the opposite half-links. Only a lattice with up to eight directions and
        no multiplier gives an answer. Other graphs return an empty array.
        """
        return np.empty(0, np.uint8)

    def empty_words(self) -> Array:
        """Return an uninitialised array of 32 bits for each local vertex and each portal.

        It takes the `spare_words` if there are any, since a page that is new to the process can cost more
        than all the work that is done on it.
        """
        words, self.spare_words = self.spare_words, None
        size = self.halo.num_local + len(self.halo.portal_vertex)
        return dense_empty(size, np.uint32) if words is None else words

    def zeros(self, length: int, kind: Any) -> Array:
        """Return zeros of the type `kind`, for an array that is written only where load moves."""
        return np.zeros(length, kind)

    def drop_adjacency(self) -> None:
        """Free the adjacency lists, if there are any. `adjacency` builds them again when it is next read."""

    @property
    def is_two_way(self) -> bool:
        """Whether most of this rank's links can carry flow in both directions."""
        raise NotImplementedError


class ListedGraph(ResidualGraph):
    """A residual graph whose links are stored as lists. Link k has the half-links 2k and 2k + 1.

    `ends` has the tail of each half-link. `residual` and `capacity` have an entry for each half-link, and
    then two for the spare link that stands for the portals. A graph that does not know its capacities uses
    `residual` for both.
    """

    def __init__(
        self, halo: Halo, ends: Array, residual: Array, degree: Array, capacity: Array | None = None
    ) -> None:
        self.team, self.halo, self.num_links, self.room_type = halo.team, halo, len(ends) // 2, residual.dtype
        self.ends, self.residual = ends, residual
        self.capacity = residual if capacity is None else capacity
        self.degree = degree  # of each local vertex, in links on this rank

    @functools.cached_property
    def neighbours(self) -> tuple[Array, Array]:
        """The adjacency lists: where each vertex's entries start, and rows of a neighbour and a half-link."""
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
        return Listed(self.ends, self.residual, self.capacity, *_NO_ADJACENCY)

    @property
    def adjacency(self) -> Listed:
        return Listed(self.ends, self.residual, self.capacity, *self.neighbours)

    def drop_adjacency(self) -> None:
        vars(self).pop("neighbours", None)  # the value that `cached_property` keeps

    def with_residual(self, residual: Array) -> "ListedGraph":
        """Return a graph with other residual capacities, which shares the links and adjacency lists."""
        graph = copy.copy(self)
        graph.residual = residual
        graph.neighbours = self.neighbours
        return graph

    @property
    def is_two_way(self) -> bool:
        """Whether most links in a sample of about 1,000 have residual capacity in both directions."""
        odd_stride = len(self.ends) // 2048 | 1
        sample = self.residual[:-2].reshape(-1, 2)[::odd_stride]
        return 2 * int(np.count_nonzero(sample.min(axis=1, initial=1))) > len(sample)


@kernel
def _list_neighbours(ends: Array, portal_vertex: Array, cursor: Array, entries: Array) -> None:
    """Fill the adjacency `entries` with a neighbour and a half-link for each link end and each portal.

    `cursor` says where each vertex's entries start, and is advanced past them. Portals come last. Portal p
    appears as the neighbour `num_local + p`, with a half of the spare link.
    """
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
