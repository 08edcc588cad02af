"""Reading a table that is split into many files, which are called shards.

The shards' bytes are laid end to end, and each rank reads its share of them. A shard that cannot be split,
such as a compressed one, goes whole to the rank whose share has its middle byte.
"""

import bisect
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from mpiflow.errors import InputError, warn
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath, GraphPath
from mpiflow.text.containers import explaining_read_errors, first_bytes, is_compressed
from mpiflow.text.file import MAX_LINE_BYTES, TextFile
from mpiflow.text.listing import files_of, logged_table_among

_BACKUP_SUFFIXES = ("~", ".bak", ".old", ".orig")


class Shard(NamedTuple):
    """One of the files of a table."""

    path: str
    start: int  # the position of its first byte, with all shards laid end to end
    size: int  # in bytes, as stored


def _shards_of(files: list[str]) -> list[Shard]:
    """Return the files that are not empty as shards, or the last file if all are empty.

    Raise an InputError if a file cannot be read or is named twice.
    """
    shards: list[Shard] = []
    start, seen = 0, set()
    for file in files:
        with explaining_read_errors(file):
            status = os.stat(file)
        identity = status.st_dev, status.st_ino, os.path.basename(file)
        if identity in seen:
            raise InputError(f"{file} is named twice, which would double its capacities")
        seen.add(identity)
        if status.st_size or (file == files[-1] and not shards):
            shards.append(Shard(file, start, status.st_size))
            start += status.st_size
    return shards


def find_shards(team: Team, path: GraphPath) -> list[Shard]:
    """Return the shards that a name, a folder, a pattern or a list of those stands for. Collective.

    Empty files are left out, but at least one shard remains. Warn of files that probably should not count.
    """
    with team.agreement():
        files = files_of(path) if team.rank == 0 else []
        shards = _shards_of(files)
        backups = {file + suffix for file in files for suffix in _BACKUP_SUFFIXES}.intersection(files)
        if backups:
            copy = min(backups)
            warn(team, f"{copy} looks like a backup of another shard, but is read too: move it away if so")
        table = logged_table_among(files) if len(files) > 1 else None
        if table:
            warn(team, f"{table}: all the files that you name are read, whatever its log says")
    return team.broadcast(shards)


def own_parts(team: Team, shards: Sequence[Shard]) -> Iterator[tuple[Shard, slice]]:
    """Yield each shard that overlaps this rank's share of all bytes, with its range of bytes that does."""
    share = team.share(shards[-1].start + shards[-1].size)
    for shard in shards:
        start, stop = max(share.start - shard.start, 0), min(share.stop - shard.start, shard.size)
        if start < stop:
            yield shard, slice(start, stop)


def holds_middle(shard: Shard, part: slice) -> bool:
    """Return whether a rank's `part` of a shard has its middle byte.

    That rank reads the whole shard if it cannot be split.
    """
    return bool(part.start <= shard.size // 2 < part.stop)


class ShardLines(NamedTuple):
    """The origin of the consecutive lines that a rank has read from one shard, for error messages."""

    first_line: int  # among all lines that the rank has read
    path: str
    count_lines_before: Callable[[], int]  # in the shard; called only when needed, since it may read them


class ShardedText(TextFile):
    """The text of several shards, read as one file. Making one is collective.

    The sample, and so the layout, comes from the first shard that has rows. A reader may set `preamble_of` to
    a function for the shards that start with other text than that one. The function raises an error, or
    returns how many lines at the start of the shard are no rows.
    """

    def __init__(self, team: Team, shards: list[Shard], encoding: str | None) -> None:
        self.shards, self._given_encoding = shards, encoding
        with team.agreement():
            first = self._first_with_rows() if team.rank == 0 else ""
        super().__init__(team, team.broadcast(first), encoding)
        self.preamble_of: Callable[[TextFile], int] = lambda text: 0
        self._origins: list[ShardLines] = []
        self._own_doubts: dict[str, str] = {}

    def _first_with_rows(self) -> str:
        """Return the path of the first shard with more than two lines, or else of the one with most text.

        A writer may leave shards with nothing but a header, which do not show the layout of the rows.
        """
        longest, longest_length = self.shards[0].path, 0
        for shard in self.shards:
            sample = self.alone(shard.path).sample
            if sample.count(b"\n") > 2:
                return shard.path
            if len(sample) > longest_length:
                longest, longest_length = shard.path, len(sample)
        return longest

    def blocks(self, skipped_lines: int = 0, max_line: int = MAX_LINE_BYTES) -> Iterator[bytes]:
        """Yield this rank's lines of the shards in blocks, without the preamble of each shard.

        In the sampled shard, the preamble is the first `skipped_lines` lines.
        """
        self._origins, self._own_doubts = [], {}
        lines_read = 0
        preamble = b"".join(self.sample_lines[:skipped_lines])
        for shard, part in own_parts(self.team, self.shards):
            # Where quoted fields span lines, a rank cannot start in the middle of a shard.
            may_split = part.stop - part.start < shard.size and not self._join_delimiter
            if not holds_middle(shard, part) and (not may_split or is_compressed(first_bytes(shard.path))):
                continue
            text = self.alone(shard.path)
            text._join_delimiter = self._join_delimiter
            skipped = skipped_lines if self._starts_alike(text, preamble) else self.preamble_of(text)
            if may_split and text.is_plain:
                blocks, count_lines_before = text.blocks_within(part, skipped, max_line)
            elif holds_middle(shard, part):
                blocks = text.blocks(skipped, max_line)
                count_lines_before = lambda skipped=skipped: skipped  # type: ignore[misc]  # noqa: E731
            else:
                continue
            self._origins.append(ShardLines(lines_read, shard.path, count_lines_before))
            for block in blocks:
                lines_read += block.count(b"\n")
                yield block
            if text.ends_within_a_line and not self.ends_within_a_line:
                self._own_doubts.setdefault("cut", f"{shard.path}: its last line has no end: is it cut off?")

    def _starts_alike(self, text: TextFile, preamble: bytes) -> bool:
        """Return whether another shard's `text` starts with the same `preamble` as the sampled shard.

        Without a preamble, their first lines must be equal apart from digits and points.
        """
        if preamble:
            return text.sample.startswith(preamble)

        def first_line_without_numbers(sample: bytes) -> bytes:
            return sample.partition(b"\n")[0].translate(None, b"0123456789.")

        return first_line_without_numbers(self.sample) == first_line_without_numbers(text.sample)

    @property
    def current_shard(self) -> str:
        """The file that the latest of the `blocks` came from."""
        return self._origins[-1].path

    def location_of_own_line(self, line: int, before: int) -> str:
        """Return "shard:line" for a `line`, counted from 0, among those that `blocks` last gave this rank.

        `before` is not needed, since each shard counts its own lines.
        """
        origin = self._origins[bisect.bisect_right(self._origins, line, key=lambda one: one.first_line) - 1]
        return f"{origin.path}:{origin.count_lines_before() + line - origin.first_line + 1}"

    def doubts_of_own(self) -> dict[str, str]:
        """Return the warnings, by kind, that arose when this rank last read its `blocks`."""
        return self._own_doubts


def text_of(team: Team, shards: list[Shard], encoding: str | None) -> TextFile:
    """Open the text of one or more shards as a single `TextFile`. Collective."""
    path: FilePath = shards[0].path
    return ShardedText(team, shards, encoding) if len(shards) > 1 else TextFile(team, path, encoding)


def _values_in_folder_names(path: str) -> dict[str, str]:
    """Return the names and values that a path's folders give, such as {"z": "15"} for z=15/part.csv."""
    values = {}
    for folder in Path(path).parts[:-1]:
        name, _, value = folder.partition("=")
        if value:
            values[unquote(name)] = unquote(value)
    return values


def folder_columns(shards: Sequence[Shard], stored_names: Sequence[str]) -> dict[str, dict[str, str]]:
    """Return the columns that shards keep in the names of their folders, as in z=15/.

    Each column maps a shard's path to its value. A column counts only if every shard has it, its value
    varies, and it is not among the `stored_names` of the columns inside the files.
    """
    by_path = {shard.path: _values_in_folder_names(shard.path) for shard in shards}
    columns = {}
    for name in by_path[shards[0].path]:
        if name not in stored_names and all(name in values for values in by_path.values()):
            column = {path: values[name] for path, values in by_path.items()}
            if len(set(column.values())) > 1:
                columns[name] = column
    return columns
