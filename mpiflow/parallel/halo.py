"""Exchanges between the copies of a vertex: the one on its owner, and its ghosts on other ranks.

Once a halo is made, a rank talks only to its neighbours, which are the ranks that share a vertex with it.
"""

import functools

import numpy as np

from mpiflow.compiled.arrays import Array, offsets_of
from mpiflow.compiled.kernel import kernel
from mpiflow.parallel.mail import Mail
from mpiflow.parallel.route import Route, owners
from mpiflow.parallel.team import Messages, Team


@kernel
def _add_at(values: Array, shared: Array, amounts: Array) -> None:
    """Add `amounts[k]` to `values[shared[k]]`. An index that repeats gets all its amounts."""
    for k in range(len(shared)):
        values[shared[k]] += amounts[k]


@kernel
def _deal(values: Array, shared: Array, fractions: Array, dealt: Array) -> None:
    """Move the part `fractions[k]` of `values[shared[k]]` into `dealt[k]`, rounded towards 0.

    An index may repeat. All fractions refer to the values as they were before anything was taken.
    """
    for k in range(len(shared)):
        dealt[k] = values[shared[k]] * fractions[k]
    for k in range(len(shared)):
        values[shared[k]] -= dealt[k]


def is_thick(ghosts: int, vertices: int) -> bool:
    """Return whether a halo is *thick*: all ranks together have over a quarter as many ghosts as vertices.

    Most paths then lead from one rank to another.
    """
    return ghosts > vertices // 4


class Halo:
    """A rank's ghosts, and the exchanges between them and their owners.

    The local vertices are the owned ones, and then the ghosts, which are copies of vertices that other ranks
    own. The `values` that the methods take have an entry for each local vertex.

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
        """Connect this rank's ghosts to their owners. Collective.

        Rank r owns the global indices from `vertex_offsets[r]` to `vertex_offsets[r + 1]`. `ghost_ids` are
        the sorted global indices of this rank's ghosts. `local_number` gives the local number of each owned
        vertex, if those were renumbered. Without `vertex_offsets`, or if they give rank 0 all vertices, no
        rank has ghosts and nothing is communicated.
        """
        self.team = team
        first, end = (0, 0) if vertex_offsets is None else vertex_offsets[team.rank : team.rank + 2].tolist()
        self.num_owned, self.num_local = end - first, end - first + len(ghost_ids)
        self.ghosts = slice(self.num_owned, self.num_local)
        self.neighbours: list[int] = []
        self.portal_offsets = np.zeros(1, np.int64)  # where the portals to each of the `neighbours` start
        self.portal_vertex = np.empty(0, np.uint32)  # the local vertex of each portal
        self.at_ghost = np.empty(0, np.bool_)  # whether each portal's vertex is a ghost
        self.is_thick = False
        if vertex_offsets is not None and vertex_offsets[1] < vertex_offsets[-1]:
            self._connect(vertex_offsets, ghost_ids, local_number)

    def _connect(self, vertex_offsets: Array, ghost_ids: Array, local_number: Array | None) -> None:
        """Tell the owners which ghosts this rank has, and list the neighbours and the portals. Collective."""
        team, first = self.team, vertex_offsets[self.team.rank]
        route = Route(team, owners(vertex_offsets, ghost_ids))
        # The owned vertex behind each ghost on another rank, grouped by that rank.
        self._shared = (route.send(ghost_ids) - first).astype(np.uint32)
        if local_number is not None:
            self._shared = local_number[self._shared]
        self._shared_offsets = route.arrival_offsets
        self._ghost_offsets = ghost_ids.searchsorted(vertex_offsets)  # where each rank's vertices start
        counts = np.diff(self._shared_offsets) + np.diff(self._ghost_offsets)
        self.neighbours = np.flatnonzero(counts).tolist()
        self.portal_offsets = offsets_of(counts[self.neighbours])
        ghosts = np.arange(self.num_owned, self.num_local, dtype=np.uint32)
        groups = [(np.empty(0, np.uint32), False)]  # each has some vertices, and says whether they are ghosts
        for rank, shared in self._split(self._shared, self._shared_offsets):
            own_group = shared, False
            ghost_group = ghosts[self._ghost_offsets[rank] : self._ghost_offsets[rank + 1]], True
            # The higher rank's vertices come first on both ranks, so that their portals match.
            groups += [own_group, ghost_group] if rank < team.rank else [ghost_group, own_group]
        self.portal_vertex = np.concatenate([vertices for vertices, _ in groups])
        self.at_ghost = np.repeat(
            [are_ghosts for _, are_ghosts in groups], [len(vertices) for vertices, _ in groups]
        )
        self.is_thick = is_thick(team.sum(len(ghost_ids)), int(vertex_offsets[-1]))

    @functools.cached_property
    def copies(self) -> Array:
        """The number of ranks on which each local vertex appears. Collective when first read."""
        return self.totals(np.ones(self.num_local, np.int32))

    def _split(self, values: Array, offsets: Array) -> Messages:
        """Return each neighbour with its block of `values`, given where every rank's block starts."""
        return [(rank, values[offsets[rank] : offsets[rank + 1]]) for rank in self.neighbours]

    def _to_ghosts(self, shared: Array, values: Array) -> None:
        """Send values to the ghosts on other ranks, and receive those of this rank's ghosts. Collective.

        `shared` has a value for each entry of `_shared`. What arrives overwrites the ghosts in `values`.
        """
        self.team.exchange(
            self._split(shared, self._shared_offsets), self._split(values[self.ghosts], self._ghost_offsets)
        )

    def _from_ghosts(self, values: Array) -> Array:
        """Send the ghosts' values to their owners, and return those that arrive here. Collective.

        The result has a value for each entry of `_shared`, that is, for each ghost of an owned vertex.
        """
        arrived = np.empty(len(self._shared), values.dtype)
        self.team.exchange(
            self._split(values[self.ghosts], self._ghost_offsets), self._split(arrived, self._shared_offsets)
        )
        return arrived

    def owned(self, values: Array) -> Array:
        """Return the owned vertices' entries of an array over the local vertices. Not collective."""
        return values[: self.num_owned]

    def any_on_ghosts(self, values: Array) -> bool:
        """Return whether a ghost has a value other than 0. Not collective."""
        return bool(values[self.ghosts].any())

    def clear_ghosts(self, values: Array) -> None:
        """Set the values of the ghosts to 0. Not collective."""
        values[self.ghosts] = 0

    def update_ghosts(self, values: Array) -> None:
        """Overwrite each ghost's entry of `values` with its owner's. Collective."""
        if self.neighbours:
            self._to_ghosts(values.take(self._shared, mode="clip"), values)

    def _add_ghosts(self, values: Array) -> None:
        """Add each ghost's value to that of its owner, and leave the ghost's as it is. Collective."""
        if self.neighbours:
            _add_at(values, self._shared, self._from_ghosts(values))

    def add_to_owners(self, values: Array) -> None:
        """Add each ghost's value to that of its owner, and set the ghost's to 0. Collective."""
        self._add_ghosts(values)
        self.clear_ghosts(values)

    def ghost_fractions(self, weights: Array) -> Array:
        """Return for each ghost of an owned vertex its fraction of that vertex's total weight. Collective.

        `weights` has an entry for each local vertex, and the total is over all copies. `deal` splits values
        by these fractions.
        """
        if not self.neighbours:
            return np.empty(0, np.float32)
        theirs, total = self._from_ghosts(weights), weights.astype(np.float32)
        _add_at(total, self._shared, theirs)
        return (theirs / total[self._shared]).astype(np.float32)

    def deal(self, values: Array, fractions: Array) -> None:
        """Split each owned vertex's integer value among the copies of that vertex, in place. Collective.

        Each ghost's value is overwritten with its part, according to the `fractions` from `ghost_fractions`,
        and the owner keeps the remainder. `add_to_owners` undoes this.
        """
        if self.neighbours:
            dealt = np.empty(len(self._shared), np.int64)
            _deal(values, self._shared, fractions, dealt)
            self._to_ghosts(dealt, values)

    def totals(self, values: Array) -> Array:
        """Give every copy of a vertex the sum over all its copies, in place. Return `values`. Collective."""
        self._add_ghosts(values)
        self.update_ghosts(values)
        return values

    def swap(self, rows: Array) -> Array:
        """Send a row through each portal, and return the rows that come from the other ends. Collective."""
        theirs = np.empty_like(rows)
        sends, receives = [], []
        for k, rank in enumerate(self.neighbours):
            portals = slice(self.portal_offsets[k], self.portal_offsets[k + 1])
            sends.append((rank, rows[portals]))
            receives.append((rank, theirs[portals]))
        self.team.exchange(sends, receives)
        return theirs

    @functools.cached_property
    def mail(self) -> Mail:
        """The buffers for sparse updates through the portals, which are made on first use."""
        return Mail(self.team, self.neighbours, self.portal_offsets)
