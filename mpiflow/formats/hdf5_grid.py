"""A grid in an HDF5 file, which holds the grid's weights and no arcs.

`terminal_weights` has a value for each cell. Each dataset `weights/K` is one number or an array of the grid's
shape, and `weights_of` gives the K for each offset and direction. `bands` has the boundaries of the groups of
layers whose arcs are numbered together.
"""

import math
from typing import Any, NamedTuple

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs
from mpiflow.formats.format import SizeEstimate
from mpiflow.formats.hdf5_columns import require_all_there
from mpiflow.graph.checks import check_size
from mpiflow.graph.grid import Grid, slabs_of
from mpiflow.graph.grid_weights import stored_part
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.slices import COLUMNS
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import Dataset, dataset_of_slices, reading, write_file

# About this many links of a lattice take the memory of one listed arc.
_LINKS_PER_LISTED_ARC = 4


class _Header(NamedTuple):
    """The small facts about a saved grid, which every rank reads whole."""

    shape: tuple[int, ...]
    offsets: list[tuple[int, ...]]
    bands: Array


def is_grid(file: h5py.File) -> bool:
    """Return whether an HDF5 graph holds the weights of a grid, rather than a list of arcs."""
    return "terminal_weights" in file and "offsets" in file


def _read_header(file: h5py.File) -> _Header:
    """Read a saved grid's shape, its offsets, and the boundaries of its groups of layers."""
    offsets = list(map(tuple, file["offsets"][:].tolist()))
    return _Header(file["terminal_weights"].shape, offsets, file["bands"][:])


def estimate_size(file: h5py.File) -> SizeEstimate:
    """Return a saved grid's number of cells, and the number of listed arcs that would take as much memory.

    The grid has several times more arcs than that, but they are never held as a list.
    """
    header = _read_header(file)
    num_cells = math.prod(header.shape)
    return SizeEstimate(num_cells, num_cells * len(header.offsets) // _LINKS_PER_LISTED_ARC)


def read(team: Team, path: FilePath) -> Arcs:
    """Read this rank's slab of a saved grid, and return it as a stream of arcs. Collective.

    Each rank takes whole groups of layers, which keeps the arcs in the order that they had when saved.
    """
    with reading(team, path, "graph") as file:
        shape, offsets, bands = _read_header(file)
        names = ["terminal_weights", "present", *(f"weights/{name}" for name in file["weights"])]
        if team.rank == 0:
            for name in names:
                if name in file:
                    require_all_there(path, file[name])
        if bands[0] != 0 or bands[-1] != shape[0] or np.any(np.diff(bands) < 0):
            raise InputError(f"{path}: its bands do not divide its {shape[0]} layers")
    check_size(team, math.prod(shape), 0, str(path), is_lattice=True)
    boundaries = slabs_of(team, bands).tolist()
    slab = slice(boundaries[team.rank], boundaries[team.rank + 1])
    with reading(team, path, "graph") as file:
        terminal_weights = file["terminal_weights"][slab]
        neighbour_weights = _read_neighbour_weights(file, offsets, slab, terminal_weights.shape)
        if "present" in file:
            terminal_weights = np.ma.array(terminal_weights, mask=~file["present"][slab])
        terminals = {role: np.ravel(file.attrs[role]) for role in ("source", "sink")}
    grid = Grid(team, terminal_weights, neighbour_weights, offsets, bands)
    return Arcs(num_vertices=grid.cells + 2, terminal_vertices=terminals, stream=grid)


def _read_neighbour_weights(
    file: h5py.File, offsets: list[tuple[int, ...]], slab: slice, slab_shape: tuple[int, ...]
) -> list[Any]:
    """Return a slab's weights for each offset, in the form that `Grid` takes.

    An offset whose opposite is listed too has one array. Any other has a pair: forwards and backwards.
    """
    arrays = {}
    for name, dataset in file["weights"].items():
        stored = dataset[slab] if dataset.shape else dataset[()]
        arrays[int(name)] = np.broadcast_to(stored, slab_shape)
    remaining = file["weights_of"][:].tolist()
    weights: list[Any] = []
    for offset in offsets:
        forwards = arrays[remaining.pop(0)]
        if tuple(np.negative(offset)) in offsets:
            weights.append(forwards)
        else:
            weights.append((forwards, arrays[remaining.pop(0)]))
    return weights


def storable_grid(graph: GraphRecord) -> Grid | None:
    """Return the graph's grid if its weights can stand for the graph in a file, or else None. Collective.

    They cannot if the arcs that were made from them have been changed since. The file also has no way to say
    that weights are scaled decimals, or that the layers lie across another axis than the first.
    """
    grid = graph.stream
    if not isinstance(grid, Grid) or grid.decimals or grid.axis:
        return None
    is_unchanged = all(
        np.array_equal(grid.column(k), getattr(graph, name))
        for k, name in enumerate(COLUMNS)
        if graph.holds(name)
    )
    return None if graph.team.any(not is_unchanged) else grid


def write(path: FilePath, graph: GraphRecord, grid: Grid) -> None:
    """Write a graph as the weights of its `grid`, with each distinct array of weights once. Collective."""
    team = graph.team

    def dataset_of_slabs(slab: Array) -> Dataset:
        return dataset_of_slices(team, slab.ravel())._replace(shape=grid.shape)

    small = {"offsets": np.array(grid.offsets), "bands": grid.bands}  # Rank 0 writes these alone.
    datasets = {"terminal_weights": dataset_of_slabs(grid.bias)}
    if grid.present is not None:
        datasets["present"] = dataset_of_slabs(grid.own_present)
    # One array may serve many offsets and both directions. It is known by its memory on all ranks.
    number_of_array: dict[str, int] = {}
    weights_of = []
    for _, _, weight in grid.weights:
        identity = repr(team.gather(weight.__array_interface__ if weight.size else None))
        if identity not in number_of_array:
            number_of_array[identity] = len(number_of_array)
            name = f"weights/{number_of_array[identity]}"
            constant = _broadcast_value(team, weight)
            if constant is None:
                datasets[name] = dataset_of_slabs(weight)
            else:
                small[name] = np.array(constant)
        weights_of.append(number_of_array[identity])
    small["weights_of"] = np.array(weights_of)
    attributes = {
        "format_version": 2,
        "num_vertices": graph.num_vertices,
        "source": graph.sources,
        "sink": graph.sinks,
    }
    write_file(team, path, "graph", attributes, datasets, small)


def _broadcast_value(team: Team, slab: Array) -> int | float | None:
    """Return the number that all ranks' slabs are broadcasts of, or None if there is none. Collective."""
    stored = stored_part(slab)
    own_values: list[int | float | None] = []  # An empty slab has no say.
    if slab.size:
        own_values.append(stored.item() if stored.size == 1 else None)
    values = {value for of_rank in team.gather(own_values) for value in of_rank}
    return values.pop() if len(values) == 1 else None
