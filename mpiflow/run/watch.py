"""What a run costs: time and traffic by phase, and memory."""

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
    """The most memory that this process has held."""
    with suppress(OSError), open("/proc/self/status") as status:
        # getrusage would also count the launcher's peak from before it executed us.
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


class Watch:
    """Times a run from its start, and carries its `reporter` and its `alarm`."""

    def __init__(
        self,
        team: Team,
        progress: Callable[[Progress], None] | None = None,
        stop: Callable[[], bool] | None = None,
    ) -> None:
        self.team, self.reporter = team, Reporter(team, progress)
        self.alarm = Alarm(team, stop, self.reporter)
        self.costs: dict[str, Counter[str]] = defaultdict(Counter)  # by phase: seconds, and `Traffic`
        self._start = self._lap_start = time.perf_counter()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        traffic = self.team.traffic
        traffic.enter_phase(phase)
        start, before = time.perf_counter(), traffic.counts()
        yield
        cost: dict[str, Any] = self.costs[phase]
        for name, count in traffic.counts().items():
            cost[name] += count - before[name]
        cost["seconds"] += time.perf_counter() - start

    def seconds(self) -> dict[str, float]:
        """Collective. Rank 0's time by phase since the last `lap`."""
        seconds = {phase: float(cost["seconds"]) for phase, cost in self.costs.items()}
        return self.team.broadcast({**seconds, "total": time.perf_counter() - self._lap_start})

    def lap(self) -> None:
        self.costs.clear()
        self._lap_start = time.perf_counter()
