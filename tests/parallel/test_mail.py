"""News reaches exactly the ranks that it is meant for, even where pairs of ranks share a flag."""

import numpy as np
import pytest
from ranks import WORLD

from mpiflow.exact import portal_updates
from mpiflow.parallel import mail as mails
from mpiflow.parallel.team import Team

pytestmark = pytest.mark.mpi

PORTALS = 5  # between any two ranks


@pytest.mark.parametrize("flags", [1, 3, mails._FLAGS])
@pytest.mark.usefixtures("tiny_pieces")
def test_sparse_news_arrives_once(flags, monkeypatch):
    monkeypatch.setattr(mails, "_FLAGS", flags)
    team, random = Team.of(None), np.random.default_rng(0)
    others = [rank for rank in range(WORLD.size) if rank != WORLD.rank]
    mail = mails.Mail(team, others, PORTALS * np.arange(WORLD.size))
    for share in (0.05, 1, 0, 0.2, 0.05, 0):
        loads = random.integers(1, 99, (WORLD.size, WORLD.size, PORTALS))  # by sender, receiver and portal
        loads *= random.random(loads.shape) < share
        portal_updates.pack_outgoing_loads(
            loads[WORLD.rank, others].ravel(), mail.channel_offsets, mail.outbox, mail.lengths
        )
        largest, has_heard = mail.deliver(team, [WORLD.rank, -WORLD.rank])
        count, _ = portal_updates.unpack(mail.channel_offsets, mail.inbox, 2, mail.rows)
        arrived = np.bincount(mail.rows[:count, 0], mail.rows[:count, 2], PORTALS * len(others))
        assert np.array_equal(arrived, loads[others, WORLD.rank].ravel())
        assert largest == [WORLD.size - 1, 0]
        if count or not share:
            assert has_heard == bool(count)
