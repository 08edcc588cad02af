"""Arcs from columns in memory, with the table's own ids."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, narrowed
from mpiflow.errors import InputError, warn
from mpiflow.graph.checks import capacity_array, check_capacities, whole_numbers
from mpiflow.graph.columns import SETTLE, Columns, column_key, given_columns, guessed_columns, is_undirected
from mpiflow.graph.ids import renumber
from mpiflow.parallel.team import Team

LOWER_BOUNDS = "mpiflow has no lower bounds on arcs; to ignore them, name the other columns with --columns"
SAMPLE_ROWS = 400


def with_opposites(
    tail: Array, head: Array, capacity: Array, back: Array, negative_is_none: bool
) -> tuple[Array, Array, Array]:
    """Follow each arc, loops aside, with its opposite, of the capacity `back`."""
    kept = np.c_[np.ones(len(tail), np.bool_), tail != head]
    capacities = np.c_[capacity, back]
    if negative_is_none:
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


def _values(table: Any, name: Any, stop: int | None = None) -> Array:
    try:
        column = table[name]
        if stop is not None:
            column = getattr(column, "iloc", column)[:stop]
        # numpy would turn a list's large integers into floats, and its numbers among strings into text.
        values = np.array(column, object) if isinstance(column, list | tuple) else np.asarray(column)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"column {name!r} is not a column of values: {error}") from None
    if values.ndim != 1:
        raise InputError(f"column {name!r} must be one-dimensional")
    return values


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value


def sample_of(table: Any) -> list[list[str]]:
    """The first values of each column, as a text file would have them."""

    def texts(name: Any) -> list[str]:
        values = _values(table, name, SAMPLE_ROWS)
        is_scalar = values.dtype.kind not in "MmV"
        return ["" if not is_scalar or np.ndim(one) or _is_missing(one) else str(one) for one in values]

    return [texts(name) for name in column_names(table)]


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


def _ids(values: Array, name: Any, first_row: int) -> Array:
    if values.dtype.kind in "fO":
        missing = np.isnan(values) if values.dtype.kind == "f" else list(map(_is_missing, values))
        if np.any(missing):
            raise InputError(f"row {first_row + int(np.argmax(missing))}: column {name!r} has no value")
    if values.dtype == object:
        if all(isinstance(one, int | np.integer | float) for one in values):
            values = np.array(values.tolist())
        elif all(isinstance(one, str | bytes | int | np.integer) for one in values):
            return np.array([one if isinstance(one, bytes) else str(one).encode() for one in values], "S")
    if values.dtype.kind in "UTS":
        return (
            values if values.dtype.kind == "S" else np.array([one.encode() for one in values.tolist()], "S")
        )
    if values.dtype.kind not in "iuf" or values.dtype.kind == "f" and np.any(np.abs(values) > 2**53):
        raise InputError(f"column {name!r} must hold strings, or integers that fit 64 bits with a sign")
    return narrowed(whole_numbers(values, f"column {name!r}"))


def arcs_in(
    table: Any, names: list[Any], columns: Columns, first_row: int
) -> tuple[Array, Array, Array, Array | None]:
    """The ids of tails and heads, the capacities, and if the table tells, those from head to tail."""

    def numbers(k: int, optional: bool = False) -> Array:
        values = _values(table, names[k])
        if optional and values.dtype.kind in "fO":
            values = np.array([-1 if _is_missing(one) else one for one in values], values.dtype)
        elif values.dtype == object and any(isinstance(one, str | bytes) for one in values):
            raise InputError(f"column {names[k]!r} must hold numbers, not text")
        return narrowed(capacity_array(values, f"column {names[k]!r}"))

    tail, head = (_ids(_values(table, names[k]), names[k], first_row) for k in (columns.tail, columns.head))
    optional, back = columns.reverse is not None, None
    capacity = (
        np.ones(len(tail), np.int32) if columns.capacity is None else numbers(columns.capacity, optional)
    )
    if not optional:
        check_capacities(capacity, lambda row: f"row {first_row + row}")
    if columns.lower is not None and np.any(bounded := numbers(columns.lower, optional=True) > 0):
        raise InputError(f"row {first_row + int(np.argmax(bounded))}: {LOWER_BOUNDS}")
    if columns.reverse is not None:
        back = numbers(columns.reverse, optional=True)
    elif columns.direction is not None:
        words, key = (
            _values(table, names[columns.direction]).astype(str),
            column_key(str(names[columns.direction])),
        )
        two_way = np.isin(words, [word for word in np.unique(words) if is_undirected(word, key)])
        back = np.where(two_way, capacity, -1) if two_way.any() and len(words) == len(capacity) else None
    if not len(tail) == len(head) == len(capacity) == len(capacity if back is None else back):
        raise InputError("the columns differ in length")
    return tail, head, capacity, back


def alike(team: Team, pieces: list[Array]) -> list[Array]:
    """Collective. Ids as text on all ranks if any rank has some."""
    named = team.any(any(piece.dtype.kind == "S" and len(piece) for piece in pieces))
    return [
        piece.astype("S") if named else piece if len(piece) else np.empty(0, np.int32) for piece in pieces
    ]


def _for_programs(message: str) -> str:
    return message.replace(SETTLE, "columns=(tail, head, capacity)").replace("--columns", "`columns`")


def table_arcs(team: Team, table: Any, wanted: Any) -> tuple[Array, Array, Array, Array]:
    """Collective. Tails and heads as vertex numbers, capacities, and this rank's share of the ids."""
    with team.agreement():
        names = column_names(table)
        sample = sample_of(table)
        rows = len(_values(table, names[0])) if names else 0
    if not team.agree(list(map(str, names))):
        raise InputError("the table must have the same columns on all ranks")
    # All ranks choose alike, from the first slice that has rows.
    offsets = team.offsets(rows)
    speaker = int(np.argmax(offsets[1:] > 0))
    sample = team.gather(sample if team.rank == speaker else [])[speaker]
    try:
        columns = choose_columns(names, sample, wanted)
    except InputError as error:
        raise InputError(_for_programs(str(error))) from None
    for doubt in columns.doubts:
        warn(team, _for_programs(doubt))
    with team.agreement():
        tail, head, capacity, back = arcs_in(table, names, columns, int(offsets[team.rank]))
    ends = alike(team, [tail, head])
    ids = renumber(team, ends)
    if back is None:
        return ends[0], ends[1], capacity, ids
    return *with_opposites(ends[0], ends[1], capacity, back, negative_is_none=True), ids
