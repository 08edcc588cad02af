"""An open image file as its format's reader describes it, before one grey image is picked from it.

Each reader in `image_formats` returns a `Store`, with whatever axes and metadata its file has. `volume` then
reduces that to two or three spatial axes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, smallest_type
from mpiflow.errors import InputError
from mpiflow.text.containers import optional

# The kinds of axis. Positions, tiles and the like count as frames, since they too tell several images apart.
SPACE, CHANNEL, FRAME = "s", "c", "t"
_CHANNEL_NAMES = ("c", "ch", "channel", "channels", "band", "bands", "rgb", "color", "colour")
_FRAME_NAMES = ("t", "time", "frame", "frames", "p", "position", "series", "scene", "tile", "sample", "batch")
_KINDS_BY_NAME = {
    **dict.fromkeys("xyz", SPACE),
    **dict.fromkeys(_CHANNEL_NAMES, CHANNEL),
    **dict.fromkeys(_FRAME_NAMES, FRAME),
}
# The axes that viewers flip, for each value of the tag Orientation. -2 is the rows, and -1 the columns.
_FLIPS_BY_ORIENTATION = {2: (-1,), 3: (-2, -1), 4: (-2,), 6: (-2,), 7: (-2, -1), 8: (-1,)}
_MAX_LISTED_IMAGES = 12  # in an error message


class Choice(NamedTuple):
    """The user's choice of one image among those in a file. None means that the flag was not given."""

    dataset: str | None = None
    channel: int | None = None
    frame: int | None = None
    are_seeds: bool = False  # whether the pixels are the codes of seeds, rather than grey values

    @property
    def dataset_flag(self) -> str:
        """The command-line flag that sets `dataset`, for messages."""
        return "--seeds-dataset" if self.are_seeds else "--dataset"


@dataclass
class Store:
    """An array of any number of axes in an open image file, with what the file says about it.

    `names`, `spacing`, `units`, `origin` and `ends` are each empty, or have an entry for every axis. With any
    other length, their last entries belong to the spatial axes.
    """

    shape: tuple[int, ...]
    read: Callable[[tuple[Any, ...]], Array]  # takes a number or a slice for each axis
    kinds: str = ""  # SPACE, CHANNEL or FRAME for each axis, or empty if the file does not tell
    names: Sequence[str] = ()
    spacing: Sequence[float] = ()
    units: Sequence[str | None] = ()  # as the file spells them
    origin: Sequence[float] = ()
    ends: Sequence[tuple[float, float]] = ()  # the first and the last coordinate, if the file lists them
    affine: Array | None = None  # NIfTI's 4 x 4 matrix, from a cell's index to x, y and z
    # Whether the file itself states the names and the spacing, so that they are more than defaults.
    has_names: bool = False
    has_spacing: bool = False
    chunk: Sequence[int] = ()  # the shape of the parts in which it is stored; empty means whole layers
    native: dict[str, Any] = field(default_factory=dict)  # metadata that belongs to the file's format
    default_channel: int | None = None  # the channel to take unasked, if the others add nothing to it
    flipped: Sequence[int] = ()  # the spatial axes that viewers show backwards, as negative indices
    is_transposed: bool = False  # whether viewers then swap the last two spatial axes
    notes: list[str] = field(default_factory=list)  # on how the values were read
    doubts: list[str] = field(default_factory=list)  # warnings for the user

    @classmethod
    def of_array(cls, array: Any) -> "Store":
        """Return the Store of a NumPy, HDF5 or Zarr array. Without chunks, each row counts as a chunk."""
        row_shape = (1,) * (array.ndim - 1) + tuple(array.shape[-1:])
        return cls(tuple(array.shape), array.__getitem__, chunk=getattr(array, "chunks", None) or row_shape)

    def name_axes(self, names: Sequence[str]) -> None:
        """Set the names of the axes and the kinds that they imply. An unknown name counts as spatial.

        Nothing is set unless there is a name for each axis, and at least one of them is known.
        """
        lower = [str(name).lower() for name in names]
        if len(lower) == len(self.shape) and any(name in _KINDS_BY_NAME for name in lower):
            self.kinds = "".join(_KINDS_BY_NAME.get(name, SPACE) for name in lower)
            self.names, self.has_names = lower, True

    def map_values(self, change: Callable[[Array], Array], note: str = "") -> None:
        """Make `read` pass its pixels through the function `change`, and add any `note` that describes it."""
        read = self.read
        self.read = lambda index: change(np.asarray(read(index)))
        if note:
            self.notes.append(note)

    def watch_for_missing(self, path: str, codes: Sequence[Any]) -> None:
        """Make `read` add a warning to `doubts` when it meets one of the file's codes for a missing value."""

        def checked(stored: Array) -> Array:
            for code in codes:
                if np.any(stored == code):
                    self.doubts.append(f"{path}: {code} marks missing cells, and is taken for a grey value")
            return stored

        self.map_values(checked)

    def calibrate(self, coefficients: Sequence[float]) -> None:
        """Make `read` return a polynomial of each stored value v, given the coefficients of 1, v, v^2, ..."""
        if list(coefficients) == [0, 1]:
            return

        def calibrated(stored: Array) -> Array:
            offset = float(coefficients[0])
            only_adds_integer = list(coefficients[1:]) == [1] and offset.is_integer() and abs(offset) < 2**53
            if only_adds_integer and stored.dtype.kind in "iu" and stored.itemsize <= 4:
                # Narrow integers stay narrow, rather than becoming 64-bit floats.
                limits = np.iinfo(stored.dtype)
                dtype = smallest_type(limits.min + int(offset), limits.max + int(offset))
                return (stored.astype(np.int64) + int(offset)).astype(dtype)
            return np.asarray(np.polynomial.polynomial.polyval(stored.astype(float), coefficients))

        self.map_values(calibrated, f"calibrated as {_polynomial_text(coefficients)}")

    def invert(self, bits: int) -> None:
        """Make `read` invert the values of a file in which white is zero, so that brighter is larger.

        `bits` is how many bits an unsigned value has in the file.
        """

        def inverted(stored: Array) -> Array:
            if stored.dtype.kind == "u":
                return np.asarray(stored.dtype.type(2**bits - 1) - stored)
            return 1 - stored if stored.dtype.kind == "f" else ~stored

        self.map_values(inverted, "inverted, since white is zero")

    def orient(self, orientation: int) -> None:
        """Record how viewers flip and transpose the picture, from the tag Orientation of TIFF and Exif."""
        self.flipped = _FLIPS_BY_ORIENTATION.get(orientation, ())
        self.is_transposed = 5 <= orientation <= 8
        if 2 <= orientation <= 8:
            self.notes.append("turned upright")


def _polynomial_text(coefficients: Sequence[float]) -> str:
    """Return the polynomial with these coefficients as text, such as "5 + 2 v + 0.1 v^2"."""
    powers = ["", " v", *(f" v^{k}" for k in range(2, len(coefficients)))]
    return " + ".join(f"{number:g}{power}" for number, power in zip(coefficients, powers, strict=False))


def imaging_library(module: str, path: str) -> Any:
    """Import and return an optional library for the image at `path`, or raise an error on how to get it."""
    return optional(module, path, "this image format", "imaging")


def chosen_image(path: str, names: Sequence[str], choice: Choice) -> str:
    """Return the name of the image that the user chose among the `names` in a file, or of the only one.

    Otherwise raise an InputError that lists the names.
    """
    wanted = choice.dataset
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted is not None and wanted.strip("/") in names:
        return wanted.strip("/")
    if not names:
        raise InputError(f"{path}: it holds no array of two or more dimensions")
    fault = f"it holds {len(names)} images" if wanted is None else f"it has no image {wanted!r}"
    listed = ", ".join(map(repr, names[:_MAX_LISTED_IMAGES]))
    raise InputError(f"{path}: {fault}: pass {choice.dataset_flag} with one of {listed}")
