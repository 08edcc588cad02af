"""Pictures of results. matplotlib is optional, and nothing here opens a window."""

import json
import os
from typing import Any

import numpy as np

from mpiflow.errors import InputError
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import reading
from mpiflow.text.shards import name_of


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
    try:
        figure.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot write: {getattr(error, 'strerror', error)}") from None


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
