"""Where the cells of a scan lie in space, and the units of length in which files say so.

A `Geometry` is made when a scan is read, whatever its format, and is written with the mask.
"""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from mpiflow.compiled.arrays import Array

# For the symbol of each unit: its length in metres, and its name in OME-Zarr.
UNITS = {
    "pm": (1e-12, "picometer"),
    "Å": (1e-10, "angstrom"),
    "nm": (1e-9, "nanometer"),
    "um": (1e-6, "micrometer"),
    "mm": (1e-3, "millimeter"),
    "cm": (1e-2, "centimeter"),
    "dm": (1e-1, "decimeter"),
    "m": (1.0, "meter"),
    "km": (1e3, "kilometer"),
    "in": (0.0254, "inch"),
    "ft": (0.3048, "foot"),
}
# Further spellings, in lower case and without a final s. That turns "inches" into "inche".
_OTHER_NAMES = {"micron": "um", "å": "Å", "ångström": "Å", "inche": "in", "feet": "ft"}


def unit_named(text: str | None) -> str | None:
    """Return the symbol of a unit of length, however it is spelled, or None if it is not one of `UNITS`."""
    # Unicode has two characters each for µ and Å, and some files spell them as escape sequences.
    plain = re.sub(r"(?i)µ|μ|\\u00b5", "u", (text or "").strip())
    plain = plain.replace("\\u00C5", "Å").replace("\u212b", "Å")
    if plain in UNITS:
        return plain
    plain = plain.lower().replace("metre", "meter").removesuffix("s")
    for symbol, (_, name) in UNITS.items():
        if name == plain:
            return symbol
    return _OTHER_NAMES.get(plain)


def converted(length: float, unit: str | None, wanted: str | None) -> float:
    """Return a length in the `wanted` unit, to 12 digits. If either unit is None, return it unchanged."""
    if not unit or not wanted or unit == wanted:
        return length
    return float(f"{length * UNITS[unit][0] / UNITS[wanted][0]:.12g}")


@dataclass(frozen=True)
class Geometry:
    """The spacing, position and axis names of an image.

    Each sequence has an entry for each spatial axis, in the order of the array's axes.
    """

    spacing: Sequence[float]
    unit: str | None = None  # of the spacing, the origin and the affine; one of UNITS
    names: str = ""  # of the axes, such as "zyx", or empty if they are unknown
    origin: Sequence[float] | None = None  # the position of the first cell
    affine: Array | None = None  # NIfTI's 4 x 4 matrix, from a cell's index to x, y and z
    # Whether the file itself states the names and the spacing. Otherwise the names are the format's
    # convention, and the spacing is a default or a printer's resolution.
    has_names: bool = False
    has_spacing: bool = False
    # Metadata that belongs to the scan's format, such as a NIfTI header, for writing a mask like it.
    native: dict[str, Any] = field(default_factory=dict)
    ends: Sequence[Sequence[float]] = ()  # the first and the last coordinate, if the file lists coordinates

    def in_unit(self, unit: str | None) -> "Geometry":
        """Return this geometry with its spacing and origin in another unit. An unknown unit stays unknown."""
        spacing = [converted(length, self.unit, unit) for length in self.spacing]
        origin = [converted(length, self.unit, unit) for length in self.origin] if self.origin else None
        return dataclasses.replace(self, spacing=spacing, origin=origin, unit=unit if self.unit else None)

    def reordered(self, order: Sequence[int]) -> "Geometry":
        """Return the geometry of the array whose axis k is this one's axis `order[k]`, without the affine."""
        return dataclasses.replace(
            self,
            spacing=[self.spacing[k] for k in order],
            names="".join(self.names[k] for k in order) if self.names else "",
            origin=[self.origin[k] for k in order] if self.origin else None,
            affine=None,
            ends=[self.ends[k] for k in order] if self.ends else (),
        )

    @property
    def order_for_viewers(self) -> list[int]:
        """The permutation that puts the axes in the order z, y, x, the only one that TIFF and PNG know."""
        axes = range(len(self.spacing))
        if not self.names:
            return list(axes)
        return sorted(axes, key=lambda axis: self.names[axis], reverse=True)

    @property
    def attributes(self) -> dict[str, Any]:
        """The attributes that record this spacing on an HDF5 or Zarr array.

        If the scan had its spacing in `element_size_um`, then that attribute is the only one.
        """
        attributes: dict[str, Any] = {}
        if self.native.get("spacing_name") != "element_size_um":
            attributes["spacing"] = list(self.spacing)
            if self.unit:
                attributes["spacing_unit"] = self.unit
        if self.unit:
            attributes["element_size_um"] = list(self.in_unit("um").spacing)
        return attributes
