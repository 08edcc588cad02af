"""What the command line prints. Progress and messages go to stderr, and a verb's own output to stdout.

Only rank 0 prints, so every rank may call these functions. None of them is collective.
"""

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

# Within one phase, a log gets a line of progress at most this often. A larger value keeps the log of a long
# run shorter, but makes its last line staler.
_SECONDS_BETWEEN_LOG_LINES = 10


def print_message(message: str) -> None:
    """Print a message to stderr on rank 0, with unprintable characters escaped."""
    if runtime.rank() == 0:
        print(printable(message), file=sys.stderr, flush=True)


def print_output(text: str) -> None:
    """Print a verb's own output to stdout on rank 0."""
    if runtime.rank() == 0:
        print(text, flush=True)


def print_facts(facts: Mapping[str, Any], as_json: bool) -> None:
    """Print named values to stdout on rank 0, as one JSON object or as a table with a row for each."""
    if as_json:
        # JSON has no infinity, so null stands for it.
        finite = {name: None if value == math.inf else value for name, value in facts.items()}
        print_output(json.dumps(finite))
        return
    width = max(len(name.removesuffix("_bytes")) for name in facts)
    for name, value in facts.items():
        if name.endswith("bytes"):
            text = memory_text(value)
        elif name == "imbalance":
            text = f"{value:.2%}"
        else:
            text = f"{value}"
        heading = name.removesuffix("_bytes").replace("_", " ")
        print_output(printable(f"{heading:<{width}}  {text}"))


def _progress_line(progress: "Progress") -> str:
    """Return a line with a run's phase and step, and its bounds on the flow or how much is done."""
    if progress.phase == "levels":  # the two bounds then count the settled vertices and all vertices
        settled = f"{progress.lower_bound} of {progress.upper_bound} vertices settled"
        return f"{progress.phase:<9}  step {progress.steps}  {settled}"
    if progress.phase == "shells":  # the bounds then count the factors that have their pit, and all factors
        found = f"{progress.lower_bound} of {progress.upper_bound} pits found"
        return f"{progress.phase:<9}  step {progress.steps}  {found}"
    if progress.phase == "expansion":
        return f"{progress.phase:<9}  move {progress.steps}  energy {progress.upper_bound}"
    if progress.phase == "batch":  # the bounds then count the solved questions and all that need a solve
        return f"{progress.phase:<9}  {progress.lower_bound} of {progress.upper_bound} questions solved"
    return (
        f"{progress.phase:<9}  step {progress.steps}  "
        f"{progress.lower_bound} <= flow <= {progress.upper_bound}  gap {progress.gap:.1e}"
    )


@contextmanager
def progress_display(quiet: bool) -> Iterator[Callable[["Progress"], None] | None]:
    """Yield the callback that shows a run's progress, or None if `quiet` is set or this is not rank 0.

    On a terminal, the callback redraws one line, which is erased when the block ends. Otherwise it prints
    lines with timestamps, as suits a log.
    """
    # The ranks that -n starts write to pipes, so their parent tells them of its terminal in this variable.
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

            def redraw(progress: "Progress") -> None:
                live.update(Text(f"{progress.seconds:6.1f} s  {_progress_line(progress)}"), refresh=True)

            yield redraw
    else:
        last_phase, last_time = "", 0.0

        def log(progress: "Progress") -> None:
            """Print a line of progress if the phase has changed, or if the last line is old enough."""
            nonlocal last_phase, last_time
            if progress.phase != last_phase or time.monotonic() - last_time >= _SECONDS_BETWEEN_LOG_LINES:
                last_phase, last_time = progress.phase, time.monotonic()
                print_message(f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {_progress_line(progress)}")

        yield log
