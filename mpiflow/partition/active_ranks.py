"""Laying a graph out on as many ranks as pay, its *crew*, before any partition is paid for. All
collective."""

import math

from mpiflow.graph.checks import LEVELS_TO_A_CUT
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.strides import Lattice, flow_travels_far, is_thin
from mpiflow.parallel import node
from mpiflow.partition.boxes import Boxes, terminal_arcs_of
from mpiflow.partition.choice import gathered_ownership, resolve, spread_ownership
from mpiflow.partition.layout import Layout
from mpiflow.partition.ownership import Ownership
from mpiflow.partition.survey import Survey, lie_at_the_ends, terminal_arcs_by_eighth
from mpiflow.partition.workload import layout_by_work

_ARCS_A_REGION = 1 << 18  # in smaller regions, the finisher's rounds cost more than sharing the work saves
_CELLS_A_BOX = 1 << 16  # under a wide stencil, the rim of a smaller box costs as much as its inside
# Spreading a graph that needs many rounds, or a partitioner, costs several times the work of one rank. Only
# so many ranks win that back, and only on so many arcs.
_MANY_RANKS, _LARGE = 8, 12_000_000
_THIN_ROW = 0.03  # of the links cut: in a row that cuts more, each region is little more than its seams
_DENSE = 12  # arcs a vertex: with fewer, nearly every link of a random graph has a ghost to itself
# The most that a gathered graph takes, with wide capacities and no arcs in opposite pairs.
_BYTES_AN_ARC, _BYTES_A_LINK_OF_A_LATTICE, _BYTES_A_VERTEX = 64, 24, 120


def _is_large(graph: GraphRecord, ranks: int) -> bool:
    return ranks >= _MANY_RANKS and graph.num_arcs >= _LARGE


def _far_flow_spreads(graph: GraphRecord, cut_in_a_row: float) -> bool:
    """For a large graph in which few vertices touch a terminal, so that flow crosses region after region."""
    return cut_in_a_row <= _THIN_ROW or not lie_at_the_ends(terminal_arcs_by_eighth(graph))


def _fits(graph: GraphRecord, link_bytes: int, active_ranks: int, of_levels: bool) -> bool:
    needed = (link_bytes + _BYTES_A_VERTEX * graph.num_vertices) * (LEVELS_TO_A_CUT if of_levels else 1)
    return needed / active_ranks <= node.spare_bytes(graph.team)


def _is_far(graph: GraphRecord) -> bool:
    return flow_travels_far(terminal_arcs_of(graph), graph.num_vertices)


def active_ranks_for_lattice(
    graph: GraphRecord, lattice: Lattice, ranks: int, is_far: bool | None = None
) -> int:
    """Return the number of ranks that should work on this lattice, if their memory allows."""
    cells = math.prod(lattice.shape)
    if is_thin(cells, 2 * cells // max(lattice.shape)):  # a search from the middle has two fronts
        return 1  # the flow may run its whole length, through one box after another
    cut_in_a_row = (ranks - 1) * lattice.reach[0] / lattice.shape[0]
    if (_is_far(graph) if is_far is None else is_far) and not (
        _is_large(graph, ranks) and _far_flow_spreads(graph, cut_in_a_row)
    ):
        return 1
    return max(min(ranks, graph.num_arcs // _ARCS_A_REGION, graph.num_vertices // _CELLS_A_BOX), 1)


def boxes_for(graph: GraphRecord, lattice: Lattice, may_shrink: bool, of_levels: bool = False) -> Boxes:
    """Return a box for each rank of the crew, which is all ranks unless it `may_shrink`."""
    size = graph.team.size
    if size == 1:
        return Boxes(graph, lattice, Layout(lattice.shape, 1, lattice.reach))
    is_far = _is_far(graph)
    active_ranks = active_ranks_for_lattice(graph, lattice, size, is_far) if may_shrink else size
    link_bytes = _BYTES_A_LINK_OF_A_LATTICE * len(lattice.offsets) * math.prod(lattice.shape)
    # Only rank 0's memory is known, and a box of a reduced crew is small.
    if active_ranks < size and not _fits(graph, link_bytes, active_ranks, of_levels):
        active_ranks = size
    return Boxes(graph, lattice, layout_for(graph, lattice, active_ranks, is_far))


def layout_for(graph: GraphRecord, lattice: Lattice, active_ranks: int, is_far: bool | None = None) -> Layout:
    """Return the boxes of a crew of so many ranks."""
    is_far = _is_far(graph) if is_far is None else is_far
    # Slabs across the flow stand in a row, which lets all of them start at once.
    if active_ranks > 1 and is_far and lie_at_the_ends(terminal_arcs_by_eighth(graph)):
        return Layout(lattice.shape, active_ranks, [0, *[math.inf] * len(lattice.shape[1:])])
    return layout_by_work(graph, lattice, active_ranks, is_far)


def active_ranks_for_lists(graph: GraphRecord, ranks: int) -> tuple[int, Survey]:
    """Given room for it; and the survey that it rests on."""
    survey = Survey(graph, max(min(ranks, graph.num_arcs // _ARCS_A_REGION), 1))
    return survey.parts if survey.parts > 1 and _spreads(survey, ranks) else 1, survey


def ownership_for(graph: GraphRecord, of_levels: bool = False) -> Ownership:
    """For `auto` on several ranks. The levels pay for a thick halo in every round, and gain from
    sharing the building and the balancing only once."""
    size = graph.team.size
    active_ranks, survey = active_ranks_for_lists(graph, size)
    if of_levels and active_ranks > 1 and resolve(survey, "auto") == "stripe" and not _is_large(graph, size):
        active_ranks = 1
    if active_ranks < size and not _fits(graph, _BYTES_AN_ARC * graph.num_arcs, active_ranks, of_levels):
        survey = survey if survey.parts == size else Survey(graph, size)
        if not (active_ranks == 1 and is_smaller_gathered(survey) and node.shares_one_pool(graph.team)):
            active_ranks = size
    return gathered_ownership(graph, survey) if active_ranks == 1 else spread_ownership(survey, "auto")


def _is_dense(graph: GraphRecord) -> bool:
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
