"""A table in JSON, with one object (a *record*) for each arc: either one on each line, or all in a list.

The ranks divide a plain file of lines among them. A list or a compressed file is parsed by a single rank.
`node_link` holds the format's record, and passes the files that are tables to this module.
"""

import functools
import json
import re
from collections.abc import Iterator
from typing import Any

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats.batches import Batch, read_batches
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.parsed_graph import flattened, parsing
from mpiflow.formats.table_output import write_with_columns
from mpiflow.graph.columns import Columns, column_key, names_a_capacity
from mpiflow.graph.table import SAMPLE_ROWS, choose_columns, sample_of
from mpiflow.parallel.team import CHUNK_LENGTH
from mpiflow.text.file import MAX_LINE_BYTES, LineError, TextFile
from mpiflow.text.shards import Shard, ShardedText, find_shards, holds_middle, own_parts

Record = dict[str, Any]


def is_table(text: TextFile) -> bool:
    """Return whether a JSON file is a table of records, rather than a node-link graph.

    A table is a list, or has a whole object on its first line. The first line of a graph either does not end
    its object, or has a key for the edges.
    """
    if _is_list(text):
        return True
    first_line = text.sample.lstrip().partition(b"\n")[0].rstrip()
    return first_line.endswith(b"}") and not re.search(rb'"(edges|links|adjacency)"\s*:', first_line)


def _is_list(text: TextFile) -> bool:
    """Return whether a JSON file starts with a list."""
    return text.sample.lstrip().startswith(b"[")


def read(text: TextFile, hints: Hints) -> Arcs:
    """Return this rank's arcs of a JSON table, whose first records decide the columns. Collective."""
    team, path = text.team, str(text.path)
    shards = text.shards if isinstance(text, ShardedText) else find_shards(team, path)
    with team.agreement():
        records = _first_records(text, shards) if team.rank == 0 else []
    records = team.broadcast(records)
    names = list(dict.fromkeys(name for record in records for name in record))
    try:
        columns = choose_columns(
            names, sample_of(_as_columns(records, names), names), hints.columns, hints.named
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    arcs = read_batches(team, path, names, columns, _own_batches(text, shards, names, columns))
    arcs.table = arcs.table._replace(write=functools.partial(_write_with_columns, text, shards))
    return arcs


def _write_with_columns(text: TextFile, shards: list[Shard], path: str, added: dict[str, Array]) -> None:
    """Read the records again, and write them as a table with the `added` columns after theirs. Collective."""
    team = text.team
    with team.agreement():
        records = [record for some, _, _ in _own_records(text, shards) for record in some]
    own_names = list(dict.fromkeys(name for record in records for name in record))
    names = list(dict.fromkeys(name for of_rank in team.gather(own_names) for name in of_rank))
    write_with_columns(team, path, names, [_as_columns(records, names)], added)


def _first_records(text: TextFile, shards: list[Shard]) -> list[Record]:
    """Return a sample from the start of the first shard that has records, read by this rank alone."""
    for shard in shards:
        for records, _ in _record_batches(text.alone(shard.path)):
            if records:
                return records[:SAMPLE_ROWS]
    return []


def _own_records(text: TextFile, shards: list[Shard]) -> Iterator[tuple[list[Record], str, int]]:
    """Yield the records that fall to this rank in batches, each with its file and its first row's number."""
    for shard, part in own_parts(text.team, shards):
        shard_text = text.alone(shard.path)
        can_be_split = shard_text.is_plain and not _is_list(shard_text)
        if can_be_split or holds_middle(shard, part):
            for records, first_row in _record_batches(shard_text, part if can_be_split else None):
                yield records, shard.path, first_row


def _own_batches(text: TextFile, shards: list[Shard], names: list[str], columns: Columns) -> Iterator[Batch]:
    """Yield the batches of rows that fall to this rank, with only the columns that the graph uses."""
    used_names = [names[k] for k in columns.used]
    for records, path, first_row in _own_records(text, shards):
        # A writer may leave out the keys of nulls, so a column can first appear far down.
        new_keys = set().union(*records) - set(names)
        late_capacities = {key for key in new_keys if names_a_capacity(column_key(key))}
        if late_capacities and columns.capacity is None:
            raise InputError(
                f"{path}: {min(late_capacities)!r} looks like a capacity, but the first records lack it"
            )
        yield Batch(_as_columns(records, used_names), path, first_row)


def _record_batches(text: TextFile, part: slice | None = None) -> Iterator[tuple[list[Record], int]]:
    """Yield the records of a file in batches, each with the number of its first record or line, from 1.

    `text` must be open on this rank alone. `part` limits a plain file to the lines that start in those bytes.
    """
    path = str(text.path)
    with parsing(path):
        if _is_list(text):
            records = _flat_records(_parse_json(text.whole(), path), path)
            for start in range(0, len(records), CHUNK_LENGTH):
                yield records[start : start + CHUNK_LENGTH], start + 1
            return
        if part is None:
            blocks, first_line = text.blocks(), 1
        else:
            blocks, count_lines_before = text.blocks_within(part, 0, MAX_LINE_BYTES)
            first_line = count_lines_before() + 1
        try:
            for block in blocks:
                values = [
                    _parse_json(line, f"{path}:{number}")
                    for number, line in enumerate(block.split(b"\n"), first_line)
                    if line.strip(b" \t\r\x1a")
                ]
                yield _flat_records(values, path), first_line
                first_line += block.count(b"\n")
        except LineError as error:
            raise text.error(first_line - 1, error.message) from None


def _parse_json(content: str | bytes, location: str) -> Any:
    """Return the value of a JSON text, or raise an InputError that names its `location`."""
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{location}: not JSON, or cut off: {str(error)[:200]}") from None


def _flat_records(values: list[Any], path: str) -> list[Record]:
    """Check that all values are JSON objects, and return them with any nested objects flattened."""
    if not all(isinstance(value, dict) for value in values):
        raise InputError(f"{path}: expected a JSON object for each arc")
    return [flattened(record) if dict in map(type, record.values()) else record for record in values]


def _as_columns(records: list[Record], names: list[str]) -> dict[str, list[Any]]:
    """Return the records' values for each of the `names`, with None where a record lacks the key."""
    return {name: [record.get(name) for record in records] for name in names}
