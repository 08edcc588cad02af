"""Read a Parquet table a second time, and write its rows with further columns."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats.parquet_files import opened, own_batches
from mpiflow.formats.table_output import CHANGED, is_parquet, unused_names, write_with_columns
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.storage.publish import publishing, sync, writing
from mpiflow.text.containers import optional
from mpiflow.text.shards import Shard, folder_columns


def _parsed(column: dict[str, str]) -> dict[str, Any]:
    """Return a column from folders' names with its values as integers, or else floats, or else as text."""
    for kind in (int, float):
        with suppress(ValueError):
            return {path: kind(value) for path, value in column.items()}
    return column


class ParquetTable:
    """A table in the Parquet files `shards`, whose columns are the `stored_names` of the one at `first_path`.

    `in_folders` has the further columns that are stored in the names of folders, as in z=15/. Each maps a
    shard's path to its value.
    """

    def __init__(self, team: Team, shards: list[Shard], first_path: str, stored_names: list[str]) -> None:
        self._team, self._shards, self._first_path, self._stored_names = (
            team,
            shards,
            first_path,
            stored_names,
        )
        self.in_folders = {
            name: _parsed(texts) for name, texts in folder_columns(shards, stored_names).items()
        }
        self.names = [*stored_names, *self.in_folders]

    def with_folder_columns(self, table: Any, path: str) -> Any:
        """Return a batch of rows from the shard at `path`, with the columns that its folders' names give."""
        for name, column in self.in_folders.items():
            pyarrow = optional("pyarrow", path, "Parquet")
            table = table.append_column(name, pyarrow.repeat(column[path], table.num_rows))
        return table

    def write(self, path: str, added: dict[str, Array]) -> None:
        """Write all rows to `path`, followed by each rank's part of the `added` columns. Collective."""
        if is_parquet(path):
            self._write_parquet(path, dict(zip(unused_names(added, self.names), added.values(), strict=True)))
            return
        batches = own_batches(
            self._team, self._shards, self._first_path, self._stored_names, self._stored_names
        )
        pieces = (self.with_folder_columns(batch.table, batch.path) for batch in batches)
        write_with_columns(self._team, path, self.names, pieces, added)

    def _write_parquet(self, path: str, added: dict[str, Array]) -> None:
        """Write the rows and the `added` columns to one Parquet file. Collective.

        Such a file has a single writer, so rank 0 copies all rows. It receives the added columns from one
        rank at a time, so it never holds them all.
        """
        team = self._team
        types = [(name, np.result_type(*team.gather(column.dtype))) for name, column in added.items()]
        own = np.rec.fromarrays(list(added.values()), types)
        with publishing(team, path) as temporary, writing(team, path):
            if team.rank != 0:
                team.send_bytes(0, own.tobytes())
            else:
                records = _records_of_all_ranks(team, own)
                try:
                    self._copy_rows(records, path, temporary)
                    sync(temporary)
                finally:
                    for _ in records:  # Even after a failure, the others wait until their records are taken.
                        pass

    def _copy_rows(self, added: Iterator[Array], path: str, temporary: Path) -> None:
        """Copy all shards into the Parquet file `temporary`, a batch at a time, with added columns.

        `added` yields record arrays that together have a record for each row. Each of their fields becomes a
        column. `path` names the output in errors.
        """
        arrow_parquet = optional("pyarrow.parquet", path, "Parquet")
        waiting, writer = next(added), None
        with ExitStack() as stack:
            for shard in self._shards:
                for batch in _batches_of(shard):
                    batch = self.with_folder_columns(batch, shard.path)
                    while len(waiting) < batch.num_rows:
                        if (more := next(added, None)) is None:
                            raise InputError(f"{shard.path}: {CHANGED}")
                        waiting = np.concatenate([waiting, more])
                    records, waiting = np.split(waiting, [batch.num_rows])
                    for name in records.dtype.names or ():
                        batch = batch.append_column(name, np.ascontiguousarray(records[name]))
                    if writer is None:
                        writer = stack.enter_context(arrow_parquet.ParquetWriter(temporary, batch.schema))
                    # Later shards may have their columns in another order, or with other types.
                    writer.write(batch.select(writer.schema.names).cast(writer.schema))


def _records_of_all_ranks(team: Team, own: Array) -> Iterator[Array]:
    """Yield the records of each rank in turn, starting with rank 0's `own`.

    Only rank 0 calls this. Every other rank must send its records with `send_bytes`.
    """
    yield own
    for rank in range(1, team.size):
        yield np.frombuffer(team.receive_bytes(rank), own.dtype)


def _batches_of(shard: Shard) -> Iterator[Any]:
    """Yield all rows of a Parquet file, as Arrow batches."""
    with opened(shard.path) as file:
        yield from file.iter_batches(CHUNK_LENGTH, use_threads=False)
