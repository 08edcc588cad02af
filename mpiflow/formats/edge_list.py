"""Edge lists: SNAP, CSV and TSV, with any ids, with or without a header and capacities."""

import functools
import re
from dataclasses import dataclass

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats import attribute_list, dense
from mpiflow.formats.common import Arcs, Hints, note_terminals
from mpiflow.formats.layout import Layout, find_layout, preamble_of_shard
from mpiflow.formats.writing import as_cells, delimiter_for, lines, terminal_comments, write_text
from mpiflow.graph.ids import renumber
from mpiflow.graph.qualifiers import two_way_rows
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.table import LOWER_BOUNDS
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath
from mpiflow.text.fields import Block, joining_quoted_lines, scan, shown
from mpiflow.text.file import LineError, TextFile
from mpiflow.text.numbers import is_number
from mpiflow.text.shards import ShardedText

_KONECT_UNDIRECTED = re.compile(rb"\s*%\s*sym\s+\w*(weighted|signed|positive|dynamic)")
_CALLED_UNDIRECTED = re.compile(
    rb"(?im)^[ \t]*[#%](?! mpiflow).*(?<!not )\b(undirected|directed\W+(false|no)\b)"
)


@dataclass
class _Pass:
    """What one reading of the file found on this rank."""

    arcs: Arcs
    rows: int = 0
    has_names: bool = False  # though ids were read as integers
    odd_spelling: bytes | None = None
    has_marked_name: bool = False  # one that starts like a comment


def _check_widths(block: Block, rows: Array, layout: Layout) -> None:
    columns, count = layout.columns, block.count[rows]
    needed = max(columns.tail, columns.head, columns.capacity or 0) + 1
    last = f", up to {layout.names[needed - 1]!r}" if layout.names and needed <= len(layout.names) else ""
    block.require(rows, count >= needed, f"expected {needed} fields{last}")
    if layout.max_width:
        message = f"expected {layout.max_width} fields like the first lines (--columns picks among more)"
        block.require(rows, count <= layout.max_width, message)
    for row in rows[count < layout.min_width][:100]:
        if re.search(rb"  |\t\t", block.line(row)):
            raise block.error(row, "a blank cell shifts the other fields: export the table with a delimiter")
        block.doubt(row, "short", "the line has fewer fields than most, and is read as if it lacked the last")


def _shape_of(word: bytes) -> bytes:
    return re.sub(rb"\d+", b"0", word)


def _hides_a_row(block: Block, rows: Array, layout: Layout) -> bool:
    """Whether a comment is a row whose first field starts with the mark. Either way the user hears of it."""
    columns = layout.columns
    marked = block.with_syntax(layout.syntax._replace(marked_names=True))
    is_wide = marked.count > max(columns.tail, columns.head, columns.capacity or 0)
    for row in np.flatnonzero(block.is_comment & is_wide).tolist():
        fields = marked.fields(row)
        if not (is_number(fields[columns.capacity]) if columns.capacity else len(fields) == layout.max_width):
            continue
        if 0 not in columns.used:
            # The first column labels the rows. Before a label like the others, the mark was put there by
            # hand.
            if not len(rows) or _shape_of(fields[0][1:]) != _shape_of(block.fields(rows[0])[0]):
                return True
        elif is_number(fields[0][1:]) and is_number(fields[columns.head]):
            continue
        block.doubt(
            row, "comment", f"{shown(fields[0])} starts a comment: if it is a name, put it in double quotes"
        )
        return fields[columns.head][:1] in (b"#", b"%")
    return False


def _without_headers(block: Block, rows: Array, layout: Layout) -> Array:
    """Files that were laid end to end repeat their header."""
    header, tail = layout.header, layout.columns.tail
    if not header or all(map(is_number, header)) or not block.contains(max(header, key=len)):
        return rows
    suspects = rows[np.isin(block.words(rows, tail), header)].tolist()
    repeats = [row for row in suspects if set(block.fields(row)) - {b""} == set(header) - {b""}]
    for row in repeats:
        if list(filter(None, block.fields(row))) != list(filter(None, header)):
            raise block.error(row, "this header has the columns in another order than the first")
    return np.setdiff1d(rows, repeats, assume_unique=True) if repeats else rows


def _capacities(block: Block, rows: Array, layout: Layout) -> tuple[Array, Array | None]:
    """From tail to head, and if the table tells, from head to tail."""
    columns, back = layout.columns, None
    if columns.lower is not None:
        block.require(rows, block.capacities_or_none(rows, columns.lower) <= 0, LOWER_BOUNDS)
    if columns.capacity is None:
        capacity = np.ones(len(rows), np.int32)
    elif columns.reverse is None:
        capacity = block.capacities(rows, columns.capacity)
    else:
        capacity = block.capacities_or_none(rows, columns.capacity)
    two_way = two_way_rows(
        columns.qualifiers, lambda k: block.words(rows, k), lambda k, *doubt: block.doubt(rows[k], *doubt)
    )
    if columns.reverse is not None:
        back = block.capacities_or_none(rows, columns.reverse)
    elif two_way is not None:
        back = np.where(two_way, capacity, -1)
    return capacity, back


@joining_quoted_lines
def _read_pass(text: TextFile, layout: Layout, named: bool) -> _Pass:
    found, ends = _Pass(Arcs()), (layout.columns.tail, layout.columns.head)
    with scan(text, layout.syntax) as blocks:
        for block in blocks:
            rows = _without_headers(block, block.rows(), layout)
            if not layout.syntax.marked_names and block.is_comment.any():
                found.has_marked_name |= _hides_a_row(block, rows, layout)
            _check_widths(block, rows, layout)
            capacity, back = _capacities(block, rows, layout)
            try:
                tail, head = ((block.names if named else block.integers)(rows, k, "vertex") for k in ends)
            except LineError:
                if named:
                    raise
                found.has_names = True
                continue
            found.has_marked_name |= named and block.has_unquoted_mark(rows, ends[1])
            found.odd_spelling, found.rows = found.odd_spelling or block.odd_spelling, found.rows + len(rows)
            found.arcs.add(tail, head, capacity, block, back)
    return found


def _count_ids(team: Team, pieces: list[Array]) -> int:
    return team.sum(len(renumber(team, pieces)))


def _check_counts(text: TextFile, layout: Layout, rows: int, arcs: Arcs) -> None:
    if layout.counts and rows not in layout.counts[1]:
        raise text.error(layout.counts[0], f"this line is no arc, nor does it count the {rows} arcs below it")
    if layout.first_row and isinstance(arcs.ids, np.ndarray) and arcs.ids.dtype.kind == "i":
        line, (vertices, *others) = layout.first_row
        largest = text.team.max(arcs.ids[arcs.ids != rows - 1].max(initial=0))
        if (
            rows - 1 in others
            and rows > 3
            and (vertices >= largest or 0 <= arcs.num_vertices - vertices <= 2)
        ):
            text.doubt(
                line, "this line is read as an arc, but may count the others: pass --header or --no-header"
            )


def read_table(text: TextFile, layout: Layout, hints: Hints) -> Arcs:
    team, named = text.team, hints.ids == "names"
    if isinstance(text, ShardedText):
        text.preamble_of = functools.partial(preamble_of_shard, text, layout)
    found = _read_pass(text, layout, named)
    if team.any(found.has_names):
        found = _read_pass(text, layout, named := True)
    if not layout.syntax.marked_names and not layout.syntax.rewrite and team.any(found.has_marked_name):
        text.doubts.clear()  # they were about another layout
        return read_table(text, find_layout(text, hints, marked_names=True), hints)
    arcs = found.arcs
    arcs.number_ids(team)
    if not named and not hints.ids and team.any(found.odd_spelling):
        spelled = _read_pass(text, layout, named=True).arcs
        if _count_ids(team, spelled.tails + spelled.heads) > arcs.num_vertices:
            example = shown(next(filter(None, team.gather(found.odd_spelling))))
            text.doubt(
                None,
                f"ids such as {example} are read as numbers, which makes one vertex of several "
                "spellings: pass --ids names to keep them apart, or --ids numbers",
            )
    _check_counts(text, layout, team.sum(found.rows), arcs)
    arcs.columns = layout.columns.described(layout.names)
    return arcs


def read(text: TextFile, hints: Hints) -> Arcs:
    if not hints.columns and not isinstance(text, ShardedText) and dense.is_labelled(text, hints):
        return dense.read(text, hints)
    layout = attribute_list.find_layout(text, hints) or find_layout(
        text, hints, _starts_with_marked_names(text)
    )
    arcs = read_table(text, layout, hints)
    note_terminals(text, arcs)
    arcs.undirected = bool(_KONECT_UNDIRECTED.match(text.sample))
    if match := _CALLED_UNDIRECTED.search(b"".join(text.sample_lines[: layout.syntax.skipped_lines])):
        line = text.sample.count(b"\n", 0, match.start())
        arcs.said_undirected = f"{text.path}:{line + 1}"
    return arcs


def _starts_with_marked_names(text: TextFile) -> bool:
    """Whether the first rows have such names at both ends, as hashtags do, which no comment has."""
    return len(re.findall(rb"(?m)^[#%]\w[^\s,;|]*[ \t,;|][#%]\w", text.sample[: 1 << 14])) > 1


def _write_table(
    path: FilePath, graph: GraphRecord, preamble: str, arcs: Array | slice, columns: dict[str, Array]
) -> None:
    delimiter = delimiter_for(path)
    columns = {
        name: as_cells(graph.ids_of(getattr(graph, name)[arcs])) for name in ("tail", "head")
    } | columns
    header = preamble + delimiter.decode().join(columns) + "\n"
    write_text(graph.team, path, header, lines(list(columns.values()), delimiter))


def write(path: FilePath, graph: GraphRecord) -> None:
    _write_table(path, graph, terminal_comments(graph, "#"), slice(None), {"capacity": graph.capacity})


def write_flow(path: FilePath, graph: GraphRecord, flow: Array | None) -> None:
    if flow is None:
        raise InputError(f"{path}: the result has no flow, because it was solved with --cut-only")
    _write_table(path, graph, "", slice(None), {"capacity": graph.capacity, "flow": flow})


def write_cut(path: FilePath, graph: GraphRecord, source_side: Array) -> None:
    arcs = graph.cut_arcs(source_side)
    _write_table(path, graph, "", arcs, {"capacity": graph.capacity[arcs], "arc": graph.first_arc + arcs})
