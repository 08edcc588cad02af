"""Converting blocks of lines to columns of ids and capacities, with errors that name the line.

A reader iterates over the `Block`s that `scan` gives it, and asks each for whole columns. The kernels in
`tokens` read plain integers and decimals. Only the fields in another form take slower paths through numpy and
Python. A *doubt* is the text of a warning to the user.
"""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from mpiflow.compiled.arrays import Array, narrowed
from mpiflow.errors import InputError, MpiflowError
from mpiflow.graph.checks import has_long_integers
from mpiflow.graph.table import first_doubts
from mpiflow.text import tokens
from mpiflow.text.file import MAX_LINE_BYTES, LineError, TextFile
from mpiflow.text.numbers import Notation, is_number, parse, with_sign
from mpiflow.text.tokens import NOT_PLAIN

# A longer field is refused, since the longest one sets the width of the array that holds its whole column.
MAX_FIELD_BYTES = 256
_MAX_INT64 = 2**63 - 1
_MAX_SHOWN_BYTES = 60  # of a field, in a message
_LOWER_CASE_BIT = 0x20  # of an ASCII letter
# The last line of psql's unaligned output, such as "(5 rows)" in any language, and the most bytes it has.
_PSQL_FOOTER = re.compile(rb"(?m)^\(\d+ [^\s\d()|,;]+\)\s*\Z")
_MAX_FOOTER_BYTES = 64

_SPREADSHEET_ERRORS = [b"#N/A", b"#DIV/0!", b"#REF!", b"#VALUE!", b"#NAME?", b"#NUM!", b"#NULL!"]
_MISSING = [b"", b"nan", b"NaN", b"n/a", b"N/A", b"\\N", b"<NA>", *_SPREADSHEET_ERRORS]
# A line that starts with a spreadsheet's error would pass for a comment.
_FALSE_COMMENT = re.compile(rb"(?m)^[ \t]*(%b)" % b"|".join(map(re.escape, _SPREADSHEET_ERRORS)))
# The start of a name that a spreadsheet would run as a formula. Such a name is written with one more
# apostrophe in front, and loses that when it is read.
FORMULA = re.compile(rb"'*[=+\-@\t\r]")
# Integers that may be meant as names, such as +49, -01 or 1E2.
_CODE_LIKE_INTEGER = re.compile(rb"\+\d+|-0\d*|\d+[eE]\d+")

Reader = TypeVar("Reader", bound=Callable[..., Any])


class Syntax(NamedTuple):
    """How the lines of a file are split into fields, and how its numbers are written."""

    delimiter: str | None = None  # None stands for any run of blanks
    notation: Notation = Notation()
    skipped_lines: int = 0  # at the start of the file, such as a header
    max_line: int = MAX_LINE_BYTES
    marked_names: bool = False  # whether names may start with # or %, which otherwise begin a comment
    # Changes each block of lines before it is split. It must keep the number of lines.
    rewrite: Callable[[bytes], bytes] | None = None


class QuotedBreakError(Exception):
    """Raised on all ranks when a quoted field seems to span lines. Scanning again will join those lines."""


def retry_on_quoted_break(read: Reader) -> Reader:
    """Decorate a function that scans a file, so that it is called once more after a `QuotedBreakError`."""

    @functools.wraps(read)
    def read_with_retry(*arguments: Any, **keywords: Any) -> Any:
        try:
            return read(*arguments, **keywords)
        except QuotedBreakError:
            return read(*arguments, **keywords)

    return cast(Reader, read_with_retry)


class Block:
    """Some whole lines of text, split into fields.

    A *row* is the index of a line in the block, and a field's *index* counts the fields of all its lines.
    Most methods take `rows` and a `column`, which is one position from 0 or an array with one for each row.
    A field that cannot be converted raises a LineError, in which the argument `what` names it.
    """

    def __init__(self, text: bytes, syntax: Syntax, first_line: int = 0) -> None:
        """Split `text`, which ends with a line break. Errors count its lines from `first_line`."""
        if footer := _PSQL_FOOTER.search(text, max(len(text) - _MAX_FOOTER_BYTES, 0)):
            text = text[: footer.start()] + b"\n" * footer[0].count(b"\n")
        self._bytes, self._notation, self.first_line = text, syntax.notation, first_line
        self._text = np.frombuffer(text, np.uint8)
        room = len(text) + 1  # This is ample, but pages that stay untouched cost nothing.
        fields = tokens.Fields(
            first=np.empty(room, np.int64),
            is_comment=np.empty(room, np.bool_),
            start=np.empty(room, np.int32),
            end=np.empty(room, np.int32),
            number=np.empty(room, np.int64),
            seen=np.zeros(2, np.bool_),
        )
        self.num_lines = tokens.split(self._text, ord(syntax.delimiter or "\0"), syntax.marked_names, fields)
        self.has_open_quote, self._has_zero_padding = fields.seen.tolist()
        self._start, self._end, self._number = fields.start, fields.end, fields.number
        # For each row: the index of its first field, its number of fields, and whether it is a comment.
        self.first = fields.first[: self.num_lines]
        self.count = np.diff(fields.first[: self.num_lines + 1])
        self.is_comment = fields.is_comment[: self.num_lines]
        # If all lines have the same number of fields, a column is a strided view and needs no look-up.
        width = int(self.count[0]) if self.num_lines else 0
        self._common_width = width if width and np.all(self.count == width) else None

        # What the conversions have noticed so far.
        self.doubts: dict[str, tuple[int, str]] = {}  # the first line and the warning of each kind
        self.odd_spelling: bytes | None = None  # an integer that may be meant as a name, such as 01 or 1E2
        self.has_fractions = False  # among the capacities
        self.has_long_integers = False  # among the capacities, which have lost digits as floats

    def with_syntax(self, syntax: Syntax) -> "Block":
        """Return a new block with the same lines, split by another syntax."""
        return Block(self._bytes, syntax, self.first_line)

    def has_unquoted_mark(self, rows: Array, column: int) -> bool:
        """Return whether a field in this column of the `rows` starts with # or % outside quotes."""
        start = self._column(self._start, rows, column)
        return bool(np.any(np.isin(self._text[start], list(b"#%")) & (self._text[start - 1] != ord('"'))))

    def has_match(self, pattern: re.Pattern[bytes]) -> bool:
        """Return whether `pattern` matches anywhere in the block's text."""
        return bool(pattern.search(self._bytes))

    def whole_lines(self, rows: Array) -> list[bytes]:
        """Return the text of each row as it stands, without its final newline."""
        lines = self._bytes.split(b"\n")
        return [lines[row] for row in rows.tolist()]

    def contains(self, word: bytes) -> bool:
        """Return whether `word` occurs anywhere in the block's text."""
        return word in self._bytes

    def rows(self) -> Array:
        """Return the rows that are neither blank nor comments."""
        return np.flatnonzero(self.count)

    def refuse_false_comments(self) -> None:
        """Raise a LineError if a line that looks like a comment starts with an error such as #N/A."""
        if not self.is_comment.any():
            return
        if match := _FALSE_COMMENT.search(self._bytes):
            row = self._bytes.count(b"\n", 0, match.start())
            raise self.error(row, f"the line starts with the spreadsheet error {shown(match[1])}")

    def _indices(self, rows: Array, column: int | Array) -> Array:
        """Return the index of each row's field in `column`."""
        return np.add(self.first.take(rows), column)

    def _column(self, values: Array, rows: Array, column: int | Array) -> Array:
        """Return a copy of the entries of `values`, which has one for each field, in a column of `rows`."""
        width = self._common_width
        if width and isinstance(column, int) and len(rows) == self.num_lines:
            return values[column : self.num_lines * width : width].copy()
        return values.take(self._indices(rows, column))

    def _field(self, index: int) -> bytes:
        """Return the text of the field with this index."""
        return self._bytes[self._start[index] : self._end[index]]

    def fields(self, row: int) -> list[bytes]:
        """Return the texts of all fields of a row."""
        return [self._field(index) for index in range(self.first[row], self.first[row] + self.count[row])]

    def initials(self, rows: Array) -> tuple[Array, Array]:
        """Return the code of each row's first letter in lower case, and whether that is its whole field."""
        start = self._column(self._start, rows, 0)
        return self._text.take(start) | _LOWER_CASE_BIT, self._column(self._end, rows, 0) - start == 1

    def error(self, row: int, message: str) -> LineError:
        """Return the error for a fault in a row."""
        return LineError(self.first_line + int(row), message)

    def doubt(self, row: int, kind: str, message: str) -> None:
        """Note a warning about a row, unless one of this `kind` has been noted already."""
        self.doubts.setdefault(kind, (self.first_line + int(row), message))

    def line(self, row: int) -> bytes:
        """Return the text of a row from the start of its first field to the end of its last."""
        return self._bytes[self._start[self.first[row]] : self._end[self.first[row] + self.count[row] - 1]]

    def are_empty(self, rows: Array, column: Array) -> Array:
        """Return whether the field of each row in its `column` is empty."""
        return self._column(self._start, rows, column) == self._column(self._end, rows, column)

    def words(self, rows: Array, column: int) -> Array:
        """Return a column's fields unconverted, as an array of bytes. A row that is too short gives b""."""
        has_column = self.count[rows] > column
        found = self._texts(self._indices(rows[has_column], column), "the field")
        words = np.zeros(len(rows), found.dtype)
        words[has_column] = found
        return words

    def require(self, rows: Array, holds: Array, message: str) -> None:
        """Raise a LineError with `message` for the first of the `rows` at which `holds` is False."""
        if not holds.all():
            row = rows[np.argmin(holds)]
            raise self.error(row, f"{message}, found {shown(b' '.join(self.fields(row)[:8]))}")

    def _field_error(self, index: int, what: str, problem: str) -> LineError:
        """Return the error for the field with this index, in the form "<what> '<text>' <problem>"."""
        row = np.searchsorted(self.first, index, "right") - 1
        return self.error(int(row), f"{what} {shown(self._field(index))} {problem}")

    def _texts(self, indices: Array, what: str) -> Array:
        """Return the fields with these indices as an array of bytes. Raise a LineError if one is too long."""
        start, end = self._start[indices], self._end[indices]
        width = int((end - start).max(initial=1))
        if width > MAX_FIELD_BYTES:
            longest = indices[np.argmax(end - start)]
            raise self._field_error(longest, what, f"is longer than {MAX_FIELD_BYTES} bytes")
        table = np.zeros((len(indices), width), np.uint8)
        tokens.copy_fields(self._text, start, end, table)
        return table.view(f"S{width}").ravel()

    def names(self, rows: Array, column: int | Array, what: str) -> Array:
        """Return a column as names of vertices, in an array of UTF-8 bytes.

        The names lose their padding, their doubled quotes and an apostrophe that guards a formula, and their
        accents are composed. A name that is missing, or is not UTF-8, raises a LineError.
        """
        indices = self._indices(rows, column)
        names: Array = np.strings.strip(self._texts(indices, what))
        is_missing = np.isin(names, _MISSING)
        if is_missing.any():
            index = indices[np.argmax(is_missing)]
            raise self._field_error(index, what, "is empty, or stands for a missing value")
        is_beyond_ascii = names.view(np.uint8).reshape(-1, names.itemsize).max(axis=1) > 127
        for k in np.flatnonzero(is_beyond_ascii):
            try:
                composed = unicodedata.normalize("NFC", names[k].decode()).encode()
            except UnicodeError:
                problem = "is not UTF-8: name the encoding with --encoding"
                raise self._field_error(indices[k], what, problem) from None
            if len(composed) <= names.itemsize:
                names[k] = composed
        for k in np.flatnonzero(np.strings.startswith(names, b"'")):
            if FORMULA.match(names[k]):
                names[k] = names[k][1:]
        return np.strings.replace(names, b'""', b'"') if b'""' in self._bytes and len(names) else names

    def integers(
        self, rows: Array, column: int | Array, what: str, low: int = -_MAX_INT64, high: int = _MAX_INT64
    ) -> Array:
        """Return a column as integers from `low` to `high`, both included, or raise a LineError.

        If one is spelled like a name, as 007 is, it is noted in `odd_spelling`.
        """
        values = self._column(self._number, rows, column)
        if self._has_zero_padding and not self.odd_spelling:
            self.odd_spelling = self._first_zero_padded(self._indices(rows, column)[values >= 0])
        # NOT_PLAIN is negative, so this also shows that the kernel has read all fields.
        if not len(values) or (max(low, 0) <= values.min() and values.max() <= high):
            return narrowed(values)
        indices = self._indices(rows, column)
        unread = np.flatnonzero(values == NOT_PLAIN)
        if len(unread):
            values[unread] = self._parse_integers(indices[unread], what, low, high)
        if not low <= values.min() <= values.max() <= high:
            outside = np.argmax((values < low) | (values > high))
            raise self._field_error(indices[outside], what, f"is out of the range {low} to {high}")
        return narrowed(values)

    def _first_zero_padded(self, indices: Array) -> bytes | None:
        """Return the text of the first of these fields of digits that has a leading zero, or None."""
        start, end = self._start[indices], self._end[indices]
        padded = indices[(self._text[start] == ord("0")) & (end - start > 1)]
        return self._field(padded[0]) if len(padded) else None

    def _parse_integers(self, indices: Array, what: str, low: int, high: int) -> Array:
        """Return the integers in fields that are not just digits, such as -3 or 1e6, or raise a LineError.

        Each distinct text is parsed once, in the order of the file, so that the earliest fault is reported.
        """
        distinct, first, inverse = np.unique(
            self._texts(indices, what), return_index=True, return_inverse=True
        )
        parsed = np.empty(len(distinct), np.int64)
        for k in np.argsort(first):
            index = indices[first[k]]
            try:
                number = parse(distinct[k], self._notation)
            except ValueError:
                raise self._field_error(index, what, "is not a whole number") from None
            if not number.is_finite() or number != number.to_integral_value():
                raise self._field_error(index, what, "is not a whole number")
            if not low <= number <= high:
                raise self._field_error(index, what, f"is out of the range {low} to {high}")
            parsed[k] = int(number)
            if _CODE_LIKE_INTEGER.fullmatch(distinct[k]):
                self.odd_spelling = distinct[k]
        return parsed[inverse]

    def capacities(self, rows: Array, column: int | Array) -> Array:
        """Return a column as capacities: integers if all are whole and fit int64, and otherwise floats.

        This updates `has_fractions` and `has_long_integers`. A field that is negative, or is no number,
        raises a LineError.
        """
        whole = self._column(self._number, rows, column)
        unread = np.flatnonzero(whole == NOT_PLAIN)
        if not len(unread):
            return narrowed(whole)
        real, whole[unread] = self._parse_capacities(self._indices(rows, column)[unread])
        has_fractions = bool(np.any(real != np.floor(real)))
        self.has_fractions |= has_fractions
        if not has_fractions and not np.any(whole < 0):
            return narrowed(whole)
        self.has_long_integers |= has_long_integers(whole)
        values = whole.astype(np.float64)
        values[unread] = real
        return values

    def _parse_capacities(self, indices: Array) -> tuple[Array, Array]:
        """Return the capacities in fields that are not just digits, as floats and as their integer parts.

        An integer part that does not fit int64 is -1. Three ways to read a field are tried, from the fastest
        to the most general: a kernel for short decimals, numpy's conversion, and the exact `parse`.
        """
        real = np.empty(len(indices))
        mark = self._notation.mark
        tokens.read_decimals(self._text, self._start[indices], self._end[indices], ord(mark), real)
        unread = np.flatnonzero(np.isnan(real))
        texts = self._texts(indices[unread], "capacity")
        # numpy knows only the decimal point, and would accept underscores between digits.
        if mark == "." and not np.any(texts.view(np.uint8) == ord("_")):
            with suppress(ValueError):  # The exact reading below finds the field, and says what is wrong.
                real[unread] = texts.astype(np.float64)
        whole = np.where(real < 2**53, np.maximum(real, 0), 0).astype(np.int64)
        # numpy's result will not do if it is invalid, has lost digits, or may have underflowed to 0.
        needs_exact = ~((real[unread] > 0) & (real[unread] < 2**53))
        exact: dict[bytes, tuple[float, int]] = {}
        for k, text in zip(unread[needs_exact].tolist(), texts[needs_exact].tolist(), strict=True):
            if text not in exact:
                exact[text] = self._exact_capacity(indices[k])
            real[k], whole[k] = exact[text]
        return real, whole

    def _exact_capacity(self, index: int) -> tuple[float, int]:
        """Return the capacity in one field as a float, and its integer part, or -1 if that exceeds int64.

        Raise a LineError if it is negative, is no number, or is finite but too large for a float.
        """
        try:
            number = parse(self._field(index), self._notation)
        except ValueError as problem:
            raise self._field_error(index, "capacity", str(problem)) from None
        if number.is_nan():
            raise self._field_error(index, "capacity", "is not a number (NaN)")
        if number < 0:
            raise self._field_error(index, "capacity", "is negative")
        if number.is_finite() and math.isinf(number):
            raise self._field_error(index, "capacity", "is past the largest floating-point number; write inf")
        return abs(float(number)), int(number) if number <= _MAX_INT64 else -1

    def capacities_or_none(self, rows: Array, column: int) -> Array:
        """Return a column as capacities, with -1 where the field is absent, empty or a negative number."""
        words = self.words(rows, column)
        negative = [word for word in np.unique(words[np.strings.startswith(words, b"-")]) if is_number(word)]
        is_given = ~np.isin(words, [b"", *negative])
        found = self.capacities(rows[is_given], column)
        values = np.full(len(rows), -1, found.dtype)
        values[is_given] = found
        return values

    def capacities_or(self, default: float, rows: Array, column: int, what: str) -> Array:
        """Return a column as capacities, with `default` for an empty field. `what` names it in errors."""
        words = self.words(rows, column)
        self.require(rows, ~np.strings.startswith(words, b"-"), f"{what} must be a number of 0 or more")
        is_given = words != b""
        found = self.capacities(rows[is_given], column)
        if is_given.all():
            return found
        values = np.full(len(rows), default, np.result_type(found, default))
        values[is_given] = found
        return values

    def numbers(self, rows: Array, column: int, what: str) -> Array:
        """Return a column as finite floats of either sign, or raise a LineError.

        A number in parentheses, or with a minus after it, is negative.
        """
        indices = self._indices(rows, column)
        words = self._texts(indices, what)
        mark, characters = self._notation.mark.encode(), words.view(np.uint8)
        # numpy converts the whole column at once, unless it has a separator other than the decimal mark.
        other_separators = list(b"_.,".replace(mark, b""))
        if len(words) and not np.isin(characters, other_separators).any():
            with suppress(ValueError):  # The exact reading below finds the field, and says what is wrong.
                with_points = np.where(characters == mark[0], np.uint8(ord(".")), characters)
                values = with_points.view(words.dtype).astype(float)
                if np.isfinite(values).all():
                    return values
        values = np.empty(len(words))
        for k, word in enumerate(words.tolist()):
            try:
                values[k] = parse(with_sign(word), self._notation)
            except ValueError as problem:
                raise self._field_error(indices[k], what, str(problem)) from None
            if not math.isfinite(values[k]):
                raise self._field_error(indices[k], what, "is not a finite number")
        return values


def shown(field: bytes) -> str:
    """Return a field as a message shows it: in quotes, and cut off with dots if it is long."""
    text = field[:_MAX_SHOWN_BYTES].decode(errors="replace")
    return repr(text + "..." if len(field) > _MAX_SHOWN_BYTES else text)


def sample_block(text: TextFile, syntax: Syntax, lines: int | None = None) -> Block:
    """Return a file's sample, or only its first `lines`, as a block. Every rank gets the same one."""
    sample = text.sample if lines is None else b"".join(text.sample_lines[:lines])
    return Block(sample.removesuffix(b"\n") + b"\n", syntax)


@contextmanager
def locating_line_errors(text: TextFile) -> Iterator[None]:
    """Turn a LineError from a `sample_block` of this file into an InputError that names the file and line."""
    try:
        yield
    except LineError as error:
        raise text.error(error.line or 0, error.message) from None


@contextmanager
def scan(text: TextFile, syntax: Syntax) -> Iterator[Iterator[Block]]:
    """Give the body of a `with` statement an iterator over this rank's blocks of a file. Collective.

    The body must not communicate. When it ends, the first fault in the file is raised on all ranks, with its
    line number, and the blocks' warnings are added to `text.doubts`. If a quoted field turns out to span
    lines, a `QuotedBreakError` asks the caller to scan again.
    """
    team = text.team
    raw_blocks = text.blocks(syntax.skipped_lines, syntax.max_line)
    lines_read, has_open_quote = 0, False
    doubts: dict[str, tuple[int, str]] = {}

    def blocks() -> Iterator[Block]:
        """Yield the split blocks, which all note their warnings in `doubts`."""
        nonlocal lines_read, has_open_quote
        for raw in raw_blocks:
            team.raise_if_stop_requested()
            block = Block(syntax.rewrite(raw) if syntax.rewrite else raw, syntax, lines_read)
            block.doubts = doubts
            has_open_quote |= block.has_open_quote
            block.refuse_false_comments()
            lines_read += block.num_lines
            yield block

    fault: LineError | MpiflowError | None = None
    try:
        yield blocks()
    except (LineError, MpiflowError) as error:
        fault = error
    # This comes before any fault, which the halves of a broken record may have caused.
    if syntax.delimiter and team.any(has_open_quote) and text.join_quoted_lines(syntax.delimiter):
        raise QuotedBreakError
    # The ranks below the first faulty one have read all their lines, so its line number comes out right.
    lines_before = syntax.skipped_lines + team.start_of(lines_read)
    with team.agreement():
        if isinstance(fault, LineError):
            line = lines_read if fault.line is None else fault.line
            raise InputError(f"{text.location_of_own_line(line, lines_before)}: {fault.message}")
        if fault:
            raise fault
    own_doubts = {
        kind: f"{text.location_of_own_line(line, lines_before)}: {message}"
        for kind, (line, message) in doubts.items()
    }
    text.doubts |= dict.fromkeys(first_doubts(team, own_doubts | text.doubts_of_own()))
