"""GraphML. Vertices go by their `id`, or by their `name` or `label` if the terminals are named so."""

import re
from typing import Any

from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.records import Records, read_records
from mpiflow.text.containers import optional
from mpiflow.text.file import TextFile


def recognises(text: TextFile) -> bool:
    return text.sample.lstrip().startswith(b"<") and bool(
        re.search(rb"<(!DOCTYPE |\w+:)?graphml\b", text.sample)
    )


class _Collector:
    """Hears the XML parser's events."""

    def __init__(self) -> None:
        self.records = Records()
        self._names: dict[str, str] = {}  # of the keys
        self._defaults: dict[str, str] = {}
        self._open: list[tuple[str, dict[str, str]]] = [("", {})]
        self._text: list[str] = []
        self._undirected: list[bool] = []  # of the open graphs
        self._graphs = 0
        self.labels: dict[str, dict[str, str]] = {"name": {}, "label": {}}  # by the id of each vertex

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition("}")[2]
        self._open.append((tag, attributes))
        self._text = []
        if tag == "key":
            self._names[attributes["id"]] = attributes.get("attr.name", attributes["id"])
        elif tag == "graph":
            self._graphs += not self._undirected
            self._undirected.append(attributes.get("edgedefault") == "undirected")
        elif tag == "node":
            self.records.vertices.append(attributes["id"])
        elif tag == "edge":
            directed = attributes.get("directed", "false" if any(self._undirected[-1:]) else "true")
            ends = attributes["source"], attributes["target"]
            self.records.add(*ends, dict(self._defaults), directed in ("false", "0"))
        if tag == "hyperedge" or self._graphs > 1:
            raise ValueError("mpiflow reads one graph, without hyperedges")

    def data(self, text: str) -> None:
        self._text.append(text)

    def end(self, _: str) -> None:
        (tag, attributes), (parent, above) = self._open.pop(), self._open[-1]
        value = "".join(self._text).strip()
        if tag == "graph":
            self._undirected.pop()
        elif tag == "default" and parent == "key" and above.get("for", "all") in ("edge", "all") and value:
            self._defaults[self._names[above["id"]]] = value
        elif tag == "default" and parent == "key" and above.get("for") == "node":
            self.records.vertex_attributes.append({self._names[above["id"]]: value})
        elif tag == "data" and parent == "node" and value:
            self.records.vertex_attributes.append(
                {self._names.get(attributes["key"], attributes["key"]): value}
            )
            self.labels.get(self._names.get(attributes["key"], "").lower(), {})[above["id"]] = value
        elif tag == "data" and parent == "edge" and value:
            self.records.attributes[-1][self._names.get(attributes["key"], attributes["key"])] = value

    def close(self) -> None:
        pass


def _parse(text: TextFile) -> Records:
    xml: Any = optional("defusedxml.ElementTree", text.path, "GraphML")
    parser = xml.XMLParser(target=(collector := _Collector()), encoding="utf-8" if text.is_decoded else None)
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
    records, labels = collector.records, max(collector.labels.values(), key=len)
    records.labels = [labels[vertex] for vertex in records.vertices if vertex in labels]
    return records


def read(text: TextFile, hints: Hints) -> Arcs:
    return read_records(text, hints, _parse)
