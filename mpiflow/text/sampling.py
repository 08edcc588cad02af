"""Reading a sample of the lines of a large text, in one file or in shards. Nothing here is collective."""

import itertools
import math
from collections.abc import Iterator

from mpiflow.parallel.team import Team
from mpiflow.text.file import BLOCK_BYTES, MAX_LINE_BYTES, TextFile
from mpiflow.text.shards import Shard, ShardedText, ShardLines

# The sample consists of this many evenly spread windows of this size. More windows see more parts of the
# text, and larger ones more lines, but both take longer to read.
_WINDOWS = 512
_WINDOW_BYTES = 1 << 14
_MAX_SHARDS = 64  # More would see more parts of a table, but opening a file is slow on a cluster.
# The fewest blocks from a compressed shard. More tell its ratio of compression better, but take longer.
_MIN_BLOCKS = 8


def spread_shards(shards: list[Shard]) -> list[Shard]:
    """Return a few of the shards, evenly spread from the first to the last."""
    count = min(len(shards), _MAX_SHARDS)
    return [shards[k * (len(shards) - 1) // max(count - 1, 1)] for k in range(count)]


class SampledText(ShardedText):
    """A text whose `blocks` are only a sample of its lines, for a single process.

    Once they have been read, `fraction` says how much of the text they were. A compressed file can be sampled
    only at its start.
    """

    is_sample = True

    def __init__(self, shards: list[Shard], encoding: str | None) -> None:
        super().__init__(Team(), shards, encoding)
        self.fraction = 1.0

    def blocks(self, skipped_lines: int = 0, max_line: int = MAX_LINE_BYTES) -> Iterator[bytes]:
        """Yield the sampled lines in blocks. The text's first `skipped_lines` lines are its preamble."""
        self._origins, lines_read, stored_bytes_read = [], 0, 0.0
        preamble = b"".join(self.sample_lines[:skipped_lines])
        chosen = spread_shards(self.shards)
        num_windows = _WINDOWS // len(chosen)
        for shard in chosen:
            text = TextFile(self.team, shard.path, self._given_encoding, is_shard=shard.path != self.path)
            text._join_delimiter = self._join_delimiter
            skipped = skipped_lines if self._starts_alike(text, preamble) else self.preamble_of(text)
            if text.is_plain and not self._join_delimiter:
                windows = _windows_of(shard.size, num_windows)
                parts = [text.blocks_within(window, skipped, max_line) for window in windows]
                stored_bytes_read += sum(window.stop - window.start for window in windows)
            else:
                start, stored_bytes = _start_of(text, skipped, max_line, num_windows * _WINDOW_BYTES)
                parts = [(iter(start), lambda skipped=skipped: skipped)]  # type: ignore[misc]
                stored_bytes_read += min(stored_bytes, shard.size)
            for blocks, count_lines_before in parts:
                self._origins.append(ShardLines(lines_read, shard.path, count_lines_before))
                for block in blocks:
                    lines_read += block.count(b"\n")
                    yield block
        self.fraction = stored_bytes_read / sum(shard.size for shard in self.shards)


def _windows_of(size: int, count: int) -> list[slice]:
    """Return `count` ranges of a file's bytes, from its start to its end, or one if they would overlap."""
    if size <= count * _WINDOW_BYTES:
        return [slice(0, size)]
    starts = [k * (size - _WINDOW_BYTES) // (count - 1) for k in range(count)]
    return [slice(start, start + _WINDOW_BYTES) for start in starts]


def _start_of(text: TextFile, skipped_lines: int, max_line: int, length: int) -> tuple[list[bytes], float]:
    """Return blocks with about the first `length` bytes of a text, and the stored bytes that held them."""
    blocks = text.blocks(skipped_lines, max_line)
    start = list(itertools.islice(blocks, max(length // BLOCK_BYTES, _MIN_BLOCKS)))
    # The stored position is known only between blocks, and so once the next has been read.
    has_ended = next(blocks, None) is None
    return start, math.inf if has_ended else text._stored_position
