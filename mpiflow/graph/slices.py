"""A rank's slice of the arcs, whose columns are held as arrays or else come from a stream."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.compiled.kernel import kernel
from mpiflow.compiled.numbering import mix
from mpiflow.graph.grid import Grid
from mpiflow.graph.stream import Columns, Stream
from mpiflow.graph.strides import sample_positions
from mpiflow.parallel.team import chunks_of

COLUMNS = ("tail", "head", "capacity")
_ODD = np.uint64(0xD1342543DE82EF95)


class ArcSlice:
    """Asking for a column that is not held makes it, and from then on it counts. Nothing here is
    collective."""

    tail: Array
    head: Array
    capacity: Array
    num_arcs: int  # on all ranks
    _own_arcs: int
    _stream: Stream | None

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name not in COLUMNS or not self._stream:
                raise AttributeError(f"'Graph' object has no attribute {name!r}")
            return vars(self).setdefault(name, self._stream.column(COLUMNS.index(name)))

    @property
    def _is_real(self) -> bool:
        held = "capacity" in vars(self) or not self._stream
        return np.dtype(self.capacity.dtype if held else cast(Stream, self._stream).capacity_type).kind == "f"

    @property
    def _grid(self) -> Grid | None:
        """The weights that this graph was made from, unless its arcs may have changed since."""
        return self._stream if isinstance(self._stream, Grid) and not vars(self).keys() & {*COLUMNS} else None

    def _arcs(self, chunk: slice) -> Columns:
        """A piece of this rank's slice, without making the whole."""
        held = vars(self)
        made = self._stream.read(chunk) if self._stream and not held.keys() >= {*COLUMNS} else ()
        tail, head, capacity = (
            held[name][chunk] if name in held else made[k] for k, name in enumerate(COLUMNS)
        )
        return tail, head, capacity

    def _sample(self) -> Array:
        """Rows of a tail and a head, as this rank's part of a sample of all arcs."""
        runs = sample_positions(self._own_arcs, self.num_arcs)
        if self._stream and not vars(self).keys() & {"tail", "head"}:
            return self._stream.ends_at(runs)
        return as_int64(np.c_[self.tail[runs.ravel()], self.head[runs.ravel()]])

    def _arc_capacities(self) -> Iterator[tuple[Array, int]]:
        """In any order, as arrays that each stand so many times."""
        if "capacity" in vars(self) or not self._stream:
            return ((self.capacity[chunk], 1) for chunk in chunks_of(self._own_arcs))
        return self._stream.capacities()

    def _own_capacity(self) -> Array:
        """A copy."""
        return (
            self.capacity.copy() if "capacity" in vars(self) or not self._stream else self._stream.column(2)
        )

    def _capacities_at(self, arcs: Array) -> Array:
        """At sorted positions in this rank's slice."""
        if "capacity" in vars(self) or not self._stream:
            return self.capacity[arcs]
        found = np.empty(len(arcs), self._stream.capacity_type)
        for chunk in chunks_of(self._own_arcs):
            if len(arcs[within := slice(*arcs.searchsorted([chunk.start, chunk.stop]))]):
                found[within] = self._arcs(chunk)[2][arcs[within] - chunk.start]
        return found

    def _hash(self, first_arc: int, numbers: Array | None) -> tuple[int, int]:
        """Return two sums of hashes over the arcs: one that depends on their order, and one that does not.

        The arcs have the given `numbers`, or else consecutive ones.
        """
        in_order = in_any_order = 0
        for chunk in chunks_of(self._own_arcs):
            tail, head, capacity = self._arcs(chunk)
            capacity = np.require(capacity, np.int64 if capacity.dtype.kind == "i" else None, ["C", "W"])
            number = first_arc + np.arange(chunk.start, chunk.stop) if numbers is None else numbers[chunk]
            sums = _hash_arcs(number, as_int64(tail), as_int64(head), capacity)
            in_order, in_any_order = in_order + int(sums[0]), in_any_order + int(sums[1])
        return in_order, in_any_order


@kernel
def _hash_arcs(number: Array, tail: Array, head: Array, capacity: Array) -> tuple[np.uint64, np.uint64]:
    """Sum the arcs' hashes with and without their numbers. Equal capacities hash alike, in any type."""
    in_order, in_any_order = np.uint64(0), np.uint64(0)
    for k in range(len(tail)):
        is_whole = capacity[k] < 2.0**62 and np.int64(capacity[k]) == capacity[k]
        bits = np.int64(capacity[k]) if is_whole else -np.float64(capacity[k]).view(np.int64)
        of_head = mix(np.uint64(head[k]) * _ODD ^ np.uint64(bits))
        in_order += mix((mix(number[k]) + np.uint64(tail[k])) * _ODD + of_head)
        in_any_order += mix(np.uint64(tail[k]) * _ODD + of_head)
    return in_order, in_any_order
