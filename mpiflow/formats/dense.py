"""A square matrix as text. Entry (i, j) is the capacity of an arc from i to j, and 0 or nothing means no arc.

A *labelled* matrix has the vertices' ids in its first row and its first column. The reader of edge lists
detects one and passes it here. A matrix without labels must be named with --format.
"""

import numpy as np

from mpiflow.compiled.arrays import Array, narrowed
from mpiflow.formats.common import Arcs, Hints, checked_notation
from mpiflow.formats.format import TextFormat
from mpiflow.text.delimiters import Table, split_sample
from mpiflow.text.fields import Block, Syntax, retry_on_quoted_break, scan
from mpiflow.text.file import LineError, TextFile
from mpiflow.text.numbers import is_number

# A line has an entry for every vertex. A higher limit admits larger matrices, but a line is held whole, so a
# file without line ends would take more memory before it is refused.
_MAX_LINE_BYTES = 1 << 26
# The corner of the matrix that decides its labels and its decimal mark. A larger corner is better evidence,
# but takes longer to split, and every edge list is tested for labels.
_SAMPLE_LINES = 40
_SAMPLE_COLUMNS = 50
# If this many rows start with the labels of the first columns, in order, the match is not taken for chance.
_CONVINCING_ROWS = 20


def is_labelled(text: TextFile, hints: Hints) -> bool:
    """Return whether the file is a matrix with the vertices' ids in its first row and its first column."""
    return _column_labels(_sample_table(text, hints)) is not None


def _sample_table(text: TextFile, hints: Hints) -> Table:
    """Split the first lines of the file into fields."""
    return split_sample(text.sample_lines[:_SAMPLE_LINES], hints.delimiter)


def _column_labels(table: Table) -> list[bytes] | None:
    """Return the ids in a table's first row if it is a labelled matrix, and otherwise None.

    The rows below must start with those ids: either in the same order, or in any order and with gaps, as in a
    pivot table.
    """
    if len(table.rows) < 2:
        return None
    header, *rows = table.rows.values()
    has_corner = len(header) >= max(map(len, rows))  # a field above the labels of the rows
    if has_corner and header[0] and all(map(is_number, header)):
        return None  # Nothing sets the first row apart from a row of entries.
    labels = header[1:] if has_corner else header
    row_labels = [row[0] for row in rows]
    if len(set(labels)) < len(labels) or len(set(row_labels)) < len(row_labels):
        return None

    if row_labels == labels[: len(rows)]:
        has_enough_rows = len(labels) > 1 and len(rows) >= min(len(labels), _CONVINCING_ROWS)
        has_most_rows = len(labels) > 3 and 2 * len(rows) > len(labels)
        return labels if has_enough_rows or has_most_rows else None

    # pandas names the columns of any table 0, 1, 2, and so on, after an empty corner.
    is_numbered = not header[0] and labels == [b"%d" % k for k in range(len(labels))]
    is_numeric = all(not entry or is_number(entry) for row in rows for entry in row[1:_SAMPLE_COLUMNS])
    num_shared = len(set(row_labels) & set(labels))
    shares_half = num_shared > 1 and 2 * num_shared >= min(len(rows), len(labels))
    return labels if is_numeric and shares_half and not is_numbered else None


@retry_on_quoted_break
def read(text: TextFile, hints: Hints) -> Arcs:
    """Return the arcs in this rank's rows of a matrix, with or without labels. Collective."""
    team, table = text.team, _sample_table(text, hints)
    labels = _column_labels(table)
    first_line = next(iter(table.rows), 0)
    size = len(labels) if labels else table.width
    margin = 1 if labels else 0  # the number of rows, and of columns, that hold labels
    sample_rows = list(table.rows.items())[margin:]
    sample_entries = [
        (line, entry) for line, row in sample_rows for entry in row[margin : margin + _SAMPLE_COLUMNS]
    ]
    notation = checked_notation(text, sample_entries, table.delimiter, hints.decimal)

    # Until the scan ends, a tail is the index of its row among this rank's rows.
    arcs = Arcs(num_vertices=size, shown_format="matrix")
    num_own_rows = 0
    own_row_labels: list[bytes] = []
    with scan(text, Syntax(table.delimiter, notation, first_line + margin, _MAX_LINE_BYTES)) as blocks:
        for block in blocks:
            rows = block.rows()
            width = block.count[rows] - margin
            # Between delimiters an entry may be empty, so a row may also end early.
            fits = width <= size if table.delimiter else width == size
            block.require(rows, fits, f"expected {size} entries")
            row = np.arange(len(rows)).repeat(width)
            column = np.arange(len(row)) - (width.cumsum() - width)[row]
            is_filled = ~block.are_empty(rows[row], column + margin)
            row, column = row[is_filled], column[is_filled]
            values = block.capacities(rows[row], column + margin)
            is_arc = values != 0
            arcs.add(num_own_rows + row[is_arc], narrowed(column[is_arc]), values[is_arc], block)
            if labels:
                own_row_labels += block.words(rows, 0).tolist()
            num_own_rows += len(rows)
    row_offsets = team.offsets(num_own_rows)
    first_own_row = row_offsets[team.rank]

    if not labels:
        if row_offsets[-1] != size:
            raise text.error(
                first_line, f"a matrix of {size} columns needs as many rows; it has {row_offsets[-1]}"
            )
        arcs.tails = [narrowed(tail + first_own_row) for tail in arcs.tails]
        return arcs
    row_labels = [label for of_rank in team.gather(own_row_labels) for label in of_rank]
    if len(row_labels) < size and row_labels == labels[: len(row_labels)]:
        text.doubt(
            first_line, f"the matrix has {size} columns, but only {len(row_labels)} rows: is it cut off?"
        )
    try:
        ids = _ids_of_labels(labels + row_labels, hints)
    except LineError as error:
        raise text.error(first_line, error.message) from None
    column_ids, row_ids = ids[:size], ids[size:]
    arcs.tails = [row_ids[first_own_row + tail] for tail in arcs.tails]
    arcs.heads = [column_ids[head] for head in arcs.heads]
    arcs.number_ids(team, [ids])
    return arcs


def _ids_of_labels(labels: list[bytes], hints: Hints) -> Array:
    """Return a matrix's labels as integers if all are digits without leading zeros, and otherwise as names.

    They pass through a `Block`, so that they are checked and normalised like the ids in any other text.
    """
    if b"" in labels:
        raise LineError(None, "a row or a column of the matrix has no label")
    block = Block(b"".join(b'"%b"\n' % label for label in labels), Syntax(","))
    are_integers = all(label.isdigit() and (label == b"0" or not label.startswith(b"0")) for label in labels)
    read_ids = block.integers if are_integers and hints.ids != "names" else block.names
    return read_ids(np.arange(len(labels)), 0, "vertex")


FORMAT = TextFormat(name="matrix", recognises=None, read=read)
