"""Creating the phases of a run, which follow each other as balancing, finishing and recovery."""

from typing import cast

from mpiflow.balancing.concurrent import Accelerated, Concurrent
from mpiflow.balancing.plane_sweeps import PlaneSweeps
from mpiflow.balancing.randomized import Randomized
from mpiflow.balancing.sweeps import Sweeps
from mpiflow.exact import guess
from mpiflow.exact.finisher import Finisher
from mpiflow.exact.recovery import Recovery
from mpiflow.network.lattice import LatticeNetwork
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.network import Network
from mpiflow.network.phase import Phase
from mpiflow.run.bounds import Bounds
from mpiflow.run.options import Options


def create(name: str, network: Network, options: Options) -> Phase:
    """Create the phase called `name`. The options and the network choose the balancing method. Collective.

    Balancing starts from no flow, and the other phases from the flow that the network holds. Call the phase's
    `restore` to start from a saved state instead.
    """
    if name == "recovery":
        return Recovery(network, options.acyclic)
    if name == "finishing":
        return Finisher(network, options.gap, None, options.may_shrink, options.largest)
    if options.method == "randomized":
        return Randomized(cast(ListedNetwork, network), options.seed, options.noise)
    if options.method == "auto" and isinstance(network, LatticeNetwork):
        return PlaneSweeps(network, options.gap)
    if options.method == "auto":
        return Sweeps(cast(ListedNetwork, network), options.gap)
    return Accelerated(network) if options.method == "accelerated" else Concurrent(network)


def successor_of(phase: Phase, bounds: Bounds, options: Options) -> Phase:
    """Create the phase that follows `phase`, and hand the flow over to it. Collective.

    A finisher also gets a guess of the source side, unless `phase` leaves no flow. The guess needs `bounds`
    that are up to date, and may replace `bounds.cut` with a smaller cut.
    """
    network = phase.network
    if phase.successor != "finishing":
        return create(str(phase.successor), network, options)
    side = None
    if not phase.from_nothing:
        excess, _ = phase.excess()
        if phase.side is None:
            side, bounds.cut = guess.choose(network, excess, bounds.lower, bounds.cut)
        else:
            side, bounds.cut = guess.improve(network, excess, bounds.lower, bounds.cut, phase.side)
    finisher = Finisher(network, options.gap, side, options.may_shrink, options.largest)
    finisher.from_nothing = phase.from_nothing
    if phase.is_iteration:
        # The base method only rounds and sets the flow. The finisher's own would also discard the guess.
        Phase.restore(finisher, phase.state())
    return finisher
