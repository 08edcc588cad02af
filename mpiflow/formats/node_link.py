"""Node-link JSON, as NetworkX, D3 and Cytoscape write it: one object with lists of nodes and of edges.

The format `json` also covers tables with a record for each arc, which this module passes to `json_table`.
"""

import json
import re
from typing import Any

from mpiflow.errors import InputError
from mpiflow.formats import json_table
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.format import TextFormat
from mpiflow.formats.parsed_graph import ParsedGraph, flattened, read_with_parser
from mpiflow.text.file import TextFile
from mpiflow.text.shards import ShardedText


def recognises(text: TextFile) -> bool:
    """Return whether the file starts with a JSON object and its first key, perhaps inside a list."""
    return bool(re.match(rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', text.sample))


def read(text: TextFile, hints: Hints) -> Arcs:
    """Return this rank's arcs of a JSON table or node-link graph. Only tables may have shards. Collective."""
    if json_table.is_table(text):
        return json_table.read(text, hints)
    if isinstance(text, ShardedText):
        raise FORMAT.shards_error(text.shards[0].path)
    return read_with_parser(text, hints, _parse)


def _parse(text: TextFile) -> ParsedGraph:
    """Parse a whole file of node-link JSON on this rank."""
    try:
        # Numbers stay as they were written, so that no digit is lost.
        document = json.loads(text.whole(), parse_float=str, parse_int=str, parse_constant=str)
    except json.JSONDecodeError as error:
        raise text.error(error.lineno - 1, f"not JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{text.path}: its JSON is nested too deeply") from None
    try:
        return _graph_in(document)
    except (AttributeError, KeyError, TypeError, IndexError, ValueError, RecursionError):
        raise InputError(
            f'{text.path}: expected node-link JSON: "edges" or "links", each with a "source" and a "target" '
            'from the list of "nodes"'
        ) from None


def _graph_in(document: Any) -> ParsedGraph:
    """Return the vertices and the edges of a loaded node-link document.

    A document of the wrong shape raises one of Python's own errors, such as a KeyError.
    """
    lists = document.get("elements", document)  # Cytoscape puts the two lists one level down.
    nodes = list(map(flattened, lists.get("nodes", [])))
    edges = list(map(flattened, lists["edges" if "edges" in lists else "links"]))
    parsed = ParsedGraph()
    for position, node in enumerate(nodes):
        node_id = next((node[key] for key in ("id", "name", "key") if key in node), str(position))
        parsed.vertices.append(_as_text(node_id))
        if label := node.get("name") or node.get("label"):
            parsed.labels.append(_as_text(label))
    parsed.vertex_attributes += nodes

    ends = [_as_text(edge[role]) for edge in edges for role in ("source", "target")]
    if nodes and not set(parsed.vertices).issuperset(ends):
        # D3 and early NetworkX give the ends as positions in the list of nodes.
        if not all(end.isdecimal() for end in ends):
            raise ValueError("an edge ends at an unknown node")
        ends = [parsed.vertices[int(end)] for end in ends]
    is_undirected = document.get("directed") is False
    for k, edge in enumerate(edges):
        attributes = {
            key: _as_text(value)
            for key, value in edge.items()
            if key not in ("source", "target") and value is not None
        }
        parsed.add_edge(ends[2 * k], ends[2 * k + 1], attributes, is_undirected)
    return parsed


def _as_text(value: Any) -> str:
    """Return a string as it is, and any other JSON value, such as a list that names a vertex, as JSON."""
    return value if isinstance(value, str) else json.dumps(value)


FORMAT: TextFormat = TextFormat(
    name="json",
    suffixes=(".json", ".jsonl", ".ndjson"),
    recognises=recognises,
    read=read,
    takes_columns=True,
    may_come_in_shards=True,
)
