"""A table as JSON: an object for each arc, either one a line or all in a list."""

import json
import re
from collections.abc import Iterator
from typing import Any

from mpiflow.errors import InputError
from mpiflow.formats.batches import Batch, read_batches
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.records import flattened, parsing
from mpiflow.graph.columns import Columns, column_key, names_a_capacity
from mpiflow.graph.table import SAMPLE_ROWS, choose_columns, sample_of
from mpiflow.parallel.team import CHUNK_LENGTH
from mpiflow.text.file import MAX_LINE_BYTES, LineError, TextFile
from mpiflow.text.shards import Shard, ShardedText, find_shards, holds_middle, own_parts

Record = dict[str, Any]


def _is_list(text: TextFile) -> bool:
    return text.sample.lstrip().startswith(b"[")


def recognises(text: TextFile) -> bool:
    """Among JSON files. The first line of a graph does not end its object, or lists edges."""
    first = text.sample.lstrip().partition(b"\n")[0].rstrip()
    return _is_list(text) or first.endswith(b"}") and not re.search(rb'"(edges|links|adjacency)"\s*:', first)


def _parsed(content: str | bytes, place: str) -> Any:
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{place}: not JSON, or cut off: {str(error)[:200]}") from None


def _records(values: list[Any], path: str) -> list[Record]:
    if not all(isinstance(one, dict) for one in values):
        raise InputError(f"{path}: expected a JSON object for each arc")
    return [flattened(one) if dict in map(type, one.values()) else one for one in values]


def _runs(text: TextFile, part: slice | None = None) -> Iterator[tuple[list[Record], int]]:
    """Of a file on this rank alone, or a part of a plain one: some records, and the number of the first."""
    path = str(text.path)
    with parsing(path):
        if _is_list(text):
            records = _records(_parsed(text.whole(), path), path)
            yield from ((records[k : k + CHUNK_LENGTH], k + 1) for k in range(0, len(records), CHUNK_LENGTH))
            return
        blocks, count_before = text.blocks_within(part, 0, MAX_LINE_BYTES) if part else (text.blocks(), int)
        line = count_before() + 1
        try:
            for block in blocks:
                lines = [
                    (line + k, one) for k, one in enumerate(block.split(b"\n")) if one.strip(b" \t\r\x1a")
                ]
                yield _records([_parsed(one, f"{path}:{number}") for number, one in lines], path), line
                line += block.count(b"\n")
        except LineError as error:
            raise text.error(line - 1, error.message) from None


def _table(records: list[Record], names: list[str]) -> dict[str, list[Any]]:
    return {name: [one.get(name) for one in records] for name in names}


def _own_batches(text: TextFile, shards: list[Shard], names: list[str], columns: Columns) -> Iterator[Batch]:
    used = [names[k] for k in columns.used]
    for shard, part in own_parts(text.team, shards):
        own = text.alone(shard.path)
        is_split = own.is_plain and not _is_list(own)
        for records, first in (
            _runs(own, part if is_split else None) if is_split or holds_middle(shard, part) else ()
        ):
            # A writer may leave out the keys of nulls, so a column can first appear far down.
            late = {key for key in set().union(*records) - set(names) if names_a_capacity(column_key(key))}
            if late and columns.capacity is None:
                raise InputError(
                    f"{shard.path}: {min(late)!r} looks like a capacity, but the first records lack it"
                )
            yield Batch(_table(records, used), shard.path, first)


def read(text: TextFile, hints: Hints) -> Arcs:
    team, path = text.team, str(text.path)
    shards = text.shards if isinstance(text, ShardedText) else find_shards(team, path)
    with team.agreement():
        runs = (run for shard in shards for run, _ in _runs(text.alone(shard.path)) if run)
        records = next(runs, [])[:SAMPLE_ROWS] if team.rank == 0 else []
    records = team.broadcast(records)
    names = list(dict.fromkeys(name for one in records for name in one))
    try:
        columns = choose_columns(names, sample_of(_table(records, names), names), hints.columns)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return read_batches(team, path, names, columns, _own_batches(text, shards, names, columns))
