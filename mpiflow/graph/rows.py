"""What a graph remembers of the rows of the table that it came from.

A row of a table gives one arc, or two if it is undirected or has a reverse capacity. The arcs of a row follow
each other, and lie on the rank that read the row. In a graph that came from no table, each arc or undirected
edge counts as a row. Rows are numbered from 0 through the ranks, as arcs are.

A *key* is a row's value in a column that the user has named. No two rows have the same key.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.errors import InputError
from mpiflow.graph.ids import id_text, named_vertices, vertices_of_own
from mpiflow.parallel.route import look_up, owners
from mpiflow.parallel.team import Team

# The bits that say which arcs a row has: the one from its tail to its head, and the opposite one.
FORWARD, BACKWARD = 1, 2
NO_ARC = -1
_MAX_INTEGER_KEY_LENGTH = 18  # Any integer of this many characters fits 64 bits.


class Keys:
    """The keys of this rank's rows, as integers or as UTF-8 bytes. Making them is collective.

    The attributes are named as those of a graph's vertex ids, so that the functions in `ids` can search them.
    """

    def __init__(self, team: Team, column: str, values: Array, location_of: Callable[[int], str]) -> None:
        """Keep the `values` of the named column, and raise an InputError if two rows share one.

        `location_of` says where one of this rank's rows is in the table, for that error.
        """
        self.team, self.column = team, column
        self.ids: Array = values.astype(np.result_type(*team.gather(values.dtype)))
        self.vertex_offsets = team.offsets(len(values))
        self.num_vertices = int(self.vertex_offsets[-1])
        first_with_key = vertices_of_own(self, self.ids)
        repeats = np.flatnonzero(first_with_key != self.vertex_offsets[team.rank] + np.arange(len(values)))
        with team.agreement():
            if len(repeats):
                raise InputError(
                    f"{location_of(int(repeats[0]))}: {column} {id_text(values[repeats[0]])!r} is in an "
                    "earlier row too, but a key must be unique"
                )

    @property
    def has_names(self) -> bool:
        """Whether the keys are text rather than integers."""
        return self.ids.dtype.kind == "S"

    @functools.cached_property
    def id_order(self) -> Array:
        """The permutation that sorts this rank's keys."""
        return np.argsort(self.ids, kind="stable")

    def rows_named(self, texts: Sequence[str]) -> Array:
        """Return the number of the row with each key, or -1. All ranks pass the same texts. Collective."""
        return named_vertices(self, texts)


def integers_if_plain(team: Team, texts: Array) -> Array:
    """Return an array of bytes as integers, if all ranks' texts are spelled as integers print. Collective."""
    is_signed = np.strings.startswith(texts, b"-")
    lengths = np.strings.str_len(texts)
    digits = np.strings.lstrip(texts, b"-")
    are_numbers = np.strings.isdigit(digits) & (np.strings.str_len(digits) + is_signed == lengths)
    are_plain = bool(np.all(are_numbers & (lengths <= _MAX_INTEGER_KEY_LENGTH)))
    are_plain = are_plain and np.array_equal(texts.astype(np.int64).astype("S"), texts)
    return texts if team.any(not are_plain) else texts.astype(np.int64)


class TableFacts(NamedTuple):
    """What a graph keeps of its table, beside the arcs. The defaults are those of one arc for each row."""

    # For each of this rank's rows, the sum of `FORWARD` and `BACKWARD` for the arcs that it has. None if
    # each row has just its forward arc.
    directions: Array | None = None
    is_undirected: bool = False  # whether the user asked for every row to be read as an undirected edge
    column_names: Sequence[str] = ()  # of all the table's columns, if it has a header
    keys: Keys | None = None
    # This takes a path and new columns by name, and writes the table there with those added. Collective. It
    # is kept only on request, and only for the formats that can have further columns.
    write: Callable[[str, dict[str, Array]], None] | None = None


class RowIndex:
    """The conversion between a graph's rows and its arcs. Making one is collective.

    For each of this rank's rows, `forward` has the position of its arc from tail to head in this rank's
    slice, and `backward` that of the opposite arc. `NO_ARC` stands for an arc that the row lacks.
    """

    def __init__(self, team: Team, table: TableFacts, arc_offsets: Array) -> None:
        self._team, self._arc_offsets, self.keys = team, arc_offsets, table.keys
        directions = table.directions
        if directions is None:
            directions = np.full(np.diff(arc_offsets)[team.rank], FORWARD, np.uint8)
        has_arc = np.c_[directions & FORWARD > 0, directions & BACKWARD > 0]
        positions = np.where(has_arc, has_arc.cumsum().reshape(-1, 2) - 1, NO_ARC)
        self.forward, self.backward = positions.T
        self.offsets = team.offsets(len(directions))
        self.first_row = int(self.offsets[team.rank])

    def __len__(self) -> int:
        """Return the number of this rank's rows."""
        return len(self.forward)

    def both_ways(self, by_arc: Array) -> tuple[Array, Array]:
        """Return each row's entries of an array over this rank's arcs: forward and backward, or else 0."""
        padded = np.append(by_arc, np.zeros(1, by_arc.dtype))  # `NO_ARC` picks the added entry
        return padded[self.forward], padded[self.backward]

    def arcs_of(self, rows: Array) -> tuple[Array, Array]:
        """Return the numbers of the arcs of any rows, and for each arc its index in `rows`. Collective."""
        first_arcs = self._arc_offsets[owners(self.offsets, rows)]
        positions = np.c_[self._look_up(self.forward, rows), self._look_up(self.backward, rows)]
        index, direction = np.nonzero(positions != NO_ARC)
        return first_arcs[index] + positions[index, direction], index

    def rows_of(self, arcs: Array) -> Array:
        """Return the number of the row that each of any arcs came from. Collective."""
        counts = (self.forward != NO_ARC).astype(np.int64) + (self.backward != NO_ARC)
        row_of_arc = np.repeat(self.first_row + np.arange(len(self)), counts)
        return look_up(self._team, self._arc_offsets, row_of_arc, as_int64(arcs))

    def names_of(self, rows: Array) -> Array:
        """Return the key of each of any rows, or its number if the graph has no keys. Collective."""
        return self._look_up(self.keys.ids, rows) if self.keys else rows

    def _look_up(self, by_row: Array, rows: Array) -> Array:
        """Return the entries of any rows in an array of which each rank passes its own part. Collective."""
        return look_up(self._team, self.offsets, by_row, as_int64(rows))
