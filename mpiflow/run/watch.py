"""Measuring what a run costs: the time and the traffic of each phase, and the peak memory."""

import resource
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mpiflow.compiled.kernel import compiling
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


def reset_peak() -> None:
    """Make `peak_bytes` count anew from the memory that is resident now, where the system allows that."""
    with suppress(OSError), open("/proc/self/clear_refs", "w") as control:
        control.write("5")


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
        # For each phase, its "seconds" and the counts of `Traffic`, since the start or the last `lap`.
        self.costs: dict[str, Counter[str]] = defaultdict(Counter)
        self._costs_of_laps: dict[str, Counter[str]] = defaultdict(Counter)  # the same before the last `lap`
        self._start = self._lap_start = time.perf_counter()
        team.traffic.is_idle = False
        self._first_counts = self._counts()
        self._compiled_before_lap = compiling.seconds

    def _counts(self) -> dict[str, float]:
        """Return the running totals of `Traffic`, and as "seconds" a clock that stands still in compiling."""
        return {**self.team.traffic.counts(), "seconds": time.perf_counter() - compiling.seconds}

    @property
    def elapsed(self) -> float:
        """The seconds since the watch was made, by this rank's clock."""
        return time.perf_counter() - self._start

    @property
    def working_seconds(self) -> float:
        """The `elapsed` seconds without those that this rank has spent on compiling kernels."""
        return self.total_cost()["seconds"]

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Add the time and the traffic of a `with` block to the costs of `phase`, but not any compiling."""
        self.team.traffic.enter_phase(phase)
        before = self._counts()
        yield
        cost: dict[str, Any] = self.costs[phase]
        for name, count in self._counts().items():
            cost[name] += count - before[name]

    @property
    def compiling_seconds(self) -> float:
        """The time that this rank has spent on compiling kernels, since the start or the last `lap`."""
        return compiling.seconds - self._compiled_before_lap

    def seconds(self) -> dict[str, float]:
        """Return rank 0's seconds by phase and in "total", since the start or the last `lap`. Collective.

        If kernels were compiled, that time is listed as a phase of its own, "compiling".
        """
        seconds = {phase: float(cost["seconds"]) for phase, cost in self.costs.items()}
        if self.compiling_seconds:
            seconds["compiling"] = self.compiling_seconds
        return self.team.broadcast({**seconds, "total": time.perf_counter() - self._lap_start})

    def lap(self) -> None:
        """Clear the costs and restart the total time, so that the next epoch is measured by itself."""
        for phase, cost in self.costs.items():
            self._costs_of_laps[phase].update(cost)
        self.costs.clear()
        self._lap_start, self._compiled_before_lap = time.perf_counter(), compiling.seconds

    def total_cost(self) -> dict[str, float]:
        """Return this rank's seconds and traffic since the watch was made, without any compiling."""
        return {name: count - self._first_counts[name] for name, count in self._counts().items()}

    def all_costs(self) -> dict[str, Counter[str]]:
        """Return this rank's costs by phase, over all laps. What lay in no phase is listed as "other"."""
        costs: dict[str, Counter[str]] = defaultdict(Counter)
        other: Any = Counter(self.total_cost())
        for phase, cost in [*self._costs_of_laps.items(), *self.costs.items()]:
            costs[phase].update(cost)
            other.subtract(cost)
        return {**costs, "other": other}
