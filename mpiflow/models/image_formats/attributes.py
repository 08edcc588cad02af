"""What the attributes of an HDF5 or Zarr array say: those of Fiji, ilastik, xarray, netCDF and ours."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpiflow.models.store import SPACE, Choice, Store

SPACING_NAMES = ("element_size_um", "spacing")  # the first is Fiji's and ilastik's
_EVEN = 0.01  # steps between coordinates may differ by this much of the mean one


def text_of(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _names_in(attributes: Mapping[str, Any]) -> list[str]:
    if "axistags" in attributes:
        return [axis["key"] for axis in json.loads(text_of(attributes["axistags"]))["axes"]]
    for key in ("_ARRAY_DIMENSIONS", "DIMENSION_LABELS", "axes"):
        if key in attributes:
            names = attributes[key]
            return list(text_of(names)) if np.ndim(names) == 0 else list(map(text_of, names))
    return []


def _read_spacing(store: Store, attributes: Mapping[str, Any]) -> None:
    for name in ("spacing",) if "spacing_unit" in attributes else SPACING_NAMES:
        if name in attributes and not store.has_spacing:
            store.spacing, store.has_spacing = np.ravel(attributes[name]).tolist(), True
            store.native["spacing_name"] = name
            unit = "um" if name == "element_size_um" else attributes.get("spacing_unit")
            if name == "element_size_um" and len(store.spacing) <= 3:
                store.spacing = [1.0] * (len(store.shape) + 1) + list(store.spacing)  # only the end counts
            store.units = [unit and text_of(unit)] * len(store.spacing)


def _read_coordinates(path: str, store: Store, coordinates: Sequence[Any]) -> None:
    """Take the spacing from the arrays that give each axis its coordinates, if all axes of space have one."""
    spacing, units = list[float](), list[str | None]()
    ends = [(0.0, 0.0)] * len(coordinates)
    for length, kind, values in zip(
        store.shape, store.kinds or SPACE * len(store.shape), coordinates, strict=True
    ):
        if kind != SPACE or length == 1:
            spacing.append(1.0)
            units.append(None)
            continue
        if values is None or values.shape != (length,) or values.dtype.kind not in "iuf":
            return
        steps = np.diff(values[:].astype(float))
        if not steps.any():  # netCDF's stand-in for an axis without coordinates
            return
        if np.ptp(steps) > _EVEN * abs(steps.mean()):
            store.doubts.append(
                f"{path}: its coordinates are not evenly spaced, and their mean step is taken"
            )
        ends[len(spacing)] = float(values[0]), float(values[length - 1])
        spacing.append(float(f"{abs(steps.mean()):.6g}"))
        units.append(text_of(values.attrs["units"]) if "units" in values.attrs else None)
    store.spacing, store.units, store.ends, store.has_spacing = spacing, units, ends, True


def _read_values(path: str, store: Store, attributes: Mapping[str, Any]) -> None:
    """Follow the conventions of netCDF for packed and missing values."""
    codes = [np.ravel(attributes[name])[0] for name in ("_FillValue", "missing_value") if name in attributes]

    store.doubt_missing(path, [code for code in codes if isinstance(code, np.number)])
    if text_of(attributes.get("_Unsigned", "")).lower() == "true":
        store.map_values(lambda stored: stored.view(stored.dtype.str.replace("i", "u")))
    store.calibrate(
        [float(np.ravel(attributes.get(*one))[0]) for one in (("add_offset", 0), ("scale_factor", 1))]
    )


def described(
    path: str, array: Any, choice: Choice, root: Any, names: Sequence[str], coordinates: Sequence[Any]
) -> Store:
    """Return the store of an array. `names` and `coordinates` are what the format has for its axes."""
    store = Store.of_array(array)
    store.name_axes(_names_in(array.attrs) or names)
    for holder in (array, root):
        _read_spacing(store, holder.attrs)
    if not store.has_spacing and any(one is not None for one in coordinates):
        _read_coordinates(path, store, coordinates)
    if not choice.are_seeds:
        _read_values(path, store, array.attrs)
    return store
