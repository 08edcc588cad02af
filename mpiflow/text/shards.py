"""A table that comes as many files: sharing them out, and reading their text as one."""

import bisect
import os
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from mpiflow.errors import InputError, warn
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath, GraphPath
from mpiflow.text.containers import first_bytes, is_compressed, readable
from mpiflow.text.file import MAX_LINE_BYTES, TextFile
from mpiflow.text.listing import files_of, logged_table_among

_BACKUPS = ("~", ".bak", ".old", ".orig")


class Shard(NamedTuple):
    path: str
    start: int  # among the bytes of all shards, laid end to end
    size: int


def find_shards(team: Team, path: GraphPath) -> list[Shard]:
    """Collective. Among several files, the empty ones are left out."""
    shards, start = list[Shard](), 0
    with team.agreement():
        seen = set()
        for file in (files := files_of(path) if team.rank == 0 else []):
            with readable(file):
                facts = os.stat(file)
            if (identity := (facts.st_dev, facts.st_ino, os.path.basename(file))) in seen:
                raise InputError(f"{file} is named twice, which would double its capacities")
            seen.add(identity)
            if facts.st_size or file == files[-1] and not shards:
                shards.append(Shard(file, start, facts.st_size))
                start += facts.st_size
        for copy in sorted({one + end for one in files for end in _BACKUPS}.intersection(files))[:1]:
            warn(team, f"{copy} looks like a backup of another shard, but is read too: move it away if so")
        if len(files) > 1 and (table := logged_table_among(files)):
            warn(team, f"{table}: all the files that you name are read, whatever its log says")
    return team.broadcast(shards)


def own_parts(team: Team, shards: Sequence[Shard]) -> Iterator[tuple[Shard, slice]]:
    """The shards that overlap this rank's share of all bytes, each with the range of it that does."""
    share = team.share(shards[-1].start + shards[-1].size)
    for shard in shards:
        start, stop = max(share.start - shard.start, 0), min(share.stop - shard.start, shard.size)
        if start < stop:
            yield shard, slice(start, stop)


def holds_middle(shard: Shard, part: slice) -> bool:
    """A shard that cannot be split goes to the rank that has its middle."""
    return bool(part.start <= shard.size // 2 < part.stop)


class _Piece(NamedTuple):
    """Lines that a rank has read from one shard."""

    first: int  # among all lines that the rank has read
    path: str
    lines_before: Callable[[], int]  # in the shard


class ShardedText(TextFile):
    """Collective to make. The sample, and so the layout, is that of the first shard that has rows.

    A shard that starts with other text than that one is shown to `preamble_of`, which raises an error or
    tells how many of its lines are no rows.
    """

    def __init__(self, team: Team, shards: list[Shard], encoding: str | None) -> None:
        self.shards, self._given_encoding = shards, encoding
        with team.agreement():
            first = self._first_with_rows() if team.rank == 0 else ""
        super().__init__(team, team.broadcast(first), encoding)
        self.preamble_of: Callable[[TextFile], int] = lambda text: 0
        self._pieces: list[_Piece] = []
        self._own_doubts: dict[str, str] = {}

    def _first_with_rows(self) -> str:
        """A writer may leave shards with nothing but a header."""
        longest, most = self.shards[0].path, 0
        for shard in self.shards:
            text = self.alone(shard.path)
            lines = text.sample.count(b"\n")
            if lines > 2:
                return shard.path
            longest, most = (shard.path, len(text.sample)) if len(text.sample) > most else (longest, most)
        return longest

    def blocks(self, skipped_lines: int = 0, max_line: int = MAX_LINE_BYTES) -> Iterator[bytes]:
        self._pieces, self._own_doubts, count = [], {}, 0
        preamble = b"".join(self.sample_lines[:skipped_lines])
        for shard, part in own_parts(self.team, self.shards):
            is_split = part.stop - part.start < shard.size and not self._quoted_by
            if not holds_middle(shard, part) and (not is_split or is_compressed(first_bytes(shard.path))):
                continue
            text = self.alone(shard.path)
            text._quoted_by = self._quoted_by
            skipped = skipped_lines if self._starts_alike(text, preamble) else self.preamble_of(text)
            if is_split and text.is_plain:
                blocks, lines_before = text.blocks_within(part, skipped, max_line)
            elif holds_middle(shard, part):
                blocks, lines_before = text.blocks(skipped, max_line), lambda skipped=skipped: skipped  # type: ignore[misc]
            else:
                continue
            self._pieces.append(_Piece(count, shard.path, lines_before))
            for block in blocks:
                count += block.count(b"\n")
                yield block
            if text.ends_within_a_line and not self.ends_within_a_line:
                self._own_doubts.setdefault("cut", f"{shard.path}: its last line has no end: is it cut off?")

    def _starts_alike(self, text: TextFile, preamble: bytes) -> bool:
        if preamble:
            return text.sample.startswith(preamble)
        first, own = (one.sample.partition(b"\n")[0].translate(None, b"0123456789.") for one in (self, text))
        return first == own

    @property
    def current_shard(self) -> str:
        """The file that the latest of the `blocks` came from."""
        return self._pieces[-1].path

    def place_of_own(self, line: int, before: int) -> str:
        piece = self._pieces[bisect.bisect_right(self._pieces, line, key=lambda piece: piece.first) - 1]
        return f"{piece.path}:{piece.lines_before() + line - piece.first + 1}"

    def doubts_of_own(self) -> dict[str, str]:
        return self._own_doubts


def text_of(team: Team, shards: list[Shard], encoding: str | None) -> TextFile:
    """Collective."""
    path: FilePath = shards[0].path
    return ShardedText(team, shards, encoding) if len(shards) > 1 else TextFile(team, path, encoding)
