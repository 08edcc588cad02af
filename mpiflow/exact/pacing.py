"""How work is counted, and how often it pauses for signals and checkpoints."""

from mpiflow.network.phase import Steps
from mpiflow.parallel.team import Team

# Work is counted in adjacency entries looked at.
WORK_BETWEEN_PAUSES = 1 << 24
WORK_OF_AN_EXCHANGE = 1 << 15


def in_step(team: Team, steps: Steps) -> Steps:
    """Collective. Run each rank's own `steps`, pausing on all ranks together until all have ended."""
    while True:
        pause_at = team.traffic.work + WORK_BETWEEN_PAUSES
        unfinished = any(team.traffic.work >= pause_at for _ in steps)
        if not team.any(unfinished):
            return
        yield
