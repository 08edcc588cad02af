"""What the solver's loop needs from a method or a stage of one."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

from mpiflow.compiled.arrays import Array
from mpiflow.network import certificate
from mpiflow.network.certificate import Cut
from mpiflow.network.network import Network

# A collective computation that pauses after bounded work, with no load in transit between ranks.
Steps: TypeAlias = Iterator[None]


@dataclass
class State:
    """All that a phase needs to go on: fixed-point flows on the links, and a few counters."""

    flows: dict[str, Array]  # "flow" always, and "previous_flow" with momentum
    fraction_bits: int = 0
    counters: dict[str, int] = field(default_factory=dict)
    # By vertex, from a lone rank and for one. They save time, and a phase can go on without them.
    hints: dict[str, Array] = field(default_factory=dict)
    guess: Array | None = None  # of the source side, on the owned vertices


class Phase:
    """Works on the network's own integer flow, unless a subclass keeps a finer one. All collective."""

    name = ""
    successor: str | None = None  # the name of the phase that takes over
    # The paper's methods make many quick steps on a fixed-point flow, the same on any number of ranks.
    is_iteration = False
    bits = 0  # of that flow's fractions
    from_nothing = False  # whether the phase leaves, or starts with, no flow at all
    side: Array | None = None  # once it is done: its own guess of the source side, if it has one

    def __init__(self, network: Network) -> None:
        self.network = network
        self.done = False

    @property
    def is_optimal(self) -> bool:
        """Whether the phase has just proved its cut the minimum with the smallest source side."""
        return False

    @property
    def is_feasible(self) -> bool:
        """Whether the network holds a flow, and not just a pseudoflow."""
        return False

    def close(self) -> None:
        """Free what an unfinished phase holds."""

    def keep_state_only(self) -> None:
        """Free all but what `state` and `excess` need, when the run has ended. Not collective."""

    def advance(self, step: int) -> None:
        """Do a bounded amount of work, after `step` earlier steps."""
        raise NotImplementedError

    def wants_bounds(self, steps: int) -> bool:
        """Whether to see, after so many steps, if the gap is small enough."""
        return True

    def excess(self) -> tuple[Array, int]:
        """The fixed-point excess of the owned vertices, and its fraction bits."""
        excess = self.network.excess
        if self.network.team.any(self.network.halo.any_on_ghosts(excess)):
            excess = excess.copy()
            self.network.halo.add_to_owners(excess)
        return excess[: self.network.num_owned], 0

    def bounds(self) -> tuple[int, Cut]:
        excess, bits = self.excess()
        return certificate.lower_bound(self.network, excess, bits), self.cut(excess)

    def cut(self, excess: Array) -> Cut:
        return certificate.best_threshold_cut(self.network, excess)

    def state(self) -> State:
        return State({"flow": self.network.link_flow()})

    def restore(self, state: State) -> None:
        """Take over from a checkpoint or another phase."""
        # Capacities are whole, so rounding keeps a flow within them.
        half = (1 << state.fraction_bits) >> 1
        self.network.set_link_flow((state.flows["flow"] + half) >> state.fraction_bits)


class SteppedPhase(Phase):
    """A phase written as a generator that pauses."""

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._steps: Steps | None = None

    def run(self) -> Steps:
        raise NotImplementedError

    def advance(self, step: int) -> None:
        self._steps = self._steps or self.run()
        self.done = next(self._steps, "ended") == "ended"
        if self.done:
            self._steps = None

    def close(self) -> None:
        self._steps = None
