"""Counting one rank's work, waiting and messages, and on request keeping a timeline of them.

Nothing here is collective.
"""

import time
from typing import NamedTuple


class Moment(NamedTuple):
    """An entry of the timeline: the counts at one time, and what the rank does until the next entry."""

    seconds: float
    work: int
    exchanges: int
    reductions: int
    bytes_sent: int
    stage: str
    is_waiting: bool


class Traffic:
    """The running totals of one rank's work, waiting and messages.

    As a context manager, it adds the time of a block to `waiting_seconds`.

    A run consists of phases. A phase may have stages, and a stage may alternate between activities.
    """

    def __init__(self) -> None:
        self.work = 0  # links moved and adjacency entries looked at
        self.waiting_seconds = 0.0
        self.is_idle = False  # whether the solver has left this rank without work, on purpose
        self.idle_seconds = 0.0  # the part of `waiting_seconds` in which it had
        self.exchanges = 0  # batches of point-to-point messages
        self.reductions = 0  # reductions, gathers and all-to-alls
        self.bytes_sent = 0  # in the exchanges
        self.moments: list[Moment] | None = None  # the timeline, which is recorded while this is a list
        self._phase, self._waiting_since = "", 0.0
        # The current stage and activity. They are kept for each phase, since a report or a checkpoint
        # interrupts a stage that goes on afterwards.
        self._stages: dict[str, tuple[str, str]] = {}

    def counts(self) -> dict[str, float]:
        """Return the running totals by name."""
        return {
            "work": self.work,
            "waiting_seconds": self.waiting_seconds,
            "idle_seconds": self.idle_seconds,
            "exchanges": self.exchanges,
            "reductions": self.reductions,
            "bytes_sent": self.bytes_sent,
        }

    def enter_phase(self, phase: str) -> None:
        """Note that a phase of the run begins, or goes on in the stage where it was interrupted."""
        self._phase = phase
        self.note_moment()

    def enter_stage(self, stage: str) -> None:
        """Note that a stage of the current phase begins, with no activity yet."""
        self._stages[self._phase] = stage, ""
        self.note_moment()

    def enter_activity(self, activity: str) -> None:
        """Note that the current stage turns to an activity, such as labelling or discharging."""
        stage, _ = self._stages.get(self._phase, ("", ""))
        self._stages[self._phase] = stage, activity
        self.note_moment()

    def note_moment(self, is_waiting: bool = False) -> None:
        """Add the time, the counts and the current stage to the timeline, if one is being recorded."""
        if self.moments is not None:
            names = self._phase, *self._stages.get(self._phase, ())
            stage = ", ".join(name for name in names if name)
            counts = self.work, self.exchanges, self.reductions, self.bytes_sent
            self.moments.append(Moment(time.perf_counter(), *counts, stage, is_waiting))

    def __enter__(self) -> None:
        """Start timing a wait for other ranks."""
        self.note_moment(is_waiting=True)
        self._waiting_since = time.perf_counter()

    def __exit__(self, *error: object) -> None:
        """Add the time since the block began to `waiting_seconds`, and perhaps to `idle_seconds`."""
        seconds = time.perf_counter() - self._waiting_since
        self.waiting_seconds += seconds
        if self.is_idle:
            self.idle_seconds += seconds
        self.note_moment()
