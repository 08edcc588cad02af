"""Families of graphs that are built as real applications build them, but from synthetic data.

Each function returns a recipe, from which `generators` makes the arcs. Most are lattices in which every cell
has a *bias*: a positive one is an arc from the source, and a negative one an arc to the sink. The first
argument of every draw from `rng` selects an independent stream of random numbers. In the stereo problems, a
label is a pixel's disparity, and has nothing to do with the solver's labels.
"""

import math
from collections.abc import Callable

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.graph.grid import offsets_of_neighbours
from mpiflow.graph.grid_weights import Offset, Shape
from mpiflow.graph.recipes import (
    ArcGroup,
    Family,
    IndexedRandom,
    for_each,
    grid_groups,
    side_for,
    terminal_groups,
    two_way_group,
)
from mpiflow.graph.stream import Columns

# The capacity of an arc that stands for a hard constraint, and so must not be cut.
_UNCUTTABLE = 10**8

# Gives the capacities of links from the cells at their two ends, or one capacity for all.
Weight = Callable[[Array, Array], Array | int]


def _positive_arcs(tail: Array, head: Array, capacity: Array) -> Columns:
    """Return only the arcs whose capacity is positive."""
    is_positive = capacity > 0
    return tail[is_positive], head[is_positive], capacity[is_positive]


def _offset_group(shape: Shape, offset: Offset, weight: Weight, two_way: bool = False) -> ArcGroup:
    """Return the group of arcs from each cell of a grid to its neighbour at `offset`, and back if `two_way`.

    Arcs whose weight is not positive are left out.
    """
    # The cells that have such a neighbour form a box of this shape, and so do their neighbours.
    box = tuple(max(size - abs(along), 0) for size, along in zip(shape, offset, strict=True))
    tail_corner = np.maximum(np.negative(offset), 0)[:, None]
    head_corner = np.maximum(offset, 0)[:, None]

    def links(index: Array) -> Columns:
        in_box = np.array(np.unravel_index(index, box))
        tail = np.ravel_multi_index(tuple(tail_corner + in_box), shape)
        head = np.ravel_multi_index(tuple(head_corner + in_box), shape)
        return tail, head, for_each(index, weight(tail, head))

    count, arcs_at = two_way_group(math.prod(box), links) if two_way else (math.prod(box), links)
    return count, lambda index: _positive_arcs(*arcs_at(index))


def _bias_group(num_inner: int, count: int, bias_at: Callable[[Array], tuple[Array, Array]]) -> ArcGroup:
    """Return a group of terminal arcs, from the vertex and the bias that `bias_at` gives for each index.

    A positive bias is an arc from the source, a negative one is an arc to the sink, and 0 is no arc.
    """
    source, sink = num_inner, num_inner + 1

    def arcs(index: Array) -> Columns:
        vertex, bias = bias_at(index)
        tail, head = np.where(bias > 0, source, vertex), np.where(bias > 0, vertex, sink)
        return _positive_arcs(tail, head, np.abs(bias).astype(np.int64))

    return count, arcs


def _lattice(shape: Shape, groups: list[ArcGroup], bias: Callable[..., Array]) -> Family:
    """Return a grid with the arcs of `groups`, and the terminal arcs that `bias(cell, *position)` gives."""
    cells = math.prod(shape)
    terminals = _bias_group(cells, cells, lambda cell: (cell, bias(cell, *np.unravel_index(cell, shape))))
    return Family(cells, [*groups, terminals])


def seeded(rng: IndexedRandom, side: int, neighbours: int) -> Family:
    """Return the segmentation of a lumpy organ in a noisy 3D scan, with seeds at its core and far outside."""
    shape = (side, side, side)

    def radius(*position: Array) -> Array:
        """Return the distance from the centre of the scan, which is 1 in the middle of a face."""
        return np.sqrt(sum((2 * axis / side - 1) ** 2 for axis in position))

    def grey(cell: Array) -> Array:
        """Return the cells' noisy grey values, which are high inside the organ and low outside."""
        position = np.unravel_index(cell, shape)
        depth = (0.6 - radius(*position) - 0.08 * rng.smooth_field(2, position, side / 8)) * side / 2
        return 30 * np.tanh(0.8 * depth) + 12 * rng.normal(0, cell)

    def weight(one: Array, other: Array) -> Array:
        """Return the capacities between neighbours, which fall as their grey values differ more."""
        return (1 + 100 * np.exp(-((grey(one) - grey(other)) ** 2) / 400)).astype(np.int64)

    def bias(_cell: Array, *position: Array) -> Array:
        """Tie the cells near the centre to the source, and those far from it to the sink."""
        distance = radius(*position)
        return 10**4 * np.select([distance < 0.42, distance > 0.97], [1, -1])

    offsets = offsets_of_neighbours(neighbours, 3)
    return _lattice(shape, [_offset_group(shape, offset, weight, two_way=True) for offset in offsets], bias)


def scribbles(rng: IndexedRandom, rows: int) -> Family:
    """Return the segmentation of a patchy picture with 8 neighbours, between a stroke and the border."""
    columns = 3 * rows // 2
    shape = rows, columns

    def grey(cell: Array) -> Array:
        """Return the pixels' grey values, which are constant on patches but for a little noise."""
        patch = np.floor(1.5 * rng.smooth_field(2, np.unravel_index(cell, shape), rows / 12))
        return 25 * patch + 3 * rng.normal(0, cell)

    def weight(one: Array, other: Array) -> Array:
        """Return the capacities between neighbours, which fall as their grey values differ more."""
        return (1 + 1000 * np.exp(-((grey(one) - grey(other)) ** 2) / 100)).astype(np.int64)

    def bias(_cell: Array, y: Array, x: Array) -> Array:
        """Tie a horizontal stroke in the middle to the source, and the picture's border to the sink."""
        on_stroke = (np.abs(y - rows // 2) < 3) & (3 * x // columns == 1)
        on_border = np.minimum.reduce([y, x, rows - 1 - y, columns - 1 - x]) < 2
        return 10**5 * np.select([on_border, on_stroke], [-1, 1])

    offsets = offsets_of_neighbours(8, 2)
    return _lattice(shape, [_offset_group(shape, offset, weight, two_way=True) for offset in offsets], bias)


def _matching_cost(rng: IndexedRandom, y: Array, x: Array, label: Array | int, num_labels: int) -> Array:
    """Return the cost of giving pixels of a stereo pair the disparity `label`.

    The cost is noisy, and grows with the distance from a smooth true disparity, up to a limit.
    """
    truth = num_labels / 2 + num_labels / 6 * rng.smooth_field(2, (y, x), 60)
    noise = 8 * rng.normal(0, (y << 40) + (x << 8) + label)  # one index for each pixel and label
    return np.minimum(np.abs(4 * np.abs(truth - label) + noise), 30).astype(np.int64)


def expansion(rng: IndexedRandom, side: int) -> Family:
    """Return one alpha-expansion move of stereo matching under a Potts prior.

    Each pixel either keeps its current disparity label, on the source side, or takes the label `alpha`.
    """
    shape = side, side
    num_labels, alpha = 64, 30

    def current_label(cell: Array) -> Array:
        """Return the labels before the move: the true ones, with an error for each block of 5 by 5 pixels."""
        y, x = np.divmod(cell, side)
        truth = num_labels / 2 + num_labels / 6 * rng.smooth_field(2, (y, x), 60)
        error = rng.normal(4, y // 5 * side + x // 5)
        return np.rint(truth + error).clip(0, num_labels - 1).astype(np.int64)

    def potts(label: Array, other_label: Array | int) -> Array:
        """Return the penalty for two neighbouring labels, which is 0 if they are equal."""
        return np.where(label != other_label, 12, 0)

    def weight(one: Array, other: Array) -> Array:
        """Return the part of two neighbours' penalty that cannot be moved into their biases."""
        label, other_label = current_label(one), current_label(other)
        return potts(label, alpha) + potts(other_label, alpha) - potts(label, other_label)

    def bias(cell: Array, y: Array, x: Array) -> Array:
        """Return what it costs each pixel to take `alpha`, with its part of the neighbours' penalties."""
        label = current_label(cell)
        total = _matching_cost(rng, y, x, alpha, num_labels) - _matching_cost(rng, y, x, label, num_labels)
        for coordinate, stride in ((y, side), (x, 1)):
            next_label = current_label(cell + stride)
            total += np.where(coordinate < side - 1, potts(next_label, alpha) - potts(label, next_label), 0)
            total -= np.where(coordinate > 0, potts(label, alpha), 0)
        return total

    return _lattice(shape, [_offset_group(shape, offset, weight) for offset in ((1, 0), (0, 1))], bias)


def layered(rng: IndexedRandom, side: int) -> Family:
    """Return stereo matching under a linear prior as a single cut (Ishikawa).

    Each pixel has a chain of arcs from the source to the sink, one for each disparity label. The arc that is
    cut gives the pixel's label.
    """
    num_labels = 18
    shape = side, side, num_labels - 1

    def cost(cell: Array, further: int = 0) -> Array:
        """Return the capacity of the chain's arc into each cell, or of an arc `further` along the chain."""
        y, x, label = np.unravel_index(cell, shape)
        return 1 + _matching_cost(rng, 4 * y, 4 * x, label + further, num_labels)

    def bias(cell: Array, _y: Array, _x: Array, label: Array) -> Array:
        """Join the first cell of each chain to the source, and the last one to the sink."""
        return np.select([label == 0, label == shape[2] - 1], [cost(cell), -cost(cell, further=1)])

    groups = [
        _offset_group(shape, (0, 0, 1), lambda _, head: cost(head)),
        _offset_group(shape, (0, 0, -1), lambda *_: _UNCUTTABLE),  # so that each chain is cut only once
        _offset_group(shape, (1, 0, 0), lambda *_: 4, two_way=True),
        _offset_group(shape, (0, 1, 0), lambda *_: 4, two_way=True),
    ]
    return _lattice(shape, groups, bias)


def surface(rng: IndexedRandom, side: int) -> Family:
    """Return the search for the cheapest smooth surface through a scan (Li, Wu, Chen and Sonka).

    The cells on and below the surface form a closure. Its height differs by at most 2 between neighbours.
    """
    shape = side, side, 60

    def cost(cell: Array, height_above_truth: Array) -> Array:
        """Return the noisy cost of passing through each cell, which is lowest at the true surface."""
        return np.rint(30 * rng.normal(0, cell) - 60 * np.exp(-(height_above_truth**2) / 8))

    def bias(cell: Array, y: Array, x: Array, z: Array) -> Array:
        """Return the gain from raising the surface to each cell. The bottom layer is tied to the source."""
        truth = 30 + 6 * rng.smooth_field(2, (y, x), 17)
        return np.where(z == 0, 1000, cost(cell - 1, z - 1 - truth) - cost(cell, z - truth))

    offsets = (0, 0, -1), (1, 0, -2), (-1, 0, -2), (0, 1, -2), (0, -1, -2)
    return _lattice(shape, [_offset_group(shape, offset, lambda *_: _UNCUTTABLE) for offset in offsets], bias)


def pit(rng: IndexedRandom, side: int) -> Family:
    """Return the ultimate pit problem of a mine, where a block can be dug only after the nine above it."""
    depth = max(side // 3, 2)
    shape = depth, side, side

    def worth(_cell: Array, z: Array, y: Array, x: Array) -> Array:
        """Return the value of each block's ore, less a cost of digging that grows with the depth."""
        ore_body = np.exp(
            -(((z / depth - 0.6) / 0.3) ** 2) - 25 * ((y / side - 0.5) ** 2 + (x / side - 0.5) ** 2)
        )
        grade = ore_body * np.exp(0.7 * rng.smooth_field(2, (z, y, x), 3))
        return np.rint(np.maximum(900 * grade - 150, 0) - 40 - 45 * z / depth)

    offsets = [(-1, y, x) for y in (-1, 0, 1) for x in (-1, 0, 1)]
    groups = [_offset_group(shape, offset, lambda *_: _UNCUTTABLE) for offset in offsets]
    return _lattice(shape, groups, worth)


def roads(rng: IndexedRandom, side: int) -> Family:
    """Return a road network with a random three fifths of the links of a triangulated grid.

    Flow goes from its western quarter to its eastern one. `generate` always shuffles its vertices.
    """
    shape = side, side

    def road_capacity(one: Array, other: Array) -> Array:
        """Return one of three capacities for each link, or 0 where there is no road."""
        # The two comparisons give each of a cell's three links an index of its own.
        chance = rng.uniform(0, 4 * one + (other - one > 1) + (other - one > side))
        return np.array([900, 1800, 3600, 0])[np.searchsorted([0.42, 0.54, 0.6], chance)]

    def bias(_cell: Array, _y: Array, x: Array) -> Array:
        """Tie the western quarter to the source, and the eastern quarter to the sink."""
        return 10**5 * np.select([4 * x < side, 4 * x >= 3 * side], [1, -1])

    offsets = (1, 0), (0, 1), (1, 1)
    groups = [_offset_group(shape, offset, road_capacity, two_way=True) for offset in offsets]
    return _lattice(shape, groups, bias)


def two_points(rng: IndexedRandom, side: int) -> Family:
    """Return a square grid of random capacities, with flow between two single cells on its diagonal."""
    near, far = side // 4, 3 * side // 4

    def weight(one: Array, other: Array) -> Array:
        """Return random capacities, widened near the two cells so that their own links are no bottleneck."""
        y, x = np.divmod(one, side)
        distance = np.minimum(np.abs(y - near) + np.abs(x - near), np.abs(y - far) + np.abs(x - far))
        is_vertical = other - one > 1
        return rng.integers(0, 2 * one + is_vertical, 1, 100) * (1 + 200 // (1 + distance))

    terminals = terminal_groups(
        side * side,
        1,
        fed=lambda k: k + near * (side + 1),
        drained=lambda k: k + far * (side + 1),
        capacity=lambda k: 10**5,
    )
    return Family(side * side, grid_groups((side, side), range(2), weight) + terminals)


def evacuation(rng: IndexedRandom, side: int) -> Family:
    """Return the evacuation of a street grid, as a time-expanded graph with a copy of it for every minute.

    People start at all crossings, may wait at any, and leave through exits along one edge.
    """
    shape, area = (2 * side, side, side), side * side

    def streets(direction: int, y: int, x: int) -> ArcGroup:
        """Return the group of arcs to the next crossing at the offset (y, x), which take 1 to 3 minutes."""
        count, arcs_within_a_minute = _offset_group(shape, (0, y, x), lambda *_: 1)

        def arcs(index: Array) -> Columns:
            tail, head, _ = arcs_within_a_minute(index)
            street = 4 * (tail % area) + direction  # the same in every minute
            head = head + area * rng.integers(0, street, 1, 3)
            arrives_in_time = head < math.prod(shape)
            return _positive_arcs(tail, head, np.where(arrives_in_time, rng.integers(1, street, 2, 29), 0))

        return count, arcs

    def bias(cell: Array, minute: Array, y: Array, x: Array) -> Array:
        """Return the people who start at each cell, less those who can leave through an exit there."""
        people = np.where(minute == 0, rng.integers(2, cell, 0, 59), 0)
        is_exit = (y == 0) & (x % 3 == 0)
        return people - np.where(is_exit, 60, 0)

    groups = [streets(direction, y, x) for direction, (y, x) in enumerate(((1, 0), (-1, 0), (0, 1), (0, -1)))]
    waiting = _offset_group(shape, (1, 0, 0), lambda *_: 200)
    return _lattice(shape, [*groups, waiting], bias)


def matching(rng: IndexedRandom, applicants: int) -> Family:
    """Return a bipartite matching, in which each applicant would take three random ones of as many posts."""

    def arcs_to_posts(k: Array) -> Columns:
        return k // 3, applicants + rng.integers(0, k, 0, applicants - 1), np.ones_like(k)

    terminals = terminal_groups(
        2 * applicants, applicants, fed=lambda k: k, drained=lambda k: applicants + k, capacity=lambda k: 1
    )
    return Family(2 * applicants, [(3 * applicants, arcs_to_posts), *terminals])


def dense_group(rng: IndexedRandom, num_inner: int) -> Family:
    """Return Goldberg's test of whether a power-law graph has a subgraph with 16 links for each vertex.

    Each link supplies one unit to its first end, and may pass it to its second. A vertex can take 16 units.
    """
    num_links = 8 * num_inner

    def end(which: int, link: Array) -> Array:
        """Return the first (0) or the second (1) end of each link."""
        return rng.shuffled(2, rng.power_law(which, link, num_inner), num_inner)

    links: ArcGroup = num_links, lambda k: (end(0, k), end(1, k), np.ones_like(k))
    supplies = _bias_group(num_inner, num_links, lambda k: (end(0, k), np.ones_like(k)))
    demands = _bias_group(num_inner, num_inner, lambda k: (k, np.full_like(k, -16)))
    return Family(num_inner, [links, supplies, demands])


def line(rng: IndexedRandom, num_inner: int) -> Family:
    """Return a long row of vertices with eight arcs each that jump ahead at random, as in DIMACS's lines."""
    reach = min(512, max(num_inner // 4, 2))

    def jumps(k: Array) -> Columns:
        """Return the arcs at some indices, without those that would jump past the end of the row."""
        tail = k // 8
        head = tail + rng.integers(0, k, 1, reach - 1)
        return _positive_arcs(tail, head, np.where(head < num_inner, rng.integers(1, k, 1, 1000), 0))

    terminals = terminal_groups(
        num_inner, reach, fed=lambda k: k, drained=lambda k: num_inner - 1 - k, capacity=lambda k: 10**5
    )
    return Family(num_inner, [(8 * num_inner, jumps), *terminals])


def family_named(name: str, rng: IndexedRandom, arcs: int) -> Family | None:
    """Return the recipe for a graph of about `arcs` arcs, or None if `name` is no family of this module."""
    # A graph of a given size has about factor * size**dimensions arcs.
    recipes: dict[str, tuple[Callable[[IndexedRandom, int], Family], float, int]] = {
        "seeded": (lambda rng, side: seeded(rng, side, neighbours=6), 6.5, 3),
        "seeded-26": (lambda rng, side: seeded(rng, side, neighbours=26), 26, 3),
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
    make, factor, dimensions = recipes[name]
    return make(rng, side_for(arcs / factor, dimensions))
