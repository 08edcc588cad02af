"""Reading a text file of any encoding or compression as blocks of whole UTF-8 lines, split among the ranks.

A file is *plain* if it needs neither decompressing nor decoding. Each rank reads the lines that start in its
own range of a plain file's bytes. Any other file must be read from its start, so rank 0 reads it once and
sends each rank its lines.
"""

import codecs
import functools
import io
import os
from collections.abc import Callable, Iterator

import numpy as np

from mpiflow.errors import InputError
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath
from mpiflow.text.containers import (
    check_expansion,
    contents,
    explaining_read_errors,
    first_bytes,
    is_compressed,
    refuse_foreign,
)
from mpiflow.text.quoting import join_quoted

# Text is read and parsed in blocks of about this size. Larger blocks spend less time in Python, but their
# arrays of fields fit the cache less well.
BLOCK_BYTES = 1 << 18
# All ranks get about this much of the start of a file, to find its format and layout. A larger sample gives a
# safer guess, but takes longer to send and to examine.
SAMPLE_BYTES = 1 << 20
# The sample of each shard. A larger one holds longer headers, but slows the opening of every shard.
_SHARD_SAMPLE_BYTES = 1 << 12
# A longer line is refused, so that a file without line breaks cannot fill the memory.
MAX_LINE_BYTES = 1 << 20
# The encoding, the kind of line break, and whether a file is text at all are told from this many bytes.
_PROBE_BYTES = 4096
_END_OF_FILE = 2**62  # a position past the end of any file

_ENCODING_BY_BOM = {
    codecs.BOM_UTF32_LE: "utf-32",  # This comes first, since it starts with the mark of UTF-16.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class LineError(Exception):
    """A fault on a line, which is counted from 0 at the start of what this rank reads.

    The line None is the one that follows all lines read so far.
    """

    def __init__(self, line: int | None, message: str) -> None:
        self.line, self.message = line, message


def encoding_of(start: bytes) -> str | None:
    """Return the UTF-16 or UTF-32 encoding that the `start` of a file shows, or None if it shows neither.

    None covers ASCII and the encodings that extend it, such as UTF-8, which are read without decoding.
    """
    for mark, encoding in _ENCODING_BY_BOM.items():
        if start.startswith(mark):
            return encoding
    # Without a byte-order mark, UTF-16 shows by the zero in the high byte of every ASCII character.
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[0::2])):
        if high_bytes.count(0) > max(len(start) // 3, 1):
            return encoding
    return None


class TextFile:
    """A text file that the ranks read together. Making one is collective.

    Every rank holds a `sample` of the first lines, and gets its own part of all lines from `blocks`.
    Positions count the bytes of the UTF-8 text, after any byte-order mark. With `is_shard`, the file is one
    of many: it may then be empty, and its sample is small.
    """

    is_sample = False  # whether `blocks` gives only some of the lines, so that they cannot be counted

    def __init__(
        self, team: Team, path: FilePath, encoding: str | None = None, is_shard: bool = False
    ) -> None:
        self.team, self.path, self._given_encoding = team, path, encoding
        self._is_shard = is_shard
        self._sample_bytes = _SHARD_SAMPLE_BYTES if is_shard else SAMPLE_BYTES
        # The delimiter of the fields, once quoted ones are allowed to span lines.
        self._join_delimiter: str | None = None
        # What `_deal_out` gave this rank, kept so that a second scan need not read the file again.
        self._dealt: tuple[int, list[bytes]] | None = None
        # How far the stored file had been read before the latest block of `stream`.
        self._stored_position = 0
        self.doubts: dict[str, None] = {}  # the warnings for the user, as an ordered set
        found: tuple = ()
        with team.agreement(), explaining_read_errors(path):
            if team.rank == 0:
                found = self._inspect(encoding)
        self._bom_bytes, self._encoding, self._has_cr_breaks, self.is_plain, sample = team.broadcast(found)
        self.sample_is_whole = len(sample) <= self._sample_bytes
        # Whether the last line lacks its line break. Of a longer file, that is known only once its end has
        # been read. DOS ends a file with the byte 0x1A.
        self.ends_within_a_line = self.sample_is_whole and sample[-1:] not in (b"", b"\n", b"\x1a")
        if not self.sample_is_whole and b"\n" in sample:
            sample = sample[: sample.rfind(b"\n") + 1]
        self.sample: bytes = sample

    def _inspect(self, encoding: str | None) -> tuple:
        """Read the start of the file on this rank, and raise an InputError if it is no usable text.

        Return what all ranks need: the length of a UTF-8 byte-order mark, the encoding to decode or None,
        whether lines end with a carriage return alone, whether the file is plain, and the sample. The first
        four are also set here, since `stream` needs them. `encoding` is the one that the user has named.
        """
        compressed = is_compressed(first_bytes(self.path))
        start, _ = next(contents(self.path, _PROBE_BYTES), (b"", 0))
        refuse_foreign(self.path, start)
        if start.startswith(codecs.BOM_UTF8):
            self._bom_bytes, self._encoding = len(codecs.BOM_UTF8), None
        else:
            self._bom_bytes, self._encoding = 0, encoding or encoding_of(start)
        try:
            "".encode(self._encoding or "utf-8")
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}") from None
        self._has_cr_breaks = not self._encoding and b"\r" in start[:-1] and b"\n" not in start
        self.is_plain = not compressed and not self._encoding
        sample = b""
        for block in self.stream(size=min(BLOCK_BYTES, 2 * self._sample_bytes)):
            sample += block
            if len(sample) > self._sample_bytes:
                break
        if not self._is_shard and not sample.strip(b" \t\r\n\x1a"):
            raise InputError(f"{self.path}: the file is empty")
        if b"\0" in sample[:_PROBE_BYTES]:
            raise InputError(f"{self.path}: not a text file, nor a format that mpiflow reads")
        return self._bom_bytes, self._encoding, self._has_cr_breaks, self.is_plain, sample

    def alone(self, path: FilePath) -> "TextFile":
        """Open `path`, which is this file or another shard, for this rank alone and in the same encoding."""
        return TextFile(Team(), path, self._given_encoding, is_shard=True)

    @functools.cached_property
    def sample_lines(self) -> list[bytes]:
        """The lines of the sample, with their line breaks."""
        return io.BytesIO(self.sample).readlines()

    @property
    def is_decoded(self) -> bool:
        """Whether the text is converted to UTF-8 from a named or detected encoding."""
        return bool(self._encoding)

    def parsed_stream(self) -> Iterator[bytes]:
        """Yield the whole text in blocks, for a parser that turns all of it into Python's objects.

        Those take much more memory than the text, so a compressed file may expand less than in `stream`.
        """
        expanded, stored = 0, os.path.getsize(self.path)
        for block in self.stream():
            expanded += len(block)
            check_expansion(self.path, expanded, stored, parsed=True)
            yield block

    def whole(self) -> str:
        """Return the whole text as a string, without blanks at its end. Not collective."""
        return b"".join(self.parsed_stream()).decode().rstrip("\x1a\r\n ")

    def error(self, line: int, message: str) -> InputError:
        """Return the error for a fault on a `line` of the whole file, counted from 0."""
        return InputError(f"{self.path}:{line + 1}: {message}")

    def location_of_own_line(self, line: int, before: int) -> str:
        """Return "path:line" for a `line`, counted from 0, among those that `blocks` last gave this rank.

        `before` is the number of lines in the file before this rank's first.
        """
        return f"{self.path}:{before + line + 1}"

    def doubts_of_own(self) -> dict[str, str]:
        """Return the warnings, by kind, from this rank's last reading of `blocks`. Only shards give any."""
        return {}

    def doubt(self, line: int | None, message: str) -> None:
        """Note a warning about a `line`, counted from 0, or about the whole file if that is None.

        The warning is kept only once, however often the file is scanned.
        """
        location = f"{self.path}" if line is None else f"{self.path}:{line + 1}"
        self.doubts[f"{location}: {message}"] = None

    def join_quoted_lines(self, delimiter: str) -> bool:
        """Let quoted fields span lines in all later `blocks`. Return False if they already could."""
        is_new = self._join_delimiter is None
        self._join_delimiter = delimiter
        if is_new:
            self._dealt = None  # Those lines were not joined.
        return is_new

    def stream(self, position: int = 0, size: int | None = None) -> Iterator[bytes]:
        """Yield the text as UTF-8, in blocks of about `size` bytes that may end within a line.

        Only a plain file can start at a `position` other than 0. Not collective.
        """
        # In a plain file the byte-order mark is passed by seeking. Otherwise it is cut from the first block.
        if self.is_plain:
            position, to_drop = position + self._bom_bytes, 0
        else:
            to_drop = self._bom_bytes
        decoder = None
        if self._encoding:
            decoder = io.IncrementalNewlineDecoder(
                codecs.getincrementaldecoder(self._encoding)(), translate=True
            )
        for block, stored_position in contents(self.path, size or BLOCK_BYTES, position):
            self._stored_position = stored_position
            block, to_drop = block[to_drop:], 0
            if decoder:
                block = decoder.decode(block).removeprefix("\ufeff").encode()
            yield block.replace(b"\r", b"\n") if self._has_cr_breaks else block
        if decoder:
            yield decoder.decode(b"", final=True).encode()

    def _lines(self, start: int, end: int, max_line: int, skip_first: bool = False) -> Iterator[bytes]:
        """Yield, in blocks of whole lines, the lines that start at a position from `start` up to `end`.

        With `skip_first`, the text up to the first line break belongs to an earlier line, and is dropped. A
        line of more than `max_line` bytes raises a LineError. A last line without a break is given one.
        """
        position, pending = start, b""  # `pending` is the text from `position` on that is not yet yielded
        for block in self.stream(start):
            if skip_first:
                first_break = block.find(b"\n")
                skip_first = first_break < 0
                dropped = len(block) if skip_first else first_break + 1
                position, block = position + dropped, block[dropped:]
            if position >= end:
                return
            first_break = block.find(b"\n")
            if len(pending) + (first_break if first_break >= 0 else len(block)) > max_line:
                raise LineError(None, f"the line is longer than the limit of {max_line >> 20} MiB")
            pending += block
            if first_break >= 0:
                # Stop after the line that holds the last byte of the range, or else after the last whole one.
                last_break = pending.find(b"\n", end - position - 1)
                if last_break < 0:
                    last_break = pending.rfind(b"\n")
                length = last_break + 1
                yield pending[:length]
                position, pending = position + length, pending[length:]
        if pending and position < end:
            self.ends_within_a_line = bool(pending.strip(b"\x1a "))
            yield pending + b"\n"

    def _all_lines(self, max_line: int) -> Iterator[bytes]:
        """Return all lines of the file in blocks, with quoted line breaks joined if that is switched on."""
        blocks = self._lines(0, _END_OF_FILE, max_line)
        if self._join_delimiter:
            return filter(None, join_quoted(blocks, self._join_delimiter, max_line))
        return blocks

    def _deal_out(self, max_line: int) -> tuple[int, list[bytes]]:
        """Read the file on rank 0, and send each rank the lines in its share of the stored bytes. Collective.

        Return the number of lines before this rank's, and this rank's blocks of lines.
        """
        team = self.team
        with team.agreement(), explaining_read_errors(self.path):
            if team.rank == 0:
                own = self._send_blocks(max_line)
            else:
                own = []
                while block := team.receive_bytes(0):
                    own.append(block)
        own_lines = sum(block.count(b"\n") for block in own)
        return int(team.sum_of_lower_ranks(np.array([own_lines]))[0]), own

    def _send_blocks(self, max_line: int) -> list[bytes]:
        """On rank 0, send the other ranks their blocks of lines, and return the blocks that rank 0 keeps.

        An empty message tells each rank that no more follow. It is sent even if reading fails.
        """
        team, own, lines_read = self.team, [], 0
        try:
            stored_size = os.path.getsize(self.path)
            for block in self._all_lines(max_line):
                team.raise_if_stop_requested()
                lines_read += block.count(b"\n")
                rank = min(self._stored_position * team.size // stored_size, team.size - 1)
                if rank == 0:
                    own.append(block)
                else:
                    team.send_bytes(rank, block)
        except LineError as error:
            raise self.error(lines_read, error.message) from None
        finally:
            for rank in range(1, team.size):
                team.send_bytes(rank, b"")
        return own

    def blocks(self, skipped_lines: int = 0, max_line: int = MAX_LINE_BYTES) -> Iterator[bytes]:
        """Return this rank's part of the lines after the first `skipped_lines`, in blocks. Collective.

        Only the call communicates, and iterating over the blocks does not.
        """
        if self.is_plain and not self._join_delimiter:
            return self._own_lines(self._start_of_line(skipped_lines), max_line)
        if self.team.size == 1:
            return self._without_first_lines(skipped_lines, self._all_lines(max_line))
        if self._dealt is None:
            self._dealt = self._deal_out(max_line)
        lines_before, own_blocks = self._dealt
        return self._without_first_lines(max(skipped_lines - lines_before, 0), iter(own_blocks))

    def _start_of_line(self, line: int) -> int:
        """Return the position at which a line of the sample, counted from 0, starts."""
        return sum(map(len, self.sample_lines[:line]))

    def _own_lines(self, body: int, max_line: int) -> Iterator[bytes]:
        """Return the lines that start in this rank's share of a plain file from the position `body` on."""
        with explaining_read_errors(self.path):
            share = self.team.share(os.path.getsize(self.path) - self._bom_bytes - body)
        return self._lines_in_range(body, body + share.start, body + share.stop, max_line)

    def _lines_in_range(self, body: int, start: int, stop: int, max_line: int) -> Iterator[bytes]:
        """Yield, in blocks, the lines of a plain file that start at a position from `start` up to `stop`.

        `start` may lie within a line, unless it equals `body`, a position at which a line is known to start.
        """
        if start >= stop:
            return
        with explaining_read_errors(self.path):
            if start > body:
                # Starting one byte early shows whether a line starts exactly at the range's first byte.
                yield from self._lines(start - 1, stop, max_line, skip_first=True)
            else:
                yield from self._lines(start, stop, max_line)

    def blocks_within(
        self, part: slice, skipped_lines: int, max_line: int
    ) -> tuple[Iterator[bytes], Callable[[], int]]:
        """Return the blocks of the lines that start in a `part` of a plain file's stored bytes.

        The file's first `skipped_lines` are left out. The second result is a function that counts the lines
        before the returned ones, by reading them. Not collective.
        """
        body = self._start_of_line(skipped_lines)
        start, stop = max(part.start - self._bom_bytes, body), max(part.stop - self._bom_bytes, body)

        def count_lines_before() -> int:
            return sum(block.count(b"\n") for block in self._lines_in_range(0, 0, start, max_line))

        return self._lines_in_range(body, start, stop, max_line), count_lines_before

    def _without_first_lines(self, count: int, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """Yield `blocks` of lines without their first `count` lines."""
        with explaining_read_errors(self.path):
            for block in blocks:
                if count:
                    *dropped, block = block.split(b"\n", count)
                    count -= len(dropped)
                if block:
                    yield block
