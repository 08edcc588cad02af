"""An image file as its reader describes it, before one grey volume is picked from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, smallest_type
from mpiflow.errors import InputError
from mpiflow.text.containers import optional

# The kinds of axis. Positions, tiles and the like count as frames: they too are several images.
SPACE, CHANNEL, FRAME = "s", "c", "t"
_KINDS_BY_NAME = {
    **dict.fromkeys("xyz", SPACE),
    **dict.fromkeys("c ch channel channels band bands rgb color colour".split(), CHANNEL),
    **dict.fromkeys("t time frame frames p position series scene tile sample batch".split(), FRAME),
}


class Choice(NamedTuple):
    """Of one image among those in a file."""

    dataset: str | None = None
    channel: int | None = None
    frame: int | None = None
    are_seeds: bool = False  # then the pixels are labels, and not grey values

    @property
    def dataset_flag(self) -> str:
        return "--seeds-dataset" if self.are_seeds else "--dataset"


@dataclass
class Store:
    """Each sequence is empty, or has an entry for every axis, or ends with one for each axis of space."""

    shape: tuple[int, ...]
    read: Callable[[tuple[Any, ...]], Array]  # takes a number or a slice for each axis
    kinds: str = ""  # empty where the file does not tell
    names: Sequence[str] = ()
    spacing: Sequence[float] = ()
    units: Sequence[str | None] = ()  # as the file spells them
    origin: Sequence[float] = ()
    ends: Sequence[tuple[float, float]] = ()  # the first and the last coordinate, where a file lists them
    affine: Array | None = None
    has_names: bool = False  # these two are as in Geometry
    has_spacing: bool = False
    chunk: Sequence[int] = ()  # the shape of the parts in which it is stored; by default whole layers
    native: dict[str, Any] = field(default_factory=dict)
    usual_channel: int | None = None  # the one to take unasked, if the others add nothing to it
    flipped: Sequence[int] = ()  # the axes of space that viewers show backwards, counted from the last
    is_transposed: bool = False  # whether viewers then swap the last two
    notes: list[str] = field(default_factory=list)  # on how the values were read
    doubts: list[str] = field(default_factory=list)

    @classmethod
    def of_array(cls, array: Any) -> "Store":
        """Describe an array of numpy, HDF5 or Zarr. One that has no chunks can be read row by row."""
        rows = (*[1] * (array.ndim - 1), *array.shape[-1:])
        return cls(tuple(array.shape), array.__getitem__, chunk=getattr(array, "chunks", None) or rows)

    def name_axes(self, names: Sequence[str]) -> None:
        """Take the kinds of the axes from their names, unless none of those is known."""
        lower = [str(name).lower() for name in names]
        if len(lower) == len(self.shape) and any(name in _KINDS_BY_NAME for name in lower):
            self.kinds = "".join(_KINDS_BY_NAME.get(name, SPACE) for name in lower)
            self.names, self.has_names = lower, True

    def map_values(self, change: Callable[[Array], Array], note: str = "") -> None:
        """Pass all that is read through `change`."""
        read = self.read
        self.read = lambda index: change(np.asarray(read(index)))
        self.notes += [note] if note else []

    def doubt_missing(self, path: str, codes: Sequence[Any]) -> None:
        """Note a doubt when a cell is read that has one of the file's codes for a missing value."""

        def checked(stored: Array) -> Array:
            for code in codes:
                if np.any(stored == code):
                    self.doubts.append(f"{path}: {code} marks missing cells, and is taken for a grey value")
            return stored

        self.map_values(checked)

    def calibrate(self, coefficients: Sequence[float]) -> None:
        """Take a stored value v for the polynomial with these coefficients of 1, v, v^2 and so on."""
        if list(coefficients) == [0, 1]:
            return

        def calibrated(stored: Array) -> Array:
            if stored.dtype.kind in "iu" and stored.itemsize <= 4 and list(coefficients[1:]) == [1]:
                if float(offset := coefficients[0]).is_integer() and abs(offset) < 2**53:  # they stay narrow
                    kind = smallest_type(
                        np.iinfo(stored.dtype).min + int(offset), np.iinfo(stored.dtype).max + int(offset)
                    )
                    return (stored.astype(np.int64) + int(offset)).astype(kind)
            return np.asarray(np.polynomial.polynomial.polyval(stored.astype(float), coefficients))

        terms = " + ".join(f"{one:g}{('', ' v', f' v^{k}')[min(k, 2)]}" for k, one in enumerate(coefficients))
        self.map_values(calibrated, f"calibrated as {terms}")

    def invert(self, bits: int) -> None:
        """Turn round the values of a file in which white is zero, so that brighter is larger."""

        def inverted(stored: Array) -> Array:
            if stored.dtype.kind == "u":
                return np.asarray(stored.dtype.type(2**bits - 1) - stored)
            return 1 - stored if stored.dtype.kind == "f" else ~stored

        self.map_values(inverted, "inverted, since white is zero")

    def orient(self, orientation: int) -> None:
        """Note the tag Orientation of TIFF and Exif, which says how viewers turn the picture."""
        self.flipped = {2: [-1], 3: [-2, -1], 4: [-2], 6: [-2], 7: [-2, -1], 8: [-1]}.get(orientation, [])
        self.is_transposed = 5 <= orientation <= 8
        self.notes += ["turned upright"] if 2 <= orientation <= 8 else []


def library(module: str, path: str) -> Any:
    return optional(module, path, "this image format", "imaging")


def chosen(path: str, names: Sequence[str], choice: Choice) -> str:
    """Return the image that the user named, or the only one."""
    name = choice.dataset
    if name is None and len(names) == 1 or name is not None and name.strip("/") in names:
        return names[0] if name is None else name.strip("/")
    if not names:
        raise InputError(f"{path}: it holds no array of two or more dimensions")
    fault = f"it holds {len(names)} images" if name is None else f"it has no image {name!r}"
    raise InputError(
        f"{path}: {fault}: pass {choice.dataset_flag} with one of {', '.join(map(repr, names[:12]))}"
    )
