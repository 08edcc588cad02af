"""Signals as a request to stop at the next step. Only the command line installs these handlers."""

import atexit
import ctypes
import os
import signal
import sys
from pathlib import Path
from types import FrameType

# Launchers differ in the signals they pass on, and in whether they report a killed rank. So the process that
# handles `-n` and its ranks talk through two files, whose names are this variable's value plus a suffix.
# ".stop" asks the ranks to stop, and ".done" says that they succeeded.
FLAGS_VARIABLE = "MPIFLOW_FLAGS"
_PR_SET_PDEATHSIG = 1  # the option of Linux's prctl that asks for a signal when the parent dies

_received: set[int] = set()


def _note(number: int, frame: FrameType | None) -> None:
    """Handle a signal by only recording that it came."""
    _received.add(number)


def listen() -> None:
    """Make SIGUSR1, SIGTERM and SIGINT count as a request to stop, instead of ending the process."""
    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, _note)
    # Python drops its handlers while it exits, when a late warning would make a finished run look killed.
    for number in (signal.SIGUSR1, signal.SIGTERM):
        atexit.register(signal.signal, number, signal.SIG_IGN)


def stop_requested() -> bool:
    """Return whether this process was asked to stop, by a signal or by the stop file of its launcher."""
    if _received:
        return True
    return FLAGS_VARIABLE in os.environ and os.path.exists(f"{os.environ[FLAGS_VARIABLE]}.stop")


def report_success() -> None:
    """Tell the process that launched the ranks for `-n`, if there is one, that the run has succeeded."""
    if FLAGS_VARIABLE in os.environ:
        Path(f"{os.environ[FLAGS_VARIABLE]}.done").touch()


def die_with_parent() -> None:
    """Have the system kill this process when its parent ends. This works only on Linux."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
