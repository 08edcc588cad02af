"""Choosing and running a partitioner, for a graph whose links are stored as lists.

`auto` takes the cheapest method that is good enough:

- "box" cuts a graph that lies on a lattice into boxes.
- "block" gives each rank consecutive vertices, if the input's order keeps neighbours together.
- "stripe" deals short runs of vertices out in turn, if the graph is so random that no cut is small.
- "metis" and "multilevel" search for a small cut in any other graph.
"""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.strides import Lattice
from mpiflow.parallel.route import owners
from mpiflow.partition import PARTITIONERS
from mpiflow.partition.layout import Layout
from mpiflow.partition.ownership import Ownership
from mpiflow.partition.runs import Runs, boxes
from mpiflow.partition.survey import Survey
from mpiflow.storage import FilePath

# Boxes that cut less than this fraction of the links are taken even if blocks cut fewer. A larger value
# gives more lattices compact boxes, but accepts more cut links for that.
_SMALL_CUT = 0.1
# Blocks are kept if they cut at most this fraction of what a random partition would, since no partitioner
# would then earn its time. A larger value saves that time more often, but accepts more cut links.
_ORDERED_CUT = 0.35
# This many vertices on a rank fit the cache in any order, so they are not renumbered. A larger value saves
# the renumbering more often, but risks more cache misses in the solver.
_CACHED_VERTICES = 1 << 14
# Serial METIS takes about 150 bytes per arc on rank 0. Past these numbers of arcs the graph is coarsened
# first. Larger values let METIS see more graphs whole, but cost rank 0 more time and memory.
_METIS_PAYS_UP_TO = 1 << 21  # under `auto`
_METIS_FITS_UP_TO = 1 << 25  # where the user asks for "metis"
# About this many arcs are sampled to tell whether to renumber. More are surer, but every rank gathers them.
_LOCALITY_SAMPLE = 1024


def choose_ownership(graph: GraphRecord, partition: FilePath) -> Ownership:
    """Return an ownership that spreads the graph over all ranks of its team. Collective.

    `partition` is the name of a partitioner, or the path of a stored partition.
    """
    if partition in PARTITIONERS and graph.team.size == 1:
        return gathered_ownership(graph)
    return spread_ownership(Survey(graph, graph.team.size), partition)


def gathered_ownership(graph: GraphRecord, survey: Survey | None = None) -> Ownership:
    """Return the ownership that gives rank 0 all vertices. A `survey` saves making another. Collective."""
    return Ownership(graph, np.array([0, graph.num_vertices]), is_scattered=_is_scattered(graph, survey))


def spread_ownership(survey: Survey, partition: FilePath) -> Ownership:
    """Return an ownership that spreads the surveyed graph over the first `survey.parts` ranks. Collective.

    `partition` is the name of a partitioner, or the path of a stored partition.
    """
    if partition in PARTITIONERS:
        ownership = _run_partitioner(survey, str(partition))
    else:
        from mpiflow.partition.files import read_partition

        ownership = Ownership.from_parts(survey.graph, read_partition(partition, survey.graph))
    ownership.hubs, ownership.active_ranks = survey.hubs, survey.parts
    return ownership


def _run_partitioner(survey: Survey, name: str) -> Ownership:
    """Return the ownership that the partitioner of this name gives the surveyed graph. Collective."""
    graph, method = survey.graph, resolve(survey, name)
    if method == "block":
        return Ownership(graph, survey.block_offsets)
    if runs := _runs(survey, method):
        return Ownership(graph, runs.offsets, runs=runs)
    ownership = Ownership.from_parts(graph, find_parts(survey, method, hurry=name == "auto"))
    outgrows_cache = graph.num_vertices > _CACHED_VERTICES * survey.parts
    ownership.is_scattered = outgrows_cache and not _is_local(survey.links, graph)
    return ownership


def _is_local(ends: Array, graph: GraphRecord) -> bool:
    """Return whether at least half of some arcs join vertices with nearby numbers.

    `ends` has a row for each arc. Nearby numbers differ by at most an eighth of the number of vertices.
    """
    is_long = np.abs(np.diff(ends)) > graph.num_vertices // 8
    return int(np.count_nonzero(is_long)) <= len(ends) // 2


def lacks_order(graph: GraphRecord) -> bool:
    """Return whether a graph outgrows the cache, and most arcs join distant vertex numbers. Collective."""
    if graph.num_vertices <= _CACHED_VERTICES:
        return False
    step = (graph.num_arcs // _LOCALITY_SAMPLE) | 1
    sample = slice(-graph.first_arc % step, None, step)
    ends = np.concatenate(graph.team.gather(np.c_[graph.tail[sample], graph.head[sample]]))
    inner = ends[~np.isin(ends, np.r_[graph.sources, graph.sinks]).any(axis=1)]
    return not _is_local(inner, graph)


def _is_scattered(graph: GraphRecord, survey: Survey | None) -> bool:
    """Return whether renumbering the vertices of a graph on one rank would keep neighbours close. Collective.

    It would not in a small graph, in one that is in a good order already, or in a random one.
    """
    return lacks_order(graph) and not (survey or Survey(graph, 1)).is_expander


def resolve(survey: Survey, method: str) -> str:
    """Return the name of the partitioner to run on this graph, when the user asks for `method`. Collective.

    "auto" becomes "box", "block", "stripe", "metis" or "multilevel". "metis" becomes "multilevel" on a graph
    that is too large for it. Any other name stays.
    """
    num_arcs = survey.num_arcs
    if method == "metis" and num_arcs > _METIS_FITS_UP_TO:
        return "multilevel"
    if method != "auto":
        return method
    random_cut = 1 - 1 / survey.parts
    is_ordered = survey.block_cut <= _ORDERED_CUT * random_cut
    if lattice := survey.lattice:
        box_cut = _layout(lattice, survey.parts).fraction_cut(lattice.reach)
        if box_cut < max(survey.block_cut, _SMALL_CUT):
            # Slabs across the flow stand in a row, which lets all of them start at once.
            return "block" if is_ordered and survey.terminals_lie_at_the_ends() else "box"
    if is_ordered:
        return "block"
    if survey.is_expander:
        return "stripe"
    return "metis" if num_arcs <= _METIS_PAYS_UP_TO else "multilevel"


def _layout(lattice: Lattice, parts: int) -> Layout:
    """Return a layout of `parts` boxes of about equal size, whose cuts cross few of the lattice's links."""
    return Layout(lattice.shape, parts, lattice.reach)


def _runs(survey: Survey, method: str) -> Runs | None:
    """Return the formula for the owners under "box" or "stripe", or None for other methods. Collective."""
    if method == "box" and survey.lattice:
        return boxes(_layout(survey.lattice, survey.parts), survey.lattice.first, survey.graph.num_vertices)
    return survey.stripes() if method == "stripe" else None


def find_parts(survey: Survey, method: str, hurry: bool = False) -> Array:
    """Run a partitioner, and return the part of each vertex in this rank's share. Collective.

    `method` is a name that `resolve` returned. In a `hurry`, the multilevel partitioner does not refine.
    """
    graph = survey.graph
    share = graph.team.share(graph.num_vertices)
    if runs := _runs(survey, method):
        return runs.parts_of(share).astype(np.int32)
    if method == "block" or survey.parts == 1:
        return owners(survey.block_offsets, np.arange(share.start, share.stop)).astype(np.int32)
    from mpiflow.partition.coarse_graph import finest_graph
    from mpiflow.partition.multilevel import metis_parts, multilevel_parts

    if method == "metis":
        return metis_parts(finest_graph(survey), survey.parts)
    return multilevel_parts(finest_graph(survey), survey.parts, hurry=hurry)
