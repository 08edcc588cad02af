"""Interpret the attributes of an HDF5 or Zarr array: its axis names, its spacing and its calibration.

The conventions are those of Fiji, ilastik, xarray and netCDF, and those of the masks that mpiflow writes.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpiflow.models.store import SPACE, Choice, Store

SPACING_NAMES = ("element_size_um", "spacing")  # Fiji and ilastik write the first of these attributes.
# Coordinates count as evenly spaced if their steps differ by at most this fraction of the mean step.
_STEP_TOLERANCE = 0.01


def text_of(value: Any) -> str:
    """Return an attribute's value as a string, whether it is stored as text, bytes or an array of one."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _axis_names_in(attributes: Mapping[str, Any]) -> list[str]:
    """Return the names that an array's attributes give its axes, or an empty list if they give none."""
    if "axistags" in attributes:  # This is ilastik's attribute.
        return [axis["key"] for axis in json.loads(text_of(attributes["axistags"]))["axes"]]
    for key in ("_ARRAY_DIMENSIONS", "DIMENSION_LABELS", "axes"):
        if key in attributes:
            names = attributes[key]
            # A single string, such as "zyx", has a letter for each axis.
            return list(text_of(names)) if np.ndim(names) == 0 else list(map(text_of, names))
    return []


def _read_spacing(store: Store, attributes: Mapping[str, Any]) -> None:
    """Set the store's spacing and units from these attributes, unless it has a spacing already.

    `element_size_um` is preferred, unless `spacing` comes with a `spacing_unit`.
    """
    names = ("spacing",) if "spacing_unit" in attributes else SPACING_NAMES
    for name in names:
        if name in attributes and not store.has_spacing:
            store.spacing, store.has_spacing = np.ravel(attributes[name]).tolist(), True
            store.native["spacing_name"] = name
            unit = "um" if name == "element_size_um" else attributes.get("spacing_unit")
            if name == "element_size_um" and len(store.spacing) <= 3:
                # These sizes are for the spatial axes only. Padding makes the list longer than the shape, so
                # that its last entries are matched to those axes.
                store.spacing = [1.0] * (len(store.shape) + 1) + list(store.spacing)
            store.units = [text_of(unit) if unit else None] * len(store.spacing)


def _read_coordinates(path: str, store: Store, coordinates: Sequence[Any]) -> None:
    """Set the store's spacing, units and ends from the arrays that give its axes their coordinates.

    `coordinates` has an array or None for each axis. Nothing is set unless every spatial axis that is longer
    than 1 has a usable array.
    """
    num_axes = len(store.shape)
    spacing, ends = [1.0] * num_axes, [(0.0, 0.0)] * num_axes
    units: list[str | None] = [None] * num_axes
    kinds = store.kinds or SPACE * num_axes
    for axis, (length, kind, values) in enumerate(zip(store.shape, kinds, coordinates, strict=True)):
        if kind != SPACE or length == 1:
            continue
        if values is None or values.shape != (length,) or values.dtype.kind not in "iuf":
            return
        steps = np.diff(values[:].astype(float))
        if not steps.any():  # netCDF stores a constant array for an axis without coordinates.
            return
        if np.ptp(steps) > _STEP_TOLERANCE * abs(steps.mean()):
            store.doubts.append(
                f"{path}: its coordinates are not evenly spaced, and their mean step is taken"
            )
        ends[axis] = float(values[0]), float(values[length - 1])
        spacing[axis] = float(f"{abs(steps.mean()):.6g}")
        if "units" in values.attrs:
            units[axis] = text_of(values.attrs["units"])
    store.spacing, store.units, store.ends, store.has_spacing = spacing, units, ends, True


def _follow_netcdf_conventions(path: str, store: Store, attributes: Mapping[str, Any]) -> None:
    """Make the store unpack its values as netCDF's attributes say, and warn of cells marked as missing."""
    codes = [np.ravel(attributes[name])[0] for name in ("_FillValue", "missing_value") if name in attributes]
    store.watch_for_missing(path, [code for code in codes if isinstance(code, np.number)])
    if text_of(attributes.get("_Unsigned", "")).lower() == "true":
        store.map_values(lambda stored: stored.view(stored.dtype.str.replace("i", "u")))
    offset = float(np.ravel(attributes.get("add_offset", 0))[0])
    scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
    store.calibrate([offset, scale])


def store_from_attributes(
    path: str, array: Any, choice: Choice, root: Any, names: Sequence[str], coordinates: Sequence[Any]
) -> Store:
    """Return the Store of an HDF5 or Zarr array, with the axes, spacing and calibration of its attributes.

    The spacing may also be an attribute of the file's `root`. `names` and `coordinates` are what the format
    itself records for each axis, and are used where the attributes say nothing.
    """
    store = Store.of_array(array)
    store.name_axes(_axis_names_in(array.attrs) or names)
    for holder in (array, root):
        _read_spacing(store, holder.attrs)
    if not store.has_spacing and any(values is not None for values in coordinates):
        _read_coordinates(path, store, coordinates)
    if not choice.are_seeds:
        _follow_netcdf_conventions(path, store, array.attrs)
    return store
