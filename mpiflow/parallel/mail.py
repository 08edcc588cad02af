"""Short news between the two ends of portals, in buffers that last, so that a round allocates nothing."""

import itertools

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.parallel import team as teams

WORDS_A_PORTAL = 2


class Mail:
    """The portals are grouped in *lanes*, each to one neighbour and small enough for one message.

    Lane k starts at the word `WORDS_A_PORTAL * lanes[k] + k` of both boxes, with its number of entries.
    """

    def __init__(self, team: teams.Team, neighbours: list[int], portal_offsets: Array) -> None:
        longest = max(teams.MAX_MESSAGE_BYTES // (8 * WORDS_A_PORTAL) - 1, 1)
        groups = zip(neighbours, itertools.pairwise(portal_offsets.tolist()), strict=True)
        firsts = [(rank, first) for rank, group in groups for first in range(*group, longest)]
        self.lanes = np.array([first for _, first in firsts] + [portal_offsets[-1]])
        starts = WORDS_A_PORTAL * self.lanes + np.arange(len(self.lanes))
        self.outbox, self.inbox = np.empty(starts[-1], np.int64), np.empty(starts[-1], np.int64)
        self.lengths = np.zeros(len(firsts), np.int64)  # of the next messages, in bytes
        self.rows = np.empty((portal_offsets[-1], 3), np.int64)  # for what has arrived
        self.short_rows = self.rows.reshape(-1).view(np.int32).reshape(-1, 2)  # touch a third of the pages
        self._team, self._ranks = team, [rank for rank, _ in firsts]
        self._sent, self._received = (
            [box[start:stop].view(np.uint8).data for start, stop in itertools.pairwise(starts)]
            for box in (self.outbox, self.inbox)
        )

    def deliver(self) -> None:
        """Collective among neighbours."""
        self._team.trade(self._ranks, self._sent, self.lengths.tolist(), self._received)
