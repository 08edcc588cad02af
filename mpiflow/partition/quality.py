"""How good a partition is."""

from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.partition.level import finest_level
from mpiflow.partition.survey import Survey


def quality(survey: Survey, part: Array) -> dict[str, Any]:
    """Collective. Links at terminals and hubs are not counted: their other end's rank holds them."""
    level, team = finest_level(survey), survey.graph.team
    first, neighbour, _ = level.links
    cut = np.count_nonzero(part.repeat(np.diff(first)) != level.with_ghosts(part)[neighbour])
    load = team.reduce(np.bincount(part, level.vertex_weight, survey.parts).astype(np.int64))
    return {
        "parts": survey.parts,
        "links": team.sum(len(neighbour)) // 2,
        "cut_links": team.sum(cut) // 2,
        "imbalance": float(load.max() / load.mean() - 1),
    }
