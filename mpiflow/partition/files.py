"""Stored partitions: our HDF5 file, and the text that gpmetis writes. All collective."""

from typing import Any

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array, joined
from mpiflow.errors import InputError, warn
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import reslice
from mpiflow.partition import PARTITIONERS
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import reading, sliced, write_file
from mpiflow.text.fields import Syntax, scan
from mpiflow.text.file import TextFile


def write_partition(path: FilePath, graph: GraphRecord, part: Array, facts: dict[str, Any]) -> None:
    datasets = {"part": sliced(graph.team, part), "vertex_id": sliced(graph.team, graph.vertex_id)}
    write_file(graph.team, path, "partition", facts, datasets)


def read_partition(path: FilePath, graph: GraphRecord) -> Array:
    """The rank that owns each vertex of this rank's share. It may come from a graph with other capacities."""
    team = graph.team
    if team.broadcast(h5py.is_hdf5(path)):
        with reading(team, path, "partition") as file:
            if (parts := int(file.attrs["parts"])) != team.size:
                raise InputError(f"{path} has {parts} parts, but the run has {team.size} rank(s)")
            part = file["part"][team.share(len(file["part"]))]
            if np.any((part < 0) | (part >= parts)):
                raise ValueError("a part is out of range")
    else:
        try:
            text = TextFile(team, path)
        except InputError as error:
            raise InputError(f"{error}; a partition is {', '.join(PARTITIONERS)} or a file") from None
        pieces = []
        with scan(text, Syntax()) as blocks:
            for block in blocks:
                rows = block.rows()
                block.require(rows, block.count[rows] == 1, "expected one part number on the line")
                pieces.append(
                    block.integers(rows, 0, f"part (the run has {team.size} ranks)", 0, team.size - 1)
                )
        part = joined(pieces)
        if (parts := team.max(part.max(initial=0)) + 1) < team.size:
            warn(
                team,
                f"the partition {path} has {parts} part(s), so {team.size - parts} of {team.size} ranks idle",
            )
    offsets = team.offsets(len(part))
    if offsets[-1] != graph.num_vertices:
        raise InputError(
            f"{path} is a partition of {offsets[-1]} vertices, but the graph has {graph.num_vertices}"
        )
    return reslice(team, part.astype(np.int32), offsets, graph.vertex_offsets)
