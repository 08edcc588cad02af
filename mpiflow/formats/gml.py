"""GML, which NetworkX parses on rank 0.

The vertices are identified by their `label` or `name` if each has a different one, and otherwise by `id`.
"""

import re

from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.format import TextFormat
from mpiflow.formats.parsed_graph import ParsedGraph, flattened, read_with_parser
from mpiflow.text.containers import optional
from mpiflow.text.file import TextFile

# Comments and entries such as `Creator "yEd"`, and then the opening of the graph.
_START = r'(?>#.*\n|\s|\w+[ \t]+(?:"[^"]*"|[\d.]+)(?=\s))*+graph\s*\['
_MAX_START_BYTES = 4096  # The graph must open within this many bytes to be recognised.
# NetworkX ends a number at an exponent that follows no point, and knows infinity only as INF. This matches
# those numbers. It also matches quoted strings, so that nothing inside them is taken for a number.
_MISREAD_NUMBER = re.compile(
    r'"[^"]*"|(?<=\s)'
    r"(?:(?P<digits>[+-]?\d+)(?P<exponent>[eE][+-]?\d+)|(?P<sign>[+-]?)(?:Inf|inf|Infinity))(?![\w.])"
)


def recognises(text: TextFile) -> bool:
    """Return whether the file opens a GML graph, after nothing but comments and simple entries."""
    return bool(re.match(_START.encode(), text.sample[:_MAX_START_BYTES]))


def read(text: TextFile, hints: Hints) -> Arcs:
    """Return this rank's slice of the arcs of a GML file, which rank 0 parses. Collective."""
    return read_with_parser(text, hints, _parse)


def _respelled(match: re.Match[str]) -> str:
    """Return a match of `_MISREAD_NUMBER` as NetworkX can read it. A quoted string stays as it is."""
    if match[0].startswith('"'):
        return match[0]
    if match["digits"]:
        return f"{match['digits']}.0{match['exponent']}"
    return f"{match['sign'] or '+'}INF"


def _parse(text: TextFile) -> ParsedGraph:
    """Parse a whole GML file on this rank."""
    networkx = optional("networkx", text.path, "GML")
    content = _MISREAD_NUMBER.sub(_respelled, text.whole())
    # Parallel edges are ordinary in a flow network, but NetworkX refuses them unless they are announced.
    content = re.sub(f"^{_START}", lambda start: start[0] + " multigraph 1 ", content)
    try:
        graph = networkx.parse_gml(content.splitlines(), label=None)
    except MemoryError:
        raise
    except Exception as error:  # NetworkX's parser raises many kinds of error.
        raise InputError(f"{text.path}: not GML that can be read: {str(error)[:200]}") from None
    names = {node: str(node) for node in graph}
    for key in ("name", "label"):  # If both attributes tell all vertices apart, the later one wins.
        labels = {node: str(label) for node, label in graph.nodes(data=key) if label not in (None, "")}
        if len(set(labels.values())) == len(graph):
            names = labels
    parsed = ParsedGraph(vertices=list(names.values()))
    parsed.vertex_attributes = list(map(flattened, graph.nodes.values()))
    for tail, head, attributes in graph.edges(data=True):
        attributes.pop("graphics", None)  # The numbers of a drawing must not be taken for a capacity.
        values = {key: str(value) for key, value in flattened(attributes).items()}
        parsed.add_edge(names[tail], names[head], values, is_undirected=not graph.is_directed())
    return parsed


FORMAT = TextFormat(name="gml", suffixes=(".gml",), recognises=recognises, read=read, takes_columns=True)
