"""Node-link JSON, as NetworkX and D3 write it."""

import json
import re
from typing import Any

from mpiflow.errors import InputError
from mpiflow.formats import json_table
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.records import Records, flattened, read_records
from mpiflow.text.file import TextFile


def recognises(text: TextFile) -> bool:
    return bool(re.match(rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', text.sample))


def _name(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def _parse(text: TextFile) -> Records:
    records = Records()
    try:
        # Numbers stay as they were written, so that no digit is lost.
        graph = json.loads(text.whole(), parse_float=str, parse_int=str, parse_constant=str)
    except json.JSONDecodeError as error:
        raise text.error(error.lineno - 1, f"not JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{text.path}: its JSON is nested too deeply") from None
    try:
        lists = graph.get("elements", graph)  # Cytoscape's
        nodes, edges = (
            list(map(flattened, some))
            for some in (lists.get("nodes", []), lists["edges" if "edges" in lists else "links"])
        )
        records.vertices = [
            _name(next((node[key] for key in ("id", "name", "key") if key in node), str(k)))
            for k, node in enumerate(nodes)
        ]
        records.labels = [
            _name(node[key])
            for node in nodes
            for key in [next(filter(node.get, ("name", "label")), "")]
            if key
        ]
        records.vertex_attributes += nodes
        known = set(records.vertices)
        ends = [_name(edge[role]) for edge in edges for role in ("source", "target")]
        if nodes and not known.issuperset(ends):  # D3 and early NetworkX give positions in the list of nodes
            ends = [records.vertices[int(end) if end.isdecimal() else len(nodes)] for end in ends]
        for k, edge in enumerate(edges):
            values = {
                key: _name(one)
                for key, one in edge.items()
                if key not in ("source", "target") and one is not None
            }
            records.add(ends[2 * k], ends[2 * k + 1], values, graph.get("directed") is False)
    except (AttributeError, KeyError, TypeError, IndexError, ValueError, RecursionError):
        raise InputError(
            f'{text.path}: expected node-link JSON: "edges" or "links", each with a "source" and a "target" '
            'from the list of "nodes"'
        ) from None
    return records


def read(text: TextFile, hints: Hints) -> Arcs:
    if json_table.recognises(text):
        return json_table.read(text, hints)
    return read_records(text, hints, _parse)
