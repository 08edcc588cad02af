"""Adjacency lists, as NetworkX writes them: a vertex, then the heads of its arcs. Every capacity is 1."""

from pathlib import Path

import numpy as np

from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.format import TextFormat
from mpiflow.text.delimiters import split_sample
from mpiflow.text.fields import Syntax, retry_on_quoted_break, scan
from mpiflow.text.file import LineError, TextFile
from mpiflow.text.shards import ShardedText

# A hub lists all its neighbours on one line. A higher limit admits larger hubs, but a line is held whole, so
# a file without line ends would take more memory before it is refused.
_MAX_LINE_BYTES = 1 << 28


def recognises(text: TextFile) -> bool:
    """Return whether the file's name has the suffix .adjlist. The content could as well be an edge list."""
    first_path = text.shards[0].path if isinstance(text, ShardedText) else text.path
    return FORMAT.has_suffix_in(first_path)


def refuse_minelib_precedence(text: TextFile) -> None:
    """Raise an InputError if the file is a MineLib precedence file, which would be misread as a graph.

    Line k of such a file has the block k, the number of blocks above it, and then those blocks. A reader of
    adjacency lists or edge lists would take the count for a vertex.
    """
    rows = (line.split() for line in text.sample_lines if line.strip()[:1] not in (b"", b"%", b"#"))
    widths = set()
    for block_id, row in enumerate(rows):
        if row[:2] != [b"%d" % block_id, b"%d" % (len(row) - 2)]:
            return
        widths.add(len(row))
    # Rows of a single width could be an edge list by chance, so they count only with the suffix.
    has_suffix = ".prec" in map(str.lower, Path(text.path).suffixes)
    if len(widths) > 1 or (widths and has_suffix):
        raise InputError(
            f"{text.path}: this is a MineLib precedence file (.prec), which has no values and so is no flow "
            "network: build the pit from it and its .upit file with Graph.from_arcs"
        )


@retry_on_quoted_break
def read(text: TextFile, hints: Hints) -> Arcs:
    """Return this rank's arcs of an adjacency list. Collective.

    The ids are first read as integers. If any rank meets one that is not a plainly written integer, all read
    the file again with the ids as names.
    """
    delimiter = split_sample(text.sample_lines, hints.delimiter).delimiter
    as_names = hints.ids == "names"
    arcs = Arcs(columns={"capacity": None})
    line_vertices = []  # the vertex that starts each line, which may have no arcs
    needs_names = False
    with scan(text, Syntax(delimiter, max_line=_MAX_LINE_BYTES)) as blocks:
        for block in blocks:
            rows = block.rows()
            degree = block.count[rows] - 1
            # The heads of each row stand in its columns from 1 to its degree.
            head_columns = 1 + np.arange(degree.sum()) - (degree.cumsum() - degree).repeat(degree)
            read_ids = block.names if as_names else block.integers
            try:
                line_vertices.append(read_ids(rows, 0, "vertex"))
                head = read_ids(rows.repeat(degree), head_columns, "vertex")
            except LineError:
                if as_names:
                    raise
                needs_names = True
                continue
            if as_names:
                # A brace starts a dictionary of attributes, which belongs to NetworkX's other formats.
                block.require(
                    rows.repeat(degree), ~np.strings.startswith(head, b"{"), "expected only vertices"
                )
            if block.odd_spelling and not hints.ids:
                needs_names = True
            arcs.add(line_vertices[-1].repeat(degree), head, np.ones(len(head), np.int32))
    if text.team.any(needs_names):
        return read(text, hints._replace(ids="names"))
    arcs.number_ids(text.team, line_vertices)
    return arcs


FORMAT: TextFormat = TextFormat(name="adjlist", suffixes=(".adjlist",), recognises=recognises, read=read)
