"""Kernels that split a block of lines into fields, and read the plain numbers among them.

The text is an array of bytes that ends with a newline. That stops every scan, so no loop checks for the end
of the array. The delimiter 0 stands for any run of blanks. Indices are cast to `np.uint64` in the hot loops,
which spares numba its check for negative ones.
"""

from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import inlined, kernel

# Stands in `Fields.number` for a field that is not simply 1 to 18 digits, which would always fit an int64.
NOT_PLAIN = -1
# Indices into `Fields.seen`.
OPEN_QUOTE = 0  # a field starts with a quote that is not closed at its end
ZERO_PADDED = 1  # a field of digits has a leading zero
# The codes of some characters.
_NEWLINE, _QUOTE, _ZERO, _SPACE = b'\n"0 '
_HASH, _PERCENT = b"#%"
# The powers of ten that a float holds exactly.
_POWERS_OF_TEN = np.array([10.0**power for power in range(23)])


class Fields(NamedTuple):
    """The arrays that `split` fills. The fields of all lines are numbered in one sequence."""

    first: Array  # for each line, the number of its first field; one more entry ends the last line
    is_comment: Array  # for each line
    start: Array  # for each field, the position at which its content starts, inside any quotes
    end: Array  # for each field, the position after its content
    number: Array  # for each field, its value as an integer, or NOT_PLAIN
    seen: Array  # two flags for the whole text, at OPEN_QUOTE and ZERO_PADDED


@inlined
def _blank_length(text: Array, at: int, delimiter: int) -> int:
    """Return the length in bytes of the blank at position `at`, or 0 if there is none.

    A blank is a space, a no-break space (C2 A0), a byte-order mark (EF BB BF), or a control character other
    than a newline or NUL. The delimiter is never a blank.
    """
    byte = text[np.uint64(at)]
    if byte <= _SPACE:
        return 1 if byte != _NEWLINE and byte != delimiter and byte != 0 else 0
    if byte == 0xC2 and text[at + 1] == 0xA0:
        return 2
    return 3 if byte == 0xEF and text[at + 1] == 0xBB and text[at + 2] == 0xBF else 0


@inlined
def _skip_blanks(text: Array, at: int, delimiter: int) -> int:
    """Return the first position, from `at` on, that holds no blank."""
    while not _SPACE < text[np.uint64(at)] < 0xC2:
        length = _blank_length(text, at, delimiter)
        if not length:
            break
        at += length
    return at


@inlined
def _read_digits(text: Array, at: Int) -> tuple[int, Int]:
    """Read the digits that start at `at`. Return the position after them and their value, or 0 for none."""
    number = np.int64(0)
    # A byte below "0" wraps around to a large value, so one comparison tests for a digit.
    while np.uint8(text[np.uint64(at)] - _ZERO) < 10:
        number = 10 * number + (np.int64(text[np.uint64(at)]) - _ZERO)
        at += 1
    return at, number


@inlined
def _field_extent(text: Array, start: int, delimiter: int) -> tuple[int, int, int]:
    """Find the extent of the field at `start`, which may be quoted or have any text.

    Return where its content starts and ends, without quotes or trailing blanks, and where the field itself
    ends. A quote that is not closed at the end of the field counts as an ordinary character.
    """
    at = start
    if text[at] == _QUOTE:
        at += 1
        while text[at] != _NEWLINE and (text[at] != _QUOTE or text[at + 1] == _QUOTE):
            at += 1 + (text[at] == _QUOTE)  # A doubled quote is part of the content.
        after = _skip_blanks(text, at + 1, delimiter) if text[at] == _QUOTE else at
        if after > at and (not delimiter or text[after] == delimiter or text[after] == _NEWLINE):
            return start + 1, at, after
        at = start
    end = at
    while text[at] != _NEWLINE and (text[at] != delimiter or not delimiter):
        length = _blank_length(text, at, delimiter)
        if length:
            if not delimiter:
                break
            at += length
        else:
            at = end = at + 1
    return start, end, at


@kernel
def split(text: Array, delimiter: int, marked_names: bool, fields: Fields) -> int:
    """Split the lines of `text` into `fields`, and return the number of lines.

    Fields end at `delimiter`, or at blanks if that is 0. Blanks around a field, and empty fields at the end
    of a line, are dropped. A line that starts with # or % is a comment, and has no fields. Where blanks
    separate the fields, # also starts a comment within a line. With `marked_names`, these characters start a
    comment only before a blank.

    A field of up to 18 digits also gets its value. `fields.seen` notes unclosed quotes and leading zeros.
    """
    at, lines, count, separator, saw_zero_padding = 0, 0, 0, delimiter or _SPACE, False
    while at < len(text):
        # `kept` is the count of fields up to the last one that is not empty.
        fields.first[lines] = kept = count
        at = _skip_blanks(text, at, delimiter)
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
                at, number = at + 1, NOT_PLAIN  # This is a short cut for the letter of a DIMACS line.
            end, byte = at, text[np.uint64(at)]
            if not (byte == _NEWLINE or byte == separator):
                if byte == _HASH and at == start and not delimiter:
                    if not (marked_names and text[at + 1] > _SPACE):
                        break
                field_start = start
                start, end, at = _field_extent(text, start, delimiter)
                fields.seen[OPEN_QUOTE] |= start == field_start and text[start] == _QUOTE
                digits_end, number = _read_digits(text, start)
                number = number if digits_end == end else NOT_PLAIN
            fields.start[np.uint64(count)], fields.end[np.uint64(count)] = start, end
            fields.number[np.uint64(count)] = number if 0 < end - start <= 18 else NOT_PLAIN
            saw_zero_padding |= (text[np.uint64(start)] == _ZERO) & (end - start > 1) & (number >= 0)
            count += 1
            kept = count if end > start else kept
            at = _skip_blanks(text, at + (text[np.uint64(at)] == separator), delimiter)
        while text[np.uint64(at)] != _NEWLINE:
            at += 1
        at, lines, count = at + 1, lines + 1, kept
    fields.first[lines], fields.seen[ZERO_PADDED] = count, saw_zero_padding
    return lines


@kernel
def read_decimals(text: Array, start: Array, end: Array, mark: int, values: Array) -> None:
    """Set `values[k]` to the decimal number from `start[k]` to `end[k]`, or to NaN if it has another form.

    Only fields of a decimal `mark` and at most 15 digits are read. Those digits are exact as a float, so one
    division gives the correctly rounded value.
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
    """Copy the bytes from `start[k]` to `end[k]` of `text` into the start of row k of `table`."""
    for row in range(len(start)):
        for column in range(end[row] - start[row]):
            table[row, column] = text[start[row] + column]
