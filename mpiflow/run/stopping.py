"""When to stop, save or report. Clocks and signals differ between ranks, so they decide together."""

import time
from collections.abc import Callable
from typing import NamedTuple

from mpiflow.parallel.team import Team
from mpiflow.run.options import Options
from mpiflow.run.progress import Reporter

_SECONDS_BETWEEN_POLLS = 0.02
_MAX_STEPS_BETWEEN_POLLS = 64


class Due(NamedTuple):
    stop: bool = False
    checkpoint: bool = False
    report: bool = False


class Alarm:
    def __init__(self, team: Team, stop: Callable[[], bool] | None, reporter: Reporter) -> None:
        self._team, self._stop, self._reporter = team, stop, reporter
        self._start = self._polled = self._saved = time.perf_counter()
        self._steps_between_polls = self._steps_to_poll = 1

    def can_ring(self, options: Options) -> bool:
        """Return whether a `poll` could ever ask for a stop, a checkpoint or a report. Collective."""
        timers = options.time_limit, options.checkpoint_every
        return self._team.any(self._stop or timers != (None, None) or self._reporter.is_wanted)

    def poll(self, options: Options, now: bool = False) -> Due:
        """Collective. Call after every step; quick steps share one reduction, unless asked for `now`."""
        self._steps_to_poll -= 1
        if self._steps_to_poll > 0 and not now:
            return Due()
        clock = time.perf_counter()
        out_of_time = options.time_limit is not None and clock - self._start >= options.time_limit
        flags = (
            out_of_time or bool(self._stop and self._stop()),
            options.checkpoint_every is not None and clock - self._saved >= options.checkpoint_every,
            self._reporter.is_due(),
            clock - self._polled > _SECONDS_BETWEEN_POLLS,
        )
        *due, slow = map(bool, self._team.reduce([int(flag) for flag in flags], "MAX"))
        self._steps_between_polls = (
            1 if slow or now else min(2 * self._steps_between_polls, _MAX_STEPS_BETWEEN_POLLS)
        )
        self._steps_to_poll, self._polled = self._steps_between_polls, clock
        return Due(*due)

    def restart(self) -> None:
        """Count the time limit from now."""
        self._start = time.perf_counter()

    def saved(self) -> None:
        self._saved = time.perf_counter()
