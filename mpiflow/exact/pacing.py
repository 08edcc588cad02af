"""How work is counted, and how often it pauses for signals and checkpoints.

Long computations are generators (`Steps`). Each `yield` is a pause, at which the solver may report progress,
save a checkpoint or stop. Those actions are collective, so all ranks must pause equally often.
"""

from mpiflow.network.network import Network
from mpiflow.network.phase import Steps
from mpiflow.parallel.team import Team

# Work is counted in adjacency entries looked at. Less work between pauses lets a run answer a signal sooner,
# but every pause makes all ranks wait for each other. Other modules read this as `pacing.WORK_BETWEEN_PAUSES`
# and never copy it, so that a test can shorten all pauses here.
WORK_BETWEEN_PAUSES = 1 << 24
# What one exchange with the neighbouring ranks is taken to cost, in the same unit. The lengths of rounds are
# multiples of it. A larger value makes fewer and longer rounds, in which ranks act on older labels.
WORK_OF_AN_EXCHANGE = 1 << 15


def in_step(team: Team, steps: Steps, at_every_pause: bool = False) -> Steps:
    """Run each rank's own `steps`, and pause on all ranks together until the steps of all have ended.
    Collective.

    The `steps` may pause a different number of times on each rank. A rank joins the next common pause once it
    has done `pacing.WORK_BETWEEN_PAUSES` of work, or with `at_every_pause` as soon as its own steps pause.
    """
    while True:
        pause_at = team.traffic.work + (0 if at_every_pause else WORK_BETWEEN_PAUSES)
        unfinished = False
        for _ in steps:
            if team.traffic.work >= pause_at:
                unfinished = True
                break
        if not team.any(unfinished):
            return
        yield


def on_active_ranks(network: Network, steps: Steps) -> Steps:
    """Wrap `steps` that involve only the active ranks, so that all ranks pause together. Collective.

    The other ranks meet the active ones only at the pauses, so that the many short rounds in between do not
    wait for them.
    """
    team, active_ranks = network.team, network.active_ranks
    if active_ranks.size == team.size and team.size > 1:
        return steps
    return in_step(team, steps, at_every_pause=active_ranks.size > 1)
