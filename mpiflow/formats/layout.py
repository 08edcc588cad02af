"""From the first rows of an edge list to where its arcs start and which columns hold them."""

import re
from dataclasses import dataclass

from mpiflow.errors import InputError
from mpiflow.formats.common import Hints, checked_notation
from mpiflow.graph.columns import (
    SETTLE,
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

Rows = dict[int, list[bytes]]

_PREAMBLE_LINES = 24


@dataclass
class Layout:
    syntax: Syntax
    columns: Columns
    names: list[str] | None = None
    header: list[bytes] | None = None  # the fields of its line
    min_width: int = 0  # where blanks separate the fields, a shorter row may have lost any of them
    max_width: int | None = None  # a longer row may hide a capacity, or one that a comma has split
    counts: tuple[int, list[int]] | None = None  # a line above the arcs, which must count them
    first_row: tuple[int, list[int]] | None = None  # is read as an arc, but may count the others


def _texts(fields: list[bytes]) -> list[str]:
    return [field.decode(errors="replace") for field in fields]


def _keys(fields: list[bytes]) -> list[str]:
    return list(map(column_key, fields))


def _by_column(data: Rows, width: int) -> list[list[str]]:
    rows = [_texts(fields[:width]) + [""] * (width - len(fields)) for fields in data.values()]
    return [[row[k] for row in rows] for k in range(width)]


def _whole_numbers(fields: list[bytes]) -> list[int] | None:
    return list(map(int, fields)) if all(field.isdigit() and len(field) < 20 for field in fields) else None


def _is_numbered_header(fields: list[bytes], later: list[list[bytes]]) -> bool:
    """pandas names columns 0, 1, 2. An empty corner, or names below, show that this is no arc."""
    numbers = fields[not fields[0] :]
    if len(numbers) < 2 or _whole_numbers(numbers) != list(range(len(numbers))):
        return False
    return not fields[0] or bool(later) and not any(is_number(one) for row in later for one in row[:2])


def _first_data_row(table: Table, hints: Hints) -> tuple[int, list[bytes] | None]:
    """The line of the first arc, and the header above it if there is one."""
    rows = list(table.rows.items())
    usual = [fields for _, fields in rows if len(fields) == table.width]
    later = usual[len(usual) // 2 :][-20:]
    numeric = [k for k in range(table.width) if all(is_number(fields[k]) for fields in later)]
    if hints.header is not False:
        for position, (line, fields) in enumerate(rows[:20]):
            has_numbers = any(k < len(fields) and is_number(fields[k]) for k in numeric)
            if named_ends(_keys(fields[:256])) and not any(map(is_number, fields)):
                return line + 1, fields
            if _is_numbered_header(fields, [row for _, row in rows[position + 1 :][:20]]):
                return line + 1, fields
            if len(fields) >= table.width and has_numbers and hints.header is None:
                above = rows[position - 1][1] if position else []
                return line, above if len(above) >= max(table.width - 1, 2) else None
            if len(fields) >= 2 and is_number(fields[0]) and is_number(fields[1]) and hints.header is None:
                return line, None
    line, fields = next((line, fields) for line, fields in rows if len(fields) >= min(table.width, 2))
    return (line + 1, fields) if hints.header else (line, None)


def _header_in_comment(text: TextFile, table: Table, line: int) -> list[bytes] | None:
    """Prose has words like `from` and `to` too, so the ends must stand side by side, or before a capacity."""
    for comment in reversed(text.sample_lines[max(line - 20, 0) : line]):
        if match := re.match(rb"\s*[#%]+\s*(?:[A-Za-z ]+:\s)?(.*\S)", comment):
            for delimiter in dict.fromkeys((table.delimiter, None, ",")):
                fields = [one.strip(b"<>") for one in split_lines([match[1]], delimiter).rows.get(0, [])]
                keys = _keys(fields)
                if len(fields) == table.width and not any(map(is_number, fields)):
                    ends = named_ends(keys)
                    if abs(ends[0] - ends[1]) == 1 if ends else len(keys) > 3 and "capacity" in keys[2:]:
                        return fields
    return None


def _fitted_header(
    text: TextFile, line: int, header: list[bytes], data: Rows, table: Table
) -> list[bytes] | None:
    """R leaves its row names out of the header. Unknown words of another number are a title."""
    keys, width = _keys(header), table.width
    is_known = bool(named_ends(keys)) or any(map(names_a_capacity, keys))
    if len(header) == width - 1 and data:
        first = _by_column(data, 1)[0]
        is_quoted = all(re.match(rb'\s*"[^"]*"[^"]*$', text.sample_lines[number]) for number in data)
        if len(set(first)) == len(first) and (
            is_quoted or is_counter(first) and len(first) > 2 or len(header) > 2
        ):
            if is_quoted or is_counter(first) or names_a_capacity(keys[-1]) and is_known:
                return [b"", *header]
        if named_ends(keys):
            raise text.error(
                line - 1, f"the header has one field fewer than the rows: name the columns with {SETTLE}"
            )
        return None
    is_title = not table.delimiter and not is_known and len(header) > max(map(len, data.values()), default=0)
    return None if is_title and data else header


def _headless_columns(text: TextFile, table: Table, line: int, data: Rows) -> Columns:
    """Tail, head and capacity in this order, unless the numbers suggest another kind of table."""
    width, rows = table.width, list(data.values())
    columns, sample = Columns(0, 1, 2 if width > 2 else None), _by_column(data, min(width, 4))
    is_square = len(rows) == width > 2 or width > len(rows) > 20
    if is_square and all(
        len(row) == width and re.fullmatch(rb"0[.,0e+]*", row[k]) for k, row in enumerate(rows)
    ):
        if width > 3:
            raise text.error(line, f"this looks like a matrix: pass --format matrix, or else {SETTLE}")
        columns.doubts.append(f"read as arcs, but it may be a matrix: pass --format matrix, or {SETTLE}")
    elif len(set(map(len, rows))) > 2 - (width <= 3) and len({row[0] for row in rows}) == len(rows) > 2:
        heads = [one for row in rows for one in row[2:]]
        if not table.delimiter and (width > 3 or max(map(len, rows)) > width) and heads:
            raise text.error(
                line, f"this looks like an adjacency list: pass --format adjlist, or else {SETTLE}"
            )
    elif starts_with_row_ids(sample):
        if width > 3:
            raise text.error(
                line,
                "the first column may number the rows: name the columns, as in --columns 2,3,4 "
                "(or pass --format adjlist for an adjacency list)",
            )
        columns.doubts.append(
            "the third column is taken for the capacity, but the first may number the rows (--columns 2,3), "
            "or this may be an adjacency list (--format adjlist); --columns 1,2,3 confirms"
        )
    elif width > 2 and _are_timestamps(sample[2]):
        columns.doubts.append(
            "the third column is taken for the capacity, but looks like a timestamp: pass --columns 1,2 "
            "to leave it out, or --columns 1,2,3"
        )
    elif width > 4 or width == 4 and not _are_timestamps(sample[3]):
        columns.doubts.append(
            f"of {width} unnamed columns the third is taken for the capacity: name them with {SETTLE} "
            "(or pass --format matrix or --format adjlist)"
        )
    if table.delimiter and rows and _whole_numbers(rows[0]) == list(range(width)):
        if width > 2 or rows[0] in rows[1:]:
            columns.doubts.append(
                "this line is read as an arc, but may be a header: pass --header or --no-header"
            )
    return columns


def _are_timestamps(values: list[str]) -> bool:
    """Seconds or milliseconds from 1995 to 2036."""
    seconds = [int(value[:10]) for value in values if re.fullmatch(r"\d{9,10}(\d{3})?", value, re.ASCII)]
    is_recent = all(8e8 < one < 2.1e9 for one in seconds)
    return len(seconds) == len(values) and is_recent and any(one % 1000 for one in seconds)


def find_layout(text: TextFile, hints: Hints, marked_names: bool = False) -> Layout:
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
    line, header = _first_data_row(table, hints)
    data = {number: fields for number, fields in table.rows.items() if number >= line}
    numbers = None if header or hints.header is False else _whole_numbers(table.rows.get(line, [b""]))
    counts = first_row = None
    if numbers and len(numbers) != table.width and len(numbers) <= 4 and len(data) > 1:
        if all(len(fields) == table.width for fields in list(data.values())[1:]):
            counts, line = (line, numbers), line + 1
            del data[counts[0]]
    elif numbers and len(numbers) <= 3:
        first_row = line, numbers
    if (
        header
        and not hints.columns
        or header
        and len(header) < table.width
        and named_ends(_keys(header))
        and any(not str(name).isdecimal() for name in hints.columns or ())
    ):
        header = _fitted_header(text, line, header, data, table)
    in_comment = None if header or hints.header is False else _header_in_comment(text, table, line)
    names = _texts(header or in_comment or []) or None
    if names and (numbered := _whole_numbers([one for one in header or [] if one])):
        columns = Columns(*[k for k, name in enumerate(names) if name][:3])  # type: ignore[arg-type]
        columns.doubts += [f"the third of {len(numbered)} columns is the capacity: see {SETTLE}"] * (
            len(numbered) > 3
        )
    elif not names and not hints.columns:
        columns = _headless_columns(text, table, line, data)
    try:
        if hints.columns:
            columns = given_columns(hints.columns, names)
        elif names and not numbered:
            columns = guessed_columns(names, _by_column(data, len(names)))
    except InputError as error:
        raise text.error(max(line - 1, 0), str(error)) from None
    for doubt in columns.doubts:
        if hints.header is None or "--header" not in doubt:
            text.doubt(max(line - bool(names), 0), doubt)
    k = columns.capacity
    capacities = {number: fields[k] for number, fields in data.items() if k is not None and k < len(fields)}
    notation = checked_notation(text, capacities, table.delimiter, hints.decimal)
    layout = Layout(Syntax(table.delimiter, notation, line, marked_names=marked_names), columns, names)
    layout.counts, layout.first_row, layout.header = counts, first_row, header
    if not hints.columns:
        layout.max_width = (
            len(header) if header and table.delimiter else table.width if table.width <= 3 else None
        )
    layout.min_width = 0 if table.delimiter else table.width
    return layout


def preamble_of_shard(first: TextFile, layout: Layout, shard: TextFile) -> int:
    """How many lines of a shard come before its rows. It has the `first` shard's header, or none."""
    syntax, capacity = layout.syntax, layout.columns.capacity
    rows = split_lines(shard.sample_lines[:_PREAMBLE_LINES], syntax.delimiter, syntax.marked_names).rows
    for line, fields in rows.items():
        if layout.header and list(filter(None, fields)) == list(filter(None, layout.header)):
            return line + 1
    own = split_lines(
        first.sample_lines[syntax.skipped_lines :][:_PREAMBLE_LINES], syntax.delimiter, syntax.marked_names
    )
    for line, fields in list(rows.items())[:1]:
        is_header = not any(map(is_number, fields)) and (capacity is not None or named_ends(_keys(fields)))
        if (
            is_header
            or not layout.names
            and min(map(len, rows.values())) != min(map(len, own.rows.values()), default=0)
        ):
            raise shard.error(
                line, f"this shard has other columns than {first.path}: found {shown(b' '.join(fields))}"
            )
    return 0
