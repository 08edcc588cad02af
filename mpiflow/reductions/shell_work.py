"""The work of finding the pits of many revenue factors, by bisection.

A block's value never falls as the factor rises, so the pits are nested. The largest factor is solved on the
whole mine. Every other is solved on the shell between the nearest pits that are known, and is the middle one
between their factors. So each block takes part in about log2(factors) solves, and most of a mine in only one.
"""

import bisect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mpiflow.compiled.arrays import Array, smallest_type
from mpiflow.errors import InputError
from mpiflow.models.mine import Mine
from mpiflow.models.nesting import total_of
from mpiflow.parallel.route import reslice
from mpiflow.reductions.reduction import snapshot_by_group, solver_of
from mpiflow.reductions.shells import Shell, shell_of
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.job import Job
from mpiflow.run.progress import History
from mpiflow.run.result import Result
from mpiflow.run.solver import Solver
from mpiflow.storage.checksums import checksum_of


@dataclass(eq=False, kw_only=True)
class Pits(Result):
    """The `Result` of the pit at the revenue factor 1, with the pits of all factors on this rank's cells."""

    first_pit: Array  # the number of the first pit that contains each cell, from 1, or else 0
    is_mined: Array  # at the factor 1


class ShellWork:
    """The `Work` of `pit` with revenue `factors`, as text in rising order. All methods are collective."""

    def __init__(self, job: Job, factors: Sequence[str]) -> None:
        if not isinstance(job.graph.model, Mine):
            raise InputError("revenue factors need the block model itself: resume without passing a graph")
        self._job, self._asked = job, list(map(Fraction, factors))
        # The factor 1 is always solved, since the summary describes its pit.
        self._factors = sorted({*self._asked, Fraction(1)})
        self._economics = job.graph.model.cell_economics()
        self._solved: list[int] = []  # the indices of the factors whose pits are known
        # For each cell, the index of the smallest such factor whose pit has it, or the number of factors.
        count = len(self._factors)
        self._smallest = np.full(len(self._economics.revenue), count, smallest_type(0, count))
        self._history, self._steps = History(lambda: job.watch.working_seconds), 0
        self._current: tuple[int, Shell, Solver] | None = None  # the factor's index, its shell and its solver
        self._problem: list[object] = []
        if job.options.checkpoint or job.snapshot:
            checksums = [checksum_of(job.graph.team, money) for money in self._economics[:3]]
            self._problem = [list(map(str, self._factors)), checksums]
        if job.snapshot:
            self._restore(job.snapshot)
        self._start_next(job.snapshot if job.snapshot and "solver_options" in job.snapshot.facts else None)

    def _restore(self, snapshot: Snapshot) -> None:
        """Take over the known pits from a snapshot, which must be of the same factors, revenues and costs."""
        team, facts = self._job.graph.team, snapshot.facts
        if facts["problem"] != self._problem:
            raise InputError(
                "the checkpoint is of other --factors, revenues or costs: give the earlier ones, or start "
                "anew with --overwrite"
            )
        stored = snapshot.arrays.pop("smallest_factor")
        self._smallest = reslice(team, stored, team.offsets(len(stored)), team.offsets(len(self._smallest)))
        self._solved, self._steps = facts["solved"], facts["steps"]
        self._history.resume(facts)

    def _next_factor(self) -> tuple[int, int] | None:
        """Return the index of the factor to solve next, and that of the next known pit, or else None."""
        count = len(self._factors)
        if not self._solved:
            return count - 1, count
        for below, above in itertools.pairwise([-1, *sorted(self._solved)]):
            if above - below > 1:
                return (below + above) // 2, above
        return None

    def _start_next(self, snapshot: Snapshot | None = None) -> None:
        """Make the solver for the next factor whose shell has blocks, if any. It goes on from `snapshot`."""
        job, self._current = self._job, None
        while found := self._next_factor():
            index, above = found
            is_in_shell = self._smallest == above
            if job.graph.team.any(is_in_shell.any()):
                break
            self._solved.append(index)
        else:
            return
        with job.watch.timing("shells"):
            shell = shell_of(job.graph, self._economics, self._factors[index], is_in_shell)
        solver = solver_of(shell.reduction, job, job.options, snapshot)
        solver.history, solver.steps = self._history, self._steps
        self._history.restate = lambda *_: ("shells", len(self._solved), len(self._factors))
        self._current = index, shell, solver

    def run(self, save: Callable[[], None]) -> bool:
        """Solve one shell after another, calling `save` when that is due. Return False if stopped first."""
        while self._current:
            if not self._finish_current(save):
                return False
            self._start_next()
        return True

    def _finish_current(self, save: Callable[[], None]) -> bool:
        """Solve the current shell, and note its pit. Return False if the run was stopped first."""
        assert self._current
        index, shell, solver = self._current
        is_finished = solver.run(recover=False, save=save)
        self._steps = solver.steps
        if is_finished:
            with self._job.watch.timing("shells"):
                self._smallest[shell.mined_cells(solver.source_side())] = index
            self._solved.append(index)
        return is_finished

    def snapshot(self) -> Snapshot:
        """Return the pits of the factors that are solved, and the state of the solver for the next."""
        job = self._job
        if self._current:
            _, shell, solver = self._current
            snapshot = snapshot_by_group(solver, shell.reduction.groups, job)
        else:
            facts = {"options": job.options.stored(), "phase": "shells", "steps": self._steps}
            size = {"vertices": job.graph.num_vertices, "arcs": job.graph.num_arcs}
            snapshot = Snapshot(facts | size | self._history.stored(), {})
        return Snapshot(
            snapshot.facts | {"problem": self._problem, "solved": self._solved},
            snapshot.arrays | {"smallest_factor": self._smallest},
        )

    def conclude(self, finished: bool) -> Pits:
        """Return the pits. The flow's value is that at the factor 1, or its trivial bounds after a stop."""
        graph, options, watch, _, _ = self._job
        team, self._current = graph.team, None
        is_mined = (self._smallest <= self._factors.index(Fraction(1))) & finished
        values = self._economics.values()
        # The cut has the gains that the pit forgoes, and the losses that it takes.
        cut = total_of(team, np.abs(values[np.where(is_mined, values < 0, values > 0)]))
        numbers = np.array([bisect.bisect_left(self._asked, factor) + 1 for factor in self._factors])
        numbers = np.append(np.where(numbers <= len(self._asked), numbers, 0), 0)
        with_terminals = np.append(is_mined, [True, False]) if team.rank == team.size - 1 else is_mined
        side = reslice(team, with_terminals, team.offsets(len(with_terminals)), graph.vertex_offsets)
        watch.reporter.show(self._history.note("shells", self._steps, len(self._solved), len(self._factors)))
        return Pits(
            status="optimal" if finished else "stopped",
            value=cut if finished else 0,
            lower_bound=cut if finished else 0,
            upper_bound=cut,
            method=options.method,
            steps=self._steps,
            ranks=team.size,
            seconds={},
            peak_rank_bytes=0,
            vertex_id=graph.ids_for_result,
            source_side=side,
            excess=np.broadcast_to(0, side.shape),
            flow=None,
            history=list(self._history.entries),
            grid_side=is_mined.reshape(graph.grid_shape) if graph.grid_shape else None,
            first_pit=numbers.astype(self._smallest.dtype)[self._smallest],
            is_mined=is_mined,
        )
