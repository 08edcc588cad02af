"""The binary .bbk graphs of the benchmark by Jensen et al.

After its header, a file has two lists of records. A terminal record has one vertex, the capacity from the
source and the capacity to the sink. A link record has two vertices and a capacity for each direction. In a
compressed file, each list is one Snappy block. The source and the sink follow the file's own vertices.
"""

import os
import struct
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, narrowed
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.format import BinaryFormat, SizeEstimate
from mpiflow.graph.checks import capacity_array
from mpiflow.graph.memory import check_size
from mpiflow.parallel.route import reslice
from mpiflow.parallel.team import Team, chunks_of
from mpiflow.storage import FilePath
from mpiflow.text.containers import explaining_read_errors, optional
from mpiflow.text.shards import Shard

_PLAIN_MAGIC = b"BBQ"
_COMPRESSED_MAGIC = b"bbq"
# The magic, the codes of the links' and the terminals' capacity types, and the numbers of vertices, terminal
# records and link records.
_HEADER = struct.Struct("<3sBBQQQ")
# The position of the highest byte of the number of vertices, which is 0 in any real graph but never in text.
_HIGHEST_BYTE_OF_NUM_VERTICES = 12
_CAPACITY_TYPES = ("u1", "i1", "<u2", "<i2", "<u4", "<i4", "<u8", "<i8", "<f4", "<f8")  # by their codes
# Snappy cannot expand its data by this factor, so a block that claims to is damaged.
_MAX_SNAPPY_EXPANSION = 32


class _RecordList(NamedTuple):
    """What the header says about the terminal records or about the link records."""

    length: int
    # A record's type if it is packed, and if it is padded to a multiple of 8 bytes. A file may use either.
    packed: np.dtype[Any]
    padded: np.dtype[Any]


class _Header(NamedTuple):
    """The header of a .bbk file."""

    is_compressed: bool
    num_vertices: int  # without the source and the sink
    terminals: _RecordList
    links: _RecordList

    @property
    def num_records(self) -> int:
        """The length of both lists together."""
        return self.terminals.length + self.links.length


def recognises(path: FilePath, start: bytes) -> bool:
    """Return whether a file's first bytes are a .bbk header, and not text that starts with its letters."""
    return (
        start.startswith((_PLAIN_MAGIC, _COMPRESSED_MAGIC))
        and len(start) >= _HEADER.size
        and start[_HIGHEST_BYTE_OF_NUM_VERTICES] == 0
    )


def _read_header(path: FilePath, file: BinaryIO) -> _Header:
    """Read the header at the start of an open file, or raise an InputError if it is not one."""
    magic, link_code, terminal_code, num_vertices, num_terminals, num_links = _HEADER.unpack(
        file.read(_HEADER.size).ljust(_HEADER.size)
    )
    has_known_types = max(link_code, terminal_code) < len(_CAPACITY_TYPES)
    if magic not in (_PLAIN_MAGIC, _COMPRESSED_MAGIC) or not has_known_types:
        raise InputError(f"{path}: this is not the header of a .bbk graph")
    terminals = _record_list(num_terminals, 1, _CAPACITY_TYPES[terminal_code])
    links = _record_list(num_links, 2, _CAPACITY_TYPES[link_code])
    return _Header(magic == _COMPRESSED_MAGIC, num_vertices, terminals, links)


def _record_list(length: int, num_ends: int, capacity_type: str) -> _RecordList:
    """Describe a list of records that each have `num_ends` vertices and two capacities."""
    packed = np.dtype([("ends", "<u8", (num_ends,)), ("capacities", capacity_type, (2,))])
    padded = {
        "names": packed.names,
        "formats": [packed[0], packed[1]],
        "itemsize": (packed.itemsize + 7) // 8 * 8,
    }
    return _RecordList(length, packed, np.dtype(padded))  # type: ignore[call-overload]


def estimate_size(shards: list[Shard]) -> SizeEstimate:
    """Return the size in the header, with one arc for each terminal record and two for each link record."""
    path = shards[0].path
    with explaining_read_errors(path), open(path, "rb") as file:
        header = _read_header(path, file)
    return SizeEstimate(header.num_vertices, header.terminals.length + 2 * header.links.length)


def read(team: Team, shards: list[Shard], hints: Hints) -> Arcs:
    """Return the arcs in this rank's even part of the records of a .bbk file. Collective.

    Each rank maps its own part of a plain file. Rank 0 decompresses any other, and deals out the records.
    """
    path = shards[0].path
    with team.agreement(), explaining_read_errors(path), open(path, "rb") as file:
        header = _read_header(path, file)
        offsets = _rank_offsets(team, header)
        if not header.is_compressed:
            lists = _map_own_records(path, header, offsets, team.rank)
        elif team.rank == 0:
            lists = [_decompress(path, file, header.terminals), _decompress(path, file, header.links)]
        else:
            lists = [np.empty(0, header.terminals.packed), np.empty(0, header.links.packed)]
    source, sink = header.num_vertices, header.num_vertices + 1
    check_size(team, header.num_vertices + 2, header.num_records, str(path))
    if header.is_compressed:
        lists = [
            reslice(team, records, team.offsets(len(records)), np.array(wanted, np.int64))
            for records, wanted in zip(lists, offsets, strict=True)
        ]
    arcs = Arcs(
        num_vertices=header.num_vertices + 2,
        terminal_vertices={"source": np.array([source]), "sink": np.array([sink])},
    )
    with team.agreement():
        for records in lists:
            for chunk in chunks_of(len(records)):
                _add_records(arcs, path, records[chunk], header.num_vertices)
    return arcs


def _rank_offsets(team: Team, header: _Header) -> tuple[list[int], list[int]]:
    """Return the boundaries of the ranks' parts of the terminal records, and those of the link records.

    The two lists, laid end to end, are divided evenly as one. The boundaries are Python integers, since the
    counts of a damaged header may overflow 64 bits.
    """
    boundaries = [header.num_records * rank // team.size for rank in range(team.size + 1)]
    num_terminals = header.terminals.length
    return (
        [min(boundary, num_terminals) for boundary in boundaries],
        [max(boundary - num_terminals, 0) for boundary in boundaries],
    )


def _map_own_records(
    path: FilePath, header: _Header, offsets: tuple[list[int], list[int]], rank: int
) -> list[Array]:
    """Map a rank's terminal records and its link records from an uncompressed file into memory.

    Only the size of the file tells whether the records are packed or padded.
    """
    terminals, links = header.terminals, header.links
    body_size = os.path.getsize(path) - _HEADER.size
    fitting_types = [
        (terminal_type, link_type)
        for terminal_type in (terminals.packed, terminals.padded)
        for link_type in (links.packed, links.padded)
        if terminal_type.itemsize * terminals.length + link_type.itemsize * links.length == body_size
    ]
    if not fitting_types:
        raise InputError(
            f"{path}: its size does not match the {header.num_records} records that its header promises"
        )
    own_lists: list[Array] = []
    position = _HEADER.size
    for listed, dtype, boundaries in zip((terminals, links), fitting_types[0], offsets, strict=True):
        if listed.length:
            records = np.memmap(path, dtype, "r", position, listed.length)
            own_lists.append(records[boundaries[rank] : boundaries[rank + 1]])
        else:
            own_lists.append(np.empty(0, dtype))
        position += dtype.itemsize * listed.length
    return own_lists


def _decompress(path: FilePath, file: BinaryIO, listed: _RecordList) -> Array:
    """Read the compressed list at the file's current position, and return its records in packed form."""
    arrow = optional("pyarrow", path, "a compressed .bbk file")
    stored_size = int.from_bytes(file.read(8), "little")
    block = file.read(min(stored_size, os.path.getsize(path)))
    size = _snappy_size(block)
    dtype = next(
        (one for one in (listed.packed, listed.padded) if one.itemsize * listed.length == size), None
    )
    if dtype is None or len(block) < stored_size or size > _MAX_SNAPPY_EXPANSION * stored_size:
        raise InputError(
            f"{path}: its compressed data does not hold the {listed.length} records that its header promises"
        )
    content = arrow.Codec("snappy").decompress(block, size) if size else b""
    del block  # The copy below should not lie in memory beside the compressed data.
    return np.frombuffer(content, dtype).astype(listed.packed)


def _snappy_size(block: bytes) -> int:
    """Return the decompressed size that a Snappy block states in its first bytes, 7 bits in each."""
    size = 0
    for position, byte in enumerate(block[:5]):
        size |= (byte & 0x7F) << (7 * position)
        if byte < 0x80:
            break
    return size


def _add_records(arcs: Arcs, path: FilePath, records: Array, num_vertices: int) -> None:
    """Add the two arcs of each terminal record or link record to `arcs`, except those of capacity 0."""
    if records["ends"].max() >= num_vertices:
        raise InputError(
            f"{path}: vertex {records['ends'].max()} is out of range: "
            f"vertices run from 0 to {num_vertices - 1}"
        )
    # `tail` and `head` get a row for each record, and a column for each of its two arcs.
    ends = records["ends"].astype(np.int64)
    if ends.shape[1] == 1:
        source, sink = np.full_like(ends, num_vertices), np.full_like(ends, num_vertices + 1)
        tail, head = np.c_[source, ends], np.c_[ends, sink]
    else:
        tail, head = ends, ends[:, ::-1]
    kept = records["capacities"] != 0
    arcs.add(
        narrowed(tail[kept]), narrowed(head[kept]), narrowed(capacity_array(records["capacities"][kept]))
    )


FORMAT = BinaryFormat(
    name="bbk", suffixes=(".bbk",), recognises=recognises, read=read, estimate_size=estimate_size
)
