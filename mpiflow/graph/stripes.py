"""Vertices dealt out to the ranks in short runs, for graphs that no partition cuts thinly.

Blocks would give one rank all the popular vertices, or one side of a bipartite graph. With stripes every rank
has a fair mix, so all links can go to their quieter end, and the quiet vertices need no ghosts.
"""

import numpy as np

from mpiflow.arrays import Array, as_int64, offsets_of
from mpiflow.kernel import kernel

_STRIPES_A_PART = 256


class Stripes:
    """Stripe k holds the vertices v with v >> bits == k. With `later_hosts`, a link lives with its end in
    the later stripe, and otherwise with the other. Nothing here is collective."""

    def __init__(self, num_vertices: int, parts: int, later_hosts: bool) -> None:
        self._bits = max(num_vertices // (_STRIPES_A_PART * parts), 1).bit_length() - 1
        count = ((num_vertices - 1) >> self._bits) + 1
        # Back and forth, which evens out a trend in the degrees. The last stripe may be short, so it
        # goes to the last part, and all stripes start at multiples of their width.
        turn, seat = np.divmod(np.arange(count)[::-1], parts)
        self._part = np.where(turn & 1, seat, parts - 1 - seat).astype(np.uint16)
        order = np.argsort(self._part, kind="stable")
        self._shift = np.empty(count, np.int64)
        self._shift[order] = (np.arange(count) - order) << self._bits
        self._priority = order if later_hosts else -order  # of each stripe of places
        stripe_offsets = offsets_of(np.bincount(self._part, minlength=parts))
        self.offsets = np.minimum(stripe_offsets << self._bits, num_vertices)

    def place(self, vertices: Array) -> Array:
        places = np.empty(len(vertices), np.int64)
        _shift_stripes(as_int64(vertices), self._bits, self._shift, places)
        return places

    def parts_of(self, vertices: slice) -> Array:
        first = vertices.start >> self._bits
        parts = self._part[first : (vertices.stop >> self._bits) + 1].repeat(1 << self._bits)
        return parts[vertices.start - (first << self._bits) :][: vertices.stop - vertices.start]

    def choose_ends(self, tail: Array, head: Array, source: int, sink: int, ends: Array) -> None:
        """The place of the end that hosts each arc, which is never a terminal."""
        _choose_by_stripe(tail, head, source, sink, self._bits, self._priority, ends)


@kernel
def _shift_stripes(vertices: Array, bits: int, shift: Array, places: Array) -> None:
    for k in range(len(vertices)):
        places[k] = vertices[k] + shift[np.uint64(vertices[k] >> bits)]


@kernel
def _choose_by_stripe(
    tail: Array, head: Array, source: int, sink: int, bits: int, priority: Array, ends: Array
) -> None:
    for k in range(len(tail)):
        i, j = tail[k], head[k]
        ends[k] = j ^ ((i ^ j) & (priority[np.uint64(j >> bits)] - priority[np.uint64(i >> bits)]) >> 63)
    for k in range(len(tail)):
        ends[k] = tail[k] + head[k] - ends[k] if (ends[k] == source) | (ends[k] == sink) else ends[k]
