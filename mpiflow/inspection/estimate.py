"""The memory that `auto` needs from reading a graph to writing its flow."""

import math

import numpy as np

from mpiflow.compiled.numbering import mixed
from mpiflow.graph.checks import BYTES_A_VERTEX, IDLE_RANK_BYTES, lattice_bytes
from mpiflow.graph.record import GraphRecord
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

# Fitted to the peaks of the generated families, whose capacities fit 32 bits.
_BYTES_AN_ARC, _BYTES_A_LINK, _BYTES_A_GHOST = 13, 32, 150
_BYTES_A_HELD_ARC = 12  # of a lattice that is not streamed
_BYTES_A_MOVED_ARC = 10  # on several ranks
_BYTES_A_PARTITIONED_ARC = 20
_BUFFER_BYTES = 15 * 2**20  # of MPI and of a round of arcs, on each of several ranks
_WIDER = 1.5  # for capacities that are real, or need more than 32 bits


def estimate(graph: GraphRecord, ranks: int, is_wide: bool) -> tuple[int, int]:
    """Collective. In bytes: on all ranks together, and on the one that needs most.

    A job that is given no more than the first may have no room to shrink its crew, so that is for all ranks.
    """
    may_shrink = len(graph.sources) and len(graph.sinks) and ranks > 1
    if lattice := lattice_of(graph):
        active_ranks, fullest = (
            active_ranks_for_lattice(graph, lattice, ranks) if may_shrink else ranks,
            ranks,
        )
        held = _BYTES_A_HELD_ARC * graph.num_arcs * (not graph.stream)
        cells, offsets = math.prod(lattice.shape), len(lattice.offsets)
        at_work = {count: float(lattice_bytes(cells, offsets, count)) for count in {active_ranks, fullest}}
        layout = layout_for(graph, lattice, active_ranks)
        largest_share = int((layout.high - layout.low).prod(axis=1).max()) / cells
    else:
        active_ranks = active_ranks_for_lists(graph, ranks)[0] if may_shrink else ranks
        fullest = 1 if active_ranks == 1 < ranks and is_smaller_gathered(Survey(graph, ranks)) else ranks
        held = _BYTES_A_MOVED_ARC * graph.num_arcs * (ranks > 1)
        links = graph.num_arcs / (2 if _comes_in_pairs(graph) else 1)
        alone = _BYTES_AN_ARC * graph.num_arcs + _BYTES_A_LINK * links + BYTES_A_VERTEX * graph.num_vertices
        at_work = {count: alone + _spreading(graph, count, links) for count in {active_ranks, fullest}}
        largest_share = 1 / active_ranks
    wider, idle = _WIDER if is_wide else 1, IDLE_RANK_BYTES + _BUFFER_BYTES * (ranks > 1)
    in_all, on_a_rank = at_work[fullest] + held, at_work[active_ranks] * largest_share + held / ranks
    return int(in_all * wider) + ranks * idle, int(on_a_rank * wider) + idle


def _comes_in_pairs(graph: GraphRecord) -> bool:
    """Whether each arc between inner vertices has an opposite one, by a hash of their ends."""
    difference, terminals = 0, [*graph.sources[:1], *graph.sinks[:1]]
    for chunk in chunks_of(graph.num_own_arcs):
        tail, head = graph.terminal_ends(chunk)
        is_inner = ~np.isin(tail, terminals) & ~np.isin(head, terminals)
        for sign, (one, other) in ((1, (tail, head)), (-1, (head, tail))):
            difference += sign * int(mixed(mixed(one).view(np.int64) ^ other).sum(where=is_inner))
    return sum(graph.team.gather(difference)) % 2**64 == 0


def _spreading(graph: GraphRecord, ranks: int, links: float) -> float:
    if ranks == 1:
        return 0
    survey = Survey(graph, ranks)
    method = resolve(survey, "auto")
    if method in ("metis", "multilevel"):
        return _BYTES_A_PARTITIONED_ARC * graph.num_arcs
    # Each cut link leads to one of the possible ghosts, as if at random.
    cut = links * (1 - 1 / ranks if method == "stripe" else survey.block_cut)
    possible = max(graph.num_vertices * (ranks - 1), 1)
    return -_BYTES_A_GHOST * possible * math.expm1(-cut / possible)
