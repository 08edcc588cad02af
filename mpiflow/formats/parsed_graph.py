"""The common reader of formats that must be parsed from their start: GraphML, GML, Pajek and node-link JSON.

Rank 0 runs the format's parser, which returns a `ParsedGraph` of strings. Rank 0 then chooses the attribute
that holds the capacity, converts the strings to arrays, and deals the arcs out to all ranks.
"""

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
from mpiflow.graph.columns import Columns, column_key, guess_remaining_columns
from mpiflow.graph.constraints import first_faulty_lower_bound
from mpiflow.graph.ids import normal_name
from mpiflow.graph.qualifiers import constraints_among, two_way_rows
from mpiflow.graph.table import LOWER_BOUNDS_MESSAGE, SAMPLE_ROWS
from mpiflow.graph.unnamed_constraints import doubts_about_attributes
from mpiflow.parallel.route import reslice
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.storage import FilePath
from mpiflow.text.containers import explaining_read_errors
from mpiflow.text.fields import MAX_FIELD_BYTES, Block, Syntax
from mpiflow.text.file import LineError, TextFile
from mpiflow.text.numbers import Notation

MISSING_IS_INFINITE = "edges without {!r} get an infinite capacity, as in NetworkX"
# An integer that fits 64 bits, in its one plain spelling.
_PLAIN_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}", re.ASCII)
# The position that `Columns` gets for the tail and the head, which are not among an edge's attributes.
_NO_COLUMN = -1


@dataclass
class ParsedGraph:
    """A whole graph as a parser finds it, with all ids and the values of the edges' attributes as text."""

    # The ids of the vertices that the file declares. The edges may mention others.
    vertices: list[str] = field(default_factory=list)
    # A second name for each vertex. These are used only if every vertex has a different one.
    labels: list[str] = field(default_factory=list)
    # The attributes of the vertices, in any grouping. They are only searched for ignored constraints.
    vertex_attributes: list[Mapping[str, Any]] = field(default_factory=list)
    # The tail and the head of the first edge, then those of the second, and so on.
    ends: list[str] = field(default_factory=list)
    edge_attributes: list[dict[str, str]] = field(default_factory=list)
    is_undirected: list[bool] = field(default_factory=list)  # for each edge
    # The line of each edge, for errors. It stays empty if the parser does not know the lines.
    edge_lines: list[int] = field(default_factory=list)
    has_long_integers: bool = False  # set when the capacities are converted

    def add_edge(self, tail: str, head: str, attributes: dict[str, str], is_undirected: bool) -> None:
        """Append one edge. An undirected one will give an arc in each direction."""
        self.ends += tail, head
        self.edge_attributes.append(attributes)
        self.is_undirected.append(is_undirected)


def read_with_parser(text: TextFile, hints: Hints, parse: Callable[[TextFile], ParsedGraph]) -> Arcs:
    """Parse a file on rank 0 with `parse`, and return this rank's even slice of its arcs. Collective."""
    team = text.team
    parsed, capacity_name = ParsedGraph(), None
    ids = capacity = lower = np.empty(0, np.int32)
    with team.agreement(), parsing(text.path):
        if team.rank == 0:
            parsed = parse(text)
            _use_labels_if_terminals_do(parsed, hints.terminals)
            try:
                capacity_name, doubts = capacity_attribute(parsed.edge_attributes, hints)
                ids = _ids_as_array(parsed.ends + parsed.vertices, hints)
            except InputError as error:
                raise InputError(f"{text.path}: {error}") from None
            if capacity_name:
                capacity = _read_numbers(text, parsed, capacity_name, "inf", hints)
                if not all(capacity_name in edge for edge in parsed.edge_attributes):
                    doubts.append(MISSING_IS_INFINITE.format(capacity_name))
            else:
                capacity = np.ones(len(parsed.edge_attributes), np.int32)
            if hints.named.lower is not None:
                lower = _read_lower_bounds(text, parsed, capacity, hints)
            doubts += doubts_about_attributes(parsed.vertex_attributes, of_edges=False)
            for doubt in doubts:
                text.doubt(None, doubt)

    ends, vertices = np.split(ids, [len(parsed.ends)])
    tail = _deal_out(team, ends[::2])
    head = _deal_out(team, ends[1::2])
    capacity = _deal_out(team, capacity)
    is_undirected = _deal_out(team, np.array(parsed.is_undirected, bool))
    vertices = _deal_out(team, vertices)
    arcs = Arcs(columns={"capacity": team.broadcast(capacity_name)})
    arcs.undirected = not team.any(not is_undirected.all())
    arcs.add(
        tail,
        head,
        capacity,
        reverse_capacity=np.where(is_undirected, capacity, -1) if is_undirected.any() else None,
    )
    if hints.named.lower is not None:
        arcs.columns["lower"], arcs.lower_bounds = hints.named.lower, [_deal_out(team, lower)]
    arcs.has_long_integers = parsed.has_long_integers
    arcs.number_ids(team, [vertices])
    return arcs


@contextmanager
def parsing(path: FilePath) -> Iterator[None]:
    """Turn a failure to read a file, or a lack of memory while one rank parses it, into an InputError."""
    try:
        with explaining_read_errors(path):
            yield
    except MemoryError:
        raise InputError(
            f"{path}: one rank parses this format, and it ran out of memory; more ranks cannot help, but "
            "CSV, Parquet or JSON lines can"
        ) from None


def flattened(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested attributes as one flat dictionary.

    An inner attribute keeps its own name. If that name is taken, it gets the name `outer.inner`.
    """
    flat = {key: value for key, value in attributes.items() if not isinstance(value, Mapping)}
    for outer, nested in attributes.items():
        if isinstance(nested, Mapping):
            for key, value in flattened(nested).items():
                flat[f"{outer}.{key}" if key in flat else key] = value
    return flat


def capacity_attribute(edges: Sequence[dict[str, str]], hints: Hints) -> tuple[str | None, list[str]]:
    """Choose the attribute of the edges that holds their capacity.

    Return its name, or None if every capacity is 1. Also return the doubts about that choice, and about other
    attributes that may change what an edge means, such as a unit or a direction.
    """
    names, columns = _attribute_roles(edges, hints)
    doubts: dict[str, str] = {}  # the first about each attribute

    def note_doubt(edge: int, attribute: str, message: str) -> None:
        doubts.setdefault(attribute, f"edge {edge + 1}: {message}")

    for qualifier in columns.qualifiers:
        # The array is as wide as its longest value, so the values are cut short.
        words = np.array([edge.get(qualifier.name, qualifier.first)[:256] for edge in edges])
        says_undirected = two_way_rows([qualifier], lambda _, words=words: words, note_doubt)  # type: ignore[misc]
        if says_undirected is not None:
            # The format has its own way to mark an undirected edge, so an attribute only raises a doubt.
            first = int(np.argmax(says_undirected))
            note_doubt(first, qualifier.name, qualifier.doubt(str(words[says_undirected][0])))
    capacity_name = None if columns.capacity is None else names[columns.capacity]
    return capacity_name, [*columns.doubts, *doubts.values()]


def _attribute_roles(edges: Sequence[dict[str, str]], hints: Hints) -> tuple[list[str], Columns]:
    """Return the names of the edges' attributes, and their roles as if they were the columns of a table.

    Of --columns, only the third entry counts: it names the capacity. Lower bounds other than 0 are refused,
    unless the user names them or passes --columns.
    """
    names = list(dict.fromkeys(name for edge in edges for name in edge if name != hints.named.lower))
    if hints.columns:
        name = str(hints.columns[2]) if len(hints.columns) > 2 else None
        if name is not None and name not in names:
            raise InputError(
                f"no attribute of the edges is named {name!r}; they have {', '.join(names[:20])}"
            )
        capacity = None if name is None else names.index(name)
        qualifiers = constraints_among(names, list(map(column_key, names)), [capacity])
        return names, Columns(_NO_COLUMN, _NO_COLUMN, capacity, qualifiers=qualifiers)
    sample = [[edge[name] for edge in edges[:SAMPLE_ROWS] if name in edge] for name in names]
    columns = guess_remaining_columns(Columns(_NO_COLUMN, _NO_COLUMN), names, sample)
    if columns.unnamed_lower is not None and any(
        edge.get(names[columns.unnamed_lower], "").strip("0.") for edge in edges
    ):
        raise InputError(LOWER_BOUNDS_MESSAGE)
    if columns.reverse is not None:
        columns.doubts.append(f"{names[columns.reverse]!r} is ignored: export the edges as a table to use it")
    return names, columns


def _use_labels_if_terminals_do(parsed: ParsedGraph, terminals: Sequence[str]) -> None:
    """Replace all ids in `parsed` by the vertices' labels, if the user names terminals by label only.

    Nothing changes unless every vertex is declared, and has a label of its own.
    """
    # An entry may be one name, several names, or a name and an amount, so each possible name in it is tried.
    candidates: set[str] = set()
    for entry in terminals:
        before_delimiters = re.split(r"[,;\t]", entry)[:-1]
        before_last_blank, after_last_comma = entry.rpartition(" ")[0], entry.rpartition(",")[2]
        candidates.update(map(str.strip, (entry, *before_delimiters, before_last_blank, after_last_comma)))
    labels, vertices = set(parsed.labels), set(parsed.vertices)
    all_have_labels = len(labels) == len(parsed.vertices) and vertices.issuperset(parsed.ends)
    if all_have_labels and candidates & labels and not candidates & vertices:
        label_of = dict(zip(parsed.vertices, parsed.labels, strict=True))
        parsed.vertices = parsed.labels
        parsed.ends = [label_of[end] for end in parsed.ends]


def _ids_as_array(ids: list[str], hints: Hints) -> Array:
    """Return ids as integers if all are plain ones and the hints allow it, or else as normalised names."""
    if hints.ids != "names" and all(map(_PLAIN_INTEGER.fullmatch, set(ids))):
        return np.array(list(map(int, ids)), np.int64)
    names = [normal_name(name).encode(errors="replace") for name in ids]
    if not all(names) or max(map(len, names), default=0) > MAX_FIELD_BYTES:
        raise InputError(f"a vertex has a name that is empty, or longer than {MAX_FIELD_BYTES} bytes")
    return np.array(names, "S")


def _edge_error(text: TextFile, parsed: ParsedGraph, edge: int, message: str) -> InputError:
    """Return the error for a fault in an edge, with its line if the parser knows that."""
    if parsed.edge_lines:
        return text.error(parsed.edge_lines[edge], message)
    return InputError(f"{text.path}: edge {edge + 1}: {message}")


def _read_lower_bounds(text: TextFile, parsed: ParsedGraph, capacity: Array, hints: Hints) -> Array:
    """Return the lower bound of each edge, from the attribute that the user has named."""
    name = str(hints.named.lower)
    if not any(name in edge for edge in parsed.edge_attributes):
        raise InputError(f"{text.path}: --lower names an attribute of the edges, but none has {name!r}")
    lower = _read_numbers(text, parsed, name, "0", hints)
    if faulty := first_faulty_lower_bound(lower, capacity, np.where(parsed.is_undirected, capacity, -1)):
        raise _edge_error(text, parsed, *faulty)
    return lower


def _read_numbers(text: TextFile, parsed: ParsedGraph, name: str, default: str, hints: Hints) -> Array:
    """Return each edge's attribute `name` as a number, with the `default` for the edges that lack it.

    The values are laid out as a small table and read by `Block`, so that the rules for numbers are the same
    in all formats. This also sets `has_long_integers` of `parsed`.
    """
    pieces = [np.empty(0, np.int32)]
    syntax = Syntax("\t", Notation(hints.decimal or ".", bool(hints.decimal)))
    for start in range(0, len(parsed.edge_attributes), CHUNK_LENGTH):
        values = [edge.get(name, default) for edge in parsed.edge_attributes[start : start + CHUNK_LENGTH]]
        # The 0 in front keeps a value from starting a comment, and the ? makes an empty value an error.
        lines = "".join(f"0\t{' '.join(value.split()) or '?'}\n" for value in values)
        block = Block(lines.encode(errors="replace"), syntax, start)
        try:
            pieces.append(block.capacities(block.rows(), 1))
            parsed.has_long_integers |= block.has_long_integers or has_long_integers(pieces[-1])
        except LineError as error:
            raise _edge_error(text, parsed, error.line or 0, error.message) from None
    return np.concatenate(pieces)


def _deal_out(team: Team, values: Array) -> Array:
    """Return this rank's even part of rank 0's `values`. The other ranks pass an empty array. Collective."""
    length, dtype = team.broadcast((len(values), values.dtype))
    all_on_first_rank = np.r_[0, np.full(team.size, length)]
    return reslice(team, values.astype(dtype), all_on_first_rank, team.even_offsets(length))
