"""Deciding which columns of a table hold the tail, the head and the capacity.

The decision rests on the columns' names and their first values, and is the same for text files and for tables
in memory. Names are compared by their *key*, which `column_key` gives. A choice that is likely but uncertain
comes with a *doubt*, which is the text of a warning. One that could go either way raises an InputError.
"""

import itertools
import re
import unicodedata
from collections.abc import Sequence, Sized
from dataclasses import dataclass, field
from typing import NamedTuple

from mpiflow.errors import InputError
from mpiflow.graph.qualifiers import Qualifier, constraints_among, qualifiers_among
from mpiflow.graph.unnamed_constraints import LOWER_BOUND

Sample = Sequence[Sequence[str]]  # the first values of each column, as text

# The option with which a user settles the choice, as messages show it.
COLUMNS_OPTION = "--columns TAIL,HEAD,CAPACITY"

# The keys of a tail and a head that go together. An earlier pair wins over a later one.
_END_NAMES = (
    ("tail", "head"), ("source", "target"), ("source", "destination"), ("source", "dest"), ("source", "sink"),
    ("from", "to"), ("src", "dst"), ("src", "dest"), ("src", "tgt"), ("src", "trg"),
    ("origin", "destination"), ("start", "end"), ("u", "v"), ("i", "j"), ("node1", "node2"), ("id1", "id2"),
    ("fromnode", "tonode"), ("fromnodeid", "tonodeid"), ("fromid", "toid"), ("sourceid", "targetid"),
    ("srcnid", "dstnid"), ("initnode", "termnode"), ("row", "col"), ("orig", "dest"), ("origin", "dest"),
    ("init", "term"), ("begin", "end"), ("sender", "receiver"), ("sender", "recipient"),
    ("upstream", "downstream"), ("parent", "child"), ("von", "nach"), ("origen", "destino"), ("fbus", "tbus"),
    ("fnode", "tnode"), ("anode", "bnode"), ("nodea", "nodeb"), ("bus0", "bus1"), ("bus1", "bus2"),
    ("vertex1", "vertex2"), ("exporter", "importer"), ("payer", "payee"),
)  # fmt: skip
# Words beside the name of an end that confirm it, as in start_node, or that rule it out, as in start_time.
_VERTEX_WORD = re.compile(r"(node|vertex|bus|junction|station|zone)?(id|idx|index|no|nr|number)?")
_NOT_A_VERTEX = re.compile(r"time|date|year|day|hour|lat|lo?ng?$|longitude|^[xyz]$|elev|measure|pos|type")
_HEAD_NAMES = ("head", "target", "destination", "dest", "dst", "to")

# Keys that may name the capacity, from the most certain to the least.
_PLAIN_CAPACITY_NAMES = ("capacity", "capacities", "cap")
_CAPACITY = re.compile(r"capaci|kapa[zc]it|^cap(mw|gw|kw|mva|[kmg]bps|veh.*)$|^maxflow")
_WEIGHT_NAMES = ("weight", "w", "c", "value")
_CAPACITY_SYNONYM = re.compile(r"bandwidth|throughput|^(flow|line|thermal)?limit|^upper|^ub$|^rating")
_REVERSE_CAPACITY = re.compile(
    r"(reverse|rev|backward|back)(capacity|cap)|(capacity|cap)(reverse|rev|backward|back)"
)

# Keys of columns that hold no capacity, even if they hold numbers.
_ROW_INDEX = re.compile(
    r"|index|idx|unnamed\d*|indexlevel\d+|no|nr|(|f|g|e|o|object|edge|link|arc|row|ogcf)id"
)
_TIME = re.compile(
    r".*(timestamp|datetime|unixts|unixtime).*|ts|time|date|year|yr|quarter|month|week|day|hour|period"
    r"|(created|updated)(at|on)?"
)
_REMARK = re.compile(
    r"key|label|type|name|notes?|comments?|remarks?|description|geometry|geom|wkt|osmid|graphics"
)
# Keys of columns that are taken for the capacity only with a warning.
_OTHER_MEASURE = re.compile(
    r".*(length|distance|cost|time|duration|delay|latency|price|speed).*|len|dist|km|miles"
)

_DIGIT = re.compile(r"\d")
_NUMERIC = re.compile(r"[+-]?([\d.,' \u00a0\u202f]*\d[\d.,]*([ed][+-]?\d+)?|inf|infinity|nan|\u221e)", re.I)


@dataclass
class Columns:
    """The roles of a table's columns, each given by its position from 0, and the doubts about that choice."""

    tail: int
    head: int
    capacity: int | None = None  # None means that every capacity is 1
    reverse: int | None = None  # the capacity from head to tail
    lower: int | None = None  # the lower bounds that the user has named
    unnamed_lower: int | None = None  # what looks like lower bounds; they must all be 0
    key: int | None = None  # the rows' own ids
    qualifiers: list[Qualifier] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def used(self) -> list[int]:
        """The positions of all columns that must be read, in ascending order."""
        roles = self.tail, self.head, self.capacity, self.reverse, self.lower, self.unnamed_lower, self.key
        positions = {k for k in roles if k is not None}
        return sorted(positions.union(qualifier.column for qualifier in self.qualifiers))

    def described(self, names: Sequence[str] | None) -> dict[str, str | int | None]:
        """Return the column of each role for a report: its name, or else its position from 1, or None."""

        def name_or_position(k: int | None) -> str | int | None:
            if k is None:
                return None
            return names[k] if names and k < len(names) and names[k] else k + 1

        roles = {"tail": self.tail, "head": self.head, "capacity": self.capacity}
        if self.reverse is not None:
            roles["reverse_capacity"] = self.reverse
        if self.lower is not None:
            roles["lower"] = self.lower
        if self.key is not None:
            roles["key"] = self.key
        return {role: name_or_position(k) for role, k in roles.items()}


class NamedColumns(NamedTuple):
    """The columns that are used only if the user names them: each by name or by position from 1, or None."""

    key: str | int | None = None
    lower: str | int | None = None

    def given(self) -> dict[str, str | int]:
        """Return the user's name for the column of each role that has one."""
        return {role: name for role, name in self._asdict().items() if name is not None}

    def _positions(self, names: Sequence[str] | None) -> dict[str, int]:
        """Return the position, from 0, of the column for each role that is named. `names` is the header."""
        return {role: position_of(name, names) for role, name in self.given().items()}

    def hidden_in(self, names: Sequence[str]) -> list[str]:
        """Return a header with empty names for the named columns, so that no guess gives them other roles."""
        positions = self._positions(names).values()
        return ["" if k in positions else name for k, name in enumerate(names)]

    def add_to(self, columns: Columns, names: Sequence[str] | None) -> None:
        """Give the named columns their roles in `columns`. `names` is the table's header, if it has one."""
        positions = self._positions(names)
        for role, position in positions.items():
            if position == columns.capacity:
                raise InputError(
                    f"column {position + 1} is taken for the capacity, so --{role} cannot name it: choose "
                    f"the others with {COLUMNS_OPTION}"
                )
        columns.key, columns.lower = positions.get("key"), positions.get("lower")
        capacities = [k for k, name in enumerate(names or ()) if column_key(name) in _PLAIN_CAPACITY_NAMES]
        if columns.lower is not None and columns.lower in (
            columns.tail,
            columns.head,
            columns.reverse,
            *capacities,
        ):
            raise InputError(f"column {columns.lower + 1} has another role, so --lower cannot name it")
        columns.qualifiers = [one for one in columns.qualifiers if one.column not in positions.values()]


def column_key(name: bytes | str) -> str:
    """Return a column's name in lower case, without accents, spaces, punctuation or a unit in brackets."""
    text = name.decode(errors="replace") if isinstance(name, bytes) else name
    return re.sub(r"[(\[].*|[\W_]", "", unicodedata.normalize("NFKD", text.lower()))


def _quoted(names: Sequence[str], positions: Sequence[int]) -> str:
    """Return the names of the columns at `positions` for a message: quoted, shortened and with commas."""
    return ", ".join(repr(names[k][:60]) for k in positions)


def named_ends(keys: Sequence[str]) -> list[int] | None:
    """Return the positions of the tail and the head if two keys form a known pair, and otherwise None.

    Failing an exact pair, both keys may have the same prefix or suffix, as start_node and end_node do.
    """
    for tail, head in _END_NAMES:
        if tail in keys and head in keys:
            return [keys.index(tail), keys.index(head)]
    candidates = []
    for tail, head in _END_NAMES:
        if len(tail) == 1:  # A single letter occurs in too many other names.
            continue
        for k, key in enumerate(keys):
            prefix, found, suffix = key.partition(tail)
            if not found or (prefix and suffix):
                continue
            affix, head_key = prefix + suffix, prefix + head + suffix
            if head_key in keys and not _NOT_A_VERTEX.search(affix):
                candidates.append((not _VERTEX_WORD.fullmatch(affix), k, keys.index(head_key)))
    if not candidates:
        return None
    # An affix that speaks of vertices wins, and then the leftmost tail.
    _, tail_position, head_position = min(candidates)
    return [tail_position, head_position]


def names_a_capacity(key: str) -> bool:
    """Return whether a column's key is a usual name for a capacity or a weight."""
    return key in ("cap", *_WEIGHT_NAMES) or bool(_CAPACITY.search(key))


def may_affect_arcs(key: str) -> bool:
    """Return whether a table's column, given by the `key` of its name, could matter for the graph.

    It could if it may hold a tail, a head or a capacity, or if it qualifies a row, as a direction or a unit
    does. A column that only names a type is taken not to matter.
    """
    if any(key in pair for pair in _END_NAMES) or names_a_capacity(key):
        return True
    return any(qualifier.kind != "type" for qualifier in qualifiers_among([key], [key], None))


def is_counter(values: Sequence[str]) -> bool:
    """Return whether the texts are whole numbers that count up in steps of 1."""
    if not all(value.isdecimal() and len(value) < 20 for value in values):
        return False
    return all(int(later) == int(earlier) + 1 for earlier, later in itertools.pairwise(values))


def starts_with_row_ids(sample: Sample) -> bool:
    """Return whether the first column seems to identify the rows, and the next two to be the ends of arcs.

    Row ids never repeat, and true tails and heads have values in common.
    """
    if len(sample) < 3 or len(sample[0]) < 3 or len(set(sample[0])) < len(sample[0]):
        return False
    if list(sample[0][1:]) == list(sample[1][:-1]):  # The first two columns are the arcs of a path.
        return False
    ids, tails, heads = map(set, sample[:3])
    overlap = len(tails & heads) / max(min(len(tails), len(heads)), 1)
    if is_counter(sample[0]) and len(ids) > 4 and overlap >= 0.3:
        return True
    return overlap > 0 and ids.isdisjoint(tails | heads)


def position_of(wanted: str | int, names: Sequence[str] | None) -> int:
    """Return the position, from 0, of a column that the user gives by its name or by its position from 1.

    `names` is the table's header, if it has one.
    """
    name, names = str(wanted), list(names or [])
    keys = list(map(column_key, names))
    if name.isdecimal() and 0 < int(name[:9]) < 2**20:  # A larger number can only be a name.
        return int(name) - 1
    if name in names:
        return names.index(name)
    if column_key(name) in keys:
        return keys.index(column_key(name))
    raise InputError(f"no column is named {name!r}; the header is {','.join(names)[:200]!r}")


def given_columns(wanted: Sequence[str | int], names: Sequence[str] | None) -> Columns:
    """Return the columns that the user has chosen, by their names or by their positions from 1.

    `wanted` has the tail, the head, and optionally the capacity and the reverse capacity. `names` is the
    table's header, if it has one.
    """
    if isinstance(wanted, str) or not isinstance(wanted, Sized) or len(wanted) not in (2, 3, 4):
        raise InputError("--columns takes TAIL,HEAD[,CAPACITY[,REVERSE]], by name or by position from 1")
    names = list(names or [])
    keys = list(map(column_key, names))
    positions = [position_of(name, names) for name in wanted]
    capacity = positions[2] if len(positions) > 2 else None
    reverse = positions[3] if len(positions) > 3 else None
    # A user who names columns has seen the others, so among those only constraints raise a doubt.
    qualifiers = [
        qualifier._replace(may_warn=False)
        for qualifier in qualifiers_among(names, keys, None)
        if qualifier.column not in positions
    ]
    qualifiers += constraints_among(names, keys, positions)
    return Columns(positions[0], positions[1], capacity, reverse, qualifiers=qualifiers)


def _have_common_values(sample: Sample, positions: Sequence[int]) -> bool:
    """Return whether some value that is not empty occurs in both of the two columns at `positions`."""
    one, other = positions
    return bool((set(sample[one]) & set(sample[other])) - {""})


def guessed_columns(names: Sequence[str], sample: Sample) -> Columns:
    """Guess the roles of a table's columns from their names and first values.

    Without a known pair of names, the tail and the head are the first two columns that are not named like a
    row index, a capacity or a time. Raise an InputError if that guess seems wrong.
    """
    keys = list(map(column_key, names))
    if ends := named_ends(keys):
        return guess_remaining_columns(Columns(ends[0], ends[1]), names, sample)
    possible = [
        k for k, key in enumerate(keys) if not _ROW_INDEX.fullmatch(key) and not names_a_capacity(key)
    ]
    without_times = [k for k in possible if not _TIME.fullmatch(keys[k])]
    if len(without_times) >= 2:
        possible = without_times
    ends = possible[:2] if len(possible) >= 2 else [0, 1]
    if len(possible) > 2 and starts_with_row_ids([sample[k] for k in possible]):
        raise InputError(
            f"{_quoted(names, possible[:1])} may number the rows: name the columns with {COLUMNS_OPTION}"
        )
    if (
        len(keys) < 2
        or keys[ends[0]] in _HEAD_NAMES
        or any(keys[k] in ("capacity", "cap", *_WEIGHT_NAMES) for k in ends)
    ):
        raise InputError(f"cannot tell the tail and head columns: name them with {COLUMNS_OPTION}")
    columns = Columns(ends[0], ends[1])
    # Flow passes through vertices, so the true tails and heads have some values in common.
    rivals = [pair for pair in itertools.pairwise(possible[1:]) if _have_common_values(sample, pair)]
    if rivals and not _have_common_values(sample, ends):
        columns.doubts.append(
            f"{_quoted(names, ends)} are taken for the tail and the head, but {_quoted(names, rivals[0])} "
            f"look more like them: name the columns with {COLUMNS_OPTION}"
        )
    return guess_remaining_columns(columns, names, sample)


def guess_remaining_columns(columns: Columns, names: Sequence[str], sample: Sample) -> Columns:
    """Guess the capacity and the other roles among the columns other than the tail and the head.

    `columns` is filled in place, and returned.
    """
    keys = {k: column_key(name) for k, name in enumerate(names) if k not in (columns.tail, columns.head)}
    columns.qualifiers = qualifiers_among(names, [keys.get(k, "") for k in range(len(names))], sample)
    columns.reverse = next((k for k, key in keys.items() if _REVERSE_CAPACITY.fullmatch(key)), None)
    columns.unnamed_lower = next((k for k, key in keys.items() if LOWER_BOUND.fullmatch(key)), None)
    unused = {k: key for k, key in keys.items() if k not in columns.used}
    columns.capacity, doubt = _guess_capacity(unused, names, sample)
    taken = columns.tail, columns.head, columns.capacity
    columns.qualifiers += constraints_among(names, list(map(column_key, names)), taken)
    if doubt:
        columns.doubts.append(f"{doubt}: name the columns with {COLUMNS_OPTION}")
    return columns


def _guess_capacity(keys: dict[int, str], names: Sequence[str], sample: Sample) -> tuple[int | None, str]:
    """Return the position of the likeliest column of capacities, or None, and a warning, which may be empty.

    `keys` maps the positions of the columns that have no role yet to their keys. A name that says "capacity"
    is best, then one like "weight", then a synonym like "bandwidth", and last any column of numbers. Raise an
    InputError if nothing decides between several columns.
    """
    plain = [k for k, key in keys.items() if key in _PLAIN_CAPACITY_NAMES]
    capacities = plain or [k for k, key in keys.items() if _CAPACITY.search(key)]
    weights = [k for name in _WEIGHT_NAMES for k, key in keys.items() if key == name]
    synonyms = [k for k, key in keys.items() if _CAPACITY_SYNONYM.search(key)]
    not_ruled_out = [
        k for k, key in keys.items() if not any(kind.fullmatch(key) for kind in (_ROW_INDEX, _TIME, _REMARK))
    ]
    numeric = [k for k in not_ruled_out if any(map(_NUMERIC.fullmatch, sample[k]))]

    if len(capacities) > 1 and (plain or weights):
        return (plain or weights)[0], f"any of {_quoted(names, capacities)} could be the capacity"
    candidates = capacities or weights[:1] or synonyms or numeric
    if len(candidates) > 1:
        raise InputError(
            f"any of {_quoted(names, candidates)} could be the capacity: say which with {COLUMNS_OPTION}"
        )
    if not candidates:
        # A column that starts empty, or with digits among other text, may be meant to hold the capacities.
        unread = [k for k in not_ruled_out if not any(sample[k]) or any(map(_DIGIT.search, sample[k]))]
        if not unread:
            return None, ""
        return None, f"every capacity is 1, since the first values of {_quoted(names, unread)} are no numbers"
    chosen, shown = candidates[0], _quoted(names, candidates)
    if weights and synonyms and not capacities:
        return chosen, f"{shown} is taken for the capacity, and not {_quoted(names, synonyms)}"
    if not (capacities or weights or synonyms) and _OTHER_MEASURE.fullmatch(keys[chosen]):
        return chosen, f"{shown} is taken for the capacity, for want of a likelier column"
    return chosen, ""
