"""A square matrix as text, perhaps with the vertices' ids along both edges. Entry (i, j) is an arc."""

import numpy as np

from mpiflow.compiled.arrays import narrowed
from mpiflow.formats.common import Arcs, Hints, checked_notation
from mpiflow.graph.table import alike
from mpiflow.text.delimiters import Table, split_sample
from mpiflow.text.fields import Block, Syntax, joining_quoted_lines, scan
from mpiflow.text.file import LineError, TextFile
from mpiflow.text.numbers import is_number

_MAX_LINE_BYTES = 1 << 26


def _labels(table: Table) -> list[bytes] | None:
    """The first row, if the rows below start with the same words."""
    header, *rows = list(table.rows.values()) or [[]]
    width = max(map(len, rows), default=0)
    labels = header[1:] if len(header) >= width else header
    is_marked = len(header) < width or not header[0] or not all(map(is_number, header)) if rows else False
    matches = [row[0] for row in rows] == labels[: len(rows)] and len(set(labels)) == len(labels)
    return labels if is_marked and matches and len(rows) >= min(len(labels), 20) > 1 else None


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
    if offsets[-1] != size or team.any(
        labels and starts != labels[offsets[team.rank] : offsets[team.rank + 1]]
    ):
        raise text.error(
            first, f"a matrix of {size} columns needs as many rows in the same order; it has {offsets[-1]}"
        )
    arcs.tails = [narrowed(tail + offsets[team.rank]) for tail in arcs.tails]
    if labels:
        block = Block(b"".join(b'"%b"\n' % label for label in labels), Syntax(","))
        try:
            is_plain = hints.ids != "names" and all(
                one.isdigit() and (one == b"0" or one[:1] != b"0") for one in labels
            )
            (ids,) = alike(
                team, [(block.integers if is_plain else block.names)(np.arange(size), 0, "vertex")]
            )
        except LineError as error:
            raise text.error(first, error.message) from None
        arcs.tails, arcs.heads = ([ids[piece] for piece in pieces] for pieces in (arcs.tails, arcs.heads))
        arcs.number_ids(team, [ids])
    return arcs
