"""Pictures of results. matplotlib is optional, and nothing here opens a window."""

import io
import json
import os
from typing import Any

import numpy as np

from mpiflow.errors import InputError, MpiflowError
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import reading
from mpiflow.storage.publish import publish_in_order
from mpiflow.text.listing import name_of


def new_figure(panels: int, title: str, rows: int = 1) -> tuple[Any, Any]:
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
    """Write a picture in the format that its suffix names, so that it appears whole or not at all."""
    picture = io.BytesIO()
    try:
        figure.savefig(picture, format=os.path.splitext(path)[1][1:].lower(), dpi=110)
        publish_in_order(Team(), path, [picture.getvalue()])
    except MpiflowError as error:
        raise InputError(str(error)) from None
    except ValueError as error:
        raise InputError(f"{path}: cannot write: {error}") from None


def plot_result(path: FilePath, picture: FilePath) -> None:
    with reading(Team(), path, "result") as file:
        history = {name: values[:] for name, values in file["history"].items()}
        series = {name: values[:] for name, values in file.get("series", {}).items() if values.ndim == 1}
        seconds = json.loads(file.attrs["seconds"])
        flow = "{value}" if file.attrs["status"] == "optimal" else "{lower_bound} to {upper_bound}"
        title = f"{{method}} on {{ranks}} rank(s): flow {flow} ({{status}})".format(**file.attrs)
        graph, size = (
            json.loads(file.attrs["graph_origin"]).get("path"),
            json.loads(file.attrs.get("input", "{}")),
        )
        size = f"{size['arcs']:,} arcs" if size else f"{len(file['vertex_id']):,} vertices"
    name = os.path.basename(name_of(graph)).replace("$", r"\$") if graph else "A graph from memory"
    figure, (bounds, second, phases) = new_figure(3, f"{name}, {size}; {title}")
    if series:
        bounds.fill_between(
            series["epoch"], series["lower_bound"], series["upper_bound"], alpha=0.3, label="bounds"
        )
        bounds.plot(
            series["epoch"], series["value"], marker="." if len(series["epoch"]) < 100 else "", label="value"
        )
        bounds.set(xlabel="epoch", ylabel="maximum flow", title="Tracked flow")
        second.semilogy(series["epoch"], series["seconds"], ".")
        second.set(xlabel="epoch", ylabel="seconds", title="Time an epoch")
        for panel in (bounds, second):
            panel.xaxis.get_major_locator().set_params(integer=True)
    else:
        for name in ("upper_bound", "lower_bound"):
            bounds.step(history["seconds"], history[name], ".-", where="post", label=name.replace("_", " "))
        bounds.set(xlabel="seconds", ylabel="flow", title="Bounds")
        upper = history["upper_bound"]
        gap = 1 - np.divide(history["lower_bound"], upper, out=np.ones(len(upper)), where=upper > 0)
        second.step(history["seconds"], gap, ".-", where="post")
        second.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(gap[gap > 0].min(initial=1))))
        second.set(xlabel="seconds", ylabel="relative gap", title="Gap", ylim=(0, 1.5))
    bounds.legend()
    seconds.pop("total")
    phases.barh(list(seconds)[::-1], list(seconds.values())[::-1])
    phases.set(xlabel="seconds", title="Time by phase")
    save_figure(figure, picture)


def draw_levels(title: str, path: FilePath) -> Any:
    """Between two breakpoints, the source side is the set of the higher one."""
    with reading(Team(), path, "levels") as file:
        level, *columns = (file["breakpoints"][name][:] for name in ("level", "cut", "size"))
    finite = level[np.isfinite(level)]
    high, low = (finite[0], finite[-1]) if len(finite) else (0, 0)
    margin = (high - low) / 20 or 1
    edges = np.append(np.minimum(level, high + margin), low - margin)
    figure, panels = new_figure(2, f"{title}: {len(finite):,} finite level(s)")
    names = (("capacity", "Cut"), ("vertices", "Source side"))
    for panel, column, (unit, name) in zip(panels, columns, names, strict=True):
        panel.step(edges[: 2 * len(column)], np.append(column, column[-1:]), where="post")
        panel.set(xlabel="λ", ylabel=unit, title=name)
    return figure


def draw_by_pit(title: str, path: FilePath) -> Any:
    try:
        table = np.genfromtxt(path, delimiter=",", names=True, ndmin=1)
    except ValueError as error:
        raise InputError(f"{path}: not a pit-by-pit table: {error}") from None
    figure, (blocks, worth) = new_figure(2, title)
    blocks.bar(table["pit"], table["ore"], label="ore")
    blocks.bar(table["pit"], table["waste"], bottom=table["ore"], label="waste", color="0.7")
    blocks.plot(table["pit"], table["blocks"], "k.-", label="all blocks", linewidth=0.8, markersize=3)
    blocks.set(xlabel="pit", ylabel="blocks", title="Size")
    blocks.xaxis.get_major_locator().set_params(integer=True)
    worth.plot(table["factor"], table["value"], ".-", label="as given")
    worth.plot(table["factor"], table["value_at_factor"], "--", label="at the factor")
    worth.set(xlabel="factor", ylabel="value", title="Value")
    blocks.legend()
    worth.legend()
    return figure
