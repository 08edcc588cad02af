"""Taking arcs from the rows of a table in memory: a pandas, Polars or Arrow table, or a dict of columns.

The readers of Parquet and JSON files use these functions too. A *doubt* is the text of a warning to the user.
"""

from collections.abc import Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, narrowed
from mpiflow.errors import InputError, warn
from mpiflow.graph.checks import capacity_array, has_long_integers
from mpiflow.graph.columns import (
    COLUMNS_OPTION,
    Columns,
    NamedColumns,
    column_key,
    given_columns,
    guessed_columns,
    named_ends,
    names_a_capacity,
)
from mpiflow.graph.constraints import first_faulty_lower_bound
from mpiflow.graph.ids import renumber
from mpiflow.graph.names import doubts_about_names, merge_spellings
from mpiflow.graph.qualifiers import two_way_rows
from mpiflow.graph.rows import BACKWARD, FORWARD, Keys, TableFacts
from mpiflow.graph.table_values import RowError, ids_in, numbers_in, values_of, words_of
from mpiflow.parallel.team import Team

LOWER_BOUNDS_MESSAGE = (
    "the table seems to have lower bounds: name their column with --lower, or to ignore them, name the other "
    "columns with --columns"
)
# The columns' roles are guessed from this many rows. More rows give a safer guess, but take longer.
SAMPLE_ROWS = 400


class Rows(NamedTuple):
    """The arcs in some rows of a table, and what was noticed while they were read."""

    tail: Array
    head: Array
    capacity: Array
    back: Array | None  # the capacity from head to tail; negative where there is none
    has_long_integers: bool  # whether a given capacity is an integer that would lose digits as a float
    doubts: dict[str, tuple[int, str]]  # the first doubtful row and its warning, by the name of the column
    keys: Array | None  # the values in the column of keys, if one is named
    lower: Array | None  # each row's lower bound, if such a column is named


def with_opposites(
    tail: Array, head: Array, capacity: Array, back: Array | None, undirected: bool
) -> tuple[Array, Array, Array, Array]:
    """Return the tails, heads and capacities of the arcs, with each arc but a loop followed by its opposite.

    A fourth array has the `TableFacts.directions` of the given arcs. The opposite has the capacity `back`, or
    the arc's own if `back` is None. If `back` is given, a negative capacity in either direction means that
    there is no such arc, except that with `undirected` a negative `back` stands for the arc's own capacity.
    """
    is_kept = np.c_[np.ones(len(tail), np.bool_), tail != head]
    if back is None:
        capacities = np.c_[capacity, capacity]
    else:
        capacities = np.c_[capacity, np.where(back < 0, capacity, back) if undirected else back]
        is_kept &= ~(capacities < 0)
    directions = is_kept @ np.array([FORWARD, BACKWARD], np.uint8)
    return np.c_[tail, head][is_kept], np.c_[head, tail][is_kept], capacities[is_kept], directions


def column_names_of(table: Any) -> list[Any]:
    """Return the names of a table's columns. Raise an InputError if it is no table, or a name repeats."""
    names = table.keys() if isinstance(table, Mapping) else getattr(table, "column_names", None)
    if names is None:
        names = getattr(table, "columns", None)
    if names is None:
        raise InputError(
            f"expected a pandas, Polars or Arrow table or a dict of columns, not {type(table).__name__}"
        )
    if len(set(names)) < len(names):
        raise InputError("two columns of the table have the same name")
    return list(names)


def _index_holds_ends(table: Any, index_names: list[Any]) -> bool:
    """Guess whether the tails or the heads of a pandas table are in its index rather than its columns."""
    keys = [column_key(str(name)) for name in table.columns]
    index_keys = [column_key(str(name)) for name in index_names]
    if named_ends(keys):
        return False
    if named_ends(index_keys + keys):
        return True
    columns_lack_ends = sum(not names_a_capacity(key) for key in keys) < 2
    is_wide_enough = len(index_keys) + len(keys) >= 3
    # A single index without a name probably just numbers the rows.
    return columns_lack_ends and is_wide_enough and bool(len(index_keys) > 1 or table.index.name)


def _with_index_as_columns(table: Any, wanted: Any, named: NamedColumns) -> Any:
    """Return a pandas table as a dict of columns that includes its index, if the index is needed.

    It is needed if the user's `wanted` or `named` columns include a part of it, or if none are wanted and it
    seems to hold the ends of the arcs. In any other case the table is returned as it is.
    """
    if not hasattr(table, "reset_index") or not hasattr(table, "columns"):
        return table
    index_columns = {
        f"level_{k}" if name is None else name: table.index.get_level_values(k).to_series()
        for k, name in enumerate(table.index.names)
        if name not in table.columns
    }
    if wanted is None:
        is_needed = _index_holds_ends(table, list(index_columns))
    else:
        is_needed = isinstance(wanted, list | tuple) and any(name in index_columns for name in wanted)
    if not is_needed and not any(name in index_columns for name in named):
        return table
    columns = {name: table[name] for name in column_names_of(table)}
    # A guess prefers the first columns, whereas positions that the user gives must keep their meaning.
    return index_columns | columns if wanted is None else columns | index_columns


def sample_of(table: Any, names: Sequence[Any]) -> list[list[str]]:
    """Return the first values of each named column, as the strings that a text file would have.

    A column may hold anything. One that cannot be converted gives no values.
    """

    def first_texts(name: Any) -> list[str]:
        try:
            by_position = getattr(table[name], "iloc", table[name])  # pandas may otherwise slice by label
            values = values_of(by_position[:SAMPLE_ROWS], name)
        except Exception:  # Every library has its own way to refuse a type.
            return []
        if values.dtype.kind in "Mm":  # Dates and durations must not pass for numbers.
            return ["time"] * len(values)
        return words_of(values).tolist()

    return list(map(first_texts, names))


def choose_columns(
    names: list[Any], sample: list[list[str]], wanted: Sequence[str | int] | None, named: NamedColumns
) -> Columns:
    """Return the roles of a table's columns: those `wanted` or else a guess, and those `named`."""
    texts = list(map(str, names))
    if len(names) < 2:
        raise InputError("a table of arcs needs at least two columns")
    if wanted is not None:
        columns = given_columns(wanted, texts)
    elif texts in (["0", "1"], ["0", "1", "2"]):  # pandas numbers columns that have no names
        columns = Columns(0, 1, 2 if len(names) > 2 else None)
    else:
        columns = guessed_columns(named.hidden_in(texts), sample)
    named.add_to(columns, texts)
    if max(columns.used) >= len(names):
        raise InputError(f"the table has only {len(names)} columns")
    return columns


def arcs_of_table(table: Any, names: list[Any], columns: Columns) -> Rows:
    """Read the chosen `columns` of a table, and return its arcs with the table's own ids as their ends.

    A fault in a row raises a `RowError`.
    """
    values = {k: values_of(table[names[k]], names[k]) for k in columns.used}
    if len(set(map(len, values.values()))) > 1:
        raise InputError("the columns differ in length")
    saw_long_integers = False
    doubts: dict[str, tuple[int, str]] = {}

    def numbers(k: int, may_be_missing: bool, missing: int = -1) -> Array:
        """Return column k as capacities, with `missing` for a missing value if those are allowed."""
        nonlocal saw_long_integers
        given = numbers_in(values[k], names[k], may_be_missing, missing)
        saw_long_integers |= has_long_integers(given)
        return narrowed(capacity_array(given, f"column {names[k]!r}"))

    def note_doubt(row: int, kind: str, message: str) -> None:
        doubts.setdefault(kind, (row, message))

    tail, head = (ids_in(values[k], names[k]) for k in (columns.tail, columns.head))
    # Beside a reverse capacity, a missing or negative capacity means that only the opposite arc exists.
    has_reverse = columns.reverse is not None
    if columns.capacity is None:
        capacity = np.ones(len(tail), np.int32)
    else:
        capacity = numbers(columns.capacity, may_be_missing=has_reverse)
    if not has_reverse and not capacity.min(initial=0) >= 0:
        row = np.argmin(capacity >= 0)
        fault = "negative" if capacity[row] < 0 else "not a number (NaN)"
        raise RowError(row, f"capacity {capacity[row]} is {fault}")
    if columns.unnamed_lower is not None:
        has_lower_bound = numbers(columns.unnamed_lower, may_be_missing=True) > 0
        if has_lower_bound.any():
            raise RowError(np.argmax(has_lower_bound), LOWER_BOUNDS_MESSAGE)
    two_way = two_way_rows(columns.qualifiers, lambda k: words_of(values[k]), note_doubt)
    back = None
    if columns.reverse is not None:
        back = numbers(columns.reverse, may_be_missing=True)
    elif two_way is not None:
        back = np.where(two_way, capacity, -1)
    keys = None if columns.key is None else ids_in(values[columns.key], names[columns.key])
    lower = None if columns.lower is None else numbers(columns.lower, may_be_missing=True, missing=0)
    if lower is not None and (faulty := first_faulty_lower_bound(lower, capacity, back)):
        raise RowError(*faulty)
    return Rows(tail, head, capacity, back, saw_long_integers, doubts, keys, lower)


def with_common_id_type(team: Team, pieces: list[Array]) -> list[Array]:
    """Return the arrays of ids as names if any rank has a name, and otherwise as integers. Collective."""
    if team.any(any(piece.dtype.kind == "S" and len(piece) for piece in pieces)):
        return [piece.astype("S") for piece in pieces]
    return [piece if len(piece) else np.empty(0, np.int32) for piece in pieces]


def in_python_terms(message: str) -> str:
    """Return a message with the command line's options replaced by the arguments of `Graph`'s methods."""
    arguments = {
        COLUMNS_OPTION: "columns=(tail, head, capacity)",
        "--columns": "`columns`",
        "--undirected": "undirected=True",
        "--key": "`key`",
        "--lower": "`lower`",
        "--vertex-capacities": "`vertex_capacities`",
    }
    for option, argument in arguments.items():
        message = message.replace(option, argument)
    return message


def table_arcs(
    team: Team, table: Any, wanted: Any, named: NamedColumns, undirected: bool
) -> tuple[Rows, Array, TableFacts]:
    """Return the arcs in this rank's slice of a table, its share of the ids, and the rows' facts. Collective.

    The ends of the arcs are vertex numbers, and opposite arcs are already among them. `wanted` is the user's
    choice of columns, or None. Any doubts are logged as warnings.
    """
    with team.agreement():
        table = _with_index_as_columns(table, wanted, named)
        names = column_names_of(table)
        if names and not isinstance(table[names[0]], Sized):
            raise InputError(f"column {names[0]!r} is not a column of values")
        num_rows = len(table[names[0]]) if names else 0
    if not team.agree(sorted(map(str, names))):
        raise InputError("the table must have the same columns on all ranks")

    # All ranks must choose the same columns, so all use the order and the sample of the first rank with rows.
    offsets = team.offsets(num_rows)
    name_by_text = {str(name): name for name in names}
    sampling_rank = int(np.argmax(offsets[1:] > 0))
    offered = (list(name_by_text), sample_of(table, names)) if team.rank == sampling_rank else ([], [])
    order, sample = team.gather(offered)[sampling_rank]
    names = [name_by_text[text] for text in order]
    first_row = int(offsets[team.rank])
    with team.agreement():
        try:
            columns = choose_columns(names, sample, wanted, named)
            rows = arcs_of_table(table, names, columns)
        except InputError as error:
            error = error.with_location("", first_row) if isinstance(error, RowError) else error
            raise InputError(in_python_terms(str(error))) from None

    ends = with_common_id_type(team, [rows.tail, rows.head])
    ids = merge_spellings(team, renumber(team, ends), ends, keep_spelling=True)
    row_doubts = {kind: f"row {first_row + row}: {message}" for kind, (row, message) in rows.doubts.items()}
    for doubt in (
        *columns.doubts,
        *first_doubts(team, row_doubts, undirected),
        *doubts_about_names(team, ids),
    ):
        warn(team, in_python_terms(doubt))
    tail, head = ends
    capacity, directions, keys = rows.capacity, None, None
    if undirected or rows.back is not None:
        tail, head, capacity, directions = with_opposites(tail, head, capacity, rows.back, undirected)
    if rows.keys is not None and columns.key is not None:
        (values,) = with_common_id_type(team, [rows.keys])
        keys = Keys(team, order[columns.key], values, lambda row: f"row {first_row + row}")
    facts = TableFacts(directions, bool(undirected), order, keys)
    return rows._replace(tail=tail, head=head, capacity=capacity, back=None), ids, facts


def first_doubts(team: Team, own: dict[str, str], undirected: bool = False) -> list[str]:
    """Return one warning of each kind, taken from the lowest rank that has one. Collective.

    `own` maps kinds to this rank's warnings. With `undirected`, those that advise that option are dropped.
    """
    by_kind: dict[str, str] = {}
    for of_rank in reversed(team.gather(own)):
        by_kind.update(of_rank)
    return [doubt for doubt in by_kind.values() if not (undirected and "--undirected" in doubt)]
