"""The interface between the solver's loop and the algorithms that it runs.

A run goes through phases, such as balancing, finishing and recovery. The loop advances the current phase by
one step at a time. Between steps it may ask for bounds, save the phase's state, or stop.
"""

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
    fraction_bits: int = 0  # of the flows
    counters: dict[str, int] = field(default_factory=dict)
    # Arrays by vertex that a rank saves when it works alone, and uses if it is alone again. They save time,
    # and a phase can go on without them.
    hints: dict[str, Array] = field(default_factory=dict)
    guess: Array | None = None  # of the source side, on the owned vertices


class Phase:
    """An algorithm that improves a network's pseudoflow, a step at a time.

    It works on the network's own integer flow, unless a subclass keeps a finer one. All ranks must call the
    methods together, except where a docstring says otherwise.
    """

    name = ""
    successor: str | None = None  # the name of the phase that takes over
    # Whether this is one of the paper's methods. Those make many quick steps on a fixed-point flow, which is
    # the same on any number of ranks.
    is_iteration = False
    bits = 0  # the fraction bits of that fixed-point flow
    from_nothing = False  # whether the phase leaves, or starts with, no flow at all
    side: Array | None = None  # once the phase is done: its own guess of the source side, if it has one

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
        """Do one step, which is a bounded amount of work. `step` is the number of earlier steps."""
        raise NotImplementedError

    def wants_bounds(self, steps: int) -> bool:
        """Return whether the solver should compute the bounds and test the gap after this number of steps."""
        return True

    def excess(self) -> tuple[Array, int]:
        """Return the fixed-point excess of the owned vertices, and its fraction bits. Collective."""
        excess = self.network.excess
        if self.network.team.any(self.network.halo.any_on_ghosts(excess)):
            excess = excess.copy()
            self.network.halo.add_to_owners(excess)
        return excess[: self.network.num_owned], 0

    def bounds(self) -> tuple[int, Cut]:
        """Return a lower bound on the maximum flow in units, and a cut as the upper bound. Collective."""
        excess, bits = self.excess()
        return certificate.lower_bound(self.network, excess, bits), self.cut(excess)

    def cut(self, excess: Array) -> Cut:
        """Return the best cut that the phase can tell from the `excess` of the owned vertices. Collective."""
        return certificate.best_threshold_cut(self.network, excess)

    def state(self) -> State:
        """Return what `restore` needs to go on from here. Its arrays may be those that the phase works on."""
        return State({"flow": self.network.link_flow()})

    def restore(self, state: State) -> None:
        """Take over the state of a checkpoint or another phase, rounding its flow to units. Collective."""
        # Capacities are whole, so rounding keeps a flow within them.
        half = (1 << state.fraction_bits) >> 1
        self.network.set_link_flow((state.flows["flow"] + half) >> state.fraction_bits)


class SteppedPhase(Phase):
    """A phase written as the generator `run`. Each step runs it up to its next pause."""

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._steps: Steps | None = None

    def run(self) -> Steps:
        """Do all the work of the phase, and yield wherever the run may stop or be saved. Collective."""
        raise NotImplementedError

    def advance(self, step: int) -> None:
        """Run the generator `run` up to its next pause, and set `done` if it has ended. Collective."""
        if self._steps is None:
            self._steps = self.run()
        self.done = next(self._steps, "ended") == "ended"
        if self.done:
            self._steps = None

    def close(self) -> None:
        """Drop the generator, which frees the arrays that it holds."""
        self._steps = None
