"""Edge lists: SNAP, CSV and TSV files, with any ids, with or without a header and capacities.

`layout` guesses from the first lines how the table is laid out, and this module scans the rows. A scan may
disprove a guess: an id is no integer, or a line that starts with # or % is a row. All ranks then scan again.
"""

import functools
import re
from dataclasses import dataclass, field

import numpy as np

from mpiflow.compiled.arrays import Array, joined
from mpiflow.errors import InputError
from mpiflow.formats import attribute_list, dense
from mpiflow.formats.common import Arcs, Hints, read_terminal_comments
from mpiflow.formats.format import ArcSample, TextFormat
from mpiflow.formats.layout import Layout, find_layout, preamble_of_shard
from mpiflow.formats.text_copies import TextTable
from mpiflow.formats.writing import as_cells, delimiter_for, lines, terminal_comments, write_text
from mpiflow.graph.by_row import warn_of_terminals_in_cut
from mpiflow.graph.constraints import first_faulty_lower_bound
from mpiflow.graph.ids import renumber
from mpiflow.graph.qualifiers import two_way_rows
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.rows import NO_ARC, Keys, TableFacts, integers_if_plain
from mpiflow.graph.table import LOWER_BOUNDS_MESSAGE
from mpiflow.storage import FilePath
from mpiflow.text.fields import Block, retry_on_quoted_break, scan, shown
from mpiflow.text.file import LineError, TextFile
from mpiflow.text.numbers import is_number
from mpiflow.text.sampling import SampledText
from mpiflow.text.shards import ShardedText, folder_columns

# The first line of an undirected graph in the KONECT collection, such as `% sym unweighted`.
_KONECT_UNDIRECTED = re.compile(rb"\s*%\s*sym\s+\w*(weighted|signed|positive|dynamic)")
# A comment that calls the graph undirected, other than one of mpiflow's own.
_CALLED_UNDIRECTED = re.compile(
    rb"(?im)^[ \t]*[#%](?! mpiflow).*(?<!not )\b(undirected|directed\W+(false|no)\b)"
)
# A line whose first two fields both start with a comment mark, as hashtags do.
_TWO_MARKED_NAMES = re.compile(rb"(?m)^[#%]\w[^\s,;|]*[ \t,;|][#%]\w")
# The bytes that are searched for such lines. More could spare a second scan, but cost time on every file.
_MARKED_NAMES_SAMPLE_BYTES = 1 << 14
# The short rows of a block that are checked for a blank cell. More would find a rarer one, at Python's speed.
_MAX_SHORT_ROWS_CHECKED = 100


@dataclass
class _ScanResult:
    """What one scan of the file found on this rank."""

    arcs: Arcs  # with the file's own ids
    num_rows: int = 0
    width: int = 0  # the most fields in a row
    num_lines: int = 0
    # If a column of keys is named: its values, and the lines of their rows among this rank's lines.
    keys: list[Array] = field(default_factory=list)
    key_lines: list[Array] = field(default_factory=list)
    needs_names: bool = False  # whether the ids were read as integers, but one of them is no integer
    odd_spelling: bytes | None = None  # an integer id that is written like a code, such as 01 or 1E2
    has_marked_name: bool = False  # whether some name starts with # or %, like a comment


def read(text: TextFile, hints: Hints) -> Arcs:
    """Return this rank's arcs of a text table, which may turn out to be a labelled matrix. Collective."""
    if not hints.columns and not isinstance(text, ShardedText) and dense.is_labelled(text, hints):
        return dense.read(text, hints)
    layout = attribute_list.find_layout(text, hints)
    if layout is None:
        layout = find_layout(text, hints, marked_names=_starts_with_marked_names(text))
    arcs = read_table(text, layout, hints)
    read_terminal_comments(text, arcs)
    arcs.undirected = bool(_KONECT_UNDIRECTED.match(text.sample))
    preamble = b"".join(text.sample_lines[: layout.syntax.skipped_lines])
    if match := _CALLED_UNDIRECTED.search(preamble):
        line = text.sample.count(b"\n", 0, match.start())
        arcs.called_undirected_at = f"{text.path}:{line + 1}"
    return arcs


def read_sample(text: SampledText, hints: Hints) -> ArcSample | None:
    """Return the arcs in a sample of a text table's lines, or None if the table is a labelled matrix."""
    if not hints.columns and len(text.shards) == 1 and dense.is_labelled(text, hints):
        return None
    arcs = read(text, hints)
    return ArcSample(arcs, round(len(arcs) / text.fraction), has_all_vertices=False)


def _starts_with_marked_names(text: TextFile) -> bool:
    """Return whether several early lines start with two names like `#a #b`, which no comment does."""
    return len(_TWO_MARKED_NAMES.findall(text.sample[:_MARKED_NAMES_SAMPLE_BYTES])) > 1


def read_table(text: TextFile, layout: Layout, hints: Hints) -> Arcs:
    """Return this rank's arcs of a table with the given layout, between vertex numbers. Collective.

    The file is scanned again if the ids turn out to be names, or if some names start with a comment mark.
    """
    team, as_names = text.team, hints.ids == "names"
    if isinstance(text, ShardedText):
        text.preamble_of = functools.partial(preamble_of_shard, text, layout)
    found = _scan_rows(text, layout, as_names)
    if team.any(found.needs_names):
        as_names = True
        found = _scan_rows(text, layout, as_names)
    if not layout.syntax.marked_names and not layout.syntax.rewrite and team.any(found.has_marked_name):
        text.doubts.clear()  # They were about the layout that is now given up.
        return read_table(text, find_layout(text, hints, marked_names=True), hints)
    arcs = found.arcs
    arcs.number_ids(team)
    if not as_names and not hints.ids and team.any(found.odd_spelling):
        _doubt_merged_spellings(text, layout, arcs.num_vertices, found.odd_spelling)
    if not text.is_sample:
        _check_line_of_counts(text, layout, team.sum(found.num_rows), arcs)
    arcs.columns = layout.columns.described(layout.names)
    if not layout.syntax.rewrite:  # Rewritten lines no longer have the file's own columns.
        arcs.table = _table_facts(text, layout, found)
    return arcs


def _table_facts(text: TextFile, layout: Layout, found: _ScanResult) -> TableFacts:
    """Return the names of a scanned table's columns, its keys, and a way to write it again. Collective."""
    team, columns, names = text.team, layout.columns, layout.names or []
    keys = None
    if columns.key is not None:
        lines, lines_before = (
            joined(found.key_lines),
            layout.syntax.skipped_lines + team.start_of(found.num_lines),
        )
        keys = Keys(
            team,
            names[columns.key] if columns.key < len(names) else "key",
            integers_if_plain(team, joined(found.keys, "S1")),
            lambda row: text.location_of_own_line(int(lines[row]), lines_before),
        )
    table = TextTable(
        text,
        layout.syntax,
        rows_in=lambda block: _without_repeated_headers(block, block.rows(), layout),
        num_rows=found.num_rows,
        width=max(team.max(found.width), len(names)),
        names=layout.header or [name.encode() for name in names],
        roles={k - 1: role for role, k in columns.described(None).items() if isinstance(k, int)},
        in_folders=folder_columns(text.shards, names) if isinstance(text, ShardedText) else {},
    )
    return TableFacts(column_names=names, keys=keys, write=table.write)


@retry_on_quoted_break
def _scan_rows(text: TextFile, layout: Layout, as_names: bool) -> _ScanResult:
    """Read this rank's rows once, with the ids as names or as integers. Collective.

    If an id is no integer, its block is skipped and `needs_names` is set in the result.
    """
    columns = layout.columns
    found = _ScanResult(Arcs(lower_bounds=None if columns.lower is None else []))
    with scan(text, layout.syntax) as blocks:
        for block in blocks:
            rows = _without_repeated_headers(block, block.rows(), layout)
            if not layout.syntax.marked_names and block.is_comment.any():
                found.has_marked_name |= _comment_hides_a_row(block, rows, layout)
            _check_widths(block, rows, layout)
            capacity, reverse_capacity = _read_capacities(block, rows, layout)
            if found.arcs.lower_bounds is not None and columns.lower is not None:
                lower = block.capacities_or(0, rows, columns.lower, "the lower bound")
                if faulty := first_faulty_lower_bound(lower, capacity, reverse_capacity):
                    raise block.error(rows[faulty[0]], faulty[1])
                found.arcs.lower_bounds.append(lower)
            read_ids = block.names if as_names else block.integers
            try:
                tail = read_ids(rows, columns.tail, "vertex")
                head = read_ids(rows, columns.head, "vertex")
            except LineError:
                if as_names:
                    raise
                found.needs_names = True
                continue
            if as_names and block.has_unquoted_mark(rows, columns.head):
                found.has_marked_name = True
            found.odd_spelling = found.odd_spelling or block.odd_spelling
            if columns.key is not None:
                found.keys.append(block.names(rows, columns.key, "key"))
                found.key_lines.append(block.first_line + rows)
            found.num_rows += len(rows)
            found.num_lines += block.num_lines
            found.width = max(found.width, int(block.count.max(initial=0)))
            found.arcs.add(tail, head, capacity, block, reverse_capacity)
    return found


def _without_repeated_headers(block: Block, rows: Array, layout: Layout) -> Array:
    """Return `rows` without those that repeat the header, as they do in files that were joined end to end."""
    header = layout.header
    if not header or all(map(is_number, header)) or not block.contains(max(header, key=len)):
        return rows
    suspects = rows[np.isin(block.words(rows, layout.columns.tail), header)].tolist()
    repeats = [row for row in suspects if set(block.fields(row)) - {b""} == set(header) - {b""}]
    for row in repeats:
        if list(filter(None, block.fields(row))) != list(filter(None, header)):
            raise block.error(row, "this header has the columns in another order than the first")
    return np.setdiff1d(rows, repeats, assume_unique=True) if repeats else rows


def _comment_hides_a_row(block: Block, rows: Array, layout: Layout) -> bool:
    """Return whether a comment in the block is really a row, whose first field starts with # or %.

    A comment that has the fields of a row, but could be either, gets a doubt. `rows` are the block's rows
    that are certainly no comments.
    """
    columns = layout.columns
    uncommented = block.with_syntax(layout.syntax._replace(marked_names=True))
    is_wide_enough = uncommented.count >= layout.needed_width
    for row in np.flatnonzero(block.is_comment & is_wide_enough).tolist():
        fields = uncommented.fields(row)
        if columns.capacity:
            looks_like_a_row = is_number(fields[columns.capacity])
        else:
            looks_like_a_row = len(fields) == layout.max_width
        if not looks_like_a_row:
            continue
        after_mark = fields[0][1:]
        if 0 not in columns.used:
            # The first column labels the rows. A mark before a label like the others was put there by hand,
            # but any other mark is part of its label.
            if not len(rows) or _digit_pattern(after_mark) != _digit_pattern(block.fields(rows[0])[0]):
                return True
        elif is_number(after_mark) and is_number(fields[columns.head]):
            continue  # This is an arc that was commented out.
        block.doubt(
            row, "comment", f"{shown(fields[0])} starts a comment: if it is a name, put it in double quotes"
        )
        return fields[columns.head].startswith((b"#", b"%"))
    return False


def _digit_pattern(word: bytes) -> bytes:
    """Return a word with each run of digits replaced by 0, so that labels such as P7 and P12 are equal."""
    return re.sub(rb"\d+", b"0", word)


def _check_widths(block: Block, rows: Array, layout: Layout) -> None:
    """Refuse rows with too few or too many fields, and note a doubt for rows that are merely short."""
    widths, needed = block.count[rows], layout.needed_width
    last = f", up to {layout.names[needed - 1]!r}" if layout.names and needed <= len(layout.names) else ""
    block.require(rows, widths >= needed, f"expected {needed} fields{last}")
    if layout.max_width:
        message = f"expected {layout.max_width} fields like the first lines (--columns picks among more)"
        block.require(rows, widths <= layout.max_width, message)
    for row in rows[widths < layout.min_width][:_MAX_SHORT_ROWS_CHECKED]:
        if re.search(rb"  |\t\t", block.line(row)):
            raise block.error(row, "a blank cell shifts the other fields: export the table with a delimiter")
        block.doubt(row, "short", "the line has fewer fields than most, and is read as if it lacked the last")


def _read_capacities(block: Block, rows: Array, layout: Layout) -> tuple[Array, Array | None]:
    """Return the rows' capacities from tail to head, and those from head to tail or None if there are none.

    The second come from a column of reverse capacities, or from one that calls some rows undirected. A
    capacity of -1 means no arc in that direction. Lower bounds that the user has not named must be 0.
    """
    columns = layout.columns
    if columns.unnamed_lower is not None:
        block.require(rows, block.capacities_or_none(rows, columns.unnamed_lower) <= 0, LOWER_BOUNDS_MESSAGE)
    if columns.capacity is None:
        capacity = np.ones(len(rows), np.int32)
    elif columns.reverse is None:
        capacity = block.capacities(rows, columns.capacity)
    else:
        capacity = block.capacities_or_none(rows, columns.capacity)
    is_undirected = two_way_rows(
        columns.qualifiers,
        lambda column: block.words(rows, column),
        lambda index, kind, message: block.doubt(rows[index], kind, message),
    )
    if columns.reverse is not None:
        return capacity, block.capacities_or_none(rows, columns.reverse)
    if is_undirected is not None:
        return capacity, np.where(is_undirected, capacity, -1)
    return capacity, None


def _doubt_merged_spellings(
    text: TextFile, layout: Layout, num_vertices: int, own_example: bytes | None
) -> None:
    """Note a doubt if reading the ids as integers has merged spellings such as 01 and 1. Collective.

    To find out, this scans the file again with the ids as names, and compares their number with
    `num_vertices`. `own_example` is an oddly spelled id from this rank, if it has one.
    """
    team = text.team
    spelled = _scan_rows(text, layout, as_names=True).arcs
    num_spellings = team.sum(len(renumber(team, spelled.tails + spelled.heads)))
    if num_spellings > num_vertices:
        example = shown(next(filter(None, team.gather(own_example))))
        text.doubt(
            None,
            f"ids such as {example} are read as numbers, which makes one vertex of several "
            "spellings: pass --ids names to keep them apart, or --ids numbers",
        )


def _check_line_of_counts(text: TextFile, layout: Layout, num_rows: int, arcs: Arcs) -> None:
    """Check the guess whether the first line counts the vertices and arcs, now that all is read. Collective.

    A line that was skipped as counts must hold `num_rows`, the number of rows on all ranks. A line that was
    read as an arc gets a doubt if its numbers would fit as counts.
    """
    if layout.counts and num_rows not in layout.counts.numbers:
        raise text.error(
            layout.counts.line, f"this line is no arc, nor does it count the {num_rows} arcs below it"
        )
    if layout.possible_counts and isinstance(arcs.ids, np.ndarray) and arcs.ids.dtype.kind == "i":
        stated_vertices, *other_numbers = layout.possible_counts.numbers
        rows_below = num_rows - 1
        # Read as an arc, a line of counts adds up to two false vertices, one of them the count of the arcs.
        largest_id = text.team.max(arcs.ids[arcs.ids != rows_below].max(initial=0))
        counts_vertices = stated_vertices >= largest_id or 0 <= arcs.num_vertices - stated_vertices <= 2
        if rows_below in other_numbers and rows_below > 2 and counts_vertices:
            text.doubt(
                layout.possible_counts.line,
                "this line is read as an arc, but may count the others: pass --header or --no-header",
            )


def _write_table(
    path: FilePath,
    graph: GraphRecord,
    preamble: str,
    tail: Array,
    head: Array,
    other_columns: dict[str, Array],
) -> None:
    """Write a table with the ids of some arcs' tails and heads, followed by `other_columns`. Collective.

    The `preamble` goes above the header.
    """
    delimiter = delimiter_for(path)
    columns = {
        "tail": as_cells(graph.ids_of(tail)),
        "head": as_cells(graph.ids_of(head)),
        **other_columns,
    }
    header = preamble + delimiter.decode().join(columns) + "\n"
    write_text(graph.team, path, header, lines(list(columns.values()), delimiter))


def write(path: FilePath, graph: GraphRecord) -> None:
    """Write a graph as a table of tail, head and capacity, with its terminals in comments. Collective."""
    _write_table(
        path, graph, terminal_comments(graph, "#"), graph.tail, graph.head, {"capacity": graph.capacity}
    )


def write_flow(path: FilePath, graph: GraphRecord, flow: Array | None) -> None:
    """Write a table of all arcs with their capacity and flow, or refuse if there is no flow. Collective."""
    if flow is None:
        raise InputError(f"{path}: the result has no flow, because it was solved with --cut-only")
    columns = {"capacity": graph.capacity, "flow": flow}
    if graph.constraints.lower is not None:
        columns["lower"] = graph.constraints.lower
    _write_table(path, graph, "", graph.tail, graph.head, columns)


def write_cut(path: FilePath, graph: GraphRecord, source_side: Array, vertex_in_cut: Array | None) -> None:
    """Write a table of the parts of a cut, with what each adds to its capacity. Collective.

    The arcs that leave the source side have their capacity and their number. An arc that comes back with a
    lower bound has the negative of that bound. A vertex in the cut is its own tail and head, and no arc.
    """
    leaving, returning = graph.arcs_across(source_side, vertex_in_cut)
    lower, vertex_capacities = graph.constraints
    arcs, capacity = np.r_[leaving, returning], graph.capacity[leaving]
    if lower is not None:
        capacity = np.r_[capacity, -lower[returning]]
    tail, head, number = graph.tail[arcs], graph.head[arcs], graph.first_arc + arcs
    if vertex_capacities is not None and vertex_in_cut is not None:
        vertices = graph.vertex_offsets[graph.team.rank] + np.flatnonzero(vertex_in_cut)
        tail, head = np.r_[tail, vertices], np.r_[head, vertices]
        capacity = np.r_[capacity, vertex_capacities[vertex_in_cut]]
        number = np.r_[number, np.full(len(vertices), NO_ARC)]
    _write_table(path, graph, "", tail, head, {"capacity": capacity, "arc": number})
    warn_of_terminals_in_cut(graph, source_side, vertex_in_cut)


FORMAT = TextFormat(
    name="edgelist",
    suffixes=(".e", ".el", ".edges", ".edgelist"),
    generic_suffixes=(".txt", ".csv", ".tsv"),
    recognises=None,  # It is what remains when no other format recognises a text.
    read=read,
    read_sample=read_sample,
    write=write,
    takes_columns=True,
    may_come_in_shards=True,
)
