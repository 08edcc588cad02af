"""Short news between the two ends of portals, in buffers that last, so that a round allocates nothing."""

import itertools
from collections.abc import Sequence

import numpy as np

from mpiflow.compiled.arrays import Array, sparse_zeros
from mpiflow.parallel import team as teams

WORDS_A_PORTAL = 2
_FLAGS = 251  # a prime, so that the regular numbers of neighbouring boxes seldom share a flag


def _flag_of(sender: int, receiver: int) -> int:
    return (16 * sender + receiver) % _FLAGS


class Mail:
    """The portals are grouped in *lanes*, each to one neighbour and small enough for one message.

    Lane k starts at the word `WORDS_A_PORTAL * lanes[k] + k` of both boxes, with its number of entries.
    A lane without news is sent as no bytes, or not at all. Whoever reads a lane of the inbox must therefore
    set its number of entries back to 0, or the same news would be read again.
    """

    def __init__(self, team: teams.Team, neighbours: list[int], portal_offsets: Array) -> None:
        longest = max(teams.MAX_MESSAGE_BYTES // (8 * WORDS_A_PORTAL) - 1, 1)
        groups = zip(neighbours, itertools.pairwise(portal_offsets.tolist()), strict=True)
        firsts = [(rank, first) for rank, group in groups for first in range(*group, longest)]
        self.lanes = np.array([first for _, first in firsts] + [portal_offsets[-1]])
        starts = WORDS_A_PORTAL * self.lanes + np.arange(len(self.lanes))
        self.outbox, self.inbox = sparse_zeros(starts[-1], np.int64), sparse_zeros(starts[-1], np.int64)
        self.lengths = np.zeros(len(firsts), np.int64)  # of the next messages, in bytes
        self.rows = sparse_zeros(3 * portal_offsets[-1], np.int64).reshape(-1, 3)  # for what has arrived
        self.short_rows = self.rows.reshape(-1).view(np.int32).reshape(-1, 2)  # touch a third of the pages
        self._team, self._ranks = team, [rank for rank, _ in firsts]
        self._flags_out = [_flag_of(team.rank, rank) for rank in self._ranks]
        self._flags_in = [_flag_of(rank, team.rank) for rank in self._ranks]
        self._sent, self._received = (
            [box[start:stop].view(np.uint8).data for start, stop in itertools.pairwise(starts)]
            for box in (self.outbox, self.inbox)
        )

    def deliver(self, active_ranks: teams.Team, counts: Sequence[int]) -> tuple[list[int], bool]:
        """Send the lanes that have news. Return the largest value of each of the `counts` on any rank, and
        whether a message came to this one. Collective among the `active_ranks`.

        In most rounds few ranks have news. So the reduction of the counts also carries a fixed number of
        flags, which tell each rank which neighbours to wait for. Pairs of ranks may share a flag, and one
        without news then sends an empty message.
        """
        lengths, own = self.lengths.tolist(), np.zeros(_FLAGS + len(counts), np.int64)
        own[_FLAGS:] = counts
        for flag in itertools.compress(self._flags_out, lengths):
            own[flag] = 1
        shared = active_ranks.reduce(own, "MAX").data
        sends = [
            (self._ranks[lane], self._sent[lane][: lengths[lane]])
            for lane, flag in enumerate(self._flags_out)
            if shared[flag]
        ]
        receives = [
            (self._ranks[lane], self._received[lane])
            for lane, flag in enumerate(self._flags_in)
            if shared[flag]
        ]
        self._team.trade(sends, receives)
        self.lengths.fill(0)
        return shared[_FLAGS:].tolist(), bool(receives)
