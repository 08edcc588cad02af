"""The `Levels` that a run returns, and the HDF5 file that stores them."""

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
from mpiflow.run.result_file import provenance, read_grid_layers, read_scalars, version_for
from mpiflow.storage import FilePath
from mpiflow.storage.checksums import with_checksums
from mpiflow.storage.hdf5 import dataset_of_slices, reading, write_file

COLUMNS = ("numerator", "denominator", "level", "size", "cut")  # of the breakpoints
_BY_VERTEX = ("vertex_id", "numerator", "denominator", "level")


@dataclass(eq=False, kw_only=True)
class Levels(Result):
    """The level of every vertex, and the table of breakpoints, as `mpiflow.levels` returns them.

    Lower each vertex's supply by λ times its weight. A vertex's level is the λ at which it leaves the
    smallest source side of a minimum cut. The attributes inherited from `Result` describe the minimum cut at
    λ = 0, but `flow` is None, and `excess` is each vertex's level times its weight.

    Attributes
    ----------
    numerator : numpy.ndarray of int
        The numerator of the level of each vertex in this rank's share, in the order of `vertex_id`.
    denominator : numpy.ndarray of int
        The denominator of each of those levels. The fractions are in lowest terms. 1/0 marks a vertex that is
        on the source side for every λ, and -1/0 one that never is. In a stopped run, a level that is not yet
        known is 0/0.
    level : numpy.ndarray of float
        The same levels as floats, with inf for 1/0, -inf for -1/0 and NaN for 0/0.
    breakpoints : dict of str to numpy.ndarray
        This rank's rows of the table of the distinct levels other than -1/0, by column. The table runs from
        the highest level down, through the ranks in order, and is empty in a stopped run. The columns
        "numerator", "denominator" and "level" give the level. "size" is the number of vertices at that level
        or above, and "cut" is the capacity of their cut in the graph as given.
    scale : int or float
        The number of integer units that stand for a capacity of 1.
    weight_scale : int or float
        The number of integer units that stand for a weight of 1.
    exact : bool
        Whether all capacities and weights were converted to those units without rounding. If not, the levels
        are exact for the rounded numbers.
    """

    numerator: Array = field(repr=False)
    denominator: Array = field(repr=False)
    level: Array = field(repr=False)
    breakpoints: dict[str, Array] = field(repr=False)
    scale: int | float
    weight_scale: int | float
    exact: bool

    def summary(self) -> dict[str, Any]:
        """Return what `--json` prints: the summary of a `Result`, with the scales and their exactness."""
        scales = {"scale": self.scale, "weight_scale": self.weight_scale, "exact": self.exact}
        return super().summary() | scales


def scale_fields(scales: Scales) -> dict[str, Any]:
    """Return the attributes `scale`, `weight_scale` and `exact` of the `Levels` found under these scales."""
    capacity, weight = (scale.base**scale.exponent for scale in scales)
    return {"scale": capacity, "weight_scale": weight, "exact": scales.capacity.exact and scales.weight.exact}


def excess_of(level: Array, weight: Array) -> Array:
    """Return each vertex's level times its weight, which is its excess in a balanced flow."""
    return np.multiply(level, weight, out=np.zeros(len(level)), where=weight > 0)


def write_levels(
    graph: GraphRecord,
    fingerprint: str,
    options: Options,
    found: Levels,
    scales: Scales,
    proof: dict[str, Array],
) -> None:
    """Write the levels that were `found` to the file `options.output`. Collective.

    `proof` has the further arrays that `verify` needs, by the names of their datasets.
    """
    assert options.output
    arrays = {
        "vertex_id": graph.vertex_id,
        "numerator": found.numerator,
        "denominator": found.denominator,
        "level": found.level,
        **proof,
    }
    arrays |= {f"breakpoints/{name}": column for name, column in found.breakpoints.items()}
    attributes = provenance(graph, fingerprint, options, found) | {"scales": json.dumps(scales.stored())}
    attributes |= scale_fields(scales)
    for name in ("scale", "weight_scale"):  # as floats, since a power of ten may not fit a 64-bit integer
        attributes[name] = float(attributes[name])
    attributes["format_version"] = version_for("levels", graph, 2 if scales.count_in_tens else 1)
    datasets = {name: dataset_of_slices(graph.team, values) for name, values in arrays.items()}
    attributes = with_checksums(graph.team, attributes, datasets, {})
    write_file(graph.team, options.output, "levels", attributes, datasets)


def read_levels(team: Team, path: FilePath) -> Levels:
    """Return the `Levels` stored in a file. Collective.

    Each rank gets an even share of the vertices, of the breakpoints, and of a grid's layers.
    """
    with reading(team, path, "levels") as file:
        share, table = team.share(len(file["level"])), file["breakpoints"]
        arrays = {name: file[name][share] for name in _BY_VERTEX}
        return Levels(
            **read_scalars(file),
            **arrays,
            **scale_fields(Scales.restored(json.loads(file.attrs["scales"]))),
            breakpoints={name: table[name][team.share(len(table[name]))] for name in COLUMNS},
            source_side=arrays["numerator"] > 0,
            excess=excess_of(arrays["level"], file["weight"][share]),
            flow=None,
            grid_side=np.greater(read_grid_layers(team, file, file["level"]), 0)
            if "grid_shape" in file.attrs
            else None,
        )
