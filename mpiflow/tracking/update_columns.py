"""Deciding what the columns in a table of changes to the capacities mean.

Such a table has a column that groups its rows, which is the epoch for `track` and the scenario for `batch`.
Next comes the arc, by its number, by the key of its row, or by its tail and head. Last is the new capacity.
"""

import re
from typing import NamedTuple

from mpiflow.errors import InputError, warn
from mpiflow.graph.columns import Columns, column_key, guess_remaining_columns, named_ends, names_a_capacity
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.team import Team

# The names that a grouping column may have, with its own name first and the others from best to worst. Like
# the names below, they are spelled as by `column_key`.
EPOCH_NAMES = ("epoch", "step", "timestep", "period", "time", "t", "round", "day", "hour")
SCENARIO_NAMES = ("scenario", "scenarioname", "scenarioid", "case", "contingency", "name")
# The names of columns that tell the time, and so cannot hold the capacity.
_TIME_NAMES = (
    *EPOCH_NAMES,
    "year",
    "quarter",
    "month",
    "week",
    "weekday",
    "date",
    "minute",
    "second",
    "shift",
    "slot",
)
# Words that suggest that a column holds a change of the capacity, rather than the new capacity.
_DIFFERENCE_WORDS = re.compile(
    r"delta|diff|change|increment|increase|decrease|adjust|added|reduction|offset|factor|percent|pct"
)
_ARC_NAMES = ("arc", "arcid", "arcindex", "edge", "edgeid", "edgeindex", "link", "linkid")


class ChangeColumns(NamedTuple):
    """The positions of the columns in a table of changes."""

    group: int
    identifiers: list[int]  # that of the arc's number or key, or those of its tail and head
    capacity: int
    key_column: str | None = None  # the column of the graph's table whose values the identifier has, if any

    @property
    def used(self) -> list[int]:
        """The positions of the grouping column, the identifiers and the capacity, in that order."""
        return [self.group, *self.identifiers, self.capacity]


def expected_columns(graph: GraphRecord, group: str = "epoch") -> str:
    """Return the words that tell which columns a table of changes to this graph should have."""
    identifier = graph.table.keys.column if graph.table.keys else "arc"
    return f"the columns {group},{identifier},capacity or {group},tail,head,capacity"


def choose_columns(
    graph: GraphRecord,
    location: str,
    names: list[str],
    sample: list[list[str]],
    width: int,
    group_names: tuple[str, ...] = EPOCH_NAMES,
) -> ChangeColumns:
    """Return the columns of a table of changes to `graph`, given some values of each in `sample`.

    They are found by their `names`, or else taken by position from rows of `width` fields. Warn of doubtful
    choices, and raise an InputError if the columns cannot be told or the capacity seems to be a difference.
    Messages start with `location`. Not collective.
    """
    try:
        columns, doubts = _by_name(graph, names, sample, group_names) or _by_position(
            names, width, group_names
        )
        name = names[columns.capacity] if names else ""
        # A "capacity change" is a difference, but a "changed capacity" is not.
        if _DIFFERENCE_WORDS.search(column_key(name)) and "changed" not in column_key(name):
            raise InputError(f"{name!r} seems to hold differences, but an update gives the new capacity")
        if len(columns.identifiers) == 1:
            key_column = key_column_for(graph, names[columns.identifiers[0]] if names else "")
            columns = columns._replace(key_column=key_column)
    except InputError as error:
        # Cut off the advice to name the columns with a flag, which does not apply to updates.
        problem = str(error).partition(": say which")[0]
        raise InputError(
            f"{location}: {problem}; expected {expected_columns(graph, group_names[0])}"
        ) from None
    for doubt in doubts:
        warn(Team(), f"{location}: {doubt}")
    return columns


def key_column_for(graph: GraphRecord, name: str) -> str | None:
    """Return the column of the graph's table to which the identifier of this `name` refers.

    None means that it holds the numbers of arcs. That is never so if the graph's table has a column of that
    name, whose values are probably meant. Raise an InputError if those values are not known.
    """
    keys, spelling = graph.table.keys, column_key(name)
    namesakes = [column for column in graph.table.column_names if spelling and column_key(column) == spelling]
    if not namesakes:
        return keys.column if keys and spelling != "arc" else None
    if keys and column_key(keys.column) == spelling:
        return keys.column
    if keys or not graph.origin:
        raise InputError(f"{name!r} is a column of the graph's table, but not its key")
    return namesakes[0]


def _first_known(keys: list[str], known: tuple[str, ...]) -> int | None:
    """Return the position in `keys` of the first of the `known` names that occurs there, or None."""
    return next((keys.index(key) for key in known if key in keys), None)


def _by_name(
    graph: GraphRecord, names: list[str], sample: list[list[str]], group_names: tuple[str, ...]
) -> tuple[ChangeColumns, list[str]] | None:
    """Find the columns by their `names`, and return them with warnings about doubtful choices.

    Return None if the names do not identify all of the columns.
    """
    keys = list(map(column_key, names))
    # The graph's key, or a column named just "arc", wins over a tail and a head. One such as "link id" does
    # not.
    certain_names = (column_key(graph.table.keys.column), "arc") if graph.table.keys else ("arc",)
    arc, ends = _first_known(keys, (*certain_names, *_ARC_NAMES)), named_ends(keys)
    if arc is None and not ends:
        # Failing those, a column that the graph's table has too is likely to identify the rows.
        shared = [key for key in map(column_key, graph.table.column_names) if key in keys]
        shared = [key for key in shared if key and key not in group_names and not names_a_capacity(key)]
        arc = keys.index(shared[0]) if len(shared) == 1 else None
    identifiers = [arc] if arc is not None and (keys[arc] in certain_names or not ends) else ends
    group = _first_known(["" if k == arc else key for k, key in enumerate(keys)], group_names)
    if group is None or not identifiers:
        return None
    times = [k for k, key in enumerate(keys) if key in _TIME_NAMES and k != group]
    # The capacity is chosen as in a table of arcs, with the names of the columns above blanked out.
    others = ["" if k in (group, arc, *(ends or ()), *times) else name for k, name in enumerate(names)]
    columns = guess_remaining_columns(Columns(-1, -1), others, sample)
    if columns.reverse is not None:
        raise InputError(
            f"{names[columns.reverse]!r} cannot be updated here: give the opposite arcs rows of their own"
        )
    # Cut off the advice to name the columns with a flag, which does not apply to updates.
    doubts = [doubt.partition(": name the columns")[0] for doubt in columns.doubts]
    doubts += [f"{one.name!r} is ignored" for one in columns.qualifiers if one.kind != "type"]
    for k in times if keys[group] in EPOCH_NAMES[1:] else ():
        if len(set(zip(sample[group], sample[k], strict=False))) > len(set(sample[group])):
            raise InputError(f"both {names[group]!r} and {names[k]!r} tell the time: make one column of them")
        doubts.append(f"{names[group]!r} is taken for the epoch, and {names[k]!r} is ignored")
    if columns.capacity is None:
        return None
    if not names_a_capacity(keys[columns.capacity]):
        doubts.append(f"{names[columns.capacity]!r} is taken for the new capacity")
    return ChangeColumns(group, identifiers, columns.capacity), doubts


def _by_position(
    names: list[str], width: int, group_names: tuple[str, ...]
) -> tuple[ChangeColumns, list[str]]:
    """Take three columns as group, arc and capacity, or four as group, tail, head and capacity.

    `names` is the header, or empty, and then `width` is the number of columns. Return the columns, and a
    warning if there is a header. Raise an InputError for any other number of columns, or if a known name
    stands in the position of another column.
    """
    width = len(names) or width
    if width not in (3, 4):
        raise InputError("cannot tell the columns")
    form = [group_names[0], *(["arc"] if width == 3 else ["tail", "head"]), "capacity"]
    keys = list(map(column_key, names))
    roles = dict.fromkeys(group_names, form[0]) | dict.fromkeys(_ARC_NAMES, "arc")
    roles |= {"": "index", "index": "index"}
    roles |= {key: "capacity" for key in keys if names_a_capacity(key)}
    roles |= {"tail": "tail", "head": "head"}
    if ends := named_ends(keys):
        roles |= {keys[ends[0]]: "tail", keys[ends[1]]: "head"}
    header = ",".join(names)[:100]
    if any(roles.get(key, role) != role for key, role in zip(keys, form, strict=False)):
        raise InputError(f"cannot tell the columns {header!r}")
    doubts = [f"the columns {header!r} are taken for {','.join(form)}"] if names else []
    return ChangeColumns(0, list(range(1, width - 1)), width - 1), doubts
