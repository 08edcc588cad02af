"""What all readers share: the `Hints` that they take, the `Arcs` that they return, and a few helpers.

Where a file can be read in more than one way, a reader takes the likeliest and notes a *doubt*. That is a
warning which names the option that would settle the question.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from mpiflow.compiled.arrays import Array, joined
from mpiflow.compiled.numbering import mixed
from mpiflow.errors import InputError
from mpiflow.graph import constraining
from mpiflow.graph.building import graph_of_grid, graph_of_stream
from mpiflow.graph.checks import has_long_integers
from mpiflow.graph.columns import NamedColumns
from mpiflow.graph.grid import Grid
from mpiflow.graph.grid_weights import stored_part
from mpiflow.graph.ids import renumber
from mpiflow.graph.names import merge_spellings
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.rows import FORWARD, TableFacts
from mpiflow.graph.stream import Stream
from mpiflow.graph.table import with_opposites
from mpiflow.parallel.team import Team
from mpiflow.text.fields import Block, Syntax, sample_block, shown
from mpiflow.text.file import TextFile
from mpiflow.text.numbers import Notation, notation_of, possible_thousands

# The least memory that an arc takes: a tail, a head and a capacity of 32 bits each.
MIN_BYTES_PER_ARC = 12
# The lines below a header that are searched for the decimal mark. More would find a rare fraction, but every
# rank splits them before it starts to read.
_NOTATION_SAMPLE_LINES = 200
_TERMINAL_COMMENT = re.compile(rb"(?m)^[#%] mpiflow (source|sink)( \(encoded\))?: (.*?)\s*$")


class Hints(NamedTuple):
    """What the user says about a file whose content is ambiguous. None leaves the choice to the reader."""

    delimiter: str | None = None
    decimal: str | None = None  # the decimal mark, "." or ","
    # The tail, the head, and perhaps the capacity and the reverse capacity, by name or by position from 1.
    columns: Sequence[str | int] | None = None
    header: bool | None = None  # whether a table's first row names its columns
    ids: str | None = None  # whether to read the ids as "numbers" or as "names"
    terminals: Sequence[str] = ()  # the sources and the sinks, as the user named them
    may_stream: bool = False  # whether the file will stay as it is while the graph is in use
    named: NamedColumns = NamedColumns()  # the columns that are used only if the user names them


@dataclass
class Arcs:
    """One rank's arcs as a reader finds them, and what else the file says about the graph.

    The arcs are collected in pieces, usually one for each block of the file. The first four lists have an
    entry for each piece. When the reader returns, the tails and heads must be vertex numbers from 0;
    `number_ids` makes those from arbitrary ids.
    """

    tails: list[Array] = field(default_factory=list)
    heads: list[Array] = field(default_factory=list)
    capacities: list[Array] = field(default_factory=list)
    # The capacities from head to tail, or None if a piece has none. A negative one means no opposite arc.
    reverse_capacities: list[Array | None] = field(default_factory=list)
    # The pieces of the arcs' lower bounds, before opposite arcs are added. None if the file gives none.
    lower_bounds: list[Array] | None = None
    # The capacities of this rank's share of the vertices, if the file has them.
    vertex_capacities: Array | None = None
    # Gives the arcs in place of the pieces, if they stay in their file or are made from a grid.
    stream: Stream | None = None

    num_vertices: int = 0
    # The id of vertex 0 where ids are consecutive; otherwise this rank's share of the ids.
    ids: int | Array = 0
    # The ids of the terminals that this rank has met in its part of the file.
    sources: list[Any] = field(default_factory=list)
    sinks: list[Any] = field(default_factory=list)
    # All vertices of the roles "source" and "sink", for files that give vertex numbers rather than ids.
    terminal_vertices: dict[str, Array] = field(default_factory=dict)

    # Whether some capacity on this rank was given as a fraction, or in a binary file as a float.
    has_fractions: bool = False
    # Whether some integer capacity on this rank is too long for a float to hold exactly.
    has_long_integers: bool = False
    # Whether every arc still needs its opposite to be added.
    undirected: bool = False
    # Whether the graph is undirected, but the file already lists each edge as two arcs.
    lists_both_directions: bool = False
    # The file and line of a comment that calls the graph undirected, or "" if there is none.
    called_undirected_at: str = ""
    # In a TNTP file, flow may start or end at the vertices with lower ids than this, but not pass through.
    first_thru_node: int | None = None

    # What the graph is to keep of its table. `to_graph` adds the directions of the rows.
    table: TableFacts = TableFacts()

    # Warnings for the user. A reader of text may also note them on its `TextFile`.
    doubts: list[str] = field(default_factory=list)
    # The name or position of the column that was taken for each role, such as "tail". For the user.
    columns: dict[str, Any] = field(default_factory=dict)
    # The format to tell the user, since the reader of edge lists may find that its file is a matrix.
    shown_format: str | None = None

    def add(
        self,
        tail: Array,
        head: Array,
        capacity: Array,
        block: Block | None = None,
        reverse_capacity: Array | None = None,
    ) -> None:
        """Append a piece of arcs.

        `block` is the text that the capacities were read from, if any. It knows whether they were written as
        fractions or as long integers.
        """
        self.tails.append(tail)
        self.heads.append(head)
        self.capacities.append(capacity)
        self.reverse_capacities.append(reverse_capacity)
        if block is None:
            self.has_fractions |= capacity.dtype.kind == "f"
        else:
            self.has_fractions |= block.has_fractions
            self.has_long_integers |= bool(block.has_long_integers)

    def __len__(self) -> int:
        """Return the number of arcs in this rank's pieces."""
        return sum(map(len, self.tails))

    def number_ids(self, team: Team, other_ids: Sequence[Array] = ()) -> None:
        """Replace the file's ids in the tails and heads by vertex numbers, and set `ids`. Collective.

        `other_ids` are further ids that must become vertices, even if no arc touches them.
        """
        num_pieces = len(self.tails)
        pieces = [*self.tails, *self.heads, *other_ids]
        # The pieces are replaced one by one. Without these references, each old one is freed at once.
        self.tails = self.heads = []
        self.ids = merge_spellings(team, renumber(team, pieces), pieces)
        self.tails = pieces[:num_pieces]
        self.heads = pieces[num_pieces : 2 * num_pieces]
        self.num_vertices = team.sum(len(self.ids))

    def to_graph(self, team: Team) -> GraphRecord:
        """Return a graph of these arcs and any opposite arcs that they need, without terminals. Collective.

        The pieces are freed as they are joined, so this object is left without arcs.
        """
        if isinstance(self.stream, Grid):
            if self.undirected:
                raise InputError("a saved grid has its own weights for each direction: drop --undirected")
            graph = graph_of_grid(self.stream)
            graph.note_rounding(self.stream.bias, [stored_part(one.weight) for one in self.stream.weights])
            return graph
        if self.stream:
            return graph_of_stream(team, self.stream, self.num_vertices, ids=self.ids)
        table = self.table._replace(directions=self._add_opposite_arcs())
        is_rounded = self._has_rounded_integers(team)
        tail, head, capacity = joined(self.tails), joined(self.heads), joined(self.capacities)
        graph = GraphRecord(
            team,
            tail,
            head,
            capacity,
            self.num_vertices,
            ids=self.ids,
            rounded_integers=is_rounded,
            table=table,
        )
        if self.lower_bounds is not None:
            constraining.set_lower_bounds_of_rows(graph, joined(self.lower_bounds))
        if self.vertex_capacities is not None:
            constraining.set_vertex_capacities(graph, self.vertex_capacities)
        return graph

    def _add_opposite_arcs(self) -> Array | None:
        """Follow each arc with its opposite, if the graph is undirected or the arc has a reverse capacity.

        Return the `TableFacts.directions` of the arcs as they were.
        """
        all_need_opposites = self.undirected and not self.lists_both_directions
        if not all_need_opposites and all(piece is None for piece in self.reverse_capacities):
            return None
        directions = [np.full(len(piece), FORWARD, np.uint8) for piece in self.tails]
        for k, reverse_capacity in enumerate(self.reverse_capacities):
            if all_need_opposites or reverse_capacity is not None:
                self.tails[k], self.heads[k], self.capacities[k], directions[k] = with_opposites(
                    self.tails[k], self.heads[k], self.capacities[k], reverse_capacity, all_need_opposites
                )
        return joined(directions, np.uint8)

    def _has_rounded_integers(self, team: Team) -> bool:
        """Return whether integer capacities may lose digits, since the graph holds floats. Collective."""
        has_floats = team.any(any(piece.dtype.kind == "f" and len(piece) for piece in self.capacities))
        if not has_floats:
            return False
        if not team.any(self.has_fractions):
            # The file has only whole numbers, and an `inf` or a number past 64 bits forced them into floats.
            return True
        return team.any(self.has_long_integers or has_long_integers(self.capacities))


def is_asymmetric(tails: list[Array], heads: list[Array], capacities: list[Array], team: Team) -> bool:
    """Return whether some arc, on any rank, lacks an opposite arc of equal capacity. Collective.

    This compares the sum of the arcs' hashes with the same sum for the reversed arcs, so no arc has to move.
    """
    difference = 0
    for tail, head, capacity in zip(tails, heads, capacities, strict=True):
        # Adding 0.0 turns integers into floats and -0.0 into 0.0, so that equal capacities hash alike.
        capacity_hash = mixed((capacity + 0.0).view(np.int64))
        for sign, start, end in ((1, tail, head), (-1, head, tail)):
            difference += sign * int(mixed((mixed(start) + capacity_hash).view(np.int64) ^ end).sum())
    return sum(team.gather(difference)) % 2**64 != 0


def checked_notation(
    text: TextFile, capacities: list[tuple[int, bytes]], delimiter: str | None, decimal: str | None
) -> Notation:
    """Return the notation of a file's numbers, and note a doubt if a point in them might mark thousands.

    `capacities` are the first capacities as they are written, each after the index of its line.
    """
    written = [capacity for _, capacity in capacities]
    notation = notation_of(written, delimiter, decimal)
    if number := possible_thousands(written, notation):
        text.doubt(
            next(line for line, capacity in capacities if capacity == number),
            f"the point in {shown(number)} is read as a decimal mark: if it marks thousands pass "
            "--decimal , and otherwise --decimal .",
        )
    return notation


def blank_separated_syntax(text: TextFile, hints: Hints, capacity_column: int, skipped_lines: int) -> Syntax:
    """Return the syntax for scanning fields that blanks separate, below a header of `skipped_lines` lines.

    The decimal mark is the user's, or else the one that the first values in `capacity_column` show.
    """
    sample = sample_block(text, Syntax(), skipped_lines + _NOTATION_SAMPLE_LINES)
    rows = np.flatnonzero(sample.count > capacity_column)
    capacities = (sample.fields(row)[capacity_column] for row in rows[rows >= skipped_lines])
    return Syntax(None, notation_of(capacities, None, hints.decimal), skipped_lines)


def read_terminal_comments(text: TextFile, arcs: Arcs) -> None:
    """Add to `arcs` the terminals that comments such as `# mpiflow source: 7` name near the file's start.

    Only rank 0 adds them, since the terminals of all ranks are gathered later.
    """
    if text.team.rank != 0:
        return
    for role, is_encoded, vertex in _TERMINAL_COMMENT.findall(text.sample):
        name = vertex.decode(errors="replace")
        terminals = arcs.sources if role == b"source" else arcs.sinks
        terminals.append(unquote(name) if is_encoded else name)
