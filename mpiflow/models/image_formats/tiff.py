"""TIFF, with the metadata of ImageJ and of OME."""

import html
import re
from contextlib import ExitStack
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.models.store import CHANNEL, FRAME, SPACE, Choice, Store, chosen, library

# By tifffile's letters. I and Q are a plain sequence of pages, and any other letter tells images apart.
_KINDS = {**dict.fromkeys("ZYXIQ", SPACE), "S": CHANNEL, "C": CHANNEL, "E": CHANNEL}
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _PALETTE = 0, 1, 3  # values of the tag PhotometricInterpretation
_ALPHA = (1, 2)  # values of the tag ExtraSamples
_RESOLUTION_UNITS = {2: "in", 3: "cm", 4: "mm", 5: "um"}
_POLYNOMIALS, _UNCALIBRATED = range(4), 20  # ImageJ's numbers for its functions of calibration


def _read_ome_spacing(store: Store, xml: str, number: int) -> None:
    """Each image has its own sizes, and each size its own unit, by default micrometres."""
    pixels = re.findall(r"<(?:\w+:)?Pixels\b[^>]*>", xml)[number]
    given = dict(re.findall(r"""(\w+)\s*=\s*["']([^"']*)""", html.unescape(pixels)))
    stated = [axis for axis in "XYZ" if f"PhysicalSize{axis}" in given]
    if stated:
        like = [axis if axis in stated else stated[0] for axis in "ZYX"]
        store.spacing = [float(given[f"PhysicalSize{axis}"]) for axis in like]
        store.units = [given.get(f"PhysicalSize{axis}Unit", "um") for axis in like]
        store.has_spacing = True


def _read_resolution(store: Store, page: Any, imagej: dict[str, Any]) -> None:
    """Where z has no spacing, it gets that of x. But ImageJ leaves out a spacing of 1."""
    x, y = (1 / one if one else 1.0 for one in page.resolution)
    unit = _RESOLUTION_UNITS.get(page.resolutionunit) if (x, y) != (1, 1) else None
    if "unit" in imagej:
        if (unit, imagej["unit"]) == ("cm", "um"):  # ImageJ reads this pair so
            x, y = 1e4 * x, 1e4 * y
        unit = str(imagej["unit"])
    store.spacing = [abs(float(imagej.get("spacing", 1 if "unit" in imagej else x))), y, x]
    store.units = [imagej.get("zunit", unit), imagej.get("yunit", unit), unit]
    store.has_spacing = "spacing" in imagej or imagej.get("unit", "pixel") not in ("pixel", "pixels")


def _follow_calibration(path: str, store: Store, imagej: dict[str, Any]) -> None:
    """ImageJ stores signed 16 bits as unsigned, with a calibration that gives the values back."""
    function = imagej.get("cf", _UNCALIBRATED)
    if function in _POLYNOMIALS:
        store.calibrate([float(imagej[f"c{k}"]) for k in range(function + 2)])
        if imagej.get("zeroclip"):
            store.map_values(lambda values: np.maximum(values, 0))
    elif function != _UNCALIBRATED:
        store.doubts.append(
            f"{path}: ImageJ's calibration {function} is ignored, and the stored values are used"
        )


def _follow_palette(store: Store, colours: Array) -> None:
    """Add an axis of red, green and blue. They have 16 bits in the file, and viewers show 8."""
    colours = colours >> 8 if colours.max() > 255 and colours.shape[1] <= 256 else colours
    read = store.read
    store.read = lambda index: colours[index[-1]][np.asarray(read(index[:-1])).astype(np.uint16)]
    store.shape, store.kinds, store.names = (
        (*store.shape, 3),
        store.kinds and store.kinds + CHANNEL,
        [*store.names, "c"],
    )
    store.usual_channel = 0 if np.all(colours == colours[0]) else None
    store.notes.append("through its palette")


def _follow_photometric(path: str, store: Store, page: Any, is_imagej: bool) -> None:
    """To ImageJ a palette or white as zero only tints the display, and it shows the stored values."""
    if page.photometric == _WHITE_IS_ZERO and is_imagej:
        store.doubts.append(
            f"{path}: ImageJ shows it with white as zero, but the stored values are used, as there"
        )
    elif page.photometric == _WHITE_IS_ZERO:
        store.invert(page.bitspersample)
    elif page.photometric == _PALETTE and not is_imagej:
        _follow_palette(store, page.colormap)


def open_store(path: str, choice: Choice, stack: ExitStack) -> Store:
    file = stack.enter_context(library("tifffile", path).TiffFile(path))
    several, number = file.series, 0
    are_pages = len(several) > 1 and {one.shape for one in several} == {several[0].keyframe.shape}
    if choice.dataset is None and are_pages and not file.is_ome:  # a stack that was written a page at a time
        shape, axes = (len(several), *several[0].shape), "I" + several[0].axes
        pages, offset = [one.pages[0] for one in several], None
    else:
        series = several[number := int(chosen(path, list(map(str, range(len(several)))), choice))]
        shape, axes, pages, offset = series.shape, series.axes, series.pages, series.dataoffset
    if offset is None and any(page is None for page in pages):
        raise InputError(f"{path}: some of its planes are missing: is a file of the set not there?")
    first = pages[0].keyframe
    outer = len(shape) - len(first.shape)

    def read(index: tuple[Any, ...]) -> Array:
        if offset is not None:
            return np.memmap(path, file.byteorder + series.dtype.char, "r", offset, shape)[index]
        numbers = np.asarray(np.arange(len(pages)).reshape(shape[:outer])[index[:outer]])
        planes = [pages[number].asarray()[index[outer:]] for number in numbers.ravel().tolist()]
        return np.stack(planes).reshape(*numbers.shape, *planes[0].shape)

    kinds = "".join(_KINDS.get(axis, FRAME) for axis in axes)
    names = [{"I": "z", "Q": "z"}.get(axis, axis.lower()) for axis in axes]
    store = Store(
        shape, read, kinds if kinds.count(SPACE) <= 3 else "", names, has_names=file.is_ome or "Z" in axes
    )
    imagej = file.imagej_metadata or {}
    if file.is_ome:
        _read_ome_spacing(store, file.ome_metadata, number)
    else:
        _read_resolution(store, first, imagej)
    if first.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO) and first.extrasamples in [
        (one,) for one in _ALPHA
    ]:
        store.usual_channel = 0
    store.orient(first.tags.valueof("Orientation", 1))
    if not choice.are_seeds:
        store.doubt_missing(path, [first.nodata] if "GDAL_NODATA" in first.tags else [])
        _follow_photometric(path, store, first, bool(imagej))
    _follow_calibration(path, store, imagej)
    by_name = dict(zip("zyx", zip(store.spacing, store.units, strict=True), strict=False))
    if by_name:
        store.spacing, store.units = zip(
            *(by_name.get(name, (1.0, None)) for name in store.names), strict=True
        )
    return store
