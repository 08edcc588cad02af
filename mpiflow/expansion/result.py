"""The answer of a labelling, and the HDF5 file that `segment --result` writes for one."""

import json
from dataclasses import dataclass, field
from typing import Any

from mpiflow.compiled.arrays import Array
from mpiflow.graph.grid import Grid
from mpiflow.graph.record import GraphRecord
from mpiflow.run.options import Options
from mpiflow.run.result import Progress
from mpiflow.run.result_file import versions
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import dataset_of_slices, write_file


@dataclass(eq=False, kw_only=True)
class LabelResult:
    """The answer of `label`: a label for each cell, their energy, and how far that can be from the least.

    Attributes
    ----------
    labels : array of int
        The label of each of this rank's cells, counted from 0. It has the shape of `cost` without the last
        axis.
    energy : int or float
        The energy of the labels on all ranks together. It is an integer if all numbers were.
    status : str
        "converged" if no expansion lowers the energy, which does not prove it the least. "optimal" if that is
        proved, as it is with two labels. "stopped" if the run ended at a limit.
    lower_bound : int or float
        No labelling has less energy than this.
    factor : float
        With costs of 0 or more, the energy is at most this many times the least. It is 1 if the status is
        "optimal", and infinite if that is "stopped".
    unit : float
        The energy was counted in whole multiples of this, to which real numbers may have been rounded.
    steps : int
        The number of moves so far. A move offers one label to all cells.
    ranks : int
        The number of ranks that the run had.
    finisher_ranks : int
        How many of those ranks held links.
    seconds : dict
        The time that each phase took, and the "total".
    peak_rank_bytes : int
        The peak memory of the rank that used the most.
    history : list of Progress
        The lower bound, and as the upper bound the energy, after each move.

    Examples
    --------
    >>> import mpiflow
    >>> found = mpiflow.label([[0, 9, 9], [3, 2, 9], [0, 9, 9], [9, 9, 0]], 2)
    >>> found.status, found.energy, found.lower_bound, found.factor
    ('converged', 5, 4, 2.0)
    """

    labels: Array = field(repr=False)
    energy: int | float
    status: str
    lower_bound: int | float
    factor: float
    unit: float
    steps: int
    ranks: int
    finisher_ranks: int
    seconds: dict[str, float] = field(default_factory=dict)
    peak_rank_bytes: int = 0
    history: list[Progress] = field(repr=False)
    method: str = field(default="auto", init=False, repr=False)  # by which each move is solved

    def summary(self) -> dict[str, Any]:
        """Return the status, the energy and the costs of the run as a dict, as `--json` prints them.

        Examples
        --------
        >>> import mpiflow
        >>> mpiflow.label([[0, 5], [5, 0]], 2).summary()["energy"]
        2
        """
        names = "status energy lower_bound factor method steps ranks finisher_ranks seconds peak_rank_bytes"
        facts = {name: getattr(self, name) for name in names.split()}
        return facts | {"value": self.energy, "upper_bound": self.energy}  # as every other job has them


def write_labels(
    path: FilePath, graph: GraphRecord, fingerprint: str, options: Options, result: LabelResult, share: Array
) -> None:
    """Write the result file of a scan's labelling. `share` has this rank's share of the vertices.

    Collective.
    """
    team, grid = graph.team, graph.stream
    assert isinstance(grid, Grid)
    attributes = {name: value for name, value in result.summary().items() if name != "seconds"}
    attributes |= {
        "options": json.dumps(options.stored()),
        "versions": json.dumps(versions()),
        "graph_fingerprint": fingerprint,
        "input": json.dumps(graph.reading),
        "graph_origin": json.dumps(graph.origin),
    }
    num_cells = max(grid.cells - int(graph.vertex_offsets[team.rank]), 0)  # the terminals come last
    labels = dataset_of_slices(team, share[:num_cells])._replace(shape=grid.shape)
    write_file(team, path, "labelling", attributes, {"labels": labels})
