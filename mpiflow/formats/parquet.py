"""Parquet tables of arcs, in one file or in shards. Each rank reads its own row groups, with pyarrow."""

from typing import Any

import numpy as np

from mpiflow.errors import InputError
from mpiflow.formats.batches import read_batches
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.format import ArcSample, BinaryFormat, SizeEstimate
from mpiflow.formats.parquet_copies import ParquetTable
from mpiflow.formats.parquet_files import first_rows, opened, own_batches, row_group_offsets, sampled_batches
from mpiflow.graph.columns import Columns
from mpiflow.graph.memory import check_size
from mpiflow.graph.table import choose_columns
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath
from mpiflow.text.shards import Shard


def recognises(path: FilePath, start: bytes) -> bool:
    """Return whether a file's first bytes are Parquet's, and not text that starts with the same letters."""
    return start.startswith(b"PAR1") and b"\0" in start


def estimate_size(shards: list[Shard]) -> SizeEstimate:
    """Estimate the number of arcs from the rows of the largest shard, scaled to the bytes of all shards."""
    largest = max(shards, key=lambda shard: shard.size)
    with opened(largest.path) as file:
        offsets = row_group_offsets(file, largest)
    num_rows = offsets[-1] * sum(shard.size for shard in shards) // largest.size
    return SizeEstimate(None, num_rows, int(np.diff(offsets).max(initial=0)))


def _columns_of(path: str, names: list[str], sample: list[list[str]], hints: Hints) -> Columns:
    """Return the roles of a table's columns, given their names and first values."""
    try:
        return choose_columns(names, sample, hints.columns, hints.named)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read(team: Team, shards: list[Shard], hints: Hints) -> Arcs:
    """Return this rank's arcs of a Parquet table, whose first rows decide the columns. Collective."""
    with team.agreement():
        found: Any = first_rows(shards) if team.rank == 0 else None
    first_path, names, sample, num_rows = team.broadcast(found)
    check_size(team, 0, num_rows, first_path)
    columns = _columns_of(first_path, names, sample, hints)
    used = [names[k] for k in columns.used]
    arcs = read_batches(team, first_path, names, columns, own_batches(team, shards, first_path, names, used))
    arcs.table = arcs.table._replace(write=ParquetTable(team, shards, first_path, names).write)
    return arcs


def read_sample(shards: list[Shard], hints: Hints) -> ArcSample:
    """Return the arcs in a sample of a Parquet table's rows."""
    first_path, names, sample, _ = first_rows(shards)
    columns = _columns_of(first_path, names, sample, hints)
    batches = sampled_batches(shards, [names[k] for k in columns.used])
    arcs = read_batches(Team(), first_path, names, columns, batches)
    return ArcSample(arcs, estimate_size(shards).num_arcs, has_all_vertices=False)


FORMAT = BinaryFormat(
    name="parquet",
    suffixes=(".parquet",),
    recognises=recognises,
    read=read,
    estimate_size=estimate_size,
    read_sample=read_sample,
    may_come_in_shards=True,
)
