"""Read a text table a second time, and write its rows with further columns.

Into text, every field is copied as it was spelled. Into Parquet, a column becomes integers or floats if all
its fields are such numbers, and otherwise stays text.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats.table_output import CHANGED, as_cell, is_parquet, unused_names, write_with_columns
from mpiflow.formats.writing import delimiter_for, lines, write_text
from mpiflow.text.containers import optional
from mpiflow.text.fields import Block, Syntax, scan
from mpiflow.text.file import TextFile
from mpiflow.text.shards import ShardedText

# This matches where a field may need `as_cell`: at a quote, =, @ or #, or a sign that starts no plain number.
_MAY_NEED_ESCAPING = re.compile(rb'["=@#]|[+-](?![\d.,]+(?:[eE][+-]?\d+)? *(?:[;\t,| \r\n]))')
# The fields that stand for numbers in Parquet. A code such as 007, or one too long for a number, stays text.
_INTEGER = r"^(0|-?[1-9]\d{0,17})$"
_REAL = r"(?i)^[+-]?(inf|(0|[1-9]\d{0,14})(MARK\d*)?(e[+-]?\d\d?)?)$"


@dataclass
class TextTable:
    """A text table that has been read once, with what it takes to find the same rows again."""

    text: TextFile
    syntax: Syntax
    rows_in: Callable[[Block], Array]  # gives the lines of a block that hold rows
    num_rows: int  # that this rank has read
    width: int  # the number of columns in the file
    names: Sequence[bytes]  # the fields of the header; empty if there is none
    roles: Mapping[int, str]  # by position. Without a header, these name the columns.
    in_folders: Mapping[str, Mapping[str, str]]  # further columns, as `folder_columns` gives them

    def write(self, path: str, added: dict[str, Array]) -> None:
        """Write all rows to `path`, followed by each rank's part of the `added` columns. Collective.

        Raise an InputError if the table no longer has as many rows as when it was first read.
        """
        if is_parquet(path):
            self._write_parquet(path, added)
        else:
            self._write_text(path, added)

    def _all_names(self) -> list[bytes]:
        """Return the names of the file's columns, and then of those in the names of folders."""
        names = [*self.names, *[b""] * (self.width - len(self.names))]
        if not self.names:
            names = [self.roles.get(k, f"column_{k + 1}").encode() for k in range(self.width)]
        return [*names, *map(str.encode, self.in_folders)]

    def _folder_fields(self) -> list[bytes]:
        """Return the value of each column of `in_folders`, for the shard that is being read."""
        shard = self.text.current_shard if isinstance(self.text, ShardedText) else ""
        return [column[shard].encode() for column in self.in_folders.values()]

    def _converted_blocks(self, convert: Callable[[Block, Array, slice], Any]) -> list[Any]:
        """Scan the text again, and return what `convert` makes of each of this rank's blocks. Collective.

        It gets the block, the lines that hold its rows, and the positions of those among this rank's rows.
        """
        converted, stop = [], 0
        with scan(self.text, self.syntax) as blocks:
            for block in blocks:
                rows = self.rows_in(block)
                start, stop = stop, stop + len(rows)
                if stop <= self.num_rows:
                    converted.append(convert(block, rows, slice(start, stop)))
        if self.text.team.any(stop != self.num_rows):
            raise InputError(f"{self.text.path}: {CHANGED}")
        return converted

    def _write_text(self, path: str, added: dict[str, Array]) -> None:
        """Write the rows and the `added` columns of numbers as delimited text. Collective."""
        # A single column has no delimiter of its own, and needs semicolons only beside decimal commas.
        if self.width == 1 and b"," not in self.text.sample:
            decimal_mark, delimiter = ".", delimiter_for(path, None)
        else:
            decimal_mark, delimiter = self.syntax.notation.mark, delimiter_for(path, self.syntax.delimiter)

        def output_lines(block: Block, rows: Array, positions: slice) -> bytes:
            from_folders = b"".join(as_cell(one, delimiter) + delimiter for one in self._folder_fields())
            endings = _number_lines([column[positions] for column in added.values()], delimiter, decimal_mark)
            return b"".join(
                delimiter.join(fields) + delimiter * (self.width + 1 - len(fields)) + from_folders + ending
                for fields, ending in zip(self._cells(block, rows, delimiter), endings, strict=True)
            )

        names = self._all_names()
        names += map(str.encode, unused_names(added, [name.decode(errors="replace") for name in names]))
        header = delimiter.join(as_cell(name, delimiter) for name in names) + b"\n"
        blocks = self._converted_blocks(output_lines)
        write_text(self.text.team, path, "", iter([header, *blocks] if self.text.team.rank == 0 else blocks))

    def _cells(self, block: Block, rows: Array, delimiter: bytes) -> Iterator[list[bytes]]:
        """Return the fields of each of a block's `rows`, escaped for a text with this `delimiter`."""
        own_delimiter = self.syntax.delimiter.encode() if self.syntax.delimiter else None
        may_hold_delimiter = own_delimiter != delimiter and block.contains(delimiter)
        if may_hold_delimiter or block.has_match(_MAY_NEED_ESCAPING):
            return ([as_cell(one, delimiter) for one in block.fields(row)] for row in rows.tolist())
        # No field needs escaping, so a plain split will do. \x1a ends a file from DOS.
        return (line.rstrip(b"\r\x1a").split(own_delimiter)[: self.width] for line in block.whole_lines(rows))

    def _write_parquet(self, path: str, added: dict[str, Array]) -> None:
        """Write the rows and the `added` columns as Parquet, with a null for each empty field. Collective."""
        arrow, team = optional("pyarrow", path, "Parquet"), self.text.team
        names: list[str] = []
        for k, name in enumerate(self._all_names()):  # Unlike a text, Parquet needs distinct names.
            names += unused_names([name.decode(errors="replace") or f"column_{k + 1}"], names)

        def text_columns(block: Block, rows: Array, _: slice) -> list[Any]:
            by_row = [block.fields(row) for row in rows.tolist()]
            by_row = [[*row, *[b""] * (self.width - len(row)), *self._folder_fields()] for row in by_row]
            texts = [
                [row[k].replace(b'""', b'"').decode(errors="replace") for row in by_row]
                for k in range(len(names))
            ]
            return [arrow.array([text or None for text in column], arrow.string()) for column in texts]

        blocks = self._converted_blocks(text_columns)
        columns = {
            name: self._typed(path, arrow.chunked_array([block[k] for block in blocks], arrow.string()))
            for k, name in enumerate(names)
        }
        write_with_columns(team, path, names, [columns], added)

    def _typed(self, path: str, texts: Any) -> Any:
        """Return an Arrow column of text as numbers, if all its fields on all ranks are those. Collective."""
        compute, mark = optional("pyarrow.compute", path, "Parquet"), self.syntax.notation.mark
        trimmed = compute.utf8_trim_whitespace(texts)
        for pattern, kind in ((_INTEGER, "int64"), (_REAL.replace("MARK", re.escape(mark)), "float64")):
            all_match = compute.all(compute.match_substring_regex(trimmed, pattern), min_count=0).as_py()
            if not self.text.team.any(not all_match):
                return compute.replace_substring(trimmed, mark, ".").cast(kind)
        return texts


def _number_lines(columns: list[Array], delimiter: bytes, decimal_mark: str) -> list[bytes]:
    """Return a line of text, with its line break, for each row of some columns of numbers.

    The numbers have the given decimal mark, unless that is also the delimiter. Then they have a point.
    """
    text = b"".join(lines(columns, delimiter))
    if decimal_mark.encode() != delimiter:
        text = text.replace(b".", decimal_mark.encode())
    return text.splitlines(keepends=True)
