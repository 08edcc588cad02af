"""Tell the format of an image by its content, open it, and turn any failure into a clear InputError."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import h5py

from mpiflow.errors import InputError, MpiflowError
from mpiflow.models.image_formats import hdf5, jpeg, nifti, npy, png, tiff, zarr
from mpiflow.models.store import Choice, Store
from mpiflow.storage.hdf5 import open_file
from mpiflow.text.containers import first_bytes

_READERS = {"npy": npy, "hdf5": hdf5, "zarr": zarr, "tiff": tiff, "nifti": nifti, "png": png, "jpeg": jpeg}
_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "png": rb"\x89PNG",
    "jpeg": rb"\xff\xd8\xff",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "nifti": nifti.SIGNATURE,
}
_WITH_ITK = "convert it to NIfTI, as 3D Slicer or SimpleITK can"
_WITH_FIJI = "save it as OME-TIFF, as Fiji can"
# For the signature of each format that is recognised but not read: its name, and advice on converting it.
_UNREAD_FORMATS = {
    rb"NRRD000": ("NRRD", _WITH_ITK),
    rb"(?s:.{0,200})\b(ObjectType|NDims) *= *\w": ("MetaImage", _WITH_ITK),
    rb"(?s:.{128})DICM": ("DICOM", "convert the series to NIfTI, as dcm2niix can"),
    rb"(?s:.{208})MAP ": ("MRC", _WITH_FIJI),
    rb"ZISRAWFILE": ("Zeiss CZI", _WITH_FIJI),
    rb"\xda\xce\xbe\x0a": ("Nikon ND2", _WITH_FIJI),
    rb"GIF8[79]a": ("GIF", "save it as PNG"),
    rb"BM(?s:.{4})\0{4}": ("BMP", "save it as PNG"),
    rb"CDF[\1\2\5]": ("classic netCDF", "save it as netCDF-4, which is HDF5"),
    rb"PK\3\4": ("a zip archive or .npz", "unpack it first"),
}


def format_of(path: str) -> str | None:
    """Return the name of the image format that a path's content shows, or None if it is none that we read."""
    if zarr.is_zarr(path):
        return "zarr"
    start = first_bytes(path)
    if h5py.is_hdf5(path):
        return "hdf5"
    if nifti.is_pair(path):
        return "nifti"
    if start.startswith(nifti.GZIP_SIGNATURE):  # Only NIfTI is read from a compressed file.
        return "nifti" if re.match(nifti.SIGNATURE, nifti.decompressed_start(path)) else None
    return next((name for name, pattern in _SIGNATURES.items() if re.match(pattern, start)), None)


def refuse_unread_format(path: str) -> None:
    """Raise an InputError if a file is in a format that we recognise but do not read, such as DICOM.

    The error names the format, and says how to convert it.
    """
    start = first_bytes(path) if os.path.isfile(path) else b""
    for pattern, (name, advice) in _UNREAD_FORMATS.items():
        if re.match(pattern, start):
            raise InputError(f"{path}: this is {name}, which mpiflow does not read: {advice}")


def looks_like_image(path: str) -> bool:
    """Return whether a path holds an image. An HDF5 file with a graph, or that mpiflow wrote, does not."""
    name = format_of(path)
    if name != "hdf5":
        return name is not None
    with open_file(path) as file:
        return "tail" not in file and "kind" not in file.attrs and bool(hdf5.images_in(file))


class _Complaints(logging.Handler):
    """A log handler that collects tifffile's messages about damaged files.

    If a stack is cut off or lacks a file, tifffile only logs that, and then reads what is left.
    """

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        """Keep the record's message if it is an error, or a warning about missing or unreadable data."""
        if record.levelno >= logging.ERROR or re.search("missing|failed to read", record.getMessage()):
            self.messages.append(record.getMessage())


@contextmanager
def opened(path: str, choice: Choice) -> Iterator[tuple[str, Store]]:
    """Open an image file, and yield the name of its format and the Store of the chosen array.

    A library's error, while opening or within the block, becomes an InputError that names the file.
    """
    log, complaints = logging.getLogger("tifffile"), _Complaints()
    log.addHandler(complaints)
    did_propagate = log.propagate
    log.propagate = False
    name = None
    try:
        name = format_of(path)
        if not name:
            refuse_unread_format(path)
            raise InputError(f"{path}: not an image in .npy, HDF5, Zarr, TIFF, NIfTI, PNG or JPEG")
        with ExitStack() as stack:
            store = _READERS[name].open_store(path, choice, stack)
            if complaints.messages:
                raise ValueError(complaints.messages[0])
            yield name, store
    except (MpiflowError, MemoryError):
        raise
    except Exception as error:  # The libraries raise all kinds of exception.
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
        log.propagate = did_propagate
