"""Open a TIFF, with the metadata of ImageJ and of OME.

A TIFF is a list of *pages*, each a 2D picture. tifffile groups them into *series*, each an image of any
number of axes, and `--dataset` chooses among those.
"""

import functools
import html
import re
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.models.store import CHANNEL, FRAME, SPACE, Choice, Store, chosen_image, imaging_library

# The kinds of axis, by tifffile's letters. I and Q are a plain sequence of pages, which is taken for z. Any
# letter that is not listed tells several images apart, and so counts as frames.
_KINDS = {**dict.fromkeys("ZYXIQ", SPACE), "S": CHANNEL, "C": CHANNEL, "E": CHANNEL}
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _PALETTE = 0, 1, 3  # values of the tag PhotometricInterpretation
_ONLY_ALPHA = ((1,), (2,))  # the values of the tag ExtraSamples that mean a single channel of transparency
_RESOLUTION_UNITS = {2: "in", 3: "cm", 4: "mm", 5: "um"}  # by the value of the tag ResolutionUnit
# ImageJ numbers its calibration functions. The functions 0 to 3 are the polynomials of degree 1 to 4.
_POLYNOMIALS = range(4)
_UNCALIBRATED = 20  # ImageJ's number for no calibration


class _Series(NamedTuple):
    """One image in a TIFF, and where its pixels are stored."""

    number: int  # among the file's series
    shape: tuple[int, ...]
    axes: str  # tifffile's letter for each axis
    pages: Any
    offset: int | None  # where the pixels start in the file, if they are one uncompressed run


def _read_ome_spacing(store: Store, xml: str, series_number: int) -> None:
    """Set the store's spacing and units along z, y and x from a file's OME metadata, if that gives any.

    Each image has its own sizes, and each size has its own unit, by default micrometres. An axis without a
    size gets the first that is stated among x, y and z.
    """
    pixels_tag = re.findall(r"<(?:\w+:)?Pixels\b[^>]*>", xml)[series_number]
    attributes = dict(re.findall(r"""(\w+)\s*=\s*["']([^"']*)""", html.unescape(pixels_tag)))
    stated = [axis for axis in "XYZ" if f"PhysicalSize{axis}" in attributes]
    if stated:
        axes = [axis if axis in stated else stated[0] for axis in "ZYX"]
        store.spacing = [float(attributes[f"PhysicalSize{axis}"]) for axis in axes]
        store.units = [attributes.get(f"PhysicalSize{axis}Unit", "um") for axis in axes]
        store.has_spacing = True


def _read_resolution(store: Store, page: Any, imagej: dict[str, Any]) -> None:
    """Set the store's spacing and units along z, y and x from a page's resolution and ImageJ's metadata.

    If z has no spacing, it gets that of x. But in a file with an ImageJ unit it gets 1, since ImageJ leaves
    out a spacing of 1.
    """
    x, y = (1 / density if density else 1.0 for density in page.resolution)
    unit = _RESOLUTION_UNITS.get(page.resolutionunit) if (x, y) != (1, 1) else None
    if "unit" in imagej:
        if (unit, imagej["unit"]) == ("cm", "um"):  # ImageJ converts the resolution for this pair of units.
            x, y = 1e4 * x, 1e4 * y
        unit = str(imagej["unit"])
    default_z = 1 if "unit" in imagej else x
    store.spacing = [abs(float(imagej.get("spacing", default_z))), y, x]
    store.units = [imagej.get("zunit", unit), imagej.get("yunit", unit), unit]
    store.has_spacing = "spacing" in imagej or imagej.get("unit", "pixel") not in ("pixel", "pixels")


def _match_spacing_to_axes(store: Store) -> None:
    """Replace the store's spacing and units, which list z, y and x, by lists with an entry for every axis."""
    if store.spacing:
        spacing = dict(zip("zyx", store.spacing, strict=True))
        units = dict(zip("zyx", store.units, strict=True))
        store.spacing = [spacing.get(name, 1.0) for name in store.names]
        store.units = [units.get(name) for name in store.names]


def _follow_calibration(path: str, store: Store, imagej: dict[str, Any]) -> None:
    """Make the store apply ImageJ's calibration if it is a polynomial, and add a warning for any other kind.

    ImageJ stores signed 16-bit values as unsigned ones, with a calibration that gives the values back.
    """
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
    """Make the store look its values up in a palette, which adds a last axis of red, green and blue.

    `colours` has a row for each of those three, and a column for each stored value.
    """
    if colours.max() > 255 and colours.shape[1] <= 256:
        colours = colours >> 8  # The file has 16 bits for each colour, and viewers show 8.
    read = store.read
    store.read = lambda index: colours[index[-1]][np.asarray(read(index[:-1])).astype(np.uint16)]
    store.shape, store.names = (*store.shape, 3), [*store.names, "c"]
    if store.kinds:
        store.kinds += CHANNEL
    is_grey = np.all(colours == colours[0])
    store.default_channel = 0 if is_grey else None
    store.notes.append("through its palette")


def _follow_photometric(path: str, store: Store, page: Any, is_imagej: bool) -> None:
    """Make the store invert its values if white is zero, or look them up if the page has a palette.

    ImageJ's files keep their stored values, since in ImageJ those two settings only tint the display.
    """
    if page.photometric == _WHITE_IS_ZERO and is_imagej:
        store.doubts.append(
            f"{path}: ImageJ shows it with white as zero, but the stored values are used, as there"
        )
    elif page.photometric == _WHITE_IS_ZERO:
        store.invert(page.bitspersample)
    elif page.photometric == _PALETTE and not is_imagej:
        _follow_palette(store, page.colormap)


def _chosen_series(path: str, file: Any, choice: Choice) -> _Series:
    """Return the series that the user chose in an open TIFF, or the only one.

    A stack that was written a page at a time has a series for each page. Those are joined into one.
    """
    all_series = file.series
    count = len(all_series)
    are_single_pages = count > 1 and {one.shape for one in all_series} == {all_series[0].keyframe.shape}
    if choice.dataset is None and are_single_pages and not file.is_ome:
        pages = [one.pages[0] for one in all_series]
        return _Series(0, (count, *all_series[0].shape), "I" + all_series[0].axes, pages, None)
    number = int(chosen_image(path, [str(k) for k in range(count)], choice))
    series = all_series[number]
    return _Series(number, series.shape, series.axes, series.pages, series.dataoffset)


def _read_pixels(path: str, file: Any, series: _Series, page_ndim: int, index: tuple[Any, ...]) -> Array:
    """Return the part of a series that `index` selects, by a memory map or else by decoding its pages.

    The last `page_ndim` axes lie within a page, and the axes before them choose among the pages.
    """
    if series.offset is not None:
        dtype = file.byteorder + file.series[series.number].dtype.char
        return np.memmap(path, dtype, "r", series.offset, series.shape)[index]
    num_outer = len(series.shape) - page_ndim
    all_numbers = np.arange(len(series.pages)).reshape(series.shape[:num_outer])
    numbers = np.asarray(all_numbers[index[:num_outer]])
    parts = [series.pages[number].asarray()[index[num_outer:]] for number in numbers.ravel().tolist()]
    return np.stack(parts).reshape(*numbers.shape, *parts[0].shape)


def open_store(path: str, choice: Choice, stack: ExitStack) -> Store:
    """Open the chosen series of a TIFF, or its only one. The file stays open until `stack` closes."""
    file = stack.enter_context(imaging_library("tifffile", path).TiffFile(path))
    series = _chosen_series(path, file, choice)
    if series.offset is None and any(page is None for page in series.pages):
        raise InputError(f"{path}: some of its planes are missing: is a file of the set not there?")
    first_page = series.pages[0].keyframe
    kinds = "".join(_KINDS.get(axis, FRAME) for axis in series.axes)
    store = Store(
        series.shape,
        functools.partial(_read_pixels, path, file, series, len(first_page.shape)),
        kinds=kinds if kinds.count(SPACE) <= 3 else "",
        names=["z" if axis in "IQ" else axis.lower() for axis in series.axes],
        has_names=file.is_ome or "Z" in series.axes,
    )
    imagej = file.imagej_metadata or {}
    if file.is_ome:
        _read_ome_spacing(store, file.ome_metadata, series.number)
    else:
        _read_resolution(store, first_page, imagej)
    is_grey = first_page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO)
    if is_grey and first_page.extrasamples in _ONLY_ALPHA:
        store.default_channel = 0
    store.orient(first_page.tags.valueof("Orientation", 1))
    if not choice.are_seeds:
        store.watch_for_missing(path, [first_page.nodata] if "GDAL_NODATA" in first_page.tags else [])
        _follow_photometric(path, store, first_page, bool(imagej))
    _follow_calibration(path, store, imagej)
    _match_spacing_to_axes(store)
    return store
