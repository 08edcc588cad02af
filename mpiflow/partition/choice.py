"""Choosing which rank owns each vertex. All collective."""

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

_THIN_CUT = 0.1  # of the links
# Blocks stay if they cut at most this share of what chance would: no partitioner would earn its time.
_ORDERED = 0.35
_CACHED_VERTICES = 1 << 14  # so few lie close in any order
# Serial METIS takes about 150 bytes an arc on rank 0. Past these sizes the graph is coarsened first.
_METIS_PAYS_UP_TO = 1 << 21
_METIS_FITS_UP_TO = 1 << 25


def choose_ownership(graph: GraphRecord, partition: FilePath) -> Ownership:
    """On all ranks."""
    if partition in PARTITIONERS and graph.team.size == 1:
        return gathered_ownership(graph)
    return spread_ownership(Survey(graph, graph.team.size), partition)


def gathered_ownership(graph: GraphRecord, survey: Survey | None = None) -> Ownership:
    return Ownership(graph, np.array([0, graph.num_vertices]), is_scattered=_is_scattered(graph, survey))


def spread_ownership(survey: Survey, partition: FilePath) -> Ownership:
    graph, size = survey.graph, survey.parts
    if partition not in PARTITIONERS:
        from mpiflow.partition.files import read_partition

        ownership = Ownership.from_parts(graph, read_partition(partition, graph))
    elif (method := resolve(survey, str(partition))) == "block":
        ownership = Ownership(graph, survey.block_offsets)
    elif runs := _runs(survey, method):
        ownership = Ownership(graph, runs.offsets, runs=runs)
    else:
        ownership = Ownership.from_parts(graph, find_parts(survey, method, hurry=partition == "auto"))
        ownership.is_scattered = graph.num_vertices > _CACHED_VERTICES * size and not _is_local(
            survey.links, graph
        )
    ownership.hubs, ownership.active_ranks = survey.hubs, size
    return ownership


def _is_local(ends: Array, graph: GraphRecord) -> bool:
    """Whether most of these arcs join vertices with nearby numbers."""
    return int(np.count_nonzero(np.abs(np.diff(ends)) > graph.num_vertices // 8)) <= len(ends) // 2


def _is_scattered(graph: GraphRecord, survey: Survey | None) -> bool:
    """On a lone rank: whether another numbering would bring neighbours together."""
    if graph.num_vertices <= _CACHED_VERTICES:
        return False
    step = graph.num_arcs // 1024 | 1
    sample = slice(-graph.first_arc % step, None, step)
    ends = np.concatenate(graph.team.gather(np.c_[graph.tail[sample], graph.head[sample]]))
    inner = ends[~np.isin(ends, np.r_[graph.sources, graph.sinks]).any(axis=1)]
    return not _is_local(inner, graph) and not (survey or Survey(graph, 1)).is_expander


def resolve(survey: Survey, method: str) -> str:
    """The partitioner that `method` stands for on this graph."""
    num_arcs = survey.graph.num_arcs
    if method == "auto":
        is_ordered = survey.block_cut <= _ORDERED * (1 - 1 / survey.parts)
        if (lattice := survey.lattice) and _layout(lattice, survey.parts).share_cut(lattice.reach) < max(
            survey.block_cut, _THIN_CUT
        ):
            # Slabs across the flow stand in a row, which lets all of them start at once.
            return "block" if is_ordered and survey.terminals_lie_at_the_ends() else "box"
        if is_ordered:
            return "block"
        if survey.is_expander:
            return "stripe"
        return "metis" if num_arcs <= _METIS_PAYS_UP_TO else "multilevel"
    return "multilevel" if method == "metis" and num_arcs > _METIS_FITS_UP_TO else method


def _layout(lattice: Lattice, parts: int) -> Layout:
    return Layout(lattice.shape, parts, lattice.reach)


def _runs(survey: Survey, method: str) -> Runs | None:
    if method == "box" and survey.lattice:
        return boxes(_layout(survey.lattice, survey.parts), survey.lattice.first, survey.graph.num_vertices)
    return survey.stripes() if method == "stripe" else None


def find_parts(survey: Survey, method: str, hurry: bool = False) -> Array:
    """The part of each vertex in this rank's share."""
    graph = survey.graph
    share = graph.team.share(graph.num_vertices)
    if runs := _runs(survey, method):
        return runs.parts_of(share).astype(np.int32)
    if method == "block" or survey.parts == 1:
        return owners(survey.block_offsets, np.arange(share.start, share.stop)).astype(np.int32)
    from mpiflow.partition.level import finest_level
    from mpiflow.partition.multilevel import metis_parts, multilevel_parts

    if method == "metis":
        return metis_parts(finest_level(survey), survey.parts)
    return multilevel_parts(finest_level(survey), survey.parts, hurry=hurry)
