"""The graph of a *shell*: the blocks that one pit has, and a smaller pit inside it lacks.

The pit at a revenue factor between those of the two pits is the smaller pit plus the best pit of the shell
alone. Blocks outside the shell need no arcs: both pits are closed, so a chain of precedences between two
blocks of the shell never leaves it.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.graph.building import graph_of_grid
from mpiflow.graph.constraints import UNLIMITED
from mpiflow.graph.grid import Grid
from mpiflow.graph.record import GraphRecord
from mpiflow.models.economics import Economics
from mpiflow.reductions.reduction import Reduction
from mpiflow.run.outcome import share_to_slab


class Shell(NamedTuple):
    """The graph of a shell at one revenue factor, and the way back from its cut."""

    reduction: Reduction
    # This takes this rank's share of a source side, and marks its cells of the shell on that side.
    # Collective.
    mined_cells: Callable[[Array], Array]


def shell_of(mine: GraphRecord, economics: Economics, factor: Fraction, is_in_shell: Array) -> Shell:
    """Return the shell of a mine's graph that has the marked cells, at a revenue factor. Collective.

    `economics` and `is_in_shell` cover this rank's cells. Some rank must have a cell of the shell.
    """
    if mine.grid:
        return _shell_of_grid(mine.grid, economics, factor, is_in_shell)
    return _shell_of_arcs(mine, economics, factor, is_in_shell)


def _box_around(grid: Grid, is_chosen: Array) -> tuple[slice, ...]:
    """Return this rank's part of the smallest box that holds all ranks' chosen cells. Collective."""
    box = []
    for axis, first in enumerate(grid.corner):
        others = tuple(other for other in range(is_chosen.ndim) if other != axis)
        used = first + np.flatnonzero(is_chosen.any(axis=others))
        negated_low, high = grid.team.reduce(
            [-used.min(initial=grid.shape[axis]), used.max(initial=0)], "MAX"
        )
        box.append(slice(max(-negated_low - first, 0), max(high + 1 - first, 0)))
    return tuple(box)


def _shell_of_grid(grid: Grid, economics: Economics, factor: Fraction, is_in_shell: Array) -> Shell:
    """Return a shell as the smallest grid around it, in which all other cells are masked. Collective."""
    team, box = grid.team, _box_around(grid, is_in_shell.reshape(grid.bias.shape))
    is_present = is_in_shell.reshape(grid.bias.shape)[box]
    values, _ = economics.at(is_in_shell).scaled_values(factor)
    weights = np.zeros(is_present.shape, values.dtype)
    weights[is_present] = values
    # Every link has an infinite capacity upwards, and none downwards.
    capacities = [(np.broadcast_to(np.inf, weights.shape), np.broadcast_to(0, weights.shape))] * len(
        grid.offsets
    )
    # With a band for each layer, the arcs have the same order however the layers are split among the ranks.
    bands = np.arange(team.sum(len(weights)) + 1)
    graph = graph_of_grid(Grid(team, np.ma.array(weights, mask=~is_present), capacities, grid.offsets, bands))

    def mined_cells(side: Array) -> Array:
        is_mined = np.zeros(len(is_in_shell), np.bool_)
        is_mined[is_in_shell] = share_to_slab(graph, side)[is_present]
        return is_mined

    return Shell(Reduction(graph, [graph.num_own_arcs]), mined_cells)


def _shell_of_arcs(mine: GraphRecord, economics: Economics, factor: Fraction, is_in_shell: Array) -> Shell:
    """Return a shell as the mine's own vertices, with only the arcs of the shell's blocks. Collective.

    The cells are then this rank's share of the vertices, less the source and the sink, which come last.
    """
    team, (source,), (sink,) = mine.team, mine.sources, mine.sinks
    is_kept = np.zeros(len(mine.vertex_id), np.bool_)
    is_kept[: len(is_in_shell)] = is_in_shell
    precedences = np.flatnonzero(mine.at_vertices(is_kept, mine.tail) & mine.at_vertices(is_kept, mine.head))
    values, _ = economics.at(is_in_shell).scaled_values(factor)
    block = mine.vertex_offsets[team.rank] + np.flatnonzero(is_in_shell)
    graph = GraphRecord(
        team,
        np.r_[np.where(values > 0, source, block), mine.tail[precedences]],
        np.r_[np.where(values > 0, block, sink), mine.head[precedences]],
        np.r_[np.abs(values), np.full(len(precedences), np.inf if values.dtype.kind == "f" else UNLIMITED)],
        mine.num_vertices,
        mine.sources,
        mine.sinks,
    )
    return Shell(
        Reduction(graph, [len(block), len(precedences)]), lambda side: side[: len(is_in_shell)] & is_in_shell
    )
