"""Guess from the first lines of an edge list where its arcs start, and which columns hold them.

Every rank has the same sample of the file, so all make the same guesses without communication. Lines are
counted from 0, and the *width* of a row is its number of fields.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

from mpiflow.errors import InputError
from mpiflow.formats.common import Hints, checked_notation
from mpiflow.graph.columns import (
    COLUMNS_OPTION,
    Columns,
    column_key,
    given_columns,
    guessed_columns,
    is_counter,
    named_ends,
    names_a_capacity,
    starts_with_row_ids,
)
from mpiflow.text.delimiters import Table, split_lines, split_sample
from mpiflow.text.fields import Syntax, shown
from mpiflow.text.file import TextFile
from mpiflow.text.numbers import is_number

RowsByLine = dict[int, list[bytes]]  # the fields of each row, under the number of its line

# The rows, or the comment lines, that are searched for a header. More would allow a longer title, but give
# more lines the chance to be mistaken for the header.
_HEADER_SEARCH_LINES = 20
# The lines at the start of a shard that are searched for the first shard's header. More would allow a longer
# title, but each shard has to split them.
_SHARD_HEADER_SEARCH_LINES = 24
# The rows that are taken as evidence of a pattern, such as that a column holds numbers.
_EVIDENCE_ROWS = 20
# The fields of a row that are searched for the names of a tail and a head. More would find them in a wider
# table, but the search is slow on the long rows of a matrix.
_MAX_HEADER_FIELDS = 256
# The Unix times that make a column look like timestamps: the years from 1995 to 2036.
_EARLIEST_TIMESTAMP = 8e8
_LATEST_TIMESTAMP = 2.1e9
# A comment, with its text after any lead-in such as "Columns: " as the group.
_COMMENT = re.compile(rb"\s*[#%]+\s*(?:[A-Za-z ]+:\s)?(.*\S)")


class NumberLine(NamedTuple):
    """A line that consists of whole numbers, and may count the vertices and the arcs."""

    line: int
    numbers: list[int]


@dataclass
class Layout:
    """How the rows of an edge list are to be split, checked and read."""

    syntax: Syntax
    columns: Columns
    # The names of the columns, from the header or from a comment.
    names: list[str] | None = None
    # The fields of the header line, by which its repeats are found.
    header: list[bytes] | None = None
    # A shorter row is doubted. Where blanks separate the fields, it may have lost any of them.
    min_width: int = 0
    # A longer row is refused. It may hide a capacity, or have one that a decimal comma has split.
    max_width: int | None = None
    # A line above the arcs that is skipped, and must turn out to count them.
    counts: NumberLine | None = None
    # The first line, if it is read as an arc but could be a line of counts.
    possible_counts: NumberLine | None = None

    @property
    def needed_width(self) -> int:
        """The number of fields that a row needs to reach its tail, its head, its capacity and any key."""
        return (
            max(self.columns.tail, self.columns.head, self.columns.capacity or 0, self.columns.key or 0) + 1
        )


def find_layout(text: TextFile, hints: Hints, marked_names: bool = False) -> Layout:
    """Return the layout of an edge list, guessed from its first lines wherever the hints leave it open.

    Doubtful guesses are noted on `text`. With `marked_names`, a name may start with # or %, like a comment.
    """
    table = _sample_table(text, hints, marked_names)
    first_line, header = _find_first_row(table, hints)
    rows = {line: fields for line, fields in table.rows.items() if line >= first_line}
    counts: NumberLine | None = None
    possible_counts: NumberLine | None = None
    if not header and hints.header is not False:
        counts, possible_counts = _find_counts(rows, first_line, table.width)
    if counts:
        del rows[counts.line]
        first_line += 1
    if header and _header_needs_fitting(header, table.width, hints):
        header = _fitted_header(text, first_line, header, rows, table)

    name_fields = header
    if not header and hints.header is not False:
        name_fields = _header_in_comment(text, table, first_line)
    names = _decoded(name_fields) if name_fields else None
    columns = None if names or hints.columns else _columns_without_header(text, table, first_line, rows)
    try:
        columns = columns or _columns_by_hints_or_names(names, header, rows, hints)
        hints.named.add_to(columns, names)
    except InputError as error:
        raise text.error(max(first_line - 1, 0), str(error)) from None
    doubted_line = max(first_line - 1, 0) if names else first_line
    for doubt in columns.doubts:
        is_settled = hints.header is not None and "--header" in doubt
        if not is_settled:
            text.doubt(doubted_line, doubt)

    capacities = list(_values_by_line(rows, columns.capacity).items())
    notation = checked_notation(text, capacities, table.delimiter, hints.decimal)
    return Layout(
        Syntax(table.delimiter, notation, first_line, marked_names=marked_names),
        columns,
        names,
        header,
        min_width=0 if table.delimiter else table.width,
        max_width=_max_width(table, header, hints),
        counts=counts,
        possible_counts=possible_counts,
    )


def _sample_table(text: TextFile, hints: Hints, marked_names: bool) -> Table:
    """Split the file's first lines into fields, or raise an InputError if they cannot be rows of arcs.

    If a quoted field among them spans lines, `text` is told to join such lines from now on.
    """
    table = split_sample(text.sample_lines, hints.delimiter, marked_names)
    if not table.rows:
        raise InputError(f"{text.path}: the file lists no arcs")
    if table.width < 2:
        raise text.error(
            next(iter(table.rows)),
            "not a graph format that mpiflow knows: name it with --format or --delimiter",
        )
    if table.has_quoted_break and table.delimiter:
        text.join_quoted_lines(table.delimiter)
    return table


def _find_first_row(table: Table, hints: Hints) -> tuple[int, list[bytes] | None]:
    """Return the line where the rows of arcs start, and the fields of the header above it or None."""
    rows = list(table.rows.items())
    # The last rows of the usual width are surely arcs, so they show which columns hold numbers.
    usual_rows = [fields for _, fields in rows if len(fields) == table.width]
    late_rows = usual_rows[len(usual_rows) // 2 :][-_EVIDENCE_ROWS:]
    numeric_columns = [k for k in range(table.width) if all(is_number(fields[k]) for fields in late_rows)]
    if hints.header is not False:
        for position, (line, fields) in enumerate(rows[:_HEADER_SEARCH_LINES]):
            if named_ends(_keys(fields[:_MAX_HEADER_FIELDS])) and not any(map(is_number, fields)):
                return line + 1, fields
            rows_below = [row for _, row in rows[position + 1 :][:_EVIDENCE_ROWS]]
            if _is_numbered_header(fields, rows_below):
                return line + 1, fields
            if hints.header is not None:
                continue  # The user says that there is a header, so a row of numbers does not end the search.
            if len(fields) >= table.width and any(is_number(fields[k]) for k in numeric_columns):
                # This is the first arc. The row above is its header, unless that is short like a title.
                above = rows[position - 1][1] if position else []
                is_header = len(above) >= max(table.width - 1, 2)
                return line, above if is_header else None
            if len(fields) >= 2 and is_number(fields[0]) and is_number(fields[1]):
                return line, None
    # The content settles nothing. The first row of two or more fields is a header only if the user says so.
    line, fields = next((line, fields) for line, fields in rows if len(fields) >= min(table.width, 2))
    return (line + 1, fields) if hints.header else (line, None)


def _is_numbered_header(fields: list[bytes], rows_below: list[list[bytes]]) -> bool:
    """Return whether a row is the header 0, 1, 2, ... that pandas gives to unnamed columns.

    Such a row could be an arc too. It counts as a header if it starts with an empty field, which stands above
    pandas's index, or if the rows below have names for their ends.
    """
    has_empty_corner = not fields[0]
    numbers = fields[1:] if has_empty_corner else fields
    if len(numbers) < 2 or _whole_numbers(numbers) != list(range(len(numbers))):
        return False
    if has_empty_corner:
        return True
    return bool(rows_below) and not any(is_number(end) for row in rows_below for end in row[:2])


def _find_counts(
    rows: RowsByLine, first_line: int, width: int
) -> tuple[NumberLine | None, NumberLine | None]:
    """Tell whether the first row of a table without a header counts the vertices and arcs, as in `5 8`.

    Return a pair, of which at most one is not None: the row if it must be counts, since it alone lacks the
    usual `width`, and the row if it could be either counts or an arc.
    """
    numbers = _whole_numbers(rows[first_line]) if first_line in rows else None
    if not numbers:
        return None, None
    if len(numbers) != width and len(numbers) <= 4 and len(rows) > 1:
        if all(len(fields) == width for fields in list(rows.values())[1:]):
            return NumberLine(first_line, numbers), None
    elif len(numbers) <= 3:
        return None, NumberLine(first_line, numbers)
    return None, None


def _header_needs_fitting(header: list[bytes], width: int, hints: Hints) -> bool:
    """Return whether a header has to be matched to the rows below it, which are `width` fields wide.

    With --columns, that is so only if the user gives a column by name, and the header names the ends but is
    shorter than the rows.
    """
    if not hints.columns:
        return True
    if len(header) >= width or not named_ends(_keys(header)):
        return False
    return any(not str(column).isdecimal() for column in hints.columns)


def _fitted_header(
    text: TextFile, first_line: int, header: list[bytes], rows: RowsByLine, table: Table
) -> list[bytes] | None:
    """Return the header with its names above the right columns, or None if the line is only a title.

    R writes no name above its column of row names, so a header that is one field short may need an empty name
    in front. If such a header names the ends but the first column looks like no row names, it is refused.
    """
    if not rows:
        return header
    keys = _keys(header)
    has_known_names = bool(named_ends(keys)) or any(map(names_a_capacity, keys))
    if len(header) == table.width - 1:
        first_column = _by_column(rows, 1)[0]
        is_distinct = len(set(first_column)) == len(first_column)
        only_first_is_quoted = all(re.match(rb'\s*"[^"]*"[^"]*$', text.sample_lines[line]) for line in rows)
        if len(header) > 2:
            ends_in_capacity = names_a_capacity(keys[-1])
            has_row_names = only_first_is_quoted or is_counter(first_column) or ends_in_capacity
        else:
            # Two names above three columns may well lack the capacity's, so this needs better evidence.
            has_row_names = only_first_is_quoted or (is_counter(first_column) and len(first_column) > 2)
        if is_distinct and has_row_names:
            return [b"", *header]
        if named_ends(keys):
            raise text.error(
                first_line - 1,
                f"the header has one field fewer than the rows: name the columns with {COLUMNS_OPTION}",
            )
        return None
    # Unknown words with blanks between them, and more of them than any row has fields, are a title.
    is_title = not table.delimiter and not has_known_names and len(header) > max(map(len, rows.values()))
    return None if is_title else header


def _header_in_comment(text: TextFile, table: Table, first_line: int) -> list[bytes] | None:
    """Return the names of the columns from the nearest comment above the rows that lists them, or None.

    Prose has words like `from` and `to` too, so the names of the ends must stand side by side. Without such
    names, a comment counts if it has over three fields, of which the third or a later one is `capacity`.
    """
    for line in reversed(text.sample_lines[max(first_line - _HEADER_SEARCH_LINES, 0) : first_line]):
        comment = _COMMENT.match(line)
        if not comment:
            continue
        for delimiter in dict.fromkeys((table.delimiter, None, ",")):
            fields = [field.strip(b"<>") for field in split_lines([comment[1]], delimiter).rows.get(0, [])]
            if len(fields) != table.width or any(map(is_number, fields)):
                continue
            keys = _keys(fields)
            if ends := named_ends(keys):
                is_header = abs(ends[0] - ends[1]) == 1
            else:
                is_header = len(keys) > 3 and "capacity" in keys[2:]
            if is_header:
                return fields
    return None


def _columns_by_hints_or_names(
    names: list[str] | None, header: list[bytes] | None, rows: RowsByLine, hints: Hints
) -> Columns:
    """Return the roles of the columns: as --columns gives them, or else as the columns' `names` suggest.

    `header` is None if the names come from a comment. A header of mere numbers says nothing, so its first
    three columns are taken in order.
    """
    if hints.columns:
        return given_columns(hints.columns, names)
    assert names
    numbers = _whole_numbers([field for field in header or [] if field])
    if not numbers:
        return guessed_columns(hints.named.hidden_in(names), _by_column(rows, len(names)))
    named_positions = [k for k, name in enumerate(names) if name]
    if len(named_positions) < 2:
        raise InputError(f"the header names only one column: choose the columns with {COLUMNS_OPTION}")
    columns = Columns(*named_positions[:3])  # type: ignore[arg-type]
    if len(numbers) > 3:
        columns.doubts.append(f"the third of {len(numbers)} columns is the capacity: see {COLUMNS_OPTION}")
    return columns


def _columns_without_header(text: TextFile, table: Table, first_line: int, rows: RowsByLine) -> Columns:
    """Take the first columns for the tail, the head and the capacity, unless the values speak against it.

    If the values suggest a matrix, an adjacency list, numbered rows or timestamps, the result has a doubt.
    Where that other reading is the likelier one, an InputError is raised instead.
    """
    width, row_list = table.width, list(rows.values())
    columns = Columns(0, 1, 2 if width > 2 else None)
    values = _by_column(rows, min(width, 4))
    if _looks_like_a_matrix(row_list, width):
        if width > 3:
            raise text.error(
                first_line, f"this looks like a matrix: pass --format matrix, or else {COLUMNS_OPTION}"
            )
        columns.doubts.append(
            f"read as arcs, but it may be a matrix: pass --format matrix, or {COLUMNS_OPTION}"
        )
    elif _is_ragged_with_distinct_starts(row_list, width):
        longest = max(map(len, row_list))
        if not table.delimiter and (width > 3 or longest > width) and longest > 2:
            raise text.error(
                first_line,
                f"this looks like an adjacency list: pass --format adjlist, or else {COLUMNS_OPTION}",
            )
    elif starts_with_row_ids(values):
        if width > 3:
            raise text.error(
                first_line,
                "the first column may number the rows: name the columns, as in --columns 2,3,4 "
                "(or pass --format adjlist for an adjacency list)",
            )
        columns.doubts.append(
            "the third column is taken for the capacity, but the first may number the rows (--columns 2,3), "
            "or this may be an adjacency list (--format adjlist); --columns 1,2,3 confirms"
        )
    elif width > 2 and _are_timestamps(values[2]):
        columns.doubts.append(
            "the third column is taken for the capacity, but looks like a timestamp: pass --columns 1,2 "
            "to leave it out, or --columns 1,2,3"
        )
    elif width > 4 or (width == 4 and not _are_timestamps(values[3])):
        columns.doubts.append(
            f"of {width} unnamed columns the third is taken for the capacity: "
            f"name them with {COLUMNS_OPTION} "
            "(or pass --format matrix or --format adjlist)"
        )
    # The row 0,1,2 may be pandas's header. The row 0,1 is too common an arc, unless it appears again below.
    if table.delimiter and row_list and _whole_numbers(row_list[0]) == list(range(width)):
        if width > 2 or row_list[0] in row_list[1:]:
            columns.doubts.append(
                "this line is read as an arc, but may be a header: pass --header or --no-header"
            )
    return columns


def _looks_like_a_matrix(rows: list[list[bytes]], width: int) -> bool:
    """Return whether the rows form a square with zeros on its diagonal, or the top of a large such square."""
    is_square = len(rows) == width and width > 2
    is_top_of_square = _EVIDENCE_ROWS < len(rows) < width
    if not is_square and not is_top_of_square:
        return False
    return all(len(row) == width and re.fullmatch(rb"0[.,0e+]*", row[k]) for k, row in enumerate(rows))


def _is_ragged_with_distinct_starts(rows: list[list[bytes]], width: int) -> bool:
    """Return whether the rows vary in width and each starts with another id, as in an adjacency list.

    A table of over three columns may have two different widths without counting as ragged.
    """
    tolerated_widths = 2 if width > 3 else 1
    is_ragged = len(set(map(len, rows))) > tolerated_widths
    return is_ragged and len(rows) > 2 and len({row[0] for row in rows}) == len(rows)


def _are_timestamps(values: list[str]) -> bool:
    """Return whether all values look like Unix times from 1995 to 2036, in seconds or in milliseconds.

    Values that are all round numbers are more likely capacities, and do not count.
    """
    seconds = [int(value[:10]) for value in values if re.fullmatch(r"\d{9,10}(\d{3})?", value, re.ASCII)]
    are_recent = all(_EARLIEST_TIMESTAMP < time < _LATEST_TIMESTAMP for time in seconds)
    return len(seconds) == len(values) and are_recent and any(time % 1000 for time in seconds)


def _max_width(table: Table, header: list[bytes] | None, hints: Hints) -> int | None:
    """Return the most fields that a row may have, or None if further fields are simply ignored."""
    if hints.columns:
        return None
    if header and table.delimiter:
        return len(header)
    return table.width if table.width <= 3 else None


def preamble_of_shard(first: TextFile, layout: Layout, shard: TextFile) -> int:
    """Return how many lines of a shard come before its rows, given the `first` shard and its layout.

    A shard must have the first shard's header, or none. One that shows other columns raises an InputError.
    """
    syntax = layout.syntax

    def first_rows(lines: list[bytes]) -> RowsByLine:
        return split_lines(lines[:_SHARD_HEADER_SEARCH_LINES], syntax.delimiter, syntax.marked_names).rows

    rows = first_rows(shard.sample_lines)
    for line, fields in rows.items():
        if layout.header and list(filter(None, fields)) == list(filter(None, layout.header)):
            return line + 1
    if not rows:
        return 0
    line, fields = next(iter(rows.items()))
    # A row without numbers may be an arc between two names, but only in a table without capacities.
    has_other_header = not any(map(is_number, fields)) and (
        layout.columns.capacity is not None or named_ends(_keys(fields))
    )
    expected_width = min(map(len, first_rows(first.sample_lines[syntax.skipped_lines :]).values()), default=0)
    has_other_width = not layout.names and min(map(len, rows.values())) != expected_width
    if has_other_header or has_other_width:
        raise shard.error(
            line, f"this shard has other columns than {first.path}: found {shown(b' '.join(fields))}"
        )
    return 0


def _decoded(fields: list[bytes]) -> list[str]:
    """Return the fields as strings, with a replacement character for any bytes that are not UTF-8."""
    return [field.decode(errors="replace") for field in fields]


def _keys(fields: list[bytes]) -> list[str]:
    """Return the fields in the plain form in which the names of columns are compared."""
    return list(map(column_key, fields))


def _by_column(rows: RowsByLine, width: int) -> list[list[str]]:
    """Return the values in each of the first `width` columns, with "" where a row ends early."""
    padded = [_decoded(fields[:width]) + [""] * (width - len(fields)) for fields in rows.values()]
    return [[row[k] for row in padded] for k in range(width)]


def _values_by_line(rows: RowsByLine, column: int | None) -> dict[int, bytes]:
    """Return one column's field in each row that reaches it, by line. No column gives no fields."""
    if column is None:
        return {}
    return {line: fields[column] for line, fields in rows.items() if column < len(fields)}


def _whole_numbers(fields: list[bytes]) -> list[int] | None:
    """Return the fields as integers, or None unless each consists of 1 to 19 digits."""
    return list(map(int, fields)) if all(field.isdigit() and len(field) < 20 for field in fields) else None
