"""Open an image in NIfTI-1 or NIfTI-2, as one file or as a pair of .hdr and .img."""

import gzip
import os
import re
from contextlib import ExitStack
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.models.store import CHANNEL, FRAME, SPACE, Choice, Store, imaging_library
from mpiflow.text.containers import contents, first_bytes

# NIfTI-1 has its magic string at byte 344, and NIfTI-2 at byte 4. A + means one file, and an i means a pair.
SIGNATURE = rb"(?s:.{344})n[+i]1\0|(?s:.{4})n[+i]2\0"
GZIP_SIGNATURE = b"\x1f\x8b"
# A header starts with its own size, in either byte order: 348 for NIfTI-1 and Analyze, and 540 for NIfTI-2.
_HEADER_SIZES = [size.to_bytes(4, order) for size in (348, 540) for order in ("little", "big")]
_UNITS_BY_CODE = {1: "m", 2: "mm", 3: "um"}  # The code is in the low three bits of `xyzt_units`.
# The header's spacing and the affine's agree if their relative difference is at most this.
_SPACING_TOLERANCE = 1e-3
# An affine counts as sheared if the cosine of the angle between two of its axes exceeds this.
_SHEAR_TOLERANCE = 1e-2


def decompressed_start(path: str) -> bytes:
    """Return the first bytes of a file, decompressed if need be. They suffice to recognise a NIfTI header."""
    start, _ = next(contents(path, 512), (b"", 0))
    return start


def is_pair(path: str) -> bool:
    """Return whether a path is the .hdr or the .img of a pair, in NIfTI or in its predecessor Analyze."""
    match = re.fullmatch(r"(?is)(.*)\.(hdr|img)(\.gz)?", path)
    if not match:
        return False
    stem, suffix, compression = match.groups("")
    header = f"{stem}.{'HDR' if suffix.isupper() else 'hdr'}{compression}"
    return os.path.isfile(header) and decompressed_start(header)[:4] in _HEADER_SIZES


def _load(path: str, stack: ExitStack) -> Any:
    """Return nibabel's image for a single NIfTI file or for a pair.

    nibabel goes by the suffix. So a single file, which may have any name, is opened here and handed to it.
    """
    nibabel, start = imaging_library("nibabel", path), decompressed_start(path)
    is_single_nifti1, is_single_nifti2 = start[344:348] == b"n+1\0", start[4:8] == b"n+2\0"
    if not is_single_nifti1 and not is_single_nifti2:
        if not is_pair(path):
            raise InputError(f"{path}: this is the header of a NIfTI pair: name the two files .hdr and .img")
        return nibabel.load(path)
    open_binary: Any = gzip.open if first_bytes(path).startswith(GZIP_SIGNATURE) else open
    file = stack.enter_context(open_binary(path, "rb"))
    image_class = nibabel.Nifti2Image if is_single_nifti2 else nibabel.Nifti1Image
    return image_class.from_file_map({"image": nibabel.FileHolder(fileobj=file)})


def _follow_affine(path: str, store: Store, affine: Array) -> None:
    """Give the store this affine, and name each axis for the direction in which it mostly points.

    Where the affine and the header's spacing disagree, the affine wins. A degenerate affine is ignored.
    """
    num_axes = min(len(store.shape), 3)
    steps = affine[:3, :num_axes]  # Each column is the step in space from a cell to the next along one axis.
    lengths = np.linalg.norm(steps, axis=0)
    is_long = np.greater(store.shape[:num_axes], 1)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(steps[:, is_long]) < is_long.sum():
        store.doubts.append(f"{path}: its affine is degenerate, and is ignored")
        return
    if not np.allclose(lengths[is_long], np.array(store.spacing)[is_long], rtol=_SPACING_TOLERANCE, atol=0):
        store.spacing = [float(f"{length:.7g}") for length in lengths]
        store.doubts.append(f"{path}: its pixdim and its affine disagree, and the affine gives the spacing")
    directions = steps[:, is_long] / lengths[is_long]
    if not np.allclose(directions.T @ directions, np.eye(is_long.sum()), atol=_SHEAR_TOLERANCE):
        store.doubts.append(f"{path}: its affine is sheared, but its cells are taken for upright boxes")
    store.affine = affine
    store.names = ["xyz"[k] for k in np.argmax(np.abs(steps), axis=0)]


def open_store(path: str, choice: Choice, stack: ExitStack) -> Store:
    """Open a NIfTI or Analyze image, with its spacing and its affine.

    Its first three axes are spatial, the fourth is time, and any others count as channels.
    """
    image = _load(path, stack)
    header, num_axes = image.header, len(image.shape)
    num_spatial = min(num_axes, 3)
    kinds = (3 * SPACE + FRAME).ljust(num_axes, CHANNEL)[:num_axes]
    # By way of its text, a 32-bit 0.1 becomes 0.1, and not 0.10000000149.
    spacing = [float(str(length)) for length in header.get_zooms()[:3]]
    store = Store(image.shape, image.dataobj.__getitem__, kinds, "xyz"[:num_spatial], spacing, has_names=True)
    if colours := header.get_data_dtype().names:
        # The pixels of a colour image are records, whose fields become one more axis of channels.
        store.shape, store.kinds = (*image.shape, len(colours)), kinds + CHANNEL
        store.read = lambda index: image.dataobj[index[:-1]][colours[index[-1]]]
    if "sform_code" in header:  # Analyze lacks this field, and has neither units nor a sure orientation.
        store.native = {"nifti_header": header}
        store.units = [_UNITS_BY_CODE.get(int(header["xyzt_units"]) & 7)] * num_spatial
        if header["sform_code"] or header["qform_code"]:
            _follow_affine(path, store, header.get_best_affine())
    store.has_spacing = any(store.units) or any(length != 1 for length in store.spacing)
    return store
