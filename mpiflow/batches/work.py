"""The work of `batch`: dealing the questions to the groups, and collecting and saving their answers.

The groups work in *rounds*. In a round, each group takes its part of the open questions, and answers them in
order until the round's time is up. All ranks then share the answers, and decide together whether to report,
save or stop. What is left is dealt again, so a group with hard questions does not hold the others up for
long.
"""

import json
import math
import time
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from mpiflow.batches.answering import Answer, ChangeSolver, PairSolver, Stopped
from mpiflow.batches.answers import BatchResult, answer_table
from mpiflow.batches.groups import Groups, smallest_group
from mpiflow.batches.questions import Questions
from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.memory import Task
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.job import Job
from mpiflow.run.result import Progress
from mpiflow.run.watch import Watch

_CHECKPOINT_VERSION = 5
# A round lasts this many seconds, or as long as this many questions take if that is more. At its end, the
# groups wait for the last answer. Longer rounds waste less time on that, but report progress less often.
_SHORTEST_ROUND_SECONDS = 1.0
_QUESTIONS_PER_ROUND = 20


def task_for(kind: str) -> Task:
    """Return what a batch with this kind of questions does with its graph, as the memory model takes it."""
    are_pairs = kind == "pairs"
    return Task(
        with_flow=kind == "outages", is_changeable=not are_pairs, may_shrink=are_pairs, ranks_per_copy=1
    )


class BatchWork:
    """The `Work` of `batch`, which answers `questions` about a job's graph. All methods are collective."""

    def __init__(self, job: Job, questions: Questions) -> None:
        self._job, self._questions, self._team = job, questions, job.graph.team
        self._digest = questions.digest(job.graph)
        self._answers: dict[int, Answer] = {}  # by the number of the question, which for an outage is its row
        self._earlier_seconds = 0.0
        if snapshot := job.snapshot:
            if snapshot.facts["questions"] != self._digest:
                raise InputError(
                    f"{job.options.checkpoint} is the checkpoint of other questions: ask the earlier ones, "
                    "or start anew with another checkpoint (or with --overwrite)"
                )
            stored = json.loads(b"".join(self._team.gather(snapshot.arrays["answers"].tobytes())))
            self._answers = {number: Answer(*answer) for number, *answer in stored}
            self._earlier_seconds = snapshot.facts["seconds"]
        self._groups = Groups(self._team, smallest_group(job.graph, task_for(questions.kind)))
        self._solver: PairSolver | ChangeSolver | None = None  # stays None on an idle rank
        self._base_value: int | float | None = None
        self._open: Array | None = None  # the questions that still need a solve, once they are known
        # For outages: the arcs of the rows that need a solve, and the row of each, sorted by row.
        self._outage_arcs = self._outage_rows = np.empty(0, np.int64)
        self._seconds_per_question = 0.0  # the most that any group has needed, on average over a round

    def snapshot(self) -> Snapshot:
        """Return the answers so far, as JSON in an array of bytes."""
        job, stored = self._job, b""
        if self._team.rank == 0:
            stored = json.dumps([(number, *answer) for number, answer in self._answers.items()]).encode()
        facts = {
            "format_version": _CHECKPOINT_VERSION,
            "options": job.options.stored(),
            "phase": "batch",
            "steps": len(self._answers),
            "seconds": self._earlier_seconds + job.watch.working_seconds,
            "questions": self._digest,
            "vertices": job.graph.num_vertices,
            "arcs": job.graph.num_arcs,
        }
        return Snapshot(facts, {"answers": np.frombuffer(stored, np.uint8)})

    def run(self, save: Callable[[], None]) -> bool:
        """Answer the open questions, calling `save` whenever a checkpoint is due. Return False if stopped."""
        options, watch = self._job.options, self._job.watch
        if options.max_steps == 0 or not self._prepare():
            return False
        assert self._open is not None
        while len(self._open):
            self._report()
            allowed = None if options.max_steps is None else max(options.max_steps - len(self._answers), 0)
            if allowed == 0:
                return False
            try:
                with watch.timing("questions"):
                    was_stopped = self._run_round(self._open[:allowed])
            except InputError:
                save()  # A question that cannot be answered must not lose the answers to the others.
                raise
            due = watch.alarm.poll(options, now=True)
            if len(self._open) and (was_stopped or due.stop):
                return False
            if len(self._open) and due.checkpoint:
                save()
        self._report()
        return True

    def _report(self) -> None:
        """Show how many questions are solved, of those that need a solve."""
        assert self._open is not None
        watch, solved = self._job.watch, len(self._answers)
        seconds = self._earlier_seconds + watch.working_seconds
        watch.reporter.show(Progress(seconds, "batch", solved, solved, solved + len(self._open)))

    def _prepare(self) -> bool:
        """Give each group its solver, and list the open questions. Return False if a stop came first."""
        job, team, kind = self._job, self._team, self._questions.kind
        with job.watch.timing("copy"):
            graph = self._groups.copy_of(job.graph)
        mattering_arcs, was_stopped = np.empty(0, np.int64), False
        with job.watch.timing("base"), team.agreement():
            try:
                if graph:
                    watch = Watch(graph.team, stop=lambda: job.watch.alarm.wants_stop(job.options))
                    self._solver = PairSolver(graph, watch) if kind == "pairs" else ChangeSolver(graph, watch)
                if isinstance(self._solver, ChangeSolver):
                    self._base_value = self._solver.base.value
                    if kind == "outages" and self._groups.number == 0:
                        mattering_arcs = self._solver.arcs_that_matter()
            except Stopped:
                was_stopped = True
        team.traffic.is_idle = self._groups.is_idle
        if team.any(was_stopped):
            self._base_value = None
            return False
        self._base_value = team.broadcast(self._base_value)
        needed = self._list_outages(mattering_arcs) if kind == "outages" else np.arange(len(self._questions))
        self._open = needed[~np.isin(needed, list(self._answers))]
        return True

    def _list_outages(self, own_arcs: Array) -> Array:
        """Note the rows that have one of the ranks' `own_arcs` and all their arcs, and return those rows."""
        index = self._job.graph.row_index()
        rows = np.unique(index.rows_of(own_arcs))
        arcs, which = index.arcs_of(rows)
        row_and_arc = np.unique(np.concatenate(self._team.gather(np.c_[rows[which], arcs])), axis=0)
        self._outage_rows, self._outage_arcs = np.ascontiguousarray(row_and_arc.T)
        return np.unique(self._outage_rows)

    def _run_round(self, numbers: Array) -> bool:
        """Deal out these questions for one round, and share the answers. Return whether it was stopped."""
        groups, options, team = self._groups, self._job.options, self._team
        seconds = max(_SHORTEST_ROUND_SECONDS, _QUESTIONS_PER_ROUND * self._seconds_per_question)
        seconds = min(seconds, math.inf if options.checkpoint_every is None else options.checkpoint_every)
        found: dict[int, Answer] = {}
        start, was_stopped, failure = time.perf_counter(), False, None
        try:
            for number in () if groups.is_idle else numbers[groups.number :: groups.count]:
                found[int(number)] = self._answer(int(number))
                is_over = time.perf_counter() - start >= seconds or self._job.watch.alarm.wants_stop(options)
                if groups.own.any(is_over):
                    break
        except Stopped:
            was_stopped = True
        except InputError as error:
            failure = InputError(f"question {number + 1} of the {self._questions.kind}: {error}")
        pace = (time.perf_counter() - start) / max(len(found), 1)
        by_rank = team.gather((found if groups.own.rank == 0 else {}, pace))
        found = {number: answer for of_rank, _ in by_rank for number, answer in of_rank.items()}
        self._answers |= found
        self._seconds_per_question = max(pace for _, pace in by_rank)
        assert self._open is not None
        self._open = self._open[~np.isin(self._open, list(found))]
        with team.agreement():
            if failure:
                raise failure
        return team.any(was_stopped)

    def _answer(self, number: int) -> Answer:
        """Return the answer to one question. Collective in this rank's group."""
        questions, solver = self._questions, self._solver
        if isinstance(solver, PairSolver):
            return solver.answer(*questions.terminals[number].tolist())
        assert solver
        if questions.kind == "scenarios":
            changes = slice(*questions.offsets[number : number + 2])
            return solver.answer(questions.arcs[changes], questions.capacities[changes])
        arcs = self._outage_arcs[slice(*self._outage_rows.searchsorted([number, number + 1]))]
        return solver.answer(arcs, np.zeros(len(arcs), np.int64), lists_cut_below=solver.base.value)

    def conclude(self, finished: bool) -> BatchResult:
        """Free the solvers, and return the table of answers with the facts about the run."""
        team, groups, kind = self._team, self._groups, self._questions.kind
        self._solver = None
        answers, unsolved_value = self._answers, math.nan
        if kind == "outages" and self._open is not None and self._base_value is not None:
            # An outage that needs no solve keeps the base value.
            answers = dict.fromkeys(self._open.tolist(), Answer(math.nan)) | answers
            unsolved_value = self._base_value
        with self._job.watch.timing("result"):
            table = answer_table(self._job.graph, self._questions, answers, unsolved_value)
            values = table.value.astype(float)
            counts = team.reduce([len(values), np.sum(~np.isnan(values)), np.sum(np.isinf(values))]).tolist()
            # The sum is exact until its last step, so it does not depend on how the table is split.
            distinct, repeats = np.unique(values[np.isfinite(values)], return_counts=True)
            own_total = sum(
                Fraction(value) * int(count) for value, count in zip(distinct.tolist(), repeats, strict=True)
            )
        return BatchResult(
            table,
            kind,
            "optimal" if finished else "stopped",
            num_questions=counts[0],
            num_answered=counts[1],
            num_unbounded=counts[2],
            total_value=float(sum(team.gather(own_total))),
            base_value=self._base_value,
            steps=len(self._answers),
            ranks=team.size,
            groups=groups.count,
            finisher_ranks=groups.count * groups.size,
        )
