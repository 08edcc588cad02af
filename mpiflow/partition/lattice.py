"""Boxes for a graph of listed arcs that is nearly a lattice. Nothing here is collective."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, even_offsets
from mpiflow.graph.strides import divisors
from mpiflow.partition.runs import Runs

_REACH = 4  # of a link, in cells along any axis
_SHORTEST_AXIS = 3 * _REACH  # on a shorter one, most links would pass for lattice links by chance
_STRAYS = 0.02  # the share of links that may lead anywhere
_SAMPLE = 1 << 10
_MAX_STEPS = 256


class Outline(NamedTuple):
    first: int  # the vertex of the first cell; the others follow in C order
    shape: tuple[int, ...]
    reach: tuple[float, ...]  # of the mean link, along each axis


def find_outline(links: Array, num_vertices: int, terminals: Array) -> Outline | None:
    """The terminals may stand before the cells, after them, or be cells themselves."""
    links = links[:: len(links) // _SAMPLE + 1]
    steps, counts = np.unique(np.abs(links[:, 1] - links[:, 0]), return_counts=True)
    if not 0 < len(steps) <= _MAX_STEPS:
        return None
    leading = int(np.sum(np.sort(terminals) == np.arange(len(terminals))))
    found = [
        Outline(first, *_axes(steps, counts / len(links), cells))
        for first, cells in ((leading, num_vertices - len(terminals)), (0, num_vertices))
    ]
    return next((one for one in found if len(one.shape) > 1 and one.reach[0] <= _REACH), None)


def _axes(steps: Array, shares: Array, cells: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The last axis is the longest divisor of `cells` with each step close to one of its multiples."""
    lengths = divisors(cells)[:, None]
    rows = (steps + lengths // 2) // lengths
    along = np.abs(steps - rows * lengths)
    fits = ((along > _REACH) @ shares <= _STRAYS) & ((rows > 0) @ shares > _STRAYS)
    fits &= (lengths[:, 0] >= _SHORTEST_AXIS) & (lengths[:, 0] < cells)
    if not fits.any():
        return (cells,), (float(np.minimum(steps, 2 * _REACH) @ shares),)
    best = np.flatnonzero(fits)[-1]
    shape, reach = _axes(rows[best], shares, cells // int(lengths[best, 0]))
    return (*shape, int(lengths[best, 0])), (*reach, float(np.minimum(along[best], _REACH) @ shares))


def _factorings(number: int, count: int) -> Iterator[tuple[int, ...]]:
    if count == 1:
        yield (number,)
        return
    for factor in divisors(number).tolist()[::-1]:
        yield from ((factor, *rest) for rest in _factorings(number // factor, count - 1))


def best_pieces(lattice: Outline, parts: int) -> tuple[tuple[int, ...], float]:
    """Into how many pieces to cut each axis, and the share of links that this cuts."""

    def cut(pieces: tuple[int, ...]) -> float:
        axes = zip(pieces, lattice.reach, lattice.shape, strict=True)
        return sum(
            (count - 1) * reach / length if count <= length else math.inf for count, reach, length in axes
        )

    # Ties go to the first axes, which keeps rows whole.
    pieces = min(_factorings(parts, len(lattice.shape)), key=lambda pieces: round(cut(pieces), 3))
    return pieces, cut(pieces)


def boxes(lattice: Outline, num_vertices: int, parts: int) -> Runs:
    pieces, (*outer, period) = best_pieces(lattice, parts)[0], lattice.shape
    part = np.zeros(1, np.int64)
    for count, length in zip(pieces, [*outer, pieces[-1]], strict=True):
        part = (count * part[:, None] + np.arange(length) * count // length).ravel()
    # The terminals outside the lattice get rows of their own.
    before, after = -(-lattice.first // period), (num_vertices - math.prod(lattice.shape)) // period + 1
    part = np.pad(part.reshape(-1, pieces[-1]), ((before, after), (0, 0)), "edge")
    return Runs(num_vertices, parts, -lattice.first % period, even_offsets(period, pieces[-1]), part, -1)
