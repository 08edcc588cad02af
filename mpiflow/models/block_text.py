"""Block models as text: tables, GSLIB, bare values and MineLib's values. All collective."""

import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, joined
from mpiflow.errors import InputError, warn
from mpiflow.formats.writing import delimiter_for, write_text
from mpiflow.formats.writing import lines as text_lines
from mpiflow.models import minelib
from mpiflow.models.block_doubts import doubts_of_header, doubts_of_title
from mpiflow.models.blocks import Roles, Rows, Settings, axes_among, folder_columns, new_names, roles_of
from mpiflow.models.geometry import unit_named
from mpiflow.models.model import by
from mpiflow.text.delimiters import DELIMITERS, Table, split_lines, split_sample
from mpiflow.text.fields import Block, Syntax, joining_quoted_lines, scan, shown
from mpiflow.text.file import TextFile
from mpiflow.text.numbers import is_amount, is_number, notation_of, parse, possible_thousands, with_sign
from mpiflow.text.shards import ShardedText

_TITLE_LINES = 20
_TRIGGERS = (b"=", b"+", b"-", b"@")  # with which a spreadsheet takes a cell for a formula
# A block without any of this can be split and joined plainly.
_NEEDS_CARE = re.compile(rb'["=@#]|[+-](?![\d.,]+(?:[eE][+-]?\d+)? *(?:[;\t,| \r\n]))')


@dataclass
class _Layout:
    format: str
    delimiter: str | None
    first_line: int
    width: int
    names: list[bytes] | None = None
    shape: tuple[int, ...] = ()
    origin: list[float] | None = None
    block_size: list[float] | None = None
    units: list[str] = field(default_factory=list)
    in_folders: dict[str, dict[str, str]] = field(default_factory=dict)  # further columns, by shard

    def folder_cells(self, text: TextFile) -> list[bytes]:
        """Return the values of those columns for the block of lines that was read last."""
        shard = text.current_shard if isinstance(text, ShardedText) else ""
        return [column[shard].encode() for column in self.in_folders.values()]


def _split(text: TextFile, settings: Settings) -> Table:
    """By the delimiter that gives the most numbers. Bare values with decimal commas are not split."""
    if settings.delimiter:
        return split_sample(text.sample_lines, settings.delimiter)
    tables = [split_lines(text.sample_lines[:1000], one) for one in DELIMITERS]
    counts = [
        sum(map(is_amount, (one for row in list(table.rows.values())[-8:] for one in row)))
        for table in tables
    ]
    best = tables[counts.index(max(counts))]
    is_bare = (
        settings.shape and best.delimiter == "," and best.width == 2 and counts[0] == min(len(best.rows), 8)
    )
    return tables[0] if is_bare and len(next(iter(best.rows.values()))) <= 2 else best


def _gslib(text: TextFile) -> _Layout | None:
    """A title, the number of columns and perhaps the grid's size, and then each column's name on a line."""
    lines = text.sample_lines
    if len(lines) < 4 or not (counts := lines[1].split()) or not counts[0].isdigit():
        return None
    width = int(counts[0])
    names = [line.strip() for line in lines[2 : 2 + width]]
    if not 0 < width < len(lines) - 2 or not all(re.match(rb'"?[^\d\s.,;+"-]', name) for name in names):
        return None
    if len(lines[2 + width].split()) != width or not all(map(is_amount, lines[2 + width].split())):
        return None
    layout = _Layout("gslib", None, 2 + width, width, names)
    if len(counts) >= 4 and all(map(bytes.isdigit, counts[1:4])):
        layout.shape = tuple(map(int, counts[1:4]))
    if layout.shape and len(counts) >= 10 and all(map(is_number, counts[4:10])):
        numbers = [float(parse(one, notation_of(counts[4:10], None, None))) for one in counts[4:10]]
        layout.origin, layout.block_size = numbers[:3], numbers[3:]
        if not all(0 < one < math.inf for one in layout.block_size):
            raise text.error(1, f"the blocks' sizes must be positive, not {layout.block_size}")
    realizations = counts[-1] if layout.shape and len(counts) in (5, 11) else b"1"
    if realizations.isdigit() and int(realizations) > 1 and layout.origin:
        raise text.error(
            1, f"it holds {int(realizations)} realizations: save the one to plan in its own file"
        )
    return layout


def _skip_descriptions(layout: _Layout, rows: dict[int, list[bytes]]) -> None:
    """Start after a row of units under the header, and after Vulcan's rows about its variables."""
    for line, row in rows.items():
        if line < layout.first_line:
            continue
        is_vulcan = row[0].lower().startswith(b"variable ")
        if not is_vulcan and (layout.units or any(map(is_amount, row)) or row == layout.names):
            return
        layout.first_line = line + 1
        if not is_vulcan or row[0].lower().startswith(b"variable desc"):
            layout.units = [one.strip(" ()[]") for one in _texts([b"" if is_vulcan else row[0], *row[1:]])]


def _layout(text: TextFile, settings: Settings) -> _Layout:
    if layout := _gslib(text):
        return layout
    table = _split(text, settings)
    if not table.rows:
        raise InputError(f"{text.path}: the file lists no blocks")
    if table.has_quoted_break and table.delimiter:
        text.join_quoted_lines(table.delimiter)
    rows = list(table.rows.items())[:_TITLE_LINES]
    most = max(sum(map(is_amount, row)) for _, row in rows)
    if not most and text.sample_is_whole and not isinstance(text, ShardedText):
        raise InputError(f"{text.path}: the file lists no blocks: it has no rows with numbers")
    # The rows start where there are about as many numbers as any line has. What stands above is a title.
    first = next(k for k, (_, row) in enumerate(rows) if 2 * sum(map(is_amount, row)) > most or not most)
    line, comments = rows[first][0], text.sample_lines[max(rows[first][0] - 1, 0) : rows[first][0]]
    above = [(number + 1, row) for number, row in rows[:first]]
    above += [
        (line, row)
        for row in split_lines(
            [one.lstrip(b"#% ") for one in comments if one[:1] in b"#%"], table.delimiter
        ).rows.values()
    ]
    headers = [one for one in above if axes_among(_texts(one[1]))[0]]
    # Of the full rows just above the numbers, the first has the names if the second has units.
    full = [one for one in above[:first][-2:] if len(one[1]) >= table.width]
    has_units = len(full) == 2 and any(unit_named(one.strip(" ()[]")) for one in _texts(full[1][1]))
    headers = headers or (full[:1] if has_units else [one for one in full if one is above[first - 1]])
    if not headers:
        return _Layout("table", table.delimiter, line if table.width > 1 else 0, table.width)
    line, names = headers[-1]
    layout = _Layout("table", table.delimiter, line, max(len(names), table.width), names)
    if axes_among(_texts(names))[0] or layout.width > 1:
        _skip_descriptions(layout, table.rows)
    return layout


def looks_like_blocks(text: TextFile) -> bool:
    """Not collective."""
    if re.search(rb"(?im)^\s*NBLOCKS\s*:", text.sample[:4096]):
        return True
    layout = _layout(text, Settings(""))
    if layout.names:
        return layout.format == "gslib" or bool(axes_among(_texts(layout.names))[0])
    rows = split_lines(text.sample_lines, layout.delimiter).rows.values()
    return layout.width not in (2, 3) and all(len(row) == layout.width and is_amount(row[-1]) for row in rows)


def _texts(fields: list[bytes]) -> list[str]:
    return [one.decode(errors="replace") for one in fields]


def _rows_of(block: Block, layout: _Layout, roles: Roles) -> Array:
    """Without MineLib's last line, and the headers that files repeat if they were laid end to end."""
    rows = block.rows()
    other = [b"EOF"] if layout.format == "upit" else layout.names
    if other and block.contains(max(other, key=len)):
        suspects = rows[
            block.words(rows, min(roles.value, len(other) - 1)) == other[min(roles.value, len(other) - 1)]
        ]
        rows = np.setdiff1d(
            rows, [row for row in suspects.tolist() if block.fields(row) == other], assume_unique=True
        )
    return rows


def _check_rows(block: Block, rows: Array, layout: _Layout, roles: Roles, syntax: Syntax) -> None:
    used = [k for k in roles.used if k < layout.width]
    least = max(used, default=0) + 1 if layout.delimiter else layout.width
    block.require(rows, block.count[rows] >= least, f"expected {least} fields")
    block.require(
        rows, block.count[rows] <= layout.width, f"expected {layout.width} fields like the first lines"
    )
    if block.is_comment.any() and roles.axes:
        marked = block.with_syntax(syntax._replace(marked_names=True))
        for row in np.flatnonzero(block.is_comment & (marked.count >= least)).tolist():
            if all(is_amount(marked.fields(row)[k]) for k in used):
                raise block.error(
                    row,
                    f"{shown(marked.fields(row)[0])} starts a comment, but this looks like a block: put "
                    "it in double quotes, or delete the line",
                )


def as_cell(field: bytes, delimiter: bytes) -> bytes:
    """As a spreadsheet shows it and does not run it. Quotes inside are doubled already if it was quoted."""
    field = b"'" * (field.lstrip().startswith(_TRIGGERS) and not is_amount(field)) + field
    if re.search(rb'^[#%%]|["\r\n%b]' % re.escape(delimiter), field):
        return b'"' + field.replace(b'""', b'"').replace(b'"', b'""') + b'"'
    return field


def _lines(block: Block, rows: Array, layout: _Layout, delimiter: bytes, ends: list[bytes]) -> bytes:
    own = layout.delimiter.encode() if layout.delimiter else None
    if block.has_match(_NEEDS_CARE) or own != delimiter and block.contains(delimiter):
        cells: Any = ([as_cell(one, delimiter) for one in block.fields(row)] for row in rows.tolist())
    else:
        cells = (line.rstrip(b"\r\x1a").split(own)[: layout.width] for line in block.whole_lines(rows))
    return b"".join(
        delimiter.join(row) + delimiter * (layout.width + 1 - len(row)) + end
        for row, end in zip(cells, ends, strict=True)
    )


def _ends(columns: list[Array], delimiter: bytes, mark: str) -> list[bytes]:
    """The new cells of each row, with the file's own decimal mark where that parts no cell."""
    text = b"".join(text_lines(columns, delimiter))
    return (text if mark.encode() == delimiter else text.replace(b".", mark.encode())).splitlines(
        keepends=True
    )


def _header(layout: _Layout, roles: Roles, added: dict[str, Array]) -> list[bytes]:
    named = {k: role.encode() for role, k in (*zip("xyz", roles.axes, strict=False), ("value", roles.value))}
    names = layout.names or [named.get(k, b"column_%d" % (k + 1)) for k in range(layout.width)]
    names = [*names, *[b""] * (layout.width - len(names)), *map(str.encode, layout.in_folders)]
    return [*names, *map(str.encode, new_names(added, _texts(names)))]


def _syntax(text: TextFile, layout: _Layout, roles: Roles, decimal: str | None) -> Syntax:
    sample = split_lines(text.sample_lines[layout.first_line :][:1000], layout.delimiter).rows.values()
    notation = notation_of(
        (with_sign(row[k]) for row in sample for k in roles.used if k < len(row)), layout.delimiter, decimal
    )
    values = [row[roles.value] for row in sample if roles.value < len(row)]
    if (number := possible_thousands(values, notation)) and layout.delimiter == ";":
        text.doubt(None, f"the point in {shown(number)} is read as a decimal mark: --decimal settles it")
    return Syntax(layout.delimiter, notation, layout.first_line)


def _folder_number(layout: _Layout, text: TextFile, column: int) -> float:
    try:
        return float(layout.folder_cells(text)[column])
    except ValueError:
        name, value = list(layout.in_folders)[column], layout.folder_cells(text)[column].decode()
        raise InputError(f"{text.path}: the folder {name}={value} does not give a number") from None


@joining_quoted_lines
def _read_columns(
    text: TextFile, layout: _Layout, roles: Roles, syntax: Syntax
) -> tuple[list[Array], Array, int]:
    """The used columns and perhaps the ids, each row's line among this rank's, and the lines before those."""
    used = roles.used + [0] * (layout.format == "upit")
    titles = ["the value", *["the coordinate"] * len(roles.axes), *["the size"] * len(roles.sizes), "the id"]
    pieces: list[list[Array]] = [[] for _ in used]
    numbers, count = [], 0
    with scan(text, syntax) as blocks:
        for block in blocks:
            _check_rows(block, rows := _rows_of(block, layout, roles), layout, roles, syntax)
            for column, k, title in zip(pieces, used, titles, strict=False):
                if k < layout.width:
                    column.append(block.numbers(rows, k, title))
                else:
                    column.append(np.full(len(rows), _folder_number(layout, text, k - layout.width)))
            numbers.append(block.first_line + rows)
            count += block.num_lines
    before = layout.first_line + text.team.start_of(count)
    return [joined(column, float) for column in pieces], joined(numbers), before


def read(text: TextFile, settings: Settings) -> Rows:
    upit = minelib.header_of(text)
    layout = _Layout("upit", None, upit[0], 2, [b"id", b"value"]) if upit else _layout(text, settings)
    names = _texts(layout.names) if layout.names else None
    needs_axes = not (settings.shape or settings.precedence or layout.shape or upit)
    if names and isinstance(text, ShardedText):
        layout.in_folders = folder_columns([shard.path for shard in text.shards], names)
    if names:
        names += [*[""] * (layout.width - len(names)), *layout.in_folders]
    try:
        width = layout.width + len(layout.in_folders)
        roles = Roles(1) if upit else roles_of(names, width, settings, needs_axes, layout.units)
    except InputError as error:
        raise text.error(max(layout.first_line - 1, 0), str(error)) from None
    syntax = _syntax(text, layout, roles, settings.decimal)
    if isinstance(text, ShardedText):
        text.preamble_of = lambda shard: 0  # its header is skipped as a repeated one, and any other is no row
    columns, own_lines, before = _read_columns(text, layout, roles, syntax)
    first_rows = split_lines(text.sample_lines[layout.first_line :][:_TITLE_LINES], layout.delimiter).rows
    first_row = _texts(next(iter(first_rows.values()), []))
    of_header = doubts_of_header(str(text.path), names, layout.units, first_row, roles) if names else []
    of_header += doubts_of_title(str(text.path), _texts(text.sample_lines[: layout.first_line]))
    if layout.shape and settings.shape and tuple(settings.shape) != layout.shape:
        of_header.append(f"{text.path}: --shape is taken, though its header says {by(layout.shape)}")
    for doubt in [*text.doubts, *of_header]:
        warn(text.team, doubt)

    def write(path: str, added: dict[str, Array]) -> None:
        # A single column has no delimiter of its own, and needs semicolons only beside decimal commas.
        is_plain = layout.width == 1 and b"," not in text.sample
        mark = "." if is_plain else syntax.notation.mark
        delimiter, done = delimiter_for(path, None if is_plain else layout.delimiter), 0
        pieces = [
            delimiter.join(as_cell(name, delimiter) for name in _header(layout, roles, added)) + b"\n"
        ] * (text.team.rank == 0)
        with scan(text, syntax) as blocks:
            for block in blocks:
                if (done := done + len(own := _rows_of(block, layout, roles))) <= len(own_lines):
                    cells = [column[done - len(own) : done] for column in added.values()]
                    shared = b"".join(
                        as_cell(one, delimiter) + delimiter for one in layout.folder_cells(text)
                    )
                    ends = [shared + end for end in _ends(cells, delimiter, mark)]
                    pieces.append(_lines(block, own, layout, delimiter, ends))
        if text.team.any(done != len(own_lines)):
            raise InputError(f"{text.path}: the file has changed while its pit was being planned")
        write_text(text.team, path, "", iter(pieces))

    kind = "values" if layout.width == 1 and layout.format == "table" else layout.format
    ids = columns.pop() if upit else None
    rows = Rows(
        text.team,
        str(text.path),
        kind,
        columns,
        roles,
        names,
        lambda row: text.place_of_own(int(own_lines[row]), before),
        write,
        ids,
        layout.shape,
        layout.block_size,
        layout.origin,
        list(layout.in_folders),
    )
    if upit:
        minelib.check_ids(rows, upit[1])
    return rows
