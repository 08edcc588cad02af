"""What one rank has worked, waited and sent, and on request a record of when. Nothing here is collective."""

import time
from typing import NamedTuple

COUNTS = ("work", "waiting_seconds", "exchanges", "reductions", "bytes_sent")


class Moment(NamedTuple):
    """The counts at one time, and what the rank does from then until the next moment."""

    seconds: float
    work: int
    exchanges: int
    reductions: int
    bytes_sent: int
    stage: str
    is_waiting: bool


class Traffic:
    """The counts of one rank. As a context manager, it times a block that waits for other ranks.

    A run consists of phases. A phase may have stages, and a stage may alternate between activities.
    """

    def __init__(self) -> None:
        self.work = 0  # links moved and adjacency entries looked at
        self.waiting_seconds = 0.0
        self.exchanges = self.reductions = self.bytes_sent = 0
        self.moments: list[Moment] | None = None  # recorded while this is a list
        self._phase, self._waiting_since = "", 0.0
        # By phase, since a report or a checkpoint interrupts a stage that goes on afterwards.
        self._stages: dict[str, tuple[str, str]] = {}

    def counts(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in COUNTS}

    def enter_phase(self, phase: str) -> None:
        self._phase = phase
        self.note_moment()

    def enter_stage(self, stage: str) -> None:
        self._stages[self._phase] = stage, ""
        self.note_moment()

    def enter_activity(self, activity: str) -> None:
        self._stages[self._phase] = self._stages.get(self._phase, ("", ""))[0], activity
        self.note_moment()

    def note_moment(self, is_waiting: bool = False) -> None:
        if self.moments is not None:
            stage = ", ".join(filter(None, (self._phase, *self._stages.get(self._phase, ()))))
            counts = self.work, self.exchanges, self.reductions, self.bytes_sent
            self.moments.append(Moment(time.perf_counter(), *counts, stage, is_waiting))

    def __enter__(self) -> None:
        self.note_moment(is_waiting=True)
        self._waiting_since = time.perf_counter()

    def __exit__(self, *error: object) -> None:
        self.waiting_seconds += time.perf_counter() - self._waiting_since
        self.note_moment()
