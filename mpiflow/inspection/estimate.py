"""Estimate the peak memory of a run with the method `auto`, from reading a graph to writing its flow.

The estimate makes the same choices as a run would: whether the graph is stored as a lattice or as lists, how
many ranks are active, and how the graph is partitioned.
"""

import math
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.numbering import mixed
from mpiflow.graph.checks import BYTES_PER_VERTEX, IDLE_RANK_BYTES, lattice_bytes
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.strides import Lattice
from mpiflow.parallel.team import chunks_of
from mpiflow.partition.active_ranks import (
    active_ranks_for_lattice,
    active_ranks_for_lists,
    is_smaller_gathered,
    layout_for,
)
from mpiflow.partition.boxes import lattice_of
from mpiflow.partition.choice import resolve
from mpiflow.partition.survey import Survey

# These are fitted to the peak memory of the generated families of graphs, whose capacities fit 32 bits.
_BYTES_PER_ARC = 13  # of a listed graph
_BYTES_PER_LINK = 32  # of a listed graph
_BYTES_PER_GHOST = 150  # of a listed graph on several ranks
_BYTES_PER_HELD_ARC = 12  # of a lattice whose arcs are held in memory, and not streamed
_BYTES_PER_MOVED_ARC = 10  # of a listed graph on several ranks
_BYTES_PER_PARTITIONED_ARC = 20  # of a listed graph that needs a partitioner
_BUFFER_BYTES = 15 * 2**20  # for MPI's buffers and one round of arcs, on each of several ranks
_WIDE_FACTOR = 1.5  # Capacities that are real, or need more than 32 bits, take this many times the memory.


class _GraphBytes(NamedTuple):
    """The memory for a graph with 32-bit capacities, without what an idle rank takes."""

    total: float  # on all ranks together
    busiest_rank: float


def estimate(graph: GraphRecord, ranks: int, is_wide: bool) -> tuple[int, int]:
    """Return the bytes that solving a graph on `ranks` ranks takes in all, and on the busiest. Collective.

    `is_wide` says whether the capacities need 64 bits. The total is for a run in which all ranks are active,
    since a job that is given only that much memory may have no room to move the graph onto fewer ranks.
    """
    may_use_fewer = bool(len(graph.sources) and len(graph.sinks) and ranks > 1)
    if lattice := lattice_of(graph):
        needed = _bytes_as_lattice(graph, lattice, ranks, may_use_fewer)
    else:
        needed = _bytes_as_lists(graph, ranks, may_use_fewer)
    factor = _WIDE_FACTOR if is_wide else 1
    idle_bytes = IDLE_RANK_BYTES + (_BUFFER_BYTES if ranks > 1 else 0)
    return int(needed.total * factor) + ranks * idle_bytes, int(needed.busiest_rank * factor) + idle_bytes


def _bytes_as_lattice(graph: GraphRecord, lattice: Lattice, ranks: int, may_use_fewer: bool) -> _GraphBytes:
    """Return the memory for a graph that is stored as a lattice. Collective.

    With `may_use_fewer`, the busiest rank's memory is for as few active ranks as a run would choose.
    """
    active_ranks = active_ranks_for_lattice(graph, lattice, ranks) if may_use_fewer else ranks
    arc_bytes = 0 if graph.stream else _BYTES_PER_HELD_ARC * graph.num_arcs
    cells, num_offsets = math.prod(lattice.shape), len(lattice.offsets)
    layout = layout_for(graph, lattice, active_ranks)
    largest_box_fraction = int((layout.high - layout.low).prod(axis=1).max()) / cells
    return _GraphBytes(
        float(lattice_bytes(cells, num_offsets, ranks)) + arc_bytes,
        float(lattice_bytes(cells, num_offsets, active_ranks)) * largest_box_fraction + arc_bytes / ranks,
    )


def _bytes_as_lists(graph: GraphRecord, ranks: int, may_use_fewer: bool) -> _GraphBytes:
    """Return the memory for a graph that is stored as adjacency lists. Collective.

    With `may_use_fewer`, the busiest rank's memory is for as few active ranks as a run would choose.
    """
    active_ranks = active_ranks_for_lists(graph, ranks)[0] if may_use_fewer else ranks
    # The total is for all ranks, unless the graph moves to one rank because it takes less memory there.
    ranks_in_total = ranks
    if active_ranks == 1 and ranks > 1 and is_smaller_gathered(Survey(graph, ranks)):
        ranks_in_total = 1
    moving_bytes = _BYTES_PER_MOVED_ARC * graph.num_arcs if ranks > 1 else 0
    links = graph.num_arcs / (2 if _arcs_come_in_pairs(graph) else 1)
    alone = _BYTES_PER_ARC * graph.num_arcs + _BYTES_PER_LINK * links + BYTES_PER_VERTEX * graph.num_vertices
    bytes_on = {
        count: alone + _spreading_bytes(graph, count, links) for count in {active_ranks, ranks_in_total}
    }
    return _GraphBytes(
        bytes_on[ranks_in_total] + moving_bytes,
        bytes_on[active_ranks] * (1 / active_ranks) + moving_bytes / ranks,
    )


def _arcs_come_in_pairs(graph: GraphRecord) -> bool:
    """Return whether each arc between inner vertices has an opposite arc. Collective.

    This compares the sum of a hash of (tail, head) with the sum of the same hash of (head, tail).
    """
    difference, terminals = 0, [*graph.sources[:1], *graph.sinks[:1]]
    for chunk in chunks_of(graph.num_own_arcs):
        tail, head = graph.terminal_ends(chunk)
        is_inner = ~np.isin(tail, terminals) & ~np.isin(head, terminals)
        for sign, first, second in ((1, tail, head), (-1, head, tail)):
            difference += sign * int(mixed(mixed(first).view(np.int64) ^ second).sum(where=is_inner))
    return sum(graph.team.gather(difference)) % 2**64 == 0


def _spreading_bytes(graph: GraphRecord, ranks: int, links: float) -> float:
    """Return the extra memory, for a partitioner or for ghosts, of a listed graph on `ranks`. Collective."""
    if ranks == 1:
        return 0
    survey = Survey(graph, ranks)
    method = resolve(survey, "auto")
    if method in ("metis", "multilevel"):
        return _BYTES_PER_PARTITIONED_ARC * graph.num_arcs
    # If each cut link picks one of the possible ghosts at random, a fraction 1 - exp(-cut / possible) of
    # those is picked at least once.
    cut_links = links * (1 - 1 / ranks if method == "stripe" else survey.block_cut)
    possible_ghosts = max(graph.num_vertices * (ranks - 1), 1)
    return -_BYTES_PER_GHOST * possible_ghosts * math.expm1(-cut_links / possible_ghosts)
