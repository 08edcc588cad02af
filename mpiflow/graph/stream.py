"""The interface for arcs that are not held as arrays, but are computed or read a chunk at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.parallel.team import chunks_of

Columns = tuple[Array, Array, Array]  # tails, heads and capacities


class Stream:
    """A rank's slice of the arcs, produced on demand. Reading it in order is cheapest.

    A subclass sets the three attributes and implements `read`. None of the methods here is collective.
    """

    length: int  # the number of arcs in this rank's slice
    id_type: Any  # the dtype of the tails and the heads
    capacity_type: Any

    def read(self, chunk: slice) -> Columns:
        """Return the tails, heads and capacities of a chunk of this rank's arcs."""
        raise NotImplementedError

    def column(self, k: int) -> Array:
        """Return a new array with all of this rank's tails (k = 0), heads (1) or capacities (2)."""
        whole = np.empty(self.length, self.capacity_type if k == 2 else self.id_type)
        for chunk in chunks_of(self.length):
            whole[chunk] = self.read(chunk)[k]
        return whole

    def ends_at(self, runs: Array) -> Array:
        """Return a row (tail, head) for each arc in `runs`, whose rows hold consecutive positions of arcs."""
        rows = [np.empty((0, 2), np.int64)]
        for run in runs:
            if len(run):
                tail, head, _ = self.read(slice(int(run[0]), int(run[-1]) + 1))
                rows.append(np.c_[tail, head])
        return np.concatenate(rows)

    def capacities(self) -> Iterator[tuple[Array, int]]:
        """Yield the capacities of this rank's arcs in any order, as pairs of an array and a count.

        Each number in the array is the capacity of `count` arcs.
        """
        return ((self.read(chunk)[2], 1) for chunk in chunks_of(self.length))

    def spans_at(self, terminals: Array) -> list[slice]:
        """Return chunks that hold all of this rank's arcs at the `terminals`, and perhaps other arcs too."""
        return chunks_of(self.length)
