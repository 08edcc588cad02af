"""What the readers of all formats share."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from mpiflow.compiled.arrays import Array, joined
from mpiflow.compiled.numbering import mixed
from mpiflow.errors import InputError
from mpiflow.graph.building import graph_of_grid, graph_of_stream
from mpiflow.graph.checks import has_long_integers
from mpiflow.graph.grid import Grid
from mpiflow.graph.grid_weights import stored_part
from mpiflow.graph.ids import renumber
from mpiflow.graph.names import unified
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.stream import Stream
from mpiflow.graph.table import with_opposites
from mpiflow.parallel.team import Team
from mpiflow.text.fields import Block, Syntax, sample_block, shown
from mpiflow.text.file import TextFile
from mpiflow.text.numbers import Notation, notation_of, possible_thousands


class Hints(NamedTuple):
    """What the user says of a file where its content is ambiguous."""

    delimiter: str | None = None
    decimal: str | None = None
    columns: Sequence[str | int] | None = None
    header: bool | None = None
    ids: str | None = None
    terminals: Sequence[str] = ()  # as the user named them
    may_stream: bool = False  # the file will stay as it is while the graph is in use


@dataclass
class Arcs:
    """A rank's arcs as a reader finds them, piece by piece, and the ids of the terminals it meets."""

    tails: list[Array] = field(default_factory=list)
    heads: list[Array] = field(default_factory=list)
    capacities: list[Array] = field(default_factory=list)
    backs: list[Array | None] = field(default_factory=list)  # from head to tail; negative where there is none
    sources: list[Any] = field(default_factory=list)
    sinks: list[Any] = field(default_factory=list)
    terminal_vertices: dict[str, Array] = field(default_factory=dict)  # where the file gives numbers, not ids
    num_vertices: int = 0
    ids: int | Array = 0
    has_fractions: bool = False
    has_long_integers: bool = False  # that lost digits beside them
    doubts: list[str] = field(default_factory=list)  # of a format that is not text
    undirected: bool = False  # each arc needs its opposite
    symmetric: bool = False  # the format already lists both directions
    columns: dict[str, Any] = field(default_factory=dict)  # what was taken for each role
    said_undirected: str = ""  # where a comment calls the graph undirected
    first_through: int | None = None  # flow may start or end at lower ids, but not pass them
    stream: Stream | None = None  # in place of the pieces

    def add(
        self, tail: Array, head: Array, capacity: Array, block: Block | None = None, back: Array | None = None
    ) -> None:
        self.tails.append(tail)
        self.heads.append(head)
        self.capacities.append(capacity)
        self.backs.append(back)
        self.has_fractions |= block.has_fractions if block else capacity.dtype.kind == "f"
        self.has_long_integers |= bool(block and block.has_long_integers)

    def __len__(self) -> int:
        return sum(map(len, self.tails))

    def number_ids(self, team: Team, others: Sequence[Array] = ()) -> None:
        """Collective. Turn the file's own ids into vertex numbers. `others` are ids that may have no arcs."""
        count, pieces = len(self.tails), [*self.tails, *self.heads, *others]
        self.tails = self.heads = []
        self.ids = unified(team, renumber(team, pieces), pieces)
        self.tails, self.heads, self.num_vertices = (
            pieces[:count],
            pieces[count : 2 * count],
            team.sum(len(self.ids)),
        )

    def graph(self, team: Team) -> GraphRecord:
        """Collective. Leaves this object without arcs."""
        if isinstance(self.stream, Grid):
            if self.undirected:
                raise InputError("a saved grid has its own weights for each direction: drop --undirected")
            graph = graph_of_grid(self.stream)
            graph.note_rounding(self.stream.bias, [stored_part(one.weight) for one in self.stream.weights])
            return graph
        if self.stream:
            return graph_of_stream(team, self.stream, self.num_vertices, ids=self.ids)
        both_ways = self.undirected and not self.symmetric
        for k, back in enumerate(self.backs):
            if both_ways or back is not None:
                self.tails[k], self.heads[k], self.capacities[k] = with_opposites(
                    self.tails[k], self.heads[k], self.capacities[k], back, both_ways
                )
        is_real = team.any(any(piece.dtype.kind == "f" and len(piece) for piece in self.capacities))
        is_rounded = is_real and (
            not team.any(self.has_fractions)
            or team.any(self.has_long_integers or has_long_integers(self.capacities))
        )
        tail, head, capacity = joined(self.tails), joined(self.heads), joined(self.capacities)
        graph = GraphRecord(
            team, tail, head, capacity, self.num_vertices, ids=self.ids, rounded_integers=is_rounded
        )
        return graph


def is_asymmetric(tails: list[Array], heads: list[Array], capacities: list[Array], team: Team) -> bool:
    """Collective. Compares a hash of the arcs with that of their opposites."""
    difference = 0
    for tail, head, capacity in zip(tails, heads, capacities, strict=True):
        salt = mixed((capacity + 0.0).view(np.int64))
        for sign, (one, other) in ((1, (tail, head)), (-1, (head, tail))):
            difference += sign * int(mixed((mixed(one) + salt).view(np.int64) ^ other).sum())
    return sum(team.gather(difference)) % 2**64 != 0


def checked_notation(
    text: TextFile, capacities: dict[int, bytes], delimiter: str | None, decimal: str | None
) -> Notation:
    """From the capacities on the first lines."""
    notation = notation_of(capacities.values(), delimiter, decimal)
    if number := possible_thousands(list(capacities.values()), notation):
        text.doubt(
            next(line for line, one in capacities.items() if one == number),
            f"the point in {shown(number)} is read as a decimal mark: if it marks thousands pass "
            "--decimal , and otherwise --decimal .",
        )
    return notation


def blank_separated(text: TextFile, hints: Hints, column: int, skipped_lines: int) -> Syntax:
    """The syntax of a format that programs write: blanks between the fields, and capacities in `column`."""
    sample = sample_block(text, Syntax(), skipped_lines + 200)
    rows = np.flatnonzero(sample.count > column)
    fields = (sample.fields(row)[column] for row in rows[rows >= skipped_lines])
    return Syntax(None, notation_of(fields, None, hints.decimal), skipped_lines)


def note_terminals(text: TextFile, arcs: Arcs) -> None:
    if text.team.rank == 0:
        pattern = rb"(?m)^[#%] mpiflow (source|sink)( \(encoded\))?: (.*?)\s*$"
        for role, encoded, vertex in re.findall(pattern, text.sample):
            name = vertex.decode(errors="replace")
            (arcs.sources if role == b"source" else arcs.sinks).append(unquote(name) if encoded else name)
