"""What scans and mines share."""

import math
from collections.abc import Sequence
from typing import Any

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.checks import MAX_VERTICES_A_RANK, most_bytes
from mpiflow.graph.record import GraphRecord
from mpiflow.storage import GraphPath
from mpiflow.storage.moves import absolute

_LEAST_BYTES_A_CELL = 48  # and one for each offset


class Model:
    """Rides on a graph, and writes a finished run's cut as a mask or a pit."""

    rounding_advice = ""  # what to change if rounding may have moved the cut

    def __init__(self) -> None:
        self.facts: dict[str, Any] = {}  # that `--json` adds
        self.summary = ""
        self.weights: Array | None = (
            None  # of the vertices, if the model asks for their levels and not for a cut
        )

    def deliver(self, side: Array, cut: float) -> None:
        """Write the answer. `side` is a grid's mask, or else the source side on this rank's share, and `cut`
        is its capacity. Collective."""
        raise NotImplementedError

    def deliver_levels(self, numerator: Array, denominator: Array) -> None:
        """Collective. In place of `deliver` for a model with weights, and laid out alike."""
        raise NotImplementedError

    def attach(
        self, graph: GraphRecord, verb: str, path: GraphPath, settings: Any, reading: dict[str, Any]
    ) -> GraphRecord:
        """`settings` is the named tuple that makes this graph again."""
        place = absolute(path)
        graph.model, graph.origin = self, {"path": place, "model": verb, "settings": settings._asdict()}
        graph.reading = {**reading, "vertices": graph.num_vertices, "arcs": graph.num_arcs}
        return graph


def by(numbers: Sequence[float]) -> str:
    return " x ".join(f"{one:.10g}" for one in numbers)


def check_cells(place: str, shape: Sequence[int], ranks: int, offsets: int = 0) -> None:
    """Refuse a grid that cannot be held, before anything is allocated for it. Not collective."""
    cells = math.prod(map(int, shape))
    needed = cells * (_LEAST_BYTES_A_CELL + offsets) // ranks
    if needed > most_bytes() or cells > MAX_VERTICES_A_RANK * ranks:
        raise InputError(
            f"{place}: {by(shape)} cells need over {needed / 2**30:.1f} GiB on each of {ranks} rank(s), "
            "which is "
            "more than a node has or allows, or they pass the limit of 2^30 a rank"
        )
