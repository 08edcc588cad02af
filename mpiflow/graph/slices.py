"""Access to a rank's slice of the arcs, whether its columns are held as arrays or come from a stream."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.graph.grid import Grid
from mpiflow.graph.stream import Columns, Stream
from mpiflow.graph.strides import sample_positions
from mpiflow.parallel.team import chunks_of

COLUMNS = ("tail", "head", "capacity")


class ArcSlice:
    """The part of `GraphRecord` that reads this rank's arcs. Nothing here is collective.

    A graph with a stream holds none of the three columns at first. Reading `tail`, `head` or `capacity` makes
    that column and keeps it. From then on the array is used instead of the stream, because the caller may
    have changed it. The methods below read parts of the arcs without making whole columns.
    """

    tail: Array
    head: Array
    capacity: Array
    num_arcs: int  # on all ranks together
    num_own_arcs: int  # on this rank
    stream: Stream | None

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Make a column that is not held yet from the stream, and keep it."""
            if name not in COLUMNS or not self.stream:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return vars(self).setdefault(name, self.stream.column(COLUMNS.index(name)))

    def holds(self, column: str) -> bool:
        """Return whether the column of this name exists as an array."""
        return column in vars(self)

    def _stream_for(self, *columns: str) -> Stream | None:
        """Return the stream if all these columns must come from it, and None if one of them is held."""
        return None if any(map(self.holds, columns)) else self.stream

    @property
    def has_real_capacities(self) -> bool:
        """Whether the capacities are floats rather than integers."""
        stream = self._stream_for("capacity")
        return np.dtype(stream.capacity_type if stream else self.capacity.dtype).kind == "f"

    @property
    def grid(self) -> Grid | None:
        """The grid of weights that this graph was made from, or None if its arcs may have changed since."""
        stream = self._stream_for(*COLUMNS)
        return stream if isinstance(stream, Grid) else None

    def arcs_in(self, chunk: slice) -> Columns:
        """Return the tails, heads and capacities of a chunk of this rank's arcs."""
        streamed: Any = self.stream.read(chunk) if self.stream and not all(map(self.holds, COLUMNS)) else ()
        tail = self.tail[chunk] if self.holds("tail") else streamed[0]
        head = self.head[chunk] if self.holds("head") else streamed[1]
        capacity = self.capacity[chunk] if self.holds("capacity") else streamed[2]
        return tail, head, capacity

    def sample_of_ends(self) -> Array:
        """Return this rank's part of a sample of all arcs, with a row of the tail and the head for each."""
        runs = sample_positions(self.num_own_arcs, self.num_arcs)
        if stream := self._stream_for("tail", "head"):
            return stream.ends_at(runs)
        return as_int64(np.c_[self.tail[runs.ravel()], self.head[runs.ravel()]])

    def arc_capacity_chunks(self) -> Iterator[tuple[Array, int]]:
        """Yield the capacities of this rank's arcs in any order, as pairs of an array and a count.

        Each number in the array is the capacity of `count` arcs.
        """
        if stream := self._stream_for("capacity"):
            return stream.capacities()
        return ((self.capacity[chunk], 1) for chunk in chunks_of(self.num_own_arcs))

    def copy_of_capacity(self) -> Array:
        """Return a new array with the capacities of this rank's arcs."""
        stream = self._stream_for("capacity")
        return stream.column(COLUMNS.index("capacity")) if stream else self.capacity.copy()

    def capacities_at(self, arcs: Array) -> Array:
        """Return the capacities of some of this rank's arcs, given by their positions in ascending order."""
        stream = self._stream_for("capacity")
        if not stream:
            return self.capacity[arcs]
        found = np.empty(len(arcs), stream.capacity_type)
        for chunk in chunks_of(self.num_own_arcs):
            within = slice(*arcs.searchsorted([chunk.start, chunk.stop]))
            if within.start < within.stop:
                _, _, capacity = self.arcs_in(chunk)
                found[within] = capacity[arcs[within] - chunk.start]
        return found
