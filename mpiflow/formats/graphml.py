"""GraphML, which rank 0 parses as a stream of XML events.

The vertices are identified by their `id`, or by their `name` or `label` if the user names the terminals so.
"""

import re
from typing import Any

from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.format import TextFormat
from mpiflow.formats.parsed_graph import ParsedGraph, read_with_parser
from mpiflow.text.containers import optional
from mpiflow.text.file import TextFile

_ROOT_TAG = re.compile(rb"<(!DOCTYPE |\w+:)?graphml\b")


def recognises(text: TextFile) -> bool:
    """Return whether the file starts as XML does, and has a `graphml` tag near its start."""
    return text.sample.lstrip().startswith(b"<") and bool(_ROOT_TAG.search(text.sample))


def read(text: TextFile, hints: Hints) -> Arcs:
    """Return this rank's slice of the arcs of a GraphML file, which rank 0 parses. Collective."""
    return read_with_parser(text, hints, _parse)


class _GraphBuilder:
    """The target of an XML parser, which builds a `ParsedGraph` from the parser's events.

    In GraphML, a `key` element declares an attribute, and each `data` element refers to its key by id.
    """

    def __init__(self) -> None:
        self.parsed = ParsedGraph()
        # For each of the two attributes that can label a vertex, its values by the vertices' ids.
        self.labels: dict[str, dict[str, str]] = {"name": {}, "label": {}}
        self._attribute_names: dict[str, str] = {}  # by the id of their key
        self._edge_defaults: dict[str, str] = {}
        # The tag and the XML attributes of each open element, after a stand-in for the root's parent.
        self._open_elements: list[tuple[str, dict[str, str]]] = [("", {})]
        self._text: list[str] = []  # the pieces of text since the latest start tag
        self._is_undirected: list[bool] = []  # for each open graph, since graphs can be nested
        self._num_outer_graphs = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        """Handle a start tag, which may declare a key, open a graph, or add a vertex or an edge."""
        tag = tag.rpartition("}")[2]  # without its namespace
        self._open_elements.append((tag, attributes))
        self._text = []
        if tag == "key":
            self._attribute_names[attributes["id"]] = attributes.get("attr.name", attributes["id"])
        elif tag == "graph":
            if not self._is_undirected:
                self._num_outer_graphs += 1
            self._is_undirected.append(attributes.get("edgedefault") == "undirected")
        elif tag == "node":
            self.parsed.vertices.append(attributes["id"])
        elif tag == "edge":
            if "directed" in attributes:
                is_undirected = attributes["directed"] in ("false", "0")
            else:
                is_undirected = bool(self._is_undirected) and self._is_undirected[-1]
            tail, head = attributes["source"], attributes["target"]
            self.parsed.add_edge(tail, head, dict(self._edge_defaults), is_undirected)
        if tag == "hyperedge" or self._num_outer_graphs > 1:
            raise ValueError("mpiflow reads one graph, without hyperedges")

    def data(self, text: str) -> None:
        """Keep a piece of the text inside the current element."""
        self._text.append(text)

    def end(self, _: str) -> None:
        """Handle an end tag, which may close a graph, or complete a key's default or an attribute's value."""
        tag, attributes = self._open_elements.pop()
        parent_tag, parent_attributes = self._open_elements[-1]
        value = "".join(self._text).strip()
        if tag == "graph":
            self._is_undirected.pop()
        elif tag == "default" and parent_tag == "key":
            name = self._attribute_names[parent_attributes["id"]]
            domain = parent_attributes.get("for", "all")
            if domain in ("edge", "all") and value:
                self._edge_defaults[name] = value
            elif domain == "node":
                self.parsed.vertex_attributes.append({name: value})
        elif tag == "data" and parent_tag == "node" and value:
            key = attributes["key"]
            self.parsed.vertex_attributes.append({self._attribute_names.get(key, key): value})
            declared_name = self._attribute_names.get(key, "").lower()
            if declared_name in self.labels:
                self.labels[declared_name][parent_attributes["id"]] = value
        elif tag == "data" and parent_tag == "edge" and value:
            key = attributes["key"]
            self.parsed.edge_attributes[-1][self._attribute_names.get(key, key)] = value

    def close(self) -> None:
        """Do nothing. The XML parser calls this at the end of the file."""


def _parse(text: TextFile) -> ParsedGraph:
    """Parse a whole GraphML file on this rank. XML entities are refused."""
    xml: Any = optional("defusedxml.ElementTree", text.path, "GraphML")
    builder = _GraphBuilder()
    # A decoded file arrives as UTF-8, whatever its XML declaration says.
    parser = xml.XMLParser(target=builder, encoding="utf-8" if text.is_decoded else None)
    expat = parser.parser
    try:
        for block in text.parsed_stream():
            parser.feed(block)
        parser.close()
    except xml.EntitiesForbidden:
        raise InputError(f"{text.path}: it defines XML entities, which can expand without limit") from None
    except KeyError as error:
        raise text.error(expat.CurrentLineNumber - 1, f"an element lacks its {error}") from None
    except (xml.ParseError, ValueError, LookupError) as error:
        raise text.error(expat.CurrentLineNumber - 1, f"not GraphML that can be read: {error}") from None
    parsed = builder.parsed
    labels = max(builder.labels.values(), key=len)  # of `name` and `label`, the one that more vertices have
    parsed.labels = [labels[vertex] for vertex in parsed.vertices if vertex in labels]
    return parsed


FORMAT = TextFormat(
    name="graphml", suffixes=(".graphml",), recognises=recognises, read=read, takes_columns=True
)
