"""Block models as text: tables, GSLIB, bare values and MineLib's values. All collective."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, joined
from mpiflow.errors import InputError, warn
from mpiflow.formats.writing import delimiter_for, write_text
from mpiflow.formats.writing import lines as text_lines
from mpiflow.models import minelib
from mpiflow.models.blocks import Roles, Rows, Settings, axes_among, new_names, roles_of
from mpiflow.text.delimiters import DELIMITERS, Table, split_lines, split_sample
from mpiflow.text.fields import Block, Syntax, joining_quoted_lines, scan, shown
from mpiflow.text.file import TextFile
from mpiflow.text.numbers import is_number, notation_of, possible_thousands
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


def _split(text: TextFile, settings: Settings) -> Table:
    """By the delimiter that gives the most numbers. Bare values with decimal commas are not split."""
    if settings.delimiter:
        return split_sample(text.sample_lines, settings.delimiter)
    tables = [split_lines(text.sample_lines[:1000], one) for one in DELIMITERS]
    counts = [
        sum(map(is_number, (one for row in list(table.rows.values())[-8:] for one in row)))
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
    if len(lines[2 + width].split()) != width or not all(map(is_number, lines[2 + width].split())):
        return None
    has_shape = len(counts) >= 4 and all(map(bytes.isdigit, counts[1:4]))
    return _Layout("gslib", None, 2 + width, width, names, tuple(map(int, counts[1:4])) if has_shape else ())


def _layout(text: TextFile, settings: Settings) -> _Layout:
    if layout := _gslib(text):
        return layout
    table = _split(text, settings)
    if not table.rows:
        raise InputError(f"{text.path}: the file lists no blocks")
    if table.has_quoted_break and table.delimiter:
        text.join_quoted_lines(table.delimiter)
    rows = list(table.rows.items())[:_TITLE_LINES]
    most = max(sum(map(is_number, row)) for _, row in rows)
    # The rows start where there are about as many numbers as any line has. What stands above is a title.
    first = next(k for k, (_, row) in enumerate(rows) if 2 * sum(map(is_number, row)) > most or not most)
    line, comments = rows[first][0], text.sample_lines[max(rows[first][0] - 1, 0) : rows[first][0]]
    above = [(number + 1, row) for number, row in rows[:first]]
    above += [
        (line, row)
        for row in split_lines(
            [one.lstrip(b"#% ") for one in comments if one[:1] in b"#%"], table.delimiter
        ).rows.values()
    ]
    headers = [one for one in above if axes_among(_texts(one[1]))[0]]
    headers = headers or [one for one in above[:first][-1:] if len(one[1]) >= table.width]
    if not headers:
        return _Layout("table", table.delimiter, line if table.width > 1 else 0, table.width)
    return _Layout(
        "table", table.delimiter, headers[-1][0], max(len(headers[-1][1]), table.width), headers[-1][1]
    )


def looks_like_blocks(text: TextFile) -> bool:
    """Not collective."""
    if re.search(rb"(?im)^\s*NBLOCKS\s*:", text.sample[:4096]):
        return True
    layout = _layout(text, Settings(""))
    if layout.names:
        return layout.format == "gslib" or bool(axes_among(_texts(layout.names))[0])
    rows = split_lines(text.sample_lines, layout.delimiter).rows.values()
    return layout.width not in (2, 3) and all(len(row) == layout.width and is_number(row[-1]) for row in rows)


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
    least = max(roles.used) + 1 if layout.delimiter else layout.width
    block.require(rows, block.count[rows] >= least, f"expected {least} fields")
    block.require(
        rows, block.count[rows] <= layout.width, f"expected {layout.width} fields like the first lines"
    )
    if block.is_comment.any() and roles.axes:
        marked = block.with_syntax(syntax._replace(marked_names=True))
        for row in np.flatnonzero(block.is_comment & (marked.count > max(roles.used))).tolist():
            if all(is_number(marked.fields(row)[k]) for k in roles.used):
                raise block.error(
                    row,
                    f"{shown(marked.fields(row)[0])} starts a comment, but this looks like a block: put "
                    "it in double quotes, or delete the line",
                )


def as_cell(field: bytes, delimiter: bytes) -> bytes:
    """As a spreadsheet shows it and does not run it. Quotes inside are doubled already if it was quoted."""
    field = b"'" * (field.lstrip().startswith(_TRIGGERS) and not is_number(field)) + field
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
    return [*names, *[b""] * (layout.width - len(names)), *map(str.encode, new_names(added, _texts(names)))]


def _syntax(text: TextFile, layout: _Layout, roles: Roles, decimal: str | None) -> Syntax:
    sample = split_lines(text.sample_lines[layout.first_line :][:1000], layout.delimiter).rows.values()
    notation = notation_of(
        (row[k] for row in sample for k in roles.used if k < len(row)), layout.delimiter, decimal
    )
    values = [row[roles.value] for row in sample if roles.value < len(row)]
    if (number := possible_thousands(values, notation)) and layout.delimiter == ";":
        text.doubt(None, f"the point in {shown(number)} is read as a decimal mark: --decimal settles it")
    return Syntax(layout.delimiter, notation, layout.first_line)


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
                column.append(block.numbers(rows, k, title))
            numbers.append(block.first_line + rows)
            count += block.num_lines
    before = layout.first_line + int(text.team.offsets(count)[text.team.rank])
    return [joined(column, float) for column in pieces], joined(numbers), before


def read(text: TextFile, settings: Settings) -> Rows:
    upit = minelib.header_of(text)
    layout = _Layout("upit", None, upit[0], 2, [b"id", b"value"]) if upit else _layout(text, settings)
    names = _texts(layout.names) if layout.names else None
    needs_axes = not (settings.shape or settings.precedence or layout.shape or upit)
    try:
        roles = Roles(1) if upit else roles_of(names, layout.width, settings, needs_axes)
    except InputError as error:
        raise text.error(max(layout.first_line - 1, 0), str(error)) from None
    syntax = _syntax(text, layout, roles, settings.decimal)
    if isinstance(text, ShardedText):
        text.preamble_of = lambda shard: 0  # its header is skipped as a repeated one, and any other is no row
    columns, own_lines, before = _read_columns(text, layout, roles, syntax)
    for doubt in text.doubts:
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
                    ends = _ends(cells, delimiter, mark)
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
    )
    if upit:
        minelib.check_ids(rows, upit[1])
    return rows
