"""Graphs of the standard families. Every arc is a function of its index and the seed, so any rank can make
any slice, and the graph is the same on any number of ranks."""

import numpy as np

from mpiflow.compiled.arrays import Array, joined, narrowed
from mpiflow.errors import InputError
from mpiflow.graph import applications, classics
from mpiflow.graph.checks import check_size
from mpiflow.graph.recipes import Dice
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.team import Team, chunks_of


def generate(team: Team, name: str, arcs: int, seed: int = 0, shuffle: bool = False) -> GraphRecord:
    """Collective. A graph of about so many arcs; with `shuffle` its inner vertices are numbered at random."""
    check_size(team, 0, arcs, name)
    dice = Dice(seed)
    if not (family := classics.sized(name, dice, arcs) or applications.sized(name, dice, arcs)):
        raise InputError(f"unknown family {name!r}")
    inner, groups = family
    check_size(team, inner + 2, total := sum(count for count, _ in groups), name)
    share = team.share(total)
    columns: tuple[list[Array], ...] = [], [], []
    for chunk in chunks_of(share.stop - share.start):
        start, stop = share.start + chunk.start, share.start + chunk.stop
        for count, make in groups:
            if max(start, 0) < min(stop, count):
                tail, head, capacity = make(np.arange(max(start, 0), min(stop, count)))
                if shuffle or name == "roads":
                    tail, head = (
                        np.where(ends < inner, dice.shuffled(15, ends % inner, inner), ends)
                        for ends in (tail, head)
                    )
                for column, values in zip(columns, (tail, head, capacity), strict=True):
                    column.append(narrowed(values))
            start, stop = start - count, stop - count
    tail, head, capacity = map(joined, columns)
    return GraphRecord(team, tail, head, capacity, inner + 2, np.array([inner]), np.array([inner + 1]))
