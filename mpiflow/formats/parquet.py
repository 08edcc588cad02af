"""Parquet tables of arcs. Each rank reads its own row groups."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mpiflow.compiled.arrays import offsets_of
from mpiflow.errors import InputError, warn
from mpiflow.formats.common import Arcs, Hints
from mpiflow.graph.checks import check_size
from mpiflow.graph.table import SAMPLE_ROWS, alike, arcs_in, choose_columns, sample_of
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.storage import FilePath
from mpiflow.text.containers import check_expansion, optional


@contextmanager
def _reading(team: Team, path: FilePath) -> Iterator[None]:
    with team.agreement():
        try:
            yield
        except InputError as error:
            raise InputError(
                str(error) if str(error).startswith(f"{path}:") else f"{path}: {error}"
            ) from None
        except Exception as error:  # Arrow raises many kinds
            raise InputError(
                f"{path}: damaged, or not a Parquet file: {' '.join(str(error).split())}"
            ) from None


def read(team: Team, path: FilePath, hints: Hints) -> Arcs:
    with _reading(team, path):
        arrow = optional("pyarrow", path, "Parquet")
        file = optional("pyarrow.parquet", path, "Parquet").ParquetFile(
            os.fspath(path), page_checksum_verification=True
        )
        groups = [file.metadata.row_group(k) for k in range(file.num_row_groups)]
        offsets, names = offsets_of([group.num_rows for group in groups]), file.schema_arrow.names
        expanded = max(12 * int(offsets[-1]), sum(group.total_byte_size for group in groups))
        check_expansion(path, expanded, os.path.getsize(path))
        first = next(file.iter_batches(SAMPLE_ROWS, use_threads=False), None)
        sample = [[] for _ in names] if first is None else sample_of(arrow.table(first))
        columns = choose_columns(names, sample, hints.columns)
    check_size(team, 0, int(offsets[-1]), str(path))
    for doubt in columns.doubts:
        warn(team, f"{path}: {doubt}")
    arcs, share = Arcs(columns=columns.described(names)), team.share(int(offsets[-1]))
    middles = (offsets[:-1] + offsets[1:]) // 2
    own = np.flatnonzero((share.start <= middles) & (middles < share.stop)).tolist()
    used = [names[k] for k in {k for k in vars(columns).values() if isinstance(k, int)}]
    with _reading(team, path):
        row = int(offsets[own[0]]) if own else 0
        for batch in file.iter_batches(CHUNK_LENGTH, own, used, use_threads=False) if own else ():
            tail, head, capacity, back = arcs_in(arrow.table(batch), names, columns, row)
            arcs.add(tail, head, capacity, back=back)
            row += len(tail)
    ends = alike(team, arcs.tails + arcs.heads)
    arcs.tails, arcs.heads = ends[: len(ends) // 2], ends[len(ends) // 2 :]
    del ends
    arcs.number_ids(team)
    return arcs
