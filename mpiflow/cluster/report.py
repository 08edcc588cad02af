"""Showing a scaling study as a text table and as a plot.

Both take the rows that `Study.write_results` returns, one for each number of ranks. A row has a time, a
speed-up and an efficiency for the whole solve, and the same three with the prefix `step_` for one step of the
method `concurrent`. The speed-ups and efficiencies are None where there were more ranks than cores.
"""

from typing import Any

from mpiflow.inspection.plotting import new_figure, save_figure
from mpiflow.storage import FilePath

_HEADINGS = (
    "ranks",
    "arcs",
    "seconds",
    "speed-up",
    "efficiency",
    "ms a step",
    "speed-up",
    "efficiency",
    "rounds",
    "halo MB",
    "peak MB",
    "at work",
)


def _ratio_cells(speed_up: float | None, efficiency: float | None) -> list[str]:
    """Format a speed-up and an efficiency as two table cells, which are dashes if there is no speed-up."""
    if speed_up is None:
        return ["-", "-"]
    return [f"{speed_up:.2f}", f"{efficiency:.0%}"]


def _cells(row: dict[str, Any]) -> list[str]:
    """Format the medians for one number of ranks as table cells, in the order of `_HEADINGS`."""
    return [
        f"{row['ranks']}*" if row["oversubscribed"] else str(row["ranks"]),
        str(row["arcs"]),
        f"{row['seconds']:.3f}",
        *_ratio_cells(row["speed_up"], row["efficiency"]),
        f"{1000 * row['step_seconds']:.2f}",
        *_ratio_cells(row["step_speed_up"], row["step_efficiency"]),
        str(row["rounds"]),
        f"{row['halo_bytes'] / 1e6:.1f}",
        f"{row['peak_rank_bytes'] / 1e6:.0f}",
        str(row["finisher_ranks"]),
    ]


def table(rows: list[dict[str, Any]]) -> str:
    """Return a study's medians as an aligned text table. A footnote marks runs on more ranks than cores."""
    cells_by_line = [list(_HEADINGS), *map(_cells, rows)]
    widths = [max(map(len, column)) for column in zip(*cells_by_line, strict=True)]
    lines = ["  ".join(map(str.rjust, cells, widths)) for cells in cells_by_line]
    if any(row["oversubscribed"] for row in rows):
        lines.append("* more ranks than cores: the times say nothing of speed")
    return "\n".join(lines)


def plot(rows: list[dict[str, Any]], kind: str, graph_name: str, path: FilePath) -> None:
    """Save a plot of a study's speed-up and efficiency against the ranks. `kind` is "strong" or "weak".

    If no row has a speed-up, because there were more ranks than cores, the plot shows the times instead.
    """
    if kind == "strong":
        size = f"{rows[0]['arcs']:,} arcs"
    else:
        size = f"{rows[0]['arcs'] // rows[0]['ranks']:,} arcs a rank"
    # matplotlib would read the text between two dollar signs as a formula.
    title = f"{kind.capitalize()} scaling of {graph_name}, {size}".replace("$", r"\$")
    rows_with_speed_up = [row for row in rows if row["speed_up"] is not None]
    if rows_with_speed_up:
        _plot_speed_ups(rows_with_speed_up, kind, title, path)
    else:
        _plot_times(rows, title, path)


def _plot_times(rows: list[dict[str, Any]], title: str, path: FilePath) -> None:
    """Save a bar chart of the time on each number of ranks."""
    figure, (panel,) = new_figure(1, title.replace(", ", "\n"))
    panel.bar([str(row["ranks"]) for row in rows], [row["seconds"] for row in rows])
    panel.set(xlabel="ranks (more than cores: no speed-up)", ylabel="seconds")
    save_figure(figure, path)


def _plot_speed_ups(rows: list[dict[str, Any]], kind: str, title: str, path: FilePath) -> None:
    """Save a figure with two panels, the speed-up and the efficiency against the ranks, with ideal lines."""
    ranks = [row["ranks"] for row in rows]
    figure, (speed_up, efficiency) = new_figure(2, title)
    speed_up.plot(ranks, [count / ranks[0] for count in ranks], "--", color="grey", label="ideal")
    efficiency.axhline(1, linestyle="--", color="grey")
    for prefix, label in (("", "time to solution"), ("step_", "one concurrent step")):
        speed_up.plot(ranks, [row[f"{prefix}speed_up"] for row in rows], "o-", label=label)
        efficiency.plot(ranks, [row[f"{prefix}efficiency"] for row in rows], "o-")
    speed_up.set(ylabel="speed-up" if kind == "strong" else "speed-up in arcs a second")
    efficiency.set(ylabel="efficiency", ylim=(0, None))
    for panel in (speed_up, efficiency):
        panel.set_xscale("log", base=2)
        panel.set_xticks(ranks, list(map(str, ranks)))
        panel.set_xlabel("ranks")
    speed_up.legend(frameon=False)
    save_figure(figure, path)
