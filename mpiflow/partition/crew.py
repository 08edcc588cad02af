"""Laying a graph out on as many ranks as pay, its *crew*, before any partition is paid for. All
collective."""

import math

from mpiflow.graph.arcs import Graph
from mpiflow.graph.checks import LEVELS_TO_A_CUT
from mpiflow.graph.strides import Lattice
from mpiflow.parallel import node
from mpiflow.partition.boxes import Boxes, outline_of, terminal_arcs_of
from mpiflow.partition.choice import gathered_ownership, resolve, spread_ownership
from mpiflow.partition.lattice import best_pieces
from mpiflow.partition.ownership import Ownership
from mpiflow.partition.survey import FEW_TERMINALS, Survey, lie_at_the_ends, terminal_arcs_by_eighth

_ARCS_A_REGION = 1 << 18  # in smaller regions, the finisher's rounds cost more than sharing the work saves
_CELLS_A_BOX = 1 << 16  # under a wide stencil, the rim of a smaller box costs as much as its inside
# Spreading a graph that needs many rounds, or a partitioner, costs several times the work of one rank. Only
# so many ranks win that back, and only on so many arcs.
_MANY_RANKS, _LARGE = 8, 12_000_000
_THIN_ROW = 0.03  # of the links cut: in a row that cuts more, each region is little more than its seams
_POINTS = 32  # terminal arcs: with no more, all flow starts and ends in a few regions
_DENSE = 12  # arcs a vertex: with fewer, nearly every link of a random graph has a ghost to itself
# The most that a gathered graph takes, with wide capacities and no arcs in opposite pairs.
_BYTES_AN_ARC, _BYTES_A_LINK_OF_A_LATTICE, _BYTES_A_VERTEX = 64, 24, 120


def _is_large(graph: Graph, ranks: int) -> bool:
    return ranks >= _MANY_RANKS and graph.num_arcs >= _LARGE


def _far_flow_spreads(graph: Graph, cut_in_a_row: float) -> bool:
    """For a large graph in which few vertices touch a terminal, so that flow crosses region after region."""
    return cut_in_a_row <= _THIN_ROW or not lie_at_the_ends(terminal_arcs_by_eighth(graph))


def _most_ranks(ranks: int, affordable: int) -> int:
    """All, or a power of two, which cuts well."""
    return ranks if affordable >= ranks else 1 << max(affordable, 1).bit_length() - 1


def _fits(graph: Graph, link_bytes: int, crew: int, of_levels: bool) -> bool:
    needed = (link_bytes + _BYTES_A_VERTEX * graph.num_vertices) * (LEVELS_TO_A_CUT if of_levels else 1)
    return needed / crew <= node.spare_bytes(graph.team)


def _is_far(graph: Graph) -> bool:
    return FEW_TERMINALS * terminal_arcs_of(graph) <= graph.num_vertices


def crew_of_lattice(graph: Graph, lattice: Lattice, ranks: int, is_far: bool | None = None) -> int:
    """Given room for it."""
    cut_in_a_row = (ranks - 1) * outline_of(lattice).reach[0] / lattice.shape[0]
    if (_is_far(graph) if is_far is None else is_far) and not (
        _is_large(graph, ranks) and _far_flow_spreads(graph, cut_in_a_row)
    ):
        return 1
    return _most_ranks(ranks, min(graph.num_arcs // _ARCS_A_REGION, graph.num_vertices // _CELLS_A_BOX))


def boxes_for(graph: Graph, lattice: Lattice, may_shrink: bool, of_levels: bool = False) -> Boxes | None:
    """Unless it `may_shrink`, the crew is all ranks. None where lists would be quicker, and have room."""
    size, whole = graph.team.size, (1,) * len(lattice.shape)
    if size == 1:
        return Boxes(graph, lattice, whole)
    is_far = _is_far(graph)
    crew = crew_of_lattice(graph, lattice, size, is_far) if may_shrink else size
    # Between points, only a few regions have work at a time. That stays in the cache, where looking a
    # neighbour up is a tenth quicker than working it out.
    is_spread_far = may_shrink and crew > 1 and is_far and not graph._grid
    joins_points = is_spread_far and terminal_arcs_by_eighth(graph).sum() <= _POINTS
    if joins_points and _fits(graph, _BYTES_AN_ARC * graph.num_arcs, crew, of_levels):
        return None
    link_bytes = _BYTES_A_LINK_OF_A_LATTICE * len(lattice.offsets) * math.prod(lattice.shape)
    # Only rank 0's memory is known, and a box of a reduced crew is small.
    if crew < size and not _fits(graph, link_bytes, crew, of_levels):
        crew = size
    # Slabs across the flow stand in a row, which lets all of them start at once.
    if crew > 1 and is_far and lie_at_the_ends(terminal_arcs_by_eighth(graph)):
        return Boxes(graph, lattice, (crew, *whole[1:]))
    return Boxes(graph, lattice, best_pieces(outline_of(lattice), crew)[0])


def crew_of_lists(graph: Graph, ranks: int) -> tuple[int, Survey]:
    """Given room for it; and the survey that it rests on."""
    survey = Survey(graph, _most_ranks(ranks, graph.num_arcs // _ARCS_A_REGION))
    return survey.parts if survey.parts > 1 and _spreads(survey, ranks) else 1, survey


def ownership_for(graph: Graph, of_levels: bool = False) -> Ownership:
    """For `auto` on several ranks. The levels pay for a thick halo in every round, and gain from
    sharing the building and the balancing only once."""
    size = graph.team.size
    crew, survey = crew_of_lists(graph, size)
    if of_levels and crew > 1 and resolve(survey, "auto") == "stripe" and not _is_large(graph, size):
        crew = 1
    if crew < size and not _fits(graph, _BYTES_AN_ARC * graph.num_arcs, crew, of_levels):
        survey = survey if survey.parts == size else Survey(graph, size)
        if not (crew == 1 and is_smaller_gathered(survey) and node.shares_one_pool(graph.team)):
            crew = size
    return gathered_ownership(graph, survey) if crew == 1 else spread_ownership(survey, "auto")


def _is_dense(graph: Graph) -> bool:
    return graph.num_arcs >= _DENSE * graph.num_vertices


def is_smaller_gathered(survey: Survey) -> bool:
    """The ghosts of a sparse random graph take more memory than the graph itself."""
    is_random = survey.graph.num_arcs >= _ARCS_A_REGION and resolve(survey, "auto") == "stripe"
    return is_random and not _is_dense(survey.graph)


def _spreads(survey: Survey, ranks: int) -> bool:
    graph = survey.graph
    if survey.has_few_terminal_arcs:
        return _is_large(graph, ranks) and _far_flow_spreads(graph, survey.block_cut)
    method = resolve(survey, "auto")
    return method in ("block", "box") or method == "stripe" and _is_dense(graph) or _is_large(graph, ranks)
