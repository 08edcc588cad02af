"""Deciding when a run stops, writes a checkpoint or reports its progress.

Clocks and signals differ between ranks, so the ranks decide together: what is due on one is due on all.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

from mpiflow.parallel.team import Team
from mpiflow.run.options import Options
from mpiflow.run.progress import Reporter

# While polls are at most this far apart, the number of steps between them doubles, up to the limit below.
# Larger values save reductions, but a run notices a stop later.
_SECONDS_BETWEEN_POLLS = 0.02
_MAX_STEPS_BETWEEN_POLLS = 64


class Due(NamedTuple):
    """The actions that are due after a step. They are the same on all ranks."""

    stop: bool = False
    checkpoint: bool = False
    report: bool = False


class Alarm:
    """A run's timers for its time limit, checkpoints and reports, with the user's `stop` callback."""

    def __init__(self, team: Team, stop: Callable[[], bool] | None, reporter: Reporter) -> None:
        self._team, self._stop, self._reporter = team, stop, reporter
        self._start = self._last_poll = self._last_save = time.perf_counter()
        self._steps_between_polls = self._steps_until_poll = 1

    def can_ring(self, options: Options) -> bool:
        """Return whether a `poll` could ever ask for a stop, a checkpoint or a report. Collective."""
        has_timer = options.time_limit is not None or options.checkpoint_every is not None
        return self._team.any(self._stop or has_timer or self._reporter.is_wanted)

    def wants_stop(self, options: Options) -> bool:
        """Return whether this rank is out of time, or was asked to stop. Not collective."""
        out_of_time = (
            options.time_limit is not None and time.perf_counter() - self._start >= options.time_limit
        )
        return out_of_time or bool(self._stop and self._stop())

    def poll(self, options: Options, now: bool = False) -> Due:
        """Return whether a stop, a checkpoint or a report is due on any rank. Collective.

        Call this after every step. While steps are quick, most calls skip the reduction and report that
        nothing is due. With `now`, the call never skips it.
        """
        self._steps_until_poll -= 1
        if self._steps_until_poll > 0 and not now:
            return Due()
        clock = time.perf_counter()
        flags = (
            self.wants_stop(options),
            options.checkpoint_every is not None and clock - self._last_save >= options.checkpoint_every,
            self._reporter.is_due(),
            clock - self._last_poll > _SECONDS_BETWEEN_POLLS,
        )
        stop, checkpoint, report, is_slow = map(bool, self._team.reduce([int(flag) for flag in flags], "MAX"))
        if is_slow or now:
            self._steps_between_polls = 1
        else:
            self._steps_between_polls = min(2 * self._steps_between_polls, _MAX_STEPS_BETWEEN_POLLS)
        self._steps_until_poll, self._last_poll = self._steps_between_polls, clock
        return Due(stop, checkpoint, report)

    def restart(self) -> None:
        """Count the time limit from now."""
        self._start = time.perf_counter()

    def saved(self) -> None:
        """Note that a checkpoint was just written, so that `checkpoint_every` counts from now."""
        self._last_save = time.perf_counter()
