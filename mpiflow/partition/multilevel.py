"""METIS on rank 0, for a graph that fits there or after coarsening it. All collective."""

import numpy as np
import pymetis

from mpiflow.compiled.arrays import Array, as_int64, offsets_of
from mpiflow.parallel.route import collect, look_up, reslice
from mpiflow.partition.coarsening import clusters
from mpiflow.partition.level import Level
from mpiflow.partition.refinement import refine

_MAX_COARSE_VERTICES = 1 << 16
_MAX_COARSE_ENTRIES = 1 << 22
_VERTICES_A_PART = 64


def metis_parts(level: Level, parts: int) -> Array:
    team, links = level.team, level.links
    degree, neighbour, link_weight, vertex_weight = (
        as_int64(collect(team, values))
        for values in (np.diff(links.first), level.ids[links.neighbour], links.weight, level.vertex_weight)
    )
    if len(degree) < 4 * parts or not len(neighbour):  # METIS complains on stdout of parts left empty
        part = (np.cumsum(vertex_weight) - vertex_weight) * parts // max(vertex_weight.sum(), 1)
    else:
        adjacency = pymetis.CSRAdjacency(offsets_of(degree), neighbour)
        part = pymetis.part_graph(
            parts, adjacency, vweights=vertex_weight, eweights=link_weight, recursive=False
        )[1]
    return reslice(team, np.array(part, np.int32), team.offsets(len(part)), level.offsets)


def multilevel_parts(
    level: Level, parts: int, finest: bool = True, target: int | None = None, hurry: bool = False
) -> Array:
    """Coarsen by label propagation, cut the coarsest graph with METIS, and refine on the way back.

    In a `hurry` nothing is refined: that takes up to half of the time, and saves a solve few rounds.
    """
    team, enough = level.team, _VERTICES_A_PART * parts
    target = target or max(enough, min(level.num_vertices // 16, _MAX_COARSE_VERTICES))
    small = level.num_vertices <= target and team.sum(len(level.links.neighbour)) <= _MAX_COARSE_ENTRIES
    if small or level.num_vertices <= enough:
        return metis_parts(level, parts)
    offsets, coarse = clusters(level)
    coarse_part = multilevel_parts(level.contracted(offsets, coarse), parts, False, target, hurry)
    part = look_up(team, offsets, coarse_part, coarse)
    return part if hurry else refine(level, part, parts, finest)
