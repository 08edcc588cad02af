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
from mpiflow.parallel import runtime

if TYPE_CHECKING:
    from mpiflow.run.result import Progress, Result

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
        text = size(value) if name.endswith("bytes") else f"{value:.2%}" if name == "imbalance" else value
        show(printable(f"{name.removesuffix('_bytes').replace('_', ' '):<{width}}  {text}"))


def size(num_bytes: float) -> str:
    return f"{num_bytes / 2**30:.1f} GiB" if num_bytes >= 2**30 else f"{num_bytes / 2**20:.0f} MiB"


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


def outcome(result: "Result") -> str:
    if result.status == "optimal":
        return f"maximum flow {result.value} (optimal)"
    status = result.status.replace("_", " ")
    return f"maximum flow between {result.lower_bound} and {result.upper_bound} ({status})"


def summarise(result: "Result", headline: str | None = None) -> None:
    phases = ", ".join(
        f"{name} {seconds:.2f}"
        for name, seconds in result.seconds.items()
        if name != "total" and seconds >= 0.005
    )
    memory = size(result.peak_rank_bytes)
    say(headline or outcome(result))
    ranks = (
        f"{result.finisher_ranks} of " * (result.finisher_ranks < result.ranks) + f"{result.ranks} rank(s)"
    )
    say(f"  {result.method}, {result.steps} steps on {ranks}, at most {memory} a rank")
    say(f"  {result.seconds['total']:.2f} s" + f": {phases}" * bool(phases))
