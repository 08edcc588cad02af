"""The two partitioners that search for a small cut: METIS, and a multilevel scheme around it.

METIS is serial and runs on rank 0. For a graph that is too large for that, the multilevel partitioner first
contracts it on all ranks, again and again, and gives METIS only the coarsest graph.
"""

import numpy as np
import pymetis

from mpiflow.compiled.arrays import Array, as_int64, offsets_of
from mpiflow.parallel.route import collect, look_up, reslice
from mpiflow.partition.coarse_graph import CoarseGraph
from mpiflow.partition.coarsening import clusters
from mpiflow.partition.refinement import refine

# Coarsening goes on until the graph has at most this many vertices and adjacency entries. Larger values show
# METIS more detail, but cost rank 0 more time and memory while the others wait.
_MAX_COARSE_VERTICES = 1 << 16
_MAX_COARSE_ENTRIES = 1 << 22
# Coarsening also goes on until the vertices are fewer by this factor. A larger one saves METIS time, but
# shows it less detail.
_MIN_SHRINKING = 16
# Coarsening stops in any case at this many vertices for each part. More let METIS balance the parts better,
# but make the graph on rank 0 larger.
_VERTICES_PER_PART = 64


def metis_parts(graph: CoarseGraph, parts: int) -> Array:
    """Cut a graph into `parts` with METIS on rank 0, and return the part of each owned vertex. Collective."""
    team, links = graph.team, graph.links
    degree, neighbour, link_weight, vertex_weight = (
        as_int64(collect(team, values))
        for values in (np.diff(links.first), graph.ids[links.neighbour], links.weight, graph.vertex_weight)
    )
    # METIS complains on stdout if parts are left empty. So a tiny graph, or one without links, is cut into
    # blocks of equal weight. The other ranks, which hold no vertices here, take this branch too.
    if len(degree) < 4 * parts or not len(neighbour):
        part = (np.cumsum(vertex_weight) - vertex_weight) * parts // max(vertex_weight.sum(), 1)
    else:
        adjacency = pymetis.CSRAdjacency(offsets_of(degree), neighbour)
        part = pymetis.part_graph(
            parts, adjacency, vweights=vertex_weight, eweights=link_weight, recursive=False
        )[1]
    return reslice(team, np.array(part, np.int32), team.offsets(len(part)), graph.offsets)


def multilevel_parts(
    graph: CoarseGraph, parts: int, finest: bool = True, max_vertices: int | None = None, hurry: bool = False
) -> Array:
    """Cut a graph into `parts`, and return the part of each owned vertex. Collective.

    This coarsens by label propagation, cuts the coarsest graph with METIS, and refines on the way back. In a
    `hurry` nothing is refined, since that takes up to half of the time and saves a solve few rounds.

    The other parameters serve the recursion: `finest` says that `graph` is the input's own, and
    `max_vertices` is the size to which it is to be coarsened.
    """
    team, min_vertices = graph.team, _VERTICES_PER_PART * parts
    if not max_vertices:
        max_vertices = max(min_vertices, min(graph.num_vertices // _MIN_SHRINKING, _MAX_COARSE_VERTICES))
    is_small = (
        graph.num_vertices <= max_vertices and team.sum(len(graph.links.neighbour)) <= _MAX_COARSE_ENTRIES
    )
    if is_small or graph.num_vertices <= min_vertices:
        return metis_parts(graph, parts)
    offsets, coarse = clusters(graph)
    coarse_part = multilevel_parts(
        graph.contracted(offsets, coarse), parts, finest=False, max_vertices=max_vertices, hurry=hurry
    )
    part = look_up(team, offsets, coarse_part, coarse)
    return part if hurry else refine(graph, part, parts, finest)
