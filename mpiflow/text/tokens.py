"""Kernels that split a block of lines into fields, and read plain decimals."""

from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel

NOT_PLAIN = -1
OPEN_QUOTE, ZERO_PADDED = range(2)
_NEWLINE, _QUOTE, _ZERO, _SPACE = b'\n"0 '
_HASH, _PERCENT = b"#%"
_POWERS_OF_TEN = np.array([10.0**power for power in range(23)])


class Fields(NamedTuple):
    first: Array  # of each line; one entry more than there are lines
    is_comment: Array
    start: Array
    end: Array
    number: Array  # of a field of 1 to 18 digits and nothing else; otherwise NOT_PLAIN
    seen: Array  # whether any field is OPEN_QUOTE, or ZERO_PADDED


@inlined
def _padding_at(text: Array, at: int, delimiter: int) -> int:
    """The length of a blank there: a control character, a space, a no-break space or a byte-order mark."""
    byte = text[np.uint64(at)]
    if byte <= _SPACE:
        return 1 if byte != _NEWLINE and byte != delimiter and byte != 0 else 0
    if byte == 0xC2 and text[at + 1] == 0xA0:
        return 2
    return 3 if byte == 0xEF and text[at + 1] == 0xBB and text[at + 2] == 0xBF else 0


@inlined
def _skip_padding(text: Array, at: int, delimiter: int) -> int:
    while not _SPACE < text[np.uint64(at)] < 0xC2:
        length = _padding_at(text, at, delimiter)
        if not length:
            break
        at += length
    return at


@inlined
def _read_digits(text: Array, at: Int) -> tuple[int, Int]:
    number = np.int64(0)
    while np.uint8(text[np.uint64(at)] - _ZERO) < 10:
        number = 10 * number + (np.int64(text[np.uint64(at)]) - _ZERO)
        at += 1
    return at, number


@inlined
def _read_rest(text: Array, start: int, delimiter: int) -> tuple[int, int, int]:
    """For a field that is not just digits: where its content starts and ends, and where the field ends."""
    at = start
    if text[at] == _QUOTE:
        at += 1
        while text[at] != _NEWLINE and (text[at] != _QUOTE or text[at + 1] == _QUOTE):
            at += 1 + (text[at] == _QUOTE)
        after = _skip_padding(text, at + 1, delimiter) if text[at] == _QUOTE else at
        if after > at and (not delimiter or text[after] == delimiter or text[after] == _NEWLINE):
            return start + 1, at, after
        at = start
    end = at
    while text[at] != _NEWLINE and (text[at] != delimiter or not delimiter):
        length = _padding_at(text, at, delimiter)
        if length:
            if not delimiter:
                break
            at += length
        else:
            at = end = at + 1
    return start, end, at


@kernel
def split(text: Array, delimiter: int, marked_names: bool, fields: Fields) -> int:
    """Split lines at `delimiter`, or with 0 at blanks. Returns the number of lines.

    `text` ends with a newline. Padding and empty fields at the end of a line are dropped. With
    `marked_names`, `#` and `%` start a comment only before a blank.
    """
    at, lines, count, separator, padded = 0, 0, 0, delimiter or _SPACE, False
    while at < len(text):
        fields.first[lines] = filled = count
        at = _skip_padding(text, at, delimiter)
        is_comment = text[at] == _HASH or text[at] == _PERCENT
        is_comment = fields.is_comment[lines] = is_comment and not (marked_names and text[at + 1] > _SPACE)
        while not is_comment and text[np.uint64(at)] != _NEWLINE:
            start = at
            at, number = _read_digits(text, at)
            if (
                at == start
                and text[np.uint64(at)] > _PERCENT
                and text[np.uint64(at + 1)] == _SPACE
                and not delimiter
            ):
                at, number = at + 1, NOT_PLAIN  # a short cut for the letter that starts a DIMACS line
            end, byte = at, text[np.uint64(at)]
            if not (byte == _NEWLINE or byte == separator):
                if byte == _HASH and at == start and not delimiter:
                    if not (marked_names and text[at + 1] > _SPACE):
                        break
                opening = start
                start, end, at = _read_rest(text, start, delimiter)
                fields.seen[OPEN_QUOTE] |= start == opening and text[start] == _QUOTE
                digits_end, number = _read_digits(text, start)
                number = number if digits_end == end else NOT_PLAIN
            fields.start[np.uint64(count)], fields.end[np.uint64(count)] = start, end
            fields.number[np.uint64(count)] = number if 0 < end - start <= 18 else NOT_PLAIN
            padded |= (text[np.uint64(start)] == _ZERO) & (end - start > 1) & (number >= 0)
            count += 1
            filled = count if end > start else filled
            at = _skip_padding(text, at + (text[np.uint64(at)] == separator), delimiter)
        while text[np.uint64(at)] != _NEWLINE:
            at += 1
        at, lines, count = at + 1, lines + 1, filled
    fields.first[lines], fields.seen[ZERO_PADDED] = count, padded
    return lines


@kernel
def read_decimals(text: Array, start: Array, end: Array, mark: int, values: Array) -> None:
    """Read fields of at most 15 digits around a decimal mark, which one division rounds correctly.

    Any other field gives NaN.
    """
    for k in range(len(start)):
        at, whole = _read_digits(text, np.int64(start[k]))
        values[k] = np.nan
        if text[at] == mark and 2 <= end[k] - start[k] <= 16:
            stop, fraction = _read_digits(text, at + 1)
            if stop == end[k]:
                power = _POWERS_OF_TEN[stop - at - 1]
                values[k] = (whole * power + fraction) / power


@kernel
def copy_fields(text: Array, start: Array, end: Array, table: Array) -> None:
    for row in range(len(start)):
        for column in range(end[row] - start[row]):
            table[row, column] = text[start[row] + column]
