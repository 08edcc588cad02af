"""Showing a run's bounds as it goes, and keeping their history."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpiflow.parallel.team import Team
from mpiflow.run.result import Progress

# The shortest time between two reports. A larger value computes fewer bounds, but the display lags more.
_SECONDS_BETWEEN_REPORTS = 0.25
# The next report waits this many times as long as the last one took. A larger value leaves more of the time
# to solving, but reports on large graphs become rarer.
_WAIT_PER_REPORT_TIME = 20
# A history of this length drops every other entry. A larger value keeps more detail, but makes checkpoints
# and result files larger.
_MAX_HISTORY = 2000


class Reporter:
    """The caller of the user's progress callback, which also decides when the next report is due.

    Making one is collective. Any of the ranks may have a `callback`, and `is_wanted` says whether one has.
    """

    def __init__(self, team: Team, callback: Callable[[Progress], None] | None) -> None:
        self._callback, self.is_wanted = callback, team.any(callback is not None)
        self._next_report = time.perf_counter()

    def silence(self) -> None:
        """Drop the callback, so that no more reports are due or shown."""
        self._callback, self.is_wanted = None, False

    def is_due(self) -> bool:
        """Return whether a progress report is wanted, and its time has come by this rank's clock."""
        return self.is_wanted and time.perf_counter() >= self._next_report

    def show(self, progress: Progress) -> None:
        """Pass `progress` to this rank's callback, if it has one."""
        if self._callback:
            self._callback(progress)

    @contextmanager
    def paced(self) -> Iterator[None]:
        """Time a block that makes a report, and schedule the next so that reports take little of the run."""
        start = time.perf_counter()
        yield
        end = time.perf_counter()
        self._next_report = end + max(_SECONDS_BETWEEN_REPORTS, _WAIT_PER_REPORT_TIME * (end - start))


class History:
    """The record of a run's bounds over time, which continues when the run is resumed.

    `clock` returns the seconds that this process has worked on the run, and `earlier_seconds` is the time
    that the run had taken before its checkpoint. For each of the `entries`, `objectives` has the paper's
    objective ½‖y‖², or NaN if that was not measured. `restarts` has the seconds and the steps at each
    resumption.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self.entries: list[Progress] = []
        self.objectives: list[float] = []
        self.restarts: list[tuple[float, int]] = []
        self.earlier_seconds, self._clock = 0.0, clock
        # If the solver works on a reduction, this turns its phase and bounds into those that users see.
        self.restate: Callable[[str, Any, Any], tuple[str, Any, Any]] = lambda *entry: entry
        self.forget_bounds()

    def forget_bounds(self) -> None:
        """Reset the best bounds so far, as is needed when the capacities change. The entries stay."""
        self.best_bounds: tuple[int | float, int | float] = (-math.inf, math.inf)

    @property
    def seconds(self) -> float:
        """The run's total time so far, including the time before it was resumed."""
        return self.earlier_seconds + self._clock()

    def note(
        self, phase: str, steps: int, lower: int | float, upper: int | float, objective: float = math.nan
    ) -> Progress:
        """Append and return an entry with the current time. A full history first drops every other entry."""
        if len(self.entries) >= _MAX_HISTORY:
            del self.entries[1::2], self.objectives[1::2]
        self.entries.append(Progress(self.seconds, phase, steps, lower, upper))
        self.objectives.append(objective)
        return self.entries[-1]

    def note_bounds(
        self, phase: str, steps: int, lower: int | float, upper: int | float, objective: float
    ) -> Progress:
        """Merge new bounds into the best ones so far, and append and return an entry with the best.

        A method's own bounds can get worse, as when its flow is rounded, but those in the history never do.
        """
        phase, lower, upper = self.restate(phase, lower, upper)
        self.best_bounds = max(lower, self.best_bounds[0]), min(upper, self.best_bounds[1])
        return self.note(phase, steps, *self.best_bounds, objective)

    def stored(self) -> dict[str, Any]:
        """Return the history as facts for a checkpoint."""
        return {
            "history": self.entries,
            "objectives": self.objectives,
            "restarts": self.restarts,
            "seconds": self.seconds,
        }

    def resume(self, facts: Mapping[str, Any]) -> None:
        """Continue the history in a checkpoint's facts, and note the restart.

        The checkpoints of early releases have no objectives and no restarts.
        """
        self.entries = [Progress(*entry) for entry in facts["history"]]
        self.objectives = list(facts.get("objectives", [math.nan] * len(self.entries)))
        self.restarts = [*facts.get("restarts", []), (facts["seconds"], facts["steps"])]
        self.earlier_seconds = facts["seconds"]
