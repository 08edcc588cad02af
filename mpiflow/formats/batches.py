"""Tables that a library reads a batch of rows at a time, from one file or from shards."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs
from mpiflow.graph.cells import RowError
from mpiflow.graph.columns import Columns
from mpiflow.graph.table import alike, arcs_in, first_doubts
from mpiflow.parallel.team import Team


class Batch(NamedTuple):
    table: Any  # columns by name
    path: str
    first_row: int  # in that file

    def place(self, row: int) -> str:
        return f"{self.path}: row {self.first_row + row}"


def read_batches(team: Team, path: str, names: list[str], columns: Columns, batches: Iterable[Batch]) -> Arcs:
    """Collective. Each rank makes its own `batches`, without communication."""
    arcs, doubts = Arcs(columns=columns.described(names)), dict[str, str]()
    with team.agreement():
        for batch in batches:
            team.heed_stop()
            try:
                rows = arcs_in(batch.table, names, columns)
            except RowError as error:
                raise InputError(f"{batch.place(error.args[0])}: {error.args[1]}") from None
            except InputError as error:
                raise InputError(f"{batch.path}: {error}") from None
            arcs.add(rows.tail, rows.head, rows.capacity, back=rows.back)
            arcs.has_long_integers |= rows.has_long_integers
            doubts = {
                kind: f"{batch.place(row)}: {message}" for kind, (row, message) in rows.doubts.items()
            } | doubts
    arcs.doubts = [f"{path}: {doubt}" for doubt in columns.doubts] + first_doubts(team, doubts)
    ends = alike(team, arcs.tails + arcs.heads)
    arcs.tails, arcs.heads = ends[: len(ends) // 2], ends[len(ends) // 2 :]
    del ends
    arcs.number_ids(team)
    return arcs
