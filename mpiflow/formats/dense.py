"""A square matrix as text, perhaps with the vertices' ids along both edges. Entry (i, j) is an arc."""

import numpy as np

from mpiflow.compiled.arrays import narrowed
from mpiflow.formats.common import Arcs, Hints, checked_notation
from mpiflow.text.delimiters import Table, split_sample
from mpiflow.text.fields import Block, Syntax, joining_quoted_lines, scan
from mpiflow.text.file import LineError, TextFile
from mpiflow.text.numbers import is_number

_MAX_LINE_BYTES = 1 << 26


def _labels(table: Table) -> list[bytes] | None:
    """The first row, if the rows below start with its words: in the same order, or as in a pivot table."""
    header, *rows = list(table.rows.values()) or [[]]
    width, starts = max(map(len, rows), default=0), [row[0] for row in rows]
    labels = header[1:] if len(header) >= width else header
    is_marked = len(header) < width or not header[0] or not all(map(is_number, header)) if rows else False
    if not is_marked or len(set(labels)) < len(labels) or len(set(starts)) < len(starts):
        return None
    if starts == labels[: len(rows)]:
        return labels if len(rows) >= min(len(labels), 20) > 1 or 2 * len(rows) > len(labels) > 3 else None
    is_numbered = not header[0] and labels == [
        b"%d" % k for k in range(len(labels))
    ]  # as pandas names columns
    shared = len(set(starts) & set(labels))
    is_numeric = all(not one or is_number(one) for row in rows for one in row[1:50])
    return (
        labels
        if is_numeric and not is_numbered and shared > 1 and 2 * shared >= min(len(rows), len(labels))
        else None
    )


def is_labelled(text: TextFile, hints: Hints) -> bool:
    return _labels(split_sample(text.sample_lines[:40], hints.delimiter)) is not None


@joining_quoted_lines
def read(text: TextFile, hints: Hints) -> Arcs:
    table, team = split_sample(text.sample_lines[:40], hints.delimiter), text.team
    labels, first = _labels(table), next(iter(table.rows), 0)
    size, lead = len(labels) if labels else table.width, int(bool(labels))
    entries = dict(enumerate(one for row in list(table.rows.values())[lead:] for one in row[lead:][:50]))
    notation = checked_notation(text, entries, table.delimiter, hints.decimal)
    arcs, count = Arcs(num_vertices=size, columns={"layout": "matrix"}), 0
    starts: list[bytes] = []
    with scan(text, Syntax(table.delimiter, notation, first + lead, _MAX_LINE_BYTES)) as blocks:
        for block in blocks:
            rows = block.rows()
            width = block.count[rows] - lead
            block.require(
                rows, width <= size if table.delimiter else width == size, f"expected {size} entries"
            )
            row = np.arange(len(rows)).repeat(width)
            column = np.arange(len(row)) - (width.cumsum() - width)[row]
            filled = ~block.are_empty(rows[row], column + lead)
            row, column = row[filled], column[filled]
            values = block.capacities(rows[row], column + lead)
            arcs.add(count + row[values != 0], narrowed(column[values != 0]), values[values != 0], block)
            starts += block.words(rows, 0).tolist() if labels else []
            count += len(rows)
    offsets = team.offsets(count)
    if not labels:
        if offsets[-1] != size:
            raise text.error(first, f"a matrix of {size} columns needs as many rows; it has {offsets[-1]}")
        arcs.tails = [narrowed(tail + offsets[team.rank]) for tail in arcs.tails]
        return arcs
    every_start = sum(team.gather(starts), [])
    if len(every_start) < size and every_start == labels[: len(every_start)]:
        text.doubt(first, f"the matrix has {size} columns, but only {len(every_start)} rows: is it cut off?")
    words = labels + every_start
    block = Block(b"".join(b'"%b"\n' % word for word in words), Syntax(","))
    is_plain = hints.ids != "names" and all(
        one.isdigit() and (one == b"0" or one[:1] != b"0") for one in words
    )
    try:
        if b"" in words:
            raise LineError(None, "a row or a column of the matrix has no label")
        ids = (block.integers if is_plain else block.names)(np.arange(len(words)), 0, "vertex")
    except LineError as error:
        raise text.error(first, error.message) from None
    arcs.tails = [ids[size + offsets[team.rank] + tail] for tail in arcs.tails]
    arcs.heads = [ids[head] for head in arcs.heads]
    arcs.number_ids(team, [ids])
    return arcs
