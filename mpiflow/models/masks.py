"""Write a mask, or an image of labels, in the format that its suffix names, with the geometry of its scan.

A file appears whole or not at all. In every format but PNG, each rank writes its own part of the cells.
"""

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
from mpiflow.models.store import imaging_library
from mpiflow.parallel.route import collect
from mpiflow.parallel.team import Team
from mpiflow.parallel.tiling import SpreadArray, Tiling
from mpiflow.storage import Output
from mpiflow.storage.hdf5 import Skeleton, dataset_of_slices, write_file
from mpiflow.storage.publish import publish, publish_in_order

# ImageJ's TIFF has offsets of 32 bits, so a larger mask is written as OME-TIFF in the BigTIFF layout.
_MAX_IMAGEJ_BYTES = 4 * 10**9
_NIFTI_UNITS = {None: "unknown", "m": "meter", "mm": "mm", "um": "micron"}
# The fields of a NIfTI header that position the cells in space, as a quaternion and as a matrix.
_QFORM_FIELDS = ("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z")
_SFORM_FIELDS = ("sform_code", "srow_x", "srow_y", "srow_z")
_PNG_HEADER_BYTES = 33  # the signature and the IHDR chunk
# PNG stores the pixels per metre as a whole number, so fewer than this would be too inexact.
_MIN_PNG_PIXELS_PER_METRE = 100


def _write_npy(team: Team, path: str, image: Image, mask: SpreadArray) -> None:
    """Write a mask as a NumPy .npy file. Collective."""
    header = io.BytesIO()
    if team.rank == 0:
        np.lib.format.write_array_header_1_0(
            header, {"descr": "|u1", "fortran_order": False, "shape": image.shape}
        )
    publish_in_order(team, path, [header.getvalue(), mask.in_c_order().tobytes()])


def _write_hdf5(team: Team, path: str, image: Image, mask: SpreadArray) -> None:
    """Write a mask as the dataset `mask` of an HDF5 file, with its spacing and axis names. Collective."""
    attributes = image.geometry.attributes
    if names := image.geometry.names:
        attributes["DIMENSION_LABELS"] = np.array(list(names), h5py.string_dtype("ascii"))
    dataset = dataset_of_slices(team, mask.in_c_order())._replace(shape=image.shape, attributes=attributes)
    write_file(team, path, "mask", {}, {"mask": dataset})


def _warn_of_axis_order(team: Team, path: str, geometry: Geometry) -> None:
    """Warn if the axes are not in the order z, y, x, which viewers of TIFF and PNG assume."""
    if geometry.order_for_viewers != sorted(geometry.order_for_viewers):
        warn(
            team,
            f"{path}: the mask keeps the scan's order of axes, {geometry.names}, which viewers of this "
            f"format take for {'zyx'[-len(geometry.names) :]}: write .ome.tif to have it turned",
        )


def _imagej_metadata(geometry: Geometry) -> dict[str, Any]:
    """Return the axes, the unit and the spacing along z, as tifffile takes them for an ImageJ TIFF."""
    axes = "ZYX"[-len(geometry.spacing) :]
    unit = {"in": "inch", "Å": "angstrom", None: "pixel"}.get(geometry.unit, geometry.unit)
    metadata: dict[str, Any] = {"axes": axes, "unit": unit}
    if len(axes) == 3:
        metadata["spacing"] = geometry.spacing[0]
    return metadata


def _ome_metadata(geometry: Geometry) -> dict[str, Any]:
    """Return the axes, and any spacing that is known, as tifffile takes them for an OME-TIFF."""
    axes = "ZYX"[-len(geometry.spacing) :]
    # To OME a size without a unit is in micrometres. To the users of NIfTI it is in millimetres.
    unknown = "mm" if "nifti_header" in geometry.native else "reference frame"
    unit = {"um": "µm", None: unknown}.get(geometry.unit, geometry.unit)
    metadata: dict[str, Any] = {"axes": axes}
    if geometry.unit or geometry.has_spacing or len(set(geometry.spacing)) > 1:
        for axis, size in zip(axes, geometry.spacing, strict=True):
            metadata[f"PhysicalSize{axis}"] = size
            metadata[f"PhysicalSize{axis}Unit"] = unit
    return metadata


def _write_tiff(team: Team, path: str, image: Image, mask: SpreadArray) -> None:
    """Write a mask as an ImageJ TIFF, or as an OME-TIFF if its name or its size calls for that. Collective.

    Rank 0 lays out the headers of the pages around one contiguous run of pixels, which all ranks then fill.
    """
    shape, geometry, num_cells = image.shape, image.geometry, math.prod(image.shape)
    is_named_ome = ".ome." in os.path.basename(path).lower()
    if is_named_ome:
        order = geometry.order_for_viewers
        mask = mask.transposed(order)
        shape, geometry = tuple(shape[k] for k in order), geometry.reordered(order)
    _warn_of_axis_order(team, path, geometry)
    skeleton, pixels_start = Skeleton(), 0
    if team.rank == 0:
        is_big = num_cells > _MAX_IMAGEJ_BYTES
        if is_named_ome or is_big:
            flavour, metadata = {"ome": True, "bigtiff": is_big}, _ome_metadata(geometry)
        else:
            flavour, metadata = {"imagej": True}, _imagej_metadata(geometry)
        y_spacing, x_spacing = geometry.spacing[-2:]
        pixels_start, _ = imaging_library("tifffile", path).imwrite(
            skeleton,
            shape=shape,
            dtype=np.uint8,
            photometric="minisblack",
            # TIFF stores the pixels per unit as a fraction of two 32-bit numbers.
            resolution=[min(1 / spacing, 2**32 - 1) for spacing in (x_spacing, y_spacing)],
            resolutionunit="NONE",
            metadata=metadata,
            returnoffset=True,
            **flavour,
        )
    headers = [piece for piece in skeleton.pieces if not pixels_start <= piece[0] < pixels_start + num_cells]
    cells = mask.in_c_order()
    own_start = team.broadcast(pixels_start) + team.start_of(len(cells))
    publish(team, path, [*headers, (own_start, cells)])


def _nifti_header(nibabel: Any, image: Image) -> Any:
    """Return a new NIfTI header with the image's shape and the positions of its cells.

    If the scan was NIfTI too, the fields that position the cells are copied from its header, and no others.
    """
    scan_header, geometry = image.geometry.native.get("nifti_header"), image.geometry
    # NIfTI-1 stores the length of an axis in 16 signed bits.
    needs_nifti2 = max(image.shape) >= 2**15 or isinstance(scan_header, nibabel.Nifti2Header)
    header = nibabel.Nifti2Header() if needs_nifti2 else nibabel.Nifti1Header()
    header.set_data_shape(image.shape)
    if geometry.unit not in _NIFTI_UNITS:
        unit_in_metres, _ = UNITS[str(geometry.unit)]
        geometry = geometry.in_unit("um" if unit_in_metres < 1e-3 else "mm")
    header.set_xyzt_units(_NIFTI_UNITS[geometry.unit])
    if scan_header is not None:
        for name in _QFORM_FIELDS + _SFORM_FIELDS:
            header[name] = scan_header[name]
        header["pixdim"][:4] = scan_header["pixdim"][:4]
        return header
    # Each axis of the array is a column of the affine, with its spacing in the row of x, y or z. The columns
    # that are left over get a 1 in the rows that are left over.
    affine = np.zeros((4, 4))
    rows = ["xyz".index(name) for name in geometry.names or "xyz"[: len(image.shape)]]
    affine[rows, 3] = geometry.origin or 0
    rows += [row for row in range(4) if row not in rows]
    affine[rows, range(4)] = [*geometry.spacing, 1, 1][:4]
    header.set_zooms(geometry.spacing)
    header.set_sform(affine, "aligned")
    return header


def _write_nifti(team: Team, path: str, image: Image, mask: SpreadArray) -> None:
    """Write a mask as a single NIfTI file, which is compressed if its name ends in .gz. Collective."""
    header = _nifti_header(imaging_library("nibabel", path), image)
    header.set_data_dtype(np.uint8)
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    header["cal_min"], header["cal_max"] = 0, max(team.max(mask.own.max(initial=0)), 1)
    start = b""
    if team.rank == 0:
        # The zeros after the header say that no extension follows.
        start = header.binaryblock.ljust(header.single_vox_offset, b"\0")
    # Each rank compresses its own part, since compressed streams may be laid end to end.
    compress = COMPRESSORS.get(os.path.splitext(path)[1].lower(), bytes)
    reversed_axes = range(len(image.shape))[::-1]  # In NIfTI the first axis runs fastest.
    cells = mask.transposed(reversed_axes).in_c_order().tobytes()
    publish_in_order(team, path, [compress(start + cells)])


def _png_spacing_chunk(geometry: Geometry) -> bytes:
    """Return the PNG chunk pHYs, which gives the pixels per metre or else their ratio between the axes.

    Square pixels without a usable size need no chunk, and give b"". Pillow cannot write a mere ratio.
    """
    per_metre = [1 / converted(spacing, geometry.unit, "m") for spacing in geometry.spacing[::-1]]
    is_absolute = bool(geometry.unit) and all(_MIN_PNG_PIXELS_PER_METRE <= one < 2**31 for one in per_metre)
    if not is_absolute and len(set(per_metre)) == 1:
        return b""
    counts = per_metre if is_absolute else [10**6 * one / max(per_metre) for one in per_metre]
    data = struct.pack(">IIB", *map(round, counts), is_absolute)
    body = b"pHYs" + data
    return struct.pack(">I", len(data)) + body + struct.pack(">I", zlib.crc32(body))


def _write_png(team: Team, path: str, image: Image, mask: SpreadArray) -> None:
    """Gather a 2D mask on rank 0, and write it as a PNG. Collective."""
    _warn_of_axis_order(team, path, image.geometry)
    whole = collect(team, mask.in_c_order())
    parts = []
    if team.rank == 0:
        picture = io.BytesIO()
        imaging_library("PIL.Image", path).fromarray(whole.reshape(image.shape)).save(picture, "PNG")
        data = picture.getvalue()
        parts = [data[:_PNG_HEADER_BYTES], _png_spacing_chunk(image.geometry), data[_PNG_HEADER_BYTES:]]
    publish_in_order(team, path, parts)


Writer = Callable[[Team, str, Image, SpreadArray], None]
# For the suffixes of each format: its writer, and the module that the writer needs.
_WRITERS: dict[tuple[str, ...], tuple[Writer, str]] = {
    (".npy",): (_write_npy, "numpy"),
    (".h5", ".hdf5", ".hdf"): (_write_hdf5, "h5py"),
    (".zarr",): (zarr_masks.write, "zarr"),
    (".tif", ".tiff"): (_write_tiff, "tifffile"),
    (".nii", ".nii.gz"): (_write_nifti, "nibabel"),
    (".png",): (_write_png, "PIL.Image"),
}


def _writer_for(path: str) -> Writer:
    """Return the function that writes a mask with this suffix.

    Raise an InputError if the suffix is unknown, or if the library for the format is not installed.
    """
    for suffixes, (write, module) in _WRITERS.items():
        if path.lower().endswith(suffixes):
            imaging_library(module, path)
            return write
    raise InputError(f"{path}: a mask's name ends in one of {', '.join(itertools.chain(*_WRITERS))}")


def as_output(path: str) -> Output:
    """Describe a mask's file for the checks of the outputs that come before a run. Not collective.

    Raise an InputError if no mask can be written in the format that its suffix names.
    """
    is_folder = _writer_for(path) is zarr_masks.write
    return Output("the mask", path, foreign_content=zarr_masks.foreign_content if is_folder else None)


def write_mask(team: Team, path: str, image: Image, mask: Array, axis: int = 0) -> None:
    """Write a mask of booleans, or of labels from 1, with the geometry of `image`. Collective.

    Each rank passes its slab along `axis`. A PNG shows the true cells of a boolean mask as white.
    """
    slabs = Tiling.of_slabs(image.shape, team.offsets(mask.shape[axis]), axis)
    write, cells = _writer_for(path), mask.astype(np.uint8)
    if write is _write_png and mask.dtype == np.bool_:
        cells *= 255
    write(team, path, image, SpreadArray(team, image.shape, slabs, cells))
