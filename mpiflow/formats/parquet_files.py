"""Open Parquet files with pyarrow, and read any table in them: each rank its own row groups, or a sample."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import offsets_of
from mpiflow.errors import InputError, MpiflowError
from mpiflow.formats.batches import Batch
from mpiflow.formats.common import MIN_BYTES_PER_ARC
from mpiflow.graph.table import SAMPLE_ROWS, sample_of
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.text.containers import check_expansion, optional
from mpiflow.text.sampling import spread_shards
from mpiflow.text.shards import Shard, own_parts

# A sample decodes at most this many batches, from at most this many row groups, and keeps one row in
# `_THINNING`, in a few runs. More would see more of a table, but take longer.
_SAMPLED_BATCHES = 1024
_SAMPLED_GROUPS = 64
_THINNING = 64
_RUNS_PER_BATCH = 4


@contextmanager
def opened(path: str) -> Iterator[Any]:
    """Open a file as pyarrow's `ParquetFile`, and turn failures in the block into an InputError.

    The error is raised on this rank only, so the block must not communicate.
    """
    arrow = optional("pyarrow", path, "Parquet")
    parquet = optional("pyarrow.parquet", path, "Parquet")
    try:
        with arrow.OSFile(path) as source:
            yield parquet.ParquetFile(source, pre_buffer=False, page_checksum_verification=True)
    except (MpiflowError, MemoryError):
        raise
    except Exception as error:  # Arrow raises many kinds of error.
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{path}: damaged, cut off, or not a Parquet file: {cause}") from None


def row_group_offsets(file: Any, shard: Shard) -> list[int]:
    """Return the first row of each of an open shard's row groups, followed by its number of rows.

    A shard that would expand too far when it is read raises an InputError.
    """
    groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
    offsets = offsets_of([group.num_rows for group in groups]).tolist()
    expanded = max(MIN_BYTES_PER_ARC * offsets[-1], sum(group.total_byte_size for group in groups))
    check_expansion(shard.path, expanded, shard.size)
    return offsets


def first_rows(shards: list[Shard]) -> tuple[str, list[str], list[list[str]], int]:
    """Sample the first shard that has rows, or the last shard if none has. Not collective.

    Return its path, the names of its columns, each column's first values as text, and its number of rows.
    """
    for shard in shards:
        with opened(shard.path) as file:
            names, num_rows = file.schema_arrow.names, row_group_offsets(file, shard)[-1]
            if num_rows:
                sample = sample_of(next(file.iter_batches(SAMPLE_ROWS, use_threads=False)), names)
                return shard.path, names, sample, num_rows
    return shard.path, names, [[] for _ in names], 0


def own_batches(
    team: Team, shards: list[Shard], first: str, names: list[str], used: list[str]
) -> Iterator[Batch]:
    """Yield the rows of this rank's row groups in batches, with only the `used` columns. Not collective.

    The ranks divide the bytes of all shards evenly. A row group goes to the rank that has its middle, if all
    rows of its shard are taken to be equally long. Every shard must have the column `names` of the shard
    whose path is `first`, in any order.
    """
    for shard, part in own_parts(team, shards):
        with opened(shard.path) as file:
            own_names = file.schema_arrow.names
            if sorted(own_names) != sorted(names):
                raise InputError(
                    f"{shard.path}: this shard has other columns than {first}: found "
                    f"{', '.join(own_names)[:200]}"
                )
            offsets = row_group_offsets(file, shard)
            own_groups = _groups_in_part(offsets, shard.size, part)
            if not own_groups:
                continue
            row = offsets[own_groups[0]]
            for table in file.iter_batches(CHUNK_LENGTH, own_groups, used, use_threads=False):
                yield Batch(table, shard.path, row)
                row += table.num_rows


def _groups_in_part(offsets: list[int], shard_size: int, part: slice) -> list[int]:
    """Return the nonempty row groups whose middle lies in a `part` of the bytes, if rows are equally long."""
    groups = []
    for group in range(len(offsets) - 1):
        start, stop = offsets[group], offsets[group + 1]
        if start < stop:
            middle_byte = (start + stop) // 2 * shard_size // offsets[-1]
            if part.start <= middle_byte < part.stop:
                groups.append(group)
    return groups


def sampled_batches(shards: list[Shard], used: list[str]) -> Iterator[Batch]:
    """Yield short runs of rows from all over a table, with only the `used` columns. Not collective."""
    chosen = spread_shards(shards)
    for shard in chosen:
        with opened(shard.path) as file:
            offsets = row_group_offsets(file, shard)
            count = min(file.num_row_groups, max(_SAMPLED_GROUPS // len(chosen), 1))
            for group in np.linspace(0, file.num_row_groups - 1, count).round().astype(int).tolist():
                row = offsets[group]
                batches = file.iter_batches(CHUNK_LENGTH, [group], used, use_threads=False)
                for table in itertools.islice(batches, _SAMPLED_BATCHES // (count * len(chosen))):
                    # The runs include both ends of a batch, and so the first and the last rows of the table.
                    length = max(table.num_rows // (_THINNING * _RUNS_PER_BATCH), 1)
                    for start in np.unique(
                        np.linspace(0, table.num_rows - length, _RUNS_PER_BATCH, dtype=int)
                    ):
                        yield Batch(table.slice(start, length), shard.path, row + int(start))
                    row += table.num_rows
