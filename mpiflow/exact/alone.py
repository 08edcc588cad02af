"""Each rank solving its own region with the portals shut, which needs no exchange."""

import numpy as np

from mpiflow.arrays import Array
from mpiflow.exact.labelling import WORK_BETWEEN_PAUSES, Labelling, Steps
from mpiflow.exact.labels import UNREACHED
from mpiflow.graph.network import Network
from mpiflow.graph.scale import UNIT_LIMIT
from mpiflow.kernel import kernel
from mpiflow.parallel.team import Team


def in_step(team: Team, steps: Steps) -> Steps:
    """Collective. Run each rank's own `steps`, pausing on all ranks together until all have ended."""
    while True:
        pause_at = team.traffic.work + WORK_BETWEEN_PAUSES
        unfinished = any(team.traffic.work >= pause_at for _ in steps)
        if not team.any(unfinished):
            return
        yield


def guess_crossings(network: Network, to_deficit: Labelling) -> None:
    """Collective. Where flow must pass through one region after another, let all of them start at once.

    The upstream copy of a boundary vertex gets a deficit, and the downstream copy as much excess, which
    leaves their sum alone. What the two regions then disagree on is left near the boundary.
    """
    halo, label = network.halo, to_deficit.label
    reached = label[label != UNREACHED]
    nearest, farthest = (int(reached.min()), int(reached.max())) if len(reached) else (0, 0)
    is_supplied = np.any(network.excess > 0)
    own = np.empty((len(halo.portal_vertex), 5), np.int64)
    # A region that holds deficits and no excess is downstream of any that holds no deficits.
    middle = 0 if nearest == 0 and not is_supplied else (nearest + farthest) // 2
    own[:, 0], own[:, 1], own[:, 2] = np.arange(len(own)), nearest, middle
    widths = np.zeros((len(own), 2))
    _add_widths(*network.adjacency, network.residual, halo.portal_vertex, widths)
    own[:, 3:] = np.minimum(widths, min(network.total_supply, network.total_demand))
    theirs = halo.swap(own)
    # A region is upstream of another if all of it is further from the deficits than most of the other.
    guess = np.where(theirs[:, 1] > own[:, 2], np.minimum(own[:, 3], theirs[:, 4]), 0)
    guess -= np.where(own[:, 1] > theirs[:, 2], np.minimum(own[:, 4], theirs[:, 3]), 0)
    total = network.team.reduce([np.abs(guess).sum(dtype=float)])[0]
    if total + max(network.total_supply, network.total_demand) < UNIT_LIMIT / 2:
        np.add.at(network.excess, halo.portal_vertex, guess)


@kernel
def _add_widths(first: Array, entries: Array, residual: Array, vertices: Array, widths: Array) -> None:
    """The residual capacity out of and into each of `vertices`."""
    for row in range(len(vertices)):
        for k in range(first[vertices[row]], first[vertices[row] + 1]):
            if entries[k, 0] < len(first) - 1:
                widths[row, 0] += residual[entries[k, 1]]
                widths[row, 1] += residual[entries[k, 1] ^ 1]
