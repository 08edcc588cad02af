"""Reading the questions of a batch, from a file or from a program, and checking them against the graph.

All functions here are collective, and every rank gets all questions.
"""

import hashlib
import os
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, offsets_of
from mpiflow.errors import InputError, warn
from mpiflow.formats.small_tables import (
    FindHeader,
    SmallTable,
    is_table,
    read_small_table,
    table_in_memory,
    table_of_columns,
)
from mpiflow.formats.table_output import unused_names
from mpiflow.graph.columns import column_key, named_ends
from mpiflow.graph.ids import named_vertices
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.table import SAMPLE_ROWS
from mpiflow.text.numbers import is_number
from mpiflow.tracking.finding import ArcFinder
from mpiflow.tracking.update_columns import SCENARIO_NAMES, choose_columns
from mpiflow.tracking.updates import Batch

ANSWER_COLUMNS = ("value", "status", "cut")


@dataclass
class Questions:
    """The questions of a batch. The outages of all rows need no list, so only their `kind` is set."""

    kind: str  # "pairs", "scenarios" or "outages"
    columns: dict[str, list[Any]] = field(default_factory=dict)  # that the table of answers repeats
    # For pairs: a row with the vertex numbers of the source and the sink for each.
    terminals: Array = field(default_factory=lambda: np.empty((0, 2), np.int64))
    # For scenarios: the changes of scenario k are the entries from `offsets[k]` to `offsets[k + 1]`.
    offsets: Array = field(default_factory=lambda: np.zeros(1, np.int64))
    arcs: Array = field(default_factory=lambda: np.empty(0, np.int64))
    capacities: Array = field(default_factory=lambda: np.empty(0, np.int64))

    def __len__(self) -> int:
        """Return the number of listed pairs or scenarios."""
        return len(self.terminals) or len(self.offsets) - 1

    def digest(self, graph: GraphRecord) -> str:
        """Return a hash of what is asked, by which a checkpoint is matched to its questions."""
        arrays = (self.terminals, self.offsets, self.arcs)
        asked = [self.kind, *(array.tolist() for array in arrays), self.capacities.tolist()]
        return hashlib.sha256(repr([*asked, graph.row_index().offsets[-1].item()]).encode()).hexdigest()


def _table_of(
    graph: GraphRecord, title: str, given: Any, find_header: FindHeader, encoding: str | None
) -> SmallTable:
    """Return the table in a file or in memory. Raise an InputError if it has no rows, or ranks differ."""
    team = graph.team
    team.require_same(**{title: os.path.normpath(given) if isinstance(given, str | os.PathLike) else None})
    if isinstance(given, str | os.PathLike):
        table = read_small_table(team, given, find_header, encoding)
    else:
        with team.agreement():
            table = table_in_memory(title, given) if is_table(given) else _table_of_rows(title, given)
        if not team.agree((table.names, table.columns)):
            raise InputError(f"`{title}` must be the same on all ranks")
    if not len(table):
        raise InputError(f"{table.title}: there are no {title} in it")
    return table


def _table_of_rows(title: str, rows: Any) -> SmallTable:
    """Return the table without a header whose rows a program has passed, as in a list of pairs."""
    rows = rows.tolist() if isinstance(rows, np.ndarray) else rows
    if not isinstance(rows, Iterable):
        raise InputError(f"`{title}` must be a table, a list of rows or a file's name")
    rows = list(rows)
    for k, row in enumerate(rows):
        if not isinstance(row, list | tuple | np.ndarray) or len(row) != len(rows[0]):
            raise InputError(f"{title}: row {k}: expected a tuple like that of the other rows, not {row!r}")
    return table_of_columns(title, [], [list(column) for column in zip(*rows, strict=True)])


def _terminal_columns(names: list[str]) -> list[int] | None:
    """Return the positions of the source and the sink among a header's names, or None if they are unknown."""
    keys = list(map(column_key, names))
    if "source" in keys and "sink" in keys:
        return [keys.index("source"), keys.index("sink")]
    return named_ends(keys)


def read_pairs(graph: GraphRecord, given: Any, encoding: str | None = None) -> Questions:
    """Return the pairs in a file, a table or a list. Raise an InputError that names the first faulty row."""

    def find_header(rows: list[list[str]]) -> int | None:
        for k, row in enumerate(rows):
            if _terminal_columns(row):
                return k
            if len(row) > 1:  # Only a title may stand above the header.
                break
        return None

    table = _table_of(graph, "pairs", given, find_header, encoding)
    positions = _terminal_columns(table.names)
    if not positions and len(table.columns) != 2:
        raise InputError(f"{table.title}: expected the columns source,sink")
    if not positions and table.names:
        warn(graph.team, f"{table.title}: the columns {','.join(table.names)!r} are taken for source,sink")
    source, sink = positions or (0, 1)
    ids = [table.texts(source, "source"), table.texts(sink, "sink")]
    terminals = np.column_stack([named_vertices(graph, texts) for texts in ids])
    if np.any(terminals < 0):
        row, end = np.argwhere(terminals < 0)[0].tolist()
        message = f"{('source', 'sink')[end]} {ids[end][row]!r} is not a vertex of the graph"
        is_header = table.is_text and not table.names and row == 0
        raise table.error(row, f"{message}; a header must be source,sink" if is_header else message)
    if np.any(terminals[:, 0] == terminals[:, 1]):
        row = int(np.argmax(terminals[:, 0] == terminals[:, 1]))
        raise table.error(row, f"{ids[0][row]!r} is both source and sink")
    names: list[str] = []
    for k, name in enumerate(table.names or ["source", "sink"]):  # Each column needs a name of its own.
        names += unused_names([name or f"column_{k + 1}"], [*names, *ANSWER_COLUMNS])
    return Questions("pairs", dict(zip(names, table.columns, strict=True)), terminals)


def read_scenarios(
    graph: GraphRecord, given: Any, encoding: str | None = None, decimal: str | None = None
) -> Questions:
    """Return the scenarios in a file, a table or a mapping, in the order in which their names first appear.

    A mapping takes each scenario's name to a mapping from keys or arcs to capacities. Raise an InputError
    that names a faulty row.
    """

    def find_header(rows: list[list[str]]) -> int | None:
        full_rows = (k for k, row in enumerate(rows) if len(row) > 2)
        first = next(full_rows, None)
        return None if first is None or any(is_number(field.encode()) for field in rows[first]) else first

    all_names: list[Any] = []
    if isinstance(given, Mapping) and all(isinstance(changes, Mapping) for changes in given.values()):
        all_names = list(given)  # A scenario may change nothing.
        given = [(name, *change) for name, changes in given.items() for change in changes.items()]
    table = _table_of(graph, "scenarios", given, find_header, encoding)
    sample = [list(map(str, column[:SAMPLE_ROWS])) for column in table.columns]
    with graph.team.agreement():
        chosen: Any = None
        if graph.team.rank == 0:  # so that each warning appears once
            chosen = choose_columns(graph, table.title, table.names, sample, len(sample), SCENARIO_NAMES)
    chosen = graph.team.broadcast(chosen)
    table.texts(chosen.group, "scenario's name")
    number_of = {name: k for k, name in enumerate(dict.fromkeys([*all_names, *table.columns[chosen.group]]))}
    _warn_of_similar_names(graph, table, number_of)
    capacities = table.capacities(chosen.capacity, decimal)
    identifiers = tuple(np.array(table.texts(k, "row or arc"), object) for k in chosen.identifiers)
    if len(identifiers) == 1 and chosen.key_column is None:
        identifiers = (_arc_numbers(table, identifiers[0]),)
    changes = Batch(0, table.location, table.positions, identifiers, key_column=chosen.key_column)
    arcs, rows = ArcFinder(graph).arcs_of(changes)
    scenario = np.array([number_of[name] for name in table.columns[chosen.group]])[rows]
    order = np.argsort(scenario, kind="stable")
    return Questions(
        "scenarios",
        {"scenario": list(number_of)},
        offsets=offsets_of(np.bincount(scenario, minlength=len(number_of))),
        arcs=arcs[order],
        capacities=capacities[rows[order]],
    )


def _warn_of_similar_names(graph: GraphRecord, table: SmallTable, names: Iterable[Any]) -> None:
    """Warn if the distinct names of two scenarios differ only in case, in encoding or in a closing point."""
    first_spelling: dict[str, Any] = {}
    for name in names:
        plain = unicodedata.normalize("NFKC", str(name)).casefold().strip().rstrip(".")
        if (other := first_spelling.setdefault(plain, name)) != name:
            warn(graph.team, f"{table.title}: {other!a} and {name!a} are taken for two scenarios")
            return


def _arc_numbers(table: SmallTable, texts: Array) -> Array:
    """Return the numbers of arcs that some texts spell, or raise an InputError that names a faulty row."""
    for row, text in enumerate(texts):
        if not text.removeprefix("-").isdecimal() or len(text) > 18:
            raise table.error(
                row, f"{text!r} is not the number of an arc: to name rows by their ids, pass --key"
            )
    return np.array(list(map(int, texts)), np.int64)
