"""Signals as a request to stop at the next step. Only the command line installs these handlers."""

import atexit
import ctypes
import os
import signal
import sys
from pathlib import Path
from types import FrameType

# Launchers differ in the signals they pass on, and in whether they report a killed rank. So `-n` and its
# ranks tell each other through files, whose names start with this variable's value.
FLAGS_VARIABLE = "MPIFLOW_FLAGS"
_PR_SET_PDEATHSIG = 1

_received: set[int] = set()


def _note(number: int, frame: FrameType | None) -> None:
    _received.add(number)


def listen() -> None:
    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, _note)
    # Python drops its handlers while it exits, when a late warning would make a finished run look killed.
    for number in (signal.SIGUSR1, signal.SIGTERM):
        atexit.register(signal.signal, number, signal.SIG_IGN)


def stop_requested() -> bool:
    return (
        bool(_received)
        or FLAGS_VARIABLE in os.environ
        and os.path.exists(f"{os.environ[FLAGS_VARIABLE]}.stop")
    )


def report_success() -> None:
    if FLAGS_VARIABLE in os.environ:
        Path(f"{os.environ[FLAGS_VARIABLE]}.done").touch()


def die_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
