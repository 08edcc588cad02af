"""The outcome of a batch: a table with a row for each question, and a summary."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpiflow.batches.answering import Answer
from mpiflow.batches.questions import ANSWER_COLUMNS, Questions
from mpiflow.compiled.arrays import Array
from mpiflow.formats.table_output import python_values, unused_names, write_with_columns
from mpiflow.graph.by_row import columns_of_rows
from mpiflow.graph.ids import id_text
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.team import Team, chunks_of

_WORST_SHOWN = 10  # outages, in the summary
_STATUSES = np.array([b"optimal", b"unbounded", b"stopped"])


@dataclass
class AnswerTable:
    """This rank's part of the table of answers. The parts follow each other in rank order."""

    team: Team
    own_columns: dict[str, Any]  # those of the questions
    value: Array  # of Python's numbers: infinite if unbounded, and NaN if not answered yet
    cuts: dict[int, list[Any]]  # the names in each cut that is listed, by the row's position on this rank

    @property
    def status(self) -> Array:
        """The status of each answer, as bytes."""
        as_floats = self.value.astype(float)
        return _STATUSES[np.isinf(as_floats) + 2 * np.isnan(as_floats)]

    def write(self, path: str) -> None:
        """Write the whole table as text or as Parquet, with a semicolon between a cut's names. Collective."""
        status = self.status

        def pieces() -> Iterator[dict[str, Any]]:
            for chunk in chunks_of(len(self.value)):
                cuts = [";".join(map(str, self.cuts.get(row, ()))) for row in range(chunk.start, chunk.stop)]
                own = {name: column[chunk] for name, column in self.own_columns.items()}
                yield own | {"value": self.value[chunk].tolist(), "status": status[chunk], "cut": cuts}

        write_with_columns(self.team, path, [*self.own_columns, *ANSWER_COLUMNS], pieces(), {})

    def whole(self) -> dict[str, Array]:
        """Return all ranks' parts of the table as a dict of arrays. A cut is a list of names. Collective."""
        own = {name: python_values(column) for name, column in self.own_columns.items()}
        own |= {"value": self.value.tolist(), "status": python_values(self.status)}
        own["cut"] = [self.cuts.get(row, []) for row in range(len(self.value))]
        parts = self.team.gather(own)
        return {name: _as_array([value for part in parts for value in part[name]]) for name in own}

    def worst(self, base_value: int | float) -> list[dict[str, Any]]:
        """Return the rows whose values fall furthest below `base_value`, with that `loss`. Collective."""
        falling = np.flatnonzero(self.value.astype(float) < base_value)
        own = falling[np.argsort(self.value[falling], kind="stable")[:_WORST_SHOWN]]
        columns = {name: python_values(column[own]) for name, column in self.own_columns.items()}
        columns["value"] = self.value[own].tolist()
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        rows = sorted((row for part in self.team.gather(rows) for row in part), key=lambda row: row["value"])
        return [row | {"loss": base_value - row["value"]} for row in rows[:_WORST_SHOWN]]


def _as_array(values: list[Any]) -> Array:
    """Return values as an array of numbers if that changes none of them, and otherwise as one of objects."""
    kinds = set(map(type, values))
    limit = 2**63 if kinds == {int} else 2**53
    if kinds <= {int, float} and not any(type(value) is int and abs(value) >= limit for value in values):
        return np.array(values)
    return np.fromiter(values, object, len(values))


def answer_table(
    graph: GraphRecord, questions: Questions, answers: Mapping[int, Answer], unsolved_value: int | float
) -> AnswerTable:
    """Return this rank's part of the table, given all `answers` by the number of their question. Collective.

    A question without an answer gets `unsolved_value`. The number of an outage is that of its row.
    """
    team, index = graph.team, graph.row_index()
    own_columns: dict[str, Any]
    if questions.kind == "outages":
        own = slice(index.first_row, index.first_row + len(index))
        own_columns = columns_of_rows(graph, index)
        (name,) = unused_names([index.keys.column if index.keys else "row"], [*own_columns, *ANSWER_COLUMNS])
        own_columns = {name: index.keys.ids if index.keys else np.arange(own.start, own.stop)} | own_columns
    else:
        own = team.share(len(questions))
        own_columns = {name: column[own] for name, column in questions.columns.items()}
    own_answers = {k - own.start: answer for k, answer in answers.items() if own.start <= k < own.stop}
    value = np.full(own.stop - own.start, unsolved_value, object)
    value[list(own_answers)] = np.array([answer.value for answer in own_answers.values()], object)

    arcs = np.array([arc for answer in own_answers.values() for arc in answer.cut_arcs], np.int64)
    row_names = iter(python_values(index.names_of(index.rows_of(arcs))))
    terminals = np.array([one for answer in own_answers.values() for one in answer.cut_terminals], np.int64)
    roles = np.where(np.isin(terminals, graph.sources), "source", "sink")
    terminal_names = (
        f"{role} {id_text(one)}" for role, one in zip(roles, graph.ids_of(terminals), strict=True)
    )
    cuts = {
        row: [
            *(next(row_names) for _ in answer.cut_arcs),
            *(next(terminal_names) for _ in answer.cut_terminals),
        ]
        for row, answer in own_answers.items()
    }
    return AnswerTable(team, own_columns, value, cuts)


@dataclass
class BatchResult:
    """The answers of a batch and the facts about its run, which are the same on all ranks."""

    table: AnswerTable
    kind: str  # of the questions
    status: str  # "optimal" if all questions are answered, and otherwise "stopped"
    num_questions: int
    num_answered: int
    num_unbounded: int
    total_value: float  # of the answers that are finite. It tells whether two runs agree.
    base_value: int | float | None  # of the graph as given, if that was solved
    steps: int  # the number of questions that took a solve
    ranks: int
    groups: int
    finisher_ranks: int  # the ranks in those groups
    seconds: dict[str, float] = field(default_factory=dict)
    peak_rank_bytes: int = 0
    method: str = "auto"

    def summary(self) -> dict[str, Any]:
        """Return the facts about the run as a dict, as `--json` prints them."""
        return {
            "status": self.status,
            "questions": self.num_questions,
            "answered": self.num_answered,
            "unbounded": self.num_unbounded,
            "base_value": self.base_value,
            "value": self.total_value,
            "lower_bound": self.total_value,
            "upper_bound": math.inf if self.status == "stopped" else self.total_value,
            "method": self.method,
            "steps": self.steps,
            "ranks": self.ranks,
            "groups": self.groups,
            "finisher_ranks": self.finisher_ranks,
            "seconds": self.seconds,
            "peak_rank_bytes": self.peak_rank_bytes,
        }
