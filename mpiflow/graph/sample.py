"""A small part of a problem, which stands in for the whole when a job is planned without reading it all."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.graph.grid import Grid
from mpiflow.graph.grid_weights import Offset, Shape, stored_part
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.strides import Lattice
from mpiflow.parallel import node
from mpiflow.parallel.team import Team

# A graph with up to this many arcs is read whole, which takes a few seconds and, at most, this much memory
# for each arc. A larger value plans more jobs exactly, but takes longer.
_MAX_ARCS_READ_WHOLE = 1 << 25
_READING_BYTES_PER_ARC = 128
# A grid with up to this many cells is read whole. A larger value plans more jobs exactly, but takes longer.
MAX_CELLS_READ_WHOLE = 1 << 22
# A thinned grid keeps short runs of cells at about this many places, counted over all axes but the last. More
# places find the work more exactly, but each may cost a chunk of a compressed file.
_PLACES = 144
_LAYERS_PER_PLACE = 2
# Along the last axis it keeps this many runs of this length, which is what `partition.workload` looks at.
_RUNS_PER_ROW = 4
_RUN_LENGTH = 192


class Sample(NamedTuple):
    """What headers and samples tell about a problem. The counts are for the whole, and may be estimates."""

    num_vertices: int
    num_arcs: int
    format: str
    # The whole graph, or some of its arcs between all of its vertices, or a thinned copy of its grid. None if
    # only a header was read.
    graph: GraphRecord | None = None
    # The whole lattice, if the problem is a grid and `graph` is not all of it.
    lattice: Lattice | None = None
    terminal_arcs: int = 0  # how many of that lattice's arcs have an end at a terminal
    num_rows: int = 0  # of a block model's table, which a run keeps beside the graph
    further_columns: int = 0  # of floats that a run keeps for each of those rows, such as their costs
    output_bytes: int = 0  # of the text in which a run puts those rows together again
    reached_fraction: float = 1  # of a block model of which `graph` has nothing; see `fraction_above`
    block_values: Array | None = None  # some of that model's values, which show how many digits they have
    part_fraction: float = 0  # of the input, in the largest part that one rank must read by itself
    constraints: tuple[str, ...] = ()  # the `Constraints.kinds` that the problem has
    num_questions: int = 0  # of a batch, or 0 if they were not counted

    @classmethod
    def of_whole(cls, graph: GraphRecord) -> "Sample":
        """Return the sample that has all of a graph."""
        format = graph.reading.get("format", "")
        return cls(graph.num_vertices, graph.num_arcs, format, graph, constraints=graph.constraints.kinds)

    @classmethod
    def of_grid(
        cls, lattice: Lattice, terminal_arcs: float, format: str, graph: GraphRecord | None
    ) -> "Sample":
        """Return the sample of a grid, whose arcs are those at the terminals and two for each link."""
        links = sum(
            math.prod(np.subtract(lattice.shape, np.abs(one)).clip(0).tolist()) for one in lattice.offsets
        )
        num_arcs = 2 * links + round(terminal_arcs)
        return cls(math.prod(lattice.shape) + 2, num_arcs, format, graph, lattice, round(terminal_arcs))

    @property
    def is_grid(self) -> bool:
        """Whether the problem is given as the weights of a grid, and not as arcs."""
        return bool(self.lattice or (self.graph and self.graph.grid))

    @property
    def is_whole(self) -> bool:
        """Whether `graph` is the whole graph, so that the counts are exact."""
        return bool(self.graph and self.graph.num_arcs == self.num_arcs and not self.lattice)


def is_small(num_arcs: int) -> bool:
    """Return whether this process can read a graph whole within seconds, instead of a sample."""
    return num_arcs <= min(_MAX_ARCS_READ_WHOLE, node.room(Team()).bytes_per_rank / _READING_BYTES_PER_ARC)


def _runs_along(length: int, count: int, run_length: int) -> Array:
    """Return the positions in `count` evenly spread runs along an axis, or all if those would overlap."""
    if count * run_length >= length:
        return np.arange(length)
    starts = ((np.arange(count) + 0.5) * length / count - run_length / 2).astype(np.int64)
    return (starts[:, None] + np.arange(run_length)).ravel()


def thinned_positions(shape: Shape) -> list[Array]:
    """Return for each axis of a grid the positions that its thinned copy keeps, in rising order."""
    places = round(_PLACES ** (1 / max(len(shape) - 1, 1)))
    leading = [_runs_along(length, places, _LAYERS_PER_PLACE) for length in shape[:-1]]
    return [*leading, _runs_along(shape[-1], _RUNS_PER_ROW if leading else places, _RUN_LENGTH)]


def read_thinned(read_box: Callable[[tuple[slice, ...]], Array], shape: Shape, chunk: Sequence[int]) -> Array:
    """Return the thinned copy of a stored array, which `read_box` reads a box at a time.

    `chunk` is the shape of the parts in which the array is stored. Each part is read at most once.
    """
    positions = thinned_positions(shape)
    groups_by_axis = []  # for each axis, the indices into its positions, grouped by their chunk
    for kept, length in zip(positions, chunk, strict=True):
        groups_by_axis.append(np.split(np.arange(len(kept)), np.flatnonzero(np.diff(kept // length)) + 1))
    pieces = []
    for groups in itertools.product(*groups_by_axis):
        wanted = [kept[group] for kept, group in zip(positions, groups, strict=True)]
        box = read_box(tuple(slice(int(along[0]), int(along[-1]) + 1) for along in wanted))
        pieces.append((groups, box[np.ix_(*(along - along[0] for along in wanted))]))
    dtype = np.result_type(*{piece.dtype.newbyteorder("=") for _, piece in pieces})
    thinned = np.empty([len(kept) for kept in positions], dtype)
    for groups, piece in pieces:
        thinned[np.ix_(*groups)] = piece
    return thinned


def fraction_above(has_supply: Array, offsets: Sequence[Offset]) -> float:
    """Return the fraction of a 3D grid's rows to which flow can get, if all arcs lead up the first axis.

    A row runs along the last axis, and `has_supply` marks those in which a cell has an arc from the source.
    The arcs follow the `offsets`.
    """
    is_reached = has_supply.copy()
    layers, length = is_reached.shape
    steps = {offset[:2] for offset in offsets}
    for layer in range(layers):
        rows = np.flatnonzero(is_reached[layer])
        for up, sideways in steps:
            if layer + up < layers:
                is_reached[layer + up, (rows + sideways).clip(0, length - 1)] = True
    return float(is_reached.mean())


def reached_fraction(grid: Grid) -> float:
    """Return about the fraction of a grid's links that can ever carry flow. Collective.

    It is below 1 only if all arcs lead up the first of three axes, as those of a mine do.
    """
    own_is_two_way = any(
        stored_part(weights.weight).any() and (weights.offset[0] <= 0 or not weights.is_forward)
        for weights in grid.weights
    )
    if grid.team.any(own_is_two_way) or len(grid.shape) != 3:
        return 1.0
    slabs = grid.team.gather(np.any(grid.bias > 0, axis=2))
    return fraction_above(np.concatenate(slabs, axis=grid.axis), grid.offsets)
