"""The HDF5 graph of a grid: its weights, and no arcs. All collective."""

import math
from typing import Any

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs
from mpiflow.formats.hdf5_columns import require_all_there
from mpiflow.graph.checks import check_size
from mpiflow.graph.grid import Grid, slabs_of
from mpiflow.graph.grid_weights import stored_part
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.slices import COLUMNS
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import Dataset, reading, sliced, write_file


def is_grid(file: h5py.File) -> bool:
    return "terminal_weights" in file and "offsets" in file


def grid_of(graph: GraphRecord) -> Grid | None:
    """Unless the arcs that were made from it have been changed."""
    if not isinstance(grid := graph.stream, Grid) or grid.decimals or grid.axis:
        return None
    held = [(k, getattr(graph, name)) for k, name in enumerate(COLUMNS) if graph.holds(name)]
    return None if graph.team.any(not all(np.array_equal(grid.column(k), one) for k, one in held)) else grid


def write(path: FilePath, graph: GraphRecord, grid: Grid) -> None:
    team, small = graph.team, {"offsets": np.array(grid.offsets), "bands": grid.bands}

    def whole(slab: Array) -> Dataset:
        return sliced(team, slab.ravel())._replace(shape=grid.shape)

    datasets = {"terminal_weights": whole(grid.bias)}
    if grid.present is not None:
        datasets["present"] = whole(grid.own_present)
    seen: dict[str, int] = {}  # one array may serve many offsets and both directions
    numbers = []
    for _, _, weight in grid.weights:
        key = repr(team.gather(weight.__array_interface__ if weight.size else None))
        if key not in seen:
            name, part = f"weights/{len(seen)}", stored_part(weight)
            own = [part.item() if part.size == 1 else None] if weight.size else []
            singles = {one for some in team.gather(own) for one in some}
            if len(singles) == 1 and None not in singles:
                small[name] = np.array(singles.pop())
            else:
                datasets[name] = whole(weight)
        numbers.append(seen.setdefault(key, len(seen)))
    attributes = {
        "format_version": 2,
        "num_vertices": graph.num_vertices,
        "source": graph.sources,
        "sink": graph.sinks,
    }
    write_file(team, path, "graph", attributes, datasets, small | {"weights_of": np.array(numbers)})


def read(team: Team, path: FilePath) -> Arcs:
    """Each rank takes whole bands, which keeps the arcs in the order that they had."""
    with reading(team, path, "graph") as file:
        shape, bands = file["terminal_weights"].shape, file["bands"][:]
        names = ["terminal_weights", "present", *(f"weights/{name}" for name in file["weights"])]
        for name in names if team.rank == 0 else ():
            if name in file:
                require_all_there(path, file[name])
        if bands[0] != 0 or bands[-1] != shape[0] or np.any(np.diff(bands) < 0):
            raise InputError(f"{path}: its bands do not divide its {shape[0]} layers")
    check_size(team, math.prod(shape), 0, str(path), is_lattice=True)
    slab = slice(*slabs_of(team, bands)[team.rank : team.rank + 2].tolist())
    with reading(team, path, "graph") as file:
        bias = file["terminal_weights"][slab]
        arrays = {
            int(name): np.broadcast_to(one[slab if one.shape else ()], bias.shape)
            for name, one in file["weights"].items()
        }
        offsets, numbers = list(map(tuple, file["offsets"][:].tolist())), file["weights_of"][:].tolist()
        weights: list[Any] = []
        for offset in offsets:
            there = arrays[numbers.pop(0)]
            weights.append(
                there if tuple(np.negative(offset)) in offsets else (there, arrays[numbers.pop(0)])
            )
        bias = np.ma.array(bias, mask=~file["present"][slab]) if "present" in file else bias
        terminals = {name: np.ravel(file.attrs[name]) for name in ("source", "sink")}
    grid = Grid(team, bias, weights, offsets, bands)
    return Arcs(num_vertices=grid.cells + 2, terminal_vertices=terminals, stream=grid)
