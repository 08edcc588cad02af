"""Where the cells of a scan are. Each reader fills this record, and each writer of masks uses it."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from mpiflow.compiled.arrays import Array

# By its symbol: a unit's length in metres, and its name in OME-Zarr.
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
_OTHER_NAMES = {"micron": "um", "å": "Å", "ångström": "Å", "inche": "in", "feet": "ft"}


def unit_named(text: str | None) -> str | None:
    """Return the symbol of a unit of length, however it is spelled, or None if it is not one that we know."""
    plain = (
        re.sub(r"(?i)µ|μ|\\u00b5", "u", (text or "").strip()).replace("\\u00C5", "Å").replace("\u212b", "Å")
    )
    if plain in UNITS:
        return plain
    plain = plain.lower().replace("metre", "meter").removesuffix("s")
    return next((symbol for symbol, (_, name) in UNITS.items() if name == plain), _OTHER_NAMES.get(plain))


def converted(length: float, unit: str | None, wanted: str | None) -> float:
    """Return a length in another unit. If either is unknown, it stays as it is."""
    if not unit or not wanted or unit == wanted:
        return length
    return float(f"{length * UNITS[unit][0] / UNITS[wanted][0]:.12g}")


@dataclass(frozen=True)
class Geometry:
    """Each sequence has an entry for each axis of space, in the order of the array."""

    spacing: Sequence[float]
    unit: str | None = None  # of the spacing, the origin and the affine; one of UNITS
    names: str = ""  # such as "zyx", or empty if nothing tells
    origin: Sequence[float] | None = None  # of the first cell
    affine: Array | None = None  # NIfTI's 4 x 4 matrix, from a cell's index to x, y and z
    # Whether the file itself says so. Otherwise the names are the format's habit, and the spacing is a
    # default or a printer's resolution.
    has_names: bool = False
    has_spacing: bool = False
    native: dict[str, Any] = field(default_factory=dict)  # what only a mask of the same format keeps
    ends: Sequence[Sequence[float]] = ()  # the first and the last coordinate, where a file lists them

    def in_unit(self, unit: str | None) -> "Geometry":
        """Return the same geometry with its spacing and origin in another unit."""
        spacing = [converted(one, self.unit, unit) for one in self.spacing]
        origin = self.origin and [converted(one, self.unit, unit) for one in self.origin]
        return dataclasses.replace(self, spacing=spacing, origin=origin, unit=self.unit and unit)

    def reordered(self, order: Sequence[int]) -> "Geometry":
        """Return the geometry of the array whose axis k is this one's axis `order[k]`."""
        return dataclasses.replace(
            self,
            spacing=[self.spacing[k] for k in order],
            names=self.names and "".join(self.names[k] for k in order),
            origin=self.origin and [self.origin[k] for k in order],
            affine=None,
            ends=self.ends and [self.ends[k] for k in order],
        )

    @property
    def order_for_viewers(self) -> list[int]:
        """The axes as z, y, x, which is the only order that TIFF and PNG know."""
        axes = range(len(self.spacing))
        return sorted(axes, key=self.names.__getitem__, reverse=True) if self.names else list(axes)

    @property
    def attributes(self) -> dict[str, Any]:
        """The attributes in which an HDF5 or Zarr array keeps its spacing."""
        micrometres = {"element_size_um": list(self.in_unit("um").spacing)} if self.unit else {}
        if self.native.get("spacing_name") == "element_size_um":
            return micrometres
        return (
            {"spacing": list(self.spacing)} | ({"spacing_unit": self.unit} if self.unit else {}) | micrometres
        )
