"""Draw a mask, or an image of labels, over its scan.

One process reads the whole file and draws it, so nothing here is collective.
"""

from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.inspection.plotting import MASK_COLOUR, new_figure
from mpiflow.models.geometry import Geometry
from mpiflow.models.images import Image, count_channels, read_image
from mpiflow.models.model import dimensions_text
from mpiflow.models.store import Choice

_MOST_LEGEND_ROWS = 16  # A legend of more labels gets further columns.


def read_whole(path: str, choice: Choice, like: Image | None = None) -> Image:
    """Read all pixels of an image. Given `like`, it is transposed and flipped to fit that one."""
    return read_image(path, choice, lambda shape: slice(0, shape[0]), like)


def read_in_grey(path: str, choice: Choice, shape: tuple[int, ...]) -> Image:
    """Read all pixels of a scan of this `shape`. If no channel is chosen, return the mean of all."""
    count = count_channels(path, choice, shape) if choice.channel is None else 1
    if count == 1:
        return read_whole(path, choice)
    channels = [read_whole(path, choice._replace(channel=k)) for k in range(count)]
    return channels[0]._replace(pixels=np.asarray(np.mean([one.pixels for one in channels], axis=0)))


def _colours_of_labels(count: int) -> Array:
    """Return a row of red, green, blue and opacity for each of the labels 0 to `count`. 0 is transparent."""
    from matplotlib import colormaps

    if count <= 20:
        colours = colormaps["tab10" if count <= 10 else "tab20"](np.arange(count))
    else:
        colours = colormaps["turbo"](np.linspace(0, 1, count))
    colours[:, 3] = MASK_COLOUR[3]
    return np.vstack([np.zeros(4), colours])


def _slices_to_show(labels: Array, geometry: Geometry, chosen: int | None) -> list[tuple[int, int]]:
    """Return the axis and the position of each slice of a volume to draw. The `chosen` one lies across z."""
    if chosen is not None:
        axis = max(geometry.names.find("z"), 0)
        if chosen >= labels.shape[axis]:
            raise InputError(f"--slice must be 0 to {labels.shape[axis] - 1}, not {chosen}")
        return [(axis, chosen)]
    # Each label counts by the fraction of its cells that a slice shows, so that small ones are not missed.
    marks = [labels] if labels.dtype == np.bool_ else (labels == label for label in np.unique(labels))
    scores = [np.zeros(length) for length in labels.shape]
    for is_marked in marks:
        for axis, score in enumerate(scores):
            score += is_marked.sum(axis=tuple({0, 1, 2} - {axis})) / max(np.count_nonzero(is_marked), 1)
    return [(axis, int(np.argmax(score))) for axis, score in enumerate(scores)]


def draw_over_scan(
    title: str, labels: Array, scan: Image | None, geometry: Geometry, chosen_slice: int | None
) -> Any:
    """Return a figure of a boolean mask or of labels from 1, drawn over the scan if that is given.

    Unless a slice is chosen, a volume gets a panel for each axis, with the slice that shows the most.
    """
    if scan and scan.shape != labels.shape:
        raise InputError(
            f"the mask is {dimensions_text(labels.shape)} cells, but the image is "
            f"{dimensions_text(scan.shape)}"
        )
    if labels.ndim == 2 and chosen_slice is not None:
        raise InputError("--slice picks a slice of a volume, but this image is flat: drop it")
    is_mask = labels.dtype == np.bool_
    slices = _slices_to_show(labels, geometry, chosen_slice) if labels.ndim == 3 else [(2, 0)]
    title += f": {np.count_nonzero(labels):,} cells" if is_mask else ""
    figure, panels = new_figure(
        len(slices), title, panel_inches=(4.4 if is_mask or len(slices) > 1 else 6, 3.6)
    )
    colours = np.array([(0, 0, 0, 0), MASK_COLOUR]) if is_mask else _colours_of_labels(int(labels.max()))
    if not (scan or is_mask):
        colours[1:, 3] = 1
    for (axis, position), panel in zip(slices, panels, strict=True):
        index = tuple(position if k == axis else slice(None) for k in range(labels.ndim))
        vertical, horizontal = sorted({0, 1, 2} - {axis})
        if labels.ndim == 3:
            panel.set_title(f"slice {position} of axis {axis}")
        style = {
            "aspect": geometry.spacing[vertical] / geometry.spacing[horizontal],
            "interpolation": "nearest",
        }
        if scan:
            panel.imshow(scan.pixels[index], cmap="gray", **style)
        panel.imshow(colours[labels[index].astype(np.uint8)], **style)
        panel.set(xlabel=f"axis {horizontal}", ylabel=f"axis {vertical}")
    if not is_mask:
        _add_legend(figure, labels, colours)
    return figure


def _add_legend(figure: Any, labels: Array, colours: Array) -> None:
    """Add a legend with the colour and the number of cells of each label that occurs."""
    from matplotlib.patches import Patch

    found, sizes = np.unique(labels[labels > 0], return_counts=True)
    entries = [
        Patch(color=tuple(colours[label, :3]), label=f"{label}: {size:,} cells")
        for label, size in zip(found, sizes, strict=True)
    ]
    columns = -(-len(entries) // _MOST_LEGEND_ROWS)
    figure.legend(
        handles=entries,
        title="label",
        loc="outside right center",
        ncols=columns,
        frameon=False,
        fontsize="small",
    )


def draw_mask_file(title: str, path: str, scan_path: str | None, chosen_slice: int | None) -> Any:
    """Return a figure of the mask or the labels in an image file, over the scan at `scan_path` if given."""
    mask = read_whole(path, Choice())
    scan = read_in_grey(scan_path, Choice(), mask.shape) if scan_path else None
    if scan and sorted(scan.shape) == sorted(mask.shape) and mask.geometry.names != scan.geometry.names:
        mask = read_whole(path, Choice(), like=scan)  # The mask may have its axes in another order.
    # Every cell of an image of labels has one, whereas a mask has 0 and one other value.
    pixels = mask.pixels
    has_labels = pixels.dtype == np.uint8 and pixels.min() > 0 and pixels.max() > 1 and pixels.min() < 255
    return draw_over_scan(
        title, pixels if has_labels else pixels != 0, scan, (scan or mask).geometry, chosen_slice
    )
