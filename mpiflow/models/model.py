"""The base class of scans and mines, and the helpers that both use."""

import math
from collections.abc import Sequence
from typing import Any

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.checks import MAX_VERTICES_PER_RANK, max_process_bytes
from mpiflow.graph.record import GraphRecord
from mpiflow.storage import GraphPath
from mpiflow.storage.moves import absolute

# A grid is taken to need at least this much memory for each cell, and one more byte for each offset.
_MIN_BYTES_PER_CELL = 48


class Model:
    """The scan or the mine that a graph stands for. It writes a finished run's answer as a mask or a pit."""

    rounding_advice = ""  # tells the user what to change if rounding may have moved the cut

    def __init__(self) -> None:
        self.facts: dict[str, Any] = {}  # what the model adds to the output of `--json`
        self.summary = ""  # what it adds to the printed report
        # The weights of this rank's vertices, if the model asks for their levels and not for one cut.
        self.weights: Array | None = None

    def deliver(self, side: Array, cut: float) -> None:
        """Write the answer that a minimum cut stands for, and fill in `facts` and `summary`. Collective.

        `side` tells what lies on the source side: in this rank's slab for a grid, and otherwise in its share
        of the vertices. `cut` is the capacity of the cut.
        """
        raise NotImplementedError

    def deliver_levels(self, numerator: Array, denominator: Array) -> None:
        """Write the answer that the levels stand for, and fill in `facts` and `summary`. Collective.

        This is called instead of `deliver` if the model has `weights`. Both arrays cover this rank's slab for
        a grid, and otherwise its share of the vertices.
        """
        raise NotImplementedError

    def attach(
        self, graph: GraphRecord, verb: str, path: GraphPath, settings: Any, reading: dict[str, Any]
    ) -> GraphRecord:
        """Make this the graph's model, record on the graph where it came from, and return the graph.

        The `verb`, the `path` and the named tuple of `settings` suffice to build the same graph again.
        `reading` says how the file was read, as `--json` shows it.
        """
        graph.origin = {"path": absolute(path), "model": verb, "settings": settings._asdict()}
        graph.reading = {**reading, "vertices": graph.num_vertices, "arcs": graph.num_arcs}
        graph.model = self
        return graph


def dimensions_text(numbers: Sequence[float]) -> str:
    """Return a shape or a spacing as text, such as "512 x 512 x 100"."""
    return " x ".join(f"{number:.10g}" for number in numbers)


def check_cells(path: str, shape: Sequence[int], ranks: int, num_offsets: int = 0) -> None:
    """Raise an InputError if a grid of this shape is too large for that many ranks. Not collective.

    Call this before allocating anything for the grid. `path` names the input in the error.
    """
    cells = math.prod(map(int, shape))
    bytes_per_rank = cells * (_MIN_BYTES_PER_CELL + num_offsets) // ranks
    if bytes_per_rank > max_process_bytes() or cells > MAX_VERTICES_PER_RANK * ranks:
        raise InputError(
            f"{path}: {dimensions_text(shape)} cells need over {bytes_per_rank / 2**30:.1f} GiB on each of "
            f"{ranks} rank(s), which is more than a node has or allows, or they pass the limit of 2^30 a rank"
        )
