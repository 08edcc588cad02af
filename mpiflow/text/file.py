"""Text files of any encoding or compression, as blocks of whole UTF-8 lines split between the ranks."""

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
    first_bytes,
    is_compressed,
    readable,
    refuse_foreign,
)
from mpiflow.text.quoting import join_quoted

BLOCK_BYTES = 1 << 18
SAMPLE_BYTES = 1 << 20
MAX_LINE_BYTES = 1 << 20
_SHARD_SAMPLE_BYTES = 1 << 12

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
    """Collective to make. Positions count bytes of the UTF-8 text, after any byte-order mark.

    Each rank reads its own range of a plain file. Any other is read once, by rank 0, which deals it out.
    """

    def __init__(
        self, team: Team, path: FilePath, encoding: str | None = None, is_shard: bool = False
    ) -> None:
        """A shard may be empty, and only its first lines are sampled."""
        self.team, self.path, self._given_encoding = team, path, encoding
        self._is_shard, self._sample_bytes = is_shard, _SHARD_SAMPLE_BYTES if is_shard else SAMPLE_BYTES
        self._quoted_by: str | None = None
        self._dealt: tuple[int, list[bytes]] | None = None  # the lines before this rank's, and its blocks
        self._stored_position = 0
        self.doubts: dict[str, None] = {}
        facts: tuple = ()
        with team.agreement(), readable(path):
            if team.rank == 0:
                facts = self._look(encoding)
        self._skip, self._encoding, self._only_returns, self.is_plain, sample = team.broadcast(facts)
        self.sample_is_whole = len(sample) <= self._sample_bytes
        # Of a longer file, this is known once its end has been read.
        self.ends_within_a_line = self.sample_is_whole and sample[-1:] not in b"\n\x1a"
        self.sample: bytes = sample if self.sample_is_whole else sample[: sample.rfind(b"\n") + 1 or None]

    def _look(self, encoding: str | None) -> tuple:
        compressed = is_compressed(first_bytes(self.path))
        start = next(contents(self.path, 4096), (b"", 0))[0]
        refuse_foreign(self.path, start)
        self._skip = len(codecs.BOM_UTF8) if start.startswith(codecs.BOM_UTF8) else 0
        self._encoding = None if self._skip else encoding or encoding_of(start)
        try:
            "".encode(self._encoding or "utf-8")
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}") from None
        self._only_returns = not self._encoding and b"\r" in start[:-1] and b"\n" not in start
        self.is_plain, sample = not compressed and not self._encoding, b""
        for block in self.stream(size=min(BLOCK_BYTES, 2 * self._sample_bytes)):
            if len(sample := sample + block) > self._sample_bytes:
                break
        if not self._is_shard and not sample.strip(b" \t\r\n\x1a"):
            raise InputError(f"{self.path}: the file is empty")
        if b"\0" in sample[:4096]:
            raise InputError(f"{self.path}: not a text file, nor a format that mpiflow reads")
        return self._skip, self._encoding, self._only_returns, self.is_plain, sample

    def alone(self, path: FilePath) -> "TextFile":
        """This file or a shard beside it, on this rank alone."""
        return TextFile(Team(), path, self._given_encoding, is_shard=True)

    @functools.cached_property
    def sample_lines(self) -> list[bytes]:
        """The first lines, with their ends."""
        return io.BytesIO(self.sample).readlines()

    @property
    def is_decoded(self) -> bool:
        return bool(self._encoding)

    def parsed_stream(self) -> Iterator[bytes]:
        """Like `stream`, for a parser that turns all of the text into Python's objects."""
        expanded, stored = 0, os.path.getsize(self.path)
        for block in self.stream():
            check_expansion(self.path, expanded := expanded + len(block), stored, parsed=True)
            yield block

    def whole(self) -> str:
        """All of the text, on this rank alone."""
        return b"".join(self.parsed_stream()).decode().rstrip("\x1a\r\n ")

    def error(self, line: int, message: str) -> InputError:
        """A fault on a line of the whole file, counted from 0."""
        return InputError(f"{self.path}:{line + 1}: {message}")

    def place_of_own(self, line: int, before: int) -> str:
        """Where a line of this rank's last `blocks` stands, given the number of lines `before` those."""
        return f"{self.path}:{before + line + 1}"

    def doubts_of_own(self) -> dict[str, str]:
        """By kind, what this rank came to doubt while it read its last `blocks`."""
        return {}

    def doubt(self, line: int | None, message: str) -> None:
        """Note what the user should be warned of, once however often the file is scanned."""
        self.doubts[f"{self.path}{'' if line is None else f':{line + 1}'}: {message}"] = None

    def join_quoted_lines(self, delimiter: str) -> bool:
        """Let quoted fields span lines from now on. False if they did already."""
        was_off, self._quoted_by = self._quoted_by is None, delimiter
        self._dealt = None if was_off else self._dealt
        return was_off

    def stream(self, position: int = 0, size: int | None = None) -> Iterator[bytes]:
        """The text, on this rank alone. Only a plain file can start at a `position`."""
        skip = 0 if self.is_plain else self._skip
        decoder = self._encoding and io.IncrementalNewlineDecoder(
            codecs.getincrementaldecoder(self._encoding)(), translate=True
        )
        for block, stored in contents(self.path, size or BLOCK_BYTES, position + self._skip - skip):
            block, skip, self._stored_position = block[skip:], 0, stored
            if decoder:
                block = decoder.decode(block).removeprefix("\ufeff").encode()
            yield block.replace(b"\r", b"\n") if self._only_returns else block
        if decoder:
            yield decoder.decode(b"", final=True).encode()

    def _lines(self, start: int, end: int, max_line: int, in_earlier_line: bool = False) -> Iterator[bytes]:
        """The lines that start in a range of bytes."""
        position, pending = start, b""
        for block in self.stream(start):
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
            if first_break >= 0:
                cut = pending.find(b"\n", end - position - 1) + 1 or pending.rfind(b"\n") + 1
                yield pending[:cut]
                position, pending = position + cut, pending[cut:]
        if pending and position < end:
            self.ends_within_a_line = bool(pending.strip(b"\x1a "))
            yield pending + b"\n"

    def _all_lines(self, max_line: int) -> Iterator[bytes]:
        blocks = self._lines(0, 2**62, max_line)
        return filter(None, join_quoted(blocks, self._quoted_by, max_line)) if self._quoted_by else blocks

    def _deal(self, max_line: int) -> tuple[int, list[bytes]]:
        """Each rank gets the text of its share of the stored bytes. An empty message ends its turn."""
        team, own, lines = self.team, [], 0
        with team.agreement(), readable(self.path):
            if team.rank:
                while len(block := team.receive_bytes(0)):
                    own.append(block)
            else:
                size = os.path.getsize(self.path)
                try:
                    for block in self._all_lines(max_line):
                        team.heed_stop()
                        lines += block.count(b"\n")
                        rank = min(self._stored_position * team.size // size, team.size - 1)
                        team.send_bytes(rank, block) if rank else own.append(block)
                except LineError as error:
                    raise self.error(lines, error.message) from None
                finally:
                    for rank in range(1, team.size):
                        team.send_bytes(rank, b"")
        return int(team.sum_of_lower_ranks(np.array([sum(block.count(b"\n") for block in own)]))[0]), own

    def blocks(self, skipped_lines: int = 0, max_line: int = MAX_LINE_BYTES) -> Iterator[bytes]:
        """Collective to call. This rank's lines after the first `skipped_lines`."""
        if self.is_plain and not self._quoted_by:
            return self._own_range(sum(map(len, self.sample_lines[:skipped_lines])), max_line)
        if self.team.size == 1:
            return self._after(skipped_lines, self._all_lines(max_line))
        self._dealt = self._dealt or self._deal(max_line)
        return self._after(max(skipped_lines - self._dealt[0], 0), iter(self._dealt[1]))

    def _own_range(self, body: int, max_line: int) -> Iterator[bytes]:
        with readable(self.path):
            share = self.team.share(os.path.getsize(self.path) - self._skip - body)
        return self._range(body, body + share.start, body + share.stop, max_line)

    def _range(self, body: int, start: int, stop: int, max_line: int) -> Iterator[bytes]:
        """The lines that start in a range of bytes, among those from the position `body` on."""
        with readable(self.path):
            # Starting one byte early shows whether a line starts exactly at the range's first byte.
            early = start > body
            if start < stop:
                yield from self._lines(start - early, stop, max_line, early)

    def blocks_within(
        self, part: slice, skipped_lines: int, max_line: int
    ) -> tuple[Iterator[bytes], Callable[[], int]]:
        """The lines that start in a part of a plain file, and a way to count those before them."""
        body = sum(map(len, self.sample_lines[:skipped_lines]))
        start, stop = (max(position - self._skip, body) for position in (part.start, part.stop))
        return self._range(body, start, stop, max_line), lambda: sum(
            block.count(b"\n") for block in self._range(0, 0, start, max_line)
        )

    def _after(self, skipped: int, blocks: Iterator[bytes]) -> Iterator[bytes]:
        with readable(self.path):
            for block in blocks:
                if skipped:
                    *dropped, block = block.split(b"\n", skipped)
                    skipped -= len(dropped)
                if block:
                    yield block
