"""What a run for the levels reports, and its file."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.team import Team
from mpiflow.parametric.scales import Scales
from mpiflow.run.options import Options
from mpiflow.run.result import Result
from mpiflow.run.result_file import grid_cells, provenance, scalars
from mpiflow.storage import FilePath
from mpiflow.storage.checksums import seal
from mpiflow.storage.hdf5 import reading, sliced, write_file

COLUMNS = ("numerator", "denominator", "level", "size", "cut")  # of the breakpoints
_BY_VERTEX = ("vertex_id", "numerator", "denominator", "level")


@dataclass(eq=False, kw_only=True)
class Levels(Result):
    """Each rank has the levels of its share of the vertices, and some rows of the `breakpoints`. What it has
    of a `Result` is the minimum cut, at λ = 0."""

    numerator: Array = field(repr=False)
    denominator: Array = field(repr=False)
    level: Array = field(repr=False)
    breakpoints: dict[str, Array] = field(repr=False)
    scale: int | float  # the units in a capacity of 1
    weight_scale: int | float
    exact: bool  # whether all capacities and weights are whole numbers of their units

    def summary(self) -> dict[str, Any]:
        return super().summary() | {name: getattr(self, name) for name in ("scale", "weight_scale", "exact")}


def scale_fields(scales: Scales) -> dict[str, Any]:
    capacity, weight = (scale.base**scale.exponent for scale in scales)
    return {"scale": capacity, "weight_scale": weight, "exact": scales.capacity.exact and scales.weight.exact}


def excess_of(level: Array, weight: Array) -> Array:
    """The paper's y."""
    return np.multiply(level, weight, out=np.zeros(len(level)), where=weight > 0)


def write_levels(
    graph: GraphRecord,
    fingerprint: str,
    options: Options,
    found: Levels,
    scales: Scales,
    proof: dict[str, Array],
) -> None:
    """Collective. The `proof` has the further arrays that `verify` needs."""
    assert options.output
    arrays = {name: getattr(found, name) for name in _BY_VERTEX} | {"vertex_id": graph.vertex_id} | proof
    arrays |= {f"breakpoints/{name}": column for name, column in found.breakpoints.items()}
    attributes = provenance(graph, fingerprint, options, found) | {"scales": json.dumps(scales.stored())}
    attributes |= {
        name: value * 1.0 if name != "exact" else value for name, value in scale_fields(scales).items()
    }
    attributes["format_version"] = 2 if scales.count_in_tens else 1
    datasets = {name: sliced(graph.team, values) for name, values in arrays.items()}
    attributes = seal(graph.team, attributes, datasets, {})
    write_file(graph.team, options.output, "levels", attributes, datasets)


def read_levels(team: Team, path: FilePath) -> Levels:
    """Collective. Each rank gets an even share of the vertices, of the breakpoints, and of a grid's
    layers."""
    with reading(team, path, "levels") as file:
        share, table = team.share(len(file["level"])), file["breakpoints"]
        arrays = {name: file[name][share] for name in _BY_VERTEX}
        return Levels(
            **scalars(file),
            **arrays,
            **scale_fields(Scales.restored(json.loads(file.attrs["scales"]))),
            breakpoints={name: table[name][team.share(len(table[name]))] for name in COLUMNS},
            source_side=arrays["numerator"] > 0,
            excess=excess_of(arrays["level"], file["weight"][share]),
            flow=None,
            grid_side=np.greater(grid_cells(team, file, file["level"]), 0)
            if "grid_shape" in file.attrs
            else None,
        )
