"""Parquet tables of arcs, in one file or many. Each rank reads its own row groups."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpiflow.compiled.arrays import offsets_of
from mpiflow.errors import InputError, MpiflowError
from mpiflow.formats.batches import Batch, read_batches
from mpiflow.formats.common import Arcs, Hints
from mpiflow.graph.checks import check_size
from mpiflow.graph.table import SAMPLE_ROWS, choose_columns, sample_of
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.text.containers import check_expansion, optional
from mpiflow.text.shards import Shard, own_parts


@contextmanager
def opened(path: str) -> Iterator[Any]:
    """A block without communication that reads a file."""
    arrow, parquet = (optional(module, path, "Parquet") for module in ("pyarrow", "pyarrow.parquet"))
    try:
        with arrow.OSFile(path) as source:
            yield parquet.ParquetFile(source, pre_buffer=False, page_checksum_verification=True)
    except (MpiflowError, MemoryError):
        raise
    except Exception as error:  # Arrow raises many kinds
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{path}: damaged, cut off, or not a Parquet file: {cause}") from None


def _row_offsets(file: Any, shard: Shard) -> list[int]:
    groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
    offsets = offsets_of([group.num_rows for group in groups]).tolist()
    check_expansion(
        shard.path, max(12 * offsets[-1], sum(group.total_byte_size for group in groups)), shard.size
    )
    return offsets


def first_rows(shards: list[Shard]) -> tuple[str, list[str], list[list[str]], int]:
    """The first shard that has rows, its columns and their first values, and about how many rows all have."""
    for shard in shards:
        with opened(shard.path) as file:
            names, rows = file.schema_arrow.names, _row_offsets(file, shard)[-1]
            if rows:
                sample = sample_of(next(file.iter_batches(SAMPLE_ROWS, use_threads=False)), names)
                return shard.path, names, sample, rows
    return shard.path, names, [[] for _ in names], 0


def own_batches(
    team: Team, shards: list[Shard], first: str, names: list[str], used: list[str]
) -> Iterator[Batch]:
    """A row group goes to the rank that has its middle, if rows are taken to be equally long."""
    for shard, part in own_parts(team, shards):
        with opened(shard.path) as file:
            if sorted(own_names := file.schema_arrow.names) != sorted(names):
                raise InputError(
                    f"{shard.path}: this shard has other columns than {first}: found "
                    f"{', '.join(own_names)[:200]}"
                )
            offsets = _row_offsets(file, shard)
            own = [
                k
                for k in range(len(offsets) - 1)
                if offsets[k] < offsets[k + 1]
                and part.start <= (offsets[k] + offsets[k + 1]) // 2 * shard.size // offsets[-1] < part.stop
            ]
            row = offsets[own[0]] if own else 0
            for table in file.iter_batches(CHUNK_LENGTH, own, used, use_threads=False) if own else ():
                yield Batch(table, shard.path, row)
                row += table.num_rows


def read(team: Team, shards: list[Shard], hints: Hints) -> Arcs:
    with team.agreement():
        found: Any = first_rows(shards) if team.rank == 0 else None
    first, names, sample, rows = team.broadcast(found)
    check_size(team, 0, rows, first)
    try:
        columns = choose_columns(names, sample, hints.columns)
    except InputError as error:
        raise InputError(f"{first}: {error}") from None
    used = [names[k] for k in columns.used]
    return read_batches(team, first, names, columns, own_batches(team, shards, first, names, used))
