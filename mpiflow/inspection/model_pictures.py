"""Pictures of a mask over its scan, and of a pit. One process draws them."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.inspection.plotting import draw_by_pit, draw_levels, new_figure, plot_result, save_figure
from mpiflow.models import pits
from mpiflow.models.block_grid import Frame
from mpiflow.models.blocks import LATEST_PIT, Settings
from mpiflow.models.image_formats.opening import format_of
from mpiflow.models.images import Image, read_image
from mpiflow.models.model import by
from mpiflow.models.nesting import BY_PIT
from mpiflow.models.store import Choice
from mpiflow.parallel.team import Team
from mpiflow.run.result_file import read_result
from mpiflow.storage.hdf5 import reading
from mpiflow.text.listing import name_of

_MASK_COLOUR = (1.0, 0.25, 0.1, 0.45)


def _title(path: str) -> str:
    return os.path.basename(path.rstrip("/")).replace("$", r"\$")


def _whole(path: str, choice: Choice, like: Image | None = None) -> Image:
    return read_image(path, choice, lambda shape: slice(0, shape[0]), like)


def _draw_mask(title: str, mask: Array, scan: Image | None, spacing: Sequence[float]) -> Any:
    """A volume is cut where most of its mask lies."""
    if scan and scan.shape != mask.shape:
        raise InputError(f"the mask is {by(mask.shape)} cells, but the image is {by(scan.shape)}")
    figure, panels = new_figure(1 if mask.ndim == 2 else 3, f"{title}: {np.count_nonzero(mask):,} cells")
    for axis, panel in enumerate(panels):
        index: list[Any] = [slice(None)] * mask.ndim
        shown = [k for k in range(mask.ndim) if k != axis or mask.ndim == 2]
        if mask.ndim == 3:
            index[axis] = layer = np.argmax(mask.sum(axis=tuple(shown)))
            panel.set_title(f"slice {layer} of axis {axis}")
        look, plane = (
            {"aspect": spacing[shown[0]] / spacing[shown[1]], "interpolation": "nearest"},
            mask[tuple(index)],
        )
        if scan:
            panel.imshow(scan.pixels[tuple(index)], cmap="gray", **look)
        panel.imshow(plane[..., None] * _MASK_COLOUR, **look)
        panel.set(xlabel=f"axis {shown[1]}", ylabel=f"axis {shown[0]}")
    return figure


def _draw_pit(title: str, mined: Array, frame: Frame) -> Any:
    """Depth is below the top of the model, and the section runs east through the deepest part."""
    figure, (plan, section) = new_figure(2, title)
    origin = frame.origin or [one / 2 for one in frame.size]
    x, y, z = (
        (first - size / 2, first + (count - 0.5) * size)
        for first, size, count in zip(origin, frame.size, frame.shape, strict=True)
    )
    depth = np.ma.array((len(mined) - mined.argmax(axis=0)) * frame.size[2], mask=~mined.any(axis=0))
    row = int(np.lexsort([mined.sum(axis=(0, 2)), depth.filled(0).max(axis=1)])[-1])
    look = {"origin": "lower", "interpolation": "nearest"}
    figure.colorbar(
        plan.imshow(
            depth, extent=(*x, *y), cmap="viridis_r", aspect="equal" if frame.shape[1] > 1 else "auto", **look
        ),
        label="depth",
    )
    plan.axhline(north := origin[1] + row * frame.size[1], color="red", linewidth=0.8)
    plan.set(xlabel="x", ylabel="y", title="Depth of the pit")
    section.imshow(
        np.where(mined[:, row, :, None], _MASK_COLOUR, (0.5, 0.5, 0.5, 0.25)), extent=(*x, *z), **look
    )
    section.set(xlabel="x", ylabel="z", title=f"Section at y = {north:.10g}")
    return figure


def _of_result(path: str, image: str | None) -> Any:
    """None unless it is of a grid that a scan or a mine gave."""
    with reading(Team(), path, "result") as file:
        origin, found = (json.loads(file.attrs.get(name, "{}")) for name in ("graph_origin", "input"))
        if "grid_shape" not in file.attrs or not ("model" in origin or image):
            return None
    mask, settings = read_result(path, comm=Team()).mask, origin.get("settings", {})
    if origin.get("model") == "pit":
        return _draw_pit(
            _title(name_of(origin["path"])), mask, Frame(found["shape"], found["block_size"], found["origin"])
        )
    scan = _whole(image or origin["path"], Choice(*map(settings.get, ("dataset", "channel", "frame"))))
    return _draw_mask(_title(image or origin["path"]), mask, scan, scan.geometry.spacing)


def _of_pit_table(path: str) -> Any:
    try:
        rows = pits.read_rows(Team(), path, settings := Settings("", columns=[LATEST_PIT]))
    except InputError as error:
        raise InputError(
            f"{error}; `plot` takes a result, a mask, or a pit whose rows have centres"
        ) from None
    frame, cell = pits.frame_of(rows, settings)
    mined = pits.mine_on_grid(rows, frame, cell, settings).worth().reshape(frame.shape[::-1]) > 0
    return _draw_pit(f"{_title(path)}: {np.count_nonzero(mined):,} blocks", mined, frame)


def _is_by_pit(path: str) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        return file.readline(256).strip() == ",".join(BY_PIT).encode()
    return False


def plot_any(path: str, image: str | None, picture: str) -> None:
    name = format_of(path)
    if name == "hdf5":
        with reading(Team(), path, None) as file:
            name = {"mask": name, "levels": "levels"}.get(str(file.attrs.get("kind")), "result")
    if name == "levels":
        figure = draw_levels(_title(path), path)
    elif name == "result":
        if not (figure := _of_result(path, image)):
            return plot_result(path, picture)
    elif name:
        mask, scan = _whole(path, Choice()), _whole(image, Choice()) if image else None
        if scan and sorted(scan.shape) == sorted(mask.shape) and mask.geometry.names != scan.geometry.names:
            mask = _whole(path, Choice(), like=scan)
        figure = _draw_mask(_title(image or path), mask.pixels != 0, scan, (scan or mask).geometry.spacing)
    else:
        figure = draw_by_pit(_title(path), path) if _is_by_pit(path) else _of_pit_table(path)
    save_figure(figure, picture)
