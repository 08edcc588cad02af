"""Find the numbers that decide a problem's memory, such as the width of its capacities, from a sample of it.

They fill a `Size`, which does not depend on the number of ranks. `estimate` adds how the ranks share it.
"""

import math

import numpy as np

from mpiflow.compiled import decimals
from mpiflow.compiled.arrays import Array, as_int64, smallest_type
from mpiflow.compiled.numbering import mixed
from mpiflow.expansion.problem import LabelProblem, problem_of
from mpiflow.graph import memory
from mpiflow.graph.constraints import is_finite
from mpiflow.graph.grid import Grid
from mpiflow.graph.grid_weights import stored_part
from mpiflow.graph.memory import Size, Task
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.sample import Sample, reached_fraction
from mpiflow.graph.strides import Lattice
from mpiflow.parallel.team import chunks_of
from mpiflow.partition.workload import GROUP_CELLS, swept_fraction

_WIDE_CAPACITY = 2**30  # Capacities from this size on need 64 bits.
_MINE_CAPACITY_BYTES = 4  # The flow on a mine's infinite links may be many times any finite capacity.
_SAMPLED_CAPACITIES = 1 << 12  # of each array, to find how many decimals they have
# Flows take memory by the page, and the sweeps also write those just outside the part that flow can reach.
_FLOW_BEYOND_REACH = 1.55
_TREE_CELLS_PER_WEAK_CELL = 1.9  # Trees take memory by the page, and so for some neighbours too.
_FRACTION_ALONG_THE_CUT = 0.25  # The pages along a long and winding cut hold up to this much of a grid.
_ARCS_PER_ARC_WITH_FLOW = 2  # A feasible flow is taken to use at most one in so many arcs.
_LABELLING_BYTES_PER_CELL = 4  # for a cell's label, and for its side in the cuts and guesses of a move
_FEASIBLE_FLOW_NUMBERS = 4  # for each arc, to hold the feasible flow and to add the further flow to it
_SAMPLED_LINKS = 1 << 16  # More would count a graph's links more exactly, but every rank gathers them.


def _spaced(values: Array) -> Array:
    """Return the finite magnitudes among evenly spaced entries of an array, and among its two extremes."""
    step = max(values.size // _SAMPLED_CAPACITIES, 1) | 1
    chosen = np.abs(np.r_[values.flat[::step], values.min(initial=0), values.max(initial=0)].astype(float))
    return chosen[np.isfinite(chosen)]


def _capacity_bytes(capacities: Array) -> int:
    """Return the width of the integers in which the solver holds capacities like these finite ones."""
    smallest, _ = decimals.positive_range([capacities], math.inf)
    for places in [0, *decimals.decimals_to_try(smallest)]:
        units = np.rint(decimals.in_units(capacities, places))
        if units.max(initial=0) >= _WIDE_CAPACITY:
            break
        if decimals.match_units(capacities, units, places).all():
            return max(np.dtype(smallest_type(0, int(units.max(initial=0)))).itemsize, 2)
    return 8


def _size_of_grid(size: Size, grid: Grid) -> Size:
    """Return a size with the widths and the input of a grid, given that grid or its thinned copy."""
    arrays = {one.weight.__array_interface__["data"]: stored_part(one.weight) for one in grid.weights}
    link_bytes = sum(array.itemsize for array in arrays.values() if array.size > 1)
    finite = np.concatenate([_spaced(array) for array in (grid.bias, *arrays.values())])
    has_fractions = bool(np.any(finite % 1))
    has_infinite_links = any(np.isinf(array).any() for array in arrays.values())
    capacity_bytes = max(_capacity_bytes(finite), _MINE_CAPACITY_BYTES if has_infinite_links else 0)
    weight_bytes = (grid.bias.itemsize + link_bytes) * size.vertices
    return size._replace(
        capacity_bytes=capacity_bytes,
        is_real=has_fractions or grid.decimals != 0,
        # A link with the same capacity as all others takes two bits.
        code_bytes=link_bytes + size.offsets / 4,
        input_bytes=weight_bytes,
        reading_bytes=2 * weight_bytes + memory.READING_BYTES_PER_CELL * size.vertices,
    )


def _size_of_labelling(size: Size, grid: Grid, problem: LabelProblem) -> Size:
    """Return the size of a scan's labelling, given the `size` that one cut of the same grid would have.

    `grid` and `problem` may be those of a thinned copy of the scan.
    """

    def width(largest: float) -> int:
        return int(np.dtype(smallest_type(0, int(largest))).itemsize)

    weight = max(float(stored_part(one.weight).max(initial=0)) for one in grid.weights)
    at_cell = 2 * len(grid.offsets) * weight
    fields = sum(field.itemsize for field in problem.costs.fields)
    return size._replace(
        labels=problem.num_labels,
        kept_flow_bytes=width(2 * weight),
        capacity_bytes=8 if 2 * weight >= _WIDE_CAPACITY else min(max(width(4 * at_cell), 2), 4),
        code_bytes=len(grid.offsets) * (width(weight) + width(2 * weight)),
        labelling_bytes=fields + width(problem.costs.largest) + width(at_cell) + _LABELLING_BYTES_PER_CELL,
        busy_fraction=1,
        reading_bytes=size.reading_bytes + 2 * fields * size.vertices,
    )


def _fraction_in_trees(grid: Grid) -> float:
    """Return about the fraction of a grid's cells for which the finisher grows trees. Collective.

    A group of cells is *weak* if its mean terminal weight is nearer to 0 than the weight of one link. Sweeps
    even out the excesses of such cells. If nearly all weak groups have the same sign, that settles their
    side, and trees grow only along the cut. The more evenly the two signs are mixed, the more of these groups
    are expected in trees.
    """
    link = np.mean([stored_part(one.weight).mean() for one in grid.weights if one.weight.size] or [0.0])
    weights = grid.bias.ravel()
    groups = weights[: len(weights) // GROUP_CELLS * GROUP_CELLS].reshape(-1, GROUP_CELLS)
    with np.errstate(invalid="ignore", over="ignore"):  # a group may have infinite weights of both signs
        means = groups.mean(axis=1, dtype=float)
        weak = means[np.abs(means) < link] / (link or 1)
    own_sums = [len(means), len(weak), weak.sum(), np.square(weak).sum(), np.isinf(link)]
    num_groups, num_weak, total, squares, infinite = np.sum(grid.team.gather(own_sums), axis=0)
    if infinite:  # as in a mine, where flow takes one-way links
        return 1.0
    # The mean over the root mean square is 1 if all weak groups are alike, and 0 if their signs cancel.
    agreement = abs(total) / math.sqrt(num_weak * squares) if squares else 0
    near_weak = min(_TREE_CELLS_PER_WEAK_CELL * num_weak / max(num_groups, 1), 1)
    return float(max(near_weak * (1 - agreement), _FRACTION_ALONG_THE_CUT))


def _links_per_arc(graph: GraphRecord) -> float:
    """Return about how many links a graph has for each arc. Collective.

    Arcs between the same two inner vertices make one link. This counts the distinct pairs of ends among those
    whose hash is small, which are a fair sample of all pairs.
    """
    thinning = max(graph.num_arcs // _SAMPLED_LINKS, 1)
    terminals, hashes = np.concatenate(graph.unlimited_terminals), [np.empty(0, np.uint64)]
    for chunk in chunks_of(graph.num_own_arcs):
        tail, head, _ = graph.arcs_in(chunk)
        lower, upper = as_int64(np.minimum(tail, head)), as_int64(np.maximum(tail, head))
        pair = mixed(mixed(lower).view(np.int64) ^ upper)
        kept = np.flatnonzero(pair <= (2**64 - 1) // thinning)
        hashes.append(pair[kept][~np.isin(lower[kept], terminals) & ~np.isin(upper[kept], terminals)])
    distinct = np.unique(np.concatenate(graph.team.gather(np.concatenate(hashes))))
    return min(len(distinct) * thinning / max(graph.num_arcs, 1), 1)


def _own_capacity_bytes(graph: GraphRecord) -> int:
    """Return the width of the integers that hold this rank's capacities. Infinite ones count as wide."""
    widths = (
        8 if np.isinf(chunk.max(initial=0)) else _capacity_bytes(_spaced(chunk))
        for chunk, _ in graph.capacity_chunks()
    )
    return max(widths, default=2)


def _size_of_arcs(size: Size, graph: GraphRecord | None) -> Size:
    """Return a size with the widths and the input of a list of arcs, given some or none. Collective."""
    capacity_bytes, is_real, links, id_bytes = 4, False, size.arcs, 0
    if graph:
        is_real = graph.has_real_capacities
        capacity_bytes = max(graph.team.gather(_own_capacity_bytes(graph)))
        links = 0 if size.offsets else round(size.arcs * _links_per_arc(graph))
        id_bytes = graph.ids.itemsize if isinstance(graph.ids, np.ndarray) else 0
    is_streamed = size.format == "hdf5" and size.offsets
    held = (memory.HELD_BYTES_PER_ARC + (4 if is_real or capacity_bytes == 8 else 0)) * size.arcs
    reading = held
    if size.format != "hdf5":
        # Until they are numbered, both ends of every arc are held as ids. Names take more than numbers.
        reading += memory.READING_BYTES_PER_ARC * size.arcs
        if graph and graph.has_names:
            reading += (memory.READING_BYTES_PER_NAMED_ARC + 2 * max(id_bytes - 8, 0)) * size.arcs
            reading += memory.READING_COPIES_OF_A_NAME * id_bytes * size.vertices
    return size._replace(
        links=links,
        capacity_bytes=capacity_bytes,
        is_real=is_real,
        # Wide capacities are mostly measured ones, which differ between the two directions of a link.
        code_bytes=size.offsets * capacity_bytes * (2 if capacity_bytes == 8 else 1),
        input_bytes=(0 if is_streamed else held) + id_bytes * size.vertices,
        reading_bytes=0 if is_streamed else reading + 2 * id_bytes * size.vertices,
    )


def _size_of_reduction(size: Size, sample: Sample) -> Size:
    """Return the size of the largest graph that a problem's constraints are reduced to, if it has any.

    The user's graph stays in memory beside it. Collective.
    """
    if not sample.constraints:
        return size
    vertices, arcs, links = size.vertices, size.arcs, size.links
    bytes_per_number = 8 if size.is_real or size.capacity_bytes == 8 else 4
    bytes_per_arc = 8 + bytes_per_number * (2 if "lower" in sample.constraints else 1)
    held = bytes_per_arc * arcs
    if "vertex_capacities" in sample.constraints:
        capacities = sample.graph.constraints.vertex_capacities if sample.graph else None
        split = vertices
        if sample.graph and capacities is not None:
            split = sample.graph.team.sum(np.count_nonzero(is_finite(capacities)))
        # Opposite arcs no longer share a link if one of their ends is split.
        links += split + round((arcs - links) * min(2 * split / vertices, 1))
        held += 9 * vertices
        vertices, arcs = vertices + split, arcs + split
        held += bytes_per_arc * arcs if "lower" in sample.constraints else 0
    if "lower" in sample.constraints:
        held += _FEASIBLE_FLOW_NUMBERS * bytes_per_number * arcs
        # Each vertex may get an arc for its surplus, and flow needs opposite arcs.
        arcs += vertices + arcs // _ARCS_PER_ARC_WITH_FLOW
    return size._replace(
        vertices=vertices,
        arcs=arcs,
        links=links,
        input_bytes=size.input_bytes + held,
        reading_bytes=size.reading_bytes + 2 * bytes_per_number * size.arcs,
    )


def size_of(sample: Sample, task: Task, lattice: Lattice | None, is_far: bool) -> Size:
    """Return the size of a sample's problem, as the memory model takes it. Collective.

    `lattice` is None if the graph is stored as lists. `is_far` says whether its flow travels far.
    """
    graph = sample.graph
    grid = graph.grid if graph else None
    size = Size(sample.num_vertices, sample.num_arcs, len(lattice.offsets) if lattice else 0)
    size = size._replace(format=sample.format, output_bytes=sample.output_bytes)
    size = size._replace(part_fraction=sample.part_fraction)
    size = size._replace(is_far=is_far and not task.of_levels)
    if grid:
        size = _size_of_grid(size, grid)
        if not lattice:  # the arcs are made from the weights, and held
            arcs = _size_of_arcs(size, None)
            size = size._replace(links=size.arcs // 2, input_bytes=size.input_bytes + arcs.input_bytes)
        elif not is_far and not task.of_levels:
            size = size._replace(busy_fraction=min(swept_fraction(grid), _fraction_in_trees(grid)))
        if problem := problem_of(graph):
            size = _size_of_labelling(size, grid, problem)
    elif sample.lattice:  # a large block model, which holds 8 bytes for each value and has uniform links
        values = np.empty(0) if sample.block_values is None else sample.block_values
        size = size._replace(capacity_bytes=max(_capacity_bytes(_spaced(values)), _MINE_CAPACITY_BYTES))
        size = size._replace(code_bytes=size.offsets / 4, input_bytes=8 * size.vertices)
        size = size._replace(links=size.arcs // 2, reading_bytes=3 * size.input_bytes)
    else:
        size = _size_of_reduction(_size_of_arcs(size, graph), sample)
    reached = reached_fraction(grid) if grid else sample.reached_fraction
    beyond_reach = 1 if task.of_levels else _FLOW_BEYOND_REACH  # nested pits make no sweeps
    return size._replace(
        flow_fraction=min(beyond_reach * reached, 1),
        busy_fraction=min(size.busy_fraction, reached),
        input_bytes=size.input_bytes
        + (memory.HELD_BYTES_PER_ROW + 8 * sample.further_columns) * sample.num_rows,
        reading_bytes=size.reading_bytes
        + (memory.READING_BYTES_PER_ROW + 8 * sample.further_columns) * sample.num_rows,
    )
