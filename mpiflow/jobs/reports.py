"""The outcome of a job, in words and as the facts that `--json` prints."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from mpiflow.parallel.team import Team
    from mpiflow.parametric.result import Levels
    from mpiflow.run.result import Result


class Report(NamedTuple):
    lines: list[str]  # for people
    facts: dict[str, Any] | None  # for programs


Tell = Callable[[Report], None]  # shows a report while the work goes on


def memory_text(num_bytes: float) -> str:
    return f"{num_bytes / 2**30:.1f} GiB" if num_bytes >= 2**30 else f"{num_bytes / 2**20:.0f} MiB"


def flow_line(result: Result) -> str:
    if result.status == "optimal":
        return f"maximum flow {result.value} (optimal)"
    status = result.status.replace("_", " ")
    return f"maximum flow between {result.lower_bound} and {result.upper_bound} ({status})"


def levels_line(team: Team, found: Levels) -> str:
    """Return a line that says how many levels were found. Collective."""
    if found.status == "stopped":
        return f"{found.history[-1].lower_bound} of {found.history[-1].upper_bound} vertices have their level"
    count = team.sum(len(found.breakpoints["level"].compress(found.breakpoints["denominator"])))
    line = f"{count} finite level(s) (optimal)"
    if not found.exact:
        line += f"; capacities rounded to multiples of {1 / found.scale:.3g}"
        line += f", weights of {1 / found.weight_scale:.3g}"
    return line


def cost_lines(result: Result) -> list[str]:
    """Return the lines that tell a run's steps, ranks, memory and time."""
    ranks = f"{result.ranks} rank(s)"
    if result.finisher_ranks < result.ranks:
        ranks = f"{result.finisher_ranks} of {ranks}"
    phases = ", ".join(
        f"{name} {seconds:.2f}"
        for name, seconds in result.seconds.items()
        if name != "total" and seconds >= 0.005
    )
    memory, total = memory_text(result.peak_rank_bytes), f"{result.seconds['total']:.2f} s"
    return [
        f"  {result.method}, {result.steps} steps on {ranks}, at most {memory} a rank",
        f"  {total}: {phases}" if phases else f"  {total}",
    ]
