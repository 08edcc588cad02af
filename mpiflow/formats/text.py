"""Text files of any encoding or compression, as blocks of whole UTF-8 lines split between the ranks."""

import bz2
import codecs
import functools
import gzip
import io
import lzma
import os
import stat
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpiflow.errors import InputError
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath

BLOCK_BYTES = 1 << 18
SAMPLE_BYTES = 1 << 20
MAX_LINE_BYTES = 1 << 20

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class LineError(Exception):
    """A fault on a line, counted from 0 at the start of what this rank reads."""

    def __init__(self, line: int | None, message: str) -> None:
        self.line, self.message = line, message


@contextmanager
def readable(path: FilePath) -> Iterator[None]:
    """Turn the ways in which reading a file fails into a message."""
    try:
        yield
    except UnicodeError as error:
        raise InputError(f"{path}: cannot be decoded ({error}): name its encoding with --encoding") from None
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or f"the compressed data is damaged or cut off ({error})"
        raise InputError(f"{path}: {reason}") from None


def first_bytes(path: FilePath) -> bytes:
    with readable(path):
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise InputError(f"{path}: not a regular file; ranks read in slices, so save it to one first")
        with open(path, "rb") as file:
            return file.read(8)


def encoding_of(start: bytes) -> str | None:
    """None for ASCII and what extends it, which is read as it is."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[0::2])):
        if high_bytes.count(0) > max(len(start) // 3, 1):
            return encoding
    return None


class TextFile:
    """Collective to make. Positions count bytes of the UTF-8 text, after any byte-order mark."""

    def __init__(self, team: Team, path: FilePath, encoding: str | None = None) -> None:
        self.team, self.path = team, path
        with team.agreement(), readable(path):
            magic = first_bytes(path)
            self._open = next(
                (opener for key, opener in _DECOMPRESSORS.items() if magic.startswith(key)), open
            )
            with self._open(path, "rb") as file:
                start = file.read(4096)
            self._skip = len(codecs.BOM_UTF8) if start.startswith(codecs.BOM_UTF8) else 0
            self._encoding = None if self._skip else encoding or encoding_of(start)
            try:
                "".encode(self._encoding or "utf-8")
            except LookupError:
                raise InputError(f"unknown encoding {encoding!r}") from None
            self._only_returns = not self._encoding and b"\r" in start[:-1] and b"\n" not in start
            sample = b""
            for block in self._stream(0):
                if len(sample := sample + block) > SAMPLE_BYTES:
                    break
            self.sample_is_whole = len(sample) <= SAMPLE_BYTES
            self.sample = sample if self.sample_is_whole else sample[: sample.rfind(b"\n") + 1 or None]
            if not self.sample.strip(b" \t\r\n\x1a"):
                raise InputError(f"{path}: the file is empty")
            if b"\0" in self.sample[:4096]:
                raise InputError(f"{path}: not a text file, nor a format that mpiflow reads")

    @functools.cached_property
    def sample_lines(self) -> list[bytes]:
        """The first lines, with their ends."""
        return io.BytesIO(self.sample).readlines()

    def error(self, line: int, message: str) -> InputError:
        """A fault on a line of the whole file, counted from 0."""
        return InputError(f"{self.path}:{line + 1}: {message}")

    def _stream(self, position: int) -> Iterator[bytes]:
        with self._open(self.path, "rb") as file:
            if not self._encoding:
                file.seek(self._skip + position)
                while block := file.read(BLOCK_BYTES):
                    yield block.replace(b"\r", b"\n") if self._only_returns else block
                return
            with io.TextIOWrapper(file, self._encoding) as decoded:
                while text := decoded.read(BLOCK_BYTES):
                    block = text.removeprefix("\ufeff").encode()
                    if position < len(block):
                        yield block[position:]
                    position = max(position - len(block), 0)

    def _size(self) -> int:
        if self._open is open and not self._encoding:
            return os.path.getsize(self.path) - self._skip
        return sum(map(len, self._stream(0)))

    def blocks(self, skipped_lines: int = 0, max_line: int = MAX_LINE_BYTES) -> Iterator[bytes]:
        """This rank's lines after the first `skipped_lines`: those that start in its range of bytes."""
        body = sum(map(len, self.sample_lines[:skipped_lines])) if skipped_lines else 0
        with readable(self.path):
            share = self.team.share(self._size() - body) if self.team.size > 1 else slice(0, 2**62)
            # Starting one byte early shows whether a line starts exactly at the range's first byte.
            in_earlier_line = share.start > 0
            position, end = body + share.start - in_earlier_line, body + share.stop
            pending = b""
            for block in self._stream(position) if share.start < share.stop else ():
                if in_earlier_line:
                    dropped = block.find(b"\n") + 1 or len(block)
                    in_earlier_line = block[dropped - 1 : dropped] != b"\n"
                    position, block = position + dropped, block[dropped:]
                if position >= end:
                    return
                first_break = block.find(b"\n")
                if len(pending) + (first_break if first_break >= 0 else len(block)) > max_line:
                    raise LineError(None, f"the line is longer than the limit of {max_line >> 20} MiB")
                pending += block
                cut = pending.find(b"\n", end - position - 1) + 1 or pending.rfind(b"\n") + 1
                if cut:
                    yield pending[:cut]
                    position, pending = position + cut, pending[cut:]
            if pending and position < end:
                yield pending + b"\n"
