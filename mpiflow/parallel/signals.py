"""Signals as a request to stop at the next step. Only the command line installs these handlers."""

import signal
from types import FrameType

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)

_received: set[int] = set()


def _note(number: int, frame: FrameType | None) -> None:
    _received.add(number)


def listen() -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, _note)


def stop_requested() -> bool:
    return bool(_received)
