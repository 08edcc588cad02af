"""Read a block model from text.

The text may be a delimited table, a GSLIB file, a list of bare values, or a MineLib `.upit` file. Its layout
is worked out from its first lines, which every rank has. Each rank then parses its own part, and keeps only
the columns that the solver needs. To write the pit, the text is read a second time, so that every field is
copied as it was spelled.

A `Block` here is a run of lines of text, and not a block of the mine.
"""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from mpiflow.compiled.arrays import Array, joined
from mpiflow.errors import InputError, warn
from mpiflow.formats.text_copies import TextTable
from mpiflow.models import minelib
from mpiflow.models.block_doubts import doubts_of_header, doubts_of_title
from mpiflow.models.blocks import Roles, Rows, Settings, axes_among, roles_of
from mpiflow.models.geometry import unit_named
from mpiflow.models.model import dimensions_text
from mpiflow.text.delimiters import DELIMITERS, Table, split_lines, split_sample
from mpiflow.text.fields import Block, Syntax, retry_on_quoted_break, scan, shown
from mpiflow.text.file import TextFile
from mpiflow.text.numbers import is_amount, is_number, notation_of, parse, possible_thousands, with_sign
from mpiflow.text.shards import ShardedText, folder_columns

_MAX_TITLE_ROWS = 20  # The first row of numbers is looked for among this many rows.
# The delimiter and the decimal mark are guessed from at most this many lines. More would see past longer
# comments, but take longer to split.
_GUESSING_LINES = 1000
_DELIMITER_ROWS = 8  # The numbers in this many rows, at the end of the sample, decide between delimiters.


@dataclass
class _Layout:
    """How the text of a block model is laid out, and what its header says about the grid."""

    format: str  # "table", "gslib" or "upit"
    delimiter: str | None  # None stands for any whitespace
    first_line: int  # the first line after the header, counted from 0
    width: int  # the number of columns
    names: list[bytes] | None = None  # of the columns
    # Only a GSLIB header gives the next three. Each lists x, y and z.
    shape: tuple[int, ...] = ()
    origin: list[float] | None = None
    block_size: list[float] | None = None
    units: list[str] = field(default_factory=list)  # of the columns, if a row under the names gives them
    # Further columns that are stored in the names of folders. Each maps a shard's path to its value.
    in_folders: dict[str, dict[str, str]] = field(default_factory=dict)


def _decoded(fields: list[bytes]) -> list[str]:
    """Return the fields as strings, with a replacement character for any invalid UTF-8."""
    return [one.decode(errors="replace") for one in fields]


def _count_numbers(fields: list[bytes]) -> int:
    """Return how many of the fields are numbers, including losses that are written as (800) or 800-."""
    return sum(map(is_amount, fields))


def _names_the_axes(fields: list[bytes]) -> bool:
    """Return whether a row has names for the columns of x, y and z, and so is a block model's header."""
    axes, _ = axes_among(_decoded(fields))
    return bool(axes)


def _split_first_lines(text: TextFile, settings: Settings) -> Table:
    """Split the first lines into fields, at the user's delimiter or else at the one that gives most numbers.

    With `--shape`, a line such as `1,5` is taken for one value with a decimal comma, and is not split.
    """
    if settings.delimiter:
        return split_sample(text.sample_lines, settings.delimiter)
    tables = [split_lines(text.sample_lines[:_GUESSING_LINES], delimiter) for delimiter in DELIMITERS]
    counts = [sum(map(_count_numbers, list(table.rows.values())[-_DELIMITER_ROWS:])) for table in tables]
    best = tables[counts.index(max(counts))]
    # The first of the DELIMITERS is the semicolon, which leaves a value with a decimal comma whole.
    has_decimal_commas = (
        settings.shape
        and best.delimiter == ","
        and best.width == 2
        and counts[0] == min(len(best.rows), _DELIMITER_ROWS)
        and len(next(iter(best.rows.values()))) <= 2
    )
    return tables[0] if has_decimal_commas else best


def _gslib_layout(text: TextFile) -> _Layout | None:
    """Return the layout of a GSLIB file, or None if the text is not one.

    Such a file starts with a title, a line with the number of columns, and a line for each column's name.
    """
    lines = text.sample_lines
    if len(lines) < 4:
        return None
    counts = lines[1].split()
    if not counts or not counts[0].isdigit():
        return None
    width = int(counts[0])
    names = [line.strip() for line in lines[2 : 2 + width]]
    if not 0 < width < len(lines) - 2 or not all(re.match(rb'"?[^\d\s.,;+"-]', name) for name in names):
        return None
    first_row = lines[2 + width].split()
    if len(first_row) != width or not all(map(is_amount, first_row)):
        return None
    layout = _Layout("gslib", None, 2 + width, width, names)
    _read_gslib_grid(text, layout, counts)
    return layout


def _read_gslib_grid(text: TextFile, layout: _Layout, fields: list[bytes]) -> None:
    """Fill in the layout's grid from the `fields` of a GSLIB file's second line, as far as they describe it.

    After the number of columns may come the grid's shape, origin and block size, with three numbers each, and
    the number of realizations. A file with all of those and several realizations raises an InputError.
    """
    if len(fields) >= 4 and all(map(bytes.isdigit, fields[1:4])):
        layout.shape = tuple(map(int, fields[1:4]))
    if layout.shape and len(fields) >= 10 and all(map(is_number, fields[4:10])):
        numbers = [float(parse(one, notation_of(fields[4:10], None, None))) for one in fields[4:10]]
        layout.origin, layout.block_size = numbers[:3], numbers[3:]
        if not all(0 < size < math.inf for size in layout.block_size):
            raise text.error(1, f"the blocks' sizes must be positive, not {layout.block_size}")
    realizations = fields[-1] if layout.shape and len(fields) in (5, 11) else b"1"
    if realizations.isdigit() and int(realizations) > 1 and layout.origin:
        raise text.error(
            1, f"it holds {int(realizations)} realizations: save the one to plan in its own file"
        )


def _skip_descriptions(layout: _Layout, rows: dict[int, list[bytes]]) -> None:
    """Move `layout.first_line` past the rows under the header that describe columns, and note their units.

    Those are one row of units, or the rows that Vulcan starts with "Variable". `rows` has the fields of the
    first lines, by line number.
    """
    for line, row in rows.items():
        if line < layout.first_line:
            continue
        is_vulcan = row[0].lower().startswith(b"variable ")
        if not is_vulcan and (layout.units or any(map(is_amount, row)) or row == layout.names):
            return
        layout.first_line = line + 1
        if not is_vulcan or row[0].lower().startswith(b"variable desc"):
            units = [b"", *row[1:]] if is_vulcan else row
            layout.units = [unit.strip(" ()[]") for unit in _decoded(units)]


def _find_header(
    text: TextFile, table: Table, rows_above: list[tuple[int, list[bytes]]], numbers_line: int
) -> tuple[int, list[bytes]] | None:
    """Return the number of the line after a table's header and the names in that header, or None.

    The numbers start at `numbers_line`, and `rows_above` has the line number and the fields of each earlier
    row. The last row that names the axes is the header, even if it is a comment just above the numbers.
    Failing that, a row of full width just above the numbers is.
    """
    candidates = [(line + 1, fields) for line, fields in rows_above]
    line_above = text.sample_lines[max(numbers_line - 1, 0) : numbers_line]
    uncommented = [line.lstrip(b"#% ") for line in line_above if line[:1] in b"#%"]
    in_comment = [(numbers_line, row) for row in split_lines(uncommented, table.delimiter).rows.values()]
    with_axes = [(line, fields) for line, fields in candidates + in_comment if _names_the_axes(fields)]
    if with_axes:
        return with_axes[-1]
    # Of two full rows just above the numbers, the first has the names if the second has units.
    full = [(line, fields) for line, fields in candidates[-2:] if len(fields) >= table.width]
    if len(full) == 2 and any(unit_named(one.strip(" ()[]")) for one in _decoded(full[1][1])):
        return full[0]
    if candidates and candidates[-1] in full:
        return candidates[-1]
    return None


def _find_layout(text: TextFile, settings: Settings) -> _Layout:
    """Return the layout of a GSLIB file, a table or a list of bare values, judged by its first lines."""
    if layout := _gslib_layout(text):
        return layout
    table = _split_first_lines(text, settings)
    if not table.rows:
        raise InputError(f"{text.path}: the file lists no blocks")
    if table.has_quoted_break and table.delimiter:
        text.join_quoted_lines(table.delimiter)
    rows = list(table.rows.items())[:_MAX_TITLE_ROWS]
    counts = [_count_numbers(fields) for _, fields in rows]
    most = max(counts)
    if not most and text.sample_is_whole and not isinstance(text, ShardedText):
        raise InputError(f"{text.path}: the file lists no blocks: it has no rows with numbers")
    # The blocks start at the first row that has over half as many numbers as any. Above stand the titles.
    first = next(k for k, count in enumerate(counts) if 2 * count > most or not most)
    numbers_line = rows[first][0]
    header = _find_header(text, table, rows[:first], numbers_line)
    if header is None:
        return _Layout("table", table.delimiter, numbers_line if table.width > 1 else 0, table.width)
    first_line, names = header
    layout = _Layout("table", table.delimiter, first_line, max(len(names), table.width), names)
    if _names_the_axes(names) or layout.width > 1:
        _skip_descriptions(layout, table.rows)
    return layout


def looks_like_blocks(text: TextFile) -> bool:
    """Return whether the first lines of a text look like a block model. Not collective.

    Without a header, rows of two or three fields do not count, since a list of arcs has those.
    """
    if re.search(rb"(?im)^\s*NBLOCKS\s*:", text.sample[:4096]):
        return True
    layout = _find_layout(text, Settings(""))
    if layout.names:
        return layout.format == "gslib" or _names_the_axes(layout.names)
    rows = split_lines(text.sample_lines, layout.delimiter).rows.values()
    return layout.width not in (2, 3) and all(len(row) == layout.width and is_amount(row[-1]) for row in rows)


def _data_rows(block: Block, layout: _Layout, roles: Roles) -> Array:
    """Return the indices of the lines in a run of text that hold data.

    This leaves out blank lines, comments, MineLib's closing EOF, and the copies of the header that appear
    where files were laid end to end.
    """
    rows = block.rows()
    skipped = [b"EOF"] if layout.format == "upit" else layout.names
    if not skipped or not block.contains(max(skipped, key=len)):
        return rows
    column = min(roles.value, len(skipped) - 1)
    suspects = rows[block.words(rows, column) == skipped[column]]
    matches = [row for row in suspects.tolist() if block.fields(row) == skipped]
    return np.setdiff1d(rows, matches, assume_unique=True)


def _check_rows(block: Block, rows: Array, layout: _Layout, roles: Roles, syntax: Syntax) -> None:
    """Raise an error for a row with too few or too many fields, or for a comment that looks like data."""
    used = [k for k in roles.used if k < layout.width]
    min_fields = max(used, default=0) + 1 if layout.delimiter else layout.width
    block.require(rows, block.count[rows] >= min_fields, f"expected {min_fields} fields")
    block.require(
        rows, block.count[rows] <= layout.width, f"expected {layout.width} fields like the first lines"
    )
    if block.is_comment.any() and roles.axes:
        # A row whose first field starts with a comment mark would be dropped silently, and become air.
        uncommented = block.with_syntax(syntax._replace(marked_names=True))
        for row in np.flatnonzero(block.is_comment & (uncommented.count >= min_fields)).tolist():
            fields = uncommented.fields(row)
            if all(is_amount(fields[k]) for k in used):
                raise block.error(
                    row,
                    f"{shown(fields[0])} starts a comment, but this looks like a block: put "
                    "it in double quotes, or delete the line",
                )


def _find_syntax(text: TextFile, layout: _Layout, roles: Roles, decimal: str | None) -> Syntax:
    """Return the syntax for parsing the rows. Its decimal mark is `decimal`, or else guessed from a sample.

    Add a doubt to the text if it has semicolons, and a value's point may separate thousands.
    """
    lines = text.sample_lines[layout.first_line :][:_GUESSING_LINES]
    sample = split_lines(lines, layout.delimiter).rows.values()
    numbers = (with_sign(row[k]) for row in sample for k in roles.used if k < len(row))
    notation = notation_of(numbers, layout.delimiter, decimal)
    values = [row[roles.value] for row in sample if roles.value < len(row)]
    ambiguous = possible_thousands(values, notation)
    if ambiguous and layout.delimiter == ";":
        text.doubt(None, f"the point in {shown(ambiguous)} is read as a decimal mark: --decimal settles it")
    return Syntax(layout.delimiter, notation, layout.first_line)


def _folder_number(layout: _Layout, text: TextFile, column: int) -> float:
    """Return the number that a folder's name, such as z=15, gives the shard that is being read.

    `column` is a position among `layout.in_folders`.
    """
    assert isinstance(text, ShardedText)
    name = list(layout.in_folders)[column]
    value = layout.in_folders[name][text.current_shard]
    try:
        return float(value)
    except ValueError:
        raise InputError(f"{text.path}: the folder {name}={value} does not give a number") from None


@retry_on_quoted_break
def _read_columns(
    text: TextFile, layout: _Layout, roles: Roles, syntax: Syntax
) -> tuple[list[Array], Array, int]:
    """Parse this rank's part of the text into columns of floats. Collective.

    Return the columns of `roles.used`, followed by the ids for a MineLib file; the line of each row, counted
    among this rank's lines; and the number of lines in the text before this rank's.
    """
    used = roles.used
    titles = ["the value"] + ["the coordinate"] * len(roles.axes) + ["the size"] * len(roles.sizes)
    titles += [f"the entry for --{role}" for role in roles.others]
    if layout.format == "upit":
        used, titles = [*used, 0], [*titles, "the id"]
    parts_by_column: list[list[Array]] = [[] for _ in used]
    line_numbers, num_lines = [], 0
    with scan(text, syntax) as blocks:
        for block in blocks:
            rows = _data_rows(block, layout, roles)
            _check_rows(block, rows, layout, roles, syntax)
            for parts, k, title in zip(parts_by_column, used, titles, strict=True):
                if k < layout.width:
                    parts.append(block.numbers(rows, k, title))
                else:
                    parts.append(np.full(len(rows), _folder_number(layout, text, k - layout.width)))
            line_numbers.append(block.first_line + rows)
            num_lines += block.num_lines
    lines_before = layout.first_line + text.team.start_of(num_lines)
    return [joined(parts, float) for parts in parts_by_column], joined(line_numbers), lines_before


def _doubts_of_first_lines(
    text: TextFile, layout: _Layout, names: list[str] | None, roles: Roles, settings: Settings
) -> list[str]:
    """Return the warnings that a block model's title, header and first row give cause for."""
    lines = text.sample_lines[layout.first_line :][:_MAX_TITLE_ROWS]
    first_row = _decoded(next(iter(split_lines(lines, layout.delimiter).rows.values()), []))
    doubts = doubts_of_header(str(text.path), names, layout.units, first_row, roles) if names else []
    doubts += doubts_of_title(str(text.path), _decoded(text.sample_lines[: layout.first_line]))
    if layout.shape and settings.shape and tuple(settings.shape) != layout.shape:
        doubts.append(
            f"{text.path}: --shape is taken, though its header says {dimensions_text(layout.shape)}"
        )
    return doubts


def read(text: TextFile, settings: Settings) -> Rows:
    """Read this rank's rows of a block model from text in any of the known layouts. Collective."""
    upit = minelib.header_of(text)
    if upit:
        layout = _Layout("upit", None, upit.first_line, 2, [b"id", b"value"])
    else:
        layout = _find_layout(text, settings)
    names = _decoded(layout.names) if layout.names else None
    needs_axes = not (settings.shape or settings.precedence or layout.shape or upit)
    if names and isinstance(text, ShardedText):
        layout.in_folders = folder_columns(text.shards, names)
    if names:
        unnamed = [""] * (layout.width - len(names))
        names += [*unnamed, *layout.in_folders]
    try:
        width = layout.width + len(layout.in_folders)
        if upit and (settings.revenue or settings.tonnes):
            raise InputError("a .upit file has only the blocks' values, so it takes no --revenue or --tonnes")
        roles = Roles(value=1) if upit else roles_of(names, width, settings, needs_axes, layout.units)
    except InputError as error:
        raise text.error(max(layout.first_line - 1, 0), str(error)) from None
    syntax = _find_syntax(text, layout, roles, settings.decimal)
    if isinstance(text, ShardedText):
        # No lines need skipping at the start of a later shard. `_data_rows` drops a copy of the header, and
        # any other header fails to parse as a row.
        text.preamble_of = lambda shard: 0
    columns, own_lines, lines_before = _read_columns(text, layout, roles, syntax)
    header_doubts = _doubts_of_first_lines(text, layout, names, roles, settings)
    for doubt in [*text.doubts, *header_doubts]:
        warn(text.team, doubt)
    ids = columns.pop() if upit else None
    table = TextTable(
        text,
        syntax,
        rows_in=lambda block: _data_rows(block, layout, roles),
        num_rows=len(own_lines),
        width=layout.width,
        names=layout.names or [],
        roles={k: role for role, k in roles.by_name.items()},
        in_folders=layout.in_folders,
    )
    rows = Rows(
        text.team,
        str(text.path),
        "values" if layout.width == 1 and layout.format == "table" else layout.format,
        columns,
        roles,
        names,
        location_of=lambda row: text.location_of_own_line(int(own_lines[row]), lines_before),
        write=table.write,
        ids=ids,
        shape=layout.shape,
        block_size=layout.block_size,
        origin=layout.origin,
        in_folders=list(layout.in_folders),
    )
    if upit and not text.is_sample:
        minelib.check_ids(rows, upit.num_blocks)
    return rows
