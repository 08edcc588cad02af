"""Choosing how many ranks work on a graph, and partitioning it for those *active ranks*.

More ranks are not always faster: a small graph, or one whose flow crosses region after region, is solved
sooner on one. The choice rests on a sample of the arcs, so it is made before any partition is paid for. A
graph is *gathered* if rank 0 gets all of it, and *spread* otherwise. Flow *travels far* if few vertices have
an arc at a terminal.
"""

import math

from mpiflow.graph import memory
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.strides import Lattice, flow_travels_far, is_thin
from mpiflow.parallel import node
from mpiflow.partition.boxes import Boxes, count_terminal_arcs
from mpiflow.partition.choice import gathered_ownership, resolve, spread_ownership
from mpiflow.partition.layout import Layout
from mpiflow.partition.ownership import Ownership
from mpiflow.partition.survey import Survey, lie_at_the_ends, terminal_arcs_by_eighth
from mpiflow.partition.workload import layout_by_work

# The fewest arcs for each active rank. In smaller regions, the finisher's rounds cost more than sharing the
# work saves. A larger value saves rounds, but leaves more ranks idle.
_ARCS_PER_REGION = 1 << 18
# The fewest cells for each active rank. Under a wide stencil, the ghost layer of a smaller box costs as much
# as its inside. A larger value saves ghosts, but leaves more ranks idle.
_CELLS_PER_BOX = 1 << 16
# Spreading a graph that needs many rounds, or a partitioner, costs several times the work of one rank. That
# is won back only with at least this many ranks, and this many arcs. Larger values avoid more of that cost,
# but keep more graphs on rank 0 that would gain from spreading.
_MANY_RANKS = 8
_LARGE = 12_000_000
# The largest fraction of the links that a row of regions between the terminals may cut. If it cuts more, each
# region is little more than its boundary strips. A larger value uses all ranks more often, on thin regions.
_THIN_ROW = 0.03
# With fewer arcs for each vertex than this, nearly every link of a random graph has a ghost to itself. A
# larger value saves those ghosts on more graphs, but leaves these graphs to rank 0 alone.
_DENSE_ARCS_PER_VERTEX = 12


def is_large(num_arcs: int, ranks: int) -> bool:
    """Return whether there are enough ranks and arcs to pay for many rounds, or for a partitioner."""
    return ranks >= _MANY_RANKS and num_arcs >= _LARGE


def _far_flow_spreads(graph: GraphRecord, cut_in_a_row: float) -> bool:
    """Return whether to spread a large graph whose flow crosses region after region. Collective.

    It is spread unless its terminals lie at the two ends of a row of thin regions. `cut_in_a_row` is the
    fraction of the links that would be cut if the regions stood in a row.
    """
    return cut_in_a_row <= _THIN_ROW or not lie_at_the_ends(terminal_arcs_by_eighth(graph))


def _fits(graph: GraphRecord, num_offsets: int, active_ranks: int, of_levels: bool) -> bool:
    """Return whether rank 0 has the memory for its part of a graph on `active_ranks` ranks. Collective.

    `num_offsets` is that of the lattice, or 0 for lists. `of_levels` says that all levels are to be computed,
    which takes more memory than one cut.
    """
    needed = memory.most_solver_bytes(graph.num_vertices, graph.num_arcs, num_offsets, of_levels)
    return needed / active_ranks <= node.spare_bytes(graph.team)


def _is_far(graph: GraphRecord) -> bool:
    """Return whether so few arcs touch a terminal that flow must cross much of the graph. Collective."""
    return flow_travels_far(count_terminal_arcs(graph), graph.num_vertices)


def active_ranks_for_lattice(
    graph: GraphRecord | None, lattice: Lattice, num_arcs: int, ranks: int, is_far: bool
) -> int:
    """Return how many of `ranks` ranks should work on this lattice, if their memory allows. Collective.

    `is_far` says whether the flow travels far. The `graph` shows where the terminals lie, and may be a
    sample.
    """
    cells = math.prod(lattice.shape)
    if is_thin(cells, 2 * cells // max(lattice.shape)):  # a search from the middle has two fronts
        return 1  # the flow may run its whole length, through one box after another
    cut_in_a_row = (ranks - 1) * lattice.reach[0] / lattice.shape[0]
    if is_far and not (is_large(num_arcs, ranks) and (not graph or _far_flow_spreads(graph, cut_in_a_row))):
        return 1
    return max(min(ranks, num_arcs // _ARCS_PER_REGION, (cells + 2) // _CELLS_PER_BOX), 1)


def boxes_for(graph: GraphRecord, lattice: Lattice, may_shrink: bool, of_levels: bool = False) -> Boxes:
    """Cut a lattice into a box for each active rank. Collective.

    All ranks are active, unless `may_shrink` allows fewer and those have the memory. `of_levels` says that
    all levels are to be computed, which takes more memory than one cut.
    """
    size = graph.team.size
    if size == 1:
        return Boxes(graph, lattice, Layout(lattice.shape, 1, lattice.reach))
    is_far = _is_far(graph)
    active_ranks = (
        active_ranks_for_lattice(graph, lattice, graph.num_arcs, size, is_far) if may_shrink else size
    )
    # Only rank 0's memory is known, but where fewer ranks are active, their boxes are small.
    if active_ranks < size and not _fits(graph, len(lattice.offsets), active_ranks, of_levels):
        active_ranks = size
    return Boxes(graph, lattice, layout_for(graph, lattice, active_ranks, is_far))


def layout_for(graph: GraphRecord, lattice: Lattice, active_ranks: int, is_far: bool) -> Layout:
    """Return where the boxes of a lattice lie, for this number of active ranks. Collective.

    `is_far` says whether the flow travels far.
    """
    # Slabs across the flow stand in a row, which lets all of them start at once. An infinite cost on every
    # axis but the first gives such slabs.
    if active_ranks > 1 and is_far and lie_at_the_ends(terminal_arcs_by_eighth(graph)):
        return Layout(lattice.shape, active_ranks, [0, *[math.inf] * len(lattice.shape[1:])])
    return layout_by_work(graph, lattice, active_ranks, is_far)


def active_ranks_for_lists(
    graph: GraphRecord, num_arcs: int, ranks: int, of_levels: bool = False
) -> tuple[int, Survey]:
    """Return how many of `ranks` ranks should work on a graph that is stored as lists. Collective.

    The `graph` may be a sample of the `num_arcs` arcs. Memory is not taken into account. The second result is
    the survey on which the number rests.
    """
    survey = Survey(graph, max(min(ranks, num_arcs // _ARCS_PER_REGION), 1), num_arcs)
    if survey.parts == 1 or not _spreads(survey, ranks):
        return 1, survey
    # Stripes give a random graph a thick halo. The levels pay for that in every round, and gain from sharing
    # the building and the balancing only once.
    if of_levels and resolve(survey, "auto") == "stripe" and not is_large(num_arcs, ranks):
        return 1, survey
    return survey.parts, survey


def ownership_for(graph: GraphRecord, of_levels: bool = False) -> Ownership:
    """Choose the active ranks and the owner of each vertex, for `auto` on several ranks. Collective.

    The graph goes to fewer ranks than the team has only if that is faster, and their memory allows it.
    `of_levels` says that all levels are to be computed, and not just one cut.
    """
    size = graph.team.size
    active_ranks, survey = active_ranks_for_lists(graph, graph.num_arcs, size, of_levels)
    if active_ranks < size and not _fits(graph, 0, active_ranks, of_levels):
        if survey.parts != size:
            survey = Survey(graph, size)
        # Spreading does not help if it takes more memory in all, and the ranks draw on the same memory.
        if not (active_ranks == 1 and is_smaller_gathered(survey) and node.shares_one_pool(graph.team)):
            active_ranks = size
    return gathered_ownership(graph, survey) if active_ranks == 1 else spread_ownership(survey, "auto")


def _is_dense(survey: Survey) -> bool:
    """Return whether a graph has enough arcs for each vertex that its links would share their ghosts."""
    return survey.num_arcs >= _DENSE_ARCS_PER_VERTEX * survey.graph.num_vertices


def is_smaller_gathered(survey: Survey) -> bool:
    """Return whether the graph takes less memory in all on one rank than spread over several. Collective.

    That holds for a sparse random graph, whose ghosts take more memory than the graph itself.
    """
    is_random = survey.num_arcs >= _ARCS_PER_REGION and resolve(survey, "auto") == "stripe"
    return is_random and not _is_dense(survey)


def _spreads(survey: Survey, ranks: int) -> bool:
    """Return whether a graph in lists is solved faster when spread over `ranks` than on one. Collective."""
    if survey.has_few_terminal_arcs:
        return is_large(survey.num_arcs, ranks) and _far_flow_spreads(survey.graph, survey.block_cut)
    method = resolve(survey, "auto")
    is_cheap_to_spread = method in ("block", "box") or (method == "stripe" and _is_dense(survey))
    return is_cheap_to_spread or is_large(survey.num_arcs, ranks)
