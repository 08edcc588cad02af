"""Adjacency lists, as NetworkX writes them: a vertex, then the heads of its arcs. Every capacity is 1."""

from pathlib import Path

import numpy as np

from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.text.delimiters import split_sample
from mpiflow.text.fields import Syntax, joining_quoted_lines, scan
from mpiflow.text.file import LineError, TextFile

_MAX_LINE_BYTES = 1 << 28  # a hub lists all its neighbours on one line


def refuse_precedence(text: TextFile) -> None:
    """In MineLib's .prec, a count stands between a block and those above it, and would pass for one of
    them."""
    widths = set()
    for k, row in enumerate(line.split() for line in text.sample_lines if line.strip()[:1] not in b"%#"):
        if row[:2] != [b"%d" % k, b"%d" % (len(row) - 2)]:
            return
        widths.add(len(row))
    if len(widths) > (".prec" not in map(str.lower, Path(text.path).suffixes)):
        raise InputError(
            f"{text.path}: this is a MineLib precedence file (.prec), which has no values and so is no flow "
            "network: build the pit from it and its .upit file with Graph.from_arcs"
        )


@joining_quoted_lines
def read(text: TextFile, hints: Hints) -> Arcs:
    delimiter = split_sample(text.sample_lines, hints.delimiter).delimiter
    arcs, vertices, has_names = Arcs(columns={"capacity": None}), [], False
    with scan(text, Syntax(delimiter, max_line=_MAX_LINE_BYTES)) as blocks:
        for block in blocks:
            rows = block.rows()
            degree = block.count[rows] - 1
            columns = 1 + np.arange(degree.sum()) - (degree.cumsum() - degree).repeat(degree)
            read_ids = block.names if hints.ids == "names" else block.integers
            try:
                vertices.append(read_ids(rows, 0, "vertex"))
                head = read_ids(rows.repeat(degree), columns, "vertex")
            except LineError:
                if hints.ids == "names":
                    raise
                has_names = True
                continue
            if hints.ids == "names":
                block.require(
                    rows.repeat(degree), ~np.strings.startswith(head, b"{"), "expected only vertices"
                )
            has_names |= bool(block.odd_spelling) and not hints.ids
            arcs.add(vertices[-1].repeat(degree), head, np.ones(len(head), np.int32))
    if text.team.any(has_names):
        return read(text, hints._replace(ids="names"))
    arcs.number_ids(text.team, vertices)
    return arcs
