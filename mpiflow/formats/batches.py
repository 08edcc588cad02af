"""Collect the arcs of a table that a library reads in batches of rows, from one file or from shards."""

import bisect
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import joined
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs
from mpiflow.graph.columns import Columns
from mpiflow.graph.rows import Keys, TableFacts
from mpiflow.graph.table import arcs_of_table, first_doubts, with_common_id_type
from mpiflow.graph.table_values import RowError
from mpiflow.parallel.team import Team


class Batch(NamedTuple):
    """Consecutive rows of one file."""

    table: Any  # gives each column by its name
    path: str
    first_row: int  # the number that messages give to the batch's first row

    def location(self, row: int) -> str:
        """Return the file and the row number of one of the batch's rows, for a message."""
        return f"{self.path}: row {self.first_row + row}"


class RowLocations:
    """The files and the row numbers of the batches that this rank has read, for messages."""

    def __init__(self) -> None:
        self._starts = [0]  # of each batch, among this rank's rows
        self._batches: list[Batch] = []

    def add(self, batch: Batch, num_rows: int) -> None:
        """Note the next batch, without keeping its rows."""
        self._starts.append(self._starts[-1] + num_rows)
        self._batches.append(batch._replace(table=None))

    def location_of(self, row: int) -> str:
        """Return the file and the row number of one of this rank's rows."""
        k = bisect.bisect_right(self._starts, row) - 1
        return self._batches[k].location(row - self._starts[k])


def read_batches(team: Team, path: str, names: list[str], columns: Columns, batches: Iterable[Batch]) -> Arcs:
    """Return the arcs in this rank's `batches`, with the table's ids turned into vertex numbers. Collective.

    `names` are the names of all columns, and `columns` gives the roles as positions among them. `path` names
    the table in warnings. Iterating over the batches must not communicate.
    """
    arcs = Arcs(columns=columns.described(names), lower_bounds=None if columns.lower is None else [])
    doubts: dict[str, str] = {}  # the first of each kind on this rank
    keys, locations = [], RowLocations()
    with team.agreement():
        for batch in batches:
            team.raise_if_stop_requested()
            try:
                rows = arcs_of_table(batch.table, names, columns)
            except RowError as error:
                raise InputError(f"{batch.location(error.args[0])}: {error.args[1]}") from None
            except InputError as error:
                raise InputError(f"{batch.path}: {error}") from None
            # The columns may be views of the library's buffers. If those were kept until the end, its own
            # allocator would not hand their memory back.
            arcs.add(rows.tail.copy(), rows.head.copy(), rows.capacity.copy(), reverse_capacity=rows.back)
            arcs.has_long_integers |= rows.has_long_integers
            if arcs.lower_bounds is not None and rows.lower is not None:
                arcs.lower_bounds.append(rows.lower.copy())
            if rows.keys is not None:
                keys.append(rows.keys.copy())
                locations.add(batch, len(rows.keys))
            found = {
                kind: f"{batch.location(row)}: {message}" for kind, (row, message) in rows.doubts.items()
            }
            doubts = found | doubts
    arcs.doubts = [f"{path}: {doubt}" for doubt in columns.doubts] + first_doubts(team, doubts)
    ends = with_common_id_type(team, arcs.tails + arcs.heads)
    arcs.tails, arcs.heads = ends[: len(ends) // 2], ends[len(ends) // 2 :]
    del ends  # Otherwise this list would keep the old pieces alive while they are renumbered.
    arcs.number_ids(team)
    arcs.table = TableFacts(column_names=names)
    if columns.key is not None:
        # The empty piece gives a rank without rows the type of the others.
        values = joined(with_common_id_type(team, [np.empty(0, np.int32), *keys]))
        arcs.table = arcs.table._replace(keys=Keys(team, names[columns.key], values, locations.location_of))
    return arcs
