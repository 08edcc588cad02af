"""The rows of a block model, whatever file they come from, and the rules that recognise its columns.

A block model is a table with a row for each block of a mine. Its columns go by many names, so they are
matched against patterns, after `column_key` has removed case, punctuation and units.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.checks import number_in
from mpiflow.graph.columns import column_key
from mpiflow.parallel.team import Team

COLUMNS_FLAG = "--columns X,Y,Z,VALUE"  # Messages point to this flag wherever the columns are in doubt.
# Given as a column's name, this stands for the pit column of the latest run. No command line can hold it.
LATEST_PIT = "\0pit"
_MAX_LISTED_NAMES = 20  # in an error message
_AXIS_WORDS = {"x": ("easting", "east"), "y": ("northing", "north"), "z": ("elevation", "elev", "rl")}
_DEPTH_NAME = "z?depth"  # A column of this name may serve as z.
_POINTS_DOWN = re.compile(r"(?i)depth|below|\btvd\b")  # Found in the title of z, this marks it as a depth.
# In the next three, the braces stand for the letter of an axis. Earlier names of centres are preferred.
_CENTRE_NAMES = (
    "{}",
    "{}c",
    "{}cent(re|er|roid)?",
    "(cent(re|er|roid)|mid|coord|world){}",
    "{}(coord(inate)?|m|mid|world|loc)",
)
_INDEX_NAMES = "i{0}|{0}i|{0}(index|idx)|(index|idx){0}"
_SIZE_NAMES = "{0}(inc|size|dim|len(gth)?)|(d|size|dim){0}"
_VALUE_NAMES = "(block|net|economic|econ)?(value|val|profit|worth)(usd)?|ebv|bev|npv"
# This matches the title of a grade, or of a value per tonne, ounce or the like, which is not a whole block's.
PER_AMOUNT = re.compile(
    r"(?i)(/\s*|per[\W_]*)(k?t|[smd]?t|ton+e?s?|oz|lb|kg|m3|m³|bcm)(?![a-z])|\b(nsr|vpt)\b|_pt$"
    r"|(?<![a-z])(gpt|ppm|ppb|pct|grade)(?![a-z])|%"
)


class Settings(NamedTuple):
    """The flags of `pit`, with None for those not given. Files store them under these field names."""

    target: str  # the output file
    slope: str | None = None
    benches: int | None = None
    block_size: Sequence[float] | None = None
    shape: Sequence[int] | None = None
    precedence: str | None = None
    columns: Sequence[str] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    nested: bool | None = None
    factors: Sequence[str] | None = None  # decimal numbers as text, in ascending order
    # The next four name columns. Either cost may be a number instead, which then holds for every block.
    revenue: str | None = None
    processing: str | None = None
    mining: str | None = None
    tonnes: str | None = None


def cost_in(text: str) -> float | None:
    """Return the number that `--processing` or `--mining` gives, or None if the flag names a column."""
    number = number_in(text)
    return None if number is None else float(number)


class Roles(NamedTuple):
    """The positions, counted from 0, of the columns that hold the blocks' values, centres and sizes."""

    value: int  # the revenue, if the value is to be computed from that and the costs
    axes: Sequence[int] = ()  # x, y and z, or empty if the table has no centres
    sizes: Sequence[int] = ()  # along x, y and z, or empty if the table has no sizes
    are_indices: bool = False  # whether the `axes` count blocks, rather than measure lengths
    is_depth: bool = False  # whether z is named as a depth
    # Any of "processing", "mining" and "tonnes" that the user has named a column for.
    others: Mapping[str, int] = MappingProxyType({})

    @property
    def used(self) -> list[int]:
        """The positions of all columns that are read: the value, then any axes, sizes and others."""
        return [self.value, *self.axes, *self.sizes, *self.others.values()]

    @property
    def by_name(self) -> dict[str, int]:
        """The positions of the columns for "x", "y" and "z", if there are any, for "value" and the others."""
        return dict(zip("xyz", self.axes, strict=False)) | {"value": self.value, **self.others}

    def described(self, names: Sequence[str] | None) -> dict[str, str | int]:
        """Return the name of the column for each role in `by_name`, or else its position from 1."""
        return {role: names[k] if names else k + 1 for role, k in self.by_name.items()}


@dataclass
class Rows:
    """This rank's rows of a block model, and the means to write the whole table again with more columns."""

    team: Team
    path: str
    format: str
    columns: list[Array]  # as floats, in the order of `roles.used`, but the others move to `others`
    roles: Roles
    names: list[str] | None  # of all the file's columns, if it has a header
    location_of: Callable[[int], str]  # says where one of this rank's rows is in the file, for messages
    # This takes a path and new columns by name, and writes all rows there with those added. Collective.
    write: Callable[[str, dict[str, Array]], None]
    ids: Array | None = None  # the numbers of the blocks in a MineLib file
    # The next three are set only if the file's header gives them. Each lists x, y and z.
    shape: Sequence[int] = field(default_factory=tuple)
    block_size: Sequence[float] | None = None
    origin: Sequence[float] | None = None  # the centre of the first block
    in_folders: Sequence[str] = ()  # the names of the columns that are stored in the names of folders
    others: dict[str, Array] = field(init=False)  # the columns of `roles.others`

    def __post_init__(self) -> None:
        self.others = {role: self.columns.pop() for role in reversed(list(self.roles.others))}

    @property
    def values(self) -> Array:
        """The value of each block on this rank."""
        return self.columns[0]

    @property
    def centres(self) -> list[Array]:
        """The columns of x, y and z, or none if the table has no centres."""
        return self.columns[1:4]

    @property
    def sizes(self) -> list[Array]:
        """The columns of the blocks' sizes along x, y and z, or none if the table has no sizes."""
        return self.columns[4:]

    def require(self, holds: Array, fault: Callable[[int], str]) -> None:
        """Raise an InputError on all ranks unless `holds` is true for every row. Collective.

        The error gives the location of the first row that fails, and the message `fault(row)`.
        """
        with self.team.agreement():
            if not holds.all():
                row = int(np.argmin(holds))
                raise InputError(f"{self.location_of(row)}: {fault(row)}")


def _keys_of(names: Sequence[str]) -> list[str]:
    """Return the names of columns without case, punctuation or units, as the patterns expect them.

    Micromine names a block's size like its centre, with an underscore in front. So `_EAST` becomes `xsize`.
    """
    keys = list(map(column_key, names))
    for k, name in enumerate(names):
        if name.startswith("_") and name[1:] in names:
            axes = [axis for axis in "xyz" if keys[k] in (axis, *_AXIS_WORDS[axis])]
            if axes:
                keys[k] = f"{axes[0]}size"
    return keys


def _unique_matches(keys: list[str], patterns: Sequence[str]) -> list[int]:
    """Return the position of the key that matches each pattern, or [] unless each matches exactly one."""
    matches = [[k for k, key in enumerate(keys) if re.fullmatch(pattern, key)] for pattern in patterns]
    if any(len(positions) != 1 for positions in matches):
        return []
    return [positions[0] for positions in matches]


def _for_each_axis(pattern: str) -> list[str]:
    """Return three copies of a pattern, with x, y and z in place of its braces."""
    return [pattern.format(axis) for axis in "xyz"]


def axes_among(names: Sequence[str]) -> tuple[list[int], bool]:
    """Return the positions of the columns for x, y and z, and whether they hold indices rather than centres.

    Centres are preferred to indices. If the names show neither, the list is empty and the flag is True.
    """
    keys = _keys_of(names)
    same_style = [_for_each_axis(pattern) for pattern in _CENTRE_NAMES]
    any_style = []
    for axis in "xyz":
        alternatives = [pattern.format(axis) for pattern in _CENTRE_NAMES]
        any_style.append("|".join([*alternatives, *_AXIS_WORDS[axis]]))
    with_depth = [*any_style[:2], _DEPTH_NAME]
    for patterns in (*same_style, any_style, with_depth):
        if centres := _unique_matches(keys, patterns):
            return centres, False
    indices = _unique_matches(keys, _for_each_axis(_INDEX_NAMES)) or _unique_matches(keys, ("i", "j", "k"))
    return indices, True


def _position_of(name: str, names: Sequence[str] | None, width: int, flag: str = "--columns") -> int:
    """Return the position, from 0, of a column that a `flag` gives by its name or its position from 1.

    An exact match of the name is preferred to one that ignores case and punctuation.
    """
    if name == LATEST_PIT:  # Each run adds its column after those of the earlier runs.
        name = next((one for one in reversed(names or ()) if re.fullmatch(r"pit(_\d+)?", one)), "pit")
    for normalised in (str, column_key):
        matches = [k for k, one in enumerate(names or ()) if normalised(one) == normalised(name.strip())]
        if len(matches) == 1:
            return matches[0]
    if name.strip().isdecimal() and 1 <= int(name) <= width:
        return int(name) - 1
    fault = "several columns have that name" if matches else "no column has that name"
    choices = f"one of {_listed(names)}, or a position" if names else "a position"
    raise InputError(f"{flag} names {name!r}, but {fault}: give {choices} from 1 to {width}")


def _listed(names: Sequence[str]) -> str:
    """Return the first names of a table's columns, quoted and with commas between, for an error message."""
    return ", ".join(map(repr, names[:_MAX_LISTED_NAMES]))


def title_of(names: Sequence[str], units: Sequence[str], column: int) -> str:
    """Return a column's name, followed by its unit in brackets if the table's row of `units` gives one."""
    if column < len(units) and units[column]:
        return f"{names[column]} ({units[column]})"
    return names[column]


def _value_column(names: Sequence[str] | None, units: Sequence[str], width: int, taken: Sequence[int]) -> int:
    """Return the position of the column with the blocks' values, among those that are not `taken`.

    Columns named as a value are preferred, and among those, any that are not per tonne or the like. Raise an
    InputError unless that leaves exactly one.
    """
    candidates = [k for k in range(width) if k not in taken]
    if names:
        keys = _keys_of(names)
        named = [k for k in candidates if re.search(f"^({_VALUE_NAMES})$|value|profit", keys[k])]
        for_whole_block = [k for k in named if not PER_AMOUNT.search(title_of(names, units, k))] or named
        named_exactly = [k for k in for_whole_block if re.fullmatch(_VALUE_NAMES, keys[k])]
        candidates = named_exactly or for_whole_block or candidates
    if len(candidates) != 1:
        among = f"the columns {_listed(names)}" if names else f"{width} unnamed columns"
        raise InputError(
            f"cannot tell the centres and the value among {among}: name them with {COLUMNS_FLAG}"
        )
    return candidates[0]


def _other_columns(names: Sequence[str] | None, width: int, settings: Settings) -> dict[str, int]:
    """Return the positions of the columns that `--processing`, `--mining` and `--tonnes` name."""
    costs = {"processing": settings.processing, "mining": settings.mining}
    named = {role: name for role, name in costs.items() if name and cost_in(name) is None}
    if settings.tonnes:
        named["tonnes"] = settings.tonnes
    return {role: _position_of(name, names, width, f"--{role}") for role, name in named.items()}


def roles_of(
    names: Sequence[str] | None, width: int, settings: Settings, needs_axes: bool, units: Sequence[str] = ()
) -> Roles:
    """Return which of a table's `width` columns hold the blocks' values, centres and sizes.

    `--columns` decides if it is given, and otherwise the `names` do. `units` is the row under the names, if
    the table has one. Raise an InputError if the value is not found, or if `needs_axes` and no centres are.
    """
    sizes = _unique_matches(_keys_of(names or ()), _for_each_axis(_SIZE_NAMES))
    axes, are_indices = axes_among(names or ())
    others = _other_columns(names, width, settings)
    if settings.columns or settings.revenue:
        chosen = [_position_of(name, names, width) for name in settings.columns or ()]
        if settings.revenue and len(chosen) not in (0, 3):
            raise InputError("with --revenue, --columns names the centres alone, as in --columns X,Y,Z")
        if settings.revenue:
            chosen.append(_position_of(settings.revenue, names, width, "--revenue"))
        if len(chosen) not in (1, 4) or len(set(chosen)) < len(chosen):
            raise InputError(f"name four different columns, as in {COLUMNS_FLAG}, or the value alone")
        value = chosen[-1]
        if len(chosen) == 4:
            axes, are_indices = chosen[:3], False
            if names:
                recognised, named_as_indices = axes_among([names[k] for k in axes])
                are_indices = bool(recognised) and named_as_indices
    elif not names and width == 4:
        axes, value, are_indices = [0, 1, 2], 3, False
    else:
        value = _value_column(names, units, width, taken=[*axes, *sizes, *others.values()])
    for role, position in others.items():
        if position in (value, *axes):
            raise InputError(f"--{role} names column {position + 1}, which has another role")
    if needs_axes and not axes:
        raise InputError(
            f"no columns tell where the blocks are: name them with {COLUMNS_FLAG}, or pass --shape NX,NY,NZ "
            "for bare values"
        )
    is_depth = bool(names and axes and _POINTS_DOWN.search(title_of(names, units, axes[2])))
    return Roles(value, axes, sizes if axes else (), are_indices, is_depth, others)
