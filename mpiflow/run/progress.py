"""Showing a run's bounds as it goes, and keeping their history."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpiflow.parallel.team import Team
from mpiflow.run.result import Progress

_SECONDS_BETWEEN_REPORTS = 0.25
_MAX_HISTORY = 2000


class Reporter:
    """Collective to make. Any ranks may have a `callback`."""

    def __init__(self, team: Team, callback: Callable[[Progress], None] | None) -> None:
        self._callback, self.is_wanted = callback, team.any(callback is not None)
        self._next = time.perf_counter()

    def silence(self) -> None:
        self._callback, self.is_wanted = None, False

    def is_due(self) -> bool:
        """By this rank's clock."""
        return self.is_wanted and time.perf_counter() >= self._next

    def show(self, progress: Progress) -> None:
        if self._callback:
            self._callback(progress)

    @contextmanager
    def paced(self) -> Iterator[None]:
        """Bounds computed only to be shown get at most a twentieth of the time."""
        start = time.perf_counter()
        yield
        end = time.perf_counter()
        self._next = end + max(_SECONDS_BETWEEN_REPORTS, 20 * (end - start))


class History:
    """The moments at which a run looked at its bounds, over all its restarts."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.entries: list[Progress] = []
        self.earlier_seconds, self._clock = 0.0, clock
        self.forget_bounds()

    def forget_bounds(self) -> None:
        """Start again without bounds, as when the capacities have changed."""
        self.best_bounds: tuple[int | float, int | float] = (-math.inf, math.inf)

    @property
    def seconds(self) -> float:
        return self.earlier_seconds + self._clock()

    def note(self, phase: str, steps: int, lower: int | float, upper: int | float) -> Progress:
        if len(self.entries) >= _MAX_HISTORY:
            del self.entries[1::2]
        self.entries.append(Progress(self.seconds, phase, steps, lower, upper))
        return self.entries[-1]

    def note_bounds(self, phase: str, steps: int, lower: int | float, upper: int | float) -> Progress:
        """Note the best bounds so far. A method's own can get worse, as when its flow is rounded."""
        self.best_bounds = max(lower, self.best_bounds[0]), min(upper, self.best_bounds[1])
        return self.note(phase, steps, *self.best_bounds)
