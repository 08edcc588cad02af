"""Generating graphs of the standard families, for tests and benchmarks.

Every arc is a function of its index and the seed. Any rank can therefore make any slice, and the graph is the
same on any number of ranks.
"""

import numpy as np

from mpiflow.compiled.arrays import Array, joined, narrowed
from mpiflow.errors import InputError
from mpiflow.graph import applications, classics
from mpiflow.graph.memory import check_size
from mpiflow.graph.recipes import IndexedRandom
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.team import Team, chunks_of

# The stream of random numbers that renumbers the vertices. No family uses it.
_SHUFFLE_STREAM = 15


def generate(team: Team, name: str, arcs: int, seed: int = 0, shuffle: bool = False) -> GraphRecord:
    """Return a graph of the family `name` whose number of arcs is about `arcs`. Collective.

    With `shuffle`, and always in the family "roads", the inner vertices are numbered at random.
    """
    check_size(team, 0, arcs, name)
    rng = IndexedRandom(seed)
    family = classics.family_named(name, rng, arcs) or applications.family_named(name, rng, arcs)
    if family is None:
        raise InputError(f"unknown family {name!r}")
    num_inner, groups = family
    num_indices = sum(count for count, _ in groups)
    check_size(team, num_inner + 2, num_indices, name)

    def renumbered(ends: Array) -> Array:
        """Return the shuffled numbers of some vertices. The source and the sink keep theirs."""
        return np.where(ends < num_inner, rng.shuffled(_SHUFFLE_STREAM, ends % num_inner, num_inner), ends)

    # The groups' indices are laid end to end, and each rank makes the arcs of its share of them.
    share = team.share(num_indices)
    columns: tuple[list[Array], ...] = [], [], []
    for chunk in chunks_of(share.stop - share.start):
        start, stop = share.start + chunk.start, share.start + chunk.stop
        for count, arcs_at in groups:
            if max(start, 0) < min(stop, count):
                tail, head, capacity = arcs_at(np.arange(max(start, 0), min(stop, count)))
                if shuffle or name == "roads":
                    tail, head = renumbered(tail), renumbered(head)
                for column, values in zip(columns, (tail, head, capacity), strict=True):
                    column.append(narrowed(values))
            start, stop = start - count, stop - count  # relative to the next group
    tail, head, capacity = map(joined, columns)
    sources, sinks = np.array([num_inner]), np.array([num_inner + 1])
    return GraphRecord(team, tail, head, capacity, num_inner + 2, sources, sinks)
