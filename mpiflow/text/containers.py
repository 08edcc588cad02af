"""What a file is by its first bytes, and the bytes inside a compressed one."""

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

# Graphs shrink 3 to 50 times, and gzip can expand a thousandfold.
_FREE_BYTES, _MAX_EXPANSION = 1 << 26, 250
_PARSED_GROWTH = 32  # Python's objects over the text that they come from, at worst
_ZSTD_WINDOW = 1 << 31  # what `zstd --long=31` needs; the library's default stops at 2^27

_AS_CSV = "export the arcs as CSV, with the columns tail, head and capacity"
_SPREADSHEET = "an Excel workbook or another spreadsheet", "save the sheet as CSV"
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


def optional(module: str, path: FilePath, what: str, extra: str = "formats") -> Any:
    """A library that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{path}: {what} needs the extra `{extra}`: pip install 'mpiflow[{extra}]'"
        ) from None


def _refusal(path: FilePath, kind: str, way_out: str) -> InputError:
    return InputError(f"{path}: this is {kind}, which mpiflow does not read: {way_out}")


def refuse_foreign(path: FilePath, start: bytes) -> None:
    for pattern, advice in _FOREIGN.items():
        if re.match(pattern, start):
            raise _refusal(path, *advice)


def check_expansion(path: FilePath, expanded: int, stored: int, parsed: bool = False) -> None:
    if expanded > _FREE_BYTES // (_PARSED_GROWTH if parsed else 1) + _MAX_EXPANSION * stored:
        raise InputError(
            f"{path}: it expands over {_MAX_EXPANSION} times, past the limit for compressed data; "
            "if it is genuine, store it without compression"
        )


@contextmanager
def readable(path: FilePath) -> Iterator[None]:
    """Turn the ways in which reading a file fails into a message."""
    try:
        yield
    except UnicodeError as error:
        raise InputError(f"{path}: cannot be decoded ({error}): name its encoding with --encoding") from None
    except Exception as error:
        kinds = OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, NotImplementedError
        if not isinstance(error, kinds) and type(error).__name__ != "ZstdError":
            raise
        reason = getattr(error, "strerror", None) or f"the compressed data is damaged or cut off ({error})"
        raise InputError(f"{path}: {reason}") from None


def first_bytes(path: FilePath) -> bytes:
    with readable(path):
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise InputError(f"{path}: not a regular file; ranks read in slices, so save it to one first")
        with open(path, "rb") as file:
            return file.read(512)


def holds_arrays(path: FilePath) -> bool:
    """Whether a zip archive is NumPy's."""
    with readable(path), zipfile.ZipFile(path) as archive:
        return any(name.endswith(".npy") for name in archive.namelist())


def _only_member(path: FilePath, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        raise _refusal(path, *_SPREADSHEET)
    members = [one for one in archive.infolist() if not re.search(r"/$|__MACOSX/|\.DS_Store$", one.filename)]
    if len(members) != 1:
        names = ", ".join(repr(one.filename) for one in members[:5])
        raise InputError(f"{path}: the archive holds {len(members)} files ({names}): unpack the graph first")
    if members[0].flag_bits & 1:
        raise InputError(f"{path}: the archive is encrypted: unpack it first")
    return members[0]


def _zstd_blocks(path: FilePath, file: Any) -> Iterator[bytes]:
    """The library's own stream reader takes a cut-off file for a whole one."""
    library, frame = optional("zstandard", path, "zstd"), None
    while data := file.read(1 << 10):  # expands to 32 MiB at most
        while data:
            if frame is None or frame.eof:
                frame = library.ZstdDecompressor(max_window_size=_ZSTD_WINDOW).decompressobj()
            yield frame.decompress(data)
            data = frame.unused_data
    if frame is None or not frame.eof:
        raise EOFError("the last frame does not end")


_STREAMS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ZIP, _ZSTD = b"PK\3\4", (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")


def is_compressed(start: bytes) -> bool:
    return start.startswith((*_STREAMS, _ZIP, *_ZSTD))


def contents(path: FilePath, size: int, position: int = 0) -> Iterator[tuple[bytes, int]]:
    """Blocks of about `size` bytes, each with how far the file had been read before it.

    Only a file without compression can start at a `position`.
    """
    with ExitStack() as stack:
        file = inner = stack.enter_context(open(path, "rb"))
        start = file.read(8)
        file.seek(position)
        if start.startswith(_ZIP):
            archive = stack.enter_context(zipfile.ZipFile(file))
            inner = stack.enter_context(archive.open(_only_member(path, archive)))  # type: ignore[arg-type]
        for magic, opener in _STREAMS.items():
            if start.startswith(magic):
                inner = stack.enter_context(opener(file))
        pieces = _zstd_blocks(path, file) if start.startswith(_ZSTD) else iter(lambda: inner.read(size), b"")
        block, expanded = b"", 0
        for piece in pieces:
            check_expansion(path, expanded := expanded + len(piece), file.tell())
            if len(block := block + piece) >= size:
                whole = len(block) - len(block) % size
                yield from ((block[first : first + size], position) for first in range(0, whole, size))
                block, position = block[whole:], file.tell()
        if block:
            yield block, position
