"""NIfTI-1 and NIfTI-2, in one file or as a pair of .hdr and .img."""

import gzip
import os
import re
from contextlib import ExitStack
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.models.store import CHANNEL, Choice, Store, library
from mpiflow.text.containers import contents, first_bytes

SIGNATURE = rb"(?s:.{344})n[+i]1\0|(?s:.{4})n[+i]2\0"
_HEADER_SIZES = [size.to_bytes(4, order) for size in (348, 540) for order in ("little", "big")]
_TOLERANCE = 1e-3


def is_pair(path: str) -> bool:
    """Return whether this is either file of a pair, or of Analyze, which came before it."""
    if not (match := re.fullmatch(r"(?is)(.*)\.(hdr|img)(\.gz)?", path)):
        return False
    header = f"{match[1]}.{'HDR' if match[2].isupper() else 'hdr'}{match[3] or ''}"
    return os.path.isfile(header) and next(contents(header, 512), (b"", 0))[0][:4] in _HEADER_SIZES


def _load(path: str, stack: ExitStack) -> Any:
    """nibabel goes by the suffix, so a single file is handed to it open."""
    nibabel, start = library("nibabel", path), next(contents(path, 512), (b"", 0))[0]
    if start[344:348] != b"n+1\0" and start[4:8] != b"n+2\0":
        if not is_pair(path):
            raise InputError(f"{path}: this is the header of a NIfTI pair: name the two files .hdr and .img")
        return nibabel.load(path)
    file = stack.enter_context((gzip.open if first_bytes(path)[:2] == b"\x1f\x8b" else open)(path, "rb"))
    kind = nibabel.Nifti2Image if start[4:8] == b"n+2\0" else nibabel.Nifti1Image
    return kind.from_file_map({"image": nibabel.FileHolder(fileobj=file)})


def _follow_affine(path: str, store: Store, affine: Array) -> None:
    """The affine says where the cells are, even where the header's sizes of a cell say otherwise."""
    count = min(len(store.shape), 3)
    steps = affine[:3, :count]
    lengths = np.linalg.norm(steps, axis=0)
    is_long = np.greater(store.shape[:count], 1)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(steps[:, is_long]) < is_long.sum():
        store.doubts.append(f"{path}: its affine is degenerate, and is ignored")
        return
    if not np.allclose(lengths[is_long], np.array(store.spacing)[is_long], rtol=_TOLERANCE, atol=0):
        store.spacing = [float(f"{one:.7g}") for one in lengths]
        store.doubts.append(f"{path}: its pixdim and its affine disagree, and the affine gives the spacing")
    directions = steps[:, is_long] / lengths[is_long]
    if not np.allclose(directions.T @ directions, np.eye(is_long.sum()), atol=10 * _TOLERANCE):
        store.doubts.append(f"{path}: its affine is sheared, but its cells are taken for upright boxes")
    store.affine = affine
    store.names = ["xyz"[k] for k in np.argmax(np.abs(steps), axis=0)]


def open_store(path: str, choice: Choice, stack: ExitStack) -> Store:
    image = _load(path, stack)
    header, count = image.header, min(len(image.shape), 3)
    kinds = ("ssst" + CHANNEL * len(image.shape))[: len(image.shape)]
    spacing = [float(str(one)) for one in header.get_zooms()[:3]]  # as their 32 bits print
    store = Store(image.shape, image.dataobj.__getitem__, kinds, "xyz"[:count], spacing, has_names=True)
    if colours := header.get_data_dtype().names:
        store.shape, store.kinds = (*image.shape, len(colours)), kinds + CHANNEL
        store.read = lambda index: image.dataobj[index[:-1]][colours[index[-1]]]
    if "sform_code" in header:  # Analyze has neither units nor a sure orientation
        store.native = {"nifti_header": header}
        store.units = [{1: "m", 2: "mm", 3: "um"}.get(int(header["xyzt_units"]) & 7)] * count
        if header["sform_code"] or header["qform_code"]:
            _follow_affine(path, store, header.get_best_affine())
    store.has_spacing = any(store.units) or any(one != 1 for one in store.spacing)
    return store
