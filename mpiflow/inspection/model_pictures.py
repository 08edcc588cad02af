"""Draw a pit, and pick the picture that suits any file given to `plot`.

One process reads the whole file and draws it, so nothing here is collective.
"""

import json
import os
from contextlib import suppress
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.inspection.convergence import draw_result
from mpiflow.inspection.plotting import (
    MASK_COLOUR,
    draw_by_pit,
    draw_levels,
    new_figure,
    plain_text,
    save_figure,
)
from mpiflow.inspection.scan_pictures import draw_mask_file, draw_over_scan, read_in_grey
from mpiflow.models import pits
from mpiflow.models.block_grid import BlockGrid
from mpiflow.models.blocks import LATEST_PIT, Settings
from mpiflow.models.image_formats.opening import format_of
from mpiflow.models.nesting import BY_PIT_COLUMNS
from mpiflow.models.store import Choice
from mpiflow.parallel.team import Team
from mpiflow.run.result_file import read_result
from mpiflow.storage.hdf5 import reading
from mpiflow.text.listing import name_of

# Colours are red, green, blue and opacity.
_ROCK_COLOUR = (0.5, 0.5, 0.5, 0.25)  # for the blocks that are not mined


def _title(path: str) -> str:
    """Return the last part of a path as a title."""
    return plain_text(os.path.basename(path.rstrip("/")))


def _draw_pit(title: str, mined: Array, grid: BlockGrid) -> Any:
    """Return a figure with a map of a pit's depth, and a section from west to east through its deepest part.

    `mined` marks the pit's blocks, with the axes z, y and x. Depth is measured from the top of the model.
    """
    figure, (plan, section) = new_figure(2, title)
    origin = grid.origin or [size / 2 for size in grid.size]
    x_range, y_range, z_range = (
        (first - size / 2, first + (count - 0.5) * size)
        for first, size, count in zip(origin, grid.size, grid.shape, strict=True)
    )
    lowest_bench = mined.argmax(axis=0)
    depth = np.ma.array((len(mined) - lowest_bench) * grid.size[2], mask=~mined.any(axis=0))
    # Among the rows that reach the greatest depth, the section takes the one with the most mined blocks.
    row = int(np.lexsort([mined.sum(axis=(0, 2)), depth.filled(0).max(axis=1)])[-1])
    section_y = origin[1] + row * grid.size[1]
    style = {"origin": "lower", "interpolation": "nearest"}
    aspect = "equal" if grid.shape[1] > 1 else "auto"
    depth_map = plan.imshow(depth, extent=(*x_range, *y_range), cmap="viridis_r", aspect=aspect, **style)
    figure.colorbar(depth_map, label="depth")
    plan.axhline(section_y, color="red", linewidth=0.8)
    plan.set(xlabel="x", ylabel="y", title="Depth of the pit")
    colours = np.where(mined[:, row, :, None], MASK_COLOUR, _ROCK_COLOUR)
    section.imshow(colours, extent=(*x_range, *z_range), **style)
    section.set(xlabel="x", ylabel="z", title=f"Section at y = {section_y:.10g}")
    return figure


def _draw_grid_result(path: str, scan_path: str | None, chosen_slice: int | None) -> Any:
    """Return a figure of the pit or the mask in a result file, or None if the result has neither.

    A result has one if its graph is a grid, and that came from a scan or a mine, or a `scan_path` is given.
    """
    with reading(Team(), path, "result") as file:
        origin = json.loads(file.attrs.get("graph_origin", "{}"))
        how_read = json.loads(file.attrs.get("input", "{}"))
        if "grid_shape" not in file.attrs or not ("model" in origin or scan_path):
            return None
    mask = read_result(path, comm=Team()).mask
    if origin.get("model") == "pit":
        grid = BlockGrid(how_read["shape"], how_read["block_size"], how_read["origin"])
        return _draw_pit(_title(name_of(origin["path"])), mask, grid)
    return _draw_over_its_scan(mask, origin, scan_path, chosen_slice)


def _draw_over_its_scan(
    labels: Array, origin: dict[str, Any], scan_path: str | None, chosen_slice: int | None
) -> Any:
    """Return a figure of a mask or labels, over the scan at `scan_path` or else that of the `origin`."""
    settings, source = origin.get("settings", {}), scan_path or origin["path"]
    choice = Choice(settings.get("dataset"), settings.get("channel"), settings.get("frame"))
    scan = read_in_grey(source, choice, labels.shape)
    return draw_over_scan(_title(source), labels, scan, scan.geometry, chosen_slice)


def _draw_labelling(path: str, scan_path: str | None, chosen_slice: int | None) -> Any:
    """Return a figure of the labels in the result file of a labelling, over their scan."""
    with reading(Team(), path, "labelling") as file:
        origin, labels = json.loads(file.attrs["graph_origin"]), file["labels"][:]
    return _draw_over_its_scan(labels + 1, origin, scan_path, chosen_slice)


def _draw_pit_table(path: str) -> Any:
    """Return a figure of the latest pit in a table of blocks that `pit` wrote."""
    # The table is read as a block model whose values are the column of the pit.
    settings = Settings("", columns=[LATEST_PIT])
    try:
        rows = pits.read_rows(Team(), path, settings)
    except InputError as error:
        raise InputError(
            f"{error}; `plot` takes a result, a mask, or a pit whose rows have centres"
        ) from None
    grid, cell = pits.grid_of(rows, settings)
    mined = pits.mine_on_grid(rows, grid, cell, settings).cell_values().reshape(grid.shape[::-1]) > 0
    return _draw_pit(f"{_title(path)}: {np.count_nonzero(mined):,} blocks", mined, grid)


def _is_by_pit_table(path: str) -> bool:
    """Return whether a file starts with the header of the table that has a row for each nested pit."""
    with suppress(OSError), open(path, "rb") as file:
        return file.readline(256).startswith(",".join(BY_PIT_COLUMNS).encode())
    return False


def _content_of(path: str) -> str:
    """Return what a file holds: "mask", "labelling", "levels", "result", "by_pit" or "blocks"."""
    image_format = format_of(path)
    if image_format == "hdf5":
        with reading(Team(), path, None) as file:
            kind = str(file.attrs.get("kind"))
        return kind if kind in ("mask", "labelling", "levels") else "result"
    if image_format:
        return "mask"
    return "by_pit" if _is_by_pit_table(path) else "blocks"


def plot_any(path: str, image: str | None, picture: str, chosen_slice: int | None = None) -> None:
    """Draw a result, a file of levels, a mask, a pit or a table of nested pits, and save it as `picture`.

    `image` is the path of a scan to draw under a mask, and `chosen_slice` is the one slice to draw of that.
    """
    content = _content_of(path)
    has_slices = content in ("mask", "labelling") or (content == "result" and image)
    if chosen_slice is not None and not has_slices:
        raise InputError(f"--slice picks a slice of a mask or of labels, and {path} has neither: drop it")
    if content == "result":
        figure = _draw_grid_result(path, image, chosen_slice) or draw_result(path)
    elif content == "labelling":
        figure = _draw_labelling(path, image, chosen_slice)
    elif content == "levels":
        figure = draw_levels(_title(path), path)
    elif content == "mask":
        figure = draw_mask_file(_title(image or path), path, image, chosen_slice)
    elif content == "by_pit":
        figure = draw_by_pit(_title(path), path)
    else:
        figure = _draw_pit_table(path)
    save_figure(figure, picture)
