"""The errors that mpiflow foresees, and its warnings. A collective call raises its error on every rank."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def printable(text: str) -> str:
    """Return `text` with its control characters escaped, so that a file's text cannot steer the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)


def warn(team: Any, message: str) -> None:
    """Log a warning on rank 0 of the `team`, so that it appears once for all ranks."""
    if team.rank == 0:
        logging.getLogger("mpiflow").warning("warning: %s", printable(message))


@contextmanager
def without_warnings() -> Iterator[None]:
    """Drop the warnings of a `with` block, which reads a file that is also read elsewhere."""
    logger = logging.getLogger("mpiflow")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled


class MpiflowError(Exception):
    """A failure that mpiflow foresees. Its message names the cause. All errors of mpiflow derive from it.

    Examples
    --------
    >>> import mpiflow
    >>> try:
    ...     mpiflow.read_graph("missing.max")
    ... except mpiflow.MpiflowError as error:
    ...     print(error)
    missing.max: No such file or directory
    """

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(MpiflowError, ValueError):
    """An error in a graph, a file or an option. It is a `MpiflowError` and a `ValueError`.

    Examples
    --------
    >>> import mpiflow
    >>> mpiflow.Graph.from_arcs([0], [1], [4], source=0, sink=0)
    Traceback (most recent call last):
    mpiflow.errors.InputError: vertex 0 is both source and sink
    """


class UnboundedFlowError(InputError):
    """The `InputError` for a graph in which arcs of infinite capacity lead from a source to a sink.

    Examples
    --------
    >>> import mpiflow
    >>> mpiflow.solve(mpiflow.Graph.from_arcs([0], [1], [float("inf")], source=0, sink=1))
    Traceback (most recent call last):
    mpiflow.errors.UnboundedFlowError: ...
    """


class InfeasibleError(InputError):
    """The `InputError` for lower bounds that no flow can meet, with the proof.

    The proof is a set of vertices that must take in more than it can pass on. It must take in the lower
    bounds of the arcs that enter it. It can pass on the capacities of the arcs that leave it, and what its
    sinks may take from sources outside it. The attributes are the same on all ranks. Each array is cut off
    after 2^22 entries.

    Attributes
    ----------
    vertices : array
        The ids of the vertices in the set.
    arcs : array of int
        The numbers of the arcs whose lower bounds force flow into the set.
    shortfall : int or float
        How much more the set must take in than it can pass on.
    full_vertices : array
        The ids of those `vertices` that pass on only their own capacity. Their arcs count as if they began
        outside the set.

    Examples
    --------
    >>> import mpiflow
    >>> graph = mpiflow.Graph.from_arcs([0, 1], [1, 2], [9, 3], lower=[5, 0], source=0, sink=2)
    >>> try:
    ...     mpiflow.solve(graph)
    ... except mpiflow.InfeasibleError as error:
    ...     print(error.vertices, error.arcs, error.shortfall)
    [1] [0] 2
    """

    def __init__(
        self, message: str, vertices: Any = (), arcs: Any = (), shortfall: float = 0, full_vertices: Any = ()
    ) -> None:
        super().__init__(message)
        self.vertices, self.arcs, self.shortfall, self.full_vertices = (
            vertices,
            arcs,
            shortfall,
            full_vertices,
        )


class StoppedEarlyError(MpiflowError):
    """A stop was asked for before the first step, when there is nothing to save."""
