"""How work is counted, and how often it pauses for signals and checkpoints."""

from mpiflow.network.network import Network
from mpiflow.network.phase import Steps
from mpiflow.parallel.team import Team

# Work is counted in adjacency entries looked at. Less work between pauses lets a run answer a signal sooner,
# but every pause makes all ranks wait for each other. Other modules read this as `pacing.WORK_BETWEEN_PAUSES`
# and never copy it, so that a test can shorten all pauses here.
WORK_BETWEEN_PAUSES = 1 << 24
WORK_OF_AN_EXCHANGE = 1 << 15


def in_step(team: Team, steps: Steps, at_every_pause: bool = False) -> Steps:
    """Collective. Run each rank's own `steps`, pausing on all ranks together until all have ended."""
    while True:
        pause_at = team.traffic.work + (0 if at_every_pause else WORK_BETWEEN_PAUSES)
        unfinished = any(team.traffic.work >= pause_at for _ in steps)
        if not team.any(unfinished):
            return
        yield


def on_active_ranks(network: Network, steps: Steps) -> Steps:
    """Collective. Run `steps` that involve only the crew. The other ranks meet it only at its pauses, so
    that its many short rounds do not wait for them."""
    team, active_ranks = network.team, network.active_ranks
    return (
        steps
        if active_ranks.size == team.size > 1
        else in_step(team, steps, at_every_pause=active_ranks.size > 1)
    )
