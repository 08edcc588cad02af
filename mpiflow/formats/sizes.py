"""Estimate the size of a graph from the header of its file, so that a job can be planned without reading it.

Each format's own module parses its header. This module picks the format and fills in what is missing.
"""

from contextlib import suppress

from mpiflow.errors import MpiflowError
from mpiflow.formats.format import SizeEstimate
from mpiflow.formats.registry import TEXT_FORMATS, recognise_binary
from mpiflow.parallel.team import Team
from mpiflow.storage import GraphPath
from mpiflow.storage.suffixes import split_suffix
from mpiflow.text.file import TextFile
from mpiflow.text.shards import Shard, find_shards


def size_of_arcs(arcs: int) -> tuple[int, int]:
    """Return the numbers of vertices and arcs to plan for, where only the number of arcs is known.

    Few graphs have fewer than three arcs for each vertex, so the number of vertices is seldom too low.
    """
    return arcs // 3, arcs


def peek_size(graph: GraphPath) -> tuple[int, int] | None:
    """Return about how many vertices and arcs a graph's files hold, from a header alone. Not collective.

    The result is None if only reading the files would tell, or if they cannot be read.
    """
    estimate = None
    with suppress(MpiflowError, OSError, ValueError):
        estimate = _estimate_from_header(find_shards(Team(), graph))
    if estimate is None:
        return None
    if estimate.num_vertices is None:
        return size_of_arcs(estimate.num_arcs)
    return estimate.num_vertices, estimate.num_arcs


def _estimate_from_header(shards: list[Shard]) -> SizeEstimate | None:
    """Recognise the format of the largest shard, and return that format's estimate if it has one."""
    path = max(shards, key=lambda shard: shard.size).path
    if binary := recognise_binary(path):
        return binary.estimate_size(shards) if binary.estimate_size else None
    text = TextFile(Team(), path, None)
    suffix, _ = split_suffix(path)
    for format in TEXT_FORMATS:
        if not format.estimate_size or not format.recognises:
            continue
        # The user's options are not known here, and they could make an edge list of what looks like another
        # format. Then only the suffix is trusted.
        is_match = suffix in format.suffixes if format.resembles_edge_list else format.recognises(text)
        if is_match:
            return format.estimate_size(text)
    return None
