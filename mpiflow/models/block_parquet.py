"""Block models in Parquet, in one file or many. All collective."""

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
from mpiflow.graph.cells import RowError, numbers_in, values_of
from mpiflow.models.block_doubts import doubts_of_header
from mpiflow.models.block_text import as_cell
from mpiflow.models.blocks import Rows, Settings, folder_columns, new_names, roles_of
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.storage.publish import publishing, sync, writing
from mpiflow.text.containers import optional
from mpiflow.text.shards import Shard

Folders = dict[str, dict[str, Any]]  # the columns in the names of the shards' folders, each by shard


def _numbers(column: Any, name: str) -> Array:
    try:
        values = numbers_in(values_of(column, name), name, optional=False).astype(float)
    except (TypeError, ValueError) as error:
        raise (
            error if isinstance(error, InputError) else RowError(0, f"column {name!r} must hold numbers")
        ) from None
    if not (is_finite := np.isfinite(values)).all():
        raise RowError(np.argmin(is_finite), f"column {name!r} is NaN or infinite")
    return values


def _with_folders(table: Any, path: str, in_folders: Folders) -> Any:
    """Return a batch of a shard with the columns that the names of its folders give."""
    for name, column in in_folders.items():
        table = table.append_column(
            name, optional("pyarrow", path, "Parquet").repeat(column[path], table.num_rows)
        )
    return table


def _typed(column: dict[str, str]) -> dict[str, Any]:
    """Return the values of folders' names as whole numbers, or else as floats, or else as they are."""
    for kind in (int, float):
        with suppress(ValueError):
            return {path: kind(value) for path, value in column.items()}
    return column


def _rows_of_all_ranks(team: Team, own: Array) -> Iterator[Array]:
    """On rank 0: yield each rank's rows in turn, which that rank sends with `send_bytes`."""
    yield own
    for rank in range(1, team.size):
        yield np.frombuffer(team.receive_bytes(rank), own.dtype)


def _copy_rows(
    shards: list[Shard], in_folders: Folders, added: Iterator[Array], path: str, target: Path
) -> None:
    """Copy the rows of the shards a batch at a time, with a new column for each field of `added`."""
    library, waiting, writer = optional("pyarrow.parquet", path, "Parquet"), next(added), None
    with ExitStack() as stack:
        for shard in shards:
            for batch in _batches_of(shard):
                batch = _with_folders(batch, shard.path, in_folders)
                while len(waiting) < batch.num_rows:
                    waiting = np.concatenate([waiting, next(added)])
                records, waiting = np.split(waiting, [batch.num_rows])
                for name in records.dtype.names or ():
                    batch = batch.append_column(name, np.ascontiguousarray(records[name]))
                writer = writer or stack.enter_context(library.ParquetWriter(target, batch.schema))
                writer.write(batch.select(writer.schema.names).cast(writer.schema))


def _batches_of(shard: Shard) -> Iterator[Any]:
    with parquet.opened(shard.path) as file:
        yield from file.iter_batches(CHUNK_LENGTH, use_threads=False)


def _write_parquet(
    team: Team, path: str, shards: list[Shard], in_folders: Folders, added: dict[str, Array]
) -> None:
    """One file has one writer, so rank 0 copies the rows. It holds the new columns of one rank at a time."""
    own = np.rec.fromarrays(list(added.values()), [(name, column.dtype) for name, column in added.items()])
    with publishing(team, path) as temporary, writing(team, path):
        if team.rank:
            team.send_bytes(0, own.tobytes())
        else:
            rows = _rows_of_all_ranks(team, own)
            try:
                _copy_rows(shards, in_folders, rows, path, temporary)
                sync(temporary)
            finally:
                for _ in rows:  # the others wait until their rows are taken
                    pass


def _lines(table: Any, names: list[str], added: list[Array], delimiter: bytes) -> bytes:
    def cell(value: Any) -> bytes:
        text = b"" if value is None else str(value).encode()
        return text if isinstance(value, int | float) else as_cell(text.replace(b'"', b'""'), delimiter)

    columns = [table[name].to_pylist() for name in names] + [column.tolist() for column in added]
    return b"".join(delimiter.join(map(cell, row)) + b"\n" for row in zip(*columns, strict=True))


def read(team: Team, shards: list[Shard], settings: Settings) -> Rows:
    with team.agreement():
        found: Any = parquet.first_rows(shards) if team.rank == 0 else None
    first, stored, sample, _ = team.broadcast(found)
    in_folders = {
        name: _typed(one) for name, one in folder_columns([one.path for one in shards], stored).items()
    }
    names = [*stored, *in_folders]

    def batches(wanted: list[str]) -> Iterator[Batch]:
        own = [name for name in wanted if name in stored] or stored[:1]
        for batch in parquet.own_batches(team, shards, first, stored, own):
            yield batch._replace(table=_with_folders(batch.table, batch.path, in_folders))

    try:
        roles = roles_of(names, len(names), settings, not (settings.shape or settings.precedence))
    except InputError as error:
        raise InputError(f"{first}: {error}") from None
    for doubt in doubts_of_header(first, names, (), [next(iter(one), "") for one in sample], roles):
        warn(team, doubt)
    used = [names[k] for k in roles.used]
    pieces: list[list[Array]] = [[] for _ in used]
    starts, places = [0], []
    with team.agreement():
        for table, path, row in batches(used):
            try:
                for column, name in zip(pieces, used, strict=True):
                    column.append(_numbers(table[name], name))
            except RowError as error:
                raise error.placed(f"{path}: ", row) from None
            starts.append(starts[-1] + table.num_rows)
            places.append((path, row))

    def place_of(row: int) -> str:
        k = bisect.bisect_right(starts, row) - 1
        return f"{places[k][0]}: row {places[k][1] + row - starts[k]}"

    def write(path: str, added: dict[str, Array]) -> None:
        added = dict(zip(new_names(added, names), added.values(), strict=True))
        if path.lower().endswith(".parquet"):
            return _write_parquet(team, path, shards, in_folders, added)
        delimiter = delimiter_for(path)
        header = delimiter.join(as_cell(name.encode(), delimiter) for name in [*names, *added])
        with team.agreement():
            own = zip(batches(names), starts, strict=False)
            lines = [
                _lines(
                    one.table,
                    names,
                    [column[start:][: one.table.num_rows] for column in added.values()],
                    delimiter,
                )
                for one, start in own
            ]
        write_text(team, path, header.decode() + "\n", iter(lines))

    return Rows(
        team,
        first,
        "parquet",
        [joined(one, float) for one in pieces],
        roles,
        names,
        place_of,
        write,
        in_folders=list(in_folders),
    )
