"""The base class of scans and mines, and the helpers that both use."""

import math
from collections.abc import Sequence
from typing import Any

from mpiflow.compiled.arrays import Array
from mpiflow.graph.memory import Size, require_room
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.node import Room
from mpiflow.storage import GraphPath
from mpiflow.storage.moves import absolute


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
        """Make this the graph's model, call `record_origin`, and return the graph."""
        record_origin(graph, verb, path, settings, reading)
        graph.model = self
        return graph


def record_origin(
    graph: GraphRecord, verb: str, path: GraphPath, settings: Any, reading: dict[str, Any]
) -> None:
    """Record on the graph of a scan or a mine where it came from.

    The `verb`, the `path` and the named tuple of `settings` suffice to build the same graph again. `reading`
    says how the file was read, as `--json` shows it.
    """
    graph.origin = {"path": absolute(path), "model": verb, "settings": settings._asdict()}
    graph.reading = {**reading, "vertices": graph.num_vertices, "arcs": graph.num_arcs}


def dimensions_text(numbers: Sequence[float]) -> str:
    """Return a shape or a spacing as text, such as "512 x 512 x 100"."""
    return " x ".join(f"{number:.10g}" for number in numbers)


def check_cells(path: str, shape: Sequence[int], num_offsets: int, room: Room, is_mine: bool = False) -> None:
    """Raise an InputError if a grid of this shape cannot fit the ranks' `room`. Not collective.

    Call this before allocating anything for the grid. `path` names the input in the error. In a mine, flow
    may reach only a small part of the grid.
    """
    size = Size(math.prod(map(int, shape)), offsets=max(num_offsets, 1), flow_fraction=0 if is_mine else 1)
    require_room(size, room, f"{path}: {dimensions_text(shape)} cells")
