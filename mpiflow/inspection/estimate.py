"""The memory that `auto` needs from reading a graph to writing its flow, spread over so many ranks."""

import math

import numpy as np

from mpiflow.compiled.numbering import mixed
from mpiflow.graph.arcs import Graph
from mpiflow.graph.checks import BYTES_A_VERTEX, IDLE_RANK_BYTES, lattice_bytes
from mpiflow.parallel.team import chunks_of
from mpiflow.partition.boxes import lattice_of
from mpiflow.partition.choice import resolve
from mpiflow.partition.survey import Survey

# Fitted to the peaks of the generated families, whose capacities fit 32 bits.
_BYTES_AN_ARC, _BYTES_A_LINK, _BYTES_A_GHOST = 13, 32, 150
_BYTES_A_HELD_ARC = 12  # of a lattice that is not streamed
_BYTES_A_MOVED_ARC = 10  # on several ranks
_BYTES_A_PARTITIONED_ARC = 30
_BUFFER_BYTES = 15 * 2**20  # of MPI and of a round of arcs, on each of several ranks
_WIDER = 1.5  # for capacities that are real, or need more than 32 bits


def estimate(graph: Graph, ranks: int, is_wide: bool) -> int:
    """Collective. In bytes, on all ranks together."""
    if lattice := lattice_of(graph):
        own: float = lattice_bytes(math.prod(lattice.shape), len(lattice.offsets), ranks)
        own += _BYTES_A_HELD_ARC * graph.num_arcs * (not graph._stream)
    else:
        links = graph.num_arcs / (2 if _comes_in_pairs(graph) else 1)
        own = _BYTES_AN_ARC * graph.num_arcs + _BYTES_A_LINK * links + BYTES_A_VERTEX * graph.num_vertices
        own += _spreading(graph, ranks, links) if ranks > 1 else 0
    return int(own * (_WIDER if is_wide else 1)) + ranks * (IDLE_RANK_BYTES + _BUFFER_BYTES * (ranks > 1))


def _comes_in_pairs(graph: Graph) -> bool:
    """Whether each arc between inner vertices has an opposite one, by a hash of their ends."""
    difference, terminals = 0, [*graph.sources[:1], *graph.sinks[:1]]
    for chunk in chunks_of(graph._own_arcs):
        tail, head = graph.terminal_ends(chunk)
        is_inner = ~np.isin(tail, terminals) & ~np.isin(head, terminals)
        for sign, (one, other) in ((1, (tail, head)), (-1, (head, tail))):
            difference += sign * int(mixed(mixed(one).view(np.int64) ^ other).sum(where=is_inner))
    return sum(graph.team.gather(difference)) % 2**64 == 0


def _spreading(graph: Graph, ranks: int, links: float) -> float:
    survey = Survey(graph, ranks)
    method = resolve(survey, "auto")
    if method in ("metis", "multilevel"):
        return _BYTES_A_PARTITIONED_ARC * graph.num_arcs
    # Each cut link leads to one of the possible ghosts, as if at random.
    cut = links * (1 - 1 / ranks if method == "stripe" else survey.block_cut)
    possible = max(graph.num_vertices * (ranks - 1), 1)
    return _BYTES_A_MOVED_ARC * graph.num_arcs - _BYTES_A_GHOST * possible * math.expm1(-cut / possible)
