"""Which columns of a table hold the tail, the head and the capacity, by their names and first values."""

import itertools
import re
import unicodedata
from collections.abc import Sequence, Sized
from dataclasses import dataclass, field

from mpiflow.errors import InputError
from mpiflow.graph.constraints import LOWER_BOUND
from mpiflow.graph.qualifiers import Qualifier, constraints_among, qualifiers_among

Sample = Sequence[Sequence[str]]  # the first values of each column, as text

SETTLE = "--columns TAIL,HEAD,CAPACITY"

_END_NAMES = [
    pair.split()
    for pair in (
        "tail head, source target, source destination, source dest, source sink, from to, src dst, src dest, "
        "src tgt, src trg, origin destination, start end, u v, i j, node1 node2, id1 id2, fromnode tonode, "
        "fromnodeid tonodeid, fromid toid, sourceid targetid, srcnid dstnid, initnode termnode, row col, "
        "orig dest, origin dest, init term, begin end, sender receiver, sender recipient, "
        "upstream downstream, parent child, von nach, origen destino, fbus tbus, fnode tnode, anode bnode, "
        "nodea nodeb, bus0 bus1, bus1 bus2, vertex1 vertex2, exporter importer, payer payee"
    ).split(", ")
]
_VERTEX_WORD = re.compile(r"(node|vertex|bus|junction|station|zone)?(id|idx|index|no|nr|number)?")
_NOT_A_VERTEX = re.compile(r"time|date|year|day|hour|lat|lo?ng?$|longitude|^[xyz]$|elev|measure|pos|type")
_HEADS = ("head", "target", "destination", "dest", "dst", "to")
_INDEX = re.compile(r"|index|idx|unnamed\d*|indexlevel\d+|no|nr|(|f|g|e|o|object|edge|link|arc|row|ogcf)id")
_CAPACITY = re.compile(r"capaci|kapa[zc]it|^cap(mw|gw|kw|mva|[kmg]bps|veh.*)$|^maxflow")
_LIKE_A_CAPACITY = re.compile(r"bandwidth|throughput|^(flow|line|thermal)?limit|^upper|^ub$|^rating")
_USUAL = ("weight", "w", "c", "value")
_REVERSE = re.compile(r"(reverse|rev|backward|back)(capacity|cap)|(capacity|cap)(reverse|rev|backward|back)")
_TIME = re.compile(
    r".*(timestamp|datetime|unixts|unixtime).*|ts|time|date|year|yr|quarter|month|week|day|hour|period"
    r"|(created|updated)(at|on)?"
)
_REMARK = re.compile(
    r"key|label|type|name|notes?|comments?|remarks?|description|geometry|geom|wkt|osmid|graphics"
)
_MEASURE = re.compile(r".*(length|distance|cost|time|duration|delay|latency|price|speed).*|len|dist|km|miles")
_DIGIT = re.compile(r"\d")
_NUMERIC = re.compile(r"[+-]?([\d.,' \u00a0\u202f]*\d[\d.,]*([ed][+-]?\d+)?|inf|infinity|nan|\u221e)", re.I)


@dataclass
class Columns:
    """Positions from 0."""

    tail: int
    head: int
    capacity: int | None = None  # None: every capacity is 1
    reverse: int | None = None  # the capacity from head to tail
    lower: int | None = None  # lower bounds, which must all be 0
    qualifiers: list[Qualifier] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def used(self) -> list[int]:
        taken = self.tail, self.head, self.capacity, self.reverse, self.lower
        return sorted({*(k for k in taken if k is not None), *(one.column for one in self.qualifiers)})

    def described(self, names: Sequence[str] | None) -> dict[str, str | int | None]:
        """By name, or else by position from 1."""
        taken = {"tail": self.tail, "head": self.head, "capacity": self.capacity}
        taken |= {} if self.reverse is None else {"reverse_capacity": self.reverse}
        return {
            role: None if k is None else names[k] if names and k < len(names) and names[k] else k + 1
            for role, k in taken.items()
        }


def column_key(name: bytes | str) -> str:
    """A column's name without case, accents, punctuation, or a unit in brackets."""
    text = name.decode(errors="replace") if isinstance(name, bytes) else name
    return re.sub(r"[(\[].*|[\W_]", "", unicodedata.normalize("NFKD", text.lower()))


def _quoted(names: Sequence[str], positions: Sequence[int]) -> str:
    return ", ".join(repr(names[k][:60]) for k in positions)


def named_ends(keys: Sequence[str]) -> list[int] | None:
    """A known pair of names, perhaps with the same words around both, as in start_node and end_node."""
    for tail, head in _END_NAMES:
        if tail in keys and head in keys:
            return [keys.index(tail), keys.index(head)]
    found = []
    for tail, head in (pair for pair in _END_NAMES if len(pair[0]) > 1):
        for k, key in enumerate(keys):
            before, _, after = key.partition(tail)
            if tail in key and not (before and after) and before + head + after in keys:
                if not _NOT_A_VERTEX.search(before + after):
                    found.append(
                        (not _VERTEX_WORD.fullmatch(before + after), k, keys.index(before + head + after))
                    )
    return list(min(found)[1:]) if found else None


def names_a_capacity(key: str) -> bool:
    return key in ("cap", *_USUAL) or bool(_CAPACITY.search(key))


def could_matter(key: str) -> bool:
    """Whether a column of this name may be an end or a capacity, or change what its rows mean."""
    is_end = any(key in pair for pair in _END_NAMES)
    return (
        is_end
        or names_a_capacity(key)
        or any(one.kind != "type" for one in qualifiers_among([key], [key], None))
    )


def is_counter(values: Sequence[str]) -> bool:
    return all(value.isdecimal() and len(value) < 20 for value in values) and all(
        int(later) == int(earlier) + 1 for earlier, later in zip(values, values[1:], strict=False)
    )


def starts_with_row_ids(sample: Sample) -> bool:
    """Whether the first column never repeats, and the next two look more like a graph than the first two."""
    if len(sample) < 3 or len(sample[0]) < 3 or len(set(sample[0])) < len(sample[0]):
        return False
    ids, tails, heads = map(set, sample[:3])
    if list(sample[0][1:]) == list(sample[1][:-1]):  # a path
        return False
    shared = len(tails & heads) / max(min(len(tails), len(heads)), 1)
    return (
        is_counter(sample[0]) and len(ids) > 4 and shared >= 0.3 or shared > 0 and not ids & (tails | heads)
    )


def given_columns(wanted: Sequence[str | int], names: Sequence[str] | None) -> Columns:
    if isinstance(wanted, str) or not isinstance(wanted, Sized) or len(wanted) not in (2, 3, 4):
        raise InputError("--columns takes TAIL,HEAD[,CAPACITY[,REVERSE]], by name or by position from 1")
    names = list(names or [])
    keys, positions = list(map(column_key, names)), []
    for name in map(str, wanted):
        if name.isdecimal() and 0 < int(name[:9]) < 2**20:
            positions.append(int(name) - 1)
        elif name in names or column_key(name) in keys:
            positions.append(names.index(name) if name in names else keys.index(column_key(name)))
        else:
            raise InputError(f"no column is named {name!r}; the header is {','.join(names)[:200]!r}")
    capacity, reverse = [*positions[2:], None, None][:2]
    # Whoever names the columns has seen the others, so only constraints among those raise a doubt.
    qualifiers = [
        one._replace(is_doubted=False)
        for one in qualifiers_among(names, keys, None)
        if one.column not in positions
    ]
    qualifiers += constraints_among(names, keys, positions)
    return Columns(positions[0], positions[1], capacity, reverse, qualifiers=qualifiers)


def _share_values(one: Sequence[str], other: Sequence[str]) -> bool:
    return bool(set(one) & set(other) - {""})


def guessed_columns(names: Sequence[str], sample: Sample) -> Columns:
    keys = list(map(column_key, names))
    if ends := named_ends(keys):
        return with_capacity(Columns(*ends), names, sample)  # type: ignore[arg-type]
    others = [k for k, key in enumerate(keys) if not _INDEX.fullmatch(key) and not names_a_capacity(key)]
    timeless = [k for k in others if not _TIME.fullmatch(keys[k])]
    others = timeless if len(timeless) >= 2 else others
    ends = others[:2] if len(others) >= 2 else [0, 1]
    if len(others) > 2 and starts_with_row_ids([sample[k] for k in others]):
        raise InputError(f"{_quoted(names, others[:1])} may number the rows: name the columns with {SETTLE}")
    if len(keys) < 2 or keys[ends[0]] in _HEADS or any(keys[k] in ("capacity", "cap", *_USUAL) for k in ends):
        raise InputError(f"cannot tell the tail and head columns: name them with {SETTLE}")
    columns = Columns(ends[0], ends[1])
    # Flow passes through vertices, so the true ends have some in common.
    rivals = [pair for pair in itertools.pairwise(others[1:]) if _share_values(*(sample[k] for k in pair))]
    if rivals and not _share_values(*(sample[k] for k in ends)):
        columns.doubts.append(
            f"{_quoted(names, ends)} are taken for the tail and the head, but {_quoted(names, rivals[0])} "
            "look "
            f"more like them: name the columns with {SETTLE}"
        )
    return with_capacity(columns, names, sample)


def with_capacity(columns: Columns, names: Sequence[str], sample: Sample) -> Columns:
    """Choose among the columns other than the tail and the head."""
    keys = {k: column_key(name) for k, name in enumerate(names) if k not in (columns.tail, columns.head)}
    columns.qualifiers = qualifiers_among(names, [keys.get(k, "") for k in range(len(names))], sample)
    columns.reverse = next((k for k, key in keys.items() if _REVERSE.fullmatch(key)), None)
    columns.lower = next((k for k, key in keys.items() if LOWER_BOUND.fullmatch(key)), None)
    keys = {k: key for k, key in keys.items() if k not in columns.used}
    plain = [k for k, key in keys.items() if key in ("capacity", "capacities", "cap")]
    named = plain or [k for k, key in keys.items() if _CAPACITY.search(key)]
    alike = [k for k, key in keys.items() if _LIKE_A_CAPACITY.search(key)]
    usual = [k for name in _USUAL for k, key in keys.items() if key == name]
    unknown = [
        k for k, key in keys.items() if not any(kind.fullmatch(key) for kind in (_INDEX, _TIME, _REMARK))
    ]
    numeric = [k for k in unknown if any(map(_NUMERIC.fullmatch, sample[k]))]
    candidates = named or usual[:1] or alike or numeric
    doubt = ""
    if len(plain) > 1 or usual and not plain and len(named) > 1:
        candidates, doubt = plain[:1] or usual[:1], f"any of {_quoted(names, named)} could be the capacity"
    elif len(candidates) > 1:
        raise InputError(
            f"any of {_quoted(names, candidates)} could be the capacity: say which with {SETTLE}"
        )
    elif usual and alike and not named:
        doubt = f"{_quoted(names, candidates)} is taken for the capacity, and not {_quoted(names, alike)}"
    elif candidates and not (named or usual or alike) and _MEASURE.fullmatch(keys[candidates[0]]):
        doubt = f"{_quoted(names, candidates)} is taken for the capacity, for want of a likelier column"
    elif not candidates:
        if unread := [k for k in unknown if not any(sample[k]) or any(map(_DIGIT.search, sample[k]))]:
            doubt = f"every capacity is 1, since the first values of {_quoted(names, unread)} are no numbers"
    columns.capacity = candidates[0] if candidates else None
    taken = columns.tail, columns.head, columns.capacity
    columns.qualifiers += constraints_among(names, list(map(column_key, names)), taken)
    columns.doubts += [f"{doubt}: name the columns with {SETTLE}"] * bool(doubt)
    return columns
