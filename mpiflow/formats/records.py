"""Formats that must be parsed from the start: rank 0 reads the edges, and deals them out."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.graph.checks import has_long_integers
from mpiflow.graph.columns import Columns, column_key, with_capacity
from mpiflow.graph.constraints import doubts_about_attributes
from mpiflow.graph.ids import normal_name
from mpiflow.graph.qualifiers import constraints_among, two_way_rows
from mpiflow.graph.table import LOWER_BOUNDS, SAMPLE_ROWS
from mpiflow.parallel.route import reslice
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.storage import FilePath
from mpiflow.text.containers import readable
from mpiflow.text.fields import MAX_FIELD_BYTES, Block, Syntax
from mpiflow.text.file import LineError, TextFile
from mpiflow.text.numbers import Notation

MISSING_IS_INFINITE = "edges without {!r} get an infinite capacity, as in NetworkX"
_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)


@dataclass
class Records:
    vertices: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)  # another name for each vertex, if all have one
    vertex_attributes: list[Mapping[str, Any]] = field(default_factory=list)  # in any grouping
    ends: list[str] = field(default_factory=list)  # tail and head in turn
    attributes: list[dict[str, str]] = field(default_factory=list)
    two_way: list[bool] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)  # of the edges, where the parser knows them
    doubts: list[str] = field(default_factory=list)
    has_long_integers: bool = False

    def add(self, tail: str, head: str, attributes: dict[str, str], two_way: bool) -> None:
        self.ends += tail, head
        self.attributes.append(attributes)
        self.two_way.append(two_way)


def flattened(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Nested attributes under their own names, or where those are taken, under their whole paths."""
    flat = {key: value for key, value in attributes.items() if not isinstance(value, Mapping)}
    for outer, nested in attributes.items():
        for key, value in flattened(nested).items() if isinstance(nested, Mapping) else ():
            flat[f"{outer}.{key}" if key in flat else key] = value
    return flat


def attribute_columns(edges: Sequence[dict[str, str]], hints: Hints) -> tuple[list[str], Columns]:
    """The names of the attributes, and their roles."""
    names = list(dict.fromkeys(name for edge in edges for name in edge))
    if hints.columns:
        name = str(hints.columns[2]) if len(hints.columns) > 2 else None
        if name is not None and name not in names:
            raise InputError(
                f"no attribute of the edges is named {name!r}; they have {', '.join(names[:20])}"
            )
        capacity = None if name is None else names.index(name)
        qualifiers = constraints_among(names, list(map(column_key, names)), [capacity])
        return names, Columns(-1, -1, capacity, qualifiers=qualifiers)
    sample = [[edge[name] for edge in edges[:SAMPLE_ROWS] if name in edge] for name in names]
    columns = with_capacity(Columns(-1, -1), names, sample)
    if columns.lower is not None and any(edge.get(names[columns.lower], "").strip("0.") for edge in edges):
        raise InputError(LOWER_BOUNDS)
    if columns.reverse is not None:
        columns.doubts.append(f"{names[columns.reverse]!r} is ignored: export the edges as a table to use it")
    return names, columns


def capacity_attribute(edges: Sequence[dict[str, str]], hints: Hints) -> tuple[str | None, list[str]]:
    """The attribute that holds the capacity, if any, and the doubts about it and about the others."""
    (names, columns), doubts = attribute_columns(edges, hints), dict[str, str]()

    def note(edge: int, kind: str, message: str) -> None:
        doubts.setdefault(kind, f"edge {edge + 1}: {message}")

    for one in columns.qualifiers:
        words = np.array([edge.get(one.name, one.first)[:256] for edge in edges])
        # The format has its own way to say that an edge is undirected, so here an attribute only raises a
        # doubt.
        if (two_way := two_way_rows([one], lambda _, words=words: words, note)) is not None:  # type: ignore[misc]
            note(int(np.argmax(two_way)), one.name, one.doubt(str(words[two_way][0])))
    return None if columns.capacity is None else names[columns.capacity], [*columns.doubts, *doubts.values()]


def _by_labels(records: Records, terminals: Sequence[str]) -> None:
    """Where the user names the terminals by their labels, all vertices go by those."""
    named = {
        piece.strip()
        for text in terminals
        for piece in (text, *re.split(r"[,;\t]", text)[:-1], text.rpartition(" ")[0], text.rpartition(",")[2])
    }
    is_distinct = len(set(records.labels)) == len(records.vertices) and set(records.ends) <= set(
        records.vertices
    )
    if is_distinct and named & set(records.labels) and not named & set(records.vertices):
        label = dict(zip(records.vertices, records.labels, strict=True))
        records.vertices, records.ends = records.labels, [label[end] for end in records.ends]


@contextmanager
def parsing(path: FilePath) -> Iterator[None]:
    """Around a parser that holds a whole file on one rank."""
    try:
        with readable(path):
            yield
    except MemoryError:
        raise InputError(
            f"{path}: one rank parses this format, and it ran out of memory; more ranks cannot help, but "
            "CSV, "
            "Parquet or JSON lines can"
        ) from None


def _ids(texts: list[str], hints: Hints) -> Array:
    if hints.ids != "names" and all(map(_INTEGER.fullmatch, set(texts))):
        return np.array(list(map(int, texts)), np.int64)
    names = [normal_name(text).encode(errors="replace") for text in texts]
    if not 0 < min(map(len, names), default=1) <= max(map(len, names), default=1) <= MAX_FIELD_BYTES:
        raise InputError(f"a vertex has a name that is empty, or longer than {MAX_FIELD_BYTES} bytes")
    return np.array(names, "S")


def _capacities(text: TextFile, records: Records, name: str, hints: Hints) -> Array:
    pieces, notation = [np.empty(0, np.int32)], Notation(hints.decimal or ".", bool(hints.decimal))
    for start in range(0, len(records.attributes), CHUNK_LENGTH):
        values = [edge.get(name, "inf") for edge in records.attributes[start : start + CHUNK_LENGTH]]
        lines = "".join(f"0\t{' '.join(value.split()) or '?'}\n" for value in values)
        block = Block(lines.encode(errors="replace"), Syntax("\t", notation), start)
        try:
            pieces.append(block.capacities(block.rows(), 1))
            records.has_long_integers |= block.has_long_integers or has_long_integers(pieces[-1])
        except LineError as error:
            edge = error.line or 0
            if records.lines:
                raise text.error(records.lines[edge], error.message) from None
            raise InputError(f"{text.path}: edge {edge + 1}: {error.message}") from None
    if not all(name in edge for edge in records.attributes):
        records.doubts.append(MISSING_IS_INFINITE.format(name))
    return np.concatenate(pieces)


def _spread(team: Team, values: Array) -> Array:
    length, dtype = team.broadcast((len(values), values.dtype))
    held = np.r_[0, np.full(team.size, length)]
    return reslice(team, values.astype(dtype), held, team.even_offsets(length))


def read_records(text: TextFile, hints: Hints, parse: Callable[[TextFile], Records]) -> Arcs:
    """Collective."""
    team, records, name = text.team, Records(), None
    ids = capacity = np.empty(0, np.int32)
    with team.agreement(), parsing(text.path):
        if team.rank == 0:
            records = parse(text)
            _by_labels(records, hints.terminals)
            try:
                name, doubts = capacity_attribute(records.attributes, hints)
                ids = _ids(records.ends + records.vertices, hints)
            except InputError as error:
                raise InputError(f"{text.path}: {error}") from None
            count = len(records.attributes)
            capacity = _capacities(text, records, name, hints) if name else np.ones(count, np.int32)
            doubts += doubts_about_attributes(records.vertex_attributes, of_edges=False)
            for doubt in doubts + records.doubts:
                text.doubt(None, doubt)
    ends, vertices = np.split(ids, [len(records.ends)])
    tail, head, capacity, two_way, vertices = (
        _spread(team, values)
        for values in (ends[::2], ends[1::2], capacity, np.array(records.two_way, bool), vertices)
    )
    arcs = Arcs(columns={"capacity": team.broadcast(name)}, undirected=not team.any(not two_way.all()))
    arcs.add(tail, head, capacity, back=np.where(two_way, capacity, -1) if two_way.any() else None)
    arcs.has_long_integers = records.has_long_integers
    arcs.number_ids(team, [vertices])
    return arcs
