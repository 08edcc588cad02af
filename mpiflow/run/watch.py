"""The clocks of a run: time by phase, and when to report, save or stop."""

import dataclasses
import resource
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from mpiflow.parallel.team import Team
from mpiflow.run.options import Options
from mpiflow.run.result import Progress

_SECONDS_BETWEEN_POLLS = 0.02
_SECONDS_BETWEEN_REPORTS = 0.25


class Due(NamedTuple):
    stop: bool = False
    checkpoint: bool = False
    report: bool = False


def peak_bytes() -> int:
    """The most memory that this process has held."""
    with suppress(OSError), open("/proc/self/status") as status:
        # getrusage would also count the launcher's peak from before it executed us.
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


class Watch:
    """Clocks differ between ranks, so whatever depends on one is decided together, in `poll`."""

    def __init__(
        self,
        team: Team,
        progress: Callable[[Progress], None] | None = None,
        stop: Callable[[], bool] | None = None,
    ) -> None:
        self.team, self.progress, self._stop = team, progress, stop
        self.wants_reports = team.any(progress is not None)
        self.costs: dict[str, Counter[str]] = defaultdict(Counter)  # by phase: seconds, and `Traffic`
        self._start = self._lap_start = self._polled = self._saved = self._next_report = time.perf_counter()
        self._steps_between_polls = self._steps_to_poll = 1

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        start, before = time.perf_counter(), dataclasses.replace(self.team.traffic)
        yield
        after = vars(self.team.traffic)
        self.costs[phase].update({name: after[name] - value for name, value in vars(before).items()})
        self.costs[phase].update({"seconds": time.perf_counter() - start})

    def seconds(self) -> dict[str, float]:
        """Collective. Rank 0's time by phase since the last `lap`."""
        seconds = {phase: float(cost["seconds"]) for phase, cost in self.costs.items()}
        return self.team.broadcast({**seconds, "total": time.perf_counter() - self._lap_start})

    def lap(self) -> None:
        self.costs.clear()
        self._lap_start = time.perf_counter()

    def poll(self, options: Options, now: bool = False) -> Due:
        """Collective. Call after every step; quick steps share one reduction, unless asked for `now`."""
        self._steps_to_poll -= 1
        if self._steps_to_poll > 0 and not now:
            return Due()
        clock = time.perf_counter()
        out_of_time = options.time_limit is not None and self.elapsed >= options.time_limit
        flags = (
            out_of_time or bool(self._stop and self._stop()),
            options.checkpoint_every is not None and clock - self._saved >= options.checkpoint_every,
            self.wants_reports and clock >= self._next_report,
            clock - self._polled > _SECONDS_BETWEEN_POLLS,
        )
        *due, slow = map(bool, self.team.reduce([int(flag) for flag in flags], "MAX"))
        self._steps_between_polls = 1 if slow or now else min(2 * self._steps_between_polls, 64)
        self._steps_to_poll, self._polled = self._steps_between_polls, clock
        return Due(*due)

    def show(self, progress: Progress) -> None:
        if self.progress:
            self.progress(progress)

    def saved(self) -> None:
        self._saved = time.perf_counter()

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Bounds computed only to be shown get at most a twentieth of the time."""
        start = time.perf_counter()
        yield
        end = time.perf_counter()
        self._next_report = end + max(_SECONDS_BETWEEN_REPORTS, 20 * (end - start))
