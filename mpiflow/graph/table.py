"""Arcs from columns in memory, with the table's own ids."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, narrowed
from mpiflow.errors import InputError, warn
from mpiflow.graph.cells import RowError, ids_in, numbers_in, values_of, words_of
from mpiflow.graph.checks import capacity_array, has_long_integers
from mpiflow.graph.columns import (
    SETTLE,
    Columns,
    column_key,
    given_columns,
    guessed_columns,
    named_ends,
    names_a_capacity,
)
from mpiflow.graph.ids import renumber
from mpiflow.graph.names import doubts_about, unified
from mpiflow.graph.qualifiers import two_way_rows
from mpiflow.parallel.team import Team

LOWER_BOUNDS = "mpiflow has no lower bounds on arcs; to ignore them, name the other columns with --columns"
SAMPLE_ROWS = 400


class Rows(NamedTuple):
    tail: Array
    head: Array
    capacity: Array
    back: Array | None  # the capacity from head to tail; negative where there is none
    has_long_integers: bool  # among the capacities as they were given
    doubts: dict[str, tuple[int, str]]  # the first row and message for each column


def with_opposites(
    tail: Array, head: Array, capacity: Array, back: Array | None, undirected: bool
) -> tuple[Array, Array, Array]:
    """Follow each arc, loops aside, with its opposite, of the capacity `back`. A negative one means no arc,
    or if `undirected`, the same capacity as there."""
    kept = np.c_[np.ones(len(tail), np.bool_), tail != head]
    capacities = np.c_[
        capacity, capacity if back is None else np.where(back < 0, capacity, back) if undirected else back
    ]
    if back is not None:
        kept &= ~(capacities < 0)
    return np.c_[tail, head][kept], np.c_[head, tail][kept], capacities[kept]


def column_names(table: Any) -> list[Any]:
    names = table.keys() if isinstance(table, Mapping) else getattr(table, "column_names", None)
    if names is None and (names := getattr(table, "columns", None)) is None:
        raise InputError(
            f"expected a pandas, Polars or Arrow table or a dict of columns, not {type(table).__name__}"
        )
    if len(set(names)) < len(names):
        raise InputError("two columns of the table have the same name")
    return list(names)


def _with_index(table: Any, wanted: Any) -> Any:
    """A pandas table with its index as columns, where that holds the ends."""
    if not hasattr(table, "reset_index") or not hasattr(table, "columns"):
        return table
    keys = [column_key(str(name)) for name in table.columns]
    levels = {
        f"level_{k}" if name is None else name: table.index.get_level_values(k).to_series()
        for k, name in enumerate(table.index.names)
        if name not in table.columns
    }
    if wanted is not None:
        is_needed = isinstance(wanted, list | tuple) and any(name in levels for name in wanted)
    else:
        is_named = named_ends([*(column_key(str(name)) for name in levels), *keys])
        has_no_ends = sum(not names_a_capacity(key) for key in keys) < 2 <= len(levels) + len(keys) - 1
        is_needed = not named_ends(keys) and bool(
            is_named or has_no_ends and (len(levels) > 1 or table.index.name)
        )
    if not is_needed:
        return table
    columns = {name: table[name] for name in column_names(table)}
    return levels | columns if wanted is None else columns | levels


def sample_of(table: Any, names: Sequence[Any]) -> list[list[str]]:
    """The first values of each column, as a text file would have them. A column may hold anything."""

    def texts(name: Any) -> list[str]:
        try:
            values = values_of(getattr(table[name], "iloc", table[name])[:SAMPLE_ROWS], name)
        except Exception:  # every library has its own way to refuse a type
            return []
        return ["time"] * len(values) if values.dtype.kind in "Mm" else words_of(values).tolist()

    return list(map(texts, names))


def choose_columns(names: list[Any], sample: list[list[str]], wanted: Sequence[str | int] | None) -> Columns:
    texts = list(map(str, names))
    if len(names) < 2:
        raise InputError("a table of arcs needs at least two columns")
    if wanted is not None:
        columns = given_columns(wanted, texts)
    elif texts in (["0", "1"], ["0", "1", "2"]):
        columns = Columns(0, 1, 2 if len(names) > 2 else None)
    else:
        columns = guessed_columns(texts, sample)
    if max(columns.tail, columns.head, columns.capacity or 0, columns.reverse or 0) >= len(names):
        raise InputError(f"the table has only {len(names)} columns")
    return columns


def arcs_in(table: Any, names: list[Any], columns: Columns) -> Rows:
    """With the table's own ids. A fault in a row is a `RowError`."""
    values = {k: values_of(table[names[k]], names[k]) for k in columns.used}
    if len(set(map(len, values.values()))) > 1:
        raise InputError("the columns differ in length")
    long_integers, doubts = False, dict[str, tuple[int, str]]()

    def numbers(k: int, optional: bool) -> Array:
        nonlocal long_integers
        given = numbers_in(values[k], names[k], optional)
        long_integers |= has_long_integers(given)
        return narrowed(capacity_array(given, f"column {names[k]!r}"))

    def note(row: int, kind: str, message: str) -> None:
        doubts.setdefault(kind, (row, message))

    tail, head = (ids_in(values[k], names[k]) for k in (columns.tail, columns.head))
    optional, back = columns.reverse is not None, None
    capacity = (
        np.ones(len(tail), np.int32) if columns.capacity is None else numbers(columns.capacity, optional)
    )
    if not optional and not capacity.min(initial=0) >= 0:
        row = np.argmin(capacity >= 0)
        raise RowError(
            row, f"capacity {capacity[row]} is {'negative' if capacity[row] < 0 else 'not a number (NaN)'}"
        )
    if columns.lower is not None and np.any(bounded := numbers(columns.lower, optional=True) > 0):
        raise RowError(np.argmax(bounded), LOWER_BOUNDS)
    two_way = two_way_rows(columns.qualifiers, lambda k: words_of(values[k]), note)
    if columns.reverse is not None:
        back = numbers(columns.reverse, optional=True)
    elif two_way is not None:
        back = np.where(two_way, capacity, -1)
    return Rows(tail, head, capacity, back, long_integers, doubts)


def alike(team: Team, pieces: list[Array]) -> list[Array]:
    """Collective. Ids as text on all ranks if any rank has some."""
    named = team.any(any(piece.dtype.kind == "S" and len(piece) for piece in pieces))
    return [
        piece.astype("S") if named else piece if len(piece) else np.empty(0, np.int32) for piece in pieces
    ]


def _for_programs(message: str) -> str:
    message = message.replace(SETTLE, "columns=(tail, head, capacity)").replace("--columns", "`columns`")
    return message.replace("--undirected", "undirected=True")


def table_arcs(team: Team, table: Any, wanted: Any, undirected: bool) -> tuple[Rows, Array]:
    """Collective. The arcs between vertex numbers, and this rank's share of the ids."""
    with team.agreement():
        table = _with_index(table, wanted)
        names = column_names(table)
        if not all(isinstance(table[name], Sized) for name in names[:1]):
            raise InputError(f"column {names[0]!r} is not a column of values")
        num_rows = len(table[names[0]]) if names else 0
    if not team.agree(sorted(map(str, names))):
        raise InputError("the table must have the same columns on all ranks")
    # All ranks choose alike, from the first slice that has rows, and take its order of the columns.
    offsets, by_text = team.offsets(num_rows), {str(name): name for name in names}
    speaker = int(np.argmax(offsets[1:] > 0))
    order, sample = team.gather(
        (list(by_text), sample_of(table, names)) if team.rank == speaker else ([], [])
    )[speaker]
    names, first_row = [by_text[text] for text in order], int(offsets[team.rank])
    with team.agreement():
        try:
            columns = choose_columns(names, sample, wanted)
            rows = arcs_in(table, names, columns)
        except InputError as error:
            error = error.placed("", first_row) if isinstance(error, RowError) else error
            raise InputError(_for_programs(str(error))) from None
    ends = alike(team, [rows.tail, rows.head])
    ids = unified(team, renumber(team, ends), ends, keep_spelling=True)
    found = {kind: f"row {first_row + row}: {message}" for kind, (row, message) in rows.doubts.items()}
    for doubt in (*columns.doubts, *first_doubts(team, found, undirected), *doubts_about(team, ids)):
        warn(team, _for_programs(doubt))
    tail, head, capacity, back = *ends, rows.capacity, rows.back
    if undirected or back is not None:
        tail, head, capacity = with_opposites(tail, head, capacity, back, undirected)
    return rows._replace(tail=tail, head=head, capacity=capacity, back=None), ids


def first_doubts(team: Team, own: dict[str, str], undirected: bool = False) -> list[str]:
    """Collective. Of each kind of doubt, that of the lowest rank."""
    found = {kind: one for some in team.gather(own)[::-1] for kind, one in some.items()}
    return [one for one in found.values() if not (undirected and "--undirected" in one)]
