"""Draw the progress of a run, levels and nested pits, and make and save the figures of other modules.

matplotlib is optional, and is imported only when a figure is made. Nothing here opens a window, and nothing
is collective.
"""

import io
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, MpiflowError
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import reading
from mpiflow.storage.publish import publish_in_order
from mpiflow.text.listing import name_of


def new_figure(panels: int, title: str, rows: int = 1) -> tuple[Any, Any]:
    """Return a matplotlib figure with `panels` panels in each of its `rows`, and a flat array of those."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("plots need matplotlib: install the `plot` extra (pip install matplotlib)") from None
    figure = Figure(figsize=(4.4 * panels, 3.6 * rows), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, panels, squeeze=False).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save_figure(figure: Any, path: FilePath) -> None:
    """Write a figure in the format that the path's suffix names, so that it appears whole or not at all."""
    picture = io.BytesIO()
    try:
        figure.savefig(picture, format=os.path.splitext(path)[1][1:].lower(), dpi=110)
        publish_in_order(Team(), path, [picture.getvalue()])
    except MpiflowError as error:
        raise InputError(str(error)) from None
    except ValueError as error:
        raise InputError(f"{path}: cannot write: {error}") from None


def _result_title(file: Any) -> str:
    """Return a title for an open result file, with its graph's name and size, the method and the flow."""
    attributes = file.attrs
    graph_path = json.loads(attributes["graph_origin"]).get("path")
    name = os.path.basename(name_of(graph_path)).replace("$", r"\$") if graph_path else "A graph from memory"
    how_read = json.loads(attributes.get("input", "{}"))
    size = f"{how_read['arcs']:,} arcs" if how_read else f"{len(file['vertex_id']):,} vertices"
    if attributes["status"] == "optimal":
        flow = f"{attributes['value']}"
    else:
        flow = f"{attributes['lower_bound']} to {attributes['upper_bound']}"
    run = f"{attributes['method']} on {attributes['ranks']} rank(s)"
    return f"{name}, {size}; {run}: flow {flow} ({attributes['status']})"


def _draw_epochs(flow_panel: Any, time_panel: Any, series: Mapping[str, Array]) -> None:
    """Draw a tracking run's flow with its bounds in one panel, and each epoch's time in the other."""
    epoch = series["epoch"]
    flow_panel.fill_between(epoch, series["lower_bound"], series["upper_bound"], alpha=0.3, label="bounds")
    flow_panel.plot(epoch, series["value"], marker="." if len(epoch) < 100 else "", label="value")
    flow_panel.set(xlabel="epoch", ylabel="maximum flow", title="Tracked flow")
    time_panel.semilogy(epoch, series["seconds"], ".")
    time_panel.set(xlabel="epoch", ylabel="seconds", title="Time an epoch")
    for panel in (flow_panel, time_panel):
        panel.xaxis.get_major_locator().set_params(integer=True)


def _draw_convergence(bounds_panel: Any, gap_panel: Any, history: Mapping[str, Array]) -> None:
    """Draw a run's bounds over time in one panel, and their relative gap in the other."""
    seconds, upper = history["seconds"], history["upper_bound"]
    for name in ("upper_bound", "lower_bound"):
        bounds_panel.step(seconds, history[name], ".-", where="post", label=name.replace("_", " "))
    bounds_panel.set(xlabel="seconds", ylabel="flow", title="Bounds")
    gap = 1 - np.divide(history["lower_bound"], upper, out=np.ones(len(upper)), where=upper > 0)
    gap_panel.step(seconds, gap, ".-", where="post")
    # The scale is logarithmic down to the smallest positive gap, and linear below, so that it can show 0.
    gap_panel.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(gap[gap > 0].min(initial=1))))
    gap_panel.set(xlabel="seconds", ylabel="relative gap", title="Gap", ylim=(0, 1.5))


def plot_result(path: FilePath, picture: FilePath) -> None:
    """Draw the bounds, the gap and the time of each phase from a result file, and save them as `picture`.

    For a tracking run, the first two panels show the flow and the time of each epoch instead.
    """
    with reading(Team(), path, "result") as file:
        history = {name: values[:] for name, values in file["history"].items()}
        series = {name: values[:] for name, values in file.get("series", {}).items() if values.ndim == 1}
        seconds = json.loads(file.attrs["seconds"])
        title = _result_title(file)
    figure, (left, middle, right) = new_figure(3, title)
    if series:
        _draw_epochs(left, middle, series)
    else:
        _draw_convergence(left, middle, history)
    left.legend()
    seconds.pop("total")
    right.barh(list(seconds)[::-1], list(seconds.values())[::-1])
    right.set(xlabel="seconds", title="Time by phase")
    save_figure(figure, picture)


def draw_levels(title: str, path: FilePath) -> Any:
    """Return a figure of the cut's capacity and the source side's size against λ, from a file of levels.

    Both are step functions. Between two breakpoints, the source side is the set of the higher one.
    """
    with reading(Team(), path, "levels") as file:
        level, cut, size = (file["breakpoints"][name][:] for name in ("level", "cut", "size"))
    finite = level[np.isfinite(level)]
    high, low = (finite[0], finite[-1]) if len(finite) else (0, 0)
    margin = (high - low) / 20 or 1
    # An infinite level is drawn one margin above the highest finite one, and the last step ends one below.
    edges = np.append(np.minimum(level, high + margin), low - margin) if len(level) else np.empty(0)
    figure, (cut_panel, size_panel) = new_figure(2, f"{title}: {len(finite):,} finite level(s)")
    cut_panel.step(edges, np.append(cut, cut[-1:]), where="post")
    cut_panel.set(xlabel="λ", ylabel="capacity", title="Cut")
    size_panel.step(edges, np.append(size, size[-1:]), where="post")
    size_panel.set(xlabel="λ", ylabel="vertices", title="Source side")
    return figure


def draw_by_pit(title: str, path: FilePath) -> Any:
    """Return a figure of the sizes and the values of nested pits, from the CSV table with a row for each."""
    try:
        table = np.genfromtxt(path, delimiter=",", names=True, ndmin=1)
    except ValueError as error:
        raise InputError(f"{path}: not a pit-by-pit table: {error}") from None
    figure, (size_panel, value_panel) = new_figure(2, title)
    size_panel.bar(table["pit"], table["ore"], label="ore")
    size_panel.bar(table["pit"], table["waste"], bottom=table["ore"], label="waste", color="0.7")
    size_panel.plot(table["pit"], table["blocks"], "k.-", label="all blocks", linewidth=0.8, markersize=3)
    size_panel.set(xlabel="pit", ylabel="blocks", title="Size")
    size_panel.xaxis.get_major_locator().set_params(integer=True)
    value_panel.plot(table["factor"], table["value"], ".-", label="as given")
    value_panel.plot(table["factor"], table["value_at_factor"], "--", label="at the factor")
    value_panel.set(xlabel="factor", ylabel="value", title="Value")
    size_panel.legend()
    value_panel.legend()
    return figure
