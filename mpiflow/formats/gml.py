"""GML, parsed by NetworkX. Vertices go by their `label` or `name` if all have their own, and else by `id`."""

import re

from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.records import Records, flattened, read_records
from mpiflow.text.containers import optional
from mpiflow.text.file import TextFile

_START = r'(?>#.*\n|\s|\w+[ \t]+(?:"[^"]*"|[\d.]+)(?=\s))*+graph\s*\['
# NetworkX ends a number at an exponent that follows no point, and knows infinity in capitals only.
_UNREAD = re.compile(r'"[^"]*"|(?<=\s)(?:([+-]?\d+)([eE][+-]?\d+)|([+-]?)(?:Inf|inf|Infinity))(?![\w.])')


def _respelled(match: re.Match[str]) -> str:
    return (
        match[0] if match[0][0] == '"' else f"{match[1]}.0{match[2]}" if match[1] else f"{match[3] or '+'}INF"
    )


def recognises(text: TextFile) -> bool:
    return bool(re.match(_START.encode(), text.sample[:4096]))


def _parse(text: TextFile) -> Records:
    networkx, records = optional("networkx", text.path, "GML"), Records()
    # Parallel edges are ordinary, but NetworkX wants them announced.
    content = re.sub(
        f"^{_START}", lambda start: start[0] + " multigraph 1 ", _UNREAD.sub(_respelled, text.whole())
    )
    try:
        graph = networkx.parse_gml(content.splitlines(), label=None)
    except MemoryError:
        raise
    except Exception as error:  # its parser raises many kinds
        raise InputError(f"{text.path}: not GML that can be read: {str(error)[:200]}") from None
    names = {node: str(node) for node in graph}
    for key in ("name", "label"):
        labels = {node: str(label) for node, label in graph.nodes(data=key) if label not in (None, "")}
        names = labels if len(set(labels.values())) == len(graph) else names
    records.vertices = list(names.values())
    records.vertex_attributes = list(map(flattened, graph.nodes.values()))
    for tail, head, attributes in graph.edges(data=True):
        attributes.pop("graphics", None)
        values = {key: str(value) for key, value in flattened(attributes).items()}
        records.add(names[tail], names[head], values, not graph.is_directed())
    return records


def read(text: TextFile, hints: Hints) -> Arcs:
    return read_records(text, hints, _parse)
