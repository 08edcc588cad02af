"""Write a mask as Zarr or OME-Zarr, and tell whether an existing folder holds only such a mask.

A Zarr array is a folder, so replacing a mask deletes a whole folder. That must never take with it anything
that a user has put there.
"""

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
from mpiflow.models.store import imaging_library
from mpiflow.parallel.team import Team
from mpiflow.parallel.tiling import SpreadArray, Tiling
from mpiflow.storage.publish import writing

# The side of a chunk in cells, for masks of two and of three axes. Larger chunks mean fewer files, but fewer
# ranks can share the writing. `_is_unmarked_mask` also recognises masks by these sizes.
_CHUNK_SIDE = {2: 1024, 3: 64}
_MARK = "mpiflow"  # This attribute marks a mask as ours, and lists the other attributes that we gave it.
# The files that we write for a plain mask, and for an OME-Zarr mask, which is a group with the array "0".
_FILES_OF_AN_ARRAY = r"\.zarray|\.zattrs|\d+(\.\d+){1,2}"
_FILES_OF_A_GROUP = r"\.zgroup|\.zattrs|0/(\.zarray|\.zattrs|\d+(/\d+){1,2})"


def _marked(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes with one more, which says that mpiflow wrote this mask and lists the others."""
    return attributes | {_MARK: {"kind": "mask", "attributes": list(attributes)}}


def _create_empty_mask(zarr: Any, folder: Path, image: Image, is_ome: bool) -> None:
    """Write the metadata of a Zarr or OME-Zarr mask with the image's shape and geometry, but no chunks."""
    num_axes, geometry = len(image.shape), image.geometry
    chunk_shape = [min(length, _CHUNK_SIDE[num_axes]) for length in image.shape]
    layout = {"shape": image.shape, "dtype": "u1", "chunks": chunk_shape}
    if not is_ome:
        names = {"_ARRAY_DIMENSIONS": list(geometry.names)} if geometry.names else {}
        zarr.create_array(folder, **layout, attributes=_marked(geometry.attributes | names), zarr_format=2)
        return
    transformations = [{"type": "scale", "scale": list(geometry.spacing)}]
    if geometry.affine is None:  # A translation cannot express an affine.
        transformations += [{"type": "translation", "translation": geometry.origin or [0.0] * num_axes}]
    unit = {"unit": UNITS[geometry.unit][1]} if geometry.unit else {}
    axis_names = geometry.native.get("ome_names") or geometry.names or "zyx"[-num_axes:]
    pyramid = {
        "version": "0.4",
        "axes": [{"name": name, "type": "space", **unit} for name in axis_names],
        "datasets": [{"path": "0", "coordinateTransformations": transformations}],
    }
    group = zarr.create_group(folder, attributes=_marked({"multiscales": [pyramid]}), zarr_format=2)
    group.create_array("0", **layout, chunk_key_encoding={"name": "v2", "separator": "/"})


def _hidden_beside(target: Path, suffix: str) -> Path:
    """Return a hidden path with a random part and this suffix, in the same folder as `target`."""
    return target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.{suffix}")


def write(team: Team, path: str, image: Image, mask: SpreadArray) -> None:
    """Write a mask as Zarr, or as OME-Zarr if the scan was that or the name ends in .ome.zarr. Collective.

    Each chunk is written by one rank, into a hidden folder that then replaces `path`. A folder cannot replace
    another in one step, so for a moment an earlier mask has a hidden name too.
    """
    zarr, target = imaging_library("zarr", path), Path(os.path.realpath(path))
    is_ome = "ome_names" in image.geometry.native or path.lower().endswith(".ome.zarr")
    num_axes = len(image.shape)
    chunks = Tiling.of_chunks(image.shape, [_CHUNK_SIDE[num_axes]] * num_axes, team.size)
    own_cells = chunks.views(team.rank, mask.copied_to(chunks))
    partial, earlier = team.broadcast([_hidden_beside(target, "partial"), _hidden_beside(target, "earlier")])
    try:
        with writing(team, path):
            if team.rank == 0:
                _create_empty_mask(zarr, partial, image, is_ome)
        with writing(team, path):
            for box, cells in zip(chunks.boxes_on(team.rank), own_cells, strict=True):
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
    """Return the JSON object in a file, or an empty one if the file does not exist."""
    return dict(json.loads(path.read_bytes())) if path.exists() else {}


def _is_unmarked_mask(array_folder: Path) -> bool:
    """Return whether a Zarr array looks like a mask from a release that did not mark its masks.

    Such a mask has bytes that are all 0 or 1, in chunks of the size that we write.
    """
    layout = _metadata(array_folder / ".zarray")
    shape = layout.get("shape", [])
    if len(shape) not in _CHUNK_SIDE or layout.get("dtype") != "|u1":
        return False
    side = _CHUNK_SIDE[len(shape)]
    if layout["chunks"] != [min(length, side) for length in shape]:
        return False
    array = imaging_library("zarr", str(array_folder)).open_array(array_folder, mode="r")
    return all(np.max(array.blocks[chunk], initial=0) <= 1 for chunk in np.ndindex(array.cdata_shape))


def foreign_content(path: str) -> list[str]:
    """Return the names of what a folder holds, other than a mask that mpiflow wrote. Not collective.

    If the result is empty, the folder may be replaced. An attribute that someone has added is listed as
    `@name`, or as `0@name` if it is on the array of an OME-Zarr mask.
    """
    folder = Path(path)
    files = [one.relative_to(folder) for one in folder.rglob("*") if one.is_symlink() or not one.is_dir()]
    is_group = (folder / ".zgroup").exists()
    pattern = _FILES_OF_A_GROUP if is_group else _FILES_OF_AN_ARRAY
    foreign = {file.parts[0] for file in files if not re.fullmatch(pattern, file.as_posix())}
    if foreign:
        return sorted(foreign)
    everything = sorted({file.parts[0] for file in files}, reverse=True)
    try:
        attributes = _metadata(folder / ".zattrs")
        if mark := attributes.pop(_MARK, None):
            ours = mark["attributes"]
        elif attributes and _is_unmarked_mask(folder / "0" if is_group else folder):
            ours = ["multiscales"] if is_group else SPACING_NAMES
        else:
            return everything
        on_inner_array = _metadata(folder / "0" / ".zattrs") if is_group else {}
    except (ValueError, TypeError, KeyError, RuntimeError):
        return everything  # We cannot have written metadata or chunks that fail to load.
    return [f"@{name}" for name in attributes if name not in ours] + [f"0@{name}" for name in on_inner_array]
