"""The outcome of a job, as lines of text for people and as the facts that `--json` prints."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from mpiflow.expansion.result import LabelResult
    from mpiflow.parallel.team import Team
    from mpiflow.parametric.result import Levels
    from mpiflow.run.job import Outcome
    from mpiflow.run.result import Result
    from mpiflow.run.watch import Watch

# A shorter phase is left out of the summary, where its time would read 0.00.
_MIN_SHOWN_SECONDS = 0.005


class Report(NamedTuple):
    """The outcome of a job or of one epoch, in the two forms that the command line can show."""

    lines: list[str]  # the text summary
    facts: dict[str, Any] | None  # the object that `--json` prints, or None to print none


# A callback that shows a report while the work continues.
ShowReport = Callable[[Report], None]


def memory_text(num_bytes: float) -> str:
    """Format a number of bytes as GiB, or as MiB if it is under 1 GiB."""
    return f"{num_bytes / 2**30:.1f} GiB" if num_bytes >= 2**30 else f"{num_bytes / 2**20:.0f} MiB"


def flow_line(result: Result) -> str:
    """Return a line that gives the maximum flow, or its bounds if the result is not optimal."""
    if result.status == "optimal":
        return f"maximum flow {result.value} (optimal)"
    status = result.status.replace("_", " ")
    return f"maximum flow between {result.lower_bound} and {result.upper_bound} ({status})"


def energy_line(result: LabelResult) -> str:
    """Return a line that gives the energy of a labelling, and what is proved about it."""
    if result.status == "optimal":
        return f"energy {result.energy} (optimal)"
    if result.status == "stopped":
        return f"energy {result.energy} so far (stopped)"
    bound = f"the least possible is {result.lower_bound} or more"
    return f"energy {result.energy} (converged: no move lowers it; {bound})"


def levels_line(team: Team, levels: Levels) -> str:
    """Return a line that says how many finite levels were found, and any rounding. Collective.

    For a stopped run, the line says how many vertices have their level so far.
    """
    if levels.status == "stopped":
        latest = levels.history[-1]  # for levels, the bounds count the settled vertices and all vertices
        return f"{latest.lower_bound} of {latest.upper_bound} vertices have their level"
    # An infinite level has the denominator 0.
    num_finite = team.sum(len(levels.breakpoints["level"].compress(levels.breakpoints["denominator"])))
    line = f"{num_finite} finite level(s) (optimal)"
    if not levels.exact:
        line += f"; capacities rounded to multiples of {1 / levels.scale:.3g}"
        line += f", weights of {1 / levels.weight_scale:.3g}"
    return line


def cost_lines(result: Outcome) -> list[str]:
    """Return two summary lines: a run's method, steps, ranks and peak memory, and then its time by phase."""
    ranks = f"{result.ranks} rank(s)"
    if result.finisher_ranks < result.ranks:
        ranks = f"{result.finisher_ranks} of {ranks}"
    phases = ", ".join(
        f"{name} {seconds:.2f}"
        for name, seconds in result.seconds.items()
        if name != "total" and seconds >= _MIN_SHOWN_SECONDS
    )
    memory = memory_text(result.peak_rank_bytes)
    total = f"{result.seconds['total']:.2f} s"
    return [
        f"  {result.method}, {result.steps} steps on {ranks}, at most {memory} a rank",
        f"  {total}: {phases}" if phases else f"  {total}",
    ]


def table_lines(rows: list[dict[str, Any]]) -> list[str]:
    """Return a header and a line for each of some rows with the same keys, in aligned columns."""

    def as_text(value: Any) -> str:
        return f"{value:.12g}" if isinstance(value, float) else str(value)

    cells = [list(rows[0]), *(list(map(as_text, row.values())) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def waiting_hint(watch: Watch) -> list[str]:
    """Return a line of advice if the ranks spent over half of a run waiting, and else no line. Collective."""
    team, cost = watch.team, watch.total_cost()
    if team.any(watch.compiling_seconds):  # the others have then waited for the compiler
        return []
    seconds, waiting, idle = team.reduce([cost["seconds"], cost["waiting_seconds"], cost["idle_seconds"]])
    return hint_for(waiting / seconds, idle / seconds)


def hint_for(waiting: float, idle: float) -> list[str]:
    """Return the line of `waiting_hint`, given the fractions of the time spent waiting, and idle."""
    if waiting <= 0.5:
        return []
    if idle > waiting / 2:
        advice = "mostly because this problem is solved faster on fewer of them: ask for fewer"
    else:
        advice = "so fewer might do as well: `mpiflow scale` shows why they wait"
    return [f"  hint: the ranks waited for {waiting:.0%} of the time, {advice}"]
