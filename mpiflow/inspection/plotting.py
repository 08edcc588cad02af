"""Draw levels and nested pits, and make and save the figures of other modules.

matplotlib is optional, and is imported only when a figure is made. Nothing here opens a window, and nothing
is collective.
"""

import io
import os
from typing import Any

import numpy as np

from mpiflow.errors import InputError, MpiflowError
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import reading
from mpiflow.storage.publish import publish_in_order

# The red, green, blue and opacity of the cells of a mask, and of mined blocks.
MASK_COLOUR = (1.0, 0.25, 0.1, 0.45)
_DOTS_PER_INCH = 150  # of a PNG. More would print more sharply, in a larger file.


def plain_text(text: str) -> str:
    """Return a user's text with each $ escaped, so that matplotlib sees no formula in it."""
    return text.replace("$", r"\$")


def new_figure(
    panels: int, title: str, rows: int = 1, panel_inches: tuple[float, float] = (4.4, 3.6)
) -> tuple[Any, Any]:
    """Return a matplotlib figure with `panels` panels in each of its `rows`, and a flat array of those."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("plots need matplotlib: install the `plot` extra (pip install matplotlib)") from None
    figure = Figure(figsize=(panel_inches[0] * panels, panel_inches[1] * rows), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, panels, squeeze=False).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save_figure(figure: Any, path: FilePath) -> None:
    """Write a figure in the format that the path's suffix names, so that it appears whole or not at all."""
    import matplotlib

    picture = io.BytesIO()
    try:
        # Publishers refuse the Type 3 fonts that matplotlib embeds by default, so this asks for TrueType.
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            figure.savefig(picture, format=os.path.splitext(path)[1][1:].lower(), dpi=_DOTS_PER_INCH)
        publish_in_order(Team(), path, [picture.getvalue()])
    except MpiflowError as error:
        raise InputError(str(error)) from None
    except ValueError as error:
        raise InputError(f"{path}: cannot write: {error}") from None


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
    in_tonnes = "ore_tonnes" in (table.dtype.names or ())
    ore, waste = (table[f"{kind}_tonnes" if in_tonnes else kind] for kind in ("ore", "waste"))
    size_panel.bar(table["pit"], ore, label="ore")
    size_panel.bar(table["pit"], waste, bottom=ore, label="waste", color="0.7")
    if not in_tonnes:
        size_panel.plot(table["pit"], table["blocks"], "k.-", label="all blocks", linewidth=0.8, markersize=3)
    size_panel.set(xlabel="pit", ylabel="tonnes" if in_tonnes else "blocks", title="Size")
    size_panel.xaxis.get_major_locator().set_params(integer=True)
    value_panel.plot(table["factor"], table["value"], ".-", label="as given")
    value_panel.plot(table["factor"], table["value_at_factor"], "--", label="at the factor")
    value_panel.set(xlabel="factor", ylabel="value", title="Value")
    size_panel.legend()
    value_panel.legend()
    return figure
