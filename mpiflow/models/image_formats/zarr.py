"""Open a Zarr array, which may lie at any depth in a group, and may be part of an OME-Zarr image.

OME-Zarr stores an image as a *pyramid* of arrays, one for each resolution. A group above those arrays
describes them in its attribute `multiscales`.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from mpiflow.models.image_formats.attributes import store_from_attributes
from mpiflow.models.store import CHANNEL, FRAME, SPACE, Choice, Store, chosen_image, imaging_library

# The kinds of axis, by OME-Zarr's types. Any other type tells several images apart, and so counts as frames.
_KINDS = {"space": SPACE, "channel": CHANNEL}


def is_zarr(path: str | Path) -> bool:
    """Return whether a path is the folder of a Zarr array or group, in version 2 or 3 of the format."""
    return any(os.path.isfile(os.path.join(path, name)) for name in ("zarr.json", ".zarray", ".zgroup"))


def _pyramids(group: Any) -> list[dict[str, Any]]:
    """Return the metadata of each OME-Zarr image that a group describes. The list may be empty."""
    return list(group.attrs.get("ome", group.attrs).get("multiscales", []))


def _images_in(group: Any, prefix: str = "") -> Iterator[str]:
    """Yield the paths, after `prefix`, of the arrays with two or more axes at any depth in a group.

    Of an OME-Zarr image, only the finest resolution is listed.
    """
    if pyramids := _pyramids(group):
        yield from (prefix + pyramid["datasets"][0]["path"] for pyramid in pyramids)
        return
    for name, member in sorted(group.members(), key=lambda pair: pair[0]):
        is_group = not hasattr(member, "ndim")
        if is_group:
            yield from _images_in(member, f"{prefix}{name}/")
        elif member.ndim >= 2:
            yield prefix + name


def _find_ome_metadata(zarr: Any, array_folder: Path) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """Return the metadata of the OME-Zarr image that an array is part of, and that of the array's resolution.

    The groups above the array are searched. If none of them lists it, the result is None.
    """
    for folder in filter(is_zarr, array_folder.parents):
        for pyramid in _pyramids(zarr.open(folder, mode="r")):
            for resolution in pyramid["datasets"]:
                if folder / resolution["path"] == array_folder:
                    return pyramid, resolution
    return None


def _ome_axes(pyramid: dict[str, Any], num_axes: int) -> list[dict[str, Any]]:
    """Return a dict for each axis of an OME-Zarr image, with its name and perhaps its type and unit.

    Versions of the format list the axes differently. If none is listed, the axes are the last of tczyx.
    """
    listed = pyramid.get("axes")
    if not listed and pyramid.get("coordinateSystems"):
        listed = pyramid["coordinateSystems"][0].get("axes")
    if not listed:
        listed = "tczyx"[-num_axes:]
    return [axis if isinstance(axis, dict) else {"name": axis} for axis in listed]


def _ome_store(path: str, array: Any, pyramid: dict[str, Any], resolution: dict[str, Any]) -> Store:
    """Return the Store of one resolution of an OME-Zarr image, with its axes, spacing and origin."""
    axes = _ome_axes(pyramid, array.ndim)
    store = Store.of_array(array)
    store.units = [axis.get("unit") for axis in axes]
    store.name_axes([axis["name"] for axis in axes])
    # An axis's stated type overrules the kind that its name suggests.
    store.kinds = "".join(
        _KINDS.get(axis["type"], FRAME) if axis.get("type") else kind
        for axis, kind in zip(axes, store.kinds or SPACE * array.ndim, strict=True)
    )
    listed = resolution.get("coordinateTransformations", []) + pyramid.get("coordinateTransformations", [])
    spacing, origin = np.ones(array.ndim), np.zeros(array.ndim)
    for entry in listed:
        for step in entry.get("transformations", [entry]):  # An entry may be a sequence of transformations.
            if step.get("type") != "identity" and "scale" not in step and "translation" not in step:
                store.doubts.append(f"{path}: its transformation {step.get('type')!r} is ignored")
            spacing = spacing * step.get("scale", 1)
            origin = origin * step.get("scale", 1) + step.get("translation", 0)
    store.spacing, store.origin = spacing.tolist(), origin.tolist()
    store.has_spacing = any(store.units) or bool(np.any(spacing != 1))
    store.native = {
        "ome_names": [axis["name"] for axis, kind in zip(axes, store.kinds, strict=True) if kind == SPACE]
    }
    return store


def _chosen_array(zarr: Any, path: str, root: Any, choice: Choice) -> str:
    """Return the path, within the group `root`, of the array that the user chose, or of its only image.

    The user may also name an inner group, if that holds a single image.
    """
    wanted = (choice.dataset or "").strip("/")
    named = root.get(wanted) if choice.dataset else None
    if isinstance(named, zarr.Array):
        return wanted
    if named is not None:
        return chosen_image(path, list(_images_in(named, f"{wanted}/")), choice._replace(dataset=None))
    return chosen_image(path, list(_images_in(root)), choice)


def open_store(path: str, choice: Choice, stack: ExitStack) -> Store:
    """Open a Zarr array, or the chosen image in a Zarr group, with its OME metadata if it has any."""
    zarr = imaging_library("zarr", path)
    root = zarr.open(path, mode="r")
    name, array = "", root
    if isinstance(root, zarr.Group):
        name = _chosen_array(zarr, path, root, choice)
        array = root[name]
    array_folder = Path(os.path.abspath(path), name)
    if ome_metadata := _find_ome_metadata(zarr, array_folder):
        pyramid, resolution = ome_metadata
        return _ome_store(path, array, pyramid, resolution)
    names = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None) or ()
    # Within a group, xarray keeps the coordinates of an axis in a neighbouring array with that axis's name.
    neighbours = [array_folder.parent / str(axis_name) for axis_name in names]
    coordinates = [zarr.open(folder, mode="r") if name and is_zarr(folder) else None for folder in neighbours]
    return store_from_attributes(path, array, choice, root, names, coordinates)
