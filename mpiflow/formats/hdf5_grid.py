"""A grid in an HDF5 file, which holds the grid's weights and no arcs.

`terminal_weights` has a value for each cell. Each dataset `weights/K` is one number or an array of the grid's
shape, and `weights_of` gives the K for each offset and direction. `bands` has the boundaries of the groups of
layers whose arcs are numbered together.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs
from mpiflow.formats.format import ArcSample, SizeEstimate
from mpiflow.formats.hdf5_columns import require_all_there
from mpiflow.graph.grid import Grid, slabs_of
from mpiflow.graph.grid_weights import stored_part
from mpiflow.graph.memory import check_size
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.sample import Sample, read_thinned
from mpiflow.graph.slices import COLUMNS
from mpiflow.graph.strides import lattice_of_grid
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import Dataset, dataset_of_slices, reading, write_file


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
    """Return the numbers of vertices and arcs of a saved grid, if every cell has an arc at a terminal."""
    shape, offsets, _ = _read_header(file)
    sample = Sample.of_grid(lattice_of_grid(shape, offsets), math.prod(shape), "hdf5", None)
    return SizeEstimate(sample.num_vertices, sample.num_arcs)


def _grid_arguments(file: h5py.File, read_part: Callable[[h5py.Dataset], Array]) -> tuple[Any, Any, Any]:
    """Return the terminal weights, the neighbour weights and the offsets in a file, as `Grid` takes them.

    `read_part` reads the wanted cells of a dataset that has the grid's shape. An offset whose opposite is
    listed too has one array of weights. Any other has a pair: forwards and backwards.
    """
    terminal_weights = read_part(file["terminal_weights"])
    arrays = {}
    for name, dataset in file["weights"].items():
        stored = read_part(dataset) if dataset.shape else dataset[()]
        arrays[int(name)] = np.broadcast_to(stored, terminal_weights.shape)
    offsets, remaining = _read_header(file).offsets, file["weights_of"][:].tolist()
    weights: list[Any] = []
    for offset in offsets:
        forwards = arrays[remaining.pop(0)]
        if tuple(np.negative(offset)) in offsets:
            weights.append(forwards)
        else:
            weights.append((forwards, arrays[remaining.pop(0)]))
    if "present" in file:
        terminal_weights = np.ma.array(terminal_weights, mask=~read_part(file["present"]))
    return terminal_weights, weights, offsets


def read_sample(file: h5py.File) -> ArcSample:
    """Return the thinned copy of a saved grid."""
    shape, offsets, _ = _read_header(file)

    def read_part(dataset: h5py.Dataset) -> Array:
        rows = (*[1] * (len(shape) - 1), shape[-1])
        return read_thinned(dataset.__getitem__, shape, dataset.chunks or rows)

    grid = Grid(Team(), *_grid_arguments(file, read_part))
    terminals = {"source": np.array([grid.cells]), "sink": np.array([grid.cells + 1])}
    arcs = Arcs(num_vertices=grid.cells + 2, terminal_vertices=terminals, stream=grid)
    return ArcSample(arcs, estimate_size(file).num_arcs, lattice=lattice_of_grid(shape, offsets))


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
    check_size(team, math.prod(shape), 0, str(path), offsets=len(lattice_of_grid(shape, offsets).offsets))
    boundaries = slabs_of(team, bands).tolist()
    slab = slice(boundaries[team.rank], boundaries[team.rank + 1])
    with reading(team, path, "graph") as file:
        terminal_weights, neighbour_weights, _ = _grid_arguments(file, lambda dataset: dataset[slab])
        terminals = {role: np.ravel(file.attrs[role]) for role in ("source", "sink")}
    grid = Grid(team, terminal_weights, neighbour_weights, offsets, bands)
    return Arcs(num_vertices=grid.cells + 2, terminal_vertices=terminals, stream=grid)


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
