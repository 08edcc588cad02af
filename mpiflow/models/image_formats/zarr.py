"""Zarr arrays and groups, and the pyramids of OME-Zarr at any depth within those."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from mpiflow.models.image_formats.attributes import described
from mpiflow.models.store import CHANNEL, FRAME, SPACE, Choice, Store, chosen, library

_KINDS = {"space": SPACE, "channel": CHANNEL}  # any other type of axis tells several images apart


def is_zarr(path: str | Path) -> bool:
    return any(os.path.isfile(os.path.join(path, name)) for name in ("zarr.json", ".zarray", ".zgroup"))


def _pyramids(group: Any) -> list[dict[str, Any]]:
    return list(group.attrs.get("ome", group.attrs).get("multiscales", []))


def _images_in(group: Any, prefix: str = "") -> Iterator[str]:
    """Yield the paths of the arrays in a group, but of a pyramid only the finest level."""
    if pyramids := _pyramids(group):
        yield from (prefix + pyramid["datasets"][0]["path"] for pyramid in pyramids)
        return
    for name, member in sorted(group.members(), key=lambda pair: pair[0]):
        if not hasattr(member, "ndim"):
            yield from _images_in(member, f"{prefix}{name}/")
        elif member.ndim >= 2:
            yield prefix + name


def _level_of(zarr: Any, place: Path) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """Return the pyramid and the level that an array is, which a group above it tells."""
    for folder in filter(is_zarr, place.parents):
        for pyramid in _pyramids(zarr.open(folder, mode="r")):
            for level in pyramid["datasets"]:
                if folder / level["path"] == place:
                    return pyramid, level
    return None


def _of_level(path: str, array: Any, pyramid: dict[str, Any], level: dict[str, Any]) -> Store:
    listed = pyramid.get("axes") or (pyramid.get("coordinateSystems") or [{}])[0].get("axes")
    axes = [one if isinstance(one, dict) else {"name": one} for one in listed or "tczyx"[-array.ndim :]]
    store = Store.of_array(array)
    store.units = [one.get("unit") for one in axes]
    store.name_axes([one["name"] for one in axes])
    store.kinds = "".join(
        _KINDS.get(one["type"], FRAME) if one.get("type") else kind
        for one, kind in zip(axes, store.kinds or SPACE * array.ndim, strict=True)
    )
    steps = level.get("coordinateTransformations", []) + pyramid.get("coordinateTransformations", [])
    scale, shift = np.ones(array.ndim), np.zeros(array.ndim)
    for step in (inner for one in steps for inner in one.get("transformations", [one])):
        if step.get("type") != "identity" and not step.keys() & {"scale", "translation"}:
            store.doubts.append(f"{path}: its transformation {step.get('type')!r} is ignored")
        scale, shift = scale * step.get("scale", 1), shift * step.get("scale", 1) + step.get("translation", 0)
    store.spacing, store.origin = scale.tolist(), shift.tolist()
    store.has_spacing = any(store.units) or bool(np.any(scale != 1))
    store.native = {
        "ome_names": [one["name"] for one, kind in zip(axes, store.kinds, strict=True) if kind == SPACE]
    }
    return store


def open_store(path: str, choice: Choice, stack: ExitStack) -> Store:
    zarr = library("zarr", path)
    root = array = zarr.open(path, mode="r")
    name = ""
    if isinstance(root, zarr.Group):
        named = root.get(choice.dataset.strip("/")) if choice.dataset else None
        if isinstance(named, zarr.Array):
            name = str(choice.dataset).strip("/")
        elif named is not None:
            inner = _images_in(named, f"{str(choice.dataset).strip('/')}/")
            name = chosen(path, list(inner), choice._replace(dataset=None))
        else:
            name = chosen(path, list(_images_in(root)), choice)
        array = root[name]
    place = Path(os.path.abspath(path), name)
    if found := _level_of(zarr, place):
        return _of_level(path, array, *found)
    names = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None) or ()
    beside = [place.parent / str(one) for one in names]
    coordinates = [zarr.open(one, mode="r") if name and is_zarr(one) else None for one in beside]
    return described(path, array, choice, root, names, coordinates)
