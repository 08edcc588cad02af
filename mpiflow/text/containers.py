"""Recognising a file by its first bytes, and reading the contents of a compressed one.

Files in formats that mpiflow does not read are refused with advice on converting them. So is compressed data
that expands so much that it could exhaust the memory. Nothing here is collective.
"""

import bz2
import gzip
import importlib
import lzma
import os
import re
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mpiflow.errors import InputError
from mpiflow.storage import FilePath

# Any compressed file may expand by this many bytes. A larger value refuses fewer small and repetitive files,
# but lets a tiny file claim more memory.
_FREE_BYTES = 1 << 26
# Beyond that, it may expand by this factor. Graphs shrink 3 to 50 times, but gzip can expand a thousandfold.
_MAX_EXPANSION = 250
# At worst, Python's objects take this many times the bytes of the text that they are parsed from.
_PARSED_GROWTH = 32
# The window that `zstd --long=31` needs. The library's default stops at 2^27.
_ZSTD_WINDOW = 1 << 31
# zstd data is decompressed this many bytes at a time, which expand to 32 MiB at most. A larger value needs
# fewer calls, but lets more memory be taken before the expansion is checked.
_ZSTD_READ_BYTES = 1 << 10
# This many bytes at the start of a file are enough to tell its format.
_SIGNATURE_BYTES = 512

# The signatures of compressed files. Those in `_STREAMS` map to the function that opens such a file.
_STREAMS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ZIP = b"PK\3\4"
_ZSTD = (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")  # an ordinary frame, and a skippable one

_AS_CSV = "export the arcs as CSV, with the columns tail, head and capacity"
_SPREADSHEET = "an Excel workbook or another spreadsheet", "save the sheet as CSV"
# For the pattern that starts each unsupported format: what such a file is, and what the user can do about it.
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": _SPREADSHEET,
    rb"MATLAB \d": ("a MATLAB file", "use writetable(G.Edges, 'arcs.csv'), or scipy.io.loadmat and save_npz"),
    rb"\x93NUMPY": ("a NumPy .npy file", "use numpy.savetxt, or for a matrix scipy.sparse.save_npz"),
    rb"(?>#.*\n|\s)*+@(nodes|arcs|edges)\b": ("a LEMON graph", "write it with lemon::writeDimacsMax"),
    rb"ARROW1|FEA1": ("an Arrow or Feather file", "save it as Parquet"),
    rb"SQLite format 3": ("an SQLite database or GeoPackage", _AS_CSV),
    rb"\x80[\x02-\x05][\x95c}\]]": ("a Python pickle", _AS_CSV),
    rb"RD[XA][23]\n|X\n\0\0\0": ("an R data file", _AS_CSV),
    rb"(?s:.{257})ustar[\0 ]": ("a tar archive", "unpack it first"),
    rb".*\|.*\r?\n-+\+[-+]+\r?\n": ("a table as psql shows it", "export it with psql --csv"),
    rb"ORC[\0-\x1f]|Obj\x01": ("an ORC or Avro file", "save it as Parquet"),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7z or RAR archive", "unpack it first"),
    rb"\s*(<\?xml.*?>\s*)?<gexf": ("a GEXF graph", "export it as GraphML"),
    rb"\s*(strict\s+)?(di)?graph\b[^\n\[,;]*\{\s": ("a Graphviz DOT graph", "convert it with gv2gml"),
}
_READ_ERRORS = OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, NotImplementedError


def optional(module: str, path: FilePath, what: str, extra: str = "formats") -> Any:
    """Import and return an optional library, or raise an InputError that names the `extra` that installs it.

    `what` names the format of the file at `path`, which needs the library.
    """
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{path}: {what} needs the extra `{extra}`: pip install 'mpiflow[{extra}]'"
        ) from None


def _unsupported_format(path: FilePath, kind: str, advice: str) -> InputError:
    """Return the error for a file of a `kind` that mpiflow does not read."""
    return InputError(f"{path}: this is {kind}, which mpiflow does not read: {advice}")


def refuse_foreign(path: FilePath, start: bytes) -> None:
    """Raise an InputError with advice if the `start` of a file shows a format that mpiflow does not read."""
    for pattern, (kind, advice) in _FOREIGN.items():
        if re.match(pattern, start):
            raise _unsupported_format(path, kind, advice)


def check_expansion(path: FilePath, expanded: int, stored: int, parsed: bool = False) -> None:
    """Raise an InputError if `stored` bytes of a file have `expanded` to implausibly many.

    Less is allowed if the text will be `parsed` into Python's objects, which take more memory still.
    """
    free_bytes = _FREE_BYTES // _PARSED_GROWTH if parsed else _FREE_BYTES
    if expanded > free_bytes + _MAX_EXPANSION * stored:
        raise InputError(
            f"{path}: it expands over {_MAX_EXPANSION} times, past the limit for compressed data; "
            "if it is genuine, store it without compression"
        )


@contextmanager
def explaining_read_errors(path: FilePath) -> Iterator[None]:
    """Turn failures to read, decompress or decode the file at `path` into an InputError that names it."""
    try:
        yield
    except UnicodeError as error:
        raise InputError(f"{path}: cannot be decoded ({error}): name its encoding with --encoding") from None
    except Exception as error:
        # zstandard is optional, so its error is recognised by name.
        if not isinstance(error, _READ_ERRORS) and type(error).__name__ != "ZstdError":
            raise
        reason = getattr(error, "strerror", None) or f"the compressed data is damaged or cut off ({error})"
        raise InputError(f"{path}: {reason}") from None


def first_bytes(path: FilePath) -> bytes:
    """Return the first bytes of a file as they are stored. Raise an InputError if it is no regular file."""
    with explaining_read_errors(path):
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise InputError(f"{path}: not a regular file; ranks read in slices, so save it to one first")
        with open(path, "rb") as file:
            return file.read(_SIGNATURE_BYTES)


def is_npz_archive(path: FilePath) -> bool:
    """Return whether a zip archive holds NumPy arrays, as an .npz file does."""
    with explaining_read_errors(path), zipfile.ZipFile(path) as archive:
        return any(name.endswith(".npy") for name in archive.namelist())


def _only_member(path: FilePath, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """Return the single file in a zip archive, ignoring folders and the files that macOS adds.

    Raise an InputError if the archive is a spreadsheet, is encrypted, or has another number of files.
    """
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise _unsupported_format(path, *_SPREADSHEET)
    members = [
        member for member in archive.infolist() if not re.search(r"/$|__MACOSX/|\.DS_Store$", member.filename)
    ]
    if len(members) != 1:
        names = ", ".join(repr(member.filename) for member in members[:5])
        raise InputError(f"{path}: the archive holds {len(members)} files ({names}): unpack the graph first")
    if members[0].flag_bits & 1:
        raise InputError(f"{path}: the archive is encrypted: unpack it first")
    return members[0]


def _zstd_blocks(path: FilePath, file: Any) -> Iterator[bytes]:
    """Yield the decompressed bytes of all frames of an open zstd file. Raise EOFError if it is cut off.

    The library's own stream reader is of no use here, since it takes a cut-off file for a whole one.
    """
    zstandard = optional("zstandard", path, "zstd")
    frame = None
    while data := file.read(_ZSTD_READ_BYTES):
        while data:
            if frame is None or frame.eof:
                frame = zstandard.ZstdDecompressor(max_window_size=_ZSTD_WINDOW).decompressobj()
            yield frame.decompress(data)
            data = frame.unused_data
    if frame is None or not frame.eof:
        raise EOFError("the last frame does not end")


def is_compressed(start: bytes) -> bool:
    """Return whether the `start` of a file shows that it is compressed with gzip, bzip2, xz, zip or zstd."""
    return start.startswith((*_STREAMS, _ZIP, *_ZSTD))


def contents(path: FilePath, size: int, position: int = 0) -> Iterator[tuple[bytes, int]]:
    """Yield the contents of a file, decompressed if need be, in blocks of `size` bytes and a last short one.

    Each block comes with the position to which the stored file had been read before it. Only a file without
    compression can start at a `position` other than 0.
    """
    with ExitStack() as stack:
        file = reader = stack.enter_context(open(path, "rb"))
        start = file.read(8)
        file.seek(position)
        if start.startswith(_ZIP):
            archive = stack.enter_context(zipfile.ZipFile(file))
            reader = stack.enter_context(archive.open(_only_member(path, archive)))  # type: ignore[arg-type]
        for signature, opener in _STREAMS.items():
            if start.startswith(signature):
                reader = stack.enter_context(opener(file))
        parts = _zstd_blocks(path, file) if start.startswith(_ZSTD) else iter(lambda: reader.read(size), b"")
        pending, expanded = b"", 0
        for part in parts:
            expanded += len(part)
            check_expansion(path, expanded, file.tell())
            pending += part
            if len(pending) >= size:
                in_full_blocks = len(pending) - len(pending) % size
                for first in range(0, in_full_blocks, size):
                    yield pending[first : first + size], position
                pending, position = pending[in_full_blocks:], file.tell()
        if pending:
            yield pending, position
