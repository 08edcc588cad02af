"""Showing a scaling study as text and as a figure, from the summary of each method's runs."""

import statistics
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpiflow.cluster.summary import Row, Run, grouped, middle_runs, summary
from mpiflow.cluster.verdict import CAUSES, verdict
from mpiflow.inspection.plotting import new_figure, plain_text

_TEXT_WIDTH = 100
# Phases that never take this fraction of a run are drawn as part of "other".
_MIN_PHASE_FRACTION = 0.01
_MARKERS = "osD^"  # one for each method, so that their curves differ in black and white too
# The common phases have fixed colours, so that the figures of several studies can stand side by side. The
# colours are light, to differ from matplotlib's default ones, which all other phases get.
_PHASE_COLOURS = {
    "read": "#aec7e8",
    "partition": "#dbdb8d",
    "build": "#ffbb78",
    "balancing": "#98df8a",
    "finishing": "#ff9896",
    "recovery": "#c5b0d5",
    "result": "#c49c94",
    "write": "#9edae5",
    "other": "#c7c7c7",
}


def _aligned(lines: Sequence[Sequence[str]]) -> list[str]:
    """Return rows of cells as lines of text, with the columns aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.rjust, cells, widths)) for cells in lines]


def _time_cells(row: Row) -> dict[str, str]:
    """Format a row's times as table cells, by their headings. A dash stands for a missing figure."""
    has_speed_up = row["speed_up"] is not None
    return {
        "method": row["method"],
        "ranks": f"{row['ranks']}*" if row["oversubscribed"] else str(row["ranks"]),
        "at work": str(row["finisher_ranks"]),
        "arcs": str(row["arcs"]),
        "steps": f"{row['steps']} (stopped)" if row["status"] == "stopped" else str(row["steps"]),
        "seconds": f"{row['seconds']:.3f}",
        "spread": f"{row['spread']:.0%}" if row["repeats"] > 1 else "-",
        "speed-up": f"{row['speed_up']:.2f}" if has_speed_up else "-",
        "efficiency": f"{row['efficiency']:.0%}" if has_speed_up else "-",
        "core-hours": f"{row['core_hours']:.2g}",
        "peak MiB": f"{row['peak_rank_bytes'] / 2**20:.0f}{'+' if row['peak_has_compiler'] else ''}",
    }


def _cause_cells(row: Row) -> dict[str, str]:
    """Format a row's lost seconds, in all and by cause, as table cells by their headings."""
    cells = {
        "method": row["method"],
        "ranks": str(row["ranks"]),
        "seconds lost": f"{row['lost_seconds']:.3f}",
    }
    return cells | {cause.heading: f"{row[f'lost_to_{key}']:.3f}" for key, cause in CAUSES.items()}


def _table(rows: Sequence[Mapping[str, str]]) -> list[str]:
    """Return the lines of a table whose rows give their cells by heading."""
    return _aligned([list(rows[0]), *(list(row.values()) for row in rows)])


def _rows_with_causes(by_method: Mapping[str, list[Row]]) -> list[Row]:
    """Return the rows that know the causes of their lost time, without each method's baseline."""
    return [row for rows in by_method.values() for row in rows[1:] if row["lost_to_waiting"] is not None]


def text(runs: Sequence[Run]) -> str:
    """Return the report on a study's runs: a table of times, one of lost time, and each method's verdict."""
    by_method = {method: summary(groups) for method, groups in grouped(runs).items()}
    lines = _table([_time_cells(row) for rows in by_method.values() for row in rows])
    if any(run["oversubscribed"] for run in runs):
        lines.append("* more ranks than cores: the times say nothing of speed")
    if any(row["peak_has_compiler"] for rows in by_method.values() for row in rows):
        lines.append(
            "+ includes the memory for compiling kernels: run again with more --repeats to leave it out"
        )
    if explained := _rows_with_causes(by_method):
        lines += ["", *_table(list(map(_cause_cells, explained)))]
    for method, rows in by_method.items():
        lines += [
            "",
            *textwrap.wrap(
                f"Verdict on {method}: {verdict(rows)}",
                _TEXT_WIDTH,
                subsequent_indent="  ",
                break_on_hyphens=False,
            ),
        ]
    return "\n".join(lines)


def _title(runs: Sequence[Run], kind: str, subject: str) -> str:
    """Return a title that names a study's problem, its methods and its hardware."""
    first, last = min(runs, key=lambda run: run["ranks"]), max(runs, key=lambda run: run["ranks"])
    size = (
        f"{first['arcs']:,} arcs"
        if kind == "strong"
        else f"{first['arcs'] // first['ranks']:,} arcs per rank"
    )
    methods = ", ".join(dict.fromkeys(run["method"] for run in runs))
    hardware = last["hardware"]
    nodes = "one node" if hardware["hosts"] == 1 else f"{hardware['hosts']} nodes, each"
    machine = f"{nodes} with {hardware['cores_a_host']} CPUs, {hardware['processor']}"
    return plain_text(f"{kind.capitalize()} scaling of {subject}, {size}\nMethod: {methods}. On {machine}")


def _draw_times(time_panel: Any, efficiency_panel: Any, by_method: Mapping[str, list[Row]]) -> None:
    """Draw each method's median time and efficiency against the ranks. Error bars span all repeats."""
    for number, (method, rows) in enumerate(by_method.items()):
        style = {"color": f"C{number}", "marker": _MARKERS[number], "capsize": 3, "markersize": 4}
        ranks, seconds, quickest, slowest, ideal = (
            np.array([row[name] for row in rows], float)
            for name in ("ranks", "seconds", "min_seconds", "max_seconds", "ideal_seconds")
        )
        label = f"{method}, stopped at step {rows[0]['steps']}" if rows[0]["status"] == "stopped" else method
        time_panel.errorbar(ranks, seconds, [seconds - quickest, slowest - seconds], label=label, **style)
        time_panel.plot(ranks, ideal, "--", color="grey", linewidth=1)
        efficiency = ideal / seconds
        errors = np.abs([efficiency - ideal / slowest, ideal / quickest - efficiency])
        efficiency_panel.errorbar(ranks, efficiency, errors, **style)
    time_panel.plot([], [], "--", color="grey", linewidth=1, label="ideal")
    time_panel.set(yscale="log", ylabel="seconds", title="Time (median, quickest and slowest)")
    _label_plainly(time_panel)
    _add_legend_below(time_panel, columns=2)
    efficiency_panel.axhline(1, linestyle="--", color="grey", linewidth=1)
    efficiency_panel.set(ylabel="efficiency", title="Efficiency")
    efficiency_panel.set_ylim(0, 1.1 * max(efficiency_panel.get_ylim()[1], 1))
    efficiency_panel.yaxis.set_major_formatter("{x:.0%}")
    all_rows = [row for rows in by_method.values() for row in rows]
    labels = {row["ranks"]: _time_cells(row)["ranks"] for row in all_rows}
    note = " (* more than cores)" if any(row["oversubscribed"] for row in all_rows) else ""
    for panel in (time_panel, efficiency_panel):
        panel.set_xscale("log", base=2)
        panel.set_xticks(list(labels), list(labels.values()))
        panel.set_xticks([], minor=True)
        panel.set_xlabel(f"ranks{note}")


def _label_plainly(panel: Any) -> None:
    """Label a panel's logarithmic vertical axis with plain numbers, more closely if its range is small."""
    from matplotlib.ticker import LogLocator, NullLocator

    low, high = panel.get_ylim()
    if high < 2 * low:  # So short a range would have too few labels, and make small changes look large.
        middle = (low * high) ** 0.5
        low, high = panel.set_ylim(middle / 1.5, middle * 1.5)
    multiples = (
        (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8) if high < 5 * low else (1, 2, 5) if high < 1000 * low else (1,)
    )
    panel.yaxis.set_major_locator(LogLocator(subs=multiples))
    panel.yaxis.set_minor_locator(NullLocator())
    panel.yaxis.set_major_formatter("{x:g}")


def _add_legend_below(panel: Any, columns: int, has_tall_axis: bool = False) -> None:
    """Put a panel's legend below it, where it hides no data. A tall axis has a second row of labels."""
    panel.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.28 if has_tall_axis else -0.2),
        ncols=columns,
        frameon=False,
        fontsize="small",
    )


def _draw_stacks(panel: Any, bars: Sequence[Row], parts: Mapping[str, Sequence[float]], columns: int) -> None:
    """Draw stacked bars of the named `parts`, with a legend of so many `columns`. Negative parts hang down.

    Each of the `bars` has a method and a number of ranks. Several methods are named below their bars.
    """
    above, below = np.zeros(len(bars)), np.zeros(len(bars))
    for name, values in parts.items():
        heights = np.array(values)
        bottom = np.where(heights < 0, below, above)
        colour = _PHASE_COLOURS.get(name)
        panel.bar(range(len(bars)), heights, 0.6, bottom=bottom, label=name, color=colour)
        above += heights.clip(min=0)
        below += heights.clip(max=0)
    panel.axhline(0, color="black", linewidth=0.8)
    panel.set_xticks(range(len(bars)), [str(bar["ranks"]) for bar in bars])
    panel.set(
        xlim=(-0.7, len(bars) - 0.3), ylim=(1.05 * below.min(), 1.05 * above.max() or None), ylabel="seconds"
    )
    methods = np.array([bar["method"] for bar in bars])
    names = list(dict.fromkeys(methods))
    if len(names) == 1:
        panel.set_xlabel("ranks")
    else:
        groups = panel.secondary_xaxis(-0.08)
        middles = [np.flatnonzero(methods == name).mean() for name in names]
        groups.set_xticks(middles, names, fontsize="small")
        groups.set_xlabel("ranks and method")
        groups.tick_params(length=0)
        groups.spines["bottom"].set_visible(False)
    _add_legend_below(panel, columns, has_tall_axis=len(names) > 1)


def _seconds_by_phase(groups: Sequence[Sequence[Run]]) -> dict[str, list[float]]:
    """Return for each phase its seconds in the median run of each group. Short phases count as "other"."""
    medians = list(map(middle_runs, groups))
    names = dict.fromkeys(name for runs in medians for run in runs for name in run["phases"])

    def seconds_of(run: Run, name: str) -> float:
        cost = run["phases"].get(name, {})
        return float(cost.get("mean_seconds", cost.get("seconds", 0)))  # early releases kept only the latter

    seconds = {
        name: np.array([statistics.mean(seconds_of(run, name) for run in runs) for runs in medians])
        for name in names
    }
    total = np.sum(list(seconds.values()), axis=0)
    shown = {
        name: values
        for name, values in seconds.items()
        if name != "other" and np.any(values >= _MIN_PHASE_FRACTION * total)
    }
    shown["other"] = total - sum(shown.values())
    return {name: values.tolist() for name, values in shown.items()}


def figure(runs: Sequence[Run], kind: str, subject: str) -> Any:
    """Return a figure of the times, efficiencies, phases and lost time of a "strong" or "weak" study."""
    groups_by_method = grouped(runs)
    by_method = {method: summary(groups) for method, groups in groups_by_method.items()}
    picture, (time_panel, efficiency_panel, phase_panel, cause_panel) = new_figure(
        2, _title(runs, kind, subject), rows=2, panel_inches=(5.2, 4.2)
    )
    _draw_times(time_panel, efficiency_panel, by_method)
    groups = [group for of_method in groups_by_method.values() for group in of_method]
    _draw_stacks(phase_panel, [group[0] for group in groups], _seconds_by_phase(groups), columns=4)
    phase_panel.set_title("Time by phase")
    if explained := _rows_with_causes(by_method):
        lost = {cause.name: [row[f"lost_to_{key}"] for row in explained] for key, cause in CAUSES.items()}
        _draw_stacks(cause_panel, explained, lost, columns=2)
        cause_panel.set_title("Time lost against the ideal, by cause")
    else:
        cause_panel.set_axis_off()
    return picture
