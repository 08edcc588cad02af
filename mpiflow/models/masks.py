"""Writing a mask with its image's geometry, so that it appears whole or not at all. All collective."""

import io
import itertools
import math
import os
import struct
import zlib
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, warn
from mpiflow.formats.writing import COMPRESSORS
from mpiflow.models import zarr_masks
from mpiflow.models.geometry import UNITS, Geometry, converted
from mpiflow.models.images import Image
from mpiflow.models.store import library
from mpiflow.parallel.route import collect
from mpiflow.parallel.team import Team
from mpiflow.parallel.tiling import Spread, Tiling
from mpiflow.storage import Output
from mpiflow.storage.hdf5 import Skeleton, sliced, write_file
from mpiflow.storage.publish import publish, publish_in_order

_IMAGEJ_BYTES = 4 * 10**9  # its TIFF has offsets of 32 bits
_NIFTI_UNITS = {None: "unknown", "m": "meter", "mm": "mm", "um": "micron"}
_NIFTI_PLACE = """
    qform_code quatern_b quatern_c quatern_d qoffset_x qoffset_y qoffset_z sform_code srow_x srow_y srow_z
""".split()
_PNG_HEADER_BYTES = 33
_LEAST_PNG_DENSITY = 100  # pixels a metre are whole numbers, so fewer would be too rough


def _npy(team: Team, path: str, image: Image, mask: Spread) -> None:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|u1", "fortran_order": False, "shape": image.shape}
    )
    publish_in_order(team, path, [header.getvalue() * (team.rank == 0), mask.in_c_order().tobytes()])


def _hdf5(team: Team, path: str, image: Image, mask: Spread) -> None:
    attributes = image.geometry.attributes
    if names := image.geometry.names:
        attributes["DIMENSION_LABELS"] = np.array(list(names), h5py.string_dtype("ascii"))
    dataset = sliced(team, mask.in_c_order())._replace(shape=image.shape, attributes=attributes)
    write_file(team, path, "mask", {}, {"mask": dataset})


def _warn_of_axes(team: Team, path: str, geometry: Geometry) -> None:
    if geometry.order_for_viewers != sorted(geometry.order_for_viewers):
        warn(
            team,
            f"{path}: the mask keeps the scan's order of axes, {geometry.names}, which viewers of this "
            f"format take for {'zyx'[-len(geometry.names) :]}: write .ome.tif to have it turned",
        )


def _tiff_facts(geometry: Geometry, is_ome: bool) -> dict[str, Any]:
    axes = "ZYX"[-len(geometry.spacing) :]
    if not is_ome:
        depth = {"spacing": geometry.spacing[0]} if len(axes) == 3 else {}
        unit = {"in": "inch", "Å": "angstrom", None: "pixel"}.get(geometry.unit, geometry.unit)
        return {"axes": axes, "unit": unit, **depth}
    # To OME a size without a unit is in micrometres. To the users of NIfTI it is in millimetres.
    unknown = "mm" if "nifti_header" in geometry.native else "reference frame"
    facts: dict[str, Any] = {"axes": axes}
    if geometry.unit or geometry.has_spacing or len(set(geometry.spacing)) > 1:
        for axis, size in zip(axes, geometry.spacing, strict=True):
            facts[f"PhysicalSize{axis}"] = size
            facts[f"PhysicalSize{axis}Unit"] = {"um": "µm", None: unknown}.get(geometry.unit, geometry.unit)
    return facts


def _tiff(team: Team, path: str, image: Image, mask: Spread) -> None:
    """Rank 0 lays the pages out around one run of pixels, which all ranks fill."""
    skeleton, start, size = Skeleton(), 0, math.prod(image.shape)
    shape, geometry = image.shape, image.geometry
    if is_ome := ".ome." in os.path.basename(path).lower():
        order = geometry.order_for_viewers
        mask, shape, geometry = (
            mask.transposed(order),
            tuple(shape[k] for k in order),
            geometry.reordered(order),
        )
    _warn_of_axes(team, path, geometry)
    if team.rank == 0:
        is_ome |= size > _IMAGEJ_BYTES
        kind = {"ome": True, "bigtiff": size > _IMAGEJ_BYTES} if is_ome else {"imagej": True}
        start, _ = library("tifffile", path).imwrite(
            skeleton,
            shape=shape,
            dtype=np.uint8,
            photometric="minisblack",
            resolution=[min(1 / one, 2**32 - 1) for one in geometry.spacing[:-3:-1]],
            resolutionunit="NONE",
            metadata=_tiff_facts(geometry, is_ome),
            returnoffset=True,
            **kind,
        )
    frame = [piece for piece in skeleton.pieces if not start <= piece[0] < start + size]
    cells = mask.in_c_order()
    publish(team, path, [*frame, (team.broadcast(start) + team.start_of(len(cells)), cells)])


def _nifti_header(nibabel: Any, image: Image) -> Any:
    """Return a new header that says where the cells are, and nothing else of what the scan's did."""
    given, geometry = image.geometry.native.get("nifti_header"), image.geometry
    is_wide = max(image.shape) >= 2**15 or isinstance(given, nibabel.Nifti2Header)
    header = nibabel.Nifti2Header() if is_wide else nibabel.Nifti1Header()
    header.set_data_shape(image.shape)
    if geometry.unit not in _NIFTI_UNITS:
        geometry = geometry.in_unit("um" if UNITS[str(geometry.unit)][0] < 1e-3 else "mm")
    header.set_xyzt_units(_NIFTI_UNITS[geometry.unit])
    if given is not None:
        for name in _NIFTI_PLACE:
            header[name] = given[name]
        header["pixdim"][:4] = given["pixdim"][:4]
        return header
    affine = np.zeros((4, 4))
    rows = ["xyz".index(name) for name in geometry.names or "xyz"[: len(image.shape)]]
    affine[rows, 3] = geometry.origin or 0
    rows += [row for row in range(4) if row not in rows]
    affine[rows, range(4)] = [*geometry.spacing, 1, 1][:4]
    header.set_zooms(geometry.spacing)
    header.set_sform(affine, "aligned")
    return header


def _nifti(team: Team, path: str, image: Image, mask: Spread) -> None:
    header = _nifti_header(library("nibabel", path), image)
    header.set_data_dtype(np.uint8)
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    header["cal_min"], header["cal_max"] = 0, 1
    start = header.binaryblock.ljust(header.single_vox_offset, b"\0")  # which says that no extension follows
    compress = COMPRESSORS.get(os.path.splitext(path)[1].lower(), bytes)  # streams may be laid end to end
    cells = (
        mask.transposed(range(len(image.shape))[::-1]).in_c_order().tobytes()
    )  # the first axis runs fastest
    publish_in_order(team, path, [compress((b"" if team.rank else start) + cells)])


def _png_spacing(geometry: Geometry) -> bytes:
    """Return the chunk that gives the pixels a metre, or else their ratio. Pillow writes only the former."""
    per_metre = [1 / converted(one, geometry.unit, "m") for one in geometry.spacing[::-1]]
    is_absolute = bool(geometry.unit) and all(_LEAST_PNG_DENSITY <= one < 2**31 for one in per_metre)
    if not is_absolute and len(set(per_metre)) == 1:
        return b""
    counts = per_metre if is_absolute else [10**6 * one / max(per_metre) for one in per_metre]
    body = b"pHYs" + struct.pack(">IIB", *map(round, counts), is_absolute)
    return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))


def _png(team: Team, path: str, image: Image, mask: Spread) -> None:
    _warn_of_axes(team, path, image.geometry)
    whole, picture, parts = collect(team, mask.in_c_order()), io.BytesIO(), []
    if team.rank == 0:
        library("PIL.Image", path).fromarray(255 * whole.reshape(image.shape)).save(picture, "PNG")
        data = picture.getvalue()
        parts = [data[:_PNG_HEADER_BYTES], _png_spacing(image.geometry), data[_PNG_HEADER_BYTES:]]
    publish_in_order(team, path, parts)


Writer = Callable[[Team, str, Image, Spread], None]
# By the suffixes: the writer, and the module that it needs.
_WRITERS: dict[tuple[str, ...], tuple[Writer, str]] = {
    (".npy",): (_npy, "numpy"),
    (".h5", ".hdf5", ".hdf"): (_hdf5, "h5py"),
    (".zarr",): (zarr_masks.write, "zarr"),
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


def as_output(path: str) -> Output:
    """Describe a mask for the checks before the work. Refuse one that cannot be written. Not collective."""
    is_folder = _writer(path) is zarr_masks.write
    return Output("the mask", path, foreign_content=zarr_masks.foreign_content if is_folder else None)


def write_mask(team: Team, path: str, image: Image, mask: Array, axis: int = 0) -> None:
    """Write a mask, of which each rank passes its slab along `axis`."""
    slabs = Tiling.of_slabs(image.shape, team.offsets(mask.shape[axis]), axis)
    _writer(path)(team, path, image, Spread(team, image.shape, slabs, mask.astype(np.uint8)))
