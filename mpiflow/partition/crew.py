"""Laying a graph out on as many ranks as pay, its *crew*, before any partition is paid for. All
collective."""

import math

from mpiflow.graph.arcs import Graph
from mpiflow.graph.strides import Lattice
from mpiflow.parallel import node
from mpiflow.partition.boxes import Boxes, outline_of, terminal_arcs_of
from mpiflow.partition.choice import gathered_ownership, resolve, spread_ownership
from mpiflow.partition.lattice import best_pieces
from mpiflow.partition.ownership import Ownership
from mpiflow.partition.survey import FEW_TERMINALS, Survey, lie_at_the_ends, terminal_arcs_by_eighth

_ARCS_A_REGION = 1 << 18  # in smaller regions, the finisher's rounds cost more than sharing the work saves
# Spreading a graph that needs many rounds, or a partitioner, costs several times the work of one rank. Only
# so many ranks win that back, and only on so many arcs.
_MANY_RANKS, _LARGE = 8, 12_000_000
_THIN_ROW = 0.03  # of the links cut: in a row that cuts more, each region is little more than its seams
_POINTS = 32  # terminal arcs: with no more, all flow starts and ends in a few regions
_DENSE = 12  # arcs a vertex: with fewer, nearly every link of a random graph has a ghost to itself
# The most that a gathered graph takes, with wide capacities and no arcs in opposite pairs.
_BYTES_AN_ARC, _BYTES_A_LINK_OF_A_LATTICE, _BYTES_A_VERTEX = 64, 24, 120


def _is_large(graph: Graph) -> bool:
    return graph.team.size >= _MANY_RANKS and graph.num_arcs >= _LARGE


def _far_flow_spreads(graph: Graph, cut_in_a_row: float) -> bool:
    """For a large graph in which few vertices touch a terminal, so that flow crosses region after region."""
    eighths = terminal_arcs_by_eighth(graph)
    return cut_in_a_row <= _THIN_ROW if lie_at_the_ends(eighths) else bool(eighths.sum() > _POINTS)


def _most_ranks(graph: Graph) -> int:
    """All, or a power of two, which cuts well."""
    affordable = max(graph.num_arcs // _ARCS_A_REGION, 1)
    return graph.team.size if affordable >= graph.team.size else 1 << affordable.bit_length() - 1


def _fits(graph: Graph, link_bytes: int, crew: int) -> bool:
    return (link_bytes + _BYTES_A_VERTEX * graph.num_vertices) / crew <= node.spare_bytes(graph.team)


def boxes_for(graph: Graph, lattice: Lattice, may_shrink: bool) -> Boxes:
    """Unless it `may_shrink`, the crew is all ranks."""
    size, outline, whole = graph.team.size, outline_of(lattice), (1,) * len(lattice.shape)
    if size == 1:
        return Boxes(graph, lattice, whole)
    is_far = FEW_TERMINALS * terminal_arcs_of(graph) <= graph.num_vertices
    cut_in_a_row = (size - 1) * outline.reach[0] / lattice.shape[0]
    crew = _most_ranks(graph) if may_shrink else size
    if may_shrink and is_far and not (_is_large(graph) and _far_flow_spreads(graph, cut_in_a_row)):
        crew = 1
    link_bytes = _BYTES_A_LINK_OF_A_LATTICE * len(lattice.offsets) * math.prod(lattice.shape)
    # Only rank 0's memory is known, and a box of a reduced crew is small.
    if crew < size and not _fits(graph, link_bytes, crew):
        crew = size
    # Slabs across the flow stand in a row, which lets all of them start at once.
    if crew > 1 and is_far and lie_at_the_ends(terminal_arcs_by_eighth(graph)):
        return Boxes(graph, lattice, (crew, *whole[1:]))
    return Boxes(graph, lattice, best_pieces(outline, crew)[0])


def ownership_for(graph: Graph) -> Ownership:
    """For `auto` on several ranks."""
    size, survey = graph.team.size, Survey(graph, _most_ranks(graph))
    crew = survey.parts if survey.parts > 1 and _spreads(survey) else 1
    if crew < size and not _fits(graph, _BYTES_AN_ARC * graph.num_arcs, crew):
        crew, survey = size, survey if survey.parts == size else Survey(graph, size)
    return gathered_ownership(graph, survey) if crew == 1 else spread_ownership(survey, "auto")


def _spreads(survey: Survey) -> bool:
    graph = survey.graph
    if survey.has_few_terminal_arcs:
        return _is_large(graph) and _far_flow_spreads(graph, survey.block_cut)
    method = resolve(survey, "auto")
    is_dense = method == "stripe" and graph.num_arcs >= _DENSE * graph.num_vertices
    return method in ("block", "box") or is_dense or _is_large(graph)
