"""A problem of labelling, in whole units. Its links and their weights are the arcs of a graph."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.graph.grid import Grid
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import reslice
from mpiflow.parallel.tiling import Tiling, copy_boxes
from mpiflow.run.outcome import share_to_slab

# The cost of a label that a cell must not take. It exceeds the energy of all links together.
FORBIDDEN = 2**61

Cells = slice | Array  # selects some cells of a flat array


@dataclass
class Costs:
    """The cost of each label at each of this rank's cells, which may be computed only when it is needed.

    The costs follow from the `fields`, each of which has a value for each cell. They may be the pixels and
    the seeds of a scan, or simply the costs of one label after another.
    """

    fields: list[Array]
    # Given flat fields, a label and some cells, returns their costs as a new array of 64-bit integers.
    formula: Callable[[list[Array], int, Cells], Array]
    largest: int  # no cost is further from 0 than this, unless it is FORBIDDEN

    def of(self, label: int, cells: Cells) -> Array:
        """Return the costs of a label at some cells, as a new array. The fields must be flat."""
        return self.formula(self.fields, label, cells)

    def moved(self, move: Callable[[Array], Array]) -> "Costs":
        """Return the same costs, with each field passed through a function that rearranges its cells."""
        return dataclasses.replace(self, fields=[move(field) for field in self.fields])


@dataclass
class LabelProblem:
    """What a labelling needs beside its graph, which carries this as its `model`.

    The graph's vertices are the cells, followed by a source and a sink that play no part. The weight of a
    link is the capacity of its arc, or of both of its arcs in a grid.
    """

    costs: Costs  # on this rank's slab of a grid, or on its slice of the cells of any other graph
    distance: Array  # between any two labels, as 64-bit integers
    decimals: int  # a cost, and a weight times a distance, counts units of 10^-decimals
    is_whole: bool  # whether the user's numbers are all integers, so that the energy is one too
    # Given this rank's part of the final labels and their energy in units, writes the user's file, and
    # returns a line that says so.
    write: Callable[[Array, float], str] | None = None
    summary: str = ""  # that line, once the file is written

    @property
    def num_labels(self) -> int:
        """The number of labels."""
        return len(self.distance)

    def amount(self, units: int | Fraction) -> int | float:
        """Return an energy in the user's numbers."""
        return int(units) if self.is_whole else float(units / Fraction(10) ** self.decimals)


def problem_of(graph: GraphRecord | None) -> LabelProblem | None:
    """Return the problem of labelling that a graph carries, or None if it asks for a plain cut."""
    return graph.model if graph and isinstance(graph.model, LabelProblem) else None


class CellOrder:
    """The way between the parts in which the ranks gave their cells, and their shares of the vertices.

    `shape` is that of this rank's part. All methods are collective.
    """

    def __init__(self, graph: GraphRecord, shape: tuple[int, ...]) -> None:
        self._graph, self._team, self._length = graph, graph.team, shape[0]
        self._grid = graph.stream if isinstance(graph.stream, Grid) else None
        self._share_length = int(np.diff(graph.vertex_offsets)[graph.team.rank])
        self._offsets = graph.vertex_offsets.clip(0, graph.num_vertices - 2)  # without the two terminals
        self._num_cells = int(np.diff(self._offsets)[graph.team.rank])

    def to_share(self, part: Array) -> Array:
        """Return values on this rank's share of the vertices, with 0 at the two terminals."""
        team, share = self._team, np.zeros(self._share_length, part.dtype)
        if self._grid:
            shares = Tiling.of_ranges(self._grid.shape, self._offsets)
            copy_boxes(team, self._grid.tiling, [part], shares, shares.views(team.rank, share), part.dtype)
        else:
            share[: self._num_cells] = reslice(team, part, team.offsets(len(part)), self._offsets)
        return share

    def from_share(self, share: Array) -> Array:
        """Return values on this rank's part of the cells, given those on its share of the vertices."""
        if self._grid:
            return share_to_slab(self._graph, share)
        return reslice(self._team, share[: self._num_cells], self._offsets, self._team.offsets(self._length))
