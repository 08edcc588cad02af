"""Masks as Zarr stores. A store is a folder, so replacing one must not delete what a user has put there."""

import json
import os
import re
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from mpiflow.models.geometry import UNITS
from mpiflow.models.image_formats.attributes import SPACING_NAMES
from mpiflow.models.images import Image
from mpiflow.models.store import library
from mpiflow.parallel.team import Team
from mpiflow.parallel.tiling import Spread, Tiling
from mpiflow.storage.publish import writing

_CHUNK = {2: 1024, 3: 64}  # cells along each axis of a chunk, by the number of axes
_MARK = "mpiflow"  # the attribute that marks a mask as ours, and lists the attributes that we gave it
_FILES_OF_AN_ARRAY = r"\.zarray|\.zattrs|\d+(\.\d+){1,2}"
_FILES_OF_A_GROUP = r"\.zgroup|\.zattrs|0/(\.zarray|\.zattrs|\d+(/\d+){1,2})"


def _marked(attributes: dict[str, Any]) -> dict[str, Any]:
    return attributes | {_MARK: {"kind": "mask", "attributes": list(attributes)}}


def _lay_out_zarr(zarr: Any, folder: Path, image: Image, is_ome: bool) -> None:
    axes = len(image.shape)
    layout = {"shape": image.shape, "dtype": "u1", "chunks": [min(one, _CHUNK[axes]) for one in image.shape]}
    geometry = image.geometry
    if not is_ome:
        names = {"_ARRAY_DIMENSIONS": list(geometry.names)} if geometry.names else {}
        zarr.create_array(folder, **layout, attributes=_marked(geometry.attributes | names), zarr_format=2)
        return
    steps = [{"type": "scale", "scale": list(geometry.spacing)}]
    if geometry.affine is None:  # which a translation cannot express
        steps += [{"type": "translation", "translation": geometry.origin or [0.0] * axes}]
    unit = {"unit": UNITS[geometry.unit][1]} if geometry.unit else {}
    labels = geometry.native.get("ome_names") or geometry.names or "zyx"[-axes:]
    pyramid = {
        "version": "0.4",
        "axes": [{"name": name, "type": "space", **unit} for name in labels],
        "datasets": [{"path": "0", "coordinateTransformations": steps}],
    }
    group = zarr.create_group(folder, attributes=_marked({"multiscales": [pyramid]}), zarr_format=2)
    group.create_array("0", **layout, chunk_key_encoding={"name": "v2", "separator": "/"})


def write(team: Team, path: str, image: Image, mask: Spread) -> None:
    """Each chunk is written by one rank. A folder cannot replace another in one step, so for a moment the
    earlier mask has another name."""
    zarr, target = library("zarr", path), Path(os.path.realpath(path))
    is_ome = "ome_names" in image.geometry.native or path.lower().endswith(".ome.zarr")
    chunks = Tiling.of_chunks(image.shape, [_CHUNK[len(image.shape)]] * len(image.shape), team.size)
    own = chunks.views(team.rank, mask.under(chunks))
    partial, earlier = team.broadcast(
        [target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.{one}") for one in ("partial", "earlier")]
    )
    try:
        with writing(team, path):
            if team.rank == 0:
                _lay_out_zarr(zarr, partial, image, is_ome)
        with writing(team, path):
            for box, cells in zip(chunks.boxes_on(team.rank), own, strict=True):
                zarr.open_array(partial / "0" if is_ome else partial, mode="r+")[box] = cells
        with writing(team, path):
            if team.rank == 0:
                if target.exists():
                    target.rename(earlier)
                partial.rename(target)
                shutil.rmtree(earlier, ignore_errors=True)
    finally:
        if team.rank == 0:
            shutil.rmtree(partial, ignore_errors=True)


def _metadata(path: Path) -> dict[str, Any]:
    """Return the JSON object in a file. A missing file holds an empty one."""
    return dict(json.loads(path.read_bytes())) if path.exists() else {}


def _is_earlier_mask(array_folder: Path) -> bool:
    """Return whether an array is as our masks were before they bore a mark: our chunks of zeros and ones."""
    layout = _metadata(array_folder / ".zarray")
    shape = layout.get("shape", [])
    if len(shape) not in _CHUNK or layout.get("dtype") != "|u1":
        return False
    depth = _CHUNK[len(shape)]
    if layout["chunks"] != [min(length, depth) for length in shape]:
        return False
    array = library("zarr", str(array_folder)).open_array(array_folder, mode="r")
    return all(np.max(array.blocks[chunk], initial=0) <= 1 for chunk in np.ndindex(array.cdata_shape))


def foreign_content(path: str) -> list[str]:
    """Return the names of what a folder holds, other than a mask that mpiflow wrote. Not collective."""
    folder = Path(path)
    files = [one.relative_to(folder) for one in folder.rglob("*") if one.is_symlink() or not one.is_dir()]
    is_group = (folder / ".zgroup").exists()
    pattern = _FILES_OF_A_GROUP if is_group else _FILES_OF_AN_ARRAY
    if foreign := {one.parts[0] for one in files if not re.fullmatch(pattern, one.as_posix())}:
        return sorted(foreign)
    everything = sorted({one.parts[0] for one in files}, reverse=True)
    try:
        attributes = _metadata(folder / ".zattrs")
        if mark := attributes.pop(_MARK, None):
            ours = mark["attributes"]
        elif attributes and _is_earlier_mask(folder / "0" if is_group else folder):
            ours = ["multiscales"] if is_group else SPACING_NAMES
        else:
            return everything
        of_level = _metadata(folder / "0" / ".zattrs") if is_group else {}
    except (ValueError, TypeError, KeyError, RuntimeError):  # metadata or chunks that we cannot have written
        return everything
    return [f"@{name}" for name in attributes if name not in ours] + [f"0@{name}" for name in of_level]
