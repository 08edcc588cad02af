"""Pajek networks, which rank 0 parses line by line.

A line such as `*Vertices 5` or `*Arcs` starts each section. Arcs are directed and edges are not. The vertices
are identified by their labels if each has a different one, and otherwise by their numbers from 1.
"""

import re

from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.format import TextFormat
from mpiflow.formats.parsed_graph import ParsedGraph, read_with_parser
from mpiflow.graph.memory import check_size
from mpiflow.parallel.team import Team
from mpiflow.text.file import TextFile

_EDGE_SECTIONS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
_MAX_START_BYTES = 1 << 14  # The line `*Vertices` must stand within this many bytes to be recognised.
# Vertices that no line mentions are made only up to this number. A higher one would keep more isolated
# vertices, but they cost the file nothing, so a tiny file could then fill the memory.
_MAX_UNMENTIONED_VERTEX = 1 << 20


def recognises(text: TextFile) -> bool:
    """Return whether a line near the file's start has `*Vertices` and a count."""
    return bool(re.search(rb"(?im)^\s*\*vertices\W+\d", text.sample[:_MAX_START_BYTES]))


def read(text: TextFile, hints: Hints) -> Arcs:
    """Return this rank's slice of the arcs of a Pajek file, which rank 0 parses. Collective."""
    return read_with_parser(text, hints, _parse)


def _parse(text: TextFile) -> ParsedGraph:
    """Parse a whole Pajek file on this rank."""
    parsed = ParsedGraph()
    labels: dict[str, str] = {}  # by the vertex's number
    section, num_vertices, matrix_row = "", 0, 0
    for line, content in enumerate(text.whole().split("\n")):
        words = [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|(\S+)', content)]
        if not words or words[0].startswith(("%", "#")):
            continue
        if words[0].startswith("*"):
            section, matrix_row = words[0].lower(), 0
            if section == "*vertices" and len(words) > 1 and words[1].isdecimal() and not num_vertices:
                num_vertices = int(words[1][:30])
                check_size(Team(), num_vertices, 0, f"{text.path}:{line + 1}")
            elif section not in (*_EDGE_SECTIONS, "*network"):
                raise text.error(
                    line, f"expected *Vertices and its count once, or one of {', '.join(_EDGE_SECTIONS)}"
                )
        elif section == "*vertices":
            (vertex,) = _vertex_numbers(text, line, words, 1, num_vertices)
            if len(words) > 1 and words[1]:
                labels[vertex] = words[1]
        elif section == "*matrix":
            matrix_row += 1
            if len(words) != num_vertices or matrix_row > num_vertices:
                raise text.error(line, f"expected a matrix of {num_vertices} by {num_vertices}")
            for column, weight in enumerate(words, 1):
                if weight.strip("0."):
                    parsed.add_edge(str(matrix_row), str(column), {"weight": weight}, is_undirected=False)
                    parsed.edge_lines.append(line)
        elif section:  # Any lines above the first section are a title.
            # A line of a list has a tail and all its heads. Any other has one edge, and then its attributes.
            num_ends = len(words) if section.endswith("list") else 2
            tail, *heads = _vertex_numbers(text, line, words, num_ends, num_vertices)
            for head in heads:
                parsed.add_edge(tail, head, _edge_attributes(words[num_ends:]), section.startswith("*edges"))
                parsed.edge_lines.append(line)
    if not num_vertices:
        raise InputError(f"{text.path}: found no *Vertices line")
    if len(set(labels.values())) == num_vertices:
        parsed.vertices = list(labels.values())
        parsed.ends = [labels[end] for end in parsed.ends]
    else:
        parsed.vertices = [*labels, *map(str, range(1, min(num_vertices, _MAX_UNMENTIONED_VERTEX) + 1))]
    return parsed


def _vertex_numbers(text: TextFile, line: int, words: list[str], count: int, num_vertices: int) -> list[str]:
    """Return the first `count` words of a line without leading zeros. Each must be the number of a vertex."""
    numbers = [int(word) if word.isdecimal() and len(word) < 20 else 0 for word in words[:count]]
    if len(numbers) < count or min(numbers) < 1 or max(numbers) > num_vertices:
        raise text.error(line, f"expected {count} vertex number(s) from 1 to {num_vertices}")
    return list(map(str, numbers))


def _edge_attributes(words: list[str]) -> dict[str, str]:
    """Return the attributes in the words after an edge's ends: a weight, then pairs of key and value.

    A missing weight is 1. NetworkX writes the capacity as one of the pairs. Keys of one or two letters are
    Pajek's options for drawing, and are left out.
    """
    starts_with_key = bool(words) and words[0][:1].isalpha() and words[0].lower() not in ("inf", "nan")
    if not words or starts_with_key:
        words = ["1", *words]
    pairs = zip(words[1::2], words[2::2], strict=False)
    return {"weight": words[0]} | {key: value for key, value in pairs if len(key) > 2}


FORMAT = TextFormat(name="pajek", suffixes=(".net",), recognises=recognises, read=read, takes_columns=True)
