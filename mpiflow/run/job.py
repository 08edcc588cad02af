"""The interface between the driver in `mpiflow.jobs` and the code that solves a problem.

The driver hands that code a `Job`, and gets back a `Work`, which it runs, saves and concludes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from mpiflow.graph.record import GraphRecord
from mpiflow.run.checkpoint import Checkpoints, Snapshot
from mpiflow.run.options import Options
from mpiflow.run.watch import Watch


class Job(NamedTuple):
    """A run whose files are checked and whose graph is loaded. It resumes from `snapshot`, if it has one."""

    graph: GraphRecord
    options: Options
    watch: Watch
    checkpoints: Checkpoints
    snapshot: Snapshot | None = None

    def save(self, take_snapshot: Callable[[], Snapshot], finished: bool = False) -> None:
        """Write the state that `take_snapshot` returns to the checkpoint, if the run has one. Collective.

        This also restarts the timer of `checkpoint_every`.
        """
        if self.options.checkpoint:
            with self.watch.timing("checkpoint"):
                self.checkpoints.write(self.graph, take_snapshot(), finished)
            self.watch.alarm.saved()


class Outcome(Protocol):
    """What the driver and the reports need of any job's result, such as a `Result`."""

    method: str
    steps: int
    ranks: int
    finisher_ranks: int
    seconds: dict[str, float]
    peak_rank_bytes: int

    def summary(self) -> dict[str, Any]:
        """Return the facts that `--json` prints."""


class Work(Protocol):
    """The computation of a job. The driver decides when it is saved. All methods are collective."""

    def run(self, save: Callable[[], None]) -> bool:
        """Work until done, calling `save` when a checkpoint is due. Return False if stopped first."""

    def snapshot(self) -> Snapshot:
        """Return the current state, in a form from which any number of ranks can resume."""

    def conclude(self, finished: bool) -> Outcome | None:
        """Write the result file, if the run has one, and return what there is to report."""
