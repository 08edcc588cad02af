"""Columns that say what a row means: its direction, its unit, or whether it counts at all.

None is passed over in silence. What is certain is followed, and anything else is named in a warning.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.graph import constraints

_YES, _NO = ("true", "t", "yes", "y", "1", "1.0"), ("false", "f", "no", "n", "0", "0.0")
_UNDIRECTED = ("undirected", "mutual")
_ONE_WAY = ("", "directed", "forward", "forwards", "oneway", "ft", "ab", "arc", "out", "->")
_OTHER_WAY = re.compile(r"both(ways|directions)?|bidir.*|twoway|reversed?|backwards?|<->")

_KINDS = {
    "directed": r"(is)?directed",
    "undirected": r"(is)?undirected",
    # Exports of roads list both directions beside such a flag, so it cannot be followed.
    "one-way": r"(is)?oneway",
    "two-way": r"(is)?(twoway|bothways|bidir(ectional)?|symmetric|reversible|mutual)",
    "direction": r"(flow|edge|link|traffic)?(dir|direction|directionality)|orientation",
    "type": r"(edge|link)?type",
    "unit": r".*(unit|units|uom|currency)(name|code|ofmeasure)?|einheit|multiplier|scale",
    "status": r"(is)?(active|enabled|disabled|inservice|open|closed|deleted)|(br|line|link)?status",
}
_CONSTRAINTS = {"lower bound": constraints.LOWER_BOUND, "vertex capacity": constraints.VERTEX_CAPACITY}


class Qualifier(NamedTuple):
    column: int
    name: str
    kind: str
    first: str  # its value in the first row
    is_doubted: bool = True

    def reading(self, word: str) -> bool | None:
        """Whether a row with this value is undirected, or None if that leaves its meaning in doubt."""
        if self.kind in _CONSTRAINTS:
            return None if constraints.binds(word, self.kind == "lower bound") else False
        plain = re.sub(r"(?<=\w)[ _-]", "", word.strip().lower())
        if self.kind in ("unit", "status"):
            return False if word.strip() == self.first else None
        if plain in _UNDIRECTED or plain in {"directed": _NO, "undirected": _YES}.get(self.kind, ()):
            return True
        if self.kind == "type":
            return None if _OTHER_WAY.fullmatch(plain) else False
        return (
            False
            if plain in (*_ONE_WAY, *(_NO if self.kind in ("undirected", "two-way") else _YES))
            else None
        )

    def doubt(self, word: str) -> str:
        if self.kind in _CONSTRAINTS:
            return constraints.doubt_of(self.name, self.kind == "lower bound")
        if self.kind in ("unit", "status"):
            remedy = "bring the rows to one unit" if self.kind == "unit" else "delete rows that do not count"
            return (
                f"{self.name!r} is ignored, but it is {self.first!r} at first and {word!r} here: {remedy}, "
                "or confirm with --columns"
            )
        return (
            f"{self.name!r} is {word!r}, but the row is read as one arc from tail to head: pass "
            "--undirected, give "
            "a reverse_capacity, or confirm with --columns"
        )


def qualifiers_among(
    names: Sequence[str], keys: Sequence[str], sample: Sequence[Sequence[str]] | None
) -> list[Qualifier]:
    return [
        Qualifier(k, names[k], kind, next(iter(sample[k]), "").strip() if sample else "")
        for k, key in enumerate(keys)
        for kind, pattern in _KINDS.items()
        if re.fullmatch(pattern, key)
        and not re.search(r"capacity.*perunit|communit|opportunit|(length|time|speed)unit", key)
    ]


def constraints_among(
    names: Sequence[str], keys: Sequence[str], taken: Sequence[int | None]
) -> list[Qualifier]:
    """Return the columns, other than those `taken`, that look like lower bounds or vertex capacities."""
    return [
        Qualifier(k, names[k], kind, "")
        for k, key in enumerate(keys)
        for kind, pattern in _CONSTRAINTS.items()
        if k not in taken and pattern.fullmatch(key)
    ]


def two_way_rows(
    qualifiers: Sequence[Qualifier], words_in: Callable[[int], Array], note: Callable[[int, str, str], None]
) -> Array | None:
    """Which rows are undirected, or None if none is. A doubt goes to `note(row, the column's name,
    message)`."""
    two_way = None
    for one in qualifiers:
        words = words_in(one.column)
        distinct, first = np.unique(words, return_index=True)
        for k in np.argsort(first):
            word = distinct[k].decode(errors="replace") if words.dtype.kind == "S" else str(distinct[k])
            if reading := one.reading(word):
                two_way = (words == distinct[k]) | (False if two_way is None else two_way)
            elif reading is None and one.is_doubted:
                note(int(first[k]), one.name, one.doubt(word))
                if one.kind in ("unit", "status", *_CONSTRAINTS):
                    break
    return two_way
