"""Estimate the peak memory of a job from a sample of its problem.

This module finds out what the model in `graph.memory` needs to know. It makes the same choices as a run
would: whether the graph is stored as a lattice or as lists, how many ranks are active, and how they share the
graph.
"""

import copy
import math

import numpy as np

from mpiflow.graph import memory
from mpiflow.graph.memory import Estimate, Spread, Task
from mpiflow.graph.mirroring import copies_by_axis
from mpiflow.graph.sample import Sample
from mpiflow.graph.strides import Lattice, find_lattice, flow_travels_far
from mpiflow.inspection.problem_size import size_of
from mpiflow.partition import active_ranks as choices
from mpiflow.partition.boxes import count_terminal_arcs, lattice_of
from mpiflow.partition.choice import resolve
from mpiflow.partition.layout import Layout
from mpiflow.partition.survey import Survey
from mpiflow.partition.workload import most_cells_in_a_box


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
        self._size = size_of(sample, task, self._lattice, self._is_far)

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
