"""Opening an image file of any format as an array that is read in parts. Nothing here is collective."""

import logging
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, MpiflowError
from mpiflow.models.model import check_cells
from mpiflow.storage.hdf5 import open_file
from mpiflow.text.containers import contents, first_bytes, optional

SPACING_NAMES = ("element_size_um", "spacing")  # of an attribute; the first is Fiji's and ilastik's
_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "png": rb"\x89PNG",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "nifti": rb"(?s:.{344})n\+1\0|(?s:.{4})n\+2\0",
}


@dataclass
class Store:
    shape: tuple[int, ...]
    read: Callable[[tuple[Any, ...]], Array]  # takes a number or a slice for each axis
    axes: str = ""  # s for space, c for channels and t for time; empty where the file does not tell
    spacing: Sequence[float] = ()  # along the axes of space
    geometry: dict[str, Any] = field(default_factory=dict)  # what else a mask of the same format keeps


def library(module: str, path: str) -> Any:
    return optional(module, path, "this image format", "imaging")


def is_zarr(path: str) -> bool:
    return any(os.path.isfile(os.path.join(path, name)) for name in ("zarr.json", ".zarray", ".zgroup"))


def format_of(path: str) -> str | None:
    if is_zarr(path):
        return "zarr"
    start = first_bytes(path)
    if h5py.is_hdf5(path):
        return "hdf5"
    if start.startswith(b"\x1f\x8b"):
        start = next(contents(path, 512), (b"", 0))[0]
        return "nifti" if re.match(_SIGNATURES["nifti"], start) else None
    return next((name for name, pattern in _SIGNATURES.items() if re.match(pattern, start)), None)


def _chosen(path: str, names: list[str], name: str | None, flag: str) -> str:
    if name is None and len(names) == 1 or name is not None and name.strip("/") in names:
        return names[0] if name is None else name.strip("/")
    if not names:
        raise InputError(f"{path}: it holds no array of two or more dimensions")
    fault = f"it holds {len(names)} images" if name is None else f"it has no image {name!r}"
    raise InputError(f"{path}: {fault}: pass {flag} with one of {', '.join(map(repr, names[:12]))}")


def _with_attributes(array: Any, *holders: Any) -> Store:
    """Of HDF5 or Zarr. xarray and Zarr 3 may name the axes."""
    names = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(
        getattr(array, "metadata", None), "dimension_names", None
    )
    kinds = {"c": "c", "channel": "c", "band": "c", "t": "t", "time": "t"}
    store = Store(
        tuple(array.shape),
        array.__getitem__,
        "".join(kinds.get(str(one).lower(), "s") for one in names or ()),
    )
    for holder in (array, *holders):
        for name in SPACING_NAMES:
            if name in holder.attrs and not store.geometry:
                store.spacing, store.geometry = np.ravel(holder.attrs[name]).tolist(), {"spacing_name": name}
    return store


def _npy(path: str, dataset: str | None, flag: str, stack: ExitStack) -> Store:
    array = np.load(path, mmap_mode="r")
    return Store(array.shape, array.__getitem__)


def _hdf5(path: str, dataset: str | None, flag: str, stack: ExitStack) -> Store:
    file, names = stack.enter_context(open_file(path)), list[str]()
    file.visititems(lambda name, one: names.append(name) if getattr(one, "ndim", 0) >= 2 else None)
    array = file[
        dataset
        if dataset and isinstance(file.get(dataset), h5py.Dataset)
        else _chosen(path, names, dataset, flag)
    ]
    return _with_attributes(array, file)


def _zarr(path: str, dataset: str | None, flag: str, stack: ExitStack) -> Store:
    zarr = library("zarr", path)
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        return _with_attributes(root)
    if not (pyramids := root.attrs.get("ome", root.attrs).get("multiscales")):
        names = sorted(name for name, one in root.members(max_depth=None) if getattr(one, "ndim", 0) >= 2)
        return _with_attributes(root[_chosen(path, names, dataset, flag)], root)
    levels = {level["path"]: level for level in pyramids[0]["datasets"]}
    level = levels[
        _chosen(path, list(levels), dataset or next(iter(levels)), flag)
    ]  # the first is the finest
    array = root[level["path"]]
    axes = [
        one if isinstance(one, dict) else {"name": one}
        for one in pyramids[0].get("axes", "tczyx"[-array.ndim :])
    ]
    kinds = "".join(
        {"channel": "c", "c": "c", "time": "t", "t": "t"}.get(one.get("type") or one["name"].lower(), "s")
        for one in axes
    )
    scale, shift = np.ones(array.ndim), np.zeros(array.ndim)
    for step in level.get("coordinateTransformations", []) + pyramids[0].get("coordinateTransformations", []):
        scale, shift = scale * step.get("scale", 1), shift * step.get("scale", 1) + step.get("translation", 0)
    space = [k for k, kind in enumerate(kinds) if kind == "s"]
    geometry = {"ome_axes": [axes[k] | {"type": "space"} for k in space], "origin": shift[space].tolist()}
    return Store(tuple(array.shape), array.__getitem__, kinds, scale[space].tolist(), geometry)


def _tiff_spacing(file: Any, count: int) -> tuple[list[float], str | None]:
    """Along z, y and x, and their unit. Where z has none, it gets that of x."""
    if file.is_ome:
        found = {axis: re.search(rf'PhysicalSize{axis}="([^"]+)"', file.ome_metadata) for axis in "ZYX"}
        x = float(found["X"][1]) if found["X"] else 1.0
        return [float(one[1]) if one else x for one in found.values()][-count:], "um" if found["X"] else None
    x, y = (1 / one if one else 1.0 for one in file.pages.first.resolution)
    facts = file.imagej_metadata or {}
    # ImageJ leaves out a spacing of 1.
    return [abs(float(facts.get("spacing", 1 if "unit" in facts else x))), y, x][-count:], facts.get("unit")


def _tiff(path: str, dataset: str | None, flag: str, stack: ExitStack) -> Store:
    file = stack.enter_context(library("tifffile", path).TiffFile(path))
    several = file.series
    if dataset is None and len(several) > 1 and {one.shape for one in several} == {several[0].keyframe.shape}:
        # A stack that was written a page at a time.
        shape, axes = (len(several), *several[0].shape), "Z" + several[0].axes
        pages, offset = [one.pages[0] for one in several], None
    else:
        series = several[int(_chosen(path, list(map(str, range(len(several)))), dataset, flag))]
        shape, axes, pages, offset = series.shape, series.axes, series.pages, series.dataoffset
    kinds = "".join({"S": "c", "C": "c", "T": "t"}.get(axis, "s") for axis in axes)
    outer = len(shape) - len(pages[0].keyframe.shape)

    def read(index: tuple[Any, ...]) -> Array:
        if offset is not None:
            return np.memmap(path, file.byteorder + series.dtype.char, "r", offset, shape)[index]
        numbers = np.asarray(np.arange(len(pages)).reshape(shape[:outer])[index[:outer]])
        planes = [pages[number].asarray()[index[outer:]] for number in numbers.ravel().tolist()]
        return np.stack(planes).reshape(*numbers.shape, *planes[0].shape)

    spacing, unit = _tiff_spacing(file, kinds.count("s"))
    return Store(shape, read, kinds if kinds.count("s") <= 3 else "", spacing, {"unit": unit})


def _nifti(path: str, dataset: str | None, flag: str, stack: ExitStack) -> Store:
    image = library("nibabel", path).load(path)
    axes = ("ssst" + "c" * len(image.shape))[: len(image.shape)]
    spacing = [float(str(one)) for one in image.header.get_zooms()[:3]]  # as their 32 bits print
    return Store(image.shape, image.dataobj.__getitem__, axes, spacing, {"nifti_header": image.header})


def _png(path: str, dataset: str | None, flag: str, stack: ExitStack) -> Store:
    # Opened by its own class, since Pillow's limit on the pixels is below ours.
    image = stack.enter_context(library("PIL.PngImagePlugin", path).PngImageFile(path))
    check_cells(path, image.size, 1)
    is_label = flag != "--dataset"  # in a palette, a seed is the index and not its colour
    array = np.asarray(image.convert("RGB") if image.mode == "P" and not is_label else image)
    if array.ndim == 3 and (array.shape[2] == 2 or np.all(array[..., :1] == array[..., 1:3])):
        array = array[..., 0]  # grey, whatever it is stored as
    dots = image.info.get("dpi")
    spacing = [25.4 / one for one in dots[::-1]] if dots and all(dots) else ()
    return Store(array.shape, array.__getitem__, "ssc"[: array.ndim], spacing, {"dpi": dots})


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextmanager
def opened(path: str, dataset: str | None, flag: str) -> Iterator[tuple[str, Store]]:
    """The format and the array. `flag` is the one that names the `dataset`."""
    # tifffile only logs that a stack is cut off, and reads what is left.
    log, complaints = logging.getLogger("tifffile"), _Complaints()
    log.addHandler(complaints)
    name, propagates, log.propagate = None, log.propagate, False
    try:
        if not (name := format_of(path)):
            raise InputError(f"{path}: not an image in .npy, HDF5, Zarr, TIFF, NIfTI or PNG")
        openers = {"npy": _npy, "hdf5": _hdf5, "zarr": _zarr, "tiff": _tiff, "nifti": _nifti, "png": _png}
        with ExitStack() as stack:
            store = openers[name](path, dataset, flag, stack)
            if complaints.messages:
                raise ValueError(complaints.messages[0])
            yield name, store
    except (MpiflowError, MemoryError):
        raise
    except Exception as error:  # six libraries raise all kinds
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(
            f"{path}: damaged, cut off, or not readable as {name or 'an image'}: {cause}"
        ) from None
    finally:
        log.removeHandler(complaints)
        log.propagate = propagates
