"""A graph that stands for another, and the storing of arrays over its arcs.

Each rank appends the arcs that it adds to its own slice, so their numbers depend on the ranks. But each kind
of arc forms a *group*, which has the same order on any ranks. A checkpoint therefore stores each group by
itself.
"""

from collections.abc import MutableMapping, Sequence
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import reslice
from mpiflow.parallel.team import Team


class Reduction(NamedTuple):
    """A graph, and the length of each group of arcs in this rank's slice. The first has the user's arcs."""

    graph: GraphRecord
    groups: Sequence[int]


def _stored_name(name: str, group: int) -> str:
    """Return the name under which a checkpoint stores one group of an array."""
    return f"{name}_{group}" if group else name


def by_group(name: str, values: Array, groups: Sequence[int]) -> dict[str, Array]:
    """Return the groups of an array over this rank's arcs, by the names under which they are stored."""
    parts = np.split(values, np.cumsum(groups)[:-1])
    return {_stored_name(name, k): part for k, part in enumerate(parts)}


def take_groups(team: Team, arrays: MutableMapping[str, Array], name: str, groups: Sequence[int]) -> Array:
    """Take what `by_group` gave on any ranks out of `arrays`, and return it for this rank's arcs.

    Collective.
    """
    parts = []
    for k, length in enumerate(groups):
        part = arrays.pop(_stored_name(name, k))
        parts.append(reslice(team, part, team.offsets(len(part)), team.offsets(length)))
    return np.concatenate(parts)
