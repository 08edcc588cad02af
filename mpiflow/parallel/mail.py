"""The sparse updates that neighbouring ranks send through their portals in each round.

The buffers are made once and reused, so that a round does not allocate them again. Kernels fill the outbox
and read the inbox, and `Mail.deliver` moves the messages in between.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from mpiflow.compiled.arrays import Array, sparse_zeros
from mpiflow.parallel import team as teams

WORDS_PER_PORTAL = (
    2  # the most 64-bit words in one update: one for the portal and its label, one for its load
)
# The number of flags by which senders announce their messages. More flags cause fewer empty messages, but
# lengthen every round's reduction. It is a prime, so that neighbouring boxes, whose ranks follow regular
# patterns, seldom share a flag.
_FLAGS = 251


def _flag_of(sender: int, receiver: int) -> int:
    """Return the index of the flag that announces a message from one rank to another."""
    return (16 * sender + receiver) % _FLAGS


class Mail:
    """An outbox and an inbox for updates at the portals, and their delivery.

    The portals are grouped in *channels*, each to one neighbour and small enough for one message. Channel k
    has the portals from `channel_offsets[k]` to `channel_offsets[k + 1]`. In both boxes it starts at the word
    `WORDS_PER_PORTAL * channel_offsets[k] + k`, which holds its number of updates. The updates follow.

    A channel without updates is sent as no bytes, or not at all. Whoever reads a channel of the inbox must
    therefore set its number of updates back to 0, or the same updates would be read again.
    """

    def __init__(self, team: teams.Team, neighbours: list[int], portal_offsets: Array) -> None:
        max_portals = max(teams.MAX_MESSAGE_BYTES // (8 * WORDS_PER_PORTAL) - 1, 1)  # in one channel
        self._team = team
        self._ranks: list[int] = []  # the neighbour at the other end of each channel
        first_portals = []
        for rank, (start, stop) in zip(neighbours, itertools.pairwise(portal_offsets.tolist()), strict=True):
            for first in range(start, stop, max_portals):
                self._ranks.append(rank)
                first_portals.append(first)
        self.channel_offsets = np.array([*first_portals, portal_offsets[-1]])
        starts = WORDS_PER_PORTAL * self.channel_offsets + np.arange(len(self.channel_offsets))
        self.outbox, self.inbox = sparse_zeros(starts[-1], np.int64), sparse_zeros(starts[-1], np.int64)
        self.lengths = np.zeros(len(self._ranks), np.int64)  # the bytes that each channel is to send next
        # Room to unpack the updates that arrive, as rows of portal, label and load.
        self.rows = sparse_zeros(3 * portal_offsets[-1], np.int64).reshape(-1, 3)
        # The same memory as rows of portal and label in 32 bits, which touch only a third of the pages.
        self.short_rows = self.rows.reshape(-1).view(np.int32).reshape(-1, 2)
        self._flags_out = [_flag_of(team.rank, rank) for rank in self._ranks]
        self._flags_in = [_flag_of(rank, team.rank) for rank in self._ranks]
        spans = list(itertools.pairwise(starts))
        self._sent = [self.outbox[start:stop].view(np.uint8).data for start, stop in spans]
        self._received = [self.inbox[start:stop].view(np.uint8).data for start, stop in spans]

    def deliver(self, active_ranks: teams.Team, counts: Sequence[int]) -> tuple[list[int], bool]:
        """Send the outbox's channels that have updates, and receive into the inbox. Collective.

        Only the `active_ranks` take part. Returns the maximum of each of the `counts` over those ranks, and
        whether any message, even an empty one, came to this rank. `lengths` is reset to 0.

        In most rounds few ranks have updates. So the reduction of the counts also carries a fixed number of
        flags, which tell each rank which neighbours to wait for. Pairs of ranks may share a flag, and a
        sender without updates then sends an empty message.
        """
        lengths = self.lengths.tolist()
        own = np.zeros(_FLAGS + len(counts), np.int64)
        own[_FLAGS:] = counts
        for flag in itertools.compress(self._flags_out, lengths):
            own[flag] = 1
        shared = active_ranks.reduce(own, "MAX").data
        sends = [
            (self._ranks[channel], self._sent[channel][: lengths[channel]])
            for channel, flag in enumerate(self._flags_out)
            if shared[flag]
        ]
        receives = [
            (self._ranks[channel], self._received[channel])
            for channel, flag in enumerate(self._flags_in)
            if shared[flag]
        ]
        self._team.exchange_buffers(sends, receives)
        self.lengths.fill(0)
        return shared[_FLAGS:].tolist(), bool(receives)
