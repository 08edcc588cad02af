"""The binary .bbk graphs of Jensen et al.'s benchmark. The source and the sink follow the file's vertices."""

import os
import struct
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, narrowed
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.graph.checks import capacity_array, check_size
from mpiflow.parallel.route import reslice
from mpiflow.parallel.team import Team, chunks_of
from mpiflow.storage import FilePath
from mpiflow.text.containers import optional, readable

_HEADER = struct.Struct("<3sBBQQQ")
_TYPES = ("u1", "i1", "<u2", "<i2", "<u4", "<i4", "<u8", "<i8", "<f4", "<f8")
_SNAPPY_EXPANSION = 32  # above what the format can reach


def recognises(start: bytes) -> bool:
    return start[:3] in (b"BBQ", b"bbq") and len(start) >= _HEADER.size and start[12] == 0


def _record_types(ends: int, code: int) -> list[Any]:
    """Packed, and padded to a multiple of 8 bytes."""
    packed = np.dtype([("ends", "<u8", (ends,)), ("capacities", _TYPES[code], (2,))])
    layout = {
        "names": packed.names,
        "formats": [packed[0], packed[1]],
        "itemsize": -(-packed.itemsize // 8) * 8,
    }
    return [packed, np.dtype(layout)]  # type: ignore[call-overload]


def _unpack(path: FilePath, file: Any, count: int, types: list[Any]) -> Array:
    arrow = optional("pyarrow", path, "a compressed .bbk file")
    length = int.from_bytes(file.read(8), "little")
    block = file.read(min(length, os.path.getsize(path)))
    size = 0
    for position, byte in enumerate(block[:5]):  # a Snappy block starts with its size, 7 bits a byte
        size |= (byte & 127) << 7 * position
        if byte < 128:
            break
    dtype = next((one for one in types if one.itemsize * count == size), None)
    if dtype is None or len(block) < length or size > _SNAPPY_EXPANSION * length:
        raise InputError(
            f"{path}: its compressed data does not hold the {count} records that its header promises"
        )
    return np.frombuffer(arrow.Codec("snappy").decompress(block, size) if size else b"", dtype)


def read(team: Team, path: FilePath, hints: Hints) -> Arcs:
    with team.agreement(), readable(path), open(path, "rb") as file:
        magic, link_code, terminal_code, size, *counts = _HEADER.unpack(
            file.read(_HEADER.size).ljust(_HEADER.size)
        )
        if magic not in (b"BBQ", b"bbq") or max(link_code, terminal_code) >= len(_TYPES):
            raise InputError(f"{path}: this is not the header of a .bbk graph")
        kinds = [_record_types(1, terminal_code), _record_types(2, link_code)]
        # The two lists, end to end, are shared out as one.
        offsets = [
            np.array(
                [
                    min(max(sum(counts) * rank // team.size - before, 0), count)
                    for rank in range(team.size + 1)
                ],
                object,
            )
            for before, count in zip((0, counts[0]), counts, strict=True)
        ]
        if magic == b"BBQ":
            body = os.path.getsize(path) - _HEADER.size
            fitting = [
                (a, b)
                for a in kinds[0]
                for b in kinds[1]
                if a.itemsize * counts[0] + b.itemsize * counts[1] == body
            ]
            if not fitting:
                raise InputError(
                    f"{path}: its size does not match the {sum(counts)} records that its header promises"
                )
            starts = _HEADER.size, _HEADER.size + fitting[0][0].itemsize * counts[0]
            lists = [
                np.memmap(path, dtype, "r", start, count)[own[team.rank] : own[team.rank + 1]]
                if count
                else np.empty(0, dtype)
                for dtype, start, count, own in zip(fitting[0], starts, counts, offsets, strict=True)
            ]
        else:
            lists = [
                _unpack(path, file, count, types).astype(types[0])
                if team.rank == 0
                else np.empty(0, types[0])
                for count, types in zip(counts, kinds, strict=True)
            ]
    check_size(team, size + 2, sum(counts), str(path))
    if magic == b"bbq":
        lists = [
            reslice(team, records, team.offsets(len(records)), own.astype(np.int64))
            for records, own in zip(lists, offsets, strict=True)
        ]
    arcs = Arcs(
        num_vertices=size + 2, terminal_vertices={"source": np.array([size]), "sink": np.array([size + 1])}
    )
    with team.agreement():
        for records in lists:
            for chunk in chunks_of(len(records)):
                _add_records(arcs, path, records[chunk], size)
    return arcs


def _add_records(arcs: Arcs, path: FilePath, records: Array, size: int) -> None:
    """A record gives two arcs, of which those without capacity are left out."""
    if records["ends"].max() >= size:
        raise InputError(
            f"{path}: vertex {records['ends'].max()} is out of range: vertices run from 0 to {size - 1}"
        )
    tail = records["ends"].astype(np.int64)
    head = tail[:, ::-1]
    if tail.shape[1] == 1:
        tail, head = np.c_[np.full_like(tail, size), tail], np.c_[tail, np.full_like(tail, size + 1)]
    kept = records["capacities"] != 0
    arcs.add(
        narrowed(tail[kept]), narrowed(head[kept]), narrowed(capacity_array(records["capacities"][kept]))
    )
