"""The rows of a block model, whatever file they come from, and which of its columns count."""

import itertools
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.columns import column_key
from mpiflow.parallel.team import Team

SETTLE = "--columns X,Y,Z,VALUE"
LATEST_PIT = "\0pit"  # in place of a column's name; no command line can hold it
_WORDS = {"x": ("easting", "east"), "y": ("northing", "north"), "z": ("elevation", "elev", "rl")}
_DEPTH = "z?depth"
_DOWNWARDS = re.compile(r"(?i)depth|below|\btvd\b")
_CENTRES = (
    "{}",
    "{}c",
    "{}cent(re|er|roid)?",
    "(cent(re|er|roid)|mid|coord|world){}",
    "{}(coord(inate)?|m|mid|world|loc)",
)
_INDICES = "i{0}|{0}i|{0}(index|idx)|(index|idx){0}"
_SIZES = "{0}(inc|size|dim|len(gth)?)|(d|size|dim){0}"
# A value by the tonne, the ounce or the cubic metre is not a block's.
PER_AMOUNT = re.compile(
    r"(?i)(/\s*|per[\W_]*)(k?t|[smd]?t|ton+e?s?|oz|lb|kg|m3|m³|bcm)(?![a-z])|\b(nsr|vpt)\b|_pt$"
    r"|(?<![a-z])(gpt|ppm|ppb|pct|grade)(?![a-z])|%"
)
_VALUES = "(block|net|economic|econ)?(value|val|profit|worth)(usd)?|ebv|bev|npv"


class Settings(NamedTuple):
    """The flags of `pit`."""

    target: str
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
    factors: Sequence[str] | None = None  # as decimals, which rise


class Roles(NamedTuple):
    """Positions of columns."""

    value: int
    axes: Sequence[int] = ()  # x, y and z
    sizes: Sequence[int] = ()
    are_indices: bool = False
    is_depth: bool = False  # whether z is named as a depth

    @property
    def used(self) -> list[int]:
        return [self.value, *self.axes, *self.sizes]

    def described(self, names: Sequence[str] | None) -> dict[str, str | int]:
        taken = [*zip("xyz", self.axes, strict=False), ("value", self.value)]
        return {role: names[k] if names else k + 1 for role, k in taken}


@dataclass
class Rows:
    """A rank's rows. The methods are collective."""

    team: Team
    path: str
    format: str
    columns: list[Array]  # those that `roles` has as `used`
    roles: Roles
    names: list[str] | None
    place_of: Callable[[int], str]  # for messages
    write: Callable[[str, dict[str, Array]], None]  # all rows to a file, with more columns
    ids: Array | None = None  # MineLib's numbers of the blocks
    shape: Sequence[int] = field(default_factory=tuple)  # x first, if the file tells
    block_size: Sequence[float] | None = None  # likewise
    origin: Sequence[float] | None = None  # likewise: the centre of the first block
    in_folders: Sequence[str] = ()  # the names of the columns that the shards' folders give

    def require(self, holds: Array, fault: Callable[[int], str]) -> None:
        with self.team.agreement():
            if not holds.all():
                raise InputError(f"{self.place_of(row := int(np.argmin(holds)))}: {fault(row)}")


def new_names(wanted: Collection[str], names: Sequence[str]) -> list[str]:
    """For the new columns, beside any from earlier runs."""
    choices = ([name + f"_{k}" * (k > 1) for name in wanted] for k in itertools.count(1))
    return next(choice for choice in choices if set(choice).isdisjoint(names))


def _keys(names: Sequence[str]) -> list[str]:
    """Return the names in a plain form. Micromine names a block's size as its centre, after an underscore."""
    keys = list(map(column_key, names))
    for k, name in enumerate(names):
        if name.startswith("_") and name[1:] in names:
            axes = [axis for axis in "xyz" if keys[k] in (axis, *_WORDS[axis])]
            keys[k] = f"{axes[0]}size" if axes else keys[k]
    return keys


def folder_columns(paths: Sequence[str], names: Sequence[str]) -> dict[str, dict[str, str]]:
    """Return the columns that live in the names of the shards' folders, as in z=15, each by shard."""
    by_path = {
        path: {
            unquote(key): unquote(value)
            for key, _, value in (one.partition("=") for one in Path(path).parts[:-1])
            if value
        }
        for path in paths
    }
    shared = [key for key in by_path[paths[0]] if all(key in own for own in by_path.values())]
    columns = {key: {path: own[key] for path, own in by_path.items()} for key in shared if key not in names}
    return {key: column for key, column in columns.items() if len(set(column.values())) > 1}


def _one_for_each_axis(keys: list[str], patterns: Sequence[str]) -> list[int]:
    found = [[k for k, key in enumerate(keys) if re.fullmatch(pattern, key)] for pattern in patterns]
    return [one[0] for one in found] if all(len(one) == 1 for one in found) else []


def axes_among(names: Sequence[str]) -> tuple[list[int], bool]:
    """The columns of x, y and z, if the names tell, and whether they are indices. Centres go first."""
    keys = _keys(names)
    any_centre = ["|".join([*(one.format(axis) for one in _CENTRES), *_WORDS[axis]]) for axis in "xyz"]
    for patterns in (
        *([one.format(axis) for axis in "xyz"] for one in _CENTRES),
        any_centre,
        [*any_centre[:2], _DEPTH],
    ):
        if found := _one_for_each_axis(keys, patterns):
            return found, False
    return _one_for_each_axis(keys, list(map(_INDICES.format, "xyz"))) or _one_for_each_axis(
        keys, "ijk"
    ), True


def _position(name: str, names: Sequence[str] | None, width: int) -> int:
    if name == LATEST_PIT:  # each run adds its column after those of the earlier ones
        name = next((one for one in reversed(names or ()) if re.fullmatch(r"pit(_\d+)?", one)), "pit")
    for same in (str, column_key):
        if len(found := [k for k, one in enumerate(names or ()) if same(one) == same(name.strip())]) == 1:
            return found[0]
    if name.strip().isdecimal() and 1 <= int(name) <= width:
        return int(name) - 1
    among = f"{', '.join(map(repr, names[:20]))}, or " if names else ""
    raise InputError(f"--columns names {name!r}, which is not just one of {among}the positions 1 to {width}")


def title_of(names: Sequence[str], units: Sequence[str], column: int) -> str:
    """Return a column's name, with its unit if a row of units gives one."""
    return f"{names[column]} ({units[column]})" if any(units[column : column + 1]) else names[column]


def roles_of(
    names: Sequence[str] | None, width: int, settings: Settings, needs_axes: bool, units: Sequence[str] = ()
) -> Roles:
    """Return which columns count. `units` is the row under the names, if the table has one."""
    keys = _keys(names or ())
    sizes = _one_for_each_axis(keys, list(map(_SIZES.format, "xyz")))
    axes, are_indices = axes_among(names or ())
    if settings.columns:
        *given, value = chosen = [_position(name, names, width) for name in settings.columns]
        if len(chosen) not in (1, 4) or len(set(chosen)) < len(chosen):
            raise InputError(f"name four different columns, as in {SETTLE}, or the value alone")
        if given:
            found, as_indices = axes_among([names[k] for k in given]) if names else ([], False)
            axes, are_indices = given, bool(found) and as_indices
    elif not names and width == 4:
        axes, value, are_indices = [0, 1, 2], 3, False
    else:
        others = [k for k in range(width) if k not in (*axes, *sizes)]
        named = [k for k in others if names and re.search(f"^({_VALUES})$|value|profit", keys[k])]
        named = [k for k in named if not PER_AMOUNT.search(title_of(names or (), units, k))] or named
        values = [k for k in named if re.fullmatch(_VALUES, keys[k])] or named
        if len(values := values or others) != 1:
            kind = f"the columns {', '.join(map(repr, names[:20]))}" if names else f"{width} unnamed columns"
            raise InputError(f"cannot tell the centres and the value among {kind}: name them with {SETTLE}")
        value = values[0]
    if needs_axes and not axes:
        raise InputError(
            f"no columns tell where the blocks are: name them with {SETTLE}, or pass --shape NX,NY,NZ "
            "for bare values"
        )
    is_depth = bool(names and axes and _DOWNWARDS.search(title_of(names, units, axes[2])))
    return Roles(value, axes, sizes if axes else (), are_indices, is_depth)
