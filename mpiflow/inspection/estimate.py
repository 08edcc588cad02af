"""Estimate the peak memory of a job from a sample of its problem.

This module finds out what the model in `graph.memory` needs to know. It makes the same choices as a run
would: whether the graph is stored as a lattice or as lists, how many ranks are active, and how they share the
graph.
"""

import copy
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
from mpiflow.graph.memory import Estimate, Size, Spread, Task
from mpiflow.graph.mirroring import copies_by_axis
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.sample import Sample, reached_fraction
from mpiflow.graph.strides import Lattice, find_lattice, flow_travels_far
from mpiflow.parallel.team import chunks_of
from mpiflow.partition import active_ranks as choices
from mpiflow.partition.boxes import count_terminal_arcs, lattice_of
from mpiflow.partition.choice import resolve
from mpiflow.partition.layout import Layout
from mpiflow.partition.survey import Survey
from mpiflow.partition.workload import most_cells_in_a_box, swept_fraction

_WIDE_CAPACITY = 2**30  # Capacities from this size on need 64 bits.
_MOST_DECIMALS = 9  # With more decimals than this, even a capacity of 1 needs 64 bits.
_MINE_CAPACITY_BYTES = 4  # The flow on a mine's infinite links may be many times any finite capacity.
_SAMPLED_CAPACITIES = 1 << 12  # of each array, to find how many decimals they have
# Flows take memory by the page, and the sweeps also write those just outside the part that flow can reach.
_FLOW_BEYOND_REACH = 1.55
_GROUP_CELLS = 8  # Terminal weights are averaged over this many consecutive cells, to even out their noise.
# A mean weight counts as about 0 if it is below this fraction of the root mean square. A smaller value would
# overestimate fewer scans, but the mean of a sample is not known more exactly.
_BALANCE_TOLERANCE = 0.1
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
    for places in range(_MOST_DECIMALS + 1):
        units = np.rint(decimals.in_units(np.minimum(capacities, _WIDE_CAPACITY), places))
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

    A group of cells is *weak* if its mean terminal weight is below that of one link. Sweeps level the weights
    of such cells out to their mean. If that mean is clearly positive or negative, it settles their side, and
    trees grow only along the cut. If it is about 0, trees grow among all of them.
    """
    link = np.mean([stored_part(one.weight).mean() for one in grid.weights if one.weight.size] or [0.0])
    weights = grid.bias.ravel()
    groups = weights[: len(weights) // _GROUP_CELLS * _GROUP_CELLS].reshape(-1, _GROUP_CELLS)
    with np.errstate(invalid="ignore", over="ignore"):  # a group may have infinite weights of both signs
        means = groups.mean(axis=1, dtype=float)
        weak = means[np.abs(means) < link] / (link or 1)
    own_sums = [len(means), len(weak), weak.sum(), np.square(weak).sum(), np.isinf(link)]
    num_groups, num_weak, total, squares, infinite = np.sum(grid.team.gather(own_sums), axis=0)
    if infinite:  # as in a mine, where flow takes one-way links
        return 1.0
    is_balanced = total**2 <= _BALANCE_TOLERANCE**2 * num_weak * squares
    among_weak = _TREE_CELLS_PER_WEAK_CELL * num_weak / max(num_groups, 1) if is_balanced else 0
    return float(np.clip(among_weak, _FRACTION_ALONG_THE_CUT, 1))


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


def _lattice_in(sample: Sample) -> Lattice | None:
    """Return the lattice on which a sample's problem lies, or None. Collective."""
    graph = sample.graph
    if sample.lattice or not graph:
        return sample.lattice
    if sample.is_whole:
        return lattice_of(graph)
    terminals = np.concatenate(graph.unlimited_terminals)
    return find_lattice(graph.team, graph.sample_of_ends(), graph.num_vertices, sample.num_arcs, terminals)


class Plan:
    """A job's `sample` and `task`, from which its memory is estimated for any number of ranks.

    All methods are collective on the team of the sample's graph.
    """

    def __init__(self, sample: Sample, task: Task) -> None:
        self.sample, self.task = sample, task
        self._lattice = None if task.needs_lists or sample.constraints else _lattice_in(sample)
        graph, terminal_arcs = sample.graph, float(sample.terminal_arcs)
        if graph and not sample.lattice:
            terminal_arcs = count_terminal_arcs(graph) * sample.num_arcs / max(graph.num_arcs, 1)
        self._terminal_arcs = terminal_arcs
        self._is_far = flow_travels_far(terminal_arcs, sample.num_vertices)
        self._size = self._find_size()

    def _find_size(self) -> Size:
        """Return the size of the problem, as the memory model takes it."""
        sample, lattice = self.sample, self._lattice
        graph = sample.graph
        grid = graph.grid if graph else None
        size = Size(sample.num_vertices, sample.num_arcs, len(lattice.offsets) if lattice else 0)
        size = size._replace(format=sample.format, output_bytes=sample.output_bytes)
        size = size._replace(part_fraction=sample.part_fraction)
        size = size._replace(is_far=self._is_far and not self.task.of_levels)
        if grid:
            size = _size_of_grid(size, grid)
            if not lattice:  # the arcs are made from the weights, and held
                arcs = _size_of_arcs(size, None)
                size = size._replace(links=size.arcs // 2, input_bytes=size.input_bytes + arcs.input_bytes)
            elif not self._is_far and not self.task.of_levels:
                size = size._replace(busy_fraction=min(swept_fraction(grid), _fraction_in_trees(grid)))
            if problem := problem_of(graph):
                size = _size_of_labelling(size, grid, problem)
        elif sample.lattice:  # a block model, whose values take 64 bits and whose links are all alike
            values = np.empty(0) if sample.block_values is None else sample.block_values
            size = size._replace(capacity_bytes=max(_capacity_bytes(_spaced(values)), _MINE_CAPACITY_BYTES))
            size = size._replace(code_bytes=size.offsets / 4, input_bytes=8 * size.vertices)
            size = size._replace(links=size.arcs // 2, reading_bytes=3 * size.input_bytes)
        else:
            size = _size_of_reduction(_size_of_arcs(size, graph), sample)
        reached = reached_fraction(grid) if grid else sample.reached_fraction
        beyond_reach = 1 if self.task.of_levels else _FLOW_BEYOND_REACH  # nested pits make no sweeps
        return size._replace(
            flow_fraction=min(beyond_reach * reached, 1),
            busy_fraction=min(size.busy_fraction, reached),
            input_bytes=size.input_bytes
            + (memory.HELD_BYTES_PER_ROW + 8 * sample.further_columns) * sample.num_rows,
            reading_bytes=size.reading_bytes
            + (memory.READING_BYTES_PER_ROW + 8 * sample.further_columns) * sample.num_rows,
        )

    def with_checkpoints(self) -> "Plan":
        """Return the plan of the same job if it writes checkpoints, as every submitted job does."""
        plan = copy.copy(self)
        plan.task = self.task._replace(with_checkpoints=True)
        return plan

    def with_copies_on(self, ranks: int) -> "Plan":
        """Return the plan of a batch in which every group of so many ranks has a copy of the problem."""
        plan = copy.copy(self)
        plan.task = self.task._replace(ranks_per_copy=ranks)
        return plan

    def mirrored(self, copies: int) -> "Plan":
        """Return the plan of a weak study's job on `copies` mirrored copies of this grid, each on a rank."""
        lattice = _lattice_in(self.sample)
        assert lattice
        both_ways = [*lattice.offsets, *(tuple(-along for along in offset) for offset in lattice.offsets)]
        # The arcs of a block model lead only upwards.
        counts = copies_by_axis(lattice.shape, lattice.offsets if self.sample.num_rows else both_ways, copies)
        large = lattice._replace(shape=tuple(np.multiply(lattice.shape, counts).tolist()))
        plan, size = copy.copy(self), self._size
        plan.sample = Sample.of_grid(large, copies * self._terminal_arcs, self.sample.format, None)
        plan._lattice = large if self._lattice else None
        plan._size = size._replace(
            vertices=plan.sample.num_vertices,
            arcs=plan.sample.num_arcs,
            links=plan.sample.num_arcs // 2,
            input_bytes=copies * size.input_bytes,
            reading_bytes=copies * (size.input_bytes + size.reading_bytes),  # each rank has the original too
            output_bytes=0,
        )
        return plan

    def is_within_limits(self, ranks: int) -> bool:
        """Return whether so many ranks can index the problem's vertices and arcs."""
        return memory.is_within_limits(self._size, min(self.task.ranks_per_copy or ranks, ranks))

    def check_limits(self, ranks: int, name: str) -> None:
        """Raise an InputError, which calls the problem by this `name`, unless it `is_within_limits`."""
        size = self._size
        memory.require_limits(size, ranks, f"{name}: {size.vertices} vertices and {size.arcs} arcs")

    def estimate(self, ranks: int, may_shrink: bool = True) -> Estimate:
        """Return the peak memory of the job on `ranks` ranks.

        The fullest rank's is for as few active ranks as a run would choose, unless `may_shrink` is False. The
        total is for a run in which all are active, if that takes more. A job that is given only so much
        memory may have no room to move its graph onto fewer.
        """
        if self.task.ranks_per_copy:
            return self._estimate_of_batch(ranks, may_shrink)
        if ranks == 1:
            return memory.estimate(self._size, self.task, Spread())
        spread_on = self._spread_of_lattice if self._lattice else self._spread_of_lists
        on_all = memory.estimate(self._size, self.task, spread_on(ranks, ranks))
        active_ranks = self._active_ranks(ranks) if may_shrink and self.task.may_shrink else ranks
        if active_ranks == ranks:
            return on_all
        on_fewer = memory.estimate(self._size, self.task, spread_on(ranks, active_ranks))
        if active_ranks == 1 and self._is_smaller_gathered(ranks):
            return on_fewer
        return on_fewer._replace(total_bytes=max(on_fewer.total_bytes, on_all.total_bytes))

    def _estimate_of_batch(self, ranks: int, may_shrink: bool) -> Estimate:
        """Return the peak memory of a batch: that of each group, and the graph as all ranks have read it."""
        group_size = min(self.task.ranks_per_copy, ranks)
        groups, of_group = ranks // group_size, self.with_copies_on(0).estimate(group_size, may_shrink)
        shared = memory.BATCH_BYTES_PER_ARC * self._size.arcs + (self._size.input_bytes if groups > 1 else 0)
        return Estimate(
            total_bytes=round(of_group.total_bytes * ranks / group_size + shared),
            rank_bytes=round(of_group.rank_bytes + shared / ranks),
            active_ranks=min(groups, self.sample.num_questions or groups) * of_group.active_ranks,
        )

    def _active_ranks(self, ranks: int) -> int:
        """Return how many of `ranks` ranks a run would put to work, if it had the memory."""
        graph, num_arcs = self.sample.graph, self.sample.num_arcs
        if graph and not (len(graph.sources) and len(graph.sinks)):
            graph = None
        if "vertex_capacities" in self.sample.constraints and not choices.is_large(num_arcs, ranks):
            # A random graph is spread only if it is dense, and split vertices make it sparser.
            survey = self._survey(ranks)
            if not survey or resolve(survey, "auto") == "stripe":
                return 1
        if self._lattice:
            return choices.active_ranks_for_lattice(graph, self._lattice, num_arcs, ranks, self._is_far)
        return (
            choices.active_ranks_for_lists(graph, num_arcs, ranks, self.task.of_levels)[0] if graph else ranks
        )

    def _survey(self, ranks: int) -> Survey | None:
        """Return the survey of a list of arcs for `ranks` parts, or None if no arcs of one were read."""
        graph = self.sample.graph
        return Survey(graph, ranks, self.sample.num_arcs) if graph and not self.sample.is_grid else None

    def _is_smaller_gathered(self, ranks: int) -> bool:
        """Return whether a run moves the graph to one rank even if memory is short, since that takes less."""
        survey = None if self._lattice else self._survey(ranks)
        return bool(survey and choices.is_smaller_gathered(survey))

    def _spread_of_lattice(self, ranks: int, active_ranks: int) -> Spread:
        """Return how a lattice lies on `active_ranks` of `ranks` ranks."""
        lattice, graph = self._lattice, self.sample.graph
        assert lattice
        cells = math.prod(lattice.shape)
        # A thinned scan has no seeds, which would show where the work of far flow lies.
        shows_work = graph and not (self._is_far and self.sample.lattice)
        if graph and shows_work:
            layout, growth = choices.layout_for(graph, lattice, active_ranks, self._is_far), 1.0
        else:
            layout = Layout(lattice.shape, active_ranks, lattice.reach)
            growth = min(most_cells_in_a_box(cells, active_ranks), cells) / (cells / active_ranks)
        offsets = np.array(lattice.offsets)
        low = np.maximum(layout.low + offsets.min(axis=0, initial=0), 0)
        high = np.minimum(layout.high + offsets.max(axis=0, initial=0), lattice.shape)
        with_ghosts = (high - low).prod(axis=1, dtype=float) / cells
        total = float(with_ghosts.sum())
        fullest = min(growth * float(with_ghosts.max()), 1)
        return Spread(ranks, active_ranks, fullest, total, ghosts=(total - 1) * cells)

    def _spread_of_lists(self, ranks: int, active_ranks: int) -> Spread:
        """Return how adjacency lists lie on `active_ranks` of `ranks` ranks."""
        spread = Spread(ranks, active_ranks, fullest_fraction=1 / active_ranks)
        if active_ranks == 1 or self.sample.is_grid:
            return spread
        survey = self._survey(active_ranks)
        method = resolve(survey, "auto") if survey else "stripe"
        if method in ("metis", "multilevel"):
            return spread._replace(is_partitioned=True)
        # If each cut link picks one of the possible ghosts at random, a fraction 1 - exp(-cut / possible) of
        # those is picked at least once.
        cut_fraction = survey.block_cut if survey and method != "stripe" else 1 - 1 / active_ranks
        possible_ghosts = max(self._size.vertices * (active_ranks - 1), 1)
        ghosts = -possible_ghosts * math.expm1(-self._size.links * cut_fraction / possible_ghosts)
        return spread._replace(ghosts=ghosts)
