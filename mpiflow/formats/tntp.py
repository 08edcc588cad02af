"""TNTP road networks: metadata in angle brackets, then a row for each arc, which TNTP calls a link.

A row starts with the tail, the head and the capacity, and ends in a semicolon. A comment starts with `~`. The
vertices below `<FIRST THRU NODE>` are *zones*, where traffic may start or end, but which it may not pass.
"""

import re

import numpy as np

from mpiflow.errors import warn
from mpiflow.formats.common import Arcs, Hints, blank_separated_syntax
from mpiflow.formats.edge_list import read_table
from mpiflow.formats.format import TextFormat
from mpiflow.formats.layout import Layout
from mpiflow.graph.columns import Columns, given_columns
from mpiflow.graph.record import GraphRecord, Zones
from mpiflow.text.file import TextFile

_COMMENT = re.compile(rb"(?m)~.*$")
_ROW_START = re.compile(rb"[\s\xc2\xa0]*\d")  # a digit, after any blanks or non-breaking spaces
_MAX_METADATA_BYTES = 1 << 14  # The metadata must stand within this many bytes of the file's start.


def _search_metadata(text: TextFile, pattern: bytes) -> re.Match[bytes] | None:
    """Search the start of the file for a regular expression, in upper or lower case."""
    return re.search(pattern, text.sample[:_MAX_METADATA_BYTES], re.IGNORECASE)


def _stated_number(text: TextFile, tag: bytes) -> int | None:
    """Return the number that follows `<tag>` in the metadata, or None if there is none."""
    match = _search_metadata(text, rb"<%b>\D{0,20}?(\d{1,18})" % tag)
    return int(match[1]) if match else None


def recognises(text: TextFile) -> bool:
    """Return whether the start of the file has one of TNTP's tags of metadata."""
    return bool(_search_metadata(text, rb"<(NUMBER OF (LINKS|NODES|ZONES)|END OF METADATA)>"))


def read(text: TextFile, hints: Hints) -> Arcs:
    """Return this rank's arcs of a TNTP network, with its zones still open to through traffic. Collective."""
    if _search_metadata(text, rb"<TOTAL OD FLOW>"):
        raise text.error(0, "this TNTP file lists trips: the network is in the file that ends in _net.tntp")
    arcs = read_table(text, _find_layout(text, hints), hints)
    promised, found = _stated_number(text, b"NUMBER OF LINKS"), text.team.sum(len(arcs))
    if promised is not None and found < promised:
        raise text.error(0, f"the header promises {promised} links, but the file has {found}: is it cut off?")
    if promised is not None and found > promised:
        text.doubt(0, f"the header promises {promised} links, but all {found} of the file are read")
    arcs.first_thru_node = _stated_number(text, b"FIRST THRU NODE")
    return arcs


def _find_layout(text: TextFile, hints: Hints) -> Layout:
    """Return the layout that reads a TNTP file as an edge list. A comment may name the columns."""
    lines = text.sample_lines
    first_row = next((k for k, line in enumerate(lines) if _ROW_START.match(line)), len(lines))
    above = next((line for line in reversed(lines[:first_row]) if line.strip()), b"").decode(errors="replace")
    separator = "\t" if "\t" in above.strip() else None  # Between tabs, a name may contain spaces.
    names = [name.strip() for name in above.strip("~; \t\r\n").split(separator)]
    columns = given_columns(hints.columns, names) if hints.columns else Columns(0, 1, 2)
    syntax = blank_separated_syntax(text, hints, columns.capacity or 0, first_row)
    syntax = syntax._replace(rewrite=lambda block: _COMMENT.sub(b"", block).replace(b";", b" "))
    return Layout(syntax, columns, names if above.lstrip().startswith("~") else None)


def close_zones(graph: GraphRecord, first_thru_node: int, path: object) -> None:
    """Keep flow from passing through the zones, which are the ids below `first_thru_node`. Collective.

    The arcs out of every zone that is not a source get the capacity 0. If the graph has no source
    yet, there is only a warning, which names the file's `path`.
    """
    if graph.has_names or not graph.team.any(np.any(graph.vertex_id < first_thru_node)):
        return
    # The vertices are numbered in the order of their ids, so the zones come first.
    graph.zones = Zones(graph.team.sum(np.count_nonzero(graph.vertex_id < first_thru_node)), graph.capacity)
    if not len(graph.sources):
        warn(graph.team, f"{path}: <FIRST THRU NODE> is honoured only with --source, or with --pairs")
        return
    graph.capacity = graph.zones.capacity_for(graph.tail, graph.sources)
    graph.reading["first_thru_node"] = first_thru_node


FORMAT = TextFormat(name="tntp", suffixes=(".tntp",), recognises=recognises, read=read, takes_columns=True)
