"""TNTP road networks: metadata in angle brackets, then a link a line, with tail, head and capacity first."""

import re

import numpy as np

from mpiflow.errors import warn
from mpiflow.formats.common import Arcs, Hints, blank_separated
from mpiflow.formats.edge_list import read_table
from mpiflow.formats.layout import Layout
from mpiflow.graph.columns import Columns, given_columns
from mpiflow.graph.record import GraphRecord
from mpiflow.text.file import TextFile

_COMMENT = re.compile(rb"(?m)~.*$")


def _stated(text: TextFile, name: bytes) -> int | None:
    match = re.search(rb"(?i)<%b>\D{0,20}?(\d{1,18})" % name, text.sample[: 1 << 14])
    return int(match[1]) if match else None


def recognises(text: TextFile) -> bool:
    return bool(re.search(rb"(?i)<(NUMBER OF (LINKS|NODES|ZONES)|END OF METADATA)>", text.sample[: 1 << 14]))


def read(text: TextFile, hints: Hints) -> Arcs:
    lines = text.sample_lines
    if re.search(rb"(?i)<TOTAL OD FLOW>", text.sample[: 1 << 14]):
        raise text.error(0, "this TNTP file lists trips: the network is in the file that ends in _net.tntp")
    first = next((k for k, line in enumerate(lines) if re.match(rb"[\s\xc2\xa0]*\d", line)), len(lines))
    above = next((line for line in reversed(lines[:first]) if line.strip()), b"").decode(errors="replace")
    names = [name.strip() for name in above.strip("~; \t\r\n").split("\t" if "\t" in above.strip() else None)]
    columns = given_columns(hints.columns, names) if hints.columns else Columns(0, 1, 2)
    syntax = blank_separated(text, hints, columns.capacity or 0, first)
    syntax = syntax._replace(rewrite=lambda block: _COMMENT.sub(b"", block).replace(b";", b" "))
    arcs = read_table(text, Layout(syntax, columns, names if above.lstrip()[:1] == "~" else None), hints)
    promised, found = _stated(text, b"NUMBER OF LINKS"), text.team.sum(len(arcs))
    if promised is not None and found < promised:
        raise text.error(0, f"the header promises {promised} links, but the file has {found}: is it cut off?")
    if promised is not None and found > promised:
        text.doubt(0, f"the header promises {promised} links, but all {found} of the file are read")
    arcs.first_through = _stated(text, b"FIRST THRU NODE")
    return arcs


def close_zones(graph: GraphRecord, first_through: int, path: object) -> None:
    """Collective. No traffic passes a zone: the links out of all but the sources get capacity 0."""
    if graph.has_names or not graph.team.any(np.any(graph.vertex_id < first_through)):
        return
    if not len(graph.sources):
        warn(graph.team, f"{path}: <FIRST THRU NODE> is not honoured, since that needs --source")
        return
    closed = (graph.ids_of(graph.tail) < first_through) & ~np.isin(graph.tail, graph.sources)
    graph.capacity[closed] = 0
    graph.reading["first_thru_node"] = first_through
