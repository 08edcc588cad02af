"""Read a block model from one or several Parquet files, and write its rows again with the pit.

Only the columns that the solver needs are kept in memory. To write the pit, the files are read a second time.
"""

import bisect
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, joined
from mpiflow.errors import InputError, warn
from mpiflow.formats import parquet
from mpiflow.formats.batches import Batch
from mpiflow.formats.writing import delimiter_for, write_text
from mpiflow.graph.table_values import RowError, numbers_in, values_of
from mpiflow.models.block_doubts import doubts_of_header
from mpiflow.models.block_text import as_cell
from mpiflow.models.blocks import Rows, Settings, folder_columns, roles_of, unused_names
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.storage.publish import publishing, sync, writing
from mpiflow.text.containers import optional
from mpiflow.text.shards import Shard

# The columns that are stored in the names of folders, as in z=15/. Each maps a shard's path to its value.
FolderColumns = dict[str, dict[str, Any]]


def _finite_floats(column: Any, name: str) -> Array:
    """Return an Arrow column as floats. Raise an InputError if it holds anything but finite numbers."""
    try:
        values = numbers_in(values_of(column, name), name, optional=False).astype(float)
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise error from None
        raise RowError(0, f"column {name!r} must hold numbers") from None
    is_finite = np.isfinite(values)
    if not is_finite.all():
        raise RowError(np.argmin(is_finite), f"column {name!r} is NaN or infinite")
    return values


def _with_folder_columns(table: Any, path: str, in_folders: FolderColumns) -> Any:
    """Return a batch of rows from the shard at `path`, with the columns that its folders' names give."""
    for name, column in in_folders.items():
        pyarrow = optional("pyarrow", path, "Parquet")
        table = table.append_column(name, pyarrow.repeat(column[path], table.num_rows))
    return table


def _parsed(column: dict[str, str]) -> dict[str, Any]:
    """Return a column from folders' names with its values as integers, or else floats, or else as text."""
    for kind in (int, float):
        with suppress(ValueError):
            return {path: kind(value) for path, value in column.items()}
    return column


def _records_of_all_ranks(team: Team, own: Array) -> Iterator[Array]:
    """Yield the records of each rank in turn, starting with rank 0's `own`.

    Only rank 0 calls this. Every other rank must send its records with `send_bytes`.
    """
    yield own
    for rank in range(1, team.size):
        yield np.frombuffer(team.receive_bytes(rank), own.dtype)


def _copy_rows(
    shards: list[Shard], in_folders: FolderColumns, added: Iterator[Array], path: str, temporary: Path
) -> None:
    """Copy the rows of all shards into the Parquet file `temporary`, a batch at a time, with added columns.

    `added` yields record arrays that together have a record for each row. Each of their fields becomes a
    column. `path` names the output in errors.
    """
    arrow_parquet = optional("pyarrow.parquet", path, "Parquet")
    waiting, writer = next(added), None
    with ExitStack() as stack:
        for shard in shards:
            for batch in _batches_of(shard):
                batch = _with_folder_columns(batch, shard.path, in_folders)
                while len(waiting) < batch.num_rows:
                    waiting = np.concatenate([waiting, next(added)])
                records, waiting = np.split(waiting, [batch.num_rows])
                for name in records.dtype.names or ():
                    batch = batch.append_column(name, np.ascontiguousarray(records[name]))
                if writer is None:
                    writer = stack.enter_context(arrow_parquet.ParquetWriter(temporary, batch.schema))
                # Later shards may have their columns in another order, or with other types.
                writer.write(batch.select(writer.schema.names).cast(writer.schema))


def _batches_of(shard: Shard) -> Iterator[Any]:
    """Yield all rows of a Parquet file, as Arrow batches."""
    with parquet.opened(shard.path) as file:
        yield from file.iter_batches(CHUNK_LENGTH, use_threads=False)


def _write_parquet(
    team: Team, path: str, shards: list[Shard], in_folders: FolderColumns, added: dict[str, Array]
) -> None:
    """Write the shards' rows to one Parquet file, with every rank's part of the `added` columns. Collective.

    A Parquet file has a single writer, so rank 0 copies all rows. It receives the added columns from one rank
    at a time, so it never holds them all.
    """
    own = np.rec.fromarrays(list(added.values()), [(name, column.dtype) for name, column in added.items()])
    with publishing(team, path) as temporary, writing(team, path):
        if team.rank != 0:
            team.send_bytes(0, own.tobytes())
        else:
            records = _records_of_all_ranks(team, own)
            try:
                _copy_rows(shards, in_folders, records, path, temporary)
                sync(temporary)
            finally:
                for _ in records:  # Even after a failure, the others wait until their records are taken.
                    pass


def _text_lines(table: Any, names: list[str], added: list[Array], delimiter: bytes) -> bytes:
    """Return a batch of rows as lines of delimited text: the columns in `names`, and then those `added`."""

    def as_field(value: Any) -> bytes:
        text = b"" if value is None else str(value).encode()
        return text if isinstance(value, int | float) else as_cell(text.replace(b'"', b'""'), delimiter)

    columns = [table[name].to_pylist() for name in names] + [column.tolist() for column in added]
    return b"".join(delimiter.join(map(as_field, row)) + b"\n" for row in zip(*columns, strict=True))


def read(team: Team, shards: list[Shard], settings: Settings, is_sample: bool = False) -> Rows:
    """Read this rank's rows of a block model from the Parquet files `shards`. Collective.

    With `is_sample`, a single process reads only a sample of the rows.
    """
    with team.agreement():
        found: Any = parquet.first_rows(shards) if team.rank == 0 else None
    first_path, stored_names, sample, _ = team.broadcast(found)
    folder_texts = folder_columns([shard.path for shard in shards], stored_names)
    in_folders = {name: _parsed(column) for name, column in folder_texts.items()}
    names = [*stored_names, *in_folders]

    def batches_with(wanted: list[str]) -> Iterator[Batch]:
        """Yield this rank's rows in batches that have at least the `wanted` columns."""
        to_read = [name for name in wanted if name in stored_names] or stored_names[:1]
        if is_sample:
            batches = parquet.sampled_batches(shards, to_read)
        else:
            batches = parquet.own_batches(team, shards, first_path, stored_names, to_read)
        for batch in batches:
            yield batch._replace(table=_with_folder_columns(batch.table, batch.path, in_folders))

    try:
        roles = roles_of(names, len(names), settings, needs_axes=not (settings.shape or settings.precedence))
    except InputError as error:
        raise InputError(f"{first_path}: {error}") from None
    first_row = [next(iter(column), "") for column in sample]
    for doubt in doubts_of_header(first_path, names, (), first_row, roles):
        warn(team, doubt)
    used = [names[k] for k in roles.used]
    parts_by_column: list[list[Array]] = [[] for _ in used]
    # For each batch: where it starts among this rank's rows, and its file with its first row in that file.
    batch_starts, batch_sources = [0], []
    with team.agreement():
        for table, path, row in batches_with(used):
            try:
                for parts, name in zip(parts_by_column, used, strict=True):
                    parts.append(_finite_floats(table[name], name))
            except RowError as error:
                raise error.with_location(f"{path}: ", row) from None
            batch_starts.append(batch_starts[-1] + table.num_rows)
            batch_sources.append((path, row))

    def location_of(row: int) -> str:
        """Return the file and the row number of one of this rank's rows, for a message."""
        batch = bisect.bisect_right(batch_starts, row) - 1
        shard_path, row_in_shard = batch_sources[batch]
        return f"{shard_path}: row {row_in_shard + row - batch_starts[batch]}"

    def write(path: str, added: dict[str, Array]) -> None:
        """Write all rows with the `added` columns, as Parquet or as text, as the suffix says. Collective."""
        added = dict(zip(unused_names(added, names), added.values(), strict=True))
        if path.lower().endswith(".parquet"):
            _write_parquet(team, path, shards, in_folders, added)
            return
        delimiter = delimiter_for(path)
        header = delimiter.join(as_cell(name.encode(), delimiter) for name in [*names, *added])
        lines = []
        with team.agreement():
            for batch, start in zip(batches_with(names), batch_starts, strict=False):
                added_here = [column[start : start + batch.table.num_rows] for column in added.values()]
                lines.append(_text_lines(batch.table, names, added_here, delimiter))
        write_text(team, path, header.decode() + "\n", iter(lines))

    columns = [joined(parts, float) for parts in parts_by_column]
    return Rows(
        team, first_path, "parquet", columns, roles, names, location_of, write, in_folders=list(in_folders)
    )
