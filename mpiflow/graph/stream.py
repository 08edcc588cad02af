"""Arcs that are not held as arrays, but made or read a piece at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.parallel.team import chunks_of

Columns = tuple[Array, Array, Array]  # tails, heads and capacities


class Stream:
    """A rank's slice of the arcs. Reading it in order is cheapest. Nothing here is collective."""

    length: int
    id_type: Any
    capacity_type: Any

    def read(self, chunk: slice) -> Columns:
        raise NotImplementedError

    def column(self, k: int) -> Array:
        whole = np.empty(self.length, self.capacity_type if k == 2 else self.id_type)
        for chunk in chunks_of(self.length):
            whole[chunk] = self.read(chunk)[k]
        return whole

    def ends_at(self, runs: Array) -> Array:
        """Rows of a tail and a head, for rows of consecutive positions."""
        pieces = [np.c_[self.read(slice(int(run[0]), int(run[-1]) + 1))[:2]] for run in runs if len(run)]
        return np.concatenate([np.empty((0, 2), np.int64), *pieces])

    def capacities(self) -> Iterator[tuple[Array, int]]:
        """All capacities in any order, as arrays that each stand so many times."""
        return ((self.read(chunk)[2], 1) for chunk in chunks_of(self.length))

    def spans_at(self, terminals: Array) -> list[slice]:
        """Slices that hold all arcs at these vertices."""
        return chunks_of(self.length)
