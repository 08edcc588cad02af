"""A graph's size from its file's header alone."""

import re
import struct
from contextlib import suppress

import numpy as np

from mpiflow.errors import MpiflowError
from mpiflow.formats.files import binary_format, format_for
from mpiflow.formats.hdf5_grid import is_grid
from mpiflow.parallel.team import Team
from mpiflow.storage import GraphPath
from mpiflow.storage.hdf5 import reading
from mpiflow.text.containers import first_bytes, optional
from mpiflow.text.file import TextFile
from mpiflow.text.shards import find_shards


def size_of_arcs(arcs: int) -> tuple[int, int]:
    """Where only the arcs are counted. Few graphs have fewer than three to a vertex."""
    return arcs // 3, arcs


def peek_size(graph: GraphPath) -> tuple[int, int] | None:
    """About how many vertices and arcs, or None if only reading the files would tell."""
    with suppress(MpiflowError, OSError, ValueError, struct.error):
        shards = find_shards(Team(), graph)
        path, _, size = max(shards, key=lambda shard: shard.size)
        name = binary_format(path)
        if name == "hdf5":
            with reading(Team(), path, "graph") as file:
                if is_grid(file):  # whose links take about what a quarter of a listed arc does
                    return (cells := file["terminal_weights"].size), cells * len(file["offsets"]) // 4
                vertices, arcs = size_of_arcs(len(file["tail"]))
                return int(np.ravel(file.attrs.get("num_vertices", vertices))[0]), arcs
        if name == "parquet":
            rows = optional("pyarrow.parquet", path, "Parquet").read_metadata(path).num_rows
            return size_of_arcs(rows * sum(shard.size for shard in shards) // size)
        if name == "bbk":
            vertices, terminals, links = struct.unpack_from("<3Q", first_bytes(path), 5)
            return vertices, terminals + 2 * links
        return None if name else _of_text(TextFile(Team(), path, None).sample, format_for(path))
    return None


def _of_text(sample: bytes, named: str | None) -> tuple[int, int] | None:
    if match := re.search(rb"(?im)^\s*p\s+max\s+(\d+)\s+(\d+)", sample):
        return int(match[1]), int(match[2])
    counts = [
        int(word)
        for word in re.findall(rb"\d+", re.sub(rb"(?m)^%.*", b"", sample).strip().partition(b"\n")[0])
    ]
    if sample.lower().startswith(b"%%matrixmarket") and len(counts) == 3:
        return counts[0], counts[2] * (1 if b"general" in sample[:80].lower() else 2)
    return (counts[0], 2 * counts[1]) if named == "metis" and len(counts) > 1 else None
