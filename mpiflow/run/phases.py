"""The phases by name: balancing -> finishing -> recovery. All collective."""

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


def fresh(name: str, network: Network, options: Options) -> Phase:
    """A phase that starts from whatever flow the network holds, or from a `restore`."""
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


def after(phase: Phase, bounds: Bounds, options: Options) -> Phase:
    """The successor of a phase. The finisher needs fresh `bounds`, and may improve them."""
    network = phase.network
    if phase.successor != "finishing":
        return fresh(str(phase.successor), network, options)
    side = None
    if not phase.from_nothing:
        known = network, phase.excess()[0], bounds.lower, bounds.cut
        side, bounds.cut = guess.choose(*known) if phase.side is None else guess.improve(*known, phase.side)
    finisher = Finisher(network, options.gap, side, options.may_shrink, options.largest)
    finisher.from_nothing = phase.from_nothing
    if phase.is_iteration:
        Phase.restore(finisher, phase.state())  # the flow alone
    return finisher
