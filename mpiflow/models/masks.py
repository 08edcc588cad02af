"""Writing a mask with its image's geometry, so that it appears whole or not at all. All collective."""

import io
import itertools
import math
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats.writing import COMPRESSORS
from mpiflow.models.images import Image
from mpiflow.models.stores import is_zarr, library
from mpiflow.parallel.route import collect, reslice
from mpiflow.parallel.team import Team
from mpiflow.storage import GraphPath
from mpiflow.storage.hdf5 import Skeleton, sliced, write_file
from mpiflow.storage.publish import check_writable, publish, publish_in_order, writing

_IMAGEJ_BYTES = 4 * 10**9  # its TIFF has offsets of 32 bits
_CHUNK = {2: 1024, 3: 64}  # cells along each axis of a Zarr chunk, by the number of axes


def _npy(team: Team, path: str, image: Image, mask: Array) -> None:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|u1", "fortran_order": False, "shape": image.shape}
    )
    publish_in_order(team, path, [header.getvalue() * (team.rank == 0), mask.tobytes()])


def _spacing_attribute(image: Image) -> dict[str, list[float]]:
    return {image.geometry.get("spacing_name", "spacing"): image.spacing}


def _hdf5(team: Team, path: str, image: Image, mask: Array) -> None:
    dataset = sliced(team, mask.ravel())._replace(shape=image.shape, attributes=_spacing_attribute(image))
    write_file(team, path, "mask", {}, {"mask": dataset})


def _tiff(team: Team, path: str, image: Image, mask: Array) -> None:
    """Rank 0 lays the pages out around one run of pixels, which all ranks fill."""
    skeleton, start, size = Skeleton(), 0, math.prod(image.shape)
    if team.rank == 0:
        axes, (*depth, y, x) = "ZYX"[-mask.ndim :], image.spacing
        facts: dict[str, Any] = {"axes": axes}
        if is_ome := ".ome." in os.path.basename(path).lower() or size > _IMAGEJ_BYTES:
            facts |= {f"PhysicalSize{axis}": one for axis, one in zip(axes, image.spacing, strict=True)}
        else:
            facts |= ({"spacing": depth[0]} if depth else {}) | {
                "unit": image.geometry.get("unit") or "pixel"
            }
        kind = {"ome": True, "bigtiff": size > _IMAGEJ_BYTES} if is_ome else {"imagej": True}
        start, _ = library("tifffile", path).imwrite(
            skeleton,
            shape=image.shape,
            dtype=np.uint8,
            photometric="minisblack",
            resolution=(1 / x, 1 / y),
            resolutionunit="NONE",
            metadata=facts,
            returnoffset=True,
            **kind,
        )
    frame = [piece for piece in skeleton.pieces if not start <= piece[0] < start + size]
    publish(
        team, path, [*frame, (team.broadcast(start) + int(team.offsets(mask.size)[team.rank]), mask.ravel())]
    )


def _turned(team: Team, mask: Array) -> Array:
    """With the axes reversed, and so in slabs along what was the last."""
    ranks, shares = range(team.size), team.even_offsets(mask.shape[-1])
    depth = shares[team.rank + 1] - shares[team.rank]
    parts = [np.empty((depth, *mask.shape[-2:0:-1], length), np.uint8) for length in team.gather(len(mask))]
    sends = [np.ascontiguousarray(mask[..., start:stop].T) for start, stop in itertools.pairwise(shares)]
    team.exchange(list(zip(ranks, sends, strict=True)), list(zip(ranks, parts, strict=True)))
    return np.concatenate(parts, axis=-1)


def _nifti(team: Team, path: str, image: Image, mask: Array) -> None:
    given = image.geometry.get("nifti_header")
    nibabel = library("nibabel", path)
    header = (
        given.copy()
        if given
        else (nibabel.Nifti1Header if max(image.shape) < 2**15 else nibabel.Nifti2Header)()
    )
    header.set_data_shape(image.shape)
    if not given:
        affine = np.diag([*image.spacing, 1, 1][:4])
        affine[: mask.ndim, 3] = image.geometry.get("origin", 0)
        header.set_zooms(image.spacing)
        header.set_sform(affine, "aligned")
    header.set_data_dtype(np.uint8)
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    header["cal_min"], header["cal_max"] = 0, 1
    start = header.binaryblock.ljust(header.single_vox_offset, b"\0")  # which says that no extension follows
    compress = COMPRESSORS.get(os.path.splitext(path)[1].lower(), bytes)  # streams may be laid end to end
    publish_in_order(team, path, [compress(start * (team.rank == 0) + _turned(team, mask).tobytes())])


def _png(team: Team, path: str, image: Image, mask: Array) -> None:
    whole, picture = collect(team, mask.ravel()), io.BytesIO()
    if team.rank == 0:
        dots = {"dpi": image.geometry["dpi"]} if image.geometry.get("dpi") else {}
        library("PIL.Image", path).fromarray(255 * whole.reshape(image.shape)).save(picture, "PNG", **dots)
    publish_in_order(team, path, [picture.getvalue()])


def _lay_out_zarr(zarr: Any, folder: Path, image: Image, is_ome: bool) -> None:
    axes = len(image.shape)
    layout = {"shape": image.shape, "dtype": "u1", "chunks": [min(one, _CHUNK[axes]) for one in image.shape]}
    if not is_ome:
        zarr.create_array(folder, **layout, attributes=_spacing_attribute(image), zarr_format=2)
        return
    steps = [{"type": "scale", "scale": image.spacing}]
    steps += [{"type": "translation", "translation": image.geometry.get("origin", [0.0] * axes)}]
    pyramid = {
        "version": "0.4",
        "axes": image.geometry.get("ome_axes") or [{"name": name, "type": "space"} for name in "zyx"[-axes:]],
        "datasets": [{"path": "0", "coordinateTransformations": steps}],
    }
    group = zarr.create_group(folder, attributes={"multiscales": [pyramid]}, zarr_format=2)
    group.create_array("0", **layout, chunk_key_encoding={"name": "v2", "separator": "/"})


def _zarr(team: Team, path: str, image: Image, mask: Array) -> None:
    """Each chunk is written by one rank. A folder cannot replace another in one step, so for a moment the
    earlier mask has another name."""
    zarr, target = library("zarr", path), Path(os.path.realpath(path))
    is_ome, layer = (
        "ome_axes" in image.geometry or path.lower().endswith(".ome.zarr"),
        math.prod(image.shape[1:]),
    )
    depth = _CHUNK[mask.ndim]
    slabs = np.minimum(team.even_offsets(-(-image.shape[0] // depth)) * depth, image.shape[0])
    own = reslice(team, mask.ravel(), team.offsets(mask.size), slabs * layer).reshape(-1, *image.shape[1:])
    partial, earlier = team.broadcast(
        [target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.{one}") for one in ("partial", "earlier")]
    )
    try:
        with writing(team, path):
            if team.rank == 0:
                _lay_out_zarr(zarr, partial, image, is_ome)
        with writing(team, path):
            if len(own):
                array = zarr.open_array(partial / "0" if is_ome else partial, mode="r+")
                array[int(slabs[team.rank]) : int(slabs[team.rank + 1])] = own
        with writing(team, path):
            if team.rank == 0:
                if target.exists():
                    target.rename(earlier)
                partial.rename(target)
                shutil.rmtree(earlier, ignore_errors=True)
    finally:
        if team.rank == 0:
            shutil.rmtree(partial, ignore_errors=True)


Writer = Callable[[Team, str, Image, Array], None]
# By the suffixes: the writer, and the module that it needs.
_WRITERS: dict[tuple[str, ...], tuple[Writer, str]] = {
    (".npy",): (_npy, "numpy"),
    (".h5", ".hdf5", ".hdf"): (_hdf5, "h5py"),
    (".zarr",): (_zarr, "zarr"),
    (".tif", ".tiff"): (_tiff, "tifffile"),
    (".nii", ".nii.gz"): (_nifti, "nibabel"),
    (".png",): (_png, "PIL.Image"),
}


def _writer(path: str) -> Writer:
    for suffixes, (write, module) in _WRITERS.items():
        if path.lower().endswith(suffixes):
            library(module, path)
            return write
    raise InputError(f"{path}: a mask's name ends in one of {', '.join(itertools.chain(*_WRITERS))}")


def check_target(team: Team, path: str, axes: int, others: list[GraphPath | None]) -> None:
    """Fail now, and not after the work. `others` are the files that the run needs for something else."""
    with team.agreement():
        write = _writer(path)
        if write is _png and axes != 2:
            raise InputError(
                f"{path}: a PNG is flat: write the mask of a volume as .tif, .nii.gz, .zarr, .h5 or .npy"
            )
        if write is _zarr and os.path.exists(path):
            if any(Path(str(one)).resolve().is_relative_to(Path(path).resolve()) for one in others if one):
                raise InputError(f"{path}: cannot write: this command needs that folder for something else")
            if not is_zarr(path):
                raise InputError(f"{path}: cannot write: something other than a Zarr store is there")
    check_writable(team, f"{path}.probe" if write is _zarr else path, others)


def write_mask(team: Team, path: str, image: Image, mask: Array) -> None:
    """`mask` is this rank's slab."""
    _writer(path)(team, path, image, np.ascontiguousarray(mask, np.uint8))
