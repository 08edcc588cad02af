"""Stored partitions: writing our HDF5 file, and reading that or the text that gpmetis writes."""

from typing import Any

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array, joined
from mpiflow.errors import InputError, warn
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import reslice
from mpiflow.parallel.team import Team
from mpiflow.partition import PARTITIONERS
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import dataset_of_slices, reading, write_file
from mpiflow.text.fields import Syntax, scan
from mpiflow.text.file import TextFile

# This ends the message about a missing file, whose name may be that of a misspelt partitioner.
CHOICES_OF_PARTITION = f"a partition is {', '.join(PARTITIONERS)} or a file"


def write_partition(path: FilePath, graph: GraphRecord, part: Array, facts: dict[str, Any]) -> None:
    """Write a partition to an HDF5 file, with the `facts` as its attributes. Collective.

    `part` has the part of each vertex in this rank's share.
    """
    datasets = {
        "part": dataset_of_slices(graph.team, part),
        "vertex_id": dataset_of_slices(graph.team, graph.vertex_id),
    }
    write_file(graph.team, path, "partition", facts, datasets)


def read_partition(path: FilePath, graph: GraphRecord) -> Array:
    """Read a stored partition, and return the owner of each vertex in this rank's share. Collective.

    The partition may have been made for another graph, such as one with other capacities. It only has to
    have as many vertices.
    """
    team = graph.team
    part = _read_parts(team, path, team.size)
    offsets = team.offsets(len(part))
    _check_length(path, int(offsets[-1]), graph.num_vertices)
    return reslice(team, part.astype(np.int32), offsets, graph.vertex_offsets)


def check_partition(path: FilePath, ranks: int, num_vertices: int | None) -> None:
    """Raise an InputError if a stored partition does not fit a run on `ranks` ranks. Not collective.

    `num_vertices` is that of the graph. If it is None, the graph is large, and only a header is read.
    """
    if num_vertices is not None:
        _check_length(path, len(_read_parts(Team(), path, ranks)), num_vertices)
    elif h5py.is_hdf5(path):
        with reading(Team(), path, "partition") as file:
            _check_parts(path, file, ranks)


def _check_length(path: FilePath, length: int, num_vertices: int) -> None:
    """Raise an InputError unless a partition of this `length` has an entry for each vertex of its graph."""
    if length != num_vertices:
        raise InputError(f"{path} is a partition of {length} vertices, but the graph has {num_vertices}")


def _check_parts(path: FilePath, file: h5py.File, ranks: int) -> None:
    """Raise an InputError unless an open HDF5 partition has a part for each of `ranks` ranks."""
    parts = int(file.attrs["parts"])
    if parts != ranks:
        raise InputError(f"{path} has {parts} parts, but the run has {ranks} rank(s)")


def _read_parts(team: Team, path: FilePath, ranks: int) -> Array:
    """Return this rank's slice of the part numbers in a file, for a run on `ranks` ranks. Collective."""
    is_hdf5 = team.broadcast(h5py.is_hdf5(path))
    return _read_hdf5(team, path, ranks) if is_hdf5 else _read_text(team, path, ranks)


def _read_hdf5(team: Team, path: FilePath, ranks: int) -> Array:
    """Return this rank's share of the part numbers in an HDF5 file that has a part per rank. Collective."""
    with reading(team, path, "partition") as file:
        _check_parts(path, file, ranks)
        part: Array = file["part"][team.share(len(file["part"]))]
        if np.any((part < 0) | (part >= ranks)):
            raise ValueError("a part is out of range")  # `reading` reports this as a damaged file
    return part


def _read_text(team: Team, path: FilePath, ranks: int) -> Array:
    """Return the part numbers on this rank's lines of a text file with one number a line. Collective.

    Warns if there are fewer parts than ranks.
    """
    try:
        text = TextFile(team, path)
    except InputError as error:
        raise InputError(f"{error}; {CHOICES_OF_PARTITION}") from None
    pieces = []
    with scan(text, Syntax()) as blocks:
        for block in blocks:
            rows = block.rows()
            block.require(rows, block.count[rows] == 1, "expected one part number on the line")
            pieces.append(block.integers(rows, 0, f"part (the run has {ranks} ranks)", 0, ranks - 1))
    part = joined(pieces)
    parts = team.max(part.max(initial=0)) + 1
    if parts < ranks:
        warn(
            team,
            f"the partition {path} has {parts} part(s), so {ranks - parts} of {ranks} ranks idle",
        )
    return part
