"""Read a block model from one or several Parquet files.

Only the columns that the solver needs are kept in memory. To write the pit, the files are read a second time.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, joined
from mpiflow.errors import InputError, warn
from mpiflow.formats import parquet_files
from mpiflow.formats.batches import Batch, RowLocations
from mpiflow.formats.parquet_copies import ParquetTable
from mpiflow.graph.table_values import RowError, numbers_in, values_of
from mpiflow.models.block_doubts import doubts_of_header
from mpiflow.models.blocks import Rows, Settings, roles_of
from mpiflow.parallel.team import Team
from mpiflow.text.shards import Shard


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


def read(team: Team, shards: list[Shard], settings: Settings, is_sample: bool = False) -> Rows:
    """Read this rank's rows of a block model from the Parquet files `shards`. Collective.

    With `is_sample`, a single process reads only a sample of the rows.
    """
    with team.agreement():
        found: Any = parquet_files.first_rows(shards) if team.rank == 0 else None
    first_path, stored_names, sample, _ = team.broadcast(found)
    table = ParquetTable(team, shards, first_path, stored_names)
    names = table.names

    def batches_with(wanted: list[str]) -> Iterator[Batch]:
        """Yield this rank's rows in batches that have at least the `wanted` columns."""
        to_read = [name for name in wanted if name in stored_names] or stored_names[:1]
        if is_sample:
            batches = parquet_files.sampled_batches(shards, to_read)
        else:
            batches = parquet_files.own_batches(team, shards, first_path, stored_names, to_read)
        for batch in batches:
            yield batch._replace(table=table.with_folder_columns(batch.table, batch.path))

    try:
        roles = roles_of(names, len(names), settings, needs_axes=not (settings.shape or settings.precedence))
    except InputError as error:
        raise InputError(f"{first_path}: {error}") from None
    first_row = [next(iter(column), "") for column in sample]
    for doubt in doubts_of_header(first_path, names, (), first_row, roles):
        warn(team, doubt)
    used = [names[k] for k in roles.used]
    parts_by_column: list[list[Array]] = [[] for _ in used]
    locations = RowLocations()
    with team.agreement():
        for batch in batches_with(used):
            try:
                for parts, name in zip(parts_by_column, used, strict=True):
                    parts.append(_finite_floats(batch.table[name], name))
            except RowError as error:
                raise error.with_location(f"{batch.path}: ", batch.first_row) from None
            locations.add(batch, batch.table.num_rows)
    columns = [joined(parts, float) for parts in parts_by_column]
    return Rows(
        team,
        first_path,
        "parquet",
        columns,
        roles,
        names,
        locations.location_of,
        table.write,
        in_folders=list(table.in_folders),
    )
