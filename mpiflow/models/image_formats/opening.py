"""Telling the format of an image by its content, and opening it."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import h5py

from mpiflow.errors import InputError, MpiflowError
from mpiflow.models.image_formats import hdf5, nifti, npy, png, tiff, zarr
from mpiflow.models.store import Choice, Store
from mpiflow.storage.hdf5 import open_file
from mpiflow.text.containers import contents, first_bytes

_READERS = {"npy": npy, "hdf5": hdf5, "zarr": zarr, "tiff": tiff, "nifti": nifti, "png": png}
_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "png": rb"\x89PNG",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "nifti": nifti.SIGNATURE,
}
_WITH_ITK, _WITH_FIJI = (
    "convert it to NIfTI, as 3D Slicer or SimpleITK can",
    "save it as OME-TIFF, as Fiji can",
)
_NOT_READ = {
    rb"NRRD000": ("NRRD", _WITH_ITK),
    rb"(?s:.{0,200})\b(ObjectType|NDims) *= *\w": ("MetaImage", _WITH_ITK),
    rb"(?s:.{128})DICM": ("DICOM", "convert the series to NIfTI, as dcm2niix can"),
    rb"(?s:.{208})MAP ": ("MRC", _WITH_FIJI),
    rb"ZISRAWFILE": ("Zeiss CZI", _WITH_FIJI),
    rb"\xda\xce\xbe\x0a": ("Nikon ND2", _WITH_FIJI),
    rb"\xff\xd8\xff": ("JPEG", "save it as PNG"),
    rb"GIF8[79]a": ("GIF", "save it as PNG"),
    rb"BM(?s:.{4})\0{4}": ("BMP", "save it as PNG"),
    rb"CDF[\1\2\5]": ("classic netCDF", "save it as netCDF-4, which is HDF5"),
    rb"PK\3\4": ("a zip archive or .npz", "unpack it first"),
}


def format_of(path: str) -> str | None:
    if zarr.is_zarr(path):
        return "zarr"
    start = first_bytes(path)
    if h5py.is_hdf5(path):
        return "hdf5"
    if nifti.is_pair(path):
        return "nifti"
    if start.startswith(b"\x1f\x8b"):
        start = next(contents(path, 512), (b"", 0))[0]
        return "nifti" if re.match(nifti.SIGNATURE, start) else None
    return next((name for name, pattern in _SIGNATURES.items() if re.match(pattern, start)), None)


def refuse_unread_format(path: str) -> None:
    """Refuse, by its name, a file in a format of images that we know and do not read."""
    start = first_bytes(path) if os.path.isfile(path) else b""
    for pattern, (name, way_out) in _NOT_READ.items():
        if re.match(pattern, start):
            raise InputError(f"{path}: this is {name}, which mpiflow does not read: {way_out}")


def looks_like_image(path: str) -> bool:
    if (name := format_of(path)) != "hdf5":
        return bool(name)
    with open_file(path) as file:
        return "tail" not in file and "kind" not in file.attrs and bool(hdf5.images_in(file))


class _Complaints(logging.Handler):
    """Hears tifffile, which only logs that a stack is cut off or lacks a file, and reads what is left."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR or re.search("missing|failed to read", record.getMessage()):
            self.messages.append(record.getMessage())


@contextmanager
def opened(path: str, choice: Choice) -> Iterator[tuple[str, Store]]:
    """Yield the name of a file's format, and the chosen array in it."""
    log, complaints = logging.getLogger("tifffile"), _Complaints()
    log.addHandler(complaints)
    name, propagates, log.propagate = None, log.propagate, False
    try:
        if not (name := format_of(path)):
            refuse_unread_format(path)
            raise InputError(f"{path}: not an image in .npy, HDF5, Zarr, TIFF, NIfTI or PNG")
        with ExitStack() as stack:
            store = _READERS[name].open_store(path, choice, stack)
            if complaints.messages:
                raise ValueError(complaints.messages[0])
            yield name, store
    except (MpiflowError, MemoryError):
        raise
    except Exception as error:  # six libraries raise all kinds
        cause = " ".join(str(error).split()) or type(error).__name__
        if "imagecodecs" in cause:
            raise InputError(
                f"{path}: its compression needs imagecodecs: pip install 'mpiflow[imaging]'"
            ) from None
        raise InputError(
            f"{path}: damaged, cut off, or not readable as {name or 'an image'}: {cause}"
        ) from None
    finally:
        log.removeHandler(complaints)
        log.propagate = propagates
