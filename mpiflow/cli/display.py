"""What rank 0 shows: progress and summaries on stderr, JSON on stdout."""

import json
import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from mpiflow.errors import printable
from mpiflow.jobs.reports import memory_text
from mpiflow.parallel import runtime

if TYPE_CHECKING:
    from mpiflow.run.result import Progress

_SECONDS_BETWEEN_LOG_LINES = 10


def say(message: str) -> None:
    if runtime.rank() == 0:
        print(printable(message), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """A verb's own output."""
    if runtime.rank() == 0:
        print(text, flush=True)


def show_facts(facts: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        # JSON has no infinity.
        show(json.dumps({name: None if value == math.inf else value for name, value in facts.items()}))
        return
    width = max(map(len, facts))
    for name, value in facts.items():
        text = (
            memory_text(value) if name.endswith("bytes") else f"{value:.2%}" if name == "imbalance" else value
        )
        show(printable(f"{name.removesuffix('_bytes').replace('_', ' '):<{width}}  {text}"))


def _line(progress: "Progress") -> str:
    if progress.phase == "levels":
        settled = f"{progress.lower_bound} of {progress.upper_bound} vertices settled"
        return f"{progress.phase:<9}  step {progress.steps}  {settled}"
    return (
        f"{progress.phase:<9}  step {progress.steps}  "
        f"{progress.lower_bound} <= flow <= {progress.upper_bound}  gap {progress.gap:.1e}"
    )


@contextmanager
def progress_display(quiet: bool) -> Iterator[Callable[["Progress"], None] | None]:
    """A live line on a terminal, and timestamped lines in a log."""
    width = os.environ.get("MPIFLOW_TERMINAL_WIDTH")
    if quiet or runtime.rank() != 0:
        yield None
    elif width or sys.stderr.isatty():
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        console = Console(stderr=True, force_terminal=True, width=int(width or 0) or None)
        with Live(
            Text("reading"), console=console, auto_refresh=False, transient=True, redirect_stdout=False
        ) as live:
            yield lambda progress: live.update(
                Text(f"{progress.seconds:6.1f} s  {_line(progress)}"), refresh=True
            )
    else:
        logged = ("", 0.0)

        def log(progress: "Progress") -> None:
            nonlocal logged
            if progress.phase != logged[0] or time.monotonic() - logged[1] >= _SECONDS_BETWEEN_LOG_LINES:
                logged = (progress.phase, time.monotonic())
                say(f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {_line(progress)}")

        yield log
