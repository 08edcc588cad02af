"""The work of a labelling: moves of one label after another, until none lowers the energy.

Each move switches the smallest of the best sets of cells, so the labels after it depend on nothing but the
labels before it. They are therefore the same on any ranks, and are all that a checkpoint has to store.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from mpiflow.errors import InputError
from mpiflow.expansion.metric import guaranteed_factor
from mpiflow.expansion.moves import Moves
from mpiflow.expansion.problem import CellOrder, LabelProblem
from mpiflow.expansion.result import LabelResult, write_labels
from mpiflow.parallel.route import reslice
from mpiflow.parallel.team import chunks_of
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.job import Job
from mpiflow.run.progress import History
from mpiflow.run.stopping import Due
from mpiflow.storage.checksums import checksum_of

PHASE = "expansion"
_CHECKPOINT_VERSION = 6  # Readers of earlier versions know no labellings.


class ExpansionWork:
    """The `Work` of a job whose graph carries a `problem` of labelling. All methods are collective.

    A step is one move. `use_up_graph` says that nobody needs the problem's costs afterwards.
    """

    def __init__(self, job: Job, problem: LabelProblem, use_up_graph: bool) -> None:
        self._job, self._problem = job, problem
        self._history = History(lambda: job.watch.working_seconds)
        self._steps = 0
        self._settled = 0  # the number of labels, ending with that of the last move, whose moves gain nothing
        self._identity = self._identify() if job.options.checkpoint or job.snapshot else []
        if job.snapshot and job.snapshot.facts.get("problem") != self._identity:
            raise InputError(
                f"{job.options.checkpoint} is the checkpoint of other costs or distances: give the earlier "
                "ones, or delete it to start anew (as --overwrite does)"
            )
        self._moves = Moves(job.graph, problem, job.options, job.watch, self._report)
        if use_up_graph:
            problem.costs.fields.clear()
        if job.snapshot:
            self._restore(job.snapshot)
        self._moves.prepare(self._steps % problem.num_labels)
        self._note()

    def _identify(self) -> list[object]:
        """Return numbers that tell the costs and the distances from others, in any division of the cells."""
        graph, problem = self._job.graph, self._problem
        costs = problem.costs.moved(CellOrder(graph, problem.costs.fields[0].shape).to_share)
        # Sums and products wrap around, which does no harm to a hash.
        mixed = np.zeros(len(costs.fields[0]), np.uint32)
        for chunk in chunks_of(len(mixed)):
            total = np.zeros(chunk.stop - chunk.start, np.int64)
            for label in range(problem.num_labels):
                total = (total + costs.of(label, chunk)) * 0x2545F4914F6CDD1D
            mixed[chunk] = total >> 32
        return [checksum_of(graph.team, mixed), problem.distance.tolist(), problem.decimals]

    def _restore(self, snapshot: Snapshot) -> None:
        """Take over the labels, the counters and the history of a snapshot."""
        graph, facts, stored = self._job.graph, snapshot.facts, snapshot.arrays.pop("labels")
        self._moves.restore(
            reslice(graph.team, stored, graph.team.offsets(len(stored)), graph.vertex_offsets)
        )
        self._steps, self._settled = facts["steps"], facts["settled"]
        self._history.resume(facts)

    @property
    def _is_done(self) -> bool:
        """Whether no label's move lowers the energy."""
        return self._settled >= self._problem.num_labels

    def _bounds(self) -> tuple[int | float, int | float]:
        """Return a lower bound on the least energy, and the present energy, in the user's numbers."""
        least, energy = self._moves.least_energy, self._moves.energy
        factor = guaranteed_factor(self._problem.distance) if self._is_done else math.inf
        if factor < math.inf:  # the optimum is a whole number of units, so the bound can be rounded up
            least += math.ceil((energy - least) / Fraction(factor))
        return self._problem.amount(least), self._problem.amount(energy)

    def _note(self) -> None:
        """Add the present bounds to the history. Not collective."""
        self._history.note(PHASE, self._steps, *self._bounds())

    def _report(self) -> None:
        """Pass the latest bounds to the progress callback. Not collective."""
        with self._job.watch.reporter.paced():
            self._job.watch.reporter.show(self._history.entries[-1]._replace(seconds=self._history.seconds))

    def run(self, save: Callable[[], None]) -> bool:
        """Make moves, calling `save` between two if that is due. Return False if stopped first."""
        _, options, watch, _, _ = self._job
        needs_polls = watch.alarm.can_ring(options)
        # A move that is stopped is lost. So the time limit spares the first, or a run might never get on.
        time_limit = None
        while not self._is_done:
            if options.max_steps is not None and self._steps >= options.max_steps:
                return False
            switched = self._moves.make(time_limit)
            if switched is None:
                return False
            time_limit = options.time_limit
            self._steps += 1
            self._settled = 1 if switched else self._settled + 1
            if not self._is_done:
                self._moves.prepare(self._steps % self._problem.num_labels)
            self._note()
            due = watch.alarm.poll(options, now=True) if needs_polls and not self._is_done else Due()
            if due.stop:
                return False
            if due.checkpoint:
                save()
            if due.report:
                self._report()
        return True

    def snapshot(self) -> Snapshot:
        """Return the labels after the last whole move, with the counters and the history."""
        facts = {
            "options": self._job.options.stored(),
            "phase": PHASE,
            "format_version": _CHECKPOINT_VERSION,
            "problem": self._identity,
            "steps": self._steps,
            "settled": self._settled,
            **self._history.stored(),
        }
        return Snapshot(facts, {"labels": self._moves.labels_of_share()})

    def conclude(self, finished: bool) -> LabelResult:
        """Return the labels and their energy, and write the result file if the run has one."""
        graph, options, watch, checkpoints, _ = self._job
        problem, moves = self._problem, self._moves
        moves.free_solver()
        self._report()
        lower_bound, energy = self._bounds()
        status = "optimal" if problem.num_labels <= 2 else "converged"
        result = LabelResult(
            labels=moves.labels_of_part(),
            energy=energy,
            status=status if finished else "stopped",
            lower_bound=lower_bound,
            factor=float(guaranteed_factor(problem.distance)) if finished else math.inf,
            unit=float(problem.amount(1)),
            steps=self._steps,
            ranks=graph.team.size,
            finisher_ranks=moves.active_ranks,
            history=list(self._history.entries),
        )
        if options.output:
            with watch.timing("write"):
                labels = moves.labels_of_share()
                write_labels(options.output, graph, checkpoints.fingerprint, options, result, labels)
        return result
