"""Families built as their fields build them, on synthetic data."""

import math
from collections.abc import Callable

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.graph.grid import offsets_of_neighbours
from mpiflow.graph.grid_weights import Offset
from mpiflow.graph.recipes import Columns, Dice, Family, Group, both_ways, grid_groups, root, terminal_groups

_UNCUTTABLE = 10**8

Shape = tuple[int, ...]
Weight = Callable[[Array, Array], Array | int]


def _used(tail: Array, head: Array, capacity: Array) -> Columns:
    return tail[capacity > 0], head[capacity > 0], capacity[capacity > 0]


def _arcs_at(shape: Shape, offset: Offset, weight: Weight, two_way: bool = False) -> Group:
    """From each cell to the one at the offset."""
    window = tuple(max(size - abs(along), 0) for size, along in zip(shape, offset, strict=True))

    def links(index: Array) -> Columns:
        corner = np.array(np.unravel_index(index, window))
        one, other = (
            np.ravel_multi_index(tuple(corner + np.maximum(np.multiply(offset, sign), 0)[:, None]), shape)
            for sign in (-1, 1)
        )
        return one, other, weight(one, other) + 0 * index

    count, make = both_ways(math.prod(window), links) if two_way else (math.prod(window), links)
    return count, lambda index: _used(*make(index))


def _biased(cells: int, count: int, bias_of: Callable[[Array], tuple[Array, Array]]) -> Group:
    """A positive bias is an arc from the source to its cell, a negative one an arc to the sink."""

    def arcs(index: Array) -> Columns:
        cell, bias = bias_of(index)
        return _used(
            np.where(bias > 0, cells, cell),
            np.where(bias > 0, cell, cells + 1),
            np.abs(bias).astype(np.int64),
        )

    return count, arcs


def _lattice(shape: Shape, groups: list[Group], bias: Callable[..., Array]) -> Family:
    """`bias` takes a cell and its coordinates."""
    cells = math.prod(shape)
    return Family(
        cells, [*groups, _biased(cells, cells, lambda k: (k, bias(k, *np.unravel_index(k, shape))))]
    )


def seeded(dice: Dice, side: int, neighbours: int) -> Family:
    """A lumpy organ in a noisy scan, marked at its core and at the scan's rim."""
    shape = (side,) * 3

    def radius(*position: Array) -> Array:
        return np.sqrt(sum((2 * axis / side - 1) ** 2 for axis in position))

    def grey(cell: Array) -> Array:
        position = np.unravel_index(cell, shape)
        depth = (0.6 - radius(*position) - 0.08 * dice.field(2, position, side / 8)) * side / 2
        return 30 * np.tanh(0.8 * depth) + 12 * dice.normal(0, cell)

    def weight(one: Array, other: Array) -> Array:
        return (1 + 100 * np.exp(-((grey(one) - grey(other)) ** 2) / 400)).astype(np.int64)

    groups = [_arcs_at(shape, offset, weight, True) for offset in offsets_of_neighbours(neighbours, 3)]
    return _lattice(shape, groups, lambda _, *at: 10**4 * (1 * (radius(*at) < 0.42) - (radius(*at) > 0.97)))


def scribbles(dice: Dice, rows: int) -> Family:
    """A picture of patches with 8 neighbours, cut between a stroke and the frame."""
    shape = rows, 3 * rows // 2

    def grey(cell: Array) -> Array:
        return 25 * np.floor(1.5 * dice.field(2, np.unravel_index(cell, shape), rows / 12)) + 3 * dice.normal(
            0, cell
        )

    def weight(one: Array, other: Array) -> Array:
        return (1 + 1000 * np.exp(-((grey(one) - grey(other)) ** 2) / 100)).astype(np.int64)

    def bias(_: Array, y: Array, x: Array) -> Array:
        stroke = (np.abs(y - rows // 2) < 3) & (3 * x // shape[1] == 1)
        return 10**5 * np.where(np.minimum.reduce([y, x, rows - 1 - y, shape[1] - 1 - x]) < 2, -1, stroke)

    return _lattice(
        shape, [_arcs_at(shape, offset, weight, True) for offset in offsets_of_neighbours(8, 2)], bias
    )


def _mismatch(dice: Dice, y: Array, x: Array, label: Array | int, labels: int) -> Array:
    """What it costs to match a pixel of a stereo pair at a disparity."""
    truth = labels / 2 + labels / 6 * dice.field(2, (y, x), 60)
    noise = 8 * dice.normal(0, (y << 40) + (x << 8) + label)
    return np.minimum(np.abs(4 * np.abs(truth - label) + noise), 30).astype(np.int64)


def expansion(dice: Dice, side: int) -> Family:
    """One expansion move of stereo matching under a Potts prior: each pixel keeps its label or takes 30."""
    shape = side, side

    def current(cell: Array) -> Array:
        y, x = np.divmod(cell, side)
        return (
            np.rint(32 + 64 / 6 * dice.field(2, (y, x), 60) + dice.normal(4, y // 5 * side + x // 5))
            .clip(0, 63)
            .astype(np.int64)
        )

    def weight(one: Array, other: Array) -> Array:
        return 12 * (1 * (current(one) != 30) + (current(other) != 30) - (current(one) != current(other)))

    def bias(cell: Array, y: Array, x: Array) -> Array:
        own = current(cell)
        total = _mismatch(dice, y, x, 30, 64) - _mismatch(dice, y, x, own, 64)
        for axis, step in ((y, side), (x, 1)):
            after = current(cell + step)
            total += 12 * (
                (axis < side - 1) * (1 * (after != 30) - (own != after)) - (axis > 0) * (own != 30)
            )
        return total

    return _lattice(shape, [_arcs_at(shape, offset, weight) for offset in ((1, 0), (0, 1))], bias)


def layered(dice: Dice, side: int) -> Family:
    """Stereo under a linear prior in one cut, with a chain of labels for each pixel (Ishikawa)."""
    shape = side, side, 17

    def cost(cell: Array, further: int = 0) -> Array:
        y, x, label = np.unravel_index(cell, shape)
        return 1 + _mismatch(dice, 4 * y, 4 * x, label + further, 18)

    groups = [
        _arcs_at(shape, (0, 0, 1), lambda _, upper: cost(upper)),
        _arcs_at(shape, (0, 0, -1), lambda *_: _UNCUTTABLE),
        *(_arcs_at(shape, offset, lambda *_: 4, True) for offset in ((1, 0, 0), (0, 1, 0))),
    ]
    return _lattice(
        shape, groups, lambda cell, y, x, label: (label == 0) * cost(cell) - (label == 16) * cost(cell, 1)
    )


def surface(dice: Dice, side: int) -> Family:
    """The cheapest smooth surface through a scan, as a closure (Li, Wu, Chen and Sonka)."""
    shape = side, side, 60

    def bias(cell: Array, y: Array, x: Array, z: Array) -> Array:
        truth = 30 + 6 * dice.field(2, (y, x), 17)
        here, below = (
            np.rint(30 * dice.normal(0, cell - down) - 60 * np.exp(-((z - down - truth) ** 2) / 8))
            for down in (0, 1)
        )
        return np.where(z == 0, 1000, below - here)

    offsets = (0, 0, -1), (1, 0, -2), (-1, 0, -2), (0, 1, -2), (0, -1, -2)
    return _lattice(shape, [_arcs_at(shape, offset, lambda *_: _UNCUTTABLE) for offset in offsets], bias)


def pit(dice: Dice, side: int) -> Family:
    """The ultimate pit of a mine, where a block can go only after the nine above it."""
    shape = depth, _, _ = max(side // 3, 2), side, side

    def worth(cell: Array, z: Array, y: Array, x: Array) -> Array:
        body = np.exp(
            -(((z / depth - 0.6) / 0.3) ** 2) - 25 * ((y / side - 0.5) ** 2 + (x / side - 0.5) ** 2)
        )
        grade = body * np.exp(0.7 * dice.field(2, (z, y, x), 3))
        return np.rint(np.maximum(900 * grade - 150, 0) - 40 - 45 * z / depth)

    offsets = [(-1, y, x) for y in (-1, 0, 1) for x in (-1, 0, 1)]
    return _lattice(shape, [_arcs_at(shape, offset, lambda *_: _UNCUTTABLE) for offset in offsets], worth)


def roads(dice: Dice, side: int) -> Family:
    """Three fifths of a planar triangulation, between its western and eastern quarters. Always shuffled."""
    shape = side, side

    def lanes(one: Array, other: Array) -> Array:
        chance = dice.uniform(0, 4 * one + (other - one > 1) + (other - one > side))
        return np.array([900, 1800, 3600, 0])[np.searchsorted([0.42, 0.54, 0.6], chance)]

    groups = [_arcs_at(shape, offset, lanes, True) for offset in ((1, 0), (0, 1), (1, 1))]
    return _lattice(shape, groups, lambda _, y, x: 10**5 * (1 * (4 * x < side) - (4 * x >= 3 * side)))


def two_points(dice: Dice, side: int) -> Family:
    """Between two single cells of a grid, whose own links are no bottleneck."""
    near, far = side // 4, 3 * side // 4

    def weight(one: Array, other: Array) -> Array:
        y, x = np.divmod(one, side)
        distance = np.minimum(*(np.abs(y - centre) + np.abs(x - centre) for centre in (near, far)))
        return dice.integers(0, 2 * one + (other - one > 1), 1, 100) * (1 + 200 // (1 + distance))

    ends = terminal_groups(
        side * side, 1, lambda k: k + near * (side + 1), lambda k: k + far * (side + 1), lambda k: 10**5
    )
    return Family(side * side, grid_groups((side, side), range(2), weight) + ends)


def evacuation(dice: Dice, side: int) -> Family:
    """A street grid copied for every minute, with waiting, from all homes to the exits on one edge."""
    shape, area = (2 * side, side, side), side * side

    def street(turn: int, y: int, x: int) -> Group:
        count, at_once = _arcs_at(shape, (0, y, x), lambda *_: 1)

        def arcs(index: Array) -> Columns:
            tail, head, _ = at_once(index)
            head = head + area * dice.integers(0, 4 * (tail % area) + turn, 1, 3)
            return _used(
                tail, head, dice.integers(1, 4 * (tail % area) + turn, 2, 29) * (head < math.prod(shape))
            )

        return count, arcs

    groups = [street(turn, *way) for turn, way in enumerate(((1, 0), (-1, 0), (0, 1), (0, -1)))]
    groups.append(_arcs_at(shape, (1, 0, 0), lambda *_: 200))
    return _lattice(
        shape,
        groups,
        lambda cell, minute, y, x: (
            (minute == 0) * dice.integers(2, cell, 0, 59) - 60 * ((y == 0) & (x % 3 == 0))
        ),
    )


def matching(dice: Dice, half: int) -> Family:
    """Each applicant would take three random posts."""
    ends = terminal_groups(2 * half, half, lambda k: k, lambda k: half + k, lambda k: 1)
    return Family(
        2 * half, [(3 * half, lambda k: (k // 3, half + dice.integers(0, k, 0, half - 1), 0 * k + 1)), *ends]
    )


def dense_group(dice: Dice, inner: int) -> Family:
    """Whether a power-law graph has a subgraph with 16 links to a vertex (Goldberg)."""

    def end(stream: int, link: Array) -> Array:
        return dice.shuffled(2, dice.popular(stream, link, inner), inner)

    # A link's unit of supply goes to one end, and may pass to the other.
    links: Group = 8 * inner, lambda k: (end(0, k), end(1, k), 0 * k + 1)
    supply = _biased(inner, 8 * inner, lambda k: (end(0, k), 0 * k + 1))
    return Family(inner, [links, supply, _biased(inner, inner, lambda k: (k, 0 * k - 16))])


def line(dice: Dice, inner: int) -> Family:
    """A long pipe in which arcs jump ahead at random, as in the DIMACS challenge."""
    reach = min(512, max(inner // 4, 2))

    def jumps(k: Array) -> Columns:
        head = k // 8 + dice.integers(0, k, 1, reach - 1)
        return _used(k // 8, head, dice.integers(1, k, 1, 1000) * (head < inner))

    return Family(
        inner,
        [
            (8 * inner, jumps),
            *terminal_groups(inner, reach, lambda k: k, lambda k: inner - 1 - k, lambda k: 10**5),
        ],
    )


def sized(name: str, dice: Dice, arcs: int) -> Family | None:
    # Each has about `factor` arcs times its size to the power of `degree`.
    recipes: dict[str, tuple[Callable[[Dice, int], Family], float, int]] = {
        "seeded": (lambda dice, side: seeded(dice, side, 6), 6.5, 3),
        "seeded-26": (lambda dice, side: seeded(dice, side, 26), 26, 3),
        "scribbles": (scribbles, 12, 2),
        "expansion": (expansion, 2.9, 2),
        "layered": (layered, 101, 2),
        "surface": (surface, 349, 2),
        "pit": (pit, 3.2, 3),
        "roads": (roads, 4.1, 2),
        "two-points": (two_points, 4, 2),
        "evacuation": (evacuation, 9.8, 3),
        "matching": (matching, 5, 1),
        "dense-group": (dense_group, 17, 1),
        "line": (line, 8, 1),
    }
    if name not in recipes:
        return None
    make, factor, degree = recipes[name]
    return make(dice, root(arcs / factor, degree))
