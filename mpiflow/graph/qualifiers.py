"""Qualifiers: the columns of a table that say what a row means, such as its direction, unit or status.

None is ignored in silence. A value that certainly makes a row undirected is obeyed, and any other value that
might change the answer is named in a warning.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.graph import unnamed_constraints

# The values that a qualifier may have, in lower case.
_YES = ("true", "t", "yes", "y", "1", "1.0")
_NO = ("false", "f", "no", "n", "0", "0.0")
_UNDIRECTED = ("undirected", "mutual")
_FORWARD = ("", "directed", "forward", "forwards", "oneway", "ft", "ab", "arc", "out", "->")
_NOT_ONLY_FORWARD = re.compile(r"both(ways|directions)?|bidir.*|twoway|reversed?|backwards?|<->")

# For each kind of qualifier, the pattern of its name in the form that `column_key` gives.
_KINDS = {
    "directed": r"(is)?directed",
    "undirected": r"(is)?undirected",
    # Exports of roads list both directions beside such a flag, so it cannot be obeyed.
    "one-way": r"(is)?oneway",
    "two-way": r"(is)?(twoway|bothways|bidir(ectional)?|symmetric|reversible|mutual)",
    "direction": r"(flow|edge|link|traffic)?(dir|direction|directionality)|orientation",
    "type": r"(edge|link)?type",
    "unit": r".*(unit|units|uom|currency)(name|code|ofmeasure)?|einheit|multiplier|scale",
    "status": r"(is)?(active|enabled|disabled|inservice|open|closed|deleted)|(br|line|link)?status",
}
# Names that may match the pattern of a unit, though they do not give the unit of the capacity.
_FALSE_UNIT = re.compile(r"capacity.*perunit|communit|opportunit|(length|time|speed)unit")
_CONSTRAINTS = {
    "lower bound": unnamed_constraints.LOWER_BOUND,
    "vertex capacity": unnamed_constraints.VERTEX_CAPACITY,
}


class Qualifier(NamedTuple):
    """A column whose values may change what its rows mean."""

    column: int  # its position from 0
    name: str
    kind: str  # a key of `_KINDS` or of `_CONSTRAINTS`
    first: str  # its value in the first row
    may_warn: bool = True

    def is_undirected(self, word: str) -> bool | None:
        """Return whether a row whose value here is `word` is undirected, or None if it deserves a warning.

        False means that the row is an ordinary arc from its tail to its head.
        """
        if self.kind in _CONSTRAINTS:
            return None if unnamed_constraints.constrains_flow(word, self.kind == "lower bound") else False
        if self.kind in ("unit", "status"):
            # These are harmless as long as all rows have the same value.
            return False if word.strip() == self.first else None
        plain = re.sub(r"(?<=\w)[ _-]", "", word.strip().lower())
        if (
            plain in _UNDIRECTED
            or (self.kind == "directed" and plain in _NO)
            or (self.kind == "undirected" and plain in _YES)
        ):
            return True
        if self.kind == "type":
            return None if _NOT_ONLY_FORWARD.fullmatch(plain) else False
        flags_for_forward = _NO if self.kind in ("undirected", "two-way") else _YES
        return False if plain in _FORWARD or plain in flags_for_forward else None

    def doubt(self, word: str) -> str:
        """Return the warning for a row whose value in this column is `word`."""
        if self.kind in _CONSTRAINTS:
            return unnamed_constraints.constraint_doubt(self.name, self.kind == "lower bound")
        if self.kind in ("unit", "status"):
            remedy = "bring the rows to one unit" if self.kind == "unit" else "delete rows that do not count"
            return (
                f"{self.name!r} is ignored, but it is {self.first!r} at first and {word!r} here: {remedy}, "
                "or confirm with --columns"
            )
        return (
            f"{self.name!r} is {word!r}, but the row is read as one arc from tail to head: pass "
            "--undirected, give a reverse_capacity, or confirm with --columns"
        )


def qualifiers_among(
    names: Sequence[str], keys: Sequence[str], sample: Sequence[Sequence[str]] | None
) -> list[Qualifier]:
    """Return the columns whose names suggest a direction, a type, a unit or a status.

    `keys` has the `column_key` of each name, and `sample` the first values of each column, if they are known.
    """
    found = []
    for k, key in enumerate(keys):
        for kind, pattern in _KINDS.items():
            if re.fullmatch(pattern, key) and not _FALSE_UNIT.search(key):
                first = next(iter(sample[k]), "").strip() if sample else ""
                found.append(Qualifier(k, names[k], kind, first))
    return found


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
    """Return a mask of the rows that the qualifiers make undirected, or None if there are no such rows.

    `words_in(k)` gives the values of column k as text. A value that deserves a warning is reported at the
    first row that has it, by a call of `note(row, name of the column, message)`.
    """
    two_way = None
    for qualifier in qualifiers:
        words = words_in(qualifier.column)
        distinct, first_row = np.unique(words, return_index=True)
        for k in np.argsort(first_row):
            word = distinct[k].decode(errors="replace") if words.dtype.kind == "S" else str(distinct[k])
            is_undirected = qualifier.is_undirected(word)
            if is_undirected:
                has_word = words == distinct[k]
                two_way = has_word if two_way is None else two_way | has_word
            elif is_undirected is None and qualifier.may_warn:
                note(int(first_row[k]), qualifier.name, qualifier.doubt(word))
                if qualifier.kind in ("unit", "status", *_CONSTRAINTS):
                    break  # No value of such a column makes a row undirected.
    return two_way
