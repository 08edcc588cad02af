"""Measuring what a run costs: the time and the traffic of each phase, and the peak memory."""

import resource
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mpiflow.parallel.team import Team
from mpiflow.run.progress import Reporter
from mpiflow.run.result import Progress
from mpiflow.run.stopping import Alarm


def peak_bytes() -> int:
    """Return the peak resident memory of this process, in bytes."""
    with suppress(OSError), open("/proc/self/status") as status:
        # Prefer /proc, because getrusage also counts the peak of the launcher that exec'd this program.
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit


class Watch:
    """The stopwatch of a run, which adds up time and traffic by phase. Making one is collective.

    It also holds the run's `reporter`, which calls `progress`, and its `alarm`, which asks `stop`.
    """

    def __init__(
        self,
        team: Team,
        progress: Callable[[Progress], None] | None = None,
        stop: Callable[[], bool] | None = None,
    ) -> None:
        self.team, self.reporter = team, Reporter(team, progress)
        self.alarm = Alarm(team, stop, self.reporter)
        # For each phase, its "seconds" and the counts of `Traffic`.
        self.costs: dict[str, Counter[str]] = defaultdict(Counter)
        self._start = self._lap_start = time.perf_counter()

    @property
    def elapsed(self) -> float:
        """The seconds since the watch was made, by this rank's clock."""
        return time.perf_counter() - self._start

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Add the time and the traffic of a `with` block to the costs of `phase`."""
        traffic = self.team.traffic
        traffic.enter_phase(phase)
        start, before = time.perf_counter(), traffic.counts()
        yield
        cost: dict[str, Any] = self.costs[phase]
        for name, count in traffic.counts().items():
            cost[name] += count - before[name]
        cost["seconds"] += time.perf_counter() - start

    def seconds(self) -> dict[str, float]:
        """Return rank 0's seconds by phase and in "total", since the start or the last `lap`. Collective."""
        seconds = {phase: float(cost["seconds"]) for phase, cost in self.costs.items()}
        return self.team.broadcast({**seconds, "total": time.perf_counter() - self._lap_start})

    def lap(self) -> None:
        """Clear the costs and restart the total time, so that the next epoch is measured by itself."""
        self.costs.clear()
        self._lap_start = time.perf_counter()
