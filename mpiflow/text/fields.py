"""Blocks of lines as columns of ids and capacities, with errors that name the line."""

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

MAX_FIELD_BYTES = 256
_LARGEST = 2**63 - 1
_SPREADSHEET_ERRORS = [b"#N/A", b"#DIV/0!", b"#REF!", b"#VALUE!", b"#NAME?", b"#NUM!", b"#NULL!"]
_MISSING = [b"", b"nan", b"NaN", b"n/a", b"N/A", b"\\N", b"<NA>", *_SPREADSHEET_ERRORS]
# What a spreadsheet would run. Written names get one more apostrophe, and lose it when read.
FORMULA = re.compile(rb"'*[=+\-@\t\r]")
_CODE = re.compile(rb"\+\d+|-0\d*|\d+[eE]\d+")
# The last line of psql's unaligned output, as in "(5 rows)", in any language.
_ROW_COUNT, _LONGEST_FOOTER = re.compile(rb"(?m)^\(\d+ [^\s\d()|,;]+\)\s*\Z"), 64
_FALSE_COMMENT = re.compile(rb"(?m)^[ \t]*(%b)" % b"|".join(map(re.escape, _SPREADSHEET_ERRORS)))


Reader = TypeVar("Reader", bound=Callable[..., Any])


class Syntax(NamedTuple):
    delimiter: str | None = None  # None: blanks
    notation: Notation = Notation()
    skipped_lines: int = 0
    max_line: int = MAX_LINE_BYTES
    marked_names: bool = False  # names may start with # or %
    rewrite: Callable[[bytes], bytes] | None = None  # of whole lines, keeping their number


class QuotedBreakError(Exception):
    """On all ranks: a quoted field spans lines. Scanning again will join them."""


def joining_quoted_lines(read: Reader) -> Reader:
    """Make a reader start again once it has met a quoted line break."""

    @functools.wraps(read)
    def patient_read(*arguments: Any, **keywords: Any) -> Any:
        try:
            return read(*arguments, **keywords)
        except QuotedBreakError:
            return read(*arguments, **keywords)

    return cast(Reader, patient_read)


class Block:
    """Whole lines, split into fields. A *row* is a line's index in the block."""

    def __init__(self, text: bytes, syntax: Syntax, first_line: int = 0) -> None:
        if footer := _ROW_COUNT.search(text, max(len(text) - _LONGEST_FOOTER, 0)):
            text = text[: footer.start()] + b"\n" * footer[0].count(b"\n")
        self._bytes, self._notation, self.first_line = text, syntax.notation, first_line
        self._text = np.frombuffer(text, np.uint8)
        room = len(text) + 1  # pages that stay untouched cost nothing
        fields = tokens.Fields(
            np.empty(room, np.int64),
            np.empty(room, np.bool_),
            np.empty(room, np.int32),
            np.empty(room, np.int32),
            np.empty(room, np.int64),
            np.zeros(2, np.bool_),
        )
        self.num_lines = tokens.split(self._text, ord(syntax.delimiter or "\0"), syntax.marked_names, fields)
        self.has_open_quote, self._has_padded = fields.seen.tolist()
        self.doubts: dict[str, tuple[int, str]] = {}  # the first line and message of each kind
        self.odd_spelling: bytes | None = None  # of an integer read so far, such as 01 or 1E2
        self.first, self.is_comment = fields.first[: self.num_lines], fields.is_comment[: self.num_lines]
        self.count = np.diff(fields.first[: self.num_lines + 1])
        self._start, self._end, self._number = fields.start, fields.end, fields.number
        # Where all lines have as many fields, a column is a strided view and needs no look-up.
        widths = self.count[:1].tolist()
        self._width = widths[0] if widths and widths[0] and np.all(self.count == widths[0]) else None
        self.has_fractions = self.has_long_integers = False  # among the capacities read so far

    def with_syntax(self, syntax: Syntax) -> "Block":
        return Block(self._bytes, syntax, self.first_line)

    def has_unquoted_mark(self, rows: Array, column: int) -> bool:
        """Whether a field there starts as a comment does."""
        start = self._column(self._start, rows, column)
        return bool(np.any(np.isin(self._text[start], list(b"#%")) & (self._text[start - 1] != ord('"'))))

    def has_match(self, pattern: re.Pattern[bytes]) -> bool:
        return bool(pattern.search(self._bytes))

    def whole_lines(self, rows: Array) -> list[bytes]:
        return list(map(self._bytes.split(b"\n").__getitem__, rows.tolist()))

    def contains(self, word: bytes) -> bool:
        return word in self._bytes

    def rows(self) -> Array:
        """The rows that are neither blank nor comments."""
        return np.flatnonzero(self.count)

    def refuse_false_comments(self) -> None:
        if self.is_comment.any() and (match := _FALSE_COMMENT.search(self._bytes)):
            row = self._bytes.count(b"\n", 0, match.start())
            raise self.error(row, f"the line starts with the spreadsheet error {shown(match[1])}")

    def _column(self, values: Array, rows: Array, column: int | Array) -> Array:
        """One entry of `values` for each row's field in `column`."""
        if self._width and isinstance(column, int) and len(rows) == self.num_lines:
            return values[column : self.num_lines * self._width : self._width].copy()
        return values.take(np.add(self.first.take(rows), column))

    def _field(self, index: int) -> bytes:
        return self._bytes[self._start[index] : self._end[index]]

    def fields(self, row: int) -> list[bytes]:
        return [self._field(index) for index in range(self.first[row], self.first[row] + self.count[row])]

    def initials(self, rows: Array) -> tuple[Array, Array]:
        """The lower-case first letter of each row, and whether it stands alone."""
        start = self._column(self._start, rows, 0)
        return self._text.take(start) | 0x20, self._column(self._end, rows, 0) - start == 1

    def error(self, row: int, message: str) -> LineError:
        return LineError(self.first_line + int(row), message)

    def doubt(self, row: int, kind: str, message: str) -> None:
        self.doubts.setdefault(kind, (self.first_line + int(row), message))

    def line(self, row: int) -> bytes:
        """From its first field to its last."""
        return self._bytes[self._start[self.first[row]] : self._end[self.first[row] + self.count[row] - 1]]

    def are_empty(self, rows: Array, column: Array) -> Array:
        return self._column(self._start, rows, column) == self._column(self._end, rows, column)

    def words(self, rows: Array, column: int) -> Array:
        """The fields as they stand, and nothing where a row ends early."""
        present = self.count[rows] > column
        found = self._table(self.first[rows[present]] + column, "the field")
        words = np.zeros(len(rows), found.dtype)
        words[present] = found
        return words

    def require(self, rows: Array, holds: Array, message: str) -> None:
        if not holds.all():
            row = rows[np.argmin(holds)]
            raise self.error(row, f"{message}, found {shown(b' '.join(self.fields(row)[:8]))}")

    def _fault(self, index: int, what: str, problem: str) -> LineError:
        row = np.searchsorted(self.first, index, "right") - 1
        return self.error(int(row), f"{what} {shown(self._field(index))} {problem}")

    def _table(self, indices: Array, what: str) -> Array:
        start, end = self._start[indices], self._end[indices]
        if (width := int((end - start).max(initial=1))) > MAX_FIELD_BYTES:
            raise self._fault(
                indices[np.argmax(end - start)], what, f"is longer than {MAX_FIELD_BYTES} bytes"
            )
        table = np.zeros((len(indices), width), np.uint8)
        tokens.copy_fields(self._text, start, end, table)
        return table.view(f"S{width}").ravel()

    def names(self, rows: Array, column: int | Array, what: str) -> Array:
        indices: Array = self.first.take(rows) + column
        names: Array = np.strings.strip(self._table(indices, what))
        if np.any(missing := np.isin(names, _MISSING)):
            raise self._fault(indices[np.argmax(missing)], what, "is empty, or stands for a missing value")
        for k in np.flatnonzero(names.view(np.uint8).reshape(-1, names.itemsize).max(axis=1) > 127):
            try:
                composed = unicodedata.normalize("NFC", names[k].decode()).encode()
            except UnicodeError:
                raise self._fault(
                    indices[k], what, "is not UTF-8: name the encoding with --encoding"
                ) from None
            if len(composed) <= names.itemsize:
                names[k] = composed
        for k in np.flatnonzero(np.strings.startswith(names, b"'")):
            names[k] = names[k][bool(FORMULA.match(names[k])) :]
        return np.strings.replace(names, b'""', b'"') if b'""' in self._bytes and len(names) else names

    def integers(
        self, rows: Array, column: int | Array, what: str, low: int = -_LARGEST, high: int = _LARGEST
    ) -> Array:
        values = self._column(self._number, rows, column)
        if self._has_padded and not self.odd_spelling:
            at: Array = self.first.take(rows) + column
            padded = (self._text[self._start[at]] == ord("0")) & (self._end[at] - self._start[at] > 1)
            self.odd_spelling = next(map(self._field, at[padded & (values >= 0)]), None)
        if not len(values) or max(low, 0) <= values.min() and values.max() <= high:
            return narrowed(values)
        indices: Array = self.first.take(rows) + column
        if len(odd := np.flatnonzero(values == NOT_PLAIN)):
            distinct, position, inverse = np.unique(
                self._table(indices[odd], what), return_index=True, return_inverse=True
            )
            parsed = np.empty(len(distinct), np.int64)
            for k in np.argsort(position):
                try:
                    number = parse(distinct[k], self._notation)
                    if not number.is_finite() or number != number.to_integral_value():
                        raise ValueError
                except ValueError:
                    raise self._fault(indices[odd[position[k]]], what, "is not a whole number") from None
                if not low <= number <= high:
                    raise self._fault(indices[odd[position[k]]], what, f"is out of the range {low} to {high}")
                parsed[k] = int(number)
                self.odd_spelling = distinct[k] if _CODE.fullmatch(distinct[k]) else self.odd_spelling
            values[odd] = parsed[inverse]
        if not low <= values.min() <= values.max() <= high:
            outside = np.argmax((values < low) | (values > high))
            raise self._fault(indices[outside], what, f"is out of the range {low} to {high}")
        return narrowed(values)

    def capacities(self, rows: Array, column: int | Array) -> Array:
        """Integers if all are whole and fit 64 bits, otherwise floats."""
        whole = self._column(self._number, rows, column)
        if not len(odd := np.flatnonzero(whole == NOT_PLAIN)):
            return narrowed(whole)
        indices, real = np.add(self.first[rows], column)[odd], np.empty(len(odd))
        tokens.read_decimals(
            self._text, self._start[indices], self._end[indices], ord(self._notation.mark), real
        )
        rest = np.flatnonzero(np.isnan(real))
        table = self._table(indices[rest], "capacity")
        if self._notation.mark == "." and not np.any(table.view(np.uint8) == ord("_")):
            try:
                real[rest] = table.astype(np.float64)
            except ValueError:
                pass  # the exact reading below finds the field and says what is wrong with it
        exact: dict[bytes, tuple[float, int]] = {}
        is_plain = (real[rest] > 0) & (real[rest] < 2**53)
        whole[odd] = np.where(real < 2**53, np.maximum(real, 0), 0)
        for k, field in zip(rest[~is_plain].tolist(), table[~is_plain].tolist(), strict=True):
            if field not in exact:
                exact[field] = self._exact_capacity(indices[k])
            real[k], whole[odd[k]] = exact[field]
        fractions = bool(np.any(real != np.floor(real)))
        self.has_fractions |= fractions
        if not fractions and not np.any(whole < 0):
            return narrowed(whole)
        self.has_long_integers |= has_long_integers(whole)
        values = whole.astype(np.float64)
        values[odd] = real
        return values

    def numbers(self, rows: Array, column: int, what: str) -> Array:
        """Finite floats of either sign. A number in brackets is negative."""
        indices: Array = self.first.take(rows) + column
        words, mark = self._table(indices, what), self._notation.mark.encode()
        letters = words.view(np.uint8)
        with suppress(ValueError):  # the exact reading below finds the field and says what is wrong with it
            if len(words) and not np.isin(letters, list(b"_.,".replace(mark, b""))).any():
                values = (
                    np.where(letters == mark[0], np.uint8(ord(".")), letters).view(words.dtype).astype(float)
                )
                if np.isfinite(values).all():
                    return values
        values = np.empty(len(words))
        for k, word in enumerate(words.tolist()):
            try:
                values[k] = parse(with_sign(word), self._notation)
            except ValueError as problem:
                raise self._fault(indices[k], what, str(problem)) from None
            if not math.isfinite(values[k]):
                raise self._fault(indices[k], what, "is not a finite number")
        return values

    def capacities_or_none(self, rows: Array, column: int) -> Array:
        """-1 where the field is empty or a negative number."""
        words = self.words(rows, column)
        absent = [word for word in np.unique(words[np.strings.startswith(words, b"-")]) if is_number(word)]
        given = ~np.isin(words, [b"", *absent])
        found = self.capacities(rows[given], column)
        values = np.full(len(rows), -1, found.dtype)
        values[given] = found
        return values

    def _exact_capacity(self, index: int) -> tuple[float, int]:
        """As a float, and as an int64 or -1."""
        try:
            number = parse(self._field(index), self._notation)
        except ValueError as problem:
            raise self._fault(index, "capacity", str(problem)) from None
        if number.is_nan() or number < 0:
            raise self._fault(
                index, "capacity", "is not a number (NaN)" if number.is_nan() else "is negative"
            )
        if number.is_finite() and math.isinf(number):
            raise self._fault(index, "capacity", "is past the largest floating-point number; write inf")
        return abs(float(number)), int(number) if number <= _LARGEST else -1


def shown(field: bytes) -> str:
    return repr(field[:60].decode(errors="replace") + "..." * (len(field) > 60))


def sample_block(text: TextFile, syntax: Syntax, lines: int | None = None) -> Block:
    """The first lines of the file, which every rank has."""
    sample = text.sample if lines is None else b"".join(text.sample_lines[:lines])
    return Block(sample.removesuffix(b"\n") + b"\n", syntax)


@contextmanager
def located(text: TextFile) -> Iterator[None]:
    """Name the file in the errors of a `sample_block`."""
    try:
        yield
    except LineError as error:
        raise text.error(error.line or 0, error.message) from None


@contextmanager
def scan(text: TextFile, syntax: Syntax) -> Iterator[Iterator[Block]]:
    """Collective. This rank's blocks, to be read without communication. The file's first fault is raised
    on all ranks."""
    lines, team, source = 0, text.team, text.blocks(syntax.skipped_lines, syntax.max_line)
    doubts: dict[str, tuple[int, str]] = {}
    open_quote = False

    def blocks() -> Iterator[Block]:
        nonlocal lines, open_quote
        for raw in source:
            team.heed_stop()
            block = Block(syntax.rewrite(raw) if syntax.rewrite else raw, syntax, lines)
            block.doubts, open_quote = doubts, open_quote or block.has_open_quote
            block.refuse_false_comments()
            lines += block.num_lines
            yield block

    fault: LineError | MpiflowError | None = None
    try:
        yield blocks()
    except (LineError, MpiflowError) as error:
        fault = error
    if syntax.delimiter and team.any(open_quote) and text.join_quoted_lines(syntax.delimiter):
        raise QuotedBreakError
    # Ranks below the first faulty one have read all their lines, so its line number comes out right.
    before = syntax.skipped_lines + team.start_of(lines)
    with team.agreement():
        if isinstance(fault, LineError):
            place = text.place_of_own(lines if fault.line is None else fault.line, before)
            raise InputError(f"{place}: {fault.message}")
        if fault:
            raise fault
    own = {kind: f"{text.place_of_own(line, before)}: {message}" for kind, (line, message) in doubts.items()}
    text.doubts |= dict.fromkeys(first_doubts(team, own | text.doubts_of_own()))
