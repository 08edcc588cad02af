"""What the readers and writers of all formats share."""

import bz2
import gzip
import lzma
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, joined, narrowed
from mpiflow.formats.fields import Block, Syntax, sample_block
from mpiflow.formats.numbers import notation_of
from mpiflow.formats.text import TextFile
from mpiflow.graph.arcs import Graph, id_text
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.storage import FilePath
from mpiflow.storage.publish import publish_in_order

COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": lambda block: gzip.compress(block, 6, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}


class Hints(NamedTuple):
    """What the user says of a text file where its content is ambiguous."""

    delimiter: str | None = None
    decimal: str | None = None
    columns: Sequence[str | int] | None = None
    header: bool | None = None


@dataclass
class Arcs:
    """A rank's arcs as a reader finds them, piece by piece, and the ids of the terminals it meets."""

    tails: list[Array] = field(default_factory=list)
    heads: list[Array] = field(default_factory=list)
    capacities: list[Array] = field(default_factory=list)
    sources: list[Any] = field(default_factory=list)
    sinks: list[Any] = field(default_factory=list)
    terminal_vertices: dict[str, Array] = field(default_factory=dict)  # where the file gives numbers, not ids
    num_vertices: int = 0
    ids: int | Array = 0
    has_fractions: bool = False
    symmetric: bool = False  # the format already lists both directions

    def add(self, tail: Array, head: Array, capacity: Array, block: Block | None = None) -> None:
        self.tails.append(tail)
        self.heads.append(head)
        self.capacities.append(capacity)
        self.has_fractions |= block.has_fractions if block else capacity.dtype.kind == "f"

    def __len__(self) -> int:
        return sum(map(len, self.tails))

    def mirror(self) -> None:
        """Follow each arc, loops aside, with its opposite."""
        self.symmetric = True
        for k, (tail, head, capacity) in enumerate(zip(self.tails, self.heads, self.capacities, strict=True)):
            kept = np.c_[np.ones(len(tail), np.bool_), tail != head]
            self.tails[k], self.heads[k] = np.c_[tail, head][kept], np.c_[head, tail][kept]
            self.capacities[k] = np.c_[capacity, capacity][kept]

    def graph(self, team: Team) -> Graph:
        """Collective. Leaves this object without arcs."""
        tail, head, capacity = joined(self.tails), joined(self.heads), joined(self.capacities)
        graph = Graph(team, tail, head, capacity, self.num_vertices, ids=self.ids)
        graph.rounded_integers = not team.any(self.has_fractions) and graph.capacity.dtype.kind == "f"
        return graph


def blank_separated(text: TextFile, hints: Hints, column: int, skipped_lines: int) -> Syntax:
    """The syntax of a format whose fields are separated by blanks, with capacities in `column`."""
    sample = sample_block(text, Syntax(), skipped_lines + 200)
    rows = np.flatnonzero(sample.count > column)
    fields = (sample.fields(row)[column] for row in rows[rows >= skipped_lines])
    notation = notation_of(fields, None, hints.decimal)
    return Syntax(None, notation, skipped_lines)


def terminal_comments(graph: Graph, mark: str, first_id: int | None = None) -> str:
    """Collective. For formats that have no place for terminals; `note_terminals` reads them back."""
    comments = ""
    for role, group in (("source", graph.sources), ("sink", graph.sinks)):
        ids = graph.ids_of(group) if first_id is None else group + first_id
        comments += "".join(f"{mark} mpiflow {role}: {id_text(vertex)}\n" for vertex in ids)
    return comments


def note_terminals(text: TextFile, arcs: Arcs) -> None:
    if text.team.rank == 0:
        for name, vertex in re.findall(rb"(?m)^[#%] mpiflow (source|sink): (.*?)\s*$", text.sample):
            (arcs.sources if name == b"source" else arcs.sinks).append(vertex.decode(errors="replace"))


def as_text(values: Array, delimiter: bytes = b" ") -> Array:
    """Numbers in their shortest exact form, and names, quoted where they need it."""
    if values.dtype.kind != "S":
        return narrowed(values).astype("S")
    special = np.frombuffer(delimiter + b' "#%,;\t|', np.uint8)
    needs_quotes = np.isin(values.view(np.uint8).reshape(-1, values.itemsize), special).any(axis=1)
    if not needs_quotes.any():
        return values
    return np.where(needs_quotes, b'"' + np.strings.replace(values, b'"', b'""') + b'"', values)


def lines(columns: Sequence[Array], delimiter: bytes = b" ", prefix: bytes = b"") -> Iterator[bytes]:
    """One line for each entry of the columns, in blocks."""
    for start in range(0, len(columns[0]), CHUNK_LENGTH):
        first, *others = (as_text(column[start : start + CHUNK_LENGTH], delimiter) for column in columns)
        text = prefix + first
        for column in others:
            text = text + delimiter + column
        yield (text + b"\n").tobytes().replace(b"\0", b"")


def write_text(team: Team, path: FilePath, header: str, blocks: Iterator[bytes]) -> None:
    """Collective. Compresses if the suffix asks for it: compressed streams may be laid end to end."""
    compress = COMPRESSORS.get(os.path.splitext(path)[1].lower(), bytes)
    first = [compress(header.encode())] if team.rank == 0 else []
    publish_in_order(team, path, first + [compress(block) for block in blocks])
