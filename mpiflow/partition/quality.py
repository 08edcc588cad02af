"""Measuring a partition: how many links it cuts, and how well it balances the parts."""

from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.partition.coarse_graph import finest_graph
from mpiflow.partition.survey import Survey


def quality(survey: Survey, part: Array) -> dict[str, Any]:
    """Return a partition's numbers of parts, links and cut links, and its imbalance. Collective.

    `part` has the part of each vertex in this rank's share. The imbalance is the fraction by which the
    heaviest part exceeds the mean. Links at terminals and hubs are not counted, since the rank of their other
    end holds them.
    """
    graph, team = finest_graph(survey), survey.graph.team
    first, neighbour, _ = graph.links
    cut = np.count_nonzero(part.repeat(np.diff(first)) != graph.with_ghosts(part)[neighbour])
    part_weight = team.reduce(np.bincount(part, graph.vertex_weight, survey.parts).astype(np.int64))
    return {
        "parts": survey.parts,
        "links": team.sum(len(neighbour)) // 2,
        "cut_links": team.sum(cut) // 2,
        "imbalance": float(part_weight.max() / part_weight.mean() - 1),
    }
