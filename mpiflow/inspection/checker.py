"""What the checks of results and of levels have in common."""

from fractions import Fraction
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import MpiflowError
from mpiflow.graph.ids import id_text
from mpiflow.graph.record import GraphRecord
from mpiflow.storage import FilePath
from mpiflow.storage.checksums import altered_parts

SOURCES, SINKS = 0, 1  # the two kinds of terminal, as `GraphRecord` numbers them


class VerificationError(MpiflowError):
    """The result does not hold for the graph."""


def require_same_graph(graph: GraphRecord, fingerprint: str, file: Any, lengths: dict[str, int]) -> None:
    """Raise a VerificationError unless an open file was written for this graph. Not collective.

    The file must have the graph's `fingerprint` and vertex ids. Any of its datasets that is named in
    `lengths` must have the length that is given there.
    """
    if file.attrs["graph_fingerprint"] != fingerprint:
        others = "terminals or constraints" if graph.constraints.names else "terminals"
        raise VerificationError(f"it is the result of another graph, or of other {others}")
    for name, length in (lengths | {"vertex_id": graph.num_vertices}).items():
        if name in file and file[name].shape != (length,):
            raise VerificationError(f"its {name} has the shape {file[name].shape}, not {length} entries")
    if not np.array_equal(file["vertex_id"][graph.team.share(graph.num_vertices)], graph.vertex_id):
        raise VerificationError("its vertex ids are not the graph's")


class Checker:
    """The checks that results and levels have in common. A fault raises a VerificationError on all ranks."""

    def __init__(self, graph: GraphRecord) -> None:
        self.graph, self.team = graph, graph.team
        self.first_vertex = int(graph.vertex_offsets[self.team.rank])  # of this rank's share

    def require(self, holds: Any, fault: str) -> None:
        """Raise a VerificationError with the message `fault` unless `holds` on every rank. Collective."""
        with self.team.agreement():
            if not holds:
                raise VerificationError(fault)

    def require_of_vertices(self, holds: Array, fault: str) -> None:
        """Raise a VerificationError unless `holds` is true for every vertex of every share. Collective.

        The id of the first vertex that fails replaces the braces in the message `fault`.
        """
        vertex = "" if holds.all() else id_text(self.graph.vertex_id[np.argmin(holds)])
        self.require(holds.all(), fault.format(vertex))

    def check_tight_bounds(self, claims: dict[str, Any], max_width: Fraction | float) -> None:
        """Check that an optimum's bounds enclose its value, and are at most `max_width` apart. Collective."""
        lower, value, upper = claims["lower_bound"], claims["value"], claims["upper_bound"]
        self.require(
            lower <= value <= upper and upper - lower <= max_width,
            f"it claims the optimum {value}, but its bounds are {lower} and {upper}",
        )

    def check_unaltered(self, path: FilePath) -> None:
        """Check by its checksums that a file is as it was written. Collective.

        This covers what no proof can, such as the history and the excesses.
        """
        altered = altered_parts(self.team, path)
        self.require(not altered, f"its {', '.join(altered)} has changed since it was written")

    def own_amounts(self, kind: int) -> tuple[Array, Array]:
        """Return the indices in this rank's share of the terminals that have an amount, and those amounts.

        `kind` is SOURCES or SINKS.
        """
        limited = self.graph.amounts[kind]
        index = limited.vertex - self.first_vertex
        is_own = (index >= 0) & (index < len(self.graph.vertex_id))
        return index[is_own], limited.amount[is_own]
