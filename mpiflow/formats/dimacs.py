"""DIMACS `p max` problems, and solutions."""

import re

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints, blank_separated
from mpiflow.formats.writing import lines, write_text
from mpiflow.graph.checks import check_size
from mpiflow.graph.record import GraphRecord
from mpiflow.storage import FilePath
from mpiflow.text.fields import Syntax, located, sample_block, scan
from mpiflow.text.file import TextFile

_BLANK = rb"(?:[ \t]|\xc2\xa0)"
_PROBLEM_LINE = re.compile(rb"(?im)^%b*p%b+[a-z]+%b+\S+%b+\S+" % ((_BLANK,) * 4))
_OTHER_LINE = re.compile(rb"(?im)^[ \t]*n[ \t]+\d+[ \t]+[st]\s*\n[ \t]*[an][ \t]")


def recognises(text: TextFile) -> bool:
    return bool(_PROBLEM_LINE.search(text.sample) or _OTHER_LINE.search(text.sample))


def read(text: TextFile, hints: Hints) -> Arcs:
    if not (match := _PROBLEM_LINE.search(text.sample)):
        raise InputError(
            f"{text.path}: found no DIMACS problem line, `p max VERTICES ARCS`, in the first MiB"
        )
    header_line = text.sample.count(b"\n", 0, match.start())
    header, row = sample_block(text, Syntax(), header_line + 1), np.array([header_line])
    with located(text):
        header.require(row, header.count[row] == 4, "expected `p max VERTICES ARCS`")
        header.require(
            row, np.array([header.fields(header_line)[1].lower() in (b"max", b"sp")]), "expected `p max`"
        )
        num_vertices, num_arcs = (int(header.integers(row, column, "the count", 0)[0]) for column in (2, 3))
        above = header.rows()[:-1]
        initial, alone = header.initials(above)
        misplaced = alone & np.isin(initial, list(b"an")) & np.isin(header.count[above], (3, 4))
        for line in above[misplaced]:
            header.require(
                line[None], np.array([not header.fields(line)[1].isdigit()]), "expected `p max` first"
            )
    check_size(text.team, num_vertices, num_arcs, f"{text.path}:{header_line + 1}")

    arcs = Arcs(num_vertices=num_vertices, ids=1)
    with scan(text, blank_separated(text, hints, 3, header_line + 1)) as blocks:
        for block in blocks:
            rows = block.rows()
            initial, alone = block.initials(rows)
            is_arc = alone & (initial == ord("a"))
            if not is_arc.all():
                is_terminal = alone & (initial == ord("n"))
                block.require(
                    rows, is_arc | is_terminal | (initial == ord("c")), "expected an `a`, `n` or `c` line"
                )
                for line in rows[is_terminal, None]:
                    role = [field.lower() for field in block.fields(line[0])[2:]]
                    block.require(line, np.array([role in ([b"s"], [b"t"])]), "expected `n ID s` or `n ID t`")
                    vertex = int(block.integers(line, 1, "vertex", 1, num_vertices)[0])
                    (arcs.sources if role == [b"s"] else arcs.sinks).append(vertex)
                    if vertex in (arcs.sinks if role == [b"s"] else arcs.sources)[-64:]:
                        raise block.error(line[0], f"vertex {vertex} is both source and sink")
                rows = rows[is_arc]
            block.require(rows, block.count[rows] == 4, "expected `a TAIL HEAD CAPACITY`")
            tail, head = (block.integers(rows, column, "vertex", 1, num_vertices) - 1 for column in (1, 2))
            arcs.add(tail, head, block.capacities(rows, 3), block)
    if (found := text.team.sum(len(arcs))) != num_arcs:
        hint = ": is the file cut off?" if found < num_arcs else ""
        raise text.error(header_line, f"the header promises {num_arcs} arcs, but the file has {found}{hint}")
    return arcs


def write(path: FilePath, graph: GraphRecord) -> None:
    header = f"p max {graph.num_vertices} {graph.num_arcs}\n"
    for role, group in (("s", graph.sources), ("t", graph.sinks)):
        header += "".join(f"n {vertex + 1} {role}\n" for vertex in group)
    write_text(
        graph.team, path, header, lines([graph.tail + 1, graph.head + 1, graph.capacity], prefix=b"a ")
    )


def write_solution(path: FilePath, graph: GraphRecord, status: str, value: float, flow: Array | None) -> None:
    ends = graph.ids_of(graph.tail), graph.ids_of(graph.head)
    blocks = lines([*ends, flow], prefix=b"f ") if flow is not None else iter(())
    write_text(graph.team, path, f"c {status}\ns {value}\n", blocks)
