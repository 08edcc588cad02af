"""DIMACS maximum-flow problems, and their solutions.

A problem has one line `p max VERTICES ARCS`, then `n ID s` for each source, `n ID t` for each sink, and
`a TAIL HEAD CAPACITY` for each arc. Ids start at 1, and a comment starts with `c`.
"""

import re
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints, blank_separated_syntax
from mpiflow.formats.format import ArcSample, SizeEstimate, TextFormat
from mpiflow.formats.writing import lines, write_text
from mpiflow.graph.memory import check_size
from mpiflow.graph.record import GraphRecord
from mpiflow.storage import FilePath
from mpiflow.text.fields import Block, Syntax, locating_line_errors, sample_block, scan
from mpiflow.text.file import TextFile

_BLANK = rb"(?:[ \t]|\xc2\xa0)"  # a space, a tab or a non-breaking space
_PROBLEM_LINE = re.compile(rb"(?im)^%b*p%b+[a-z]+%b+\S+%b+\S+" % ((_BLANK,) * 4))
# An `n` line with an `a` or `n` line below it. This identifies a file that has lost its problem line.
_TERMINAL_LINES = re.compile(rb"(?im)^[ \t]*n[ \t]+\d+[ \t]+[st]\s*\n[ \t]*[an][ \t]")
# A terminal is compared with this many of the latest terminals of the other kind, so that the error can name
# its line. More would be slow with many terminals. The graph's own check finds the rest, without a line.
_RECENT_TERMINALS = 64


class _Header(NamedTuple):
    """The problem line of a DIMACS file."""

    line: int  # counted from 0
    num_vertices: int
    num_arcs: int


def recognises(text: TextFile) -> bool:
    """Return whether the start of the file has a DIMACS problem line, or DIMACS lines of terminals."""
    return bool(_PROBLEM_LINE.search(text.sample) or _TERMINAL_LINES.search(text.sample))


def _read_header(text: TextFile) -> _Header:
    """Parse the problem line, or raise an InputError if it is missing, malformed or below an arc."""
    match = _PROBLEM_LINE.search(text.sample)
    if not match:
        raise InputError(
            f"{text.path}: found no DIMACS problem line, `p max VERTICES ARCS`, in the first MiB"
        )
    line = text.sample.count(b"\n", 0, match.start())
    block, row = sample_block(text, Syntax(), line + 1), np.array([line])
    with locating_line_errors(text):
        block.require(row, block.count[row] == 4, "expected `p max VERTICES ARCS`")
        block.require(row, np.array([block.fields(line)[1].lower() in (b"max", b"sp")]), "expected `p max`")
        num_vertices, num_arcs = (int(block.integers(row, column, "the count", 0)[0]) for column in (2, 3))
        # Any title may stand above the problem line, but an arc or a terminal there would be lost.
        above = block.rows()[:-1]
        initial, is_one_letter = block.initials(above)
        is_suspect = is_one_letter & np.isin(initial, list(b"an")) & np.isin(block.count[above], (3, 4))
        for suspect in above[is_suspect]:
            is_prose = not block.fields(suspect)[1].isdigit()
            block.require(np.array([suspect]), np.array([is_prose]), "expected `p max` first")
    return _Header(line, num_vertices, num_arcs)


def estimate_size(text: TextFile) -> SizeEstimate:
    """Return the numbers of vertices and arcs that the problem line states."""
    header = _read_header(text)
    return SizeEstimate(header.num_vertices, header.num_arcs)


def read(text: TextFile, hints: Hints) -> Arcs:
    """Return the arcs and the terminals in this rank's lines of a DIMACS file. Collective."""
    header_line, num_vertices, num_arcs = _read_header(text)
    check_size(text.team, num_vertices, num_arcs, f"{text.path}:{header_line + 1}")
    arcs = _read_lines(text, hints, header_line, num_vertices)
    found = text.team.sum(len(arcs))
    if found != num_arcs:
        hint = ": is the file cut off?" if found < num_arcs else ""
        raise text.error(header_line, f"the header promises {num_arcs} arcs, but the file has {found}{hint}")
    return arcs


def read_sample(text: TextFile, hints: Hints) -> ArcSample:
    """Return the arcs and the terminals in a sample of a DIMACS file's lines."""
    header_line, num_vertices, num_arcs = _read_header(text)
    return ArcSample(_read_lines(text, hints, header_line, num_vertices), num_arcs)


def _read_lines(text: TextFile, hints: Hints, header_line: int, num_vertices: int) -> Arcs:
    """Return the arcs and the terminals in this rank's lines below the problem line. Collective."""
    arcs = Arcs(num_vertices=num_vertices, ids=1)
    syntax = blank_separated_syntax(text, hints, capacity_column=3, skipped_lines=header_line + 1)
    with scan(text, syntax) as blocks:
        for block in blocks:
            rows = block.rows()
            initial, is_one_letter = block.initials(rows)
            is_arc = is_one_letter & (initial == ord("a"))
            if not is_arc.all():
                is_terminal = is_one_letter & (initial == ord("n"))
                block.require(
                    rows, is_arc | is_terminal | (initial == ord("c")), "expected an `a`, `n` or `c` line"
                )
                for row in rows[is_terminal]:
                    _add_terminal(arcs, block, row)
                rows = rows[is_arc]
            block.require(rows, block.count[rows] == 4, "expected `a TAIL HEAD CAPACITY`")
            tail, head = (block.integers(rows, column, "vertex", 1, num_vertices) - 1 for column in (1, 2))
            arcs.add(tail, head, block.capacities(rows, 3), block)
    return arcs


def _add_terminal(arcs: Arcs, block: Block, row: int) -> None:
    """Add the vertex of one `n` line to the sources or to the sinks of `arcs`."""
    rows = np.array([row])
    role = [field.lower() for field in block.fields(row)[2:]]
    block.require(rows, np.array([role in ([b"s"], [b"t"])]), "expected `n ID s` or `n ID t`")
    vertex = int(block.integers(rows, 1, "vertex", 1, arcs.num_vertices)[0])
    same_kind, other_kind = (arcs.sources, arcs.sinks) if role == [b"s"] else (arcs.sinks, arcs.sources)
    same_kind.append(vertex)
    if vertex in other_kind[-_RECENT_TERMINALS:]:
        raise block.error(row, f"vertex {vertex} is both source and sink")


def write(path: FilePath, graph: GraphRecord) -> None:
    """Write a graph as a DIMACS problem, with its vertices numbered from 1. Collective."""
    header = f"p max {graph.num_vertices} {graph.num_arcs}\n"
    for role, terminals in (("s", graph.sources), ("t", graph.sinks)):
        header += "".join(f"n {vertex + 1} {role}\n" for vertex in terminals)
    write_text(
        graph.team, path, header, lines([graph.tail + 1, graph.head + 1, graph.capacity], prefix=b"a ")
    )


def write_solution(path: FilePath, graph: GraphRecord, status: str, value: float, flow: Array | None) -> None:
    """Write a DIMACS solution: the status, the value, and each arc's flow if that is given. Collective.

    `flow` is on this rank's slice of the arcs. The arcs' ends are written with the input's own ids.
    """
    ends = graph.ids_of(graph.tail), graph.ids_of(graph.head)
    blocks = lines([*ends, flow], prefix=b"f ") if flow is not None else iter(())
    write_text(graph.team, path, f"c {status}\ns {value}\n", blocks)


FORMAT = TextFormat(
    name="dimacs",
    suffixes=(".max", ".dimacs", ".inp", ".gr"),
    generic_suffixes=(".dat",),
    recognises=recognises,
    read=read,
    write=write,
    estimate_size=estimate_size,
    read_sample=read_sample,
    is_blank_separated=True,
)
