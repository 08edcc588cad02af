"""Block models in Parquet, in one file or many. All collective."""

import bisect
import io
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, joined
from mpiflow.errors import InputError
from mpiflow.formats import parquet
from mpiflow.formats.writing import delimiter_for, write_text
from mpiflow.graph.cells import RowError, numbers_in, values_of
from mpiflow.models.block_text import as_cell
from mpiflow.models.blocks import Rows, Settings, new_names, roles_of
from mpiflow.parallel.route import collect
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.storage.publish import publish_in_order
from mpiflow.text.containers import optional
from mpiflow.text.shards import Shard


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


def _write_parquet(team: Team, path: str, shards: list[Shard], added: dict[str, Array]) -> None:
    """One file has one writer, so rank 0 copies the rows."""
    added = {name: collect(team, column) for name, column in added.items()}
    written, done, writer = io.BytesIO(), 0, None
    with team.agreement():
        for shard in shards if team.rank == 0 else ():
            with parquet.opened(shard.path) as file:
                library, schema = optional("pyarrow.parquet", path, "Parquet"), file.schema_arrow
                new = optional("pyarrow", path, "Parquet").record_batch(added)
                for field in new.schema:
                    schema = schema.append(field)
                writer = writer or library.ParquetWriter(written, schema)
                for batch in file.iter_batches(CHUNK_LENGTH, use_threads=False):
                    for name in added:
                        batch = batch.append_column(name, new[name].slice(done, batch.num_rows))
                    done += batch.num_rows
                    writer.write(batch.select(writer.schema.names).cast(writer.schema))
        if writer:
            writer.close()
    publish_in_order(team, path, [written.getvalue()])


def _lines(table: Any, names: list[str], added: list[Array], delimiter: bytes) -> bytes:
    def cell(value: Any) -> bytes:
        text = b"" if value is None else str(value).encode()
        return text if isinstance(value, int | float) else as_cell(text.replace(b'"', b'""'), delimiter)

    columns = [table[name].to_pylist() for name in names] + [column.tolist() for column in added]
    return b"".join(delimiter.join(map(cell, row)) + b"\n" for row in zip(*columns, strict=True))


def read(team: Team, shards: list[Shard], settings: Settings) -> Rows:
    with team.agreement():
        found: Any = parquet.first_rows(shards) if team.rank == 0 else None
    first, names, _, _ = team.broadcast(found)
    try:
        roles = roles_of(names, len(names), settings, not (settings.shape or settings.precedence))
    except InputError as error:
        raise InputError(f"{first}: {error}") from None
    used = [names[k] for k in roles.used]
    pieces: list[list[Array]] = [[] for _ in used]
    starts, places = [0], []
    with team.agreement():
        for table, path, row in parquet.own_batches(team, shards, first, names, used):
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
            return _write_parquet(team, path, shards, added)
        delimiter = delimiter_for(path)
        header = delimiter.join(as_cell(name.encode(), delimiter) for name in [*names, *added])
        with team.agreement():
            batches = zip(parquet.own_batches(team, shards, first, names, names), starts, strict=False)
            lines = [
                _lines(
                    one.table,
                    names,
                    [column[start:][: one.table.num_rows] for column in added.values()],
                    delimiter,
                )
                for one, start in batches
            ]
        write_text(team, path, header.decode() + "\n", iter(lines))

    return Rows(team, first, "parquet", [joined(one, float) for one in pieces], roles, names, place_of, write)
