"""Exchanges between the copies of a vertex, with neighbouring ranks only. All collective."""

import functools

import numpy as np

from mpiflow.compiled.arrays import Array, offsets_of
from mpiflow.compiled.kernel import kernel
from mpiflow.parallel.mail import Mail
from mpiflow.parallel.route import Route, owners
from mpiflow.parallel.team import Messages, Team


@kernel
def _add_at(values: Array, shared: Array, amounts: Array) -> None:
    for k in range(len(shared)):
        values[shared[k]] += amounts[k]


@kernel
def _deal(values: Array, shared: Array, shares: Array, dealt: Array) -> None:
    for k in range(len(shared)):
        dealt[k] = values[shared[k]] * shares[k]
    for k in range(len(shared)):
        values[shared[k]] -= dealt[k]


def is_thick(ghosts: int, vertices: int) -> bool:
    """Return whether all ranks together have so many ghosts that most paths lead from one rank to another."""
    return ghosts > vertices // 4


class Halo:
    """Local vertices are the owned ones, then the ghosts: copies, in order, of vertices that others own.

    A *portal* is one end of the connection between a ghost and its owner. Portals are grouped by
    neighbour, and two neighbours list the portals between them in the same order.
    """

    def __init__(
        self,
        team: Team,
        vertex_offsets: Array | None,
        ghost_ids: Array,
        local_number: Array | None = None,
    ) -> None:
        """Without `vertex_offsets`, or if they give rank 0 all vertices, no rank has ghosts."""
        self.team = team
        first, end = (0, 0) if vertex_offsets is None else vertex_offsets[team.rank : team.rank + 2].tolist()
        self.num_owned, self.num_local = end - first, end - first + len(ghost_ids)
        self.ghosts = slice(self.num_owned, self.num_local)
        self.neighbours: list[int] = []
        self.portal_offsets, self.portal_vertex = np.zeros(1, np.int64), np.empty(0, np.uint32)
        self.at_ghost = np.empty(0, np.bool_)  # whether each portal's vertex is a ghost
        self.is_thick = False
        if vertex_offsets is not None and vertex_offsets[1] < vertex_offsets[-1]:
            self._connect(vertex_offsets, ghost_ids, local_number)

    def _connect(self, vertex_offsets: Array, ghost_ids: Array, local_number: Array | None) -> None:
        team, first = self.team, vertex_offsets[self.team.rank]
        route = Route(team, owners(vertex_offsets, ghost_ids))
        self._shared = (route.send(ghost_ids) - first).astype(np.uint32)
        if local_number is not None:
            self._shared = local_number[self._shared]
        self._shared_offsets, self._ghost_offsets = (
            route.arrival_offsets,
            ghost_ids.searchsorted(vertex_offsets),
        )
        counts = np.diff(self._shared_offsets) + np.diff(self._ghost_offsets)
        self.neighbours = np.flatnonzero(counts).tolist()
        self.portal_offsets = offsets_of(counts[self.neighbours])
        ghosts = np.arange(self.num_owned, self.num_local, dtype=np.uint32)
        groups = [(np.empty(0, np.uint32), False)]
        for rank, shared in self._split(self._shared, self._shared_offsets):
            pair = [
                (shared, False),
                (ghosts[self._ghost_offsets[rank] : self._ghost_offsets[rank + 1]], True),
            ]
            groups += pair if rank < team.rank else pair[::-1]
        self.portal_vertex = np.concatenate([vertices for vertices, _ in groups])
        self.at_ghost = np.repeat(
            [are_ghosts for _, are_ghosts in groups], [len(vertices) for vertices, _ in groups]
        )
        self.is_thick = is_thick(team.sum(len(ghost_ids)), int(vertex_offsets[-1]))

    @functools.cached_property
    def copies(self) -> Array:
        """On how many ranks each local vertex appears."""
        return self.totals(np.ones(self.num_local, np.int32))

    def _split(self, values: Array, offsets: Array) -> Messages:
        return [(rank, values[offsets[rank] : offsets[rank + 1]]) for rank in self.neighbours]

    def _to_ghosts(self, shared: Array, values: Array) -> None:
        self.team.exchange(
            self._split(shared, self._shared_offsets), self._split(values[self.ghosts], self._ghost_offsets)
        )

    def _from_ghosts(self, values: Array) -> Array:
        arrived = np.empty(len(self._shared), values.dtype)
        self.team.exchange(
            self._split(values[self.ghosts], self._ghost_offsets), self._split(arrived, self._shared_offsets)
        )
        return arrived

    def owned(self, values: Array) -> Array:
        """From an array over the local vertices to one over the owned ones."""
        return values[: self.num_owned]

    def any_on_ghosts(self, values: Array) -> bool:
        """Return whether a ghost has a value other than 0. Not collective."""
        return bool(values[self.ghosts].any())

    def clear_ghosts(self, values: Array) -> None:
        """Set the values of the ghosts to 0. Not collective."""
        values[self.ghosts] = 0

    def update_ghosts(self, values: Array) -> None:
        """Give each ghost its owner's value."""
        if self.neighbours:
            self._to_ghosts(values.take(self._shared, mode="clip"), values)

    def _add_ghosts(self, values: Array) -> None:
        """Add each ghost's value to that of its owner, and leave the ghost's as it is."""
        if self.neighbours:
            _add_at(values, self._shared, self._from_ghosts(values))

    def add_to_owners(self, values: Array) -> None:
        """Move each ghost's value to its owner, where they add up."""
        self._add_ghosts(values)
        self.clear_ghosts(values)

    def shares(self, weights: Array) -> Array:
        """For `deal`: what part of each vertex's total weight lies on each of its ghosts."""
        if not self.neighbours:
            return np.empty(0, np.float32)
        theirs, total = self._from_ghosts(weights), weights.astype(np.float32)
        _add_at(total, self._shared, theirs)
        return (theirs / total[self._shared]).astype(np.float32)

    def deal(self, values: Array, shares: Array) -> None:
        """Undo `add_to_owners`: deal each owner's integer out among the copies of its vertex."""
        if self.neighbours:
            dealt = np.empty(len(self._shared), np.int64)
            _deal(values, self._shared, shares, dealt)
            self._to_ghosts(dealt, values)

    def totals(self, values: Array) -> Array:
        """The sum over all copies of each vertex, on every copy. Works in place."""
        self._add_ghosts(values)
        self.update_ghosts(values)
        return values

    def swap(self, rows: Array) -> Array:
        """Given a row for each portal, the rows of their other ends."""
        theirs, spans = np.empty_like(rows), list(map(slice, self.portal_offsets, self.portal_offsets[1:]))
        self.team.exchange(
            *(
                [(rank, side[span]) for rank, span in zip(self.neighbours, spans, strict=True)]
                for side in (rows, theirs)
            )
        )
        return theirs

    @functools.cached_property
    def mail(self) -> Mail:
        return Mail(self.team, self.neighbours, self.portal_offsets)
