"""Vertices dealt out to the ranks in short runs, for graphs that no partition cuts thinly.

Blocks would give one rank all the popular vertices, or one side of a bipartite graph. With stripes every rank
has a fair mix, so all links can go to their quieter end, and the quiet vertices need no ghosts.
"""

import numpy as np

from mpiflow.compiled.arrays import Array, Int, as_int64, offsets_of
from mpiflow.compiled.kernel import inlined, kernel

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
        self.layout = self._bits, self._shift, 1 if later_hosts else -1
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


@inlined
def shifted(vertex: Int, bits: int, shift: Array) -> Int:
    """The place of a vertex."""
    return vertex + shift[np.uint64(vertex >> bits)]


@kernel
def _shift_stripes(vertices: Array, bits: int, shift: Array, places: Array) -> None:
    for k in range(len(vertices)):
        places[k] = shifted(vertices[k], bits, shift)
