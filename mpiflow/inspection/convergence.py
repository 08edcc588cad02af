"""Draw how runs have converged, from the histories in their result files. Nothing here is collective."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.inspection.plotting import new_figure, plain_text
from mpiflow.parallel.team import Team
from mpiflow.run.result_file import read_history
from mpiflow.storage.hdf5 import reading
from mpiflow.text.listing import name_of

_MAX_MARKED_POINTS = 100  # A curve with more points than this is drawn without a marker for each.
# An axis is logarithmic if one run's length, or one value, is this many times another, which it would hide.
_LOGARITHMIC_RATIO = 10


class _Run(NamedTuple):
    """What a result file says about the course of its run."""

    graph: str  # the name and the size of the graph, for a title
    solver: str  # the method and the ranks, in words
    outcome: str  # the flow and the status, in words
    history: dict[str, Array]
    restarts: dict[str, Array]  # the seconds and the steps at each restart
    series: dict[str, Array]  # the columns of a tracking run's epochs; empty for any other run
    seconds: dict[str, float]  # by phase


def _read_run(path: str) -> _Run:
    """Return the run of a result file."""
    with reading(Team(), path, "result") as file:
        attributes = file.attrs
        graph_path = json.loads(attributes["graph_origin"]).get("path")
        name = os.path.basename(name_of(graph_path)) if graph_path else "A graph from memory"
        how_read = json.loads(attributes.get("input", "{}"))
        size = f"{how_read['arcs']:,} arcs" if how_read else f"{len(file['vertex_id']):,} vertices"
        if attributes["status"] == "optimal":
            flow = f"{attributes['value']}"
        else:
            flow = f"{attributes['lower_bound']} to {attributes['upper_bound']}"
        history, restarts = read_history(file)
        ranks = "1 rank" if attributes["ranks"] == 1 else f"{attributes['ranks']} ranks"
        # A resumed run may have begun on other ranks, which the file does not record.
        place = f", last on {ranks}" if len(restarts["steps"]) else f" on {ranks}"
        return _Run(
            graph=plain_text(f"{name}, {size}"),
            solver=f"{attributes['method']}{place}",
            outcome=f"flow {flow} ({attributes['status']})",
            history=history,
            restarts=restarts,
            series={name: values[:] for name, values in file.get("series", {}).items() if values.ndim == 1},
            seconds=json.loads(attributes["seconds"]),
        )


def _gap(history: Mapping[str, Array]) -> Array:
    """Return the relative gap between the bounds at each entry of a history."""
    upper = history["upper_bound"]
    return 1 - np.divide(history["lower_bound"], upper, out=np.ones(len(upper)), where=upper > 0)


def _balancing_objective(history: Mapping[str, Array]) -> Array:
    """Return the objective at each entry of a history, and NaN in the phases that do not try to lower it."""
    return np.where(history["phase"] == b"balancing", history["objective"], np.nan)


def _choose_scale(panel: Any, values: Array) -> None:
    """Make a panel's vertical scale logarithmic if its values differ widely, with a linear part for 0."""
    positive = values[(values > 0) & np.isfinite(values)]
    if not len(positive) or positive.max() < _LOGARITHMIC_RATIO * positive.min():
        return
    if np.any(values == 0):
        panel.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())), linscale=0.5)
        panel.set_ylim(0, 1.5 * positive.max())
    else:
        panel.set_yscale("log")


def _draw_histories(panels: Sequence[Any], runs: Sequence[_Run], x: str) -> list[Any]:
    """Draw the bounds, the gap and the objective of some runs in three panels, against "steps" or "seconds".

    Return one line of each run, for a legend. A dotted vertical line marks each restart.
    """
    bounds_panel, gap_panel, objective_panel = panels
    lines = []
    for number, run in enumerate(runs):
        history, colour = run.history, f"C{number}"
        style = {"color": colour, "marker": "." if len(history[x]) < _MAX_MARKED_POINTS else ""}
        for name in ("upper_bound", "lower_bound"):
            bounds_panel.step(history[x], history[name], where="post", **style)
        lines += gap_panel.step(history[x], _gap(history), where="post", **style)
        objective_panel.plot(history[x], _balancing_objective(history), **style)
        for position in run.restarts[x]:
            for panel in panels:
                panel.axvline(position, color=colour, linestyle=":", linewidth=1)
    bounds_panel.set(ylabel="flow", title="Upper and lower bound")
    gap_panel.set(ylabel="(upper - lower) / upper", title="Gap")
    objective_panel.set(ylabel="½‖y‖²", title="Objective while balancing")
    _choose_scale(gap_panel, np.concatenate([_gap(run.history) for run in runs]))
    _choose_scale(objective_panel, np.concatenate([_balancing_objective(run.history) for run in runs]))
    lengths = [run.history[x][-1] for run in runs]
    for panel in panels:
        panel.set_xlabel(x)
        if panel is not bounds_panel:
            panel.sharex(bounds_panel)
        if 0 < _LOGARITHMIC_RATIO * min(lengths) < max(lengths):
            panel.set_xscale("log")
    return lines


def _add_legend(figure: Any, runs: Sequence[_Run], lines: list[Any], labels: list[str]) -> None:
    """Put a legend below a figure, with the given lines and, if a run was resumed, the mark of a restart."""
    from matplotlib.lines import Line2D

    if any(len(run.restarts["steps"]) for run in runs):
        lines, labels = [*lines, Line2D([], [], color="grey", linestyle=":")], [*labels, "restart"]
    if lines:
        figure.legend(lines, labels, loc="outside lower center", ncols=min(len(lines), 4), frameon=False)


def draw_convergence(paths: Sequence[str], x: str) -> Any:
    """Return a figure that overlays the histories of some result files, against "steps" or "seconds"."""
    runs = [_read_run(path) for path in paths]
    figure, panels = new_figure(3, "; ".join(dict.fromkeys(run.graph for run in runs)))
    labels = [f"{plain_text(path)}: {run.solver}" for path, run in zip(paths, runs, strict=True)]
    _add_legend(figure, runs, _draw_histories(panels, runs, x), labels)
    return figure


def _draw_epochs(flow_panel: Any, time_panel: Any, series: Mapping[str, Array]) -> None:
    """Draw a tracking run's flow with its bounds in one panel, and each epoch's time in the other."""
    epoch = series["epoch"]
    flow_panel.fill_between(epoch, series["lower_bound"], series["upper_bound"], alpha=0.3, label="bounds")
    flow_panel.plot(
        epoch, series["value"], marker="." if len(epoch) < _MAX_MARKED_POINTS else "", label="value"
    )
    flow_panel.set(xlabel="epoch", ylabel="maximum flow", title="Tracked flow")
    flow_panel.legend()
    time_panel.semilogy(epoch, series["seconds"], ".")
    time_panel.set(xlabel="epoch", ylabel="seconds", title="Time an epoch")
    for panel in (flow_panel, time_panel):
        panel.xaxis.get_major_locator().set_params(integer=True)


def draw_result(path: str) -> Any:
    """Return a figure of one result file: its history against seconds, and the time of each phase.

    For a tracking run, the flow and the time of each epoch take the place of the history.
    """
    run = _read_run(path)
    title = f"{run.graph}; {run.solver}: {run.outcome}"
    if run.series:
        figure, panels = new_figure(3, title)
        _draw_epochs(panels[0], panels[1], run.series)
    else:
        figure, panels = new_figure(2, title, rows=2)
        _draw_histories(panels[:3], [run], "seconds")
        _add_legend(figure, [run], [], [])
    phases = [phase for phase in reversed(run.seconds) if phase != "total"]
    panels[-1].barh(phases, [run.seconds[phase] for phase in phases])
    panels[-1].set(xlabel="seconds", title="Time by phase")
    return figure
